"""A plot in the theme's colours, with the names of its curves outside it, where they cover nothing."""

import math
from collections.abc import Sequence
from html import escape
from itertools import cycle

import pyqtgraph as pg
from PyQt6.QtCore import QSize, Qt
from PyQt6.QtWidgets import QLabel, QSizePolicy

from srop_core.arrays import Array
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import round_ticks, tick_text
from srop_gui.widgets.controls import column
from srop_gui.widgets.pane import Pane

Curve = tuple[str, Array, Array]  # name, x, y
Ticks = list[tuple[float, list[float]]]  # as pyqtgraph wants them: each level's spacing and values

_LINE_PX = 1.5
_TICK_PX = {"left": 30, "bottom": 45}  # the room for one number
_DASHES = {
    Qt.PenStyle.SolidLine: "━━",
    Qt.PenStyle.DashLine: "╍╍",
    Qt.PenStyle.DotLine: "····",
    Qt.PenStyle.DashDotLine: "–·–",
    Qt.PenStyle.DashDotDotLine: "–··",
}
_MARKERS = {"o": "●", "x": "×", "t": "▼"}


class RoundAxis(pg.AxisItem):
    """An axis with a few round numbers, however little or much it spans. Zero is followed by `unit`."""

    unit = ""

    def restyle(self, colours: theme.Colours) -> None:
        self.setPen(colours.muted)
        self.setTextPen(colours.muted)

    def tickValues(self, start: float, end: float, size: float) -> Ticks:
        (low, high), most = sorted((start, end)), min(max(int(size / _TICK_PX[self.orientation]), 2), 8)
        if not self.logMode:
            return [(1, [tick / self.scale for tick in round_ticks(low * self.scale, high * self.scale, most)])]
        low, high = max(low, -300), min(high, 300)
        if high - low < 0.7:
            return [(1, [math.log10(value) for value in round_ticks(10**low, 10**high, most)])]
        decades = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / most))
        firsts = (1, 2, 5) if 3 * (high - low) < max(most, 4) else (1, 3) if high - low < 2 else (1,)
        places = [decade + math.log10(first) for decade in decades for first in firsts]
        return [(1, [place for place in places if low <= place <= high])]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        numbers = [10**value if self.logMode else value * scale for value in values]
        return [tick_text(number) + f" {self.unit}" * bool(self.unit and not number) for number in numbers]


class PlotView(Pane):
    """Curves that differ in dash or marker as well as colour. For anything else use `plot`, a PlotItem."""

    def __init__(self, title: str = "", empty_text: str = "", log: bool = False) -> None:
        super().__init__(title)
        self.curves: list[pg.PlotDataItem] = []
        self.lines, self.markers = True, False
        self._empty_text = empty_text
        self._names: list[str] = []
        self._axes = {side: RoundAxis(side) for side in _TICK_PX}
        self._canvas = pg.PlotWidget(self, background=None, enableMenu=False, axisItems=self._axes)
        self._canvas.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._canvas.setFocusProxy(self)
        self.plot = self._canvas.getPlotItem()
        self.plot.setLogMode(y=log)
        self.plot.showGrid(y=True, alpha=0.15)
        for axis in self._axes.values():
            axis.enableAutoSIPrefix(False)
        self.legend = QLabel()
        self.legend.setTextFormat(Qt.TextFormat.RichText)
        self.legend.setWordWrap(True)
        self.legend.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        column(self.legend, self._canvas, on=self.body)
        self.setToolTip("<p>The wheel zooms and dragging pans; the A in the corner fits the plot again.</p>")
        theme.follow(self, self._restyle)
        self.show_hint(empty_text)

    def set_style(self, lines: bool, markers: bool) -> None:
        if (lines, markers) != (self.lines, self.markers):
            self.show_curves([])
            self.lines, self.markers = lines, markers

    def set_labels(self, x: str = "", y: str = "") -> None:
        for side, text in ("bottom", x), ("left", y):
            self._axes[side].setLabel(text, color=theme.colours().muted)

    def show_curves(self, curves: Sequence[Curve]) -> None:
        """Those with a name are listed in a legend. With no curves the pane says what to do next."""
        names = [name for name, _, _ in curves]
        if names != self._names:
            self._names = names
            while self.curves:
                self.plot.removeItem(self.curves.pop())
            self.curves = [self.plot.plot(connect="finite", antialias=True) for _ in names]
            self._restyle(theme.colours())
            self.plot.enableAutoRange()
        for item, (_, x, y) in zip(self.curves, curves, strict=True):
            item.setData(x, y, antialias=len(x) < 2000)
        self.show_hint(None if curves else self._empty_text)

    def _restyle(self, colours: theme.Colours) -> None:
        self._canvas.setBackground(colours.plot)
        for axis in self._axes.values():
            axis.restyle(colours)
        entries, width_px = [], _LINE_PX * self.devicePixelRatioF()
        styles = zip(cycle(colours.curves), cycle(_DASHES), cycle(_MARKERS))
        for item, name, (colour, dash, marker) in zip(self.curves, self._names, styles, strict=False):
            item.setPen(pg.mkPen(colour, width=width_px, style=dash) if self.lines else None)
            if self.markers:
                item.opts.update(symbol=marker, symbolPen=None, symbolSize=6)
                item.setSymbolBrush(colour)
            sample = _MARKERS[marker] if self.markers else _DASHES[dash]
            entries += [f'<nobr><font color="{colour}">{sample}</font> {escape(name)}</nobr>'] * bool(name)
        self.legend.setText("&nbsp; ".join(entries))
        self.legend.setVisible(bool(entries))

    def sizeHint(self) -> QSize:
        return QSize(240, 150)
