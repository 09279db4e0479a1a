"""A bench's own pupil from a focus stack: `auto`, and then everything that it would leave out as not worth a map."""

from collections.abc import Iterator
from dataclasses import replace

from srop_core.errors import InputError
from srop_core.inference.continuation import ROUGH, WarmStart, fit_screens, recast
from srop_core.inference.estimate import Estimate, Stop
from srop_core.inference.hessian import pupil_information
from srop_core.inference.selection import LESSER_SHARE, TEST_FRAMES, considering, select_effects
from srop_core.inference.smooth import calibration_of
from srop_core.inference.uncertainty import uncertainty_of
from srop_core.methods import auto
from srop_core.methods.steps import Steps, scaled, shown, solved
from srop_core.model.detector import Patches
from srop_core.optics.geometry import defocus_advice
from srop_core.optics.twin import symmetry
from srop_core.solution import Problem, Snapshot


def solve(problem: Problem) -> Iterator[Snapshot]:
    """Raises InputError for frames of one plane."""
    if symmetry(problem.bench).has_twin:
        raise InputError(
            "A calibration needs frames at several defocus values, best five or more through the focus. "
            f"{defocus_advice(problem.bench.setup)} Then do the same on the other side."
        )
    return solved(problem, _steps)


def _steps(guess: Estimate, _: WarmStart | None) -> Steps:
    first = yield from scaled(auto.steps(guess, None), 0.5)

    # Smooth screens join whatever won, so that no structure of the bench is later taken for a part's.
    estimate, observation = first.estimate, guess.observation
    if not estimate.screens:
        window = estimate.suited_window(observation.wide_half_px, ROUGH.guard)
        estimate = recast(estimate.adding(Patches()), ROUGH, window)
    for screen in ROUGH.screens(observation, estimate.grid):
        estimate = estimate if screen.name in estimate.values else estimate.adding(screen)
    estimate = yield from shown("measuring the pupil", (0.5, 0.7), 60, fit_screens(estimate, ROUGH.rounds))
    selecting = select_effects(estimate.thinned(TEST_FRAMES), LESSER_SHARE)
    few = (yield from shown("fitting the bench", (0.7, 0.8), 60, selecting))[0]
    estimate = estimate.taking(few) if few.components != estimate.components else estimate
    estimate = yield from shown("measuring the pupil", (0.8, 1), 60, fit_screens(estimate, ROUGH.finish))
    estimate, considered = estimate.changed(stop=Stop.SCHEDULE), considering(estimate.changed(rival_rad=0.0))
    uncertainty, calibration = uncertainty_of(considered, pupil_information(estimate)), calibration_of(considered)
    return replace(
        first,
        estimate=estimate,
        uncertainty=uncertainty,
        explained=estimate.explained,
        warm=None,
        calibration=calibration,
    )
