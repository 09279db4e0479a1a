"""Frames that are ready for a solver."""

from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import Noise


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """The part of the frames round the spot, corrected by any dark and flat frame, background still in."""

    counts_adu: Array  # float32 (frames, rows, columns), finite
    usable: Mask  # not saturated, hot or missing
    saturated: Mask
    origin_px: tuple[int, int]  # of the crop in the whole frame
    frame_shape: tuple[int, int]
    centre_px: tuple[float, float]  # in the crop: the declared axis, or else the spot's centroid
    centroids_px: Array  # (frames, 2), in the crop
    spot_radius_px: float  # holds most of the light of the widest frame
    background_adu: Array  # one level a frame
    gain_e_per_adu: float
    dark_noise_adu: float  # RMS of an unlit pixel: read noise, rounding and the background's shot noise
    response: Array | float = 1.0  # of `counts_adu` to one count of the camera, for each pixel of the crop
    notes: tuple[tuple[str, str], ...] = ()  # reason code and sentence, for each fault of the counts that was undone

    @property
    def signal_adu(self) -> Array:
        return self.counts_adu - self.background_adu[:, None, None]

    @property
    def spot_px(self) -> tuple[float, float]:
        """The mean centroid's row and column in the whole frame."""
        row, column = (self.origin_px + self.centroids_px.mean(0)).tolist()
        return row, column

    @property
    def noise(self) -> Noise:
        return Noise(self.dark_noise_adu, 1 / self.gain_e_per_adu)

    def variance_adu2(self, signal_adu: Array) -> Array:
        """The noise of pixels that expect `signal_adu` above the background."""
        return np.maximum(signal_adu, 0) / self.gain_e_per_adu + self.dark_noise_adu**2
