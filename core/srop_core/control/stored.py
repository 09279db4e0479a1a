"""What outlasts a run: a corrector's calibration, and the correction that was last left on each device."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.control.mirror import MirrorCalibration
from srop_core.control.slm import SlmCalibration
from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.guard import CORRECTORS, GuardedBench
from srop_core.io.archive import ArchiveFormat
from srop_core.io.atomic import PathLike
from srop_core.io.installation import user_folder
from srop_core.optics.geometry import Geometry
from srop_core.optics.grid import Grid
from srop_core.settings import Setup

CorrectorCalibration = SlmCalibration | MirrorCalibration
AGAIN = "calibrate again, or name a new file"
SAME_WITHIN = 0.01
_CALIBRATION = ArchiveFormat("corrector's calibration", "srop_corrector.npy", 2, "name a new file")
_CORRECTION = ArchiveFormat("kept correction", "srop_correction.npy", 1, "correct again")
_OPTICS = {"wavelength_nm": "wavelength", "sampling": "number of pixels per λ·F", "diameter_px": "map size"}


def save_corrector(path: PathLike, calibration: CorrectorCalibration, setup: Setup) -> None:
    """Writes the calibration whole, with the optics that it is valid for."""
    about: dict[str, object]
    if isinstance(calibration, SlmCalibration):
        about = {key: getattr(calibration, key) for key in ("unmodulated", "sign_verified", "carrier_waves")}
        arrays = {key: np.asarray(getattr(calibration, key)) for key in ("shape", "centre_px", "axes_px", "phase_rad")}
    else:
        about = {"noise_rad": calibration.noise_rad}
        arrays = {"influence_rad": calibration.influence_rad.astype(np.float32), "drift_rad": calibration.drift_rad}
    _CALIBRATION.write(path, {"kind": calibration.kind, **_optics(setup), **about}, arrays)


def load_corrector(path: PathLike, setup: Setup) -> CorrectorCalibration:
    """Refuses a calibration that was made with other optics."""
    with _CALIBRATION.open(path) as stored:
        about = stored.header
        for key, value in _optics(setup).items():
            matters = key != "diameter_px" or about["kind"] == "mirror"
            if matters and not math.isclose(about[key], value, rel_tol=SAME_WITHIN):
                raise InputError(f"{path} is for a {_OPTICS[key]} of {about[key]:.4g}, not {value:.4g}: {AGAIN}.")
        if about["kind"] == "slm":
            if about["format"] == 1:  # it also took the word of a stage or a pupil that nobody had confirmed
                about |= {"sign_verified": False, "carrier_waves": 0.0}
            rows, columns = map(int, stored.array("shape"))
            centre_px, axes_px = stored.array("centre_px").reshape(2), stored.array("axes_px").reshape(2, 2)
            phase_rad, stray = stored.array("phase_rad").reshape(256), about["unmodulated"]
            verified, carrier = about["sign_verified"], about["carrier_waves"]
            _check(np.r_[centre_px, np.linalg.inv(axes_px).ravel(), phase_rad, stray, carrier], phase_rad[-1])
            return SlmCalibration((rows, columns), centre_px, axes_px, phase_rad, stray, verified, carrier)
        size, drift_rad = Grid.of(setup.pupil.diameter_px).size, stored.array("drift_rad").reshape(-1, 3)
        influence_rad = stored.array("influence_rad").astype(float).reshape(len(drift_rad), size, size)
        inside = influence_rad[:, np.isfinite(influence_rad[0])]
        _check(np.r_[inside.ravel(), drift_rad.ravel(), about["noise_rad"]], inside.any())
        return MirrorCalibration(influence_rad, drift_rad, about["noise_rad"])


def _optics(setup: Setup) -> dict[str, float]:
    values = setup.optics.wavelength_nm, Geometry.of(setup).sampling, setup.pupil.diameter_px
    return dict(zip(_OPTICS, values, strict=True))


def _check(numbers: Array, acts: object) -> None:
    if not (np.isfinite(numbers).all() and acts):
        raise ValueError("its numbers are void")


class KeptCorrection(NamedTuple):
    """The last correction of an SLM or a mirror. `neighbours` are the mirror's pairs of adjacent actuators."""

    kind: str
    setting: Array
    neighbours: Array
    wavelength_nm: float
    words: str  # which name it in the middle of a sentence


def keep_correction(bench: GuardedBench, kind: str, setting: Array, residual_rad: float) -> None:
    """Among the user's own files. It is a convenience, so a folder that cannot be written stops nothing."""
    if path := _kept_file(bench.wiring, kind):
        wavelength_nm, time = bench.setup.optics.wavelength_nm, datetime.now().astimezone().isoformat()
        about = {"time": time, "wavelength_nm": wavelength_nm, "residual_rad": residual_rad}
        neighbours = np.zeros((0, 2), int) if bench.neighbours is None else bench.neighbours
        with suppress(OSError, InputError):
            path.parent.mkdir(parents=True, exist_ok=True)
            _CORRECTION.write(path, about, {"setting": setting, "neighbours": neighbours})


def kept_corrections(wiring: Wiring) -> Iterator[KeptCorrection]:
    """Of these devices. A damaged file holds none."""
    for kind, name in CORRECTORS.items():
        if (path := _kept_file(wiring, kind)) and path.exists():
            with suppress(InputError), _CORRECTION.open(path) as stored:
                about, time = stored.header, datetime.fromisoformat(stored.header["time"]).astimezone()
                words = f"the {name}'s correction of {time:%Y-%m-%d %H:%M}, which left {about['residual_rad']:.3f} rad"
                arrays = stored.array("setting"), stored.array("neighbours")
                yield KeptCorrection(kind, *arrays, float(about["wavelength_nm"]), words)


def restoration(bench: GuardedBench) -> str:
    """Puts the kept corrections back, without measuring, and says which."""
    if not (kept := list(kept_corrections(bench.wiring))):
        raise InputError("No correction is kept for these devices: correct them first.")
    for one in kept:
        if not math.isclose(one.wavelength_nm, bench.setup.optics.wavelength_nm, rel_tol=SAME_WITHIN):
            raise InputError(f"The kept correction is for {one.wavelength_nm:g} nm: use that light, or correct again.")
    with bench:
        for one in kept:
            bench.neighbours = one.neighbours
            bench.leave(one.kind, one.setting, "at its last correction")
    if bench.unparked:
        raise InputError(bench.state)
    return f"Restored {' and '.join(one.words for one in kept)}. Correct again if the bench has changed."


def _kept_file(wiring: Wiring, kind: str) -> Path | None:
    if not wiring.identity:
        return None
    return user_folder() / f"correction-{kind}-{hashlib.sha256(wiring.identity.encode()).hexdigest()[:10]}.npz"
