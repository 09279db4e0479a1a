"""A height map as a solid on a floor with axes, which the mouse turns. It needs no OpenGL.

Each column of the picture is marched from front to back, and shows whatever first rises above what is drawn so far.
Polygons, as in matplotlib, would be too slow to follow the mouse or a live map.
"""

import math
from dataclasses import dataclass

import numpy as np
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QKeyEvent, QMouseEvent, QPainter, QPaintEvent
from PyQt6.QtWidgets import QWidget

from srop_core.arrays import Array
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import round_ticks, tick_text
from srop_gui.widgets.image_view import ARROWS

BASE, HEIGHT = 0.06, 0.7  # of the plinth, and of the colour range above it, in half widths of the map
_LIGHT = np.array([-0.5, -0.35, 0.79])  # right, away and up: from over the viewer's left shoulder
_AMBIENT = 0.45
_WALL_RGB = 125, 131, 140


@dataclass(frozen=True)
class Viewpoint:
    """At an azimuth of 0 the map's x is to the right and its y points away."""

    azimuth_deg: float = 30.0
    elevation_deg: float = 35.0

    def turned(self, x: Array | float, y: Array | float, back: bool = False) -> tuple[Array, Array]:
        """From the map's x and y to the right and away, or `back`."""
        angle = math.radians(self.azimuth_deg) * (-1 if back else 1)
        cos, sin, x, y = math.cos(angle), math.sin(angle), np.asarray(x), np.asarray(y)
        return cos * x + sin * y, cos * y - sin * x

    def up(self, away: Array | float, height: Array | float) -> Array:
        """How far up the picture a point appears."""
        angle = math.radians(self.elevation_deg)
        return math.sin(angle) * np.asarray(away) + math.cos(angle) * np.asarray(height)


class Relief:
    """`shades` run from 0 to 1, and give both the height and, through `table`, the colour."""

    def __init__(self, shades: Array, inside: Array, table: Array) -> None:
        self._half_px = max(shades.shape) / 2
        heights = BASE + HEIGHT * shades
        down, right = np.gradient(np.pad(heights, 1, "edge") * self._half_px)
        # The last entry of each stands for all that is off the map.
        self._heights = np.append(np.where(inside, heights, np.nan), np.nan).astype(np.float32)
        self._slopes = np.append(right[1:-1, 1:-1], 0), np.append(-down[1:-1, 1:-1], 0)
        self._levels, self._table = np.append(255 * shades, 0).astype(np.uint8), table.astype(np.float32)
        self._shape = shades.shape
        rows, columns = np.nonzero(inside)
        from_centre_px = np.hypot(rows + 0.5 - self._shape[0] / 2, columns + 0.5 - self._shape[1] / 2)
        self.reach = float(from_centre_px.max(initial=0) + 1) / self._half_px

    def picture(self, viewpoint: Viewpoint, px_per_unit: float) -> tuple[Array, float]:
        """RGBA rows, and the row on which the middle of the floor lies. It is in the middle column."""
        width = 2 * math.ceil(self.reach * px_per_unit)
        steps = ((np.arange(width) + 0.5 - width / 2) / px_per_unit).astype(np.float32)
        points = self._points(*viewpoint.turned(steps, steps[:, None], back=True))  # a row for each distance
        heights, lowest = self._heights[points], float(viewpoint.up(steps[0], 0))
        floor_px = ((viewpoint.up(steps, 0) - lowest) * px_per_unit).astype(np.int32)
        top_px = np.nan_to_num((viewpoint.up(steps[:, None], heights) - lowest) * px_per_unit, nan=-1).astype(np.int32)
        skyline = np.maximum.accumulate(top_px, 0)
        tall = int(skyline[-1].max()) + 2

        # A pixel shows the first point that reaches up to it, whose index is the number of those that do not.
        columns = np.arange(width)
        tally = np.bincount(((skyline + 1) * width + columns).ravel(), minlength=tall * width)
        first = tally.reshape(tall, width).cumsum(0)
        row, column = np.nonzero((first < width) & (np.arange(tall)[:, None] >= floor_px[np.minimum(first, width - 1)]))
        seen = first[row, column]
        rgb = self._lit(points[seen, column], viewpoint)
        rgb[(seen == 0) | (top_px[seen - 1, column] < 0)] = _WALL_RGB
        picture = np.zeros((tall, width, 4), np.uint8)
        picture[tall - 1 - row, column] = np.column_stack([rgb, np.full(len(rgb), 255)])
        return picture, tall + lowest * px_per_unit

    def _points(self, x: Array, y: Array) -> Array:
        rows, columns = self._shape
        row = np.floor(rows / 2 - y * self._half_px).astype(np.int32)
        column = np.floor(columns / 2 + x * self._half_px).astype(np.int32)
        return np.where((row >= 0) & (row < rows) & (column >= 0) & (column < columns), row * columns + column, -1)

    def _lit(self, points: Array, viewpoint: Viewpoint) -> Array:
        right, away = viewpoint.turned(self._slopes[0][points], self._slopes[1][points])
        facing = (_LIGHT[2] - _LIGHT[0] * right - _LIGHT[1] * away) / np.sqrt(1 + right**2 + away**2)
        return self._table[self._levels[points]] * (_AMBIENT + (1 - _AMBIENT) * np.clip(facing, 0, 1))[:, None]


