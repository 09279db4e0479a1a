"""Pixels that do not measure the light: clipped and hot ones."""

import numpy as np

from srop_core.arrays import Array, Mask

_FULL_SCALES = frozenset({255, 1023, 4095, 16383, 65535, 65472, 65520, 65532})


def clip_level_adu(frames: Array) -> float | None:
    """The count at which the frames clip, from a plateau at their greatest value. None if they do not."""
    top = float(frames.max())
    ties = np.count_nonzero(frames == top)
    if top in _FULL_SCALES and ties > 1:
        return top
    # A noise-free symmetric image has up to eight equal pixels.
    if ties < (3 if top.is_integer() else 9) or ties == frames.size:
        return None
    near = frames[(frames < top) & (frames >= top - 0.25 * (top - float(frames.min())))]
    # In a dim frame many pixels share each level, the highest included.
    return top if ties >= 3 + 3 * near.size / max(1, np.unique(near).size) else None


def hot_pixels(signal_adu: Array, noise_adu: float, sampling: float) -> Mask:
    """Pixels that are far brighter than all of their neighbours, which diffraction cannot make."""
    ratio = 4 * max(1, 2 / sampling) ** 4
    margin = np.float32(7 * noise_adu)
    beside = np.empty_like(signal_adu)
    np.maximum(signal_adu[..., :-2], signal_adu[..., 2:], out=beside[..., 1:-1])
    beside[..., 0], beside[..., -1] = signal_adu[..., 1], signal_adu[..., -2]
    hot = (signal_adu > margin) & (signal_adu > np.float32(ratio) * beside)
    frame, row, column = np.unravel_index(np.flatnonzero(hot), hot.shape)
    if frame.size:
        steps = np.delete(np.mgrid[-2:3, -2:3].reshape(2, -1), 12, 1)
        rows, columns = row[:, None] + steps[0], column[:, None] + steps[1]
        within = (rows >= 0) & (rows < hot.shape[1]) & (columns >= 0) & (columns < hot.shape[2])
        around = signal_adu[frame[:, None], rows * within, columns * within] * within
        nearest = around[:, abs(steps).max(0) == 1].max(1)
        # The wider test keeps lone grains of speckle, which are real light.
        level = np.maximum(ratio * nearest, 10 * ratio * around.mean(1))
        hot[frame, row, column] = signal_adu[frame, row, column] > np.maximum(level, 0) + margin
    return hot
