"""Wavefronts that are neither a few terms nor a few pits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from srop_core.frames.prepare import prepare
from srop_core.inference.smooth import first_guess, refine
from srop_core.measure.retrieve import Retrieval
from srop_core.model.observation import Observation
from srop_core.model.wavefront import Vortex
from srop_core.optics.pupil import Bench
from srop_core.settings import SetupArrays
from tests.benches import draw
from tests.lab import DIAMETER_MM, RHO, Lab, X, Y, disc, map_error_rad, random_terms, term_errors_rad, terms_rad

SMOOTH = terms_rad({5: 0.2, 8: -0.15, 11: 0.1})
PAIR = Lab(declared_rad=(-4, 4), defocus_ratio=1.01, shape=(120, 120))


def test_a_mirror_of_high_order_has_no_defects_but_its_one_pit():
    surface = gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 9)
    phase = SMOOTH + 0.3 * surface / surface.std() + 1.5 * disc(0.4, -0.3, 0.05)
    result = PAIR.solve(phase)
    assert (result.shape, result.verdict) == ("rough", "good")
    assert map_error_rad(result, phase) < 0.04
    assert [(defect.x_mm, defect.y_mm) for defect in result.defects] == [pytest.approx((4, -3), abs=0.2)]


def test_ripple_is_not_taken_for_a_second_spot():
    phase = SMOOTH + 0.4 * np.sin(np.pi * 14 * (0.8 * X + 0.6 * Y))
    result = Lab(shape=(120, 120)).solve(phase)
    fitted = {item.key: item.value for item in result.fitted}
    assert (result.verdict, result.defects) == ("good", ()) and "ghost" not in fitted
    assert map_error_rad(result, phase) < 0.02
    assert [fitted[f"ripple_{key}"] for key in ("rad", "cycles", "angle_deg")] == pytest.approx(
        [0.4, 14, 36.9], rel=0.03
    )


def test_a_step_is_no_defect():
    phase = SMOOTH + 1.5 * (X + 0.4 * Y > 0.1)
    result = PAIR.solve(phase)
    assert (result.shape, result.verdict, result.defects) == ("piecewise", "good", ())
    assert map_error_rad(result, phase) < 0.04


@pytest.mark.parametrize(("seed", "charge", "declared_rad"), [(0, 1, (-4, 4)), (1, -1, (-4, 1, 5)), (3, -2, (5,))])
def test_a_vortex_off_centre_is_found_under_any_mix_of_terms(seed, charge, declared_rad):
    phase = terms_rad(random_terms(np.random.default_rng(seed), 0.5, 8)) + charge * np.arctan2(Y - 0.06, X + 0.16)
    result = replace(PAIR, declared_rad=declared_rad, blur_px=1.5).solve(phase, "zernike")
    assert {item.key: item.value for item in result.fitted}["vortex_charge"] == charge


@pytest.mark.parametrize("seed", range(4))
def test_a_vortex_is_found_where_softened_frames_hide_its_core(seed):
    phase = terms_rad(random_terms(np.random.default_rng(seed), 0.1 * seed + 0.01, 6)) + np.arctan2(Y, X + 0.03 * seed)
    assert replace(PAIR, declared_rad=(-5, 5)).solve(phase, "zernike").shape == "vortex"


@pytest.mark.parametrize("charge", [1, -2])
def test_a_vortex_has_a_place_and_a_charge(charge):
    result = PAIR.solve(SMOOTH + charge * np.arctan2(Y - 0.12, X + 0.2))
    fitted = {item.key: item.value for item in result.fitted}
    assert [fitted[f"vortex_{key}"] for key in ("charge", "x_mm", "y_mm")] == pytest.approx([charge, -2, 1.2], abs=0.05)
    assert (result.shape, result.verdict, result.defects) == ("vortex", "good", ())


def test_the_segments_of_a_mask_get_a_table():
    centres = np.r_[0, 0.66 * np.exp(1j * (np.pi / 3 * np.arange(6) + 0.2))]
    distances = abs((X + 1j * Y)[..., None] - centres)
    nearest, ranked = distances.argmin(-1), np.sort(distances)
    mask = (ranked[..., 1] - ranked[..., 0] > 0.03) & (RHO < 1)
    piston, tip, tilt = np.random.default_rng(0).normal(0, [[0.7], [0.8], [0.8]], (3, 7))
    phase = piston[nearest] + tip[nearest] * (X - centres.real[nearest]) + tilt[nearest] * (Y - centres.imag[nearest])
    setup = PAIR.setup(pupil={"shape": "mask"}, camera={"axis_px": (59.667 - 3.4, 59.667 + 4.2)})
    result = Retrieval(PAIR.frames(phase, mask), setup, SetupArrays(mask=mask)).run()
    assert (result.verdict, result.defects, len(result.segments)) == ("good", (), 7)
    places = np.array([one.x_mm + 1j * one.y_mm for one in result.segments]) * 2 / DIAMETER_MM
    own = abs(places[:, None] - centres).argmin(1)
    offsets = places - centres[own]
    heights = piston[own] + tip[own] * offsets.real + tilt[own] * offsets.imag
    table = np.array([(one.piston_nm, one.tip_urad, one.tilt_urad) for one in result.segments]).T / result.nm_per_rad
    np.testing.assert_allclose(table[0], heights - heights.mean(), atol=0.04)
    np.testing.assert_allclose(table[1:] * DIAMETER_MM / 2, [tip[own], tilt[own]], atol=0.12)


@pytest.mark.parametrize(("noll", "defocus_rad"), [(9, 0), (10, 0), (12, 8), (14, 8)])
def test_one_strong_term_is_found_from_cold(noll, defocus_rad):
    lab = Lab(declared_rad=(defocus_rad,), shape=(150, 150))
    assert np.linalg.norm(term_errors_rad(lab.solve(terms_rad({noll: -2.6}), "zernike"), {noll: -2.6})) < 0.08


@pytest.mark.parametrize("seed", [22, 23])
def test_a_ripple_is_not_left_one_cycle_off(seed):
    trial = draw("ripple", seed)
    assert map_error_rad(Retrieval(trial.frames(), trial.setup()).run(), trial.phase_rad) < 0.02


def test_a_vortex_past_the_rim_becomes_terms_and_leaves_no_cut():
    phase = SMOOTH + np.angle(1 - (X + 1j * Y) / 1.5)
    bench = Bench(PAIR.setup(), SetupArrays())
    guess = first_guess(Observation(bench, prepare(PAIR.frames(phase), bench)))
    *_, fitted = refine(guess.adding(Vortex(1), np.array([1.5, 0])))
    assert "vortex" not in fitted.values
    assert fitted.values["terms"][[1, 4]] == pytest.approx([0.2 - 1 / 4.5 / 6**0.5, -0.15], abs=0.02)
