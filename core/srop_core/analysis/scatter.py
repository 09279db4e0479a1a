"""The light round the spot that the model does not hold: what ripple and roughness beyond the band have scattered.

A surface of RMS σ scatters the share 1 − exp(−σ²) of the light, its total integrated scatter, and at first order
equally to opposite sides of the spot. Ghosts, other sources and room light have no such symmetry.
"""

import math
from functools import lru_cache

import numpy as np

from srop_core.arrays import Array
from srop_core.frames.measurement import Measurement
from srop_core.frames.spots import window_round
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.grid import binned
from srop_core.optics.pupil import Bench
from srop_core.solution import Solution

_REACH = 128  # λ·F from the spot, and so cycles across the pupil, up to which scatter is sought
_CELL = 4  # λ·F: light is summed over squares this wide
_CORE = 0.02  # of the spot's peak: what is brighter belongs to the spot itself
_WIDTHS = (1, 3, 7)  # in cells: for a ripple's orders, and for a halo that shows only over a wide area
_SIGMAS = 5.0  # noise reaches this once in three million cells
_MODEL_ERROR = 0.25  # of the spot's own wings, which hang on details of the pupil's edge
_UNEVEN = 0.25  # of the background's slope: how far room light may depart from a plane
_LEAST_SHARE = 0.002  # of the light, or 0.045 rad: a camera's own cover glass scatters as much
_LEAST_CELLS = 40  # in which to measure the background
_MOST_SHARE = 0.6  # of the light: with more round the spot, the frame is one of many sources


def scatter(frames: Array | None, measurement: Measurement, solution: Solution, bench: Bench) -> tuple[float, float]:
    """The RMS phase in rad that would scatter as much light as lies equally on opposite sides, and as the rest.

    That is all detail which the map lacks: what the model left unexplained, and what it fitted within the map's pixels.
    """
    if solution.spot_adu is None:
        return 0.0, 0.0
    paired, stray = _unexplained(frames, measurement, solution.spot_adu, bench)
    paired += solution.subpixel_rad**2
    if paired < _LEAST_SHARE:
        paired, stray = 0.0, stray + paired
    return math.sqrt(paired), math.sqrt(stray) if stray >= _LEAST_SHARE else 0.0


