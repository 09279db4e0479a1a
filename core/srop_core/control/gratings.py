"""What gratings on an SLM tell. Each order is a shifted copy of the blank panel's spot, whatever its aberration.

A scene's frames are first turned into such spots.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import least_squares
from scipy.special import ndtr

from srop_core.arrays import Array
from srop_core.control.exposure import AutoExposure, NoSpot, SpotFrame
from srop_core.control.scenes import SceneCopies
from srop_core.errors import InputError
from srop_core.frames.detection import signal_of

FIELD, LEAST_FIELD = 40.0, 10.0  # the half width of the view round the spot, in λ·F
FIELD_RADII = 5.0  # and in RMS radii of a spot with many waves of aberration
THROW = 0.45  # of that half width: where the first orders should land
USUAL_FILL = 0.7  # the beam's width over the panel's
LEAST_PERIOD_PX = 4
STRIPES = ((0, 80), (70, 190), (150, 255))  # pairs of levels; whatever the grey scale, one of them diffracts
LEAST_ORDER = 0.015  # of the blank's power
LEAST_THROW = 3.0  # in λ·F: nearer orders merge with the zeroth
LEVELS = np.linspace(0, 255, 23).round().astype(int)[1:]  # five to a wave on a panel of four waves
DECONVOLUTION_FLOOR = 0.01  # of the spot's flux: weaker spatial frequencies are noise
SCENE_FLOOR = 0.1  # the same for a scene, whose chance matches run on beyond the view
SCENE_BLANKS = 10  # frames; the noise of one makes the zeroth order seem 3 % weaker
SCENE_ROOM = 0.5  # of a scene's half width is for the orders' shifts; the rest is matched
LEAST_LIGHT = 0.2  # of the blank's: a grating moves light, and absorbs none

KNOTS = 9  # of the curve's slope: enough for a liquid crystal's threshold and saturation
BEND_COST = 0.01  # of a bend in the slope's logarithm, against the orders' powers
WORST_MISFIT = 0.08  # RMS, of the blank panel's power
LEAST_WAVES, MOST_WAVES = 0.8, 4.0  # over the 256 levels
_GREYS = np.arange(256)
_ACROSS = (np.arange(64) - 31.5) / 128  # half a period, from the middle of one stripe to that of the next


class Gratings:
    """Shows gratings on the SLM, and measures their orders against the `blank` panel's frame."""

    def __init__(self, camera: AutoExposure, shape: tuple[int, int], blank: SpotFrame) -> None:
        self._bench, self._camera, self._exposure_ms, self.shape = camera.bench, camera, blank.exposure_ms, shape
        room_px = blank.spot.room_px * (SCENE_ROOM if camera.patch else 1)
        self.half_px = int(min(room_px, max(FIELD * camera.sampling, FIELD_RADII * blank.spot.radius_px)))
        if self.half_px < max(LEAST_FIELD * camera.sampling, 2 * blank.spot.radius_px):
            raise InputError(
                "The image has too little room on the camera for the SLM's gratings: centre it, bring the "
                "camera nearer to the focus, or widen its region."
            )
        if blank.clipped:
            raise InputError("The image saturates the camera, which would falsify the SLM's grey scale: dim the beam.")
        self._window = tuple(slice(round(at) - self.half_px, round(at) + self.half_px) for at in blank.spot.centre_px)
        self._as_spots = camera.patch and SceneCopies(camera.patch, blank.frame, self.half_px, camera.sampling)
        # A scene's blank would match its own noise, which no other frame has, so it is taken again.
        frames = (
            (camera.exposed(blank.exposure_ms)[0] for _ in range(SCENE_BLANKS)) if self._as_spots else [blank.frame]
        )
        self._spot = np.mean([self._view(frame) for frame in frames], 0, dtype=float)
        self._spectrum = fft.fft2(self._spot)
        self.period_px = self._period_for(USUAL_FILL * min(self.shape))

    def grey_scale(self) -> Array:
        """The phase of each level."""
        self._bench.say("Looking for the orders of a grating")
        throw_px = self._find_orders()
        self.period_px = self._period_for(math.hypot(*throw_px) * self.period_px / self._camera.sampling)
        throw_px = self._find_orders()
        unmixing, powers = self._unmixing(throw_px), []
        for number, level in enumerate(LEVELS):
            self._bench.say("Measuring the grey scale", number / len(LEVELS))
            powers.append(unmixing @ self._striped(0, level).ravel())
        return grey_scale(LEVELS, *np.transpose(powers)[:2])

    def ramps(self, grey: Callable[[Array], Array]) -> tuple[Array, float]:
        """The beam's axes on the panel, and the share of the light that stays in the zeroth order.

        A ramp of k waves a pixel moves the spot by 2 × sampling × axesᵀ k, to the right and up. `grey` turns a phase
        on the panel into its pattern.
        """
        from skimage.registration import phase_cross_correlation

        self._bench.say("Finding the beam's size and rotation")
        axes, shares = [], []
        for pixels in np.indices(self.shape)[::-1]:
            ramps = [sign * math.tau * pixels / self.period_px for sign in (1, -1)]
            ahead, back = (self._mean_image(grey(ramp), grey(ramp + math.pi)) for ramp in ramps)
            # The zeroth order drops out of their difference.
            orders = np.maximum(ahead - back, 0), np.maximum(back - ahead, 0)
            padded = (np.pad(order, self.half_px // 2) for order in orders)
            down, right = throw_px = phase_cross_correlation(*padded, upsample_factor=50, normalization=None)[0] / 2
            if math.hypot(down, right) < LEAST_THROW * self._camera.sampling:
                raise InputError("The SLM's ramps do not move the image as they should: check the polarisation.")
            axes.append(np.array([right, -down]) * self.period_px / (2 * self._camera.sampling))
            shares.append((self._unmixing(throw_px) @ (ahead + back).ravel())[0] / 2)
        return np.array(axes), float(np.clip(np.mean(shares), 0, 1))

    def _unmixing(self, throw_px: Array) -> Array:
        """Gives an image's power in the zeroth order and in each first, over the blank's, and its background."""
        firsts = sum(ndimage.shift(self._spot, sign * throw_px, order=3) for sign in (1, -1))
        return np.linalg.pinv(np.reshape([self._spot, firsts, np.ones_like(self._spot)], (3, -1)).T)

    def _view(self, frame: Array) -> Array:
        return self._as_spots(frame) if self._as_spots else signal_of(frame, self._camera.sampling)[0][self._window]

    def _light(self, image: Array) -> float:
        """A scene's spots have no mean."""
        return float(image.std() if self._as_spots else image.sum())

    def _period_for(self, beam_px: float) -> int:
        return max(LEAST_PERIOD_PX, 2 * round(self._camera.sampling * beam_px / (THROW * self.half_px) / 2))

    def _striped(self, low: int, high: int) -> Array:
        """Swapping the stripes turns the odd orders over, so in the mean they do not interfere with the zeroth."""
        odd = np.broadcast_to(np.arange(self.shape[1]) % self.period_px < self.period_px // 2, self.shape)
        return self._mean_image(*(np.where(odd, *pair).astype(np.uint8) for pair in ((low, high), (high, low))))

    def _mean_image(self, *patterns: Array) -> Array:
        images = []
        for grey in patterns:
            self._bench.send("slm", grey)
            images.append(self._view(self._camera.exposed(self._exposure_ms)[0]))
            dim = self._light(images[-1]) < LEAST_LIGHT * self._light(self._spot)
            if dim and self._copies(images[-1]).max() < LEAST_ORDER:
                raise NoSpot("The light went out while the SLM was calibrated: unblock the beam, and open any iris.")
        return np.mean(images, 0, dtype=float)

    def _copies(self, image: Array) -> Array:
        """By shift, with none in the middle: how much of the blank's spot the image holds there."""
        floor = (SCENE_FLOOR if self._as_spots else DECONVOLUTION_FLOOR) * abs(self._spectrum).max()
        inverse = self._spectrum.conj() / (abs(self._spectrum) ** 2 + floor**2)
        return fft.fftshift(fft.ifft2(fft.fft2(image) * inverse).real) / np.mean(self._spectrum * inverse).real

    def _find_orders(self) -> Array:
        """Rows and columns from the zeroth order to a first. Finer stripes are tried if the beam is narrow."""
        middle, kernel = self.half_px, self._copies(self._spot)
        far = np.hypot(*(np.indices(kernel.shape) - middle)) > LEAST_THROW * self._camera.sampling
        far[[0, -1]] = far[:, [0, -1]] = False
        while True:
            for levels in STRIPES:
                copies = self._copies(self._striped(*levels))
                copies -= copies[middle, middle] * kernel
                paired = np.minimum(copies, np.roll(copies[::-1, ::-1], 1, (0, 1)))
                peaks = far & (paired == ndimage.maximum_filter(paired, 3))
                row, column = np.unravel_index(np.where(peaks, paired, 0).argmax(), paired.shape)
                if peaks[row, column] and paired[row, column] > 2 * LEAST_ORDER:
                    near = copies[row - 1 : row + 2, column - 1 : column + 2]
                    steps = [(a - c) / (2 * (a - 2 * b + c)) for a, b, c in (near[:, 1], near[1])]
                    return np.array([row, column]) - middle + np.clip(steps, -1, 1)
            if self.period_px <= LEAST_PERIOD_PX:
                raise InputError(
                    "Gratings on the SLM make no orders on the camera: check that it is on and shows its patterns "
                    "pixel for pixel, the polarisation, and that the beam is on it."
                )
            self.period_px = max(LEAST_PERIOD_PX, 2 * (self.period_px // 6))


def grey_scale(levels: Array, zeroth: Array, first: Array) -> Array:
    """The rising phase of all 256 levels.

    Stripes of phase 0 and φ, whose edges the panel's crosstalk blurs, have the Fourier coefficients c₀, c₁, ... With an
    unmodulated field w and an incoherent power k, they leave (|c₀ + w|² + k) / (|1 + w|² + k) of the blank panel's
    power in the zeroth order, and send a power in proportion to |c₁|² into each first order.
    """
    knots = np.linspace(0, 255, KNOTS)

    def curve(log_slopes: Array) -> Array:
        return np.r_[0, np.cumsum(np.exp(np.interp(_GREYS[1:] - 0.5, knots, log_slopes)))]

    def misfits(values: Array) -> Array:
        stray, (incoherent, blur, height) = complex(*values[KNOTS:-3]), values[-3:]
        field = np.exp(1j * np.outer(curve(values[:KNOTS])[levels], ndtr(_ACROSS / blur)))
        left = (abs(field.mean(1) + stray) ** 2 + incoherent) / (abs(1 + stray) ** 2 + incoherent)
        sent = height * abs(np.mean(field * np.sin(math.tau * _ACROSS), 1)) ** 2
        bends = BEND_COST * np.diff(values[:KNOTS], 2)
        return np.r_[left - zeroth, (sent - first) / max(first.max(), 1e-3), bends, BEND_COST * stray.imag]

    # The misfit has a local minimum for each number of waves, so the fit starts from the best of many power laws.
    middles, others = (knots + 8) / 263, (1 / np.clip(1 - zeroth.min(), 0.1, 1) - 1, 0.01, first.max() * math.pi**2 / 4)
    starts = [
        np.r_[np.log(math.tau * waves / 255 * power * middles ** (power - 1)), 0, 0, *others]
        for waves in np.geomspace(LEAST_WAVES / 3, MOST_WAVES, 60)
        for power in (0.6, 0.8, 1, 1.25, 1.6, 2.2)
    ]
    starts.sort(key=lambda start: float(np.sum(misfits(start) ** 2)))
    bounds = np.r_[np.full(KNOTS, -12), -0.5, -2, 0, 1e-3, 0], np.r_[np.full(KNOTS, 0), 2, 2, 9, 0.15, 2]
    fits = [least_squares(misfits, start.clip(*bounds), bounds=bounds, max_nfev=10) for start in starts[:6]]
    best = least_squares(misfits, min(fits, key=lambda fit: fit.cost).x, bounds=bounds, ftol=1e-5)
    phase_rad = curve(best.x[:KNOTS])
    if math.sqrt(best.cost / len(levels)) > WORST_MISFIT:
        raise InputError(
            "The SLM's gratings do not behave as those of a phase panel: check the polarisation, steady the light, and "
            "turn off the camera's gamma."
        )
    if phase_rad[-1] < LEAST_WAVES * math.tau:
        raise InputError(
            f"The SLM reaches only {phase_rad[-1] / math.tau:.2f} of a wave: load its table for this wavelength, and "
            "check the polarisation."
        )
    return phase_rad
