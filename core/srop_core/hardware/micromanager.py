"""The current camera, focus stage and SLM of a Micro-Manager configuration, through pymmcore-plus."""

import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import Event
from time import monotonic, sleep
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import USUAL_RANGE_MS, Controls, Devices, Frame, Region, Source, Span, extra
from srop_core.io.atomic import write_whole
from srop_core.io.installation import user_folder

BUFFER_MB = 128
_GAIN = "Gain"
_SAME_UM = 0.1
_POLL_S = 0.002  # adds little to the delay of a camera at 100 frames a second

DIRECTIONS = "away", "towards"  # where the camera goes, seen from the lens, as the position rises
DIRECTIONS_FORMAT = 1
_DIRECTIONS_FILE = "stage-directions.json"


class MicroManagerCamera(Source):
    """The current camera of a Micro-Manager hardware configuration."""

    def __init__(self, configuration: str | Path) -> None:
        self._path = Path(configuration).expanduser()
        self.name = f"The camera of {self._path.name}"
        self.core: Any = None
        self._streaming = True

    def open(self) -> None:
        try:
            in_python = b"#py " in self._path.read_bytes()
        except OSError as error:
            raise InputError(
                f"{self._path} cannot be read ({error.strerror}): give Micro-Manager's .cfg file."
            ) from None
        os.environ.setdefault("PYMM_SIGNALS_BACKEND", "psygnal")  # or it makes Qt objects on this thread
        os.environ.setdefault("PYMM_LOG_LEVEL", "CRITICAL")  # its faults reach the user as one sentence
        module = "pymmcore_plus.experimental.unicore" if in_python else "pymmcore_plus"
        library = extra(module, "pymmcore-plus", "micromanager")
        with self._driver("cannot be opened", "close Micro-Manager, and install its adapters with mmcore install"):
            self.core = library.UniMMCore() if in_python else library.CMMCorePlus()
            self.core.loadSystemConfiguration(str(self._path))
            if not self.core.getCameraDevice():
                raise InputError(f"{self._path} names no camera: add one in Micro-Manager's configuration wizard.")
            self.core.setCircularBufferMemoryFootprint(BUFFER_MB)
            # Four bytes of grey are floating-point numbers, with no top of their own.
            self._floats = (self.core.getBytesPerPixel(), self.core.getNumberOfComponents()) == (4, 1)
            self.full_scale_adu = None if self._floats else 2.0 ** self.core.getImageBitDepth() - 1
            if limits_ms := _limits(self.core, self.core.getCameraDevice(), "Exposure"):
                self.exposure_range_ms = max(limits_ms[0], USUAL_RANGE_MS[0]), max(*limits_ms, USUAL_RANGE_MS[0])
        self.adjust(Controls())

    def devices(self) -> Devices:
        core, self._streaming = self.core, False
        core.stopSequenceAcquisition()
        stage = FocusDrive(core, self._path.resolve()) if core.getFocusDevice() else None
        return Devices(self, stage, _CorePanel(core) if core.getSLMDevice() else None)

    def grab(self, ending: Event) -> Array:
        self.core.snapImage()
        return self._grey(self.core.getImage())

    def read(self, timeout_s: float) -> Frame | None:
        deadline_s = monotonic() + timeout_s
        with self._driver():
            while (frame := self._newest()) is None:
                if not self.core.isSequenceRunning():
                    if not self.core.isBufferOverflowed():
                        raise InputError(f"{self.name} was unplugged or has stopped: check its cable and power.")
                    self._start()
                if monotonic() >= deadline_s:
                    return None
                sleep(_POLL_S)
        return frame

    def _newest(self) -> Frame | None:
        """A full buffer, as after a slow solve, makes some adapters stop and others empty it under our hands."""
        if self.core.isBufferOverflowed() and not self.core.isSequenceRunning():
            return None  # what it holds is old
        image, count = None, 0
        with suppress(IndexError):
            for _ in range(self.core.getRemainingImageCount()):
                image, count = self.core.popNextImage(), count + 1
        return None if image is None else Frame(self._grey(image), skipped=count - 1)

    def _grey(self, image: Array) -> Array:
        if self._floats and image.dtype == np.uint32:  # pymmcore knows only their size
            image = image.view(np.float32)
        return np.array(image) if image.ndim == 2 else image[..., :3].mean(-1, dtype=np.float32)

    def _start(self) -> None:
        self.core.clearCircularBuffer()
        self.core.startContinuousSequenceAcquisition(0)

    def close(self) -> None:
        core, self.core = self.core, None
        if core is not None:
            for release in (core.stopSequenceAcquisition, core.unloadAllDevices):
                with suppress(Exception):  # a camera that is gone cannot be stopped
                    release()

    def adjust(self, request: Controls) -> None:
        core = self.core
        with self._driver("refused the setting", "try another value"):
            camera = core.getCameraDevice()
            has_gain = core.hasProperty(camera, _GAIN) and not core.isPropertyReadOnly(camera, _GAIN)
            if core.isSequenceRunning():
                core.stopSequenceAcquisition()
            try:
                if request.exposure_ms is not None:
                    core.setExposure(request.exposure_ms)
                if request.gain is not None and has_gain:
                    gain = float(np.clip(request.gain, *(_limits(core, camera, _GAIN) or (-math.inf, math.inf))))
                    core.setProperty(camera, _GAIN, int(gain) if gain.is_integer() else gain)
                if request.region is not None:
                    core.clearROI()
                    sensor = Region(0, 0, core.getImageHeight(), core.getImageWidth())
                    if (region := request.region.within(sensor.rows, sensor.columns)) != sensor:
                        core.setROI(region.left, region.top, region.columns, region.rows)
            finally:
                left, top, columns, rows = core.getROI()
                self.controls = Controls(core.getExposure(), None, Region(top, left, rows, columns))
                if has_gain:
                    with suppress(ValueError):  # gain modes that have names are left to the configuration file
                        self.controls = replace(self.controls, gain=float(core.getProperty(camera, _GAIN)))
                if self._streaming:
                    self._start()


