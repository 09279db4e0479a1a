"""Simulated measurements."""

from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.grid import binned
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
    light = imager.light(phase)
    frames = np.stack(
        [counts_adu(scene.photons * share, imager.lit, imager.shape, scene, for_noise) for share in light]
    )

    grid, factor = bench.grid, imager.grid.size // bench.grid.size
    truth = binned(phase, factor)
    truth += np.angle(binned(np.exp(1j * phase), factor) * np.exp(-1j * truth))  # right across 2π steps too
    if bench.setup.camera.axis_px:  # a spot off the declared axis is a tilt
        down, right = scene.off_centre_px
        truth += np.pi / bench.geometry.sampling * (right * grid.x - down * grid.y)
    return Simulation(frames, np.where(bench.inside(), truth, np.nan))
