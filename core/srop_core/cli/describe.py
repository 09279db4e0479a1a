"""A result as text for a terminal."""

import math
import textwrap

from srop_core.io.writers.tables import SIGN_UNVERIFIED, findings, main_terms, mm_digits, taken_out
from srop_core.optics import zernike
from srop_core.result import Result

_MOST_TERMS, _MOST_DEFECTS = 8, 12


def result_text(result: Result, ordering: str = "noll") -> str:
    nm, digits = result.nm_per_rad, mm_digits(result)
    lines = [f"Verdict: {result.verdict}", *(_item(reason.text) for reason in findings(result))]
    if not result.sign_verified:
        lines.append(_item(SIGN_UNVERIFIED + " Run srop check-sign."))
    sparsity = "" if result.sparsity is None else f", sparsity {result.sparsity}"
    lines += [
        "",
        f"Method   {result.method}: {result.iterations} iterations in {result.seconds:.2f} s{sparsity}",
        *(
            f"{name:<9}{rad:.3f} rad = {rad / math.tau:.4f} waves = {rad * nm:.1f} nm"
            for name, rad in (("RMS", result.rms_rad), ("PV", result.pv_rad))
        ),
        f"Strehl   {result.strehl:.3f}",
        f"Map      {'wrapped' if result.wrapped else 'unwrapped'}; {taken_out(result)}",
        "",
        f"Largest terms ({zernike.ORDERINGS[ordering]} numbers, RMS)",
    ]
    for term in main_terms(result, _MOST_TERMS):
        error = "" if term.sigma_rad is None else f" ± {term.sigma_rad:.4f}"
        number = zernike.number(term.noll, ordering)
        lines.append(f"  {number:>3}  {term.name:<28}{term.rad:+.4f}{error} rad {term.nm:+9.1f} nm")
    if result.fitted:
        lines += ["", "Fitted", *(_item(fitted.text) for fitted in result.fitted)]
    if result.defects or result.detection_limit_nm is not None:
        limit = result.detection_limit_nm
        lines += [
            "",
            f"Defects: {len(result.defects) or 'none'}" + (f" (detection limit {limit:.2g} nm)" if limit else ""),
        ]
    for defect in result.defects[:_MOST_DEFECTS]:
        height = f", {defect.height_nm:+.0f} nm" if defect.kind == "phase" else ""
        place = f"x {defect.x_mm:+.{digits}f}, y {defect.y_mm:+.{digits}f} mm"
        lines.append(f"  {defect.kind:<7}at {place}: {defect.size_mm:.{digits}f} mm wide{height}")
    if len(result.defects) > _MOST_DEFECTS:
        lines.append(f"  and {len(result.defects) - _MOST_DEFECTS} more: --out NAME.defects.csv lists all")
    return "\n".join([*lines, ""])


def _item(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ")
