"""A result in words and tables, for the terminal, the report and the window alike."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import PureWindowsPath

from srop_core.analysis.figures import FOCUS
from srop_core.analysis.quality import quality, terms_in
from srop_core.optics import zernike
from srop_core.optics.alignment import Advice
from srop_core.report.beam import axis_tables, beam_rows, collimation_rows
from srop_core.report.table import Column, Row, Table
from srop_core.result import Check, Result, Segment, Term
from srop_core.settings import TABLES, Setup, specs
from srop_core.settings.drawing import FORM_FIGURES, Tolerance
from srop_core.text import with_error

SIGN_UNVERIFIED = "The sign is unverified: if the defocus has the wrong sign, the map is negated and turned by 180°."
OUTCOMES = {
    "pass": "meets its limits",
    "fail": "does not meet its limits",
    "undecided": "may or may not meet its limits",
}
DECISION_RULE = "± is one standard error. A limit is decided if the figure lies two of them clear of it (ISO 14253-1)."
_SCALES = ("wavelength_nm", "diameter_px")  # listed even at their defaults
_MOST_ITEMS = 5  # of a list
_MOST_TERMS, _MOST_DEFECTS = 8, 12  # in a terminal


def check_row(check: Check) -> list[str]:
    """Label, measured value, limit and outcome."""
    digits = 0 if check.key == "defect_count" else 1 if check.unit in ("nm", "µrad") and check.limit >= 5 else 3
    value = "not measured" if check.value is None else with_error(check.value, check.error or None, check.unit, digits)
    limit = f"{'at least' if check.at_least else 'at most'} {check.limit:.5g} {check.unit}".rstrip()
    return [check.label, value, limit, check.outcome]


def undecided_lines(result: Result) -> list[str]:
    """What would decide the limits that are open, each remark once."""
    labels: dict[str, list[str]] = {}
    for check in result.checks:
        labels.setdefault(check.remark, []).append(check.label)
    return [f"{', '.join(names)}: {remark}" for remark, names in labels.items() if remark]


def limit_table(result: Result) -> Table:
    """Each limit with its measured value and its outcome."""
    titles = "figure", "measured", "limit", "outcome"
    columns = [Column(title, f"{{{title}}}", left=title in ("figure", "outcome")) for title in titles]
    return Table("", [dict(zip(titles, check_row(check), strict=True)) for check in result.checks], columns)


def per_rad(result: Result, unit: str) -> float:
    """How many of a unit of phase or path make a radian."""
    return {"rad": 1.0, "waves": 1 / math.tau, "nm": result.nm_per_rad, "meter": result.nm_per_rad * 1e-9}[unit]


def figure_table(result: Result, most_left_out: int | None = None) -> Table:
    """Each figure that the result has, and what was taken out of its map."""
    if result.beam:
        rows = [*beam_rows(result), *collimation_rows(result), ("Map", taken_out(result) * result.beam.coherent)]
        return Table.labelled("", rows)
    costly, nm, factor = quality(result), result.nm_per_rad, result.setup.analysis.path_per_height
    rms, pv = (result.rms_rad, result.rms_error_rad), (result.pv_rad, costly["pv_error_rad"])

    def in_nm(rad: float, error: float | None = None, path_per_height: float = 1) -> str:
        return with_error(rad * nm / path_per_height, error and error * nm / path_per_height, "nm", 1)

    def path(rad: float, error: float | None = None) -> str:
        return f"{with_error(rad, error, 'rad', 3)} = {rad / math.tau:.4f} waves = {in_nm(rad, error)}"

    rows = [("RMS", path(*rms)), ("PV", path(*pv)), ("PVr", path(costly["pvr_rad"] or 0, pv[1]))]
    if factor:
        rows.append(("Surface", f"{in_nm(*rms, factor)} RMS, {in_nm(*pv, factor)} PV"))
    rows.append(("Form", _indication(result, costly)))
    if result.scatter_rad:
        rows.append(("Scatter", f"{path(result.scatter_rad)} RMS beyond the map, counted in RMS and Strehl"))
    peak = result.strehl_at_best_focus
    best = f"; {peak:.3f} at its peak through focus" if peak and f"{peak:.3f}" != f"{result.strehl:.3f}" else ""
    rows.append(("Strehl", with_error(result.strehl, result.strehl_error, "", 3) + best))
    rows.append(("Slope", with_error(costly["slope_urad"] or 0, costly["slope_error_urad"], "µrad RMS", 1)))
    if result.focal_shift_um is not None:
        shift = with_error(result.focal_shift_um, result.focal_shift_error_um, "µm", sign="+")
        rows.append(("Focus", f"{shift} away from the lens"))
    rows += collimation_rows(result)
    if result.pointing_urad:
        rows.append(("Pointing", "x {:+z.2f}, y {:+z.2f} µrad".format(*result.pointing_urad)))
    scale, unit = (costly["spot_um"], "µm") if costly["spot_um"] else (1, "λ·F")
    x, y, radius = (scale * (costly[key] or 0) for key in ("fwhm_x", "fwhm_y", "radius_80"))
    sizes = {f"FWHM {x:.3g} × {y:.3g} {unit}": x * y, f"80 % within a radius of {radius:.3g} {unit}": radius}
    rows.append(("Spot", "; ".join(text for text, found in sizes.items() if found)))
    rows.append(("MTF", f"x {costly['mtf_50_x']:.3f}, y {costly['mtf_50_y']:.3f} at half the cut-off"))
    error = "not stated" if result.error_rad is None else f"{result.error_rad:.3f} rad = {in_nm(result.error_rad)} RMS"
    band = f", up to {result.band_cycles:g} cycles across the pupil" if result.band_cycles else ""
    rows.append(("Error", error + band))
    if (rad := result.repeatability_rad) is not None:
        rows.append(("Repeats", f"mean of {result.repeats}; each scatters by {rad:.3f} rad = {in_nm(rad)} RMS"))
    rows += [("Left out", f"{one.name}: {one.why}") for one in result.left_out[:most_left_out]]
    rows.append(("Map", f"{'wrapped' if result.wrapped else 'unwrapped'}; {taken_out(result)}".rstrip("; ")))
    return Table.labelled("", rows)


def _indication(result: Result, figures: Row) -> str:
    """The form as a drawing would give it, at the drawing's wavelength or else at the measured one."""
    drawing, factor = result.setup.limits.iso_10110, result.setup.analysis.path_per_height
    tolerance = Tolerance.of(drawing) if drawing else Tolerance(True, result.setup.optics.wavelength_nm, {})
    per_rad = result.nm_per_rad / tolerance.wavelength_nm
    code, per_rad = (3, 2 * per_rad / factor) if factor and tolerance.of_surface else (13, per_rad)
    power, *others = (f"{figures[f'{key}_rad'] * per_rad:.3f}" for key in FORM_FIGURES)
    power = "-" if FOCUS in result.setup.analysis.remove_noll else power
    text = "{}/ {}({}/{}) RMSt {} RMSi {} RMSa {}".format(code, power, *others)
    return f"{text}; λ = {tolerance.wavelength_nm:g} nm (ISO 10110)"


