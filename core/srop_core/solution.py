"""What every method takes and gives: `solve(problem)` yields one `Snapshot` an iteration, and at least one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.optics.pupil import Bench
from srop_core.result import Fitted
from srop_core.settings.setup import Calibration

HIDDEN = 0.4  # with more of the light than this on saturated pixels, the core is lost and only the wings speak
LEAST_HEIGHT_RAD = 0.15  # of a defect: lower ones are not told from errors of the model


@dataclass(frozen=True, eq=False)
class Problem:
    """`warm` is the `Solution.warm` of the same method for the frame before, or None for a cold start."""

    bench: Bench
    measurement: Measurement
    warm: object = None


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What a method that fits the bench has found, for the verdict."""

    shape: str  # the hypothesis that won
    components: frozenset[str]  # the names of the model's
    scale: float  # true over declared sampling
    blur: float  # Gaussian σ the widest way, in λ·F, beside the source's own size
    softness: float  # σ of all blur that was fitted and not known, the source's included, where screens were fitted too
    focus_rad: float  # fitted less declared defocus
    rim_intensity: float  # over the declared
    gain_e_per_adu: float
    tempering: float
    model_error: float  # of each pixel's signal, beyond what any camera has
    spread_rad: float  # RMS of the structure beyond the terms, if that is all over the pupil
    mottle: float  # RMS of the amplitude that screens have taken where light still passes, beyond a smooth beam
    unresolved_rad: float  # defects that are finer than the frames resolve
    explained: bool  # a search for any other structure found only noise left
    ray_misfit: float | None = None  # of a fit by rays, which is to be judged at its own resolution
    wings_agree: bool  # the answer is sure even without an overexposed core


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """What a method knows of its map's RMS error, without piston, tilt and focus. The verdict adds the symptoms."""

    smooth_rad: float  # from noise and from all that the bench may be
    fine_rad: float = 0.0  # the same for structure beyond the terms
    rival_rad: float = 0.0  # how far off the furthest map lies that was found to fit about as well
    spread_rad: float = 0.0  # how far the answer moves with another model, or another part of the data
    band_cycles: float = math.inf  # the finest detail that stands out of the noise
    terms_rad: Array | None = None  # standard errors of Noll 1, 2, ...


class RestoredScene(NamedTuple):
    """The object of a scene, and how well it explains the frames."""

    object_adu: Array  # as a perfect lens would show it, on the crop's pixels
    chi_squared: float  # of the frequencies that were fitted
    unexplained: float  # the share of their signal that is left beyond the noise


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A method's answer. Maps lie on `bench.grid`; their values outside the pupil are ignored."""

    phase_rad: Array
    wrapped: bool
    model_adu: Array  # like `Measurement.counts_adu`, background included
    amplitude: Array
    spot_adu: Array | None = None  # the model without a background, as the mean of the frames
    subpixel_rad: float = 0.0  # RMS of the fitted detail that the map's pixels average away
    unknowns: int  # how many numbers were fitted to the frames
    sparsity: int | None = None
    used: Mask | None = None  # the pixels that the fit trusted, if fewer than `Measurement.usable`
    defect_rad: Array | None = None
    opacity: Array | None = None  # the share of the amplitude that is lost
    dust: Array | None = None  # the local part of that
    detection_limit_rad: float | None = None  # where defects were sought
    uncertainty: Uncertainty | None = None
    fitted: tuple[Fitted, ...] = ()
    evidence: Evidence | None = None
    calibration: Calibration | None = None  # of a calibration
    scene: RestoredScene | None = None
    warm: object = None


class Snapshot(NamedTuple):
    """One iteration. Its two functions read the solver's live state: call them before taking the next snapshot."""

    stage: str
    progress: float  # from 0 to 1
    step_rad: float  # ‖Φₖ − Φₖ₊₁‖ over the pixels of the map
    misfit: float  # ‖√model − √data‖ / ‖√data‖, without the background
    converged: bool  # True only on the last snapshot, and only if the method's own stopping rule was met
    phase_rad: Callable[[], Array]  # cheap enough for every iteration
    solution: Callable[[], Solution]


Solve = Callable[[Problem], Iterator[Snapshot]]
