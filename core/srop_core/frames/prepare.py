"""Checks the frames, finds the spot and cuts it out."""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.measurement import Measurement
from srop_core.optics.pupil import Bench


def prepare(frames: Array, bench: Bench) -> Measurement:
    camera = bench.setup.camera
    frames = np.asarray(frames, np.float32).reshape(-1, *np.shape(frames)[-2:])
    if len(frames) != len(bench.setup.diversity.defocus):
        raise InputError("The number of defocus values and of frames differ: give one value a frame.")
    level = np.median(frames, (1, 2)) if camera.background_adu is None else np.full(len(frames), camera.background_adu)
    light = (frames - level[:, None, None]).sum(0)
    light = np.maximum(light - 0.1 * light.max(), 0)
    if not light.max() > 0:
        raise InputError("The frame shows no spot: unblock the beam or expose for longer.")
    centre = camera.axis_px or [float(light.sum(1 - a) @ np.arange(light.shape[a]) / light.sum()) for a in (0, 1)]
    half = math.ceil(bench.setup.pupil.diameter_px * bench.geometry.sampling / 2)
    top, left = (max(0, round(c) - half) for c in centre)
    counts = frames[:, top : round(centre[0]) + half, left : round(centre[1]) + half]
    gain = camera.gain_e_per_adu or 1.0
    return Measurement(
        counts_adu=counts,
        usable=np.ones(counts.shape, bool),
        saturated=np.zeros(counts.shape, bool),
        origin_px=(top, left),
        frame_shape=(frames.shape[1], frames.shape[2]),
        centre_px=(centre[0] - top, centre[1] - left),
        spot_radius_px=half / 3,
        background_adu=level.astype(np.float32),
        gain_e_per_adu=gain,
        dark_noise_adu=max((camera.read_noise_e or 0) / gain, 0.3),
    )
