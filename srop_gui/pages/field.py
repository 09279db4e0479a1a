"""The Field page: a field drawn on its frame, and one figure of every spot as a map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QTransform
from PyQt6.QtWidgets import QWidget
from scipy.spatial import KDTree

from srop_core.analysis.field import FieldSpot, SetAside
from srop_core.errors import InputError
from srop_core.frames.spots import expected_radius_px
from srop_core.measure.field import wording
from srop_core.measure.field.result import FieldResult
from srop_core.measure.field.solve import solve_field
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_core.settings import Limits
from srop_core.workers import core_count
from srop_gui.model.background import Task
from srop_gui.model.session import MeasureSession
from srop_gui.model.setups import judged_as, same_problem
from srop_gui.pages.measure.view import SessionView
from srop_gui.panels.task_bar import TaskBar
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import button, column, mosaic, row
from srop_gui.widgets.image_view import ImageView, edged, tag
from srop_gui.widgets.messages import busy, errors_shown, plain_label
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.pane import Listing
from srop_gui.widgets.paths import ask_save_path

_COMA, _ASTIGMATISM = "#ffb347", "#6fd3ff"  # on the frame, which is dark in both themes
_MAP_PX = 300  # along the longer side of a map
_TILE = 0.75  # of the mean distance between spots: no spot speaks for the field further away


class FieldFrame(ImageView):
    """Arrows for coma, bars for astigmatism, crosses on what is set aside."""

    def show_field(self, field: FieldResult, per_rad: float, unit: str) -> None:
        self.show_frame(field.frame)
        drawn, items = wording.glyphs(field), []
        for strokes, colour, width in (drawn.bars, _ASTIGMATISM, 4), (drawn.arrows, _COMA, 2):
            ends = strokes.reshape(-1, 2).T
            items += [pg.PlotCurveItem(*ends, connect="pairs", pen=pen, antialias=True) for pen in edged(colour, width)]
        for places, symbol, colour in zip(drawn.marks, ("x", "star", "d"), ("w", _COMA, _ASTIGMATISM), strict=True):
            x, y = [place.column for place in places], [place.row for place in places]
            items.append(pg.ScatterPlotItem(x, y, symbol=symbol, size=16, pen="k", brush=colour))
        self.overlay("field", *items, *(tag(one.number, one.column, one.row) for one in wording.labelled(field)))
        self.overlay("rings")
        scale = f"100 px: {100 * per_rad / drawn.px_per_rad:.2g} {unit}"
        self.set_title(f"→ coma (zero at ★)    ▬ astigmatism (zero at ◆)    ✖ set aside    {scale}")

    def ring(self, places: Sequence[FieldSpot | SetAside]) -> None:
        x, y = [place.column for place in places], [place.row for place in places]
        self.overlay("rings", pg.ScatterPlotItem(x, y, size=26, pen=pg.mkPen("w", width=2), brush=None))


class FieldMap(ImageView):
    """Each point has the value of the nearest spot, so nothing is shown that was not measured."""

    def show_values(self, field: FieldResult, spots: Sequence[FieldSpot], values: Sequence[float], unit: str) -> None:
        if not spots:
            return self.clear("No spot to show")
        shape = field.frame.shape
        step = math.ceil(max(shape) / _MAP_PX)
        pixels = np.moveaxis(np.mgrid[step // 2 : shape[0] : step, step // 2 : shape[1] : step], 0, -1)
        reach_px = _TILE * math.sqrt(field.frame.size / len(spots))
        nearest = KDTree([(spot.row, spot.column) for spot in spots]).query(pixels, distance_upper_bound=reach_px)[1]
        scale = ColourScale(min(values), max(values), "sequential")
        self._show(np.r_[values, np.nan][nearest], unit, scale, QTransform(step, 0, 0, step, -0.5, -0.5), "")


_EMPTY = "Open a frame with many spots (Ctrl+O), and come back here."
_HEADINGS = ("No.", "Row", "Col.", "RMS", "Strehl", "Focus", "Coma", "Astig.", "Verdict")
_CLICK_RADII = 2  # of a spot: a click further off is not meant for it


class FieldView(SessionView):
    """Solves the session's frames with its settings."""

    opened = pyqtSignal(str)  # a spot's or a region's result has become the run on show; with a sentence on it

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self._frames = session.series, session.picked
        self._drawn: tuple[FieldResult | None, str] = None, ""
        self.task: TaskBar[FieldResult] = TaskBar("Solve field", "Solve every spot of the open frames.", self._prepare)
        self.task.runner.finished.connect(lambda task: session.keep_field(task.result))
        self.banner, self.shutdown = self.task.banner, self.task.shutdown
        session.source_changed.connect(self._follow_frames)

        tip = "With a radius, a click opens the mean of the spots within it. Typical: 150."
        self.radius = NumberBox(
            low=1, high=1e5, optional=True, unit="px", label="The radius", tip=tip, placeholder="one spot"
        )
        self.radius.make_room_for("one spot")
        self.table_button = button("Table…", "Write every spot's figures and terms as CSV", lambda: self._save(".csv"))
        self.report_button = button("Report…", "Write this page as a PDF report", lambda: self._save(".pdf"))
        self.frame = FieldFrame("Field", _EMPTY)
        self.maps = {key: FieldMap(quantity.title) for key, quantity in wording.QUANTITIES.items()}
        self.summary = plain_label(wrap=True, selectable=True)
        self.summary.setTextFormat(Qt.TextFormat.RichText)
        self.listing = Listing("Spots", "A double click or Enter opens a spot's full result.", self._ring_chosen)
        self.listing.table.activated.connect(lambda index: self._open(index.row()))
        for picture in self.frame, *self.maps.values():
            picture.picked.connect(self._clicked)
        pool = plain_label("Pool within"), self.radius, plain_label("px", "muted")
        mosaic(pictures := QWidget(), [self.frame], list(self.maps.values()), heights=(3, 1))
        tools, side = row(self.task, *pool, self.table_button, self.report_button), column(self.summary, self.listing)
        mosaic(self, [tools], [self.banner], [pictures, side], heights=(0, 0, 1), widths=(4, 3))

    @property
    def field(self) -> FieldResult | None:
        return self.session.field

    def refresh(self) -> None:
        if self.field:
            self._judge(self.field)
        if not self.field or self.field is not self._drawn[0] or self.session.display.unit != self._drawn[1]:
            self._draw()

    def _judge(self, field: FieldResult) -> None:
        """New limits judge the field again. Once it would need a new solve, it is not judged at all."""
        session, setup, arrays = self.session, self.session.setup, self.session.arrays
        try:
            current = same_problem(field.setup, session.frames_setup())
        except InputError:
            current = False
        setup = setup if current else replace(setup, limits=Limits())
        self.banner.say("" if current else "This is of earlier settings: press Solve field.", "doubtful")
        if arrays.reference_rad is not field.arrays.reference_rad or judged_as(field.setup, setup) != field.setup:
            try:
                with busy():
                    session.keep_field(field.reanalysed(setup, arrays))
            except InputError as error:
                session.keep_field(None)
                self.banner.show_error(error)

    def _follow_frames(self) -> None:
        if self._frames != (frames := (self.session.series, self.session.picked)):
            self._frames = frames
            self.task.abandon()
            self.banner.clear()

    def _prepare(self) -> Callable[[Task[FieldResult]], FieldResult]:
        self.session.keep_field(None)
        setup, load, arrays = self.session.begin_measurement(), self.session.loader(), self.session.arrays
        return lambda task: solve_field(load()[0], setup, arrays, core_count(), task.report, task.stopping.is_set)

    def _draw(self) -> None:
        field, unit = self._drawn = self.field, self.session.display.unit
        for tool in self.radius, self.table_button, self.report_button:
            tool.setEnabled(field is not None)
        if field is None:
            self.frame.set_title("Field")
            for picture in self.frame, *self.maps.values():
                picture.clear()
            self.summary.clear()
            if self.session.frame is not None:
                self.frame.show_frame(self.session.frame)
            return self.listing.show_hint("Solve field (F5) lists every spot here.")
        per_rad = self.session.display.per_rad(field.setup)
        self.frame.show_field(field, per_rad, unit)
        spots = field.usable
        units = {"rms": (per_rad, unit), "strehl": (1.0, ""), "focus": (1.0, wording.focus_unit(field))}
        for key, quantity in wording.QUANTITIES.items():
            factor, name = units[key]
            self.maps[key].show_values(field, spots, [factor * quantity.of(spot) for spot in spots], name)
        lines = [f"<b>{label}:</b> {escape(text)}" for label, text in wording.alignment_rows(field, per_rad, unit)]
        self.summary.setText("<br>".join([escape(wording.tally(field)), *lines]))
        self.summary.setToolTip(f"<p>{' '.join(item.text for item in field.bench)}</p>" * bool(field.bench))
        self.listing.set_title(f"Spots, in {unit}; focus in {wording.focus_unit(field)}")
        marks, table = theme.LEVEL_MARKS, wording.spot_table(field, per_rad).cells()
        rows = ([*cells, f"{marks.get(word.partition(',')[0], marks['note'])} {word}"] for *cells, word in table)
        self.listing.fill(_HEADINGS, rows, len(_HEADINGS) - 1)

    def _ring_chosen(self) -> None:
        chosen = self.listing.chosen
        self.frame.ring([] if chosen is None or self.field is None else [self.field.numbered[chosen]])

    def _clicked(self, column: float, row: float) -> None:
        if (field := self.field) is None:
            return
        if radius_px := self.radius.value():
            return self._pool(field, row, column, radius_px)
        nearest = min(field.numbered, key=lambda spot: math.dist((spot.row, spot.column), (row, column)))
        reach_px = _CLICK_RADII * expected_radius_px(Bench(field.setup, field.arrays))
        if self.sender() is not self.frame or math.dist((nearest.row, nearest.column), (row, column)) <= reach_px:
            self.listing.table.selectRow(nearest.number - 1)
            self._open(nearest.number - 1)

    def _open(self, line: int) -> None:
        assert self.field
        if isinstance(spot := self.field.numbered[line], FieldSpot):
            self._hand_over(spot.result, f"Spot {spot.number}, at row {spot.row:.0f} and column {spot.column:.0f}")
        else:
            self.banner.say(f"Spot {spot.number} was set aside. {spot.text}")

    def _pool(self, field: FieldResult, row: float, column: float, radius_px: float) -> None:
        with errors_shown(self):
            spots, mean = field.spots_near(row, column, radius_px), field.pool(row, column, radius_px)
            self.listing.table.clearSelection()
            self.frame.ring(spots)
            self._hand_over(mean, f"The mean of {len(spots)} near row {row:.0f} and column {column:.0f}")

    def _hand_over(self, result: Result, name: str) -> None:
        self.banner.clear()
        self.session.solver.interrupt()
        self.session.add_run(result)
        self.opened.emit(f"{name}.")

    def _save(self, ending: str) -> None:
        source = self.session.source_name
        if self.field and (path := ask_save_path(self, "Export the field", f"{Path(source).stem} field{ending}")):
            with busy():
                self.field.export(path, source)
            self.banner.say(f"Wrote {path}", "good")
