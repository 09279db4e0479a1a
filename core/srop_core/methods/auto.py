"""The default method: how frames become a map, from the first guess to the stated error."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from srop_core.frames.measurement import Measurement
from srop_core.frames.residuals import leftover
from srop_core.inference.continuation import ROUGH, WarmStart, fit_screens, recast, track
from srop_core.inference.estimate import Estimate, Hessian, Stop, distance_rad
from srop_core.inference.hessian import pupil_information
from srop_core.inference.hypotheses import Candidate, is_lost, is_quiet, price, select_hypothesis, widened
from srop_core.inference.least_squares import least_squares
from srop_core.inference.selection import MILD_RAD, considering, select_effects
from srop_core.inference.starts import SAME_MINIMUM_RAD
from srop_core.inference.uncertainty import detection_limit_rad, uncertainty_of
from srop_core.methods import sparse
from srop_core.methods.answer import Conclusion
from srop_core.methods.steps import Step, Steps, from_cold, shown, solved
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.pupil import Bench
from srop_core.optics.twin import symmetry
from srop_core.solution import HIDDEN, Problem, Snapshot

_LOOKING_FRAMES = 6  # of a stack with a misfit stand for all in how firmly they hold the pupil
_HYPOTHESIS_FRAMES = 3  # on which hypotheses compete; the winner is then fitted to all
_LOW_NOLL = 22  # clear features hardly move the terms up to here
_SPREAD = 1.5  # two answers of like error lie √2 times that apart, but these two share most of theirs
_ITERATIONS = 800  # `sparse` solves 70 % of the pixels within these
_SMOOTHER = 0.93  # neighbours' difference over that of pixels further apart: noise gives 1, within a few percent
_UNEXPLAINED = 0.02
_MOST_PIXELS = 0.8  # with more of them free, one frame fits many maps


def solve(problem: Problem) -> Iterator[Snapshot]:
    """Speckle goes to `sparse`, and all else through `steps`."""
    if not (yield from try_random_pixels(problem)):
        yield from solved(problem, steps)


def steps(guess: Estimate, warm: WarmStart | None) -> Steps:
    """The terms, then the bench's effects, then whatever hypothesis describes the rest most briefly."""
    tracked = (yield from shown("tracking", (0, 0.2), 100, track(warm, guess))) if warm else None
    age, last = (warm.age + 1, warm.considered) if warm and tracked else (0, None)
    if warm and tracked and warm.hypothesis:
        return _concluded(Candidate(warm.hypothesis, tracked, True), guess, age, last)
    first = tracked or (yield from from_cold(guess, 0.2))
    smooth, considered = yield from shown("fitting the bench", (0.2, 0.25), 30, select_effects(first, last=last))
    if smooth.window.geometric:  # rays know no defects
        warm = WarmStart(smooth, guess, None, considered.hessian, age)
        return Conclusion(smooth, uncertainty_of(considered), explained=smooth.explained, warm=warm)
    seen = smooth if smooth.explained else smooth.thinned(_LOOKING_FRAMES)  # only faint defects need every frame
    wide = yield from shown("looking for defects", (0.25, 0.3), 4, widened(seen))
    information = pupil_information(wide).times(guess.frames / seen.frames)
    quiet, wide = seen is smooth and is_quiet(wide, information), smooth.taking(wide)
    if not quiet:
        # Something is left, so the hypotheses compete on a few frames. One that nearly wins still casts doubt.
        few = wide.thinned(_HYPOTHESIS_FRAMES), guess.thinned(_HYPOTHESIS_FRAMES)
        best, lead = yield from shown("finding defects", (0.3, 0.65), 300, select_hypothesis(*few, is_lost(smooth)))
        if lead > 1:
            spread_rad = yield from shown("finding defects", (0.65, 0.65), 10, _spread_rad(best.estimate, few[0]))
            # Screens soak up an effect, such as an oval rim, that their own light had hidden.
            effects = select_effects(best.estimate, only_slight=best.estimate.explained)
            found, considered = yield from shown("fitting the bench", (0.65, 0.7), 30, effects)
            best = yield from _finished(best._replace(estimate=found), wide)
            best = best._replace(estimate=best.estimate.changed(spread_rad=spread_rad * few[0].frames / guess.frames))
            return _concluded(best, guess, 0, considered.hessian)
        rival_rad = math.sqrt(max(lead, 0)) * distance_rad(smooth, best.estimate)
        considered = considered.changed(rival_rad=max(considered.rival_rad, rival_rad))
    warm = WarmStart(smooth, guess, None, considered.hessian, age)
    uncertainty, limit_rad = uncertainty_of(considered, information), detection_limit_rad(information, wide)
    # Effects can mend a wrong minimum, or make one. So they must have been neither needed, nor able to move the map.
    unaided = first.explained and first.values.keys() == guess.values.keys()
    sure = smooth.explained and unaided and distance_rad(first, smooth) < SAME_MINIMUM_RAD
    return Conclusion(smooth, uncertainty, "smooth", limit_rad, quiet, sure, warm=warm)


