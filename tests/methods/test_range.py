"""Whatever a lab puts in the beam, on a bench of which little may be known."""

from concurrent.futures import CancelledError
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srop_core
from srop_core.io.session import Session, load_session, save_session
from srop_core.measure.retrieve import Retrieval
from srop_core.model.component import Zernikes
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from tests.lab import codes
from tests.parts import Part, misaligned

MILD = misaligned(np.random.default_rng(0), 0.4)
LENS = Part(12, (-3000, -1500, 1800, 3200), MILD, zero_um=90)
POKES = Path(__file__).parents[3] / "shared/data/pokes/actuator1_0.0000.tif"
POKES_SETUP = srop_core.Setup.from_dict(
    {
        "optics": {"wavelength_nm": 532, "na": 1.2, "index": 1.333, "pixel_um": 0.08},
        "diversity": {"defocus_um": list(range(-3, 4))},
    }
)


def fitted(result):
    return {item.key: item.value for item in result.fitted}


@pytest.mark.parametrize(
    ("part", "limit_rad"),
    [
        pytest.param(Part(5, (-1500, 1500), {**MILD, 11: -2.0}, zero_um=40), 0.01, id="a singlet's caustic"),
        pytest.param(Part(2, (-250, 250), MILD, 0.532, zero_um=-8), 0.03, id="f/2 on pixels of 3 λ·F"),
        pytest.param(
            Part(8, (-7000, 7000), misaligned(np.random.default_rng(1), 7), obscuration=0.3), 0.02, id="7 rad"
        ),
    ],
)
def test_a_part_is_measured_within_its_stated_error(part, limit_rad):
    result = srop_core.retrieve(part.frames(), part.setup())
    assert part.error_rad(result) < min(limit_rad, 2 * result.error_rad)
    assert result.verdict == "good"


def test_rays_answer_with_their_own_error_where_waves_cost_too_much(monkeypatch):
    monkeypatch.setattr("srop_core.model.observation.MOST_PIXELS", 0)
    part = Part(6, (-7000, 7000), misaligned(np.random.default_rng(2), 8))
    result = srop_core.retrieve(part.frames(), part.setup(limits={"pv_nm": 1e5}))
    assert part.error_rad(result) < min(0.02 * part.rms_rad, 2 * result.error_rad)
    assert result.error_rad < 0.05 * part.rms_rad
    assert "rays" in {reason.code for reason in result.reasons}
    assert result.checks[0].outcome == "undecided"  # they would miss a pit


def test_the_crop_follows_a_spot_that_is_far_larger_than_declared():
    part = Part(12, (-12000, 12000), MILD)
    crop = Retrieval(part.frames(side_px=900), part.setup(diversity={"defocus_um": (-1000, 1000)})).measurement
    assert crop.spot_radius_px == pytest.approx(12000 / 24 / 3.45, rel=0.06)
    assert max(crop.counts_adu.shape) < 900


@pytest.mark.parametrize("travel_um", [LENS.travel_um, (-2500, 2000), (1500, 4000)], ids=["stack", "across", "beyond"])
def test_readings_give_the_focus_and_the_f_number(travel_um):
    part = replace(LENS, travel_um=travel_um)
    result = srop_core.retrieve(part.frames(), part.as_read(12700))
    assert fitted(result)["f_number"] == pytest.approx(12.12, rel=0.003)
    assert fitted(result)["focus_at_um"] == pytest.approx(12700 - 90, abs=10)
    assert part.error_rad(result) < min(0.02, 2 * result.error_rad)
    assert result.verdict == "good"


def test_a_declared_f_number_is_kept_and_the_readings_are_stored(tmp_path):
    setup = LENS.as_read(-500, f_number=12).changed(analysis={"focal_length_mm": 100, "focal_plane_um": -590})
    setup = setup.changed(limits={"terms_nm": {4: 30}})
    result = srop_core.retrieve(LENS.frames(), setup)
    assert result.setup.optics.f_number == 12
    assert result.checks[0].outcome == "undecided"  # readings put best focus wherever it is
    assert result.focal_shift_um - result.focal_plane_um == pytest.approx(0, abs=10)
    save_session(Session(setup=setup, results=(result,)), tmp_path / "a.srop")
    assert load_session(tmp_path / "a.srop").result.declared == setup


@pytest.mark.parametrize(("readings_um", "said"), [((5, 5, 5), "one place alone"), ((0, 900, 1800), "does not follow")])
def test_readings_that_fix_no_cone_are_refused(readings_um, said):
    frames = np.repeat(replace(LENS, travel_um=(2000,)).frames(), 3, 0)
    with pytest.raises(srop_core.InputError, match=said):
        srop_core.retrieve(frames, LENS.as_read().changed(diversity={"position_um": readings_um}))


