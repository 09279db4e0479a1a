"""From the beam to the part: the area that counts, a conic's null, pointing, focus and a mirror's segments."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.optics.geometry import Geometry, focus_shape
from srop_core.optics.grid import Grid
from srop_core.result import Result, Segment
from srop_core.settings import Setup

# The `method` of a map that came without its setup. An interferometer's heights are a path once the surface is known.
IMPORTED, IMPORTED_HEIGHTS = "imported", "imported heights"
_RINGS = (np.arange(64) + 0.5) / 64  # ρ² of rings of equal area


def is_counted(setup: Setup, x_mm: Array, y_mm: Array) -> Mask:
    """Whether points lie in the clear aperture and outside every excluded region."""
    pupil, analysis = setup.pupil, setup.analysis
    counted = ~in_regions(analysis.excluded_mm, x_mm, y_mm)
    if analysis.clear_aperture < 1:
        if pupil.shape == "rectangle":
            reach_mm = np.maximum(abs(x_mm) * max(1, pupil.aspect_ratio), abs(y_mm) / min(1, pupil.aspect_ratio))
        else:
            reach_mm = np.hypot(x_mm, y_mm)
        counted &= reach_mm <= analysis.clear_aperture * pupil.span_mm / 2
    return counted


def counted_area(setup: Setup) -> Mask:
    """`is_counted` for each pixel of the map."""
    return is_counted(setup, *places_mm(setup))


def places_mm(setup: Setup) -> tuple[Array, Array]:
    """The x of the map's columns and the y of its rows."""
    grid, radius_mm = Grid.of(setup.pupil.diameter_px), setup.pupil.span_mm / 2
    return grid.x * radius_mm, grid.y * radius_mm


def in_regions(regions_mm: Iterable[Sequence[float]], x_mm: Array, y_mm: Array) -> Mask:
    """Whether points lie in any of these discs and polygons."""
    x_mm, y_mm = np.broadcast_arrays(x_mm, y_mm)
    within = np.zeros(x_mm.shape, bool)
    for region in regions_mm:
        if len(region) == 3:
            within |= np.hypot(x_mm - region[0], y_mm - region[1]) <= region[2] / 2
        else:
            from skimage.measure import points_in_poly

            within |= points_in_poly(np.c_[x_mm.ravel(), y_mm.ravel()], np.reshape(region, (-1, 2))).reshape(x_mm.shape)
    return within


def area_outlines_mm(setup: Setup) -> list[Array]:
    """Closed lines of (x, y) to draw: the clear aperture if there is one, then each excluded region."""
    pupil, analysis = setup.pupil, setup.analysis
    regions, width_mm = list(analysis.excluded_mm), analysis.clear_aperture * pupil.span_mm
    if analysis.clear_aperture < 1:
        x, y = width_mm / 2 / max(1, pupil.aspect_ratio), width_mm / 2 * min(1, pupil.aspect_ratio)
        regions.insert(0, (x, y, -x, y, -x, -y, x, -y) if pupil.shape == "rectangle" else (0, 0, width_mm))
    turn = np.linspace(0, math.tau, 121)
    circle = np.c_[np.cos(turn), np.sin(turn)]
    return [circle * one[2] / 2 + one[:2] if len(one) == 3 else np.reshape(one + one[:2], (-1, 2)) for one in regions]


def null_rad(setup: Setup) -> Array:
    """The wavefront of the ideal conic mirror, seen from its centre of curvature at best focus."""
    analysis, grid = setup.analysis, Grid.of(setup.pupil.diameter_px)
    if not analysis.conic or (vertex_mm := analysis.radius_mm) is None:
        return np.zeros((grid.size, grid.size), np.float32)

    def path_mm(rho_squared: Array) -> Array:
        squared = rho_squared * (setup.pupil.span_mm / 2) ** 2
        sag = squared / (vertex_mm + np.sqrt(np.maximum(vertex_mm**2 - (1 + analysis.conic) * squared, 0)))
        return 2 * (np.sqrt(squared + (vertex_mm - sag) ** 2) - vertex_mm)

    focus = np.polyfit(_RINGS, path_mm(_RINGS), 1)
    balanced_mm = path_mm(grid.rho**2) - np.polyval(focus, grid.rho**2)
    return (balanced_mm * 1e6 * math.tau / setup.optics.wavelength_nm).astype(np.float32)


def pointing_urad(setup: Setup, tilt_x_rad: float, tilt_y_rad: float) -> tuple[float, float]:
    """The angles of Noll 2 and 3 at the pupil. Positive moves the spot right and up."""
    urad_per_rad = 2 * setup.optics.wavelength_nm / math.tau / (setup.pupil.span_mm / 2)
    return tilt_x_rad * urad_per_rad, tilt_y_rad * urad_per_rad


def focus_of(setup: Setup, aperture_ratio: float, share: float | None = None) -> Array:
    """The map of 1 rad RMS of focus over a share of the diameter, by default the clear aperture."""
    share = share or setup.analysis.clear_aperture
    sine = Geometry.of(setup).narrowed(aperture_ratio).rim_sine
    return focus_shape(Grid.of(setup.pupil.diameter_px).rho / share, sine * share).astype(np.float32)


def with_focus(result: Result) -> Array:
    """The result's map with the focus as it was found, if it is at best focus."""
    if result.refocus_rad is None:
        return result.phase_rad
    return result.phase_rad + result.refocus_rad * focus_of(result.setup, result.aperture_ratio or 1.0)


def segment_table(phase_rad: Array, numbers: Array, setup: Setup, wrapped: bool) -> tuple[Segment, ...]:
    """The best plane of each segment of a map. Pistons are about their mean, and known up to whole waves."""
    grid, radius_mm = Grid.of(setup.pupil.diameter_px), setup.pupil.span_mm / 2
    nm_per_rad, rows = setup.optics.wavelength_nm / (2 * np.pi), []
    for number in range(int(numbers.max()) + 1):
        own = (numbers == number) & np.isfinite(phase_rad)
        if own.sum() >= 3:
            places_mm = np.stack([values[own] for values in np.broadcast_arrays(grid.x, grid.y)]) * radius_mm
            centre_mm, phase = places_mm.mean(1), phase_rad[own].astype(float)
            if wrapped:
                middle = np.angle(np.exp(1j * phase).sum())
                phase = middle + np.angle(np.exp(1j * (phase - middle)))
            plane = np.linalg.lstsq(np.c_[np.ones(len(phase)), places_mm.T - centre_mm], phase * nm_per_rad)[0]
            rows.append([number + 1, *centre_mm, *plane])
    table = np.reshape(rows, (-1, 6))
    table[:, 3] -= table[:, 3].sum() / max(len(table), 1)
    return tuple(Segment(int(number), *rest) for number, *rest in table.tolist())  # nm a mm are µrad