def _limits(core: Any, device: str, name: str) -> Span | None:
    """Of a property, if the device has it and states them."""
    if core.hasProperty(device, name) and core.hasPropertyLimits(device, name):
        return core.getPropertyLowerLimit(device, name), core.getPropertyUpperLimit(device, name)
    return None


class FocusDrive:
    """It may count either way: the configuration's focus direction is only a guess at that."""

    travel_is_safe = False
    waits = False  # an adapter is busy only until its controller says so, if at all

    def __init__(self, core: Any, configuration: Path) -> None:
        self._core, self._label = core, core.getFocusDevice()
        # Its direction is +1 when a rising position brings lens and sample together, which is a negative travel.
        self._sign, self.sign_known = -1 if int(core.getFocusDirection(self._label)) > 0 else 1, False
        lines = configuration.read_text(errors="replace").splitlines()
        # An answer holds only until the stage is configured anew.
        self._identity = "\n".join([str(configuration), *(line for line in lines if self._label in line.split(","))])

    def confirm_direction(self, rising: str | None, ask: Callable[[str], str | None] | None) -> None:
        """Takes which way the stage counts from `rising`, else from a kept answer, else from `ask`, and keeps it."""
        kept = kept_directions().get(self._identity)
        question = (
            f"As the position of {self._label} rises in Micro-Manager, does the camera move away from the lens, or "
            "towards it? On a microscope: does the objective move away from the sample, or towards it?"
        )
        if rising := rising or kept or (ask(question) if ask else None):
            self._sign, self.sign_known = 1 if rising == "away" else -1, True
            if rising != kept:
                _keep_direction(self._identity, rising)

    @property
    def travel_um(self) -> Span:
        """The core has no call for it, but many adapters limit a property that holds the position."""
        core, label = self._core, self._label
        for name in core.getDevicePropertyNames(label):
            if name.lower().startswith(("pos", "set pos")) and (ends := _limits(core, label, name)):
                reading = float(core.getProperty(label, name))
                if math.isclose(reading, core.getPosition(label), abs_tol=_SAME_UM):  # and not in volts or steps
                    return ends if self._sign > 0 else (-ends[1], -ends[0])
        return -math.inf, math.inf

    def position_um(self) -> float:
        return self._sign * float(self._core.getPosition(self._label))

    def move(self, z_um: float) -> None:
        self._core.setPosition(self._label, self._sign * z_um)
        while self._core.deviceBusy(self._label):  # waitForDevice would give up after 5 s
            sleep(_POLL_S)


class _CorePanel:
    waits = False

    def __init__(self, core: Any) -> None:
        self._core, self._label = core, core.getSLMDevice()
        self.shape = int(core.getSLMHeight(self._label)), int(core.getSLMWidth(self._label))

    def show(self, grey: Array) -> None:
        core, label = self._core, self._label
        if core.getSLMBytesPerPixel(label) != core.getSLMNumberOfComponents(label) != 3:
            raise InputError(f"The SLM {label} does not take 8-bit patterns: drive it from a devices file.")
        colour = core.getSLMNumberOfComponents(label) > 1
        core.setSLMImage(label, np.repeat(grey[..., None], 3, 2) if colour else grey)
        core.displaySLMImage(label)
        core.waitForDevice(label)


def kept_directions() -> dict[str, str]:
    """What the user has said of each stage. A missing or damaged file holds nothing, so that they are asked again."""
    with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        saved = json.loads((user_folder() / _DIRECTIONS_FILE).read_bytes())
        if saved["format"] == DIRECTIONS_FORMAT:
            return {stage: way for stage, way in saved["rising"].items() if way in DIRECTIONS}
    return {}


def _keep_direction(stage: str, rising: str) -> None:
    saved = {"format": DIRECTIONS_FORMAT, "rising": kept_directions() | {stage: rising}}
    with suppress(OSError, InputError):  # a read-only profile is asked each time
        user_folder().mkdir(parents=True, exist_ok=True)
        write_whole(user_folder() / _DIRECTIONS_FILE, json.dumps(saved, indent=1).encode())
