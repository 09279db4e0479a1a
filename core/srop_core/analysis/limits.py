"""A result against the setup's limits, by the decision rule of ISO 14253-1."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srop_core.analysis import quality
from srop_core.analysis.figures import FOCUS, PLANE, TermFit
from srop_core.analysis.part import IMPORTED, IMPORTED_HEIGHTS, counted_area, with_focus
from srop_core.analysis.quality import COVERAGE_FACTOR, PV_PER_RMS, aperture_share
from srop_core.optics import zernike
from srop_core.optics.beam import Beam
from srop_core.result import Check, Conformity, Reason, Result
from srop_core.settings import Limits, specs
from srop_core.settings.drawing import FORM_FIGURES, Tolerance

FAMILIES = {"astigmatism": (5, 6), "coma": (7, 8), "trefoil": (9, 10), "spherical": (11,)}
NOT_COVERED = "not_covered"  # the code of a reason that hands `not_measured` on, to an export, a mean or a difference
_NO_LIMITS = Limits()
_MOST_UNLIT = 0.01  # of the area that counts: a few specks of dust
_MOST_LOST = 0.25  # of the repeats: whatever spoilt more may be a fault of the part
_LOCAL_CYCLES = 12  # across the pupil: a map of a narrower band shows a pit at a fraction of its depth, or not at all
_UNSEEN_PITS = 0.1  # the RMS of ten pits at the detection limit, each a 32nd of the pupil wide, over that limit
_PV_PER_ROUGHNESS = 6.0  # three standard deviations either way
_POWER_PER_FOCUS = 2 * math.sqrt(3)  # the PV of Noll 4 over its RMS
_AT_THE_LIMIT = 0.02  # of the limit: no measurement of this kind is good enough to decide what lies closer
_ROUGH = "Light round the spot shows detail that is finer than the map. Raise the map size, or block stray light."
_UNSCALED = "The pupil's diameter is not given, so lengths are a guess. Give it, and solve again."
_LABELS = {
    "rms_nm": "RMS",
    "pv_nm": "PV",
    "pvr_nm": "Robust PV",
    "strehl": "Strehl ratio",
    "m2": "M²",
    "slope_urad": "RMS slope",
    "surface_rms_nm": "Surface RMS",
    "surface_pv_nm": "Surface PV",
    "defect_count": "Defects",
    "defect_size_mm": "Longest defect",
}


class Figure(NamedTuple):
    """What is held against a limit."""

    value: float | None = None
    error: float | None = None
    unseen: float = 0.0  # how much worse the part may be, by what the map does not hold
    why: str = ""  # there is no value, or that much is unseen

    def times(self, factor: float | None) -> "Figure":
        """In another unit. None stands for the heights of what is no mirror."""
        if factor is None:
            return Figure(why="Heights need the surface to be a mirror.")
        value, error = (number and number * factor for number in (self.value, self.error))
        return Figure(value, error, self.unseen * factor, self.why)


def decide(value: float, standard_error: float, low: float | None = None, high: float | None = None) -> Conformity:
    """Pass or fail only if the value's whole 95 % interval lies inside or outside the limits."""
    margin = np.minimum(math.inf if low is None else value - low, math.inf if high is None else high - value)  # or NaN
    guard_band = COVERAGE_FACTOR * standard_error
    return "pass" if margin >= guard_band else "fail" if margin < -guard_band else "undecided"


def obstacle(result: Result, signed: bool = False) -> str:
    """Why nothing of this result can pass, with the cure; empty if nothing stands in the way.

    `signed` is for a value that changes with the sign of the defocus.
    """
    return _distrust(result, signed) or not_measured(result)


def checks(result: Result) -> tuple[Check, ...]:
    """One for each limit. Of the costly figures, only those that have a limit are computed."""
    if result.setup.limits == _NO_LIMITS:
        return ()
    figures, found = _beam_figures(result, result.beam) if result.beam else _figures(result), []
    distrust, uncovered = ("", "") if result.beam else (_distrust(result), not_measured(result))
    cure = "Take more frames." if result.beam else result.main_error
    for key, label, unit, limit in _listed(result.setup.limits):
        figure = figures.get(key, Figure(why="This beam has no such figure."))
        if result.method in (IMPORTED, IMPORTED_HEIGHTS):  # its error is the other instrument's business
            figure = figure._replace(error=0.0)
        if result.beam:  # M² needs only a sound caustic, and so is decided for a beam without a wavefront too
            faults = (one for one in result.faults if key != "m2" or one.code.startswith("caustic"))
            distrust = next((one.text for one in faults if not one.quantified), "")
        check = Check(key, label, unit, figure.value, figure.error, limit, key == "strehl", "undecided")
        found.append(_decided(check, figure, distrust, uncovered, cure))
    return tuple(found)


