"""What a predicted signal costs against the counts, in nats: for a point source, or for an unknown scene."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import LEAST_MODEL_ERROR, Noise
from srop_core.model.fourier import harmonics_of, padded, transformed
from srop_core.model.observation import Cutout, ModelGrid
from srop_core.optics.grid import binned, filled

EXPLAINED = 1.5  # a tempering below this means that only noise is left
KNEE = 3.0  # standard deviations past which a residual counts by its size
STALE_RAD, STALE_FLUX, STALE_NOISE = 0.15, 0.1, 2.0  # changes after which a Hessian slows the descent
HINTED = 1.12  # a tempering that noise alone seldom reaches
_SCENE_TAPER = 0.4  # of the frame's width, both edges together
_SCENE_LOWEST = 0.06  # of the cut-off: below it lie the taper's own spectrum and the wings beyond the spot's window
_SCENE_MODEL_ERROR = 0.02  # of a frequency's signal, that the taper spoils
_SCENE_POOLED_BINS = 3.0  # over which a spectrum's power is averaged
_SCENE_LEAST_POWER = 1.3  # over the noise's: frequencies with less would only add false local minima


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """How far the counts are believed. All of it is learnt from what a fit leaves unexplained.

    `tempering` counts how many times over the residuals overstate what the data say: model errors are correlated
    from pixel to pixel, and would otherwise outvote every prior.
    """

    gain_e_per_adu: float
    model_error: float = LEAST_MODEL_ERROR
    tempering: float = 1.0
    stray: float = 1.0  # the same over the whole window, where the model may be dark
    knee: float = math.inf  # residuals past this count by their size rather than their square
    hot: tuple[tuple[int, int, int], ...] = ()  # frame, row and column of pixels that the model showed up
    bounded: bool = True  # saturated pixels guide the approach as lower bounds, but carry no weight in the answer

    def weighs_like(self, other: "NoiseModel") -> bool:
        """Whether the pixels' weights are alike but for the tempering, so that a Hessian holds for both."""
        ratios = self.model_error / other.model_error, self.gain_e_per_adu / other.gain_e_per_adu
        return all(1 / STALE_NOISE < ratio < STALE_NOISE for ratio in ratios)

    def sound(self, shape: tuple[int, ...]) -> Mask:
        """All pixels of the measurement but the hot ones."""
        mask = np.ones(shape, bool)
        mask[*np.array(self.hot, int).reshape(-1, 3).T] = False
        return mask


class Residual(NamedTuple):
    """Model less data, in standard deviations, and 0 where a pixel does not count."""

    values: Array
    influence: Array  # the cost's gradient by the values
    slope: Array  # the values' derivative by the signal
    cost: float  # before tempering

    @property
    def gradient(self) -> Array:
        """Of the cost by each pixel's signal."""
        return self.influence * self.slope

    @property
    def weight(self) -> Array:
        """One over each pixel's noise, and 0 where it does not count."""
        return self.slope * (self.values != 0)


class Likelihood:
    """Shot and read noise, made Gaussian by a variance-stabilising transform, under the pseudo-Huber loss."""

    def __init__(self, cutout: Cutout, measurement: Measurement, noise_model: NoiseModel, floor: float) -> None:
        binning, shape = cutout.binning, measurement.usable.shape
        dark_adu, model_error = measurement.dark_noise_adu / binning, noise_model.model_error
        if floor:
            light = np.maximum(cutout.signal_adu * cutout.weight, 0, dtype=float)
            level_adu = float((np.square(light).sum((1, 2)) / (light.sum((1, 2)) + 1e-30)).min())
            dark_adu, model_error = math.hypot(dark_adu, floor * level_adu), max(model_error, floor)
        self.noise = Noise(dark_adu, 1 / (noise_model.gain_e_per_adu * binning**2), model_error)
        self.target, self.weight = self.noise.stabilised(cutout.signal_adu)[0], cutout.weight
        self._bounds = cutout.at_least if noise_model.bounded else None
        if noise_model.hot:
            self.weight = self.weight * ~cutout.holds(~noise_model.sound(shape))
        if cutout.at_least is not None and not noise_model.bounded:
            self.weight = self.weight * ~cutout.at_least

    def residual(self, signal_adu: Array, knee: float) -> Residual:
        values, slope = self.noise.stabilised(signal_adu)
        values -= self.target
        values *= self.weight
        if self._bounds is not None:
            values[self._bounds & (values > 0)] = 0
        squares = np.square(values)
        if not math.isfinite(knee):
            return Residual(values, values, slope, 0.5 * _total(squares))
        root = squares * np.float32(knee**-2)
        root += 1
        influence = values / np.sqrt(root, out=root)
        root += 1
        squares /= root
        return Residual(values, influence, slope, _total(squares))

    def cost_of_darkness(self) -> float:
        """The cost of a model with no spot: the yardstick for costs."""
        curve = self.target * self.weight
        return max(0.5 * float(np.vdot(curve, curve)), 1.0)


