"""What the retrieved wavefront does to an image, and cuts through its map."""

import math

import numpy as np

from srop_core.analysis.figures import levelled, peak_through_focus
from srop_core.arrays import Array
from srop_core.optics.geometry import focus_shape
from srop_core.optics.grid import Grid
from srop_core.optics.propagation import image_of, transform_matrix
from srop_core.result import Result

_RADIUS_STEP = 0.05  # in λ·F, of the encircled energy
_RINGS_PER_BIN = 40  # each frequency is shared between two rings, which lie close enough to interpolate
_FOCUS_REACH_RAD, _FOCUS_STEPS = math.tau, 81  # either way, as `defocus_rad`: to a perfect lens's second dark centre


def _field(result: Result) -> tuple[Array, Grid]:
    grid = Grid.of(result.setup.pupil.diameter_px)
    phase = np.nan_to_num(levelled(result.phase_rad, grid))
    amplitude = np.where(np.isfinite(result.phase_rad), np.nan_to_num(result.amplitude), 0)
    return amplitude * np.exp(1j * phase), grid


def focused_psf(result: Result, half_width: float = 12.0, size: int = 129) -> Array:
    """The in-focus PSF over ± `half_width` λ·F, scaled so that a perfect wavefront peaks at 1."""
    field, grid = _field(result)
    sampling, centre = (size - 1) / (2 * half_width), (size - 1) / 2
    peak = image_of(abs(field), grid, sampling, (1, 1), (0, 0)).item()
    return image_of(field, grid, sampling, (size, size), (centre, centre)) / peak


def mtf(result: Result) -> dict[str, Array]:
    """MTF along `x` and `y` and that of a `perfect` wavefront (along x), by `frequency` over the cut-off 1 / (λ·F)."""
    field, grid = _field(result)

    def along_rows(pupil: Array) -> Array:
        power = (abs(np.fft.fft(pupil, 2 * grid.size)) ** 2).sum(0)
        transfer = abs(np.fft.ifft(power))[: grid.size + 1]
        return transfer / transfer[0]

    frequency = np.arange(grid.size + 1) / grid.diameter_px
    return {"frequency": frequency, "x": along_rows(field), "y": along_rows(field.T), "perfect": along_rows(abs(field))}


def encircled_energy(result: Result, reach: float = 64) -> dict[str, Array]:
    """The `share` of the light within each `radius` in λ·F at focus, and that of a `perfect` wavefront.

    The circles are about the point that the map's best plane aims at, out to the measured band or to `reach`.
    """
    from scipy.special import j1

    field, grid = _field(result)
    radius = np.arange(0, min(result.band_cycles or math.inf, grid.diameter_px / 2, reach) + 1e-9, _RADIUS_STEP)
    shifts = np.fft.fftfreq(2 * grid.size, 1 / (2 * grid.size))
    beyond, inner = np.modf(np.hypot(shifts[:, None], shifts).ravel() * _RINGS_PER_BIN)
    rings, weights = np.r_[inner, inner + 1].astype(int), np.stack([1 - beyond, beyond])
    filled = np.flatnonzero(np.bincount(rings))
    frequency = np.maximum(filled / _RINGS_PER_BIN, 1e-9) / grid.diameter_px
    # A disc's transform, so that the sum over the transfer function is the integral of the PSF over that disc.
    discs = radius[:, None] * j1(math.tau * np.outer(radius, frequency)) / frequency / grid.diameter_px**2

    def share(pupil: Array) -> Array:
        transfer = np.fft.ifft2(abs(np.fft.fft2(pupil, (2 * grid.size,) * 2)) ** 2).real
        return discs @ np.bincount(rings, (weights * transfer.ravel()).ravel())[filled] / transfer[0, 0]

    return {"radius": radius, "share": share(field), "perfect": share(abs(field))}


def fwhm(result: Result) -> tuple[float | None, float | None]:
    """Along x and y through the brightest point at focus, in λ·F, between the outermost points at half height.

    None for a spot that is wider than the map can describe.
    """
    field, grid = _field(result)
    reach = min(grid.diameter_px / 2, 64)
    coarse, fine = np.arange(-reach, reach, 0.25), np.arange(-reach, reach, _RADIUS_STEP)

    def image(down: Array, across: Array) -> Array:
        return abs(transform_matrix(down, grid, 1) @ field @ transform_matrix(across, grid, 1).T) ** 2

    row, column = np.unravel_index(image(coarse, coarse).argmax(), (len(coarse),) * 2)

    def width(cut: Array) -> float | None:
        half = cut.max() / 2
        first, last = np.flatnonzero(cut >= half)[[0, -1]]
        if first == 0 or last == len(cut) - 1:
            return None
        rising = np.interp(half, cut[[first - 1, first]], fine[[first - 1, first]])
        return float(np.interp(half, cut[[last + 1, last]], fine[[last + 1, last]]) - rising)

    return width(image(coarse[[row]], fine)[0]), width(image(fine, coarse[[column]])[:, 0])


def through_focus(result: Result) -> dict[str, Array]:
    """The `strehl` ratio, and a `perfect` wavefront's, by `defocus_rad` and, if the NA is known, by `travel_um`."""
    (field, grid), geometry = _field(result), result.geometry
    rim, centre = focus_shape(np.array([1.0, 0.0]), geometry.rim_sine)
    peak_rad = peak_through_focus(result.phase_rad, result.amplitude, grid, geometry.rim_sine)[1] * (rim - centre) / 2
    # It runs through the peak, and past both that and the map's own focus.
    ends = min(-peak_rad, 0) - _FOCUS_REACH_RAD, max(-peak_rad, 0) + _FOCUS_REACH_RAD
    step = (ends[1] - ends[0]) / (_FOCUS_STEPS - 1)
    lit, defocus = field != 0, peak_rad + step * (round(ends[0] / step) + np.arange(_FOCUS_STEPS))
    rho, curves = grid.rho[lit], {"defocus_rad": defocus}
    shape = 2 * rho**2 if geometry.na is None else geometry.travel_phase_rad(rho) / geometry.rad_per_um
    if geometry.na is not None:
        curves["travel_um"] = defocus / geometry.rad_per_um + 0.0
    fields = np.stack([field[lit], abs(field[lit])]) / abs(field).sum()
    strehl, perfect = abs(np.array([fields @ np.exp(1j * rad * shape) for rad in defocus]).T) ** 2
    return curves | {"strehl": strehl * math.exp(-(result.scatter_rad**2)), "perfect": perfect}


def pupil_intensity(result: Result) -> Array:
    """The light across the pupil, at most 1, as declared and fitted."""
    return result.amplitude**2 / max(float(np.nanmax(result.amplitude)) ** 2, 1e-30)


def line_profile(
    values: Array, pitch_mm: float, start_mm: tuple[float, float], end_mm: tuple[float, float]
) -> tuple[Array, Array]:
    """Distance in mm and map values along a line between two (x, y) points, given from the pupil's centre."""
    from scipy.ndimage import map_coordinates

    length_mm = float(np.hypot(end_mm[0] - start_mm[0], end_mm[1] - start_mm[1]))
    count = int(np.clip(2 * length_mm / pitch_mm, 2, 4096))
    x_mm, y_mm = np.linspace(start_mm, end_mm, count).T
    middle = (len(values) - 1) / 2
    cut = map_coordinates(values, [middle - y_mm / pitch_mm, middle + x_mm / pitch_mm], order=1, cval=np.nan)
    return np.linspace(0, length_mm, count), cut
