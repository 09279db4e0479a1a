"""A bench is calibrated once; after that, one frame must do."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import srop_core
from srop_core import api
from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays, load_calibration
from srop_core.io.session import Session, load_session, save_session
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.tracking.tracker import Tracker
from tests.lab import Lab, X, Y, codes, term_errors_rad, terms_rad

SMALL = {"pupil": {"diameter_px": 32}}
STACK = Lab(declared_rad=(-6, -2.5, 2.5, 6), defocus_ratio=0.96, shape=(90, 90), blur_px=0.8)
SINGLE = replace(STACK, declared_rad=(5,))
_ROUGH, _MOTTLED = (gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), 8) for seed in (0, 1))
OWN = terms_rad({6: 0.2, 7: -0.1}) + 0.3 * _ROUGH / _ROUGH.std()
APERTURE = (np.hypot(X / 0.96, Y) < 1) * (1 + 0.07 * _MOTTLED / _MOTTLED.std())
PART = {5: 0.3, 8: -0.25, 11: 0.15}
STORED = Path(__file__).parents[1] / "io/calibration-1.npz"  # of this bench, in format 1. Never write it anew.


def frame(phase_rad=0, aperture=APERTURE, lab=SINGLE, seed=1):
    return lab.frames(OWN + terms_rad(PART) + phase_rad, aperture, seed)


def setup_for(path, method="auto", reference=True):
    return SINGLE.setup(
        method, **SMALL, bench={"calibration_file": path}, analysis={"reference_file": path if reference else None}
    )


def test_a_part_from_one_frame_after_a_stack(tmp_path):
    path = tmp_path / "bench.npz"
    stack = api.calibrate(STACK.frames(OWN, APERTURE), STACK.setup(**SMALL, diversity={"sign_verified": True}), path)
    calibration = load_calibration(path)
    kept = {one.name: one.values[0] for one in calibration.properties}
    assert calibration.error_rad == stack.error_rad < 0.1  # most of it since a narrowed pupil may lie off centre
    assert np.exp(kept["scale"]) == pytest.approx(18.4 / 18, abs=0.01)
    assert kept["travel"] == pytest.approx(-0.04, abs=0.015)
    assert calibration.gain_e_per_adu == pytest.approx(1.5, rel=0.2)
    result = srop_core.retrieve(frame(), setup_for(path))
    assert np.linalg.norm(term_errors_rad(result, PART)) < 0.02
    assert abs(result.zernike[3].rad) < 0.03  # the travel's error is not taken for focus
    assert (result.verdict, result.sign_verified, result.defects) == ("good", True, ())
    assert result.calibrated_on == calibration.date


def test_a_calibration_finds_the_zero_of_the_travel_and_verifies_no_sign(tmp_path):
    off_zero, path = terms_rad({4: 0.5, 8: 0.2}), tmp_path / "bench.npz"
    stack = api.calibrate(STACK.frames(off_zero), STACK.setup(**SMALL), path)
    result = srop_core.retrieve(SINGLE.frames(off_zero + terms_rad({4: 0.3})), setup_for(path, "zernike", False))
    assert (stack.rms_rad, result.rms_rad) == pytest.approx((0.2, np.hypot(0.2, 0.3)), abs=0.02)
    assert not (stack.sign_verified or result.sign_verified)


def test_the_first_format_still_serves_live_and_gives_the_whole_wavefront():
    setup = setup_for(STORED, "zernike")
    tracker = Tracker(setup, load_arrays(setup))
    for seed, coma_rad in enumerate([0, 0.05]):
        change = tracker.update(frame(terms_rad({7: coma_rad}), seed=seed))
        assert np.linalg.norm(term_errors_rad(change, PART | {7: coma_rad})) < 0.02
    whole = srop_core.retrieve(frame(), setup_for(STORED, "zernike", reference=False))
    error = (whole.phase_rad - (OWN + terms_rad(PART)).reshape(32, 6, 32, 6).mean((1, 3)))[6:-6, 6:-6]
    assert np.abs(np.diff(error, 2)).mean() < 0.03
    assert whole.error_rad > change.error_rad


def test_a_session_needs_the_file_no_more(tmp_path):
    (path := tmp_path / "bench.npz").write_bytes(STORED.read_bytes())
    setup = setup_for(path, "zernike")
    save_session(Session(setup=setup, frames=frame(), arrays=load_arrays(setup)), tmp_path / "work.srop")
    path.unlink()
    session = load_session(tmp_path / "work.srop")
    arrays = load_arrays(session.setup, (session.setup, session.arrays))
    assert np.linalg.norm(term_errors_rad(Retrieval(session.frames, session.setup, arrays).run(), PART)) < 0.02


def test_a_bench_that_has_changed_is_noticed():
    rougher = frame(0.4 * _MOTTLED / _MOTTLED.std())
    turned = SINGLE.frames(np.rot90(OWN) + terms_rad(PART), np.rot90(APERTURE))
    for frames, words in (rougher, "no longer fit"), (turned, "better turned"):
        (reason, *_) = srop_core.retrieve(frames, setup_for(STORED, "zernike")).reasons
        assert (reason.code, words in reason.text) == ("calibration", True)


def test_a_frame_from_the_wrong_side_of_focus_is_noticed():
    (reason, *_) = srop_core.retrieve(
        frame(lab=replace(SINGLE, declared_rad=(-5,))), setup_for(STORED, "zernike")
    ).reasons
    assert (reason.code, reason.level, "other side" in reason.text) == ("defocus", "bad", True)


def test_other_optics_are_noticed_and_the_calibration_is_left_out():
    result = srop_core.retrieve(frame(), setup_for(STORED, "zernike", False).changed(optics={"wavelength_nm": 532}))
    assert (codes(result), result.calibrated_on) == ({"calibration"}, None)
    assert "another wavelength" in result.reasons[0].text


def test_a_plain_reference_is_held_inside_the_model(tmp_path):
    np.save(path := tmp_path / "own.npy", OWN)
    frames = frame(aperture=1.0)
    inside = srop_core.retrieve(frames, SINGLE.setup("zernike", analysis={"reference_file": path}))
    assert np.linalg.norm(term_errors_rad(inside, PART)) < 0.02
    assert inside.verdict == "good" != srop_core.retrieve(frames, SINGLE.setup("zernike")).verdict


@pytest.mark.parametrize(
    ("name", "words"), [("bench.npz", "several defocus values"), ("bench.tif", r"end it in \.npz")]
)
def test_what_is_no_calibration_writes_nothing(name, words, tmp_path):
    with pytest.raises(InputError, match=words):
        api.calibrate(frame(), SINGLE.setup(), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "update SROP"),
        ({"diameter_px": 1e6}, "not a pupil"),
        ({"properties": [{"name": "warp", "values": [1], "sigmas": [1], "options": {}}]}, "cannot use"),
        (None, "not a bench calibration"),
    ],
)
def test_a_spoilt_file_is_refused(change, words, tmp_path):
    arrays = dict(np.load(STORED))
    about = json.loads(arrays.pop("srop_calibration").item())
    np.savez(tmp_path / "bench.npz", **arrays, **({"srop_calibration": json.dumps(about | change)} if change else {}))
    with pytest.raises(InputError, match=words):
        srop_core.retrieve(frame(), setup_for(tmp_path / "bench.npz", reference=False))
