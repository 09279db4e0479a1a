"""Maps on the pupil grid, with x to the right and y up in units of its radius: resampling and unwrapping them."""

import math
from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array

_MOST_RESIDUES = 0.02  # a pixel


def wrap(phase_rad: Array) -> Array:
    """Into [−π, π)."""
    return (phase_rad + np.pi) % (2 * np.pi) - np.pi


def unwrapped(phase_rad: Array) -> Array | None:
    """The map without its 2π steps, or None if it is too rough for that to mean anything. NaN is outside."""
    down, across = np.diff(phase_rad, axis=0), np.diff(phase_rad, axis=1)
    if not ((abs(down) > np.pi).any() or (abs(across) > np.pi).any()):
        return phase_rad
    outside = np.isnan(phase_rad)
    loops = np.diff(wrap(down), axis=1) - np.diff(wrap(across), axis=0)
    if np.count_nonzero(abs(loops) > np.pi) > _MOST_RESIDUES * np.count_nonzero(~outside):
        return None
    from skimage.restoration import unwrap_phase  # Herráez et al., Applied Optics 41, 7437 (2002)

    # Its choice among equally reliable pixels is random unless seeded.
    result = unwrap_phase(np.ma.array(wrap(np.nan_to_num(phase_rad)), mask=outside), rng=0).filled(np.nan)
    return (result - 2 * np.pi * np.round(np.nanmean(result) / (2 * np.pi))).astype(phase_rad.dtype)


@dataclass(frozen=True)
class Grid:
    """`size` pixels square, with a pupil `diameter_px` wide in the middle."""

    size: int
    diameter_px: float

    @classmethod
    def of(cls, diameter_px: float) -> "Grid":
        """The smallest grid that holds the pupil: that of a returned map."""
        return cls(math.ceil(diameter_px - 1e-9), diameter_px)

    def finer(self, factor: int) -> "Grid":
        """The same area with each pixel split `factor` times each way."""
        return Grid(self.size * factor, self.diameter_px * factor)

    @property
    def pitch(self) -> float:
        return 2 / self.diameter_px

    @property
    def axis(self) -> Array:
        """Pixel centres by index: x along a row, and −y down a column."""
        return (np.arange(self.size) - (self.size - 1) / 2) * self.pitch

    @property
    def x(self) -> Array:
        return self.axis[None, :]

    @property
    def y(self) -> Array:
        return -self.axis[:, None]

    @property
    def rho(self) -> Array:
        return np.sqrt(self.x**2 + self.y**2)


def binned(values: Array, factor: int) -> Array:
    """Means of `factor` × `factor` blocks over the last two axes, without the rows and columns that fill none."""
    if factor == 1:
        return values
    leading, rows, columns = values.shape[:-2], *(length // factor for length in values.shape[-2:])
    strips = values[..., : rows * factor, : columns * factor].reshape(*leading, rows, factor, -1).sum(-2)
    return strips.reshape(*leading, rows, columns, factor) @ np.full(factor, factor**-2, np.float32)


def regridding(source: Grid, target: Grid, interpolate: bool = True) -> Array:
    """The matrix along one axis that averages over the area of larger pixels, and interpolates to smaller ones."""
    width = max(source.pitch, target.pitch) if interpolate else target.pitch
    reach = (source.pitch + width) / 2
    overlap = np.clip(reach - abs(np.subtract.outer(target.axis, source.axis)), 0, min(source.pitch, width))
    return overlap / np.maximum(overlap.sum(1, keepdims=True), 1e-9)


def regridded(values: Array, source: Grid, target: Grid) -> Array:
    """A map on another grid."""
    weights = regridding(source, target)
    return weights @ values @ weights.T


def filled(values: Array) -> Array:
    """A map whose NaN pixels take the nearest finite value."""
    missing = ~np.isfinite(values)
    if not missing.any() or missing.all():
        return np.where(missing, 0.0, values)
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]


def resampled(image: Array, grid: Grid, like: Grid, outside: float | None = None) -> Array:
    """An image of the pupil on `grid`. Its longer side spans the diameter, unless it lies on the grid `like`.

    Beyond the image the result is `outside`, or the nearest value when that is None.
    """
    image = filled(np.asarray(image, float))
    image_diameter_px = like.diameter_px if image.shape == (like.size, like.size) else max(image.shape)
    if image.shape == (grid.size, grid.size) and image_diameter_px == grid.diameter_px:
        return image
    from scipy.ndimage import map_coordinates, uniform_filter

    if (shrink := round(image_diameter_px / grid.diameter_px)) > 1:
        image = uniform_filter(image, shrink | 1, mode="nearest")
    rows, columns = (grid.axis * image_diameter_px / 2 + (length - 1) / 2 for length in image.shape)
    values = map_coordinates(image, np.meshgrid(rows, columns, indexing="ij"), order=1, mode="nearest")
    if outside is not None:
        values[(rows < -0.5) | (rows > image.shape[0] - 0.5)] = outside
        values[:, (columns < -0.5) | (columns > image.shape[1] - 0.5)] = outside
    return values
