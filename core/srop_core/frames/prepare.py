"""Checks the frames, finds the spot, cuts it out and calibrates it."""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.counts import counts_per_sensor_count, in_file_counts, shift_note
from srop_core.frames.crop import cropped
from srop_core.frames.faults import clipping, hot_pixels
from srop_core.frames.flat_field import flat_field
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import border, border_noise_adu, estimated_gain
from srop_core.frames.residuals import in_parts
from srop_core.frames.spots import SMALLEST_FRAME_PX, Window, centroids_and_radius
from srop_core.optics.pupil import Bench
from srop_core.settings import for_frames

_GAIN_FRAMES = 5  # show the gain to a few percent; a fit then measures it again


def prepare(frames: Array, bench: Bench, window: Window | None = None) -> Measurement:
    """Only the crop is converted or copied, so a large frame costs little more than a small one."""
    frames = checked_frames(frames, bench)
    camera, sampling = bench.setup.camera, bench.geometry.sampling
    crop = cropped(frames, bench, window)
    window, counts, usable, step_adu, notes = crop.window, crop.counts_adu, crop.usable, crop.step_adu, crop.notes
    if not usable.all() and usable.mean((1, 2)).min() < 0.5:
        raise InputError("Most of a frame is NaN, infinite or above 1e15: give the camera's own counts.")
    clip = clipping(counts, camera.saturation_adu, step_adu)
    saturated = clip.pixels(counts) if clip else np.zeros(counts.shape, bool)
    if clip and clip.hidden:
        text = f"The counts level off near {clip.level_adu:.5g}: clipping, blurred by a dark frame or noisy low bits."
        notes.append(("hidden_clipping", text))
    declared_adu = camera.background_adu
    if declared_adu and step_adu > 1:
        declared_adu = in_file_counts(declared_adu, float(np.median(border(counts))), step_adu)
    response = flat_field(crop, bench.arrays, frames.shape[1:], declared_adu)
    if declared_adu is None:
        background = np.median(border(counts), 1).astype(np.float32)
    else:
        background = np.full(len(counts), declared_adu, np.float32)
    signal = counts - background[:, None, None]
    if not (signal.max() > 0 and counts.max() > counts.min()):
        raise InputError(
            "The frame shows no light above its background: unblock the beam, change the exposure, "
            "or correct background_adu."
        )
    edge_noise = border_noise_adu(counts)
    divisor = counts_per_sensor_count(signal, usable & ~saturated, edge_noise, step_adu, bench)
    notes += shift_note(step_adu, divisor)
    if divisor > 1:
        for values in counts, signal, background:
            values /= divisor
    dark_noise = _dark_noise_adu(counts, bench, step_adu / divisor, edge_noise / divisor)
    hot = np.concatenate([hot_pixels(signal[part], dark_noise, sampling) for part in in_parts(signal)])
    usable &= ~hot
    saturated &= usable
    signal[~usable] = 0
    usable &= ~saturated
    some = slice(None, None, math.ceil(len(signal) / _GAIN_FRAMES))
    gain = camera.gain_e_per_adu or estimated_gain(signal[some], signal[some], usable[some], dark_noise)
    centroids, radius = centroids_and_radius(signal, dark_noise, sampling)
    origin = window[0].start, window[1].start
    centre = centroids.mean(0) if camera.axis_px is None else np.subtract(camera.axis_px, origin)
    return Measurement(
        counts_adu=counts,
        usable=usable,
        saturated=saturated,
        origin_px=origin,
        frame_shape=(frames.shape[1], frames.shape[2]),
        centre_px=(float(centre[0]), float(centre[1])),
        centroids_px=centroids,
        spot_radius_px=radius,
        background_adu=background,
        gain_e_per_adu=gain,
        dark_noise_adu=max(dark_noise, 0.6 / gain),  # Anscombe's 3/8 e⁻ keeps an empty pixel's weight finite
        response=response / divisor,
        notes=tuple(notes),
    )


def checked_frames(frames: Array, bench: Bench) -> Array:
    """As (frames, rows, columns). Raises InputError if they do not suit the setup."""
    frames = np.asarray(frames)
    if frames.ndim not in (2, 3) or frames.dtype.kind not in "uif" or not frames.size:
        raise InputError(
            f"The frames are {frames.dtype} of shape {frames.shape}: give real numbers as (rows, columns) or "
            "(frames, rows, columns)."
        )
    frames = frames.reshape(-1, *frames.shape[-2:])
    if min(frames.shape[1:]) < SMALLEST_FRAME_PX:
        raise InputError(
            f"The frame is {frames.shape[1]} × {frames.shape[2]} pixels: record at least {SMALLEST_FRAME_PX} each way."
        )
    if len(frames) != len(bench.setup.diversity.defocus):
        for_frames(bench.setup, range(len(frames)), len(frames))  # raises, naming the key
    return frames


def _dark_noise_adu(counts: Array, bench: Bench, step_adu: float, edge_noise_adu: float) -> float:
    camera = bench.setup.camera
    floor = max(step_adu / math.sqrt(12), 1e-6 * float(counts.max() - counts.min()))
    if camera.read_noise_e is not None and camera.gain_e_per_adu:
        floor = math.hypot(camera.read_noise_e / camera.gain_e_per_adu, floor)
        if camera.background_adu is not None and bench.arrays.dark_adu is None:
            return floor
    # Stray light adds shot noise that no data sheet states.
    return max(floor, edge_noise_adu)
