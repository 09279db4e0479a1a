"""The paper's problem with the sparsity found from the data.

A likelihood fit solves phases of up to about a quarter of the pixels in some ten passes. When it comes to rest short of
the noise, reflections search further, and the fit is tried again from where they lead.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.methods.projection.belief import Belief, axis_error_px
from srop_core.methods.projection.cycle import Reflections, first_phasor
from srop_core.methods.projection.planes import Planes, energy, with_halo_restored
from srop_core.model.fourier import phasor_of
from srop_core.solution import Problem, Snapshot, Solution, Uncertainty

ITERATION_LIMIT = 2000
FLAT_DOUBT, NEAR_DOUBT = 0.36, 0.1
SEARCH_SHARES = (0.5, 0.6, 0.4, 0.7)  # of the pupil, one for each restart
ROUND, ROUNDS = 50, 6  # reflections between fits, and fits between restarts
FOUND_MISFIT = 0.12  # reflections that still wander stay well above this
CLEAN_MISFIT = 0.03  # no wrong map comes this close, whatever the noise was declared to be
AGREEMENT_RAD = 0.05
_LEAST_LEFT = 0.1  # of the degrees of freedom, in a frame with fewer pixels than the pupil


class _Fit(NamedTuple):
    misfit: float
    phase_rad: Array
    axis_px: Array
    uncertainty_rad: float


def solve(problem: Problem) -> Iterator[Snapshot]:
    """Message passing and reflections in turn, until only noise is left."""
    search = _Search(problem)
    limit = problem.bench.setup.solver.max_iterations or ITERATION_LIMIT
    for done, (stage, step_rad) in enumerate(search.steps(), 1):
        last = search.solved or done == limit
        phase_rad = (lambda: search.answer().phase_rad) if last else search.current.phase_rad
        progress = 1.0 if last else done / limit
        yield Snapshot(stage, progress, step_rad, search.current.misfit, search.solved, phase_rad, search.solution)
        if last:
            return


class _Search:
    def __init__(self, problem: Problem) -> None:
        setup = problem.bench.setup
        self.planes = planes = Planes(
            replace(problem, measurement=with_halo_restored(problem.measurement, setup.camera))
        )
        self._given = setup.solver.sparsity and min(setup.solver.sparsity, planes.count)
        self._fit_axis = setup.camera.axis_px is None
        if self._fit_axis:
            planes.move_axis(axis_error_px(planes))
        self._first_axis_px = planes.axis_px.copy()
        self._first = first_phasor(problem, planes)
        self._belief = partial(Belief, planes, most=self._given, fit_axis=self._fit_axis)
        doubt = FLAT_DOUBT if np.all(self._first == 1) else NEAR_DOUBT
        self.current: Belief | Reflections = self._belief(self._first, doubt)
        self._best: _Fit | None = None
        self._best_start = 0
        self.solved = False

    def steps(self) -> Iterator[tuple[str, float]]:
        """The stage and step of each iteration, without end."""
        assert isinstance(self.current, Belief)
        yield from self._fit(self.current, 0)
        planes, rng = self.planes, np.random.default_rng(0)
        phasor = self._first
        for start in count(1):
            sparsity = self._given or round(SEARCH_SHARES[(start - 1) % len(SEARCH_SHARES)] * planes.count)
            self._put_axis(self._first_axis_px)
            reflections = Reflections(planes, phasor, sparsity)
            for _ in range(ROUNDS):
                self._put_axis(self._first_axis_px)
                self.current = reflections
                for _ in range(ROUND):
                    yield "Searching", reflections.iterate()
                    if reflections.misfit < FOUND_MISFIT:
                        break
                yield from self._fit(self._belief(reflections.phasor, NEAR_DOUBT), start)
                if reflections.misfit < FOUND_MISFIT:
                    break
            phasor = phasor_of(planes.lit * rng.normal(0, 0.5, planes.lit.shape))

    def _fit(self, belief: Belief, start: int) -> Iterator[tuple[str, float]]:
        self.current = belief
        while not belief.settled:
            step_rad = belief.iterate()
            if belief.settled:
                self._judge(belief, start)
            yield "Fitting", step_rad

    def _judge(self, belief: Belief, start: int) -> None:
        """Solved means that only noise is left or, as no model is exact, that two starts led to one close fit."""
        fit, best = self._now(), self._best
        self.solved = belief.at_noise or fit.misfit < CLEAN_MISFIT
        if not self.solved and best is not None and start != self._best_start and fit.misfit < 2 * FOUND_MISFIT:
            apart_rad = math.sqrt(energy(phasor_of(fit.phase_rad) - phasor_of(best.phase_rad)) / self.planes.count)
            self.solved = apart_rad < AGREEMENT_RAD
        if best is None or belief.at_noise or self._score(fit) < self._score(best):
            self._best, self._best_start = fit, start

    def _score(self, fit: _Fit) -> float:
        """Generalised cross-validation (Golub, Heath and Wahba, 1979): more free pixels fit more of the noise."""
        return fit.misfit / max(1 - np.count_nonzero(fit.phase_rad) / max(self.planes.known_count, 1), _LEAST_LEFT)

    def _now(self) -> _Fit:
        current = self.current
        return _Fit(current.misfit, current.phase_rad(), self.planes.axis_px.copy(), current.uncertainty_rad)

    def _put_axis(self, axis_px: Array) -> None:
        if self._fit_axis:
            self.planes.move_axis(axis_px - self.planes.axis_px)

    def answer(self) -> _Fit:
        """The closest fit so far."""
        if self._best is None or (not self.solved and self.current.misfit < self._best.misfit):
            return self._now()
        return self._best

    def solution(self) -> Solution:
        planes, fit, axis_px = self.planes, self.answer(), self.planes.axis_px.copy()
        phasor = phasor_of(fit.phase_rad)
        self._put_axis(fit.axis_px)
        model_adu = planes.model_adu(planes.amplitude * phasor)
        self._put_axis(axis_px)
        found = int(np.count_nonzero(fit.phase_rad[planes.lit]))
        return Solution(
            phase_rad=fit.phase_rad,
            wrapped=True,
            model_adu=model_adu,
            amplitude=planes.amplitude,
            unknowns=found + len(model_adu) + 2 * self._fit_axis,
            sparsity=self._given or found,
            uncertainty=Uncertainty(smooth_rad=fit.uncertainty_rad),
            warm=phasor,
        )
