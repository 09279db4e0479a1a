"""Zernike fits and figures of merit. Maps are NaN outside the area that counts."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.geometry import focus_shape
from srop_core.optics.grid import Grid, filled

PLANE, FOCUS = (1, 2, 3), 4
_RINGS, _PADDING = 256, 16  # of the search through focus: it reaches 128 waves either way, in steps of a sixteenth


class TermFit:
    """Least squares of some Zernike terms over one area, in rad RMS over the unit circle.

    With `sine`, that of the rim ray's angle, Noll 4 stands for exact travel along the axis.
    """

    def __init__(self, nolls: tuple[int, ...], grid: Grid, packed_area: bytes, sine: float) -> None:
        self.nolls, self._grid = nolls, grid
        self._inside = np.frombuffer(packed_area, bool).reshape(grid.size, grid.size)
        x, y = (values[self._inside] for values in np.broadcast_arrays(grid.x, grid.y))
        self._terms = np.array(
            [focus_shape(np.hypot(x, y), sine) if noll == FOCUS else zernike.term(noll, x, y) for noll in nolls]
        )
        self._inverse = np.linalg.pinv(self._terms @ self._terms.T, rcond=1e-10, hermitian=True)
        self._mixing: dict[tuple[int, Grid], Array] = {}

    @staticmethod
    def over(phase_rad: Array, grid: Grid, nolls: Iterable[int], sine: float = 0.0) -> "TermFit":
        """The fit of these terms, in rising order, wherever the map has data."""
        return _cached_fit(tuple(sorted({*nolls})), grid, np.isfinite(phase_rad).tobytes(), sine)

    def coefficients(self, phase_rad: Array) -> dict[int, float]:
        """By Noll number."""
        return dict(zip(self.nolls, (self._inverse @ (self._terms @ phase_rad[self._inside])).tolist(), strict=True))

    def part_rad(self, phase_rad: Array, nolls: Sequence[int]) -> Array:
        """The map that some of the terms make, as they are fitted with all."""
        part, fitted = np.full(self._inside.shape, np.nan), self.coefficients(phase_rad)
        part[self._inside] = np.array([rad * (noll in nolls) for noll, rad in fitted.items()]) @ self._terms
        return part

    def errors(self, sigmas_rad: Sequence[float | None], grid: Grid | None = None) -> dict[int, float]:
        """The coefficients' standard errors, from independent ones of Noll 1, 2, ... on `grid`, or on the fit's own."""
        key = len(sigmas_rad), grid or self._grid
        if key not in self._mixing:
            self._mixing[key] = self._inverse @ (self._terms @ zernike.basis(*key)[:, self._inside].T)
        variances = self._mixing[key] ** 2 @ np.array([sigma or 0.0 for sigma in sigmas_rad]) ** 2
        return dict(zip(self.nolls, np.sqrt(variances).tolist(), strict=True))

    def worst_error(self, noll: int, error_rad: float) -> float:
        """The most that an error of this RMS, of any shape, can move one coefficient (Cauchy-Schwarz)."""
        place = self.nolls.index(noll)
        return error_rad * math.sqrt(self._inverse[place, place] * self._terms.shape[1])


_cached_fit = lru_cache(maxsize=16)(TermFit)


def fit_zernike(phase_rad: Array, grid: Grid, last_noll: int) -> Array:
    """The coefficients of Noll 1 to `last_noll`, fitted together."""
    return np.array([*TermFit.over(phase_rad, grid, range(1, last_noll + 1)).coefficients(phase_rad).values()])


def fit_terms(phase_rad: Array, grid: Grid, nolls: Sequence[int]) -> tuple[Array, Array]:
    """The coefficients of any terms, fitted together, and the map that they make."""
    fit = TermFit.over(phase_rad, grid, nolls)
    coefficients = fit.coefficients(phase_rad)
    return np.array([coefficients[noll] for noll in nolls]), fit.part_rad(phase_rad, nolls)


def without_terms(phase_rad: Array, grid: Grid, nolls: Sequence[int], *, sine: float = 0.0) -> Array:
    """The map less just these terms, which leaves the least RMS about its best plane on any aperture."""
    fit = TermFit.over(phase_rad, grid, (*PLANE, *nolls), sine)
    return phase_rad - fit.part_rad(phase_rad, nolls)


def continued(phase_rad: Array, grid: Grid, last_noll: int, reach_px: int) -> Array:
    """The map with no NaN. Its low terms keep their slope that far past its edges, and then level off."""
    from scipy.ndimage import distance_transform_edt

    near = distance_transform_edt(np.isnan(phase_rad)) <= reach_px
    smooth = zernike.mix(enumerate(fit_zernike(phase_rad, grid, last_noll).tolist(), 1), grid)
    return filled(np.where(near, smooth + filled(phase_rad - smooth), np.nan))


def levelled(phase_rad: Array, grid: Grid) -> Array:
    """The map less its best plane."""
    return without_terms(phase_rad, grid, PLANE)


def _phasor(phase_rad: Array) -> Array:
    """exp(i phase) in the precision of a map, which is ten times quicker."""
    single = phase_rad.astype(np.float32)
    phasor = np.empty(single.shape, complex)
    phasor.real, phasor.imag = np.cos(single), np.sin(single)
    return phasor


def merit(phase_rad: Array, amplitude: Array, grid: Grid) -> tuple[float, float, float]:
    """RMS, PV and Strehl ratio without piston and tilt. The Strehl ratio is exact, not Maréchal's."""
    inside = np.isfinite(phase_rad)
    flat, weight = levelled(phase_rad, grid)[inside], amplitude[inside]
    strehl = abs(np.sum(weight * _phasor(flat)) / max(weight.sum(), 1e-30)) ** 2
    return float(flat.std()), float(np.ptp(flat)), float(min(strehl, 1))


