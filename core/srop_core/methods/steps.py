"""Runs a method's steps as snapshots, on any number of frames."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.inference.continuation import WarmStart
from srop_core.inference.estimate import Estimate
from srop_core.inference.hessian import inverse, precision, with_hessian
from srop_core.inference.least_squares import least_squares, without_hot_pixels
from srop_core.inference.selection import considering
from srop_core.inference.smooth import FIRST_FRAMES, calibration_of, first_guess, refine
from srop_core.inference.starts import cold_start
from srop_core.inference.uncertainty import uncertainty_of
from srop_core.methods.answer import Conclusion, answer, predicted_adu, used_pixels, wavefront_rad
from srop_core.model.component import ALL
from srop_core.model.observation import TIGHT_REACH, Observation
from srop_core.solution import Problem, Snapshot, Solution

JOINT_FRAMES = 32  # are fitted together, in about 400 MB; the rest of a longer stack is added in parts
PART_FRAMES = 16
T = TypeVar("T")
S = TypeVar("S")


class Step(NamedTuple):
    """One iterate, with what the user is told of it."""

    name: str
    progress: float
    estimate: Estimate  # perhaps of a few frames only


Steps = Generator[Step, None, Conclusion]


def _mapped(change: Callable[[S], Step], steps: Generator[S, None, T]) -> Generator[Step, None, T]:
    while True:
        try:
            step = next(steps)
        except StopIteration as end:
            return end.value
        yield change(step)


def shown(name: str, span: Sequence[float], usual: int, fit: Generator[Estimate, None, T]) -> Generator[Step, None, T]:
    """Names the iterates of a fit. Progress crosses most of `span` in the `usual` number of them."""
    left = ((span[1] - span[0]) * (1 - 2 / usual) ** number for number in count(1))
    return _mapped(lambda estimate: Step(name, span[1] - next(left), estimate), fit)


def scaled(steps: Steps, share: float) -> Steps:
    """As the first `share` of a longer solve."""
    return _mapped(lambda step: step._replace(progress=step.progress * share), steps)


def from_cold(guess: Estimate, share: float) -> Generator[Step, None, Estimate]:
    """The search and the fit of the terms, as the first `share` of a solve."""
    found = yield from shown("searching", (0, 0.8 * share), 50, cold_start(guess))
    return (yield from shown("fitting the wavefront", (0.8 * share, share), 25, refine(found)))


def snapshots(guess: Estimate, steps: Steps, answered: Callable[[Conclusion], Solution] = answer) -> Iterator[Snapshot]:
    """One for each step, and a last one when they end."""
    observation, before, step_rad, misfit, progress = guess.observation, guess, 0.0, 0.0, 0.0
    half_px, whole = TIGHT_REACH * observation.spot_px, guess
    while True:
        try:
            name, now, estimate = next(steps)
        except StopIteration as end:
            conclusion, estimate = end.value, end.value.estimate
            phase, solution = partial(wavefront_rad, estimate), partial(answered, conclusion)
            yield Snapshot("done", 1.0, step_rad, estimate.misfit(half_px), estimate.converged, phase, solution)
            return
        step_rad, before, progress = _step_rad(estimate, before) or step_rad, estimate, max(progress, now)
        # Softened frames would flatter the curve, but a large spot has no others.
        flattering = estimate.window.softening and not estimate.window.floor
        misfit = misfit or guess.thinned(FIRST_FRAMES).misfit(half_px) if flattering else estimate.misfit(half_px)
        whole = estimate if estimate.observation is observation else whole
        estimate = estimate if estimate.observation.among else whole  # a check on part of the pixels is no new map
        phase, solution = partial(_phase_so_far, whole, estimate), partial(_answer_so_far, answered, whole, estimate)
        yield Snapshot(name, progress, step_rad, misfit, False, phase, solution)


def _phase_so_far(whole: Estimate, few: Estimate) -> Array:
    return wavefront_rad(whole.taking(few))


def _answer_so_far(answered: Callable[[Conclusion], Solution], whole: Estimate, few: Estimate) -> Solution:
    return answered(Conclusion(whole.taking(few)))


def _step_rad(now: Estimate, before: Estimate) -> float:
    """‖Φₖ − Φₖ₊₁‖ over the pixels of the map, taking the terms and the screens as orthogonal."""
    mean_square = float(np.square(now.values["terms"] - before.values["terms"]).sum())
    for screen in now.screens:
        if not screen.opaque and screen in before.components:
            change = screen.basis(now.grid).map(now.values[screen.name] - before.values[screen.name])
            mean_square += float(np.square(change).mean())
    return math.sqrt(math.pi / 4 * mean_square) * now.bench.grid.diameter_px


def solved(
    problem: Problem, steps: Callable[[Estimate, WarmStart | None], Steps], reach: float | None = None
) -> Iterator[Snapshot]:
    """The snapshots of a method's steps, for any number of frames. `reach` is that of the first guess."""
    whole = Observation(problem.bench, problem.measurement)
    pool = _Pool(whole, reach) if whole.frames > JOINT_FRAMES else None
    guess = pool.guess if pool else first_guess(whole, reach)
    own = steps(guess, WarmStart.of(problem.warm, guess))
    return snapshots(guess, pool.steps(own), pool.answer) if pool else snapshots(guess, own)


