"""The session file, and the names under which results and calibrations are stored."""

import types
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from srop_core.analysis.field import Field, FieldSpot, SetAside
from srop_core.analysis.limits import checks
from srop_core.arrays import Array
from srop_core.io.archive import Archive, ArchiveFormat
from srop_core.io.atomic import PathLike
from srop_core.optics.beam import Beam, Caustic, ModeBasis
from srop_core.result import AsMeasured, Check, Coverage, Defect, Fitted, LeftOut, Reason, Result, Segment, Term
from srop_core.settings import Provenance, Setup, SetupArrays
from srop_core.settings.setup import Calibration, Property
from srop_core.text import naming

SESSION_ENDING = ".srop"
_FILE = ArchiveFormat("session", "session.json", 1, f"choose one that SROP saved, ending in {SESSION_ENDING}")


@dataclass(frozen=True, kw_only=True, eq=False)
class Session:
    """A measurement with all that is needed to see it and to run it again."""

    setup: Setup
    frames: Array | None = None  # (frames, rows, columns), as the camera gave them
    picked: tuple[int, ...] | None = None  # the frames that are solved; None for all
    arrays: SetupArrays = field(default_factory=SetupArrays)  # the reference is part of it
    results: tuple[Result, ...] = ()  # oldest first
    truth_rad: Array | None = None  # the true phase of a simulation
    source: str = ""  # where the frames came from
    note: str = ""
    view: dict[str, object] = field(default_factory=dict)  # the window's state, as JSON values
    solved_field: Field | None = None  # of the same frames

    @property
    def result(self) -> Result | None:
        return self.results[-1] if self.results else None


# The keys in users' files, which never change. After renaming a field, write `key=new_name`.
# A new field needs a default, which older files then get.
STORED_KEYS: dict[type, str] = {
    Session: "setup frames picked calibration=arrays results truth_rad source note view field=solved_field",
    SetupArrays: """mask illumination diversity_rad diversity_files dark_adu flat_adu initial_rad reference_rad
        reference_provenance sample_rad record=calibration""",
    Provenance: """wavelength_nm verdict setup error_rad quantified sign_verified scatter_rad stray_rad wrapped relative
        defects_mm""",
    Calibration: """date tables phase_rad amplitude diameter_px properties gain_e_per_adu dark_noise_e verdict error_rad
        fine_error_rad band_cycles scatter_rad stray_rad sign_verified findings""",
    Property: "name values sigmas options",
    Result: """setup declared method iterations seconds verdict reasons sign_verified calibrated_on phase_rad
        absolute_rad wrapped reference_subtracted calibrated_focus_rad needs_sign refocus_rad defect_rad amplitude
        rms_rad pv_rad strehl error_rad own_error_rad rms_error_rad strehl_error band_cycles main_error coverage
        scatter_rad stray_rad strehl_at_best_focus pointing_urad focal_shift_um focal_shift_error_um zernike defects
        detection_limit_nm shape segments segment_numbers sparsity fitted checks as_measured repeats left_out
        repeatability_rad spread_rad measured_adu model_adu object_adu used origin_px chi_squared step_history_rad
        misfit_history beam""",
    Beam: "caustic positions_um radii_um radius_errors_um basis focus_zero_um modes refits fundamental_shares",
    Caustic: "wavelength_um origin_um parabolas",
    ModeBasis: "wavelength_um angle_rad waist_at_um rayleigh_um m2 orders",
    Reason: "code level text quantified",
    Term: "noll n m name rad nm sigma_rad",
    Defect: "x_mm y_mm kind size_mm height_nm length_mm width_mm angle_deg surface_nm outline_mm",
    Check: "key label unit value error limit at_least outcome remark",
    Coverage: "aperture_ratio contradicts_setup unlit scatter_rad stray_rad",
    LeftOut: "number name why",
    AsMeasured: "sigmas_rad defects defect_rad detection_limit_nm spread_rad repeatability_rad",
    Segment: "number x_mm y_mm piston_nm tip_urad tilt_urad",
    Fitted: "key value declared text",
    Field: "setup arrays frame spots set_aside bench seconds stopped",
    FieldSpot: "number row column result",
    SetAside: "number row column code text",
}


def fields_by_key(kind: type) -> dict[str, str]:
    """The name of the field that each stored key of this dataclass fills."""
    return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in STORED_KEYS[kind].split()}


def is_session(path: PathLike) -> bool:
    """By content, or by ending if the file is too damaged to tell."""
    return _FILE.matches(path) or (Path(path).suffix.lower() == SESSION_ENDING and not zipfile.is_zipfile(path))


def save_session(session: Session, path: PathLike) -> None:
    """Whole or not at all; an array that several results share is stored once."""
    arrays: dict[int, tuple[str, Array]] = {}
    header = {"session": stored(session, arrays)}
    _FILE.write(path, header, dict(arrays.values()))


def load_session(path: PathLike) -> Session:
    """A session of any release so far, as this one would have made it."""
    with _FILE.open(path) as archive:
        session: Session = restored(archive.header["session"], Session, archive)
        if min(session.picked or [0]) < 0:
            raise ValueError(f"it picks frame {min(session.picked or [0])}, but frames count from 0")
        if session.frames is not None and (session.frames.ndim < 2 or not session.frames.size):
            raise ValueError("its frames are no images")
        return replace(session, results=tuple(map(_migrated, session.results)))


def source_of(path: Path) -> str:
    """Where a session's frames came from, without reading its arrays."""
    with _FILE.open(path) as archive:
        return str(archive.header["session"].get("source", ""))


def _migrated(result: Result) -> Result:
    """A result without its coverage was judged by laxer rules, so its limits are decided again."""
    return replace(result, checks=checks(result)) if result.checks and not result.coverage else result


def stored(value: object, arrays: dict[int, tuple[str, Array]]) -> Any:
    """A value as JSON. Each array stands as a member's name, and joins `arrays` once, by its id."""
    if isinstance(value, Setup):
        return value.to_dict()
    if kind := next((kind for kind in type(value).__mro__ if kind in STORED_KEYS), None):
        return {key: stored(getattr(value, name), arrays) for key, name in fields_by_key(kind).items()}
    if isinstance(value, np.ndarray):
        return arrays.setdefault(id(value), (f"arrays/{len(arrays)}", value))[0] + ".npy"
    if isinstance(value, tuple | list):
        return [stored(item, arrays) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def restored_fields(kind: type, values: dict[str, Any], archive: Archive | None = None) -> dict[str, Any]:
    """The fields of a dataclass that these stored values fill. Keys of a later release are passed over."""
    hints, names = get_type_hints(kind), fields_by_key(kind).items()
    return {name: restored(values[key], hints[name], archive) for key, name in names if key in values}


def restored(value: Any, kind: Any, archive: Archive | None) -> Any:
    """A stored value as the type that its field declares. Only arrays need the archive."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return None if value is None else restored(value, parts[0], archive)
    if archive and kind is Setup:
        with naming(archive.path):
            return Setup.from_dict(value)
    if kind in STORED_KEYS:
        return kind(**restored_fields(kind, value, archive))
    if archive and (origin is np.ndarray or getattr(origin or kind, "__name__", "") == "NDArray"):
        return archive.array(value.removesuffix(".npy"))
    if origin is tuple:
        kinds = [parts[0]] * len(value) if parts[-1] is ... else parts
        return tuple(restored(item, one, archive) for item, one in zip(value, kinds, strict=True))
    if origin is Literal:
        return parts[parts.index(value)]
    return (origin or kind)(value)
