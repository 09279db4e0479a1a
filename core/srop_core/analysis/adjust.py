"""Applying a reference, the keys of [analysis] and the limits to a result, without solving again."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srop_core.analysis import beam, part, reference
from srop_core.analysis.figures import FOCUS, PLANE, TermFit, fit_zernike, merit, peak_through_focus
from srop_core.analysis.limits import checks
from srop_core.analysis.quality import figure_errors
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.geometry import focus_rad_per_um
from srop_core.optics.grid import Grid, wrap
from srop_core.result import AsMeasured, Coverage, Result, terms_of
from srop_core.settings import METHODS, Provenance, Setup, SetupArrays

_LEAST_AREA_PX = 16


def reanalysed(result: Result, setup: Setup, arrays: SetupArrays | None = None) -> Result:
    """The result under another setup's [analysis], [limits], [part] and [knobs], less the calibration's reference."""
    own = replace(result.setup, analysis=setup.analysis, limits=setup.limits, part=setup.part, knobs=setup.knobs)
    return adjusted(replace(result, setup=own), arrays, setup.analysis.remove_noll)


def adjusted(result: Result, arrays: SetupArrays | None = None, remove_noll: Sequence[int] = ()) -> Result:
    """The result less the calibration's reference and these terms, in place of whatever was taken out before."""
    if result.beam:
        return beam.analysed(result, remove_noll)
    measured = unadjusted(result)
    result, known = replace(measured, setup=_removing(result.setup, sorted({*remove_noll}))), Provenance()
    if arrays and arrays.reference_rad is not None:
        result = reference.subtracted(result, arrays.reference_rad, known := arrays.reference_provenance)
    elif result.focus_zero_rad:
        zero = result.focus_zero_rad * part.focus_of(result.setup, result.aperture_ratio or 1.0, share=1)
        result = replace(result, phase_rad=result.phase_rad - zero)
    result = _with_scatter(_of_the_part(_with_pointing(result), measured), known)
    method, focus = METHODS.get(result.method), result.setup.analysis.focus
    guessed = method and method.fits_bench and (result.declared or not (result.calibrated_on or known.fixes_focus))
    refocused = (guessed if focus == "auto" else focus == "best") and not result.wrapped
    return with_terms_removed(replace(result, refocus_rad=0.0 if refocused else None), ())


def unadjusted(result: Result) -> Result:
    """With the map, errors, defects and verdict as they were measured. Its figures and terms need renewing."""
    if before := result.as_measured:
        kept = {key: value for key, value in vars(before).items() if key != "sigmas_rad"}
        result = replace(result, zernike=terms_of(before.sigmas_rad), as_measured=None, **kept)
    return replace(
        result,
        verdict=reference.own_verdict(result),
        reasons=tuple(reason for reason in result.reasons if reason.code != reference.REASON_CODE),
        phase_rad=result.absolute_rad,
        error_rad=result.own_error_rad,
        reference_subtracted=False,
        needs_sign=result.needs_sign and not result.reference_subtracted,
        refocus_rad=None,
    )


def _removing(setup: Setup, nolls: list[int]) -> Setup:
    return setup if nolls == [*setup.analysis.remove_noll] else setup.changed(analysis={"remove_noll": nolls})


def _with_pointing(result: Result) -> Result:
    """With pointing and focal shift, which belong to the whole beam and outlast the removal of their terms."""
    setup = result.setup
    if result.wrapped or not result.measured_adu.size:
        return result
    grid, sigmas = Grid.of(setup.pupil.diameter_px), result.sigmas_rad
    fit = TermFit.over(result.phase_rad, grid, (*PLANE, FOCUS), result.geometry.rim_sine)
    _, x, y, focus = fit.coefficients(result.phase_rad).values()
    result = replace(result, pointing_urad=setup.camera.axis_px and part.pointing_urad(setup, x, y))
    if result.geometry.na is None:
        return result
    rad_per_um = -focus_rad_per_um(result.geometry)  # the shift is the travel that cancels the focus
    error_um = None if sigmas[3] is None else fit.errors(sigmas)[FOCUS] / rad_per_um
    return replace(result, focal_shift_um=focus / rad_per_um, focal_shift_error_um=error_um)


