import json
import os
import signal
import sys
from threading import Event

import numpy as np
import pytest

import srop_core
from srop_core import InputError
from srop_core.cli.main import main
from srop_core.frames.detection import detect_spot
from srop_core.hardware import simulated
from srop_core.hardware.devices_file import DevicesFile
from srop_core.io.calibration import load_calibration
from srop_core.optics import zernike
from tests.simulated_lab import SETUP, Lab


def error_rad(result, lab):
    return np.linalg.norm([term.rad for term in result.zernike[4:22]] - lab.terms_rad()[4:22])


@pytest.mark.parametrize("photons_per_ms", [3e3, 1e7])
def test_it_finds_exposure_focus_and_sign_and_puts_the_stage_back(photons_per_ms):
    lab = Lab("stage")
    lab.bench.photons_per_ms, lab.bench.stage.z_um = photons_per_ms, 700.0
    result = srop_core.acquire(lab.names, SETUP)
    assert result.verdict == "good" and result.sign_verified and error_rad(result, lab) < 0.02
    assert min(result.setup.diversity.defocus_um) < 0 < max(result.setup.diversity.defocus_um)
    assert lab.bench.stage.z_um == 700 and lab.closed_last_and_once and len(lab.sent("grab")) < 20


def test_a_focus_so_far_that_light_floods_the_frame_is_found_and_kept():
    lab = Lab("stage")
    stage = lab.bench.stage
    lab.names.TRAVEL_UM, stage.focus_um = (0.0, 12_000.0), 7_000.0
    result = srop_core.acquire(lab.names, SETUP, stay=True)
    assert error_rad(result, lab) < 0.02 and stage.z_um == pytest.approx(7_000, abs=5)
    assert all(0 <= z_um <= 12_000 for (z_um,) in lab.sent("move"))


@pytest.mark.parametrize(("f_number", "spherical_rad"), [(4, 4.9), (2, 0.5)])
def test_a_singlet_is_measured_on_pixels_wider_than_its_focus(f_number, spherical_rad, monkeypatch):
    monkeypatch.setattr(simulated, "PUPIL_PX", 256)
    monkeypatch.setattr(simulated, "FIELD", 250)
    setup = SETUP.changed(optics={"f_number": f_number})
    bench = (lab := Lab("stage", setup=setup)).bench
    bench.aberration_rad = zernike.mix([(11, spherical_rad), (8, 0.5)], bench.grid)
    bench.photons_per_ms, lab.names.TRAVEL_UM = 1e7, (-1e3, 1e3)
    result = srop_core.acquire(lab.names, setup)
    assert [term.rad for term in result.zernike[4:11]] == pytest.approx([0, 0, 0, 0.5, 0, 0, spherical_rad], abs=0.06)


def test_a_lens_of_unknown_f_number_is_measured():
    lab = Lab("stage")
    result = srop_core.acquire(
        lab.names, SETUP.changed(optics={"f_number": None}, diversity={"position_um": [0]}), stay=True
    )
    assert result.setup.optics.f_number == pytest.approx(10, rel=0.02) and error_rad(result, lab) < 0.02
    assert lab.bench.stage.z_um == pytest.approx(lab.bench.stage.focus_um, abs=10) and result.sign_verified


def test_a_spots_faint_halo_counts_in_its_size():
    y, x = np.indices((301, 301)) - 150
    core, halo = np.exp(-(x**2 + y**2) / 8), (x**2 + y**2 < 60**2) / (x**2 + y**2 + 9.0) ** 0.7
    light = 1e5 * core / core.sum() + 1e6 * halo / halo.sum()
    spot = detect_spot(np.random.default_rng(0).normal(100 + light, 2), 2.0)
    assert spot.radius_px == pytest.approx(np.sqrt(np.average(x**2 + y**2, weights=light)), rel=0.05)


