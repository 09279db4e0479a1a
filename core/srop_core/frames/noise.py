"""The camera's noise: its model, and its gain and dark noise from the frames themselves."""

import math
from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array, Mask

_DIFFERENCES = 6
_DIFFERENCE_GAIN = 924  # C(12, 6): what sixth differences along both axes do to the RMS of white noise
_MEDIAN_OF_SQUARE = 0.4549  # of a unit normal variable
LEAST_MODEL_ERROR = 0.004  # no camera's pixels are more alike than this


@dataclass(frozen=True)
class Noise:
    """A pixel's variance is dark² + shot × signal + (model_error × signal)²."""

    dark_adu: float
    shot_adu: float
    model_error: float = LEAST_MODEL_ERROR

    def variance_adu2(self, signal_adu: Array) -> Array:
        """Of pixels that expect this much above the background."""
        lit = np.maximum(signal_adu, 0)
        return self.dark_adu**2 + lit * (self.shot_adu + self.model_error**2 * lit)

    def stabilised(self, signal_adu: Array) -> tuple[Array, Array]:
        """The integral of 1 / σ, whose noise is 1 at every level, and its slope."""
        dark, shot, error = self.dark_adu, self.shot_adu, self.model_error
        lowest = -min(0.75 * dark**2 / shot, 3 * dark)  # below this the curve goes on straight
        level = np.maximum(signal_adu, np.float32(lowest))
        # In place, as this runs in every evaluation: σ / error, and then the logarithm of its sum with the level.
        sigma = level + shot / error**2
        sigma *= level
        sigma += (dark / error) ** 2
        np.sqrt(sigma, out=sigma)
        curve = level + shot / error**2 / 2
        curve += sigma
        curve *= 1 / (shot / error**2 / 2 + dark / error)
        np.log(curve, out=curve)
        curve *= 1 / error
        slope = np.divide(1 / error, sigma, out=sigma)
        below = np.subtract(signal_adu, level, out=level)
        below *= slope
        curve += below
        return curve, slope


def border(frames: Array) -> Array:
    """The outer three pixels of each frame, in order along each side: (frames, pixels)."""
    sides = frames[:, :3], frames[:, -3:], frames[:, :, :3].swapaxes(1, 2), frames[:, :, -3:].swapaxes(1, 2)
    return np.concatenate([side.reshape(len(frames), -1) for side in sides], 1)


def border_noise_adu(frames: Array) -> float:
    """RMS noise at the frames' edge, from neighbours' differences so that a slope does not count."""
    steps = abs(np.diff(border(frames)))
    # A trimmed mean, since the median of coarsely rounded counts is often zero.
    kept = steps[steps <= 4 * np.mean(steps)]
    return float(np.sqrt(np.mean(np.square(kept, dtype=float)) / 2))


def photon_transfer(values_adu: Array, signal_adu: Array, usable: Mask, dark_noise_adu: float) -> tuple[Array, Array]:
    """The levels of the brighter pixels, and for each an estimate of the variance per count, 1 / gain, to take the
    median of.

    Diffraction puts nothing in the corners of the spectrum, so high differences along both axes leave only noise.
    `values_adu` is the signal or, better where the spot is undersampled, what a model leaves of it.
    """
    rough, level, clean = values_adu, signal_adu, usable
    for _ in range(_DIFFERENCES):
        rough = np.diff(np.diff(rough, axis=1), axis=2)
        clean = clean[:, 1:] & clean[:, :-1]
        clean = clean[:, :, 1:] & clean[:, :, :-1]
    for _ in range(_DIFFERENCES - 2):
        level = level[:, 1:] + level[:, :-1]
        level = (level[:, :, 1:] + level[:, :, :-1]) / 4
    level = level[:, 1:-1, 1:-1]
    for threshold in 30, 10, 3:
        bright = clean & (level > threshold * dark_noise_adu)
        if np.count_nonzero(bright) >= 400:
            break
    squares, level = (rough[bright].astype(float) / _DIFFERENCE_GAIN) ** 2, level[bright]
    return level, (squares / _MEDIAN_OF_SQUARE - dark_noise_adu**2) / level


def estimated_gain(values_adu: Array, signal_adu: Array, usable: Mask, dark_noise_adu: float) -> float:
    """Electrons per count, within what a camera can do: a peak of up to 1e7 e⁻, dark noise of 0.3 to 300 e⁻."""
    _, slopes = photon_transfer(values_adu, signal_adu, usable, dark_noise_adu)
    slope = usual = dark_noise_adu / 3
    if slopes.size >= 30:
        low, slope, high = np.percentile(slopes, [25, 50, 75]).tolist()
        # In a dim frame the shot noise is lost in the dark noise, which is no proof that there is none.
        slope = max(slope, min(usual, 4 * (high - low) / math.sqrt(slopes.size)))
    return 1 / max(min(slope, 3 * dark_noise_adu), float(signal_adu.max()) * 1e-7, dark_noise_adu / 300)
