"""The errors of a result's figures, and those figures that cost too much to take of every live frame."""

import math

import numpy as np

from srop_core.analysis import imaging
from srop_core.analysis.figures import FOCUS, PLANE, fit_terms, levelled, without_terms
from srop_core.analysis.part import with_focus
from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.geometry import Geometry
from srop_core.result import Result, Term, terms_of
from srop_core.settings.drawing import FORM_FIGURES

COVERAGE_FACTOR = 2.0  # standard errors in half of a 95 % interval
PV_PER_RMS = 4.0  # of an error: a PV is taken between two points, mostly at the rim, where errors are twice the RMS
_APERTURE_POWER = 3.0  # aberrations grow with the diameter: astigmatism as its square, spherical as its fourth power
_USUAL_REACH = 4  # λ·F: most spots have their light within it, and the time goes with the reach
_MTF_AT = (0.25, 0.5, 0.75)  # of the cut-off
_FRINGE = tuple(zernike.fringe_nolls())
_INVARIANT = tuple(noll for noll in _FRINGE if not zernike.orders(noll)[1])


def aperture_share(result: Result) -> float:
    """The relative error of any figure from an image whose scale is not quite the declared one.

    The setup may be at fault, or the aperture may differ by all of that: a rectangular distribution between the two.
    """
    return _APERTURE_POWER * abs(math.log(result.aperture_ratio or 1.0)) / math.sqrt(3)


def pv_error_rad(result: Result) -> float | None:
    """Of the PV and of the robust PV."""
    if result.error_rad is None:
        return None
    of_map_rad = PV_PER_RMS * math.hypot(result.error_rad, _focus_error_rad(result))
    return math.hypot(of_map_rad, aperture_share(result) * result.pv_rad)


def figure_errors(result: Result) -> tuple[float, float] | tuple[None, None]:
    """The standard errors of the RMS and of the Strehl ratio: half of how far each may be off at 95 %."""
    if result.error_rad is None:
        return None, None
    k, rms, removed = COVERAGE_FACTOR, result.rms_rad, result.removed_noll
    whole = math.hypot(result.error_rad, _focus_error_rad(result))
    of_map = math.sqrt(max(rms**2 - result.scatter_rad**2, 0))
    # Without the terms' own errors, any of them may hold all of the map's.
    known = any(term.sigma_rad for term in result.zernike)
    terms = (term for term in result.zernike[3:] if term.noll not in removed)
    along = math.hypot(*(term.rad * ((term.sigma_rad or 0) if known else whole) for term in terms)) / max(rms, 1e-12)
    # An error across the wavefront adds to its square, whichever way it points.
    across = (math.hypot(rms, k * whole) - rms) / k
    # Scatter may be the camera's or the source's, so the interval reaches down to the map alone.
    rms_error = math.hypot(min(math.hypot(along, across), whole), (rms - of_map) / k, aperture_share(result) * of_map)
    down, up = rms - min(k * rms_error, rms), rms + k * rms_error
    swing = max(math.expm1(min(rms**2 - down**2, 50)), -math.expm1(rms**2 - up**2))  # by Maréchal's exp(−σ²)
    return rms_error, min(result.strehl * swing, 1.0) / k


def _focus_error_rad(result: Result) -> float:
    return 0.0 if result.at_best_focus else result.zernike[3].sigma_rad or 0.0


def _split(result: Result) -> tuple[Array, Array]:
    """The levelled map as its fit by the Fringe set, and the rest."""
    phase = levelled(result.phase_rad, result.term_grid)
    smooth = fit_terms(phase, result.term_grid, _FRINGE)[1]
    return smooth, phase - smooth


def robust_pv_rad(result: Result) -> float:
    """Evans's PVr: the PV of a fit of 36 Fringe terms and three times the RMS of the rest, but no more than the PV."""
    smooth, rest = _split(result)
    return min(float(np.nanmax(smooth) - np.nanmin(smooth) + 3 * np.nanstd(rest)), result.pv_rad)


def form_rad(result: Result) -> dict[str, float]:
    """The figures of ISO 10110-5 and -14, by the keys of `FORM_FIGURES`, as ISO 14999-4 defines them.

    Power is the PV of the best sphere, and irregularity that of what is left. Its rotationally invariant part is
    its fit by the spherical terms of the Fringe set. RMSt is of the whole, RMSi of the irregularity, and RMSa of that
    without its rotationally invariant part.
    """
    grid = result.term_grid
    whole = levelled(with_focus(result), grid)
    irregular = without_terms(whole, grid, (*PLANE, FOCUS), sine=result.rim_sine)
    invariant = fit_terms(irregular, grid, _INVARIANT)[1]
    peaks = (float(np.nanmax(one) - np.nanmin(one)) for one in (whole - irregular, irregular, invariant))
    spreads = (math.hypot(np.nanstd(one), result.scatter_rad) for one in (whole, irregular, irregular - invariant))
    return dict(zip(FORM_FIGURES, (*peaks, *spreads), strict=True))


def terms_in(result: Result, ordering: str) -> tuple[Term, ...]:
    """The result's terms; for "annular", those that are orthonormal over its obscured pupil.

    These have no errors of their own: none is greater than the map's.
    """
    obscuration = result.setup.pupil.obscuration / result.setup.analysis.clear_aperture
    if ordering != "annular" or not 0 < obscuration < 1:
        return result.zernike
    circular = [term.rad for term in result.zernike]
    annular = (zernike.to_annular(len(circular), obscuration) @ circular).round(6) + 0.0
    return terms_of([None] * len(annular), annular.tolist(), result.nm_per_rad)


