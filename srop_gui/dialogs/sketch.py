"""A drawing of the bench, which names what the guided set-up asks for."""

from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from PyQt6.QtWidgets import QWidget

from srop_gui import theme

WIDTH, HEIGHT = 600, 160
BEAM_X, STOP_X, LENS_X, FOCUS_X, CAMERA_X = 20, 190, 210, 440, 540
RADIUS, BAR_Y = 36, 58


class BenchSketch(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setMinimumHeight(100)
        self.setAccessibleName("Collimated light, a stop, the optics, their focus, and the camera beyond it")

    def paintEvent(self, event: QPaintEvent | None) -> None:
        colours, zoom = theme.colours(), min(self.width() / WIDTH, self.height() / HEIGHT, 1.0)
        blur = RADIUS * (CAMERA_X - FOCUS_X) / (FOCUS_X - LENS_X)
        rim = [(BEAM_X, RADIUS), (LENS_X, RADIUS), (CAMERA_X, -blur)]
        light = QColor(colours.accent)
        light.setAlpha(90)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.translate(self.width() / 2 - zoom * WIDTH / 2, self.height() / 2)
            painter.scale(zoom, zoom)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(light)
            painter.drawPolygon(QPolygonF([QPointF(x, y) for x, y in rim] + [QPointF(x, -y) for x, y in rim[::-1]]))
            painter.setPen(QPen(QColor(colours.text), 1.5))
            painter.drawEllipse(QPointF(LENS_X, 0), 7, RADIUS + 10)
            painter.setPen(QPen(QColor(colours.text), 4))
            painter.drawLine(QLineF(CAMERA_X, -30, CAMERA_X, 30))
            for side in -1, 1:
                painter.drawLine(QLineF(STOP_X, side * (RADIUS + 2), STOP_X, side * (RADIUS + 12)))

            painter.setPen(QColor(colours.muted))
            painter.drawLine(QLineF(LENS_X, BAR_Y, CAMERA_X, BAR_Y))
            for x in LENS_X, FOCUS_X, CAMERA_X:
                painter.drawLine(QLineF(x, BAR_Y - 4, x, BAR_Y + 4))
            for text, centre_x, centre_y in (
                ("collimated light", (BEAM_X + STOP_X) / 2, BAR_Y + 12),
                ("stop and optics", (STOP_X + LENS_X) / 2, -BAR_Y - 4),
                ("focus", FOCUS_X, -22),
                ("camera chip", CAMERA_X, -44),
                ("focal length", (LENS_X + FOCUS_X) / 2, BAR_Y + 12),
                ("+ travel", (FOCUS_X + CAMERA_X) / 2, BAR_Y + 12),
            ):
                painter.drawText(QRectF(centre_x - 90, centre_y - 12, 180, 24), Qt.AlignmentFlag.AlignCenter, text)
