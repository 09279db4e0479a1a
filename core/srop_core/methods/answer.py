"""From an estimate to what a method returns."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, median_filter

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import LEAST_MODEL_ERROR
from srop_core.frames.residuals import in_parts
from srop_core.inference.continuation import WarmStart
from srop_core.inference.estimate import Estimate
from srop_core.model.pupil import Beam, rim_intensity
from srop_core.model.screens import DARK, Screen, SparseScreen
from srop_core.model.wavefront import Ripple
from srop_core.optics import zernike
from srop_core.optics.geometry import rad_per_unit
from srop_core.optics.grid import binned, regridded
from srop_core.result import Fitted
from srop_core.settings.setup import Calibration
from srop_core.solution import LEAST_HEIGHT_RAD, Evidence, Solution, Uncertainty

_FINEST_PX = 256  # across the pupil: finer than any screen, or any ripple that a crop can hold
_SPIKY = 0.75  # fine over whole RMS of defects: single pixels give 0.9, pits a few pixels wide 0.55
_FLAT_SHARE = 0.8  # of the pupil: if this much is level, the rest is defects
_LOCAL_SHARE = 0.12  # of the pupil's width: on a rough pupil, narrower features may be defects
_ROUGHNESS_TIMES = 7.0  # the height that nine tenths of a rough pupil stay below, for a feature to stand out


@dataclass(frozen=True, eq=False)
class Conclusion:
    """An estimate, and what a finished solve knows beside it."""

    estimate: Estimate
    uncertainty: Uncertainty | None = None
    shape: str = "smooth"  # the winning hypothesis
    detection_limit_rad: float | None = None  # where defects were sought
    explained: bool = False
    wings_agree: bool = False
    sparsity: int | None = None
    warm: WarmStart | None = None
    calibration: Calibration | None = None


def wavefront_rad(estimate: Estimate) -> Array:
    """The map. Its tilt is that of the spot's place from the declared axis, and none without one."""
    observation, grid = estimate.observation, estimate.bench.grid
    plane, tilt = zernike.basis(observation.last_noll, grid)[:3], np.zeros(3)
    if observation.bench.setup.camera.axis_px is not None:
        shift_px = observation.measurement.centroids_px.mean(0) - observation.measurement.centre_px
        tilt[1:] = estimate.values["tilt"].mean(0) + observation.tilt_of(shift_px) * np.exp(-estimate.values["scale"])
    else:
        tilt = -_low_terms(estimate)[:3]
    return observation.held_rad + estimate.phase_rad(grid) + np.tensordot(tilt.astype(np.float32), plane, 1)


def _low_terms(estimate: Estimate) -> Array:
    """Noll 1 to 4 of the smooth screens, which share them with the terms."""
    bench = estimate.bench
    screens = [screen for screen in estimate.screens if not isinstance(screen, SparseScreen)]
    if not screens:
        return np.zeros(4)
    inside = bench.inside()
    shapes = zernike.basis(estimate.observation.last_noll, bench.grid)[:, inside]
    return np.linalg.lstsq(shapes.T, estimate.phase_rad(bench.grid, screens)[inside])[0][:4]


def answer(conclusion: Conclusion) -> Solution:
    """The maps, the predicted frames and the evidence for the verdict."""
    estimate = conclusion.estimate
    observation, values = estimate.observation, estimate.values
    grid = observation.bench.grid
    amplitude = observation.amplitude * abs(estimate.transmission(grid))
    defect_rad = None
    local = [screen for screen in estimate.screens if isinstance(screen, SparseScreen) and screen.area]
    limit_rad = conclusion.detection_limit_rad
    if limit_rad is not None:
        defect_rad = estimate.phase_rad(grid, local)
    if limit_rad is not None and estimate.screens and not local:
        defect_rad, limit_rad = _standing_out(estimate, limit_rad)
    opacity = 1 - estimate.transmission(grid, (one for one in estimate.components if not isinstance(one, Beam)))
    blur = values["blur"] - estimate.priors["blur"].mean  # beyond the calibrated
    evidence = Evidence(
        shape=_shape(conclusion, defect_rad),
        components=frozenset(values),
        scale=math.exp(values["scale"][0]),
        blur=math.sqrt(max(blur[0] + math.hypot(blur[1], *values.get("slant", ())), 0)),
        softness=_softness(estimate) if estimate.screens else 0.0,
        focus_rad=_focus_rad(estimate),
        rim_intensity=rim_intensity(_whole_beam(estimate)),
        gain_e_per_adu=estimate.noise_model.gain_e_per_adu,
        tempering=estimate.tempering,
        model_error=estimate.noise_model.model_error - LEAST_MODEL_ERROR,
        spread_rad=_spread_rad(estimate),
        mottle=_mottle(estimate),
        unresolved_rad=_unresolved_rad(estimate, local),
        explained=conclusion.explained,
        ray_misfit=estimate.leftover().unexplained if estimate.window.geometric else None,
        wings_agree=conclusion.wings_agree,
    )
    model_adu, spot_adu = predicted_adu(estimate)
    return Solution(
        phase_rad=wavefront_rad(estimate),
        wrapped=False,
        model_adu=model_adu,
        spot_adu=spot_adu,
        subpixel_rad=_subpixel_rad(estimate),
        amplitude=amplitude / max(float(amplitude.max()), 1e-30),
        unknowns=estimate.layout.size,
        sparsity=conclusion.sparsity,
        used=used_pixels(estimate),
        defect_rad=defect_rad,
        dust=None if defect_rad is None else 1 - _passed(estimate, local),
        opacity=opacity,
        detection_limit_rad=limit_rad,
        uncertainty=conclusion.uncertainty,
        fitted=(*fitted_optics(estimate), *_fitted_spot(estimate)),
        evidence=evidence,
        calibration=conclusion.calibration,
        warm=conclusion.warm,
    )


