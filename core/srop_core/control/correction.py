"""What the user asks of a correction, what it has reached, and its exports."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.control.slm import SlmCalibration
from srop_core.control.stored import CorrectorCalibration
from srop_core.errors import InputError
from srop_core.hardware.guard import CORRECTORS
from srop_core.io.atomic import Output, PathLike, in_memory, write_whole, write_with_sidecar
from srop_core.io.images import open_frames
from srop_core.io.maps import load_reference
from srop_core.optics import zernike
from srop_core.optics.grid import Grid, resampled
from srop_core.report.table import put_table
from srop_core.result import Result
from srop_core.settings import Setup
from srop_core.settings.schema import LAST_NOLL
from srop_core.version import __version__

Target = Mapping[int, float] | Array | PathLike | None
Pattern = Array | PathLike | None
USUAL_ROUNDS = 10
LEAST_GRATING_PX = 3.0

Ending = Literal["running", "settled", "rounds", "grew", "untrusted", "stopped"]
EXPORTS = {"slm": (".bmp", ".png", ".tif", ".npy"), "mirror": (".csv", ".npy")}


@dataclass(frozen=True, eq=False)
class Goal:
    """`target` is Noll terms in rad RMS, a map in radians, or a map's file; None is flat.

    On an SLM, `grating_px` (the periods across and down, 0 for none) is shown throughout. `pattern` is added to the
    finished correction: an image or its file at the panel's size, in radians or, if 8-bit, in 256ths of a wave.
    """

    calibration: PathLike | None = None
    recalibrate: bool = False
    corrector: str | None = None
    target: Target = None
    grating_px: Sequence[float] | None = None
    pattern: Pattern = None
    rounds: int = USUAL_ROUNDS
    keep_running: bool = False
    interval_s: float = 0.0
    stay: bool = False
    exports: Sequence[PathLike] = ()  # that the outcome is meant for

    def __post_init__(self) -> None:
        if self.corrector not in (None, *CORRECTORS):
            raise InputError(f"corrector is {self.corrector!r}: choose {' or '.join(CORRECTORS)}.")
        if not self.rounds >= 1:
            raise InputError(f"rounds is {self.rounds}: give 1 or more.")
        if not 0 <= self.interval_s < math.inf:
            raise InputError(f"The interval is {self.interval_s:g} s: give 0 or more.")
        periods = self.grating_px or (0, 0)
        if len(periods) != 2 or not all(period == 0 or abs(period) >= LEAST_GRATING_PX for period in periods):
            raise InputError(f"The grating is {periods}: give two periods of {LEAST_GRATING_PX:g} px or more, or 0.")

    def check_exports(self, corrector: str) -> None:
        for path in self.exports:
            _export_ending(path, corrector)

    def target_rad(self, setup: Setup) -> Array:
        grid, target = Grid.of(setup.pupil.diameter_px), self.target
        if target is None or isinstance(target, Mapping):
            terms = dict(target or {})
            if not all(noll in range(5, LAST_NOLL + 1) and math.isfinite(rad) for noll, rad in terms.items()):
                raise InputError(
                    f"The target is {terms}: give Noll numbers from 5 to {LAST_NOLL} with radians RMS; tilt and focus "
                    "are not corrected."
                )
            return zernike.mix(terms.items(), grid)
        if isinstance(target, str | os.PathLike):
            target, origin = load_reference(target, setup.optics.wavelength_nm)
            if origin.wrapped:
                raise InputError(f"{self.target} cannot be unwrapped: give a smooth target, or show it as a pattern.")
        target = np.asarray(target)
        if target.ndim != 2 or target.dtype.kind != "f" or not np.isfinite(target).any():
            raise InputError("The target is no map: give floating-point radians as (rows, columns), or Noll terms.")
        return resampled(target, grid, grid)

    def grating_rad(self, shape: tuple[int, int]) -> Array:
        across, down = (math.tau / period if period else 0.0 for period in self.grating_px or (0, 0))
        return np.add.outer(down * np.arange(shape[0]), across * np.arange(shape[1])).astype(np.float32)

    def pattern_rad(self, shape: tuple[int, int]) -> Array:
        if self.pattern is None:
            return np.zeros(shape, np.float32)
        if isinstance(self.pattern, str | os.PathLike):
            with open_frames(self.pattern) as stack:
                image = np.squeeze(stack.read() if len(stack) == 1 else np.empty(stack.shape[:1]))
        else:
            image = np.asarray(self.pattern)
        if image.shape != shape or not (image.dtype == np.uint8 or image.dtype.kind == "f"):
            raise InputError(
                f"The pattern is {image.dtype} of shape {image.shape}: give one image of {shape[0]} rows and "
                f"{shape[1]} columns, 8-bit with 256 to a wave, or floating-point radians."
            )
        return np.nan_to_num(image * (math.tau / 256 if image.dtype == np.uint8 else 1), posinf=0, neginf=0)


class LoopRound(NamedTuple):
    """One measurement of the loop, counted from 0 at rest."""

    number: int
    residual_rad: float
    kept: bool  # whether it was better than, or under drift as good as, the state before


@dataclass(frozen=True, kw_only=True, eq=False)
class Correction:
    """The state that is left on the device. Residuals are RMS from the target, without piston, tilt and focus."""

    calibration: CorrectorCalibration
    setting: Array  # the SLM's uint8 pattern, or the mirror's commands
    result: Result  # the measurement of that state
    error_rad: Array  # its map less the target
    residual_rad: float
    first_residual_rad: float
    rounds: tuple[LoopRound, ...]
    ending: Ending
    text: str
    spot_before: Array
    spot_after: Array | None = None
    exposures: int = 0
    state: str = ""

    @property
    def corrector(self) -> str:
        return self.calibration.kind

    def to_dict(self) -> dict[str, object]:
        """The JSON of `srop correct`."""
        calibration = self.calibration
        if isinstance(calibration, SlmCalibration):
            stray = {"unmodulated": calibration.unmodulated, "carrier_waves": calibration.carrier_waves}
            own: dict[str, object] = {"slm": calibration.figures() | stray}
        else:
            own = {"commands": self.setting.tolist(), "dead_actuators": calibration.dead}
        return {
            "version": __version__,
            "corrector": self.corrector,
            **{key: getattr(self, key) for key in ("residual_rad", "first_residual_rad", "ending", "text")},
            "rounds": [entry._asdict() for entry in self.rounds],
            **own,
            "exposures": self.exposures,
            "devices": self.state,
            "result": self.result.to_dict(),
        }

    def export(self, path: PathLike) -> None:
        """Write the pattern or the commands, in the format that the name's ending picks."""
        from PIL import Image

        ending = _export_ending(path, self.corrector)
        if ending == ".csv":
            return write_whole(path, in_memory(put_table, ("actuator", "command"), enumerate(self.setting.tolist())))
        if ending == ".npy":
            content = in_memory(np.save, self.setting)
        else:
            content = in_memory(Image.fromarray(self.setting).save, Image.registered_extensions()[ending])
        about = {"program": f"SROP {__version__}", "corrector": self.corrector}
        return write_with_sidecar(path, content, about, "corrector's pattern")


def export_output(path: PathLike) -> Output:
    """What `Correction.export` will write. All but a table stay bare, with their header beside them."""
    return Output(path, "corrector's pattern", sidecar=Path(path).suffix.lower() != ".csv")


def _export_ending(path: PathLike, corrector: str) -> str:
    if (ending := Path(path).suffix.lower()) not in EXPORTS[corrector]:
        raise InputError(f"{path} has the wrong ending for this corrector: use {', '.join(EXPORTS[corrector])}.")
    return ending
