"""The only way to the devices. It refuses commands out of range, gives up on a hang, and leaves a known state."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from threading import Event
from time import monotonic, sleep
from typing import Self

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.contract import TIMEOUT_S, Controls, DeviceFault, Devices, StageDevice, Stopped
from srop_core.hardware.driver import OPENING_S, POLL_S, DriverCalls, R
from srop_core.hardware.micromanager import FocusDrive
from srop_core.hardware.settling import BEAM, EXPOSURE, Settling
from srop_core.hardware.simulated import simulated_setup
from srop_core.hardware.stage import STEP_RAD, HandStage, lacks_cone, working_geometry
from srop_core.settings import Setup, SetupArrays

CORRECTORS = {"slm": "SLM", "mirror": "mirror"}  # each one's field of `Devices`, and its name in a sentence
REACH_RAD = 20.0  # of defocus, for a stage without a safe travel: under 5 µm for an oil objective
HAND_REACH_RAD, RAIL_UM = 200.0, 300e3  # a hand sees what is in the way; the second is for an unknown depth of focus
# A stage has arrived within this share of its step, or this defocus, which is 0.1 µm for an oil objective.
ARRIVAL_SHARE, ARRIVAL_RAD = 0.1, 0.5
READ_BACK_S = 0.2  # a stage that has come no nearer in this time has stopped


class GuardedBench:
    """Open within a `with` block. However that ends, each device is put as `leave` last said, and closed.

    `state` then says how they were left, and an InputError from the block carries the same words. `unparked` names
    the devices that could not be put so or closed, which costs no result.
    Any thread may read the progress, and may set `stop`, which raises Stopped in the block.
    """

    devices: Devices
    stage: "GuardedStage | None" = None  # once it is taken
    lit = False  # whether the last frame showed the beam
    neighbours: Array | None = None  # the mirror's actuators that may be adjacent, as (pairs, 2); until known, all

    # The progress
    doing, exposures = "Starting", 0
    fraction: float | None = None  # of a long step
    frame: Array | None = None  # the last
    found: object = None  # a calibration, or a correction so far

    def __init__(
        self, wiring: Wiring, setup: Setup, arrays: SetupArrays, tell: Callable[[str], object] | None = None
    ) -> None:
        self.wiring, self._tell, self.stop, self.state = wiring, tell, Event(), ""
        if not lacks_cone(setup):  # the readings were those of other frames
            setup = setup.changed(diversity={"position_um": None})
        self.setup, self.arrays = simulated_setup(setup, arrays) if wiring.simulated else (setup, arrays)
        self.unparked: list[str] = []
        self._timeout_s = wiring.timeout_s or TIMEOUT_S
        self._closing, self._ending = ExitStack(), Event()
        self._left: dict[str, tuple[Callable[[], object], str]] = {}  # what parks each corrector, and the words for it
        # An object's drivers belong to the thread that made it. Only a time limit of the user's needs another.
        self._calls = DriverCalls(here=wiring.simulated or (wiring.kind == "object" and not wiring.timeout_s))

    def __enter__(self) -> Self:
        self.say("Opening the devices")
        try:
            opening = partial(self.wiring.open, self.setup, self.arrays, self._closing)
            self.devices = self.call("Opening the devices", opening, max(OPENING_S - self._timeout_s, 0))
        except BaseException:
            self._park(calm=False)
            raise
        self._timeout_s = self.wiring.timeout_s or self.devices.camera.timeout_s
        self.settling = Settling(self.devices.camera, self._next_frame, self.pause)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._park(calm=error is None and not self.stop.is_set())
        if isinstance(error, InputError):
            error.args = (f"{error} {self.state}",)

    def say(self, doing: str, fraction: float | None = None) -> None:
        """Tells the user of a step."""
        self.doing, self.fraction = doing, fraction
        if self._tell:
            self._tell(doing)

    def doubt_sign(self) -> None:
        """Frames whose defocus may be reversed get no verified sign from the bench's calibration either."""
        if calibration := self.arrays.calibration:
            self.arrays = replace(self.arrays, calibration=replace(calibration, sign_verified=False))

    def pause(self, seconds: float = 0.0) -> None:
        """Waits so long. Raises Stopped as soon as `stop` is set."""
        until_s = monotonic() + seconds
        while not self.stop.wait(min(POLL_S, until_s - monotonic())):
            if monotonic() >= until_s:
                return
        raise Stopped

    def call(self, what: str, function: Callable[[], R], longer_s: float = 0.0) -> R:
        """On the driver's thread, within the time limit. `what` begins a sentence."""
        self.pause()
        return self._calls.submit(what, function, self._timeout_s + longer_s).result(self.pause)

    def grab(self) -> Array:
        """The counts of an exposure that began after the last move, pattern or command had taken effect."""
        return self.settling.frame()

    def expose(self, exposure_ms: float) -> None:
        _refuse_outside("An exposure in ms", exposure_ms, *self.devices.camera.exposure_range_ms)
        self.settling.changing(EXPOSURE)
        self.call("Setting the exposure", partial(self.devices.camera.adjust, Controls(float(exposure_ms))))

    def take_stage(self) -> "GuardedStage":
        """Finds which way the stage counts, where it is, and how far it may go. If it moves, it will return there."""
        device = self.devices.stage
        if device is None:
            raise InputError("The bench has no stage: define move() and TRAVEL_UM, or turn a stage by hand.")
        working_geometry(self.setup).check_travel()
        if isinstance(device, FocusDrive):
            device.confirm_direction(self.wiring.rising, self.wiring.ask_direction)
        self.stage = GuardedStage(self, device)
        return self.stage

    def send(self, corrector: str, setting: Array) -> None:
        """Shows a pattern on the "slm", or gives the "mirror" its commands."""
        sending, slm = self._checked(corrector, setting), self.devices.slm
        self.settling.changing("SLM" if corrector == "slm" and slm and not slm.waits else BEAM)
        self.call(f"Setting the {CORRECTORS[corrector]}", sending)

    def leave(self, corrector: str, setting: Array, words: str) -> None:
        """Has that sent at the end. The `words` complete "The mirror is"."""
        self._left[CORRECTORS[corrector]] = self._checked(corrector, setting), words

    def _checked(self, corrector: str, setting: Array) -> Callable[[], None]:
        slm, mirror = self.devices.slm, self.devices.mirror
        if corrector == "slm" and slm:
            if setting.shape != slm.shape or setting.dtype != np.uint8:
                found = f"{setting.dtype} {setting.shape}"
                raise DeviceFault(f"A pattern of {found} was not sent: the SLM takes uint8 {slm.shape}.")
            return partial(slm.show, setting.copy())
        if corrector == "mirror" and mirror:
            if setting.shape != (mirror.actuators,):
                raise DeviceFault(f"{setting.size} commands were not sent: the mirror takes {mirror.actuators}.")
            _refuse_outside("A mirror's command", setting, -1, 1)
            step = np.ptp(setting if self.neighbours is None else setting[self.neighbours], -1).max(initial=0)
            _refuse_outside("A difference between neighbouring actuators", step, 0, mirror.neighbour_limit)
            return partial(mirror.push, setting.astype(float))
        raise InputError(f"The bench no longer has its {CORRECTORS[corrector]}: correct again.")

    def _next_frame(self) -> Array:
        camera = self.devices.camera
        if self.wiring.kind == "folder":
            self.say("Waiting for a new frame in the folder")
        frame = self.call("Taking a frame", partial(camera.grab, self._ending), camera.controls.exposure_s)
        if self.frame is not None and frame.shape != self.frame.shape:
            raise DeviceFault("The frames changed their size: leave the camera's region and binning alone.")
        self.frame, self.exposures = frame, self.exposures + 1
        return frame

    def _park(self, calm: bool) -> None:
        def insist(name: str, what: str, function: Callable[[], object]) -> str:
            if fault := self._calls.insist(what, function, self._timeout_s):
                self.unparked.append(name)
            return fault and f"The {name} is in an unknown state. {fault}"

        self._ending.set()
        self._calls.drain()
        said = []
        if (stage := self.stage) and stage.hand:
            with suppress(Stopped, KeyboardInterrupt, EOFError):
                if calm:  # otherwise the user is only told the way back
                    stage.park()
            said.append(stage.state)
        elif stage:
            said.append(insist("stage", "Setting the stage", stage.park) or stage.state)
        for name, (park, words) in self._left.items():
            said.append(insist(name, f"Setting the {name}", park) or f"The {name} is {words}.")
        said.append(insist("connection", "Closing the devices", self._closing.close) or "The devices are closed.")
        if self._calls.stuck:
            said.append("A call is stuck in a driver and may yet act: check the bench.")
        self.state = " ".join(said)


