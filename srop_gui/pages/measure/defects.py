"""Tables of places on a map: the defects, and a mask's segments."""

import math
from collections.abc import Sequence

import numpy as np
from PyQt6.QtCore import pyqtSignal

from srop_core.report.wording import defect_table, segment_table
from srop_core.result import Defect, Result, Segment
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import ResultView, SessionMap
from srop_gui.widgets.controls import mosaic
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.pane import Listing


class _PlacesView(ResultView):
    """The `places` are ringed on the `map` and listed below it. A click on either chooses one in both."""

    chosen = pyqtSignal(float, float)  # its x and y, in mm

    def __init__(self, session: MeasureSession, view: SessionMap, title: str, tip: str) -> None:
        super().__init__(session)
        self.places: Sequence[Defect | Segment] = ()
        self.map, self.listing = view, Listing(title, f"{tip} The chosen row is ringed.", self._ring)
        self.table = self.listing.table
        view.explain("Click a place to find it in the table.")
        view.picked.connect(self._choose_near)

    def _ring(self) -> None:
        points_mm = [(one.x_mm, one.y_mm) for one in self.places]
        self.map.mark(points_mm, chosen := self.listing.chosen)
        if chosen is not None:
            self.chosen.emit(*points_mm[chosen])

    def _choose_near(self, x_mm: float, y_mm: float) -> None:
        if self.places:
            self.table.selectRow(int(np.argmin([_distance_mm(one, x_mm, y_mm) for one in self.places])))


def _distance_mm(place: Defect | Segment, x_mm: float, y_mm: float) -> float:
    """Of a scratch, from its middle line, so that a click on its end finds it."""
    offset = complex(x_mm - place.x_mm, y_mm - place.y_mm)
    if isinstance(place, Defect) and place.is_scratch:
        offset *= np.exp(-1j * math.radians(place.angle_deg or 0))
        return math.hypot(max(abs(offset.real) - place.length_mm / 2, 0), offset.imag)
    return abs(offset)


class DefectsView(_PlacesView):
    """The smooth wavefront beside the defects."""

    def __init__(self, session: MeasureSession) -> None:
        smooth = SessionMap(session, "Smooth wavefront")
        tip = "From the pupil's centre, with y up; directions are anticlockwise from +x."
        super().__init__(session, SessionMap(session, "Defects", beside=smooth), "Defect table", tip)
        self.smooth = smooth
        mosaic(self.body, [smooth, self.map], [self.listing], heights=(3, 2))

    def draw(self, result: Result) -> None:
        if result.defect_rad is None:
            hint = f"{result.method} does not tell defects from the smooth wavefront: choose the method Automatic."
            return self.show_hint(hint)
        self.smooth.draw(result.smooth_rad, result.setup, result.wrapped)
        self.map.draw(result.defect_rad, result.setup)
        self.places, count, limit_nm = result.defects, len(result.defects), result.detection_limit_nm
        limit = "" if limit_nm is None else f"; detection limit {format_figure(limit_nm, 2)} nm"
        unsigned = "; check the sign to tell bumps from pits" * bool(count and not result.sign_verified)
        self.listing.set_title(f"{count or 'No'} defect{'s' * (count != 1)}{limit}{unsigned}")
        self.listing.show_table(defect_table(result))
        self.listing.show_hint(None if count else "Nothing stands out of the noise. More light lowers the limit.")
        scratches = [one.outline_mm for one in result.defects if one.is_scratch and one.outline_mm]
        self.map.outline([np.array([*corners, corners[0]]) for corners in scratches], "scratches")
        self._ring()


class SegmentsView(_PlacesView):
    """Each segment's piston, tip and tilt."""

    def __init__(self, session: MeasureSession) -> None:
        tip = "Each segment's best plane, in optical path. Tip is its slope along x, and tilt along y, with y up."
        super().__init__(session, SessionMap(session, "Segments"), "Segment table", tip)
        mosaic(self.body, [self.map], [self.listing])

    def draw(self, result: Result) -> None:
        if not result.segments:
            return self.show_hint("Give Aperture a mask whose segments lie apart, and run the method Automatic.")
        self.places = result.segments
        self.map.draw(result.phase_rad, result.setup, result.wrapped)
        self.listing.show_table(segment_table(result))
        self._ring()
