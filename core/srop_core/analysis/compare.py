"""One map less another, which may come from another instrument and lie another way."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srop_core.analysis.adjust import adjusted
from srop_core.analysis.figures import continued, fit_terms, without_terms
from srop_core.analysis.limits import gaps
from srop_core.analysis.part import IMPORTED, IMPORTED_HEIGHTS, null_rad
from srop_core.analysis.reference import on_opposite_sides
from srop_core.analysis.verdict import level_of
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.geometry import refuse_beam
from srop_core.optics.grid import Grid, filled, regridded, wrap
from srop_core.result import Coverage, Reason, Result, of_map, worst
from srop_core.settings import Analysis, Limits
from srop_core.settings.schema import Table, setting

REASON_CODE = "comparison"
_SEARCH_PX, _SEARCH_STEP_DEG, _REFINED = 48, 5, 6  # steps of two pixels at the rim; the best few are refined
_MOST_SCALE, _MOST_SHIFT = 1.25, 0.15  # of a search: the apertures are taken to be much the same
_RIVAL_RATIO, _RIVAL_SHARE, _RIVAL_DEG = 1.3, 0.03, 15  # a placement that fits as well, and is another one
_UNLIKE = 0.7  # of the first map's RMS: a search that leaves more has found no likeness
_CLEAR_NULL = 0.25  # of a null: nearer than halfway to the point between a map with it and one without
_LEAST_OVERLAP = 0.25
_MARGIN_PX = 3  # as far as a cubic spline feels
_LAST_NOLL = 21  # higher orders swing wildly past the rim

# fmt: off


@dataclass(frozen=True, kw_only=True)
class Placement(Table):
    """How the second map is laid on the first: mirrored, then turned, enlarged and moved."""

    flip: bool = setting(False, "flag", "Flip", "Mirror the second map left to right, before it is turned.")
    rotation_deg: float = setting(
        0.0, "number", "Rotation", "Turns it anticlockwise. Typical: 0 or 180.", "°", low=-360, high=360)
    scale: float = setting(
        1.0, "number", "Scale", "Its aperture's width over the first map's. Typical: 1.", low=0.1, high=10)
    shift_x: float = setting(0.0, "number", "Shift x", "To the right, in radii. Typical: 0.", low=-2, high=2)
    shift_y: float = setting(0.0, "number", "Shift y", "Upwards, in radii. Typical: 0.", low=-2, high=2)
    negate: bool = setting(False, "flag", "Negate", "For an instrument that counts the other way. It is never sought.")

# fmt: on


@dataclass(frozen=True, eq=False)
class Comparison:
    """`first_rad` and `second_rad` have the difference's grid, area, wavelength and removed terms."""

    difference: Result
    placement: Placement
    first_rad: Array
    second_rad: Array


