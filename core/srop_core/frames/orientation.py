"""Dark and flat frames that are upside down, as a FITS file that does not give its row order may be.

The sensor's fixed pattern cancels only the right way up. Where neither way is clearly smoother, nothing is turned.
"""

import numpy as np

from srop_core.arrays import Array
from srop_core.frames.spots import Window

_PATCH_PX = 64  # enough to show a pattern that matters, and few enough for every live frame
_SURE = 8  # about five standard errors, since neighbouring differences share pixels
_FLATTER = 0.6  # the spot's own wings are in the unevenness too


def dark_is_upside_down(counts: Array, dark: Array, window: Window) -> bool:
    """`counts` is one cropped frame, and `dark` is whole."""
    stride = 1 + max(counts.shape) // _PATCH_PX
    corner, sparse = np.s_[:_PATCH_PX, :_PATCH_PX], np.s_[::stride, ::stride]
    ways = dark[window], dark[::-1][window]
    if abs(score := _rougher(*(counts[corner] - way[corner] for way in ways))) > _SURE:
        return score > 0
    given, turned = (_unevenness(counts[sparse] - way[sparse]) for way in ways)
    return turned < _FLATTER * given


def flat_is_upside_down(signal: Array, flat: Array, offset: Array | float, window: Window) -> bool:
    """`signal` is one cropped frame without its background, and `offset` is what to take off the cropped flat."""
    centre = np.unravel_index(np.minimum(signal[:-1], signal[1:]).argmax(), (len(signal) - 1, signal.shape[1]))
    patch = tuple(slice(max(at - _PATCH_PX // 2, 0), at + _PATCH_PX // 2) for at in centre)
    offset = np.broadcast_to(offset, signal.shape)[patch]
    gains = (way[window][patch] - offset for way in (flat, flat[::-1]))
    with np.errstate(all="ignore"):  # a flat that is of no use is refused later
        return _rougher(*(signal[patch] / np.clip(gain / np.median(gain), 0.2, 5) for gain in gains)) > _SURE


def _rougher(first: Array, second: Array) -> float:
    """How surely the first is the rougher. Diffraction puts nothing in the corners of the spectrum, as patterns do."""
    both = np.nan_to_num(np.stack([first, second]), posinf=0, neginf=0)
    excess = np.subtract(*abs(np.diff(np.diff(both, 4, 1), 4, 2)), dtype=float)
    return float(excess.sum() / (np.linalg.norm(excess) or 1))


def _unevenness(image: Array) -> float:
    """The spread of the darker half, which the spot hardly reaches."""
    ranked = np.sort(image, None)
    return float(ranked[len(ranked) // 2] - ranked[len(ranked) // 20])
