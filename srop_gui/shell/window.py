"""The main window. It builds the parts and joins them; none of them knows it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QByteArray, QSize, Qt, QTimer
from PyQt6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PyQt6.QtWidgets import QMainWindow, QWidget

from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays
from srop_core.io.setup_file import named_files, without_files
from srop_core.settings import Setup, SetupArrays
from srop_gui.model.frames import FrameCountError
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.page import MeasurePage
from srop_gui.pages.stack import Notices, Pages
from srop_gui.panels.column import SettingsColumn
from srop_gui.shell.bars import JobBar, StatusBar, ToolBar
from srop_gui.shell.menus import Menus
from srop_gui.storage import preferences
from srop_gui.storage.preferences import listed, typed
from srop_gui.widgets import theme
from srop_gui.widgets.messages import Banner, ask, sentence
from srop_gui.workflows.bench import BenchDialogs
from srop_gui.workflows.documents import Documents
from srop_gui.workflows.jobs import Jobs

AUTOSAVE_AFTER_MS = 500
USUAL_SIZE = QSize(1500, 900)
_STORED_SETUPS = {"current": "setup", "initial": "loan", "own": "before_loan"}  # their names in the preferences


class MainWindow(QMainWindow):
    """The session, its pages and its commands, and what is remembered of them between launches."""

    def __init__(self) -> None:
        super().__init__()
        self.session = session = MeasureSession(self)
        self.status, self.column = StatusBar(session), SettingsColumn(session)
        self.notices = notices = Notices(self.column.commit, self.status.tell)
        self.problem, self.notice = notices.problem, notices.notice
        self.banner = self.problem  # for the errors of any control in the window
        self.measure = MeasurePage(session, {name: notices.guarded(do) for name, do in self._links().items()})
        self.pages = pages = Pages(session, notices, self.column, self.measure)
        self.documents: Documents = Documents(session, notices, pages)
        self.bench: BenchDialogs = BenchDialogs(session, notices, pages, self.documents)
        self.jobs = Jobs(session, notices, pages, self.documents, self.bench)
        self.menus: Menus = Menus(session, notices, pages, self.documents, self.bench, self.jobs)
        self.tools = ToolBar(session, self.menus.commands, self.menus.jobs)
        self.job_bar = JobBar(self.jobs, notices, self.menus.show_manual)
        for strip in self.job_bar, self.tools, self.problem, self.notice:
            pages.add_strip(strip)
        self.setMenuBar(self.menus)
        self.setCentralWidget(pages)
        self.setStatusBar(self.status)
        self.setAcceptDrops(True)
        self._autosave = QTimer(self)
        self._autosave.setSingleShot(True)
        self._autosave.setInterval(AUTOSAVE_AFTER_MS)
        self._join()
        self._show_title()

    def _links(self) -> dict[str, Callable[[], object]]:
        """What the verdict's links do."""
        return {
            "run": self._run_again,
            "open": lambda: self.documents.choose_frames(),
            "export": lambda: self.documents.export(),
            "guide": lambda: self.jobs.start("singlet", practice=False),
            "calibrate": lambda: self.bench.calibrate(),
            "sign": lambda: self.bench.check_sign(),
            "reference": partial(self.session.edit, analysis={"reference_file": None}),
            "verdicts": lambda: self.menus.show_manual("verdicts.md"),
        }

    def _join(self) -> None:
        session, column, documents = self.session, self.column, self.documents
        for control, command in (
            (column.source.open, documents.choose_frames),
            (column.source.simulate, documents.simulate),
            (column.use_result, self.bench.store_reference),
            (column.calibration.calibrate, self.bench.calibrate),
        ):
            control.clicked.connect(self.notices.guarded(command))
        self.pages.turned.connect(lambda: self.tools.setVisible(self.pages.current == "Measure"))
        self.jobs.changed.connect(self._show_next_step)
        self._autosave.timeout.connect(lambda: documents.autosave.keep(documents.unsaved()))
        self._autosave.timeout.connect(self._save_preferences)
        session.runs_changed.connect(self._autosave.start)
        session.part_typed.connect(self._offer_label)
        session.failed.connect(self._refused)
        session.setup_changed.connect(self.problem.clear)
        session.setup_changed.connect(self._show_title)
        session.solver.state_changed.connect(lambda: None if session.solver.state == "idle" else self.problem.clear())

    def restore_layout(self, stored: Mapping[str, object]) -> None:
        """As the last launch left it, or else to suit the screen."""
        geometry = QByteArray.fromBase64(typed(stored, "geometry", "").encode(errors="ignore"))
        if not self.restoreGeometry(geometry) and (screen := self.screen()):
            self.resize(USUAL_SIZE.boundedTo(screen.availableSize()))
            if self.size() != USUAL_SIZE:
                self.setWindowState(Qt.WindowState.WindowMaximized)
        for splitter, sizes in zip((self.measure, self.measure.side), listed(stored, "splitters", list), strict=False):
            if len(sizes) == 2 and all(size in range(1, 20_000) for size in sizes):
                splitter.setSizes([int(size) for size in sizes])
        self.column.unfold(typed(stored, "unfolded", {}))
        self.session.solve_on_change = typed(stored, "solve_on_change", False)
        self.pages.restore_screen(typed(stored, "screen", {}))
        self.documents.recent = [list(map(str, names)) for names in listed(stored, "recent", list) if names]

    def restore_setup(self, stored: Mapping[str, object]) -> bool:
        """False if there is none to restore."""
        setups = {}
        for name, key in _STORED_SETUPS.items():
            with suppress(InputError):
                setups[name] = Setup.from_dict(typed(stored, key, {}))
        session, temporary = self.session, len(setups) == len(_STORED_SETUPS)
        if "current" not in setups:
            return False
        session.reset(*_with_files(setups["own" if temporary else "current"], self.notice))
        session.config.own.past.clear()
        if temporary:
            session.open(None, *_with_files(setups["current"], self.notice), temporary=True)
            session.config.initial = setups["initial"]
        self.menus.refresh()
        self.jobs.restore(typed(stored, "job", {}))
        return True

    def _save_preferences(self) -> None:
        session, config = self.session, self.session.config
        setups = {"current": config.own_setup}
        if config.temporary and not session.source:
            current = config.temporary.setup
            initial = current if config.practice else config.initial
            setups = {"current": current, "initial": initial, "own": config.own.setup}
        preferences.save(
            {
                "theme": theme.name(),
                "geometry": self.saveGeometry().toBase64().data().decode(),
                "splitters": [self.measure.sizes(), self.measure.side.sizes()],
                "unfolded": self.column.unfolded(),
                "screen": self.pages.screen_state(),
                "job": self.jobs.state(),
                "solve_on_change": session.solve_on_change,
                "recent": self.documents.recent,
                **{_STORED_SETUPS[name]: setup.to_dict() for name, setup in setups.items()},
            }
        )

    def _run_again(self) -> None:
        """In the way that the run on show was made."""
        session = self.session
        repeated = session.run and session.run.origin == "repeats" and session.repeat_count
        (session.solve_repeats if repeated else session.solve)()

    def _show_next_step(self) -> None:
        job, done = self.jobs.job, -1 if self.jobs.step is None else self.jobs.step
        later = job.steps[done + 1 :] if job else ()
        self.measure.verdict.next_in_job = f"Next: step {done + 2}, {later[0].label}, above." if later else ""
        self.measure.verdict.refresh()

    def _show_title(self) -> None:
        name = self.session.source_name
        self.setWindowTitle(f"{name} – SROP" if name else "SROP")

    def _offer_label(self) -> None:
        session, number = self.session, self.session.run and self.session.run.number

        def relabel() -> None:
            for run in [run for run in session.runs if run.number == number]:
                session.name_part(session.setup.part, run)

        if session.result and session.result.setup.part != session.setup.part and self.pages.current == "Measure":
            had = f"stays {serial}" if (serial := session.result.setup.part.serial) else "has no serial number"
            text = f"What you type under Part is for the next measurement. Run {number} {had}."
            self.notices.say(text, actions={f"Relabel run {number}": relabel})

    def _refused(self, error: Exception) -> None:
        if self.session.repeat_count and isinstance(error, FrameCountError):
            solve = self.notices.guarded(self.session.solve_repeats)
            return self.problem.say(sentence(error), "bad", {f"Solve as {self.session.repeat_count} repeats": solve})
        self.problem.show_error(error)

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if event and _dropped(event):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        if event:  # later, so that a question about the file does not freeze the program it was dragged from
            QTimer.singleShot(0, self.notices.guarded(self.documents.open, _dropped(event)))

    def closeEvent(self, event: QCloseEvent | None) -> None:
        if self.session.closed:
            return
        self.session.config.on_bench = False  # what is kept is the Measure page's
        try:
            self.documents.autosave.close(self.documents.unsaved())
        except Exception as error:
            if event and not ask(self, f"The unsaved results cannot be kept. {sentence(error)}", "Quit anyway"):
                return event.ignore()
        self._autosave.stop()
        self.pages.shutdown()
        for holder in self, self.pages:
            for child in holder.findChildren(QWidget, options=Qt.FindChildOption.FindDirectChildrenOnly):
                if child.isWindow():
                    child.close()
        self._save_preferences()
        self.session.close()


def _with_files(setup: Setup, notice: Banner) -> tuple[Setup, SetupArrays]:
    """A file that has gone costs only its own setting."""
    try:
        return setup, load_arrays(setup)
    except InputError as error:
        notice.say(f"The last setup came back without its files that cannot be read. {error}", "doubtful")
    for (table, key), name in named_files(setup).items():
        if not Path(name).is_file():
            setup = setup.changed(**{table: {key.partition("[")[0]: None}})
    try:
        return setup, load_arrays(setup)
    except InputError:
        return without_files(setup), SetupArrays()


def _dropped(event: QDropEvent) -> list[Path]:
    data = event.mimeData()
    return [Path(url.toLocalFile()) for url in (data.urls() if data else []) if url.isLocalFile()]
