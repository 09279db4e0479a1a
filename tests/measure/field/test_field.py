import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import srop_core
from srop_core.analysis.field import trends_of
from srop_core.cli.main import main
from srop_core.measure.field.solve import solve_field
from srop_core.measure.field.wording import glyphs
from srop_core.settings import SetupArrays
from tests.lab import PIXEL_UM, WAVELENGTH_UM, term_errors_rad, terms_rad
from tests.measure.field import grid
from tests.measure.field.grid import LAB, frames_of, terms_at


@pytest.fixture(scope="module")
def field():
    return srop_core.field(grid.grid_frames(), LAB.setup(part={"name": "$x^$"}))


def nearest(spots, at):
    return min(spots, key=lambda spot: math.dist((spot.row, spot.column), at))


def test_every_spot_is_solved_or_set_aside_with_its_reason(field):
    assert len(field.spots) == len(grid.GRID) + 1
    for at in *grid.GRID, grid.OVERLAPPING:
        spot = nearest(field.spots, at)
        assert math.dist((spot.row, spot.column), at) < 1
        assert spot.result.verdict == "good"
        assert np.linalg.norm(term_errors_rad(spot.result, terms_at(*at))) < 0.025
    assert len(field.set_aside) == len(grid.ODD)
    assert {code: nearest(field.set_aside, at).code for code, at in grid.ODD.items()} == {c: c for c in grid.ODD}
    assert [nearest(field.spots, at).number for at in grid.GRID[:3]] == [1, 2, 3]


def test_a_field_passes_only_if_every_spot_was_measured_and_passes(field):
    loose, tight = (field.reanalysed(LAB.setup(limits={"rms_nm": nm}), SetupArrays()) for nm in (500, 1))
    assert (field.conformity, loose.conformity, tight.conformity) == (None, "undecided", "fail")
    assert replace(loose, set_aside=()).conformity == "pass"
    assert replace(loose, spots=()).conformity == "undecided"


