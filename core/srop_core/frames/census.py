"""Every spot of a frame, also where spots overlap."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from srop_core.arrays import Array
from srop_core.frames.spots import cell_sums, window_round
from srop_core.optics.geometry import RECOMMENDED_DEFOCUS_RAD, defocus_rad
from srop_core.optics.pupil import Bench

_LEAST_RADIUS = 3.0  # λ·F: a narrower filter would take a sharp spot's rings and lobes for spots
_CELLS = 4  # along a spot's radius: enough to see the valley between two that touch
_SURROUND = 1.5  # radii: a wider ring would reach further into a neighbour, a narrower one is noisy
_DEEPEST_VALLEY = 0.6  # of a peak's height: a mildly aberrated spot has shallower valleys between its humps
_JOINING_VALLEY = 0.8  # and of the light in a whole disc, which hardly any aberration parts so deeply
_HUMP_RADII = 4.5  # how far 2 rad RMS of aberration can throw a hump
_CLEAR_SIGMAS = 8.0  # a fainter spot gives no map, and noise never reaches this
_FAINTEST = 0.005  # of the brightest spot, whose far rings and spikes stay below this
_MOST_CLUTTER = 0.1  # of the brightest: up to here a spot must also stand out of a cloudy background
_LIT = 0.15  # of a spot's peak: the dark rings within it are brighter, and its wings fainter
_GEOMETRIC = 0.8  # of a spot's seen radius, which includes its diffraction
_WIDER = 1.2  # times the filter's radius, from which a spot's rim would pass for several
_SIZED = 5  # the brightest spots tell the size of all, with one or two clipped among them


class Place(NamedTuple):
    """Where a spot lies, in pixels."""

    row: float
    column: float
    light: float  # in no particular unit
    joined: bool = False  # to a brighter place by light, so that it may be only a hump of that spot

    @property
    def at(self) -> tuple[float, float]:
        return self.row, self.column


def locate(frames: Array, bench: Bench, least_share: float = _FAINTEST) -> list[Place]:
    """Brightest first, to about a tenth of a spot's radius."""
    defocus, geometry = np.abs(defocus_rad(bench.setup)), bench.geometry
    chosen = np.flatnonzero(defocus <= max(RECOMMENDED_DEFOCUS_RAD, defocus.min()))  # where they overlap least
    near_focus = [frames[index] for index in chosen]
    radius_px = geometry.spot_radius_px(defocus[chosen].max(), exact=bool(bench.setup.diversity.defocus_um))
    radius_px, most_px = max(radius_px, _LEAST_RADIUS * geometry.sampling), min(frames.shape[1:]) / 2
    while len(found := _peaks(near_focus, min(radius_px, most_px), least_share)) > 1 and radius_px < most_px:
        # Spots that are wider than declared must not be taken apart.
        sizes = [_seen_radius_px(near_focus, place, radius_px, geometry.sampling) for place in found[:_SIZED]]
        if (seen_px := _GEOMETRIC * float(np.quantile(sizes, 0.5, method="lower"))) < _WIDER * radius_px:
            break
        radius_px = seen_px
    return found


def clear_spots(frames: Array, bench: Bench) -> list[tuple[float, float]]:
    """Row and column of those that one could mean, brightest first."""
    return [place.at for place in locate(frames, bench, _MOST_CLUTTER) if not place.joined]


def _peaks(frames: list[Array], radius_px: float, least_share: float) -> list[Place]:
    """Of the light in a disc less that in a ring round it, to which a smooth background adds nothing."""
    cell = max(1, int(radius_px / _CELLS))
    cells = np.sum([cell_sums(frame, cell) for frame in frames], 0)
    reach = math.ceil(_SURROUND * radius_px / cell)
    distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    disc, wider = (np.clip(times * radius_px / cell + 0.5 - distance, 0, 1) for times in (1, _SURROUND))
    kernel = disc - (wider - disc) * disc.sum() / (wider - disc).sum()
    mirrored = np.pad(cells - np.median(cells), reach, "symmetric")
    size = [fft.next_fast_len(length, real=True) for length in mirrored.shape]
    spectrum = fft.rfft2(mirrored, size)

    def filtered(weights: Array) -> Array:
        whole = fft.irfft2(spectrum * fft.rfft2(weights.astype(np.float32), size), size)
        return whole[2 * reach : len(mirrored), 2 * reach : mirrored.shape[1]]

    light = filtered(kernel)
    noise = float(np.median(abs(np.diff(cells)))) * float(np.linalg.norm(kernel))  # the median is 0.95 σ
    clear = _MOST_CLUTTER * float(light.max())
    between = abs(light[ndimage.maximum_filter(light, 2 * reach + 1) < clear])  # away from the clear spots
    clutter = min(_CLEAR_SIGMAS * float(np.median(between)), clear) if between.size else 0.0
    floor = max(_CLEAR_SIGMAS * noise, clutter, least_share * float(light.max()), 0.0)
    tops = np.argwhere((light > floor) & (light == ndimage.maximum_filter(light, 3)))
    tops = tops[np.array([_stands_alone(light, row, column, 2 * reach) for row, column in tops.tolist()], bool)]
    tops = tops[np.argsort(-light[*tops.T], kind="stable")]
    joined = _joined(filtered(disc), tops, _HUMP_RADII * radius_px / cell) if len(tops) > 1 else set()
    found = []
    for index, (row, column) in enumerate(tops.tolist()):
        down, across = _crest(light[:, column], row), _crest(light[row], column)
        # Each row of `cell_sums` lies between two of the frame's.
        found.append(
            Place((down + 0.5) * cell, (across + 0.5) * cell - 0.5, float(light[row, column]), index in joined)
        )
    return found


def _joined(light: Array, tops: Array, reach: float) -> set[int]:
    """Those from which a straight way leads to an earlier one without a valley."""
    from scipy.spatial import KDTree

    joined = set()
    for first, second in KDTree(tops).query_pairs(reach):
        way = light[*np.linspace(tops[first], tops[second], math.ceil(reach)).round().astype(int).T]
        if way.min() > _JOINING_VALLEY * min(way[0], way[-1]):
            joined.add(second)
    return joined


def _seen_radius_px(frames: list[Array], place: Place, radius_px: float, sampling: float) -> float:
    """Of the largest disc within the light round a place: a spot's own size, whatever touches it."""
    near = window_round(place.at, 4 * radius_px, frames[0].shape)
    cell = max(1, round(sampling))
    smooth = ndimage.gaussian_filter(np.sum([cell_sums(frame[near], cell) for frame in frames], 0), 1)
    dark = np.quantile(smooth, 0.1)
    lit = ndimage.binary_fill_holes(smooth - dark > _LIT * (smooth.max() - dark))
    return (float(ndimage.distance_transform_edt(np.pad(lit, 1)).max()) - 0.5) * cell


def _stands_alone(light: Array, row: int, column: int, reach: int) -> bool:
    """Whether a valley parts this peak from all higher ground. Of equal peaks, the first counts."""
    top, left = max(0, row - reach), max(0, column - reach)
    near, own = light[top : row + reach + 1, left : column + reach + 1], (row - top, column - left)
    hills = ndimage.label(near > _DEEPEST_VALLEY * near[own])[0]
    return bool(np.where(hills == hills[own], near, 0).argmax() == np.ravel_multi_index(own, near.shape))


def _crest(values: Array, index: int) -> float:
    if not 0 < index < len(values) - 1:
        return index
    before, top, after = values[index - 1 : index + 2].tolist()
    return index + (after - before) / max(2 * (2 * top - before - after), 1e-30)
