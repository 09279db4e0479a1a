"""The bench is driven on an unknown object, with no spot to go by."""

from dataclasses import replace

import numpy as np
import pytest

import srop_core
from srop_core import InputError
from srop_core.control.exposure import AutoExposure
from srop_core.control.gratings import Gratings
from srop_core.control.scenes import ScenePatch
from srop_core.control.slm import SlmCalibration
from srop_core.control.stored import load_corrector, save_corrector
from srop_core.hardware.choose import Wiring
from srop_core.hardware.folder import WatchedFolder
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.mount import SimulatedMount
from srop_core.hardware.simulated import SimulatedMirror
from srop_core.measure.calibrate import check_sign
from srop_core.optics.pupil import Bench
from srop_core.settings import SetupArrays
from tests.simulated_lab import SETUP, Lab

SCENE = SETUP.changed(source={"kind": "scene"})


def test_gratings_tell_enough_of_an_slm_to_flatten_it(tmp_path):
    lab = Lab("slm", setup=SCENE)
    panel = lab.bench.slm
    with GuardedBench(Wiring(lab.names), SCENE, SetupArrays()) as bench:
        camera = AutoExposure(bench)
        gratings = Gratings(camera, panel.shape, camera.take())
        centre_px = np.array([panel.centre_px.real, panel.centre_px.imag])
        slm = SlmCalibration(panel.shape, centre_px, np.eye(2), gratings.grey_scale(), 0.0)
        slm = replace(slm, axes_px=gratings.ramps(slm.grey)[0])
    assert slm.figures()["radius_px"] == pytest.approx(panel.radius_px, rel=0.01)
    assert slm.grey_2pi == pytest.approx(panel.grey_2pi, abs=2)
    save_corrector(tmp_path / "slm.npz", slm, SCENE)
    outcome = srop_core.correct(lab.names, SCENE, calibration=tmp_path / "slm.npz", rounds=1)
    assert lab.residual_rad() < 0.06 and outcome.spot_after.std() > outcome.spot_before.std()


def test_a_mirror_is_calibrated_and_flattened(monkeypatch, tmp_path):
    monkeypatch.setattr(SimulatedMirror, "RINGS", ((0.4, 1), (1.15, 1)))  # one that works, and the dead one
    monkeypatch.setattr("srop_core.control.mirror.FEWEST_TERMS", 22)
    monkeypatch.setattr("srop_core.control.mirror.FIRST_POKE", 0.15)
    setup = SCENE.changed(camera={"crop_px": 112})
    lab = Lab("mirror", setup=setup)
    mirror = lab.bench.mirror
    lab.bench.aberration_rad = 0.2 * mirror.influence_rad.sum(0)
    before = lab.terms_rad()
    outcome = srop_core.correct(lab.names, setup, rounds=1, calibration=tmp_path / "mirror.npz")
    assert lab.residual_rad() < 0.15 * np.linalg.norm(before[4:]) and outcome.calibration.dead == [mirror.dead]
    tilt_rad = np.hypot(*load_corrector(tmp_path / "mirror.npz", setup).drift_rad[1 - mirror.dead, :2])
    assert tilt_rad == pytest.approx(np.hypot(*before[1:3]) / 0.2, rel=0.6)  # the image follows the mean slope
    assert lab.bench.stage.z_um == 0 and lab.closed_last_and_once

    def tell(text):  # one plane tells nothing of a scene, so running on must not park the stage
        if text.startswith("Holding"):
            raise KeyboardInterrupt

    lab.bench.aberration_rad *= 0
    kept = srop_core.correct(lab.names, setup, calibration=tmp_path / "mirror.npz", keep_running=True, tell=tell)
    assert kept.ending == "stopped"


def test_a_shift_is_found_though_light_enters_at_the_edges():
    picture = Lab("stage", setup=SCENE).bench.picture
    shift_px = ScenePatch(Bench(SCENE, SetupArrays())).shift_px(picture[:128, 9:137], picture[14:142, :128])
    assert shift_px == pytest.approx([14, -9], abs=0.2)


def _blocked(lab):
    lab.bench.blocked = True


def _featureless(lab):
    lab.bench.picture[:] = lab.bench.picture.mean()


def _stuck(lab):
    lab.bench.stage.focus_um = 0.0
    lab.bench.stage.phase_rad = lambda: 0.0


def _far(lab):
    lab.bench.stage.focus_um = 1.6 * lab.names.TRAVEL_UM[1]


def _fixed(lab):
    del lab.names.move, lab.names.position, lab.names.TRAVEL_UM


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (_blocked, "sees no detail"),
        (_featureless, "sees no detail"),
        (_stuck, "keeps its sharpness"),
        (_far, "end of the stage's range"),
        (_fixed, "motorised stage"),
    ],
)
def test_a_scene_that_cannot_serve_moves_no_actuator(fault, words):
    lab = Lab("mirror", setup=SCENE)
    lab.names.TRAVEL_UM, lab.names.EXPOSURE_MS = tuple(end / 4 for end in lab.names.TRAVEL_UM), (1, 20)
    fault(lab)
    with pytest.raises(InputError, match=words):
        srop_core.correct(lab.names, SCENE)
    assert not np.any(lab.sent("push")) and lab.bench.stage.z_um == 0 and lab.closed_last_and_once


def test_what_needs_a_point_says_so(tmp_path):
    lab, frame = Lab("stage", setup=SCENE), np.ones((64, 64))
    with pytest.raises(InputError, match="calibration needs a point source"):
        srop_core.acquire(lab.names, SCENE, calibrate=tmp_path / "bench.npz")
    assert not lab.calls
    with pytest.raises(InputError, match=r"sign check .* point source"):
        check_sign(frame, frame, 1.0, SCENE.changed(diversity={"defocus_rad": [3]}))
    for source in SimulatedMount(), WatchedFolder(tmp_path):
        with pytest.raises(InputError, match="scene needs several"):
            source.suited(SCENE, SetupArrays())