def compared(
    first: Result,
    second: Result,
    placement: Placement = Placement(),
    *,
    align: bool = False,
    remove_noll: tuple[int, ...] = (),
    clear_aperture: float | None = None,
    limits: Limits = Limits(),  # noqa: B008
) -> Comparison:
    """The first map less the second, in optical path, on the coarser of their grids and where both have data.

    `align` finds all of the placement but `negate`. A term that either map lacks is taken out of both.
    """
    for result in first, second:
        refuse_beam(result.setup, "be compared")
    rad_ratio = second.nm_per_rad / first.nm_per_rad  # the first map's radians in one of the second's
    if (first.wrapped or second.wrapped) and (align or not math.isclose(rad_ratio, 1, rel_tol=1e-6)):
        raise InputError("A wrapped map cannot be aligned or brought to another wavelength: solve it with auto.")
    reasons: list[Reason] = []
    if align:
        placement, reasons = _found(first, second, placement.negate)
    diameter_px = max(min(first.setup.pupil.diameter_px, second.setup.pupil.diameter_px / placement.scale), 8)
    grid, own = Grid.of(diameter_px), first.setup.analysis
    one, other = _Sampler(first, grid, 1)(Placement()), _Sampler(second, grid, placement.scale)(placement) * rad_ratio
    if first.setup.analysis.conic or second.setup.analysis.conic:
        one, other, said = _less_one_null(first, second, one, other, placement, grid)
        reasons += said
    phase, wrapped = one - other, first.wrapped or second.wrapped
    if np.isfinite(phase).sum() < max(_LEAST_OVERLAP * min(np.isfinite(one).sum(), np.isfinite(other).sum()), 16):
        raise InputError("The maps hardly overlap: check the scale and the shift.")
    analysis = Analysis(
        remove_noll=tuple(sorted({*remove_noll, *first.removed_noll, *second.removed_noll})),
        clear_aperture=own.clear_aperture if clear_aperture is None else clear_aperture,
        surface=own.surface,
        incidence_deg=own.incidence_deg,
    )
    setup = replace(first.setup.changed(pupil={"diameter_px": diameter_px}), analysis=analysis, limits=limits)
    error_rad = _together(first.error_rad, second.error_rad, rad_ratio)
    reasons += _findings(first, second, error_rad, placement.scale)
    bands = first.band_cycles, second.band_cycles and second.band_cycles / placement.scale
    bare = replace(
        of_map(wrap(phase) if wrapped else phase - np.nanmean(phase), setup, _sigmas_rad(first, second, rad_ratio)),
        method="difference",
        verdict=worst(*(reason.level for reason in reasons)),
        reasons=tuple(reasons),
        sign_verified=first.sign_verified and second.sign_verified,
        needs_sign=first.needs_sign or second.needs_sign or not _share_their_sign(first, second),
        coverage=_coverage(first, second, rad_ratio),
        wrapped=wrapped,
        own_error_rad=error_rad,
        band_cycles=round(min([diameter_px / 2, *filter(None, bands)]), 1),
    )
    difference = adjusted(bare, None, analysis.remove_noll)

    def shown(values: Array) -> Array:
        removed = (1, *analysis.remove_noll)
        return without_terms(values + 0 * difference.phase_rad, difference.term_grid, removed, sine=difference.rim_sine)

    return Comparison(difference, placement, shown(one), shown(other))


def _less_one_null(
    first: Result, second: Result, one: Array, other: Array, placement: Placement, grid: Grid
) -> tuple[Array, Array, list[Reason]]:
    """Both maps less the same conic's null: the first's, if it has one.

    Another program does not say whether it took the null out, so the spherical aberration that is left decides.
    """

    def null(result: Result, placed: Placement) -> Array:
        ideal = replace(result, phase_rad=null_rad(result.setup), wrapped=False)
        return _Sampler(ideal, grid, placed.scale)(placed, masked=False) * result.nm_per_rad / first.nm_per_rad

    nulls = null(first, Placement()), null(second, placement)
    common = nulls[not first.setup.analysis.conic]
    maps, reasons = [one + nulls[0] - common, other + nulls[1] - common], []
    for at, result in enumerate((first, second)):
        if result.method in (IMPORTED, IMPORTED_HEIGHTS) and not result.setup.analysis.conic:
            lacking = maps[1 - at] - maps[at]
            spherical = [fit_terms(values, grid, range(1, 12))[0][-1] for values in (lacking, common + 0 * lacking)]
            share = float(spherical[0] / spherical[1])
            maps[at] = maps[at] + common * (nulled := share > 0.5)
            text = f"The {('first', 'second')[at]} map is taken to {'lack' if nulled else 'hold'} the conic's null."
            clear = abs(share - nulled) < _CLEAR_NULL
            text += " Its spherical aberration fits neither way well: check the conic and the sign." * (not clear)
            reasons.append(Reason(REASON_CODE, "good" if clear else "doubtful", text))
    return maps[0], maps[1], reasons