class GuardedStage:
    """Keeps within its travel, breaks new ground only while there is light, and reads each position back, all in µm."""

    def __init__(self, bench: GuardedBench, device: StageDevice) -> None:
        self._bench, self.device, self.hand = bench, device, device if isinstance(device, HandStage) else None
        self.um_per_rad = 1 / abs(working_geometry(bench.setup).rad_per_um)
        (low_um, high_um), found_um = bench.call("Asking the stage", lambda: (device.travel_um, device.position_um()))
        self.at_um = found_um  # None while it is not known
        self.start_um = found_um if found_um is not None else 0.0 if low_um <= 0 <= high_um else (low_um + high_um) / 2
        if not low_um <= self.start_um <= high_um:
            raise DeviceFault(
                f"The stage is at {self.start_um:g} µm, outside its travel of {low_um:g} to {high_um:g} µm: "
                "move it in, or correct that travel."
            )
        # Only a devices file's travel allows for what stands in the stage's way.
        reach_um = math.inf if device.travel_is_safe else REACH_RAD * self.um_per_rad
        if self.hand:
            reach_um = RAIL_UM if lacks_cone(bench.setup) else HAND_REACH_RAD * self.um_per_rad
        reach_um = bench.wiring.reach_um or reach_um
        self.travel_um = max(low_um, self.start_um - reach_um), min(high_um, self.start_um + reach_um)
        self._home = self.start_um, "back where it was" if found_um is not None else f"at {self.start_um:g} µm"
        self.leave(*self._home)
        self.visited_um: list[float] = []  # the ends of the stretch that it has passed
        self._astray = False  # it does not go where it is sent, so that no command is safe

    def move(self, z_um: float) -> float:
        """Returns where the stage went. In the dark it only retraces its way."""
        if z_um == self.at_um:
            return z_um
        if not self._may_go(z_um):
            raise DeviceFault(f"A position of {z_um:g} µm was not sent: the camera sees no light.")
        self._bench.settling.changing(BEAM if self.device.waits else "stage")
        going = partial(self._go, z_um)
        return going() if self.hand else self._bench.call("Moving the stage", going)  # a hand has no time limit

    def leave(self, z_um: float, words: str) -> None:
        """Park there, and not at the start, unless that would be new ground in the dark."""
        self.end_um, self._end_words = z_um, words

    def park(self) -> None:
        """Called on the driver's thread, unless a hand turns the stage."""
        if not self._may_go(self.end_um):
            self.leave(*self._home)
        if self.visited_um and not self._astray and self.at_um != self.end_um:
            self._go(self.end_um)

    @property
    def state(self) -> str:
        """Once it is parked."""
        if not self.visited_um:
            return "The stage was not moved."
        if self._astray:
            return f"The stage was left there; it began at {self.start_um:g} µm."
        return (self.hand and self.hand.directions(self.end_um)) or f"The stage is {self._end_words}."

    def _may_go(self, z_um: float) -> bool:
        _refuse_outside("A position in µm", z_um, *self.travel_um)
        return self._bench.lit or min(self.visited_um, default=math.inf) <= z_um <= max(self.visited_um)

    def _go(self, z_um: float) -> float:
        from_um = self.start_um if self.at_um is None else self.at_um
        passed_um = [self.start_um, z_um, *self.visited_um]
        self.visited_um, self.at_um = [min(passed_um), max(passed_um)], None
        self.device.move(float(z_um))
        slack_um = ARRIVAL_RAD * self.um_per_rad
        self.at_um = found_um = self._resting_um(z_um)
        if not abs(found_um - z_um) <= max(ARRIVAL_SHARE * abs(z_um - from_um), slack_um):
            stalled = min(from_um, z_um) - slack_um <= found_um <= max(from_um, z_um) + slack_um
            self._astray = not stalled and self.start_um != 0  # zero is the same in any unit and direction
            self.leave(*self._home)
            raise DeviceFault(
                f"The stage was sent from {from_um:g} to {z_um:g} µm, but reports {found_um:g} µm: check that nothing "
                "blocks it, that a move ends only on arrival, and that moves and positions count alike, in µm."
            )
        return found_um

    def _resting_um(self, z_um: float) -> float:
        """Some drivers return while the stage is on its way, so it is read until it is there or comes no nearer."""
        near_um, missed_um = STEP_RAD * self.um_per_rad, math.inf
        while (found_um := self.device.position_um()) is not None and near_um < abs(found_um - z_um) < missed_um:
            missed_um = abs(found_um - z_um) - near_um
            sleep(READ_BACK_S)
        return z_um if found_um is None else found_um


def _refuse_outside(what: str, values: float | Array, least: float, most: float) -> None:
    for value in np.ravel(values).tolist():
        if not least <= value <= most:
            raise DeviceFault(f"{what} of {value:g} was not sent: the declared range is {least:g} to {most:g}.")