def _listed(limits: Limits) -> Iterator[tuple[str, str, str, float]]:
    """The key, label, unit and value of each limit that is set."""
    for key, spec in specs(limits).items():
        if key == "terms_nm":
            yield from ((f"{key}.{j}", f"Noll {j}, {zernike.name(j)}", "nm", nm) for j, nm in limits.terms_nm)
        elif key == "iso_10110" and limits.iso_10110:
            drawn = Tolerance.of(limits.iso_10110).limits_nm
            yield from ((f"{key}.{name}", FORM_FIGURES[name], "nm", nm) for name, nm in drawn.items())
        elif (limit := getattr(limits, key)) is not None:
            yield key, _LABELS.get(key) or key.removesuffix("_nm").capitalize(), spec.unit, limit


def _limited_terms(limits: Limits) -> dict[str, tuple[int, ...]]:
    families = {key: nolls for name, nolls in FAMILIES.items() if getattr(limits, key := f"{name}_nm") is not None}
    return families | {f"terms_nm.{noll}": (noll,) for noll, _ in limits.terms_nm}


def _distrust(result: Result, signed: bool = False) -> str:
    """Why the stated error cannot be relied on, so that nothing is decided either way."""
    if result.verdict == "bad":
        return " ".join(["The measurement is bad.", *(reason.text for reason in result.faults[:1])])
    if not result.quantified:
        cure = next((reason.text for reason in result.faults if not reason.quantified), "Measure it again.")
        return f"The measurement is doubtful by an unknown amount. {cure}"
    if result.wrapped:
        return "The map is wrapped, so whole waves may be missing. Solve it with auto."
    if not result.setup.pupil.diameter_mm and (result.setup.analysis.conic or result.setup.analysis.excluded_mm):
        return _UNSCALED
    if result.sign_verified:
        return ""
    area = counted_area(result.setup)
    depends = {
        "This value": signed,
        "A conic's null": bool(result.setup.analysis.conic),
        "The map that is subtracted": result.needs_sign,
        "The place of the excluded regions": bool((area != area[::-1, ::-1]).any()),
    }
    what = next((what for what, does in depends.items() if does), None)
    return f"{what} depends on the sign of the defocus, which is unverified. Check the sign." if what else ""


def not_measured(result: Result) -> str:
    """Why the part is not all in the map. What is in it can still fail."""
    coverage, lost = result.coverage, len(result.left_out)
    if stated := [reason.text for reason in result.reasons if reason.code == NOT_COVERED]:
        return stated[0]
    if lost > _MOST_LOST * (lost + result.repeats):
        return f"{lost} of {lost + result.repeats} repeats were lost. {result.left_out[0].why}"
    if coverage is None:
        return "The result does not say what it covers: solve it again." * bool(result.measured_adu.size)
    if coverage.contradicts_setup:
        return (
            f"The image is that of {coverage.aperture_ratio:.0%} of the declared aperture. Unclip the beam, or correct "
            "the wavelength, f-number or pixel size."
        )
    if coverage.unlit is not None and (share := coverage.unlit[np.isfinite(result.phase_rad)].mean()) > _MOST_UNLIT:
        return f"{share:.0%} of the area that counts is dark. Unclip the beam, or declare or exclude that part."
    return ""


def gaps(result: Result) -> list[Reason]:
    """What `not_measured` says, for a result that is made from this one."""
    return [Reason(NOT_COVERED, "good", text)] if (text := not_measured(result)) else []


