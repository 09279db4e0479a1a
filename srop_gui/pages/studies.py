"""The Studies page: choose a study, watch its plots fill, and save them."""

from collections.abc import Callable
from dataclasses import replace
from time import monotonic

import numpy as np
from PyQt6.QtGui import QKeySequence, QShortcut

from srop_core.measure.studies import plan
from srop_core.measure.studies.study import STUDIES, Options, Study, save
from srop_gui.model.background import Task
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import SessionView
from srop_gui.panels.task_bar import TaskBar
from srop_gui.widgets.controls import ChoiceBox, button, mosaic, row
from srop_gui.widgets.forms import Editors
from srop_gui.widgets.messages import errors_shown, plain_label
from srop_gui.widgets.paths import ask_save_path
from srop_gui.widgets.plot_view import PlotView

REDRAW_S = 0.4


class StudiesView(SessionView):
    """Each study keeps its last run, with the setup that it started with, so choosing another loses nothing."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self._runs: dict[str, Study] = {}
        self._options, self._drawn_s = Options(), 0.0
        tip = "Study: the first three repeat the experiments of the SROP paper. The last simulates the optics, camera "
        self.choice = ChoiceBox(STUDIES, f"{tip}and method in the settings, and recommends a defocus.")
        self.choice.setSizeAdjustPolicy(ChoiceBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.choice.currentIndexChanged.connect(self._show_anew)
        self.task: TaskBar[None] = TaskBar("Run", "Run the study on all cores (F5).", self._prepare)
        self.task.runner.polled.connect(self._follow)
        self.banner, self.shutdown = self.task.banner, self.task.shutdown
        QShortcut(QKeySequence("F5"), self, self.task.button.click)
        self.boxes = Editors(Options, self._edit, dict.fromkeys(vars(self._options), "default"))
        self.boxes.show(self._options)
        for box in self.boxes.values():
            box.setMaximumWidth(box.sizeHint().width())
        self.table_button = button("Save table…", "Save the rows behind the plots as CSV", lambda: self._save(".csv"))
        self.plots_button = button("Save plots…", "Save the plots as PNG", lambda: self._save(".png"))
        self.conditions, self.findings = plain_label(role="muted", wrap=True), plain_label(wrap=True, selectable=True)
        self.plots = [PlotView(empty_text="Press Run to fill this plot.") for _ in range(4)]
        options = row(None, *(part for box in self.boxes.values() for part in (plain_label(box.accessibleName()), box)))
        self.task.inputs = self.choice, options
        tools = row(self.task, self.table_button, self.plots_button)
        above = [self.choice, options], [tools], [self.conditions], [self.banner]
        below = self.plots[:2], self.plots[2:], [self.findings]
        self._grid = mosaic(self, *above, *below, heights=(0, 0, 0, 0, 1, 1, 0))

    def refresh(self) -> None:
        """The chosen study, with its last run if it has one."""
        with errors_shown(self):
            self._draw(self._runs.get(self.choice.currentData()) or self._planned())

    def _edit(self, key: str, value: object) -> None:
        self._options = replace(self._options, **{key: value})  # type: ignore[arg-type]
        self._show_anew()

    def _show_anew(self) -> None:
        self.banner.clear()
        self.refresh()

    def _planned(self) -> Study:
        return plan(self.choice.currentData(), self._options, self.session.setup, self.session.arrays)

    def _prepare(self) -> Callable[[Task[None]], None]:
        study = self._runs[self.choice.currentData()] = self._planned()
        self.refresh()
        return lambda task: study.run(None, task.report, task.stopping.is_set)

    def _follow(self) -> None:
        if not self.task.runner.busy or (monotonic() - self._drawn_s > REDRAW_S and self.isVisible()):
            self.refresh()

    def _draw(self, study: Study) -> None:
        panels = study.panels(rows := study.rows)
        for plot, panel in zip(self.plots, panels, strict=False):
            plot.set_title(panel.title)
            plot.set_labels(panel.x_label, panel.y_label)
            plot.plot.setLogMode(panel.log_x, panel.log_y)
            plot.set_style(lines=not panel.points, markers=not panel.log_x)
            plot.show_curves(panel.curves if any(np.isfinite(y).any() for _, _, y in panel.curves) else [])
        for plot in self.plots[2:]:
            plot.setVisible(len(panels) > 2)
        self._grid.setRowStretch(5, len(panels) > 2)
        self.table_button.setEnabled(bool(rows))
        self.plots_button.setEnabled(bool(rows))
        self.conditions.setText(study.conditions)
        self._drawn_s = monotonic()
        self.findings.setText(study.findings(rows).text if study.finished else "")

    def _save(self, ending: str) -> None:
        study = self._runs[self.choice.currentData()]
        if path := ask_save_path(self, "Save the study", study.name + ending):
            save(study, path)
            self.banner.say(f"Saved {path}", "good")
