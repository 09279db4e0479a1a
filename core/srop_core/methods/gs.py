"""Gerchberg-Saxton (Optik 35, 237, 1972) for one frame or a focus stack: SROP without its sparsity step."""

from collections.abc import Iterator

from srop_core.frames.noise import border
from srop_core.methods.projection.cycle import Cycle
from srop_core.methods.projection.planes import Planes
from srop_core.solution import Problem, Snapshot

RMS_STEP_RAD = 1e-5
STACK_RMS_STEP_RAD = 5e-3  # a stack converges fast, so a short step means that little is left
STACK_MOMENTUM = 0.6  # halves the iterations; one frame runs as in the paper
DARK_SHARE = 0.05


def solve(problem: Problem) -> Iterator[Snapshot]:
    """A stack averages its frames' fields, and adds momentum."""
    setup = problem.bench.setup
    planes = Planes(problem, cut_noise=True, dark_beyond=_ends_in_the_dark(problem))
    stack = planes.frames > 1
    cycle = Cycle(problem, planes, None, setup.solver.free_amplitude, STACK_MOMENTUM * stack)
    yield from cycle.snapshots(problem, "Gerchberg-Saxton", STACK_RMS_STEP_RAD if stack else RMS_STEP_RAD)


def _ends_in_the_dark(problem: Problem) -> bool:
    """Whether little light would be missing even if the level at the frame's edge held over the rest of the period.

    Nothing else keeps the iteration from hiding each flaw of its model out there, as a rough phase.
    """
    bench, signal = problem.bench, problem.measurement.signal_adu
    period_px = bench.grid.diameter_px * bench.geometry.sampling
    missing_px = period_px**2 - min(signal.shape[1], period_px) * min(signal.shape[2], period_px)
    return bool(border(signal).mean() * missing_px < DARK_SHARE * signal.sum() / len(signal))
