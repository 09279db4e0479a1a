"""What signs a part off: its defects and segments, the area that counts, every figure, and each limit."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import pyqtSignal

from srop_core.analysis.imaging import pupil_intensity
from srop_core.analysis.part import in_regions
from srop_core.report.wording import DECISION_RULE, defect_table, figure_table, limit_table, segment_table
from srop_core.result import Defect, Result, Segment
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import ResultView, SessionMap
from srop_gui.widgets.controls import ChoiceBox, column, mosaic, row
from srop_gui.widgets.messages import marked, plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.pane import Figures, Listing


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


# Each tool's caption, and what to do with it.
_TOOLS = {
    "": ("Draw…", ""),
    "aperture": ("Clear aperture", "Click where the clear aperture ends; outside the pupil for all of it."),
    "disc": ("Exclude a disc", "Click the disc's centre, then its edge."),
    "polygon": ("Exclude a polygon", "Click each corner, then the first one again."),
    "remove": ("Remove a region", "Click inside the region that should count again."),
}
_CLOSING_SHARE = 0.03  # of the diameter: a click so near the first corner closes a polygon


class AreaTool(ChoiceBox):
    """Chooses what clicks on the map do to the area that counts. Its `hint` is for the owner to lay out."""

    def __init__(self, session: MeasureSession, view: SessionMap) -> None:
        tip = "Draw the area that counts. The same values can be typed under Reference."
        super().__init__({name: caption for name, (caption, _) in _TOOLS.items()}, tip)
        self._session, self._view, self._points = session, view, list[tuple[float, float]]()
        self.hint = plain_label(wrap=True)
        self.currentIndexChanged.connect(self._begin)
        view.picked.connect(self._take)
        self._begin()

    def _begin(self) -> None:
        self._points.clear()
        if self.currentData() and self._view.kind == "surface":  # a relief takes no clicks
            self._view.map_style.items["colours"].trigger()
        self._view.overlay("draft")
        self.hint.setText(_TOOLS[self.currentData()][1])
        self.hint.setVisible(bool(self.currentData()))

    def _take(self, x_mm: float, y_mm: float) -> None:
        tool, result, points = self.currentData(), self._session.result, self._points
        if not tool or result is None:
            return
        pupil, regions = result.setup.pupil, result.setup.analysis.excluded_mm
        digits = max(0, 1 - math.floor(math.log10(result.pitch_mm)))
        point = round(x_mm, digits), round(y_mm, digits)
        apart_mm = math.dist(point, points[0]) if points else math.inf
        if tool == "aperture":
            sides_mm = abs(x_mm) * max(1, pupil.aspect_ratio), abs(y_mm) / min(1, pupil.aspect_ratio)
            reach_mm = max(sides_mm) if pupil.shape == "rectangle" else math.hypot(x_mm, y_mm)
            self._finish(clear_aperture=min(round(2 * reach_mm / pupil.span_mm, 2), 1.0))
        elif tool == "remove":
            kept = [one for one in regions if not in_regions([one], np.array([x_mm]), np.array([y_mm])).any()]
            if len(kept) < len(regions):
                self._finish(excluded_mm=kept)
        elif tool == "disc" and 0 < apart_mm < math.inf:
            self._finish(excluded_mm=[*regions, (*points[0], round(2 * apart_mm, digits))])
        elif len(points) > 2 and apart_mm <= max(_CLOSING_SHARE * pupil.span_mm, 1.5 * result.pitch_mm):
            self._finish(excluded_mm=[*regions, tuple(np.ravel(points).tolist())])
        elif point not in points:
            points.append(point)
            style = {"pen": pg.mkPen("k", width=2), "symbolSize": 7, "symbolPen": "k", "symbolBrush": "w"}
            self._view.overlay("draft", pg.PlotDataItem(np.array(points), **style))

    def _finish(self, **analysis: object) -> None:
        self.set_value("")
        self._session.edit(analysis=analysis)


MAPS = {"wavefront": "Wavefront", "surface": "Surface height", "spread": "Spread", "intensity": "Pupil intensity"}
_LEAST_CHOICE_PX = 95  # both then fit a full HD screen at 200 %
_NO_LIMITS = "No limits are set. Enter them under Limits on the left; they serve Live and batches too."


class PartView(ResultView):
    """One of the `MAPS` beside the figures, over the limits."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.map = SessionMap(session)
        self.map.setAccessibleName("The part's map")
        self.kind = ChoiceBox(MAPS, "The map on show. Spread is the deviation of repeats at each point.")
        self.kind.currentIndexChanged.connect(self.redraw)
        self.area = AreaTool(session, self.map)
        for choice in self.kind, self.area:
            choice.setMinimumWidth(_LEAST_CHOICE_PX)
        self.map.header.insertWidget(1, row(self.kind, None, self.area), 1)
        self.figures = Figures("Within the area that counts. A ± is one standard error.")
        self.checks = Listing("Limits", DECISION_RULE)
        mosaic(self.body, [column(self.map, self.area.hint), self.figures], [self.checks], heights=(2, 1))

    def draw(self, result: Result) -> None:
        self._draw_map(result, self.kind.currentData())
        part, remarked = result.setup.part, any(one.remark for one in result.checks)
        self.figures.set_title(", ".join(filter(None, (part.name, part.serial))) or "Figures")
        self.figures.show_tables(figure_table(result))
        headings = ["Figure", "Measured", "Limit", "Outcome", *["What would decide it"] * remarked]
        limits = zip(limit_table(result).cells(), result.checks, strict=True)
        rows = ([*cells[:-1], marked(one.outcome), one.remark] for cells, one in limits)
        self.checks.fill(headings, rows, len(headings) - 1 if remarked else None)
        self.checks.show_hint(None if result.checks else _NO_LIMITS)

    def _draw_map(self, result: Result, kind: str) -> None:
        display, setup = self.session.display, result.setup
        if kind == "wavefront":
            self.map.draw(result.phase_rad, setup, result.wrapped)
        elif kind == "intensity":
            self.map.draw_values(pupil_intensity(result), setup)
        elif kind == "surface" and result.surface_nm is not None:
            self.map.draw_values(result.surface_nm, setup, "nm", None)
        elif kind == "surface":
            self.map.clear("Heights are a mirror's: under Reference, set Surface to mirror.")
        elif result.spread_rad is not None:
            spread = result.spread_rad * display.per_rad(setup)
            self.map.draw_values(spread, setup, display.unit, float(np.nanmax(spread)) or 1)
        else:
            self.map.clear("A spread needs repeats: open several frames, and choose Run > Solve as repeats.")
