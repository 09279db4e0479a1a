"""Simulated measurements."""

from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.grid import Grid, binned
from srop_core.optics.pupil import Bench
from srop_core.settings import Calibration, Scene, Setup
from srop_core.simulation.imaging import Imager
from srop_core.simulation.samples import aberration_rad, sample_rad
from srop_core.simulation.sensor import counts_adu


class Simulation(NamedTuple):
    """`frames` is (frames, rows, columns) in counts. `truth_rad` is on the map's grid, NaN outside the pupil."""

    frames: Array
    truth_rad: Array


def simulate(setup: Setup, calibration: Calibration | None = None) -> Simulation:
    """The frames of `setup.simulation`, one for each defocus value, and the phase that they show."""
    bench, scene = Bench(setup, calibration or Calibration()), setup.simulation or Scene()
    imager = Imager(bench, scene, scene.oversampling)
    # Separate streams keep the object the same when the light or the camera changes.
    for_sample, for_aberration, for_noise = np.random.default_rng(scene.seed).spawn(3)
    phase = sample_rad(bench, scene, imager.grid, for_sample) + aberration_rad(scene, imager.grid, for_aberration)
    return _recorded(bench, scene, imager, phase, None, for_noise)


def fine_grid(setup: Setup) -> Grid:
    """The grid on which `simulate` draws the phase, and the usual one for `record`."""
    return Grid.of(setup.pupil.diameter_px).finer((setup.simulation or Scene()).oversampling)


def record(
    setup: Setup,
    phase_rad: Array,
    calibration: Calibration | None = None,
    *,
    transmission: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Simulation:
    """The frames of a given phase, with the light and camera of `setup.simulation` but not its sample or aberration.

    `phase_rad` lies on the map's grid made any whole number of times finer, such as `fine_grid(setup)`.
    `transmission` multiplies the amplitude on the same grid; it is 0 under dust.
    """
    bench, scene = Bench(setup, calibration or Calibration()), setup.simulation or Scene()
    factor = max(1, len(phase_rad) // bench.grid.size)
    shape = (factor * bench.grid.size,) * 2
    if phase_rad.shape != shape or (transmission is not None and transmission.shape != shape):
        raise InputError(f"phase_rad and transmission must be the same square, a multiple of {bench.grid.size} wide.")
    imager = Imager(bench, scene, factor)
    return _recorded(
        bench, scene, imager, np.nan_to_num(phase_rad), transmission, rng or np.random.default_rng(scene.seed)
    )


def _recorded(
    bench: Bench, scene: Scene, imager: Imager, phase_rad: Array, transmission: Array | None, rng: np.random.Generator
) -> Simulation:
    light = imager.light(phase_rad, transmission)
    frames = np.stack([counts_adu(scene.photons * share, imager.lit, imager.shape, scene, rng) for share in light])

    grid, factor = bench.grid, imager.grid.size // bench.grid.size
    truth = binned(phase_rad, factor)
    truth += np.angle(binned(np.exp(1j * phase_rad), factor) * np.exp(-1j * truth))  # right across 2π steps too
    if bench.setup.camera.axis_px:  # a spot off the declared axis is a tilt
        down, right = scene.off_centre_px
        truth += np.pi / bench.geometry.sampling * (right * grid.x - down * grid.y)
    return Simulation(frames, np.where(bench.inside(), truth, np.nan))
