"""SROP, the paper's Algorithm 1: Gerchberg-Saxton that keeps the s largest phases. `projection.cycle` has the steps."""

from collections.abc import Iterator

from srop_core.methods.projection.cycle import Cycle
from srop_core.methods.projection.planes import Planes
from srop_core.solution import Problem, Snapshot

DEFAULT_SHARE = 0.1  # of the pupil's pixels: about the most that the algorithm recovers
RMS_STEP_RAD = 2e-6  # well above the rounding of single precision


def solve(problem: Problem) -> Iterator[Snapshot]:
    """With the given sparsity, or else a tenth of the pixels."""
    planes = Planes(problem)
    sparsity = problem.bench.setup.solver.sparsity or round(DEFAULT_SHARE * planes.count)
    yield from Cycle(problem, planes, min(sparsity, planes.count)).snapshots(problem, "SROP", RMS_STEP_RAD)
