"""Gauss-Newton steps on a kept Jacobian: from one frame to the next, for the price of about one image.

Only the Zernike terms, the flux and the background's level move. Bench, noise model and masks are a full solve's.
"""

import math
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.inference.estimate import Estimate
from srop_core.model.component import Site
from srop_core.model.forward import Image, Model, ModelCache
from srop_core.optics.grid import binned

STALE_RAD, STALE_FLUX = 0.25, 0.2  # changes after which the Jacobian is renewed; the flux's is a logarithm
USUAL_INFLATION = 2.0  # of the terms' variances by their correlation. With more, as on a caustic, it goes stale sooner
STALE_NOISE = 1.5  # times the least possible, that a Jacobian leaves by the time it is renewed
CONVERGED_RAD = 0.03  # the next step would be under a third of this
LONGEST_STEP_RAD = 0.6  # over which the image is roughly linear
MOST_STEPS = 12
LEAST_GAIN = 0.9  # a step that leaves more of the misfit had a stale Jacobian, or is in a local minimum
MOST_FLUX_RATIO = 10.0  # from one frame to the next: more is a blocked beam, or a spot that has left
NOISE_SIGMAS = 4.0  # by which χ² may exceed the full solve's: once in 30,000 frames, as both are noisy
MODEL_SLACK = 0.3  # of what the full solve left unexplained, which changes with the wavefront
NOISE_SLACK = 0.08  # of the noise's variance, which is known no better
LEAST_MISFIT = 0.3  # χ² a pixel: less is that of frames without noise
FLICKER = 0.01  # of the flux: any source changes as much
_TILT, _TERMS, _PHASE, _FLUX, _LEVEL = slice(2), slice(2, -2), slice(-2), -2, -1


class Followed(NamedTuple):
    """One frame's fit, against that of the full solve."""

    change_rad: Array  # of Noll 2 on
    flux_ratio: float
    error_ratio: float  # of the terms' standard error, and at least 1
    noise_rad: float  # RMS that the kept Jacobian may add to that
    unexplained_rad: float  # RMS of the finer detail that would account for the light lost and the misfit gained
    chi_squared: float
    steps: int
    counts_adu: Array  # the window that was fitted, corrected like a measurement's
    model_adu: Array  # of its binned pixels, with the background
    used: Mask
    origin_px: tuple[int, int]


class _Cut(NamedTuple):
    """A frame's window, and the moments of its light."""

    corner_px: Array  # in the measurement's crop
    counts_adu: Array
    used: Mask
    signal_adu: Array  # binned, above the measurement's background
    weight: Array  # 1 or 0
    light_adu: float
    centre_px: Array  # from the window's origin of tilt


