import json
import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.special import ndtr

import srop_core
from srop_core import InputError
from srop_core.cli.main import main
from srop_core.control import gratings, loop
from srop_core.control.correction import Correction, Goal
from srop_core.control.gratings import grey_scale
from srop_core.control.measuring import with_smooth_method
from srop_core.control.planes import FocusPlanes
from srop_core.control.stored import kept_corrections, load_corrector, save_corrector
from srop_core.hardware import simulated
from srop_core.hardware.choose import Wiring
from srop_core.hardware.contract import Stopped
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.simulated import SimulatedStage
from srop_core.measure.tracking.tracker import Tracker
from srop_core.optics import zernike
from srop_core.settings import SetupArrays
from tests.simulated_lab import SETUP, Lab


@pytest.fixture(scope="module", autouse=True)
def fewer_terms():
    """55 in place of 78 still draw this mirror's broad bumps, in two thirds of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("srop_core.control.mirror.TERMS_PER_ACTUATOR", 1.7)
        yield


def calibrated(kind, folder):
    lab, path = Lab(kind), folder / f"{kind}.npz"
    return lab, srop_core.correct(lab.names, SETUP, calibration=path), path


@pytest.fixture(scope="module")
def slm(tmp_path_factory):
    return calibrated("slm", tmp_path_factory.mktemp("slm"))


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    return calibrated("mirror", tmp_path_factory.mktemp("mirror"))


def with_known_grey_scale(lab, monkeypatch):
    """For a test of the calibration's later steps, which need not wait for this one."""
    panel = lab.bench.slm
    monkeypatch.setattr(gratings, "LEVELS", np.array([100]))
    monkeypatch.setattr(gratings, "grey_scale", lambda *_: math.tau * (np.arange(256) / panel.grey_2pi) ** panel.gamma)
    return lab


def watched(lab, at_round, setup=SETUP, **goal):
    """Runs the loop, and calls `at_round(number, bench)` whenever it reports."""

    def tell(text):
        if isinstance(bench.found, Correction):
            at_round(bench.found.rounds[-1].number, bench)

    bench = GuardedBench(Wiring(lab.names), setup, SetupArrays(), tell)
    return loop.correction(bench, Goal(**goal))


def test_a_parts_clear_aperture_and_passes_do_not_reach_the_corrector():
    setup = SETUP.changed(analysis={"clear_aperture": 0.7, "passes": 2, "remove_noll": [11]})
    assert with_smooth_method(setup).analysis == SETUP.changed(analysis={"remove_noll": [11]}).analysis


def test_an_slm_is_found_out_and_flattened(slm):
    lab, outcome, _ = slm
    panel, found = lab.bench.slm, outcome.calibration.figures()
    assert complex(found["centre_x_px"], found["centre_y_px"]) == pytest.approx(panel.centre_px, abs=1.5)
    assert found["radius_px"] == pytest.approx(panel.radius_px, rel=0.01) and found["flip_x"] == panel.mirrored
    assert found["rotation_deg"] == pytest.approx(math.degrees(panel.turn_rad), abs=0.5)
    assert found["grey_2pi"] == pytest.approx(panel.grey_2pi, abs=2)
    assert lab.residual_rad() < 0.03 and outcome.residual_rad < 0.03 and outcome.ending == "settled"
    assert np.array_equal(panel.grey, outcome.setting) and lab.closed_last_and_once
    assert outcome.spot_after.max() > 1.5 * outcome.spot_before.max()
    assert outcome.calibration.unmodulated == pytest.approx(panel.unmodulated**2, abs=0.001)
    assert not outcome.calibration.carrier_waves


