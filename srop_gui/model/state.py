"""A session's finished runs, and how they are displayed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from srop_core.arrays import Array
from srop_core.optics.zernike import ORDERINGS
from srop_core.result import Result
from srop_core.settings import Diversity, Optics, Setup

UNITS = ("rad", "waves", "nm")
DECIMALS = {"rad": 3, "waves": 4, "nm": 1}  # each resolves about a milliradian
MOST_RUNS = 30
# One solve of frames, or their calibration; the mean of frames as repeats, or of other runs; a map from a file.
Origin = Literal["frames", "calibration", "repeats", "mean", "map"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A result and where it came from. Runs of one `series` share a convergence plot."""

    number: int
    series: int
    source_name: str
    picked: tuple[int, ...] | None
    result: Result
    truth_rad: Array | None = None
    error_history_rad: Array | None = None
    origin: Origin = "frames"
    label: str = ""  # the name that the user gave it
    time: str = ""  # ISO 8601, if it is known

    @property
    def title(self) -> str:
        result = self.result
        mean = f", mean of {result.repeats}" * (result.repeats > 1)
        serial = None if self.origin == "map" else result.setup.part.serial
        return self.label or (serial or self.source_name) + mean

    @property
    def name(self) -> str:
        return f"{self.number} {self.result.method}"


class Runs(list[Run]):
    """The table of results, oldest first, of which one may be `shown`. Each change is announced."""

    def __init__(self, announce: Callable[[], object]) -> None:
        self.shown: Run | None = None
        self._announce = announce

    @property
    def next_number(self) -> int:
        return self[-1].number + 1 if self else 1

    def show(self, run: Run | None) -> None:
        self.shown = run
        self._announce()

    def add(self, run: Run) -> None:
        """It goes on show, unless it is a map that is loaded beside another result."""
        self.append(run)
        self.shown = self.shown if run.origin == "map" and self.shown else run
        self.keep(self.worth_keeping(MOST_RUNS))

    def revise(self, run: Run, other: Run) -> None:
        self[self.index(run)] = other
        self.show(other if self.shown is run else self.shown)

    def keep(self, runs: Sequence[Run]) -> None:
        """Drop the others."""
        self[:] = runs
        self.show(self.shown if self.shown in runs else None)

    def worth_keeping(self, newest: int) -> list[Run]:
        """That many of the newest, and those never dropped unasked: named, or the last on a set of measured frames."""
        last = {run.series: run for run in self if not run.result.setup.simulation}
        kept = {*self[-newest:], *last.values(), self.shown}
        return [run for run in self if run.label or run in kept]


@dataclass(frozen=True)
class Display:
    """Choices that change no number."""

    unit: str = "rad"
    ordering: str = "noll"
    largest_first: bool = False
    wrap: bool = False
    keep_runs: bool = True
    smooth: bool = True
    contours: bool = False
    radii: bool = False  # on the maps' axes, in place of mm

    @classmethod
    def from_dict(cls, stored: Mapping[str, object]) -> "Display":
        """Whatever is missing or damaged takes its default."""
        allowed = {"unit": UNITS, "ordering": tuple(ORDERINGS)}
        valid = {name: stored[name] for name in vars(cls()) if stored.get(name) in allowed.get(name, (False, True))}
        return cls(**valid)  # type: ignore[arg-type]

    def per_rad(self, setup: Setup) -> float:
        """How many of the display's unit make a radian."""
        return {"rad": 2 * math.pi, "waves": 1.0, "nm": setup.optics.wavelength_nm}[self.unit] / (2 * math.pi)


FIRST_SETUP = Setup(optics=Optics(f_number=15, pixel_um=3.45), diversity=Diversity(defocus_um=(1400.0,)))
