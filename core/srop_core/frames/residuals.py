"""How much of the frames a model leaves unexplained."""

import math
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import Noise

_PART_PIXELS = 2**20
_OUTLIER_SIGMAS = 6.0  # noise reaches this once in 500 million pixels


class Leftover(NamedTuple):
    """Shares of the field's amplitude, and so roughly radians of phase."""

    unexplained: float  # the misfit beyond what noise can account for: 0 for a model that is right
    unseen: float  # the misfit that the noise could hide


def lone_outliers(sigmas: Array) -> Mask:
    """The pixels that a model misses by far more standard deviations than their neighbours, of which one may be
    hot too."""
    lone = sigmas > _OUTLIER_SIGMAS
    frame, row, column = np.nonzero(lone)
    steps = np.delete(np.mgrid[-1:2, -1:2].reshape(2, -1), 4, 1)
    if frame.size:
        around = np.pad(sigmas, ((0, 0), (1, 1), (1, 1)))[
            frame[:, None], row[:, None] + 1 + steps[0], column[:, None] + 1 + steps[1]
        ]
        lone[frame, row, column] = sigmas[frame, row, column] > 2 * np.sort(around)[:, -2] + 2
    return lone


def leftover(signal_adu: Array, model_adu: Array, used: Mask, noise: Noise, unknowns: int = 0) -> Leftover:
    """Faint pixels count in proportion to what they can tell, so a wide, empty frame dilutes nothing."""
    signal_adu, model_adu, used = (values.reshape(-1, values.shape[-1]) for values in (signal_adu, model_adu, used))
    sums = [_sums(signal_adu[part][used[part]], model_adu[part][used[part]], noise) for part in in_parts(used)]
    squares, expected, scatter, light = np.sum(sums, 0).tolist()
    share = max(0.0, 1 - unknowns / max(int(np.count_nonzero(used)), 1))
    margin = 3 * share * math.sqrt(2 * scatter)  # three standard errors
    light = max(light, noise.dark_adu)
    return Leftover(math.sqrt(max(squares - share * expected - margin, 0) / light), math.sqrt(margin / light))


def in_parts(frames: Array) -> list[slice]:
    """Runs of frames, or of rows, that are small enough for arithmetic on them to take little memory."""
    step = max(1, _PART_PIXELS // frames[0].size)
    return [slice(start, start + step) for start in range(0, len(frames), step)]


def _sums(signal_adu: Array, model_adu: Array, noise: Noise) -> list[float]:
    """The weighted squares, what noise would make of them and the scatter of that, and the model's light."""
    data, model = signal_adu.astype(float), model_adu.astype(float)
    variance = noise.variance_adu2(model)
    # The data set the weight only where the model is far too dark; elsewhere that would bias the sum.
    level = np.maximum(np.maximum(model, 0), (data - 6 * np.sqrt(variance)) / 4)
    floor = noise.dark_adu + noise.dark_adu**2 / noise.shot_adu
    weights = 1 / (4 * (level + min(floor, 10 * noise.dark_adu)))
    expected = weights * variance
    return [weights @ (data - model) ** 2, expected.sum(), expected @ expected, np.maximum(model, 0).sum()]
