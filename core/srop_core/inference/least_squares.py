"""The one minimiser, and the hyperparameters that are estimated between its runs: noise, hot pixels and priors."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import LEAST_MODEL_ERROR, estimated_gain
from srop_core.frames.residuals import lone_outliers
from srop_core.inference.estimate import Descent, Estimate, Stop, distance_rad
from srop_core.inference.hessian import inverse, precision, whitening, with_hessian, with_valid_hessian
from srop_core.inference.likelihood import EXPLAINED
from srop_core.model.component import ALL, Component, Fixed
from srop_core.model.observation import Observation
from srop_core.model.screens import SparseScreen
from srop_core.optics.twin import symmetry

_MOST_MODEL_ERROR = 0.02  # of a pixel's signal; what is worse is correlated, and left to the tempering
_SPECKLE_CELL, _BACKGROUND_CELL = 2.0, 6.0  # λ·F over which errors of the pupil and of the background are correlated
_SOFTENED_CELL = 6.0  # times the softening, which spreads each pixel's noise
_PRIOR_PASSES = 5  # of EM on the terms' priors; more change nothing
_FLATTEST = 0.1  # the least share of its usual aberration that a wavefront is believed to have
CLEAR_COST = 10.0  # noise moves the costs of two local minima apart by less than this
_SCREEN_REACH_RAD = 1.0  # the longest step
SAME_TEMPERING = 0.7  # of the last: the penalties then change by a sixth
_KEPT_GAIN = 2.5  # the ratio past which the frames' own gain is believed: the camera's has been changed
Objective = Callable[[Array], tuple[float, Callable[[], tuple[Array, Array]]]]
_MEMORY = 8


def least_squares(estimate: Estimate, fixed: Fixed, rounds: int, steps: int, tolerance: float) -> Descent:
    """Minimises the cost over all but the `fixed` unknowns, until a step promises less than `tolerance` nats.

    The first step of each round is Gauss-Newton's, damped by the priors and kept within their `reach`. A Jacobian
    costs about twenty gradients, so the round's other `steps` correct that Hessian by BFGS. `stop` says why it ended.
    """
    free = estimate.layout.free({**fixed, **beyond_rays(estimate)} if estimate.window.geometric else fixed)
    for index in range(rounds):
        start = (with_hessian if index else with_valid_hessian)(estimate, free)
        if (estimate := (yield from quasi_newton(start, free, steps, tolerance))).converged:
            break
    return estimate


def beyond_rays(estimate: Estimate) -> Fixed:
    """What only fringes can tell: rays land alike if all phases grow as the image shrinks."""
    return {"scale" if symmetry(estimate.bench).has_twin else "travel": ALL}


def quasi_newton(start: Estimate, free: Mask, steps: int, tolerance: float) -> Descent:
    """One round, with the Hessian that the estimate has. Screens move if they have a penalty."""
    objective = _Objective(start, free)
    for _, stop in l_bfgs(objective, objective.origin, steps, tolerance, objective.longest):
        estimate = objective.latest.changed(stop=stop)
        yield estimate
    return estimate


class Minimum(NamedTuple):
    """A local minimum. Noise and errors of the model may have moved its cost by `margin`."""

    estimate: Estimate
    cost: float
    margin: float = CLEAR_COST


def multi_start(
    starts: Iterable[Estimate],
    descend: Callable[[Estimate], Generator[Estimate, None, Minimum | None]],
    found: list[Minimum],
) -> Descent:
    """The best minimum that the starts lead to. Its `rival_rad` is the distance to the furthest that is about as deep.

    They gather in `found`, the best first, so that `starts` can tell when to end. An earlier one stands unless it is
    beaten by more than its margin, so rounding decides nothing.
    """
    for start in starts:
        if minimum := (yield from descend(start)):
            found.insert(0 if not found or minimum.cost < found[0].cost - found[0].margin else len(found), minimum)
    best, cost, margin = found[0]
    shares = (min(2 - (other.cost - cost) / margin, 1) for other in found)  # doubt fades over a second margin
    rivals_rad = (
        share * distance_rad(best, one.estimate) for one, share in zip(found, shares, strict=True) if share > 0
    )
    return best.changed(rival_rad=max([best.rival_rad, *rivals_rad]))


def among_other_minima(estimate: Estimate, components: Iterable[Component]) -> Descent:
    """The best of this minimum and the others that some of its components know of."""

    def descend(start: Estimate) -> Generator[Estimate, None, Minimum]:
        fit = yield from least_squares(start.changed(penalties={}), {}, rounds=2, steps=10, tolerance=0.5)
        return Minimum(with_tempering(fit).changed(penalties=estimate.penalties), fit.cost)

    others = ({one.name: values} for one in components for values in one.other_minima(estimate.values[one.name]))
    return multi_start(map(estimate.setting, others), descend, [Minimum(estimate, estimate.cost)])


def l_bfgs(
    objective: Objective, start: Array, iterations: int, tolerance: float, longest: Callable[[Array], float]
) -> Iterator[tuple[Array, Stop]]:
    """Limited-memory BFGS with a backtracking line search. Yields each new point, and why it is the last, if it is.

    SciPy's cannot be paused between steps, and works in float64. The variables should have about unit curvature.
    `objective` gives the cost, and a function for its gradient and a diagonal preconditioner; a yielded point is always
    the last that it was called with. `longest` gives the largest multiple of a direction that is safe to try.
    """
    point = start
    cost, gradient_of = objective(point)
    gradient, preconditioner = gradient_of()
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    direction = -gradient * preconditioner
    for _ in range(iterations):
        slope = float(gradient @ direction)
        length = min(1.0, longest(direction))
        for _ in range(8 if -slope > tolerance / 10 else 0):
            step = length * direction
            trial_cost, gradient_of = objective(trial := point + step)
            if trial_cost <= cost + 1e-4 * length * slope:
                break
            excess = trial_cost - cost - length * slope
            length *= min(0.5, max(0.1, -length * slope / (2 * excess))) if np.isfinite(excess) else 0.1
        else:
            objective(point)
            yield point, Stop.LINE_SEARCH if -slope > tolerance / 10 else Stop.TOLERANCE
            return
        point, gain, cost, before = trial, cost - trial_cost, trial_cost, gradient
        gradient, preconditioner = gradient_of()
        change = gradient - before
        if (curvature := float(step @ change)) > 0:
            pairs.append((step, change, curvature))
        direction = _direction(gradient, preconditioner, pairs)
        done = -float(gradient @ direction) < tolerance and gain < 10 * tolerance
        yield point, Stop.TOLERANCE if done else Stop.ITERATIONS
        if done:
            return


def _direction(gradient: Array, preconditioner: Array, pairs: deque[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion: Nocedal and Wright, Numerical Optimization, algorithm 7.4."""
    direction, weights = -gradient, []
    for step, change, curvature in reversed(pairs):
        weights.append(float(step @ direction) / curvature)
        direction -= weights[-1] * change
    direction *= preconditioner
    if pairs:
        _, change, curvature = pairs[-1]
        direction *= curvature / float(change @ (change * preconditioner))
    for step, change, curvature in pairs:
        direction += (weights.pop() - float(change @ direction) / curvature) * step
    return direction


