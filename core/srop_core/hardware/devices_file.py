"""A devices file: the user's own few functions round any vendor's driver. It is code, so only its name runs it."""

import math
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from threading import Event
from time import monotonic
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import (
    LEAST_REGION_PX,
    NEIGHBOUR_LIMIT,
    USUAL_EXPOSURE_MS,
    Controls,
    DeviceFault,
    Devices,
    Frame,
    Source,
)
from srop_core.hardware.driver import OPENING_S, USER_MODULE, DriverCall, DriverCalls, R, signals_withheld

STALE_S = 0.05  # a frame that has waited so long for Live gives way to the next, if that comes in time
_SIDES_PX = range(LEAST_REGION_PX, 8193)
_POSITIVE = "a number above zero, or leave it out", lambda value: 0 < value < math.inf
# The constants that a file may declare: the form of each, and the test of its numbers.
_CONSTANTS: dict[str, tuple[str, Callable[..., bool]]] = {
    "EXPOSURE_MS": ("(least, most), above zero, for expose()", lambda least, most: 0 < least <= most < math.inf),
    "TRAVEL_UM": ("(least, most), for move()", lambda least, most: -math.inf < least <= most < math.inf),
    "SLM_SHAPE": (
        f"(rows, columns), whole numbers from {_SIDES_PX[0]} to {_SIDES_PX[-1]}, for show()",
        lambda rows, columns: rows in _SIDES_PX and columns in _SIDES_PX,
    ),
    "ACTUATORS": ("their number, from 1 to 4096, for push()", lambda count: count in range(1, 4097)),
    "QUEUED_FRAMES": ("a whole number from 0 to 1000", lambda count: count in range(1001)),
    **dict.fromkeys(("FULL_SCALE_ADU", "TIMEOUT_S", "NEIGHBOUR_LIMIT"), _POSITIVE),
}


class DevicesFile(Source):
    """The camera, stage, SLM and mirror of a devices file, or of any object that has the same names."""

    sign_known = travel_is_safe = waits = True  # the file's author vouches for these
    neighbour_limit, queued_frames = NEIGHBOUR_LIMIT, None

    def __init__(self, place: object) -> None:
        self._path = Path(place).expanduser().absolute() if isinstance(place, str | os.PathLike) else None
        self._names: Any = place  # the user's own, untyped code
        self._owner = self._path.name if self._path else "the devices object"
        self.name, self._closing = f"The camera of {self._owner}", ExitStack()

    def open(self) -> None:
        """Runs the file, and checks its names. Its `close()` is called also if it fails after defining that."""
        if self._path:
            self._names = sys.modules[USER_MODULE] = ModuleType(USER_MODULE)
            self._names.__file__ = str(self._path)
            sys.path.insert(0, str(self._path.parent))  # a vendor's wrapper often lies beside it
            self._closing.callback(sys.path.remove, str(self._path.parent))
            self._closing.enter_context(signals_withheld())
        self._closing.callback(lambda: self._has("close") and self._names.close())
        if self._path:
            exec(_compiled(self._path), vars(self._names))
        if not self._has("grab"):
            raise InputError(f"{self._owner} has no grab(): define it, to return the camera's next frame.")
        if self._has("expose"):  # a file cannot be asked for its exposure, so this holds only once it has been set
            self.exposure_range_ms = self._declared("EXPOSURE_MS")
            self.controls = Controls(self.controls.exposure_ms or USUAL_EXPOSURE_MS)
        if self._has("move"):
            self.move, self.travel_um = self._names.move, self._declared("TRAVEL_UM")
        if self._has("show"):
            self.show, self.shape = self._names.show, self._declared("SLM_SHAPE", int)
        if self._has("push"):
            self.push, self.actuators = self._names.push, self._declared("ACTUATORS", int)
        for name in "QUEUED_FRAMES", "FULL_SCALE_ADU", "TIMEOUT_S", "NEIGHBOUR_LIMIT":
            if getattr(self._names, name, None) is not None:
                setattr(self, name.lower(), self._declared(name, int if name == "QUEUED_FRAMES" else float))

    def close(self) -> None:
        self._closing.close()

    def devices(self) -> Devices:
        return Devices(self, *(self if self._has(name) else None for name in ("move", "show", "push")))

    def grab(self, ending: Event | None = None) -> Array:
        return grey_frame(self._names.grab())

    def read(self, timeout_s: float) -> Frame | None:
        return Frame(self.grab())

    def adjust(self, request: Controls) -> None:
        if not (self._has("expose") and request.exposure_ms):
            raise InputError(f"{self.name} offers only an exposure, through expose(): set the rest in the file.")
        exposure_ms = min(max(request.exposure_ms, self.exposure_range_ms[0]), self.exposure_range_ms[1])
        self._names.expose(exposure_ms)
        self.controls = Controls(exposure_ms)

    def position_um(self) -> float | None:
        return float(self._names.position()) if self._has("position") else None

    def _has(self, name: str) -> bool:
        function = getattr(self._names, name, None)
        if function is not None and not callable(function):
            raise InputError(f"{name} in {self._owner} is not a function: define it with def, or rename it.")
        return function is not None

    def _declared(self, name: str, kind: type = float) -> Any:
        """One of `_CONSTANTS`, as a number or a pair of that kind."""
        (form, sound), value = _CONSTANTS[name], getattr(self._names, name, None)
        with suppress(TypeError, ValueError):
            if sound(*(numbers := np.array(value).ravel().tolist())):
                return tuple(map(kind, numbers)) if len(numbers) > 1 else kind(numbers[0])
        raise InputError(f"{name} in {self._owner} is {'missing' if value is None else repr(value)[:60]}: give {form}.")


