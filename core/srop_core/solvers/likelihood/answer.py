"""From an estimator's state to a `Solution`."""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.geometry import defocus_rad, rad_per_unit
from srop_core.optics.grid import regridded
from srop_core.result import Fitted
from srop_core.solvers.contract import Solution
from srop_core.solvers.likelihood.estimator import Estimator
from srop_core.solvers.likelihood.model import grid_for
from srop_core.solvers.likelihood.parameters import FIRST_NOLL, LIGHT_SIGMAS
from srop_core.solvers.likelihood.view import View


def answer(estimator: Estimator) -> Solution:
    bench, fit, layout = estimator.bench, estimator.fit, estimator.layout
    grid, x = bench.grid, fit.x
    opacity = None if fit.opacity is None else regridded(fit.opacity, fit.model.grid, grid)
    light = np.tensordot(x[layout.light], zernike.basis(layout.last_noll, grid)[[noll - 1 for noll in LIGHT_SIGMAS]], 1)
    amplitude = bench.amplitude(grid, grey=False) * np.exp(light - light[bench.inside()].max())
    sigma, local = estimator.sigma_rad, estimator.local_rad()
    evidence = {
        **estimator.evidence,
        "blur": math.sqrt(
            max(x[layout.blur][0] + math.hypot(x[layout.blur][1], x[layout.slant][0]), 0)
        ),  # the widest way
        "scale": math.exp(x[layout.scale].item()),
        "focus_rad": math.sqrt(3) * x[layout.phase.start],
        "rim_intensity": math.exp(np.clip(4 * math.sqrt(3) * x[layout.light.start], -20, 20)),
        "tempering": fit.tempering,
        "gain_e_per_adu": estimator.measurement.gain_e_per_adu,
    }
    return Solution(
        phase_rad=estimator.phase_rad(),
        wrapped=False,
        model_adu=_whole_model_adu(estimator),
        amplitude=amplitude if opacity is None else amplitude * abs(1 - opacity),
        unknowns=int(layout.free().sum()),
        used=estimator.used,
        defect_rad=np.zeros_like(amplitude) if local is None and "detection_limit_rad" in evidence else local,
        opacity=opacity,
        sigma_rad=None if sigma is None else np.concatenate([np.full(FIRST_NOLL - 1, np.nan), sigma]),
        fitted=_fitted(estimator, evidence),
        evidence=evidence,
    )


def _whole_model_adu(estimator: Estimator) -> Array:
    """The model of every pixel of the crop, though the fit may have used fewer."""
    fit, measurement = estimator.fit, estimator.measurement
    view = View.of(measurement, estimator.used, max(measurement.counts_adu.shape[1:]))
    width_px = min(2.1 * max(abs(offsets).max() for offsets in view.offsets_px), 4 * estimator.core_half_px)
    grid = fit.model.grid if fit.local_rad is not None else grid_for(width_px, estimator.sampling)
    image = estimator.model(view, grid).forward(fit.x, fit.local_rad, fit.opacity)
    # The fitted background means nothing beyond the fit's window. There the level is measured.
    beyond = np.ones(view.weight.shape[1:], bool)
    beyond[fit.model.view.window] = False
    signal = image.signal_adu
    if beyond.any():
        signal = np.where(beyond, image.spot_adu + _level_adu((view.signal_adu - image.spot_adu)[:, beyond]), signal)
    if fit.model.view.binning == 1 and fit.model.view.softening_px == 0:
        signal[:, *fit.model.view.window] = fit.image.signal_adu
    return signal + measurement.background_adu[:, None, None]


def _level_adu(values: Array) -> Array:
    """Each frame's mean, without outliers. A median of whole counts would be off by up to half of one."""
    sample = values[:, :: 1 + values.shape[1] // 4000]
    return np.clip(sample, *np.percentile(sample, [2, 98], axis=1, keepdims=True)).mean(1)[:, None, None]


def _fitted(estimator: Estimator, evidence: dict[str, float]) -> tuple[Fitted, ...]:
    bench, layout, measurement, x = estimator.bench, estimator.layout, estimator.measurement, estimator.fit.x
    setup, scale = bench.setup, evidence["scale"]
    optics, camera = setup.optics, setup.camera

    def against(
        key: str, subject: str, value: float, declared: float | None, unit: str = "", digits: int = 3
    ) -> Fitted:
        found = _rounded(value, digits)
        text = f"{subject} looks like {found}{unit}"
        if declared is not None:
            stated = _rounded(declared, digits)
            text += (
                ", about as declared"
                if stated == found or math.isclose(value, declared, rel_tol=0.01)
                else f", not {stated}{unit}"
            )
        return Fitted(key, float(value), declared, text + ".")

    if optics.f_number:
        items = [against("f_number", "Your f-number", optics.f_number * scale, optics.f_number)]
    elif optics.na:
        items = [against("na", "Your NA", optics.na / scale, optics.na)]
    else:
        items = [against("sampling", "Your sampling", estimator.sampling * scale, estimator.sampling)]

    declared = round(float(np.mean(setup.diversity.defocus)), 9) + 0.0
    key, unit = ("defocus_um", " µm") if setup.diversity.defocus_um else ("defocus_rad", " rad")
    per_unit = rad_per_unit(setup)
    subject = "The defocus" if layout.frames == 1 else "The mean defocus"
    items.append(against(key, subject, declared + evidence["focus_rad"] / per_unit, declared, unit))
    if len(set(defocus_rad(setup))) > 1:
        items.append(against("travel_ratio", "True over declared travel", 1 + x[layout.travel].item(), None))

    tilt_px = x[layout.tilt].reshape(-1, 2).mean(0)[::-1] * [-1, 1] * 2 * estimator.sampling * scale / math.pi
    row, column = measurement.origin_px + measurement.centroids_px.mean(0) + tilt_px
    items.append(Fitted("spot_row_px", float(row), None, f"The spot's centre is at row {row:.1f}."))
    items.append(Fitted("spot_column_px", float(column), None, f"The spot's centre is at column {column:.1f}."))

    edge = setup.pupil.edge_intensity if setup.pupil.illumination == "gaussian" else 1.0
    measured = setup.pupil.illumination == "measured"
    rim, whose = edge * evidence["rim_intensity"], "the pupil image's" if measured else "the centre's"
    items.append(Fitted("edge_intensity", rim, None if measured else edge, f"The rim has {rim:.0%} of {whose} light."))
    blur_px = math.sqrt(max(x[layout.blur.start], 0)) * estimator.sampling
    items.append(against("blur_px", "Blur or source size (Gaussian σ)", round(blur_px, 2), None, " px", 2))

    background = float(np.mean(measurement.background_adu + x[layout.level]))
    slope = float(np.hypot(*x[layout.slopes])) / (4 * estimator.spot_px)
    gain = measurement.gain_e_per_adu
    return (
        *items,
        against("background_adu", "The background", background, camera.background_adu, " ADU", 4),
        against("background_slope_adu_per_px", "The background's slope", round(slope, 3), None, " ADU a pixel", 2),
        against("flux_e", "The light in a frame", float(np.exp(x[layout.flux]).mean()) * gain, None, " e⁻", 2),
        against("gain_e_per_adu", "The gain", gain, camera.gain_e_per_adu, " e⁻/ADU", 2),
        against("dark_noise_e", "The noise of an unlit pixel", measurement.dark_noise_adu * gain, None, " e⁻", 2),
    )


def _rounded(value: float, digits: int) -> str:
    value = float(f"{value:.{digits}g}")
    return f"{value / 1e6:g} million" if 1e6 <= value < 1e12 else f"{value:g}"