class _Pool:
    """A long stack in parts, so that time grows in step with the frames and the fit's memory does not grow at all.

    The method solves frames from all over the stack together. That is near enough to the answer for the others to be
    linear: each part fits its frames' own unknowns, and adds its gradient and its Hessian (a Schur complement) on those
    that all share. Screens stay as the first frames left them.
    """

    def __init__(self, whole: Observation, reach: float | None) -> None:
        self._whole, self._reach, measurement = whole, reach, whole.measurement
        self._first = whole.spread(JOINT_FRAMES)
        self.guess = first_guess(whole.part(self._first), reach)
        # Frames that a stop has left unfitted show their background, and are not judged.
        self._model_adu = np.zeros_like(measurement.counts_adu) + measurement.background_adu[:, None, None]
        self._used = np.zeros_like(measurement.usable)

    def answer(self, conclusion: Conclusion) -> Solution:
        few = answer(conclusion)
        self._model_adu[self._first], self._used[self._first] = few.model_adu, few.used
        own = int(np.count_nonzero(~_shared(conclusion.estimate))) // len(self._first)
        unknowns = few.unknowns + own * (int(self._used.any((1, 2)).sum()) - len(self._first))
        return replace(few, model_adu=self._model_adu, used=self._used, unknowns=unknowns)

    def steps(self, steps: Steps) -> Steps:
        share = len(self._first) / self._whole.frames
        conclusion = yield from scaled(steps, share)
        estimate, rest = conclusion.estimate, np.setdiff1d(np.arange(self._whole.frames), self._first)
        considered = considering(estimate)
        assert considered.hessian and conclusion.uncertainty
        shared, matrix = _shared(considered), considered.hessian.matrix.copy()
        gradient = np.zeros(len(shared))
        for number, frames in enumerate(parts := np.array_split(rest, math.ceil(len(rest) / PART_FRAMES)), 1):
            own_matrix, own_gradient = self._evidence(considered, frames.tolist())
            matrix[np.ix_(shared, shared)] += own_matrix
            gradient[shared] += own_gradient
            yield Step("adding the other frames", share + (1 - share) * number / len(parts), estimate)
        considered = considered.changed(hessian=considered.hessian._replace(matrix=matrix))
        # What the method has left at rest stays so: slight effects, and the terms that it has dropped.
        x, free = considered.x, considered.x != considered.layout.mean
        x[free] -= inverse(precision(considered, free)) @ gradient[free]
        considered = considered.setting(considered.layout.unpacked(x))
        uncertainty = uncertainty_of(considered)
        return replace(
            conclusion,
            estimate=estimate.setting({name: considered.values[name] for name in estimate.values}),
            uncertainty=replace(
                uncertainty, fine_rad=conclusion.uncertainty.fine_rad, band_cycles=conclusion.uncertainty.band_cycles
            ),
            calibration=conclusion.calibration and calibration_of(considered),
        )

    def _evidence(self, few: Estimate, frames: list[int]) -> tuple[Array, Array]:
        """Some frames' Hessian, and the gradient of their cost, by the shared unknowns while their own give way."""
        guess, values = first_guess(self._whole.part(frames), self._reach), dict(few.values)
        for name in few.layout.own:
            usual = (values[name] - self.guess.values.get(name, 0)).mean(0)
            values[name] = guess.values.get(name, np.zeros((len(frames), 1))) + usual
        window = few.window._replace(half_px=min(few.window.half_px, guess.window.half_px))
        part = few.moved_to(guess.observation, values).changed(window=window, penalties={}).with_noise(hot=())
        fixed = dict.fromkeys(values.keys() - few.layout.own, ALL)
        *_, part = least_squares(part, fixed, rounds=3, steps=10, tolerance=0.1)
        part = with_hessian(without_hot_pixels(part))
        self._model_adu[frames], self._used[frames] = predicted_adu(part)[0], used_pixels(part)
        assert part.hessian
        layout, shared, matrix, gradient = part.layout, _shared(part), part.hessian.matrix, part.gradient()
        gradient -= (part.x - layout.mean) * layout.prior(part.x)[1] * shared  # those priors count only once
        giving = matrix[np.ix_(shared, ~shared)] @ inverse(precision(part, ~shared)) / part.tempering
        complement = matrix[np.ix_(shared, shared)] - giving @ matrix[np.ix_(~shared, shared)]
        return complement, gradient[shared] - giving @ gradient[~shared]


def _shared(estimate: Estimate) -> Mask:
    """The unknowns that are no one frame's own."""
    return estimate.layout.free(dict.fromkeys(estimate.layout.own, ALL))
