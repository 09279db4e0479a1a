"""The forward model, by Fraunhofer diffraction (Goodman, Introduction to Fourier Optics, chapter 6).

    field     = (known amplitude + APERTURE) × TRANSMISSION × exp(i (known phase + PHASE) λ₀ / λ)
    intensity = |Fourier transform of the field|², summed over polarisations and foci, and filtered by SPECTRUM
    signal    = RESPONSE × (the intensity on the camera's pixels, summed over wavelengths) + BACKGROUND

This chain is written three times, forward, as its adjoint and as its Jacobian, so that no component has to be.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np
from scipy import fft

from srop_core.arrays import Array
from srop_core.model.component import Basis, Component, Site, Values
from srop_core.model.fourier import padded, phasor_of, transformed
from srop_core.model.observation import ModelGrid
from srop_core.model.sampler import ASPECT, BLUR, OF_SAMPLER, SCALE, Sampler
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.propagation import colours
from srop_core.threads import heed_cancel, shared

_FACTORS = {Site.TRANSMISSION, Site.SPECTRUM, Site.RESPONSE}
_OPTICAL = (Site.APERTURE, Site.TRANSMISSION, Site.PHASE, Site.SPECTRUM)
_SECOND_STRETCH = 1.25  # times the first: any nearer, and their difference would be lost in rounding
_MOST_BASES, _MOST_SAMPLERS = 40, 3  # kept for each model grid
_MOST_FLOATS = 2**24  # in the pupil patterns of a Jacobian at one time
_CACHE_FLOATS = 2**15  # pupil pixels in one batch of frames, or of the Jacobian's rows


class _Pattern:
    """The sum or the product of all that acts at one site."""

    def __init__(self, site: Site, bases: dict[str, Basis], values: Values, known: dict[str, Array]) -> None:
        self._bases, self._values, self._multiplies = bases, values, site in _FACTORS
        self.maps = {name: known[name] if name in known else basis.map(values[name]) for name, basis in bases.items()}
        # The small ones first, so that what all frames share is combined only once.
        maps = sorted(self.maps.values(), key=np.size) or [np.full((1, 1, 1), self._multiplies, np.float32)]
        self.total: Array = reduce(mul if self._multiplies else add, maps)

    @classmethod
    def of(cls, site: Site, bases: dict[str, Basis], values: Values, last: "_Pattern | None") -> "_Pattern":
        """The last one itself if nothing has changed, and else with those of its maps that still hold."""
        if last is None:
            return cls(site, bases, values, {})
        same = (name for name, basis in last._bases.items() if basis is bases.get(name))
        known = {name: last.maps[name] for name in same if last._values[name] is values[name]}
        return last if len(known) == len(bases) == len(last.maps) else cls(site, bases, values, known)

    def _others(self, name: str) -> list[Array]:
        return [values for other, values in self.maps.items() if other != name and self._multiplies]

    def wants(self, names: Collection[str]) -> bool:
        return any(name in names for name in self.maps)

    def add_gradients(self, gradients: dict[str, Array], by_total: Array, names: Collection[str]) -> None:
        sums: dict[tuple[int, ...], Array] = {}
        for name, basis in self._bases.items():
            if name in names:
                others = self._others(name)
                shape = self.total.shape if others else self.maps[name].shape
                if shape not in sums:
                    sums[shape] = _summed_to(by_total, shape)
                by_map = reduce(mul, (other.conj() for other in others), sums[shape])
                by_map = by_map if np.iscomplexobj(self.maps[name]) else by_map.real
                gradient = basis.adjoint(self._values[name], _summed_to(by_map, self.maps[name].shape))
                gradients[name] = gradients[name] + gradient if name in gradients else gradient

    def jacobian(self, name: str, frame: slice, picked: Array) -> Array:
        """Of the total in one frame by some of a component's unknowns, with all seven axes of a batch of pupils."""
        slopes = _of_frames(self._bases[name].some_slopes(self._values[name], picked), frame)
        slopes = slopes.reshape(len(slopes), *[1] * (7 - slopes.ndim), *slopes.shape[1:])
        return reduce(mul, (_of_frames(other, frame) for other in self._others(name)), slopes)


