"""The bars round the pages: a job's steps, the Measure page's tools, and the status."""

from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QAction, QResizeEvent
from PyQt6.QtWidgets import QMenu, QProgressBar, QSizePolicy, QStatusBar, QToolButton, QWidget

from srop_gui.model.session import MeasureSession
from srop_gui.model.state import UNITS
from srop_gui.pages.stack import Notices
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, Flag, explained, row, tool
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.workflows.jobs import JOBS, Jobs

_TIMED_AFTER_S = 3  # a solve that takes longer shows how long it has run


class JobBar(QWidget):
    """Hidden while there is no job."""

    def __init__(self, jobs: Jobs, notices: Notices, show_manual: Callable[[str], object]) -> None:
        super().__init__()
        self._jobs, self.title = jobs, plain_label(role="heading")
        most_steps = max(len(job.steps) for job in JOBS.values())
        self.steps = [tool("", "A step", notices.guarded(jobs.take, index)) for index in range(most_steps)]
        tip = "Do the job on a simulated bench, with no hardware and no files."
        self.practice = Flag("Practice", tip, lambda on: notices.perform(partial(jobs.start, jobs.key, on)))
        self.manual = tool("?", "This job in the manual", lambda: jobs.job and show_manual(jobs.job.manual_page))
        row(self.title, *self.steps, None, self.practice, self.manual, tool("×", "End the job", jobs.end), on=self)
        self.title.setContentsMargins(4, 0, 8, 0)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)  # it shortens its captions instead
        jobs.changed.connect(self._refresh)
        self.hide()

    def _refresh(self) -> None:
        """Where the room is short, only the present step and the next keep their names."""
        jobs, job, layout = self._jobs, self._jobs.job, self.layout()
        self.setVisible(job is not None)
        if not (job and layout):
            return
        self.title.setText(job.title)
        self.practice.set_value(jobs.practice)
        for short in False, True:
            for index, control in enumerate(self.steps):
                control.setVisible(index < len(job.steps))
                if index < len(job.steps):
                    label, named = job.steps[index].label, not short or index - (jobs.step or 0) in (0, 1)
                    control.setText(f"{'▸ ' * (index == jobs.step)}{index + 1}{f' {label}' * named}")
                    control.setToolTip(f"<p><b>{label}</b><br>{jobs.hint(index)}</p>")
                    theme.set_role(control, "heading" if index == jobs.step else "")
            if layout.sizeHint().width() <= self.width():
                return

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._refresh()


class ToolBar(QWidget):
    """Unlike a QToolBar, it hides nothing when the window is narrow."""

    def __init__(self, session: MeasureSession, actions: Mapping[str, QAction], jobs: QMenu) -> None:
        super().__init__()
        self._session = session
        self.buttons = {name: QToolButton() for name in ("Jobs", "Acquire", "Run", "Pause", "Stop", "Export")}
        for name, button in self.buttons.items():
            button.setDefaultAction(actions.get(name) or jobs.menuAction())
            button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # each has a key of its own
        actions["Run"].setIconText("▶ Run")
        theme.set_role(self.buttons["Run"], "heading")
        self.runs = ChoiceBox({}, "The run on show. The Results tab lists them all.")
        self.runs.setPlaceholderText("No run")
        self.runs.setSizeAdjustPolicy(ChoiceBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.runs.setMinimumContentsLength(20)
        self.runs.setMinimumWidth(80)
        self.runs.activated.connect(lambda index: session.show_run(session.runs[-1 - index]))
        tip = "Unit: of maps and figures (Ctrl+U). nm is optical path."
        self.unit = ChoiceBox({unit: unit for unit in UNITS}, tip, lambda unit: session.set_display(unit=unit))
        *commands, export = self.buttons.values()
        row(*commands, None, self.runs, self.unit, export, on=self)
        session.runs_changed.connect(self._list_runs)
        session.shown_changed.connect(lambda: self.unit.set_value(session.display.unit))

    def _list_runs(self) -> None:
        runs, marks = self._session.runs, theme.LEVEL_MARKS
        self.runs.set_options({run.number: f"{run.name} {marks[run.result.verdict]} {run.title}" for run in runs[::-1]})
        self.runs.set_value(runs.shown.number if runs.shown else None)


class StatusBar(QStatusBar):
    """What the solve is doing, or else what was last done."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__()
        self._session, self._begun_s = session, monotonic()
        self.text, self.progress = plain_label(role="muted"), explained(QProgressBar(), "How far the solve has come")
        self.text.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.text.setIndent(6)
        self.tell = self.text.setText
        self.progress.setTextVisible(False)
        self.progress.setFixedSize(180, 8)
        self.progress.hide()
        self.addWidget(self.text, 1)
        self.addPermanentWidget(self.progress)
        self.setSizeGripEnabled(False)
        session.solver.state_changed.connect(self._follow_state)
        session.solver.progressed.connect(self._follow_progress)
        session.source_changed.connect(lambda: None if session.run else self.tell(""))

    def _follow_state(self) -> None:
        session, idle = self._session, self._session.solver.state == "idle"
        if not self.progress.isVisible():
            self._begun_s = monotonic()
        self.progress.setVisible(not idle)
        self.tell("")
        if idle and (result := session.result) and result.iterations and not session.is_stale():
            self.tell(f"Solved in {format_figure(result.seconds, 2)} s")

    def _follow_progress(self, text: str, share: float) -> None:
        solver, spent_s = self._session.solver, monotonic() - self._begun_s
        self.progress.setRange(0, 100 if share else 0)  # with no range it only shows that work goes on
        self.progress.setValue(round(100 * share))
        if solver.state == "paused":
            text += "; paused (F5 goes on, F7 steps)"
        elif solver.solve and solver.solve.paced:
            text += "; slowed down so that you can watch"
        elif spent_s > _TIMED_AFTER_S:
            text += f"; {spent_s:.0f} s so far (Esc stops)"
        self.tell("Stopping…" if solver.state == "idle" else text)
