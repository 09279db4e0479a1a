"""A whole setup, and what its files hold: arrays, a reference's provenance, and a calibration."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any, Literal

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.settings import tables
from srop_core.settings.knobs import Knob, knobs_of
from srop_core.settings.scene import Scene
from srop_core.settings.schema import Table, is_by_frame, specs

SETUP_FORMAT = 1


@dataclass(frozen=True)
class Property:
    """The unknowns of one component of the model, with their standard errors. docs/calibration.md lists them."""

    name: str
    values: tuple[float, ...]
    sigmas: tuple[float, ...]
    options: dict[str, Any]  # of the component itself, such as a source's shape


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """Its maps are square, finite all over, and reach a little past a pupil that is `diameter_px` wide."""

    date: str  # ISO 8601
    tables: dict[str, object]  # the stack's setup
    phase_rad: Array  # at zero declared defocus
    amplitude: Array  # with the outline
    diameter_px: float
    properties: tuple[Property, ...]
    gain_e_per_adu: float
    dark_noise_e: float
    verdict: Literal["good", "doubtful", "bad"] = "good"
    error_rad: float = 0.0  # of the phase, as for a result
    fine_error_rad: float = 0.0  # the part of that which lies beyond the terms
    band_cycles: float = 0.0
    scatter_rad: float = 0.0  # as in a result's coverage
    stray_rad: float = 0.0
    sign_verified: bool = False  # someone had confirmed which way the stack's camera moved
    findings: tuple[str, ...] = ()  # the sentences on what was fitted


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Everything that a retrieval is told, one attribute for each table of the setup file."""

    optics: tables.Optics
    pupil: tables.Pupil = field(default_factory=tables.Pupil)
    diversity: tables.Diversity = field(default_factory=tables.Diversity)
    source: tables.LightSource = field(default_factory=tables.LightSource)
    camera: tables.Camera = field(default_factory=tables.Camera)
    bench: tables.BenchFiles = field(default_factory=tables.BenchFiles)
    solver: tables.Solver = field(default_factory=tables.Solver)
    analysis: tables.Analysis = field(default_factory=tables.Analysis)
    limits: tables.Limits = field(default_factory=tables.Limits)
    part: tables.Part = field(default_factory=tables.Part)
    simulation: Scene | None = None
    knobs: tuple[Knob, ...] = ()

    def __post_init__(self) -> None:
        if (self.is_beam or self.diversity.position_um) and self.optics.pixel_um is None:
            raise InputError("pixel_um is missing: a rail's readings need the camera's pixel size in µm.")
        if not (self.is_beam or self.diversity.position_um or self.optics.cone_keys):
            raise InputError(
                "[optics] needs exactly one of f_number, na and sampling, but has none of them: give one, or give "
                "position_um for frames at two or more places."
            )
        conic, radius_mm = self.analysis.conic, self.analysis.radius_mm
        if conic and radius_mm and max(1 + conic, 1) * self.pupil.span_mm**2 / 4 >= radius_mm**2:
            raise InputError(f"radius_mm is {radius_mm:g}, too short for this conic and diameter_mm: check all three.")

    @property
    def is_beam(self) -> bool:
        """Whether the light is a laser beam that no aperture cuts."""
        return self.pupil.shape == "beam"

    @classmethod
    def from_dict(cls, tables: Mapping[str, object]) -> "Setup":
        """Check and build a setup from tables laid out as in the setup file."""
        if (version := tables.get("format", SETUP_FORMAT)) != SETUP_FORMAT or isinstance(version, bool):
            raise InputError(f"format is {version!r}, but this SROP reads format {SETUP_FORMAT}: update SROP.")
        given = {**tables, "optics": tables.get("optics", {})}  # if it is missing, misplaced keys are named first
        return cls(**{name: _built(name, values) for name, values in given.items() if name != "format"})

    def to_dict(self) -> dict[str, Any]:
        """The tables of the setup file, fit for TOML or JSON. Values that were left out stay out."""
        found: dict[str, object] = {"format": SETUP_FORMAT}
        for name in TABLES:
            if table := getattr(self, name):
                values = ((key, getattr(table, key), spec.kind) for key, spec in specs(table).items())
                found[name] = {key: _plain(value, kind) for key, value, kind in values if value is not None}
        return found | ({"knobs": {knob.name: knob.to_dict() for knob in self.knobs}} if self.knobs else {})

    def changed(self, **tables: Mapping[str, object]) -> "Setup":
        """A copy with some keys changed, as in `setup.changed(solver={"method": "gs"})`. None leaves a key out."""
        return replace(self, **{name: _built(name, values, self) for name, values in tables.items()})


