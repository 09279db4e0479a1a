from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srop_core.analysis.adjust import with_terms_removed
from srop_core.analysis.figures import error_map_rad, fit_zernike, merit
from srop_core.analysis.imaging import focused_psf, line_profile, mtf
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from tests.lab import Lab, terms_rad

GRID = Grid.of(128)
DISC = np.where(GRID.rho <= 1, 0.0, np.nan)


@pytest.fixture(scope="module")
def result():
    return Lab(defocus_ratio=1, edge_intensity=1, shape=(110, 110)).solve(terms_rad({6: 0.3, 11: 0.4}), "zernike")


@given(st.lists(st.floats(-2, 2), min_size=22, max_size=22), st.floats(0, 0.5))
def test_terms_are_recovered_on_an_annulus_too(sizes, obscuration):
    phase = np.where(GRID.rho >= obscuration, DISC + zernike.mix(enumerate(sizes, 1), GRID), np.nan)
    np.testing.assert_allclose(fit_zernike(phase, GRID, 22), sizes, atol=1e-4)


@given(st.floats(0.1, 2.5), st.floats(-5, 5))
def test_figures_of_defocus_match_their_closed_forms_whatever_the_tilt(peak_rad, tilt_rad):
    figures = merit(DISC + peak_rad * (2 * GRID.rho**2 - 1) + tilt_rad * GRID.x, DISC + 1, GRID)
    np.testing.assert_allclose(figures, [peak_rad / 3**0.5, 2 * peak_rad, np.sinc(peak_rad / np.pi) ** 2], rtol=0.02)


def test_the_error_map_ignores_whole_waves_piston_and_tilt():
    truth = DISC + zernike.mix([(7, 2)], GRID)
    error = error_map_rad(truth + 1 + 9 * GRID.x + 2 * np.pi * (GRID.y > 0), truth, GRID, level=True)
    assert np.nanmax(abs(error)) < 1e-6


def test_removing_a_term_leaves_the_others(result):
    plain = with_terms_removed(result, [11])
    assert (plain.zernike[10].rad, plain.rms_rad) == pytest.approx((0, 0.3), abs=0.01)
    assert plain.setup.analysis.remove_noll == (11,)


def test_the_focused_psf_peaks_at_the_strehl_ratio(result):
    assert focused_psf(result)[64, 64] == pytest.approx(result.strehl, rel=1e-3)
    assert result.strehl == pytest.approx(np.exp(-0.25), abs=0.02)


def test_a_perfect_mtf_matches_its_closed_form(result):
    curves = mtf(result)
    f = curves["frequency"]
    np.testing.assert_allclose(curves["perfect"], 2 / np.pi * (np.arccos(f) - f * np.sqrt(1 - f * f)), atol=0.01)
    assert curves["x"][16] < 0.9 * curves["perfect"][16]
    wavy = replace(result, phase_rad=0 * result.phase_rad + np.cos(8 * Grid.of(64).y))
    np.testing.assert_allclose(mtf(wavy)["x"], curves["perfect"], atol=1e-3)


def test_a_profile_runs_in_millimetres_with_y_up():
    distance_mm, values = line_profile(DISC + 5 * (GRID.x + 2 * GRID.y), 10 / 128, (0, -3), (0, 4))
    np.testing.assert_allclose(values, 2 * (distance_mm - 3), atol=1e-9)
