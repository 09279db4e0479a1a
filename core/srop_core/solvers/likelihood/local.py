"""Local defects: a phase and an opacity for every pixel, kept to what the data demand by total variation."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import gaussian_filter

from srop_core.arrays import Array, Mask
from srop_core.optics.grid import Grid, binned, regridded
from srop_core.optics.wrapping import unwrapped, wrap
from srop_core.solvers.likelihood.estimator import Estimator, Stage
from srop_core.solvers.likelihood.fit import EXPLAINED, Fit
from srop_core.solvers.likelihood.minimise import descend
from srop_core.solvers.likelihood.model import grid_for
from srop_core.solvers.likelihood.parameters import FIRST_NOLL
from srop_core.solvers.likelihood.penalty import Penalty
from srop_core.solvers.likelihood.smooth import KNEE

FEW_FRAMES = 8  # a longer stack gets fewer steps, on the coarse grid alone
_BRIGHTEST = -0.2  # opacity: a speck can block light, but not make it


class Attempt(NamedTuple):
    """A start, and what each map pays for edges and for area, in units of the noise on one pixel's gradient."""

    x: Array
    phase: tuple[float, float] = (0.6, 0.4)
    opacity: tuple[float, float] = (0.9, 1.0)  # at equal prices it would take a share of every pit


class _Round(NamedTuple):
    steps: int
    corner: float
    large: float
    cautious: bool = False  # hold what could soak up the defects' light before they are found
    on_map: bool = False  # each pixel of the map is one unknown, with no tie to its neighbours


_OPENING = [_Round(50, 0.05, 2, cautious=True)] * 3
_COARSE = [_Round(50, 0.05, 2), _Round(60, 0.03, 0.7), _Round(60, 0.03, 0.7)]
_FINE = [_Round(60, 0.02, 0.5)] * 3
_SINGLE = [_Round(40, 0.03, 1, on_map=True), *[_Round(40, 0.02, 0.3, on_map=True)] * 2]


def find_defects(
    estimator: Estimator, turns: list[list[Attempt]], cautious: bool, span: tuple[float, float]
) -> Generator[Stage, None, Attempt]:
    """Fits the local maps on a coarse grid, a turn of rival attempts at a time, until the frames are explained.

    Ends on the simplest fit that explains them, or else the closest, and returns its attempt.
    """
    curvature, total = estimator.fit.curvature, sum(map(len, turns))
    grid = grid_for(2.3 * estimator.wide_half_px, estimator.sampling)
    rounds = _OPENING + _COARSE if cautious else _COARSE[1:]
    tried: list[tuple[Fit, Attempt]] = []
    for turn in turns:
        for attempt in turn:
            fit = _widen(estimator, attempt.x, grid)
            fit.curvature = curvature if estimator.layout.frames > FEW_FRAMES else None
            for done in _rounds(estimator, rounds, attempt):
                yield "finding defects", span[0] + (span[1] - span[0]) * (len(tried) + done) / total
            tried.append((fit, attempt))
        if sound := [pair for pair in tried if pair[0].tempering < EXPLAINED]:
            estimator.fit, attempt = min(sound, key=lambda pair: _intricacy(pair[0]))
            return attempt
    estimator.fit, attempt = min(tried, key=lambda pair: pair[0].misfit())
    return attempt


def find_under_clipped_core(estimator: Estimator, x: Array, progress: float) -> Generator[Stage, None, Attempt | None]:
    """Like `find_defects`, when only the spot's wings were recorded. Returns None if it finds no sure answer.

    The wings say little of focus and spherical aberration, and with all unknowns free a wrong pair can be made to fit.
    So a start counts only if it explains the frames while the bench is still held.
    """
    grid = grid_for(2.3 * estimator.wide_half_px, estimator.sampling)
    for focus_rad in None, 0.25, -0.25:
        start = x.copy()
        if focus_rad:
            start[[4 - FIRST_NOLL, 11 - FIRST_NOLL]] = focus_rad, 0
        fit = _widen(estimator, start, grid)
        for _ in _rounds(estimator, _OPENING, Attempt(start, phase=(0.35, 0.2), opacity=(3, 3))):
            yield "finding defects", progress
        if fit.tempering < EXPLAINED:
            for _ in _rounds(estimator, _COARSE[1:], Attempt(start)):
                yield "finding defects", progress
            return Attempt(start)
    return None


