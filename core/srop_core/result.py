"""What a retrieval returns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count, repeat
from typing import Literal

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.optics.alignment import Advice, Sensitivity
from srop_core.optics.beam import Beam, Caustic, Collimation, Estimate, listed
from srop_core.optics.geometry import Geometry
from srop_core.optics.grid import Grid
from srop_core.optics.zernike import name, orders
from srop_core.settings import Setup
from srop_core.version import __version__

Verdict = Literal["good", "doubtful", "bad"]
Conformity = Literal["pass", "fail", "undecided"]
SCRATCH_RATIO = 4  # length over width from which a defect is called a scratch


def worst(*levels: Verdict) -> Verdict:
    """Of none, good."""
    return "bad" if "bad" in levels else "doubtful" if "doubtful" in levels else "good"


def overall(outcomes: Iterable[Conformity | None]) -> Conformity | None:
    """One failure fails all, and a pass needs every one."""
    found = set(outcomes)
    return "fail" if "fail" in found else "undecided" if "undecided" in found else "pass" if "pass" in found else None


@dataclass(frozen=True)
class Reason:
    """A finding with its cause and cure. `level` is the best verdict that it allows: `good` marks a mere note."""

    code: str
    level: Verdict
    text: str
    quantified: bool = False  # its harm was measured, and is in the stated error


@dataclass(frozen=True)
class Term:
    """A Zernike coefficient, RMS. `sigma_rad` is its standard error, where the method gives one."""

    noll: int
    n: int
    m: int
    name: str
    rad: float
    nm: float
    sigma_rad: float | None = None


def terms_of(
    sigmas_rad: Iterable[float | None], rads: Iterable[float] = repeat(0), nm_per_rad: float = 0
) -> tuple[Term, ...]:
    """Noll 1, 2, ... with these errors, of which NaN is none. Until a result is adjusted, only those count."""
    known = (None if sigma is None or not math.isfinite(sigma) else float(sigma) for sigma in sigmas_rad)
    rows = zip(count(1), rads, known)
    return tuple(Term(noll, *orders(noll), name(noll), rad, rad * nm_per_rad, sigma) for noll, rad, sigma in rows)


@dataclass(frozen=True)
class Defect:
    """A local feature, placed from the pupil's centre with y up. `height_nm` is optical path; 0 for dust.

    `size_mm` is the longest extent, which `length_mm` repeats. What follows it is None in a result of release 1.0.
    """

    x_mm: float
    y_mm: float
    kind: Literal["phase", "opaque"]
    size_mm: float
    height_nm: float
    length_mm: float = 0.0
    width_mm: float | None = None
    angle_deg: float | None = None  # of its length, anticlockwise from +x, from 0 to 180
    surface_nm: float | None = None  # its height on a mirror, towards the light
    outline_mm: tuple[tuple[float, float], ...] = ()  # the x and y of a polygon's corners

    def __post_init__(self) -> None:
        object.__setattr__(self, "length_mm", self.size_mm)

    @property
    def is_scratch(self) -> bool:
        return self.width_mm is not None and self.length_mm >= SCRATCH_RATIO * self.width_mm


@dataclass(frozen=True)
class Check:
    """A figure against its limit, which it must not exceed or, with `at_least`, not fall below."""

    key: str
    label: str
    unit: str
    value: float | None
    error: float | None
    limit: float
    at_least: bool
    outcome: Conformity
    remark: str = ""  # why it is undecided, and what would decide it


@dataclass(frozen=True, eq=False)
class Coverage:
    """How much of the declared part the frames have shown."""

    aperture_ratio: float = 1.0  # the diameter that the image's scale implies, over the declared or calibrated one
    contradicts_setup: bool = False  # that is more than the setup's tolerances explain
    unlit: Mask | None = None  # the map's pixels that passed too little light to show their phase
    scatter_rad: float = 0.0  # RMS of detail beyond the map, from the light that it throws to both sides of the spot
    stray_rad: float = 0.0  # the same for other unexplained light, which need not be the part's

    def worse(self, other: "Coverage") -> "Coverage":
        """What two measurements have both shown. The unlit pixels lie on this one's grid."""
        alike = self.unlit is not None and other.unlit is not None and self.unlit.shape == other.unlit.shape
        return Coverage(
            max(self.aperture_ratio, other.aperture_ratio, key=lambda ratio: abs(math.log(ratio))),
            self.contradicts_setup or other.contradicts_setup,
            np.logical_or(self.unlit, other.unlit) if alike else self.unlit,  # type: ignore[arg-type]
            max(self.scatter_rad, other.scatter_rad),
            max(self.stray_rad, other.stray_rad),
        )


