"""A map or a frame, with its axes, its colour bar and the value under the cursor."""

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QPointF, QRectF, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QFocusEvent, QKeyEvent, QPen, QResizeEvent, QTransform
from pyqtgraph.GraphicsScene.mouseEvents import MouseClickEvent

from srop_core.arrays import Array
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourBar, ColourScale
from srop_gui.widgets.controls import Flag, flush, mosaic
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.pane import Pane
from srop_gui.widgets.plot_view import RoundAxis

_LEAST_LINES = 11  # of text, across an image: a smaller one needs the room more than the axes
LARGEST_DRAWN_PX = 1536
MOST_RINGS = 40
_KEYS = Qt.Key.Key_Left, Qt.Key.Key_Right, Qt.Key.Key_Up, Qt.Key.Key_Down
ARROWS: dict[int, tuple[int, int]] = dict(zip(_KEYS, ((0, -1), (0, 1), (-1, 0), (1, 0)), strict=True))  # down, right
_CROSS = {"symbol": "+", "size": 15, "pen": "k", "brush": "w"}


def edged(colour: str, width_px: int, dashed: bool = False) -> tuple[QPen, QPen]:
    """Two pens for a line with a black edge, which shows on every colour."""
    style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
    return pg.mkPen("k", width=width_px + 2), pg.mkPen(colour, width=width_px, style=style)


def tag(number: int, x: float, y: float) -> pg.TextItem:
    """A number above and to the right of a point."""
    item = pg.TextItem(str(number), "w", anchor=(-0.5, 1.2), fill=(0, 0, 0, 150))
    item.textItem.document().setDocumentMargin(1)
    item.setPos(x, y)
    return item


