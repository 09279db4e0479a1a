"""One spot among others: a quick fit of its smooth wavefront, and the model of its light that the others lose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from srop_core.analysis.scatter import placed
from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import border
from srop_core.frames.spots import centroids_and_radius, expected_radius_px
from srop_core.inference.continuation import WarmStart
from srop_core.inference.estimate import Estimate, finished
from srop_core.inference.hessian import standard_errors, with_valid_hessian
from srop_core.inference.selection import select_effects
from srop_core.inference.smooth import KEPT, first_guess, refine
from srop_core.inference.starts import cold_start
from srop_core.model.component import KEPT_DOF, Component
from srop_core.model.observation import Observation
from srop_core.optics.pupil import Bench
from srop_core.result import Fitted
from srop_core.settings import METHODS

_ROUGH, _FITTED = 0.3, 0.03  # the share of a pixel's light by which a radial profile is off, and a fitted model
_MOST_FOREIGN = 0.5  # of a pixel's own variance: the fit knows nothing of a neighbour's noise, and bears this much
_FADING = 3  # far from a spot, the light from the pupil's edge falls as this power of the distance
_OWN_RADII = 2.0  # of the declared radius: among other spots, light from further out is not taken for this one's
_CORE_RADII = 1.2  # past this many of the spot's radii, its profile can only fall
# What all spots share. A ghost may be a neighbour, and what stops the pupil down changes with the field angle.
OF_THE_BENCH = frozenset({*KEPT, "beam", "strength"} - {"ghost"})
_LOST = 0.1  # of the light is misplaced by a fit in a wrong local minimum, or of something that is no single spot
_LEVEL_WITH_TOP = 0.99  # such pixels may be clipped, though too few to show as a plateau
_RIVAL_RAD = 0.03  # a nearer rival adds little to the stated error, which a warm start would not know of
_PSF_GUARD = 3.0  # half-widths after which the model's image repeats: its copies then add nothing to the wings


@dataclass(frozen=True, eq=False)
class PsfModel:
    """One spot's light above the background, in a patch of the frames that starts at `origin_px`."""

    light_adu: Array
    origin_px: tuple[int, int]
    centre_px: tuple[float, float]  # in the whole frame
    reach_px: float  # beyond this it fades by the law of diffraction
    relative_error: float  # of each pixel's light

    @classmethod
    def rough(cls, measurement: Measurement, centre_px: tuple[float, float], bench: Bench) -> "PsfModel":
        """The median round each ring, which neighbours hardly move."""
        signal, reach = measurement.signal_adu, round(_CORE_RADII * expected_radius_px(bench))
        rings = distances_px(measurement.origin_px, signal.shape, centre_px).round().astype(np.intp)
        profile = np.zeros((len(signal), reach + 2), np.float32)
        for ring in np.unique(rings[rings <= reach + 1]):
            profile[:, ring] = np.median(signal[:, rings == ring], 1)
        light = profile.clip(0)[:, np.minimum(rings, reach + 1)]
        return cls(light, measurement.origin_px, centre_px, reach, _ROUGH)

    def on(self, measurement: Measurement) -> Array:
        """On the pixels of another cut of the same frames."""
        shape, origin = measurement.counts_adu.shape, measurement.origin_px
        rim = abs(distances_px(self.origin_px, self.light_adu.shape, self.centre_px) - self.reach_px + 2) < 2
        rim_adu = self.light_adu[:, rim].mean(1) if rim.any() else np.zeros(shape[0], np.float32)
        distance = distances_px(origin, shape, self.centre_px)
        wings = rim_adu[:, None, None] * ((self.reach_px - 2) / np.maximum(distance, self.reach_px)) ** _FADING
        known = placed(self.light_adu, np.subtract(self.origin_px, origin), shape)
        return np.where((distance <= self.reach_px) & np.isfinite(known), known, wings)


def distances_px(origin_px: tuple[int, int], shape: tuple[int, ...], centre_px: tuple[float, float]) -> Array:
    """Of the pixels of a patch of (frames, rows, columns) from a point of the whole frame."""
    down, across = (np.arange(shape[1 + k], dtype=np.float32) + float(origin_px[k] - centre_px[k]) for k in (0, 1))
    return np.sqrt(np.add.outer(down**2, across**2))


