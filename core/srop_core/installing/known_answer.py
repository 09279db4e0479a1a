"""A retrieval whose answer is known. The frame is made with numpy alone, so no error of ours can cancel out."""

import numpy as np

from srop_core.arrays import Array
from srop_core.measure.retrieve import Retrieval
from srop_core.settings import Setup

LIMIT_RAD = 0.03
_FRAME_PX, _SAMPLING, _DEFOCUS_RAD = 192, 3, 4.0
_FINE_PUPIL_PX, _SUBPIXELS = 512, 3
_PHOTONS, _OFFSET_ADU, _READ_NOISE_ADU = 2e6, 100, 3


def solve() -> tuple[float, str]:
    """The default method's RMS error without piston, and its verdict, on a frame with 0.44 rad RMS of aberration."""
    tables = {
        "optics": {"wavelength_nm": 632.8, "sampling": _SAMPLING},
        "diversity": {"defocus_rad": [_DEFOCUS_RAD]},
        "camera": {"axis_px": [_FRAME_PX // 2] * 2},
    }
    result = Retrieval(_frame(), Setup.from_dict(tables)).run()
    x, y = _pupil(len(result.phase_rad))
    error_rad = (result.phase_rad - _truth_rad(x, y))[x**2 + y**2 <= 1]
    return float(np.std(error_rad)), result.verdict


def _pupil(side_px: int) -> tuple[Array, Array]:
    centres = (np.arange(side_px) + 0.5) * 2 / side_px - 1
    return centres[None, :], -centres[:, None]


def _truth_rad(x: Array, y: Array) -> Array:
    rho2 = x**2 + y**2
    astigmatism = np.sqrt(6) * 2 * x * y
    coma = np.sqrt(8) * (3 * rho2 - 2) * y
    spherical = np.sqrt(5) * (6 * rho2**2 - 6 * rho2 + 1)
    return 0.3 * astigmatism - 0.3 * coma + 0.1 * spherical


def _frame() -> Array:
    """The Fraunhofer integral as a plain sum, added up over each camera pixel, with noise."""
    x, y = _pupil(_FINE_PUPIL_PX)
    rho2 = x**2 + y**2
    field = (rho2 <= 1) * np.exp(1j * (_truth_rad(x, y) + _DEFOCUS_RAD * (2 * rho2 - 1)))
    from_axis_px = (np.arange(_FRAME_PX * _SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5 - _FRAME_PX // 2
    kernel = np.exp(-1j * np.pi * np.outer(from_axis_px / _SAMPLING, x))
    fine = np.abs(kernel @ field @ kernel.T) ** 2
    light = fine.reshape(_FRAME_PX, _SUBPIXELS, _FRAME_PX, _SUBPIXELS).sum(axis=(1, 3))
    rng = np.random.default_rng(0)
    return rng.poisson(_PHOTONS * light / light.sum()) + rng.normal(_OFFSET_ADU, _READ_NOISE_ADU, light.shape)
