"""All that is read from across the table."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from time import monotonic

import numpy as np
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from srop_core.analysis.figures import levelled
from srop_core.measure.live.loop import Shot
from srop_core.measure.live.reading import QUANTITIES, Reading, tolerances_of
from srop_core.settings import Limits, Setup
from srop_gui.model.state import Display
from srop_gui.pages.live.choices import Shown
from srop_gui.pages.live.painting import Line
from srop_gui.pages.live.readouts import Arrows, Bars, Readout, Target
from srop_gui.pages.live.status import beam_of, exposure_of, outcome_of
from srop_gui.widgets.controls import ChoiceBox, flush, mosaic
from srop_gui.widgets.image_view import SpotView, spot_square
from srop_gui.widgets.maps.view import MapView
from srop_gui.widgets.plot_view import PlotView

SPANS_S = {30: "30 s", 120: "2 min", 600: "10 min"}
QUICK_PIXELS, PICTURE_S = 2**18, 0.028  # a picture of no more pixels is drawn as often as a film's


class Dashboard(QWidget):
    """`animate` draws what moves, at the screen's pace. `refresh` writes the figures, which cost more."""

    _shot: Shot | None = None
    _drawn_shot: Shot | None = None
    _drawn_s = 0.0
    _mapped: Reading | None = None

    def __init__(self, shown: Shown, set_limit: Callable[[str, float | None], object]) -> None:
        super().__init__()
        self._shown = shown
        self.status = Line(300, 38, "What Live is doing, and anything that speaks against its result.")
        self.outcome = Line(300, 38, "The part against the setup's limits, allowing for each figure's error.")
        self.meter = Line(300, 32, "The brightest pixel, in % of the camera's full scale. Typical: 40 to 90.")
        tip = "Pointing is right and up from the optical axis or, without one, from where the spot began."
        self.beam = Line(190, 36, f"{tip} A positive focal shift is away from the lens.")
        self.readouts = [Readout(shown, place, set_limit) for place in range(len(shown.choices.readouts))]
        self.targets = [Target(shown, "coma", ("x", "y")), Target(shown, "astigmatism", ("0°", "45°"))]
        self.arrows, self.bars = Arrows(shown), Bars(shown)
        self.trend_view = trend = PlotView("Trend", "The read-outs are plotted here against time.")
        self.frame_view, self.map_view = SpotView("Frame", "No frame yet."), MapView("Wavefront", "No map yet.")
        tip = "Plot the chosen read-outs, the Strehl ratio, or the read-outs' spectra. Typical: Terms."
        self.plotted = ChoiceBox({"terms": "Terms", "strehl": "Strehl", "spectrum": "Spectrum"}, tip)
        self.span = ChoiceBox(SPANS_S, "How far back the trend reaches. Typical: 30 s.")
        trend.title.setFixedWidth(self.fontMetrics().horizontalAdvance("Trend, waves") * 5 // 4)  # it is bold
        for part in trend.legend, self.plotted, self.span:
            trend.header.addWidget(part, part is trend.legend)
        self.frame_view.whole.changed.connect(lambda: setattr(self, "_drawn_shot", None))
        self._turns = cycle([self._draw_trend, self._draw_frame, self._draw_map])  # these cost the most
        figures, plots, foot = QWidget(), QWidget(), QWidget()
        mosaic(figures, self.readouts)
        mosaic(plots, [*self.targets, self.bars, self.map_view], [trend] * 3 + [self.frame_view], heights=(3, 2))
        mosaic(foot, [self.meter, self.beam], widths=(5, 2))
        layout = flush(QVBoxLayout(self), 4)
        for line, share in (
            (self.status, 6),
            (figures, 27),
            (self.arrows, 13),
            (self.outcome, 6),
            (plots, 62),
            (foot, 5),
        ):
            layout.addWidget(line, share)

    def set_setup(self, setup: Setup, display: Display) -> None:
        shown, self._mapped = self._shown, None
        shown.unit, shown.per_rad = display.unit, display.per_rad(setup)
        shown.limits, shown.aim_rad = tolerances_of(setup), dict(setup.analysis.aim_rad or ())
        self.arrows.set_knobs([knob.name for knob in setup.knobs])
        self.outcome.setVisible(setup.limits != Limits())
        self.map_view.follow(display)
        for readout in self.readouts:
            readout.show_bound()

    def animate(self, shot: Shot | None) -> None:
        self._shot = shot
        for view in *self.targets, self.bars:
            view.update()
        if shot and shot.counts_adu[self._crop].size <= QUICK_PIXELS and monotonic() > self._drawn_s + PICTURE_S:
            self._draw_frame()

    def refresh(self, shot: Shot | None) -> None:
        self.animate(shot)
        shown = self._shown
        names = [*shown.choices.readouts, *(target.name for target in self.targets)]
        fresh = None if shown.stale else shown.trusted
        shown.outcomes = fresh.outcomes({name: shown.bound(name) for name in names}) if fresh else {}
        for readout in self.readouts:
            readout.refresh()
        self.arrows.refresh()
        self.outcome.say(*outcome_of(shown.reading, shown.stale))
        self.meter.say(*exposure_of(shot.exposure if shot else None))
        lines = beam_of(shown.trusted)
        self.beam.setMinimumSize(*((190, 36) if len(lines) < 3 else (370, 18 * len(lines))))
        self.beam.say("\n".join(lines).replace("-", "−"), "muted" if shown.stale else "text")
        next(self._turns)()

    @property
    def _crop(self) -> tuple[slice, slice]:
        """Of the newest frame. Without a fresh result it is all of it, to help find the spot."""
        whole = self._shown.stale or self.frame_view.whole.isChecked()
        return np.s_[0:, 0:] if whole or not self._shown.reading else self._shown.reading.tracked.crop

    def _draw_trend(self) -> None:
        shown, view, plotted = self._shown, self.trend_view, self.plotted.currentData()
        if not (shown.trend and shown.reading):
            return view.show_curves([])
        if shown.stale and shown.reading.age_s > max(SPANS_S):
            return None
        phases = [name for name in dict.fromkeys(shown.choices.readouts) if name != "strehl"]
        names = phases if phases and plotted != "strehl" else ["strehl"]
        quantities, unit = [QUANTITIES[name] for name in names], shown.unit * (names != ["strehl"])
        self.span.setVisible(plotted != "spectrum")
        if plotted == "spectrum":
            spectra = zip(quantities, map(shown.trend.spectrum, names), strict=True)
            view.show_curves([(one.short, hz, rms * shown.scale(one)) for one, (hz, rms) in spectra])
            view.plot.enableAutoRange()
            return view.set_title(f"{unit or 'RMS'} by Hz")
        times_s, figures = shown.trend.since(monotonic() - self.span.currentData(), 200)
        view.show_curves([(one.short, times_s - monotonic(), one.of(figures) * shown.scale(one)) for one in quantities])
        view.plot.setXRange(-self.span.currentData(), 0, padding=0.02)
        return view.set_title(f"Trend, {unit}".rstrip(", "))

    def _draw_frame(self) -> None:
        (rows, columns), shot = self._crop, self._shot
        if shot is None or not (crop := shot.counts_adu[rows, columns]).size:
            self.frame_view.clear()
        elif shot is not self._drawn_shot:
            self._drawn_shot, self._drawn_s, origin_px = shot, monotonic(), (rows.start, columns.start)
            self.frame_view.zoom_to(None if rows.stop is None else spot_square(crop, origin_px))
            self.frame_view.show_frame(crop, origin_px)

    def _draw_map(self) -> None:
        shown = self._shown
        if not (reading := shown.trusted):
            self.map_view.clear("Not trusted." if shown.reading else None)
        elif reading is not self._mapped:
            self._mapped, result = reading, reading.result
            phase_rad = result.phase_rad if result.wrapped else levelled(result.phase_rad, result.term_grid)
            pupil = replace(result.setup.pupil, diameter_mm=result.pitch_mm * result.setup.pupil.diameter_px)
            self.map_view.show_phase(phase_rad, pupil, shown.unit, shown.per_rad, result.wrapped)
