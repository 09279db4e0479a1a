"""A map of the bench alone: fitting it to a result, and how far their difference can be trusted."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from srop_core.analysis.part import counted_area
from srop_core.analysis.verdict import level_of
from srop_core.arrays import Array
from srop_core.optics.geometry import Geometry, defocus_rad
from srop_core.optics.grid import Grid, resampled, wrap
from srop_core.result import Coverage, Reason, Result, Verdict, worst
from srop_core.settings import Analysis, Provenance, Setup

REASON_CODE = "reference"
_AGAIN = "Measure the reference again."
_reason, _doubt = partial(Reason, REASON_CODE), partial(Reason, REASON_CODE, "doubtful")


def provenance_of(result: Result) -> Provenance:
    """Of the result's own map, `absolute_rad`."""
    setup = replace(result.setup, analysis=Analysis(reference_file=result.setup.analysis.reference_file))
    coverage = result.coverage or Coverage()
    return Provenance(
        wavelength_nm=setup.optics.wavelength_nm,
        verdict=own_verdict(result),
        setup=setup,
        error_rad=result.own_error_rad or 0.0,
        quantified=all(one.quantified for one in result.faults if one.code != REASON_CODE),
        sign_verified=result.sign_verified,
        scatter_rad=coverage.scatter_rad,
        stray_rad=coverage.stray_rad,
        wrapped=result.wrapped,
        defects_mm=tuple((defect.x_mm, defect.y_mm) for defect in (result.as_measured or result).defects),
    )


def own_verdict(result: Result) -> Verdict:
    """The verdict that the result had before a reference was subtracted."""
    levels = [reason.level for reason in result.reasons if reason.code != REASON_CODE]
    return result.verdict if len(levels) == len(result.reasons) else worst(*levels)


def on_opposite_sides(one: Setup, other: Setup) -> bool:
    """Whether one declares each frame on the other side of focus than the other does."""
    sides, others = np.sign(defocus_rad(one)), np.sign(defocus_rad(other))
    return bool(sides.any()) and np.array_equal(sides, -others)


def subtracted(result: Result, reference_rad: Array, known: Provenance) -> Result:
    """Less the reference, brought to its grid and its wavelength, and with the findings on the pair."""
    grid, wavelength_nm = Grid.of(result.setup.pupil.diameter_px), result.setup.optics.wavelength_nm
    own_grid = Grid.of(known.setup.pupil.diameter_px) if known.setup else grid
    rad_ratio = (known.wavelength_nm or wavelength_nm) / wavelength_nm
    phase = result.absolute_rad - resampled(reference_rad, grid, own_grid) * rad_ratio
    covered = resampled(np.isfinite(reference_rad), grid, own_grid, outside=0)
    counted = np.isfinite(result.absolute_rad) & counted_area(result.setup)
    found = list(_faults(known, result, float(np.mean(covered[counted] < 0.01)) if counted.any() else 0.0))
    verdict = worst(result.verdict, *(reason.level for reason in found))
    error_rad = None if result.own_error_rad is None else math.hypot(result.own_error_rad, known.error_rad * rad_ratio)
    if error_rad and worst(verdict, level_of(error_rad)) != verdict:
        text = "With the reference's own error, the difference is uncertain. Measure the reference with more light."
        found.append(_reason(verdict := level_of(error_rad), text, quantified=True))
    return replace(
        result,
        verdict=verdict,
        reasons=tuple(sorted((*result.reasons, *found), key=lambda one: (one.level != "bad", one.level == "good"))),
        phase_rad=wrap(phase) if result.wrapped else phase,
        error_rad=error_rad,
        reference_subtracted=True,
        needs_sign=known.setup is None or known.sign_verified,  # a wrong sign that both share only negates the map
    )


def _faults(known: Provenance, result: Result, missing: float) -> Iterator[Reason]:
    if known.verdict != "good":
        yield _reason(known.verdict, f"The reference's own verdict was {known.verdict}. {_AGAIN}", known.quantified)
    if missing > 0.01:
        text = f"The reference has no data in {100 * missing:.0f} % of this aperture. {_AGAIN}"
        yield _reason("doubtful" if missing < 0.1 else "bad", text)
    if known.wrapped and not result.wrapped:
        yield _doubt("The reference is wrapped, so the map may have false steps of 2π. Solve it again with auto.")
    if known.relative:
        yield _doubt("The reference had another one subtracted from it. Export it again, without one.")
    if shared := [
        str(number)
        for number, defect in enumerate(result.defects, 1)
        if any(math.dist((defect.x_mm, defect.y_mm), place) < 1.5 * result.pitch_mm for place in known.defects_mm)
    ]:
        which = f"Defects {', '.join(shared)} are" if shared[1:] else f"Defect {shared[0]} is"
        text = f"{which} in the reference too, and so the bench's: out of the map, but still in the table."
        yield _reason("good", text)
    if known.setup:
        yield from _differences(known.setup, result.setup)


def _differences(then: Setup, now: Setup) -> Iterator[Reason]:
    if not math.isclose(then.pupil.span_mm, now.pupil.span_mm, rel_tol=0.01):
        text = f"The reference spans {then.pupil.span_mm:g} mm, but this aperture {now.pupil.span_mm:g} mm."
        yield _doubt(f"{text} {_AGAIN}")
    if (old := Geometry.of(then).na) and (new := Geometry.of(now).na) and not math.isclose(old, new, rel_tol=0.05):
        text = f"The reference was taken at another f-number: NA {old:.3g}, not {new:.3g}. {_AGAIN}"
        yield _reason("doubtful" if math.isclose(old, new, rel_tol=0.25) else "bad", text)
    if not math.isclose(then.optics.wavelength_nm, now.optics.wavelength_nm, rel_tol=0.02):
        text = f"The reference is from {then.optics.wavelength_nm:g} nm, and is scaled as if no glass had dispersion."
        yield _doubt(f"{text} {_AGAIN}")
    if not then.diversity.sign_verified and on_opposite_sides(then, now):
        yield _doubt(f"The reference was solved with the other sign of defocus, which was not checked. {_AGAIN}")
    if 4 in then.analysis.remove_noll and now.analysis.focus == "keep" and 4 not in now.analysis.remove_noll:
        yield _doubt(f"The reference lacks focus, so the bench's own is still in the map. {_AGAIN}")
    if lacking := sorted({*then.analysis.remove_noll} - {1, 2, 3, 4, *now.analysis.remove_noll}):
        text = f"The reference lacks Noll {', '.join(map(str, lacking))}, so the bench's share is still in the map."
        yield _doubt(f"{text} Remove the same terms here.")
