"""A field of spots, and what their wavefronts together say about alignment.

With the place h = x + iy, focus is a plane plus c |h|². In nodal aberration theory, coma (Noll 8 + i Noll 7) is
linear in h and astigmatism (Noll 6 + i Noll 5) quadratic, each with a real leading factor: the design's own.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from srop_core.analysis.adjust import reanalysed
from srop_core.analysis.repeats import REASON_CODE, mean_of
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.beam import Estimate
from srop_core.result import Conformity, Fitted, Reason, Result, overall
from srop_core.settings import Limits, Setup, SetupArrays
from srop_core.version import __version__

CLEAR_SIGMAS = 3.0  # for a term's growth to be real, and so to have a zero
_STRAY_SIGMAS = 4.0  # past this a spot is left out of a fit, such as a bead that floats above the slide
_LEAST_SIGMA = 1e-3  # of a term, in rad, for a method that states none
_LEAST_SPREAD = 0.02  # of a design's smallest singular value over its largest: below it the spots are in a line or ring
_DRAWS = 400  # of the coefficients, for the errors of what is not linear in them: good to 5 %


@dataclass(frozen=True, eq=False)
class FieldSpot:
    """A solved spot, at its place in the frame."""

    number: int
    row: float
    column: float
    result: Result

    def term_rad(self, noll: int) -> float:
        """One Zernike coefficient, RMS."""
        return self.result.zernike[noll - 1].rad

    @property
    def coma_rad(self) -> complex:
        """Its angle is the direction in the pupil where the phase is highest, anticlockwise from +x."""
        return complex(self.term_rad(8), self.term_rad(7))

    @property
    def astigmatism_rad(self) -> complex:
        """Half of its angle is the direction in the pupil where the phase is highest."""
        return complex(self.term_rad(6), self.term_rad(5))

    @property
    def focus(self) -> float:
        """The focal shift in µm, or Noll 4 in rad if the setup has no pixel size."""
        return self.term_rad(4) if self.result.focal_shift_um is None else self.result.focal_shift_um


@dataclass(frozen=True)
class SetAside:
    """A spot without a result. `code` is clump, cut, clipped, failed or stopped, and `text` has cause and cure."""

    number: int
    row: float
    column: float
    code: str
    text: str


class Node(NamedTuple):
    """Where a term vanishes, perhaps outside the frame."""

    row: float
    column: float
    error_px: float


class Law(NamedTuple):
    """One quantity over the field: the factor of each named power of the place, and the RMS that is left."""

    unit: str
    factors: dict[str, Estimate]
    residual: float
    spots: int


class Trends(NamedTuple):
    """x is right and y up from `centre_px`, in units of `radius_px`. What the spots cannot show is None or empty."""

    centre_px: tuple[float, float]
    radius_px: float
    focus: Law | None = None
    coma: Law | None = None
    astigmatism: Law | None = None
    spherical: Law | None = None
    # Of the surface of best focus against the sensor, positive where it lies further from the lens.
    tilt_x_mrad: Estimate | None = None
    tilt_y_mrad: Estimate | None = None
    curvature_per_mm: Estimate | None = None
    coma_node: Node | None = None
    astigmatism_nodes: tuple[Node, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """Solved and set-aside spots share one numbering, from 1 in reading order."""

    setup: Setup
    arrays: SetupArrays
    frame: Array  # the one nearest to focus
    spots: tuple[FieldSpot, ...]
    set_aside: tuple[SetAside, ...]
    bench: tuple[Fitted, ...]  # what was fitted once for all spots
    seconds: float
    stopped: bool = False

    @cached_property
    def trends(self) -> Trends:
        """How focus, coma and astigmatism change over the field."""
        return trends_of(self.spots, self.setup, self.frame.shape)

    @property
    def usable(self) -> list[FieldSpot]:
        """The solved spots whose verdict is not bad."""
        return [spot for spot in self.spots if spot.result.verdict != "bad"]

    @property
    def numbered(self) -> list[FieldSpot | SetAside]:
        """Every spot, in the order of their numbers."""
        spots: list[FieldSpot | SetAside] = [*self.spots, *self.set_aside]
        return sorted(spots, key=lambda spot: spot.number)

    @property
    def conformity(self) -> Conformity | None:
        """Of the whole field; None without limits. A spot that was set aside was not measured, so it cannot pass."""
        if self.setup.limits == Limits():
            return None
        outcome = overall(spot.result.conformity for spot in self.spots)
        return overall([outcome, "undecided"]) if self.set_aside or self.stopped or not self.spots else outcome

    def reanalysed(self, setup: Setup, arrays: SetupArrays) -> Self:
        """Under another setup's [analysis], [limits] and [knobs], less the calibration's reference."""
        setup = replace(self.setup, analysis=setup.analysis, limits=setup.limits, knobs=setup.knobs)
        spots = tuple(replace(spot, result=reanalysed(spot.result, setup, arrays)) for spot in self.spots)
        return replace(self, setup=setup, arrays=arrays, spots=spots)

    def spots_near(self, row: float, column: float, radius_px: float) -> list[FieldSpot]:
        """Those that `pool` would use: no bad one, and none so poor that the mean is better without it."""
        near = [spot for spot in self.usable if math.dist((spot.row, spot.column), (row, column)) <= radius_px]
        if not near:
            place = f"row {row:.0f}, column {column:.0f}"
            raise InputError(f"No usable spot lies within {radius_px:g} px of {place}: widen the region.")
        near.sort(key=lambda spot: spot.result.own_error_rad or 0)
        variances = np.cumsum([(spot.result.own_error_rad or 0) ** 2 for spot in near])
        return sorted(near[: np.argmin(variances / np.arange(1, len(near) + 1) ** 2) + 1], key=lambda s: s.number)

    def pool(self, row: float, column: float, radius_px: float) -> Result:
        """The mean wavefront of the spots in a disc. Its `repeatability_rad` is their scatter about it."""
        spots, place = self.spots_near(row, column, radius_px), f"row {row:.0f}, column {column:.0f}"
        mean = mean_of((spot.result for spot in spots), self.arrays)
        wide = f"The spots differ by {mean.repeatability_rad or 0:.2g} rad. Pool a smaller region."
        reasons = [replace(one, text=wide) if one.code == REASON_CODE else one for one in mean.reasons]
        text = f"The mean of the spots near {place}: {', '.join(str(spot.number) for spot in spots)}."
        return replace(mean, reasons=(*reasons, Reason("pooled", "good", text)))

    def to_dict(self) -> dict[str, object]:
        """The JSON of `srop field`."""
        return {
            "version": __version__,
            "seconds": self.seconds,
            "stopped": self.stopped,
            "conformity": self.conformity,
            "spots": [
                {"number": spot.number, "row": spot.row, "column": spot.column, **spot.result.to_dict()}
                for spot in self.spots
            ],
            "set_aside": [asdict(spot) for spot in self.set_aside],
            "bench": [asdict(item) for item in self.bench],
            "trends": _plain(self.trends),
            "setup": self.setup.to_dict(),
        }


def _plain(value: object) -> object:
    """With named tuples as the objects of JSON."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value


