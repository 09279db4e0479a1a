"""What the session holds: frames, finished runs, and how they are displayed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.zernike import ORDERINGS
from srop_core.result import Result
from srop_core.settings import Setup

if TYPE_CHECKING:
    from srop_core.io.images import FrameStack

UNITS = ("rad", "waves", "nm")
MOST_HELD_PX = 20_000_000


class Source:
    """Measured frames. Small files are read at once, so that the camera's program can overwrite them."""

    def __init__(self, frames: "FrameStack | Array", name: str) -> None:
        self.name, self.shape = name, tuple(frames.shape)
        if not isinstance(frames, np.ndarray) and math.prod(self.shape) <= max(MOST_HELD_PX, math.prod(self.shape[1:])):
            with frames:
                frames = frames.read()
        self._frames = frames

    @property
    def held(self) -> Array | None:
        """The frames, if they are in memory."""
        return self._frames if isinstance(self._frames, np.ndarray) else None

    def read(self, indices: Sequence[int] | None = None) -> Array:
        if isinstance(self._frames, np.ndarray):
            return self._frames if indices is None else self._frames[list(indices)]
        return self._frames.read(indices)

    def close(self) -> None:
        if not isinstance(self._frames, np.ndarray):
            self._frames.close()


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

    @property
    def name(self) -> str:
        return f"{self.number} {self.result.method}"


@dataclass(frozen=True)
class Display:
    """Choices that change no number."""

    unit: str = "rad"
    ordering: str = "noll"
    largest_first: bool = False
    wrap: bool = False
    keep_runs: bool = True

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Display":
        """Whatever is missing or damaged takes its default."""
        allowed = {"unit": UNITS, "ordering": tuple(ORDERINGS)}
        names = [entry.name for entry in fields(cls)]
        return cls(**{name: stored[name] for name in names if stored.get(name) in allowed.get(name, (False, True))})

    def per_rad(self, setup: Setup) -> float:
        """How many of the display's unit make a radian."""
        return {"rad": 2 * math.pi, "waves": 1.0, "nm": setup.optics.wavelength_nm}[self.unit] / (2 * math.pi)
