"""Phase maps from files. Whatever a file leaves open of its unit, sign or row order is asked, never guessed."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from srop_core.analysis.part import focus_of, null_rad
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike
from srop_core.io.images import open_frames
from srop_core.io.readers import matrix, units
from srop_core.io.readers.units import NM_PER_UNIT, RAD_PER_UNIT, unit_of
from srop_core.optics.grid import Grid, resampled, unwrapped
from srop_core.result import Verdict
from srop_core.settings import Provenance, Setup
from srop_core.text import Unreadable, reading

# By format: +1 if a positive value is a longer path, as in SROP; -1 if it is a wavefront that leads, or a high point
# towards the light; 0 if the sources disagree, so that the user is asked. docs/maps.md names the sources.
PATH_SIGNS = {
    "Zygo MetroPro": -1,
    "Zygo Mx": -1,
    "4D": -1,
    "Wyko OPD": -1,
    "DFTFringe": -1,
    "Thorlabs WFS": 0,
    "Zemax wavefront map": -1,
    "Zemax Zernike terms": -1,
    "Zemax grid": 1,
    "CODE V INT": -1,
}
_DRAWN = ("", "Zemax grid", "CODE V INT")  # these span their surface; an instrument's pupil lies anywhere in its map
_UNITS = {unit: f"in {unit}".replace("um", "µm") for unit in ("m", "mm", "um", "nm", "waves", "rad")}
_LEAST_SPAN_RAD = 0.005  # far below what can be measured; a path of up to 5 µm in mm or metres lands here
_HARMLESS_FLIP = 0.005  # of the map's RMS: less than the error of any measurement


class OpenQuestion(Unreadable):
    """A map can be read in several ways. `answers` has a label for each tag, which the file's name may carry."""

    answers: Mapping[str, str]


