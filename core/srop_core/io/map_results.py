"""A map's file as a full result: an export as it was judged, and another program's under the user's setup."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from srop_core.analysis.adjust import adjusted, reanalysed
from srop_core.analysis.figures import fit_terms
from srop_core.analysis.limits import NOT_COVERED
from srop_core.analysis.part import IMPORTED, IMPORTED_HEIGHTS
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike
from srop_core.io.maps import StoredMap
from srop_core.io.phase_map import DETAILS
from srop_core.io.session import is_session, load_session, restored_fields
from srop_core.optics.grid import Grid, regridded, resampled
from srop_core.result import Coverage, Reason, Result, of_map
from srop_core.settings import Analysis, Optics, Pupil, Setup, SetupArrays

_MOST_PX = 512  # of another program's map: four times what a frame commonly shows
_REASON_CODE, _UNSCALED = NOTE_CODES = "map", "map_unscaled"


def load_results(
    sources: Sequence[PathLike | Result],
    wavelength_nm: float | None = None,
    incidence_deg: float | None = None,
    tags: Sequence[str] = (),
) -> list[Result]:
    """Each map or session. A map that states no wavelength has `wavelength_nm`, or that of the first which does.

    An interferometer's heights are a mirror's if `incidence_deg` is given, or another map's setup says so. `tags`
    settle what the files leave open.
    """
    read = [source if isinstance(source, Result) else _read(source, tags) for source in sources]
    setups = [one.setup for one in read if isinstance(one, Result)]
    foreign = [one for one in read if isinstance(one, StoredMap)]
    known = [one.optics.wavelength_nm for one in setups] + [one.wavelength_nm for one in foreign]
    if wavelength_nm is None and (wavelength_nm := next(filter(None, known), None)) is None:
        raise InputError("No map states its wavelength: give it, as with --wavelength-nm 632.8.")
    if incidence_deg is None:
        mirrors = (one.analysis for one in setups if one.analysis.path_per_height or one.analysis.conic)
        incidence_deg = next((mirror.incidence_deg for mirror in mirrors), None)
    usual = Setup(
        optics=Optics(wavelength_nm=wavelength_nm, sampling=2),
        pupil=Pupil(diameter_mm=setups[0].pupil.diameter_mm) if setups else Pupil(),
        analysis=Analysis() if incidence_deg is None else Analysis(surface="mirror", incidence_deg=incidence_deg),
    )
    # One width that is known means nothing beside one that is not.
    scaled = bool(setups) or all(one.header.get("pitch_mm") for one in foreign)
    return [one if isinstance(one, Result) else _imported(one, usual, scaled) for one in read]


def arrays_of(result: Result, path: PathLike) -> SetupArrays:
    """What a result from this file needs to be judged again. Only a session keeps a reference apart from its map."""
    return load_session(path).arrays if result.reference_subtracted else SetupArrays()


def judged(result: Result, setup: Setup, arrays: SetupArrays | None = None) -> Result:
    """A loaded result under a setup's limits, part and analysis. Reference and passes were the bench's, and stay."""
    own = result.setup.analysis
    analysis = replace(setup.analysis, passes=own.passes, reference_file=own.reference_file)
    if analysis.focus == "auto":
        analysis = replace(analysis, focus=own.focus)
    if any(reason.code == _UNSCALED for reason in result.reasons):
        result = replace(result, setup=result.setup.changed(pupil={"diameter_mm": setup.pupil.diameter_mm}))
    return reanalysed(result, replace(setup, analysis=analysis), arrays)


def _read(path: PathLike, tags: Sequence[str]) -> Result | StoredMap:
    if is_session(path):
        if (result := load_session(path).result) is None:
            raise InputError(f"{path} holds no result: solve it, and save it again.")
        return result
    (stored := StoredMap(path, tags)).check_aperture()
    return _exported(stored, stored.setup) if stored.setup else stored


def _exported(stored: StoredMap, setup: Setup) -> Result:
    """Back to what was measured, and through the analysis again, so that another analysis may follow."""
    header, stated, passes = stored.header, stored.stated, setup.analysis.passes
    focus = "best" if isinstance(header.get("refocus_rad"), float) else "keep"
    setup = replace(setup, simulation=None).changed(analysis={"focus": focus, "reference_file": None})
    phase_rad = (stored.in_radians(setup.optics.wavelength_nm) + stored.taken_out_rad(setup)) * passes
    sigmas = listed if isinstance(listed := header.get("term_errors_rad"), list) else []
    result = of_map(phase_rad, setup, [passes * sigma if isinstance(sigma, float) else None for sigma in sigmas])
    coverage = Coverage(
        abs(stated("aperture_ratio")) or 1.0,
        header.get("contradicts_setup") is True,
        scatter_rad=passes * stated("scatter_rad"),
        stray_rad=passes * stated("stray_rad"),
    )
    error_rad, band_cycles = passes * abs(stated("error_rad")) or None, abs(stated("band_cycles")) or None
    result = replace(_as_stated(result, stored), coverage=coverage, own_error_rad=error_rad, band_cycles=band_cycles)
    with suppress(KeyError, TypeError, ValueError):  # release 1.0 wrote no details
        result = _with_details(result, stored)
    return adjusted(result, None, setup.analysis.remove_noll)


def _with_details(result: Result, stored: StoredMap) -> Result:
    details, passes, phase = stored.header["details"], result.setup.analysis.passes, result.absolute_rad
    result = replace(result, **restored_fields(Result, {key: details[key] for key in DETAILS}))
    amplitude = resampled(np.array(details["amplitude"], float), grid := Grid.of(result.setup.pupil.diameter_px), grid)
    # A reference's findings would go with the reference, which is in this map for good.
    reasons = [replace(one, code=one.code.replace("reference", _REASON_CODE)) for one in result.reasons]
    reasons += [Reason(NOT_COVERED, "good", str(details["not_covered"]))] * bool(details["not_covered"])
    if stored.header.get("reference_subtracted"):
        reasons.append(Reason(_REASON_CODE, "good", "A reference was subtracted."))
    smooth = fit_terms(phase, grid, range(1, result.setup.solver.last_noll + 1))[1]
    return replace(
        result,
        reasons=tuple(dict.fromkeys(reasons)),
        amplitude=(amplitude + 0 * phase).astype(np.float32),
        defects=tuple(replace(one, height_nm=passes * one.height_nm) for one in result.defects),
        defect_rad=(phase - smooth).astype(np.float32) if result.detection_limit_nm else None,
        detection_limit_nm=result.detection_limit_nm and passes * result.detection_limit_nm,
    )


def _as_stated(result: Result, stored: StoredMap) -> Result:
    """With the header's verdict and sign. An export that does not say what it covers can fail, but not pass."""
    header, verdict = stored.header, stored.verdict
    text = " ".join([] if stored.is_own else header.get("reasons", [])) or f"The map's own verdict was {verdict}."
    reasons = [Reason(_REASON_CODE, verdict, text, header.get("quantified") is True)] * (verdict != "good")
    if stored.is_own:
        reasons.append(Reason(NOT_COVERED, "good", "This export does not say how much of the part was measured."))
    return replace(
        result,
        verdict=verdict,
        reasons=tuple(reasons),
        needs_sign=header.get("needs_sign") is True,
        sign_verified=bool(header.get("sign_verified", True)),
        wrapped=bool(header.get("wrapped")),
    )


