"""The closed loop. Only a trusted measurement moves the corrector, and the best state is always ready to be left."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.control.correction import Correction, Ending, Goal, LoopRound
from srop_core.control.correctors import Corrector, corrector_of
from srop_core.control.exposure import NoSpot, SpotFrame
from srop_core.control.measuring import Untrusted, rms_rad
from srop_core.control.mirror import NO_RESPONSE
from srop_core.control.stored import keep_correction, load_corrector
from srop_core.errors import InputError
from srop_core.hardware.contract import Stopped
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.stage import lacks_cone
from srop_core.io.atomic import check_outputs, outputs_of
from srop_core.result import Result

LEAST_GAIN_RAD2 = 0.015**2  # 0.02 % of Strehl ratio: a step that promises or brings less is not worth its frames
GROWTH, GROWTH_RAD = 1.2, 0.02  # beyond both, a rise is not noise
CLEAR_STEP_RAD, LEAST_RESPONSE = 0.1, 0.3  # steps that should add up to this RMS must show this share of it
MOST_FAILURES = 2  # steps that did harm, with no good one between them
DRIFT_GAIN = 0.6  # once settled: follows drift, and averages the noise
PATIENCE_S, RETRY_S = 60.0, 1.0  # while it keeps running, it waits so long for a trusted measurement
MOST_LISTED = 2000
LOOKING_S, STORING_S = 1.0, 10.0  # a loop that keeps running renews its picture, and its file, only so often
AT_STROKE = 0.99
VIEW_RADII, LEAST_VIEW = 3.0, 10.0  # the half width of the spots' pictures: in RMS radii before, and in λ·F
ENDINGS = {
    "settled": "The residual has stopped falling.",
    "rounds": "The last round was reached while the residual still fell.",
    "grew": "The residual grew twice, so the best state was restored: calibrate again, or check the bench for drift.",
    "stopped": "Stopped.",
}


def correction(bench: GuardedBench, goal: Goal) -> Correction:
    """Opens the bench, calibrates its corrector unless that is stored, closes the loop, and closes the bench.

    A stop after the first round is an ending like any other.
    """
    if lacks_cone(bench.setup):
        raise InputError("A correction needs an aperture and its f-number: enter that, or let Acquire find it first.")
    bench.setup = bench.setup.changed(camera={"axis_px": None})
    target_rad, stored = goal.target_rad(bench.setup), None
    if goal.calibration and Path(goal.calibration).exists() and not goal.recalibrate:
        stored = load_corrector(goal.calibration, bench.setup)
    else:
        check_outputs(outputs_of("corrector's calibration", goal.calibration))
    with bench:
        outcome = _Loop(bench, goal, corrector_of(bench, goal, stored), target_rad).run()
    bench.found = outcome = replace(outcome, exposures=bench.exposures, state=bench.state)
    return outcome


class _Measured(NamedTuple):
    setting: Array
    result: Result
    error_rad: Array
    residual_rad: float  # no less than the map's own expected error
    within_noise: bool  # that error exceeds what the map shows, so acting on it would do more harm than good


class _Loop:
    """An integrator, whose gain is halved by each step that does harm."""

    def __init__(self, bench: GuardedBench, goal: Goal, corrector: Corrector, target_rad: Array) -> None:
        self._bench, self._goal, self._corrector, self._target_rad = bench, goal, corrector, target_rad
        self._rounds: deque[LoopRound] = deque(maxlen=MOST_LISTED)
        self._stored_s = self._looked_s = -math.inf
        self._spot_before = self._view(corrector.before)
        self._spot_after: Array | None = None
        self._planes = corrector.planes  # its own, for which a single one stands in while it is parked
        self._bias_rad: Array | float = 0.0  # of that one's map against theirs
        bench.say("Measuring")
        self._first = self._responded = self._measure(corrector.rest)
        self._keep(self._first)

    def run(self) -> Correction:
        ending: Ending
        try:
            self._record(self._first, kept=True)
            ending = self._descend()
            self._look()
            text = ENDINGS[ending]
        except Untrusted as error:
            ending, text = "untrusted", str(error)
        except (Stopped, KeyboardInterrupt):
            ending, text = "stopped", ENDINGS["stopped"]
        finally:
            self._store()
        return self._outcome(ending, " ".join([text, *self._remarks()]))

    def _descend(self) -> Ending:
        goal, lowest_rad, gain, failures, settled = self._goal, self._kept.residual_rad, 1.0, 0, False
        while True:
            kept = self._kept
            aim, promised_rad = self._corrector.cancelling(kept.setting, kept.error_rad)
            idle = kept.within_noise or kept.residual_rad**2 - promised_rad**2 < LEAST_GAIN_RAD2
            if not goal.keep_running and (idle or settled or self._rounds[-1].number >= goal.rounds):
                return "settled" if idle or settled else "rounds"
            if idle or settled:
                gain = min(gain, DRIFT_GAIN)
                if monotonic() > self._looked_s + LOOKING_S:
                    self._look()
                    self._park()
                self._hold(goal.interval_s)
            now = self._measure_patiently(kept.setting + (0 if idle else gain) * (aim - kept.setting))
            self._check_response(now)
            if now.residual_rad <= GROWTH * lowest_rad + GROWTH_RAD:
                settled = kept.residual_rad**2 - now.residual_rad**2 < LEAST_GAIN_RAD2
                if not settled:
                    gain, failures = min(1.0, 2 * gain), 0
                lowest_rad = min(lowest_rad, now.residual_rad)
                self._record(now, kept=now.residual_rad < kept.residual_rad or goal.keep_running)
                continue
            # Either the step did harm or the bench has changed. Measuring the earlier state again tells which.
            self._record(now, kept=False)
            self._record(again := self._measure_patiently(kept.setting), kept=True)
            lowest_rad, settled = again.residual_rad, False
            if again.residual_rad < now.residual_rad - GROWTH_RAD / 2:
                gain, failures = gain / 2, failures + 1
                if failures >= MOST_FAILURES:
                    return "grew"
            elif not failures:
                gain = 1.0

    def _check_response(self, now: _Measured) -> None:
        """Without this, the loop would drive a dead corrector ever harder."""
        earlier, corrector = self._responded, self._corrector
        expected_rad = rms_rad(corrector.shapes.of(corrector.effect_rad(now.setting - earlier.setting)))
        if expected_rad < CLEAR_STEP_RAD:
            return
        if rms_rad(now.error_rad - earlier.error_rad) < LEAST_RESPONSE * expected_rad:
            again = self._measure_patiently(earlier.setting)  # the steps may just have kept up with a drift
            if rms_rad(now.error_rad - again.error_rad) < LEAST_RESPONSE * expected_rad:
                self._keep(again)
                raise InputError(NO_RESPONSE)
        self._responded = now

    def _measure(self, setting: Array) -> _Measured:
        corrector = self._corrector
        corrector.apply(setting)
        corrector.planes.refocus(result := corrector.planes.measure())
        error_rad = corrector.shapes.of(result.phase_rad - self._target_rad) - self._bias_rad
        shown_rad, uncertainty_rad = rms_rad(error_rad), result.error_rad or 0.0
        return _Measured(setting, result, error_rad, max(shown_rad, uncertainty_rad), uncertainty_rad > shown_rad)

    def _measure_patiently(self, setting: Array) -> _Measured:
        """A loop that keeps running outlasts a hand in the beam, and holds its state meanwhile."""
        until_s = monotonic() + PATIENCE_S
        while True:
            try:
                return self._measure(setting)
            except (Untrusted, NoSpot) as error:
                if not self._goal.keep_running or monotonic() > until_s:
                    raise
                self._corrector.planes, self._bias_rad = self._planes, 0.0
                self._hold(RETRY_S, str(error))
                setting = self._kept.setting

    def _park(self) -> None:
        """A loop that never pauses follows the drift in one plane: at the camera's rate, and sparing the stage."""
        corrector = self._corrector
        if corrector.parked and corrector.planes is self._planes and not self._goal.interval_s:
            with suppress(Untrusted, NoSpot):
                corrector.planes = corrector.parked()
                kept, single = self._kept, self._measure(self._kept.setting)
                bias_rad = single.error_rad - kept.error_rad
                # More than their errors explain is a change of the bench, which must be corrected and not subtracted.
                if rms_rad(bias_rad) < GROWTH_RAD + math.hypot(*(one.result.error_rad or 0 for one in (kept, single))):
                    self._bias_rad = bias_rad
                    return
            corrector.planes = self._planes

    def _hold(self, seconds: float, why: str = "") -> None:
        self._corrector.hold()
        self._say(f"Holding the correction. {why}".rstrip())
        self._bench.pause(seconds)

    def _keep(self, now: _Measured) -> None:
        self._kept, self._residual_rad = now, math.hypot(now.residual_rad, self._corrector.keep(now.setting))

    def _record(self, now: _Measured, kept: bool) -> None:
        if kept:
            self._keep(now)
        if monotonic() > self._stored_s + STORING_S:
            self._store()
        number = self._rounds[-1].number + 1 if self._rounds else 0
        self._rounds.append(entry := LoopRound(number, self._residual_rad if kept else now.residual_rad, kept))
        self._say(f"Round {number}: {entry.residual_rad:.3f} rad RMS" + ("" if kept else ", which is no better"))

    def _say(self, text: str) -> None:
        self._bench.found = self._outcome("running", "")
        self._bench.say(text)

    def _outcome(self, ending: Ending, text: str) -> Correction:
        return Correction(
            calibration=self._corrector.calibration,
            setting=self._corrector.kept,
            result=self._kept.result,
            error_rad=self._kept.error_rad,
            residual_rad=self._residual_rad,
            first_residual_rad=self._first.residual_rad,
            rounds=tuple(self._rounds),
            ending=ending,
            text=text,
            spot_before=self._spot_before,
            spot_after=self._spot_after,
        )

    def _store(self) -> None:
        if self._kept.setting.any():
            keep_correction(self._bench, self._corrector.calibration.kind, self._corrector.kept, self._residual_rad)
            self._stored_s = monotonic()

    def _look(self) -> None:
        """The spot of the kept state. It is only a picture, so a loop that keeps running can do without."""
        if self._corrector.planes is not self._planes:  # parked out of focus
            return
        self._corrector.apply(self._kept.setting)
        self._looked_s = monotonic()
        try:
            self._spot_after = self._view(self._corrector.planes.in_focus())
        except NoSpot:
            if not self._goal.keep_running:
                raise

    def _view(self, shot: SpotFrame) -> Array:
        """The surroundings of the spot, in counts a millisecond above the background, so that two can be compared."""
        camera, radius_px = self._corrector.planes.camera, self._corrector.before.spot.radius_px
        half_px = shot.spot.room_px if camera.patch else max(VIEW_RADII * radius_px, LEAST_VIEW * camera.sampling)
        window = tuple(slice(max(0, round(at - half_px)), round(at + half_px)) for at in shot.spot.centre_px)
        return (shot.frame[window].astype(np.float32) - shot.spot.background_adu) / shot.exposure_ms

    def _remarks(self) -> list[str]:
        kept, remarks = self._kept, []
        if self._corrector.calibration.kind == "mirror" and (count := int(np.sum(abs(kept.setting) > AT_STROKE))):
            remarks.append(f"{count} of the actuators {'is' if count == 1 else 'are'} at the end of the stroke.")
        if kept.within_noise and kept.residual_rad > GROWTH_RAD:
            remarks.append("What is left is lost in the measurement's own error, which stands for the residual.")
        if self._target_rad.any() and not kept.result.sign_verified:
            remarks.append("The sign is not verified, so the target's even terms may be reversed.")
        return remarks + [reason.text for reason in kept.result.reasons if reason.level == "doubtful"]
