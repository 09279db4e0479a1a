"""The terms from frames of an unknown object. The model is that of a point source; only the likelihood differs."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from srop_core.errors import InputError
from srop_core.inference.estimate import Estimate, distance_rad
from srop_core.inference.hessian import with_valid_hessian
from srop_core.inference.least_squares import CLEAR_COST, Minimum, least_squares, multi_start, with_learnt_priors
from srop_core.inference.likelihood import HINTED, SceneLikelihood, restored
from srop_core.inference.smooth import first_guess
from srop_core.inference.starts import SAME_MINIMUM_RAD, SOFT_NOLL
from srop_core.inference.uncertainty import uncertainty_of
from srop_core.methods.answer import Conclusion, fitted_optics, wavefront_rad
from srop_core.methods.steps import Steps, shown, snapshots
from srop_core.model.component import ALL, Fixed
from srop_core.model.observation import Observation
from srop_core.model.wavefront import past
from srop_core.optics.geometry import defocus_advice, spot_radius_px
from srop_core.optics.twin import symmetry
from srop_core.solution import Problem, RestoredScene, Snapshot, Solution

_SCENE_REACH = 1.7  # of the spot's window, in its radii
_LEAST_SAMPLING = 1.6  # below this the finest detail folds over frequencies that matter
_LEAST_WIDTH = 2  # of a frame, in windows of the spot
_BANDS = (0.25, 0.5, 1.0)  # of the cut-off: coarse detail has few wrong local minima
_WINGS = 5  # λ·F round the geometric blur, for diffraction and aberration
_MOST_STARTS, _RANDOM_RAD = 8, 0.4  # of each low term


_FIXED: Fixed = {"blur": ALL}  # a blur that all frames share belongs to the object
_COARSE_FIXED: Fixed = {"terms": past(SOFT_NOLL), **dict.fromkeys(("blur", "beam", "scale", "travel", "strength"), ALL)}


def solve(problem: Problem) -> Iterator[Snapshot]:
    """Raises InputError unless the frames can tell the object from the blur."""
    bench, shape = problem.bench, np.array(problem.measurement.counts_adu.shape[1:])
    if symmetry(bench).has_twin:
        raise InputError(
            "A scene needs two or more frames whose defocus or known phase differs, since one frame cannot tell the "
            f"object from the blur. Take one in focus and one out of it. {defocus_advice(bench.setup, 0.5)}"
        )
    sampling = bench.geometry.sampling
    if sampling < _LEAST_SAMPLING:
        raise InputError(f"A scene needs {_LEAST_SAMPLING} pixels per λ·F, not {sampling:.2g}: stop the beam down.")
    centre, radius_px = shape // 2, spot_radius_px(bench.setup) + _WINGS * sampling
    if shape.min() < 2 * _LEAST_WIDTH * radius_px:
        raise InputError(f"A scene this defocused needs {2 * _LEAST_WIDTH * radius_px:.0f} pixels each way: widen it.")
    centroids = np.tile(centre.astype(float), (len(problem.measurement.counts_adu), 1))
    measurement = replace(
        problem.measurement, centroids_px=centroids, spot_radius_px=radius_px, centre_px=tuple(centre)
    )
    camera = bench.setup.changed(camera={"axis_px": None})  # the object hides any tilt
    observation = Observation(replace(bench, setup=camera), measurement)
    guess = first_guess(observation, _SCENE_REACH).without("level", "shading")
    coarse = _likelihood(_within(guess, _BANDS[0]))
    shifts_px, flux = coarse.shifts_px() * guess.window.binning, np.log(coarse.brightness())[:, None]
    guess = guess.setting({"tilt": observation.tilt_of(shifts_px - shifts_px.mean(0)), "flux": flux - flux.mean()})
    return snapshots(guess, _steps(guess), _answer)


def _steps(guess: Estimate) -> Steps:
    found: list[Minimum] = []
    best = yield from shown("searching", (0, 0.7), 40, multi_start(_starts(guess, found), _descend, found))
    for tolerance in 1, 0.1:
        best = with_learnt_priors(with_valid_hessian(_weighed(best)))
        best = yield from shown("fitting the wavefront", (0.7, 0.9), 10, least_squares(best, _FIXED, 3, 15, tolerance))
    best, distances_rad = _weighed(best), []
    for corner in 0, 1:
        part = least_squares(_weighed(_in_corner(best, corner)), _FIXED, rounds=2, steps=10, tolerance=1)
        distances_rad.append(distance_rad(best, (yield from shown("checking on parts", (0.9, 1), 10, part))))
    best = best.changed(spread_rad=math.hypot(*distances_rad) / math.sqrt(2))
    return Conclusion(best, uncertainty_of(with_valid_hessian(best)))


def _in_corner(estimate: Estimate, corner: int) -> Estimate:
    """Of the top left or the bottom right half of the frames' area, which should give the same wavefront."""
    measurement = estimate.measurement
    shape = (np.array(measurement.usable.shape[1:]) * math.sqrt(0.5)).astype(int)
    part = np.s_[:, -shape[0] :, -shape[1] :] if corner else np.s_[:, : shape[0], : shape[1]]
    pixels = {name: getattr(measurement, name)[part] for name in ("counts_adu", "usable", "saturated")}
    centroids = np.zeros_like(measurement.centroids_px) + shape // 2
    half = Observation(estimate.bench, replace(measurement, centroids_px=centroids, **pixels))
    return estimate.changed(observation=half)


