"""Large figures against their limits or aims, the knobs' arrows, the terms as bars, and a pair of them as a point."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from PyQt6.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt6.QtGui import QAction, QColor, QPainter, QPen
from PyQt6.QtWidgets import QHBoxLayout, QMenu, QToolButton, QWidget

from srop_core.arrays import Array
from srop_core.measure.live.reading import LAST_NOLL, QUANTITIES, Quantity
from srop_gui.pages.live.choices import Shown, age_text
from srop_gui.pages.live.painting import LEFT, RIGHT, Dial, Face, Painted, band, write
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import round_step
from srop_gui.widgets.controls import explained, flush, mosaic
from srop_gui.widgets.messages import LEVELS, plain_label
from srop_gui.widgets.notation import format_error
from srop_gui.widgets.number_box import NumberBox

THERE_RAD = 0.02  # a move that would change the wavefront by less is not worth making
TRAIL_S, TRAIL_POINTS = 5.0, 60


class Readout(QWidget):
    """The read-out at one `place` of the choices. `set_limit` gets a quantity's name, and its limit or None."""

    def __init__(self, shown: Shown, place: int, set_limit: Callable[[str, float | None], object]) -> None:
        super().__init__()
        self._shown, self._place, self._set_limit, self._sign = shown, place, set_limit, plain_label()
        self.dial = Dial("The newest result ± its error, its pass or fail, and its value at the lowest RMS.")
        self.menu = QMenu(self)
        self.as_limit = QAction("Judge the &part by this value", self)
        self.sounds = QAction("&Tone: higher is nearer the aim", self)
        for action in self.as_limit, self.sounds:
            action.setCheckable(True)
            self.menu.addAction(action)
        self.as_limit.triggered.connect(lambda on: set_limit(self.name, shown.bound(self.name) if on else None))
        self.menu.addSeparator()
        for name, quantity in QUANTITIES.items():
            self.menu.addAction(quantity.label, partial(self.choose, name))
        tip = "What this read-out shows. A pair of terms shows its length, RMS. Typical: Coma."
        chooser = explained(QToolButton(), tip, f"Read-out {place + 1}")
        chooser.setText("Show… ")
        chooser.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        chooser.setMenu(self.menu)
        self.tolerance = NumberBox(low=0, high=1e6, widest="0.00159")  # 10 mrad, in waves
        self._sign.setAlignment(RIGHT)
        self.tolerance.changed.connect(self._tolerate)
        mosaic(self, [self.dial], [chooser, self._sign, self.tolerance], heights=(1, 0), widths=(0, 1, 0)).setSpacing(2)

    @property
    def name(self) -> str:
        return self._shown.choices.readouts[self._place]

    def choose(self, name: str) -> None:
        self._shown.choices.readouts[self._place] = name
        self.show_bound()

    def show_bound(self) -> None:
        """The setup's limit for this quantity or, without one, the aim."""
        shown, quantity, limited = self._shown, QUANTITIES[self.name], self.name in self._shown.limits
        self.as_limit.setChecked(limited)
        self.as_limit.setEnabled(bool(quantity.limit_key))
        self._sign.setText("≤" if quantity.unit else "≥")
        self.tolerance.set_value(float(f"{shown.bound(self.name) * shown.scale(quantity):.3g}"))
        what = "The part's limit, as under Limits" if limited else "An aim for the alignment"
        unit, typical = shown.unit if quantity.unit else "a ratio", quantity.tolerance * shown.scale(quantity)
        explained(self.tolerance, f"{what} ({unit}). Typical: {typical:.2g}.", "The tolerance")

    def refresh(self) -> None:
        shown, quantity = self._shown, QUANTITIES[self.name]
        best = f"best {shown.written(float(quantity.of(shown.best.figures)), quantity)}" if shown.best else ""
        title = f"{quantity.short}, {shown.unit}" if quantity.unit else quantity.label
        if not (reading := shown.trusted):
            return self.dial.show_face(Face(title, outcome="not trusted" * bool(shown.reading), best=best))
        value, error = float(quantity.of(reading.figures)), quantity.error_of(reading.errors)
        level, outcome = ("muted", age_text(reading.age_s)) if shown.stale else self._judged(quantity, value)
        stated = f"± {format_error(error * shown.scale(quantity))}" if math.isfinite(error) else ""
        self.dial.show_face(Face(title, shown.written(value, quantity), outcome, level, best, stated))

    def _judged(self, quantity: Quantity, value: float) -> tuple[str, str]:
        """An aim is decided as a limit is, but only a limit is said to pass or fail."""
        outcome = self._shown.outcomes[self.name]
        likely = "in range?" if quantity.within(value, self._shown.bound(self.name)) else "out of range?"
        word = {"pass": "in range", "fail": "out of range"}.get(outcome, likely)
        word = outcome.upper() if self.name in self._shown.limits else word
        return LEVELS[outcome], f"{theme.LEVEL_MARKS[LEVELS[outcome]]} {word}"

    def _tolerate(self, typed: float) -> None:
        value = typed / self._shown.scale(QUANTITIES[self.name])
        if self.name in self._shown.limits:
            self._set_limit(self.name, value)
        else:
            self._shown.choices.tolerances[self.name] = value