def _intricacy(fit: Fit) -> float:
    """How much structure the local maps hold. A scrambled phase can mimic a shadow, but needs more."""
    assert fit.local_rad is not None and fit.opacity is not None
    measure = Penalty(edges=1, area=0.2, corner=0.02, large=0.5)
    # The scattered field counts, as in the fit.
    brightness = np.exp(fit.model.log_amplitude(fit.x) - np.log(fit.model.view.signal_adu.clip(0).sum() + 1) / 2)
    return measure(brightness * fit.local_rad)[0] + measure(brightness * fit.opacity)[0]


def sharpen_defects(estimator: Estimator, attempt: Attempt, span: tuple[float, float]) -> Iterator[Stage]:
    """Real defects do not sit on the grid, so the last rounds use a finer one."""
    coarse = estimator.fit
    assert coarse.local_rad is not None and coarse.opacity is not None
    fine = grid_for(3.7 * estimator.wide_half_px, estimator.sampling)
    if estimator.layout.frames > FEW_FRAMES:
        return
    fit = _widen(estimator, coarse.x, fine)
    fit.local_rad, fit.opacity = (
        regridded(values, coarse.model.grid, fine).astype(np.float32) for values in (coarse.local_rad, coarse.opacity)
    )
    fit.curvature = coarse.curvature
    if coarse.tempering < EXPLAINED:
        fit.drop_saturated()
    for done in _rounds(estimator, _FINE, attempt):
        yield "measuring defects", span[0] + (span[1] - span[0]) * done


def follow_defects(estimator: Estimator, last: Fit, attempt: Attempt) -> Generator[Stage, None, bool]:
    """Goes on from the maps of the frame before. Returns whether they fit this frame as well."""
    fit = _widen(estimator, attempt.x, last.model.grid)
    fit.local_rad, fit.opacity, fit.curvature = last.local_rad, last.opacity, last.curvature
    fit.evaluate()
    fit.weigh_errors(wide=True)
    # The smooth part moves first: under a large misfit the penalty would wipe the defects out.
    for _ in fit.run(estimator.layout.free(wide=True), rounds=1, steps=10, tolerance=2):
        yield "tracking", 0.2
    for done in _rounds(estimator, _FINE[:2], attempt):
        yield "tracking", 0.3 + 0.7 * done
    return fit.tempering < max(EXPLAINED, 1.2 * last.tempering)


