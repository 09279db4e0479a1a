import io
import json
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srop_core
from srop_core.cli.main import main
from srop_core.errors import InputError
from srop_core.measure.live.trend import Trend
from srop_core.optics.alignment import Sensitivity
from tests.measure.live.test_loop import SETUP, Scripted, frame

KNOBS = {"tip": {2: 60, 5: 0.8, 7: 0.3}, "slide": {2: 40, 5: 0.2, 7: -0.6}, "z": {4: 2}}


def advice(knobs, terms, pointing=True, **analysis):
    return Sensitivity(SETUP.changed(knobs=knobs, analysis=analysis), pointing).advice(terms)


@given(st.lists(st.floats(-5, 5), min_size=3, max_size=3), st.booleans())
def test_the_moves_undo_the_turns_however_much_they_also_point(turns, pointing):
    terms = {
        noll: sum(t * knob.get(noll, 0) for t, knob in zip(turns, KNOBS.values(), strict=True)) for noll in range(9)
    }
    found = advice(KNOBS, terms | {11: 0.1}, pointing, aim_rad={4: 1, 11: 0.04})
    assert [*found.turns.values()] == pytest.approx([-turns[0], -turns[1], 0.5 - turns[2]], abs=1e-9)
    assert (found.left_rad, found.alike) == (pytest.approx(0.06), ())


def test_knobs_that_do_nearly_the_same_are_named_and_share_a_small_move():
    found = advice({"a": {5: 1}, "b": {5: 1, 7: 0.01}, "z": {4: 1}, "steer": {2: 9}}, {5: 1, 7: 0.1, 4: 1}, False)
    assert found.alike == ("a", "b")  # undamped, they would be turned by 9 and -10
    assert found.turns == pytest.approx({"a": -0.5, "b": -0.5, "z": -1, "steer": 0}, abs=0.06)


@pytest.mark.parametrize("knobs", [3, {"a": 1}, {"a": {}}, {"a": {"coma": 1}}, {"a": {5: "x"}}, {" ": {5: 1}}])
def test_a_table_that_is_no_matrix_is_refused(knobs):
    with pytest.raises(InputError, match="knob"):
        srop_core.Setup.from_dict(SETUP.to_dict() | {"knobs": knobs})


def test_knobs_are_saved_changed_and_removed_beside_the_comments(tmp_path):
    srop_core.save_setup(SETUP, path := tmp_path / "s.toml")
    for knobs in {"M1 tip": {5: 0.8, "error": 0.01}, "z": {4: 2}}, {"z": None}, {"M1 tip": None}:
        path.write_text("# mine\n" + path.read_text())
        srop_core.save_setup(setup := srop_core.load_setup(path).changed(knobs=knobs), path)
        assert srop_core.load_setup(path) == setup and path.read_text().startswith("# mine")
    assert not setup.knobs


def test_a_knob_is_taught_gives_moves_and_is_missed_when_it_does_something_else():
    def turned(*terms):
        return [frame(seed, zernike_rad=one) for seed, one in enumerate(terms)]

    before, same, after = srop_core.live(turned({}, {}, {5: 0.4, 8: 0.2}), SETUP)
    with pytest.raises(InputError, match="hardly changed"):
        srop_core.teach_knob(SETUP, "tip", 0.5, before, same)
    setup = srop_core.teach_knob(SETUP, "tip", 0.5, before, after)
    assert {noll: dict(setup.knobs[0].terms_rad)[noll] for noll in (5, 8)} == pytest.approx({5: 0.8, 8: 0.4}, abs=0.03)
    assert 0.005 < setup.knobs[0].error_rad < 0.08
    with srop_core.live(turned({5: -0.2, 8: -0.1}, {5: 0.2, 8: 0.1}, {5: 0.6, 8: 0.3}, {5: 1, 8: 0}), setup) as live:
        seen = [(reading.to_dict()["moves"]["tip"], live.knob_watch.warning) for reading in live]
    assert seen[:2] == [(pytest.approx(0.25, abs=0.02), ""), (pytest.approx(-0.25, abs=0.02), "")]
    assert "tip has moved against its arrow" in seen[2][1] and "If tip was turned" in seen[3][1]


def test_a_scripts_own_error_or_what_is_no_frame_ends_the_iteration():
    with pytest.raises(ZeroDivisionError):
        list(srop_core.live((frame() + 1 // left for left in (1, 0)), SETUP))
    with pytest.raises(InputError, match="rows, columns"):
        next(srop_core.live(frame(), SETUP))


def test_the_command_prints_a_taught_knob_as_a_line_of_the_setup(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("srop_core.cli.live.source_named", lambda *_: Scripted(frame(), frame(1, zernike_rad={7: 0.4})))
    monkeypatch.setattr("sys.stdin", io.StringIO("\n"))
    srop_core.save_setup(SETUP, tmp_path / "s.toml")
    assert main(["live", "--source=script", f"--setup={tmp_path / 's.toml'}", "--teach=M1 tip=-2"]) == 0
    (knob,) = SETUP.changed(knobs=tomllib.loads(capsys.readouterr().out)).knobs
    assert (knob.name, dict(knob.terms_rad)[7]) == ("M1 tip", pytest.approx(-0.2, abs=0.01))


def test_the_spectrum_finds_a_vibration_in_uneven_readings(capsys):
    trend, rng, figures = Trend(2000), np.random.default_rng(0), np.zeros(24)
    for at_s in np.cumsum(rng.choice([0.002, 0.003, 0.01], 2500, p=[0.5, 0.47, 0.03])):
        figures[2:4] = 5 + 0.3 * np.cos(2 * np.pi * 49.3 * at_s), 0.4 * np.sin(2 * np.pi * 49.3 * at_s)
        tracked = SimpleNamespace(rms_rad=0)
        trend.add(SimpleNamespace(verdict="good", figures=figures, taken_s=at_s, solved_s=at_s, tracked=tracked))
    frequencies_hz, rms_rad = trend.spectrum("tilt")
    assert (frequencies_hz[rms_rad.argmax()], rms_rad.max()) == pytest.approx((49.3, 0.5 / 2**0.5), rel=0.05)
    assert (
        main(["live", "--source=simulator:0", "--count=34", "--region=150,150,140,140", "--spectrum=coma", "--json"])
        == 0
    )
    assert 0 < max(json.loads(capsys.readouterr().out.splitlines()[-1])["rms"]) < 0.01