class StoredMap:
    """A map's `values` in its `unit`, with the top row first, positive for a longer path, and NaN without data.

    Tags settle what the file leaves open: the parts of its name between the dots, as in map.nm.csv, and `answers`.
    `setup` is an export's own, if the map still lies on its grid.
    """

    def __init__(self, path: PathLike, answers: Sequence[str] = ()) -> None:
        self.path = Path(path)
        self._tags, self._answers = self.path.name.lower().split(".")[1:-1], [tag.lower() for tag in answers]
        with open_frames(path) as stack, reading(self.path, "phase map"):
            if len(stack) != 1:
                raise Unreadable(f"holds {len(stack)} frames", "a phase map is a single image")
            values, header = stack.read()[0], stack.header
            self.header, self.is_own = header, "program" in header
            if stack.metadata["format"] == "text":
                diameter_px = header.get("setup", {}).get("pupil", {}).get("diameter_px", 0)
                matrix.check_whole_map(values, math.ceil(diameter_px))
            if not np.isfinite(values).any():
                raise Unreadable("holds no numbers, only NaN", "save it again")
            self.values = np.where(np.isfinite(values), values.astype(float), np.nan)
            remarks = [] if self.is_own else list(stack.remarks)
            self._settle_sag(remarks)
            self.unit = self._unit(str(stack.metadata.get("dataset")), remarks, values.dtype.kind in "iu")
            self.wavelength_nm = self._wavelength_nm(remarks)
            self.values = self._upright() * self._sign()
        self.verdict: Verdict = verdict if (verdict := header.get("verdict", "good")) in ("good", "bad") else "doubtful"
        self.setup = self._setup()

    def stated(self, key: str) -> float:
        """A number of an export's header; 0 if it is missing or damaged."""
        return value if isinstance(value := self.header.get(key), float) and math.isfinite(value) else 0.0

    def in_radians(self, wavelength_nm: float, unwrap: bool = True) -> Array:
        """At this wavelength, with the same optical path. The header then says whether it is still wrapped."""
        own_nm = self.wavelength_nm or wavelength_nm
        phase = self.values * (RAD_PER_UNIT.get(self.unit) or NM_PER_UNIT[self.unit] * math.tau / own_nm)
        rescale = not math.isclose(own_nm, wavelength_nm, rel_tol=1e-6)
        if self.header.get("wrapped") and (unwrap or rescale):
            if (smooth := unwrapped(phase)) is not None:
                phase, self.header["wrapped"] = smooth, False
            elif rescale:
                raise InputError(f"{self.path} cannot be unwrapped: use its own wavelength, {own_nm:g} nm.")
        return (phase * (own_nm / wavelength_nm if rescale else 1)).astype(np.float32)

    def across_pupil(self, wavelength_nm: float, path_per_height: float | None, unwrap: bool) -> Array:
        """In radians, with its longer side across the pupil. Heights count `path_per_height` times, or else once."""
        phase = self.in_radians(wavelength_nm, unwrap) * ((self.header.get("heights") and path_per_height) or 1)
        if self.is_own or self.header.get("format", "") in _DRAWN:
            return phase
        phase, own = self.cut_to_pupil(phase)
        lit = resampled(np.isfinite(phase), grid := Grid.of(own.size), own, outside=0) >= 0.5
        return np.where(lit, resampled(phase, grid, own), np.nan).astype(np.float32)

    def cut_to_pupil(self, values: Array) -> tuple[Array, Grid]:
        """The square round the data, and its grid, whose unit circle just holds a round pupil."""
        from scipy.ndimage import label

        corners = [0, 0, -1, -1], [0, -1, 0, -1]
        if np.isfinite(values).all() and not values[corners].any() and values.any():
            zeros = label(values == 0)[0]  # some programs write 0 round the pupil
            values = np.where(np.isin(zeros, zeros[corners]), np.nan, values)
        if not (self.header.get("framed") or self.is_own):
            places = np.argwhere(np.isfinite(values))
            values = values[tuple(map(slice, places.min(0), places.max(0) + 1))]
        if min(values.shape) < 8:
            size = f"{len(values)} × {values.shape[1]}"
            raise InputError(f"{self.path} has data in only {size} pixels: a map needs 8 each way.")
        side = max(values.shape)
        margins = [((side - length) // 2, (side - length + 1) // 2) for length in values.shape]
        square = np.pad(values, margins, constant_values=np.nan)
        # The rim runs along the outer pixels' edges or, as in a ray trace, through their centres.
        reach_px = side * float(Grid.of(side).rho[np.isfinite(square)].max())
        return square, Grid(side, side - 0.999 if abs(reach_px - side + 1) < 0.5 else side)

    def taken_out_rad(self, setup: Setup) -> Array:
        """What an exported map lacks of one pass: a conic's null, and the focus if it is at best focus."""
        return null_rad(setup) + self.stated("refocus_rad") * focus_of(setup, self.stated("aperture_ratio") or 1)

    def _answer(self, cause: str, answers: Mapping[str, str]) -> str:
        """The tag that settles a doubt. Raises `OpenQuestion` if there is none."""
        if tag := _first([*self._tags, *self._answers], answers):
            return tag
        names = [f"{self.path.stem}.{tag}{self.path.suffix}" for tag in answers]
        cure = "rename it " + " or ".join(map("{} ({})".format, names, answers.values()))
        if answers.keys() >= _UNITS.keys():
            cure = f"put the unit ({', '.join(_UNITS)}) into its name, as in {names[0]}"
        (question := OpenQuestion(cause, cure)).answers = answers
        raise question

    def _settle_sag(self, remarks: list[str]) -> None:
        """Zemax's Grid Phase and Grid Sag files have one layout, so only a name or a comment tells them apart."""
        if not (length := self.header.get("sag_unit")):
            return
        kinds = {*re.findall(r"(?<![a-z])(sag|phase)(?![a-z])", " ".join([self.path.name, *remarks]).lower())}
        kinds = {"sag", "phase"} & {*self._tags, *self._answers} or kinds
        if kinds != {"sag"} and (any(map(unit_of, self._tags)) or units.stated_units(remarks)[0]):
            return
        labels = {"phase": "Grid Phase", "sag": f"Grid Sag in {length}"}
        is_sag = (min(kinds) if len(kinds) == 1 else self._answer("may hold a phase or a sag", labels)) == "sag"
        self.header |= {"unit": length if is_sag else "rad", "heights": is_sag}

    def _unit(self, variable: str, remarks: list[str], whole_numbers: bool) -> str:
        """By the format's own field, else a tag, the variable's name, its remarks, or the end of the file's name."""
        known, own = NM_PER_UNIT | RAD_PER_UNIT, self.header.get("unit")
        tagged = next(filter(None, map(unit_of, self._tags)), None)
        if unit := _first([unit_of(str(own)), tagged], known):
            return unit
        stated, mentioned = units.stated_units(remarks)
        if named := own or tagged or units.suffixed_unit(variable):
            stated = {unit_of(str(named)) or str(named)}
        stated = stated or set(filter(None, [units.suffixed_unit(self.path.stem)]))
        if unit := _first([*(stated if len(stated) == 1 else ()), *map(unit_of, self._answers)], known):
            return unit
        if stated == {"fringes"}:
            cause, likely = "is in fringes, which are waves only if one fringe is one wave of path", "waves"
        elif len(stated) == 1:
            cause, likely = f"is in {stated.pop()[:20]!r}, which is no unit of phase", "nm"
        elif listed := sorted(stated or mentioned - {"rad"}):
            cause, likely = f"mentions {' and '.join(listed)}, but does not say what its values are in", listed[0]
        elif listed := self.header.get("likely_units", []):
            cause, likely = f"does not say whether it is {' or '.join(map(_UNITS.__getitem__, listed))}", listed[0]
        elif whole_numbers:
            raise Unreadable("holds grey levels, not a phase", "save the map as floating-point radians")
        elif doubt := _unlike_radians(self.values):
            cause, likely = doubt
        else:
            return "rad"
        return self._answer(cause, {likely: f"in {likely}"} | _UNITS)

    def _wavelength_nm(self, remarks: list[str]) -> float | None:
        if "wavelength_nm" in self.header:
            if not (own_nm := float(self.header["wavelength_nm"])) > 0:
                raise ValueError(f"its wavelength is {own_nm:g} nm")
            return own_nm
        if len(found := units.stated_wavelengths_nm(remarks)) == 1 and math.isfinite(min(found)):
            return min(found)
        if found and self.unit not in NM_PER_UNIT:
            raise Unreadable("leaves its wavelength in doubt", "have it state just one, with its unit, as 632.8 nm")
        return None

    def _upright(self) -> Array:
        """Of a FITS map without ROWORDER, the standard's viewers put the first row below, and most scripts on top."""
        level = np.nan_to_num(self.values)
        if not self.header.get("rows_in_doubt") or (level - level[::-1]).std() <= _HARMLESS_FLIP * level.std():
            return self.values
        labels = {"bottom-up": "DS9 shows it upright", "top-down": "its first row is the top"}
        order = self._answer("gives no ROWORDER, so it may be upside down", labels)
        return self.values[::-1] if order == "bottom-up" else self.values

    def _sign(self) -> int:
        """A tag in the name overrules another program's format."""
        labels = {"delay": "a diverging beam is high at its rim", "advance": "a diverging beam is high in its middle"}
        sign = PATH_SIGNS.get(self.header.get("format", ""), 1)
        if sign and (self.is_own or not _first(self._tags, labels)):
            return sign
        return 1 if self._answer("does not say whether a positive wavefront lags or leads", labels) == "delay" else -1

    def _setup(self) -> Setup | None:
        try:
            setup = Setup.from_dict(self.header["setup"])
        except (KeyError, AttributeError, TypeError, ValueError):  # also for a later release's header
            return None
        return setup if setup.is_beam or self.values.shape == (Grid.of(setup.pupil.diameter_px).size,) * 2 else None

    def check_aperture(self) -> None:
        """Refuses a laser beam's map, which lacks its weights."""
        if self.setup and self.setup.is_beam:
            raise InputError(f"{self.path} is a laser beam's, and cannot be judged or subtracted: open its session.")


def _first(words: Iterable[str | None], known: Mapping[str, object]) -> str | None:
    return next((word for word in words if word in known), None)


def _unlike_radians(values: Array) -> tuple[str, str] | None:
    """Why these are no radians, and what they are likely to be."""
    span = np.nanmax(values) - np.nanmin(values)
    steps = abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (0, 1)]))
    steps = steps[steps > 0]
    if 0 < span < _LEAST_SPAN_RAD:
        return f"states no unit and spans only {span:.2g}, too little for radians", "m"
    if span > 2 * math.tau and steps.size > np.isfinite(values).sum() / 2 and np.median(steps) > math.pi:
        return f"states no unit and steps by {np.median(steps):.3g} from pixel to pixel, too much for radians", "nm"
    return None


