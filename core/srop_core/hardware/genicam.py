"""GenICam cameras: any maker's through harvesters and its GenTL producer, and Basler's through pypylon."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import Controls, FailedFrame, Frame, Region, Source, extra

SIMULATED, EMULATOR = "simulated", "emulator"
BUFFERS = 4  # enough when only the newest frame is wanted
_PRODUCER_FOLDERS = f"GENICAM_GENTL{64 if sys.maxsize > 2**32 else 32}_PATH"  # vendors' installers set it
_FORMATS = ("Mono12", "Mono14", "Mono10", "Mono16", "Mono8")
# The retrieval needs counts that are proportional to the light, and the same from frame to frame.
PROPORTIONAL = {"ExposureAuto": "Off", "GainAuto": "Off", "GammaEnable": False, "Gamma": 1.0}
_FREE_RUNNING = {"TriggerMode": "Off", "AcquisitionMode": "Continuous"}
_AT_ONCE_S = 1e-3  # harvesters takes a timeout of zero for no limit
# Basler's, best first. Where a colour camera offers no grey at all, pylon makes it from the mosaic.
_BASLER_FORMATS = (
    *("Mono12", "Mono12p", "Mono12Packed", "Mono10", "Mono10p", "Mono16", "Mono8"),
    *(f"Bayer{order}{bits}" for bits in (12, 10, 8) for order in ("RG", "GR", "GB", "BG")),
    *("RGB8", "RGB8Packed", "BGR8", "BGR8Packed"),
)
_LINEAR = {  # a colour camera's grey passes through its colour processing first
    **dict.fromkeys(("BalanceWhiteAuto", "LightSourcePreset", "LightSourceSelector"), "Off"),
    **{"BslLightSourcePreset": "Off", "BslColorSpace": "Off", "BslColorSpaceMode": "RGB", **PROPORTIONAL},
}


class FeatureCamera(Source, ABC):
    """A camera whose settings are GenICam features."""

    _serial: str
    _spelling = staticmethod(str.lower)  # of a node's attributes, in which the libraries differ

    @abstractmethod
    def _node(self, key: str, writable: bool = True) -> Any:
        """The library's node of a feature; None if this model lacks it."""

    @abstractmethod
    def _stream(self, running: bool) -> None: ...

    def grab(self, ending: Event) -> Array:
        """A new start drops the frames in the driver's buffers, on the cable and on the sensor."""
        with self._driver():
            self._stream(False)
            self._stream(True)
        return super().grab(ending)

    def adjust(self, request: Controls) -> None:
        with self._driver("refused the setting", "try another value"):
            self._stream(False)  # which also drops the frames that were taken with the old settings
            try:
                wanted_us = request.exposure_ms and request.exposure_ms * 1e3
                exposure_us = self._set(wanted_us, "ExposureTime", "ExposureTimeAbs")
                gain = self._set(request.gain, "Gain", "GainRaw")
                self.controls = Controls(exposure_us and exposure_us / 1e3, gain, self._set_region(request.region))
            finally:
                self._stream(True)

    def _lost(self) -> FailedFrame:
        return FailedFrame(f"{self.name} lost a frame: if it goes on, check the cable or shrink the region.")

    def _choose(self, serials: list[str], cure: str) -> str:
        """The serial number to open. After an interruption, no other camera will do."""
        serial = self._serial or next(iter(serials), "")
        if serial not in serials:
            raise InputError(f"{self.name} was not found: {'choose from ' + ', '.join(serials) if serials else cure}.")
        self._serial = serial
        return serial

    def _preset(self, values: Mapping[str, object]) -> None:
        for key, value in values.items():
            if self._node(key) is not None and (not isinstance(value, str) or value in self._get(key, "symbolics")):
                setattr(self._node(key), self._spelling("value"), value)

    def _set_region(self, region: Region | None) -> Region:
        keys = "OffsetY", "OffsetX", "Height", "Width"
        if region is not None:
            for key in keys[:2]:  # the offsets limit the size, and the size limits the offsets
                self._set(0, key)
            region = region.within(self._get("Height", "max"), self._get("Width", "max"))
            for key, value in zip(reversed(keys), reversed(region), strict=True):
                self._set(value, key)
        return Region(*(int(self._get(key) or 0) for key in keys))

    def _set(self, value: float | None, *keys: str) -> float | None:
        """Set the first of `keys` that this model has to its nearest legal value, and read it back."""
        key = next((key for key in keys if self._node(key) is not None), None)
        if key and value is not None:
            least = self._get(key, "min")
            value = float(min(max(value, least), self._get(key, "max")))
            whole = isinstance(self._get(key), int)
            self._preset({key: int(value - (value - least) % self._get(key, "inc")) if whole else value})
        return float(self._get(key)) if key else None

    def _get(self, key: str, attribute: str = "value") -> Any:
        return getattr(self._node(key, writable=False), self._spelling(attribute), None)


