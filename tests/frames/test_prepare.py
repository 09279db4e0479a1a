import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srop_core.errors import InputError
from srop_core.frames.census import clear_spots
from srop_core.frames.exposure import exposure
from srop_core.frames.faults import hot_pixels
from srop_core.frames.prepare import prepare
from srop_core.optics.pupil import Bench
from srop_core.settings import SetupArrays
from tests.lab import Lab, X

LAB = Lab(shape=(96, 96), shift_px=(0, 0))
FRAME = LAB.frames(0 * X)[0]


def prepared(frames, arrays=None, **tables):
    return prepare(frames, Bench(LAB.setup(**tables), arrays or SetupArrays()))


def sensor(*spots, shape=(700, 901)):
    frame = np.random.default_rng(0).normal(200, 1.7, shape)
    for row, column, share in spots:
        frame[row : row + 96, column : column + 96] += share * (FRAME - 200.0)
    return frame.round().astype(np.uint16)


@given(st.integers(0, 604), st.integers(0, 805))
def test_the_spot_is_found_anywhere_despite_hot_pixels(row, column):
    frame = sensor((row, column, 1))
    frame[5::97, 3::131] = 16000
    measurement = prepared(frame)
    np.testing.assert_allclose(
        measurement.origin_px + measurement.centroids_px[0], (row + 47.7, column + 47.7), atol=0.7
    )


def test_one_of_two_spots_can_be_picked():
    frame = sensor((100, 100, 1), (130, 190, 0.4))
    spots = clear_spots(frame[None], Bench(LAB.setup(), SetupArrays()))
    np.testing.assert_allclose(spots, [(148, 148), (178, 238)], atol=3)
    measurement = prepared(frame, camera={"spot_px": (170, 230)})
    np.testing.assert_allclose(measurement.origin_px + measurement.centroids_px[0], (177.7, 237.7), atol=1)


def test_the_camera_is_measured_from_the_frame():
    measurement = prepared(Lab().frames(0 * X))
    assert measurement.gain_e_per_adu == pytest.approx(1.5, rel=0.3)
    assert measurement.dark_noise_adu == pytest.approx(2.5 / 1.5, rel=0.15)
    assert measurement.background_adu[0] == pytest.approx(200, abs=1)
    assert measurement.usable.all()


@pytest.mark.parametrize(("scale", "plateau"), [(1 / 12, 252), (16, 65520), (1, 3000), (1 / 3000, 1.0)])
def test_saturation_is_found_wherever_its_plateau_lies(scale, plateau):
    frame = np.minimum(FRAME * float(scale), plateau)
    measurement = prepared(frame.round() if plateau > 1 else frame)
    assert measurement.saturated.sum() >= (frame == plateau).sum() > 10
    assert not (measurement.usable & measurement.saturated).any()


def test_speckle_is_not_taken_for_hot_pixels():
    rng = np.random.default_rng(0)
    pupil = np.hypot(*np.ogrid[-32:32, -32:32]) < 32
    speckle = abs(np.fft.fft2(pupil * np.exp(2j * np.pi * rng.random((100, 64, 64))), (128, 128))) ** 2
    assert not hot_pixels(speckle, 1, 2).any()


def test_dark_and_flat_frames_are_taken_out():
    rng = np.random.default_rng(0)
    dark, flat = 200 + rng.normal(0, 20, FRAME.shape), rng.normal(1, 0.1, FRAME.shape)
    flat[40, 40] = 0
    seen = (FRAME - 200.0) * flat + dark
    measurement = prepared(seen, SetupArrays(dark_adu=dark, flat_adu=5000 * flat + dark))
    assert not measurement.usable[0, 40, 40]
    np.testing.assert_allclose(measurement.counts_adu[measurement.usable], FRAME[measurement.usable[0]], rtol=0.01)


@pytest.mark.parametrize(
    ("frames", "arrays", "said"),
    [
        (np.full((64, 64), np.nan), None, "NaN"),
        (np.full((64, 64), 7), None, "no light"),
        (np.ones((8, 64)), None, "at least 16"),
        (np.ones(64), None, "shape"),
        (FRAME.astype(complex), None, "real numbers"),
        (np.stack([FRAME, FRAME]), None, "defocus_rad has 1 value for 2 frames"),
        (FRAME, SetupArrays(dark_adu=np.ones((50, 50))), "dark_file is 50 × 50"),
    ],
)
def test_unusable_frames_are_refused(frames, arrays, said):
    with pytest.raises(InputError, match=said):
        prepared(frames, arrays)


@pytest.mark.parametrize(("factor", "advice"), [(3, "Saturated"), (0.4, "Well"), (0.05, "Dim"), (0, "no light")])
def test_exposure_advice(factor, advice):
    frame = np.minimum((FRAME - 200.0) * factor + 200, 4095).astype(np.uint16)
    assert advice in exposure(frame, LAB.setup()).advice
