"""Fitting screens by continuation: the regularisation weakens as the misfit falls, so strong features come first."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import median_filter

from srop_core.arrays import Array
from srop_core.inference.estimate import Descent, Estimate, Hessian, Stop
from srop_core.inference.hessian import pupil_information, with_valid_hessian
from srop_core.inference.least_squares import (
    SAME_TEMPERING,
    least_squares,
    quasi_newton,
    with_gain,
    with_hyperparameters,
    with_tempering,
    without_hot_pixels,
)
from srop_core.inference.likelihood import EXPLAINED, HINTED, KNEE, NoiseModel
from srop_core.model.component import ALL, Fixed
from srop_core.model.observation import FitWindow, Observation, known_pupil
from srop_core.model.screens import DARK, ContinuationStep, PupilInformation, Screen, SmoothScreen, SparseScreen
from srop_core.model.wavefront import past
from srop_core.optics import zernike
from srop_core.optics.grid import Grid, unwrapped, wrap

_FINE_GUARD = 3.7  # for the last rounds on sharp features, which do not sit on any grid
_FINEST = Grid(256, 253)  # of a screen: a larger spot needs a finer grid, but shows no finer pupil
_MOST_BLOCKS = 128  # single pixels across the pupil, whose model needs twice as many
_REWEIGHTINGS = 8  # until the slopes at a map's edges no longer count
_ROUND_SHARE = 0.005  # of the misfit: a round that gains less in a step gives way to the next, with lighter penalties
_SCREEN_TOLERANCE = 0.5  # nats: noise alone is worth half a nat for each of a screen's hundreds of unknowns
_STEPS_POWER = 0.4  # a round's steps fall as this power of the number of frames
_UNKNOWN_NATS = 4.0  # to write down one of the few unknowns
_RETRY_FRAMES = 25  # a warm start that never explained its frames may be in the wrong local minimum
_TRACKING_STEPS = 4  # of the screens in each frame: enough for them to take up most of its new noise
_WARM_SLACK = 1.3  # times the last frame's tempering, past which the warm start is lost


# What could soak up the screens' light before they have found it, and what is costly to move and has settled.
_CAREFUL: Fixed = {"terms": past(15), "shading": slice(2, None)} | dict.fromkeys(
    ("beam", "blur", "slant", "patches", "uneven"), ALL
)
_CAUTIOUS: Fixed = {**_CAREFUL, "scale": ALL}
_STEADY: Fixed = {"scale": ALL, "blur": ALL}
_SPARSE_OPENING = (
    ContinuationStep(50, 0.05, 2, _CAUTIOUS),
    ContinuationStep(50, 0.05, 2, _CAUTIOUS, spare=True),
    ContinuationStep(50, 0.1, 1),
)
_SPARSE = (ContinuationStep(60, 0.03, 0.7), ContinuationStep(60, 0.03, 0.7, _STEADY, spare=True))
_SETTLED: Fixed = {**_STEADY, "beam": ALL, "shading": ALL, "patches": ALL}
_SHARP = (ContinuationStep(10, 0.012, 0.25, _SETTLED), ContinuationStep(10, 0.012, 0.25, _SETTLED, spare=True))
_SMOOTH_OPENING = (
    *[ContinuationStep(20, fixed={**_CAUTIOUS, "terms": past(4)})] * 3,
    *[ContinuationStep(25, fixed=_CAREFUL)] * 3,
)
_SMOOTH = (ContinuationStep(22),) * 4
_BLOCKS = (ContinuationStep(40, 0.03, 1), *[ContinuationStep(40, 0.02, 0.3)] * 2)


Schedule = Sequence[ContinuationStep]


@dataclass(frozen=True)
class Hypothesis:
    """What else than a few terms a pupil may hold: its screens, and the schedule that fits them."""

    name: str
    screens: Callable[[Observation, Grid], Sequence[Screen]]
    opening: Schedule = _SPARSE_OPENING  # from a start that owes nothing to another fit
    rounds: Schedule = _SPARSE  # after which it is compared
    finish: Schedule = _SHARP  # of the winner
    guard: float = _FINE_GUARD  # of the winner's grid


def _sparse(grid: Grid, phase: tuple[float, float] | None, opacity: tuple[float, float] | None) -> list[Screen]:
    grid = min(grid, _FINEST, key=lambda grid: grid.size)
    pairs = ((False, phase), (True, opacity))
    return [
        SparseScreen(opaque=opaque, grid=grid, edges=prices[0], area=prices[1]) for opaque, prices in pairs if prices
    ]


def _smooth(observation: Observation, grid: Grid) -> list[Screen]:
    cycles = math.ceil(
        min(observation.wide_half_px / observation.sampling, min(grid.diameter_px, _FINEST.diameter_px) / 2)
    )
    return [SmoothScreen(opaque=opaque, cycles=cycles) for opaque in (False, True)]


def _blocks(observation: Observation, _: Grid) -> list[Screen]:
    grid = min(observation.bench.grid, Grid.of(_MOST_BLOCKS), key=lambda grid: grid.size)
    return [SparseScreen(grid=grid, edges=0, area=0.65, blocks=True)]


# Opacity is dearer than phase, or it would take a share of every pit.
DEFECTS = Hypothesis("defects", lambda _, grid: _sparse(grid, (0.6, 0.4), (0.9, 1.0)))
ROUGH = Hypothesis("rough", _smooth, _SMOOTH_OPENING, _SMOOTH, _SMOOTH, guard=3.0)
SHADED = Hypothesis("shaded", lambda _, grid: _sparse(grid, (0.9, 0.8), (0.24, 0.06)))
PIECEWISE = Hypothesis("piecewise", lambda _, grid: _sparse(grid, (0.35, 0), None))
SINGLE_PIXELS = Hypothesis("single pixels", _blocks, rounds=_BLOCKS, finish=())
RECAST = (ROUGH, SHADED, PIECEWISE, SINGLE_PIXELS)  # are tried in this order from the map of the best fit so far
# The wings of an overexposed spot hold little light, so its defects must come cheaper at first.
IN_THE_WINGS = Hypothesis(
    "defects", lambda _, grid: _sparse(grid, (0.35, 0.2), None), (ContinuationStep(50, 0.05, 2, _CAREFUL),) * 3
)


def description_length(estimate: Estimate, noise_model: NoiseModel, information: PupilInformation) -> float:
    """The nats that it takes to write down the estimate and then, given that, the frames. Lower is better."""
    return length_without_screens(estimate.changed(noise_model=noise_model)) + length(estimate, information)


def length_without_screens(estimate: Estimate) -> float:
    """The description length if the screens cost nothing."""
    return estimate.with_own_priors().cost + _UNKNOWN_NATS * estimate.layout.size


def length(estimate: Estimate, information: PupilInformation) -> float:
    """The screens' share of the description length."""

    def one(screen: Screen) -> float:
        grid = screen.grid if isinstance(screen, SparseScreen) else estimate.grid
        return screen.length(
            estimate.values[screen.name], information, known_pupil(estimate.observation.optical, grid).inside
        )

    return sum(map(one, estimate.screens))