def _unexplained(frames: Array | None, measurement: Measurement, spot_adu: Array, bench: Bench) -> tuple[float, float]:
    """The variances of phase that paired and other light stand for. Without `frames`, only the crop is searched."""
    from scipy.ndimage import maximum_filter, uniform_filter

    sampling, flux_adu = bench.geometry.sampling, float(spot_adu.sum(dtype=float))
    cell_px, centre_px = max(round(_CELL * sampling), 4), measurement.centroids_px.mean(0)
    image, corner_px = _surroundings(frames, measurement, bench)
    light = _cells(image, centre_px - corner_px, cell_px)
    down, across = np.meshgrid(*((np.arange(n) - n // 2) * cell_px for n in light.shape), indexing="ij")
    radius_px = np.hypot(down, across)
    core_px = math.sqrt(np.count_nonzero(spot_adu > _CORE * spot_adu.max()) / math.pi)
    far = np.isfinite(light) & (radius_px > 1.2 * max(spot_radius_px(bench.setup), core_px) + 1.5 * cell_px)
    if far.sum() < 2 * _LEAST_CELLS or not flux_adu > 0:
        return 0.0, 0.0
    # Beyond the model lie the wings of Airy's pattern, and more of them from an aperture with more edge.
    wings = flux_adu * sampling / (math.pi * np.maximum(radius_px, 1)) ** 3
    expected = np.fmax(_cells(placed(spot_adu, -corner_px, image.shape), centre_px - corner_px, cell_px), wings)
    spare_adu = (_edge_ratio(bench.optical_part) - 1) * float(wings[far & (expected == wings)].sum())

    outer = far & (radius_px >= np.quantile(radius_px[far], 1 - max(0.3, _LEAST_CELLS / far.sum())))
    background, noise_adu = _plane(light - expected, outer, down, across)
    noise_adu = max(noise_adu, measurement.dark_noise_adu / cell_px / math.sqrt(len(measurement.counts_adu)))
    excess = np.where(far, light - expected - background, 0)
    doubt_adu = _MODEL_ERROR * np.where(far, expected, 0) + _UNEVEN * float(background[far].std())
    found = np.zeros(far.shape, bool)
    for width in _WIDTHS:
        noise = noise_adu * math.sqrt(1 / width**2 + 3 / outer.sum())  # with that of the background's plane
        found |= uniform_filter(excess - doubt_adu * far, width, mode="constant") > _SIGMAS * noise
    near = maximum_filter(found, 3)
    whole_adu = max(float(excess[near].sum()) - spare_adu, 0)
    # Each cell counts as far as the neighbourhood opposite it has as much light.
    local = np.maximum(uniform_filter(excess * near, 3, mode="constant"), 0)
    paired_adu = min(max(float(np.minimum(local, local[::-1, ::-1]).sum()) - spare_adu, 0), whole_adu)
    total_adu = flux_adu / cell_px**2 + whole_adu
    whole, paired = whole_adu / total_adu, paired_adu / total_adu
    variance, paired_variance = -math.log1p(-whole), -math.log1p(-paired) * (whole < _MOST_SHARE)
    return paired_variance, max(variance - paired_variance, 0)


def _surroundings(frames: Array | None, measurement: Measurement, bench: Bench) -> tuple[Array, Array]:
    """The mean frame round the spot in the crop's counts, without hot pixels, and its corner's place in the crop."""
    image = crop = measurement.counts_adu.mean(0)
    corner_px = np.zeros(2, int)
    if frames is not None and frames.shape[1:] != crop.shape:
        half_px = max(_REACH * bench.geometry.sampling, *crop.shape)
        window = window_round(measurement.spot_px, half_px, frames.shape[1:])
        corner_px = np.array([part.start for part in window]) - measurement.origin_px
        with np.errstate(invalid="ignore", over="ignore"):
            image = frames[:, *window].mean(0, dtype=np.float32)
        if (dark := bench.arrays.dark_adu) is not None and dark.ndim == 2:
            image = image - dark[window]
        image[~(abs(image) < 1e15)] = np.nan
        own = placed(image, corner_px, crop.shape)
        both = np.isfinite(own) & measurement.usable.all(0)
        image *= crop[both].std() / max(own[both].std(), 1e-30) if both.any() else 1  # as for 12 bits shifted to 16
    padded = np.pad(image, 1, "reflect")
    beside = np.fmin(np.fmax(padded[:-2, 1:-1], padded[2:, 1:-1]), np.fmax(padded[1:-1, :-2], padded[1:-1, 2:]))
    return np.minimum(image, beside + _SIGMAS * math.sqrt(2) * measurement.dark_noise_adu), corner_px


def placed(image: Array, corner_px: Array, shape: tuple[int, ...]) -> Array:
    """An image, or a stack, at a place in a larger or smaller one, which is NaN elsewhere."""
    low = np.maximum(corner_px, 0)
    high = np.maximum(np.minimum(corner_px + image.shape[-2:], shape[-2:]), low)
    whole = np.full(shape, np.nan, np.float32)
    to, source = tuple(map(slice, low, high)), tuple(map(slice, low - corner_px, high - corner_px))
    whole[..., to[0], to[1]] = image[..., source[0], source[1]]
    return whole


def _cells(image: Array, centre_px: Array, cell_px: int) -> Array:
    """Means over squares that lie symmetrically about a point; NaN where over a quarter of one is missing."""
    reach = np.ceil(np.maximum(centre_px, image.shape - centre_px) / cell_px).astype(int)
    corner_px = np.rint((reach + 0.5) * cell_px - 0.5 - centre_px).astype(int)
    rows, columns = 2 * reach + 1
    padded = placed(image, corner_px, (rows * cell_px, columns * cell_px))
    share = binned(np.isfinite(padded).astype(np.float32), cell_px)
    return binned(np.nan_to_num(padded, posinf=0, neginf=0), cell_px) / np.where(share > 0.7499, share, np.nan)


def _plane(values: Array, counted: Array, down: Array, across: Array) -> tuple[Array, float]:
    """The best plane through the counted cells without their outliers, and the standard deviation about it."""
    shapes, kept = np.stack([np.ones(values.shape), down, across], -1), counted
    plane = np.full(values.shape, np.median(values[counted]))
    for _ in range(3):
        distance = abs(values - plane)
        kept = counted & (distance <= 4.5 * np.median(distance[counted]))
        plane = shapes @ np.linalg.lstsq(shapes[kept], values[kept])[0]
    return plane, 1.48 * float(np.median(abs(values - plane)[counted]))


@lru_cache(maxsize=4)
def _edge_ratio(bench: Bench) -> float:
    """The aperture's perimeter over its area, against a disc's. The light in its far wings grows with that."""
    cover, grid = np.pad(bench.coverage(bench.grid.finer(2)), 1), bench.grid.finer(2)
    return max(float(np.hypot(*np.gradient(cover)).sum() / cover.sum()) * grid.diameter_px / 4, 1.0)
