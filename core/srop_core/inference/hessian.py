"""How firmly the frames hold the unknowns: the Gauss-Newton Hessian, and the Fisher information of the pupil."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial, wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from srop_core.arrays import Array, Mask
from srop_core.inference.estimate import Estimate, Hessian
from srop_core.inference.likelihood import STALE_FLUX, STALE_NOISE, STALE_RAD, SceneLikelihood
from srop_core.model.component import ALL, Site
from srop_core.model.observation import COSTLY_GRID, TIGHT_REACH
from srop_core.model.screens import PupilInformation, SparseScreen
from srop_core.optics.twin import symmetry
from srop_core.threads import shared

_HESSIAN_FRAMES = 4  # of a focus stack are differentiated; each stands for its neighbours
_JACOBIAN_GUARD, _COARSER = 2.1, 1.3  # for a Jacobian, and the ratio of grids from which a second model pays
_CORE_SHARE = 0.9  # of the spot's squared signal-to-noise ratio lies in the window on which the Jacobian is taken
_BACKGROUND_STRIDE = 3  # beyond it, every third pixel each way shows a smooth background as well as all
_SUM_SAMPLING = 1.15  # pixels a λ·F that give the sum of a product of two images to a few percent
_RING_CYCLES = 4.0  # width of the rings over which the Fisher information is averaged: the first holds 50 samples
_LEAST_INFORMATION = 1e-4  # of the greatest; below it the probe measures rounding
T = TypeVar("T")
_ROUNDING = 2e-6  # of a float32 sum of products, relative to the diagonal
_PROBE_RAD = 0.01


def _frame_jacobian(estimate: Estimate, frame: int, free: Mask, names: Collection[str] = ()) -> tuple[Array, Array]:
    """Of one frame's signal by the free unknowns, of all components or the named, and their places."""
    layout, slopes, index = estimate.layout, [], []
    for name in names or layout.slices:
        place = layout.of_frame(name, frame)
        if (picked := np.flatnonzero(free[place])).size:
            slopes.append(estimate.model.jacobian(estimate.image, frame, name, picked))
            index.append(place[picked])
    return np.concatenate(slopes, dtype=np.float32), np.concatenate(index)


def frame_rows(estimate: Estimate, frame: int, free: Mask, names: Collection[str] = ()) -> tuple[Array, Array]:
    """The Jacobian of one frame's residual, a row for each free unknown, and those unknowns' places in `x`."""
    (rows, index), residual = _frame_jacobian(estimate, frame, free, names), estimate.residual
    rows *= residual.weight[frame] * estimate.window.stride
    return rows.reshape(len(index), -1), index


def by_frame(estimate: Estimate, work: Callable[[int], T], frames: Sequence[int]) -> list[T]:
    """On all cores. The estimate's image is worked out first, as that is shared between them too."""
    _ = estimate.residual, estimate.layout
    return shared(work, frames)


def coarsened(estimate: Estimate) -> Estimate:
    """On the coarsest grid that holds the window. A Jacobian needs far less accuracy than the image does."""
    window = estimate.window
    grid = estimate.observation.grid_for(window.half_px, _JACOBIAN_GUARD)[0]
    worth_it = _COARSER * grid.size <= window.grid.size and not window.softening
    return estimate.changed(window=window._replace(grid=grid)) if worth_it else estimate


def _strided(estimate: Estimate, stride: int) -> Estimate:
    return estimate.changed(window=estimate.window._replace(stride=stride)) if stride > 1 else estimate


def _stretched(estimate: Estimate) -> Estimate:
    """A large spot at a longer wavelength, softened until as many of its wider fringes show as of the true ones."""
    window = estimate.window
    grid, stretch = estimate.observation.grid_for(window.half_px, _JACOBIAN_GUARD, estimate.rays_px(), COSTLY_GRID)
    softening = window.softening * math.sqrt(stretch / window.stretch)
    return estimate.changed(window=window._replace(grid=grid, stretch=stretch, softening=softening))


