"""A smooth wavefront plus local defects, on a bench that is calibrated from the same frames."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter

from srop_core.arrays import Array
from srop_core.frames.measurement import Measurement
from srop_core.frames.residuals import Leftover, leftover
from srop_core.optics.grid import regridded
from srop_core.optics.pupil import Bench
from srop_core.solvers import sparse
from srop_core.solvers.contract import HIDDEN, Problem, Snapshot
from srop_core.solvers.likelihood.answer import answer
from srop_core.solvers.likelihood.estimator import Estimator, Stage
from srop_core.solvers.likelihood.fit import EXPLAINED, Fit
from srop_core.solvers.likelihood.local import (
    FEW_FRAMES,
    Attempt,
    detection_limit_rad,
    find_defects,
    find_under_clipped_core,
    follow_defects,
    sharpen_defects,
    try_single_pixels,
)
from srop_core.solvers.likelihood.parameters import FIRST_NOLL
from srop_core.solvers.likelihood.search import search
from srop_core.solvers.likelihood.smooth import refine, uncertainty

# With this much unexplained, in a bright frame or in any, the smooth fit has been pulled off course by what it lacks.
_MARKED, _GROSS = 0.018, 0.06
_LOW_ORDERS = slice(5 - FIRST_NOLL, 16 - FIRST_NOLL)
_SPIKY = 0.75  # fine over whole RMS: single pixels give 0.9, pits a few pixels wide 0.55
_SPARSE_ITERATIONS = 800


class _Lock(NamedTuple):
    """What a frame with defects hands to the next. A clean one is solved from cold about as quickly."""

    fit: Fit
    attempt: Attempt
    flux_offset: Array  # the fitted flux less its first guess, which follows the exposure


def solve(problem: Problem) -> Iterator[Snapshot]:
    if _speckled(problem.measurement, problem.bench.geometry.sampling) and (yield from _random_pixels(problem)):
        return
    estimator = Estimator(problem, reach=1.7 if len(problem.measurement.counts_adu) <= FEW_FRAMES else 1.3)
    flux, guess = estimator.layout.flux, estimator.first_guess()
    lock: _Lock | None = None

    def stages() -> Iterator[Stage]:
        nonlocal lock
        attempt = None
        if isinstance(last := problem.warm, _Lock) and last.fit.x.size == guess.size:
            x = last.fit.x.copy()
            x[flux] = guess[flux] + last.flux_offset
            estimator.layout.slanted = bool(x[estimator.layout.slant][0])
            if (yield from follow_defects(estimator, last.fit, last.attempt._replace(x=x))):
                attempt = last.attempt
                yield from _finish(estimator, attempt)
        attempt = attempt or (yield from _start_cold(estimator))
        if attempt and "unresolved_rad" not in estimator.evidence and estimator.hidden_share() < HIDDEN:
            lock = _Lock(estimator.fit, attempt, (estimator.fit.x - guess)[flux])

    yield from estimator.snapshots(stages(), lambda: replace(answer(estimator), warm=lock))


def _start_cold(estimator: Estimator) -> Generator[Stage, None, Attempt | None]:
    """Returns the attempt that found the defects, or None if there are none."""
    layout, evidence = estimator.layout, estimator.evidence
    estimator.used = estimator.measurement.usable  # a lost lock may have taken sound pixels for hot
    found = yield from search(estimator, 0.15)
    yield from refine(estimator, found, 0.2)
    smooth, (before, unseen) = estimator.fit, _leftover(estimator)
    estimator.sigma_rad, evidence["uncertainty_rad"] = uncertainty(smooth, layout.free())

    marked = before > np.clip(4 * unseen, _MARKED, _GROSS)
    gross = marked and layout.frames <= FEW_FRAMES
    evidence["wings_agree"] = smooth.tempering < EXPLAINED
    attempt, turns = None, [[Attempt(smooth.x)]]
    if gross:
        plain = _plain(estimator, found)
        turns = _rival_attempts(estimator, plain)
        if estimator.hidden_share() > HIDDEN:
            attempt = yield from find_under_clipped_core(estimator, plain, 0.25)
            evidence["wings_agree"] = attempt is not None
    attempt = attempt or (yield from find_defects(estimator, turns, gross, (0.25, 0.65)))
    evidence["detection_limit_rad"] = limit_rad = detection_limit_rad(estimator.fit)
    if not marked and not _stands_out(estimator, limit_rad):
        estimator.fit = smooth  # the freedom of the local maps would only add noise
        return None

    yield from sharpen_defects(estimator, attempt, (0.65, 0.95))
    yield from _finish(estimator, attempt)
    if estimator.fit.tempering < EXPLAINED < smooth.tempering:
        evidence.pop("rival_rad", None)  # the rivals were of a model without defects
    return attempt


def _finish(estimator: Estimator, attempt: Attempt) -> Iterator[Stage]:
    """Tries defects that are too fine as single pixels, and says how well the fit is known."""
    evidence = estimator.evidence
    evidence["detection_limit_rad"] = detection_limit_rad(estimator.fit)
    fine_rad, whole_rad = _fine_structure_rad(estimator)
    spiky = fine_rad > max(_SPIKY * whole_rad, 0.05)
    if spiky and not (yield from try_single_pixels(estimator, attempt, 0.95)):
        evidence["unresolved_rad"] = fine_rad
    estimator.fit.settled = True  # the rounds are a fixed schedule; the verdict judges where they ended
    # Defects that are too faint to be placed still move the terms, about as much again as the noise does.
    sigma_rad, map_rad = uncertainty(estimator.fit, estimator.layout.free(wide=True))
    estimator.sigma_rad, evidence["uncertainty_rad"] = 2**0.5 * sigma_rad, 2**0.5 * map_rad


def _plain(estimator: Estimator, found: Array) -> Array:
    """The search's low orders and scale. It owes nothing to the smooth fit, whose learnt priors are forgotten too."""
    layout, plain = estimator.layout, found.copy()
    estimator.sigma[:] = estimator.first_sigma
    plain[_LOW_ORDERS.stop : layout.shared] = 0
    plain[layout.scale] = found[layout.scale]
    return plain