def peak_through_focus(phase_rad: Array, amplitude: Array, grid: Grid, sine: float) -> tuple[float, float]:
    """The highest Strehl ratio along the axis, and the focus that must be added to reach it, in rad RMS.

    The field on the axis is the Fourier transform of the pupil's, summed over rings (McCutchen), so one FFT finds the
    highest of all peaks. Newton's method then refines it without the rings.
    """
    inside = np.isfinite(phase_rad)
    weight, (powers, ring, focuses_rad) = amplitude[inside], _rings(grid, inside.tobytes(), sine)
    field = weight / max(weight.sum(), 1e-30) * _phasor(levelled(phase_rad, grid)[inside])
    rings = np.bincount(ring, field.real) + 1j * np.bincount(ring, field.imag)
    focus_rad = float(focuses_rad[abs(np.fft.fft(rings, len(focuses_rad))).argmax()])
    value, slope, bend = powers @ (field * _phasor(focus_rad * powers[1].imag))
    if (curvature := abs(slope) ** 2 + (value.conjugate() * bend).real) < 0:
        focus_rad -= float((value.conjugate() * slope).real / curvature)
    return min(float(abs(field @ _phasor(focus_rad * powers[1].imag))) ** 2, 1.0), focus_rad


@lru_cache(maxsize=4)
def _rings(grid: Grid, packed_area: bytes, sine: float) -> tuple[Array, Array, Array]:
    """Powers 0 to 2 of i times the shape of focus, each pixel's ring, and the focus that each frequency stands for."""
    shape = focus_shape(grid.rho.ravel()[np.frombuffer(packed_area, bool)], sine)
    shape = shape - shape.mean()
    step = max(float(np.ptp(shape)), 1e-9) / (_RINGS - 1)
    ring = np.rint((shape - shape.min()) / step).astype(int)
    return np.array([shape**0, 1j * shape, -(shape**2)]), ring, -math.tau * np.fft.fftfreq(_RINGS * _PADDING, step)


def error_map_rad(estimate_rad: Array, truth_rad: Array, grid: Grid, level: bool = False) -> Array:
    """The wrapped difference of two maps without piston; with `level`, without tilt either."""
    ratio = np.exp(1j * (np.nan_to_num(estimate_rad) - np.nan_to_num(truth_rad)))
    inside = np.isfinite(estimate_rad) & np.isfinite(truth_rad)
    ratio[~inside] = 0
    if level:
        down, across = np.vdot(ratio[:-1], ratio[1:]), np.vdot(ratio[:, :-1], ratio[:, 1:])
        index = np.arange(grid.size)
        ratio *= np.exp(-1j * np.add.outer(np.angle(down) * index, np.angle(across) * index))
    error = np.where(inside, np.angle(ratio * ratio.sum().conj()), np.nan)
    return levelled(error, grid) if level else error