@pytest.mark.parametrize(("travel_um", "optics"), [((5000,), {"pixel_height_um": 8.6}), ((-5000, 5000), {})])
def test_oblong_pixels_make_no_astigmatism(travel_um, optics):
    part = Part(25, travel_um, MILD, pixel_um=8.3, pixel_aspect=8.6 / 8.3)
    result = srop_core.retrieve(part.frames(), part.setup(optics=optics))
    assert fitted(result)["pixel_aspect"] == pytest.approx(8.6 / 8.3, abs=0.003)
    assert part.error_rad(result) < 0.02


def test_axial_colour_under_an_led():
    part = Part(10, (1250,), MILD, 0.53, 2.4)

    def light(offset_um):
        terms = {noll: rad * 0.53 / (0.53 + offset_um) for noll, rad in MILD.items()}
        return replace(part, wavelength_um=0.53 + offset_um, zero_um=-11000 * offset_um, terms=terms).light(120)

    frames = part.counts(sum(map(light, 0.03 * np.arange(-4, 5) / 9)))
    result = srop_core.retrieve(frames, part.setup(optics={"bandwidth_nm": 30}))
    assert fitted(result)["axial_colour_um"] == pytest.approx(330, rel=0.05)
    assert part.error_rad(result) < min(0.015, 2 * result.error_rad)


def test_a_two_photon_stack_is_named():
    part = Part(12, tuple(range(-1800, 1801, 600)), MILD)
    light = part.light(48) ** 2
    frames = np.random.default_rng(0).poisson(100 + 3000 * light / light.max()).astype(np.uint16)
    assert codes(srop_core.retrieve(frames, part.setup(solver={"method": "zernike"}))) >= {"scanned"}


def test_the_fit_stays_on_the_chosen_bead_of_a_crowded_field():
    rng, part = np.random.default_rng(2), Part(10, (-700, 700), MILD, 0.53, 2.4)
    spot, light = part.light(128, (0, 0)), np.zeros((2, 500, 500))
    places = [(250, 250), *(at for at in rng.integers(64, 436, (30, 2)) if np.hypot(*(at - 250)) > 55)]
    for (row, column), brightness in zip(places, [1, *rng.uniform(1, 3, 30)], strict=False):
        light[:, row - 64 : row + 64, column - 64 : column + 64] += brightness * spot
    result = srop_core.retrieve(part.counts(light), part.setup(camera={"spot_px": (252, 247)}))
    assert (fitted(result)["spot_row_px"], fitted(result)["spot_column_px"]) == pytest.approx((250, 250), abs=1)
    assert part.error_rad(result) < min(0.06, 2 * result.error_rad)


@pytest.mark.skipif(not POKES.exists(), reason="needs the public data")
@pytest.mark.parametrize("pick", [[1], [1, 5]])
def test_the_stated_error_holds_on_measured_frames_without_a_calibration(pick):
    """Joren Husic's bead behind a deformable mirror. The whole stack stands in for the truth."""
    few = srop_core.retrieve(srop_core.read_frames(POKES), POKES_SETUP, pick=pick)
    apart_rad = np.linalg.norm(
        [one.rad - other.rad for one, other in zip(few.zernike[4:], whole_stack()[4:], strict=True)]
    )
    assert 0.3 * few.error_rad < apart_rad < 2 * few.error_rad


@cache
def whole_stack():
    return srop_core.retrieve(srop_core.read_frames(POKES), POKES_SETUP).zernike


def test_a_stop_is_heeded_within_an_iteration():
    asked = count()
    retrieval = Retrieval(LENS.frames(), LENS.setup(), cancelled=lambda: next(asked) > 0)
    assert len(list(retrieval)) <= 2
    assert "no_convergence" in codes(retrieval.result())
    with pytest.raises(CancelledError):
        Retrieval(LENS.frames(), LENS.as_read(), cancelled=lambda: True)


@given(st.integers(4, 120), st.integers(0, 99))
def test_terms_as_polynomials_are_the_terms(last_noll, seed):
    rng, terms = np.random.default_rng(seed), Zernikes(tuple(range(2, last_noll + 1)), Grid(24, 23))
    values, inside = rng.normal(size=last_noll - 1), terms.grid.rho < 1
    stack = zernike.basis(last_noll, terms.grid)[1:, inside]
    np.testing.assert_allclose(terms.map(values)[0, inside], values @ stack, atol=1e-4)
    weights = (rng.normal(size=(1, 24, 24)) * inside).astype(np.float32)
    np.testing.assert_allclose(terms.adjoint(values, weights), stack @ weights[0, inside], atol=1e-3)
