"""Puts a method's answer, its figures and its verdict together."""

import math
from functools import lru_cache

import numpy as np

from srop_core.analysis.adjust import adjusted
from srop_core.analysis.causes import Case
from srop_core.analysis.defects import inspected
from srop_core.analysis.figures import FOCUS, PLANE, TermFit
from srop_core.analysis.scatter import scatter
from srop_core.analysis.verdict import judge, level_of
from srop_core.arrays import Array
from srop_core.frames.measurement import Measurement
from srop_core.optics.geometry import defocus_rad
from srop_core.optics.grid import unwrapped
from srop_core.optics.held import of_calibration
from srop_core.optics.pupil import Bench, segment_count, segment_numbers
from srop_core.optics.zernike import orders
from srop_core.result import Coverage, Defect, Fitted, Result, terms_of
from srop_core.settings import Setup
from srop_core.settings.setup import Calibration
from srop_core.solution import LEAST_HEIGHT_RAD, Solution

_TRAVEL_ERROR = 0.05  # of a defocus that was typed: the stage's zero and its gain, which one plane cannot check
_CALIBRATED_ERROR = 0.01  # the same on a calibrated bench, where only the stage's play is left
_FINE_SHARE = 0.3  # of the error of fine structure that falls on the listed terms


def summarise(
    bench: Bench,
    measurement: Measurement,
    solution: Solution,
    converged: bool,
    seconds: float,
    history: tuple[Array, Array],
    frames: Array | None = None,
    declared: Setup | None = None,
) -> Result:
    """`frames` are the camera's whole ones, if they hold no other source. `declared` is as in a `Result`."""
    case, setup, inside = Case(bench, measurement, solution), bench.setup, bench.inside()

    def masked(values: Array) -> Array:
        return np.where(inside, values, np.nan).astype(np.float32)

    error_rad, reasons, main_error = judge(case, converged)
    phase, wrapped, amplitude = masked(solution.phase_rad), solution.wrapped, masked(solution.amplitude)
    local = None if solution.defect_rad is None else masked(solution.defect_rad)
    limit_rad = None if solution.detection_limit_rad is None else max(solution.detection_limit_rad, LEAST_HEIGHT_RAD)
    defects: tuple[Defect, ...] = ()
    if limit_rad is not None and local is not None and solution.dust is not None:
        defects, dark = inspected(setup, inside, local, solution.dust, limit_rad)
        # Where no light passes there is no phase to measure: the smooth wavefront runs on under the dust.
        phase[dark] -= local[dark]
        local[dark] = 0
        amplitude[dark] = np.minimum(amplitude, 1 - solution.dust)[dark].clip(0)
    # A sparse phase is zero almost everywhere, so its steps are real.
    if wrapped and solution.sparsity is None and (smooth := unwrapped(phase)) is not None:
        phase, wrapped = smooth, False
    bare = Result(
        setup=setup,
        declared=declared,
        method=setup.solver.method,
        iterations=len(history[0]),
        seconds=seconds,
        verdict=level_of(error_rad),
        reasons=reasons,
        sign_verified=case.sign_verified,
        calibrated_on=case.calibration.date if case.calibration else None,
        calibrated_focus_rad=_focus_rad(case.calibration, bench.optical_part) if case.calibration else 0.0,
        phase_rad=phase,
        absolute_rad=phase,
        wrapped=wrapped,
        defect_rad=local,
        amplitude=amplitude,
        zernike=terms_of(_term_errors_rad(case, error_rad)),
        defects=defects,
        detection_limit_nm=None if limit_rad is None else limit_rad * bench.geometry.nm_per_rad,
        shape=solution.evidence.shape if solution.evidence else None,
        segment_numbers=segment_numbers(bench, bench.grid) if segment_count(bench) else None,
        own_error_rad=error_rad,
        main_error=main_error,
        coverage=Coverage(*case.aperture_seen(), case.unlit_pixels(), *scatter(frames, measurement, solution, bench)),
        band_cycles=_band_cycles(case),
        sparsity=solution.sparsity,
        fitted=_found(solution.fitted, setup, declared) if declared else solution.fitted,
        measured_adu=measurement.counts_adu,
        model_adu=solution.model_adu.astype(np.float32, copy=False),
        object_adu=solution.scene.object_adu if solution.scene else None,
        used=measurement.usable if solution.used is None else solution.used,
        origin_px=measurement.origin_px,
        chi_squared=(solution.scene or case.symptoms).chi_squared,
        step_history_rad=history[0],
        misfit_history=history[1],
    )
    return adjusted(bare, bench.arrays, setup.analysis.remove_noll)


def _found(fitted: tuple[Fitted, ...], setup: Setup, declared: Setup) -> tuple[Fitted, ...]:
    """With the focus and the f-number as findings, since nobody declared them."""
    by_key = {item.key: item for item in fitted}
    middle_um = by_key.pop("defocus_um").value if "defocus_um" in by_key else np.mean(setup.diversity.defocus)
    focus_um = float(np.mean(declared.diversity.defocus) - middle_um)
    found = [Fitted("focus_at_um", focus_um, None, f"Best focus lies where the rail reads {focus_um:.6g} µm.")]
    if setup.optics.f_number and not declared.optics.cone_keys:
        f_number = by_key.pop("f_number").value if "f_number" in by_key else setup.optics.f_number
        found.insert(0, Fitted.of("f_number", "The f-number", f_number))
    return *found, *by_key.values()


@lru_cache(maxsize=4)
def _focus_rad(calibration: Calibration, bench: Bench) -> float:
    phase = np.where(bench.inside(), of_calibration(calibration).phase_rad(bench.grid), np.nan)
    return TermFit.over(phase, bench.grid, (*PLANE, FOCUS), bench.geometry.rim_sine).coefficients(phase)[FOCUS]


def _term_errors_rad(case: Case, error_rad: float) -> Array:
    """Of Noll 1 to `last_noll`; NaN for piston and tilt.

    What the fit's covariance does not hold is shared out like it: weakly held terms give way to a model's error too.
    """
    setup, uncertainty = case.setup, case.solution.uncertainty
    if uncertainty is None or uncertainty.terms_rad is None:
        shape = np.array([np.nan] * 3 + [1 / orders(noll)[0] for noll in range(4, setup.solver.last_noll + 1)])
        return error_rad * shape / np.linalg.norm(shape[4:])
    variances = uncertainty.terms_rad**2
    rest = max(error_rad**2 - uncertainty.smooth_rad**2 - (1 - _FINE_SHARE**2) * uncertainty.fine_rad**2, 0)
    variances = variances * (1 + rest / max(float(variances[4:].sum()), 1e-300))
    if case.evidence and case.one_plane:
        # The map's focus is what was found less what was declared, and the declared defocus goes as 1 / f-number².
        share = math.hypot(_TRAVEL_ERROR, 2 * math.log(case.evidence.scale) * bool(setup.diversity.defocus_um))
        variances[3] += ((_CALIBRATED_ERROR if case.calibration else share) * np.mean(defocus_rad(setup))) ** 2 / 3
    return np.sqrt(variances)


def _band_cycles(case: Case) -> float:
    """A ripple of n cycles throws its light n λ·F out, so the frame's nearest edge limits the band, as the map does."""
    centre, shape = case.measurement.centroids_px.mean(0), case.measurement.counts_adu.shape[1:]
    room = float(min(*(centre + 0.5), *(shape - centre - 0.5))) / case.bench.geometry.sampling
    above_noise = case.solution.uncertainty.band_cycles if case.solution.uncertainty else math.inf
    return max(round(min(room, case.setup.pupil.diameter_px / 2, above_noise), 1), 0.0)
