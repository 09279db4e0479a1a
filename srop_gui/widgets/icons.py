"""The tool bar's icons, drawn in the theme's colours so that they need no font and no file."""

from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtGui import QColor, QIcon, QPainter, QPixmap, QPolygonF

SIDE = 16
OVERSIZE = 4  # sharp on any screen


def _box(left: float, top: float, right: float, bottom: float) -> list[tuple[float, float]]:
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


_SHAPES: dict[str, list[list[tuple[float, float]]]] = {
    "run": [[(4, 2), (14, 8), (4, 14)]],
    "pause": [_box(3, 3, 7, 13), _box(9, 3, 13, 13)],
    "step": [[(2, 3), (10, 8), (2, 13)], _box(11, 3, 14, 13)],
    "stop": [_box(3, 3, 13, 13)],
    "export": [[(8, 1), (13, 6), (9.5, 6), (9.5, 11), (6.5, 11), (6.5, 6), (3, 6)], _box(2, 13, 14, 15)],
}


def icon(name: str, colour: str) -> QIcon:
    made = QIcon()
    for mode, opacity in (QIcon.Mode.Normal, 1.0), (QIcon.Mode.Disabled, 0.35):
        picture = QPixmap(SIDE * OVERSIZE, SIDE * OVERSIZE)
        picture.fill(Qt.GlobalColor.transparent)
        with QPainter(picture) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.scale(OVERSIZE, OVERSIZE)
            painter.setOpacity(opacity)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(colour))
            for points in _SHAPES[name]:
                painter.drawPolygon(QPolygonF([QPointF(*point) for point in points]))
        made.addPixmap(picture, mode)
    return made