def load_phase_rad(path: PathLike, wavelength_nm: float, path_per_height: float | None = None) -> Array:
    """A map as `StoredMap.across_pupil` gives it, and wrapped if it was stored so."""
    return StoredMap(path).across_pupil(wavelength_nm, path_per_height, unwrap=False)


def load_reference(
    path: PathLike, wavelength_nm: float, path_per_height: float | None = None
) -> tuple[Array, Provenance]:
    """As `load_phase_rad`, but unwrapped if it can be, and with what the file says of its making.

    It is the wavefront that was measured: best focus, passes and a conic's null that its setup applied are undone.
    """
    (stored := StoredMap(path)).check_aperture()
    phase_rad, header = stored.across_pupil(wavelength_nm, path_per_height, unwrap=True), stored.header
    defects_mm, passes = [], 1
    with suppress(KeyError, TypeError, ValueError):
        defects_mm = [(float(x_mm), float(y_mm)) for x_mm, y_mm in header["defects_mm"]]
    if setup := stored.setup:
        zero = stored.stated("focus_zero_rad") * focus_of(setup, stored.stated("aperture_ratio") or 1, share=1)
        passes, colour = setup.analysis.passes, setup.optics.wavelength_nm / wavelength_nm
        phase_rad = phase_rad * passes + (stored.taken_out_rad(setup) * passes + zero) * colour
    return phase_rad, Provenance(
        wavelength_nm=wavelength_nm,
        verdict=stored.verdict,
        setup=setup,
        error_rad=stored.stated("error_rad") * passes,
        quantified=header.get("quantified") is True,
        sign_verified=header.get("sign_verified") is True,
        scatter_rad=stored.stated("scatter_rad") * passes,
        stray_rad=stored.stated("stray_rad") * passes,
        wrapped=bool(header.get("wrapped")),
        relative=bool(header.get("reference_subtracted")),
        defects_mm=tuple(defects_mm),
    )
