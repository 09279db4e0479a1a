"""Pixels that do not measure the light: missing, clipped and hot ones."""

from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.counts import in_file_counts
from srop_core.frames.noise import border_noise_adu

_FULL_SCALES = frozenset({255, 1023, 4092, 4094, 4095, 16383, 65535, 65472, 65520, 65532})
_PLATEAU_SIGMAS = 6  # a dark frame's noise spreads a plateau this far, in units of the unlit pixels' noise
_WIDEST_PLATEAU = 1 / 24  # of the counts' range; a spot's own crest can be as even as a wider one
_LEAST_PLATEAU_PX = 6
_LEAST_WIDE_PLATEAU_PX = 25  # for a width that the noise does not explain, as from a dark frame's fixed pattern
_PILE_UP = 4  # times as many pixels lie on a plateau as the levels below it suggest


@dataclass(frozen=True)
class Clipping:
    """The count from which pixels are saturated."""

    level_adu: float
    hidden: bool = False  # the plateau is not one value

    def pixels(self, counts: Array) -> Mask:
        clipped = counts >= self.level_adu
        if self.hidden:  # a hot pixel of the dark frame leaves a pit in the plateau
            around = clipped[..., :-2, 1:-1] & clipped[..., 2:, 1:-1] & clipped[..., 1:-1, :-2] & clipped[..., 1:-1, 2:]
            clipped[..., 1:-1, 1:-1] |= around
        return clipped


def finite_counts(raw: Array) -> tuple[Array, Mask]:
    """As float32, with the median in place of what is no count, and the pixels that are."""
    if raw.dtype.kind != "f" and raw.dtype.itemsize < 8:
        return raw.astype(np.float32), np.ones(raw.shape, bool)
    with np.errstate(over="ignore"):
        counts = raw.astype(np.float32)
    finite = abs(counts) < 1e15
    if not finite.all():
        counts[~finite] = np.median(counts[finite]) if finite.any() else 0
    return counts, finite


def clipping(counts: Array, declared_adu: float | None, step_adu: float) -> Clipping | None:
    """Where (frames, rows, columns) clip, if they do. Many cameras do so below the full scale that they declare."""
    top = float(counts.max())
    declared_adu = in_file_counts(declared_adu, top, step_adu)
    if declared_adu and top >= declared_adu:
        return _blurred_plateau(counts, top, declared_adu) or Clipping(declared_adu)
    return _blurred_plateau(counts, top, top) or (Clipping(top) if _is_plateau(counts, top) else None)


def _blurred_plateau(counts: Array, top: float, known_adu: float) -> Clipping | None:
    """Pixels that pile up just below the top, more evenly than the shot noise of true light would let them.

    Those from `known_adu` up count as clipped already.
    """
    span = top - float(counts.min())
    depths = top - counts[counts > top - span / 4]
    widest = _WIDEST_PLATEAU * span
    if np.count_nonzero(depths <= widest) < _LEAST_PLATEAU_PX:
        return None
    width, least = max(_PLATEAU_SIGMAS * border_noise_adu(counts), 1e-3 * widest), _LEAST_PLATEAU_PX
    if width > widest:  # bright wings at the border pass for noise
        width, least = widest / 4, _LEAST_WIDE_PLATEAU_PX
    while width <= widest:
        within = depths[depths <= width]
        plateau = within[within > max(top - known_adu, width / 100)]  # what is level with the top is not hidden
        beneath = np.count_nonzero(depths <= 3 * width) - within.size
        expected = max(beneath / 2, (depths.size - within.size) * width / (span / 4))
        piled_up = plateau.size >= least + _PILE_UP * expected and plateau.size > 2 * beneath
        # A symmetric spot without noise has eight equal pixels at each level.
        if piled_up and (plateau.size >= _LEAST_WIDE_PLATEAU_PX or np.ptp(plateau) > width / 100):
            depth = min(2 * width, float(np.median(within) + _PLATEAU_SIGMAS * within.std()))
            return Clipping(min(top - depth, known_adu), hidden=True)
        width, least = 1.5 * width, _LEAST_WIDE_PLATEAU_PX
    return None


def _is_plateau(frames: Array, top: float) -> bool:
    ties = np.count_nonzero(frames == top)
    if top in _FULL_SCALES and ties > 1:
        return True
    # A noise-free symmetric image has up to eight equal pixels.
    if ties < (3 if top.is_integer() else 9) or ties == frames.size:
        return False
    near = frames[(frames < top) & (frames >= top - 0.25 * (top - float(frames.min())))]
    # In a dim frame many pixels share each level, the highest included.
    return bool(ties >= 3 + 3 * near.size / max(1, np.unique(near).size))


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
