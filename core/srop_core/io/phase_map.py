"""An export's options, and the map as they shape it."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from srop_core.analysis.limits import not_measured
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike
from srop_core.io.kinds import sidecar_of
from srop_core.io.session import stored
from srop_core.optics.grid import Grid, resampled
from srop_core.optics.zernike import ORDERINGS
from srop_core.report.wording import per_rad
from srop_core.result import Result
from srop_core.settings import Analysis
from srop_core.settings.schema import Table, setting, specs
from srop_core.version import __version__

UNITS = ("rad", "waves", "nm")
WRAPPINGS = ("keep", "unwrapped", "wrapped")
_MOST_DEFECTS = 100  # in a header
_AMPLITUDE_PX = 12  # the illumination is smooth, and only weights the Strehl ratio and the image
# What a result needs besides its map and its figures, by the keys of a session.
DETAILS = (
    *("reasons", "defects", "detection_limit_nm", "main_error", "shape", "calibrated_on", "fitted", "repeats"),
    *("pointing_urad", "focal_shift_um", "focal_shift_error_um"),
)
_STATED = (  # in a header, as they are in the result
    *("pitch_mm", "verdict", "sign_verified", "needs_sign", "refocus_rad", "focus_zero_rad", "reference_subtracted"),
    *("method", "shape", "calibrated_on", "conformity", "repeats", "repeatability_rad", "aperture_ratio"),
    *("rms_rad", "rms_error_rad", "strehl", "strehl_error", "strehl_at_best_focus", "scatter_rad", "stray_rad"),
    *("error_rad", "quantified", "band_cycles"),
)


class PatternRecord(NamedTuple):
    """What an SLM's pattern was made with, so that the next round need only name the pattern."""

    slm: dict[str, Any]
    removed_noll: tuple[int, ...]


def record_of(pattern: PathLike | None) -> PatternRecord:
    """Empty for a pattern of the user's own. One that cannot be read is reported where its pixels are needed."""
    if pattern is not None:
        from PIL import Image

        with suppress(OSError, ValueError, KeyError, TypeError), Image.open(pattern) as picture:
            header = json.loads(picture.info.get("SROP") or sidecar_of(Path(pattern)).read_bytes())
            if picture.size == (header["slm"]["width_px"], header["slm"]["height_px"]):
                return PatternRecord(dict(header["slm"]), tuple(map(int, header["removed_noll"])))
    return PatternRecord({}, ())


# fmt: off


@dataclass(frozen=True, kw_only=True)
class Slm(Table):
    """A spatial light modulator, and where the pupil lies on it."""

    width_px: int = setting(
        1920, "integer", "Panel width", "Columns of the SLM. Typical: 1920.", "px", low=8, high=8192)
    height_px: int = setting(1080, "integer", "Panel height", "Rows of the SLM. Typical: 1080.", "px", low=8, high=8192)
    centre_x_px: float | None = setting(
        None, "number", "Centre column", "Column of the pupil's centre, from 0. Typical: empty, for the middle.", "px",
        low=0, high=8192)
    centre_y_px: float | None = setting(
        None, "number", "Centre row", "Row of the pupil's centre, from 0 at the top. Typical: empty, for the middle.",
        "px", low=0, high=8192)
    radius_px: float | None = setting(
        None, "number", "Pupil radius", "Radius of the pupil on the panel. Typical: empty, to fill the shorter side.",
        "px", low=2, high=8192)
    flip_x: bool = setting(False, "flag", "Flip left and right", "Mirror the map left to right, before it is turned.")
    flip_y: bool = setting(False, "flag", "Flip up and down", "Mirror the map top to bottom, before it is turned.")
    rotation_deg: float = setting(
        0.0, "number", "Rotation", "Turns the map anticlockwise on the panel. Typical: 0 or 180.", "°",
        low=-360, high=360)
    invert: bool = setting(
        False, "flag", "Invert the sign", "For a panel on which a higher grey level makes the path shorter.")
    gain: float = setting(
        1.0, "number", "Gain", "The share of the measured phase to correct. Typical: 1, or 0.7 when iterating.",
        low=0, high=10)
    grey_2pi: float = setting(
        256.0, "number", "Grey level of 2π", "The level that would delay the light by one wave. Typical: 256, or "
        "about 210 from the maker's table.", low=2, high=256)
    base_file: str | None = setting(
        None, "file", "Pattern shown", "The bitmap that the SLM showed during the measurement; the correction is "
        "added to it.")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Slm":
        """Keys that are left out are as they were for `base_file`, if SROP made it."""
        for key in values.keys() - specs(cls).keys():
            nearest = get_close_matches(str(key), specs(cls), n=1, cutoff=0)[0]
            raise InputError(f"{key} is not a known key of an SLM: did you mean {nearest}?")
        earlier = record_of(cls(**values).base_file).slm
        return cls(**{key: value for key, value in earlier.items() if key in specs(cls)} | dict(values))

