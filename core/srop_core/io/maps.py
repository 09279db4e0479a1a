"""Phase maps from files, in whatever unit they were saved."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io import vendors
from srop_core.io.atomic import PathLike, write_whole
from srop_core.io.images import Choice, open_frames
from srop_core.io.text import reading
from srop_core.io.writers.general import map_tiff
from srop_core.optics.wrapping import unwrapped
from srop_core.settings import Provenance, Setup
from srop_core.version import __version__

_NM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "meters", "metre"), 1e9),
    **dict.fromkeys(("um", "micron", "microns", "micrometer"), 1e3),
    **dict.fromkeys(("nm", "nanometer", "nanometers"), 1.0),
}
_RAD_PER_UNIT = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "wave": 2 * math.pi, "waves": 2 * math.pi}


def load_phase_rad(path: PathLike, wavelength_nm: float) -> Array:
    """A map in radians at `wavelength_nm`, NaN where it has no data. A file that states no unit holds radians.

    A map from another wavelength keeps its optical path.
    """
    return _load(Path(path), wavelength_nm, unwrap=False)[0]


def load_reference(path: PathLike, wavelength_nm: float) -> tuple[Array, Provenance]:
    """As `load_phase_rad`, but unwrapped if it can be, and with what the file says of its making."""
    phase_rad, about = _load(Path(path), wavelength_nm, unwrap=True)
    setup, defects_mm, verdict = None, [], about.get("verdict", "good")
    with suppress(InputError, KeyError, AttributeError, TypeError, ValueError):  # a later release's header
        setup = Setup.from_dict(about["setup"])
        defects_mm = [(float(x_mm), float(y_mm)) for x_mm, y_mm in about["defects_mm"]]
    return phase_rad, Provenance(
        wavelength_nm=wavelength_nm,
        verdict=verdict if verdict in ("good", "bad") else "doubtful",
        setup=setup,
        wrapped=bool(about.get("wrapped")),
        relative=bool(about.get("reference_subtracted")),
        defects_mm=tuple(defects_mm),
    )


def _load(path: Path, wavelength_nm: float, unwrap: bool) -> tuple[Array, dict[str, Any]]:
    with reading(path, "phase map"):
        values, about = vendors.read(path) or _read_image(path)
        unit = str(about.get("unit", "rad")).strip().lower()
        own_nm = float(about.get("wavelength_nm", wavelength_nm))
    if unit not in _RAD_PER_UNIT | _NM_PER_UNIT:
        raise InputError(f"{path} is in {unit!r}, which is no unit of phase: save it in radians, waves or nm.")
    if not np.isfinite(values).any():
        raise InputError(f"{path} holds no numbers, only NaN: save it again.")
    scale = _RAD_PER_UNIT.get(unit) or _NM_PER_UNIT[unit] * 2 * math.pi / own_nm
    phase = np.where(np.isfinite(values), values, np.nan) * scale
    rescale = not math.isclose(own_nm, wavelength_nm, rel_tol=1e-6)
    if about.get("wrapped") and (unwrap or rescale):
        smooth = unwrapped(phase)
        if smooth is None and rescale:
            raise InputError(f"{path} is wrapped at {own_nm:g} nm and cannot be unwrapped: use that wavelength.")
        if smooth is not None:
            phase, about = smooth, about | {"wrapped": False}
    return (phase * (own_nm / wavelength_nm if rescale else 1)).astype(np.float32), about


def save_phase_rad(path: PathLike, phase_rad: Array, setup: Setup) -> None:
    """A map that is no result, such as the truth of a simulation, as a TIFF."""
    pitch_mm = setup.pupil.diameter_mm / setup.pupil.diameter_px
    about = {"program": f"SROP {__version__}", "unit": "rad", "wavelength_nm": setup.optics.wavelength_nm}
    write_whole(path, map_tiff(phase_rad, about | {"pitch_mm": pitch_mm, "setup": setup.to_dict()}))


def _read_image(path: Path) -> tuple[Array, dict[str, Any]]:
    with open_frames(path) as stack:
        if len(stack) != 1:
            raise InputError(f"{path} holds {len(stack)} frames: a phase map is a single image.")
        values, metadata = stack.read()[0], stack.metadata
    about = {"unit": metadata["BUNIT"]} if "BUNIT" in metadata else {}
    about |= metadata.get("srop", {})
    if "unit" not in about and values.dtype.kind in "iu":
        raise InputError(f"{path} holds grey levels, not a phase: save the map as floating-point radians.")
    if metadata["format"] == "FITS" and "MASK" in metadata["extensions"] and "srop" in metadata:
        with open_frames(path, Choice(dataset="MASK")) as mask:
            values = np.where(mask.read()[0] > 0, values, np.nan)
    return values.astype(float), about
