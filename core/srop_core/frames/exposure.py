"""How well a frame is exposed."""

from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array
from srop_core.frames.faults import clip_level_adu
from srop_core.frames.prepare import crop_window
from srop_core.optics.pupil import Bench
from srop_core.settings import Calibration, Setup


@dataclass(frozen=True)
class Exposure:
    """`peak_fraction` is the spot's peak over the full scale, both above the background."""

    peak_fraction: float
    saturated_px: int
    advice: str


def exposure(frame: Array, setup: Setup) -> Exposure:
    """Without `saturation_adu` or a plateau, full scale is taken as the next usual bit depth above the peak."""
    frames = frame.reshape(-1, *frame.shape[-2:])
    rows, columns = crop_window(frames, Bench(setup, Calibration()))
    crop = np.nan_to_num(frames[:, rows, columns].astype(np.float32))
    eroded = np.minimum(crop[..., :-1], crop[..., 1:])  # hot pixels are not the spot
    peak, background = float(eroded.max()), float(np.median(crop[:, ::4, ::4]))
    clip = setup.camera.saturation_adu or clip_level_adu(crop)
    usual = (255,) if frame.dtype.itemsize == 1 else (4095, 16383, 65535)
    full = clip or next((scale for scale in usual if scale >= crop.max()), float(crop.max()))
    saturated = int(np.count_nonzero(crop >= clip)) if clip and peak >= clip else 0
    fraction = 1.0 if saturated else float(np.clip((peak - background) / max(full - background, 1e-30), 0, 1))
    if saturated:
        advice = "Saturated: shorten the exposure."
    elif fraction < 0.01:
        advice = "Almost no light: unblock the beam."
    elif fraction < 0.3:
        advice = f"Dim: expose about {0.75 / fraction:.0f} times longer."
    else:
        advice = "Well exposed."
    return Exposure(fraction, saturated, advice)
