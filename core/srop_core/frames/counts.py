"""Counts that were altered on their way from the sensor.

They may be shifted, as 12 bits into 16; wrapped round the end of their type, after a dark frame or in a signed one; or
overwritten at a corner by a frame counter or a time stamp.
"""

import math

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import photon_transfer
from srop_core.optics.pupil import Bench

_LEAST_STEP = 4  # the noise cannot tell two gains apart that are closer
_PADDED_STEP = 16.0  # 12 bits in 16, when the low bits are filled and so show no steps
_LEAST_LIT_PX = 200  # with fewer, only the dark noise can tell
_LEAST_SAMPLING = 2.25  # below it, fine rings and speckle pass for shot noise
_LEAST_READ_E = 1.0  # hardly any camera is quieter, so a shift that would make it so is none

_LIT_SHARE = 1 / 8  # of the type's range: light that fills its upper half has neighbours at least this bright
_DEEPEST = 12  # median deviations below the background; a pixel that would lie deeper is a hot one
_WIDESPREAD = 0.02  # of the pixels, more than any sensor has stuck at full scale
_LEAST_PER_ZERO = 0.02  # noise that reaches zero also goes below it, unless the camera clipped it there

_FIRST_PX = 4  # a stamp starts within these, though its leading digits may pass for light
_BESIDE_PX = 12  # of the next two rows tell what light and noise are like there
_BELOW, _ABOVE = 2, 3  # times the range of those pixels, which no spot or noise exceeds from one row to the next
_FLOAT_STEP = 1e-3  # of the peak: a frame without noise may have any pattern that is fainter
_GAP_PX = 16  # this many plausible pixels in a row end a stamp


def in_file_counts(declared_adu: float | None, seen_adu: float, step_adu: float) -> float | None:
    """A declared level, or `step_adu` times it if that is nearer to the level seen."""
    shifted = declared_adu and step_adu >= _LEAST_STEP and seen_adu > declared_adu * math.sqrt(step_adu) > 0
    return declared_adu * step_adu if declared_adu and shifted else declared_adu


def counts_per_sensor_count(signal_adu: Array, usable: Mask, noise_adu: float, step_adu: float, bench: Bench) -> float:
    """1, unless the noise shows that the declared gain is that of the counts before they were shifted."""
    camera = bench.setup.camera
    gain, stepped = camera.gain_e_per_adu, step_adu >= _LEAST_STEP
    step = step_adu if stepped else _PADDED_STEP
    rounding_adu, read_e = step / math.sqrt(12), camera.read_noise_e
    peak_adu = signal_adu.max()
    if not gain or not (stepped or (noise_adu > rounding_adu and (read_e or peak_adu >= 2**12) and peak_adu < 2**16)):
        return 1.0
    # Steps prove a shift, so the nearer gain wins. Without them, the noise must match the shifted gain closely.
    least, most = (math.sqrt(step), math.inf) if stepped else (step / 2, step * 2)
    noise_adu = max(noise_adu, rounding_adu)
    if noise_adu * gain < (least * read_e if read_e else step * _LEAST_READ_E):
        return 1.0
    levels, slopes = photon_transfer(signal_adu, signal_adu, usable, noise_adu)
    if slopes.size < _LEAST_LIT_PX or bench.geometry.sampling < _LEAST_SAMPLING:
        return step if stepped else 1.0  # alone, a noisy border may be stray light
    return step if least < gain * np.median(slopes[levels <= np.median(levels)]) < most else 1.0


def shift_note(step_adu: float, divisor: float) -> list[tuple[str, str]]:
    """The reason code and sentence for shifted counts; none if they are not."""
    step = max(step_adu, divisor)
    if step < _LEAST_STEP:
        return []
    bits = np.log2(step)
    text = f"The counts are shifted up by {bits:.0f} bits" if bits % 1 == 0 else f"The counts are multiples of {step:g}"
    text += ", and were scaled back to the sensor's, which the gain describes." if divisor > 1 else "."
    return [("shifted_bits", text)]


