"""The camera's counts round the spot, with whatever was done to their numbers undone."""

import math
from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.errors import InputError
from srop_core.frames.counts import remove_stamps, unwrapped, wrap_period
from srop_core.frames.faults import finite_counts
from srop_core.frames.noise import border, border_noise_adu
from srop_core.frames.spots import SMALLEST_FRAME_PX, Window, brightest_spot, expected_radius_px, window_round
from srop_core.optics.pupil import Bench
from srop_core.settings import METHODS

MOST_CROPPED_PIXELS = 64_000_000
_SCENE_WIDTH = 128  # λ·F
_SAMPLES = 48  # along a frame's side, and half a crop's, show where its light lies
_LIT, _TAIL = 0.15, 0.004  # of a spot's brightness: its body, and a tail of coma
_LIT_EDGE, _GROWTH = 0.01, 1.7  # the share of a crop's edge that the spot may reach, and the crop's next size


@dataclass(frozen=True, eq=False)
class Crop:
    """The part of the frames that is kept, and what was found of its counts."""

    window: Window
    counts_adu: Array  # float32 (frames, rows, columns), finite
    usable: Mask
    step_adu: float  # between the levels: 1, or 16 for 12 bits shifted into 16; 0 if the counts are not whole
    notes: list[tuple[str, str]]


def cropped(frames: Array, bench: Bench, given: Window | None = None) -> Crop:
    """Only the crop is converted or copied, unless the counts have wrapped, which misleads the search for the spot."""
    window, notes = given or crop_window(frames, bench), []
    counts, usable = _finite(frames[:, *window])
    if (period := wrap_period(counts, frames.dtype)) and (mended := unwrapped(frames, period)):
        notes.append(("wrapped_counts", mended[1]))
        window = given or crop_window(mended[0], bench)
        counts, usable = _finite(mended[0][:, *window])
    step_adu = _count_step(counts[:, 1:-1])
    at_edge = window[0].start == 0, window[0].stop == frames.shape[1]
    if min(counts.shape[1:]) >= SMALLEST_FRAME_PX and (stamped := remove_stamps(counts, usable, at_edge, step_adu)):
        text = f"{stamped} pixels at a corner hold something other than light, such as a counter, and were left out."
        notes.append(("stamp", text))
    return Crop(window, counts, usable, step_adu, notes)


def crop_window(frames: Array, bench: Bench) -> Window:
    """The square round the spot that a map of the chosen size can describe, as far as the frame reaches."""
    camera, shape = bench.setup.camera, frames.shape[1:]
    for key in "axis_px", "spot_px":
        point = getattr(camera, key)
        if point and (point[0] > shape[0] or point[1] > shape[1]):
            raise InputError(f"{key} lies outside the {shape[0]} × {shape[1]} frame: correct it or leave it out.")
    if bench.setup.source.kind == "scene":  # the patch over which the wavefront is taken to be one
        side = camera.crop_px or round(_SCENE_WIDTH * bench.geometry.sampling)
        middle = camera.spot_px or (shape[0] / 2, shape[1] / 2)
        starts = [max(min(round(at - side / 2), length - side), 0) for at, length in zip(middle, shape, strict=True)]
        return slice(starts[0], min(starts[0] + side, shape[0])), slice(starts[1], min(starts[1] + side, shape[1]))
    radius, half = expected_radius_px(bench), crop_half_px(bench)
    if max(shape) <= 2 * half and not camera.spot_px:
        return slice(0, shape[0]), slice(0, shape[1])
    if wanted := camera.spot_px:
        from srop_core.frames.census import clear_spots

        spots = sorted(clear_spots(frames, bench), key=lambda spot: math.dist(spot, wanted))
        centre = spots.pop(0) if spots and math.dist(spots[0], wanted) < 2 * radius else wanted
        if spots and not camera.crop_px:
            gap = min(max(abs(row - centre[0]), abs(column - centre[1])) for row, column in spots)
            half = min(half, max(gap / 2, 1.5 * radius))
        return window_round(centre, half, shape)
    if not camera.crop_px and METHODS[bench.setup.solver.method].fits_bench:
        return _holding_the_spot(frames, brightest_spot(frames, bench), half)
    return window_round(brightest_spot(frames, bench), half, shape)


def _holding_the_spot(frames: Array, centre: tuple[float, float], half_px: float) -> Window:
    """Widened for as long as the spot reaches its edge: aberration makes a spot larger than was declared."""
    from scipy.ndimage import label

    stride = 1 + max(frames.shape[1:]) // _SAMPLES
    dark_adu = np.nanpercentile(frames[:, ::stride, ::stride], 10, axis=(1, 2), keepdims=True)
    while True:
        window, stride = window_round(centre, half_px, frames.shape[1:]), 1 + int(half_px) // _SAMPLES
        light = np.nan_to_num(frames[:, *window][:, ::stride, ::stride] - dark_adu, posinf=0, neginf=0)
        bright_adu, (low, middle) = (
            np.percentile(light, 99, axis=(1, 2)),
            np.percentile(border(light), [25, 50], axis=1),
        )
        # A tail stands out of the rest of the edge, and a spot that covers the edge stands out of the frame.
        floor = np.minimum(middle + _TAIL * bright_adu + 6 * (middle - low), _LIT * bright_adu)
        lit = (light > np.maximum(floor, 6 * border_noise_adu(light))[:, None, None]).any(0)
        parts = label(lit)[0]
        spot = lit & (parts == np.bincount(parts.ravel(), (light.sum(0) * lit).ravel()).argmax())
        if half_px > max(frames.shape[1:]) or border(spot[None]).mean() < _LIT_EDGE:
            return window
        row, column = np.argwhere(spot).mean(0) * stride + [part.start for part in window]
        centre, half_px = (row, column), _GROWTH * half_px


def crop_half_px(bench: Bench) -> float:
    """Half the side of the crop: the declared one, or enough for the map and the spot."""
    if crop_px := bench.setup.camera.crop_px:
        return crop_px / 2
    # The margin lets a frame of just the map's width be used whole, with its spot a little off centre.
    return max(0.58 * bench.setup.pupil.diameter_px * bench.geometry.sampling, 2 * expected_radius_px(bench))


def _finite(raw: Array) -> tuple[Array, Mask]:
    if raw.size > MOST_CROPPED_PIXELS:
        raise InputError(
            f"The frames hold {raw.size / 1e6:.0f} million pixels round the spot, past the limit of "
            f"{MOST_CROPPED_PIXELS / 1e6:.0f} million: pick fewer frames, or lower diameter_px or crop_px."
        )
    return finite_counts(raw)


def _count_step(counts: Array) -> float:
    stride = 1 + math.isqrt(counts.size // 1000)
    sample = counts[:, ::stride, ::stride].ravel()
    whole = sample.astype(np.int64)
    if not whole.size or (whole != sample).any():
        return 0.0
    if (step := np.gcd.reduce(whole - whole[0])) > 1:  # a sparse sample of few photons can be all zero but for one
        step = np.gcd.reduce(counts[counts > sample.min()][:2000].astype(np.int64) - whole[0], initial=step)
    return float(step or 1)
