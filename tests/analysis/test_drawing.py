"""Form by ISO 10110, and annular terms, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srop_core import InputError, Setup, retrieve, simulate
from srop_core.analysis.adjust import adjusted
from srop_core.analysis.quality import form_rad, terms_in
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.report.wording import figure_table, result_json
from srop_core.result import of_map
from srop_core.settings.drawing import Tolerance
from tests.results import SETUP, result_with

GRID = Grid.of(128)


def result_of(phase_rad, **tables):
    setup = Setup.from_dict({"optics": {"wavelength_nm": 500, "sampling": 2}, "pupil": {"diameter_px": 128}}).changed(
        **tables
    )
    lit = (GRID.rho <= 1) & (GRID.rho >= setup.pupil.obscuration)
    return adjusted(of_map(np.where(lit, phase_rad, np.nan), setup))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3/3(1)", {"power": 819.105, "irregularity": 273.035}),
        ("3/ – (0,5/0,2) RMSi<0,1; λ = 600 nm", {"irregularity": 150, "invariant_irregularity": 60, "rmsi": 30}),
        ("3/ 100 nm (-/25 nm)", {"power": 100, "invariant_irregularity": 25}),
        ("13/ -(0.25); RMSt ≤ 0.07; RMSa < 12 nm; lambda=1 µm", {"irregularity": 250, "rmst": 70, "rmsa": 12}),
        ("3/ 0.1λ; λ=600nm", {"power": 60}),
    ],
)
def test_a_drawings_indication(text, expected):
    assert Tolerance.of(text).limits_nm == pytest.approx(expected)


@pytest.mark.parametrize("text", ["3/ -", "5/ 3x0.16", "3/ 100(50) nm", "3/ 2(1) (all Ø 20)", "3/ 1; λ = 633"])
def test_what_is_not_understood_is_refused(text):
    with pytest.raises(InputError, match="iso_10110"):
        SETUP.changed(limits={"iso_10110": text})


def test_the_figures_of_known_terms():
    result = result_of(zernike.mix([(2, 3), (4, 0.5), (6, 0.3), (11, 0.2)], GRID), analysis={"focus": "best"})
    # Spherical and astigmatism together: highest at the rim, and lowest at ρ² = 1/2 + a / 12s on the other axis.
    a, s = 0.3 * math.sqrt(6), 0.2 * math.sqrt(5)
    expected = [0.5 * 2 * math.sqrt(3), 1.5 * (s + a) + a**2 / (24 * s), 1.5 * s, 0.38**0.5, 0.13**0.5, 0.3]
    assert list(form_rad(result).values()) == pytest.approx(expected, rel=0.02)


def test_a_mirror_is_given_in_fringes_of_its_surface():
    """A wave of path at normal incidence is half a wave of height, and so one fringe."""
    power = math.tau * GRID.rho**2
    mirror = result_of(power, analysis={"surface": "mirror"}, limits={"iso_10110": "3/ 2; λ = 250 nm"})
    for result, code, value in (mirror, "3", 2), (result_of(power), "13", 1):
        start, rest = dict(figure_table(result).cells())["Form"].split("/", 1)
        assert (start, float(rest.partition("(")[0])) == (code, pytest.approx(value, abs=0.004))
    assert (mirror.checks[0].value, mirror.checks[0].limit) == pytest.approx((250, 250), rel=0.002)


@pytest.mark.parametrize(
    ("text", "outcome"), [("13/ - RMSi < 30 nm", "pass"), ("13/ - RMSa < 20 nm", "fail"), ("3/ 9", "undecided")]
)
def test_a_drawing_judges_the_part(text, outcome):
    grid = Grid.of(SETUP.pupil.diameter_px)
    setup = SETUP.changed(limits={"iso_10110": text})
    result = result_with(zernike.mix([(4, 2), (5, 0.3)], grid), verdict="good", reasons=(), setup=setup)
    assert result.conformity == outcome


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.1, 0.7))
def test_annular_terms_are_mahajans(ratio):
    rho2, e2 = GRID.rho**2, ratio**2
    spherical = math.sqrt(5) * (6 * rho2**2 - 6 * (1 + e2) * rho2 + 1 + 4 * e2 + e2**2) / (1 - e2) ** 2
    coma = math.sqrt(8) * (3 * (1 + e2) * rho2 - 2 * (1 + e2 + e2**2)) * GRID.x
    coma /= (1 - e2) * math.sqrt((1 + e2) * (1 + 4 * e2 + e2**2))
    result = result_of(0.3 * spherical - 0.2 * coma, pupil={"obscuration": ratio})
    expected = [{8: -0.2, 11: 0.3}.get(term.noll, 0) for term in result.zernike]
    assert [term.rad for term in terms_in(result, "annular")] == pytest.approx(expected, abs=1e-4)
    assert result_json(result)["annular_zernike"][10]["rad"] == pytest.approx(0.3, abs=1e-4)


def test_a_drawing_is_not_passed_over_for_a_laser_beam():
    optics, places = {"wavelength_nm": 632.8, "pixel_um": 3.45}, {"position_um": [-2e4, -7e3, 0, 7e3, 2e4]}
    limits = {"m2": 2, "iso_10110": "13/ -(0.001)"}
    setup = Setup.from_dict({"optics": optics, "pupil": {"shape": "beam"}, "diversity": places, "limits": limits})
    result = retrieve(simulate(setup)[0], setup)
    assert [check.outcome for check in result.checks] == ["pass", "undecided"]