class _Pass(NamedTuple):
    """The light's way in some of the frames."""

    frames: slice
    wave: Array  # the field's phasor
    field: Array
    far: Array
    spectrum: Array | None  # before the filter, if there is one
    intensity: Array  # after it
    half_done: Array


@dataclass(frozen=True, eq=False)
class Image:
    """One evaluation, with all that its derivatives need."""

    patterns: dict[Site, _Pattern]
    aperture: Array
    sampler: Sampler
    passes: list[_Pass]
    light: Array  # before the response
    spot_adu: Array
    signal_adu: Array  # the spot and the background


class ModelCache:
    """What all models of one model grid share, whichever components they have: bases, samplers and the last image."""

    def __init__(self, model_grid: ModelGrid) -> None:
        self.model_grid = model_grid
        self.last: Image | None = None
        self.bases = lru_cache(_MOST_BASES)(lambda component: component.bases(model_grid))
        self.sampler = lru_cache(_MOST_SAMPLERS)(partial(Sampler, model_grid))
        setup, index = model_grid.bench.setup, np.arange(model_grid.grid.size)
        self.declared_wavelengths = colours(
            setup.optics.wavelength_nm, setup.optics.bandwidth_nm, spot_radius_px(setup) / model_grid.sampling
        )
        self.centring_rad = (np.pi * ((index[:, None] + index) % 2)).astype(np.float32)