def _on_the_core(estimate: Estimate) -> Estimate:
    """On the window that holds nearly all that the spot says of the few unknowns."""
    observation, residual, half_px = estimate.observation, estimate.residual, estimate.window.half_px
    core_px = observation.core_half_px(TIGHT_REACH)
    if _COARSER * core_px < half_px:
        says = np.square(estimate.image.spot_adu * residual.weight).sum(0)
        rows, columns = (abs(offsets) for offsets in estimate.cutout.offsets_px)
        while core_px < half_px and (rows < core_px) @ says @ (columns < core_px) < _CORE_SHARE * says.sum():
            core_px *= _COARSER
    if _COARSER * core_px < half_px:
        estimate = estimate.changed(window=estimate.window._replace(half_px=core_px))
    # In one plane, only the true fringes tell the light's fall-off from spherical aberration.
    large = estimate.grid.size > _COARSER * COSTLY_GRID
    return _stretched(estimate) if large and not symmetry(estimate.bench).has_twin else coarsened(estimate)


def with_hessian(estimate: Estimate, free: Mask | None = None) -> Estimate:
    """With a fresh Hessian by the free unknowns, or by all."""
    layout, free = estimate.layout, estimate.layout.free() if free is None else free
    if isinstance(estimate.source, SceneLikelihood):
        frames = (_frame_jacobian(estimate, frame, free) for frame in range(estimate.frames))
        matrix = estimate.source.hessian(estimate.image.signal_adu, frames, layout.size)
    else:
        matrix = _of_spots(estimate, free)
    return estimate.changed(hessian=Hessian(matrix, layout.slices, estimate.x, free, estimate.noise_model.model_error))


def _of_spots(estimate: Estimate, free: Mask) -> Array:
    """In a long stack, a frame's Hessian stands for its neighbours' in defocus."""
    diversity, matrix = estimate.bench.setup.diversity, np.zeros((len(free), len(free)))
    few = estimate.thinned(_HESSIAN_FRAMES) if len(diversity.by_frame) == 1 and np.ptp(diversity.defocus) else estimate
    sampled = list(range(few.frames) if few is estimate else few.observation.among)
    nearest = abs(np.subtract.outer(diversity.defocus, np.take(diversity.defocus, sampled))).argmin(1)
    nearest[sampled] = range(few.frames)
    places, few_places, few_free = estimate.layout.by_frame(), few.layout.by_frame(), few.layout.free()
    few_free[few_places] = free[places[sampled]]
    for number, (product, index) in _products(few, few_free):
        for own in places[nearest == number][:, np.searchsorted(few_places[number], index)]:
            matrix[np.ix_(own, own)] += product
    return matrix


def _products(estimate: Estimate, free: Mask) -> Iterator[tuple[int, tuple[Array, Array]]]:
    """Each frame's JᵀJ with its unknowns' places: in the spot's core, and past it, where only the background counts."""
    background, frames, core_px = estimate.model.acting(Site.BACKGROUND), range(estimate.frames), 0.0
    of_spot = estimate.layout.free(dict.fromkeys(background, ALL))

    def product(of: Estimate, frame: int, names: Collection[str] = (), past_px: float = 0) -> tuple[Array, Array]:
        rows, index = frame_rows(of, frame, free, names)
        if past_px:
            rows *= np.logical_or.outer(*(abs(offsets) >= past_px for offsets in of.cutout.offsets_px)).ravel()
        return rows @ rows.T, index

    if (free & of_spot).any():
        core = _on_the_core(estimate)
        if len(estimate.model.acting(Site.RESPONSE)) == 1:  # a mosaic or fringes may be as fine as the pixels
            core = _strided(core, int(estimate.observation.sampling / estimate.window.binning / _SUM_SAMPLING))
        core_px = core.window.half_px
        yield from enumerate(by_frame(core, partial(product, core), frames))
    if (free & ~of_spot).any() and core_px < estimate.window.half_px:
        sparse = _strided(estimate, _BACKGROUND_STRIDE)
        yield from ((frame, product(sparse, frame, background, core_px)) for frame in frames)


def with_valid_hessian(estimate: Estimate, free: Mask | None = None) -> Estimate:
    """Computes the Hessian, which costs about twenty gradients, unless the last one still holds."""
    last, slices = estimate.hessian, estimate.layout.slices
    if last is None or last.slices != slices or not last.free[... if free is None else free].all():
        return with_hessian(estimate, free)
    moved = estimate.x - last.x
    holds = (
        np.linalg.norm(moved[slices["terms"]]) < STALE_RAD * max(1, estimate.window.softening)
        and abs(moved[slices["flux"]]).max() < STALE_FLUX
        and 1 / STALE_NOISE < estimate.noise_model.model_error / last.model_error < STALE_NOISE
    )
    return estimate if holds else with_hessian(estimate, free)


