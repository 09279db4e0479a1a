"""The tables that are exported as CSV."""

from collections.abc import Callable

from srop_core.analysis import imaging
from srop_core.analysis.figures import fit_terms
from srop_core.analysis.quality import power_spectrum, quality, terms_in
from srop_core.arrays import Array
from srop_core.io.phase_map import PhaseMap
from srop_core.optics.geometry import Geometry
from srop_core.optics.zernike import fringe_nolls, name, number, orders
from srop_core.report import wording
from srop_core.report.beam import beam_values
from srop_core.report.table import Table
from srop_core.result import Result, Term

_CONTEXT = (
    *("wavelength_nm", "diameter_mm", "verdict", "sign_verified", "program"),  # by which `kinds` knows an export
    *("clear_aperture", "error_rad", "band_cycles", "calibrated_on"),
)
_FIGURES = (
    *("verdict", "conformity", "rms_rad", "rms_error_rad", "pv_rad", "strehl", "strehl_error", "strehl_at_best_focus"),
    *("error_rad", "band_cycles", "focal_shift_um", "repeats", "repeatability_rad", "shape", "calibrated_on"),
)

TitledRows = tuple[list[str], list[list[object]]]  # a CSV file's keys and values


def _zernike_table(phase: PhaseMap) -> TitledRows:
    """Fringe coefficients are by custom those of unit-peak terms."""
    result, ordering = phase.result, phase.options.ordering
    terms = _fringe_terms(result) if ordering == "fringe" else terms_in(result, ordering)
    terms = sorted(terms, key=lambda term: number(term.noll, ordering))
    return _with_context(wording.term_table(result, terms, ordering, peak=ordering == "fringe"), phase)


def _fringe_terms(result: Result) -> list[Term]:
    """Programs take a Fringe list by position, so all 37 are fitted to the map, whichever the result has."""
    nolls = fringe_nolls()
    fitted = fit_terms(result.phase_rad, result.term_grid, nolls)[0]
    sigmas = {term.noll: term.sigma_rad for term in result.zernike}
    return [
        Term(noll, *orders(noll), name(noll), rad, rad * result.nm_per_rad, sigmas.get(noll))
        for noll, rad in zip(nolls, (fitted.round(6) + 0.0).tolist(), strict=True)
    ]


def _image_table(phase: PhaseMap, curves: dict[str, Array]) -> TitledRows:
    """Where the NA is known, frequencies and radii are given on the camera's scale too."""
    if (geometry := Geometry.of(phase.result.setup)).na and "frequency" in curves:
        curves = curves | {"cycles_per_mm": curves["frequency"] * 1e3 / geometry.spot_um}
    elif geometry.na:
        curves = curves | {"radius_um": curves["radius"] * geometry.spot_um}
    return _of_curves(curves, phase)


TABLE_FORMATS: dict[str, Callable[[PhaseMap], TitledRows]] = {
    ".zernike.csv": _zernike_table,
    ".defects.csv": lambda phase: _with_context(wording.defect_table(phase.result), phase, after="height_nm"),
    ".segments.csv": lambda phase: _with_context(wording.segment_table(phase.result), phase),
    ".mtf.csv": lambda phase: _image_table(phase, imaging.mtf(phase.result)),
    ".encircled.csv": lambda phase: _image_table(phase, imaging.encircled_energy(phase.result)),
    ".through-focus.csv": lambda phase: _of_curves(imaging.through_focus(phase.result), phase),
    ".psd.csv": lambda phase: _of_curves(power_spectrum(phase.result), phase),
}


def _of_curves(curves: dict[str, Array], phase: PhaseMap) -> TitledRows:
    points = zip(*(values.tolist() for values in curves.values()), strict=True)
    return _with_context(Table("", [dict(zip(curves, point, strict=True)) for point in points], keys=[*curves]), phase)


def figure_row(result: Result) -> dict[str, object]:
    """A result as one row of a spreadsheet. All results of one setup give the same keys."""
    return {
        **{key: getattr(result, key) for key in _FIGURES},
        "rms_nm": result.rms_rad * result.nm_per_rad,
        "defects": len(result.defects),
        **dict(zip(("pointing_x_urad", "pointing_y_urad"), result.pointing_urad or (None, None), strict=True)),
        **quality(result),
        **beam_values(result),
        "unmet_limits": " ".join(check.key for check in result.checks if check.outcome != "pass"),
    }


def _with_context(table: Table, phase: PhaseMap, after: str | None = None) -> TitledRows:
    """What a map's header says goes into columns, not comment lines, so that every CSV reader takes the table."""
    setup, at = phase.result.setup, table.keys.index(after) + 1 if after else len(table.keys)
    known = phase.header("rad") | {
        "diameter_mm": phase.result.pitch_mm * setup.pupil.diameter_px if setup.is_beam else setup.pupil.span_mm,
        "clear_aperture": setup.analysis.clear_aperture,
    }
    context = [known[key] for key in _CONTEXT]
    return [*table.keys[:at], *_CONTEXT, *table.keys[at:]], [[*row[:at], *context, *row[at:]] for row in table.values()]
