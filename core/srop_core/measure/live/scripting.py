"""Live results for scripts."""

import os
from collections.abc import Iterable

from numpy.typing import ArrayLike

from srop_core.errors import InputError
from srop_core.hardware.choose import source_named
from srop_core.hardware.contract import Controls, Frame, Source
from srop_core.hardware.devices_file import LiveDevicesFile, grey_frame
from srop_core.io.calibration import load_arrays
from srop_core.measure.live.conditions import LIVE_METHOD, Captures, with_method
from srop_core.measure.live.loop import MOST_AVERAGED, LiveLoop
from srop_core.measure.live.trend import Trend
from srop_core.result import Result
from srop_core.settings import Setup
from srop_core.settings.setup import checked_setup


class _Frames(Source):
    """Gives each of a script's frames once, and none while the solver is busy."""

    name = "The script"

    def __init__(self, frames: Iterable[ArrayLike]) -> None:
        self._frames = iter(frames)

    def read(self, timeout_s: float) -> Frame | None:
        try:
            return Frame(grey_frame(next(self._frames))) if timeout_s else None
        except Exception as error:  # StopIteration, or the script's own, which the loop would take for a lost frame
            self.ending = error
            return None


def live(
    source: object,
    setup: Setup,
    *,
    method: str = LIVE_METHOD,
    average: int = 1,
    exposure_ms: float | None = None,
    timeout_s: float = 15.0,
    scan: Result | None = None,
) -> LiveLoop:
    """An iterator of `Reading`s, each of the source's newest frame. Use it in a `with` block, which closes the source.

    `source` is as for `srop live --source`, an object with a devices file's names, or any iterable of frames.
    Without `exposure_ms`, the exposure is automatic. After `timeout_s` without a spot it raises InputError.
    A laser beam needs the result of its `scan`.
    """
    if average not in range(1, MOST_AVERAGED + 1):
        raise InputError(f"average is {average!r}: give a whole number from 1 to {MOST_AVERAGED}.")
    setup = with_method(checked_setup(setup), method)
    if isinstance(source, str):
        source = source_named(source)
    elif not isinstance(source, Source):
        of_frames = isinstance(source, Iterable) and not (hasattr(source, "grab") or isinstance(source, os.PathLike))
        source = _Frames(source) if of_frames else LiveDevicesFile(source)  # type: ignore[arg-type]
    loop = LiveLoop(source, setup, load_arrays(setup), captures=Captures(scan=scan), trend=Trend())
    loop.averaged, loop.auto_exposure, loop.timeout_s = average, exposure_ms is None, timeout_s
    return loop.open(Controls(exposure_ms))
