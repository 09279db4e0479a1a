"""Wrapping and unwrapping phase."""

import numpy as np

from srop_core.arrays import Array

_MOST_RESIDUES = 0.02  # a pixel


def wrap(phase_rad: Array) -> Array:
    """Into [−π, π)."""
    return (phase_rad + np.pi) % (2 * np.pi) - np.pi


def unwrapped(phase_rad: Array) -> Array | None:
    """The map without its 2π steps, or None if it is too rough for that to mean anything. NaN is outside."""
    down, across = np.diff(phase_rad, axis=0), np.diff(phase_rad, axis=1)
    if not ((abs(down) > np.pi).any() or (abs(across) > np.pi).any()):
        return phase_rad
    outside = np.isnan(phase_rad)
    loops = np.diff(wrap(down), axis=1) - np.diff(wrap(across), axis=0)
    if np.count_nonzero(abs(loops) > np.pi) > _MOST_RESIDUES * np.count_nonzero(~outside):
        return None
    from skimage.restoration import unwrap_phase  # Herráez et al., Applied Optics 41, 7437 (2002)

    # Its choice among equally reliable pixels is random unless seeded.
    result = unwrap_phase(np.ma.array(wrap(np.nan_to_num(phase_rad)), mask=outside), rng=0).filled(np.nan)
    return (result - 2 * np.pi * np.round(np.nanmean(result) / (2 * np.pi))).astype(phase_rad.dtype)