def term_table(result: Result, terms: Iterable[Term], ordering: str, unit: str = "rad", peak: bool = False) -> Table:
    """Coefficients, RMS or with `peak` of unit-peak terms. They are shown in `unit`, with their errors."""
    rows = []
    for term in terms:
        scale = zernike.peak_over_rms(term.noll) if peak else 1.0
        rad, sigma_rad = term.rad * scale, term.sigma_rad and term.sigma_rad * scale
        rows.append(
            {ordering: zernike.number(term.noll, ordering), "n": term.n, "m": term.m, "name": term.name}
            | {"rad": rad, "waves": rad / math.tau, "nm": rad * result.nm_per_rad, "sigma_rad": sigma_rad}
            | {"normalisation": "peak" if peak else "rms"}
        )

    def value(row: Row) -> str:
        error = row["sigma_rad"] and row["sigma_rad"] * per_rad(result, unit)
        return with_error(row[unit], error, "", 1 if unit == "nm" else 4, "+")

    columns = [Column("no.", f"{{{ordering}}}"), Column("term", "{name}", left=True), Column(f"{unit} RMS", value)]
    keys = [ordering, "n", "m", "name", "rad", "waves", "nm", "sigma_rad", "normalisation"]
    return Table("", rows, columns + [Column("nm RMS", "{nm:+z.1f}")] * (unit != "nm"), keys)