@pytest.mark.parametrize("light", ["coherent", "from the cover glass"])
def test_an_slm_that_leaves_35_percent_of_the_light_alone_is_corrected_on_a_carrier(light, tmp_path):
    lab = Lab("slm")
    bench, panel = lab.bench, lab.bench.slm
    panel.unmodulated = math.sqrt(0.35) if light == "coherent" else 0.0
    if light != "coherent":  # which misses the backplane's aberration, and so is far sharper than the rest
        glass, modulated = Lab("slm").bench, bench.light
        glass.aberration_rad *= 0.2
        stray, lit = glass.light()
        bench.light = lambda: (0.65 * modulated()[0] + 0.35 * stray, lit)
    for _ in range(2 if light == "coherent" else 1):  # the second time from the kept calibration
        outcome = srop_core.correct(lab.names, SETUP, calibration=tmp_path / "slm.npz", rounds=2)
        assert outcome.residual_rad < 0.05 and "iris" in outcome.calibration.summary
    panel.unmodulated = 0.0  # what the iris passes
    waves = outcome.calibration.carrier_waves
    assert lab.residual_rad() < 0.02 and abs(lab.terms_rad()[1:3]) == pytest.approx(math.pi / 2 * waves, rel=0.05)


@pytest.mark.parametrize("kind", ["slm", "mirror"])
def test_a_correction_is_put_back_after_a_restart(kind, request, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SROP_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    Path("devices.py").write_text(
        f"from tests.simulated_lab import Lab\nlab = Lab({kind!r})\nvars().update(vars(lab.names))"
    )
    srop_core.save_setup(SETUP, "setup.toml")
    with pytest.raises(InputError, match="No correction is kept"):
        srop_core.restore_correction("devices.py", SETUP)
    outcome = srop_core.correct(tmp_path / "devices.py", SETUP, calibration=request.getfixturevalue(kind)[2], rounds=1)
    assert main(["correct", "--devices=devices:devices.py", "--setup=setup.toml", "--restore"]) == 0
    (name, setting), closing = sys.modules["srop_devices"].lab.calls
    assert np.array_equal(setting, outcome.setting) and f"{outcome.residual_rad:.3f} rad" in capsys.readouterr().out
    assert (name, closing) == ({"slm": "show", "mirror": "push"}[kind], ("close",))
    with pytest.raises(InputError, match="is for 532 nm"):
        srop_core.restore_correction("devices.py", SETUP.changed(optics={"wavelength_nm": 633}))


def test_a_mirror_is_flattened_and_its_dead_actuator_named(mirror):
    lab, outcome, _ = mirror
    assert outcome.calibration.dead == [lab.bench.mirror.dead] and outcome.setting[lab.bench.mirror.dead] == 0
    assert lab.residual_rad() < 0.08 and outcome.residual_rad == pytest.approx(lab.residual_rad(), abs=0.02)
    assert np.array_equal(lab.bench.mirror.commands, outcome.setting) and lab.bench.stage.z_um == 0


@pytest.mark.parametrize("kind", ["slm", "mirror"])
def test_a_kept_calibration_reaches_a_target_in_few_frames(kind, request):
    lab, path = Lab(kind), request.getfixturevalue(kind)[2]
    srop_core.correct(lab.names, SETUP, calibration=path, target={6: 0.4, 8: -0.2})
    assert lab.terms_rad()[4:11] == pytest.approx([0, 0.4, 0, -0.2, 0, 0, 0], abs=0.03)
    assert len(lab.sent("grab")) < 30


@pytest.mark.parametrize("kind", ["slm", "mirror"])
def test_a_camera_that_queues_closes_the_loop(kind, request):
    lab = Lab(kind).queueing(3)
    srop_core.correct(lab.names, SETUP, calibration=request.getfixturevalue(kind)[2], rounds=1)
    assert lab.residual_rad() < 0.08


def test_the_users_grating_and_pattern_stay_on_top(slm):
    lab, calibration = Lab("slm"), slm[1].calibration
    coma_rad = 0.3 * zernike.term(8, *calibration.pupil_points)
    srop_core.correct(lab.names, SETUP, calibration=slm[2], grating_px=(32, 0), pattern=coma_rad)
    terms = lab.terms_rad()
    assert np.hypot(*terms[1:3]) == pytest.approx(math.pi * lab.bench.slm.radius_px / 32, rel=0.05)
    assert terms[4:11] == pytest.approx([0, 0, 0, 0.3, 0, 0, 0], abs=0.03)


def test_an_slm_corrects_many_waves(monkeypatch):
    monkeypatch.setattr(simulated, "PUPIL_PX", 256)
    monkeypatch.setattr(simulated, "FIELD", 200)
    setup = SETUP.changed(pupil={"diameter_px": 64})
    lab = with_known_grey_scale(Lab("slm", setup=setup), monkeypatch)
    lab.bench.aberration_rad, lab.bench.photons_per_ms = 4 * lab.bench.aberration_rad, 1e7
    outcome = srop_core.correct(lab.names, setup)
    assert outcome.first_residual_rad > 3.5 and lab.residual_rad() < 0.05


def test_a_stage_tells_an_inverted_slm_from_its_twin(monkeypatch):
    lab = with_known_grey_scale(Lab("slm"), monkeypatch)
    lab.bench.slm.sign, lab.bench.stage = -1, (stage := SimulatedStage(lab.bench))
    stage.focus_um = 0.0
    vars(lab.names).update(move=stage.move, position=stage.position_um, TRAVEL_UM=stage.travel_um)
    outcome = srop_core.correct(lab.names, SETUP, target={6: 0.4})
    assert outcome.calibration.figures()["invert"] and outcome.result.sign_verified and stage.z_um == 0
    assert lab.terms_rad()[5] == pytest.approx(0.4, abs=0.03)


def test_a_pupil_with_three_vanes_picks_the_twin_but_verifies_nothing(monkeypatch):
    setup = SETUP.changed(pupil={"vanes": 3, "vane_width": 0.05}, solver={"max_iterations": 60})
    lab = with_known_grey_scale(Lab("slm", setup=setup), monkeypatch)
    lab.bench.slm.sign = -1
    outcome = srop_core.correct(lab.names, setup, rounds=1)
    assert outcome.calibration.figures()["invert"] and not outcome.result.sign_verified


@pytest.mark.parametrize(("waves", "power", "blur"), [(0.9, 1.0, 0.002), (1.2, 1.5, 0.04), (3.0, 0.9, 0.02)])
def test_grey_scales_are_found_behind_crosstalk(waves, power, blur):
    true_rad, levels = math.tau * waves * (np.arange(256) / 255) ** power, np.arange(12, 256, 11)
    across = (np.arange(400) + 0.5) / 400
    stripes = ndtr((across - 0.25) / blur) - ndtr((across - 0.75) / blur)
    orders = abs(np.fft.fft(0.9 * np.exp(1j * np.outer(true_rad[levels], stripes)) + 0.1) / 400) ** 2
    assert np.std(grey_scale(levels, orders[:, 0], orders[:, 1]) - true_rad) < 0.03


def test_an_slm_that_does_nothing_is_named_and_left_blank(tmp_path):
    lab = Lab("slm")
    lab.bench.slm.unmodulated = 1.0
    with pytest.raises(InputError, match=r"make no orders.*The SLM is blank"):
        srop_core.correct(lab.names, SETUP, calibration=tmp_path / "slm.npz")
    assert not lab.bench.slm.grey.any() and not list(tmp_path.iterdir())


def test_a_target_beyond_the_stroke_keeps_the_commands_in_range(mirror):
    calibration = replace(mirror[1].calibration, influence_rad=mirror[1].calibration.influence_rad / 20)
    commands, _ = calibration.cancelling(np.zeros(32), 30 * mirror[1].error_rad + calibration.influence_rad[3] * 9, 2)
    assert abs(commands).max() == 1 and commands[3] == -1


def test_adjacent_actuators_are_found_and_never_far_apart(mirror):
    lab, outcome, _ = mirror
    places = lab.bench.mirror.places
    adjacent = np.argwhere(np.triu(abs(places - places[:, None]) < 0.56, 1))
    assert set(map(tuple, adjacent)) <= set(map(tuple, outcome.calibration.neighbours))
    assert len(outcome.calibration.neighbours) < 32 * 31 / 4
    lab = Lab("mirror")
    lab.names.NEIGHBOUR_LIMIT = 0.4
    srop_core.correct(lab.names, SETUP, calibration=mirror[2], target={14: 1.0}, rounds=1)
    assert 0.39 < np.ptp(np.squeeze(lab.sent("push"))[:, adjacent], -1).max() <= 0.4


def test_a_mirror_that_has_died_since_its_calibration_gets_one_step_and_then_rests(mirror):
    lab = Lab("mirror")
    lab.bench.mirror.influence_rad *= 0
    with pytest.raises(InputError, match=r"does not change the wavefront.*mirror is at rest"):
        srop_core.correct(lab.names, SETUP, calibration=mirror[2], keep_running=True)
    assert np.any(lab.sent("push"), (1, 2)).sum() == 1


def test_format_1_opens_without_its_claim_to_a_verified_sign(tmp_path):
    old = load_corrector(Path(__file__).with_name("stored") / "slm-format-1.npz", SETUP)
    assert old.grey_2pi == pytest.approx(210) and old.figures()["radius_px"] == pytest.approx(120)
    save_corrector(tmp_path / "new.npz", replace(old, sign_verified=True), SETUP)
    assert not old.sign_verified and load_corrector(tmp_path / "new.npz", SETUP).sign_verified


def test_stored_files_of_the_present_formats_open(monkeypatch):
    monkeypatch.setenv("SROP_HOME", str(folder := Path(__file__).with_name("stored")))
    slm = load_corrector(folder / "slm-format-2.npz", SETUP)
    assert slm.sign_verified and slm.carrier_waves == 12.5 and slm.grey_2pi == pytest.approx(210)
    (kept,) = kept_corrections(Wiring("basler:1"))
    assert (kept.kind, kept.setting.tolist(), kept.neighbours.tolist()) == ("mirror", [-0.5, 0, 0.75], [[0, 1], [1, 2]])


def test_a_growing_residual_brings_the_best_state_back(mirror):
    lab = Lab("mirror")
    lab.bench.mirror.influence_rad *= -1  # rewired since its calibration
    outcome = srop_core.correct(lab.names, SETUP, calibration=mirror[2])
    assert outcome.ending == "grew" and "calibrate again" in outcome.text
    assert not lab.bench.mirror.commands.any() and not all(entry.kept for entry in outcome.rounds)


def test_an_untrusted_first_measurement_moves_nothing(mirror):
    lab, rng = Lab("mirror"), np.random.default_rng(0)
    lab.names.grab = lambda: lab.bench.grab() * 1.0 - 100
    lab.before = lambda name: setattr(
        lab.bench, "aberration_rad", rng.normal(0, 0.8, (10, 10)).repeat(16, 0).repeat(16, 1)
    )
    with pytest.raises(InputError, match=r"not trusted.*The mirror is at rest"):
        srop_core.correct(lab.names, SETUP.changed(solver={"max_iterations": 20}), calibration=mirror[2])
    assert not np.any(lab.sent("push"))


def test_a_drivers_exception_leaves_the_best_pattern_without_a_lens(slm):
    lab = Lab("slm")

    def fail_later(number, bench):
        if number == 1:
            lab.at_frame(len(lab.sent("grab")), lambda: 1 / 0)

    with pytest.raises(InputError, match=r"ZeroDivisionError.*SLM is at its best correction\. The devices are closed"):
        watched(lab, fail_later, calibration=slm[2], keep_running=True)
    assert np.linalg.norm(lab.terms_rad()[3:]) < 0.05 and lab.closed_last_and_once


def test_a_blocked_beam_takes_back_the_step_that_it_hid(mirror):
    lab = Lab("mirror")
    with pytest.raises(InputError, match=r"unblock the beam.*The mirror is at rest"):
        watched(lab, lambda number, bench: setattr(lab.bench, "blocked", True), calibration=mirror[2])
    assert np.any(lab.sent("push")) and not lab.bench.mirror.commands.any() and lab.closed_last_and_once


def test_a_mirror_that_fails_for_good_is_said_to_be_in_an_unknown_state(mirror):
    lab = Lab("mirror")

    def unplug(number, bench):
        lab.before = lambda name: 1 / (name != "push")

    with pytest.raises(InputError, match=r"stage is back where it was\. The mirror is in an unknown state"):
        watched(lab, unplug, calibration=mirror[2])
    assert lab.closed_last_and_once


def test_stop_during_the_calibration_rests_the_mirror(tmp_path):
    lab = Lab("mirror")
    bench = GuardedBench(Wiring(lab.names), SETUP, SetupArrays())
    lab.before = lambda name: name == "grab" and lab.bench.mirror.commands.any() and bench.stop.set()
    with pytest.raises(Stopped):
        loop.correction(bench, Goal(calibration=tmp_path / "mirror.npz"))
    assert not lab.bench.mirror.commands.any() and lab.bench.stage.z_um == 0 and lab.closed_last_and_once
    assert "The mirror is at rest" in bench.state and not list(tmp_path.iterdir())


def test_running_on_follows_a_knock_outlasts_a_blocked_beam_and_ends_at_stop(slm, monkeypatch):
    monkeypatch.setattr(loop, "RETRY_S", 0)
    lab, reports = Lab("slm"), []

    def meddle(number, bench):
        reports.append(number)
        if number == 2 and reports.count(2) == 1:
            lab.bench.aberration_rad = lab.bench.aberration_rad + zernike.mix([(5, 0.4)], lab.bench.grid)
        lab.bench.blocked = number == 5 and reports.count(5) < 4
        if number == 8:
            bench.stop.set()

    outcome = watched(lab, meddle, calibration=slm[2], keep_running=True)
    assert outcome.ending == "stopped" and outcome.rounds[3].residual_rad > 0.3 and reports.count(5) >= 4
    assert np.linalg.norm(lab.terms_rad()[3:]) < 0.05


def test_a_mirror_needs_no_stage_if_the_camera_is_out_of_focus(mirror):
    lab = Lab("mirror")
    del lab.names.move
    with pytest.raises(InputError, match="camera fixed out of focus"):
        srop_core.correct(lab.names, SETUP, calibration=mirror[2])
    lab.bench.stage.focus_um = -800.0
    srop_core.correct(lab.names, SETUP.changed(diversity={"defocus_um": [800]}), calibration=mirror[2])
    assert lab.residual_rad() < 0.1


def test_against_drift_a_fixed_camera_is_tracked_by_the_fast_fit(mirror, monkeypatch):
    lab, fits, follow = Lab("mirror"), [], Tracker.follow
    del lab.names.move
    lab.bench.stage.focus_um = -800.0
    monkeypatch.setattr(Tracker, "follow", lambda *given: fits.append(follow(*given)) or fits[-1])

    def drift(number, bench):
        lab.bench.aberration_rad = lab.bench.aberration_rad + zernike.mix([(6, 0.005)], lab.bench.grid)
        if number == 30:
            bench.stop.set()

    setup = SETUP.changed(diversity={"defocus_um": [800]}, solver={"method": "auto"})
    watched(lab, drift, setup, calibration=mirror[2], keep_running=True)
    assert sum(map(bool, fits)) > 15 and lab.residual_rad() < 0.1


def test_against_drift_a_stage_is_parked_for_the_fast_fit_and_a_blocked_beam_is_outlasted(mirror, monkeypatch):
    monkeypatch.setattr(loop, "RETRY_S", 0)
    lab, moves = Lab("mirror"), {}

    def drift(number, bench):
        if number > 4 and number not in moves:
            lab.bench.aberration_rad = lab.bench.aberration_rad + zernike.mix([(6, 0.01)], lab.bench.grid)
        if number == 25 and number not in moves:
            lab.bench.blocked = True
        lab.bench.blocked &= "unblock" not in bench.doing
        moves[number] = len(lab.sent("move"))
        if number == 27:
            bench.stop.set()

    outcome = watched(lab, drift, calibration=mirror[2], keep_running=True)
    assert moves[5] == moves[24] < moves[26] and lab.bench.stage.z_um == 0
    assert lab.residual_rad() < 0.08 and outcome.spot_after.max() > 1.5 * outcome.spot_before.max()


def test_a_knock_while_the_stage_parks_is_not_taken_for_that_planes_own_error(mirror, monkeypatch):
    lab, parked = Lab("mirror"), FocusPlanes.parked
    after_rad = lab.bench.aberration_rad + zernike.mix([(7, 0.2)], lab.bench.grid)

    def knocked(planes):
        lab.bench.aberration_rad = after_rad
        return parked(planes)

    monkeypatch.setattr(FocusPlanes, "parked", knocked)
    watched(lab, lambda number, bench: number > 8 and bench.stop.set(), calibration=mirror[2], keep_running=True)
    assert lab.residual_rad() < 0.08


def test_a_calibration_that_does_not_belong_is_refused_and_kept(slm, mirror, tmp_path):
    with np.load(slm[2]) as stored:
        np.savez(tmp_path / "newer.npz", **{**stored, "srop_corrector": json.dumps({"format": 3})})
    (tmp_path / "cut.npz").write_bytes(slm[2].read_bytes()[:900])
    np.savez(tmp_path / "other.npz", data=[1])
    save_corrector(tmp_path / "small.npz", replace(slm[1].calibration, shape=(100, 100)), SETUP)
    save_corrector(tmp_path / "red.npz", slm[1].calibration, SETUP.changed(optics={"wavelength_nm": 633}))
    shutil.copy(mirror[2], tmp_path)
    causes = {"newer": "update", "cut": "damaged", "other": "not a", "small": "panel", "red": "633", "mirror": "kind"}
    for name, cause in causes.items():
        lab, path = Lab("slm"), tmp_path / f"{name}.npz"
        content = path.read_bytes()
        with pytest.raises(InputError, match=cause):
            srop_core.correct(lab.names, SETUP, calibration=path, recalibrate=name == "other")
        assert not lab.sent("show") and path.read_bytes() == content


def test_the_command_exports_what_it_leaves_on_the_device(mirror, slm, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("SROP_HOME", str(tmp_path / "home"))
    devices = tmp_path / "devices.py"
    devices.write_text("from tests.simulated_lab import Lab\nglobals().update(vars(Lab('mirror').names))")
    srop_core.save_setup(SETUP, tmp_path / "setup.toml")
    words = ["correct", "--devices", devices, "--setup", tmp_path / "setup.toml", "--calibration", mirror[2], "--json"]
    assert main([*map(str, words), "--out", str(tmp_path / "pattern.bmp")]) == 2
    assert main([*map(str, words), "--out", str(tmp_path / "commands.csv")]) == 0
    printed = json.loads(capsys.readouterr().out)
    table = np.loadtxt(tmp_path / "commands.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    assert table[:, 1] == pytest.approx(printed["commands"], abs=1e-5) and printed["residual_rad"] < 0.08
    assert printed["dead_actuators"] == load_corrector(mirror[2], SETUP).dead

    for name in "pattern.bmp", "pattern.bmp", "pattern.npy", "pattern.npy":
        slm[1].export(tmp_path / name)
    Image.new("L", (9, 9)).save(tmp_path / "frame.png")
    with pytest.raises(InputError, match="would be lost"):
        slm[1].export(tmp_path / "frame.png")
    assert np.array_equal(Image.open(tmp_path / "pattern.bmp"), slm[0].bench.slm.grey)


@pytest.mark.parametrize(
    "wish", [{"target": {4: 1.0}}, {"target": np.ones(5)}, {"grating_px": (1, 0)}, {"pattern": np.ones((9, 9))}]
)
def test_what_cannot_be_meant_is_refused_before_anything_is_shown(wish):
    lab = Lab("slm")
    with pytest.raises(InputError, match=next(iter(wish)).removesuffix("_px")):
        srop_core.correct(lab.names, SETUP, **wish)
    assert not lab.sent("show")


def test_a_loop_that_keeps_running_leaves_the_stage_still_while_the_beam_is_blocked(mirror, monkeypatch):
    monkeypatch.setattr(loop, "RETRY_S", 0)
    lab, moves = Lab("mirror"), []

    def block(number, bench):
        lab.bench.blocked = True
        moves.append(len(lab.sent("move")))
        if len(moves) == 5:
            bench.stop.set()

    assert watched(lab, block, calibration=mirror[2], keep_running=True, stay=True).ending == "stopped"
    assert moves[1] <= moves[0] + 2 and len(set(moves[1:])) == 1