def _decided(check: Check, figure: Figure, distrust: str, uncovered: str, cure: str) -> Check:
    """With any `distrust` nothing is decided, and with anything `uncovered` nothing passes. Each gives the reason."""
    (value, error, unseen, why), limit = figure, check.limit
    if value is None:
        return replace(check, remark=why)
    if distrust or error is None:
        return replace(check, remark=distrust or "The result states no error: solve it again.")
    bounds, worse = ((limit, None), value - unseen) if check.at_least else ((None, limit), value + unseen)
    outcome = decide(value, error, *bounds)
    if outcome == "fail" or (not uncovered and decide(worse, error, *bounds) == "pass"):
        return replace(check, outcome=outcome)
    if uncovered or outcome == "pass":
        return replace(check, remark=uncovered or why)
    if max(abs(value - limit), error) < _AT_THE_LIMIT * limit:
        return replace(check, remark="The part is at its limit: only another limit would decide it.")
    needed = f"{float(f'{abs(value - limit) / COVERAGE_FACTOR:.2g}'):g} {check.unit}".rstrip()
    return replace(check, remark=f"An error under {needed} would decide it. {cure}".rstrip())


def _beam_figures(result: Result, beam: Beam) -> dict[str, Figure]:
    figures = {"m2": Figure(*max(axis.m2 for axis in beam.caustic.axes(beam.caustic.angle_rad.value)))}
    if beam.coherent:
        figures["rms_nm"] = Figure(result.rms_rad, result.rms_error_rad).times(result.nm_per_rad)
        figures["strehl"] = Figure(result.strehl, result.strehl_error)
    for key, nolls in _limited_terms(result.setup.limits).items():
        measured = {*nolls} - {*PLANE, *result.removed_noll}  # each frame is centred, so pointing is not known
        if terms := [term for term in result.zernike if term.noll in measured]:
            rads, sigmas = [term.rad for term in terms], [term.sigma_rad or 0 for term in terms]
            figures[key] = Figure(math.hypot(*rads), math.hypot(*sigmas)).times(result.nm_per_rad)
    return figures


def _figures(result: Result) -> dict[str, Figure]:
    """By the limit's key, and in its unit."""
    limits, nm, path_per_height = result.setup.limits, result.nm_per_rad, result.setup.analysis.path_per_height
    surface_nm, rough_rad = path_per_height and nm / path_per_height, math.hypot(result.scatter_rad, result.stray_rad)
    pit, (unseen_rad, why) = _unseen_pit(result), _unseen_rms(result)
    rms = _rms_figure(result, result.rms_rad, result.rms_error_rad)
    pv = Figure(result.pv_rad, quality.pv_error_rad(result), *max(pit, (_PV_PER_ROUGHNESS * rough_rad, _ROUGH)))
    figures = {
        "rms_nm": rms.times(nm),
        "pv_nm": pv.times(nm),
        "surface_rms_nm": rms.times(surface_nm),
        "surface_pv_nm": pv.times(surface_nm),
        "strehl": Figure(result.strehl, result.strehl_error, -result.strehl * math.expm1(-(unseen_rad**2)), why),
        "m2": Figure(why="Only a laser beam has an M²."),
        **{key: _of_terms(result, nolls).times(nm) for key, nolls in _limited_terms(limits).items()},
    }
    if limits.pvr_nm is not None:
        figures["pvr_nm"] = Figure(quality.robust_pv_rad(result), pv.error, 3 * rough_rad, _ROUGH).times(nm)
    if not result.setup.pupil.diameter_mm:
        figures["slope_urad"] = Figure(why=_UNSCALED)
    elif limits.slope_urad is not None:
        slope = quality.rms_slope_urad(result)
        at_band_urad = rough_rad * nm * math.tau * quality.band_cycles(result) / result.setup.pupil.span_mm
        unseen = pit if math.isinf(pit[0]) else (math.hypot(slope, at_band_urad) - slope, _ROUGH)
        figures["slope_urad"] = Figure(slope, quality.slope_error_urad(result), *unseen)
    if limits.iso_10110:
        scale = surface_nm if Tolerance.of(limits.iso_10110).of_surface else nm
        figures |= {f"iso_10110.{key}": figure.times(scale) for key, figure in _of_form(result, pv)}
    if result.detection_limit_nm is None:
        unsought = Figure(why="Defects were not sought in this map: solve it with auto.")
        return figures | {"defect_count": unsought, "defect_size_mm": unsought}
    longest = Figure(why=_UNSCALED) if result.defects else Figure(0.0, 0.0)
    if result.defects and result.setup.pupil.diameter_mm:  # good to one pixel
        longest = Figure(max(defect.length_mm for defect in result.defects), result.pitch_mm / COVERAGE_FACTOR)
    count = Figure(len(result.defects), 0.0)
    if why := _unlisted(result):  # those that are listed can still fail
        count, longest = (one._replace(unseen=math.inf, why=one.why or why) for one in (count, longest))
    return figures | {"defect_count": count, "defect_size_mm": longest}


