"""An estimate: components, their values and priors, and a noise model. Every step takes one and returns another."""

import math
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, reduce
from operator import mul
from typing import Any, NamedTuple, TypeVar

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import LEAST_MODEL_ERROR
from srop_core.frames.residuals import Leftover, leftover
from srop_core.inference.layout import Layout
from srop_core.inference.likelihood import EXPLAINED, Likelihood, NoiseModel, Residual, SceneLikelihood
from srop_core.model.component import Component, Prior, Values
from srop_core.model.forward import Image, Model, ModelCache
from srop_core.model.observation import Cutout, FitWindow, ModelGrid, Observation, known_pupil
from srop_core.model.screens import Penalty, Screen
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.optics.pupil import Bench

T = TypeVar("T")
_CROP_GUARD = 2.1  # half-widths after which the predicted frames repeat
_COARSE = Grid.of(32)
_MISFIT_FRAMES = 5  # of a stack stand for all
_OUTERMOST = 0.9  # of the rays' reach: those past it carry next to no light, and need only not come round again


class Stop(Enum):
    """Why the minimiser ended."""

    ITERATIONS = auto()  # it ran out of them, or is still running
    TOLERANCE = auto()  # a further step promises less than the tolerance
    LINE_SEARCH = auto()  # no step lowers the cost: the minimum, as far as float32 can tell
    SCHEDULE = auto()  # the screens' continuation has come to its end; the verdict judges where