def without_others(measurement: Measurement, own: PsfModel, others: Sequence[PsfModel], bench: Bench) -> Measurement:
    """Without the others' light, and without the pixels where their noise or their error would count."""
    if not others:
        return measurement
    camera, sampling, gain = bench.setup.camera, bench.geometry.sampling, measurement.gain_e_per_adu
    foreign, error = np.zeros((2, *measurement.counts_adu.shape), np.float32)
    for other in others:
        foreign += (light := other.on(measurement))
        error += np.float32(other.relative_error) * light
    counts, expected = measurement.counts_adu - foreign, own.on(measurement)
    excess = foreign / gain + error**2 - _MOST_FOREIGN * measurement.variance_adu2(expected)
    clear = gaussian_filter(excess, (0, sampling / 2, sampling / 2)) < 0  # in one piece, as binned fits need
    usable, background, noise = measurement.usable & clear, measurement.background_adu, measurement.dark_noise_adu
    if border(usable).any(1).all():
        if camera.background_adu is None:
            background = np.nanmedian(np.where(border(usable), border(counts), np.nan), 1).astype(np.float32)
        least = max(0.6, camera.read_noise_e or 0) / gain
        noise = min(noise, max(_edge_noise_adu(counts, usable), least))
    whole = np.where(usable | (measurement.saturated & clear), counts - background[:, None, None], expected)
    # What the others' models leave must not draw the fit towards them.
    distance_px = partial(distances_px, measurement.origin_px, whole.shape)
    nearest_px = np.min([distance_px(other.centre_px) for other in others], 0)
    from_own_px, radius_px = distance_px(own.centre_px), expected_radius_px(bench)
    ours = from_own_px < np.clip(nearest_px, _CORE_RADII * radius_px, _OWN_RADII * radius_px)
    centroids, radius = centroids_and_radius(whole * ours, noise, sampling)
    return replace(
        measurement,
        counts_adu=counts,
        usable=usable,
        saturated=measurement.saturated & clear,
        centre_px=measurement.centre_px if camera.axis_px else tuple(centroids.mean(0).tolist()),
        centroids_px=centroids,
        spot_radius_px=radius,
        background_adu=background,
        dark_noise_adu=noise,
    )


def _edge_noise_adu(counts: Array, usable: Mask) -> float:
    sound = border(usable)
    steps = np.diff(border(counts))[sound[:, 1:] & sound[:, :-1]]
    return float(np.sqrt(np.mean(np.square(steps, dtype=float)) / 2)) if steps.size else np.inf


class Gaussian(NamedTuple):
    """Independent normal distributions of a block of unknowns."""

    mean: Array
    sigma: Array


@dataclass(frozen=True, eq=False)
class SharedBench:
    """The effects that every spot's model has, and what is known of the bench's unknowns, by the component's name."""

    effects: tuple[tuple[Component, Array], ...] = ()
    priors: Mapping[str, Gaussian] = field(default_factory=dict)
    gain_e_per_adu: float | None = None


@dataclass(frozen=True, eq=False)
class SpotFit:
    """A spot's smooth fit, as plain numbers that can pass between processes."""

    values: Mapping[str, Array]
    effects: tuple[Component, ...]  # beyond those that the setup calls for
    bench: Mapping[str, tuple[Gaussian, Gaussian]]  # the posterior and the prior of each block that all spots share
    gain_e_per_adu: float
    rival_rad: float  # how far off the furthest map lies that the search found to fit as well
    psf: PsfModel
    misplaced: float  # the share of the light that the model puts elsewhere, beyond the noise

    @property
    def is_good(self) -> bool:
        """Whether its model can stand for the spot's light."""
        return self.misplaced < _LOST


@dataclass(frozen=True, eq=False)
class SpotData:
    """What the fit of one spot is made from."""

    measurement: Measurement
    last: SpotFit | None = None
    shared: SharedBench = field(default_factory=SharedBench)
    index: int = 0  # among the spots of its frame


