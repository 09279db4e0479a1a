"""Which components and terms the data support: forward selection by score tests, and backward elimination."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import LEAST_MODEL_ERROR
from srop_core.inference.effects import BLURRED, EFFECTS
from srop_core.inference.estimate import Descent, Estimate, Hessian
from srop_core.inference.hessian import by_frame, coarsened, frame_rows, inverse, precision, with_valid_hessian
from srop_core.inference.least_squares import among_other_minima, least_squares, with_hyperparameters, with_tempering
from srop_core.inference.likelihood import HINTED
from srop_core.model.component import ALL
from srop_core.model.observation import COSTLY_GRID

TEST_FRAMES = 3  # show an effect about as well as a whole stack
ASKED_NATS = 10.0  # the least gain for which an effect is adopted: chance gives it once in 10⁴ tests
MILD_RAD = 0.6  # of aberration, or between two maps: no wrong local minimum lies this near
_LEADING_SHARE = 0.25  # of the misfit; an effect that explains less may only be soaking up a defect's light
LESSER_SHARE = 0.03  # for a calibration, whose screens have had their turn
_HOPEFUL = 0.3  # of the share that is asked for: the linearised fit can fall this far short of the real gain
_TRIED_EFFECTS = 3  # of the most promising, in each round
_MOST_EFFECTS = 6  # adopted in one go
_SUPPORTED_SIGMAS, _MISCALIBRATED_SIGMAS = 3.0, 2.0  # for `zernike` to keep a term, and a fault of the bench
_DISPENSABLE = ("beam", "scale", "blur", "shading", "travel", "strength")


class ScoreTest(NamedTuple):
    """What an effect would gain on the linearised fit, where all other unknowns may give way (Rao's score test)."""

    gain: float  # in nats, less the price of the new unknowns
    share: float  # of the misfit beyond the noise
    estimate: Estimate  # whose last component is the effect


def select_effects(
    estimate: Estimate, least_share: float = _LEADING_SHARE, last: Hessian | None = None, only_slight: bool = False
) -> Generator[Estimate, None, tuple[Estimate, Estimate]]:
    """Adds the effect that the frames ask for most, again and again, while it explains `least_share` of the misfit.

    Returns the estimate, and the same with the slight effects considered. `last` is that Hessian of the frame before.
    """
    for _ in range(_MOST_EFFECTS):
        considered = considering(estimate, last)
        tests = slight_score_tests(estimate, considered)
        tests += other_score_tests(estimate) if _hinted(estimate) and not only_slight else []
        share = 0.0 if estimate.explained else least_share
        hopeful = [
            one for one in tests if one.gain > ASKED_NATS and one.share > _HOPEFUL * share * _burden(one.estimate)
        ]
        if not hopeful:
            return estimate, considered
        # What leads a misfit does so in a few frames too; a slight effect needs them all.
        frames = estimate.frames if estimate.explained else TEST_FRAMES
        if (few := estimate.thinned(frames)) is not estimate:
            few = yield from least_squares(few.changed(penalties={}), {}, rounds=1, steps=15, tolerance=1)
        trials = []  # of the best few proposals, until one leaves nothing to explain
        for test in _shortlist(hopeful):
            start = test.estimate.thinned(frames).with_own_priors().changed(penalties={})
            trials.append((yield from _tried(start, few)))
            if not estimate.explained and with_tempering(trials[-1]).tempering < HINTED:
                break
        trial = min(trials, key=lambda one: one.cost)
        if few.with_own_priors().cost - trial.cost < max(ASKED_NATS, share * _burden(trial) * few.excess()):
            return estimate, considered
        trial = estimate.taking(trial)
        if trial.hessian is None:
            trial = yield from least_squares(trial, {}, rounds=1, steps=15, tolerance=2)
        for tolerance in 1, 0.1:
            trial = yield from least_squares(with_hyperparameters(trial), {}, rounds=3, steps=15, tolerance=tolerance)
        trial = with_tempering(trial).changed(penalties=estimate.penalties)
        if trial.explained and trial.rival_rad < MILD_RAD:  # a near rival only made up for the effect in another way
            trial = trial.changed(rival_rad=0.0)
        estimate = yield from among_other_minima(trial, trial.components[-1:])
    return estimate, considering(estimate)


def _burden(proposal: Estimate) -> float:
    return next(effect.burden for effect in EFFECTS if effect.component.name == proposal.components[-1].name)


def _tried(proposal: Estimate, without: Estimate) -> Descent:
    if proposal.cost > without.cost + without.excess():
        # The terms have been standing in for the effect. They give way first, or it would shrink back to nothing.
        proposal = yield from least_squares(
            proposal, {proposal.components[-1].name: ALL}, rounds=1, steps=15, tolerance=2
        )
    return (yield from least_squares(proposal, {}, rounds=4, steps=15, tolerance=1))


def _shortlist(tests: list[ScoreTest]) -> list[ScoreTest]:
    """No one effect fills it."""
    ranked = sorted(tests, key=lambda one: -one.gain)
    names = [one.estimate.components[-1].name for one in ranked]
    varied = [one for k, one in enumerate(ranked) if names[:k].count(names[k]) < _TRIED_EFFECTS - 1]
    return varied[:_TRIED_EFFECTS]


def _hinted(estimate: Estimate) -> bool:
    """Whether anything is amiss: a correlated residual, noise beyond the camera's, or blur that may stand for more."""
    if estimate.grid.size > COSTLY_GRID:
        return not estimate.explained
    blur = (estimate.values["blur"] - estimate.priors["blur"].mean)[0]
    return estimate.tempering > HINTED or estimate.noise_model.model_error > 2 * LEAST_MODEL_ERROR or blur > BLURRED


def considering(estimate: Estimate, last: Hessian | None = None) -> Estimate:
    """With the slight effects in the model and the Hessian at no strength, as the consider parameters of its errors."""
    for effect in (effect for effect in EFFECTS if effect.slight):
        estimate = next(iter(effect.proposals(estimate)), estimate)
    last = (estimate.hessian and estimate.hessian.whole) or last or estimate.hessian
    return with_valid_hessian(estimate.changed(hessian=last))


def slight_score_tests(estimate: Estimate, considered: Estimate) -> list[ScoreTest]:
    """Of the slight effects, which `considered` holds beyond `estimate`. They cost only one gradient."""
    layout, gradient, matrix, tests = considered.layout, considered.gradient(), precision(considered), []
    prior = layout.prior(considered.x)[1]
    old = np.r_[: estimate.layout.size]
    before = _optimum(matrix[np.ix_(old, old)], gradient[old])
    for component in considered.components[len(estimate.components) :]:
        own = np.r_[layout.slices[component.name]]
        index = np.r_[old, own]
        gain = _gain(matrix[np.ix_(index, index)], gradient[index], prior[own]) + before
        tests.append(ScoreTest(gain, gain / estimate.excess(), estimate.adding(component)))
    return tests


def other_score_tests(estimate: Estimate) -> list[ScoreTest]:
    """Costs about two Hessians, so it is for frames that are not explained yet."""
    few, tempering = estimate.thinned(TEST_FRAMES), estimate.tempering
    if few.window.geometric:  # the effects' signs are in the fringes, and rays leave a misfit of their own
        return []
    layout, residual = few.layout, few.residual
    # A coarse grid shows well what a trial changes, though not the residual itself.
    coarse = coarsened(few)
    offset = residual.values - coarse.residual.values
    # The robust loss enters as fixed weights, so that a trial's cost is a plain sum of squares.
    weights = np.sqrt(residual.influence / np.where(residual.values, residual.values, np.inf) / np.float32(tempering))
    weights = weights.reshape(few.frames, -1)

    def weighted(one: Estimate, *names: str) -> list[tuple[Array, Array]]:
        pairs = by_frame(one, lambda frame: frame_rows(one, frame, one.layout.free(), names), range(few.frames))
        return [
            (np.multiply(rows, weight, out=rows), index) for (rows, index), weight in zip(pairs, weights, strict=True)
        ]

    old, common = weighted(coarse), np.zeros((layout.size, layout.size))
    for rows, index in old:
        common[np.ix_(index, index)] += rows @ rows.T

    def linearised(trial: Estimate, own: list[tuple[Array, Array]]) -> tuple[float, Array, Array, Array]:
        x, values = trial.x, (trial.residual.values + offset).reshape(weights.shape) * weights
        cost, prior = trial.layout.prior(x)
        matrix, gradient = np.diag(prior), (x - trial.layout.mean) * prior
        matrix[: layout.size, : layout.size] += common * (1 + 2e-6 * np.eye(layout.size))
        for frame, (rows, index) in enumerate(old):
            gradient[index] += rows @ values[frame]
            for new, places in own[frame : frame + 1]:
                gradient[places] += new @ values[frame]
                matrix[np.ix_(places, places)] += new @ new.T * (1 + 2e-6 * np.eye(len(new)))
                matrix[np.ix_(places, index)] += (cross := new @ rows.T)
                matrix[np.ix_(index, places)] += cross.T
        return cost + 0.5 * float(np.square(values).sum(dtype=float)), matrix, gradient, prior[layout.size :]

    cost, matrix, gradient, _ = linearised(coarse, [])
    before, tests = cost + _optimum(matrix, gradient), []
    for effect in (effect for effect in EFFECTS if not effect.slight):
        for proposal in effect.proposals(few):
            trial = proposal.changed(window=coarse.window)
            cost, *rest = linearised(trial, weighted(trial, effect.component.name))
            gain = before - cost + _gain(*rest)
            tests.append(ScoreTest(gain, gain / few.excess(), estimate.taking(proposal)))
    return tests


def _optimum(matrix: Array, gradient: Array) -> float:
    """The change of a quadratic cost from here to its minimum."""
    return -0.5 * float(gradient @ inverse(matrix) @ gradient)


def _gain(matrix: Array, gradient: Array, prior: Array) -> float:
    """The fall of the cost, less Occam's factor of the last unknowns, whose inverse variances were `prior`."""
    covariance, own = inverse(matrix), slice(len(gradient) - len(prior), None)
    shrinkage = np.linalg.slogdet(covariance[own, own] * np.sqrt(np.outer(prior, prior)))[1]
    return 0.5 * float(gradient @ covariance @ gradient + shrinkage)


def select_terms(estimate: Estimate, most: int | None) -> tuple[Estimate, Mask]:
    """Drops the weakest unknown of a full fit, again and again, and moves the rest as the linearised fit would.

    Also returns the unknowns that stay free. Focus always stays, and does not count towards `most`. Faults of the
    bench that the data do not show go too: they only add noise.
    """
    layout = estimate.layout
    free, terms = layout.free(), layout.slices["terms"]
    x, covariance = estimate.x - layout.mean, inverse(precision(estimate))
    needed = np.full(layout.size, _MISCALIBRATED_SIGMAS**2)
    needed[terms] = _SUPPORTED_SIGMAS**2
    kept = np.zeros(layout.size, bool)
    kept[terms.start + 1 : terms.stop] = True
    # Doubt about a bench that the model does not fit well is no reason to trust its data sheet.
    for name in layout.slices.keys() & _DISPENSABLE:
        kept[layout.slices[name]] = estimate.explained
    while kept.any():
        strengths = np.where(kept, x**2 / (needed * abs(covariance.diagonal()) + 1e-300), np.inf)
        weakest = int(strengths.argmin())
        if strengths[weakest] >= 1:
            if most is None or kept[terms].sum() <= most:
                break
            weakest = terms.start + int(strengths[terms].argmin())
        column = covariance[:, weakest] / covariance[weakest, weakest]
        x -= column * x[weakest]
        covariance = covariance - np.outer(column, covariance[weakest])
        kept[weakest] = free[weakest] = False
    return estimate.setting(layout.unpacked(layout.mean + x * free)), free
