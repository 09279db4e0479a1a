"""A smooth wavefront of as few Zernike terms as the data support, each with an error bar."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

from srop_core.arrays import Array
from srop_core.solvers.contract import Problem, Snapshot, Solution
from srop_core.solvers.likelihood.answer import answer
from srop_core.solvers.likelihood.estimator import Estimator, Stage
from srop_core.solvers.likelihood.fit import Curvature
from srop_core.solvers.likelihood.search import search
from srop_core.solvers.likelihood.selection import select_terms
from srop_core.solvers.likelihood.smooth import KNEE, learn, refine, uncertainty

_RETRY_FRAMES = 25  # a lock that never explained its frames may be in the wrong valley


@dataclass(frozen=True, eq=False)
class _Lock:
    """What one frame hands to the next."""

    x: Array
    flux_offset: Array  # the fitted flux less its first guess, which follows the exposure
    sigma_terms: Array
    curvature: Curvature | None
    model_error: float
    tempering: float
    age: int


def solve(problem: Problem) -> Iterator[Snapshot]:
    estimator = Estimator(problem, reach=1.3)
    layout, guess = estimator.layout, estimator.first_guess()
    extras: dict[str, Any] = {}

    def stages() -> Iterator[Stage]:
        lock = problem.warm if isinstance(problem.warm, _Lock) and problem.warm.x.size == layout.size else None
        if lock is None or not (yield from _track(estimator, lock, guess)):
            lock, estimator.sigma[:] = None, estimator.first_sigma
            yield from refine(estimator, (yield from search(estimator, 0.6)), 0.7)
        fit = estimator.fit
        fit.renew_curvature(layout.free())
        extras["warm"] = _Lock(
            fit.x,
            (fit.x - guess)[layout.flux],
            estimator.sigma[layout.phase].copy(),
            fit.curvature,
            fit.noise.model_error,
            fit.tempering,
            lock.age + 1 if lock else 0,
        )
        estimator.evidence["uncertainty_rad"] = uncertainty(fit, layout.free())[1]
        settled = fit.settled
        free, estimator.sigma_rad = select_terms(fit, problem.bench.setup.solver.sparsity)
        extras["sparsity"] = int(free[1 : layout.phase.stop].sum())
        for _ in fit.run(free, rounds=3, steps=10, tolerance=0.2):
            yield "selecting terms", 0.9
        fit.settled &= settled

    def solution() -> Solution:
        return replace(answer(estimator), **extras)

    return estimator.snapshots(stages(), solution)


def _track(estimator: Estimator, lock: _Lock, guess: Array) -> Generator[Stage, None, bool]:
    """Starts from the last frame's answer. Returns whether that led to a fit as good as the last."""
    if lock.tempering > 3 and lock.age >= _RETRY_FRAMES:
        return False
    layout, x = estimator.layout, lock.x.copy()
    x[layout.flux] = guess[layout.flux] + lock.flux_offset
    layout.slanted = bool(x[layout.slant][0])
    estimator.sigma[layout.phase] = lock.sigma_terms
    fit = estimator.look(x, estimator.core_half_px)
    fit.set_noise(replace(fit.noise, model_error=lock.model_error))
    fit.knee, fit.curvature, fit.tempering = KNEE, lock.curvature, lock.tempering
    fit.drop_saturated()
    for _ in fit.run(layout.free(), rounds=2, steps=12, tolerance=2):
        yield "tracking", 0.4
    learn(estimator)
    for _ in fit.run(layout.free(), rounds=2, steps=12, tolerance=0.2):
        yield "tracking", 0.7
    return fit.settled and fit.tempering < 1.5 * lock.tempering + 1
