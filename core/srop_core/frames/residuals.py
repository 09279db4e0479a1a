"""How much of the frames a model leaves unexplained."""

import math

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import Noise


def unexplained(signal_adu: Array, model_adu: Array, used: Mask, noise: Noise, unknowns: int = 0) -> float:
    """The misfit that noise cannot account for, as a share of the field's amplitude: roughly radians of phase.

    Faint pixels count in proportion to what they can tell, so a wide, empty frame does not dilute it. Three standard
    errors are taken off, so a model that is right scores 0.
    """
    data, model = signal_adu[used].astype(float), model_adu[used].astype(float)
    level = np.maximum((data + 3 * model) / 4, 0)
    variance = noise.dark_adu**2 + noise.shot_adu * np.maximum(model, 0) + (noise.model_error * model) ** 2
    floor = noise.dark_adu + noise.dark_adu**2 / noise.shot_adu
    weights = 1 / (4 * (level + min(floor, 10 * noise.dark_adu)))
    expected = weights * variance * max(0.0, 1 - unknowns / max(data.size, 1))
    excess = float(weights @ (data - model) ** 2 - expected.sum()) - 3 * math.sqrt(2 * float(expected @ expected))
    return math.sqrt(max(excess, 0) / max(float(np.maximum(model, 0).sum()), noise.dark_adu))