class _Sampler:
    """A result's map at the points of a grid, however it is placed."""

    def __init__(self, result: Result, grid: Grid, scale: float) -> None:
        from scipy.ndimage import spline_filter

        own, values = Grid.of(result.setup.pupil.diameter_px), result.phase_rad.astype(float)
        coarse = Grid.of(grid.diameter_px * scale)
        margin_px = math.ceil(_MARGIN_PX * max(own.diameter_px / coarse.diameter_px, 1))
        own, values = Grid(own.size + 2 * margin_px, own.diameter_px), np.pad(values, margin_px, constant_values=np.nan)
        self._known_grid, self._known = own, np.isfinite(values).astype(float)
        values = filled(values) if result.wrapped else continued(values, own, _LAST_NOLL, margin_px)
        if not result.wrapped and coarse.diameter_px < own.diameter_px:
            # Averaged first, so that what the grid cannot show does not alias into what it can.
            coarse = Grid(coarse.size + 2 * _MARGIN_PX, coarse.diameter_px)
            own, values = coarse, regridded(values, own, coarse)
        self._own, self._grid, self._order = own, grid, 0 if result.wrapped else 3
        self._values = spline_filter(values, mode="mirror") if self._order else values

    def __call__(self, placement: Placement, masked: bool = True) -> Array:
        from scipy.ndimage import map_coordinates

        points = self._grid.x - placement.shift_x + 1j * (self._grid.y - placement.shift_y)
        points = points * np.exp(-1j * math.radians(placement.rotation_deg)) / placement.scale
        down_across = np.array([-points.imag, -points.real if placement.flip else points.real])

        def places(grid: Grid) -> Array:
            return down_across / grid.pitch + (grid.size - 1) / 2

        values = map_coordinates(self._values, places(self._own), order=self._order, mode="mirror", prefilter=False)
        if masked:
            values[map_coordinates(self._known, places(self._known_grid), order=1) < 0.5] = np.nan
        return -values if placement.negate else values


def _found(first: Result, second: Result, negate: bool) -> tuple[Placement, list[Reason]]:
    """The placement that leaves the least, beside piston, tilt and focus, which no two instruments share."""
    from scipy.optimize import least_squares

    grid = Grid.of(min(_SEARCH_PX, first.setup.pupil.diameter_px))
    target = _Sampler(first, grid, 1)(Placement()) * first.nm_per_rad
    sample, inside = _Sampler(second, grid, 1), np.isfinite(target)
    nulled = [grid.rho**4] * bool(first.setup.analysis.conic or second.setup.analysis.conic)  # one map may lack it
    low = np.stack([values[inside] for values in np.broadcast_arrays(1.0, grid.x, grid.y, grid.rho**2, *nulled)], 1)

    def placed(flip: bool, numbers: Array) -> Placement:
        turn, log_scale, x, y = numbers.tolist()
        angle_deg = (math.degrees(turn) + 180) % 360 - 180
        return Placement(
            flip=flip, rotation_deg=angle_deg, scale=math.exp(log_scale), shift_x=x, shift_y=y, negate=negate
        )

    def left(values: Array) -> Array:
        both = np.isfinite(values)
        rest = np.zeros(len(values))
        rest[both] = values[both] - low[both] @ np.linalg.lstsq(low[both], values[both])[0]
        return rest / math.sqrt(max(both.sum(), 1))

    def misfit(numbers: Array, flip: bool, used: Array | None = None) -> Array:
        values = (target - sample(placed(flip, numbers), used is None) * second.nm_per_rad)[inside]
        return left(values if used is None else np.where(used, values, np.nan))

    starts: list[tuple[float, bool, Array]] = []
    for flip in False, True:
        turns = [np.array([turn, 0, 0, 0]) for turn in np.radians(np.arange(0, 360, _SEARCH_STEP_DEG))]
        costs = np.array([np.linalg.norm(misfit(numbers, flip)) for numbers in turns])
        dips = np.flatnonzero((costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1)))
        starts += [(float(costs[at]), flip, turns[at]) for at in dips]
    reach, fits = np.array([np.inf, math.log(_MOST_SCALE), _MOST_SHIFT, _MOST_SHIFT]), []
    for _, flip, numbers in sorted(starts, key=lambda start: start[0])[:_REFINED]:
        for _ in range(3):  # the overlap is held during each fit, which keeps the cost smooth
            used = np.isfinite(sample(placed(flip, numbers))[inside])
            numbers = least_squares(misfit, numbers, bounds=(-reach, reach), args=(flip, used), max_nfev=12).x
        fits.append((float(np.linalg.norm(misfit(numbers, flip))), placed(flip, numbers)))
    (least, best), *others = sorted(fits, key=lambda fit: fit[0])
    whole = float(np.linalg.norm(left(target[inside])))
    if least > _UNLIKE * whole:
        text = "No placement makes the maps alike. Check the other instrument's sign, or give the placement."
        return best, [Reason(REASON_CODE, "doubtful", text)]
    for cost, rival in others:
        apart_deg = abs((rival.rotation_deg - best.rotation_deg + 180) % 360 - 180)
        if cost <= _RIVAL_RATIO * least + _RIVAL_SHARE * whole and (rival.flip != best.flip or apart_deg > _RIVAL_DEG):
            text = "The maps are too symmetric to tell how they lie. Mark the part, or give the placement."
            return best, [Reason(REASON_CODE, "doubtful", text)]
    return best, []