def _unlisted(result: Result) -> str:
    """Why defects above the detection limit may be missing from the list, with the cure."""
    if result.shape == "rough":
        return "Dust and defects may hide in a wavefront so rough. If the roughness is the bench's, calibrate it."
    margin = (1 - result.setup.analysis.clear_aperture) / 2
    chipped = any(one.key == "clipped_share" and one.value > margin for one in result.fitted)
    return "The edge that cuts the rim may be a chip. Unclip the beam, or narrow the clear aperture." * chipped


def _of_form(result: Result, pv: Figure) -> Iterator[tuple[str, Figure]]:
    """Each figure of a drawing, in rad. Power and RMSt hold the focus as it was found, with that term's error."""
    focus = _of_terms(result, (FOCUS,))
    sigma_rad = focus.error or 0.0
    for key, rad in quality.form_rad(result).items():
        with_power, is_rms = key in ("power", "rmst"), key.startswith("rms")
        of_map_rad = math.hypot(result.error_rad or 0, sigma_rad * with_power)
        own_rad = _POWER_PER_FOCUS * sigma_rad if key == "power" else of_map_rad * (1 if is_rms else PV_PER_RMS)
        error_rad = result.error_rad and math.hypot(own_rad, aperture_share(result) * rad)
        if with_power and focus.value is None:
            yield key, focus
        elif key == "irregularity":
            yield key, pv._replace(value=rad, error=error_rad)
        else:
            yield key, _rms_figure(result, rad, error_rad) if is_rms else Figure(rad, error_rad)


def _rms_figure(result: Result, rad: float, error_rad: float | None) -> Figure:
    unseen_rad, why = _unseen_rms(result)
    return Figure(rad, error_rad, math.hypot(rad, unseen_rad) - rad, why)


def _unseen_rms(result: Result) -> tuple[float, str]:
    """The RMS in rad of what the map may lack, and the cure."""
    pit_rad, why = _unseen_pit(result)
    pits_rad = _UNSEEN_PITS * pit_rad if math.isfinite(pit_rad) else 0.0
    stray = "Light round the spot may be the part's scatter. If it is not, block it or narrow the camera's region."
    return math.hypot(result.stray_rad, pits_rad), stray if result.stray_rad > pits_rad else why


def _unseen_pit(result: Result) -> tuple[float, str]:
    """How deep a pit the map may lack, in rad, and the cure."""
    # A rough map holds the pits that it cannot tell from its roughness, and so cannot list.
    if (limit_nm := result.detection_limit_nm) is not None and result.shape != "rough":
        return limit_nm / result.nm_per_rad, f"Pits of up to {limit_nm:.2g} nm may be unseen. Use more light."
    if quality.band_cycles(result) < _LOCAL_CYCLES:
        return math.inf, "This map is too smooth to show a pit or a scratch. Solve a point source with auto."
    return 0.0, ""


def _of_terms(result: Result, nolls: tuple[int, ...]) -> Figure:
    """What removing these terms would take out, in rad, beside those of alignment and those that are removed."""
    removed, sigmas = result.setup.analysis.remove_noll, result.sigmas_rad
    if not (nolls := tuple(noll for noll in nolls if noll not in removed)):
        return Figure(why="The term is removed from the map.")
    if FOCUS in nolls and result.declared:
        return Figure(why="Readings do not say where focus should lie: give each frame's distance from there.")
    if max(nolls) > len(sigmas):
        return Figure(why="The term is not fitted: raise the last term.")
    if result.error_rad is not None and None in (sigmas[noll - 1] for noll in nolls):
        return Figure(why="The term is not measured with an error.")
    phase = with_focus(result)
    fit = TermFit.over(phase, result.term_grid, (*PLANE, FOCUS, *removed, *nolls), result.rim_sine)
    coefficients, errors = fit.coefficients(phase), fit.errors(sigmas)
    value_rad, error_rad = math.hypot(*(coefficients[noll] for noll in nolls)), None
    if result.error_rad is not None:
        error_rad = math.hypot(*(errors[noll] for noll in nolls))
        if nolls != (FOCUS,):  # which the map's error leaves out
            error_rad = min(error_rad, max(fit.worst_error(noll, result.error_rad) for noll in nolls))
        error_rad = math.hypot(error_rad, value_rad * aperture_share(result))
    return Figure(value_rad, error_rad)
