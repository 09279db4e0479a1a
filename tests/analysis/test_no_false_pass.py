"""A pass claims only what the frames have shown. The optics are prysm's."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift
from scipy.special import j0

import srop_core
from srop_core.analysis.adjust import adjusted, reanalysed
from srop_core.analysis.limits import decide
from srop_core.analysis.symptoms import misorientation
from srop_core.cli.main import main
from srop_core.io.calibration import load_arrays, load_calibration
from srop_core.optics import zernike
from srop_core.optics.pupil import Bench
from srop_core.result import Defect, Reason
from srop_core.settings import Provenance, SetupArrays
from tests.benchmarks import decisions
from tests.lab import RHO, Lab, X, disc, terms_rad
from tests.measure import test_calibration as calibrated

LAB = Lab(f_number=18, defocus_ratio=1, shape=(100, 100))
WIDE = replace(LAB, shape=(260, 260))
TIGHT = {"limits": {"rms_nm": 20, "strehl": 0.9}}
POKES = Path(__file__).parents[3] / "shared/data/pokes"


@pytest.fixture(scope="module")
def flat():
    return LAB.solve(0 * X, **TIGHT)


def outcomes(result, **tables):
    return [check.outcome for check in reanalysed(result, result.setup.changed(**tables)).checks]


def test_a_flat_part_passes(flat):
    assert outcomes(flat, limits={"pv_nm": 80}) == ["pass"] * 3


def test_the_guard_band_is_two_standard_errors_at_either_limit():
    said = [decide(value, 1, 0, 10) for value in (-2.1, -1.9, 1.9, 2.1, 7.9, 8.1, 11.9, 12.1)]
    assert said == ["fail", "undecided", "undecided", "pass", "pass", "undecided", "undecided", "fail"]
    assert decide(math.nan, 1, None, 10) == decide(math.nan, 1, 0, None) == "undecided"


@pytest.mark.parametrize(
    "tables",
    [
        {"limits": {"slope_urad": 1e4}},
        {"limits": {"defect_size_mm": 5}},
        {"analysis": {"excluded_mm": [[0, 0, 1]]}},
        {"analysis": {"conic": -1, "radius_mm": 5000}},
    ],
)
def test_nothing_that_depends_on_the_diameter_passes_on_an_assumed_one(flat, tables):
    for diameter_mm, expected in (10, "pass"), (None, "undecided"):
        setup = flat.setup.changed(pupil={"diameter_mm": diameter_mm}).changed(**tables)
        saved = srop_core.Setup.from_dict(setup.to_dict())
        part = replace(flat, setup=saved, sign_verified=True, defects=(Defect(3, 0, "opaque", 0.5, 0),))
        assert adjusted(part).conformity == expected


@pytest.mark.parametrize(
    ("transmission", "tables", "words"),
    [
        (RHO < 0.92, {}, "92% of the declared aperture"),
        (1.0, {"optics": {"wavelength_nm": 512}}, "93% of the declared aperture"),
        (X < 0.7, {}, "is dark"),
    ],
)
def test_an_aperture_that_was_not_measured_does_not_pass(transmission, tables, words):
    result = LAB.solve(0 * X, transmission=transmission, **TIGHT, **tables)
    assert outcomes(result) == ["undecided"] * 2
    assert words in result.checks[0].remark


def test_a_dark_zone_that_does_not_count_withholds_nothing():
    assert LAB.solve(0 * X, transmission=X < 0.7, analysis={"clear_aperture": 0.65}, **TIGHT).conformity == "pass"


@pytest.mark.parametrize(("cycles", "method"), [(45, "auto"), (45, "zernike"), (27, "auto")])
def test_ripple_that_the_map_cannot_hold_counts_against_rms_and_strehl(cycles, method):
    result = WIDE.solve(0.5 * np.sin(np.pi * cycles * X), method, **TIGHT)
    assert (result.rms_rad, result.strehl) == pytest.approx((0.5 / 2**0.5, j0(0.5) ** 2), rel=0.1)
    assert "pass" not in outcomes(result, limits={"pv_nm": 80})


def test_roughness_beyond_the_band_counts_too():
    rough = gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 1)
    result = WIDE.solve(0.35 * rough / rough.std(), "zernike", **TIGHT)
    assert 0.2 < result.scatter_rad < 0.35
    assert outcomes(result) == ["undecided"] * 2


def test_room_light_is_no_scatter_and_a_ghost_only_withholds_a_pass():
    light, setup = WIDE.light(0 * X), WIDE.setup("zernike", **TIGHT)
    lit = srop_core.retrieve(WIDE.counts(light + 200 * np.linspace(0, 1, 260) ** 2), setup)
    assert (lit.scatter_rad, lit.stray_rad, lit.conformity) == (0, 0, "pass")
    ghosted = srop_core.retrieve(WIDE.counts(light + 0.08 * shift(light, (0, 0, 108), order=0)), setup)
    assert (ghosted.scatter_rad, ghosted.conformity) == (0, "undecided")
    assert ghosted.stray_rad == pytest.approx(0.08**0.5, rel=0.2)


def test_the_benchs_own_scatter_cancels(flat):
    rough = replace(flat, coverage=replace(flat.coverage, scatter_rad=0.3))
    known = SetupArrays(reference_rad=0 * flat.phase_rad, reference_provenance=Provenance(scatter_rad=0.3))
    assert (adjusted(rough).scatter_rad, adjusted(rough, known).scatter_rad) == (0.3, 0)


def test_a_pass_leaves_room_for_pits_that_dim_frames_cannot_show(flat):
    assert outcomes(replace(flat, detection_limit_nm=400), limits={"pv_nm": 300}) == ["undecided"] * 3


def test_a_rough_wavefront_hides_dust_and_so_passes_no_limit_on_defects():
    rough = gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 8)
    lab, limits = replace(LAB, declared_rad=(-5, 5)), {"defect_count": 0, "defect_size_mm": 0.1}
    result = lab.solve(0.3 * rough / rough.std(), transmission=~disc(0.3, 0.2, 0.05), limits=limits)
    assert (result.verdict, result.shape, outcomes(result)) == ("good", "rough", ["undecided"] * 2)
    assert outcomes(replace(result, defects=(Defect(3, 0, "phase", 0.5, 300),))) == ["fail"] * 2


def test_a_chip_at_the_rim_is_not_passed_as_no_defect():
    result = LAB.solve(0 * X, transmission=~disc(0.97, 0, 0.08), limits={"defect_count": 0})
    assert (outcomes(result), outcomes(result, analysis={"clear_aperture": 0.85})) == (["undecided"], ["pass"])


def test_a_map_of_terms_alone_passes_no_pv_but_can_fail_one():
    pit = LAB.solve(1.5 * disc(0.3, 0, 0.03) + terms_rad({6: 0.3}), "zernike")
    assert outcomes(pit, limits={"pv_nm": 1000, "slope_urad": 1e4, "astigmatism_nm": 50}) == [
        *("undecided", "pass", "undecided")
    ]
    assert outcomes(pit, limits={"pv_nm": 20}) == ["fail"]


@pytest.mark.parametrize(
    ("verdict", "quantified", "expected"),
    [("doubtful", True, ["pass", "fail"]), ("doubtful", False, ["undecided"] * 2), ("bad", True, ["undecided"] * 2)],
)
def test_a_doubtful_map_decides_what_its_error_allows(flat, verdict, quantified, expected):
    coma = flat.absolute_rad + zernike.mix([(8, 2)], flat.term_grid)
    reasons = (Reason("too_dim", verdict, "Expose for longer.", quantified),)
    result = replace(flat, absolute_rad=coma, own_error_rad=0.1, verdict=verdict, reasons=reasons)
    assert outcomes(result, limits={"rms_nm": 500, "strehl": None, "coma_nm": 30}) == expected


def test_an_undecided_limit_says_what_would_decide_it(flat):
    result = replace(
        flat, absolute_rad=zernike.mix([(8, 0.3)], flat.term_grid) + 0 * flat.phase_rad, own_error_rad=0.07
    )
    check = reanalysed(result, flat.setup.changed(limits={"rms_nm": 28})).checks[0]
    needed_nm = float(check.remark.split()[3])
    assert check.outcome == "undecided" and flat.main_error in check.remark
    assert decide(check.value, 0.95 * needed_nm, high=28) == "pass" != decide(check.value, 1.05 * needed_nm, high=28)


def test_what_depends_on_an_unverified_sign_is_undecided(flat):
    design = SetupArrays(reference_rad=0 * flat.phase_rad)
    for result, expected in (flat, "undecided"), (replace(flat, sign_verified=True), "pass"):
        assert outcomes(result, analysis={"excluded_mm": [[4, 0, 3]]})[0] == expected
        assert outcomes(result, analysis={"excluded_mm": [[0, 0, 3]]})[0] == "pass"
        assert adjusted(result, design).conformity == expected
        assert adjusted(adjusted(result, design)).conformity == "pass"


def test_a_calibration_of_format_1_verifies_no_sign():
    assert not load_calibration(calibrated.STORED).sign_verified
    assert not srop_core.retrieve(calibrated.frame(), calibrated.setup_for(calibrated.STORED, "zernike")).sign_verified


@pytest.mark.parametrize(("moved", "method"), [(np.fliplr, "zernike"), (np.flip, "auto")])
def test_a_camera_that_was_turned_or_flipped_makes_the_calibration_stale(moved, method):
    setup = calibrated.setup_for(calibrated.STORED, method).changed(limits={"rms_nm": 200})
    result = srop_core.retrieve(moved(calibrated.SINGLE.frames(calibrated.OWN, calibrated.APERTURE)[0]), setup)
    assert result.conformity == "undecided"
    assert result.reasons[0].code == "calibration"


def test_a_part_is_not_taken_for_a_turn_of_the_camera():
    setup = calibrated.setup_for(calibrated.STORED)
    bench, rng = Bench(setup, known := load_arrays(setup)), np.random.default_rng(0)
    light = np.ones(known.reference_rad.shape)
    for rms_rad in np.geomspace(0.01, 2, 50):
        part = zernike.mix(enumerate(rng.normal(0, rms_rad / math.sqrt(11), 11), 5), bench.grid)
        assert not misorientation(known.reference_rad + part, light, bench)
    assert misorientation(np.rot90(known.reference_rad), light, bench) == "turned by 90°"
    assert misorientation(np.fliplr(known.reference_rad), light, bench) == "flipped"


@pytest.mark.skipif(not POKES.is_dir(), reason="needs the public data")
def test_a_measured_poke_fails_in_its_report(tmp_path, capsys):
    optics = {"wavelength_nm": 532, "na": 1.2, "index": 1.333, "pixel_um": 0.08}
    planes = {"defocus_um": [-3, -2, -1, 0, 1, 2, 3]}
    setup = srop_core.Setup.from_dict({"optics": optics, "pupil": {"diameter_px": 32}, "diversity": planes})
    srop_core.calibrate(srop_core.read_frames(POKES / "actuator1_0.0000.tif"), setup, bench := tmp_path / "bench.npz")
    known = {"bench": {"calibration_file": bench}, "analysis": {"reference_file": bench}, "limits": {"rms_nm": 30}}
    srop_core.save_setup(setup.changed(**known), tmp_path / "bench.toml")
    options = "--setup", tmp_path / "bench.toml", "--frames", 1, "--out", tmp_path / "report.pdf", "--require-pass"
    assert main(["retrieve", *map(str, (POKES / "actuator1_0.0300.tif", *options))]) == 3
    assert "Part: fail" in capsys.readouterr().out
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(("kind", "seed"), [("clamp hides a chip", 2), ("overexposed", 1)])
def test_a_wrong_minimum_of_one_frame_decides_nothing_wrongly(kind, seed):
    outcomes = {(case.split()[0], outcome) for *_, case, _, outcome in decisions.run(kind, seed)}
    assert outcomes and outcomes.isdisjoint({("beyond", "pass"), ("within", "fail")})