def trends_of(spots: Sequence[FieldSpot], setup: Setup, shape: tuple[int, ...]) -> Trends:
    """The field dependence of focus, coma, astigmatism and spherical aberration, on a frame of this shape."""
    centre = setup.camera.axis_px or ((shape[0] - 1) / 2, (shape[1] - 1) / 2)
    radius_px, optics = math.hypot(*shape) / 2, setup.optics
    if not (spots := [spot for spot in spots if spot.result.verdict != "bad"]):
        return Trends(centre, radius_px)
    h = np.array([complex(spot.column - centre[1], centre[0] - spot.row) for spot in spots]) / radius_px

    def sigmas(noll: int) -> Array:
        return np.array([max(spot.result.zernike[noll - 1].sigma_rad or 0, _LEAST_SIGMA) for spot in spots])

    def nodes(zeros: list[tuple[complex, float]]) -> tuple[Node, ...]:
        scaled = ((radius_px * zero, radius_px * error) for zero, error in zeros)
        return tuple(Node(centre[0] - at.imag, centre[1] + at.real, error_px) for at, error_px in scaled)

    one, in_um = np.ones(len(h)), all(spot.result.focal_shift_um is not None for spot in spots)
    plane, unit = {"1": one, "x": h.real, "y": h.imag}, "µm" if in_um else "rad"
    shifts = [spot.focus for spot in spots]
    errors = np.array([spot.result.focal_shift_error_um or _LEAST_SIGMA for spot in spots]) if in_um else sigmas(4)
    focus = _fit(plane | {"r2": abs(h) ** 2}, shifts, errors, unit)[0] or _fit(plane, shifts, errors, unit)[0]
    linear = {"1": one + 0j, "i": 1j * one, "h": h}
    coma, coma_zeros = _fit(linear, [spot.coma_rad for spot in spots], sigmas(8))
    astigmatism, zeros = _fit(linear | {"ih": 1j * h, "h2": h * h}, [spot.astigmatism_rad for spot in spots], sigmas(6))
    spherical = _fit({"1": one}, [spot.term_rad(11) for spot in spots], sigmas(11))[0]

    def of_focus(power: str, times: float, lengths: int) -> Estimate | None:
        if not (focus and in_um and optics.pixel_um and (factor := focus.factors.get(power))):
            return None
        scale = times / (radius_px * optics.pixel_um / optics.magnification) ** lengths
        return Estimate(factor.value * scale, factor.error * scale)

    surface = of_focus("x", 1e3, 1), of_focus("y", 1e3, 1), of_focus("r2", 2e3, 2)
    coma_node = next(iter(nodes(coma_zeros)), None)
    return Trends(centre, radius_px, focus, coma, astigmatism, spherical, *surface, coma_node, nodes(zeros))