def _rival_attempts(estimator: Estimator, plain: Array) -> list[list[Attempt]]:
    # Large defects mislead the search, so a flat start comes first unless the aberration is large.
    flat = estimator.first_guess()
    first, second = (flat, plain) if np.linalg.norm(plain[_LOW_ORDERS]) < 0.6 else (plain, flat)
    rough = Attempt(plain, phase=(0.2, 0.02), opacity=(3, 3))  # structure all over the pupil, not a few defects
    shaded = Attempt(first, opacity=(0.24, 0.06))  # a pupil that is clipped or unevenly lit
    return [[Attempt(first)], [rough, shaded], [Attempt(second)]]


def _fine_structure_rad(estimator: Estimator) -> tuple[float, float]:
    """RMS of the local map's structure at the limit of resolution, and of all of it."""
    grid, local = estimator.fit.model.grid, estimator.fit.local_rad
    assert local is not None
    fine = local - gaussian_filter(local, estimator.sampling / estimator.wide_half_px * grid.diameter_px / 2)
    inside = estimator.fit.model.pupil.inside
    return float(fine[inside].std()), float(local[inside].std())


def _stands_out(estimator: Estimator, limit_rad: float) -> bool:
    """Whether a local map passes the detection limit. The rim is left out: every error of the model gathers there."""
    fit, bench = estimator.fit, estimator.bench
    assert fit.local_rad is not None and fit.opacity is not None
    inner = binary_erosion(bench.inside(), iterations=max(1, bench.grid.size // 32))
    local, opacity = (regridded(values, fit.model.grid, bench.grid) * inner for values in (fit.local_rad, fit.opacity))
    return bool(max(abs(local).max(), opacity.max()) > max(0.7 * limit_rad, 0.15))


def _leftover(estimator: Estimator) -> Leftover:
    fit = estimator.fit
    view = fit.model.view
    noise = view.noise(estimator.measurement)
    return leftover(view.signal_adu, fit.image.signal_adu, fit.residual != 0, noise)


def _speckled(measurement: Measurement, sampling: float) -> bool:
    """Whether speckle reaches the frame's edge, as from single random pixels. Unlike noise, it is smooth up close."""
    counts = measurement.counts_adu[0]
    rim = max(4, min(counts.shape) // 10)
    lag = max(2, round(2 * sampling))
    sides = [counts[:rim], counts[-rim:], counts[:, :rim].T, counts[:, -rim:].T]
    near, far = (sum(float(abs(side[:, step:] - side[:, :-step]).mean()) for side in sides) for step in (1, lag))
    return min(counts.shape) > 4 * lag and near < 0.93 * far


def _random_pixels(problem: Problem) -> Generator[Snapshot, None, bool]:
    """Tries `sparse`. Returns whether it explained the frames down to their noise."""
    setup, measurement = problem.bench.setup, problem.measurement
    limit = setup.solver.max_iterations
    budget = setup.changed(solver={"max_iterations": min(limit or _SPARSE_ITERATIONS, _SPARSE_ITERATIONS)})
    for last in sparse.solve(replace(problem, bench=Bench(budget, problem.bench.calibration))):
        yield last._replace(stage="trying random pixels", progress=0.0, converged=False)
    solution = last.solution()
    model = solution.model_adu - measurement.background_adu[:, None, None]
    left = leftover(measurement.signal_adu, model, measurement.usable, measurement.noise)
    if not last.converged or left.unexplained > 0.02 or solution.unknowns > 0.8 * problem.bench.inside().sum():
        return False
    yield last
    return True