def _total(values: Array) -> float:
    """Only the rows' sums need float64, which is several times slower."""
    return float((values @ np.ones(values.shape[-1], values.dtype)).sum(dtype=float))


def _taper(length: int) -> Array:
    """Tukey's window. Light crosses the frame's edges as the focus changes, so they must count for little."""
    rise = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (_SCENE_TAPER * length / 2)
    return np.sin(np.pi / 2 * np.minimum(rise, 1)) ** 2


def _mended(measurement: Measurement) -> Array:
    """Hot and missing pixels take their neighbour's count. Saturated ones stay, as the nearest thing to the truth."""
    known = measurement.usable | measurement.saturated
    return np.array([filled(frame) for frame in np.where(known, measurement.counts_adu, np.nan)], np.float32)


def _frequencies(shape: tuple[int, ...], sampling: float) -> Array:
    """Of a half spectrum, over the optical cut-off."""
    return np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) * sampling


def _noise(spectra: Array, frequency: Array) -> Array:
    """Each frame's RMS in the corners of its spectrum, where the optics pass nothing."""
    beyond = frequency > min(1.05, float(np.quantile(frequency, 0.95)))
    noise = np.sqrt(np.median(abs(spectra[:, beyond]) ** 2, 1) / math.log(2))
    return np.maximum(noise, 1e-6 * abs(spectra).max() + 1e-20)[:, None, None]


