"""Curves of the map: what it does to an image, a cut through it, and its power spectrum."""

from collections.abc import Mapping

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF

from srop_core.analysis.imaging import encircled_energy, focused_psf, line_profile, mtf, through_focus
from srop_core.analysis.quality import power_spectrum, quality, rms_slope_urad
from srop_core.result import Result
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import ResultView, SessionMap
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import Flag, button, mosaic, row
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.plot_view import PlotView

HALF_WIDTH = 10.0  # λ·F
_CUT_COLOUR = "#00a651"  # which no colour map has


class ImagingView(ResultView):
    """The in-focus PSF, the MTF, the encircled energy and the Strehl ratio through focus."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.psf, self.mtf = ImageView("In-focus PSF; perfect peaks at 1"), PlotView("MTF")
        self.energy, self.focus = PlotView("Encircled energy"), PlotView("Strehl ratio through focus")
        self.numbers = {pane: pane.add_footer() for pane in (self.psf, self.mtf, self.energy, self.focus)}
        self.log = Flag("Log", "Show the PSF over four decades.", lambda _: self.redraw())
        self.log.setChecked(True)
        self.psf.header.addWidget(self.log)
        mosaic(self.body, [self.psf, self.mtf], [self.energy, self.focus])

    def draw(self, result: Result) -> None:
        figures = quality(result)
        self._draw_spot(result, figures)
        self._draw_transfer(result, figures)
        self._draw_focus(result)

    def _draw_spot(self, result: Result, figures: Mapping[str, float | None]) -> None:
        width, unit = (figures["spot_um"], "µm") if figures["spot_um"] else (1, "λ·F")

        def size(key: str) -> str:
            return f"{format_figure(found * width)} {unit}" if (found := figures[key]) else "beyond the band"

        psf = focused_psf(result, HALF_WIDTH)
        peak = float(psf.max())
        scale = ColourScale(0, peak, "sequential", 1e-4 * peak * self.log.isChecked())
        self.psf.show_map(psf, "", 2 * HALF_WIDTH / (len(psf) - 1) * width, scale=scale, pitch_unit=unit)
        self.numbers[self.psf].setText(f"FWHM: x {size('fwhm_x')}, y {size('fwhm_y')}")
        curves = encircled_energy(result)
        near = curves["radius"] <= max(HALF_WIDTH, 1.5 * (figures["radius_80"] or curves["radius"][-1]))
        names = {"share": "measured", "perfect": "diffraction limit"}
        self.energy.set_labels(f"radius, {unit}", "share")
        self.energy.show_curves(
            [(name, curves["radius"][near] * width, curves[key][near]) for key, name in names.items()]
        )
        self.numbers[self.energy].setText(f"Radius of 50 %: {size('radius_50')}; of 80 %: {size('radius_80')}")

    def _draw_transfer(self, result: Result, figures: Mapping[str, float | None]) -> None:
        curves, width_um = mtf(result), figures["spot_um"]
        cut_off, unit = (1e3 / width_um, "cycles / mm") if width_um else (1, "of the cut-off")
        self.mtf.set_labels(unit if width_um else "frequency / cut-off", "contrast")
        names = {"x": "along x", "y": "along y", "perfect": "diffraction limit"}
        self.mtf.show_curves([(name, curves["frequency"] * cut_off, curves[key]) for key, name in names.items()])
        shares = 25, 50, 75
        places = ", ".join(format_figure(cut_off * share / 100) for share in shares)
        values = (f"{axis} " + ", ".join(f"{figures[f'mtf_{at}_{axis}']:.3f}" for at in shares) for axis in "xy")
        self.numbers[self.mtf].setText(f"At {places} {unit}:\n{'; '.join(values)}")

    def _draw_focus(self, result: Result) -> None:
        curves = through_focus(result)
        key, label, unit = ("travel_um", "travel", "µm") if "travel_um" in curves else ("defocus_rad", "defocus", "rad")
        self.focus.set_labels(f"{label}, {unit}", "Strehl")
        self.focus.show_curves(
            [("measured", curves[key], curves["strehl"]), ("perfect", curves[key], curves["perfect"])]
        )
        best = result.strehl_at_best_focus
        self.numbers[self.focus].setText(f"{result.strehl:.3f} here" + (f", {best:.3f} at the peak" if best else ""))


class ProfileView(ResultView):
    """A cut through the map along a line that is dragged or typed, and the map's power spectrum."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.map, self._radius_mm = SessionMap(session, "Drag the line or its ends"), 0.0
        self.plot, self.spectrum = PlotView("Profile", "The line misses the map."), PlotView("Power spectrum", log=True)
        self.spectrum.set_labels("cycles / mm", "nm² mm²")
        pen = pg.mkPen(_CUT_COLOUR, width=2)
        self.line = pg.LineSegmentROI([(-1, 0), (1, 0)], pen=pen, handlePen=pen)
        self.line.sigRegionChanged.connect(self._cut)
        self.map.overlay("cut", self.line)
        tip = "{} of the line, in mm from the pupil's centre. Typical: 0."
        self.ends = [
            NumberBox(0, low=-1e6, high=1e6, label=end, tip=tip.format(end), widest="-0.001234", action=self._typed)
            for end in ("Start x", "Start y", "End x", "End y")
        ]
        across = button("Along x", "Cut through the centre, left to right.", lambda: self._through_centre(1, 0))
        upward = button("Along y", "Cut through the centre, bottom to top.", lambda: self._through_centre(0, 1))
        self.map.header.insertWidget(1, row(across, upward))
        ends = row(plain_label("x, y in mm"), *self.ends[:2], plain_label("to"), *self.ends[2:], None)
        mosaic(self.body, [self.map], [ends], [self.plot, self.spectrum], heights=(3, 0, 2))

    def draw(self, result: Result) -> None:
        self.map.draw(result.phase_rad, result.setup, result.wrapped)
        if (radius_mm := result.setup.pupil.span_mm / 2) != self._radius_mm:
            self._radius_mm = radius_mm
            self._through_centre(1, 0)
        self._cut()
        power = (curves := power_spectrum(result))["psd_nm2_mm2"]
        self.spectrum.set_title(f"Power spectrum; slope {format_figure(rms_slope_urad(result))} µrad RMS")
        self.spectrum.show_curves([("", curves["cycles_per_mm"], np.where(power > 0, power, np.nan))])

    def cut_through(self, x_mm: float, y_mm: float) -> None:
        """Along x, through this point and a quarter of the pupil."""
        self._radius_mm = self.session.result.setup.pupil.span_mm / 2 if self.session.result else 0
        self._place(x_mm - self._radius_mm / 4, y_mm, x_mm + self._radius_mm / 4, y_mm)

    def _through_centre(self, x: float, y: float) -> None:
        x_mm, y_mm = 0.97 * self._radius_mm * x, 0.97 * self._radius_mm * y
        self._place(-x_mm, -y_mm, x_mm, y_mm)

    def _typed(self) -> None:
        self._place(*(end.value() or 0 for end in self.ends))

    def _place(self, *ends_mm: float) -> None:
        for handle, point in zip(self.line.getHandles(), (ends_mm[:2], ends_mm[2:]), strict=True):
            self.line.movePoint(handle, QPointF(*point))

    def _cut(self) -> None:
        result, display = self.session.result, self.session.display
        assert result
        start, end = (tuple(pg.Point(self.line.mapToParent(handle.pos()))) for handle in self.line.getHandles())
        for box, value in zip(self.ends, (*start, *end), strict=True):
            box.set_value(float(f"{round(value, 9):.4g}"))
        parts = {"map": result.phase_rad, "smooth": result.smooth_rad}
        parts, per_rad = {"": result.phase_rad} if result.defect_rad is None else parts, display.per_rad(result.setup)
        curves = [(name, *line_profile(part * per_rad, result.pitch_mm, start, end)) for name, part in parts.items()]
        cut = curves[0][2][np.isfinite(curves[0][2])]
        self.plot.set_labels("mm along the line", display.unit)
        self.plot.set_title("Profile" + (f": {format_figure(np.ptp(cut))} {display.unit} PV" if cut.size else ""))
        self.plot.show_curves(curves if cut.size else [])
