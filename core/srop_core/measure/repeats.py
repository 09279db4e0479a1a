"""Solves repeated measurements, on several cores if there are many, and gathers their mean as they come."""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial

from srop_core.analysis.repeats import Repeats
from srop_core.io.pairing import Repeat
from srop_core.measure.retrieve import Retrieval
from srop_core.optics.geometry import check_optics, refuse_beam
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays
from srop_core.workers import Pool


def solve_repeats(
    repeats: Iterable[Repeat],
    setup: Setup,
    arrays: SetupArrays,
    workers: int = 1,
    report: Callable[[int], object] = lambda done: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Result:
    """The mean of all, or of those done when `cancelled()` says so. One worker solves them in this process."""
    refuse_beam(setup, "be averaged over repeats")
    check_optics(setup)
    gathered = Repeats()
    with closing(Pool(partial(_solved, setup, arrays), workers if workers > 1 else 0)) as pool:
        for repeat, outcome in pool.map(repeats, cancelled):
            if isinstance(outcome, Result):
                gathered.add(outcome, repeat.name, repeat.number)
            else:
                gathered.leave_out(str(outcome), repeat.name, repeat.number)
            report(gathered.seen)
    return gathered.result(arrays)


def _solved(setup: Setup, arrays: SetupArrays, repeat: Repeat) -> Result | str:
    content = repeat.content
    return content if isinstance(content, str | Result) else Retrieval(content, setup, arrays).run()
