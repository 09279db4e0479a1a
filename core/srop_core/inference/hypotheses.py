"""Model selection among the hypotheses, by minimum description length (Rissanen, Automatica 14, 465, 1978)."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import binary_erosion

from srop_core.arrays import Mask
from srop_core.inference.continuation import (
    DEFECTS,
    IN_THE_WINGS,
    RECAST,
    ROUGH,
    Hypothesis,
    description_length,
    fit_screens,
    length,
    length_without_screens,
    recast,
)
from srop_core.inference.effects import EFFECTS
from srop_core.inference.estimate import Descent, Estimate
from srop_core.inference.hessian import pupil_gradient, pupil_information, remembered, with_valid_hessian
from srop_core.inference.least_squares import least_squares, with_tempering
from srop_core.inference.selection import ASKED_NATS, MILD_RAD, select_effects
from srop_core.inference.starts import SOFT_NOLL
from srop_core.inference.uncertainty import QUIET_SIGMAS, detection_limit_rad
from srop_core.model.component import ALL, Component
from srop_core.model.detector import Patches
from srop_core.model.observation import LEAST_GUARD, FitWindow, known_pupil
from srop_core.model.pupil import Beam
from srop_core.model.screens import DARK, DEFECT_CYCLES, PupilInformation, Screen, SmoothScreen
from srop_core.model.wavefront import FIRST_NOLL, past
from srop_core.optics.grid import Grid
from srop_core.optics.twin import symmetry
from srop_core.solution import HIDDEN, LEAST_HEIGHT_RAD

_MARKED, _GROSS = 0.018, 0.06  # unexplained in a bright frame, or in any: the fit has been pulled off course
_STRONG_BLUR = 0.25  # (λ·F)²: more than large defects can mimic
_KEPT_BLUR = 0.01  # of a strong blur's variance: the width of its prior while screens are fitted
_OTHER_FOCUS_RAD = 0.25  # the distance between local minima of focus under an overexposed core
_MOST_SHARE = 0.5  # of the terms' misfit, for screens with no clear feature: they can soak up any error of the model
_NOISE_GAIN = 1.5  # nats for each √pixel: screens gain up to half of this from noise alone, most where a blur is strong
_CLEAR_SHARE = 0.7  # of the detection limit: a feature that stands out
_DEAR = 0.4  # the price from which defects may only be standing in for a rough pupil
_WORTH_NATS = 50.0  # a smaller saving changes no map
_PROMISING = 0.95  # a hypothesis is tried if it would describe the leader's map in at most this many times its length
_OPACITY_PROMISE = 0.5  # of a leader's opacity is real; the rest stands in for phase too fine for its grid
_ROUGH_PROMISE = 0.6  # a smooth screen's ripples make a sparse copy of it look this much longer than a fit would be
_fit_screens = partial(fit_screens, hurried=True)  # the winner is finished at leisure


class Candidate(NamedTuple):
    """A hypothesis and its fit."""

    hypothesis: Hypothesis
    estimate: Estimate
    sure: bool = False  # it explained the frames while the bench was still fixed, which no wrong local minimum can


def widened(estimate: Estimate) -> Descent:
    """On the window that holds the light from small features, with the background fitted there."""
    window, half_px = estimate.window, estimate.observation.wide_half_px
    window = window if window.softening else estimate.suited_window(half_px, LEAST_GUARD)
    wide = estimate.changed(window=window, hessian=None).adding(Patches())
    fixed = dict.fromkeys(wide.values.keys() - {"patches", "shading", "level"}, ALL)
    return with_tempering((yield from least_squares(wide, fixed, rounds=1, steps=4, tolerance=2)))


def is_quiet(wide: Estimate, information: PupilInformation) -> bool:
    """Whether only noise is left, and no feature of phase or opacity stands out of it anywhere but at the rim."""
    grid, inside = wide.grid, wide.inside
    cycles = np.hypot(*np.ix_(*[np.fft.fftfreq(grid.size)] * 2)) * grid.diameter_px
    matched = np.exp(-0.5 * (cycles / DEFECT_CYCLES) ** 2)
    noise = math.sqrt(np.mean(matched**2 * information.at(cycles)) / inside.sum())
    slopes = fft.ifft2(fft.fft2(pupil_gradient(wide)) * matched).real
    inner = _inner(wide, grid)
    return wide.explained and abs(slopes * inner).max() < QUIET_SIGMAS * noise


def is_lost(estimate: Estimate) -> bool:
    """Whether so much is unexplained that the fit has been pulled off course by what it lacks."""
    unexplained, unseen = estimate.leftover()
    stack = len(set(estimate.bench.setup.diversity.defocus)) > 2  # its planes hold each other on course
    return bool(unexplained > np.clip(4 * unseen, _GROSS if stack else _MARKED, _GROSS))


def select_hypothesis(
    wide: Estimate, guess: Estimate, lost: bool
) -> Generator[Estimate, None, tuple[Candidate, float]]:
    """The hypothesis with the shortest description, and its gain over the terms alone as a share of what it needs.

    Defects and roughness are fitted afresh. The others start from the leader's map, if they promise to say the same
    more briefly. `wide` is the fit of the terms, and `lost` says that it is no good start.
    """
    starts = list(_starts(wide, guess)) if lost else [_keeping_blur(with_valid_hessian(wide))]
    hidden = lost and wide.hidden_share() > HIDDEN
    leader = (hidden and (yield from _from_wings(starts))) or (yield from _fitted_afresh(starts[:2], lost))
    for hypothesis in RECAST:
        if rival := _promising(leader.estimate, hypothesis, wide.window):
            rival = yield from _fit_screens(rival, hypothesis.rounds)
            leader = _better(leader, Candidate(hypothesis, rival, leader.sure))
    noise_model, information = leader.estimate.noise_model, pupil_information(leader.estimate)
    plain = wide.changed(noise_model=noise_model)
    ours = length_without_screens(leader.estimate) + _own_length(leader.estimate)
    if not lost:
        plain = plain.changed(hessian=leader.estimate.hessian)
        plain = yield from least_squares(plain, {}, rounds=1, steps=15, tolerance=1)
    of_noise = _NOISE_GAIN * math.sqrt(np.count_nonzero(plain.residual.values)) / noise_model.tempering
    featureless = max(_MOST_SHARE * plain.excess(), of_noise)
    needed = ASKED_NATS if _stands_out(leader.estimate, information) else featureless
    return leader, (length_without_screens(plain) - ours) / needed


def _fitted_afresh(starts: list[Estimate], lost: bool) -> Generator[Estimate, None, Candidate]:
    """Defects from each start in turn, and roughness from the first, until one of them accounts for the frames."""
    fits: list[Candidate] = []
    for number, start in enumerate(starts):
        fits.append(defects := (yield from _enter(DEFECTS, start, lost)))
        if _is_astray(defects.estimate):
            # With the defects out of the way, an effect may lead what is left. The screens have taken part of it.
            found = (yield from select_effects(defects.estimate))[0]
            if effects := [one for one in found.components if one not in defects.estimate.components]:
                fits.append((yield from _enter(DEFECTS, start := _with_effects(start, effects, found), lost)))
        if not number and not (fits[-1].estimate.explained and price(fits[-1].estimate, start) < _DEAR):
            fits.append((yield from _enter(ROUGH, start, lost)))
        fits = [leader := reduce(_better, fits)]
        # From one plane, a rough pupil can explain the frames in a wrong minimum too.
        unsure = leader.hypothesis is ROUGH and symmetry(start.bench).has_twin
        if not (unsure or _is_astray(leader.estimate)):
            break
    return leader


@remembered
def _own_length(estimate: Estimate) -> float:
    return length(estimate, pupil_information(estimate))


def _is_astray(estimate: Estimate) -> bool:
    return not estimate.explained and is_lost(estimate)


def price(estimate: Estimate, plain: Estimate) -> float:
    """The screens' description length over what they save of the plain fit's: near 0 for clear features, and 1 for
    what could as well be noise or an error of the model."""
    saved = length_without_screens(plain.changed(noise_model=estimate.noise_model)) - length_without_screens(estimate)
    spent = _own_length(estimate)
    return spent / max(saved, spent, 1e-9)


def _keeping_blur(estimate: Estimate) -> Estimate:
    """Screens fit more of the noise under less blur, and so would talk a true blur down."""
    blur, prior = estimate.values["blur"], estimate.priors["blur"]
    if blur[0] < _STRONG_BLUR:
        return estimate
    kept = replace(prior, mean=blur, sigma=np.full(2, _KEPT_BLUR * blur[0]), below=None, dof=math.inf)
    return estimate.changed(priors={**estimate.priors, "blur": kept})


def _with_effects(start: Estimate, effects: list[Component], found: Estimate) -> Estimate:
    for effect in effects:
        start = start.adding(effect, found.values[effect.name])
    return start.unblurred(max(start.values["blur"][0] - found.values["blur"][0], 0))


def _inner(estimate: Estimate, grid: Grid) -> Mask:
    """The aperture away from its rim and from the components' own shadows, where every error of the model gathers."""
    shadows = (one for one in estimate.components if not isinstance(one, Screen | Beam))
    lit = known_pupil(estimate.observation.optical, grid).inside & (estimate.transmission(grid, shadows) > 1 - DARK)
    return binary_erosion(lit, iterations=max(2, grid.size // 32))


def _stands_out(estimate: Estimate, information: PupilInformation) -> bool:
    """Whether a sparse screen has a feature that would be listed."""
    bench = estimate.bench
    least = max(_CLEAR_SHARE * detection_limit_rad(information, estimate), LEAST_HEIGHT_RAD)
    heights = (screen.on(estimate.values[screen.name], bench.grid) for screen in estimate.screens if screen.grounded)
    return any(abs(height[_inner(estimate, bench.grid)]).max(initial=0) > least for height in heights)


def _enter(hypothesis: Hypothesis, start: Estimate, lost: bool) -> Generator[Estimate, None, Candidate]:
    if hypothesis is ROUGH:
        start = start.without(*(effect.component.name for effect in EFFECTS if effect.mimicked))
    estimate = recast(start, hypothesis, start.window)
    estimate = yield from _fit_screens(estimate, hypothesis.opening if lost else hypothesis.opening[-1:])
    return Candidate(hypothesis, (yield from _fit_screens(estimate, hypothesis.rounds)))


def _from_wings(starts: list[Estimate]) -> Generator[Estimate, None, Candidate | None]:
    """Under an overexposed core, a wrong focus and spherical aberration can be made to fit if all else is free.

    So a start counts only if it explains the frames while the bench is still fixed.
    """
    for start in starts:
        estimate = yield from _fit_screens(recast(start, IN_THE_WINGS, start.window), IN_THE_WINGS.opening)
        if estimate.explained:
            estimate = yield from _fit_screens(recast(estimate, DEFECTS, start.window), DEFECTS.rounds)
            return Candidate(DEFECTS, estimate, sure=True)
    return None


def _promising(leader: Estimate, hypothesis: Hypothesis, window: FitWindow) -> Estimate | None:
    """The leader's map under another hypothesis, if that is clearly shorter to write down."""
    screens = hypothesis.screens(leader.observation, window.grid)
    ours, theirs = (
        {(screen.name, screen.size, screen.grounded) for screen in some} for some in (leader.screens, screens)
    )
    if ours == theirs:
        return None
    rival, information = recast(leader, hypothesis, window), pupil_information(leader)
    if rival.grid.diameter_px * leader.observation.sampling < 2 * leader.observation.spot_px:  # it cannot hold the spot
        return None
    spent, promised = _own_length(leader), length(rival, information)
    if any(isinstance(screen, SmoothScreen) for screen in leader.screens):
        promised *= _ROUGH_PROMISE
    if not any(screen.opaque for screen in rival.screens):  # then it must not owe its brevity to leaving that out
        phases = [screen.name for screen in leader.screens if not screen.opaque]
        promised += _OPACITY_PROMISE * length(leader.without(*phases), information)
    return rival if promised < _PROMISING * spent - _WORTH_NATS else None


def _better(one: Candidate, other: Candidate) -> Candidate:
    """By description length, with the noise and the Fisher information that the closer fit has found."""
    closer = min(one.estimate, other.estimate, key=Estimate.misfit)
    information = pupil_information(closer)
    return min(one, other, key=lambda entry: description_length(entry.estimate, closer.noise_model, information))


def _starts(wide: Estimate, guess: Estimate) -> Iterator[Estimate]:
    """They keep the smooth fit's effects, but forget its learnt priors and all that large features could have bent."""
    wide = wide.with_own_priors().with_noise(bounded=True).changed(hessian=None)
    plain = {name: np.zeros_like(wide.values[name]) for name in ("beam", "shading", "patches")}
    terms = wide.values["terms"].copy()
    terms[past(SOFT_NOLL)] = 0
    mild = np.linalg.norm(terms[1:]) < MILD_RAD and "vortex" not in wide.values
    plain["blur"] = (wide if wide.values["blur"][0] > _STRONG_BLUR else guess).values["blur"]
    found = wide.setting({**plain, "terms": terms})
    plain["blur"] = plain["blur"] if mild else guess.values["blur"]
    flat = wide.without("vortex").setting(
        {**plain, **{name: guess.values[name] for name in ("terms", "scale", "tilt", "flux", "level")}}
    )
    # Large features mislead the search, so a flat start comes first unless the aberration is large.
    hidden = wide.hidden_share() > HIDDEN
    yield from (flat, found) if mild and not hidden else (found, flat)
    for focus_rad in (_OTHER_FOCUS_RAD, -_OTHER_FOCUS_RAD) if hidden else ():
        other = terms.copy()
        other[[4 - FIRST_NOLL, 11 - FIRST_NOLL]] = focus_rad, 0  # the wings say little of these two
        yield found.setting({"terms": other})
