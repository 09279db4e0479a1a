"""Gerchberg-Saxton (Optik 35, 237, 1972) for one frame or a focus stack: SROP without its sparsity step."""

from collections.abc import Iterator

from srop_core.solvers.contract import Problem, Snapshot
from srop_core.solvers.projection.cycle import Cycle
from srop_core.solvers.projection.planes import Planes

RMS_STEP_RAD = 1e-5
STACK_RMS_STEP_RAD = 2e-3  # a stack converges fast, so a short step means that little is left


def solve(problem: Problem) -> Iterator[Snapshot]:
    setup = problem.bench.setup
    planes = Planes(problem, "cut")
    cycle = Cycle(problem, planes, None, setup.solver.free_amplitude)
    stack = planes.frames > 1
    yield from cycle.snapshots(problem, "Gerchberg-Saxton", STACK_RMS_STEP_RAD if stack else RMS_STEP_RAD)