@dataclass(frozen=True)
class LeftOut:
    """A repeat that is not in the mean, numbered from 0."""

    number: int
    name: str
    why: str


@dataclass(frozen=True, kw_only=True, eq=False)
class AsMeasured:
    """What a reference's error and the keys of [analysis] have changed in a result, as it was before."""

    sigmas_rad: tuple[float | None, ...]  # of Noll 1, 2, ...
    defects: tuple[Defect, ...]
    defect_rad: Array | None
    detection_limit_nm: float | None
    spread_rad: Array | None
    repeatability_rad: float | None


@dataclass(frozen=True)
class Segment:
    """One part of a mask, numbered from 1 in reading order: its centre, and its best plane in optical path.

    `tip_urad` is the wavefront's slope along x, and `tilt_urad` along y.
    """

    number: int
    x_mm: float
    y_mm: float
    piston_nm: float
    tip_urad: float
    tilt_urad: float


@dataclass(frozen=True)
class Fitted:
    """A property of the bench that was fitted, the value that was declared, and a sentence on both."""

    key: str
    value: float
    declared: float | None
    text: str

    @classmethod
    def of(
        cls, key: str, subject: str, value: float, declared: float | None = None, unit: str = "", digits: int = 3
    ) -> "Fitted":
        """With a sentence such as "Your f-number looks like 18.4, not 18."."""

        def rounded(number: float) -> str:
            number = float(f"{number:.{digits}g}")
            return f"{number / 1e6:g} million" if 1e6 <= number < 1e12 else f"{number:g}"

        text = f"{subject} looks like {rounded(value)}{unit}"
        if declared is not None:
            alike = rounded(declared) == rounded(value) or math.isclose(value, declared, rel_tol=0.01)
            text += ", about as declared" if alike else f", not {rounded(declared)}{unit}"
        return cls(key, float(value), declared, text + ".")

    @classmethod
    def of_spot(cls, place_px: Iterable[float], flux_e: float) -> Iterator["Fitted"]:
        """Its row, its column and its light."""
        for axis, at in zip(("row", "column"), place_px, strict=True):
            yield cls(f"spot_{axis}_px", float(at), None, f"The spot's centre is at {axis} {at:.1f}.")
        yield cls.of("flux_e", "The light in a frame", flux_e, None, " e⁻", 2)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A phase map with its analysis, its verdict and the setup that gave it.

    Maps are float32 on the pupil grid, NaN outside the pupil; `phase_rad` also outside the clear aperture and in
    excluded regions. Frames are (frames, rows, columns), cut out of the camera's frames at `origin_px`.
    """

    setup: Setup
    declared: Setup | None = None  # the user's, if it gave readings; `setup` has what was found in their place
    method: str
    iterations: int = 0
    seconds: float = 0.0
    verdict: Verdict
    reasons: tuple[Reason, ...]
    sign_verified: bool
    calibrated_on: str | None = None  # the date of the calibration that the solve held

    phase_rad: Array
    absolute_rad: Array  # the map as measured, before anything in [analysis] was applied
    wrapped: bool
    reference_subtracted: bool = False
    calibrated_focus_rad: float = 0.0  # the focus that the calibration found at zero declared defocus
    needs_sign: bool = False  # a map that does not share this one's convention of sign was subtracted
    refocus_rad: float | None = None  # the focus taken out to bring the map to best focus; None if that was not done
    defect_rad: Array | None = None  # the local part of the map; the rest is smooth
    amplitude: Array

    rms_rad: float = math.nan
    pv_rad: float = math.nan
    strehl: float = math.nan
    # Expected errors, and None in a result that was stored without them.
    error_rad: float | None = None  # RMS of the map without piston, tilt and focus
    own_error_rad: float | None = None  # the same of `absolute_rad`
    rms_error_rad: float | None = None
    strehl_error: float | None = None
    band_cycles: float | None = None  # the finest detail across the pupil that frames and map can show
    main_error: str = ""  # the largest cause of the error, with its cure
    coverage: Coverage | None = None  # as measured
    scatter_rad: float = 0.0  # the part's share of the coverage's, which counts in `rms_rad` and the Strehl ratios
    stray_rad: float = 0.0  # and what may be its share, which only withholds a pass
    strehl_at_best_focus: float | None = None  # the peak of the curve through focus
    # Of the beam, whichever terms are removed.
    pointing_urad: tuple[float, float] | None = None  # x and y; None unless the setup gives the optical axis
    focal_shift_um: float | None = None  # positive is away from the lens; None without the beam's NA
    focal_shift_error_um: float | None = None
    zernike: tuple[Term, ...]
    defects: tuple[Defect, ...] = ()
    detection_limit_nm: float | None = None
    shape: str | None = None  # what the wavefront was found to be like, by a method that compares hypotheses
    segments: tuple[Segment, ...] = ()
    segment_numbers: Array | None = None  # from 0, for each pixel of the map
    sparsity: int | None = None
    fitted: tuple[Fitted, ...] = ()
    checks: tuple[Check, ...] = ()  # one for each of the setup's limits
    as_measured: AsMeasured | None = None
    beam: Beam | None = None  # of a laser beam, whose maps show its far field, and whose frames are scaled to its size

    repeats: int = 1  # how many measurements the map is the mean of
    left_out: tuple[LeftOut, ...] = ()
    repeatability_rad: float | None = None  # RMS of one repeat about the mean, without piston, tilt and focus
    spread_rad: Array | None = None  # the same for each pixel

    measured_adu: Array = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    model_adu: Array = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    object_adu: Array | None = None  # of a scene, as a perfect lens of this aperture would show it; one frame's shape
    used: Mask = field(default_factory=lambda: np.zeros((0, 0, 0), bool))  # False where saturated, hot or missing
    origin_px: tuple[int, int] = (0, 0)
    chi_squared: float = math.nan
    step_history_rad: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    misfit_history: Array = field(default_factory=lambda: np.zeros(0, np.float32))

    @property
    def conformity(self) -> Conformity | None:
        """Whether the part meets its limits; None without any. Whether the map is sound is the `verdict`."""
        return overall(check.outcome for check in self.checks)

    @property
    def faults(self) -> list[Reason]:
        """The reasons that are no mere notes, the gravest first."""
        return [reason for reason in self.reasons if reason.level != "good"]

    @property
    def quantified(self) -> bool:
        """Whether the stated error holds the harm of every fault that was found."""
        return all(fault.quantified for fault in self.faults) and (self.verdict == "good" or bool(self.faults))

    @property
    def sigmas_rad(self) -> tuple[float | None, ...]:
        """The standard errors of Noll 1 to the setup's last term."""
        sigmas = {term.noll: term.sigma_rad for term in self.zernike}
        return tuple(map(sigmas.get, range(1, self.setup.solver.last_noll + 1)))

    @property
    def spot_px(self) -> tuple[float, float] | None:
        """The spot's row and column in the frame, from a method that fits them."""
        fitted = {one.key: one.value for one in self.fitted}
        return (fitted["spot_row_px"], fitted["spot_column_px"]) if "spot_row_px" in fitted else None

    @property
    def focus_zero_rad(self) -> float:
        """From where focus counts. A calibration has found the true zero of the travel, and a reference has its own."""
        return self.calibrated_focus_rad * (self.setup.analysis.focus == "auto" and not self.reference_subtracted)

    @property
    def at_best_focus(self) -> bool:
        """Whether map and figures are without focus."""
        return 4 in self.removed_noll

    @property
    def removed_noll(self) -> tuple[int, ...]:
        """The terms that the map lacks, with focus if it is at best focus."""
        return tuple(sorted({*self.setup.analysis.remove_noll, *[4] * (self.refocus_rad is not None)}))

    @property
    def aperture_ratio(self) -> float | None:
        """The diameter that the image's scale implies, over the declared or calibrated one."""
        return self.coverage.aperture_ratio if self.coverage else None

    @property
    def geometry(self) -> Geometry:
        """The beam at the focus, with the NA that the image's scale implies."""
        return Geometry.of(self.setup).narrowed(self.aperture_ratio or 1.0)

    @property
    def rim_sine(self) -> float:
        """The sine of the angle of the ray at the rim of `term_grid`."""
        return self.geometry.rim_sine * self.setup.analysis.clear_aperture

    @property
    def surface_nm(self) -> Array | None:
        """A mirror's heights, positive towards the light; None unless the setup says that the part is a mirror."""
        factor = self.setup.analysis.path_per_height
        return None if factor is None else self.phase_rad * (-self.nm_per_rad / factor)

    @property
    def term_grid(self) -> Grid:
        """The map's grid with the clear aperture as its unit circle, on which the Zernike terms are defined."""
        diameter_px = self.setup.pupil.diameter_px
        return Grid(Grid.of(diameter_px).size, diameter_px * self.setup.analysis.clear_aperture)

    @property
    def smooth_rad(self) -> Array:
        """The map without its local defects."""
        return self.phase_rad if self.defect_rad is None else self.phase_rad - self.defect_rad

    @property
    def nm_per_rad(self) -> float:
        return self.setup.optics.wavelength_nm / (2 * math.pi)

    @property
    def pitch_mm(self) -> float:
        """The width of one pixel of the map. A laser beam's lies at the lens, or 1 m from the waist without one."""
        setup = self.setup
        if self.beam:
            lens_mm = setup.optics.index * (setup.analysis.focal_length_mm or 1e3)
            return 2 * self.beam.map_half_angle_rad * lens_mm / setup.pupil.diameter_px
        return setup.pupil.span_mm / setup.pupil.diameter_px

    @property
    def focal_plane_um(self) -> float | None:
        """Where the lens focuses collimated light. Stage travel counts from there, but a rail's zero is anywhere."""
        given = self.setup.analysis.focal_plane_um
        if self.declared and given is not None:
            return given - self.declared.diversity.defocus[0] + self.setup.diversity.defocus[0]
        return 0.0 if given is None and not (self.declared or self.setup).diversity.position_um else given

    @property
    def before_lens(self) -> Caustic | None:
        """A laser beam as it enters the lens, with z from the lens; None unless the lens is known."""
        focal_length_mm, plane_um = self.setup.analysis.focal_length_mm, self.focal_plane_um
        if not (self.beam and focal_length_mm) or plane_um is None:
            return None
        return self.beam.caustic.before_lens(1e3 * focal_length_mm * self.setup.optics.index, plane_um)

    @property
    def collimation(self) -> tuple[Collimation, ...]:
        """Of the light that enters the lens: one for an aperture, x and y for a laser beam, none without a lens."""
        if before := self.before_lens:
            return before.collimation(), before.collimation(math.pi / 2)
        focal_length_mm, plane_um = self.setup.analysis.focal_length_mm, self.focal_plane_um
        if not focal_length_mm or plane_um is None or self.focal_shift_um is None:
            return ()
        shift_um = Estimate(self.focal_shift_um - plane_um, self.focal_shift_error_um or 0.0)
        return (Collimation.of_focus(shift_um, focal_length_mm, self.geometry.na or 0.0, self.geometry.index),)

    @property
    def advice(self) -> Advice | None:
        """What to turn. None without knobs, or if the map is bad or wrapped. Tilt counts if the axis is given."""
        if not self.setup.knobs or self.verdict == "bad" or self.wrapped:
            return None
        sensitivity = Sensitivity.of(self.setup, self.setup.camera.axis_px is not None)
        return sensitivity.advice({term.noll: term.rad for term in self.zernike})

    @property
    def moves(self) -> dict[str, float] | None:
        """The turns of each knob that reach the aim."""
        return advice.turns if (advice := self.advice) else None

    def to_dict(self) -> dict[str, object]:
        """Everything but the arrays: the JSON of `srop retrieve`."""
        plain = (
            *("method", "iterations", "seconds", "verdict", "sign_verified", "rms_rad", "pv_rad", "strehl"),
            *("wrapped", "reference_subtracted", "sparsity", "detection_limit_nm", "chi_squared", "shape"),
            *("calibrated_on", "conformity", "repeats", "repeatability_rad"),
            *("focal_shift_um", "focal_shift_error_um", "at_best_focus", "aperture_ratio", "scatter_rad"),
            *("error_rad", "rms_error_rad", "strehl_error", "band_cycles", "strehl_at_best_focus", "moves"),
        )
        tables = ("reasons", "zernike", "segments", "fitted", "checks", "left_out")
        before = self.before_lens
        return {
            "version": __version__,
            **{key: getattr(self, key) for key in plain},
            "pointing_urad": self.pointing_urad and list(self.pointing_urad),
            **{key: [dict(vars(item)) for item in getattr(self, key)] for key in tables},
            "defects": [asdict(one) | {"outline_mm": list(map(list, one.outline_mm))} for one in self.defects],
            "beam": self.beam and self.beam.to_dict() | {"before_lens": before and listed(before.axes())},
            "collimation": listed(self.collimation) if self.collimation else None,
            "setup": self.setup.to_dict(),
        }


def of_map(phase_rad: Array, setup: Setup, sigmas_rad: Sequence[float | None] = ()) -> Result:
    """A result without frames, under even light, for a map on the setup's grid. `adjusted` gives it its figures."""
    phase = phase_rad.astype(np.float32)
    return Result(
        setup=setup,
        method="map",
        verdict="good",
        reasons=(),
        sign_verified=True,
        phase_rad=phase,
        absolute_rad=phase,
        wrapped=False,
        amplitude=0 * phase + 1,
        zernike=terms_of(sigmas_rad),
    )