def _share_their_sign(first: Result, second: Result) -> bool:
    """Whether a wrong sign would be that of both maps, and so only negate their difference."""
    alike = first.sign_verified == second.sign_verified and first.setup.optics == second.setup.optics
    return alike and not on_opposite_sides(first.setup, second.setup)


def _coverage(first: Result, second: Result, rad_ratio: float) -> Coverage:
    """What lies beyond either map may or may not cancel."""
    beyond = first.scatter_rad, first.stray_rad, rad_ratio * second.scatter_rad, rad_ratio * second.stray_rad
    both = (first.coverage or Coverage()).worse(second.coverage or Coverage())
    return replace(both, unlit=None, scatter_rad=0.0, stray_rad=math.hypot(*beyond))


def _together(one: float | None, other: float | None, rad_ratio: float) -> float | None:
    return None if one is None or other is None else math.hypot(one, other * rad_ratio)


def _sigmas_rad(first: Result, second: Result, rad_ratio: float) -> list[float | None]:
    """A turn mixes the two terms of a pair, so each takes the larger error of the second map's two."""
    larger: dict[tuple[int, int], float] = {}
    for term in second.zernike:
        if term.sigma_rad is not None:
            larger[term.n, abs(term.m)] = max(larger.get((term.n, abs(term.m)), 0), term.sigma_rad)
    return [_together(term.sigma_rad, larger.get((term.n, abs(term.m))), rad_ratio) for term in first.zernike]


def _findings(first: Result, second: Result, error_rad: float | None, scale: float) -> list[Reason]:
    found = [*gaps(first), *gaps(second)]
    for name, result in ("first", first), ("second", second):
        if result.verdict != "good":
            text = f"The {name} map's own verdict was {result.verdict}. Measure it again."
            found.append(Reason(REASON_CODE, result.verdict, text, result.quantified))
        if result.error_rad is None:
            found.append(Reason(REASON_CODE, "good", f"The {name} map states no error, so the difference has none."))
    if error_rad is not None and first.verdict == second.verdict == "good" != level_of(error_rad):
        text = "With the errors of both maps, the difference is uncertain. Measure them with more light."
        found.append(Reason(REASON_CODE, level_of(error_rad), text, quantified=True))
    one_mm, other_mm = first.setup.pupil.span_mm, second.setup.pupil.span_mm
    if not math.isclose(one_mm * scale, other_mm, rel_tol=0.05):
        text = f"The maps span {one_mm:.4g} and {other_mm:.4g} mm, but were compared at a scale of {scale:.3g}."
        found.append(Reason(REASON_CODE, "good", f"{text} If both widths hold, give {other_mm / one_mm:.3g}."))
    return found
