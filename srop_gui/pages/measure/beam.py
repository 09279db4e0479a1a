"""A laser beam: its caustic, its intensity and phase at any plane, and its figures."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QSlider

from srop_core.report.beam import axis_tables
from srop_core.report.wording import figure_table, limit_table
from srop_core.result import Result
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import ResultView
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import explained, mosaic, row
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.pane import Figures
from srop_gui.widgets.plot_view import PlotView

_PLANES = 401  # of the slider and the curves
_NO_WAVEFRONT = "This beam has no one wavefront."
_NO_BEAM = "The run on show is not of a laser beam. Press Run (F5)."


class BeamView(ResultView):
    """The caustic, over the fitted beam at a plane that the user chooses."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.caustic, self.intensity = PlotView("Caustic"), ImageView("Intensity")
        self.phase = ImageView("Phase", _NO_WAVEFRONT)
        self.caustic.set_labels("rail position, mm", "radius, µm")
        self.caustic.explain("Dots are the frames' second-moment radii. Drag the upright line to choose a plane.")
        self.intensity.link(self.phase)
        self.dots, self.line = [pg.ScatterPlotItem(pen=None, size=6) for _ in "xy"], pg.InfiniteLine(movable=True)
        for item in *self.dots, self.line:
            self.caustic.plot.addItem(item)
        self.slider = explained(QSlider(Qt.Orientation.Horizontal), "The plane at which the fitted beam is shown")
        self.slider.setMaximum(_PLANES - 1)
        self.slider.valueChanged.connect(self._draw_plane)
        self.line.sigDragged.connect(lambda: self._go_to(1e3 * self.line.value()))
        self.place, self._z_um = plain_label(), np.zeros(_PLANES)
        rows = [self.caustic], [row(self.slider, self.place)], [self.intensity, self.phase]
        mosaic(self.body, *rows, heights=(1, 0, 1))

    def draw(self, result: Result) -> None:
        if (beam := result.beam) is None:
            return self.show_hint(_NO_BEAM)
        before, self._z_um = self._z_um, np.linspace(beam.positions_um.min(), beam.positions_um.max(), _PLANES)
        radii = {"x": beam.caustic.radius_um(self._z_um), "y": beam.caustic.radius_um(self._z_um, math.pi / 2)}
        self.caustic.show_curves([(name, self._z_um / 1e3, radius) for name, radius in radii.items()])
        for dots, radii_um, colour in zip(self.dots, beam.radii_um.T, theme.colours().curves, strict=False):
            dots.setData(beam.positions_um / 1e3, radii_um, brush=colour)
        self.line.setPen(theme.colours().muted)
        if (before != self._z_um).any():
            self._go_to(beam.waist_at_um)
        self._draw_plane()

    def _go_to(self, position_um: float) -> None:
        self.slider.setValue(int(abs(self._z_um - position_um).argmin()))

    def _draw_plane(self) -> None:
        result, z_um = self.session.result, float(self._z_um[self.slider.value()])
        assert result and result.beam
        self.line.setValue(z_um / 1e3)
        self.place.setText(f"at {z_um / 1e3:.3f} mm")
        light, phase_rad, pitch_um = result.beam.view(z_um)
        self.intensity.show_map(light, "", pitch_um, scale=ColourScale(0, 1, "sequential"), pitch_unit="µm")
        if not result.beam.coherent:
            return self.phase.clear()
        self.phase.show_map(phase_rad, "rad", pitch_um, math.tau, pitch_unit="µm")


class BeamFiguresView(ResultView):
    """M², waists and limits, over the wavefront."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.figures = Figures("± is one standard error. u and v are the beam's principal axes.")
        self.map = ImageView("Wavefront in the far field, at best focus", _NO_WAVEFRONT)
        mosaic(self.body, [self.figures], [self.map], heights=(2, 1))

    def draw(self, result: Result) -> None:
        if (beam := result.beam) is None:
            return self.show_hint(_NO_BEAM)
        self.figures.show_tables(limit_table(result), *axis_tables(result), figure_table(result))
        if not beam.coherent:
            return self.map.clear()
        display, pitch_mrad = self.session.display, 2e3 * beam.map_half_angle_rad / result.setup.pupil.diameter_px
        phase = result.phase_rad * display.per_rad(result.setup)
        self.map.show_map(phase, display.unit, pitch_mrad, pitch_unit="mrad")