class Model:
    """Predicts one cutout of the frames from the values of some components."""

    def __init__(self, cache: ModelCache, components: Sequence[Component]) -> None:
        self.model_grid, self._cache = cache.model_grid, cache
        self._bases: dict[Site, dict[str, Basis]] = {site: {} for site in Site}
        for component in components:
            for site, basis in cache.bases(component).items():
                self._bases[site][component.name] = basis
        own = next((own for one in components if (own := one.wavelengths()) is not None), cache.declared_wavelengths)
        own, weights = own * self.model_grid.window.stretch, np.full(len(own), 1 / len(own))
        if self.model_grid.window.geometric:  # diffraction grows in step with the wavelength (Richardson extrapolation)
            own = self.model_grid.window.stretch * np.array([1, _SECOND_STRETCH])
            weights = np.array([own[1] - 1, 1 - own[0]]) / (own[1] - own[0])
        self._wavelengths = tuple(zip(own.tolist(), weights.tolist(), strict=True))
        self._per_wavelength = (1 / own).astype(np.float32).reshape(-1, 1, 1, 1, 1, 1)
        frames = len(self.model_grid.cutout.weight)
        most = max(1, _CACHE_FLOATS // (len(own) * self.model_grid.grid.size**2))
        step = min(most, math.ceil(frames / 2)) if 2 * frames > most else frames
        self._batches = [slice(start, start + step) for start in range(0, frames, step)]

    def acting(self, site: Site) -> Collection[str]:
        """The names of the components that act there."""
        return self._bases[site].keys()

    def image(self, values: Values) -> Image:
        """The frames that these values predict, in ADU above the measurement's background."""
        last = self._cache.last
        at = {
            site: _Pattern.of(site, bases, values, last.patterns[site] if last else None)
            for site, bases in self._bases.items()
        }
        key = (*values[SCALE].tolist(), *values[BLUR].tolist(), float(values[ASPECT][0]) if ASPECT in values else 0.0)
        cropped = not at[Site.SPECTRUM].maps  # a filter brings light from anywhere
        sampler = self._cache.sampler(self._wavelengths, key, cropped)
        aperture = self.model_grid.pupil.amplitude + at[Site.APERTURE].total
        if last and last.sampler is sampler and all(at[site] is last.patterns[site] for site in _OPTICAL):
            passes, light = last.passes, last.light
        else:
            last = self._cache.last = None  # a long stack's is large
            passes, light = self._propagated(at, aperture, sampler)
        spot = light * at[Site.RESPONSE].total
        image = self._cache.last = Image(at, aperture, sampler, passes, light, spot, spot + at[Site.BACKGROUND].total)
        return image

    def _propagated(self, at: dict[Site, _Pattern], aperture: Array, sampler: Sampler) -> tuple[list[_Pass], Array]:
        pupil, centring_rad = self.model_grid.pupil, self._cache.centring_rad
        amplitude = aperture * at[Site.TRANSMISSION].total
        light = np.empty(self.model_grid.cutout.weight.shape, np.float32)

        def forward(frames: slice) -> _Pass:
            phase_rad = _of_frames(pupil.phase_rad, frames) + _of_frames(at[Site.PHASE].total, frames)
            wave = phasor_of(phase_rad * self._per_wavelength + centring_rad)
            field = wave * _of_frames(amplitude, frames)
            far = self._transform(field, sampler)
            intensity = np.square(far.real)
            intensity += np.square(far.imag)
            intensity, spectrum = _incoherent_sum(intensity), None
            if at[Site.SPECTRUM].maps:
                spectrum = fft.rfft2(intensity)
                intensity = fft.irfft2(spectrum * _of_frames(at[Site.SPECTRUM].total, frames))
            half_done = sampler.across(intensity)
            light[frames] = sampler.down(half_done)
            return _Pass(frames, wave, field, far, spectrum, intensity, half_done)

        return shared(forward, self._batches), light

    def gradients(self, image: Image, by_signal: Array, names: Collection[str]) -> dict[str, Array]:
        """The adjoint: from a cost's gradient over the signal to that by the unknowns of the named components."""
        at, sampler, own = image.patterns, image.sampler, any(name in names for name in OF_SAMPLER)
        wanted = {site for site in Site if at[site].wants(names)}

        def backward(one: _Pass) -> tuple[dict[Site, Array], list[Array]]:
            by_light, by_site = by_signal[one.frames] * _of_frames(at[Site.RESPONSE].total, one.frames), {}
            by_intensity, by_matrices = sampler.adjoint(by_light, one.intensity, one.half_done, own)
            if one.spectrum is not None:
                by_spectrum = fft.rfft2(by_intensity)
                if Site.SPECTRUM in wanted:
                    by_site[Site.SPECTRUM] = by_spectrum * one.spectrum.conj() / by_intensity[0, 0].size
                    by_site[Site.SPECTRUM][..., 1:-1] *= 2  # these stand for their mirror images too
                by_intensity = fft.irfft2(by_spectrum * _of_frames(at[Site.SPECTRUM].total, one.frames).conj())
            back = self._transformed_back(one.far, by_intensity[:, None, None], sampler)
            by_site[Site.PHASE] = (back * one.field.conj()).imag * (2 * self._per_wavelength)
            if wanted & {Site.TRANSMISSION, Site.APERTURE}:
                by_amplitude = back * one.wave.conj()
                by_site[Site.TRANSMISSION] = 2 * (by_amplitude * _of_frames(image.aperture, one.frames).conj()).real
                if Site.APERTURE in wanted:
                    by_site[Site.APERTURE] = 2 * by_amplitude.real * _of_frames(at[Site.TRANSMISSION].total, one.frames)
            return by_site, by_matrices

        by_site, gradients = {Site.BACKGROUND: by_signal, Site.RESPONSE: by_signal * image.light}, {}
        if own or wanted - by_site.keys():
            by_sites, by_matrices = zip(*shared(backward, image.passes), strict=True)
            by_site |= {site: _joined([part[site] for part in by_sites]) for site in wanted - by_site.keys()}
            if own:
                gradients = sampler.gradients(*(reduce(add, parts) for parts in zip(*by_matrices, strict=True)))
        for site in Site:
            if site in wanted:
                at[site].add_gradients(gradients, by_site[site], names)
        return gradients

    def jacobian(self, image: Image, frame: int, name: str, picked: Array) -> Array:
        """The derivatives of one frame's signal by the `picked` unknowns of a component: (unknowns, rows, columns)."""
        parts = np.array_split(
            picked, min(len(picked), math.ceil(len(picked) * self.model_grid.grid.size**2 / _MOST_FLOATS))
        )
        rows = _joined([reduce(add, self._slopes(image, slice(frame, frame + 1), name, part)) for part in parts], 0)
        return np.broadcast_to(rows.reshape(len(picked), *rows.shape[-2:]), (len(picked), *image.light.shape[1:]))

    def _slopes(self, image: Image, frame: slice, name: str, picked: Array) -> Iterator[Array]:
        at, sampler, one = image.patterns, image.sampler, _pass_of(image, frame)
        response = _of_frames(at[Site.RESPONSE].total, frame)
        if name in OF_SAMPLER:
            yield (sampler.jacobian(one.intensity, one.half_done)[name][picked] * response)[:, 0]
        for site in (site for site in Site if name in at[site].maps):
            slopes = at[site].jacobian(name, frame, picked)
            if site is Site.BACKGROUND:
                yield slopes[:, 0, 0, 0, 0]
            elif site is Site.RESPONSE:
                yield slopes[:, 0, 0, 0, 0] * image.light[frame]
            elif site is Site.SPECTRUM:
                changes = fft.irfft2(one.spectrum * slopes[:, :, 0, 0])
                yield (sampler.down(sampler.across(changes)) * response)[:, 0]
            else:
                yield (self._through_pupil(image, one, site, slopes) * response)[:, 0]

    def _through_pupil(self, image: Image, one: _Pass, site: Site, slopes: Array) -> Array:
        """The change of one frame's light that each of some patterns in the pupil makes."""
        at, sampler = image.patterns, image.sampler
        if site is Site.PHASE:
            carrier = one.field * (2j * self._per_wavelength)
        else:
            other = image.aperture if site is Site.TRANSMISSION else at[Site.TRANSMISSION].total
            carrier = 2 * one.wave * _of_frames(other, one.frames)
        conjugate, batch, parts = one.far.conj(), max(1, _CACHE_FLOATS // one.field.size), []
        for start in range(0, len(slopes), batch):
            change = self._transform(carrier * slopes[start : start + batch], sampler) * conjugate
            change = _incoherent_sum(np.ascontiguousarray(change.real))
            if one.spectrum is not None:
                change = fft.irfft2(fft.rfft2(change) * _of_frames(at[Site.SPECTRUM].total, one.frames))
            parts.append(sampler.down(sampler.across(change)))
        return np.concatenate(parts)

    def _transform(self, field: Array, sampler: Sampler) -> Array:
        heed_cancel()
        nodes, (rows, columns) = self.model_grid.nodes, sampler.spans
        wide = transformed(padded(field, -1, nodes), -1)[..., columns]
        return transformed(padded(wide, -2, nodes), -2)[..., rows, :]

    def _transformed_back(self, far: Array, weights: Array, sampler: Sampler) -> Array:
        """The adjoint of the transform, applied to their product."""
        nodes, size, (rows, columns) = self.model_grid.nodes, self.model_grid.grid.size, sampler.spans
        tall = transformed(padded(far * weights, -2, nodes, rows.start), -2, forward=False)[..., :size, :]
        return transformed(padded(tall, -1, nodes, columns.start), -1, forward=False)[..., :size]


def _pass_of(image: Image, frame: slice) -> _Pass:
    first, *arrays = next(one for one in image.passes if frame.start < one.frames.stop)
    within = slice(frame.start - first.start, frame.stop - first.start)
    return _Pass._make([frame, *(None if values is None else values[..., within, :, :] for values in arrays)])


def _incoherent_sum(intensity: Array) -> Array:
    """Over polarisations and foci."""
    return intensity[..., 0, 0, :, :, :] if intensity.shape[-5:-3] == (1, 1) else intensity.sum((-5, -4))


def _of_frames(values: Array, frames: slice) -> Array:
    return values if values.shape[-3] == 1 else values[..., frames, :, :]


def _joined(parts: list[Array], axis: int = -3) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _summed_to(values: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of broadcasting."""
    if values.size == math.prod(shape):
        return values.reshape(shape)
    lengths = (1,) * (values.ndim - len(shape)) + shape
    return values.sum(tuple(axis for axis, length in enumerate(lengths) if length < values.shape[axis])).reshape(shape)
