"""Random phases scatter a halo of speckle over the whole frame, which passes for background and noise at its edge."""

from dataclasses import replace

import numpy as np

from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import border
from srop_core.settings import Camera

SPECKLE_SKEW = 1.7  # (90 % − median) / (median − 10 %) is 2.7 for speckle, and 1 for a camera's noise
PLENTY_OF_PHOTONS = 1e8


def with_halo_restored(measurement: Measurement, camera: Camera) -> Measurement:
    """If the edge is speckle, replace what was estimated from it. The fit then finds the noise level itself."""
    declared = camera.background_adu, camera.read_noise_e, camera.gain_e_per_adu
    if None not in declared:
        return measurement
    least, low, median, high = np.percentile(border(measurement.signal_adu), [3, 10, 50, 90])
    gain = camera.gain_e_per_adu
    if not high - median > SPECKLE_SKEW * (median - low) > 0 or (median - low) * (gain or 1) < 4:  # few counts skew too
        return measurement
    background_adu = measurement.background_adu
    if camera.background_adu is None:
        background_adu = background_adu + np.float32(
            least - 0.03 * (median - least)
        )  # speckle's darkest grains are black
    light_adu = float((measurement.counts_adu.sum((1, 2)) - background_adu * measurement.counts_adu[0].size).mean())
    gain = gain or PLENTY_OF_PHOTONS / max(light_adu, median - low)
    dark_noise_adu = (camera.read_noise_e or 0) / gain
    return replace(measurement, background_adu=background_adu, gain_e_per_adu=gain, dark_noise_adu=dark_noise_adu)