def largest_terms(result: Result, count: int, ordering: str, unit: str = "rad") -> Table:
    """Without piston and tilt."""
    terms = sorted((term for term in terms_in(result, ordering)[3:] if term.rad), key=lambda term: -abs(term.rad))
    title = f"Largest terms ({zernike.ORDERINGS[ordering]} numbers)"
    return replace(term_table(result, terms[:count], ordering, unit), title=title)


def segment_table(result: Result) -> Table:
    """Each segment's place and best plane."""
    columns = [Column("no.", "{number}"), *_lengths(result, "x", "y"), Column("piston, nm", "{piston_nm:+z.1f}")]
    columns += [Column("tip, µrad", "{tip_urad:+z.2f}"), Column("tilt, µrad", "{tilt_urad:+z.2f}")]
    return Table("Segments, in optical path", list(map(vars, result.segments)), columns, [*Segment.__annotations__])


def defect_table(result: Result) -> Table:
    """Heights show a sign only if it is known to tell a bump from a pit, and the surface only of a mirror."""

    def height(nm: float | None) -> str:
        return "" if nm is None else f"{nm:+.1f}" if result.sign_verified else f"±{abs(nm):.1f}"

    rows = [vars(one) | {"number": at, "is_scratch": one.is_scratch} for at, one in enumerate(result.defects, 1)]
    columns = [
        Column("no.", "{number}"),
        Column("kind", lambda row: "scratch" if row["kind"] == "phase" and row["is_scratch"] else row["kind"], True),
        *_lengths(result, "x", "y", "length", "width"),
        Column("direction, °", lambda row: f"{row['angle_deg'] or 0:.0f}" * row["is_scratch"]),
        Column("path, nm", lambda row: height(row["height_nm"] if row["kind"] == "phase" else None)),
        *[Column("surface, nm", lambda row: height(row["surface_nm"]))] * bool(result.setup.analysis.path_per_height),
    ]
    limit = result.detection_limit_nm
    title = f"Defects: {len(rows) or ('none sought' if limit is None else 'none')}"
    title += f" (detection limit {limit:.3g} nm)" if limit else ""
    keys = "number", "x_mm", "y_mm", "kind", "size_mm", "height_nm", "length_mm", "width_mm", "angle_deg", "surface_nm"
    return Table(title, rows, columns, keys)


def _lengths(result: Result, *names: str) -> list[Column]:
    """With the decimals that resolve a tenth of the map's pixel."""
    digits = max(0, math.ceil(1 - math.log10(result.pitch_mm)))
    return [Column(f"{name}, mm", f"{{{name}_mm:z.{digits}f}}") for name in names]


def findings(result: Result) -> list[str]:
    """The reasons, gravest first, and then whether the sign is unverified, in place of the standing note on it."""
    reasons = (reason for reason in result.reasons if reason.level != "good" or "sign" not in reason.code)
    ranked = sorted(reasons, key=lambda reason: ("bad", "doubtful", "good").index(reason.level))
    return [reason.text for reason in ranked] + [SIGN_UNVERIFIED] * (not (result.sign_verified or result.beam))


def taken_out(result: Result) -> str:
    """What was done to the map as it was measured."""
    analysis = result.setup.analysis
    removed, regions = ", ".join(map(str, analysis.remove_noll)), len(analysis.excluded_mm)
    steps = (
        "at best focus" if result.refocus_rad is not None else "focus kept" * (not result.at_best_focus),
        f"Noll {removed} removed" * bool(removed),
        "reference subtracted" * result.reference_subtracted,
        f"one of {analysis.passes} passes" * (analysis.passes > 1),
        f"less the null of conic {analysis.conic:g}" * bool(analysis.conic),
        f"clear aperture {100 * analysis.clear_aperture:.4g} %" * (analysis.clear_aperture < 1),
        f"{regions} region{'s' * (regions > 1)} excluded" * bool(regions),
    )
    return "; ".join(filter(None, steps))


def calibration_text(result: Result) -> str:
    """The name and date of the calibration that the solve held."""
    if not result.calibrated_on:
        return "none"
    name = PureWindowsPath(result.setup.bench.calibration_file or "").name
    return f"{name}, " * bool(name) + f"made on {result.calibrated_on[:10]}"