def precision(estimate: Estimate, free: Mask | None = None) -> Array:
    """The inverse posterior covariance of the free unknowns: the tempered Hessian plus the priors'."""
    assert estimate.hessian is not None
    prior, free = estimate.layout.prior(estimate.x)[1], estimate.layout.free() if free is None else free
    matrix = estimate.hessian.matrix[np.ix_(free, free)] / estimate.tempering + np.diag(prior[free])
    return matrix + _ROUNDING * np.diag(matrix.diagonal())


def covariance(estimate: Estimate) -> Array:
    """Of all the unknowns in `x`, by Laplace's approximation."""
    return inverse(precision(estimate))


def standard_errors(estimate: Estimate) -> dict[str, Array]:
    """By component, each in the unit of its unknowns."""
    return estimate.layout.unpacked(np.sqrt(abs(covariance(estimate).diagonal())))


def inverse(matrix: Array) -> Array:
    """Of a matrix whose rows are in very different units."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


def whitening(estimate: Estimate, free: Mask) -> Array:
    """The matrix from variables of unit curvature to steps of all unknowns."""
    matrix = precision(estimate, free)
    scale = matrix.diagonal() ** -0.5
    for damping in 0, 1e-4, 1e-2:
        try:
            lower = np.linalg.cholesky(matrix * np.outer(scale, scale) + damping * np.eye(len(scale)))
            break
        except np.linalg.LinAlgError:
            lower = np.eye(len(scale))
    result = np.zeros((len(free), len(scale)))
    result[free] = scale[:, None] * np.linalg.inv(lower).T
    return result


class _Probe(SparseScreen):
    kind = "probe"


def remembered(work: Callable[[Estimate], T]) -> Callable[[Estimate], T]:
    """For as long as the estimate lives."""
    answers: WeakKeyDictionary[Estimate, T] = WeakKeyDictionary()

    @wraps(work)
    def remembering(estimate: Estimate) -> T:
        if estimate not in answers:
            answers[estimate] = work(estimate)
        return answers[estimate]

    return remembering


@remembered
def pupil_gradient(estimate: Estimate) -> Array:
    """The tempered cost's gradient by the phase and by the opacity of each pixel of the pupil."""
    grid, residual = estimate.grid, estimate.residual
    probes = [_Probe(opaque=opaque, grid=grid, edges=0, area=0) for opaque in (False, True)]
    probed = estimate.adding(probes[0]).adding(probes[1])
    by_signal = residual.gradient / np.float32(estimate.tempering)
    slopes = probed.model.gradients(probed.image, by_signal, [probe.name for probe in probes])
    return np.array([slopes[probe.name] for probe in probes])


@remembered
def pupil_information(estimate: Estimate) -> PupilInformation:
    """Probed with one faint screen of white noise, and averaged over rings of spatial frequency."""
    grid, inside, residual = estimate.grid, estimate.inside, estimate.residual
    noise = _PROBE_RAD * np.sign(np.random.default_rng(0).standard_normal((grid.size, grid.size), np.float32)) * inside
    probe = _Probe(grid=grid, edges=0, area=0)
    probed = estimate.adding(probe, noise)
    change = (probed.residual.values - residual.values) * residual.slope
    answer = probed.model.gradients(probed.image, change, {probe.name})[probe.name] / estimate.tempering
    sent, back = fft.rfft2(noise), fft.rfft2(answer)
    cycles = np.hypot(np.fft.fftfreq(grid.size)[:, None], np.fft.rfftfreq(grid.size)) * grid.diameter_px
    rings = (np.minimum(cycles, grid.diameter_px / 2) / _RING_CYCLES).astype(int).ravel()
    power, cross = (np.bincount(rings, (values * sent.conj()).real.ravel()) for values in (sent, back))
    values = cross / power * inside.sum()
    floor = max(float(values.max()), 1.0) * _LEAST_INFORMATION
    centres = (np.arange(len(values)) + 0.5) * _RING_CYCLES
    return PupilInformation(centres, np.maximum(values, floor), float(inside.sum()) * grid.pitch**2)