def _softness(estimate: Estimate) -> float:
    believed = sum(
        one.variance(np.zeros(estimate.values[one.name].shape) + estimate.priors[one.name].mean)
        for one in estimate.components
    )
    return math.sqrt(max(estimate.blur() ** 2 - believed, 0))


def _shape(conclusion: Conclusion, defect_rad: Array | None) -> str:
    if conclusion.shape == "smooth":
        return next((name for name in ("segments", "vortex") if name in conclusion.estimate.values), "smooth")
    return "defects" if conclusion.shape == "piecewise" and defect_rad is not None else conclusion.shape


def _passed(estimate: Estimate, local: list[SparseScreen]) -> Array:
    """The size of each map pixel's mean field. Finer phases that cancel let no more light through than dust does."""
    grid = estimate.bench.grid
    if not local or any(screen.blocks for screen in local):
        return estimate.transmission(grid, local)
    fine = local[0].grid
    field = estimate.transmission(fine, local) * np.exp(1j * estimate.phase_rad(fine, local))
    return abs(regridded(field, fine, grid))


def _standing_out(estimate: Estimate, limit_rad: float) -> tuple[Array | None, float | None]:
    """The local features of a rough pupil, and the height from which they are told from its roughness.

    Among the edges of a piecewise one none are sought, unless its pieces are small enough to be defects themselves.
    """
    bench = estimate.bench
    phase = estimate.phase_rad(bench.grid, estimate.screens)
    if any(isinstance(screen, SparseScreen) for screen in estimate.screens):
        local = phase - np.median(phase[bench.inside()])
        flat = np.mean(abs(local[bench.inside()]) < LEAST_HEIGHT_RAD) > _FLAT_SHARE
        return (local, limit_rad) if flat else (None, None)
    local = phase - median_filter(phase, round(bench.grid.size * _LOCAL_SHARE) | 1)
    inner = binary_erosion(bench.inside(), iterations=max(1, bench.grid.size // 16))
    roughness = float(np.percentile(abs(local[inner]), 90)) if inner.any() else math.inf
    limit_rad = min(max(limit_rad, _ROUGHNESS_TIMES * roughness), math.tau)
    return local * binary_dilation(inner & (abs(local) > limit_rad), iterations=2), limit_rad


def _whole_beam(estimate: Estimate) -> Array:
    """The beam's unknowns with the fall-off that a smooth screen has taken from them."""
    bench, beam = estimate.bench, estimate.values["beam"].copy()
    if screens := [screen for screen in estimate.screens if screen.opaque and not screen.grounded]:
        passed = estimate.transmission(bench.grid, screens)
        lit = bench.inside() & (passed > DARK)
        beam[0] += np.linalg.lstsq(zernike.basis(6, bench.grid)[:, lit].T, np.log(passed[lit]))[0][3]
    return beam


def _mottle(estimate: Estimate) -> float:
    bench = estimate.bench
    if not any(screen.opaque for screen in estimate.screens):
        return 0.0
    passed = estimate.transmission(bench.grid, estimate.screens)
    lit = bench.inside() & (passed > 2 * DARK)
    beam = zernike.basis(6, bench.grid)[:, lit].T
    return float(np.std(passed[lit] - beam @ np.linalg.lstsq(beam, passed[lit])[0])) if lit.any() else 1.0


def _spread_rad(estimate: Estimate) -> float:
    """From the median, which a few defects do not move."""
    if not estimate.screens:
        return 0.0
    grid = estimate.grid
    structure = estimate.phase_rad(grid, estimate.screens)[estimate.inside]
    return 1.48 * float(np.median(abs(structure - np.median(structure))))


def _unresolved_rad(estimate: Estimate, local: list[SparseScreen]) -> float:
    """RMS of the defects' structure at the limit of resolution, if that is most of them."""
    screens: list[Screen] = [screen for screen in local if not screen.blocks]
    if not screens:
        return 0.0
    observation, grid, inside = estimate.observation, estimate.grid, estimate.inside
    whole = estimate.phase_rad(grid, screens)
    fine = whole - gaussian_filter(whole, observation.sampling / observation.wide_half_px * grid.diameter_px / 2)
    return float(fine[inside].std()) if fine[inside].std() > _SPIKY * whole[inside].std() else 0.0


def used_pixels(estimate: Estimate) -> Mask:
    """The usable ones, without the hot ones that the model has shown up."""
    usable = estimate.measurement.usable
    return usable & estimate.noise_model.sound(usable.shape)


def _subpixel_rad(estimate: Estimate) -> float:
    """From how much of the field cancels within each pixel of the map, by Maréchal's exp(−σ² / 2)."""
    fine = [one for one in estimate.components if isinstance(one, Screen | Ripple)]
    if not fine:
        return 0.0
    bench = estimate.bench
    grid, inside = bench.grid.finer(factor := math.ceil(_FINEST_PX / bench.grid.size)), bench.inside()
    field = estimate.transmission(grid, fine) * np.exp(1j * estimate.phase_rad(grid, fine))
    kept = abs(binned(field, factor))[inside].sum() / max(binned(abs(field), factor)[inside].sum(), 1e-30)
    return math.sqrt(-2 * math.log(min(max(kept, 1e-3), 1)))


def predicted_adu(estimate: Estimate) -> tuple[Array, Array]:
    """The model of every pixel of the crop, though the fit may have used fewer, and its mean spot alone."""
    counts = estimate.measurement.counts_adu
    model_adu, spot_adu, parts = np.empty_like(counts), np.zeros_like(counts[0]), in_parts(counts)
    for part in parts:
        few = estimate.of_part(estimate.observation.part(range(len(counts))[part])) if parts[1:] else estimate
        model_adu[part], spots_adu = _predicted_adu(few)
        spot_adu += spots_adu.sum(0) / len(counts)
    return model_adu, spot_adu


def _predicted_adu(estimate: Estimate) -> tuple[Array, Array]:
    observation, own, whole = estimate.observation, estimate.window, estimate.over_the_crop()
    signal, beyond = whole.image.signal_adu, np.ones(observation.measurement.usable.shape[1:], bool)
    beyond[estimate.cutout.region] = False
    if beyond.any():  # the fitted background means nothing beyond the fit's window; there its plane is measured
        spot = whole.image.spot_adu
        signal = np.where(beyond, spot + _plane_adu(whole.cutout.signal_adu - spot, beyond), signal)
    if own.binning == 1 and not own.softening:
        signal = signal.copy()
        signal[:, *estimate.cutout.region] = estimate.image.signal_adu
    return signal + observation.measurement.background_adu[:, None, None], whole.image.spot_adu


def _plane_adu(values: Array, counted: Array) -> Array:
    """Each frame's best plane, without outliers. A median of whole counts would be off by up to half of one."""
    rows, columns = (index[:: 1 + len(index) // 4000] for index in np.nonzero(counted))
    sample = values[:, rows, columns]
    sample = np.clip(sample, *np.percentile(sample, [1, 99], axis=1, keepdims=True))
    level, down, across = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows, columns], sample.T)[0][:, :, None, None]
    return (level + down * np.arange(len(counted))[:, None] + across * np.arange(counted.shape[1])).astype(np.float32)


def _focus_rad(estimate: Estimate) -> float:
    """Fitted less declared defocus."""
    return math.sqrt(3) * float(estimate.values["terms"][0] + _low_terms(estimate)[3])


def fitted_optics(estimate: Estimate) -> tuple[Fitted, ...]:
    """What the components say of the bench, with the defocus after the scale."""
    observation, values = estimate.observation, {**estimate.values, "beam": _whole_beam(estimate)}
    diversity = observation.bench.setup.diversity
    declared = round(float(np.mean(diversity.defocus)), 9) + 0.0
    defocus = declared + _focus_rad(estimate) / rad_per_unit(observation.bench.setup)
    what = "The defocus" if observation.frames == 1 else "The mean defocus"
    unit = " µm" if diversity.defocus_um else " rad"
    first, *rest = (item for one in estimate.components for item in one.fitted(values[one.name], observation))
    return (first, Fitted.of(diversity.defocus_key, what, defocus, declared, unit), *rest)


def _fitted_spot(estimate: Estimate) -> tuple[Fitted, ...]:
    observation, values, gain = estimate.observation, estimate.values, estimate.noise_model.gain_e_per_adu
    measurement, tilt = observation.measurement, values["tilt"].mean(0) + _low_terms(estimate)[1:3]
    shift_px = tilt[::-1] * [-1, 1] * 2 * observation.sampling * math.exp(values["scale"][0]) / math.pi
    return (
        *Fitted.of_spot(measurement.spot_px + shift_px, float(np.exp(values["flux"]).mean()) * gain),
        Fitted.of("gain_e_per_adu", "The gain", gain, observation.bench.setup.camera.gain_e_per_adu, " e⁻/ADU", 2),
        Fitted.of("dark_noise_e", "The noise of an unlit pixel", measurement.dark_noise_adu * gain, None, " e⁻", 2),
    )