def _fit(
    powers: dict[str, Array], measured: Sequence[complex], sigmas: Array, unit: str = "rad"
) -> tuple[Law | None, list[tuple[complex, float]]]:
    """Weighted least squares for real factors, of which the constants come first, and a complex law's zeros.

    Errors follow from the scatter. What the spots state beyond that is common to them, and falls on the constants.
    """
    from scipy.special import ndtr, stdtrit

    design, seen, parts = np.stack(list(powers.values()), 1), np.array(measured), 1
    if np.iscomplexobj(seen):
        design, seen, parts = np.r_[design.real, design.imag], np.r_[seen.real, seen.imag], 2
    sigmas, count = np.tile(sigmas, parts), design.shape[1]
    spread = np.linalg.svd(design / np.linalg.norm(design, axis=0).clip(_LEAST_SPREAD), compute_uv=False)
    if len(seen) <= count or spread[-1] < _LEAST_SPREAD * spread[0]:
        return None, []
    kept = np.ones(len(seen), bool)
    while True:
        rows = design[kept] / sigmas[kept, None]
        covariance = np.linalg.pinv(rows.T @ rows)
        values = covariance @ rows.T @ (seen / sigmas)[kept]
        off = abs(left := seen - design @ values) / sigmas * kept
        # Each spot is held against the fit of the others, since a stray one pulls the fit and widens the scatter.
        leverage = np.einsum("ij,jk,ik->i", design, covariance, design) / sigmas**2
        squares = off**2 / (1 - leverage).clip(1e-6)
        scatter = (off @ off - squares.max()) / max(kept.sum() - count - 1, 1)
        if kept.sum() <= 2 * count or squares.max() < _STRAY_SIGMAS**2 * max(1, scatter):
            break
        kept.reshape(parts, -1)[:, squares.argmax() % (len(seen) // parts)] = False
    freedom = int(kept.sum()) - count
    own = float(off @ off) / freedom  # the share of the stated variance that differs from spot to spot
    few = float(stdtrit(freedom, ndtr(CLEAR_SIGMAS))) / CLEAR_SIGMAS  # a few spots can agree by chance
    covariance *= min(own * few**2, max(own, 1))
    covariance[range(parts), range(parts)] += max(1 - own, 0) * np.median(sigmas) ** 2
    factors = dict(zip(powers, map(Estimate, values.tolist(), np.sqrt(covariance.diagonal()).tolist()), strict=True))
    law = Law(unit, factors, math.sqrt(parts * np.mean(left[kept] ** 2)), int(kept.sum()) // parts)
    return law, _zeros(values, covariance) if parts > 1 else []


def _zeros(factors: Array, covariance: Array) -> list[tuple[complex, float]]:
    """Of a polynomial with these real and imaginary parts, in rising powers. Each has its RMS error.

    Leading coefficients that are lost in their errors count as none.
    """
    draws = np.random.default_rng(0).multivariate_normal(factors, covariance, _DRAWS, check_valid="ignore")
    polynomials = np.pad([factors, *draws], ((0, 0), (0, 1))).view(complex)[:, ::-1]
    clear = abs(polynomials[0]) > CLEAR_SIGMAS * polynomials[1:].std(0)
    if not clear[:-1].any():
        return []
    roots = np.array([np.roots(one) for one in polynomials[:, clear.argmax() :]], complex)
    return [
        (zero, math.sqrt(np.mean(abs(roots[1:] - zero).min(1) ** 2))) for zero in sorted(roots[0].tolist(), key=abs)
    ]
