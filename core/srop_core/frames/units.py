"""Whether the setup speaks of the file's counts or of the sensor's, which differ where 12 bits are shifted into 16."""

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
    step = max(step_adu, divisor)
    if step < _LEAST_STEP:
        return []
    bits = np.log2(step)
    text = f"The counts are shifted up by {bits:.0f} bits" if bits % 1 == 0 else f"The counts are multiples of {step:g}"
    text += ", and were scaled back to the sensor's, which the gain describes." if divisor > 1 else "."
    return [("shifted_bits", text)]