def fit_spot(data: SpotData, bench: Bench, seek_effects: bool = False) -> SpotFit:
    """Fits the terms and the bench's unknowns."""
    guess = first_guess(Observation(bench, data.measurement))
    estimate = _fitted(guess, data)
    if seek_effects:
        estimate = finished(select_effects(estimate))[0]
    layout, sigmas = estimate.layout, standard_errors(with_valid_hessian(estimate))
    means, widths = layout.unpacked(layout.mean), layout.unpacked(layout.prior(estimate.x)[1] ** -0.5)
    return SpotFit(
        values=dict(estimate.values),
        effects=tuple(one for one in estimate.components if one.name not in guess.values),
        bench={
            name: (Gaussian(estimate.values[name], sigmas[name]), Gaussian(means[name], widths[name]))
            for name in sorted(OF_THE_BENCH & sigmas.keys())
        },
        gain_e_per_adu=estimate.noise_model.gain_e_per_adu,
        rival_rad=estimate.rival_rad,
        psf=_psf(estimate),
        misplaced=_misplaced(estimate),
    )


def warm_start(data: SpotData, bench: Bench) -> WarmStart | None:
    """The warm start of a full solve, which keeps what is known of the bench. None where a search must decide."""
    last = data.last
    if not (METHODS[bench.setup.solver.method].fits_bench and last and last.is_good) or last.rival_rad > _RIVAL_RAD:
        return None
    guess = first_guess(Observation(bench, data.measurement))
    return WarmStart(_fitted(guess, data), guess)


def findings(data: SpotData, bench: Bench) -> tuple[Fitted, ...]:
    """What the shared priors say of the bench, in words."""
    estimate = _on_the_bench(first_guess(Observation(bench, data.measurement)), data.shared)
    shared = (one for one in estimate.components if one.name in data.shared.priors)
    found = [item for one in shared for item in one.fitted(estimate.values[one.name], estimate.observation)]
    gain, declared = data.measurement.gain_e_per_adu, bench.setup.camera.gain_e_per_adu
    return *found, Fitted.of("gain_e_per_adu", "The gain", gain, declared, " e⁻/ADU", 2)


def _on_the_bench(guess: Estimate, shared: SharedBench) -> Estimate:
    for component, values in shared.effects:
        guess = guess.adding(component, values)
    priors = {
        name: replace(guess.priors[name], mean=mean, sigma=sigma, below=None, dof=KEPT_DOF)
        for name, (mean, sigma) in shared.priors.items()
    }
    means = {name: prior.mean for name, prior in shared.priors.items()}
    return guess.changed(priors={**guess.priors, **priors}).setting(means)


def _fitted(guess: Estimate, data: SpotData) -> Estimate:
    guess, last = _on_the_bench(guess, data.shared), data.last
    if last and last.is_good:
        known = {name: last.values[name] for name in guess.values.keys() & last.values.keys()}
        # Tilts count from the centroid, which has moved with the neighbours' light.
        moved_px = np.subtract(last.psf.centre_px, data.measurement.spot_px)
        known["tilt"] = known["tilt"] + guess.observation.tilt_of(moved_px)
        warm = finished(refine(guess.setting(known).changed(rival_rad=last.rival_rad)))
        if _misplaced(warm) < _LOST:
            return warm
    return finished(refine(finished(cold_start(guess))))


def _psf(estimate: Estimate) -> PsfModel:
    observation, measurement = estimate.observation, estimate.measurement
    light = estimate.over_the_crop(_PSF_GUARD).image.spot_adu.astype(np.float32)
    centre, shape = measurement.centroids_px.mean(0), np.array(light.shape[1:])
    # Where the frame itself ends, no neighbour needs the light beyond.
    origin = np.array(measurement.origin_px)
    room = np.r_[centre[origin > 0], (shape - 1 - centre)[origin + shape < measurement.frame_shape]]
    reach_px = float(room.min(initial=observation.crop_half_px))
    return PsfModel(light, measurement.origin_px, measurement.spot_px, max(reach_px, observation.spot_px), _FITTED)


def _misplaced(estimate: Estimate) -> float:
    cutout, noise, model = estimate.cutout, estimate.likelihood.noise, estimate.image.signal_adu
    counted = (estimate.likelihood.weight > 0) & (True if cutout.at_least is None else ~cutout.at_least)
    seen, model = cutout.signal_adu[counted].astype(float), model[counted].astype(float)
    model = np.where(seen > _LEVEL_WITH_TOP * seen.max(initial=0), np.minimum(model, seen), model)
    beyond = np.sum((seen - model) ** 2 - noise.dark_adu**2 - noise.shot_adu * model.clip(0))
    return float(np.sqrt(max(beyond, 0) / max(np.sum(seen**2), 1e-30)))