class Hessian(NamedTuple):
    """The Gauss-Newton Hessian JᵀJ of the likelihood before tempering, and the `x` at which it was computed."""

    matrix: Array
    slices: Mapping[str, slice]
    x: Array
    free: Mask
    model_error: float
    whole: "Hessian | None" = None  # with more components, if it was cut from one

    def of(self, layout: Layout) -> "Hessian":
        """Of the first components alone."""
        first = slice(layout.size)
        part = self.matrix[first, first], layout.slices, self.x[first], self.free[first]
        return Hessian(*part, self.model_error, self)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A frozen state of a fit. Its image, residual and cost are worked out when they are first asked for."""

    observation: Observation
    window: FitWindow
    components: tuple[Component, ...]
    values: Values
    priors: Mapping[str, Prior]  # the components' own, or learnt from the data
    noise_model: NoiseModel
    penalties: Mapping[str, Penalty] = field(default_factory=dict)  # the priors of screens
    hessian: Hessian | None = None
    stop: Stop = Stop.ITERATIONS
    rival_rad: float = 0.0  # how far off the furthest map lies that was found to fit as well
    spread_rad: float = 0.0  # how far the map has moved under another model, or with another part of the data

    @property
    def bench(self) -> Bench:
        return self.observation.bench

    @property
    def measurement(self) -> Measurement:
        return self.observation.measurement

    @property
    def frames(self) -> int:
        return self.observation.frames

    @property
    def grid(self) -> Grid:
        return self.window.grid

    @property
    def model_grid(self) -> ModelGrid:
        return self.observation.model_grid(self.window)

    @property
    def inside(self) -> Mask:
        """The aperture, on `grid`."""
        return self.model_grid.pupil.inside

    @property
    def tempering(self) -> float:
        return self.noise_model.tempering

    @property
    def converged(self) -> bool:
        return self.stop is not Stop.ITERATIONS

    @property
    def cutout(self) -> Cutout:
        return self.model_grid.cutout

    @cached_property
    def model(self) -> Model:
        cache = self.observation.kept((self.window, "cache"), lambda: ModelCache(self.model_grid))
        return Model(cache, self.components)

    @cached_property
    def likelihood(self) -> Likelihood:
        noise = self.noise_model
        key = self.window, noise.gain_e_per_adu, noise.model_error, noise.hot, noise.bounded
        return self.observation.kept(key, lambda: Likelihood(self.cutout, self.measurement, noise, self.window.floor))

    @property
    def source(self) -> Likelihood | SceneLikelihood:
        """What the model's spots are compared with: the frames themselves, or frames of a scene."""
        if self.bench.setup.source.kind == "point":
            return self.likelihood
        return self.observation.kept((self.window, "scene"), lambda: SceneLikelihood(self.model_grid, self.measurement))

    @cached_property
    def layout(self) -> Layout:
        return Layout({one.name: self.priors[one.name] for one in self.components if not isinstance(one, Screen)})

    @property
    def screens(self) -> list[Screen]:
        return [one for one in self.components if isinstance(one, Screen)]

    @property
    def x(self) -> Array:
        return self.layout.packed(self.values)

    @cached_property
    def image(self) -> Image:
        return self.model.image(self.values)

    @cached_property
    def residual(self) -> Residual:
        return self.source.residual(self.image.signal_adu, self.noise_model.knee)

    @property
    def cost(self) -> float:
        """The objective of docs/methods.md, without the screens' penalties."""
        return self.residual.cost / self.tempering + self.layout.prior(self.x)[0]

    @property
    def explained(self) -> bool:
        """Whether only noise was left when the errors were last weighed."""
        return max(self.tempering, self.noise_model.stray) < EXPLAINED

    def changed(self, **changes: Any) -> "Estimate":
        """A copy that keeps whatever was worked out and still holds."""
        copy = replace(self, **changes)
        for name, sources in _DEPENDS.items():
            if name in vars(self) and sources.isdisjoint(changes):
                vars(copy)[name] = vars(self)[name]
        return copy

    def with_noise(self, **changes: Any) -> "Estimate":
        return self.changed(noise_model=replace(self.noise_model, **changes))

    def setting(self, values: Values) -> "Estimate":
        return self.changed(values={**self.values, **values})

    def adding(self, component: Component, values: Array | None = None) -> "Estimate":
        """With one more component, or another of the same name. It starts from `values`, or else its prior's mean."""
        prior = component.calibrated_prior(self.observation)
        values = np.zeros_like(prior.sigma) + prior.mean if values is None else values
        return self.changed(
            components=(*(other for other in self.components if other.name != component.name), component),
            values={**self.values, component.name: values},
            priors={**self.priors, component.name: prior},
        )

    def without(self, *names: str) -> "Estimate":
        def rest(entries: Mapping[str, T]) -> dict[str, T]:
            return {name: entry for name, entry in entries.items() if name not in names}

        components = tuple(one for one in self.components if one.name not in names)
        return self.changed(
            components=components, values=rest(self.values), priors=rest(self.priors), penalties=rest(self.penalties)
        )

    def with_own_priors(self) -> "Estimate":
        """With the components' own priors again."""
        return self.changed(priors={one.name: one.calibrated_prior(self.observation) for one in self.components})

    def thinned(self, count: int) -> "Estimate":
        """The same estimate of at most `count` frames from all over the stack."""
        if count >= self.frames:
            return self
        return self.of_part(self.observation.picked(self.observation.spread(count)))

    def of_part(self, few: Observation) -> "Estimate":
        """The same estimate of some of its frames."""
        frames = list(few.among)
        values = {**self.values, **{name: self.values[name][frames] for name in self.layout.own}}
        shift_px = self.measurement.centroids_px.mean(0) - few.measurement.centroids_px.mean(0)
        values["tilt"] = values["tilt"] + few.tilt_of(shift_px) * np.exp(-values["scale"])
        hot = tuple((frames.index(at[0]), *at[1:]) for at in self.noise_model.hot if at[0] in frames)
        return self.moved_to(few, values).with_noise(hot=hot)

    def taking(self, few: "Estimate") -> "Estimate":
        """The reverse of `thinned`: the other frames' own unknowns move as those of the few did, on average."""
        if few.observation is self.observation:
            return few
        frames, before, values = list(few.observation.among), self.of_part(few.observation).values, dict(few.values)
        for name in few.layout.own:
            change = values[name] - before.get(name, 0)
            own = self.values.get(name, np.zeros((self.frames, change.shape[1])))
            values[name] = own + change.mean(0)
            values[name][frames] = own[frames] + change
        return few.moved_to(self.observation, values).with_noise(hot=self.noise_model.hot)

    def moved_to(self, observation: Observation, values: Values) -> "Estimate":
        """Of other frames of the same bench, whose own unknowns are among `values`."""
        own = {one.name: one.calibrated_prior(observation) for one in self.components if one.name in self.layout.own}
        return self.changed(observation=observation, values=values, priors={**self.priors, **own}, hessian=None)

    def adding_terms(self, terms_rad: Array) -> "Estimate":
        """With more of each term from Noll 1 on."""
        values = self.values
        return self.setting({"terms": values["terms"] + terms_rad[3:], "tilt": values["tilt"] + terms_rad[1:3]})

    def gradient(self) -> Array:
        """Of `cost` by `x`."""
        layout, x, by_signal = self.layout, self.x, self.residual.gradient / np.float32(self.tempering)
        of_data = layout.packed(self.model.gradients(self.image, by_signal, layout.slices))
        return of_data + (x - layout.mean) * layout.prior(x)[1]

    def phase_rad(self, grid: Grid, components: Iterable[Component] | None = None) -> Array:
        """The fitted phase on any grid, of all components or of some."""
        chosen = self.components if components is None else components
        parts = (one.phase_rad(self.values[one.name], self.observation, grid) for one in chosen)
        return sum((part for part in parts if part is not None), np.zeros((grid.size, grid.size), np.float32))

    def transmission(self, grid: Grid, components: Iterable[Component] | None = None) -> Array:
        """The fitted over the declared amplitude, likewise."""
        chosen = self.components if components is None else components
        parts = (one.transmission(self.values[one.name], self.observation, grid) for one in chosen)
        return reduce(mul, (part for part in parts if part is not None), np.ones((grid.size, grid.size), np.float32))

    def excess(self) -> float:
        """The tempered cost beyond that of noise alone, and never less than the scatter of that."""
        counted = np.count_nonzero(self.residual.values)
        noise = 0.5 * counted / (1 + 0.6 / self.noise_model.knee**2)  # the robust loss takes a little off
        return max(self.residual.cost - noise, math.sqrt(counted), 1.0) / self.tempering

    def unblurred(self, most: float = math.inf) -> "Estimate":
        """With up to `most` less variance of Gaussian blur, for an effect to take its place."""
        blur = self.values["blur"]
        return self.setting({"blur": blur - [min(max(blur[0], 0), most), 0]})

    def blur(self) -> float:
        """The standard deviation of all that blurs the image, along one axis, in λ·F."""
        return math.sqrt(sum(one.variance(self.values[one.name]) for one in self.components))

    def rays_px(self) -> float:
        """How far from the spot's middle the outermost ray lands, along either axis."""
        observation, terms = self.observation, (one for one in self.components if one.name == "terms")
        pupil = known_pupil(observation.optical, _COARSE)
        slopes = np.array(np.gradient(pupil.phase_rad + self.phase_rad(_COARSE, terms), _COARSE.pitch, axis=(1, 2)))
        slopes += 2 * (self.values["tilt"][:, ::-1] * [-1, 1]).T[:, :, None, None]
        return float(abs(slopes[:, :, pupil.inside]).max()) / math.pi * observation.sampling

    def suited_window(self, half_px: float, guard: float | None = None) -> FitWindow:
        """One that is at least this wide, suits the blur, and holds the rays of a spot that is larger than it looks."""
        observation, rays_px = self.observation, self.rays_px()
        half_px = max(half_px, min(_OUTERMOST * rays_px, observation.crop_half_px))
        return observation.window(half_px, guard, blur=self.blur(), rays_px=rays_px)

    def over_the_crop(self, guard: float = _CROP_GUARD) -> "Estimate":
        """On every pixel of the crop, for the predicted frames. Screens stay on their grid."""
        observation, own = self.observation, self.window
        half_px = min(observation.crop_half_px, own.half_px + observation.wings_px(own.half_px))
        grid, stretch = observation.grid_for(half_px, guard)
        grid = own.grid if self.screens or own.softening or stretch > 1 else grid
        band, blur = 1.0 if own.softening and not own.geometric else own.band, own.geometric * own.softening**2
        whole = own._replace(
            half_px=max(self.measurement.usable.shape[1:]), grid=grid, binning=1, softening=0, band=band
        )
        return self.changed(window=whole).setting({"blur": self.values["blur"] + [blur, 0]})

    def leftover(self) -> Leftover:
        """What the model leaves of the window beyond the camera's own noise."""
        noise = replace(self.likelihood.noise, model_error=LEAST_MODEL_ERROR)
        return leftover(self.cutout.signal_adu, self.image.signal_adu, self.residual.values != 0, noise)

    def lit(self) -> Mask:
        """The pixels that carry the information: those of the spot that stand clear of the dark noise."""
        spot, likelihood = self.image.spot_adu, self.likelihood
        return (likelihood.weight > 0) & (spot > min(3 * likelihood.noise.dark_adu, 0.2 * float(spot.max())))

    def hidden_share(self) -> float:
        """The share of the model's light that falls on saturated pixels."""
        spot, bounds = self.image.spot_adu, self.cutout.at_least
        return 0.0 if bounds is None else float(spot[bounds].sum() / max(spot.sum(), 1e-30))

    def misfit(self, half_px: float = math.inf) -> float:
        """‖√model − √data‖ / ‖√data‖ within `half_px` of the spot. Dark noise under the roots quiets empty pixels."""
        if isinstance(self.source, SceneLikelihood):
            return math.sqrt(self.residual.cost / max(self.source.signal_cost, 1.0))
        rows, columns = (slice(*np.searchsorted(offsets, [-half_px, half_px])) for offsets in self.cutout.offsets_px)
        some = np.s_[:: math.ceil(self.frames / _MISFIT_FRAMES), rows, columns]
        dark, counted = self.likelihood.noise.dark_adu, (self.residual.values[some] != 0).astype(np.float32)
        data, model = (values[some] * counted for values in (self.cutout.signal_adu, self.image.signal_adu))
        difference = np.sqrt(np.maximum(model + dark, 0)) - np.sqrt(np.maximum(data + dark, 0))
        return math.sqrt(float(np.vdot(difference, difference)) / max(float(data.sum()), dark))