class _Objective:
    """The cost as a function of a point whose first part moves the few unknowns, and the rest the screens."""

    def __init__(self, start: Estimate, free: Mask) -> None:
        self.latest, self._start, self._layout, self._x = start, start, start.layout, start.x
        self._whitening = whitening(start, free)
        self._count = end = self._whitening.shape[1]
        self._screens = {
            screen: slice(end, end := end + screen.size**2)
            for screen in start.screens
            if screen.name in start.penalties
        }
        self._names = {name for name, place in self._layout.slices.items() if free[place].any()} | {*start.penalties}
        self.origin = np.zeros(end, np.float32 if self._screens else float)
        # A sparse penalty sees the scattered field, or it could be dodged by making the pupil brighter under it.
        self._brightening = {
            grid: [
                (self._layout.slices[one.name], slopes.reshape(len(slopes), -1))
                for one in start.components
                if one.name in self._names and (slopes := one.brightening(start.observation, grid)) is not None
            ]
            for grid in {screen.grid for screen in self._screens if isinstance(screen, SparseScreen)}
        }

    def __call__(self, point: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        start, layout, change = self._start, self._layout, self._whitening @ point[: self._count]
        x = self._x + change
        cost, inverse = layout.prior(x)
        moved = {name: block for name, block in layout.unpacked(x).items() if name in self._names}
        values, dimmings, pulls = {**start.values, **moved}, {}, {}
        preconditioner = np.ones_like(point)
        for grid, parts in self._brightening.items():
            brighter = sum(
                (change[place].astype(np.float32) @ slopes).reshape(grid.size, -1) for place, slopes in parts
            )
            dimmings[grid] = np.exp(-np.clip(brighter, -3, 3), dtype=np.float32)
        for screen, place in self._screens.items():
            penalty = start.penalties[screen.name]
            own = start.values[screen.name] + penalty.unit * point[place].reshape(screen.size, -1)
            price, pulls[screen], preconditioner[place] = penalty(own)
            cost = cost + price
            values[screen.name] = own * dimmings[screen.grid] if isinstance(screen, SparseScreen) else own
        self.latest = estimate = start if point is self.origin else start.changed(values=values)
        residual, tempering = estimate.residual, start.tempering

        def gradient() -> tuple[Array, Array]:
            by_signal = residual.gradient / np.float32(tempering)
            by_component = estimate.model.gradients(estimate.image, by_signal, self._names)
            by_x, by_screens = layout.packed(by_component) + (x - layout.mean) * inverse, []
            for screen, influence in pulls.items():
                by_own = by_component[screen.name]
                if isinstance(screen, SparseScreen):
                    for place, slopes in self._brightening[screen.grid]:
                        by_x[place] -= slopes @ (by_own * values[screen.name]).ravel()
                    by_own = by_own * dimmings[screen.grid]
                by_screens.append(((by_own + influence) * start.penalties[screen.name].unit).ravel())
            return np.concatenate([by_x @ self._whitening, *by_screens], dtype=self.origin.dtype), preconditioner

        return cost + residual.cost / tempering, gradient

    def longest(self, step: Array) -> float:
        limits = [self._layout.longest(self._x, self._whitening @ step[: self._count]) * self._start.window.stretch]
        for screen, place in self._screens.items():
            change = self._start.penalties[screen.name].unit * step[place].reshape(screen.size, -1)
            size = abs(change).max() if isinstance(screen, SparseScreen) else math.sqrt(np.vdot(change, change))
            limits.append(_SCREEN_REACH_RAD / max(float(size), 1e-9))
        return min(limits)


def with_hyperparameters(estimate: Estimate) -> Estimate:
    """Renews what a fit takes as given, from one that is nearly right."""
    return with_learnt_priors(with_tempering(without_hot_pixels(with_gain(estimate))))


def with_gain(estimate: Estimate) -> Estimate:
    """Estimates an undeclared gain again, from what the model leaves: the spot's fine structure is not noise."""
    observation, level = estimate.observation, estimate.image.signal_adu
    if (
        observation.bench.setup.camera.gain_e_per_adu is not None
        or estimate.window.binning > 1
        or estimate.window.softening
    ):
        return estimate
    left, counted = estimate.cutout.signal_adu - level, estimate.likelihood.weight > 0
    gain = estimated_gain(left, level, counted, observation.measurement.dark_noise_adu)
    return estimate.with_noise(gain_e_per_adu=believed_gain(observation, gain))


def believed_gain(observation: Observation, seen_e_per_adu: float) -> float:
    """A stack shows the gain far better than one frame does."""
    if observation.calibration is None or observation.bench.setup.camera.gain_e_per_adu is not None:
        return seen_e_per_adu
    kept = observation.calibration.gain_e_per_adu
    return kept if 1 / _KEPT_GAIN < seen_e_per_adu / kept < _KEPT_GAIN else seen_e_per_adu


def without_hot_pixels(estimate: Estimate) -> Estimate:
    """Drops lone pixels that the model cannot explain: those hidden in the spot's own light."""
    hot, cutout = lone_outliers(abs(estimate.residual.values)), estimate.cutout
    if not hot.any():
        return estimate
    places = np.argwhere(hot.repeat(cutout.binning, 1).repeat(cutout.binning, 2))
    places[:, 1:] += [part.start for part in cutout.region]
    return estimate.with_noise(hot=(*estimate.noise_model.hot, *map(tuple, places.tolist())))


def with_tempering(estimate: Estimate) -> Estimate:
    """Sets the model error and the tempering from what is left unexplained."""
    lit, noise, signal = estimate.lit(), estimate.likelihood.noise, estimate.image.signal_adu
    if not lit.any():
        return estimate
    counted = lit & (estimate.residual.values != 0)  # without saturated pixels that the model exceeds
    level = np.maximum(signal[counted], 0, dtype=float)
    squares = (estimate.cutout.signal_adu[counted] - signal[counted]).astype(float) ** 2
    variance, error2 = noise.dark_adu**2 + noise.shot_adu * level, _MOST_MODEL_ERROR**2 * 6
    for _ in range(3):
        weights = (level / (variance + error2 * level**2)) ** 2
        error2 = max(float(weights @ (squares - variance) / max(weights @ level**2, 1e-300)), LEAST_MODEL_ERROR**2)
    if (model_error := min(math.sqrt(error2), _MOST_MODEL_ERROR)) != estimate.noise_model.model_error:
        estimate = estimate.with_noise(model_error=model_error)
    # Sums over cells are blind to fine fringes that the model lacks. A gain can be some tens of percent off.
    fine = float(np.mean(np.square(estimate.residual.influence[lit]))) / EXPLAINED
    excess = max(correlated_excess(estimate, lit), fine)
    counted = estimate.likelihood.weight > 0
    if "patches" in estimate.values:
        return estimate.with_noise(tempering=max(1.0, excess), stray=correlated_excess(estimate, counted))
    # Without patches to fit it, an uneven background is a model error too.
    return estimate.with_noise(tempering=max(1.0, excess, correlated_excess(estimate, counted, _BACKGROUND_CELL)))


def correlated_excess(estimate: Estimate, counted: Mask, width: float = _SPECKLE_CELL) -> float:
    """The variance of residuals summed over cells `width` λ·F wide, over that of independent noise."""
    frames, rows, columns = counted.shape
    width = max(width, _SOFTENED_CELL * estimate.window.softening)
    cell = max(1, min(round(width * estimate.observation.sampling / estimate.window.binning), rows // 4, columns // 4))
    blocks = (frames, rows // cell, cell, columns // cell, cell)
    cut = np.s_[:, : rows // cell * cell, : columns // cell * cell]
    sums = (estimate.residual.influence * counted)[cut].reshape(blocks).sum(2).sum(-1)
    return float(np.square(sums).sum() / max(np.count_nonzero(counted[cut]), 1))


def with_learnt_priors(estimate: Estimate) -> Estimate:
    """Sizes the prior of each Zernike term from the wavefront itself (empirical Bayes, by EM on the linearised fit).

    A wavefront that is flat wherever the data can tell is then believed to be flat where they cannot. Each prior
    has Cauchy tails, so a term that the data demand is not held back.
    """
    layout, x = estimate.layout, estimate.x
    own = next(one for one in estimate.components if one.name == "terms").prior(estimate.observation)
    terms = slice(layout.slices["terms"].start + 1, layout.slices["terms"].stop)  # focus keeps its own prior
    shape, prior, matrix = own.sigma[1:] ** 2, layout.prior(x)[1], precision(estimate)
    influence, likelihood = matrix @ (x - layout.mean), matrix - np.diag(prior)
    for _ in range(_PRIOR_PASSES):
        covariance = inverse(likelihood + np.diag(prior))
        power = (covariance @ influence)[terms] ** 2 + covariance.diagonal()[terms]
        prior[terms] = 2 / (power + shape * max(float(np.mean(np.sqrt(power / shape))), _FLATTEST) ** 2)
    sigma = np.concatenate([own.sigma[:1], prior[terms] ** -0.5])
    return estimate.changed(priors={**estimate.priors, "terms": replace(own, sigma=sigma)})