def _spread_rad(best: Estimate, plain: Estimate) -> Generator[Estimate, None, float]:
    """How far the screens have moved the low terms, as far as they were dearly bought and so may be wrong."""
    screens = [screen.name for screen in best.screens]
    if best.values.keys() - plain.values.keys() - {*screens}:  # what an effect has moved is not in doubt
        plain = yield from least_squares(best.without(*screens), {}, rounds=2, steps=15, tolerance=2)
    return _SPREAD * math.sqrt(price(best, plain)) * distance_rad(plain, best, _LOW_NOLL)


def _finished(best: Candidate, wide: Estimate) -> Generator[Step, None, Candidate]:
    """The winner on all frames and on a finer grid."""
    hypothesis, estimate = best.hypothesis, wide.taking(best.estimate)
    window = estimate.suited_window(wide.window.half_px, hypothesis.guard)
    estimate = recast(estimate, hypothesis, window).with_noise(bounded=not estimate.explained)
    estimate = yield from shown("measuring defects", (0.7, 1), 200, fit_screens(estimate, hypothesis.finish))
    # The search's rivals were of a model without screens, but from one plane roughness can explain a far one too.
    far = wide.rival_rad > MILD_RAD and symmetry(wide.bench).has_twin and hypothesis is ROUGH
    rival_rad = 0.0 if estimate.explained and not far else wide.rival_rad
    priors = {**estimate.priors, "blur": wide.priors["blur"]}  # the selection may have narrowed it
    return best._replace(estimate=estimate.changed(priors=priors, stop=Stop.SCHEDULE, rival_rad=rival_rad))


def _concluded(best: Candidate, guess: Estimate, age: int, last: Hessian | None = None) -> Conclusion:
    hypothesis, estimate, sure = best
    information, considered = pupil_information(estimate), considering(estimate, last)
    warm = WarmStart(estimate, guess, hypothesis, considered.hessian, age) if estimate.hidden_share() < HIDDEN else None
    uncertainty, limit_rad = uncertainty_of(considered, information), detection_limit_rad(information, estimate)
    return Conclusion(estimate, uncertainty, hypothesis.name, limit_rad, estimate.explained, sure, warm=warm)


def try_random_pixels(problem: Problem) -> Generator[Snapshot, None, bool]:
    """Leaves speckle to `sparse`, as no smooth fit can start on it. Returns whether that explained the frames."""
    setup, measurement = problem.bench.setup, problem.measurement
    sampling = problem.bench.geometry.sampling
    if spot_radius_px(setup) > setup.pupil.diameter_px * sampling / 2 or not _speckled(measurement, sampling):
        return False
    budget = setup.changed(solver={"max_iterations": _ITERATIONS})
    for last in sparse.solve(replace(problem, bench=Bench(budget, problem.bench.arrays), warm=None)):
        yield last._replace(stage="trying random pixels", progress=0.0, converged=False)
    solution = last.solution()
    model = solution.model_adu - measurement.background_adu[:, None, None]
    left = leftover(measurement.signal_adu, model, measurement.usable, measurement.noise)
    crowded = solution.unknowns > _MOST_PIXELS * problem.bench.inside().sum()
    if not last.converged or left.unexplained > _UNEXPLAINED or crowded:
        return False
    yield last
    return True


def _speckled(measurement: Measurement, sampling: float) -> bool:
    """Whether speckle reaches the frame's edge. Unlike noise, it is smooth up close."""
    counts = measurement.counts_adu[0]
    rim, lag = max(4, min(counts.shape) // 10), max(2, round(2 * sampling))
    sides = [counts[:rim], counts[-rim:], counts[:, :rim].T, counts[:, -rim:].T]
    near, far = (sum(float(abs(side[:, step:] - side[:, :-step]).mean()) for side in sides) for step in (1, lag))
    return min(counts.shape) > 4 * lag and near < _SMOOTHER * far