def test_a_session_keeps_the_field(field, tmp_path, capsys):
    field.export(path := tmp_path / "field.srop")
    loaded = srop_core.load_field(path)
    assert loaded.to_dict() == field.to_dict()
    np.testing.assert_array_equal(loaded.spots[3].result.phase_rad, field.spots[3].result.phase_rad)
    assert main(["field", str(path), "--set", "limits.rms_nm=1", "--require-pass", "--json"]) == 3
    assert len(json.loads(capsys.readouterr().out)["spots"]) == len(field.spots)
    assert main(["field", str(path), "--serial", "A7", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["setup"]["part"]["serial"] == "A7"


def test_the_bench_is_fitted_once(field):
    shared = {item.key: item.value for item in field.bench}
    assert shared["f_number"] == pytest.approx(LAB.f_number, rel=0.004)
    assert shared["gain_e_per_adu"] == pytest.approx(1.5, rel=0.2)
    own = [item.value for spot in field.spots for item in spot.result.fitted if item.key == "f_number"]
    assert own == pytest.approx([shared["f_number"]] * len(field.spots), rel=0.003)


def test_the_alignment_is_found(field):
    trends = field.trends
    nodes = [trends.coma_node, *trends.astigmatism_nodes]
    for node, h in zip(nodes, [grid.COMA_NODE, *grid.ASTIGMATISM_NODES], strict=True):
        assert math.dist((node.row, node.column), grid.pixel_of(h)) < min(12, 3 * node.error_px)
    # A longer path at the rim bends the rays outwards, and so puts the focus further away.
    um_per_rad, radius_um = math.sqrt(3) * 8 * WAVELENGTH_UM * 18**2 / math.pi, grid.HALF_DIAGONAL_PX * PIXEL_UM
    x, y, r2 = (um_per_rad * rad for rad in grid.FOCUS_RAD.values())
    assert trends.tilt_x_mrad.value == pytest.approx(1e3 * x / radius_um, rel=0.05)
    assert trends.tilt_y_mrad.value == pytest.approx(1e3 * y / radius_um, rel=0.08)
    assert trends.curvature_per_mm.value == pytest.approx(2e3 * r2 / radius_um**2, rel=0.1)


def test_a_stray_spot_does_not_tilt_the_field_and_a_row_of_spots_shows_no_tilt(field):
    first, *rest = field.spots
    floating = replace(first, result=replace(first.result, focal_shift_um=first.focus + 2000))
    trends = trends_of([floating, *rest], field.setup, grid.SHAPE)
    assert trends.tilt_x_mrad.value == pytest.approx(field.trends.tilt_x_mrad.value, rel=0.05)
    in_a_row = trends_of([replace(spot, row=70) for spot in field.spots], field.setup, grid.SHAPE)
    assert in_a_row.tilt_y_mrad is None


def test_constant_coma_vanishes_nowhere(field):
    same = [replace(spot, result=field.spots[0].result) for spot in field.spots]
    trends = trends_of(same, field.setup, grid.SHAPE)
    assert trends.coma_node is None and not trends.astigmatism_nodes


def test_arrows_and_bars_point_where_the_phase_is_highest(field):
    drawn, terms = glyphs(field), terms_at(*grid.GRID[0])
    across, down = np.diff(drawn.arrows[0], axis=0)[0] / drawn.px_per_rad
    assert (across, -down) == pytest.approx((terms[8], terms[7]), abs=0.02)
    across, down = np.diff(drawn.bars[0], axis=0)[0]
    assert -down / across == pytest.approx(math.tan(math.atan2(terms[5], terms[6]) / 2), rel=0.15)


def test_pooling_faint_spots_of_a_stack_gives_a_better_wavefront():
    terms, lab = {6: 0.3, 7: -0.2}, replace(grid.STACK_LAB, electrons=2e4)
    light = np.tile(lab.light(terms_rad(terms))[:, 14:-14, 14:-14], (1, 2, 2))
    faint = srop_core.field(lab.counts(light), lab.setup(solver={"last_noll": 22}))
    errors = [np.linalg.norm(term_errors_rad(spot.result, terms)) for spot in faint.spots]
    pooled = faint.pool(100, 100, 90)
    assert len(errors) == pooled.repeats == 4
    assert np.linalg.norm(term_errors_rad(pooled, terms)) < 0.75 * np.mean(errors)
    with pytest.raises(srop_core.InputError, match="widen the region"):
        faint.pool(0, 0, 5)


def test_the_table_and_the_report_hold_every_spot(field, tmp_path):
    field.export(tmp_path / "spots.csv")
    rows = list(csv.DictReader((tmp_path / "spots.csv").read_text("utf-8-sig").splitlines()))
    assert [int(row["number"]) for row in rows] == list(range(1, 13))
    assert float(rows[0]["noll_8_rad"]) == pytest.approx(terms_at(*grid.GRID[0])[8], abs=0.02)
    assert any(row["verdict"] == "cut" and "edge" in row["reason"] and not row["rms_rad"] for row in rows)
    field.export(tmp_path / "field.pdf")
    assert (tmp_path / "field.pdf").read_bytes().startswith(b"%PDF")


def pair():
    return frames_of([(64, 64, 1, terms_rad({8: 0.3})), (64, 190, 1, terms_rad({6: 0.3}))], shape=(128, 256))


def test_a_stop_keeps_what_is_done():
    said = []
    setup = LAB.setup(limits={"rms_nm": 500})
    field = solve_field(
        pair(), setup, SetupArrays(), 1, lambda text, _: said.append(text), lambda: "Solved 1" in said[-1]
    )
    assert (field.stopped, len(field.spots), [spot.code for spot in field.set_aside]) == (True, 1, ["stopped"])
    assert (field.spots[0].result.conformity, field.conformity) == ("pass", "undecided")


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("two.tif", pair())
    tifffile.imwrite("dark.tif", LAB.counts(np.zeros((1, 128, 128))))
    srop_core.save_setup(LAB.setup(), "s.toml")
    assert main(["field", "two.tif", "--setup", "s.toml", "--json", "--pool", "64,64,30", "--pool-out", "m.tif"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [round(spot["column"]) for spot in printed["spots"]] == pytest.approx([64, 190], abs=1)
    assert printed["pooled"]["zernike"][7]["rad"] == pytest.approx(0.3, abs=0.02)
    assert printed["trends"]["tilt_x_mrad"] is None and (tmp_path / "m.tif").exists()
    for words, cause in (["dark.tif"], "No spot"), (["two.tif", "--out", "f.png"], "no ending"):
        assert main(["field", *words, "--setup", "s.toml"]) == 2
        assert cause in capsys.readouterr().err
