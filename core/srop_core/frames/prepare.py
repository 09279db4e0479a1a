"""Checks the frames, finds the spot, cuts it out and calibrates it."""

import math

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.errors import InputError
from srop_core.frames.faults import clip_level_adu, hot_pixels
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import border, border_noise_adu, estimated_gain
from srop_core.frames.spots import centroids_and_radius, expected_radius_px, find_spots
from srop_core.optics.pupil import Bench
from srop_core.settings import for_frames

SMALLEST_FRAME_PX = 16
MOST_CROPPED_PIXELS = 64_000_000
Window = tuple[slice, slice]


def prepare(frames: Array, bench: Bench) -> Measurement:
    """Only the crop is converted or copied, so a large frame costs little more than a small one."""
    frames = _checked(frames, bench)
    camera, sampling = bench.setup.camera, bench.geometry.sampling
    window = crop_window(frames, bench)
    raw = frames[:, window[0], window[1]]
    if raw.size > MOST_CROPPED_PIXELS:
        raise InputError(
            f"The frames hold {raw.size / 1e6:.0f} million pixels round the spot, past the limit of "
            f"{MOST_CROPPED_PIXELS / 1e6:.0f} million: pick fewer frames, or lower diameter_px or crop_px."
        )
    counts, usable = _finite(raw)
    step_adu = _count_step(counts)
    clip = camera.saturation_adu or clip_level_adu(counts)
    saturated = counts >= clip if clip else np.zeros(counts.shape, bool)
    declared_adu = _calibrate(counts, usable, bench, frames.shape[1:], window)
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
    dark_noise = _dark_noise_adu(counts, bench, step_adu)
    hot = hot_pixels(signal, dark_noise, sampling)
    usable &= ~hot
    saturated &= usable
    signal[~usable] = 0
    usable &= ~saturated
    gain = camera.gain_e_per_adu or estimated_gain(signal, signal, usable, dark_noise)
    centroids, radius = centroids_and_radius(signal, dark_noise, max(1, min(round(sampling), min(raw.shape[1:]) // 8)))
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
    )


def crop_window(frames: Array, bench: Bench) -> Window:
    """The square round the spot that a map of the chosen size can describe, as far as the frame reaches."""
    camera, shape = bench.setup.camera, frames.shape[1:]
    for key in "axis_px", "spot_px":
        point = getattr(camera, key)
        if point and (point[0] > shape[0] or point[1] > shape[1]):
            raise InputError(f"{key} lies outside the {shape[0]} × {shape[1]} frame: correct it or leave it out.")
    radius = expected_radius_px(bench)
    # The margin lets a frame of just the map's width be used whole, with its spot a little off centre.
    half = max(0.58 * bench.setup.pupil.diameter_px * bench.geometry.sampling, 2 * radius)
    half = camera.crop_px / 2 if camera.crop_px else half
    if max(shape) <= 2 * half and not camera.spot_px:
        return slice(0, shape[0]), slice(0, shape[1])
    spots = find_spots(frames, bench, most=64 if camera.spot_px else 1)
    centre = spots[0]
    if wanted := camera.spot_px:
        spots.sort(key=lambda spot: math.dist(spot, wanted))
        centre = spots.pop(0) if math.dist(spots[0], wanted) < 2 * radius else wanted
        if spots and not camera.crop_px:
            gap = min(max(abs(row - centre[0]), abs(column - centre[1])) for row, column in spots)
            half = min(half, max(gap / 2, 1.5 * radius))
    side = max(math.ceil(2 * half), SMALLEST_FRAME_PX)
    starts = [min(round(at - side / 2), length - SMALLEST_FRAME_PX) for at, length in zip(centre, shape, strict=True)]
    rows, columns = (
        slice(max(start, 0), min(max(start + side, SMALLEST_FRAME_PX), length))
        for start, length in zip(starts, shape, strict=True)
    )
    return rows, columns


def _checked(frames: Array, bench: Bench) -> Array:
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


def _finite(raw: Array) -> tuple[Array, Mask]:
    with np.errstate(over="ignore"):
        counts = raw.astype(np.float32)
    finite = abs(counts) < 1e15
    if not finite.all():
        if finite.mean((1, 2)).min() < 0.5:
            raise InputError("Most of a frame is NaN, infinite or above 1e15: give the camera's own counts.")
        counts[~finite] = np.median(counts[finite])
    return counts, finite


def _count_step(counts: Array) -> float:
    """The spacing of the levels: 1, or 16 for 12 bits shifted into 16; 0 if the counts are not whole."""
    sample = counts.ravel()[:: max(1, counts.size // 1009)]
    whole = sample.astype(np.int64)
    return float(np.gcd.reduce(whole - whole[0]) or 1) if (whole == sample).all() else 0.0


def _calibrate(counts: Array, usable: Mask, bench: Bench, shape: tuple[int, ...], window: Window) -> float | None:
    """Applies the dark and flat frames in place. Returns the background level, if that is declared."""

    def cut(key: str, image: Array) -> Array:
        if image.shape[-2:] != shape:
            raise InputError(
                f"{key} is {image.shape[-2]} × {image.shape[-1]} pixels but the frame is {shape[0]} × {shape[1]}: "
                "record it with the same region and binning."
            )
        part = image.reshape(-1, *shape)[:, window[0], window[1]].mean(0, dtype=np.float32)
        usable[:, ~np.isfinite(part)] = False
        return np.nan_to_num(part, posinf=0, neginf=0)

    calibration, declared = bench.calibration, bench.setup.camera.background_adu
    pedestal = declared or 0.0
    if calibration.dark_adu is not None:
        dark = cut("dark_file", calibration.dark_adu)
        pedestal = float(np.median(dark))
        counts -= dark - pedestal  # the pattern goes and the level stays, so counts read as on the camera
        usable &= abs(dark - pedestal) <= 10 * max(border_noise_adu(dark[None]), border_noise_adu(counts))
    if calibration.flat_adu is not None:
        if calibration.dark_adu is None:
            pedestal = float(np.median(border(counts))) if declared is None else declared
        flat = cut("flat_file", calibration.flat_adu) - (pedestal if calibration.dark_adu is None else dark)
        if not np.median(flat) > 0:
            # A flat that was normalised to 1 has had its offset removed already.
            flat = cut("flat_file", calibration.flat_adu)
            if not 0.5 < np.median(flat) < 2:
                raise InputError("flat_file is no brighter than the background: record it in even light.")
        flat /= np.median(flat)
        sound = (flat > 0.2) & (flat < 5)
        usable &= sound
        counts[:] = (counts - pedestal) / np.where(sound, flat, 1) + pedestal
    return declared


def _dark_noise_adu(counts: Array, bench: Bench, step_adu: float) -> float:
    camera = bench.setup.camera
    floor = max(step_adu / math.sqrt(12), 1e-6 * float(counts.max() - counts.min()))
    if camera.read_noise_e is not None and camera.gain_e_per_adu:
        floor = math.hypot(camera.read_noise_e / camera.gain_e_per_adu, floor)
        if camera.background_adu is not None and bench.calibration.dark_adu is None:
            return floor
    # Stray light adds shot noise that no data sheet states.
    return max(floor, border_noise_adu(counts))
