"""A map's file as a full result, and two maps with and without a conic's null."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from srop_core import compare, export, load_result, quality
from srop_core.analysis.adjust import reanalysed
from srop_core.analysis.part import null_rad
from srop_core.cli.main import main
from srop_core.io.session import Session, save_session
from srop_core.result import Coverage
from srop_core.settings import SetupArrays
from tests.results import SETUP, WAVELENGTH_NM, X, Y, lopsided, result_with

MIRROR = {"conic": -1, "radius_mm": 30, "surface": "mirror"}


def good(phase_rad, **tables):
    return reanalysed(result_with(phase_rad, verdict="good", reasons=()), SETUP.changed(**tables))


@pytest.mark.parametrize("ending", [".tif", ".npz", ".mat", ".csv", ".fits", ".zemax.dat"])
def test_an_export_opens_as_the_result_that_it_was(ending, tmp_path):
    analysis = MIRROR | {"passes": 2, "clear_aperture": 0.9, "focus": "best", "remove_noll": [8], "radius_mm": 200}
    setup = SETUP.changed(analysis=analysis, limits={"rms_nm": 5, "defect_count": 3}, part={"name": "镜片"})
    gaussian = np.exp(-(X**2) - Y**2) + 0 * lopsided().phase_rad
    before = reanalysed(replace(lopsided(), amplitude=gaussian, detection_limit_nm=9.0), setup)
    export(before, path := tmp_path / f"map{ending}")
    for after in load_result(path), load_result(path, setup):  # judged again, nothing comes off twice
        np.testing.assert_allclose(after.phase_rad, before.phase_rad, atol=1e-4)
        assert [term.rad for term in after.zernike] == pytest.approx([term.rad for term in before.zernike], abs=1e-4)
        assert (after.strehl, after.error_rad) == pytest.approx((before.strehl, before.error_rad), abs=1e-3)
        assert (after.reasons, after.defects, after.setup.part) == (before.reasons, before.defects, setup.part)
        assert [one.outcome for one in after.checks] == [one.outcome for one in before.checks]


@pytest.mark.parametrize(
    ("ending", "unlit", "outcome"), [(".tif", 0, "pass"), (".tif", 1, "undecided"), (".int", 0, "undecided")]
)
def test_opening_an_export_never_turns_doubt_into_a_pass(ending, unlit, outcome, tmp_path):
    limits = SETUP.changed(limits={"rms_nm": 60})
    export(replace(good(0.3 * X * Y), coverage=Coverage(unlit=unlit * X > 0.5)), path := tmp_path / f"map{ending}")
    assert load_result(path, limits).conformity == outcome


@pytest.mark.parametrize(("limit_nm", "status"), [(21, 0), (19, 3)])
def test_another_programs_map_is_judged_and_reported(limit_nm, status, tmp_path, capsys):
    np.savetxt(
        path := tmp_path / "map.csv",
        np.where(np.hypot(X, Y) <= 1, 20 * 2 * math.sqrt(6) * X * Y, np.nan),
        header="PV 1 nm",
    )
    line = f"analyse {path} --wavelength-nm 500 --set limits.rms_nm={limit_nm} --require-pass --json"
    line += f" --out {path}.pdf" * bool(status)
    assert main(line.split()) == 2
    assert main([*line.split(), "--as", "nm"]) == status
    assert json.loads(capsys.readouterr().out)["zernike"][4]["nm"] == pytest.approx(20, abs=0.01)
    assert load_result(path, SETUP, tags=["nm"]).setup.pupil.diameter_mm == SETUP.pupil.diameter_mm
    assert not status or (tmp_path / "map.csv.pdf").read_bytes().startswith(b"%PDF")


def test_compare_heeds_a_conics_null(tmp_path):
    null, error = null_rad(SETUP.changed(analysis=MIRROR | {"radius_mm": 100})), 0.4 * X * Y + 0.2 * X**3
    ours = good(null + error, analysis=MIRROR | {"radius_mm": 100})
    assert np.nanstd(null + 0 * ours.phase_rad) > 0.02
    others = {
        "a sphere's": good(null + error),
        "another conic's": good(null + error, analysis=MIRROR | {"radius_mm": 150}),
    }
    for name, values in ("hold", null + error), ("lack", error), ("neither", null / 2 + error):
        np.save(others.setdefault(name, tmp_path / f"{name}.npy"), values + 0 * ours.phase_rad)
    for name, other in others.items():
        for difference in compare(ours, other), compare(other, ours):
            assert (difference.rms_rad < 1e-3) == (difference.verdict == "good") == (name != "neither"), name
            assert "'s" in name or name in difference.reasons[0].text


def test_an_export_with_room_for_one_line_keeps_its_scales(tmp_path):
    export(lopsided(), path := tmp_path / "map.zygo.dat")
    opened = load_result(path)
    assert opened.setup.optics.wavelength_nm == pytest.approx(WAVELENGTH_NM)
    assert (opened.pitch_mm, opened.sign_verified) == (pytest.approx(lopsided().pitch_mm), lopsided().sign_verified)
    assert quality(opened)["rmsi_rad"] == pytest.approx(quality(lopsided())["rmsi_rad"], abs=1e-3)


def test_a_session_that_is_judged_again_keeps_its_reference(tmp_path):
    arrays, first, second = SetupArrays(reference_rad=0.5 * X * Y), tmp_path / "a.srop", tmp_path / "b.srop"
    part = reanalysed(good(0 * X), SETUP, arrays)  # the part cancels the bench's astigmatism
    save_session(Session(setup=SETUP, arrays=arrays, results=(part,)), first)
    assert main(["analyse", str(first), "--set", "limits.rms_nm=5", "--out", str(second)]) == 0
    for result in load_result(first, SETUP), load_result(second), load_result(second, SETUP):
        assert result.rms_rad == pytest.approx(part.rms_rad) and part.rms_rad > 0.1
