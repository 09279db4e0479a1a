"""The smooth wavefront and the bench's own unknowns: the first guess, the fit, and what a calibration keeps of it."""

import math
from dataclasses import asdict, replace
from datetime import datetime

import numpy as np

from srop_core.errors import InputError
from srop_core.inference.estimate import Descent, Estimate, distance_rad
from srop_core.inference.hessian import standard_errors
from srop_core.inference.least_squares import (
    SAME_TEMPERING,
    among_other_minima,
    believed_gain,
    beyond_rays,
    correlated_excess,
    least_squares,
    with_hyperparameters,
    with_tempering,
)
from srop_core.inference.likelihood import KNEE, NoiseModel
from srop_core.inference.selection import considering
from srop_core.model.component import ALL, Component
from srop_core.model.detector import Aspect, Blur, Ghost, Level, Scale, Shading
from srop_core.model.observation import COSTLY_GRID, EXTRA_REACH, TIGHT_REACH, Observation
from srop_core.model.pupil import Beam, Flux
from srop_core.model.source import AxialColour, Band, Emitter, Polarisation, SecondFocus, Seeing, Slant
from srop_core.model.wavefront import Segments, Strength, Terms, Tilt, Travel, Vortex, past
from srop_core.optics import zernike
from srop_core.optics.held import CALIBRATION_GRID
from srop_core.optics.pupil import segment_count
from srop_core.settings.setup import Calibration, Property

SEARCH_NOLL = 22  # the last term in the search
FIRST_FRAMES = 4  # of a longer stack come most of the way, which leaves only a few steps for all
_NEAR = 6.0  # an excess below this is what the search leaves of a model that is right


# What acts in the pupil is kept as its two maps instead. These names and their unknowns are part of the file's format.
KEPT: dict[str, type[Component]] = {
    str(kind.name): kind
    for kind in (
        Scale,
        Aspect,
        Blur,
        Travel,
        Slant,
        Emitter,
        Seeing,
        Band,
        AxialColour,
        Polarisation,
        SecondFocus,
        Ghost,
    )
}


def calibration_of(estimate: Estimate) -> Calibration:
    """The estimate needs a Hessian. Its verdict and its error are for the caller to add."""
    observation, grid = estimate.observation, CALIBRATION_GRID
    bench, phase = observation.bench, estimate.phase_rad(grid)
    sigmas = standard_errors(estimate)
    properties = []
    for component in (one for one in estimate.components if one.name in KEPT):
        values, sigma = estimate.values[component.name], sigmas[component.name]
        if isinstance(component, Travel):  # about zero, not about this stack's mean
            phase, component = phase - values[0] * component.mean * bench.defocus_shape_rad(grid), Travel(0.0)
        if isinstance(component, Scale) and component.middle_um is not None:
            phase, component = phase - values[0] * component.middle_um * Scale.slope_rad(bench, grid), Scale(0.0)
        if values.ndim == 2:
            values, sigma = values.mean(0), np.hypot(sigma.mean(0), values.std(0))
        properties.append(Property(component.name, tuple(values.tolist()), tuple(sigma.tolist()), asdict(component)))  # type: ignore[call-overload]
    amplitude, gain = bench.amplitude(grid) * estimate.transmission(grid), estimate.noise_model.gain_e_per_adu
    plane, inside = np.array([zernike.term(noll, grid.x, grid.y) for noll in (1, 2, 3)]), bench.inside(grid)
    phase = phase - np.tensordot(np.linalg.lstsq(plane[:, inside].T, phase[inside])[0], plane, 1)
    return Calibration(
        date=datetime.now().astimezone().isoformat(timespec="seconds"),
        tables=replace(bench.setup, simulation=None).to_dict(),
        phase_rad=phase.astype(np.float32),
        amplitude=(amplitude / amplitude.max()).astype(np.float32),
        diameter_px=grid.diameter_px,
        properties=tuple(properties),
        gain_e_per_adu=gain,
        dark_noise_e=observation.measurement.dark_noise_adu * gain,
    )


def components_of(calibration: Calibration, observation: Observation) -> list[Component]:
    """The bench's components. Their priors come from the same record: see `Component.calibrated_prior`."""
    components = []
    for kept in calibration.properties:
        try:
            components.append(component := KEPT[kept.name](**kept.options))
            if not len(kept.values) == len(kept.sigmas) == component.prior(observation).sigma.shape[-1]:
                raise ValueError
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"calibration_file holds a {kept.name!r} that this SROP cannot use: calibrate again."
            ) from None
    return components