def _of_the_part(result: Result, measured: Result) -> Result:
    """One pass, less the conic's null, over the area that counts. `measured` is the result before its reference."""
    setup, analysis, own_sigmas = result.setup, result.setup.analysis, measured.sigmas_rad
    cropped, passes = analysis.clear_aperture < 1 or bool(analysis.excluded_mm), analysis.passes
    if not (cropped or passes > 1 or analysis.conic or analysis.path_per_height or result.reference_subtracted):
        return result
    path_per_value = (analysis.path_per_height or 1) if result.method == part.IMPORTED_HEIGHTS else 1
    phase = result.phase_rad * path_per_value / passes - part.null_rad(setup)
    phase = wrap(phase) if result.wrapped and analysis.conic else phase
    # The reference's error is taken to fall on the terms as the result's own does.
    growth = result.error_rad / measured.error_rad if result.error_rad and measured.error_rad else 1.0
    sigmas, crowding = np.array(own_sigmas, float) * growth / passes, 1.0
    if cropped:
        inside = np.isfinite(phase)
        counted = inside & part.counted_area(setup)
        if counted.sum() < _LEAST_AREA_PX:
            raise InputError("clear_aperture and excluded_mm leave next to nothing of the map: count a larger area.")
        phase = np.where(counted, phase, np.float32(np.nan))
        # Where the error lies is not known, so all of it may lie in the area that is left.
        crowding = math.sqrt(inside.sum() / counted.sum())
        fit = TermFit.over(phase, result.term_grid, range(1, len(sigmas) + 1))
        mixed = fit.errors(np.nan_to_num(sigmas).tolist(), Grid.of(setup.pupil.diameter_px))
        sigmas = np.maximum(sigmas, [*mixed.values()])

    def one_pass(values: Array | None) -> Array | None:
        return None if values is None else np.where(np.isfinite(phase), values / passes, np.float32(np.nan))

    spread, factor = one_pass(result.spread_rad), analysis.path_per_height
    return replace(
        result,
        zernike=terms_of(sigmas),
        phase_rad=phase,
        error_rad=result.error_rad and result.error_rad * crowding / passes,
        defect_rad=one_pass(result.defect_rad),
        defects=tuple(
            replace(
                one,
                height_nm=one.height_nm / passes,
                surface_nm=-one.height_nm / passes / factor if factor and one.kind == "phase" else None,
            )
            for one in result.defects
            if not cropped or part.is_counted(setup, *np.array([(one.x_mm, one.y_mm), *one.outline_mm]).T).any()
        ),
        detection_limit_nm=result.detection_limit_nm and result.detection_limit_nm / passes,
        spread_rad=spread,
        repeatability_rad=None if spread is None else math.sqrt(np.nanmean(spread.astype(float) ** 2)),
        as_measured=AsMeasured(
            sigmas_rad=own_sigmas,
            defects=measured.defects,
            defect_rad=measured.defect_rad,
            detection_limit_nm=measured.detection_limit_nm,
            spread_rad=measured.spread_rad,
            repeatability_rad=measured.repeatability_rad,
        ),
    )


def _with_scatter(result: Result, known: Provenance) -> Result:
    """With one pass's scatter, less the bench's own. It may all come from outside the area that counts."""
    coverage, analysis = result.coverage or Coverage(), result.setup.analysis
    whole = max(coverage.scatter_rad**2 + coverage.stray_rad**2 - known.scatter_rad**2 - known.stray_rad**2, 0)
    paired = min(max(coverage.scatter_rad**2 - known.scatter_rad**2, 0), whole)
    paired *= analysis.clear_aperture == 1 and not analysis.excluded_mm
    passes = analysis.passes
    return replace(result, scatter_rad=math.sqrt(paired) / passes, stray_rad=math.sqrt(whole - paired) / passes)


def with_terms_removed(result: Result, remove_noll: Sequence[int]) -> Result:
    """The result with further terms taken out of its present map, and its figures and checks renewed."""
    removed = sorted({*remove_noll, *result.setup.analysis.remove_noll})
    if result.beam:
        return beam.analysed(result, removed)
    setup = _removing(result.setup, removed)
    grid, sine, phase = result.term_grid, result.rim_sine, part.with_focus(result)
    refocused = result.refocus_rad is not None and FOCUS not in removed
    taken = [*removed, FOCUS] if refocused else removed
    fit = TermFit.over(phase, grid, (*PLANE, *taken), sine)
    refocus_rad = fit.coefficients(phase)[FOCUS] if refocused else None
    phase = (phase - fit.part_rad(phase, taken)).astype(np.float32)
    listed = fit_zernike(phase, grid, setup.solver.last_noll)
    listed[FOCUS - 1] += refocus_rad or 0.0  # still reported as it was found
    rms, pv, strehl = merit(phase, result.amplitude, grid)
    peak = None if result.wrapped else max(strehl, peak_through_focus(phase, result.amplitude, grid, sine)[0])
    specular, numbers = math.exp(-(result.scatter_rad**2)), result.segment_numbers
    result = replace(
        result,
        setup=setup,
        phase_rad=phase,
        refocus_rad=refocus_rad,
        zernike=terms_of(result.sigmas_rad, (listed.round(6) + 0.0).tolist(), result.nm_per_rad),
        rms_rad=math.hypot(rms, result.scatter_rad),
        pv_rad=pv,
        strehl=strehl * specular,
        strehl_at_best_focus=peak and peak * specular,
        segments=() if numbers is None else part.segment_table(phase, numbers, setup, result.wrapped),
    )
    rms_error, strehl_error = figure_errors(result)
    result = replace(result, rms_error_rad=rms_error, strehl_error=strehl_error)
    return replace(result, checks=checks(result))
