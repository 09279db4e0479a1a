"""`srop retrieve`, `simulate` and `info`, as a user calls them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from srop_core import export, save_setup
from srop_core.cli.main import COMMANDS, main
from srop_core.io.session import Session, load_session, save_session
from tests.results import SETUP, frame, lopsided


@pytest.fixture(autouse=True)
def bench(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_setup(SETUP, "s.toml")
    tifffile.imwrite("frame.tif", frame())


@pytest.fixture
def srop(capsys):
    def run(line, status=0):
        code = main(line.split())
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return run


def test_a_simulated_term_is_found_and_told(srop):
    srop("simulate --zernike 8=0.5 --set pupil.diameter_px=32 --out a.tif --truth truth.tif --save-setup a.toml")
    text = srop("retrieve a.tif --setup a.toml --method zernike --out map.tif --ordering osa")
    assert text.startswith("Verdict: good") and "unverified" in text and "Strehl" in text
    number, _, _, rad, plus_minus = text.rpartition("nm RMS\n")[2].split()[:5]
    assert (number, float(rad), plus_minus) == ("8", pytest.approx(0.5, abs=0.03), "±")
    assert np.nanstd(tifffile.imread("map.tif") - tifffile.imread("truth.tif")) < 0.6  # tilt is not measured


def test_options_override_the_setup_file(srop):
    tifffile.imwrite("dark.tif", np.full_like(frame(), 100))
    result = srop(
        "retrieve frame.tif --setup s.toml --method srop --sparsity 50 --max-iterations 3 --tolerance 1e-9 --json "
        "--initial-phase random --dark dark.tif --remove 2-4 --spot 40,41 --set optics.na=0.0333"
    )
    assert (result["method"], result["sparsity"], result["iterations"]) == ("srop", 50, 3)
    setup = result["setup"]
    assert "f_number" not in setup["optics"] and setup["solver"]["initial_phase"] == "random"
    assert (setup["camera"]["spot_px"], setup["analysis"]["remove_noll"]) == ([40, 41], [2, 3, 4])


def test_frames_pick_their_defocus(srop):
    tifffile.imwrite("stack.tif", np.stack([frame()] * 3), photometric="minisblack")
    result = srop("retrieve stack.tif --setup s.toml --set diversity.defocus_um=[1,2,-1200] --frames 2 --json")
    assert result["setup"]["diversity"]["defocus_um"] == [-1200]
    assert "1 value for 3 frames" in srop("retrieve stack.tif --setup s.toml", 2)


def test_a_session_reruns_without_its_files(srop):
    tifffile.imwrite("dark.tif", np.full_like(frame(), 90))
    srop("retrieve frame.tif --setup s.toml --dark dark.tif --note lens-7 --out a.srop --out a.tif")
    for name in "frame.tif", "dark.tif", "s.toml":
        Path(name).unlink()
    srop("retrieve a.srop --out b.tif --out b.srop")
    np.testing.assert_array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))
    assert load_session("b.srop").note == "lens-7"
    assert srop("info a.srop --json")["shape"] == [1, *frame().shape]


def test_a_sessions_frames_are_picked_and_repeated_but_serve_as_nothing_else(srop):
    setup = SETUP.changed(diversity={"defocus_um": [5, -1200]})
    save_session(Session(setup=setup, frames=np.stack([frame()] * 2), picked=(1,)), "two.srop")
    assert srop("retrieve two.srop --json")["setup"]["diversity"]["defocus_um"] == [-1200]
    assert "no frame 2" in srop("retrieve two.srop --frames 2", 2)
    assert "is a session" in srop("retrieve frame.tif --setup s.toml --dark two.srop", 2)
    srop("retrieve two.srop --setup s.toml --method zernike --max-iterations 99 --repeats --workers 1 --out mean.srop")
    mean = load_session("mean.srop")
    assert (mean.result.repeats, len(mean.frames)) == (2, 2)
    srop("compare mean.srop mean.srop --out none.srop")
    assert "holds no frames" in srop("retrieve none.srop", 2)


def test_an_export_in_nm_serves_as_reference(srop):
    assert srop("retrieve frame.tif --setup s.toml --out ref.csv --unit nm --json")["rms_rad"] > 0.1
    assert srop("retrieve frame.tif --setup s.toml --reference ref.csv --json")["rms_rad"] < 1e-4


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("absent.tif", "absent.tif does not exist"),
        (".", "is a folder"),
        ("nan.tif", "nan.tif"),
        ("frame.tif --out frame.tif", "frame.tif is an input"),
        ("frame.tif --dark nan.tif --out ./nan.tif", "nan.tif is an input"),
        ("frame.tif --out none/a.tif", "folder does not exist"),
        ("frame.tif --out a.xyz", "names no export format"),
        ("frame.tif --frames 4", "no frame 4"),
        ("frame.tif --frames x", "--frames"),
        ("frame.tif --method best", "--method"),
        ("frame.tif --sparsity 0", "sparsity is 0"),
        ("frame.tif --tolerance nan", "tolerance_rad"),
        ("frame.tif --set pupil.diametre_px=9", "did you mean diameter_px"),
        ("frame.tif --set vanes=3", "names no table"),
        ("frame.tif --slm radius=3", "did you mean radius_px"),
        ("frame.tif --flat absent.tif", "flat_file: absent.tif"),
    ],
)
def test_bad_input_gets_one_sentence_and_costs_nothing(arguments, named, srop):
    tifffile.imwrite("nan.tif", np.full((64, 64), np.nan, np.float32))
    export(lopsided(), "earlier.tif")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    message = srop(f"retrieve --setup s.toml --out earlier.tif {arguments}", 2)
    assert named in message and message.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_info(srop):
    tifffile.imwrite("part 1.tif", np.array([[1, np.nan], [-2.5, 7]], np.float32))
    tifffile.imwrite("part 2.tif", np.array([[1, 0], [9, np.inf]], np.float32))
    info = srop("info part*.tif --json")
    assert (info["shape"], info["min"], info["max"], info["missing_px"]) == ([2, 2, 2], -2.5, 9, 2)
    assert "2 of 2 × 2 pixels" in srop("info part*.tif")


@pytest.mark.parametrize("ending", ["zemax.dat", "zygo.dat", "int"])
def test_info_knows_the_maps_of_other_programs(ending, srop):
    srop(f"retrieve frame.tif --setup s.toml --out map.{ending}")
    found = srop(f"info map.{ending} --json")
    assert found["shape"] == [1, 32, 32] and found["min"] < found["max"]
    assert "verdict" in srop(f"info map.{ending}")
    assert "is a phase map" in srop(f"retrieve map.{ending} --setup s.toml", 2)


def test_info_samples_a_long_series(srop, monkeypatch):
    monkeypatch.setattr("srop_core.cli.info.MAX_READ_PX", 1000)
    np.save("series.npy", np.arange(9)[:, None, None] * np.ones((20, 20)))
    info = srop("info series.npy --json")
    assert (info["shape"][0], info["max"]) == (9, 5) and "one frame in 5" in info["warnings"][0]


def test_the_seed_decides_a_simulation(srop):
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        srop(f"simulate --setup s.toml --sample pits --seed {seed} --out {name}.tif")
    a, b, c = (tifffile.imread(f"{name}.tif") for name in "abc")
    assert (a == b).all() and (a != c).any()


def test_help_and_misspelt_commands(srop):
    assert all(name in srop("--help") for name in COMMANDS)
    for name in "retrieve", "info", "simulate", "batch", "check-sign":
        assert f"usage: srop {name}" in srop(f"{name} --help")
    assert "did you mean retrieve" in srop("retreive", 2)


def test_commands_import_no_heavy_library_that_they_do_not_need():
    script = """import sys
from srop_core.cli.main import main
main(["retrieve", "frame.tif", "--setup", "s.toml", "--out", "a.tif"])
print(sorted({"PyQt6", "matplotlib", "astropy", "h5py"} & sys.modules.keys()))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout.split()[-1] == b"[]"


def test_focus_is_an_option(srop):
    result = srop("retrieve frame.tif --setup s.toml --method gs --max-iterations 1 --focus best --json")
    assert result["setup"]["analysis"]["focus"] == "best"