def first_guess(observation: Observation, reach: float | None = None) -> Estimate:
    """The components that the setup calls for, with no aberration, and each spot where it is seen and as bright.

    The window reaches `reach` spot radii from the centre.
    """
    setup, measurement, source = observation.bench.setup, observation.measurement, observation.bench.setup.source
    middle = float(np.mean(setup.diversity.defocus)) if np.ptp(setup.diversity.defocus) else None
    scale = Scale(middle if setup.diversity.defocus_um else None)
    components = [Terms(observation.last_noll), scale, Beam(), Blur(), Shading(), Tilt(), Flux(), Level()]
    if middle is not None:
        components.append(Travel(middle))
    if len(observation.bench.added_rad(observation.bench.grid)) > 1:
        components.append(Strength())
    if count := segment_count(observation.bench):
        components.append(Segments(count))
    if setup.optics.pixel_height_um:
        components.append(Aspect())
    if source.diameter_um:
        components.append(Emitter(source.shape, source.diameter_um / observation.bench.geometry.spot_um))
    if source.polarisation == "dipoles":
        components.append(Polarisation())
    components += components_of(observation.calibration, observation) if observation.calibration else []
    half_px = observation.core_half_px(reach or TIGHT_REACH + EXTRA_REACH / math.sqrt(observation.frames))
    noise_model = NoiseModel(believed_gain(observation, measurement.gain_e_per_adu))
    estimate = Estimate(observation, observation.window(half_px), (), {}, {}, noise_model)
    for component in components:
        estimate = estimate.adding(component)
    if source.seeing and "seeing" not in estimate.values:
        estimate = estimate.adding(Seeing(), np.full((observation.frames, 1), source.seeing ** (5 / 3)))
    light, centroids = estimate.cutout.signal_adu * estimate.cutout.weight, measurement.centroids_px
    flux = np.log(np.maximum(light.sum((1, 2)), abs(light).max() + measurement.dark_noise_adu), dtype=float)
    log_scale = estimate.values["scale"]
    tilt = observation.tilt_of(centroids - centroids.mean(0)) * np.exp(-log_scale)
    return estimate.setting({"flux": flux[:, None] - 2 * log_scale, "tilt": tilt})


def refine(estimate: Estimate) -> Descent:
    """From near the answer to the answer, learning on the way how far the model can be trusted."""
    estimate = estimate.changed(window=estimate.suited_window(estimate.window.half_px)).with_noise(knee=KNEE)
    if estimate.frames > 2 * FIRST_FRAMES:
        estimate = estimate.taking((yield from _approached(estimate.thinned(FIRST_FRAMES))))
    estimate = yield from _approached(estimate)
    estimate = yield from least_squares(estimate.with_noise(bounded=False), {}, rounds=5, steps=15, tolerance=0.1)
    for vortex in (one for one in estimate.components if isinstance(one, Vortex)):
        if (terms := vortex.as_terms(estimate.values["vortex"], estimate.observation.last_noll)) is not None:
            return (yield from refine(estimate.without("vortex").adding_terms(terms).with_own_priors()))
    if estimate.window.geometric:  # rays have an error of their own, which a coarser model has more of
        window, most = estimate.window, estimate.grid.size * 2 // 3
        coarser = estimate.observation.window(window.half_px, rays_px=estimate.rays_px(), most=most)
        other = yield from least_squares(estimate.changed(window=coarser, hessian=None), {}, 2, 15, tolerance=0.5)
        estimate = estimate.changed(spread_rad=distance_rad(estimate, other))
    return (yield from among_other_minima(estimate, estimate.components))


def _approached(estimate: Estimate) -> Descent:
    """Fits and hyperparameters in turn, until the noise model has settled."""
    if correlated_excess(estimate, estimate.lit()) > _NEAR:
        estimate = with_tempering(estimate)
    if estimate.grid.size > COSTLY_GRID:  # the search went by rays, which place the rim only to a fringe or so
        fixed = {"terms": past(SEARCH_NOLL), "blur": ALL, **beyond_rays(estimate)}
        estimate = with_tempering((yield from least_squares(estimate, fixed, rounds=1, steps=8, tolerance=10)))
    # One Hessian then serves the score tests of the slight effects too.
    estimate = estimate.changed(hessian=(whole := considering(estimate).hessian) and whole.of(estimate.layout))
    for _ in range(3):
        before = estimate.tempering
        estimate = with_hyperparameters((yield from least_squares(estimate, {}, rounds=1, steps=15, tolerance=2)))
        if estimate.converged and (estimate.explained or estimate.tempering > SAME_TEMPERING * before > 1):
            break
    return estimate