def _starts(guess: Estimate, found: list[Minimum]) -> Iterator[Estimate]:
    """Flat, then at random. No model of a scene fits down to the noise, so a minimum that comes back must do."""
    rng, low = np.random.default_rng(0), slice(1, past(SOFT_NOLL).start)
    for attempt in range(_MOST_STARTS):
        terms = guess.values["terms"].copy()
        terms[low] += _RANDOM_RAD * bool(attempt) * rng.normal(size=len(terms[low]))
        yield guess.setting({"terms": terms})
        best, *others = (minimum.estimate for minimum in found)
        if best.explained or any(distance_rad(best, other) < SAME_MINIMUM_RAD for other in others):
            return


def _descend(estimate: Estimate) -> Generator[Estimate, None, Minimum]:
    for band in _BANDS:
        fixed = _FIXED if band == 1 else _COARSE_FIXED
        estimate = yield from least_squares(_weighed(_within(estimate, band)), fixed, rounds=3, steps=10, tolerance=2)
    estimate = _weighed(estimate)
    return Minimum(estimate, estimate.residual.cost, CLEAR_COST * estimate.tempering)


def _within(estimate: Estimate, band: float) -> Estimate:
    return estimate.changed(window=estimate.window._replace(band=band), hessian=None)


def _likelihood(estimate: Estimate) -> SceneLikelihood:
    assert isinstance(estimate.source, SceneLikelihood)
    return estimate.source


def _weighed(estimate: Estimate) -> Estimate:
    return estimate.with_noise(tempering=max(1.0, estimate.residual.cost / max(_likelihood(estimate).noise_cost, 1.0)))


def _answer(conclusion: Conclusion) -> Solution:
    estimate = conclusion.estimate
    observation, likelihood = estimate.observation, _likelihood(estimate)
    sharp = estimate.changed(window=estimate.window._replace(binning=1, band=1.0))
    centre = tuple(round(-offsets[0]) for offsets in sharp.cutout.offsets_px)
    spots = sharp.setting({"tilt": estimate.values["tilt"] - estimate.values["tilt"].mean(0)}).image.spot_adu
    object_adu, model_adu = restored(observation.measurement, spots, (centre[0], centre[1]), observation.sampling)
    excess = max(estimate.residual.cost - HINTED * likelihood.noise_cost, 0)
    return Solution(
        phase_rad=wavefront_rad(estimate),
        wrapped=False,
        model_adu=model_adu,
        amplitude=observation.amplitude * estimate.transmission(observation.bench.grid),
        unknowns=estimate.layout.size,
        uncertainty=conclusion.uncertainty,
        fitted=fitted_optics(estimate),
        scene=RestoredScene(
            object_adu,
            estimate.residual.cost / max(likelihood.noise_cost, 1.0),
            math.sqrt(excess / max(likelihood.signal_cost, 1.0)),
        ),
    )