class FastFit:
    """Follows single frames on from `estimate`, which was fitted to `frame` on the pixels in `used`."""

    def __init__(self, estimate: Estimate, frame: Array, used: Mask) -> None:
        observation, cutout, values = estimate.observation, estimate.cutout, estimate.values
        measurement, self._estimate, self._cutout = observation.measurement, estimate, cutout
        self._model = Model(ModelCache(estimate.model_grid), estimate.components)  # its own, for another thread
        self._noise, self._background_adu = estimate.likelihood.noise, measurement.background_adu[0]
        self._shape, self._origin_px = frame.shape, np.array(measurement.origin_px)
        self.rad_per_px = observation.tilt_of(np.eye(2)) * math.exp(-values["scale"][0])  # tilt by row and column

        # Dark frame, flat and unit of counts make one straight line for each pixel.
        counts, saturated = measurement.counts_adu[0], measurement.saturated[0]
        raw = np.nan_to_num(frame[_window(self._origin_px, counts.shape)].astype(np.float32), posinf=0, neginf=0)
        self._response = np.broadcast_to(np.float32(measurement.response), counts.shape)
        self._offset_adu, self._sound = counts - self._response * raw, used[0] | saturated
        self._clipped_adu = float(raw[saturated].min(initial=math.inf))
        self._home_px, self._side_px = np.array([(part.start, part.stop - part.start) for part in cutout.region]).T
        # A pattern of response, such as a colour mosaic, would not move with the window.
        moves = len(self._model.acting(Site.RESPONSE)) == 1
        self._corners_px = (0, counts.shape - self._side_px) if moves else (self._home_px, self._home_px)

        self._start = self._x = np.concatenate([values[name].ravel() for name in ("tilt", "terms", "flux", "level")])
        layout = estimate.with_own_priors().layout
        self._precision = np.full(len(self._x), 1e-12)
        self._precision[_TERMS] = layout.prior(estimate.x)[1][layout.slices["terms"]] * estimate.tempering
        image = self._image(self._x)
        self._ground_adu = (image.signal_adu - image.spot_adu)[0]
        self._model_centre_px = self._moments(image.spot_adu[0])[1]
        self._last = self._first = self._cut(frame, self._home_px)
        residual, weight = self._residual(image, self._first)
        self._linearise(self._x, image, weight)
        self._first_variance, self._pixels = self._variance, max(float(self._first.weight.sum()), 1)
        # χ² a pixel: what noise alone may reach, and the most of a frame that still fits.
        first = max(float(np.vdot(residual * weight, residual)) / self._pixels, LEAST_MISFIT)
        self._noise_limit = first * (1 + NOISE_SIGMAS * 2 / math.sqrt(self._pixels))
        self._limit = self._noise_limit + NOISE_SLACK * first + MODEL_SLACK * max(first - 1, 0)

    @staticmethod
    def suits(estimate: Estimate) -> bool:
        """Whether it is of terms alone, and of one frame that was not softened, as that of a huge spot is."""
        return estimate.frames == 1 and not (estimate.screens or estimate.cutout.softening_px)

    @property
    def change_rad(self) -> Array:
        """Of Noll 2 on, from the full solve to the last frame."""
        change = (self._x - self._start)[_PHASE]
        change[_TILT] += (self._last.corner_px - self._home_px) @ self.rad_per_px
        return change

    def estimate(self, more_rad: Array | float = 0.0) -> Estimate:
        """Where the fit now stands, with more of Noll 4 on, as the start of a full solve."""
        # A full solve counts tilt from the centroid.
        tilt = self._x[_TILT] - (self._last.centre_px - self._first.centre_px) @ self.rad_per_px
        return self._estimate.setting({"terms": self._x[_TERMS] + more_rad, "tilt": tilt[None]})

    def advance(self, more_rad: Array) -> None:
        """Adds to Noll 2 on what has changed since the full solve's frame."""
        self._x = self._start + np.r_[more_rad, 0, 0]
        moved_px = self._moments(self._image(self._x).spot_adu[0])[1] - self._model_centre_px
        self._last = self._first._replace(centre_px=self._first.centre_px + moved_px)

    def follow(self, frame: Array) -> Followed | None:
        """None, and nothing changes, unless the frame is fitted as well as that of the full solve."""
        if frame.shape != self._shape or (cut := self._find(frame)) is None:
            return None
        x, before, renewed = self._x.copy(), math.inf, False
        x[_TILT] += (cut.centre_px - self._last.centre_px) @ self.rad_per_px
        x[_FLUX] += math.log(cut.light_adu / self._last.light_adu)
        for steps in range(1, MOST_STEPS + 1):  # noqa: B007
            image = self._image(x)
            residual, weight = self._residual(image, cut)
            by_signal = residual * weight
            misfit = float(np.vdot(by_signal, residual))
            if not misfit < max(LEAST_GAIN * before, self._limit * self._pixels):
                if renewed or not math.isfinite(misfit):
                    return None
                self._linearise(x, image, weight)
            gradient = self._gradient(x, image, by_signal, weight)
            renewed = self._linearised_at is x
            step = self._covariance @ (gradient + self._precision * x)
            length_rad = math.sqrt(step[_PHASE] @ step[_PHASE])
            if length_rad < CONVERGED_RAD and abs(step[_FLUX]) < CONVERGED_RAD:
                break
            x, before = x - step * min(1, LONGEST_STEP_RAD / max(length_rad, abs(step[_FLUX]))), misfit
        else:
            return None
        misfit = (misfit - step @ gradient) / max(float(cut.weight.sum()), 1)
        if not misfit < self._limit:
            return None
        self._x, self._last = x - step, cut
        return self._followed(cut, image, misfit, steps)

    def _followed(self, cut: _Cut, image: Image, misfit: float, steps: int) -> Followed:
        brightening = self._x[_FLUX] - self._start[_FLUX]
        # Detail of RMS σ scatters the share σ² of the light out of the window. A change of exposure may hide that.
        scattered = max(abs(brightening) - FLICKER, 0)
        misfitted = max(misfit - self._noise_limit, 0) * self._pixels / self._information
        top, left = (self._origin_px + cut.corner_px).tolist()
        return Followed(
            self.change_rad,
            math.exp(brightening),
            math.sqrt(max(self._variance / self._first_variance, 1)),
            math.sqrt((STALE_NOISE**2 - 1) * self._variance),
            math.sqrt(scattered + misfitted),
            misfit,
            steps,
            cut.counts_adu,
            image.signal_adu[0] + self._background_adu,
            cut.used,
            (top, left),
        )

    def _find(self, frame: Array) -> _Cut | None:
        """The window follows the spot by whole pixels, which leaves the Jacobian as it is."""
        cut = self._cut(frame, self._last.corner_px)
        for _ in range(3):  # a window that cuts the spot sees only part of its way
            if not self._last.light_adu / MOST_FLUX_RATIO < cut.light_adu < self._last.light_adu * MOST_FLUX_RATIO:
                return None
            off_px = cut.centre_px - self._first.centre_px
            corner_px = np.clip(cut.corner_px + np.trunc(off_px).astype(int), *self._corners_px)
            if (corner_px == cut.corner_px).all():
                return cut
            cut = self._cut(frame, corner_px)
        return cut if cut.light_adu > 0 else None

    def _cut(self, frame: Array, corner_px: Array) -> _Cut:
        own, binning = _window(corner_px, self._side_px), self._cutout.binning
        raw = frame[_window(self._origin_px + corner_px, self._side_px)].astype(np.float32)
        sound = self._sound[own]
        if frame.dtype.kind == "f":
            raw[~sound] = 0
        counts, used = raw * self._response[own] + self._offset_adu[own], sound & (raw < self._clipped_adu)
        signal, weight = binned(counts - self._background_adu, binning), used.astype(np.float32)
        if binning > 1:
            weight, sound = (binned(weight, binning) > 0.999).astype(np.float32), binned(1.0 * sound, binning) > 0.999
        return _Cut(corner_px, counts, used, signal, weight, *self._moments((signal - self._ground_adu) * sound))

    def _moments(self, spot_adu: Array) -> tuple[float, Array]:
        rows, columns = spot_adu.sum(1), spot_adu.sum(0)
        light_adu, (down, across) = float(rows.sum()), self._cutout.offsets_px
        return light_adu, np.array([rows @ down, columns @ across]) / (light_adu or 1)

    def _image(self, x: Array) -> Image:
        moving = {"tilt": x[None, _TILT], "terms": x[_TERMS], "flux": x[None, [_FLUX]], "level": x[None, [_LEVEL]]}
        return self._model.image({**self._estimate.values, **moving})

    def _residual(self, image: Image, cut: _Cut) -> tuple[Array, Array]:
        """Model less data, and each pixel's inverse variance."""
        model = image.signal_adu[0]
        return model - cut.signal_adu, cut.weight / self._noise.variance_adu2(model)

    def _gradient(self, x: Array, image: Image, by_signal: Array, weight: Array) -> Array:
        moved = x - self._linearised_at
        if moved[_TERMS] @ moved[_TERMS] > self._stale_rad**2 or abs(moved[_FLUX]) > STALE_FLUX:
            self._linearise(x, image, weight)
        elif moved[_TILT] @ moved[_TILT] > self._stale_rad**2:
            # A shift by part of a pixel spoils the Jacobian but not the Hessian, so vibration costs only the adjoint.
            gradients = self._model.gradients(image, by_signal[None], ("tilt", "terms", "flux", "level"))
            return np.concatenate([gradients[name].ravel() for name in ("tilt", "terms", "flux", "level")])
        return (self._jacobian @ by_signal.ravel()).astype(float)

    def _linearise(self, x: Array, image: Image, weight: Array) -> None:
        counts = {"tilt": 2, "terms": len(x[_TERMS]), "flux": 1, "level": 1}
        rows = [self._model.jacobian(image, 0, name, np.arange(count)) for name, count in counts.items()]
        self._jacobian, self._linearised_at = np.concatenate(rows, dtype=np.float32).reshape(len(x), -1), x
        weighted = self._jacobian * np.sqrt(weight.ravel())
        hessian = (weighted @ weighted.T).astype(float)
        self._information = float(np.median(hessian.diagonal()[_TERMS]))  # χ² for each rad² of a term
        hessian += np.diag(self._precision + 1e-6 * hessian.diagonal())  # float32 leaves it not quite definite
        self._covariance = np.linalg.inv(hessian)
        self._variance = float(self._covariance.diagonal()[_TERMS][1:].sum())
        inflation = self._variance * self._information / len(x[_TERMS])
        self._stale_rad = STALE_RAD * min(1, USUAL_INFLATION / inflation)


def _window(corner_px: Array, side_px: Array | tuple[int, ...]) -> tuple[slice, slice]:
    top, left = corner_px.tolist()
    return slice(top, top + side_px[0]), slice(left, left + side_px[1])
