"""The cycle of projections that SROP and Gerchberg-Saxton share, and the reflections with which `sparse` searches.

Numerals are the steps of Algorithm 1 in Thao, Luke, Soloviev and Verhaegen, "Phase retrieval with sparse phase
constraint". The loop keeps the unit phasors exp(iΦ) in place of Φ, so it needs no exponential and no arctangent.
"""

import math
from collections.abc import Iterator

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.methods.projection.planes import TINY, Planes, energy
from srop_core.model.fourier import phasor_of
from srop_core.solution import Problem, Snapshot, Solution

WARM_MISFIT_GAIN = 0.8  # a warm start must explain the new frame this much better than the first guess does
PAPER_ITERATIONS = 1200  # the paper's
BETA = 0.95


def first_phasor(problem: Problem, planes: Planes) -> Array:
    """exp(iΦ₀), and 1 outside the pupil: the last frame's answer if it fits this one, or else the chosen start."""
    cold = _chosen(problem, planes)
    warm = problem.warm
    if not (isinstance(warm, np.ndarray) and warm.shape == cold.shape and np.isfinite(warm).all()):
        return cold
    warm = np.where(planes.lit, phasor_of(np.angle(warm)), np.complex64(1))
    warm_misfit, cold_misfit = (planes.misfit(planes.to_camera(guess * planes.amplitude)) for guess in (warm, cold))
    return warm if warm_misfit < WARM_MISFIT_GAIN * cold_misfit else cold


def _chosen(problem: Problem, planes: Planes) -> Array:
    bench = problem.bench
    choice = bench.setup.solver.initial_phase
    if choice == "flat":
        return np.ones(planes.lit.shape, np.complex64)
    if choice == "random":
        return phasor_of(planes.lit * np.random.default_rng(0).uniform(-np.pi, np.pi, planes.lit.shape))
    if bench.arrays.initial_rad is None:
        raise InputError('initial_phase_file is missing: initial_phase = "file" needs a phase map in radians.')
    return phasor_of(planes.lit * bench.on_grid(bench.arrays.initial_rad, bench.grid))


class Cycle:
    """The iterate. A `sparsity` of None leaves step (vi) out. `momentum` carries on that share of the last move."""

    def __init__(
        self,
        problem: Problem,
        planes: Planes,
        sparsity: int | None,
        free_amplitude: bool = False,
        momentum: float = 0.0,
    ) -> None:
        self.planes, self.sparsity, self.free_amplitude = planes, sparsity, free_amplitude
        self._even = planes.weight is None and not free_amplitude  # then the aperture in `planes` is all of χ
        self._momentum = momentum
        self._last: Array | None = None
        self.phasor = first_phasor(problem, planes)
        self._amplitude = planes.amplitude.astype(np.complex64)  # products of one type are twice as fast

    def iterate(self) -> tuple[float, float]:
        """Go from Φₖ to Φₖ₊₁. Returns the step, measured along chords of the unit circle, and the misfit of Φₖ."""
        planes = self.planes
        x = self.phasor if self._even else self._amplitude * self.phasor  # (i)
        far = planes.to_camera(x)  # (ii)
        misfit = planes.keep_correction(far)  # (iii), as Y − X
        y = planes.to_pupil(far)  # (iv), as y − x
        y += x
        if self._momentum:
            last, self._last = self._last, y
            y = y.copy() if last is None else y + self._momentum * (y - last)
        y += TINY
        magnitude = np.abs(y)
        if self.free_amplitude:
            self._amplitude[...] = magnitude * planes.lit * math.sqrt(planes.energy / energy(magnitude))
        y *= np.reciprocal(magnitude, out=magnitude)  # (v)
        if self.sparsity is not None and self.sparsity < planes.count:
            keep_largest(y, planes.weight, self.sparsity)  # (vi)
        step_rad = math.sqrt(energy(y - self.phasor))
        self.phasor = y
        return step_rad, misfit

    def phase_rad(self) -> Array:
        return np.angle(self.phasor)

    def solution(self) -> Solution:
        planes = self.planes
        free = planes.count * (2 if self.free_amplitude else 1) if self.sparsity is None else self.sparsity
        return Solution(
            phase_rad=self.phase_rad(),
            wrapped=True,
            model_adu=planes.model_adu(self._amplitude * self.phasor),
            amplitude=self._amplitude.real / self._amplitude.real.max(),
            unknowns=free + planes.frames,
            sparsity=self.sparsity,
            warm=self.phasor,
        )

    def snapshots(self, problem: Problem, stage: str, default_rms_step_rad: float) -> Iterator[Snapshot]:
        """Iterate until a step is shorter than the tolerance, or to the iteration limit."""
        solver = problem.bench.setup.solver
        limit = solver.max_iterations or PAPER_ITERATIONS
        tolerance_rad = solver.tolerance_rad
        if tolerance_rad is None:
            tolerance_rad = default_rms_step_rad * math.sqrt(self.planes.count)
        for done in range(1, limit + 1):
            step_rad, misfit = self.iterate()
            converged = step_rad < tolerance_rad
            progress = 1.0 if converged else done / limit
            yield Snapshot(stage, progress, step_rad, misfit, converged, self.phase_rad, self.solution)
            if converged:
                return


def keep_largest(phasor: Array, weight: Array | None, count: int) -> None:
    """Zero all phases but the `count` that cost most to zero, A² (1 − cos Φ): with even light, the largest."""
    saving = phasor.real.copy() if weight is None else (phasor.real - 1) * weight
    ranked = saving.flatten()
    ranked.partition(count)
    np.putmask(phasor, saving >= ranked[count], 1)


class Reflections:
    """Relaxed averaged alternating reflections (Luke, Inverse Problems 21, 37, 2005) round SROP's sparse set.

    They keep what is left unexplained, and so climb out of local minima. The iterate u is a whole far field. Its image
    in the pupil is kept too, and stands for the unknown pixels.
    """

    uncertainty_rad = 1.0  # a search knows nothing of its error

    def __init__(self, planes: Planes, phasor: Array, sparsity: int) -> None:
        self.planes, self.phasor, self._sparsity = planes, phasor, sparsity
        self._amplitude = planes.amplitude.astype(np.complex64)
        self._near = self._amplitude * phasor
        self._far = planes.to_camera(self._near).copy()
        self._correction = np.empty_like(self._far)
        self.misfit = math.inf

    def iterate(self) -> float:
        """u ← β P_sparse(u + 2e) + (1 − β) u + (1 − 2β) e, where u + e has the measured modulus. Returns the step."""
        planes, correction = self.planes, self._correction
        correction[...] = self._far
        planes.keep_correction(correction)
        self._far *= np.float32(1 - BETA)
        self._far += np.float32(1 - 2 * BETA) * correction
        near_correction = planes.to_pupil(correction)

        phasor = self._near + 2 * near_correction + TINY
        phasor *= np.reciprocal(np.abs(phasor))
        if self._sparsity < planes.count:
            keep_largest(phasor, planes.weight, self._sparsity)
        step_rad = math.sqrt(energy(phasor - self.phasor))
        self.phasor = phasor

        field = self._amplitude * phasor
        self._near = BETA * field + (1 - BETA) * self._near + (1 - 2 * BETA) * near_correction
        far = planes.to_camera(field)
        self.misfit = planes.misfit(far)
        far *= np.float32(BETA)
        self._far += far
        return step_rad

    def phase_rad(self) -> Array:
        return np.angle(self.phasor)
