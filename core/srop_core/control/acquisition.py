"""A measurement from frames that SROP chooses and takes itself."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.control.exposure import AutoExposure
from srop_core.control.focus import MOST_FRAMES, CausticScan, StageAxis
from srop_core.control.measuring import (
    QUICK_METHOD,
    SMOOTH_METHODS,
    Untrusted,
    distrust,
    solved,
    stoppable,
)
from srop_core.control.planes import focused
from srop_core.errors import InputError
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.stage import lacks_cone
from srop_core.io.atomic import PathLike, check_outputs, outputs_of
from srop_core.io.calibration import check_calibration_name, save_calibration
from srop_core.measure.calibrate import Calibrating
from srop_core.optics.geometry import Geometry
from srop_core.result import Result
from srop_core.settings import SetupArrays

USUAL_PLANES = 4  # the inner two tell the image's scale from the stage's
HAND_PLANES = 2  # each costs a walk to the bench
CALIBRATION_PLANES = 9  # a calibration fits the pupil's amplitude and fine structure too
MOST_PLANES = 41


class Acquired(NamedTuple):
    """The whole `frames` go with `result.setup`. `focus_um` is the stage's position of best focus, or of the waist."""

    result: Result
    frames: Array
    focus_um: float
    arrays: SetupArrays = SetupArrays()
    state: str = ""  # in which the devices were left


def acquisition(
    bench: GuardedBench, count: int | None = None, stay: bool = False, calibrate: PathLike | None = None
) -> Acquired:
    """Opens the bench, takes `count` planes through the focus, and closes it. With `stay` it ends at best focus.

    With `calibrate`, they are a calibration stack, and the calibration is written to that file. A laser beam gets the
    planes of ISO 11146, and `count` at most.
    """
    beam = bench.setup.is_beam
    if count is None:
        usual = HAND_PLANES if bench.wiring.ask else USUAL_PLANES
        count = MOST_FRAMES if beam else CALIBRATION_PLANES if calibrate else usual
    if calibrate:
        if lacks_cone(bench.setup) or bench.setup.source.kind == "scene":
            raise InputError("A calibration needs a point source, such as a pinhole or a bead, and the f-number.")
        check_calibration_name(calibrate)
        check_outputs(outputs_of("calibration", calibrate))
        bench.setup = bench.setup.changed(bench={"calibration_file": None})
        bench.arrays = replace(bench.arrays, calibration=None)
    if bench.setup.analysis.focus == "auto":  # SROP chooses where the focus is, so no calibration or reference fixes it
        bench.setup = bench.setup.changed(analysis={"focus": "best"})
    if count not in range(2, MOST_PLANES + 1):
        raise InputError(f"planes is {count}: give a whole number from 2 to {MOST_PLANES}.")
    with bench:
        axis = StageAxis(AutoExposure(bench))
        bench.say("Finding the focus")
        scan = _beam if beam else _unknown_cone if lacks_cone(bench.setup) else partial(_spot, calibrate=calibrate)
        acquired = scan(bench, axis, count)
        if stay and not distrust(acquired.result):
            axis.stage.leave(float(np.clip(acquired.focus_um, *axis.span)), "at the waist" if beam else "at best focus")
    return acquired._replace(arrays=bench.arrays, state=bench.state)


def _beam(bench: GuardedBench, axis: StageAxis, most: int) -> Acquired:
    frames, setup, _ = CausticScan(axis).take_beam(most)
    result = solved(bench, frames, setup)
    assert result.beam
    return Acquired(result, frames, result.beam.waist_at_um)


def _unknown_cone(bench: GuardedBench, axis: StageAxis, count: int) -> Acquired:
    """For a lens of unknown f-number. That of a first scan only serves to choose the frames."""
    axis.start, na = CausticScan(axis).cone()
    rough = bench.setup.changed(optics={"na": na}, diversity={"position_um": None})
    axis.camera.sampling = Geometry.of(rough).sampling
    (planes := focused(axis, rough)).take(count)
    frames, setup, _ = axis.described(planes.last, bench.setup, "position_um")
    result = solved(bench, frames, setup)
    focus_um = {one.key: one.value for one in result.fitted}.get("focus_at_um", planes.focus)
    return Acquired(replace(result, declared=None), frames, focus_um)


def _spot(bench: GuardedBench, axis: StageAxis, count: int, calibrate: PathLike | None) -> Acquired:
    """For a spot or a scene. Spherical aberration parts the smallest spot from best focus, which a solve finds."""
    planes = focused(axis, bench.setup)
    bench.say("Refining the focus")
    first_defocus = planes.defocus
    try:
        planes.refocus(planes.measure(QUICK_METHOD))
        planes.fresh = planes.last
    except Untrusted:  # so the defocus was not at fault, and the setup's own method may yet succeed
        planes.defocus = first_defocus
    bench.say("Taking frames")
    frames, setup, _ = planes.take(count)
    if calibrate:
        bench.say("Calibrating")
        with stoppable(bench):
            result = (calibrating := Calibrating(frames, setup, bench.arrays)).run()
        save_calibration(calibrating.calibration(result), calibrate)
    else:
        result = solved(bench, frames, setup)
    if not distrust(result) and result.method in SMOOTH_METHODS:
        planes.refocus(result)
    return Acquired(result, frames, planes.focus)
