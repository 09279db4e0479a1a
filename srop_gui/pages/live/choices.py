"""What the user has chosen in the alignment view, which is kept between launches, and what its read-outs show."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

from srop_core.measure.live.conditions import LIVE_METHOD
from srop_core.measure.live.loop import MOST_AVERAGED
from srop_core.measure.live.reading import QUANTITIES, Quantity, Reading
from srop_core.measure.live.trend import Trend
from srop_core.result import Conformity
from srop_core.settings import METHODS
from srop_gui.dialogs.devices import REAL_KINDS
from srop_gui.model.state import DECIMALS
from srop_gui.storage import preferences

SOURCES = ["simulator", *REAL_KINDS]


@dataclass
class LiveChoices:
    """`tolerances` are the aims of an alignment, by quantity and in its own unit."""

    source: str = "simulator"
    details: dict[str, str] = field(default_factory=dict)  # each source's folder, serial number or file
    method: str = LIVE_METHOD
    averaged: int = 1
    auto_exposure: bool = True
    readouts: list[str] = field(default_factory=lambda: ["rms", "strehl", "coma", "astigmatism", "focus"])
    tolerances: dict[str, float] = field(default_factory=lambda: {k: q.tolerance for k, q in QUANTITIES.items()})

    @classmethod
    def recalled(cls) -> "LiveChoices":
        """The saved choices, or the usual ones if they are missing or damaged."""
        choices = preferences.recalled(cls(), "live")
        choices.tolerances = cls().tolerances | choices.tolerances
        with suppress(TypeError):
            if (
                choices.source in SOURCES
                and choices.method in METHODS
                and choices.averaged in range(1, MOST_AVERAGED + 1)
                and all(isinstance(detail, str) for detail in choices.details.values())
                and len(choices.readouts) == len(cls().readouts)
                and all(name in QUANTITIES for name in choices.readouts)
                and all(0 <= tolerance < math.inf for tolerance in choices.tolerances.values())
            ):
                return choices
        return cls()

    def save(self) -> None:
        preferences.save(vars(self), "live")


@dataclass
class Shown:
    """What all read-outs draw. Phases are shown in `unit`, of which `per_rad` make a radian."""

    choices: LiveChoices
    unit: str = "rad"
    per_rad: float = 1.0
    limits: dict[str, float] = field(default_factory=dict)  # the setup's, by quantity
    aim_rad: dict[int, float] = field(default_factory=dict)  # the setup's, by Noll number
    reading: Reading | None = None
    stale: bool = False
    trend: Trend | None = None
    outcomes: dict[str, Conformity] = field(default_factory=dict)  # of each quantity against its `bound`

    @property
    def trusted(self) -> Reading | None:
        return self.reading if self.reading and self.reading.verdict != "bad" else None

    @property
    def best(self) -> Reading | None:
        return self.trend.best if self.trend else None

    def bound(self, name: str) -> float:
        """A quantity's limit or, without one, its aim."""
        return self.limits.get(name, self.choices.tolerances[name])

    def scale(self, quantity: Quantity) -> float:
        """Shown value over stored value."""
        return self.per_rad if quantity.unit else 1.0

    def written(self, value: float, quantity: Quantity = QUANTITIES["rms"]) -> str:
        """With fixed decimals, so that a changing number stands still."""
        return f"{value * self.scale(quantity):z.{DECIMALS[self.unit] if quantity.unit else 3}f}".replace("-", "−")


def age_text(age_s: float) -> str:
    """As in "3 min old"."""
    for unit, seconds in ("days", 86400), ("h", 3600), ("min", 60):
        if age_s >= 2 * seconds:
            return f"{age_s / seconds:.0f} {unit} old"
    return f"{age_s:.0f} s old"
