"""How well a frame is exposed."""

from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array
from srop_core.frames.counts import in_file_counts
from srop_core.frames.crop import cropped
from srop_core.frames.faults import clipping
from srop_core.optics.pupil import Bench
from srop_core.settings import Setup, SetupArrays

_FEWEST_LEVELS = 16  # below a full scale; in a dark frame the noise's own top level is crowded


@dataclass(frozen=True)
class Exposure:
    """`peak_fraction` is the spot's peak over the full scale, both above the background."""

    peak_fraction: float
    saturated_px: int
    advice: str


def exposure(frame: Array, setup: Setup) -> Exposure:
    """Clipping is found as for a solver. Full scale is `saturation_adu`, or the next usual one above the peak."""
    crop = cropped(frame.reshape(-1, *frame.shape[-2:]), Bench(setup, SetupArrays()))
    counts, declared_adu = crop.counts_adu, setup.camera.saturation_adu
    top, background = float(counts.max()), float(np.median(counts[:, ::4, ::4]))
    # Hot pixels and pairs of them are not the spot: even at a focus, the next row has half of the peak's light.
    pairs = np.minimum(counts[..., :-1], counts[..., 1:])
    peak = float(np.minimum(pairs[:, :-1], 2 * pairs[:, 1:] - background).max())
    clip = clipping(counts, declared_adu, crop.step_adu)
    if (
        clip
        and clip.level_adu != declared_adu
        and clip.level_adu - float(counts.min()) < _FEWEST_LEVELS * crop.step_adu
    ):
        clip = None
    usual = (255,) if frame.dtype.itemsize == 1 else (65535,) if crop.step_adu >= 16 else (4095, 16383, 65535)
    full = clip.level_adu if clip else in_file_counts(declared_adu, top, crop.step_adu)
    full = full or next((scale for scale in usual if scale >= top), top)
    saturated = int(np.count_nonzero(clip.pixels(counts))) if clip and peak >= clip.level_adu else 0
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


def averaging(setup: Setup, frames: int) -> Setup:
    """For the mean of so many frames, which has the noise of one with as many times the electrons."""
    gain, noise = setup.camera.gain_e_per_adu, setup.camera.read_noise_e
    return setup.changed(
        camera={"gain_e_per_adu": gain and gain * frames, "read_noise_e": noise and noise * frames**0.5}
    )
