"""The stage moves only while there is light and only as it is told, and a mirror is not overdriven."""

from itertools import product

import numpy as np
import pytest

import srop_core
from srop_core import InputError
from srop_core.control.mirror import MirrorCalibration
from srop_core.hardware.choose import Wiring
from srop_core.hardware.guard import GuardedBench
from srop_core.settings import SetupArrays
from tests.simulated_lab import SETUP, Lab

SCENE = SETUP.changed(source={"kind": "scene"})
Y, X = np.mgrid[-1:1:160j, -1:1:160j]
DEFECTS = np.zeros(X.shape)
DEFECTS[20, 30] = DEFECTS[70:72, 90:92] = DEFECTS[110:113, 40:43] = DEFECTS[:, 100] = 30
NO_BEAM = {  # counts a millisecond
    "dark": 0 * X,
    "hot pixels": DEFECTS,
    "even": 5 + 0 * X,
    "gradient": 5 + 2 * X + Y,
    "vignetted": 5 / (1 + 0.3 * (X**2 + Y**2)) ** 2 + DEFECTS,
    "warm pixels": 0.01 * np.random.default_rng(1).lognormal(0, 1.5, X.shape),
    "banding": 0.01 * np.random.default_rng(1).random((160, 1)) + 0 * X,
    "saturated": 1e7 + 0 * X,
}


def moves_um(lab):
    return [z_um for (z_um,) in lab.sent("move")]


@pytest.mark.parametrize(
    ("light", "job", "setup"), [*product(NO_BEAM, ["acquire"], [SETUP, SCENE]), ("vignetted", "correct", SETUP)]
)
def test_without_a_beam_the_stage_gets_no_command(light, job, setup):
    lab, rng = Lab("mirror", setup=setup), np.random.default_rng(0)
    del lab.names.position  # so that even a move to the start would go somewhere new

    def grab():
        counts = rng.poisson(4 * NO_BEAM[light] * lab.bench.controls.exposure_ms) / 4 + rng.normal(100, 1, X.shape)
        return counts.clip(0, 4095).astype(np.uint16)

    lab.names.grab = grab
    with pytest.raises(InputError, match=r"beam|light.*The stage was not moved"):
        getattr(srop_core, job)(lab.names, setup)
    assert not moves_um(lab) and lab.closed_last_and_once


@pytest.mark.parametrize("focus_um", [-6000.0, 3000.0])
def test_a_dim_beam_far_from_its_focus_is_followed(focus_um):
    lab = Lab("stage")
    lab.names.TRAVEL_UM, lab.bench.stage.focus_um, lab.bench.photons_per_ms = (-9e3, 9e3), focus_um, 1e3
    srop_core.acquire(lab.names, SETUP, stay=True, planes=2)
    assert lab.bench.stage.z_um == pytest.approx(focus_um, abs=10)


@pytest.mark.parametrize("setup", [SETUP, SCENE])
@pytest.mark.parametrize("moves", [1, 2, 3])
def test_when_the_light_is_lost_the_stage_only_goes_back(setup, moves):
    lab = Lab("stage", setup=setup)
    lab.before = lambda name: setattr(lab.bench, "blocked", len(moves_um(lab)) >= moves)
    with pytest.raises(InputError, match=r"unblock.*back where it was"):
        srop_core.acquire(lab.names, setup)
    assert moves_um(lab)[moves:] == [0]


def test_the_guard_itself_refuses_new_ground_in_the_dark():
    lab = Lab("stage")
    with (
        pytest.raises(InputError, match="sees no light"),
        GuardedBench(Wiring(lab.names), SETUP, SetupArrays()) as bench,
    ):
        bench.take_stage().move(1.0)
    assert not moves_um(lab)


@pytest.mark.parametrize(
    ("start_um", "goes_to", "sent"),
    [
        (300.0, lambda z_um: max(z_um, 100.0), 2),  # stalled, so the way back is sound
        (300.0, lambda z_um: 1000 * z_um, 1),
        (300.0, lambda z_um: -z_um - 900, 1),
        (0.0, lambda z_um: z_um / 1000, 2),
        (0.0, lambda z_um: -z_um, 2),
    ],
)
def test_a_stage_that_does_not_arrive_is_sent_no_further(start_um, goes_to, sent):
    lab = Lab("stage")
    move, lab.bench.stage.z_um = lab.names.move, start_um
    lab.names.move = lambda z_um: move(goes_to(z_um))
    with pytest.raises(InputError, match=r"was sent from .* but reports"):
        srop_core.acquire(lab.names, SETUP)
    assert len(moves_um(lab)) == sent and (sent == 1 or lab.bench.stage.z_um == start_um)


@pytest.mark.parametrize("failing", ["move", "close"])
def test_a_failure_to_park_or_close_costs_no_measurement(failing):
    lab = Lab("stage")

    def fail(text):
        lab.before = lambda name: 1 / (name != failing or text != "Solving")

    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert srop_core.acquire(lab.names, SETUP, tell=fail).verdict == "good"


def test_a_dead_mirror_is_not_driven_harder():
    lab = Lab("mirror")
    lab.bench.mirror.influence_rad *= 0
    with pytest.raises(InputError, match=r"does not change the wavefront.*mirror is at rest"):
        srop_core.correct(lab.names, SETUP)
    assert np.abs(lab.sent("push")).max() <= 0.05


@pytest.mark.parametrize(("limit", "sent"), [(None, False), (1.3, True)])
def test_until_their_order_is_known_any_two_actuators_count_as_neighbours(limit, sent):
    lab = Lab("mirror")
    lab.names.NEIGHBOUR_LIMIT = limit
    with GuardedBench(Wiring(lab.names), SETUP, SetupArrays()) as bench:
        try:
            bench.send("mirror", np.linspace(-0.6, 0.6, 32))
        except InputError as error:
            assert "neighbouring actuators" in str(error)
    assert bool(lab.sent("push")) == sent


def test_commands_are_the_best_that_keep_the_neighbours_limit():
    from scipy.optimize import minimize

    mirror = Lab("mirror").bench.mirror
    influence_rad = np.where(np.hypot(X, Y) < 1, mirror.influence_rad, np.nan)[:, 2::5, 2::5]
    calibration = MirrorCalibration(influence_rad, np.zeros((32, 3)), 0.0)
    error_rad = np.tensordot(np.random.default_rng(0).normal(size=32), influence_rad, 1)
    commands, left_rad = calibration.cancelling(np.zeros(32), error_rad, 0.2)

    def steps(commands):
        return np.diff(commands[calibration.neighbours]).ravel()

    best = minimize(
        lambda commands: np.nanmean((error_rad + np.tensordot(commands, influence_rad, 1)) ** 2),
        np.zeros(32),
        bounds=[(0, 0) if actuator == mirror.dead else (-1, 1) for actuator in range(32)],
        constraints={"type": "ineq", "fun": lambda commands: np.r_[0.2 - steps(commands), 0.2 + steps(commands)]},
    )
    assert 0.199 < abs(steps(commands)).max() <= 0.2 and left_rad == pytest.approx(np.sqrt(best.fun), rel=1e-3)
