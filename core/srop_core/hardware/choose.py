"""From the name of a source or a bench to its devices. Nothing is opened or searched for until it is used."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from srop_core.errors import InputError
from srop_core.hardware.contract import Devices, Source
from srop_core.hardware.devices_file import DevicesFile, LiveDevicesFile
from srop_core.hardware.folder import WatchedFolder
from srop_core.hardware.genicam import BaslerCamera, GenicamCamera
from srop_core.hardware.micromanager import DIRECTIONS, MicroManagerCamera
from srop_core.hardware.mount import SimulatedMount
from srop_core.hardware.screen import screen_slm
from srop_core.hardware.simulated import SimulatedBench
from srop_core.hardware.stage import HandStage, working_geometry
from srop_core.io.images import Choice
from srop_core.settings import Setup, SetupArrays

# Each kind of source: what makes it from the text after its name, and the form of that text.
SOURCES: dict[str, tuple[Callable[[str], Source], str]] = {
    "folder": (WatchedFolder, ":DIR"),
    "simulator": (SimulatedMount.named, "[:RAD]"),
    "basler": (BaslerCamera, "[:SERIAL]"),
    "genicam": (GenicamCamera, "[:PRODUCER.cti[#SERIAL]]"),
    "micromanager": (MicroManagerCamera, ":CONFIG.cfg"),
    "devices": (LiveDevicesFile, ":FILE.py"),
}
_WITH_PATHS = [kind for kind, (_, form) in SOURCES.items() if form.startswith(":")]
FORMS = ", ".join(kind + form for kind, (_, form) in SOURCES.items())
BENCH_FORMS = FORMS.replace("[:RAD]", ":stage|slm|mirror").replace("devices:", "")
SEED = 1  # the same simulated bench each time, so that its calibration can be kept


def source_named(text: str, choice: Choice | None = None) -> Source:
    """The source for one of `FORMS`. `choice` says how to read a folder's files."""
    kind, detail = _parts(text, FORMS)
    return WatchedFolder(detail, choice) if kind == "folder" else SOURCES[kind][0](detail)


def _parts(text: str, forms: str) -> tuple[str, str]:
    kind, _, detail = text.partition(":")
    if kind not in SOURCES or (kind in _WITH_PATHS and not detail):
        raise InputError(f"The name {text!r} is not complete or not known: give one of {forms}.")
    return kind, detail


@dataclass
class Wiring:
    """Which devices make the bench.

    `devices` is one of `BENCH_FORMS`, or an object with a devices file's names. With `ask`, a hand turns the stage.
    `slm_screen` counts monitors from 1; with `slm_10_bit`, that panel takes its levels in colour.
    `reach_um` keeps the stage that near to where it was found.
    `rising`, one of `DIRECTIONS`, says which way a Micro-Manager stage counts; `ask_direction(question)` may return it.
    """

    devices: object
    ask: Callable[[str], object] | None = None
    slm_screen: int | None = None
    reach_um: float | None = None
    timeout_s: float | None = None
    rising: str | None = None
    ask_direction: Callable[[str], str | None] | None = None
    slm_10_bit: bool = False

    def __post_init__(self) -> None:
        self.kind, self._detail = "object", ""
        if isinstance(self.devices, str | os.PathLike):
            name = os.fspath(self.devices)
            name = f"devices:{name.removeprefix('devices:')}" if name.lower().endswith(".py") else name
            self.kind, self._detail = _parts(name, BENCH_FORMS)
        self.simulated = self.kind == "simulator"
        if self.rising not in (None, *DIRECTIONS):
            raise InputError(f"rising is {self.rising!r}: choose {' or '.join(DIRECTIONS)}.")
        if self.rising and self.kind != "micromanager":
            raise InputError("Only a Micro-Manager stage takes rising: other stages count away from the lens.")
        for key in "reach_um", "timeout_s", "slm_screen":
            if (value := getattr(self, key)) is not None and not 0 < value < math.inf:
                raise InputError(f"{key} is {value:g}: give a number above zero.")

    @property
    def identity(self) -> str:
        """The same for the same real devices, however their file is named; empty for any others."""
        if self.kind in _WITH_PATHS:
            return f":{Path(self._detail).expanduser().resolve()}:{self.slm_screen or 0}"
        return "" if self.kind in ("simulator", "object") else f"{self.kind}:{self._detail}:{self.slm_screen or 0}"

    def open(self, setup: Setup, arrays: SetupArrays, closing: ExitStack) -> Devices:
        """`closing` closes whatever was opened, also after an error."""
        geometry = working_geometry(setup)
        if self.ask:
            geometry.check_travel()
        source: Source
        if self.simulated:
            source = SimulatedBench(self._detail or "stage", setup, arrays, SEED)
        elif self.kind in ("object", "devices"):
            source = DevicesFile(self._detail or self.devices)
        else:
            source = SOURCES[self.kind][0](self._detail)
        closing.callback(source.close)
        source.open()
        devices = source.devices()
        if self.ask:
            hand = HandStage(self.ask, geometry.rad_per_um, devices.stage if self.simulated else None)
            devices = devices._replace(stage=hand)
        return devices._replace(slm=screen_slm(self.slm_screen, self.slm_10_bit)) if self.slm_screen else devices
