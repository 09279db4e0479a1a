import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srop_core.errors import InputError
from srop_core.measure.calibrate import check_sign, suggested_step
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.tracking.tracker import Tracker
from tests.lab import FINE, Lab, X, Y, codes, random_terms, term_errors_rad, terms_rad

LAB = Lab(shape=(120, 131))
LOPSIDED = {5: -0.3, 7: 0.4, 8: 0.15, 10: -0.2, 11: 0.1}


def test_a_lopsided_wavefront_comes_back_with_just_its_terms():
    result = LAB.solve(terms_rad(LOPSIDED), "zernike")
    assert np.linalg.norm(term_errors_rad(result, LOPSIDED)) < 0.008
    assert {term.noll for term in result.zernike[4:] if abs(term.rad) > 0.003} == set(LOPSIDED)
    assert len(LOPSIDED) <= result.sparsity <= len(LOPSIDED) + 2
    assert result.verdict == "good"


def test_a_given_sparsity_keeps_the_strongest_terms():
    result = LAB.solve(terms_rad({6: 0.5, 7: 0.4, 14: 0.03}), "zernike", solver={"sparsity": 2})
    assert [term.noll for term in result.zernike[4:] if abs(term.rad) > 1e-4] == [6, 7]


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_two_radians_are_captured_from_cold(seed):
    terms = random_terms(np.random.default_rng(seed), 2, 4)
    result = Lab(declared_rad=(9,), shape=(190, 190)).solve(terms_rad(terms), "zernike", seed=seed)
    assert np.linalg.norm(term_errors_rad(result, terms)) < 0.05


def test_error_bars_are_neither_too_small_nor_too_large():
    """On pupils that are as oval and as unevenly lit as the bars allow for."""
    rng, scores = np.random.default_rng(0), []
    for seed in range(16):
        terms = random_terms(rng, 0.6, 11)
        light = np.exp(terms_rad(dict(enumerate(rng.normal(0, 0.008, 11), 5))))
        light *= np.clip((1 - np.hypot(X, Y * (1 + abs(rng.normal(0, 0.01))))) * FINE / 2 + 1, 0, 1)
        result = Lab(shape=(100, 100), electrons=3e5).solve(terms_rad(terms), "zernike", light, seed)
        scores += list(term_errors_rad(result, terms)[:11] / [term.sigma_rad for term in result.zernike[4:15]])
    assert np.mean(np.abs(scores) < 2) > 0.9
    assert 0.5 < np.std(scores) < 1.25


@pytest.mark.parametrize("f_number", [8.5, 40])
def test_under_and_oversampled_spots(f_number):
    lab = Lab(f_number=f_number, shape=(round(7 * f_number),) * 2)
    result = lab.solve(terms_rad(LOPSIDED), "zernike", optics={"f_number": 1.02 * f_number})
    assert np.linalg.norm(term_errors_rad(result, LOPSIDED)) < 0.02


def test_tilt_is_in_the_map_only_with_a_declared_axis():
    lab = Lab(shape=(121, 121), shift_px=(-3, 5))
    free, fixed = (lab.solve(terms_rad(LOPSIDED), "zernike", camera=camera) for camera in ({}, {"axis_px": (60, 60)}))
    rad_per_px = np.pi / (2 * 0.55 * 18.4 / 4)
    np.testing.assert_allclose([term.rad for term in free.zernike[1:3]], 0, atol=1e-4)
    np.testing.assert_allclose([term.rad for term in fixed.zernike[1:3]], [5 * rad_per_px, 3 * rad_per_px], atol=0.02)


def test_tracking_follows_and_recovers_from_a_jump():
    tracker, iterations = Tracker(LAB.setup("zernike")), []
    for seed, terms in enumerate([{8: 0.5}, {8: 0.55, 5: 0.05}, {8: -1.0, 9: 0.9, 11: -0.5}]):
        result = tracker.update(LAB.frames(terms_rad(terms), seed=seed))
        assert np.linalg.norm(term_errors_rad(result, terms)) < 0.015
        iterations.append(result.iterations)
    assert iterations[1] < iterations[0]


def test_a_solve_that_is_cut_short_is_not_good():
    result = LAB.solve(terms_rad(LOPSIDED), "zernike", solver={"max_iterations": 3})
    assert result.iterations == 3
    assert "no_convergence" in codes(result)


@pytest.mark.parametrize(("side", "outcome"), [(1, "confirmed"), (-1, "reversed")])
def test_a_known_step_settles_the_sign(side, outcome):
    setup = LAB.setup("zernike")
    step = suggested_step(setup)
    first, second = Lab(declared_rad=(5 * side, 5 * side + step), shape=(110, 110)).frames(terms_rad(LOPSIDED))
    check = check_sign(first, second, step, setup)
    assert check.outcome == outcome
    result = Retrieval(first, check.setup).run()
    assert result.sign_verified
    assert np.linalg.norm(term_errors_rad(result, LOPSIDED)) < 0.02


def test_a_step_that_was_not_made_settles_nothing():
    (frame,) = LAB.frames(terms_rad(LOPSIDED))
    check = check_sign(frame, frame, 1, LAB.setup())
    assert (check.outcome, check.setup.diversity.sign_verified) == ("unclear", False)
    with pytest.raises(InputError, match="too small"):
        check_sign(frame, frame, 0, LAB.setup())
