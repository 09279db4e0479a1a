"""From pupil to camera by matrix Fourier transforms, at any sampling and any position."""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.grid import Grid


def transform_matrix(offsets_px: Array, grid: Grid, sampling: float) -> Array:
    """The Fourier matrix from a pupil axis to image points at `offsets_px` from the optical axis.

    It has the sign of numpy's fft, and conserves energy over one period of whole pixels.
    """
    scale = 1 / math.sqrt(grid.diameter_px * sampling)
    return scale * np.exp(-1j * np.pi / sampling * np.outer(offsets_px, grid.axis))


def image_of(field: Array, grid: Grid, sampling: float, shape: tuple[int, int], axis_px: tuple[float, float]) -> Array:
    """The share of the light on each camera pixel, from its centre.

    The image repeats every `grid.diameter_px × sampling` pixels, so choose a grid that is fine enough for `shape`.
    """
    rows, columns = (transform_matrix(np.arange(n) - at, grid, sampling) for n, at in zip(shape, axis_px, strict=True))
    return abs(rows @ field @ columns.T) ** 2 / np.vdot(field, field).real


def colours(wavelength_nm: float, bandwidth_nm: float, spot_radius_px: float = 0.0) -> Array:
    """Wavelengths over the central one, of equal weight, that stand for a flat spectrum."""
    width = bandwidth_nm / wavelength_nm
    count = 1 if width < 0.004 else min(7, 2 + int(width * max(spot_radius_px, 25)))
    if count == 1:
        return np.ones(1)
    nodes = np.linspace(-1, 1, count)
    return 1 + nodes * width / math.sqrt(12) / nodes.std()  # the same variance as the spectrum