def setup_lines(setup: Setup) -> list[str]:
    """A line for each table that describes the measurement, with what was set, under the window's labels."""
    lines = []
    for name, kind in TABLES.items():
        values, table = setup.to_dict().get(name, {}), getattr(setup, name)
        entries = [
            f"{spec.label} {_short(values[key], spec.kind == 'file')} {spec.unit}".rstrip()
            for key, spec in specs(kind).items()
            if key in values and (key in _SCALES or getattr(table, key) != getattr(kind, key))
        ]
        if entries and name not in ("limits", "part"):
            lines.append(f"{name.capitalize()}: {'; '.join(entries)}")
    return lines


def _short(value: object, is_file: bool) -> str:
    if isinstance(value, list):
        items = [_short(item, is_file) for item in value]
        listed = ", ".join(items if len(items) <= _MOST_ITEMS else [*items[:2], "…", items[-1]])
        return listed if len(items) == 1 else f"[{listed}]"
    if isinstance(value, dict):
        return " ".join(f"Z{noll} {rad:g}" for noll, rad in value.items()) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if is_file:
        return PureWindowsPath(str(value)).name  # this class splits at either kind of slash
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def alike_text(advice: Advice) -> str:
    """Names the knobs that can hardly be told apart; empty if there are none."""
    return f"{' and '.join(advice.alike)} do nearly the same, so their moves are kept small." * bool(advice.alike)


def result_text(result: Result, ordering: str = "noll") -> str:
    """All of a result that a terminal shows."""
    if SIGN_UNVERIFIED in (remarks := findings(result)):
        remarks[-1] += f" Run srop check-sign{' on a point source' * (result.setup.source.kind == 'scene')}."
    sections = [[f"Verdict: {result.verdict}", *_items(remarks)]]
    if result.conformity:
        head = f"Part: {result.conformity}. It {OUTCOMES[result.conformity]}."
        sections.append([head, *limit_table(result).lines(), *_items(undecided_lines(result))])
    if result.beam:
        sections += [table.lines() for table in axis_tables(result)]
    figures = figure_table(result, _MOST_ITEMS)
    sections.append(replace(figures, rows=[*figures.rows, *_solve_table(result).rows]).lines(indent=""))
    if result.zernike:
        sections.append(largest_terms(result, _MOST_TERMS, ordering).lines())
    if advice := result.advice:
        moves = [f"{name}: {turns:+z.3f} turns" for name, turns in advice.turns.items()]
        left = f"No knob reaches the last {advice.left_rad:.3f} rad RMS. {alike_text(advice)}".rstrip()
        sections.append(["Moves", *_items([*moves, left])])
    if result.fitted:
        sections.append(["Fitted", *_items(one.text for one in result.fitted)])
    if result.segments:
        sections.append(segment_table(result).lines())
    if (defects := defect_table(result)).rows or result.detection_limit_nm is not None:
        sections.append(replace(defects, rows=defects.rows[:_MOST_DEFECTS]).lines())
    if len(defects.rows) > _MOST_DEFECTS:
        sections[-1].append(f"  and {len(defects.rows) - _MOST_DEFECTS} more: --out NAME.defects.csv lists all")
    return "\n\n".join(map("\n".join, sections)) + "\n"


def result_json(result: Result) -> dict[str, object]:
    """All of a result but its arrays. An obscured pupil adds its annular terms."""
    annular = [asdict(term) for term in terms_in(result, "annular")]
    return result.to_dict() | quality(result) | ({"annular_zernike": annular} if result.setup.pupil.obscuration else {})


def _solve_table(result: Result) -> Table:
    method = f"{result.method}: {result.iterations} iterations in {result.seconds:.2f} s"
    method += f", sparsity {result.sparsity}" * (result.sparsity is not None)
    method += f"; shape: {result.shape}" * bool(result.shape)
    rows = {"Method": method if result.measured_adu.size else None}
    rows["Bench"] = result.calibrated_on and f"calibration {calibration_text(result)}"
    if result.object_adu is not None:
        (top, left), (height, width) = result.origin_px, result.object_adu.shape
        patch = f"{height} × {width} pixels from row {top}, column {left}"
        rows["Scene"] = f"{patch}; --out NAME.object.tif saves the restored object"
    return Table.labelled("", rows.items())


def _items(texts: Iterable[str]) -> list[str]:
    return [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in texts]
