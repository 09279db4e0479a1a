"""The cycle of projections that SROP and Gerchberg-Saxton share.

Numerals are the steps of Algorithm 1 in Thao, Luke, Soloviev and Verhaegen, "Phase retrieval with sparse phase
constraint". The loop keeps the unit phasors exp(iΦ) in place of Φ, so it needs no exponential and no arctangent.
"""

import math
from collections.abc import Iterator

import numpy as np

from srop_core.arrays import Array
from srop_core.solvers.contract import Problem, Snapshot, Solution
from srop_core.solvers.projection.planes import TINY, Planes, energy
from srop_core.solvers.projection.start import first_phasor

ITERATION_LIMIT = 1200  # the paper's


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
        limit = solver.max_iterations or ITERATION_LIMIT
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