class SceneLikelihood:
    """Frames of an unknown incoherent object. The model's signal is taken as their point spread functions.

    At each spatial frequency, the object that fits best is known in closed form (Gonsalves, Optical Engineering 21,
    829, 1982). What it cannot fit is the residual, so the object never becomes an unknown: variable projection.
    """

    def __init__(self, model_grid: ModelGrid, measurement: Measurement) -> None:
        binning = model_grid.cutout.binning
        frames = binned(_mended(measurement), binning)
        taper = np.outer(*map(_taper, frames.shape[1:])).astype(np.float32)
        self._shape = tuple(fft.next_fast_len(length, real=True) for length in taper.shape)
        level = np.sum(frames * taper, (1, 2), keepdims=True) / taper.sum()
        spectra = fft.rfft2((frames - level) * taper, self._shape)
        frequency = _frequencies(self._shape, model_grid.sampling / binning)
        spectra /= _noise(spectra, frequency)
        # The weights come from the data alone, so that they favour no wavefront.
        power = gaussian_filter(np.mean(abs(spectra) ** 2, 0), _SCENE_POOLED_BINS, mode=("wrap", "mirror"))
        weight = np.clip(1 - _SCENE_LEAST_POWER / np.maximum(power, 1e-30), 0, 1)
        weight[:, 0] /= 2  # that column holds each frequency twice
        self._kept = (weight > 0) & (frequency > _SCENE_LOWEST) & (frequency < min(model_grid.window.band, 0.98))
        self._spectra = spectra[:, self._kept].astype(np.complex64)
        self._columns = 1 + np.nonzero(self._kept)[1].max(initial=0)  # only these need the second transform
        self._places = np.flatnonzero(self._kept[:, : self._columns])
        # The taper spoils a share of the strongest signals, whatever the noise.
        self._trusted = (1 / (1 + _SCENE_MODEL_ERROR**2 * power[self._kept])).astype(np.float32)
        self._weight = weight[self._kept].astype(np.float32) * self._trusted
        # The taper and the padding tie neighbouring frequencies.
        self._overlap = math.prod(self._shape) * float(np.sum(taper**4) / np.sum(taper**2) ** 2)
        self.noise_cost = (len(frames) - 1) * float(self._weight.sum())
        self.signal_cost = float(self._weight @ np.sum(abs(self._spectra) ** 2, 0))

    def _transfers(self, spots: Array) -> Array:
        wide = harmonics_of(padded(spots, -1, self._shape[1]))[..., : self._columns]
        spectra = transformed(padded(wide, -2, self._shape[0]), -2)
        return spectra.reshape(len(spots), -1).take(self._places, 1)

    def _fitted(self, transfers: Array) -> tuple[Array, Array]:
        """The best object, and the inverse of its variance."""
        information = np.sum(abs(transfers) ** 2, 0) + np.float32(1e-20)
        return np.sum(transfers.conj() * self._spectra, 0) / information, information

    def residual(self, signal_adu: Array, knee: float) -> Residual:
        """`influence` is the cost's gradient by the spots; `values` are the weighted misfits of the frequencies."""
        transfers = self._transfers(signal_adu)
        thing = self._fitted(transfers)[0]
        left = transfers * thing - self._spectra
        by_spectra = np.zeros((len(left), *self._kept.shape), np.complex64)
        by_spectra[:, self._kept] = left * (self._weight * thing.conj())
        by_spectra[..., 0] *= 2  # the inverse transform counts the other columns twice
        influence = fft.irfft2(by_spectra, self._shape, norm="forward")[:, : signal_adu.shape[1], : signal_adu.shape[2]]
        values = abs(left) * np.sqrt(self._weight)
        return Residual(values, influence, np.ones(1, np.float32), float(np.square(values).sum(dtype=float)))

    def hessian(self, signal_adu: Array, frames: Iterable[tuple[Array, Array]], size: int) -> Array:
        """From each frame's Jacobian and its places. What another object could mimic holds nothing (Kaufman, 1975)."""
        transfers = self._transfers(signal_adu)
        thing, information = self._fitted(transfers)
        strength = np.sqrt(2 * self._weight * np.maximum(abs(thing) ** 2 - 1 / information, 0) / self._overlap)
        matrix, mimicked = np.zeros((size, size)), np.zeros((size, len(thing)), np.complex64)
        for transfer, (slopes, index) in zip(transfers, frames, strict=True):
            rows = self._transfers(slopes) * strength
            matrix[np.ix_(index, index)] += rows.view(np.float32) @ rows.view(np.float32).T
            mimicked[index] += rows * (transfer.conj() / np.sqrt(information))
        return matrix - mimicked.view(np.float32) @ mimicked.view(np.float32).T

    def shifts_px(self) -> Array:
        """Of each frame from the first, in binned pixels, by the phase of their cross-spectrum."""
        cross = np.zeros((len(self._spectra), *self._kept.shape), complex)
        cross[:, self._kept] = self._spectra * self._spectra[0].conj() * self._weight
        peaks = [np.unravel_index(one.argmax(), self._shape) for one in fft.irfft2(cross, self._shape)]
        return (np.array(peaks) + np.array(self._shape) // 2) % self._shape - np.array(self._shape) // 2

    def brightness(self) -> Array:
        """Each frame's signal over its noise."""
        return np.sqrt(abs(self._spectra) ** 2 @ self._weight + 1e-30)


def restored(
    measurement: Measurement, spots: Array, centre_px: tuple[int, int], sampling: float
) -> tuple[Array, Array]:
    """The object by a Wiener filter, as a perfect lens of this aperture would show it, and the frames that it predicts.

    `spots` have the axis at `centre_px`. The frames are mirrored at their edges, so the object is less sure there.
    """
    margins = [(0, 0), *((length // 2 + 1,) * 2 for length in spots.shape[1:])]
    frames = np.pad(_mended(measurement), margins, "symmetric")
    shape, means = frames.shape[1:], frames.mean((1, 2), keepdims=True)
    spectra, frequency = fft.rfft2(frames - means), _frequencies(shape, sampling)
    noise = _noise(spectra, frequency)
    whole = np.zeros(frames.shape, np.float32)
    whole[:, : spots.shape[1], : spots.shape[2]] = spots
    transfers = fft.rfft2(np.roll(whole, np.negative(centre_px), (1, 2)))  # the fit's fluxes are in units of the noise
    transfers /= np.mean(transfers[:, :1, :1].real * noise)
    information, seen = np.sum(abs(transfers) ** 2, 0), np.sum(transfers.conj() * spectra / noise, 0)
    rings = (frequency * min(shape) / sampling / _SCENE_POOLED_BINS).astype(int).ravel()
    power, weight = (np.bincount(rings, values.ravel()) for values in (abs(seen) ** 2 - information, information**2))
    variance = (np.maximum(power, 0) / (weight + 1e-300))[rings].reshape(frequency.shape) * (frequency < 1)
    thing = seen * variance / (1 + information * variance)
    cut = np.minimum(frequency, 1)
    perfect = 2 / np.pi * (np.arccos(cut) - cut * np.sqrt(1 - cut**2))
    inner = np.s_[..., *(slice(margin, -margin) for margin, _ in margins[1:])]
    model, sharp = fft.irfft2(transfers * thing * noise, shape) + means, fft.irfft2(thing * perfect, shape)
    return (sharp + means.mean())[inner].astype(np.float32), model[inner].astype(np.float32)