DEGREES_A_PX, DEGREES_A_KEY = 0.5, 10
ELEVATIONS_DEG = 5.0, 90.0
_MOST_PX_PER_UNIT = 240  # a larger picture is stretched, so that it still follows the mouse
_NUMBERED_LINES = 8  # of text: a shorter axis has no room for numbers


class ReliefView(QWidget):
    """A relief that the user turns, together with the one that it is `beside`."""

    def __init__(self, beside: "ReliefView | None" = None) -> None:
        super().__init__()
        self.viewpoint, self._grabbed = Viewpoint(), QPointF()
        self._group: list[ReliefView] = beside._group if beside else []
        self._group.append(self)
        self._relief: Relief | None = None
        self._half_width, self._unit = 1.0, ""
        self.setCursor(Qt.CursorShape.OpenHandCursor)
        self.setToolTip("<p>Dragging or the arrow keys turn it; a double click or 0 turns it back.</p>")

    def show_relief(self, relief: Relief, half_width: float, unit: str) -> None:
        self._relief, self._half_width, self._unit = relief, half_width, unit
        self.update()

    def look_from(self, viewpoint: Viewpoint) -> None:
        for view in self._group:
            view.viewpoint = viewpoint
            view.update()

    def turn(self, right_deg: float, down_deg: float) -> None:
        """The near side follows."""
        elevation_deg = min(max(self.viewpoint.elevation_deg + down_deg, ELEVATIONS_DEG[0]), ELEVATIONS_DEG[1])
        self.look_from(Viewpoint((self.viewpoint.azimuth_deg - right_deg) % 360, elevation_deg))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and (arrow := ARROWS.get(event.key())):
            self.turn(DEGREES_A_KEY * arrow[1], DEGREES_A_KEY * arrow[0])
        elif event and event.text() == "0":
            self.look_from(Viewpoint())
        else:
            super().keyPressEvent(event)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event:
            self._grabbed = event.position()

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event and event.buttons() & Qt.MouseButton.LeftButton:
            moved, self._grabbed = event.position() - self._grabbed, event.position()
            self.turn(DEGREES_A_PX * moved.x(), DEGREES_A_PX * moved.y())

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self.look_from(Viewpoint())

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if self._relief is None:
            return
        viewpoint, line, corner = self.viewpoint, self.fontMetrics().height(), 2**0.5
        low = float(viewpoint.up(-corner, 0))
        high = max(-low, float(viewpoint.up(self._relief.reach, BASE + HEIGHT)))
        size = max(min((self.width() - 2 * line) / (2 * corner), (self.height() - 2 * line) / (high - low)), 8)
        centre = QPointF(self.width() / 2, (self.height() - line + size * (high + low)) / 2)
        fineness = min(size * self.devicePixelRatioF(), _MOST_PX_PER_UNIT)
        picture, floor_row = self._relief.picture(viewpoint, fineness)
        (rows, columns), stretch = picture.shape[:2], size / fineness
        place = QRectF(-stretch * columns / 2, -stretch * floor_row, stretch * columns, stretch * rows)
        with QPainter(self) as painter:
            painter.setRenderHints(QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform)
            painter.translate(centre)
            self._draw_floor(painter, size)
            painter.drawImage(place, QImage(picture.tobytes(), columns, rows, QImage.Format.Format_RGBA8888))

    def _draw_floor(self, painter: QPainter, size: float) -> None:
        viewpoint, colours, line = self.viewpoint, theme.colours(), self.fontMetrics().height()

        def at(axis: str, along: float, across: float) -> QPointF:
            right, away = viewpoint.turned(*((along, across) if axis == "x" else (across, along)))
            return QPointF(size * float(right), -size * float(viewpoint.up(away, 0)))

        def write(middle: QPointF, text: str) -> None:
            box = QRectF(middle - QPointF(3 * line, line), middle + QPointF(3 * line, line))
            painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

        for axis in "xy":
            edge = at(axis, 2, 0)
            numbered = math.hypot(edge.x(), edge.y()) > _NUMBERED_LINES * line
            ticks = round_ticks(-self._half_width, self._half_width, 6)
            painter.setPen(QColor(colours.line))
            for along in -1, 1, *(tick / self._half_width for tick in ticks):
                painter.drawLine(at(axis, along, -1), at(axis, along, 1))
            near = 1 if at(axis, 0, 1).y() > at(axis, 0, -1).y() else -1
            outwards = at(axis, 0, near)
            outwards *= line / math.hypot(outwards.x(), outwards.y())
            painter.setPen(QColor(colours.muted))
            for tick in ticks if numbered else ():
                if abs(tick) < 0.9 * self._half_width:  # at a corner it could belong to either axis
                    write(at(axis, tick / self._half_width, near) + outwards, tick_text(tick))
            if numbered:
                write(at(axis, 0, near) + 2.5 * outwards + QPointF(0, line / 2), f"{axis}, {self._unit}")
            else:
                write(at(axis, 0, near) + outwards / 2, axis)
