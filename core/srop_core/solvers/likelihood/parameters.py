"""The unknowns of the smooth model, their places in one vector, and what is believed of them beforehand."""

from collections.abc import Iterable

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.optics import zernike
from srop_core.optics.geometry import defocus_rad
from srop_core.optics.pupil import Bench

FIRST_NOLL = 4  # piston is invisible, and tilt is fitted frame by frame
LIGHT_SIGMAS = {4: 0.15, 2: 0.05, 3: 0.05, 5: 0.004, 6: 0.004}  # by Noll term: a Gaussian beam, off centre, elliptical
BLURRED = 0.01  # (λ·F)²: from here on, blur has a direction worth fitting
BACKGROUND_SHAPES = 6
PATCHES = 6  # along each side of the crop


class Layout:
    """Slices of the vector. The unknowns that all frames share come first."""

    def __init__(self, frames: int, last_noll: int) -> None:
        self.frames, self.last_noll, self.size = frames, last_noll, 0
        self.slanted = False  # a slanted blur is slower to model, so it is fitted only where there is blur
        self.phase = self._take(last_noll - FIRST_NOLL + 1)  # rad RMS
        self.travel = self._take(1)  # relative error of the declared defocus steps
        self.light = self._take(len(LIGHT_SIGMAS))  # Zernike terms of the amplitude's logarithm
        self.scale = self._take(1)  # logarithm of true over declared sampling
        self.blur = self._take(2)  # variance in (λ·F)²: the mean of both axes, and half of rows less columns
        self.slant = self._take(1)  # the blur's covariance of rows with columns
        self.shading = self._take(BACKGROUND_SHAPES)  # ADU
        self.slopes = slice(self.shading.start, self.shading.start + 2)
        self.patches = self._take(PATCHES**2)  # ADU: an uneven background, which only a wide view needs
        self.shared = self.size
        self.tilt = self._take(2 * frames)  # Noll 2 and 3 of each frame
        self.flux = self._take(frames)  # logarithm of ADU
        self.level = self._take(frames)  # ADU above the measurement's background

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def of_frame(self, frame: int) -> Array:
        """The unknowns that one frame depends on."""
        tilt = self.tilt.start + 2 * frame
        return np.r_[: self.shared, tilt, tilt + 1, self.flux.start + frame, self.level.start + frame]

    def free(self, last_noll: int | None = None, held: Iterable[slice] = (), wide: bool = False) -> Mask:
        """Everything but the terms past `last_noll` and the groups that are `held`."""
        free = np.ones(self.size, bool)
        free[(last_noll or self.last_noll) - FIRST_NOLL + 1 : self.phase.stop] = False
        free[self.travel] = self.frames > 1
        free[self.patches], free[self.slant] = wide, self.slanted
        for group in held:
            free[group] = False
        return free


def prior_sigma(layout: Layout, bench: Bench, measurement: Measurement) -> Array:
    """Widths of zero-mean Gaussian priors. They keep what a frame cannot pin down from turning into aberration."""
    sigma = np.full(layout.size, 1e3)
    orders = np.array([zernike.orders(noll)[0] for noll in range(FIRST_NOLL, layout.last_noll + 1)])
    sigma[layout.phase] = 0.3 * np.minimum(1, 4 / orders) ** 2.5
    sigma[layout.phase.start] = 0.2 + 0.04 * max(map(abs, defocus_rad(bench.setup)))
    sigma[layout.travel] = 0.01
    sigma[layout.light] = list(LIGHT_SIGMAS.values())
    sigma[layout.scale] = 0.012
    sigma[layout.blur] = 0.04, 0.02
    sigma[layout.slant] = 0.02
    sigma[layout.shading] = 3 * measurement.dark_noise_adu
    sigma[layout.patches] = 0.5 * measurement.dark_noise_adu
    declared = bench.setup.camera.background_adu is not None
    sigma[layout.level] = measurement.dark_noise_adu if declared else float(measurement.signal_adu.max())
    return sigma
