"""A smooth wavefront of as few Zernike terms as the data support, each with an error bar."""

from collections.abc import Iterator

from srop_core.inference.continuation import WarmStart, track
from srop_core.inference.estimate import Estimate
from srop_core.inference.least_squares import quasi_newton
from srop_core.inference.selection import considering, select_effects, select_terms
from srop_core.inference.uncertainty import uncertainty_of
from srop_core.methods.answer import Conclusion
from srop_core.methods.steps import Steps, from_cold, shown, solved
from srop_core.model.observation import TIGHT_REACH
from srop_core.solution import Problem, Snapshot


def solve(problem: Problem) -> Iterator[Snapshot]:
    """On a tight window round the spot, which a few terms fill."""
    return solved(problem, _steps, TIGHT_REACH)


def _steps(guess: Estimate, warm: WarmStart | None) -> Steps:
    full = warm and (yield from shown("tracking", (0, 0.7), 8, track(warm, guess)))
    if warm and full:
        considered, age = considering(full, warm.considered), warm.age + 1
    else:
        full, age = (yield from from_cold(guess, 0.7)), 0
        full, considered = yield from shown("fitting the bench", (0.7, 0.8), 20, select_effects(full))
    assert considered.hessian
    full = full.changed(hessian=considered.hessian.of(full.layout))
    few, free = select_terms(full, guess.bench.setup.solver.sparsity)
    few = yield from shown("selecting terms", (0.8, 1), 4, quasi_newton(few, free, steps=30, tolerance=0.2))
    few, sparsity = few if full.converged else few.changed(stop=full.stop), free[few.layout.slices["terms"]].sum() - 1
    warm = WarmStart(full, guess, None, considered.hessian, age)
    return Conclusion(few, uncertainty_of(considered), sparsity=int(sparsity), warm=warm)
