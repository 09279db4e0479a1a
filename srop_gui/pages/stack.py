"""The five pages with the settings beside them, what they hand to each other, and how a command is carried out."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QStackedWidget, QTabBar, QVBoxLayout, QWidget

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.installation import user_folder
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import Display
from srop_gui.pages.measure.page import TABS, MeasurePage
from srop_gui.pages.measure.view import LazyPage
from srop_gui.panels.column import SettingsColumn
from srop_gui.storage.preferences import typed
from srop_gui.widgets.controls import flush, row
from srop_gui.widgets.messages import Banner

if TYPE_CHECKING:
    from srop_core.measure.live.loop import Shot
    from srop_core.result import Result
    from srop_gui.pages.correct.page import CorrectView
    from srop_gui.pages.field import FieldView
    from srop_gui.pages.live.view import LiveView
    from srop_gui.pages.studies import StudiesView


class Notices:
    """`commit` takes in what is being typed, and is False if that was refused. `tell` writes in the status bar."""

    def __init__(self, commit: Callable[[], bool], tell: Callable[[str], None]) -> None:
        self._commit, self.tell = commit, tell
        self.problem, self.notice = Banner(), Banner()

    def perform(self, command: Callable[[], object]) -> None:
        """Carry out a user's command on what they see, and show what goes wrong."""
        try:
            if self._commit():
                command()
        except Exception as error:
            self.problem.show_error(error)

    def guarded(self, command: Callable[..., object], *arguments: object) -> Callable[[], None]:
        """The command as a button or a link should call it."""
        return lambda: self.perform(partial(command, *arguments))

    def say(self, text: str, level: str = "note", actions: Mapping[str, Callable[[], object]] | None = None) -> None:
        self.notice.say(text, level, {name: self.guarded(action) for name, action in (actions or {}).items()})

    def clear(self) -> None:
        self.problem.clear()
        self.notice.clear()


PAGES = {
    "Measure": "Retrieve and inspect one measurement",
    "Live": "Follow a camera or a folder, to align a lens",
    "Correct": "Flatten the wavefront with an SLM or a deformable mirror",
    "Studies": "Repeat the paper's experiments",
    "Field": "Solve every spot of a pinhole grid, a bead slide or a star field",
}


