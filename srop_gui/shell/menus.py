"""The menus and their keys, with the manual and the About box."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QApplication, QMenu, QMenuBar, QMessageBox

from srop_core.io.installation import log_file
from srop_core.version import __version__
from srop_gui.dialogs.manual import Manual
from srop_gui.model import autosave
from srop_gui.model.session import MeasureSession
from srop_gui.model.setups import benches, examples
from srop_gui.model.state import UNITS
from srop_gui.pages.measure.page import TABS
from srop_gui.pages.stack import PAGES, Notices, Pages
from srop_gui.widgets import theme
from srop_gui.workflows.bench import BenchDialogs
from srop_gui.workflows.documents import Documents
from srop_gui.workflows.jobs import JOBS, Jobs

PAGE_KEYS = {"Measure": "Ctrl+1", "Live": "Ctrl+2", "Studies": "Ctrl+3", "Correct": "Ctrl+4", "Field": "Ctrl+5"}


class Item(NamedTuple):
    """A line of a menu. One that can be `ticked` hands the new state to `do`."""

    text: str
    tip: str
    do: Callable[..., object]
    keys: str = ""  # shortcuts, with spaces between them
    ticked: Callable[[], bool] | None = None


Items = Iterator[Item | QMenu | None]  # None is a separator


class Menus(QMenuBar):
    """`commands` holds each action by its text, without the ampersand and the dots."""

    def __init__(
        self, session: MeasureSession, notices: Notices, pages: Pages, files: Documents, bench: BenchDialogs, jobs: Jobs
    ) -> None:
        super().__init__(pages)
        self._session, self._notices, self._pages, self._files = session, notices, pages, files
        self.commands: dict[str, QAction] = {}
        self.manual: Manual | None = None  # built when it is first asked for
        self.recent = self._menu("Open &recent", (), self._recent)
        self.bench_menu = self._menu("&Bench", self._bench(bench), self._saved_benches)
        numbered = enumerate(JOBS.items(), 1)
        started = (Item(f"&{n} {job.title}", job.summary, partial(jobs.start, key)) for n, (key, job) in numbered)
        self.jobs = self._menu("&Jobs", started)
        for menu in (
            self._menu("&File", self._file()),
            self._menu("&Edit", self._edit()),
            self.jobs,
            self._menu("&Run", self._run()),
            self._menu("&View", self._view()),
            self.bench_menu,
            self._menu("E&xamples", self._examples()),
            self._menu("&Help", self._help()),
        ):
            self.addMenu(menu)
        for signal in session.solver.state_changed, session.runs_changed, session.setup_changed, pages.turned:
            signal.connect(self.refresh)
        self.refresh()

    def show_manual(self, page: str) -> None:
        self.manual = self.manual or Manual(self._pages)
        self.manual.open_page(page)

    def refresh(self) -> None:
        """Enable the commands that can be carried out now."""
        session, solver, page = self._session, self._session.solver, self._pages.current
        enabled = {
            "Undo": session.config.current.past,
            "Redo": session.config.current.future,
            "Run": page == "Field" or (page == "Measure" and solver.state != "running"),
            "Pause": page == "Measure" and solver.state == "running" and solver.solve,
            "Stop": page == "Field" or (page == "Measure" and solver.state != "idle"),
            **dict.fromkeys(("Step", "Solve as repeats"), page == "Measure"),
            **dict.fromkeys(("Export", "Use as reference"), page == "Measure" and session.result),
            "Forget earlier runs": len(session.runs) > 1,
        }
        for name, on in enabled.items():
            self.commands[name].setEnabled(bool(on))

    def _menu(
        self, title: str, items: Iterable[Item | QMenu | None], later: Callable[[], Iterable[Item]] = tuple
    ) -> QMenu:
        """The items that come `later` are listed anew each time that it opens."""
        menu = QMenu(title, self)
        menu.setToolTipsVisible(True)
        for item in items:
            if isinstance(item, Item):
                self.commands[item.text.replace("&", "").rstrip("…")] = self._add(menu, item)
            else:
                menu.addMenu(item) if item else menu.addSeparator()
        fixed = len(menu.actions())

        def list_anew() -> None:
            for action in menu.actions()[fixed:]:
                menu.removeAction(action)
                action.deleteLater()
            for item in later():
                self._add(menu, item)

        menu.aboutToShow.connect(list_anew)
        return menu

    def _add(self, menu: QMenu, item: Item) -> QAction:
        keys, ticked = item.keys.split(), item.ticked
        menu.addAction(action := QAction(item.text, menu))
        action.setToolTip(f"<p>{item.tip}{f' ({keys[0]})' if keys else ''}</p>")
        action.setShortcuts(map(QKeySequence, keys))
        action.triggered.connect(self._notices.guarded(lambda: item.do(not ticked()) if ticked else item.do()))
        if ticked:
            action.setCheckable(True)
            menu.aboutToShow.connect(lambda: action.setChecked(ticked()))
        return action

    def _file(self) -> Items:
        files, view = self._files, "the view that has the focus, or else the whole page"
        yield Item("&Open frames…", "Open a frame, or the frames of a focus stack", files.choose_frames, "Ctrl+O")
        yield from (self.recent, None)
        yield Item("Open setup or sessio&n…", "Open saved settings, frames and results", files.choose_setup, "Ctrl+L")
        yield Item("Save set&up…", "Save the settings; the command line reads the same file", files.save_setup)
        yield Item("&Save session…", "Save the frames, settings and results in one file", files.save_session, "Ctrl+S")
        yield None
        yield Item("&Export…", "Write the map, its tables or a PDF report", files.export, "Ctrl+E")
        yield Item("Save &frames…", "Save simulated or live frames as TIFF", files.save_frames)
        yield Item("Save &picture…", f"Save as PNG {view}", files.save_picture, "Ctrl+Shift+S")
        yield Item("&Copy picture", f"Copy {view}", files.copy_picture, "Ctrl+Shift+C")
        yield Item("&Batch…", "Solve every frame in a folder with these settings", files.batch, "Ctrl+B")
        yield None
        yield Item("&Quit", "Unsaved results are offered at the next launch", QApplication.closeAllWindows, "Ctrl+Q")

    def _recent(self) -> Iterator[Item]:
        files = self._files
        for names in files.recent:
            text = Path(names[0]).name.replace("&", "&&") + (f" and {len(names) - 1} more" if len(names) > 1 else "")
            yield Item(text, "Open it again", partial(files.open, [Path(name) for name in names]))
        if kept := autosave.kept():
            yield Item("&Unsaved results…", "Earlier fields, and what a quit left unsaved", partial(files.reopen, kept))

    def _edit(self) -> Items:
        def travel(word: str, redo: bool) -> None:
            if changed := self._session.undo(redo):
                self._notices.tell(f"{word}: {changed}")

        yield Item("&Undo", "Take back the last change of settings", partial(travel, "Undone", False), "Ctrl+Z")
        yield Item("&Redo", "Make that change again", partial(travel, "Redone", True), "Ctrl+Shift+Z Ctrl+Y")

    def _run(self) -> Items:
        session, solver, pages = self._session, self._session.solver, self._pages

        def go(steps: float) -> None:
            if pages.current == "Field":
                return pages.field.content().task.start()
            (session.solve if solver.state == "idle" else solver.allow)(steps)

        def stop() -> None:
            (pages.field.content().task.runner if pages.current == "Field" else solver).stop()

        def forget() -> None:
            session.runs.keep([run for run in session.runs if run is session.run or run.label])

        yield Item("&Run", "Retrieve the phase, or go on after a pause", partial(go, math.inf), "F5 Ctrl+R")
        tip = "Solve the frames as several measurements, for their mean and spread"
        yield Item("Solve as r&epeats", tip, session.solve_repeats, "Shift+F5")
        yield Item("&Pause", "Hold the solve where it is", partial(solver.allow, 0), "F6")
        yield Item("S&tep", "Do one iteration", partial(go, 1), "F7")
        yield Item("&Stop", "End the solve and keep what it has found", stop, "F8 Esc")
        yield None
        tip, follow = "Run again by itself whenever a setting changes", partial(setattr, session, "solve_on_change")
        yield Item("Run after each &change", tip, follow, ticked=lambda: session.solve_on_change)
        yield Item("&Forget earlier runs", "Keep only the run on show, and those that you named", forget)

    def _view(self) -> Items:
        session, pages = self._session, self._pages

        def next_unit() -> None:
            session.set_display(unit=UNITS[(UNITS.index(session.display.unit) + 1) % len(UNITS)])

        yield from (Item(name, tip, partial(pages.turn_to, name), PAGE_KEYS[name]) for name, tip in PAGES.items())
        yield None
        for number, (name, (_, tip)) in enumerate(TABS.items(), 1):
            yield Item(name, tip, partial(pages.show_tab, name), f"Alt+{number % 10}" * (number <= 10))
        yield None
        yield Item("Next &unit", "Go round rad, waves and nm", next_unit, "Ctrl+U")
        tip, keep = "Keep them in the convergence plots", lambda on: session.set_display(keep_runs=on)
        yield Item("Earlier runs' &curves", tip, keep, ticked=lambda: session.display.keep_runs)
        yield Item("&Settings column", "Show or hide the settings", pages.show_settings, "F9", pages.side.isVisible)
        tip, light = "Light for an office, dark for a dark lab", lambda on: theme.apply("light" if on else "dark")
        yield Item("&Light theme", tip, light, "Ctrl+T", lambda: theme.name() == "light")

    def _bench(self, bench: BenchDialogs) -> Items:
        yield Item("&New bench…", "The guide to a first map, from the optics and two frames", bench.new_bench, "Ctrl+N")
        yield Item("&Acquire…", "Let SROP find the focus and take the frames, with a stage", bench.acquire, "F4")
        yield Item("Ca&librate…", "Measure the bench from one focus stack, for all later frames", bench.calibrate)
        yield Item("&Check the sign…", "Settle the defocus sign with a known focus step", bench.check_sign)
        yield Item("&Use as reference", "Subtract the map on show from later results", bench.store_reference)
        yield Item("&Save as bench…", "Keep these settings under a name", self._files.name_bench)
        yield None

    def _saved_benches(self) -> Iterator[Item]:
        for path in benches():
            yield Item(
                path.stem.replace("&", "&&"), "Load this bench's settings", partial(self._files.load_setup, path)
            )

    def _examples(self) -> Items:
        yield from (Item(one.title, one.hint, partial(self._files.show_example, one)) for one in examples().values())
        tip = "Many spots in one frame: the sensor's tilt, and where coma and astigmatism vanish"
        yield Item("A pinhole grid", tip, self._pages.show_field_example)

    def _help(self) -> Items:
        about = (
            f"SROP {__version__}\n\nThe pupil phase from defocused images, after Thao, Luke, Soloviev and "
            f"Verhaegen, “Phase retrieval with sparse phase constraint”.\n\nThe log is {log_file()}"
        )
        yield Item("&Manual", "The manual; it needs no network", partial(self.show_manual, "index.md"), "F1")
        yield Item("&Your first map", "How to take a good frame", partial(self.show_manual, "first-map.md"))
        yield Item("&Keys", "The window and its shortcuts", partial(self.show_manual, "window.md#keys"))
        yield Item("&About SROP", "The version, and where the log is", partial(QMessageBox.about, self, "SROP", about))