# fmt: on


@dataclass(frozen=True)
class ExportOptions:
    """How a result is written. Formats with a fixed unit ignore `unit`."""

    unit: str = "rad"
    wrapping: str = "keep"
    ordering: str = "noll"
    note: str = ""
    slm: Slm = field(default_factory=Slm)
    remove_noll: tuple[int, ...] = ()  # besides those that the result already lacks
    source: str = ""  # the name of the frames

    def __post_init__(self) -> None:
        for key, choices in ("unit", UNITS), ("wrapping", WRAPPINGS), ("ordering", tuple(ORDERINGS)):
            if getattr(self, key) not in choices:
                raise InputError(f"{key} is {getattr(self, key)!r}: choose one of {', '.join(choices)}.")
        object.__setattr__(self, "remove_noll", Analysis(remove_noll=self.remove_noll).remove_noll)


@dataclass(frozen=True, eq=False)
class PhaseMap:
    """What every writer is given: the result less the removed terms, and its map wrapped as was asked."""

    result: Result
    options: ExportOptions
    phase_rad: Array
    wrapped: bool

    def per_rad(self, unit: str) -> float:
        return per_rad(self.result, unit)

    def values(self, unit: str) -> Array:
        """The map in a unit of phase or path."""
        return self.phase_rad.astype(float) * self.per_rad(unit)

    def header(self, unit: str) -> dict[str, object]:
        """What a reader must know of the map, for the header of any format."""
        result = self.result
        return {
            "program": f"SROP {__version__}",
            "unit": unit,
            "wavelength_nm": result.setup.optics.wavelength_nm,
            "sign": "positive is a longer optical path",
            "axes": "first row on top; x to the right and y up",
            "wrapped": self.wrapped,
            "removed_noll": list(result.removed_noll),
            **{key: getattr(result, key) for key in _STATED},
            "contradicts_setup": bool(result.coverage and result.coverage.contradicts_setup),
            "term_errors_rad": [term.sigma_rad and float(f"{term.sigma_rad:.3g}") for term in result.zernike],
            "reasons": [reason.text for reason in result.reasons],
            "defects_mm": [[round(one.x_mm, 4), round(one.y_mm, 4)] for one in result.defects[:_MOST_DEFECTS]],
            "source": self.options.source,
            "note": self.options.note,
            "setup": result.setup.to_dict(),
            "details": _details(result),
        }


def _details(result: Result) -> dict[str, object]:
    """What the file needs to open as a full result again."""
    defects = tuple(replace(one, outline_mm=()) for one in result.defects[:_MOST_DEFECTS])
    limit_nm = result.detection_limit_nm if len(defects) == len(result.defects) else None  # else they would be too few
    brief = replace(result, defects=defects, detection_limit_nm=limit_nm)
    amplitude = resampled(result.amplitude, Grid.of(_AMPLITUDE_PX), Grid.of(result.setup.pupil.diameter_px))
    details = {key: stored(getattr(brief, key), {}) for key in DETAILS}
    return details | {"not_covered": not_measured(result), "amplitude": amplitude.round(3).tolist()}