class GenicamCamera(FeatureCamera):
    """`place` is `PRODUCER.cti#SERIAL`. Without a producer, the installed ones are asked; without a serial number,
    the first camera is taken. The producer `SIMULATED` is the one that comes with the genicam package.
    """

    def __init__(self, place: str = "") -> None:
        self._producer, _, self._serial = place.rpartition("#") if "#" in place else (place, "", "")
        self.name = f"The GenICam camera {self._serial}".rstrip()
        self._harvester: Any = None
        self.stream: Any = None
        self._incomplete = 0

    def open(self) -> None:
        library = extra("harvesters.core", "harvesters", "genicam")
        self._genapi = extra("genicam.genapi", "harvesters", "genicam")
        producers = self._producers()
        with self._driver("cannot be opened", "close any other program that uses it"):
            self._harvester = library.Harvester()
            for producer in producers:
                self._harvester.add_file(str(producer))
            self._harvester.update()
            serials = [str(device.serial_number) for device in self._harvester.device_info_list]
            serial = self._choose(serials, "check its cable and power, and the producer")
            self.stream = self._harvester.create(serials.index(serial))
            self.stream.num_buffers = max(BUFFERS, self.stream.min_num_buffers)
            # harvesters drops an incomplete buffer and returns None, as it does when no frame has come.
            counter = library.Callback()
            counter.emit = self._note_incomplete
            self.stream.add_callback(self.stream.Events.INCOMPLETE_BUFFER, counter)
            # Oldest first, the standard's default, keeps the frames from when the buffers filled up.
            with suppress(AttributeError, self._genapi.GenericException):  # the feature is optional
                self.stream.data_streams[0].node_map.StreamBufferHandlingMode.value = "NewestOnly"
            self._preset(PROPORTIONAL | _FREE_RUNNING)
            pixels = self.stream.remote_device.node_map.PixelFormat
            formats = [name for name in _FORMATS if name in pixels.symbolics]
            if not formats:
                raise InputError(f"{self.name} has no unpacked monochrome pixel format: use a monochrome camera.")
            pixels.value = formats[0]
            self.full_scale_adu = 2.0 ** int(formats[0].removeprefix("Mono")) - 1
        self.adjust(Controls())

    def _producers(self) -> list[Path]:
        if self._producer == SIMULATED:
            return [Path(self._genapi.__file__ or "").with_name("viky.cti")]
        if self._producer:
            if not (path := Path(self._producer).expanduser()).is_file():
                raise InputError(f"{path} does not exist: give the .cti file of the camera's vendor.")
            return [path]
        folders = filter(None, os.environ.get(_PRODUCER_FOLDERS, "").split(os.pathsep))
        if found := [path for folder in folders for path in sorted(Path(folder).glob("*.cti"))]:
            return found
        raise InputError(
            f"{_PRODUCER_FOLDERS} names no producer: install the vendor's software, or give its .cti file."
        )

    def read(self, timeout_s: float) -> Frame | None:
        newest, whole, self._incomplete = None, 0, 0
        with self._driver():
            for fetched in range(self.stream.num_buffers + 1):
                buffer = self.stream.try_fetch(timeout=_AT_ONCE_S if fetched else max(timeout_s, _AT_ONCE_S))
                if buffer is not None:
                    with buffer:
                        image = buffer.payload.components[0]
                        newest, whole = image.data.reshape(image.height, -1)[:, : image.width].copy(), whole + 1
                elif whole + self._incomplete <= fetched:
                    break
        if newest is None and self._incomplete:
            raise self._lost()
        return None if newest is None else Frame(newest, skipped=whole - 1 + self._incomplete)

    def _note_incomplete(self, context: object) -> None:
        self._incomplete += 1

    def close(self) -> None:
        harvester, self._harvester, self.stream = self._harvester, None, None
        if harvester is not None:
            with suppress(Exception):  # a camera that is gone cannot be stopped
                harvester.reset()

    def _stream(self, running: bool) -> None:
        (self.stream.start if running else self.stream.stop)()

    def _node(self, key: str, writable: bool = True) -> Any:
        nodes = self.stream.remote_device.node_map
        usable = self._genapi.is_writable if writable else self._genapi.is_readable
        return getattr(nodes, key) if nodes.has_node(key) and usable(getattr(nodes, key)) else None


