"""An SLM and a mirror as the loop sees them: something with a setting, and planes through which it is measured."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from srop_core.arrays import Array
from srop_core.control.correction import Goal
from srop_core.control.exposure import AutoExposure, SpotFrame
from srop_core.control.focus import StageAxis
from srop_core.control.measuring import QUICK_METHOD, MapShapes, with_smooth_method
from srop_core.control.mirror import DRIFT_COST, MirrorCalibration, calibrate_mirror, last_noll_for, terms_suffice
from srop_core.control.planes import FocusPlanes, Planes, focused
from srop_core.control.slm import SlmCalibration, SlmLens, calibrate_slm
from srop_core.control.stored import AGAIN, CorrectorCalibration, save_corrector
from srop_core.errors import InputError
from srop_core.hardware.contract import MirrorDevice, SlmDevice
from srop_core.hardware.guard import GuardedBench
from srop_core.optics.geometry import LEAST_DEFOCUS_RAD, defocus_advice, defocus_rad

FIXED_DRIFT_COST = 0.1  # a camera that cannot follow the focus needs its defocus kept
BEST = "at its best correction"


class Corrector(ABC):
    """Once it is made, it is calibrated, in focus and at `rest`, the setting that corrects nothing."""

    calibration: CorrectorCalibration
    planes: Planes
    rest: Array
    before: SpotFrame  # the spot at rest
    kept: Array  # the pattern or the commands that will be left
    parked: Callable[[], Planes] | None = None  # gives a single plane, if that can stand for several

    def __init__(self, bench: GuardedBench, goal: Goal) -> None:
        self._bench, self._goal, self.shapes = bench, goal, MapShapes(bench)

    @abstractmethod
    def apply(self, setting: Array) -> None:
        """For the measurements that follow."""

    @abstractmethod
    def keep(self, setting: Array) -> float:
        """Has the bench left so, whatever happens. Returns the RMS of what that gets wrong, unseen by a measurement."""

    @abstractmethod
    def cancelling(self, setting: Array, error_rad: Array) -> tuple[Array, float]:
        """The setting that should cancel the error seen at `setting`, and the RMS that it should leave."""

    @abstractmethod
    def effect_rad(self, step: Array) -> Array:
        """The map by which this change of the setting should change the wavefront."""

    def hold(self) -> None:
        """Puts what was last kept on the device."""
        self._bench.send(self.calibration.kind, self.kept)

    def _adopt(self, calibration: CorrectorCalibration, new: bool) -> None:
        if new and self._goal.calibration:
            save_corrector(self._goal.calibration, calibration, self._bench.setup)
        self.calibration = self._bench.found = calibration
        self._bench.say(calibration.summary)


class SlmCorrector(Corrector):
    """Its setting is the phase that it adds, on the padded map. The lens that finds the focus stays in the pattern."""

    planes: FocusPlanes

    def __init__(self, bench: GuardedBench, goal: Goal, panel: SlmDevice, stored: SlmCalibration | None) -> None:
        super().__init__(bench, goal)
        if stored and stored.shape != panel.shape:
            raise InputError(f"{goal.calibration} is for a panel of {stored.shape} pixels, not {panel.shape}: {AGAIN}.")
        self._pattern_rad, camera = goal.pattern_rad(panel.shape), AutoExposure(bench)
        bench.leave("slm", dark := np.zeros(panel.shape, np.uint8), "blank")
        if stored and goal.grating_px:  # an iris may pass only the grating's first order
            slm, blank = stored, None
        else:
            bench.send("slm", dark)
            blank = camera.take()
            slm = stored or calibrate_slm(camera, panel.shape, blank)
        self._adopt(slm, new=not stored)
        if not slm.sign_verified:
            bench.doubt_sign()
        self._lens = lens = SlmLens(camera, slm, blank)
        if goal.grating_px:
            lens.grating_rad = goal.grating_rad(panel.shape)
        self.rest = np.zeros((self.shapes.padded.size,) * 2)
        if (uncorrected := slm.grey(lens.blaze_rad + self._pattern_rad)).any():
            bench.leave("slm", uncorrected, "without correction")
        if not blank or goal.grating_px or slm.carrier_waves:
            blank = lens.first_order(None if blank else bench.setup.camera.spot_px)
        self.before, self.planes = blank, focused(lens, bench.setup, blank)

    def apply(self, setting: Array) -> None:
        self._lens.under_rad = self._lens.slm.on_panel(setting, self.shapes.padded)

    def keep(self, setting: Array) -> float:
        slm = self._lens.slm
        added_rad = self._lens.blaze_rad + self.planes.focus * slm.lens_rad + self._pattern_rad
        self.kept, unseen_rad = slm.drawn(slm.on_panel(setting, self.shapes.padded) + added_rad)
        self._bench.leave("slm", self.kept, BEST if setting.any() else "without correction, but for the focus")
        return unseen_rad

    def cancelling(self, setting: Array, error_rad: Array) -> tuple[Array, float]:
        return setting - self.shapes.extended(error_rad), 0.0

    def effect_rad(self, step: Array) -> Array:
        return step[self.shapes.unpadded]


class MirrorCorrector(Corrector):
    """Its setting is its commands."""

    calibration: MirrorCalibration

    def __init__(self, bench: GuardedBench, goal: Goal, mirror: MirrorDevice, stored: MirrorCalibration | None) -> None:
        super().__init__(bench, goal)
        self._mirror, count, camera = mirror, mirror.actuators, AutoExposure(bench)
        if stored and len(stored.influence_rad) != count:
            raise InputError(f"{goal.calibration} is for {len(stored.influence_rad)} actuators, not {count}: {AGAIN}.")
        if goal.grating_px or goal.pattern is not None:
            raise InputError("A mirror shows no grating or pattern: give a target in its place.")
        setup = bench.setup.changed(solver={"last_noll": max(bench.setup.solver.last_noll, last_noll_for(count))})
        # No hand could keep up with two moves an actuator.
        axis = StageAxis(camera) if bench.devices.stage and not bench.wiring.ask else None
        if not axis and camera.patch:
            raise InputError("A scene needs several focus positions: give the mirror's bench a motorised stage.")
        if not axis and not (setup.diversity.frames == 1 and abs(defocus_rad(setup)[0]) >= LEAST_DEFOCUS_RAD):
            raise InputError(
                "Without a motorised stage, a mirror needs the camera fixed out of focus, and that one defocus in the "
                f"setup. {defocus_advice(setup)}"
            )
        self.rest = np.zeros(count)
        bench.leave("mirror", self.rest, "at rest")
        self.apply(self.rest)
        if not axis and goal.keep_running and terms_suffice(count):  # that method has the tracker's fast fit
            setup = with_smooth_method(setup, QUICK_METHOD)
        self.planes = focused(axis, setup) if axis else Planes(camera, setup)
        if isinstance(self.planes, FocusPlanes) and terms_suffice(count) and not camera.patch:
            self.parked = self.planes.parked
        self.before = self.planes.in_focus()
        self._adopt(stored or calibrate_mirror(self.planes, mirror), new=not stored)
        bench.neighbours = self.calibration.neighbours

    def apply(self, setting: Array) -> None:
        self._bench.send("mirror", setting)

    def keep(self, setting: Array) -> float:
        self.kept = setting
        self._bench.leave("mirror", setting, BEST if setting.any() else "at rest")
        if self._goal.stay and self._bench.stage and isinstance(self.planes, FocusPlanes):
            self._bench.stage.leave(self.planes.reachable_focus, "at best focus")
        return 0.0

    def hold(self) -> None:
        super().hold()
        if (stage := self._bench.stage) and isinstance(self.planes, FocusPlanes):
            stage.move(stage.end_um if self._bench.lit else stage.start_um)

    def cancelling(self, setting: Array, error_rad: Array) -> tuple[Array, float]:
        cost = DRIFT_COST if isinstance(self.planes, FocusPlanes) else FIXED_DRIFT_COST
        return self.calibration.cancelling(setting, error_rad, self._mirror.neighbour_limit, cost)

    def effect_rad(self, step: Array) -> Array:
        return np.tensordot(step, self.calibration.influence_rad, 1)


def corrector_of(bench: GuardedBench, goal: Goal, stored: CorrectorCalibration | None) -> Corrector:
    """That of the open bench. The goal's exports are checked against its kind before anything moves."""
    slm = bench.devices.slm if goal.corrector != "mirror" else None
    mirror = bench.devices.mirror if goal.corrector != "slm" else None
    if not (slm or mirror):
        raise InputError(
            f"The bench has no {goal.corrector or 'corrector'}: define show() and SLM_SHAPE, or push() and ACTUATORS, "
            "or name the SLM's screen."
        )
    if slm and mirror and not stored:
        raise InputError("The bench has both an SLM and a mirror: choose the corrector, slm or mirror.")
    if slm and not isinstance(stored, MirrorCalibration):
        goal.check_exports("slm")
        return SlmCorrector(bench, goal, slm, stored)
    if mirror and not isinstance(stored, SlmCalibration):
        goal.check_exports("mirror")
        return MirrorCorrector(bench, goal, mirror, stored)
    raise InputError(f"{goal.calibration} belongs to another kind of corrector: {AGAIN}.")
