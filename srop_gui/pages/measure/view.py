"""What the views share."""

from collections.abc import Callable
from typing import Generic, TypeVar

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QWidget

from srop_core.analysis.part import area_outlines_mm
from srop_core.arrays import Array
from srop_core.result import Result
from srop_core.settings import Setup
from srop_gui.model.session import MeasureSession
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import column, new_grid
from srop_gui.widgets.maps.view import MapView
from srop_gui.widgets.messages import plain_label

Content = TypeVar("Content", bound=QWidget)


class SessionView(QWidget):
    """Draws the session whenever it changes, but only while on screen."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__()
        self.session = session
        session.shown_changed.connect(self._refresh_if_seen)

    def refresh(self) -> None:
        raise NotImplementedError

    def next_step(self) -> str:
        """What to do to get a result."""
        if self.session.solver.state != "idle":
            return "Solving…"
        if self.session.source_name and any(run.series == self.session.series for run in self.session.runs):
            return "Open the next frames (Ctrl+O), or choose a run above."
        if self.session.source_name:
            return "Check Optics and Diversity on the left, then press Run (F5)."
        return "Open a frame (Ctrl+O), drop a file here, or press Simulate."

    def _refresh_if_seen(self) -> None:
        if self.isVisible():
            self.refresh()

    def showEvent(self, event: QShowEvent | None) -> None:
        self.refresh()


class ResultView(SessionView):
    """Draws each result once, in its `body`. While there is none that suits it, a `hint` takes the body's place."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.body, self.hint = QWidget(), plain_label(role="muted", wrap=True)
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._drawn: tuple[object, object] = None, None
        column(self.body, self.hint, on=self)

    def draw(self, result: Result) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        result, display = self.session.result, self.session.display
        if result is None or result is not self._drawn[0] or display != self._drawn[1]:
            self.redraw()

    def redraw(self) -> None:
        result, _ = self._drawn = self.session.result, self.session.display
        self.show_hint("" if result else self.next_step())
        if result:
            self.draw(result)

    def show_hint(self, hint: str) -> None:
        self.hint.setText(hint)
        self.hint.setVisible(bool(hint))
        self.body.setVisible(not hint)


class SessionMap(MapView):
    """A map whose unit, smoothing, contours and axes are those of the whole window."""

    def __init__(
        self, session: MeasureSession, title: str = "", empty_text: str = "", beside: MapView | None = None
    ) -> None:
        super().__init__(title, empty_text, beside)
        self._session = session
        self.shared_chosen.connect(lambda choices: session.set_display(**choices))

    def draw(self, phase_rad: Array, setup: Setup, wrapped: bool = False, scale: ColourScale | None = None) -> None:
        """A phase."""
        self.follow(display := self._session.display)
        self.show_phase(phase_rad, setup.pupil, display.unit, display.per_rad(setup), wrapped, scale)
        self.outline(area_outlines_mm(setup), "area", dashed=True)

    def draw_values(self, values: Array, setup: Setup, unit: str = "", highest: float | None = 1.0) -> None:
        """Any other quantity, from zero to `highest`. With None it has both signs."""
        self.follow(self._session.display)
        self.show_values(values, setup.pupil, unit, ColourScale(0, highest, "sequential") if highest else None)
        self.outline(area_outlines_mm(setup), "area", dashed=True)


class LazyPage(QWidget, Generic[Content]):
    """Builds its content when it is first shown, which keeps the launch short."""

    def __init__(self, build: Callable[[], Content]) -> None:
        super().__init__()
        self._build = build
        self.built: Content | None = None
        self._grid = new_grid(self)
        self._grid.setContentsMargins(0, 4, 0, 0)

    def content(self) -> Content:
        if self.built is None:
            self.built = self._build()
            self._grid.addWidget(self.built)
            self.built.show()
        return self.built

    def showEvent(self, event: QShowEvent | None) -> None:
        self.content()