class BaslerCamera(FeatureCamera):
    """The camera with this serial number, the first one found if that is empty, or pylon's `EMULATOR`."""

    _spelling = staticmethod(str.capitalize)

    def __init__(self, serial: str = "") -> None:
        self._emulated = serial == EMULATOR
        self._serial = "" if self._emulated else serial
        self.name = f"The Basler camera {serial}".rstrip()
        self.camera: Any = None
        self._converter: Any = None

    def open(self) -> None:
        if self._emulated:
            os.environ.setdefault("PYLON_CAMEMU", "1")
        self._pylon = extra("pypylon.pylon", "pypylon", "basler")
        self._genicam = extra("pypylon.genicam", "pypylon", "basler")
        with self._driver("cannot be opened", "close any other program that uses it"):
            layer = self._pylon.TlFactory.GetInstance()
            if self._emulated:  # the whole factory would search the network too
                layer = layer.CreateTl("BaslerCamEmu")
            devices = {device.GetSerialNumber(): device for device in layer.EnumerateDevices()}
            serial = self._choose(list(devices), "check its cable and power")
            self.camera = self._pylon.InstantCamera(layer.CreateDevice(devices[serial]))
            self.camera.Open()
            self.camera.MaxNumBuffer.SetValue(BUFFERS)
            self._choose_format()  # first, as it decides which of the rest can be written
            self._preset(_LINEAR)
        self.adjust(Controls())

    def read(self, timeout_s: float) -> Frame | None:
        with self._driver():
            if self.camera.IsCameraDeviceRemoved() or not self.camera.IsGrabbing():
                raise InputError(f"{self.name} was unplugged or has stopped: check its cable and power.")
            grab = self.camera.RetrieveResult(round(timeout_s * 1e3), self._pylon.TimeoutHandling_Return)
            if not grab.IsValid():
                return None
            try:
                if not grab.GrabSucceeded():
                    raise self._lost()
                grey = self._converter.Convert(grab) if self._converter else grab
                return Frame(grey.GetArray(), skipped=grab.GetNumberOfSkippedImages())
            finally:
                grab.Release()

    def close(self) -> None:
        camera, self.camera = self.camera, None
        if camera is not None:
            with suppress(self._genicam.GenericException):
                camera.DestroyDevice()

    def _stream(self, running: bool) -> None:
        if running:
            self.camera.StartGrabbing(self._pylon.GrabStrategy_LatestImageOnly)
        else:
            self.camera.StopGrabbing()

    def _choose_format(self) -> None:
        offered = self.camera.PixelFormat.GetSymbolics()
        if (chosen := next((name for name in _BASLER_FORMATS if name in offered), None)) is None:
            raise InputError(f"{self.name} offers only {', '.join(offered)}: use a camera with a monochrome format.")
        self.camera.PixelFormat.SetValue(chosen)
        bits = int("".join(filter(str.isdigit, chosen)))
        self._converter = None
        if not chosen.startswith("Mono"):
            self._converter = self._pylon.ImageFormatConverter()
            self._converter.OutputPixelFormat = getattr(self._pylon, f"PixelType_Mono{8 if bits == 8 else 16}")
        self.full_scale_adu = 2.0**bits - 1

    def _node(self, key: str, writable: bool = True) -> Any:
        with suppress(self._genicam.GenericException):
            node = getattr(self.camera, key)
            if (self._genicam.IsWritable if writable else self._genicam.IsReadable)(node):
                return node
        return None
