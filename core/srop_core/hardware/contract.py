"""What a camera, a stage, an SLM and a mirror offer. One thread opens each, makes every call, and closes it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from textwrap import shorten
from threading import Event
from time import monotonic
from types import ModuleType
from typing import NamedTuple, Protocol

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.installation import pip_line
from srop_core.settings import Setup, SetupArrays

Span = tuple[float, float]  # least and most
LEAST_REGION_PX = 16
USUAL_EXPOSURE_MS = 10.0  # where a search for the exposure begins
USUAL_RANGE_MS = (0.01, 2000.0)  # for a camera that states none, and takes the nearest exposure that it can
TIMEOUT_S = 30.0  # a slow stage crosses its travel in this time
NEIGHBOUR_LIMIT = 1.0  # half of the commands' range, for a mirror that states none
_READ_S = 0.1
_LONGEST_MESSAGE = 400


class Stopped(Exception):
    """The user asked to stop."""


class DeviceFault(InputError):
    """A device failed, hung or was asked for what it cannot do."""


class FailedFrame(InputError):
    """One frame was lost, but the source still works."""


class FailedOldFrame(FailedFrame):
    """A file from before the start cannot be read, which loses nothing of the present part."""


class Region(NamedTuple):
    """A region of interest, in pixels of the whole sensor."""

    top: int
    left: int
    rows: int
    columns: int

    def within(self, rows: int, columns: int) -> "Region":
        """The nearest region that a sensor of this size can give."""
        top, left = (max(0, min(at, n - LEAST_REGION_PX)) for at, n in ((self.top, rows), (self.left, columns)))
        height, width = max(self.rows, LEAST_REGION_PX), max(self.columns, LEAST_REGION_PX)
        return Region(top, left, min(height, rows - top), min(width, columns - left))

    def of(self, frame: Array) -> Array:
        return frame[self.top : self.top + self.rows, self.left : self.left + self.columns]


WHOLE_SENSOR = Region(0, 0, 2**20, 2**20)


@dataclass(frozen=True)
class Controls:
    """A camera's settings. None is one that it lacks or, in a request, one to leave alone."""

    exposure_ms: float | None = None
    gain: float | None = None  # in the camera's own unit, which is mostly dB
    region: Region | None = None

    @property
    def exposure_s(self) -> float:
        return (self.exposure_ms or 0) / 1e3

    def updated(self, request: "Controls") -> "Controls":
        return replace(self, **{key: value for key, value in vars(request).items() if value is not None})


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure, which its receiver may keep."""

    counts_adu: Array
    name: str = ""
    skipped: int = 0  # older frames that were dropped for this one
    taken_s: float = field(default_factory=monotonic)
    existing: bool = False  # its file was there before the start, and so shows whatever was on the bench then


class Source:
    """A camera, or anything else that gives frames: the newest to `read`, or a new one to `grab`.

    `open` and `read` raise InputError when it is gone. It can then be closed and opened again.
    """

    name: str
    controls = Controls()  # as read back from the camera
    full_scale_adu: float | None = None
    suited_gain: float | None = None  # the gain setting that `suited` describes, if the source knows it
    exposure_range_ms: Span = USUAL_RANGE_MS
    timeout_s = TIMEOUT_S  # of the slowest call, beyond the exposure
    ending: Exception | None = None  # why a source of so many frames has no more
    queued_frames: int | None = 0  # that `grab` may give before a new exposure; None if that has to be found out

    def open(self) -> None:
        """Take hold of the device."""

    def read(self, timeout_s: float) -> Frame | None:
        """The newest frame that has not been read yet, or None if none comes in time."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the device. This is harmless when it is closed or gone."""

    def grab(self, ending: Event) -> Array:
        """The counts of the next frame; a camera that streams first drops the older ones. `ending` ends the wait."""
        while not ending.is_set():
            with suppress(FailedFrame):
                if frame := self.read(_READ_S):
                    return frame.counts_adu
        raise Stopped

    def devices(self) -> "Devices":
        """The open camera, ready to `grab`, with whatever else its driver reaches."""
        return Devices(self)

    def adjust(self, request: Controls) -> None:
        """Come as near to the request as the camera can."""
        raise InputError(f"{self.name} has no exposure, gain or region to set: use the camera's own software.")

    def suited(self, setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
        """The setup that describes one frame of this source."""
        refuse_scene(setup)
        if (count := len(setup.diversity.defocus)) > 1:
            raise InputError(f"The defocus has {count} values, but live frames come singly: give the camera's own.")
        return setup, arrays

    def watches(self, path: Path) -> bool:
        """Whether a file written there would be taken for a frame."""
        return False

    @contextmanager
    def _driver(self, fault: str = "stopped answering", cure: str = "check its cable and power") -> Iterator[None]:
        """Round calls into a maker's library. They share no class of error, so any becomes one sentence."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.name} {fault} ({driver_message(error.__cause__ or error)}): {cure}.") from None


class StageDevice(Protocol):
    """Positions are absolute, in the space and with the sign of `defocus_um`."""

    travel_is_safe: bool  # and not merely what the mechanics allow
    sign_known: bool
    waits: bool  # until it has settled, and not only until it has arrived

    @property
    def travel_um(self) -> Span:
        """Infinite if the stage states none."""

    def position_um(self) -> float | None:
        """None if it cannot be asked."""

    def move(self, z_um: float) -> None:
        """Returns on arrival."""


class SlmDevice(Protocol):
    """A phase panel of (rows, columns)."""

    shape: tuple[int, int]
    waits: bool  # until the pattern has settled

    def show(self, grey: Array) -> None:
        """Shows a uint8 pattern."""


class MirrorDevice(Protocol):
    """A deformable mirror."""

    actuators: int
    neighbour_limit: float  # the largest difference between the commands of adjacent actuators

    def push(self, commands: Array) -> None:
        """One value an actuator, from -1 to 1; 0 is at rest."""


class Devices(NamedTuple):
    """An open bench."""

    camera: Source
    stage: StageDevice | None = None
    slm: SlmDevice | None = None
    mirror: MirrorDevice | None = None


def refuse_scene(setup: Setup) -> None:
    """For whatever solves single frames."""
    if setup.source.kind == "scene":
        raise InputError(
            "Live solves one frame at a time, and a scene needs several: set the source to point, or use Acquire."
        )


def extra(module: str, package: str, name: str) -> ModuleType:
    """An optional camera library."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"The {name} source needs {package}, which did not load ({error}): run {pip_line(package)}"
        ) from None


def driver_message(error: BaseException) -> str:
    """All its lines, since the cause is seldom on the first, fit for the middle of a sentence."""
    lines = (line.split(" : ")[0].strip(". ") for line in str(error).splitlines())  # GenICam adds its source file
    return shorten("; ".join(filter(None, lines)), _LONGEST_MESSAGE, placeholder="…") or type(error).__name__
