"""What every method takes and gives: `solve(problem)` yields one `Snapshot` an iteration, and at least one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.optics.pupil import Bench
from srop_core.result import Fitted

HIDDEN = 0.4  # with more of the light than this on saturated pixels, the core is lost and only the wings speak


@dataclass(frozen=True, eq=False)
class Problem:
    """`warm` is the `Solution.warm` of the same method for the frame before, or None for a cold start."""

    bench: Bench
    measurement: Measurement
    warm: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A method's answer. Maps lie on `bench.grid`; their values outside the pupil are ignored."""

    phase_rad: Array
    wrapped: bool
    model_adu: Array  # like `Measurement.counts_adu`, background included
    amplitude: Array
    unknowns: int  # how many numbers were fitted to the frames
    sparsity: int | None = None
    used: Mask | None = None  # the pixels that the fit trusted, if fewer than `Measurement.usable`
    defect_rad: Array | None = None
    opacity: Array | None = None  # the share of the amplitude that dust blocks
    sigma_rad: Array | None = None  # standard errors of Noll 1, 2, ...
    fitted: tuple[Fitted, ...] = ()
    evidence: dict[str, float] = field(default_factory=dict)  # figures for the verdict
    warm: Any = None


class Snapshot(NamedTuple):
    """One iteration. Its two functions read the solver's live state: call them before taking the next snapshot."""

    stage: str
    progress: float  # from 0 to 1
    step_rad: float  # ‖Φₖ − Φₖ₊₁‖ over the pixels of the map
    misfit: float  # ‖√model − √data‖ / ‖√data‖, without the background
    converged: bool  # True only on the last snapshot, and only if the method's own stopping rule was met
    phase_rad: Callable[[], Array]  # cheap enough for every iteration
    solution: Callable[[], Solution]


Method = Callable[[Problem], Iterator[Snapshot]]