def test_the_reach_bounds_the_stage_and_a_focus_beyond_it_is_named():
    lab = Lab("stage")
    lab.bench.stage.focus_um = 2_000.0
    with pytest.raises(InputError, match=r"focus lies beyond.*back where it was"):
        srop_core.acquire(lab.names, SETUP, reach_um=600)
    assert max(abs(z_um) for (z_um,) in lab.sent("move")) <= 600


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """The result of a calibration stack, and the setup with that calibration."""
    path = tmp_path_factory.mktemp("calibration") / "bench.npz"
    return srop_core.acquire(Lab("stage").names, SETUP, calibrate=path), SETUP.changed(bench={"calibration_file": path})


def test_a_calibration_stack_lets_a_later_frame_be_solved(calibrated):
    lab, (stack, setup) = Lab("stage"), calibrated
    lab.bench.stage.z_um = lab.bench.stage.focus_um + 700
    result = srop_core.retrieve(lab.bench.grab(), setup.changed(diversity={"defocus_um": [700]}))
    assert len(stack.measured_adu) == 9 and error_rad(result, lab) < 0.02


def test_a_stage_of_unknown_direction_verifies_no_sign_in_or_by_a_calibration(calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr(DevicesFile, "sign_known", False)
    srop_core.acquire(Lab("stage").names, SETUP, calibrate=tmp_path / "unknown.npz", planes=5)
    assert load_calibration(calibrated[1].bench.calibration_file).sign_verified
    assert not load_calibration(tmp_path / "unknown.npz").sign_verified
    assert not srop_core.acquire(Lab("stage").names, calibrated[1], planes=2).sign_verified


def test_a_dark_frame_of_another_exposure_is_left_out(tmp_path):
    lab, dark = Lab("stage"), np.full((123, 123), 100, np.uint16)
    dark[55:65, 50:70] += 300  # the glow of a long exposure
    np.save(tmp_path / "dark.npy", dark)
    result = srop_core.acquire(lab.names, SETUP.changed(camera={"dark_file": tmp_path / "dark.npy"}), planes=2)
    assert result.verdict == "good" and error_rad(result, lab) < 0.02 and result.setup.camera.dark_file is None


def test_a_stage_that_does_not_move_gives_no_result():
    lab = Lab("stage")
    lab.names.move, lab.names.position = lambda z_um: None, None
    with pytest.raises(InputError, match="keeps its size"):
        srop_core.acquire(lab.names, SETUP)


def test_a_pair_of_hot_pixels_is_no_spot():
    frame = np.random.default_rng(0).normal(100, 2, (64, 64)).round().astype(np.uint16)
    frame[20, 30:32] = 4000
    assert detect_spot(frame, 2.5) is None
    frame[40:46, 10:16] += 50
    assert detect_spot(frame, 2.5).centre_px == pytest.approx((42.5, 12.5), abs=0.5)


def test_a_hand_that_follows_the_words_gets_the_right_sign_and_ends_where_it_began():
    lab = Lab("stage")
    del lab.names.move

    def hand(words):
        amount, unit, way = words.split()[3:6]
        lab.bench.stage.z_um += float(amount) * {"mm": 1e3, "µm": 1}[unit] * {"away": 1, "towards": -1}[way]

    result = srop_core.acquire(lab.names, SETUP, by_hand=hand)
    assert error_rad(result, lab) < 0.02 and lab.bench.stage.z_um == pytest.approx(0, abs=1e-6)


def test_a_beam_that_is_blocked_halfway_is_named():
    lab = Lab("stage")
    lab.at_frame(5, lambda: setattr(lab.bench, "blocked", True))
    with pytest.raises(InputError, match=r"no spot: unblock the beam.*back where it was\. The devices are closed"):
        srop_core.acquire(lab.names, SETUP)
    assert lab.bench.stage.z_um == 0 and lab.closed_last_and_once


def test_a_camera_that_hangs_is_given_up_and_the_stage_still_goes_back():
    lab, freed = Lab("stage"), Event()
    lab.at_frame(5, lambda: (freed.wait(), sys.exit()))
    with pytest.raises(InputError, match=r"Taking a frame did not end.*back where it was.*closed.*stuck"):
        srop_core.acquire(lab.names, SETUP, timeout_s=1)
    assert lab.bench.stage.z_um == 0 and lab.closed_last_and_once
    freed.set()


DEVICES = """
import json, pathlib, sys, time
sys.path.insert(0, {root!r})
from tests.simulated_lab import Lab
lab = Lab("stage")
globals().update(vars(lab.names))
print("the driver says hello")
def close():
    pathlib.Path(__file__).with_name("closed").write_text(json.dumps([lab.bench.stage.z_um, len(lab.sent("move"))]))
"""


@pytest.fixture
def command(tmp_path, request):
    srop_core.save_setup(SETUP, tmp_path / "setup.toml")

    def words(more=""):
        (tmp_path / "devices.py").write_text(DEVICES.format(root=str(request.config.rootpath)) + more)
        return ["acquire", "--devices", str(tmp_path / "devices.py"), "--setup", str(tmp_path / "setup.toml")]

    return words


def test_the_command_prints_json_alone_and_saves_a_stack_that_solves_again(command, tmp_path, capsys):
    frames, setup = str(tmp_path / "stack.tif"), str(tmp_path / "stack.toml")
    assert main([*command(), "--json", "--planes", "5", "--save-frames", frames, "--save-setup", setup]) == 0
    printed = json.loads(capsys.readouterr().out)
    stack = srop_core.read_frames(frames)
    again = srop_core.retrieve(stack, srop_core.load_setup(setup))
    assert len(stack) == 5 and again.rms_rad == pytest.approx(printed["rms_rad"], abs=1e-3)
    assert printed["focus_um"] == pytest.approx(Lab("stage").bench.stage.focus_um, abs=5)


def test_a_drivers_exception_is_one_sentence_with_its_line(command, tmp_path, capsys):
    failing = "def grab():\n if len(lab.sent('move')) > 2:\n  raise OSError('USB reset')\n return lab.names.grab()"
    assert main(command(failing)) == 2
    assert "failed at line 12 of the devices file (OSError: USB reset)" in capsys.readouterr().err
    assert json.loads((tmp_path / "closed").read_text()) == [0, 4]


def test_a_last_move_that_fails_costs_no_output(command, tmp_path, capsys):
    failing = "def move(z_um):\n assert z_um, 'jammed'\n lab.names.move(z_um)"
    assert main([*command(failing), "--out", str(tmp_path / "map.tif")]) == 0
    assert "warning: The stage is in an unknown state" in capsys.readouterr().err and (tmp_path / "map.tif").exists()


def test_a_bad_output_is_refused_before_the_file_runs(command, tmp_path):
    assert main([*command(), "--calibrate", str(tmp_path / "a.npz"), "--out", str(tmp_path / "a.npz")]) == 2
    assert main([*command(), "--out", str(tmp_path / "absent" / "map.tif")]) == 2
    assert not (tmp_path / "closed").exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_ctrl_c_a_kill_or_a_closed_terminal_even_twice_puts_the_stage_back_and_closes(command, tmp_path, name, capsys):
    killing = (
        "import os, signal\ndef move(z_um):\n    lab.names.move(z_um)\n    if len(lab.sent('move')) == 2:\n"
        f"        for _ in range(2):\n            os.kill(os.getpid(), signal.{name})\n            time.sleep(0.1)"
    )
    earlier = signal.signal(number := getattr(signal, name), signal.default_int_handler)  # as without nohup
    try:
        assert main(command(killing)) == 130
    finally:
        signal.signal(number, earlier)
    assert "Stopped. The stage is back where it was. The devices are closed." in capsys.readouterr().err
    assert json.loads((tmp_path / "closed").read_text())[0] == 0
