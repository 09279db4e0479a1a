import io
import json
import sys

import pytest

from srop_core import load_setup, save_setup, simulate
from srop_core.cli.main import main
from srop_core.io.images import write_frames
from tests.results import SETUP


@pytest.mark.parametrize(("true_um", "outcome"), [(-1200, "confirmed"), (1200, "reversed")])
def test_the_saved_setup_has_the_true_sign(true_um, outcome, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_setup(SETUP, "s.toml")
    assert main(["check-sign", "--setup", "s.toml", "--json"]) == 0
    step = json.loads(capsys.readouterr().out)["step"]
    for name, defocus_um in ("a.tif", true_um), ("b.tif", true_um + step):
        write_frames(name, simulate(SETUP.changed(diversity={"defocus_um": defocus_um}))[0], SETUP)
    assert main(f"check-sign a.tif b.tif --setup s.toml --step {step} --save-setup s.toml --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["outcome"] == outcome
    diversity = load_setup("s.toml").diversity
    assert (diversity.defocus_um, diversity.sign_verified) == ((true_um,), True)


def test_the_alphabet_does_not_say_which_frame_came_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_setup(SETUP, "s.toml")
    for names, defocus_um in (("before.tif", "near.tif"), -1200), (("after.tif", "far.tif"), -1600):
        for name in names:
            write_frames(name, simulate(SETUP.changed(diversity={"defocus_um": defocus_um}))[0], SETUP)
    options = ["--setup", "s.toml", "--step", "-400"]
    assert main(["check-sign", "after.tif", "before.tif", *options]) == 0
    assert capsys.readouterr().out.startswith("Sign confirmed")
    assert main(["check-sign", "far.tif", "near.tif", *options]) == 2
    assert "--order given" in capsys.readouterr().err


@pytest.mark.parametrize(("answer", "verified"), [("away\n", True), ("\n", False), ("t\n", None)])
def test_calibrate_asks_which_way_the_camera_moved_and_keeps_the_answer(
    answer, verified, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    stack = SETUP.changed(diversity={"defocus_um": [-1200, 1200]})
    save_setup(stack, "s.toml")
    write_frames("stack.tif", simulate(stack)[0], stack)
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    for stream in sys.stdin, sys.stderr:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    status = main(["calibrate", "stack.tif", "--setup", "s.toml", "--out", "b.npz", "--save-setup", "s.toml", "--json"])
    said = capsys.readouterr()
    assert "away from the lens, or towards it?" in said.err
    assert (status, load_setup("s.toml").diversity.sign_verified) == (2 if verified is None else 0, bool(verified))
    assert verified is None or json.loads(said.out)["sign_verified"] == verified


def test_a_rails_readings_are_refused_for_what_they_are(tmp_path, capsys):
    save_setup(SETUP.changed(diversity={"defocus_um": None, "position_um": [12000]}), path := tmp_path / "setup.toml")
    assert main(["check-sign", "--setup", str(path)]) == 2
    assert "distance from focus" in capsys.readouterr().err
