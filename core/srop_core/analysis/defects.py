"""The defect table, from the local phase and opacity maps."""

import math
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.optics.grid import Grid
from srop_core.result import SCRATCH_RATIO, Defect
from srop_core.settings import Setup
from srop_core.solution import LEAST_HEIGHT_RAD

MOST_DEFECTS = 500
_LEAST_OPACITY = 0.25
_DARK = 0.4  # with this share of its amplitude lost, a pixel keeps a third of its light, and its phase is noise
# The rim of a tall pit loses light too, but that is a small share of all that the pit does to the field.
_DUST_SHARE = 0.4
# Pieces of a scratch: how far apart they may lie, how much each may widen the line, and how long it must be in all.
_GAP_PX, _GAP_SHARE, _WIDENING_PX, _LEAST_SCRATCH_PX = 4.5, 0.3, 1.2, 8
_CROWDED = 100  # among more patches than this, some lie in a line by chance
_AROUND = np.ones((3, 3), bool)


class Inspection(NamedTuple):
    """What `inspected` finds."""

    defects: tuple[Defect, ...]
    dark: Mask  # where dust lets too little light pass for a phase


class _Patch(NamedTuple):
    places: Array  # (pixels, 2): row and column
    values: Array
    strength: float  # the height of a patch of the standard area that shows as much
    bridges: tuple[Array, ...] = ()  # the places across each gap between its pieces


def inspected(setup: Setup, inside: Mask, local_rad: Array, dust: Array, limit_rad: float) -> Inspection:
    """Connected patches above the detection limit, strongest first. Wide ones may be lower, as they show more."""
    from scipy.ndimage import binary_dilation

    grid, dusty = Grid.of(setup.pupil.diameter_px), np.zeros_like(inside)
    local_rad, dust = np.where(inside, local_rad, 0), np.where(inside, dust, 0)
    departure, found = abs((1 - dust) * np.exp(1j * local_rad) - 1), []
    for patch in _patches(dust, max(limit_rad, _LEAST_OPACITY), _LEAST_OPACITY, grid):
        own = np.zeros_like(inside)
        own[tuple(patch.places.T)] = True
        near = binary_dilation(own, _AROUND)
        if dust[near].sum() >= _DUST_SHARE * departure[near].sum():
            dusty |= near
            found.append((patch.strength, _described(patch, 0, setup)))
    for sign in 1, -1:
        patches = _patches(sign * local_rad * ~dusty, limit_rad, LEAST_HEIGHT_RAD, grid)
        found += [(patch.strength, _described(patch, sign, setup)) for patch in patches]
    found.sort(key=lambda entry: -entry[0])
    dark = dusty & binary_dilation(dust >= _DARK, _AROUND)  # a pixel that a speck's edge cuts may take any phase too
    return Inspection(tuple(defect for _, defect in found[:MOST_DEFECTS]), dark)


def _patches(values: Array, limit: float, least: float, grid: Grid) -> list[_Patch]:
    """Each down to half its height, with the pieces of a scratch joined."""
    from scipy.ndimage import label

    labels, count = label(values > max(limit / 3, least * 2 / 3), _AROUND)
    reference_px = np.pi * (grid.diameter_px / 64) ** 2  # the area for which the limit is stated
    strengths = np.sqrt(np.bincount(labels.ravel(), values.ravel() ** 2, count + 1)[1:] / reference_px)
    pieces = []
    for index in np.argsort(-strengths)[:MOST_DEFECTS]:
        places = np.argwhere(labels == index + 1)
        heights = values[tuple(places.T)]
        if heights.max() >= least:
            kept = heights >= min(heights.max() / 2, limit)
            pieces.append(_Patch(places[kept], heights[kept], float(strengths[index])))
    return [patch for patch in (pieces if len(pieces) > _CROWDED else _joined(pieces)) if patch.strength >= limit * 0.7]


def _joined(pieces: list[_Patch]) -> list[_Patch]:
    """A thin scratch fades in and out as it crosses the pixels. Pieces that continue one line become one patch."""
    patches, left = [], sorted(pieces, key=_elongation, reverse=True)
    while left:
        seed = line = left.pop(0)
        rest, widest_px = list(left), _spans_px(seed)[1] + _WIDENING_PX
        while grown := _continued(line, rest, widest_px):
            line = grown[0]
            del rest[grown[1]]
        length_px, width_px, _ = _spans_px(line)
        lined_up = len(line.bridges) > 1 or _elongation(seed) >= 2  # any two dots lie in a line
        if lined_up and length_px >= max(_LEAST_SCRATCH_PX, SCRATCH_RATIO * width_px):
            seed, left = line, rest
        patches.append(seed)
    return patches


