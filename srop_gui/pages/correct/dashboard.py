"""The Correct page's pictures."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QWidget

from srop_core.arrays import Array
from srop_core.control.correction import Correction
from srop_core.control.mirror import MirrorCalibration
from srop_core.control.slm import SlmCalibration
from srop_gui.model.state import Display
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import mosaic, row
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.maps.view import MapView
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.plot_view import PlotView

MOST_MARKED = 100  # rounds; more would hide their line
MOST_NUMBERED = 64  # actuators, in their pictures


class CorrectionDashboard(QWidget):
    """The wavefront, the setting and the calibration, above the spot before and after, and the residuals."""

    def __init__(self) -> None:
        super().__init__()
        self.wavefront = MapView("Wavefront", "What is left of the wavefront shows here.")
        self.pattern = ImageView("Pattern", "The SLM's pattern or the mirror's commands show here.")
        self.commands = PlotView("Actuators")
        self.influences = ImageView("Calibration", "Each actuator's influence or the SLM's grey scale shows here.")
        self.grey_scale = PlotView("Grey scale")
        self.before = ImageView("Spot before", "The spot before the correction.")
        self.after = ImageView("Spot after", "The camera's frames, and then the corrected spot.")
        self.residuals = PlotView("Residual by round", "The residual falls here, round by round.", log=True)
        self.commands.set_labels("actuator", "command")
        self.grey_scale.set_labels("grey level", "waves")
        self._bars = pg.BarGraphItem(x=[0], height=[0], width=0.7, pen=None)
        self._dead, self._rounds = pg.ScatterPlotItem(symbol="x", size=12), pg.ScatterPlotItem(size=9)
        for view, item in (self.commands, self._bars), (self.commands, self._dead), (self.residuals, self._rounds):
            view.plot.getViewBox().addItem(item)
        top = self.wavefront, row(self.pattern, self.commands), row(self.influences, self.grey_scale)
        mosaic(self, top, [self.before, self.after, self.residuals])
        self._titles = {view: view.title.text() for view in self.findChildren(ImageView)}
        self.clear()

    def clear(self) -> None:
        for view, title in self._titles.items():
            view.clear()
            view.set_title(title)
            view.show()
        self.residuals.show_curves([])
        self.commands.hide()
        self.grey_scale.hide()

    def show_camera(self, frame: Array) -> None:
        if frame is not self.after.values:
            self.after.set_title("Camera")
            self.after.show_frame(frame)

    def show_calibration(self, calibration: SlmCalibration | MirrorCalibration) -> None:
        if isinstance(calibration, SlmCalibration):
            self.influences.hide()
            self.grey_scale.show()
            self.grey_scale.show_curves([("", np.arange(256), calibration.phase_rad / math.tau)])
            return
        count, size = calibration.influence_rad.shape[:2]
        across = math.ceil(math.sqrt(count))
        down = math.ceil(count / across)
        tiles = np.full((down * across, size, size), np.nan)
        tiles[:count] = calibration.influence_rad
        self.influences.set_title("Influence of each actuator")
        self.influences.show_map(tiles.reshape(down, across, size, size).swapaxes(1, 2).reshape(down * size, -1))
        labels, font = [], self.font()
        font.setPointSizeF(0.75 * font.pointSizeF())
        for actuator in range(count) if count <= MOST_NUMBERED else calibration.dead:
            dead = actuator in calibration.dead
            label = pg.TextItem(f"{actuator}{' ✖' * dead}", "w", fill=(0, 0, 0, 230 if dead else 110))
            label.setFont(font)
            label.textItem.document().setDocumentMargin(0)
            label.setPos(size * (actuator % across - across / 2), size * (down / 2 - actuator // across))
            labels.append(label)
        self.influences.overlay("numbers", *labels)

    def show_correction(self, outcome: Correction, display: Display) -> None:
        setup, colours = outcome.result.setup, theme.colours()
        per_rad, unit = display.per_rad(setup), display.unit
        self.wavefront.set_title(f"Residual: {format_figure(outcome.residual_rad * per_rad)} {unit} RMS")
        self.wavefront.show_phase(outcome.error_rad, setup.pupil, unit, per_rad)
        if isinstance(slm := outcome.calibration, SlmCalibration):
            self.pattern.set_title("Pattern, with the beam's outline")
            self.pattern.show_frame(outcome.setting, scale=ColourScale(0, 255, "sequential"), unit="grey")
            angles = np.linspace(0, math.tau, 90)
            self.pattern.outline([slm.centre_px + (slm.axes_px @ [np.cos(angles), np.sin(angles)]).T], "beam")
        else:
            self._show_commands(outcome.setting, slm.dead)
        self._show_spots(outcome.spot_before, outcome.spot_after, setup.source.kind == "scene")
        numbers, residuals_rad, kept = np.array(outcome.rounds).T
        self.residuals.set_labels("round", f"{unit} RMS")
        self.residuals.show_curves([("", numbers, residuals_rad * per_rad)])
        places, heights = numbers[-MOST_MARKED:], np.log10(residuals_rad * per_rad)[-MOST_MARKED:]
        symbols = np.where(kept, "o", "x")[-MOST_MARKED:].tolist()
        self._rounds.setData(places, heights, symbol=symbols, brush=colours.text, pen=None)
        step = math.ceil(len(numbers) / 8)
        self.residuals.plot.getAxis("bottom").setTicks([[(number, f"{number:.0f}") for number in numbers[::step]]])

    def _show_commands(self, commands: Array, dead: list[int]) -> None:
        self.pattern.hide()
        self.commands.show()
        self.commands.set_title("Actuators" + (f" (✖ dead: {', '.join(map(str, dead))})" if dead else ""))
        self._bars.setOpts(x=np.arange(len(commands)), height=commands, brush=theme.colours().accent)
        self._dead.setData(dead, [0] * len(dead), brush=theme.colours().bad, pen=None)
        self.commands.plot.setRange(xRange=(-1, len(commands)), yRange=(-1, 1))
        self.commands.show_hint(None)

    def _show_spots(self, before: Array, after: Array | None, scene: bool) -> None:
        peak = max(float(spot.max()) for spot in (before, after) if spot is not None)
        scale = ColourScale(0, peak, "sequential", 0 if scene else peak / 300)  # one for both, to compare them
        name, measure, figure = ("Scene", np.std, "contrast") if scene else ("Spot", np.max, "peak")
        self.before.set_title(f"{name} before")
        self.before.show_frame(before, scale=scale, unit="ADU/ms")
        if after is not None:
            self.after.set_title(f"{name} after: {measure(after) / measure(before):.1f} × the {figure}")
            self.after.show_frame(after, scale=scale, unit="ADU/ms")
