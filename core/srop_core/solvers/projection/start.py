"""The first guess."""

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.solvers.contract import Problem
from srop_core.solvers.projection.planes import Planes, phasor_of

WARM_MISFIT_GAIN = 0.8  # a warm start must explain the new frame this much better than the first guess does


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
    if bench.calibration.initial_rad is None:
        raise InputError('initial_phase_file is missing: initial_phase = "file" needs a phase map in radians.')
    return phasor_of(planes.lit * bench.on_grid(bench.calibration.initial_rad, bench.grid))