def _continued(line: _Patch, pieces: list[_Patch], widest_px: float) -> tuple[_Patch, int] | None:
    """The line with a near piece that keeps it thin, and that piece's index."""
    reach_px = max(_GAP_PX, _GAP_SHARE * _spans_px(line)[0])
    lowest, highest = line.places.min(0) - reach_px, line.places.max(0) + reach_px
    for index, piece in enumerate(pieces):
        if (piece.places.max(0) < lowest).any() or (piece.places.min(0) > highest).any():
            continue
        strength = math.hypot(line.strength, piece.strength)
        both = _Patch(np.r_[line.places, piece.places], np.r_[line.values, piece.values], strength)
        length_px, width_px, _ = _spans_px(both)
        if max(width_px, _spans_px(piece)[1]) <= min(widest_px, length_px / 2):
            apart_px = np.linalg.norm(line.places[:, None] - piece.places, axis=2)
            own, other = np.unravel_index(apart_px.argmin(), apart_px.shape)
            if apart_px[own, other] <= reach_px:
                bridge = np.linspace(line.places[own], piece.places[other], math.ceil(reach_px) + 1).round().astype(int)
                return both._replace(bridges=(*line.bridges, bridge)), index
    return None


def _elongation(patch: _Patch) -> float:
    length_px, width_px, _ = _spans_px(patch)
    return length_px / max(width_px, 2)  # a line that runs between two rows of pixels covers both


def _spans_px(patch: _Patch) -> tuple[float, float, float]:
    """Length and width, as of the ellipse with the same second moments but no more than its extent; and its angle."""
    points, weights = patch.places[:, ::-1] * [1, -1], patch.values / patch.values.sum()
    offsets = points - weights @ points
    variances, axes = np.linalg.eigh(offsets.T * weights @ offsets)
    width, length = np.minimum(4 * np.sqrt(variances + 1 / 12), np.ptp(offsets @ axes, axis=0) + 1).tolist()
    return length, min(width, length), math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180


def _described(patch: _Patch, sign: int, setup: Setup) -> Defect:
    """`sign` is that of its phase, and 0 for dust."""
    pitch_mm = setup.pupil.span_mm / setup.pupil.diameter_px
    middle = (Grid.of(setup.pupil.diameter_px).size - 1) / 2

    def in_mm(places: Array) -> Array:
        return (places[..., ::-1] - middle) * [pitch_mm, -pitch_mm]

    height = float(np.percentile(patch.values, 90))
    length_px, width_px, angle_deg = _spans_px(patch)
    mean_width_px = float(patch.values.sum()) / height / length_px  # which holds for a scratch that curves, too
    if length_px >= max(_LEAST_SCRATCH_PX, 2 * SCRATCH_RATIO * mean_width_px):
        width_px = min(width_px, max(mean_width_px, 1))
    x_mm, y_mm = in_mm(patch.values @ patch.places / patch.values.sum()).tolist()
    return Defect(
        x_mm,
        y_mm,
        "phase" if sign else "opaque",
        length_px * pitch_mm,
        sign * height * setup.optics.wavelength_nm / math.tau,
        width_mm=width_px * pitch_mm,
        angle_deg=angle_deg,
        outline_mm=tuple((float(f"{x:.5g}"), float(f"{y:.5g}")) for x, y in in_mm(_outline(patch))),
    )


def _outline(patch: _Patch) -> Array:
    """Rows and columns of the corners of a polygon round it."""
    from skimage.measure import find_contours

    corner = patch.places.min(0) - 1
    covered = np.zeros(patch.places.max(0) - corner + 2)
    for places in patch.places, *patch.bridges:
        covered[tuple((places - corner).T)] = 1
    contour = max(find_contours(covered, 0.5, fully_connected="high"), key=len)
    steps = np.diff(contour, axis=0)
    return contour[:-1][(steps != np.roll(steps, 1, 0)).any(1)] + corner
