"""A laser beam's field from its profiles: least squares over the coefficients of Hermite-Gauss modes.

Scaled to the beam's own size, all frames share one real matrix of modes, so a frame costs two small products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import laplace, map_coordinates, uniform_filter
from scipy.optimize import least_squares, minimize

from srop_core.arrays import Array
from srop_core.frames.widths import ISO_RADII, Profile
from srop_core.optics import zernike
from srop_core.optics.beam import ModeBasis, along, hermite_gauss
from srop_core.optics.grid import binned
from srop_core.result import Result

_MIXED_FIELDS = 4
_REFITS = 5
_BRIGHT_ERROR = 0.01  # of the brightest pixel; fainter ones get the error of shot noise, down to the dark noise
_PRIOR = 1e-6  # the cost of light in a mode, over the fourth power of its order: it keeps noise out of the wings
_ITERATIONS = 120
_LAST_TRACKED_NOLL = 11
_RESIDUAL_CELLS = 30  # a residual is no white noise: it counts as so many independent values


@dataclass(frozen=True, eq=False)
class FieldFit:
    """One coherent field and a mixture of incoherent ones, each with its misfit: the relative RMS beyond the noise."""

    field: Array
    misfit: float
    mixture: Array  # orthogonal fields, the strongest first
    mixture_misfit: float
    rival_overlap: float  # with the most different field that fits about as well


class Scan:
    """The profiles at unit power on one grid, in units of the fundamental mode's radius along the principal axes."""

    def __init__(self, profiles: Sequence[Profile], positions_um: Array, basis: ModeBasis) -> None:
        self.basis, self.positions_um, self.orders = basis, positions_um, basis.orders
        self.axis = basis.axis(3 * self.orders)
        self.iterations = 0
        self.step = float(self.axis[1] - self.axis[0])
        self._modes = hermite_gauss(self.axis, self.orders).astype(np.float32)
        self._gouy = np.array([basis.gouy(z) for z in positions_um], np.complex64)
        order = np.arange(self.orders)
        self._cost = _PRIOR * np.add.outer(order / basis.m2[1], order / basis.m2[0]) ** 4
        data, seen, noise, adu = zip(*map(self._resampled, profiles, positions_um), strict=True)
        self.data, self.seen, self._adu = np.array(data, np.float32), np.array(seen), np.array(adu)[:, None, None]
        smooth, self._noise = uniform_filter(self.data, (1, 3, 3)).clip(0), np.array(noise)[:, None, None]
        peaks = smooth.max((1, 2), keepdims=True)
        floors = np.clip((self._noise / _BRIGHT_ERROR) ** 2 / peaks, 0.003 * peaks, peaks)
        self._weights = (self.seen * self.step**2 / (smooth + floors)).astype(np.float32)

    def _resampled(self, profile: Profile, position_um: float) -> tuple[Array, Array, float, float]:
        """The intensity, where the sensor has seen it, its noise, and the counts that make one unit of it."""
        radii_px = self.basis.radii_um(position_um) / profile.pitch_um
        factor = max(1, min(int(self.step * radii_px.min()), min(profile.signal_adu.shape) // 4))
        image = binned(profile.signal_adu, factor)
        image = image - laplace(image) / 24  # undoes the pixels' averaging, to second order
        places = (self.axis * radii_px[0] + 1j * self.axis[:, None] * radii_px[1]) * np.exp(1j * self.basis.angle_rad)
        offsets = np.array([-places.imag / profile.aspect, places.real])
        rows, columns = (offsets + profile.centre_px[:, None, None] + 0.5) / factor - 0.5
        seen = (rows >= 0) & (rows <= len(image) - 1) & (columns >= 0) & (columns <= image.shape[1] - 1)
        adu = profile.power_adu * profile.aspect / radii_px.prod()
        return map_coordinates(image, (rows, columns)) / adu, seen, profile.noise_adu / factor / adu, adu

    def _fields(self, coefficients: Array) -> Array:
        """(real and imaginary part, fields, frames, v, u)."""
        turned = coefficients[:, None].astype(np.complex64) * self._gouy
        return self._modes @ np.array([turned.real, turned.imag]) @ self._modes.T

    def intensity(self, coefficients: Array) -> Array:
        return np.sum(self._fields(coefficients) ** 2, (0, 1))

    def shown_in(self, result: Result, fields: Array) -> Result:
        """The result with these frames, their model and its misfit: as the camera counts, with v up."""
        measured, model = ((one * self._adu)[:, ::-1].astype("f4") for one in (self.data, self.intensity(fields)))
        misfit = np.array([self.misfit(fields)], np.float32)
        return replace(result, measured_adu=measured, model_adu=model, used=self.seen[:, ::-1], misfit_history=misfit)

    def misfit(self, coefficients: Array) -> float:
        excess = np.sum(self._weights * ((self.intensity(coefficients) - self.data) ** 2 - self._noise**2))
        return math.sqrt(max(excess, 0) / np.sum(self._weights * self.data**2))

    def fitted(self, start: Array, frames: Array | None = None, iterations: int = _ITERATIONS) -> Array:
        """The best (fields, orders, orders) near `start`, for all frames or the marked ones."""
        frames = np.ones(len(self.data), bool) if frames is None else frames
        weights = self._weights * (frames / frames.sum()).astype(np.float32)[:, None, None]

        def loss(unknowns: Array) -> tuple[float, Array]:
            fields = self._fields(coefficients := unknowns.view(complex).reshape(start.shape))
            residual = np.einsum("ij...,ij...->...", fields, fields) - self.data
            weighted = weights * residual
            real, imaginary = self._modes.T @ (fields * weighted) @ self._modes
            gradient = 4 * np.sum((real + 1j * imaginary) * self._gouy.conj(), 1) + 2 * self._cost * coefficients
            value = np.sum(weighted * residual, dtype=float) + np.sum(self._cost * abs(coefficients) ** 2)
            return float(value), gradient.ravel().view(float)

        options = {"maxiter": iterations, "ftol": 1e-10, "gtol": 1e-7}
        found = minimize(loss, start.astype(complex).ravel().view(float), jac=True, method="L-BFGS-B", options=options)
        self.iterations += found.nit
        return np.array(found.x).view(complex).reshape(start.shape)

    def refits(self, fields: Array) -> list[Array]:
        """The jackknife: the fields again, each time without one group of frames."""
        groups = np.argsort(np.argsort(self.positions_um)) % _REFITS
        return [self.fitted(fields, groups != group, _ITERATIONS // 2) for group in np.unique(groups)]

    def rephased(self, fields: Array, rim_rad: float) -> list[Array]:
        """The fields under the Zernike terms in their far field that fit best; then under each error of those."""
        scales, far = self.basis.half_angles_rad / rim_rad, self.basis.gouy(-math.inf)
        place = (self.axis * scales[0] + 1j * self.axis[:, None] * scales[1]) * np.exp(1j * self.basis.angle_rad)
        terms = np.stack([zernike.term(noll, place.real, place.imag) for noll in range(2, _LAST_TRACKED_NOLL + 1)], -1)
        pupil, inverse = self._modes @ (fields * far) @ self._modes.T, self._modes.T * self.step

        def changed(terms_rad: Array) -> Array:
            return inverse @ (pupil * np.exp(1j * (terms @ terms_rad))) @ inverse.T / far

        def residuals(ones: Array) -> Array:
            return (np.sqrt(self._weights) * (self.intensity(changed(ones - 1)) - self.data)).ravel().astype(float)

        # The unknowns lie about 1, as the differences' steps are relative and must show in single precision.
        found = least_squares(residuals, np.ones(terms.shape[-1]), diff_step=1e-3, ftol=1e-3, max_nfev=15)
        strengths, directions = np.linalg.eigh(found.jac.T @ found.jac)
        errors = (directions * np.sqrt(2 * found.cost / _RESIDUAL_CELLS / np.maximum(strengths, 1e-9))).T
        return [changed(found.x - 1 + error) for error in (0, *errors)]

    def tails_um2(self, field: Array) -> Array:
        """What each frame's second moments lack, if the field's light beyond the integration area is left out."""
        tails = []
        for light, seen, z in zip(self.intensity(field), self.seen, self.positions_um, strict=True):
            radii_um = self.basis.radii_um(z)
            u, v = self.axis * radii_um[0], self.axis[:, None] * radii_um[1]
            whole = np.array([np.sum(light * u**2), np.sum(light * v**2)]) / light.sum()
            light = light * seen * (np.maximum(u**2 / whole[0], v**2 / whole[1]) <= (2 * ISO_RADII) ** 2)
            lack = whole - np.array([np.sum(light * u**2), np.sum(light * v**2)]) / light.sum()
            tails.append(lack @ [along(self.basis.angle_rad + turn) * (1, 1, 0.5) for turn in (0, math.pi / 2)])
        return np.array(tails)


def strongest_first(fields: Array) -> Array:
    """The orthogonal fields that add up to the same light: its coherent modes (Wolf, JOSA 72, 343, 1982)."""
    _, strengths, directions = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)
    return (strengths[:, None] * directions).reshape(fields.shape)


def fit_field(scan: Scan) -> FieldFit:
    """The mixture has so many unknowns that it meets no local minimum, and its strongest field is a good start."""
    shape = _MIXED_FIELDS, scan.orders, scan.orders
    rough = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    rough *= 0.1 * 0.7 ** np.add.outer(range(scan.orders), range(scan.orders))
    gaussian = rough[:1] / 10
    gaussian[0, 0, 0] = rough[0, 0, 0] = 1
    mixture = strongest_first(scan.fitted(rough))
    fields = [scan.fitted(start) for start in (gaussian, mixture[:1] / np.linalg.norm(mixture[0]))]
    fields.append(scan.fitted(min(fields, key=scan.misfit).conj(), iterations=_ITERATIONS // 2))  # the twin
    misfits = np.array([scan.misfit(field) for field in fields])
    best = fields[misfits.argmin()]
    rivals = [field for field, misfit in zip(fields, misfits, strict=True) if misfit <= 1.1 * misfits.min() + 0.003]
    overlap = min(abs(np.vdot(best, one)) ** 2 / np.vdot(best, best).real / np.vdot(one, one).real for one in rivals)
    return FieldFit(best, float(misfits.min()), mixture, scan.misfit(mixture), float(overlap))