class ImageView(Pane):
    """Row 0 is on top. Positions are (x, y): on a map from its centre with y up, on a frame (column, row).

    What is drawn over the image lies in layers, in the same coordinates.
    """

    picked = pyqtSignal(float, float)  # by a click, or Enter

    def __init__(self, title: str = "", empty_text: str = "") -> None:
        super().__init__(title)
        self.values: Array | None = None
        self.scale: ColourScale | None = None
        self.layers: dict[str, Sequence[pg.GraphicsObject]] = {}
        self._unit, self._position_unit, self._empty_text = "", "", empty_text
        self._placement = QTransform()  # from (column, row) of `values` to (x, y)
        self._cursor_px: tuple[int, int] | None = None
        self._zoomed = False
        self._resting: QRectF | None = None  # what is shown until the user zooms; None is the whole image
        self._group = [self]  # the views that zoom together

        self._canvas = pg.GraphicsView(self, background=None)
        self._canvas.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._canvas.setFocusProxy(self)
        self.box = pg.ViewBox(lockAspect=True, enableMenu=False, defaultPadding=0.01)
        self.box.disableAutoRange()
        self._image = pg.ImageItem(axisOrder="row-major")
        self.box.addItem(self._image)
        self.axes = {side: RoundAxis(side, linkView=self.box) for side in ("left", "bottom")}
        layout = flush(pg.GraphicsLayout(), 0)
        for item, *cell in (self.axes["left"], 0, 0), (self.box, 0, 1), (self.axes["bottom"], 1, 1):
            layout.addItem(item, *cell)
        self._canvas.setCentralItem(layout)
        self._bar, self.readout = ColourBar(), plain_label(role="readout")
        self.readout.setParent(self)  # it floats over the foot of the image, which keeps that room
        self.readout.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self._grid = mosaic(self.body, [self._canvas, self._bar], widths=(1, 0))
        self.explain(
            "The wheel or + and − zoom, dragging pans, a double click or 0 fits. Arrow keys move the read-out."
        )
        self._canvas.scene().sigMouseMoved.connect(self._hover)
        self._canvas.scene().sigMouseClicked.connect(self._click)
        self.box.sigRangeChangedManually.connect(self._moved)
        self.box.sigResized.connect(self._keep_fitted)
        theme.follow(self, self._restyle_axes)
        self.clear()

    def show_map(
        self,
        values: Array,
        unit: str = "rad",
        pitch_mm: float | None = None,
        period: float | None = None,
        scale: ColourScale | None = None,
        pitch_unit: str = "mm",
    ) -> None:
        """A map that is already in `unit`, NaN outside. A wrapped one has a `period`: 2π in radians."""
        pitch, (rows, columns) = pitch_mm or 1.0, values.shape
        scale = scale or (ColourScale(-period / 2, period / 2, "cyclic") if period else ColourScale.symmetric(values))
        placement = QTransform(pitch, 0, 0, -pitch, -pitch * columns / 2, pitch * rows / 2)
        self._show(values, unit, scale, placement, pitch_unit if pitch_mm else "px")

    def show_frame(
        self, values: Array, origin_px: tuple[int, int] = (0, 0), scale: ColourScale | None = None, unit: str = "ADU"
    ) -> None:
        """A frame, or the part of one that starts at `origin_px`; on a log scale unless `scale` is given."""
        placement = QTransform.fromTranslate(origin_px[1] - 0.5, origin_px[0] - 0.5)
        self._show(values, unit, scale or ColourScale.logarithmic(values), placement, "")

    def clear(self, text: str | None = None) -> None:
        """Show what to do next in place of an image."""
        self.values = None
        self._image.clear()
        for layer in list(self.layers):
            self.overlay(layer)
        self._read(None)
        self.show_hint(self._empty_text if text is None else text)

    def link(self, *others: "ImageView") -> None:
        """Zoom and pan together."""
        for other in others:
            self._group.append(other)
            other._group = self._group

    def overlay(self, layer: str, *items: pg.GraphicsObject) -> None:
        """Draw pyqtgraph items over the image, in place of this layer's last."""
        for item in self.layers.get(layer, ()):
            self.box.removeItem(item)
        self.layers[layer] = items
        for item in items:
            self.box.addItem(item, ignoreBounds=True)

    def mark(self, points: Sequence[tuple[float, float]], chosen: int | None = None) -> None:
        """Numbered rings round (x, y) points; the `chosen` one is larger and bold."""
        items = []
        for index, (x, y) in enumerate(points):
            if index < MOST_RINGS or index == chosen:
                size, width = (30, 3) if index == chosen else (18, 1)
                items += [pg.ScatterPlotItem([x], [y], size=size, pen=pen, brush=None) for pen in edged("w", width)]
                items.append(tag(index + 1, x, y))
        self.overlay("marks", *items)

    def outline(self, lines: Sequence[Array], layer: str, dashed: bool = False) -> None:
        """Lines of (x, y) points."""
        x, y = np.vstack([part for line in lines for part in (line, [np.nan, np.nan])] or [[0, 0]]).T
        pens = edged("w", 1, dashed) if lines else ()
        self.overlay(layer, *(pg.PlotCurveItem(x, y, pen=pen, connect="finite", antialias=True) for pen in pens))

    def fit(self) -> None:
        """Undo the user's zoom."""
        for view in self._group:
            view._zoomed = False
            view._keep_fitted()

    def _keep_fitted(self) -> None:
        if self.values is not None and not self._zoomed:
            rows, columns = self.values.shape
            self.box.setRange(self._resting or self._placement.mapRect(QRectF(0, 0, columns, rows)), padding=0.01)

    def _moved(self) -> None:
        for view in self._group:
            view._zoomed = True
            view.box.setRange(self.box.targetRect(), padding=0)

    def _show(self, values: Array, unit: str, scale: ColourScale, placement: QTransform, position_unit: str) -> None:
        if self.values is None or self.values.shape != values.shape or placement.m11() != self._placement.m11():
            self._zoomed, self._cursor_px = False, None
        self.values, self.scale, self._unit = values, scale, unit
        self._placement, self._position_unit = placement, position_unit
        self._draw()
        self.box.invertY(placement.m22() > 0)
        self._bar.show_scale(scale, unit)
        self.show_hint(None)
        self._keep_fitted()
        self._read(self._cursor_px)

    def _draw(self) -> None:
        assert self.values is not None and self.scale
        block = math.ceil(max(self.values.shape) / LARGEST_DRAWN_PX)
        shades = np.clip(self.scale.place(_brightest(self.values, block)), 0, 1).astype(np.float32)
        self._image.setImage(shades, levels=(0, 1), lut=theme.lookup_table(self.scale.kind))
        self._image.setTransform(QTransform.fromScale(block, block) * self._placement)
        self._set_axes("" if self._position_unit == "px" else self._position_unit)

    def _set_axes(self, unit: str, length: float = 1.0) -> None:
        """`length` is that of one unit in the box's coordinates. Without a unit there are no axes."""
        for axis in self.axes.values():
            axis.setScale(1 / length)
        if unit != self.axes["bottom"].unit:
            self.axes["bottom"].unit = unit
            self._restyle_axes(theme.colours())

    def _restyle_axes(self, colours: theme.Colours) -> None:
        roomy = min(self.width(), self.height()) > _LEAST_LINES * self.fontMetrics().height()
        self._canvas.setBackground(colours.plot)
        for axis in self.axes.values():
            axis.restyle(colours)
            axis.show() if roomy and self.axes["bottom"].unit else axis.hide()

    def _position(self, row: int, column: int) -> QPointF:
        return self._placement.map(QPointF(column + 0.5, row + 0.5))

    def _pixel_at(self, scene_point: QPointF) -> tuple[int, int] | None:
        point = self._placement.inverted()[0].map(self.box.mapSceneToView(scene_point))
        row, column = math.floor(point.y()), math.floor(point.x())
        rows, columns = (0, 0) if self.values is None else self.values.shape
        return (row, column) if 0 <= row < rows and 0 <= column < columns else None

    def _read(self, pixel: tuple[int, int] | None) -> None:
        self._cursor_px = pixel
        if pixel is None or self.values is None:
            self.overlay("cursor")
            return self.readout.hide()
        at, value = self._position(*pixel), float(self.values[pixel])
        place = f"row {at.y():.0f}, col {at.x():.0f}"
        if self._position_unit:
            place = f"x {format_figure(at.x())}, y {format_figure(at.y())} {self._position_unit}"
        amount = f"{format_figure(value, 4)} {self._unit}" if math.isfinite(value) else "no value"
        fits = self.fontMetrics().horizontalAdvance(f"{amount} at {place}") < self.width() - 12
        self.readout.setText(f"{amount} at {place}" if fits else f"{amount}\n{place}")
        self.readout.adjustSize()
        self.readout.move(3, self.body.y() + self._canvas.geometry().bottom() - self.readout.height())
        self.readout.show()

    def _hover(self, scene_point: QPointF) -> None:
        self.overlay("cursor")
        self._read(self._pixel_at(scene_point))

    def _click(self, event: MouseClickEvent) -> None:
        if event.double():
            self.fit()
        elif event.button() == Qt.MouseButton.LeftButton and (pixel := self._pixel_at(event.scenePos())):
            self._pick(pixel)

    def _pick(self, pixel: tuple[int, int]) -> None:
        at = self._position(*pixel)
        self.picked.emit(at.x(), at.y())

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is None or self.values is None:
            return super().keyPressEvent(event)
        rows, columns = self.values.shape
        row, column = self._cursor_px or (rows // 2, columns // 2)
        if event.key() in ARROWS:
            down, right = ARROWS[event.key()]
            far = max(rows // 20, 2) if event.modifiers() & Qt.KeyboardModifier.ShiftModifier else 1
            pixel = min(max(row + far * down, 0), rows - 1), min(max(column + far * right, 0), columns - 1)
            self._read(pixel)
            self.overlay("cursor", pg.ScatterPlotItem(pos=[self._position(*pixel)], **_CROSS))
        elif event.text() in ("+", "=", "-"):
            self.box.scaleBy([1.25 if event.text() == "-" else 0.8] * 2, self._position(row, column))
            self._moved()
        elif event.text() == "0":
            self.fit()
        elif event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter) and self._cursor_px:
            self._pick(self._cursor_px)
        else:
            super().keyPressEvent(event)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._bar.setVisible(self._wants_bar())
        self._restyle_axes(theme.colours())

    def _wants_bar(self) -> bool:
        return self.width() > 2.5 * self._bar.width()  # the read-out still gives values

    def leaveEvent(self, event: QEvent | None) -> None:
        self._read(None)

    def focusOutEvent(self, event: QFocusEvent | None) -> None:
        super().focusOutEvent(event)
        self._read(None)

    def sizeHint(self) -> QSize:
        return QSize(240, 200)


def _brightest(values: Array, block: int) -> Array:
    """The maxima of blocks, so that a small spot still shows in a huge frame."""
    if block == 1:
        return values
    starts = [np.arange(0, length, block) for length in values.shape]
    return np.fmax.reduceat(np.fmax.reduceat(values, starts[0], 0), starts[1], 1)


_LIT_SHARE = 0.02  # of the peak: fainter light does not count as the spot
_LIT_SIGMAS = 5
_STRAY_SHARE = 0.01  # of the spot's light may lie beyond it on each side
_SURROUND = 2.0  # the view's width over the spot's: the first rings show what a fit misses
_LEAST_PX = 24
_STEADY_SHARE = 0.15  # of the view's width: it follows no smaller change, so that a live spot is seen to move


def spot_square(frame: Array, origin_px: tuple[int, int] = (0, 0)) -> QRectF | None:
    """Round the light, in (column, row). None if there is no spot, or it fills the frame."""
    if min(frame.shape) <= _LEAST_PX:
        return None
    light = np.nan_to_num(frame.astype(np.float32), posinf=0, neginf=0)
    light = np.minimum(light[:-1], light[1:])  # a hot pixel has no bright neighbour
    low, ground = np.percentile(light[::3, ::3], (7, 30))  # about a standard deviation apart
    light = np.maximum(light - ground - max(_LIT_SHARE * (light.max() - ground), _LIT_SIGMAS * (ground - low)), 0)
    if not light.any():
        return None
    (left, right), (top, bottom) = (
        np.searchsorted(sums := light.sum(axis).cumsum(), sums[-1] * np.array([_STRAY_SHARE, 1 - _STRAY_SHARE]))
        for axis in (0, 1)
    )
    side = max(_SURROUND * float(max(right - left, bottom - top) + 1), _LEAST_PX)
    if side >= max(frame.shape):
        return None
    return QRectF(origin_px[1] + (left + right - side) / 2, origin_px[0] + (top + bottom + 1 - side) / 2, side, side)


class SpotView(ImageView):
    """A frame, zoomed to its spot. The views that are linked to it zoom with it."""

    def __init__(self, title: str = "", empty_text: str = "") -> None:
        super().__init__(title, empty_text)
        self._spot: QRectF | None = None
        self.whole = Flag("Whole", "Show the whole frame, not only the spot.", lambda _: self._aim())
        self.whole.changed.connect(self.fit)
        self.header.addWidget(self.whole)

    def zoom_to(self, spot: QRectF | None) -> None:
        """Where the view rests, unless the user has zoomed or asked for the whole frame."""
        if spot and (old := self._spot):
            moved = np.subtract(spot.getCoords(), old.getCoords())
            spot = old if abs(moved).max() < _STEADY_SHARE * old.width() else spot
        self._spot = spot
        self._aim()

    def _aim(self) -> None:
        for view in self._group:
            view._resting = None if self.whole.isChecked() else self._spot
            view._keep_fitted()
