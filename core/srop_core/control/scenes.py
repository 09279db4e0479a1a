"""What frames of an unknown object show without a solve: whether it has detail, how sharp, and how far it has moved."""

import math

import numpy as np
from scipy import fft, ndimage

from srop_core.arrays import Array
from srop_core.frames.crop import crop_window
from srop_core.frames.detection import Spot, detrended, signal_of
from srop_core.frames.faults import finite_counts
from srop_core.optics.pupil import Bench

BAND = 0.02, 0.3  # of the cut-off: above uneven light, and coarse enough to outlast much defocus
LEAST_DETAIL = 2.0  # the band's power over the noise's; noise alone stays within a fifth of 1
LEVELS = 1, 99.9  # percentiles that stand for the darkest and the brightest part, and pass over hot pixels
SHIFT_BAND = 0.06  # of the cut-off: this coarse, the usual defocus reverses no contrast, and images move as centroids
POOLED_BINS = 3.0  # over which a spectrum's power is averaged
CLEAR_POWER = 3.0  # over the noise's: weaker detail counts for less
_NOISE_QUANTILE = 0.9  # the frequencies beyond it, in a spectrum's corners, hold only noise
_SUBPIXELS = 50


def _window(shape: tuple[int, ...]) -> Array:
    return np.outer(*map(np.hanning, shape))


class ScenePatch:
    """The part of the frames that a solve will use."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._sampling = bench, bench.geometry.sampling

    def of(self, frame: Array) -> Array:
        return finite_counts(frame[crop_window(frame[None], self._bench)])[0]

    def seen(self, frame: Array) -> Spot | None:
        """The patch in the place of a spot; None if it shows no detail."""
        window = crop_window(frame[None], self._bench)
        patch = finite_counts(frame[window])[0]
        if not self._detail_adu(detrended(signal_of(patch, self._sampling)[0])):
            return None
        dark_adu, bright_adu = np.percentile(patch, LEVELS).tolist()
        row, column = ((part.start + part.stop) / 2 for part in window)
        return Spot((row, column), 0.0, min(patch.shape) / 2, bright_adu - dark_adu, 0.0, dark_adu)

    def sharpness_adu(self, frame: Array) -> float:
        """Grows towards the focus. Finer detail counts for more, since a scene has less of it."""
        return self._detail_adu(self.of(frame))

    def _detail_adu(self, patch: Array) -> float:
        window = _window(patch.shape)
        power = abs(fft.rfft2((patch - np.average(patch, weights=window)) * window)) ** 2
        frequency = np.hypot(fft.fftfreq(len(patch))[:, None], fft.rfftfreq(patch.shape[1])) * self._sampling
        band = (frequency > BAND[0]) & (frequency < BAND[1])
        noise = float(np.median(power[frequency >= np.quantile(frequency, _NOISE_QUANTILE)])) / math.log(2)
        if not band.any() or not power[band].mean() > LEAST_DETAIL * noise:
            return 0.0
        return math.sqrt(max(np.average(power[band] - noise, weights=frequency[band]), 0))

    def shift_px(self, frame: Array, reference: Array) -> Array:
        """Rows and columns by which the object in `frame` lies beyond that in `reference`."""
        from skimage.registration import phase_cross_correlation

        blur_px = self._sampling / (math.tau * SHIFT_BAND)
        patches = [
            ndimage.gaussian_filter(patch, blur_px / 2) - ndimage.gaussian_filter(patch, 2 * blur_px)
            for patch in map(self.of, (frame, reference))
        ]
        shift_px, window = np.zeros(2), _window(patches[0].shape)
        for _ in range(2):  # a window that stays put pulls the answer towards zero, so the second moves with the object
            moved = ndimage.shift(window, shift_px, order=1)
            shift_px = phase_cross_correlation(
                patches[0] * moved, patches[1] * window, upsample_factor=_SUBPIXELS, normalization=None
            )[0]
        return shift_px


class SceneCopies:
    """Turns each copy of the `blank` frame that a frame holds into a spot, at its shift and in proportion to its light.

    The blank's middle is slid over the frame, so light that enters or leaves at the edges changes nothing.
    """

    def __init__(self, patch: ScenePatch, blank: Array, half_px: int, sampling: float) -> None:
        self._patch, self._half_px = patch, half_px
        spectrum = fft.dctn(patch.of(blank).astype(float), norm="ortho")
        rows, columns = (np.arange(length) / (2 * length) for length in spectrum.shape)
        frequency = np.hypot(rows[:, None], columns) * sampling
        spectrum[frequency < BAND[0]] = 0
        power = ndimage.gaussian_filter(spectrum**2, POOLED_BINS)
        noise = float(np.mean(power[frequency >= np.quantile(frequency, _NOISE_QUANTILE)]))
        # With all clear detail made equally strong, the blank matches itself at one shift only.
        white = fft.idctn(spectrum * power / (power + CLEAR_POWER * noise + 1e-30) ** 2, norm="ortho")
        middle = white[half_px:-half_px, half_px:-half_px]
        self._middle = middle * np.sqrt(_window(middle.shape))

    def __call__(self, frame: Array) -> Array:
        patch, side = self._patch.of(frame).astype(float), 2 * self._half_px
        matches = fft.rfft2(patch - patch.mean()) * fft.rfft2(self._middle, patch.shape).conj()
        return fft.irfft2(matches, patch.shape)[:side, :side]
