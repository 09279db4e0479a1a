"""A map of the pupil in colours, as fringes or as a relief, and the controls that choose how it is drawn."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QAction, QActionGroup, QKeyEvent, QPainter, QResizeEvent, QTransform
from PyQt6.QtWidgets import QMenu, QSpinBox, QToolButton

from srop_core.arrays import Array
from srop_core.optics.grid import wrap
from srop_core.settings import Pupil
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import column, explained, row
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.maps.relief import Relief, ReliefView
from srop_gui.widgets.messages import plain_label

MOST_FRINGES = 30  # of tilt; a small map could not show more
FINEST_PX = 640  # a smoothed map is stretched beyond this, so that it keeps up with a solve
_GREYS = np.repeat(np.arange(256, dtype=np.uint8), 3).reshape(256, 3)
_KINDS = {
    "colours": ("&Colours", "The value at each point as a colour"),
    "fringes": ("&Interferogram", "The fringes that this wavefront would make with a flat one: one for each wave"),
    "surface": ("&3D", "The map as a relief, which dragging or the arrow keys turn"),
}
_SHARED = {  # these hold for every map of the window, and are remembered
    "smooth": ("&Smooth", "Draw between the pixels. No figure, read-out or export changes."),
    "contours": ("C&ontours", "Lines of equal value on the colours"),
    "radii": ("Axes in pupil &radii", "For a pupil whose diameter is not known"),
}


class MapStyle(QToolButton):
    """The button whose ticked `items` say how maps are drawn, and a row for the fringes of `tilt` along x and y."""

    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        explained(self, "Colours, an interferogram or 3D; smoothing, contours and the axes' unit.").setText("View ")
        self.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        self.setMenu(menu := QMenu(self))
        menu.setToolTipsVisible(True)
        kinds = QActionGroup(self)
        self.items = {name: QAction(text, self) for name, (text, _) in (_KINDS | _SHARED).items()}
        for name, item in self.items.items():
            item.setCheckable(True)
            item.setChecked(name in ("colours", "smooth"))
            item.setActionGroup(kinds if name in _KINDS else None)
            item.setToolTip((_KINDS | _SHARED)[name][1])
            item.toggled.connect(self.changed)
            menu.addAction(item)
        menu.insertSeparator(self.items["smooth"])
        tip = "Waves of tilt added across the pupil, along {}. Typical: 0 to 10."
        self.tilt = x, y = [explained(QSpinBox(), tip.format(axis), f"Tilt fringes along {axis}") for axis in "xy"]
        for box, fringes in (x, 0), (y, 6):
            box.setRange(-MOST_FRINGES, MOST_FRINGES)
            box.setValue(fringes)
            box.valueChanged.connect(self.changed)
        self.tilt_row = row(plain_label("Tilt fringes x", "muted"), x, plain_label("y", "muted"), y, None)

    def has(self, name: str) -> bool:
        return self.items[name].isChecked()


class MapView(ImageView):
    """A map `beside` another zooms and turns with it, and is drawn in its style. `values` are never smoothed."""

    shared_chosen = pyqtSignal(dict)  # one of the user's choices that hold for all maps

    def __init__(self, title: str = "", empty_text: str = "", beside: "MapView | None" = None) -> None:
        super().__init__(title, empty_text)
        self.map_style: MapStyle = beside.map_style if beside else MapStyle()
        self.relief: ReliefView = ReliefView(beside.relief if beside else None)
        self.caption, self._leads = plain_label(role="muted", wrap=True), beside is None
        self._radius_mm, self._factor, self._wrapped = 1.0, 1, False
        self._wave: float | None = None  # one wave in the map's unit, if it is a phase
        self._grid.addWidget(self.relief, 0, 0)
        self._grid.addWidget(column(*[self.map_style.tilt_row] * self._leads, self.caption), 1, 0, 1, 2)
        self.map_style.changed.connect(self._draw)
        if beside:
            beside.link(self)
        else:
            self.header.addWidget(self.map_style)
            for name in _SHARED:
                self.map_style.items[name].triggered.connect(lambda on, name=name: self.shared_chosen.emit({name: on}))

    def show_phase(
        self,
        phase_rad: Array,
        pupil: Pupil,
        unit: str = "rad",
        per_rad: float = 1.0,
        wrapped: bool = False,
        scale: ColourScale | None = None,
    ) -> None:
        """NaN is outside. `scale` is in `unit`."""
        self._radius_mm, self._wave, self._wrapped = pupil.span_mm / 2, math.tau * per_rad, wrapped
        values, period = (wrap(phase_rad), self._wave) if wrapped else (phase_rad, None)
        self.show_map(values * per_rad, unit, pupil.span_mm / pupil.diameter_px, period, scale)

    def show_values(self, values: Array, pupil: Pupil, unit: str = "", scale: ColourScale | None = None) -> None:
        """Of anything but a phase, which has no interferogram."""
        self._radius_mm, self._wave, self._wrapped = pupil.span_mm / 2, None, False
        self.show_map(values, unit, pupil.span_mm / pupil.diameter_px, scale=scale)

    def follow(self, display: object) -> None:
        """Take the choices that all maps share from the attributes of the same names."""
        for name in _SHARED:
            self.map_style.items[name].setChecked(getattr(display, name))

    @property
    def kind(self) -> str:
        """A key of `_KINDS`."""
        has = self.map_style.has
        return "surface" if has("surface") else "fringes" if has("fringes") and self._wave else "colours"

    def _show_controls(self, kind: str) -> None:
        if self._leads:
            self.map_style.items["fringes"].setEnabled(bool(self._wave))
            self.map_style.items["contours"].setEnabled(kind == "colours")
            self.map_style.tilt_row.setVisible(kind == "fringes")
        self.relief.setVisible(kind == "surface")
        self._canvas.setVisible(kind != "surface")
        self._canvas.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, self.map_style.has("smooth"))
        self._bar.setVisible(self._wants_bar())

    def _wants_bar(self) -> bool:
        return self.kind != "fringes" and super()._wants_bar()

    def _wanted_factor(self) -> int:
        if self.values is None or not self.map_style.has("smooth"):
            return 1
        side_px, count = min(self.width(), self.height()) * self.devicePixelRatioF(), max(self.values.shape)
        return max(min(max(round(side_px / count), 2), FINEST_PX // count), 1)

    def _draw(self) -> None:
        from srop_gui.widgets.maps.smoothing import contour_lines, enlarged  # its libraries would lengthen the launch

        if self.values is None or self.scale is None:
            return
        self._factor, kind = self._wanted_factor(), self.kind
        self._show_controls(kind)
        values, opacity = enlarged(self.values, self._factor, self._wave, self._wrapped)
        placement = QTransform.fromScale(1 / self._factor, 1 / self._factor) * self._placement
        unit, mm_each = ("radii", self._radius_mm) if self.map_style.has("radii") else ("mm", 1.0)
        self._set_axes(unit, mm_each)
        if kind == "fringes":
            shades, table = self._fringes(values, placement), _GREYS
        else:
            shades, table = np.clip(self.scale.place(values), 0, 1), theme.lookup_table(self.scale.kind)
        if kind == "surface":
            half_width = max(self.values.shape) * self._placement.m11() / 2 / mm_each
            self.relief.show_relief(Relief(shades, opacity > 0.5, table), half_width, unit)
        else:
            self._image.setImage(_rgba(shades, table, opacity), autoLevels=False, levels=None, lut=None)
            self._image.setTransform(placement)
        contoured = self.map_style.has("contours") and kind == "colours"
        self.caption.setVisible(contoured)
        self.caption.setText("Too rough for contours")
        self.overlay("contours")
        inside = np.where(opacity > 0.5, values, np.nan) if contoured else None
        if inside is not None and (lines := contour_lines(inside, self.scale, self._wave, self._wrapped)):
            curve = pg.PlotCurveItem(*lines.points.T, pen=(0, 0, 0, 170), connect="finite", antialias=True)
            curve.setTransform(placement)
            self.overlay("contours", curve)
            self.caption.setText(f"Contours every {lines.step:.3g} {self._unit}")

    def _fringes(self, values: Array, placement: QTransform) -> Array:
        """Two beams of equal strength: bright where the paths differ by whole waves."""
        rows, columns = (np.arange(length, dtype=np.float32) + 0.5 for length in values.shape)
        x_mm, y_mm = placement.m11() * columns + placement.dx(), placement.m22() * rows[:, None] + placement.dy()
        along_x, along_y = (box.value() for box in self.map_style.tilt)
        tilt_waves = (along_x * x_mm + along_y * y_mm) / (2 * self._radius_mm)
        return 0.5 + 0.5 * np.cos(math.tau * (values / self._wave + tilt_waves))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        self.relief.keyPressEvent(event) if self.kind == "surface" else super().keyPressEvent(event)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        if self.values is not None and self._wanted_factor() != self._factor:
            self._draw()


def _rgba(shades: Array, table: Array, opacity: Array) -> Array:
    whole_pixels = np.pad(table, ((0, 0), (0, 1))).view(np.uint32).ravel()  # one look-up in place of three
    picture = whole_pixels.take((255.99 * shades).astype(np.uint8)).view(np.uint8).reshape(*shades.shape, 4)
    picture[..., 3] = 255 * opacity
    return picture