def wrap_period(counts: Array, dtype: np.dtype) -> int | None:
    """The range of the integer type, if the counts lie on both sides of its seam. Text files have lost the type."""
    low, high = float(counts.min()), float(counts.max())
    if low < 0:
        period = 256 if dtype == np.int8 else 65536
        lit = dtype in (np.int8, np.int16) or high > period * _LIT_SHARE
        at_seam = lit and -period / 2 <= low < -period * _LIT_SHARE / 2 and high < period / 2
    else:
        period = 256 if high < 256 else 65536 if high < 65536 else 2**32
        near = period / 256
        at_seam = low < near and period - near <= high <= period
    return period if at_seam and (dtype.kind != "f" or not (counts % 1).any()) else None


def unwrapped(frames: Array, period: int) -> tuple[Array, str] | None:
    """The true counts and a sentence about them, or None if no pixel had wrapped.

    A patch in the upper half of the type's range is light if its rim is bright, and lies below zero if that is dark.
    """
    from scipy import ndimage

    mended, changed = np.empty(frames.shape, np.float32), 0
    for frame, out in zip(frames, mended, strict=True):
        stored = np.nan_to_num(frame, posinf=0, neginf=0).astype(np.int64)
        values = stored % period
        upper = values >= period // 2
        patches, count = ndimage.label(upper)
        rims = ndimage.maximum_filter(np.where(upper, -1, values), 3)
        edge = upper & (rims >= 0)
        balance = np.bincount(patches[edge], rims[edge] - period * _LIT_SHARE, count + 1)
        dark_rimmed = upper & (balance < 0)[patches]
        level = np.median(sample := (values - period * dark_rimmed)[::3, ::3])
        shallow = values - period >= level - _DEEPEST * max(np.median(abs(sample - level)), 1)
        negative = dark_rimmed & shallow
        if negative.mean() > _WIDESPREAD:  # then a dark ring may dip below zero too, right beside bright light
            negative |= upper & (np.bincount(patches[upper & ~shallow], minlength=count + 1) == 0)[patches]
        if stored.min() >= 0 and negative.sum() < _LEAST_PER_ZERO * np.count_nonzero(values == 0):
            negative[:] = False
        values -= period * negative
        changed += int(np.count_nonzero(values != stored))
        out[:] = np.where(np.isfinite(frame), values, np.nan)
    if not changed:
        return None
    if np.nanmin(frames) < 0:
        return mended, f"{changed} bright pixels had turned negative in a signed number type, and were restored."
    return mended, f"{changed} pixels below zero had wrapped round in an unsigned subtraction, and were restored."


def remove_stamps(counts: Array, usable: Mask, at_edge: tuple[bool, bool], step_adu: float) -> int:
    """Replaces stamps in the top and bottom row, as far as those are the frame's. Returns their pixels."""
    found = 0
    if any(at_edge) and not step_adu:
        step_adu = _FLOAT_STEP * float(counts[:, 1:-1].max())
    for rows in (rows for rows, wanted in zip((slice(3), slice(-1, -4, -1)), at_edge, strict=True) if wanted):
        for columns in slice(None), slice(None, None, -1):
            strips = counts[:, rows, columns]
            beside = strips[:, 1:, :_BESIDE_PX]
            low, high = beside.min((1, 2))[:, None], beside.max((1, 2))[:, None]
            for number in np.flatnonzero(_foreign(strips[:, 0, :_FIRST_PX], low, high, step_adu).any(1)):
                strip = strips[number]
                length = _length_px(strip, step_adu)
                strip[0, :length] = strip[1, :length]
                usable[number, rows, columns][0, :length] = False
                found += length
    return found


def _foreign(values: Array, low: Array, high: Array, step_adu: float) -> Mask:
    spread = np.maximum(high - low, step_adu)
    return (values < low - _BELOW * spread) | (values > high + _ABOVE * spread)


def _length_px(strip: Array, step_adu: float) -> int:
    padded = np.pad(strip[1:], ((0, 0), (_BESIDE_PX, _BESIDE_PX)), "edge")
    beside = np.lib.stride_tricks.sliding_window_view(padded, 2 * _BESIDE_PX + 1, 1)
    places = np.flatnonzero(_foreign(strip[0], beside.min((0, 2)), beside.max((0, 2)), step_adu))
    places = np.union1d([_FIRST_PX - 1], places)
    return int(places[np.argmax(np.diff(places, append=np.inf) > _GAP_PX)]) + 1