def try_single_pixels(estimator: Estimator, attempt: Attempt, progress: float) -> Generator[Stage, None, bool]:
    """Defects at the limit of resolution may be single pixels of the map, as on an SLM or in the paper.

    Keeps that fit, and returns True, if it explains the frames about as well with its fewer unknowns.
    """
    general, on_map = estimator.fit, estimator.bench.grid
    assert general.local_rad is not None
    if on_map.size > 128 or estimator.layout.frames > FEW_FRAMES:
        return False
    grid = Grid(4 * next_fast_len(on_map.size // 2 + 2) - 2 * (on_map.size % 2), 2 * on_map.diameter_px)
    fit = _widen(estimator, general.x, grid)
    fit.local_rad = _in_blocks(regridded(general.local_rad, general.model.grid, grid).astype(np.float32))
    fit.curvature = general.curvature
    fit.drop_saturated()
    for _ in _rounds(estimator, _SINGLE, attempt):
        yield "placing single pixels", progress
    better = fit.misfit() < 1.05 * general.misfit() and fit.tempering < max(EXPLAINED, general.tempering)
    estimator.fit = fit if better else general
    return better


def _in_blocks(values: Array) -> Array:
    return binned(values, 2).repeat(2, -2).repeat(2, -1)


def detection_limit_rad(fit: Fit) -> float:
    """The height of a round defect, a 32nd of the pupil wide, that stands seven standard errors above the noise."""
    area_px = math.pi * (fit.model.grid.diameter_px / 64) ** 2
    return 7 / math.sqrt(_stiffness(fit) * area_px)


def _widen(estimator: Estimator, x: Array, grid: Grid) -> Fit:
    fit = estimator.look(x, estimator.wide_half_px, grid)
    fit.local_rad, fit.opacity = np.zeros((2, grid.size, grid.size), np.float32)
    fit.knee = KNEE
    return fit


def _rounds(estimator: Estimator, rounds: list[_Round], attempt: Attempt) -> Iterator[float]:
    """The penalty's weight follows the misfit down, so that strong defects are placed before weak ones."""
    fit, layout = estimator.fit, estimator.layout
    many = layout.frames > FEW_FRAMES
    fit.evaluate()
    for index, plan in enumerate(rounds):
        fit.weigh_errors(wide=True)
        fit.knee = KNEE * max(1, math.sqrt(fit.tempering) / 2)
        if many:
            fit.borrow_curvature(layout.free(wide=True))
        else:
            fit.renew_curvature(layout.free(wide=True))
        free = layout.free(wide=True)
        if plan.cautious:
            free = layout.free(15, [layout.light, layout.blur, layout.slant, layout.shading])
            free[layout.slopes] = True
        stiffness = _stiffness(fit)
        weight = math.sqrt(stiffness)
        penalty, dust = (
            Penalty(edges * weight, area * weight * 64 / fit.model.grid.diameter_px, plan.corner, plan.large)
            for edges, area in (attempt.phase, attempt.opacity)
        )
        if plan.on_map:
            penalty = replace(penalty, edges=0, area=1.3 * weight)
        for _ in _descend(
            fit, free, (penalty, dust), stiffness, plan._replace(steps=min(plan.steps, max(12, 240 // layout.frames)))
        ):
            yield index / len(rounds)
        _fold(fit, unwrap=not plan.on_map)
        estimator.renew_gain()
        estimator.reject_hot_pixels()
    fit.weigh_errors(wide=True)


def _stiffness(fit: Fit) -> float:
    """The cost's second derivative by one pixel's phase, averaged over features about a 40th of the pupil wide."""
    assert fit.local_rad is not None
    grid, kept = fit.model.grid, fit.local_rad
    noise = np.random.default_rng(0).standard_normal((grid.size, grid.size), np.float32)
    probe = gaussian_filter(noise, grid.diameter_px / 100) * fit.model.pupil.inside
    probe *= 0.01 / probe.std()
    fit.local_rad = kept + probe
    fit.evaluate()
    fit.local_rad, probed = kept, fit.residual
    fit.evaluate()
    change = probed - fit.residual
    return max(float(np.vdot(change, change) / np.vdot(probe, probe)) / fit.tempering, 1e-6)


def _fold(fit: Fit, unwrap: bool) -> None:
    """Rewrites the same field more simply: a negative transmission is half a wave, and whole waves are unwrapped."""
    assert fit.local_rad is not None and fit.opacity is not None
    inverted, dark = fit.opacity > 1.3, abs(fit.opacity - 1) <= 0.3
    local = wrap(fit.local_rad * ~dark + np.float32(np.pi) * inverted)  # where no light passes there is no phase
    fit.opacity = np.where(inverted, 2 - fit.opacity, fit.opacity)
    smooth = unwrapped(local) if unwrap else None
    fit.local_rad = local if smooth is None else smooth - 2 * np.pi * np.round(np.median(smooth) / (2 * np.pi))
    fit.evaluate()


def _descend(
    fit: Fit, free: Mask, penalties: tuple[Penalty, Penalty], stiffness: float, plan: _Round
) -> Iterator[None]:
    """All unknowns at once, each scaled to about unit curvature."""
    assert fit.local_rad is not None and fit.opacity is not None
    start, whitener, maps = fit.x, fit.whitener(free), np.stack([fit.local_rad, fit.opacity])
    count, (penalty, dust) = whitener.shape[1], penalties
    units = np.array(
        [(stiffness + max(2 * rule.edges, rule.area / 4) / rule.corner) ** -0.5 for rule in penalties], np.float32
    )
    unit, units = float(units.max()), units[:, None, None]

    def objective(point: Array) -> tuple[float, Callable[[], Array]]:
        change = whitener @ point[:count]
        fit.x = start + change
        values = maps + units * point[count:].reshape(maps.shape)
        # The penalty sees the scattered field, or it could be dodged by making the pupil brighter under the defects.
        dimming = np.exp(-fit.model.log_amplitude(change).clip(-3, 3))
        fit.local_rad, fit.opacity = dimmed = values * dimming
        (phase_cost, phase_pull), (dust_cost, dust_pull) = penalty(values[0]), dust(values[1])
        glow = np.minimum(values[1] - _BRIGHTEST, 0) / unit

        def gradient() -> Array:
            smooth, *pair = fit.gradients(free)
            by_maps = np.stack(pair)
            smooth -= fit.model.log_amplitude_adjoint((by_maps * dimmed).sum(0))
            by_values = by_maps * dimming + np.stack([phase_pull, dust_pull + glow / unit])
            by_values = _in_blocks(by_values) if plan.on_map else by_values
            return np.concatenate([smooth @ whitener, (by_values * units).ravel()], dtype=np.float32)

        return fit.evaluate() + phase_cost + dust_cost + 0.5 * float(np.vdot(glow, glow)), gradient

    def longest(step: Array) -> float:
        return min(fit.longest(whitener @ step[:count]), 1 / max(unit * float(abs(step[count:]).max()), 1e-9))

    for _ in descend(objective, np.zeros(count + maps.size, np.float32), plan.steps, 0.1, longest):
        yield
