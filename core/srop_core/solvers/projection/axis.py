"""Where the optical axis is, when it was not declared: a sparse phase is sparse about the true axis only."""

import numpy as np

from srop_core.arrays import Array
from srop_core.solvers.projection.planes import Planes

REACH_PX = 8.0
SAMPLES = 33


def axis_error_px(planes: Planes) -> Array:
    """The shift that best lays the image of a flat pupil on the frames. The flat pixels leave that image in them."""
    flat = np.abs(planes.to_camera(planes.amplitude)) ** 2
    order = np.ix_(np.arange(len(flat)), *(np.argsort(offsets) for offsets in planes.transform.offsets_px))
    spectrum = (np.fft.fft2(planes.intensity[order]) * np.fft.fft2(flat[order]).conj()).sum(0)
    best = np.zeros(2)
    for reach_px in REACH_PX, REACH_PX / 16:
        trials = best[:, None] + np.linspace(-reach_px, reach_px, SAMPLES)
        rows, columns = (
            np.exp(2j * np.pi * np.outer(shifts, np.fft.fftfreq(length)))
            for shifts, length in zip(trials, spectrum.shape, strict=True)
        )
        correlation = (rows @ spectrum @ columns.T).real
        best = trials[(0, 1), np.unravel_index(correlation.argmax(), correlation.shape)]
    return best


def tilt_error_px(field: Array, flat: Array, planes: Planes) -> Array:
    """The shift of the axis that would level `field`, whose pixels are flat with the probabilities `flat`."""
    size = len(field)
    ramp = (2 * np.pi / planes.period_px * (np.arange(size) - (size - 1) / 2)).astype(np.float32)
    powers = np.stack([np.ones_like(ramp), ramp, ramp**2])
    weight = flat * planes.amplitude
    m = powers @ (weight * planes.amplitude) @ powers.T
    lean = powers[:2] @ (weight * field.imag) @ powers[:2].T
    normal = np.array([[m[0, 0], m[1, 0], m[0, 1]], [m[1, 0], m[2, 0], m[1, 1]], [m[0, 1], m[1, 1], m[0, 2]]])
    return np.linalg.solve(normal + 1e-3 * planes.energy * np.eye(3), [lean[0, 0], lean[1, 0], lean[0, 1]])[1:]
