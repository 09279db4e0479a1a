"""The correction of each pixel's offset and gain by a dark and a flat frame.

Either may be upside down, as a FITS file that does not give its row order can be. The sensor's fixed pattern cancels
only the right way up. Where neither way is clearly smoother, nothing is turned.
"""

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.crop import Crop
from srop_core.frames.noise import border, border_noise_adu
from srop_core.frames.spots import Window
from srop_core.settings import SetupArrays

_PATCH_PX = 64  # enough to show a pattern that matters, and few enough for every live frame
_SURE = 8  # about five standard errors, since neighbouring differences share pixels
_FLATTER = 0.6  # the spot's own wings are in the unevenness too


def flat_field(crop: Crop, arrays: SetupArrays, shape: tuple[int, ...], declared_adu: float | None) -> Array | float:
    """Applies the dark and flat frames to the crop, in place. Returns the factor by which the flat has scaled it."""
    counts, usable, window = crop.counts_adu, crop.usable, crop.window

    def whole(key: str, image: Array) -> Array:
        if image.shape[-2:] != shape:
            raise InputError(
                f"{key} is {image.shape[-2]} × {image.shape[-1]} pixels but the frame is {shape[0]} × {shape[1]}: "
                "record it with the same region and binning."
            )
        return image if image.ndim == 2 else image.reshape(-1, *shape).mean(0, dtype=np.float32)

    def cut(key: str, image: Array, upside_down: bool) -> Array:
        if upside_down:
            text = f"{key} matches the frame only upside down, and was turned over. Check the row order of both."
            crop.notes.append(("row_order", text))
        part = (image[::-1] if upside_down else image)[window].astype(np.float32)
        usable[:, ~np.isfinite(part)] = False
        return np.nan_to_num(part, posinf=0, neginf=0)

    dark: Array | float = 0.0
    if arrays.dark_adu is not None:
        image = whole("dark_file", arrays.dark_adu)
        dark = cut("dark_file", image, _dark_is_upside_down(counts[0], image, window))
        pedestal = float(np.median(dark))
        counts -= dark - pedestal  # the pattern goes and the level stays, so counts read as on the camera
        usable &= abs(dark - pedestal) <= 10 * max(border_noise_adu(dark[None]), border_noise_adu(counts))
    if arrays.flat_adu is not None:
        if arrays.dark_adu is None:
            dark = pedestal = float(np.median(border(counts))) if declared_adu is None else declared_adu
        image = whole("flat_file", arrays.flat_adu)
        level = np.median(np.nan_to_num(image[window][::3, ::3], posinf=0, neginf=0))
        if 0.5 < level < 2 and level <= pedestal:  # a flat that was normalised to 1 has had its offset removed already
            dark = 0.0
        flat = cut("flat_file", image, _flat_is_upside_down(counts[0] - pedestal, image, dark, window)) - dark
        if not (middle := np.median(flat)) > 0:
            raise InputError("flat_file is no brighter than the background: record it in even light.")
        flat /= middle
        sound = (flat > 0.2) & (flat < 5)
        usable &= sound
        response = 1 / np.where(sound, flat, 1)
        counts[:] = (counts - pedestal) * response + pedestal
        return response
    return 1.0


def _dark_is_upside_down(counts: Array, dark: Array, window: Window) -> bool:
    """`counts` is one cropped frame, and `dark` is whole."""
    stride = 1 + max(counts.shape) // _PATCH_PX
    corner, sparse = np.s_[:_PATCH_PX, :_PATCH_PX], np.s_[::stride, ::stride]
    ways = dark[window], dark[::-1][window]
    if abs(score := _rougher(*(counts[corner] - way[corner] for way in ways))) > _SURE:
        return score > 0
    given, turned = (_unevenness(counts[sparse] - way[sparse]) for way in ways)
    return turned < _FLATTER * given


def _flat_is_upside_down(signal: Array, flat: Array, offset: Array | float, window: Window) -> bool:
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