def band_cycles(result: Result) -> float:
    """The finest detail that the map holds, in cycles across the pupil."""
    return result.band_cycles or result.setup.pupil.diameter_px / 2


def _cycles(result: Result, size: int) -> Array:
    """Of each bin of a square transform, across the pupil."""
    axis = np.fft.fftfreq(size) * result.setup.pupil.diameter_px
    return np.hypot(axis[:, None], axis)


def rms_slope_urad(result: Result) -> float:
    """Of the wavefront without tilt, both directions together, within the measured band."""
    smooth, rest = _split(result)
    size = len(rest)
    spectrum = np.fft.fft2(np.nan_to_num(rest), (2 * size,) * 2) * (_cycles(result, 2 * size) <= band_cycles(result))
    phase = smooth + np.fft.ifft2(spectrum).real[:size, :size]
    steps = (np.diff(phase, axis=axis) for axis in (0, 1))
    squares = sum(float(np.nanmean(step**2)) for step in steps if np.isfinite(step).any())
    return math.sqrt(squares) * result.nm_per_rad / result.pitch_mm  # nm a mm are µrad


def slope_error_urad(result: Result) -> float | None:
    """The slope of the map's expected error: the terms' own, and the rest spread evenly over the band."""
    if result.error_rad is None:
        return None
    squares, rest, removed = 0.0, result.error_rad**2, result.removed_noll
    for term in result.zernike[3:]:
        variance = 0.0 if term.noll in removed else (term.sigma_rad or 0.0) ** 2
        # A term's mean square gradient over the unit circle.
        squares += variance * (term.n + 1) * (term.n * (term.n + 2) - term.m**2)
        rest -= variance * (term.noll > 4)
    squares /= result.setup.analysis.clear_aperture**2
    squares += max(rest, 0) * (math.pi * band_cycles(result)) ** 2 / 2
    of_map_urad = math.sqrt(squares) * result.nm_per_rad / (result.setup.pupil.span_mm / 2)
    return math.hypot(of_map_urad, aperture_share(result) * rms_slope_urad(result))


def power_spectrum(result: Result) -> dict[str, Array]:
    """The two-dimensional PSD of the optical path, averaged over rings up to the measured band.

    Its integral over the plane of frequencies is the variance of the levelled map under a round Hann window.
    """
    grid, diameter_mm = result.term_grid, result.setup.pupil.span_mm
    path_nm = levelled(result.phase_rad, grid) * result.nm_per_rad
    window = np.cos(np.pi / 2 * np.minimum(grid.rho, 1)) ** 2 * np.isfinite(path_nm)
    path_nm = np.nan_to_num(path_nm)
    path_nm = window * (path_nm - np.sum(window * path_nm) / max(window.sum(), 1e-30))
    density = abs(np.fft.fft2(path_nm, (2 * grid.size,) * 2)) ** 2 * result.pitch_mm**2 / max(np.sum(window**2), 1e-30)
    ring = np.rint(_cycles(result, 2 * grid.size)).astype(int).ravel()
    cycles = np.arange(1, int(band_cycles(result)) + 1)
    means = np.bincount(ring, density.ravel())[cycles] / np.bincount(ring)[cycles]
    return {"cycles": cycles, "cycles_per_mm": cycles / diameter_mm, "psd_nm2_mm2": means}


def quality(result: Result) -> dict[str, float | None]:
    """Robust PV, slope, form, a mirror's surface and the image that the wavefront gives, fit for JSON.

    Sizes in the image are in λ·F of the whole aperture, which is `spot_um` where the beam's NA is known.
    """
    if result.beam:  # its map ends where its light does not, and its own figures are in `beam`
        return {}
    geometry, factor = Geometry.of(result.setup), result.setup.analysis.path_per_height
    energy, transfer = imaging.encircled_energy(result, _USUAL_REACH), imaging.mtf(result)
    if energy["share"].max() < 0.8:
        energy = imaging.encircled_energy(result)

    def radius(share: float) -> float | None:
        reached = np.maximum.accumulate(energy["share"])
        return float(np.interp(share, reached, energy["radius"])) if reached[-1] >= share else None

    return {
        "pvr_rad": robust_pv_rad(result),
        "pv_error_rad": pv_error_rad(result),
        "slope_urad": rms_slope_urad(result),
        "slope_error_urad": slope_error_urad(result),
        "surface_rms_nm": factor and result.rms_rad * result.nm_per_rad / factor,
        "surface_pv_nm": factor and result.pv_rad * result.nm_per_rad / factor,
        "spot_um": geometry.na and geometry.spot_um,
        **dict(zip(("fwhm_x", "fwhm_y"), imaging.fwhm(result), strict=True)),
        "radius_50": radius(0.5),
        "radius_80": radius(0.8),
        **{
            f"mtf_{100 * at:.0f}_{axis}": float(np.interp(at, transfer["frequency"], transfer[axis]))
            for at in _MTF_AT
            for axis in "xy"
        },
        **{f"{key}_rad": rad for key, rad in form_rad(result).items()},
    }
