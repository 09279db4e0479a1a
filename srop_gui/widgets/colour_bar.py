"""How values become colours, and the bar that shows it."""

import math
from dataclasses import dataclass

import numpy as np
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QPainter, QPaintEvent
from PyQt6.QtWidgets import QWidget

from srop_core.arrays import Array
from srop_gui.widgets import theme


def round_step(least: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    decade = 10.0 ** math.floor(math.log10(least))
    return next((first * decade for first in (1, 2, 5) if first * decade >= least), 10 * decade)


def round_ticks(low: float, high: float, most: int) -> list[float]:
    """About `most` evenly spaced round values, and at least two if the range is not empty."""
    if high <= low:
        return [low]
    step = round_step((high - low) / most)
    ticks = [step * n for n in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    return ticks if len(ticks) > 1 else round_ticks(low, high, most + 1)


def _percentiles(image: Array, *percents: float) -> list[float]:
    sample = image[:: len(image) // 256 + 1, :: image.shape[1] // 256 + 1].astype(float)
    return np.percentile(finite if (finite := sample[np.isfinite(sample)]).size else 0, percents).tolist()


@dataclass(frozen=True)
class ColourScale:
    """Colours from `low` to `high`. With `soft` above 0 the scale is logarithmic from `soft` above `low` upwards."""

    low: float
    high: float
    kind: theme.MapKind
    soft: float = 0.0

    @classmethod
    def symmetric(cls, values: Array) -> "ColourScale":
        limit = float(np.max(abs(values), initial=0, where=np.isfinite(values)))
        limit = limit if limit > 1e-6 else 1  # a map less itself leaves only rounding
        return cls(-limit, limit, "diverging")

    @classmethod
    def logarithmic(cls, frame: Array) -> "ColourScale":
        """From the background to the peak, over at most four decades and no deeper than the noise."""
        dim, low = _percentiles(frame, 2, 20)
        peak = frame.max() if frame.dtype.kind != "f" else np.max(frame, initial=low, where=np.isfinite(frame))
        span = float(peak) - low or 1.0
        return cls(low, low + span, "sequential", max(4 * (low - dim), 1e-4 * span))

    @classmethod
    def of_scene(cls, image: Array) -> "ColourScale":
        """Linear, as a photograph is seen."""
        low, high = _percentiles(image, 0.1, 99.9)  # a few hot pixels must not dim the rest
        return cls(low, high, "sequential")

    def place(self, values: Array) -> Array:
        """From 0 at `low` to 1 at `high`."""
        above = np.subtract(values, float(self.low), dtype=np.result_type(values, np.float32))
        span = float(self.high - self.low) or 1.0
        if self.soft:
            return np.log1p(np.maximum(above, 0) / self.soft) / math.log1p(span / self.soft)
        return above / span

    def ticks(self, most: int) -> list[float]:
        """Round values to label."""
        if self.soft and (span := self.high - self.low) > 0:
            top = math.floor(math.log10(max(abs(self.high), span)))
            firsts = (1,), (3,), (5, 2), (7, 4, 1.5, 2.5)  # the roundest have the first claim to room
            rounds = [first * 10.0 ** (top - down) for group in firsts for down in range(6) for first in group]
            kept: dict[float, float] = {}
            for value, place in zip(rounds, self.place(np.array(rounds)).tolist(), strict=True):
                if self.low <= value <= self.high and all(abs(place - other) > 1 / most for other in kept.values()):
                    kept[value] = place
            return list(kept) if len(kept) > 1 else round_ticks(self.low, self.high, 2)
        return round_ticks(self.low, self.high, most)


class ColourBar(QWidget):
    """A scale with its unit, and as many round values as fit."""

    def __init__(self) -> None:
        super().__init__()
        self._scale: ColourScale | None = None
        self._unit = ""
        self.setFixedWidth(17 + self.fontMetrics().horizontalAdvance("−0.005"))

    def show_scale(self, scale: ColourScale, unit: str) -> None:
        if (scale, unit) != (self._scale, self._unit):
            self._scale, self._unit = scale, unit
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if self._scale is None:
            return
        line = self.fontMetrics().height()
        bar = QRectF(2, 1.5 * line, 9, self.height() - 2.2 * line)
        rgb = np.ascontiguousarray(theme.lookup_table(self._scale.kind)[::-1]).tobytes()
        with QPainter(self) as painter:
            painter.drawImage(bar, QImage(rgb, 1, 256, 3, QImage.Format.Format_RGB888))
            painter.setPen(QColor(theme.colours().muted))
            painter.drawText(QRectF(1, 0, self.width(), line), Qt.AlignmentFlag.AlignLeft, self._unit)
            ticks = sorted(self._scale.ticks(int(np.clip(bar.height() / (1.6 * line), 2, 8))))
            for value in ticks if len(ticks) * line < 1.2 * bar.height() else (ticks[0], ticks[-1]):
                y = bar.bottom() - float(self._scale.place(np.array(value))) * bar.height()
                painter.drawLine(QPointF(bar.right(), y), QPointF(bar.right() + 2, y))
                box = QRectF(bar.right() + 4, y - line / 2, self.width(), line)
                painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, tick_text(value))


def tick_text(value: float) -> str:
    """A short label, with a true minus sign."""
    text = f"{value + 0.0:.5g}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.1e}".replace(".0e", "e")
    return text.replace("e+0", "e").replace("e-0", "e-").replace("e+", "e").replace("-", "−")
