"""Relaxed averaged alternating reflections (Luke, Inverse Problems 21, 37, 2005) round SROP's sparse set.

Plain projections stop in the first hollow. Reflections keep what is left unexplained, and so climb out again.
"""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.solvers.projection.cycle import keep_largest
from srop_core.solvers.projection.planes import TINY, Planes, energy

BETA = 0.95


class Reflections:
    """The iterate u is a whole far field. Its image in the pupil is kept too, and stands for the unknown pixels."""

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