def _imported(stored: StoredMap, usual: Setup, scaled: bool) -> Result:
    header, wavelength_nm = stored.header, stored.wavelength_nm or usual.optics.wavelength_nm
    phase, grid = stored.cut_to_pupil(stored.in_radians(wavelength_nm))
    diameter_mm = scaled * header.get("pitch_mm", 0) * grid.diameter_px or usual.pupil.diameter_mm
    if grid.size > _MOST_PX:
        cover = regridded(np.isfinite(phase).astype(float), grid, coarse := Grid.of(_MOST_PX))
        phase, grid = regridded(np.nan_to_num(phase), grid, coarse) / np.where(cover >= 0.5, cover, np.nan), coarse
    innermost = float(grid.rho[np.isfinite(phase)].min())
    pupil = {"diameter_px": max(grid.diameter_px, 8), "diameter_mm": diameter_mm}
    pupil["obscuration"] = min(round(innermost, 3), 0.9) if innermost > 2 * grid.pitch else 0.0
    result = _as_stated(of_map(phase, usual.changed(optics={"wavelength_nm": wavelength_nm}, pupil=pupil)), stored)
    text = "The file states no error, so limits are judged without a guard band."
    text += " Its heights count once, unless the surface is set to a mirror." * bool(header.get("heights"))
    notes = [Reason(_REASON_CODE, "good", text)]
    if not header.get("pitch_mm"):
        notes.append(Reason(_UNSCALED, "good", "It has no scale, so the setup gives its diameter."))
    method = IMPORTED_HEIGHTS if header.get("heights") else IMPORTED
    return adjusted(replace(result, method=method, reasons=(*result.reasons, *notes)))