class Arrows(QWidget):
    """A dial for each knob, and one for what they leave."""

    def __init__(self, shown: Shown) -> None:
        super().__init__()
        self._shown, self._row, self.dials = shown, flush(QHBoxLayout(self), 6), dict[str, Dial]()
        self.left = Dial("The RMS that no knob can take out.", brief=True)
        self._row.addWidget(self.left)

    def set_knobs(self, names: list[str]) -> None:
        if names != [*self.dials]:
            for dial in self.dials.values():
                dial.hide()
                dial.deleteLater()
            tip = "The turns that reach the aim; → is the way that counted as positive in teaching."
            self.dials = {name: Dial(tip, brief=True) for name in names}
            for place, dial in enumerate(self.dials.values()):
                self._row.insertWidget(place, dial)
        self.setVisible(bool(names))

    def refresh(self) -> None:
        """An old result points nowhere, since the knobs may have been turned since."""
        shown = self._shown
        advice = shown.reading.advice if shown.reading and not shown.stale else None
        for name, dial in self.dials.items():
            face = Face(name.replace("_", " "))
            if advice and name in advice.turns:
                turns, there = advice.turns[name], advice.effects_rad[name] < THERE_RAD
                figure = "✔" if there else f"{'→' if turns > 0 else '←'} {abs(turns):.2f}"
                face = face._replace(figure=figure, level="good" if there else "accent")
            dial.show_face(face)
        title = f"Out of reach, {shown.unit}"
        self.left.show_face(Face(title, shown.written(advice.left_rad), level="text") if advice else Face(title))


def _full_scale(needed: float, present: float) -> float:
    """A round one. The present one stays while it serves, so that the picture is steady."""
    return present if needed <= present < 3.5 * needed else round_step(needed)


class Bars(Painted):
    """Noll 4 to 22, with a dash at each aim that is not zero."""

    def __init__(self, shown: Shown) -> None:
        super().__init__(0, 0, "Each Zernike term (RMS) by its Noll number.", "Bar chart of the terms")
        self._shown, self._limit = shown, 1.0

    @property
    def terms_rad(self) -> list[float]:
        return reading.figures[4 : LAST_NOLL + 1].tolist() if (reading := self._shown.trusted) else []

    def draw(self, painter: QPainter, box: QRectF, colours: theme.Colours) -> None:
        shown, line = self._shown, max(15.0, min(box.width(), box.height()) / 12) / box.height()
        needed_rad = max(map(abs, [0.1, *self.terms_rad, *shown.aim_rad.values()]))
        self._limit = _full_scale(needed_rad * shown.per_rad, self._limit)
        write(painter, band(box, 0, line), f"Terms, ±{self._limit:.3g} {shown.unit}", colours.text)
        field, foot, width = band(box, line, 1 - line), band(box, 1 - line, 1), box.width() / (LAST_NOLL - 3)
        middle, scale = field.center().y(), field.height() / 2 * shown.per_rad / self._limit
        painter.fillRect(QRectF(box.left(), middle, box.width(), 1), QColor(colours.line))
        for noll, rad in enumerate(self.terms_rad, 4):
            left = box.left() + (noll - 4) * width
            bar = QRectF(left + 1, middle, width - 2, -rad * scale).normalized()
            painter.fillRect(bar, QColor(colours.muted if shown.stale else colours.accent))
            if aim_rad := shown.aim_rad.get(noll):
                painter.fillRect(QRectF(left, middle - aim_rad * scale - 1, width, 2), QColor(colours.text))
            if noll % 3 == 2:
                write(painter, QRectF(left - width, foot.top(), 3 * width, foot.height()), str(noll), colours.muted)


