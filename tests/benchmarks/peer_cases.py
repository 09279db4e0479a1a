"""The frames that every contender gets, and how an answer is scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import tifffile

from srop_core.analysis.figures import error_map_rad, fit_zernike, without_terms
from srop_core.optics.grid import Grid
from srop_core.optics.wrapping import unwrapped
from srop_core.settings import Setup
from srop_core.simulation.frames import simulate
from srop_core.studies.paper import paper_setup

# Read off the bar chart of the stack's author, David P. Hoffman, and put into our conventions: Noll number, rad RMS.
BEAD_PUBLISHED_RAD = {6: -0.16, 8: -0.26, 11: 0.21, 16: -0.07, 22: 0.25}


@dataclass(frozen=True)
class Trial:
    """`setup` is what the user believes. `error_rad` scores a map on its grid."""

    frames: np.ndarray
    setup: Setup
    error_rad: Callable[[np.ndarray], float]


def map_error_rad(truth_rad, grid, rim, estimate_rad):
    """RMS inside `rim`, without piston, tilt and focus."""
    error = error_map_rad(np.nan_to_num(estimate_rad), np.where(grid.rho <= rim, truth_rad, np.nan), grid, level=True)
    return float(np.sqrt(np.nanmean(without_terms(error, grid, (1, 2, 3, 4), 4) ** 2)))


def _simulated(real, believed, rim):
    frames, truth_rad = simulate(real)
    return Trial(frames, believed, partial(map_error_rad, truth_rad, Grid.of(real.pupil.diameter_px), rim))


def paper(seed):
    setup = paper_setup(319, 1e7, seed)
    return _simulated(setup, setup, rim=1)


def _bench(seed, **scene):
    camera = {"gain_e_per_adu": 2, "read_noise_e": 3}
    off_centre_px = np.random.default_rng(seed).uniform(-4, 4, 2)
    return Setup.from_dict(
        {
            "optics": {"wavelength_nm": 632.8, "sampling": 2.7},
            "diversity": {"defocus_rad": [5]},
            "camera": camera,
            "simulation": camera | {"seed": seed, "photons": 2e6, "off_centre_px": off_centre_px} | scene,
        }
    )


def zernike(seed):
    setup = _bench(seed, aberration_rad=0.5, frame_px=(128, 128))
    return _simulated(setup, setup, rim=0.96)


def imperfect(seed):
    believed, sign = _bench(seed, aberration_rad=0.3, sample="pits", frame_px=(176, 176), bit_depth=12), (-1) ** seed
    real = believed.changed(
        optics={"sampling": 2.7 * (1 + 0.03 * sign)},
        diversity={"defocus_rad": [5 * (1 + 0.1 * sign * (-1) ** (seed // 2))]},
        pupil={"illumination": "gaussian", "edge_intensity": 0.6},
    )
    return _simulated(real, believed, rim=0.96)


def bead(path, _seed):
    optics = {"wavelength_nm": 520, "na": 0.85, "pixel_um": 0.13}
    setup = Setup.from_dict({"optics": optics, "diversity": {"defocus_um": 0.3 * np.arange(-12, 13)}})
    grid = Grid.of(setup.pupil.diameter_px)

    def worst_term_rad(estimate_rad):
        inside = np.where(grid.rho <= 1, np.nan_to_num(estimate_rad), np.nan)
        if (smooth := unwrapped(inside)) is None:
            return np.inf
        found = fit_zernike(smooth, grid, 37)
        return max(abs(found[noll - 1] - rad) for noll, rad in BEAD_PUBLISHED_RAD.items())

    return Trial(tifffile.imread(path), setup, worst_term_rad)