def recast(estimate: Estimate, hypothesis: Hypothesis, window: FitWindow) -> Estimate:
    """With the hypothesis' screens in place of its own, as near to its own as they come."""
    screens, old, grid = hypothesis.screens(estimate.observation, window.grid), estimate.screens, estimate.grid
    for screen in screens:
        if isinstance(screen, SparseScreen) and screen.blocks:  # two of the model's pixels to one of the map's
            size = 4 * next_fast_len(screen.size // 2 + 2) - 2 * (screen.size % 2)
            window = window._replace(grid=Grid(size, 2 * screen.grid.diameter_px))
    was_smooth = any(isinstance(screen, SmoothScreen) for screen in old)
    result = estimate.without(*(screen.name for screen in old)).changed(window=window)
    for screen in screens:
        if screen in old:
            values = estimate.values[screen.name]
        else:
            own = 1 - estimate.transmission(grid, old) if screen.opaque else estimate.phase_rad(grid, old)
            if isinstance(screen, SparseScreen) and not screen.opaque and was_smooth:
                terms, own = _flattened(own, estimate)
                own = median_filter(own, 3 if screen.grounded else 5)  # cosines ring beside an edge
                result = result.adding_terms(terms)
            values = screen.nearest(own, grid, estimate.inside)
        result = result.adding(screen, values)
    kept = {screen.name for screen in screens if screen in old} & estimate.penalties.keys()
    return result.changed(penalties={name: estimate.penalties[name] for name in kept})


def _flattened(phase_rad: Array, estimate: Estimate) -> tuple[Array, Array]:
    """The terms whose removal leaves a map level between its edges (least absolute slopes), and what they leave."""
    inside, shapes = (estimate.inside, zernike.basis(estimate.observation.last_noll, estimate.grid))
    stack = np.concatenate([shapes[1:], phase_rad[None]])
    down = np.diff(stack, axis=1)[:, inside[1:] & inside[:-1]]
    across = np.diff(stack)[:, inside[:, 1:] & inside[:, :-1]]
    slopes = np.concatenate([down, across], 1)
    terms, left = np.zeros(len(shapes)), slopes[-1]
    for _ in range(_REWEIGHTINGS):
        weighted = slopes[:-1] / (np.square(left) + 4 * np.median(np.square(left)) + 1e-12)
        terms[1:] = np.linalg.lstsq(weighted @ slopes[:-1].T, weighted @ slopes[-1])[0]
        left = slopes[-1] - terms[1:].astype(np.float32) @ slopes[:-1]
    rest = phase_rad - np.tensordot(terms, shapes, 1)
    return terms, rest - np.median(rest[inside])


def fit_screens(estimate: Estimate, rounds: Schedule, hurried: bool = False) -> Descent:
    """Fits the screens and all else together. While much is at stake, `hurried` steps end short of their minimum."""
    probed = None
    for plan in rounds:
        before, estimate = estimate.tempering, with_tempering(estimate)
        if plan.spare and probed and estimate.tempering > SAME_TEMPERING * before:
            continue
        estimate = estimate.with_noise(knee=KNEE * max(1, math.sqrt(estimate.tempering) / 2))
        free = estimate.layout.free(plan.fixed)
        estimate = with_valid_hessian(estimate, free)
        if probed is None or not probed[0].weighs_like(estimate.noise_model):
            probed = estimate.noise_model, pupil_information(estimate)
        information = probed[1].times(probed[0].tempering / estimate.tempering)
        penalties = {
            screen.name: screen.penalty(
                estimate.values[screen.name], information, plan, estimate.penalties.get(screen.name)
            )
            for screen in estimate.screens
        }
        # More frames make the cost better conditioned, and so need fewer steps.
        steps = math.ceil(plan.steps * estimate.frames**-_STEPS_POWER)
        at_stake = estimate.excess() if hurried and not estimate.explained else 0.0
        if hurried and estimate.explained and all(screen.grounded for screen in estimate.screens):
            at_stake = length(estimate, information)  # clear defects lead by about as much
        tolerance = max(_SCREEN_TOLERANCE, _ROUND_SHARE * at_stake)
        estimate = yield from quasi_newton(estimate.changed(penalties=penalties), free, steps, tolerance)
        estimate = without_hot_pixels(with_gain(_folded(estimate)))
    return with_tempering(estimate)


def _folded(estimate: Estimate) -> Estimate:
    """The same field written more simply: a negative transmission is half a wave, and whole waves are unwrapped."""
    sparse = {screen.opaque: screen for screen in estimate.screens if isinstance(screen, SparseScreen)}
    if False not in sparse:
        return estimate
    phase, changes = estimate.values[sparse[False].name], {}
    if True in sparse:
        opacity = estimate.values[sparse[True].name]
        inverted, dark = opacity > 1 + DARK, abs(opacity - 1) <= DARK
        phase = phase * ~dark + np.float32(np.pi) * inverted  # where no light passes there is no phase
        changes[sparse[True].name] = np.where(inverted, 2 - opacity, opacity)
    smooth = None if sparse[False].blocks else unwrapped(wrap(phase))
    phase = wrap(phase) if smooth is None else smooth - 2 * np.pi * np.round(np.median(smooth) / (2 * np.pi))
    return estimate.setting({**changes, sparse[False].name: phase.astype(np.float32)})


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What one frame hands to the next."""

    estimate: Estimate
    guess: Estimate  # its first one, whose flux follows the exposure
    hypothesis: Hypothesis | None = None
    considered: Hessian | None = None  # with the slight effects
    age: int = 0

    @classmethod
    def of(cls, warm: object, guess: Estimate) -> "WarmStart | None":
        """The last frame's, if it suits this one. One that never explained its frames is dropped now and then."""
        if not isinstance(warm, WarmStart) or warm.estimate.observation.optical != guess.observation.optical:
            return None
        stale = warm.estimate.tempering > 2 * EXPLAINED and warm.age >= _RETRY_FRAMES
        return None if stale or not {*guess.components} <= {*warm.estimate.components} else warm


def track(warm: WarmStart, guess: Estimate) -> Generator[Estimate, None, Estimate | None]:
    """Starts from the last frame's answer. Returns None unless that leads to a fit as good as the last."""
    last, observation = warm.estimate, guess.observation
    estimate = last.changed(observation=observation, rival_rad=0.0).with_noise(hot=())
    estimate = estimate if warm.hypothesis else estimate.changed(window=estimate.suited_window(guess.window.half_px))
    estimate = estimate.setting({"flux": guess.values["flux"] + (last.values["flux"] - warm.guess.values["flux"])})
    if warm.hypothesis is None:
        estimate = yield from least_squares(estimate, {}, rounds=2, steps=12, tolerance=2)
        estimate = yield from least_squares(with_hyperparameters(estimate), {}, rounds=2, steps=12, tolerance=0.2)
    else:
        # The few unknowns move first: under a large misfit the penalties would wipe the screens out.
        estimate = yield from least_squares(estimate.changed(penalties={}), {}, rounds=2, steps=12, tolerance=10)
        rounds = (*warm.hypothesis.rounds, *warm.hypothesis.finish)[-2:]
        # The screens come to rest over several frames, unless they have changed so much that a few steps do not do.
        brief = rounds[-1]._replace(steps=_TRACKING_STEPS)
        estimate = yield from fit_screens(estimate.changed(penalties=last.penalties), [brief])
        if estimate.tempering > HINTED * last.tempering:
            estimate = yield from fit_screens(estimate, rounds)
        estimate = estimate.changed(stop=Stop.SCHEDULE)
    limit = max(EXPLAINED, _WARM_SLACK * last.tempering) + (warm.hypothesis is None)
    return estimate if estimate.converged and estimate.tempering < limit else None