_MODEL = {"observation", "window", "components"}
_DEPENDS = {
    "model": _MODEL,
    "likelihood": {"observation", "window", "noise_model"},
    "layout": {"components", "priors"},
    "image": {*_MODEL, "values"},
    "residual": {*_MODEL, "values", "noise_model"},
}
Descent = Generator[Estimate, None, Estimate]  # yields every iterate, and returns the last


def finished(steps: Generator[object, None, T]) -> T:
    """What a fit returns, for whoever does not watch it."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def distance_rad(one: Estimate, other: Estimate, last_noll: int | None = None) -> float:
    """The RMS difference of two wavefronts over the aperture, without piston, tilt and focus; of all, or of terms."""
    if one.values["terms"] is other.values["terms"]:
        return 0.0
    inside = one.observation.kept("coarse aperture", lambda: one.bench.coverage(_COARSE) > 0.25)
    difference = (one.phase_rad(_COARSE) - other.phase_rad(_COARSE))[inside]
    if last_noll:
        terms = zernike.basis(last_noll, _COARSE)[:, inside].T
        difference = terms @ np.linalg.lstsq(terms, difference)[0]
    low = zernike.basis(4, _COARSE)[:, inside].T
    return float(np.std(difference - low @ np.linalg.lstsq(low, difference)[0]))
