"""Whether the known phases tell a wavefront from its twin.

A pupil phase Φ(x) and its twin −Φ(−x) give the same image. With a known phase θ in the pupil, the wavefronts φ(x) and
−φ(−x) − 2 even(θ) are therefore alike in that frame. Only frames whose even parts differ can tell them apart. If all
share one even part, the twin is far from flat when that part is strong, and the flatter of the two is believed.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from srop_core.optics.geometry import LEAST_DEFOCUS_RAD
from srop_core.optics.grid import Grid
from srop_core.optics.pupil import Bench

LEAST_EVEN_RAD = LEAST_DEFOCUS_RAD / math.sqrt(3)  # the RMS of that much defocus
_GRID = Grid.of(48)


class Symmetry(NamedTuple):
    """The even parts of the known phases, in rad RMS."""

    strongest_rad: float
    spread_rad: float  # between the two frames that differ most

    @property
    def has_twin(self) -> bool:
        """Whether the twin fits the frames about as well: they are, in effect, of one plane."""
        return self.spread_rad < LEAST_EVEN_RAD

    @property
    def ambiguous(self) -> bool:
        """Whether the twin is also about as likely, so that the signs of the even terms are a guess."""
        return self.has_twin and self.strongest_rad < LEAST_EVEN_RAD


def symmetry(bench: Bench) -> Symmetry:
    """Of this bench's known phases."""
    return _symmetry(bench.optical_part)


@lru_cache(maxsize=8)
def _symmetry(bench: Bench) -> Symmetry:
    known, inside = bench.diversity_rad(_GRID), _GRID.rho <= 1
    even = (known + known[:, ::-1, ::-1])[:, inside] / 2
    sizes = even.std(1)
    # The frame furthest from any one frame is an end of the range.
    end = even[(even - even[0]).std(1).argmax()]
    return Symmetry(float(sizes.max()), float((even - end).std(1).max()))
