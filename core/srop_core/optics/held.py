"""The bench's own pupil, from a calibration or else a reference, which a model holds so as to fit only what changed."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.geometry import Geometry
from srop_core.optics.grid import Grid, filled, regridded, resampled
from srop_core.optics.pupil import Bench
from srop_core.settings import Setup, SetupArrays, specs
from srop_core.settings.setup import Calibration

CALIBRATION_GRID = Grid(288, 256)  # finer than any model's, and wider
_SMOOTH_NOLL = 37
_ALIKE = 0.005  # optics that differ by less are the same, typed with other digits
_NOT_OPTICAL = ("diameter_px", "diameter_mm", "mask_file", "illumination_file")


class HeldPupil(NamedTuple):
    """A bench's own phase and amplitude."""

    grid: Grid
    terms_rad: Array  # Noll 1 on, without piston and tilt
    fine_rad: Array  # the rest of the phase
    amplitude: Array | None  # None for the declared one

    def smooth_rad(self, grid: Grid) -> Array:
        return zernike.mix(enumerate(self.terms_rad.tolist(), 1), grid)

    def phase_rad(self, grid: Grid) -> Array:
        return (self.smooth_rad(grid) + regridded(self.fine_rad, self.grid, grid)).astype(np.float32)


def changed_optics(calibration: Calibration, setup: Setup) -> list[str]:
    """What the setup says otherwise than the calibration's did, in words."""
    then = Setup.from_dict(calibration.tables)
    old, new = Geometry.of(then), Geometry.of(setup)
    pairs = {"wavelength": (old.wavelength_nm, new.wavelength_nm), "sampling": (old.sampling, new.sampling)}
    pairs |= {"NA": (old.na, new.na), "index": (old.index, new.index)} if old.na and new.na else {}
    found = [name for name, pair in pairs.items() if not math.isclose(*pair, rel_tol=_ALIKE)]
    keys = (key for key in specs(setup.pupil) if key not in _NOT_OPTICAL)
    return found + ["aperture"] * any(getattr(then.pupil, key) != getattr(setup.pupil, key) for key in keys)


def calibration_in_use(bench: Bench) -> Calibration | None:
    """A calibration of other optics would mislead, and so is not held."""
    return _calibration_in_use(bench.optical_part)


@lru_cache(maxsize=4)
def _calibration_in_use(bench: Bench) -> Calibration | None:
    calibration = bench.arrays.calibration
    return None if calibration is None or changed_optics(calibration, bench.setup) else calibration


def held_pupil(bench: Bench) -> HeldPupil | None:
    """From the calibration in use, or else from a reference that can stand for one."""
    return _held_pupil(calibration_in_use(bench), bench.arrays, bench.setup.optics.wavelength_nm, bench.grid)


@lru_cache(maxsize=4)
def _held_pupil(
    calibration: Calibration | None, files: SetupArrays, wavelength_nm: float, on_map: Grid
) -> HeldPupil | None:
    if calibration:
        return of_calibration(calibration)
    known = files.reference_provenance
    if files.reference_rad is None or known.verdict == "bad" or known.wrapped or known.relative:
        return None
    own = Grid.of(known.setup.pupil.diameter_px) if known.setup else on_map
    phase = resampled(files.reference_rad, CALIBRATION_GRID, own) * (
        (known.wavelength_nm or wavelength_nm) / wavelength_nm
    )
    covered = resampled(np.isfinite(files.reference_rad), CALIBRATION_GRID, own, outside=0) > 0.99
    return _split(phase, covered, CALIBRATION_GRID, None) if covered.any() else None


def of_calibration(calibration: Calibration) -> HeldPupil:
    """The pupil that a calibration stores."""
    grid = Grid(len(calibration.phase_rad), calibration.diameter_px)
    return _split(calibration.phase_rad, grid.rho < 1, grid, calibration.amplitude)


def _split(phase_rad: Array, inside: Array, grid: Grid, amplitude: Array | None) -> HeldPupil:
    """Terms carry a steep phase to a coarse grid without loss, where pixels would not."""
    rows, columns = (index[::7] for index in np.nonzero(inside & (grid.rho < 1)))
    x, y = grid.axis[columns], -grid.axis[rows]
    shapes = np.array([zernike.term(noll, x, y) for noll in range(1, _SMOOTH_NOLL + 1)])
    terms = np.linalg.lstsq(shapes.T, phase_rad[rows, columns], rcond=1e-3)[0]
    fine = np.where(inside, phase_rad - zernike.mix(enumerate(terms.tolist(), 1), grid), np.nan)
    terms[:3] = 0
    return HeldPupil(grid, terms, filled(fine), amplitude)