TABLES: dict[str, type[Table]] = {
    name: Scene if name == "simulation" else kind for name, kind in Setup.__annotations__.items() if name != "knobs"
}


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What is known of how a reference map was made. Another program's map tells next to nothing."""

    wavelength_nm: float | None = None  # to which the array's radians belong
    verdict: Literal["good", "doubtful", "bad"] = "good"
    setup: Setup | None = None
    error_rad: float = 0.0  # that it adds to a difference
    quantified: bool = False  # that error holds all the harm of a doubtful verdict
    sign_verified: bool = False
    scatter_rad: float = 0.0  # as in a result's coverage
    stray_rad: float = 0.0
    wrapped: bool = False
    relative: bool = False  # another reference was subtracted from it
    defects_mm: tuple[tuple[float, float], ...] = ()  # x and y of its own defects

    @property
    def fixes_focus(self) -> bool:
        """Whether it shows where focus lay on this bench. A design or another instrument's map cannot."""
        return self.setup is not None and 4 not in self.setup.analysis.remove_noll


@dataclass(frozen=True, kw_only=True, eq=False)
class SetupArrays:
    """The contents of the files that a setup names, so that nothing below `io` opens a file."""

    mask: Array | None = None
    illumination: Array | None = None
    diversity_rad: Array | None = None  # one map, or a stack with one a frame
    diversity_files: tuple[str, ...] = ()  # the names of that stack's maps, by which picked frames find theirs
    dark_adu: Array | None = None
    flat_adu: Array | None = None
    initial_rad: Array | None = None
    reference_rad: Array | None = None
    reference_provenance: Provenance = Provenance()
    sample_rad: Array | None = None
    calibration: Calibration | None = None


def checked_setup(setup: object) -> Setup:
    """What a script gave as a setup."""
    if not isinstance(setup, Setup):
        raise InputError("setup is not a Setup: make one with load_setup(path) or Setup.from_dict(tables).")
    return setup


def for_frames(setup: Setup, picked: Sequence[int], total: int) -> Setup:
    """The setup for some of `total` frames: their defocus values and known phases are picked with them."""
    lists = setup.diversity.by_frame
    key, values = next(iter(lists.items()))
    if len(values) == total:
        return setup.changed(diversity={key: [values[index] for index in picked] for key, values in lists.items()})
    if len(values) == len(picked):
        return setup
    raise InputError(
        f"{key} has {len(values)} value{'s' * (len(values) > 1)} for {len(picked)} frame{'s' * (len(picked) > 1)}: "
        "give one value a frame, or pick the frames to use."
    )


def _plain(value: object, kind: str) -> object:
    if not isinstance(value, tuple):
        return value
    if kind == "terms" and not is_by_frame(value):
        return {str(noll): rad for noll, rad in value}
    return [_plain(item, kind) for item in value]


def _built(name: str, values: object, earlier: Setup | None = None) -> Any:
    """One table: these values, over those of an earlier setup."""
    if name == "knobs":
        return knobs_of(values, earlier.knobs if earlier else ())
    if name not in TABLES:
        raise _unknown(name, "the top of the setup", [*TABLES, "knobs"])
    if not isinstance(values, Mapping):
        raise InputError(f"{name} must be a table: write [{name}] on a line of its own, with its keys below.")
    for key in values:
        if key not in specs(TABLES[name]):
            raise _unknown(key, f"[{name}]", specs(TABLES[name]))
    merged = {**(vars(table) if (table := getattr(earlier, name, None)) else {}), **values}
    given = {key: one for key, one in merged.items() if one is not None and not (key == "sparsity" and one == "auto")}
    if name == "optics" and "wavelength_nm" not in given:
        raise InputError("wavelength_nm is missing: give it under [optics], with f_number and pixel_um.")
    return TABLES[name](**given)


def _unknown(key: str, place: str, known: Iterable[str]) -> InputError:
    if homes := [name for name, table in TABLES.items() if key in specs(table)]:
        return InputError(f"{key} does not belong in {place}: move it under [{homes[0]}].")
    nearest = get_close_matches(str(key).lower(), list(known), n=1, cutoff=0)[0]
    return InputError(f"{key} is not a known key in {place}: did you mean {nearest}?")
