from itertools import product

import numpy as np
import pytest
import tifffile
from hypothesis import example, given
from hypothesis import strategies as st

from srop_core.cli.simulate import BENCH
from srop_core.frames.crop import cropped
from srop_core.measure.live.feed import SpotMonitor
from srop_core.optics.pupil import Bench
from srop_core.settings import SetupArrays
from srop_core.simulation.frames import simulate


def lit(frame, setup=BENCH):
    return SpotMonitor(setup, None).look(frame)


@given(st.integers(0, 999), st.floats(0, 30), st.sampled_from([0, 2, 100]), st.sampled_from(["u1", "u2", "f4"]))
@example(0, 0.75, 0, "u1")
@example(0, 20, 100, "u1")
def test_noise_with_hot_pixels_is_no_spot(seed, noise_adu, offset_adu, dtype):
    rng = np.random.default_rng(seed)
    frame = np.clip(offset_adu + noise_adu * rng.standard_normal((300, 400)), 0, 250)
    frame[rng.integers(0, 30, 5) * 10, rng.integers(0, 40, 5) * 10] = 250
    assert not lit((frame if dtype == "f4" else frame.round()).astype(dtype))


@pytest.mark.parametrize(("hot_px", "level_adu"), [*product([(1, 1), (1, 2), (2, 2)], [250, 4095]), ((3, 3), 4095)])
def test_hot_pixels_at_the_clipping_level_are_no_spot(hot_px, level_adu):
    frame = np.random.default_rng(0).normal(100, 10, (300, 400)).astype(np.uint16)
    for row, column in np.ndindex(7, 9):
        frame[40 * row + 9 :, 40 * column + 9 :][: hot_px[0], : hot_px[1]] = level_adu
    assert not lit(frame)


def test_a_hot_pair_does_not_shorten_the_exposure_and_a_white_frame_does():
    frame, monitor = simulate(BENCH).frames[0], SpotMonitor(BENCH, 4095)
    assert monitor.look(frame)
    clean, (rows, columns) = monitor.meter, cropped(frame[None], Bench(BENCH, SetupArrays())).window
    frame[rows.start + 3, columns.start + 3 : columns.start + 5] = 4095
    assert monitor.look(frame) and monitor.meter.advice == clean.advice
    assert monitor.look(np.full_like(frame, 4095)) and monitor.meter.saturated_px


@pytest.mark.parametrize(
    "scene",
    [{"photons": 5e3}, {"photons": 2e4, "aberration_rad": 2}, {"frame_px": (32, 32), "bit_depth": 0}, {"noise": False}],
)
def test_dim_wide_and_tightly_cropped_spots_are_seen(scene):
    assert lit(simulate(BENCH.changed(simulation=scene)).frames[0])


def test_every_frame_of_a_measured_bead_is_seen(public_data):
    setup = BENCH.changed(
        optics={"f_number": None, "sampling": 2.4}, diversity={"defocus_um": None, "defocus_rad": [5]}
    )
    assert all(lit(frame, setup) for frame in tifffile.imread(next((public_data / "bead").glob("*.tif"))))