class Pages(QWidget):
    """All but the Measure page are built when they are first shown."""

    turned = pyqtSignal()

    def __init__(self, session: MeasureSession, notices: Notices, column: SettingsColumn, measure: MeasurePage) -> None:
        super().__init__()
        self._session, self._notices, self.column, self.measure = session, notices, column, measure
        self.live, self.studies = LazyPage(self._build_live), LazyPage(self._build_studies)
        self.correct, self.field = LazyPage(self._build_correct), LazyPage(self._build_field)
        self._made_room = False
        self.stack, self.bar = QStackedWidget(), QTabBar()
        pages: tuple[QWidget, ...] = self.measure, self.live, self.correct, self.studies, self.field
        for (name, tip), page in zip(PAGES.items(), pages, strict=True):
            self.stack.addWidget(page)
            self.bar.setTabToolTip(self.bar.addTab(name), tip)
        self.bar.setDrawBase(False)
        self.bar.setStyleSheet("QTabBar::tab { padding-left: 4px; padding-right: 4px; }")  # all fit the column
        self.bar.currentChanged.connect(self._turn_to)
        self.side, pages_side = QWidget(), QWidget()
        self._left, self._right = flush(QVBoxLayout(self.side), 4), flush(QVBoxLayout(pages_side), 4)
        self._left.addWidget(self.bar)
        self._left.addWidget(column, 1)
        self._right.addWidget(self.stack, 1)
        self.side.setFixedWidth(column.width())
        row(self.side, pages_side, on=self).setContentsMargins(3, 3, 3, 0)
        session.setup_changed.connect(self._follow_setup)
        self.reminder = Banner()
        self.add_strip(self.reminder)
        self.turned.connect(self.reminder.clear)
        if any(user_folder().glob("correction-*.npz")):  # the Correct page is too slow to build at each launch
            text = "The last correction of your SLM or mirror can be put back on it."
            self.reminder.say(text, actions={"Go to Correct": partial(self.turn_to, "Correct")})

    def add_strip(self, strip: QWidget) -> None:
        """Above the pages, and below the earlier strips."""
        self._right.insertWidget(self._right.indexOf(self.stack), strip)

    # What is in sight

    @property
    def current(self) -> str:
        return list(PAGES)[self.bar.currentIndex()]

    def turn_to(self, name: str) -> None:
        self.bar.setCurrentIndex(list(PAGES).index(name))

    def show_measurement(self) -> None:
        """A new one, to which the old notices do not apply."""
        self._notices.clear()
        self.turn_to("Measure")

    def show_tab(self, name: str) -> None:
        self.turn_to("Measure")
        self.measure.show_tab(name)

    def show_settings(self, shown: bool) -> None:
        """The page tabs stay in sight either way."""
        self.side.setVisible(shown)
        self.bar.setExpanding(shown)
        (self._left if shown else self._right).insertWidget(0, self.bar)

    def screen_state(self) -> dict[str, object]:
        """What a session file needs to show the same screen again."""
        return {**asdict(self._session.display), "tab": list(TABS)[self.measure.tabs.currentIndex()]}

    def restore_screen(self, state: dict[str, object]) -> None:
        self._session.set_display(**asdict(Display.from_dict(state)))
        self.measure.show_tab(tab if (tab := typed(state, "tab", "")) in TABS else "Retrieval")

    def _turn_to(self, index: int) -> None:
        self._notices.clear()
        self._notices.tell("")
        self.stack.setCurrentIndex(index)
        self.turned.emit()
        self._choose_settings()
        self.column.set_measuring(self.current in ("Measure", "Field"))
        self.make_room()
        self._follow_setup()

    def _choose_settings(self) -> None:
        """An example's ideal camera is not the one on the bench. But a simulated laser is followed from its scan."""
        temporary, page = self._session.config.temporary, self._on_bench
        laser = temporary and temporary.setup.is_beam and temporary.setup.simulation
        practice = laser and page is self.live and self.live.content().choices.source == "simulator"
        self._notices.perform(partial(self._session.set_on_bench, page is not None and not practice))

    @property
    def _on_bench(self) -> "LazyPage[LiveView] | LazyPage[CorrectView] | None":
        return self.live if self.current == "Live" else self.correct if self.current == "Correct" else None

    def make_room(self) -> None:
        """On a small screen the Live and Correct pages need the settings' room too."""
        if self._made_room:
            self.show_settings(True)
        wanted_px = wide.content().page.minimumSizeHint().width() if (wide := self._on_bench) else 0
        self._made_room = self.side.isVisible() and wanted_px > self.width() - self.side.width()
        if self._made_room:
            self.show_settings(False)

    def _follow_setup(self) -> None:
        if (page := self._on_bench) and (view := page.built):  # a hidden view keeps the setup that it had
            view.set_setup(self._session.for_new_frames(self._session.setup), self._session.arrays)

    def shutdown(self) -> None:
        for page in self.live, self.correct, self.studies, self.field:
            if view := page.built:
                view.shutdown()

    # Live

    def _build_live(self) -> "LiveView":
        from srop_gui.pages.live.view import LiveView

        session, perform = self._session, self._notices.perform
        view = LiveView(session.setup, session.arrays)
        view.set_scan(run.result for run in session.runs)
        session.runs_changed.connect(lambda: view.set_scan(run.result for run in session.runs))
        view.page.bar.source_changed.connect(self._choose_settings)
        view.inspect_requested.connect(lambda shot: perform(partial(self._inspect, shot)))
        view.repeated.connect(lambda *taken: perform(partial(self._take_repeats, *taken)))
        view.limits_edited.connect(lambda limits: session.edit(limits=limits))
        view.knobs_edited.connect(lambda knobs: session.edit(knobs=knobs))
        view.display_edited.connect(lambda choices: session.set_display(**choices))
        session.shown_changed.connect(lambda: view.set_display(session.display))
        view.set_display(session.display)
        return view

    def _inspect(self, shot: "Shot") -> None:
        frames = MeasuredFrames(shot.counts_adu[None], shot.name or "live frame")
        self._session.open(frames, shot.setup, shot.arrays, temporary=True)
        self.show_measurement()
        self._session.solve()

    def _take_repeats(self, mean: "Result", last: "Shot") -> None:
        frames = MeasuredFrames(last.counts_adu[None], "live frames")
        self._session.open(frames, mean.setup, last.arrays, temporary=True)
        self._session.add_run(mean)
        self._notices.clear()
        self.show_tab("Part")

    def live_frame(self) -> Array:
        """The live source's newest frame. Without one, the Live page is shown and InputError says what to do."""
        view = self.live.built
        if view is None or (frame := view.latest_frame()) is None:
            self.turn_to("Live")
            raise InputError("No camera is running: choose a source on the Live page, press Start, and take it again.")
        return frame

    def free_camera(self) -> None:
        if view := self.live.built:
            view.release_devices()

    # Correct, Studies and Field

    def _build_correct(self) -> "CorrectView":
        from srop_gui.pages.correct.page import CorrectView

        view = CorrectView((session := self._session).setup, session.arrays)
        view.watcher.claiming.connect(self.free_camera)
        view.set_display(session.display)
        session.shown_changed.connect(lambda: view.set_display(session.display))
        return view

    def _build_studies(self) -> "StudiesView":
        from srop_gui.pages.studies import StudiesView

        return StudiesView(self._session)

    def _build_field(self) -> "FieldView":
        from srop_gui.pages.field import FieldView

        view = FieldView(self._session)
        view.opened.connect(self._show_spot)
        return view

    def _show_spot(self, text: str) -> None:
        self.show_measurement()
        self._notices.say(text, actions={"Back to the field": partial(self.turn_to, "Field")})

    def show_field_example(self) -> None:
        from srop_core.measure.field.simulated import EXAMPLE_SETUP, example_field

        self._session.open(MeasuredFrames(example_field(), "pinhole grid"), EXAMPLE_SETUP, temporary=True)
        self.turn_to("Field")
        self.field.content().task.start()
        self._notices.say(
            "A lens with a decentred element, on a tilted sensor. Click a spot for its result, or a cross for why not."
        )
