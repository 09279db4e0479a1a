"""Views that paint themselves, because their text grows with them and they change many times a second."""

from typing import NamedTuple

from PyQt6.QtCore import QRectF, Qt
from PyQt6.QtGui import QColor, QFontMetricsF, QPainter, QPaintEvent
from PyQt6.QtWidgets import QSizePolicy, QWidget

from srop_gui.widgets import theme
from srop_gui.widgets.controls import explained

CENTRE = Qt.AlignmentFlag.AlignCenter
LEFT = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter
RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter


class Painted(QWidget):
    """Subclasses `draw` on the plot colour."""

    def __init__(self, width_px: int, height_px: int, tip: str, name: str = "") -> None:
        super().__init__()
        explained(self, tip, name).setMinimumSize(width_px, height_px)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)  # spares the parents a repaint
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def draw(self, painter: QPainter, box: QRectF, colours: theme.Colours) -> None:
        raise NotImplementedError

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(theme.colours().plot))
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            self.draw(painter, QRectF(self.rect()).adjusted(5, 2, -5, -2), theme.colours())


def band(box: QRectF, start: float, end: float) -> QRectF:
    """The part of `box` between two shares of its height."""
    return QRectF(box.left(), box.top() + start * box.height(), box.width(), (end - start) * box.height())


def write(
    painter: QPainter, box: QRectF, text: str, colour: str, align: Qt.AlignmentFlag = CENTRE, bold: bool = False
) -> None:
    """One line, as large as fits in `box`."""
    font = painter.font()
    font.setBold(bold)
    font.setPixelSize(size := max(1, int(0.8 * box.height())))
    if (width := QFontMetricsF(font).horizontalAdvance(text)) > box.width():
        font.setPixelSize(max(1, int(size * box.width() / width)))
    painter.setFont(font)
    painter.setPen(QColor(colour))
    painter.drawText(box, align.value | Qt.TextFlag.TextDontClip.value, text)


class Face(NamedTuple):
    """What a dial shows."""

    title: str
    figure: str = "–"
    outcome: str = ""
    level: str = "muted"  # one of the theme's colours
    best: str = ""
    error: str = ""


class Dial(Painted):
    """A figure in large type. A `brief` one has only its title beside it."""

    def __init__(self, tip: str, brief: bool = False) -> None:
        super().__init__(*((40, 56) if brief else (90, 100)), tip)
        self.face, self._brief = Face(""), brief

    def show_face(self, face: Face) -> None:
        if face != self.face:
            self.face = face
            self.setAccessibleName(f"{face.title}: {face.figure} {face.error} {face.outcome}")
            self.update()

    def draw(self, painter: QPainter, box: QRectF, colours: theme.Colours) -> None:
        face, colour = self.face, getattr(colours, self.face.level)
        if self._brief:
            write(painter, band(box, 0, 0.3), face.title, colours.text)
            return write(painter, band(box, 0.28, 1), face.figure, colour, bold=True)
        write(painter, band(box, 0, 0.18), face.title, colours.text)
        write(painter, band(box, 0.16, 0.56), face.figure, colour, bold=True)
        write(painter, band(box, 0.54, 0.68), face.error, colours.text)
        strip, passed = band(box, 0.69, 0.87), face.level == "good"
        if passed:  # a filled bar shows from afar, also to the colour-blind
            painter.fillRect(strip, QColor(colour))
        write(painter, strip, face.outcome, colours.plot if passed else colour, bold=True)
        write(painter, band(box, 0.87, 1), face.best, colours.muted)


class Line(Painted):
    """A sentence between its level's mark, or a gauge, and a figure. It wraps, and shrinks, rather than lose a word."""

    text, level, rate = "", "", ""
    share: float | None = None

    def say(self, text: str, level: str, rate: str = "", share: float | None = None) -> None:
        """`level` is a key of `theme.LEVEL_MARKS`, or else the text's colour. `share` fills the gauge."""
        if (text, level, rate, share) != (self.text, self.level, self.rate, self.share):
            self.text, self.level, self.rate, self.share = text, level, rate, share
            self.setAccessibleName(text)
            self.update()

    def draw(self, painter: QPainter, box: QRectF, colours: theme.Colours) -> None:
        height, colour = box.height(), getattr(colours, self.level, colours.accent)
        mark, lead = theme.LEVEL_MARKS.get(self.level), QRectF(box.left(), box.top(), height, height)
        if self.share is not None:
            lead.setWidth(0.18 * box.width())
            gauge = band(lead, 0.25, 0.75)
            painter.fillRect(gauge.adjusted(0, 0, (self.share - 1) * gauge.width(), 0), QColor(colour))
            painter.setPen(QColor(colours.muted))
            painter.drawRect(gauge)
        elif mark:
            write(painter, lead, mark, colour)
        write(painter, band(box, 0.2, 0.8), self.rate, colours.text, RIGHT)
        box = box.adjusted((lead.width() + 6) * bool(mark), -2, -4.3 * height * bool(self.rate), 2)
        font, flags, size = painter.font(), LEFT | Qt.TextFlag.TextWordWrap, max(13, int(0.5 * height))
        while True:
            font.setPixelSize(size)
            painter.setFont(font)
            if size <= 9 or painter.boundingRect(box, flags, self.text).height() <= height + 2:
                break
            size = int(0.9 * size)
        painter.setPen(QColor(colours.text if mark else colour))
        painter.drawText(box, flags, self.text)
