"""From electrons to counts."""

import numpy as np

from srop_core.arrays import Array
from srop_core.settings import Scene


def counts_adu(
    electrons: Array, lit: tuple[slice, ...], shape: tuple[int, int], scene: Scene, rng: np.random.Generator
) -> Array:
    """One exposure of a frame whose part `lit` expects `electrons`: uint8 or uint16, or float32 at a bit depth of 0."""
    if scene.noise:
        counts = rng.standard_normal(shape, np.float32) * np.float32(scene.read_noise_e)
        counts[lit] += rng.poisson(electrons)
    else:
        counts = np.zeros(shape, np.float32)
        counts[lit] = electrons
    counts /= scene.gain_e_per_adu
    counts += scene.offset_adu
    if not scene.bit_depth:
        return counts
    return np.clip(counts.round(), 0, 2**scene.bit_depth - 1).astype(np.uint8 if scene.bit_depth <= 8 else np.uint16)
