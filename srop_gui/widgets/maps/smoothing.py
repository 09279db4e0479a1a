"""A map on a finer grid, and its contours. They are for the eye only: no figure comes from them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from PIL import Image
from scipy import ndimage

from srop_core.arrays import Array
from srop_gui.widgets.colour_bar import ColourScale, round_step

_MARGIN_PX = 3  # a pupil touches its array's edges, and the cubic reaches two pixels beyond them
_WITHIN = (slice(_MARGIN_PX, -_MARGIN_PX),) * 2
_CUT_WAVES = 0.75  # a smaller step from one pixel to the next may be a real one
_RIM_ROUNDS = 20  # a circle is then round to a twentieth of a pixel, and more do no better
_RIM_BLUR_PX = 1.0
_RIM_CLEARANCE = 0.015  # the least height of the level set at a pixel's centre, which so stays on its own side


class _Rim(NamedTuple):
    inwards: Array  # for each pixel of the padded map: the flat index of the nearest with a value, and of two in line
    level: Array  # positive inside


def enlarged(values: Array, factor: int, wave: float | None = None, wrapped: bool = False) -> tuple[Array, Array]:
    """The values at `factor` times as many points each way, and how much of each point is inside, from 0 to 1.

    NaN is outside. The values go on across the rim with their slope. Those of a phase, which has a `wave` in their
    unit, are never averaged across a wrap, or across the cut that runs from a vortex.
    """
    inside = np.isfinite(values)
    if factor == 1 or not inside.any():
        return np.where(inside, values, 0).astype(np.float32), inside.astype(np.float32)
    outline = inside.tobytes(), inside.shape
    wave = wave if wave and (wrapped or cuts(values, wave).any()) else None
    filled = _continued(np.pad(values.astype(np.float32), _MARGIN_PX).ravel()[_rim(*outline).inwards], wave)
    if wave:
        angle = filled * np.float32(math.tau / wave)
        fine = np.arctan2(_cubic(np.sin(angle), factor), _cubic(np.cos(angle), factor)) * np.float32(wave / math.tau)
        if not wrapped:
            fine += wave * np.round((filled[_WITHIN].repeat(factor, 0).repeat(factor, 1) - fine) / wave)
    else:
        fine = _without_ringing(_cubic(filled, factor), filled, factor)
    return fine, _opacity(*outline, factor)


def cuts(values: Array, wave: float) -> Array:
    """The pixels after which the phase jumps by about a wave."""
    down, across = (abs(np.diff(values, axis=axis, append=np.nan)) > _CUT_WAVES * wave for axis in (0, 1))
    return down | across


def _continued(in_line: Array, wave: float | None) -> Array:
    """The first of three values, carried on with only as much slope as both steps have: a pit is no slope."""
    steps = np.nan_to_num(in_line[:2] - in_line[1:])
    if wave:
        steps -= wave * np.round(steps / wave)
    return in_line[0] + np.clip(0, steps.min(0), steps.max(0))


def _cubic(padded: Array, factor: int) -> Array:
    rows, columns = (length - 2 * _MARGIN_PX for length in padded.shape)
    box = _MARGIN_PX, _MARGIN_PX, _MARGIN_PX + columns, _MARGIN_PX + rows
    return np.asarray(Image.fromarray(padded).resize((columns * factor, rows * factor), Image.Resampling.BICUBIC, box))


def _without_ringing(fine: Array, padded: Array, factor: int) -> Array:
    """A cubic would put a moat round each pit, and a ridge along each step."""
    low, high = (
        extreme(padded, 3)[_WITHIN].repeat(factor, 1)[:, None]
        for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    return np.minimum(np.maximum(fine.reshape(len(low), factor, -1), low), high).reshape(fine.shape)


@lru_cache(maxsize=4)
def _rim(packed: bytes, shape: tuple[int, ...]) -> _Rim:
    """The level set is blurred again and again, but no pixel may change sides: a thin vane stays."""
    inside = np.pad(np.frombuffer(packed, bool).reshape(shape), _MARGIN_PX)
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    step = nearest - np.indices(inside.shape)
    inwards = [np.ravel_multi_index(tuple(nearest + n * step), inside.shape, mode="clip") for n in range(3)]
    side = np.where(inside, np.float32(1), np.float32(-1))
    level = ndimage.gaussian_filter(side, 2 * _RIM_BLUR_PX)
    for _ in range(_RIM_ROUNDS):
        blurred = ndimage.gaussian_filter(level, _RIM_BLUR_PX)
        blurred += ndimage.gaussian_filter(level - blurred, _RIM_BLUR_PX)  # a plain blur would shrink the outline
        level = side * np.maximum(side * blurred, _RIM_CLEARANCE)
    return _Rim(np.array(inwards, np.int32), level)


@lru_cache(maxsize=6)
def _opacity(packed: bytes, shape: tuple[int, ...], factor: int) -> Array:
    level = _cubic(_rim(packed, shape).level, factor)
    return np.clip(0.5 + level / (np.hypot(*np.gradient(level)) + 1e-6), 0, 1)


MOST_LEVELS = 16  # over the colour range
LEVELS_A_WAVE = 8  # on a wrapped map
MOST_POINTS = 40_000  # more lines would hide the map, and be slow to draw
_TRACED_PX = 200  # a finer grid gives no visibly rounder lines


class ContourLines(NamedTuple):
    """The lines of all levels, which are `step` apart."""

    points: Array  # rows of (column, row) from the image's corner, with NaN between lines
    step: float


def contour_lines(values: Array, scale: ColourScale, wave: float | None, wrapped: bool) -> ContourLines | None:
    """NaN is outside, and a phase has a `wave` in its unit. None if the map is too rough."""
    stride = math.ceil(min(values.shape) / _TRACED_PX)
    rows, columns = (np.arange(stride // 2, length, stride) for length in values.shape)
    heights = values[np.ix_(rows, columns)]
    if wave and wrapped:  # the zeros of a sine are two levels, half a wave apart, and know nothing of the wrap
        step = wave / LEVELS_A_WAVE
        fields = [(np.sin(math.tau * (heights - (n + 0.5) * step) / wave), [0.0]) for n in range(LEVELS_A_WAVE // 2)]
    else:
        if wave:  # every level would run along a cut
            heights[cuts(heights, wave)] = np.nan
        step = round_step((scale.high - scale.low or 1) / MOST_LEVELS)
        counts = range(math.floor(scale.low / step), math.ceil(scale.high / step))
        fields = [(heights, [(n + 0.5) * step for n in counts])]
    lines = [np.zeros((0, 2))]
    for field, levels in fields:
        tracer = contour_generator(columns + 0.5, rows + 0.5, field, line_type="ChunkCombinedNan")
        for level in levels:
            if (points := tracer.lines(level)[0][0]) is not None:
                lines += [np.asarray(points), np.full((1, 2), np.nan)]
            if sum(map(len, lines)) > MOST_POINTS:
                return None
    return ContourLines(np.concatenate(lines), step)