class Target(Painted):
    """A quantity of two terms, as a point to steer into a ring. `axes` names them."""

    def __init__(self, shown: Shown, name: str, axes: tuple[str, str]) -> None:
        self._shown, self.name, self._axes, self._limit = shown, name, axes, 1.0
        self._label, self._columns = QUANTITIES[name].label, list(QUANTITIES[name].columns)
        tip = (
            f"{self._label} as a vector (RMS). Turn the knobs to bring the dot into the dashed ring, which is the "
            f"tolerance. The trail is the last {TRAIL_S:g} s, and the diamond the best alignment so far."
        )
        super().__init__(130, 150, tip, f"{self._label} target")

    @property
    def point_rad(self) -> Array | None:
        return reading.figures[self._columns] if (reading := self._shown.trusted) else None

    @property
    def trail_rad(self) -> Array:
        """Oldest first. A slow source still leaves a few points."""
        if not ((reading := self._shown.reading) and (trend := self._shown.trend)):
            return np.zeros((0, 2))
        trail = trend.since(reading.solved_s - max(TRAIL_S, 5 / (reading.frames_per_second or 1)), TRAIL_POINTS)[1]
        return trail[np.isfinite(trail[:, 0])][:, self._columns]

    def draw(self, painter: QPainter, box: QRectF, colours: theme.Colours) -> None:
        shown, point_rad, trail_rad, ring_rad = (
            self._shown,
            self.point_rad,
            self.trail_rad,
            self._shown.bound(self.name),
        )
        if point_rad is not None:  # the scale holds the trail, so it never closes in while the dot moves inwards
            reach_rad = float(np.hypot(*trail_rad.T).max(initial=math.hypot(*point_rad)))
            self._limit = _full_scale(max(1.05 * reach_rad, 2 * ring_rad, 0.02) * shown.per_rad, self._limit)
        line = max(15.0, min(box.width(), box.height()) / 14)
        top, bottom = 1.25 * line / box.height(), 1 - line / box.height()
        field = band(box, top, bottom)
        radius, centre = min(field.width(), field.height()) / 2 - 3, field.center()
        scale = radius * shown.per_rad / self._limit

        def placed(points_rad: Array) -> list[QPointF]:
            reach = np.minimum(scale, radius / (np.hypot(*points_rad.T) + 1e-9))  # no further than the rim
            return [QPointF(*point) for point in (points_rad * reach[:, None] * (1, -1) + (x, y)).tolist()]

        x, y = centre.x(), centre.y()
        painter.setPen(QColor(colours.line))
        for ring in radius, radius / 2:
            painter.drawEllipse(centre, ring, ring)
        painter.drawLines([QLineF(x - radius, y, x + radius, y), QLineF(x, y - radius, x, y + radius)])
        painter.setPen(QPen(QColor(colours.good), 2, Qt.PenStyle.DashLine))
        painter.drawEllipse(centre, *[min(ring_rad * scale, radius)] * 2)
        figures = "" if point_rad is None else f"{', '.join(map(shown.written, point_rad.tolist()))}   "
        write(painter, band(box, 0, top), self._label, colours.text)
        write(painter, QRectF(x, y, radius - 3, line), self._axes[0], colours.muted, RIGHT)
        write(painter, QRectF(x + 4, y - radius + 2, radius, line), self._axes[1], colours.muted, LEFT)
        write(painter, band(box, bottom, 1), f"{figures}rim {self._limit:.3g} {shown.unit}", colours.muted)

        points, faded = placed(trail_rad), QColor(colours.accent)
        for start in range(0, len(points) - 1, 10):
            faded.setAlphaF(min(1, 0.15 + (start + 10) / len(points)))
            painter.setPen(QPen(faded, line / 8))
            painter.drawLines(list(map(QLineF, points[start : start + 10], points[start + 1 : start + 11])))
        if shown.best:
            (best,) = placed(shown.best.figures[None, self._columns])
            write(painter, QRectF(best.x() - line, best.y() - line, 2 * line, 2 * line), "◇", colours.text)
        if point_rad is not None:
            fill = colours.good if shown.outcomes.get(self.name) == "pass" else colours.accent
            painter.setPen(QPen(QColor(colours.muted if shown.stale else colours.plot), 2))
            painter.setBrush(QColor(colours.plot if shown.stale else fill))
            painter.drawEllipse(placed(point_rad[None])[0], 0.45 * line, 0.45 * line)