class LiveDevicesFile(DevicesFile):
    """Makes the file's calls on the driver thread, since Live has no guard to outlast one that hangs."""

    _grab: DriverCall[Frame] | None = None

    def __init__(self, place: object) -> None:
        super().__init__(place)
        self._calls, self._opened = DriverCalls(), False

    def open(self) -> None:
        self._opened = True
        self._submit(f"Running {self._owner}", super().open, OPENING_S).result()
        if self.controls.exposure_ms:
            self.adjust(self.controls)

    def read(self, timeout_s: float) -> Frame | None:
        frame = self._take(timeout_s)
        return (self._take(timeout_s) or frame) if frame and monotonic() - frame.taken_s > STALE_S else frame

    def _take(self, timeout_s: float) -> Frame | None:
        """The next grab begins at once, and so runs while this frame is fitted."""
        begin = partial(self._submit, "Taking a frame", lambda: Frame(self.grab()))
        self._grab = grab = self._grab or begin()
        if not grab.ended(timeout_s):
            return None
        self._grab = None
        frame, self._grab = grab.result(), begin()
        return frame

    def adjust(self, request: Controls) -> None:
        grab, self._grab = self._grab, None
        if grab:  # it has the old exposure
            grab.result()
        self._submit("Setting the exposure", partial(super().adjust, request)).result()

    def close(self) -> None:
        if self._opened:
            self._opened, self._grab = False, None
            self._calls.insist("Closing the camera", super().close, self.timeout_s)  # it may be gone

    def _submit(self, what: str, function: Callable[[], R], timeout_s: float | None = None) -> DriverCall[R]:
        return self._calls.submit(what, function, timeout_s or self.timeout_s + self.controls.exposure_s)


def _compiled(path: Path) -> CodeType:
    try:
        return compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): give the name of a devices file.") from None
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python, {error}: correct it.") from None


def grey_frame(returned: object) -> Array:
    """A copy of what a camera returned, since drivers reuse their buffers. Colours are averaged."""
    frame = np.squeeze(np.array(returned))
    if frame.ndim == 3 and frame.shape[2] in (3, 4) and frame.dtype.kind in "uif":
        frame = frame[..., :3].mean(-1, dtype=np.float32)
    if frame.ndim != 2 or frame.dtype.kind not in "uif" or min(frame.shape) < LEAST_REGION_PX:
        found = "nothing" if returned is None else f"{frame.dtype} of shape {frame.shape}"
        raise DeviceFault(
            f"The camera returned {found}: grab() must return counts as (rows, columns), "
            f"at least {LEAST_REGION_PX} each way."
        )
    return frame
