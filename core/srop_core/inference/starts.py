"""The cold start: a multi-start search for the right local minimum, coarse to fine.

Each start is fitted to softened frames first, where there are few wrong minima. A start is right when its misfit is
near the noise. Two starts that agree prove nothing, so while none is right, more are tried the stronger the aberration.
"""

import math
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import chain, count, islice

import numpy as np
from scipy.ndimage import gaussian_filter

from srop_core.arrays import Array
from srop_core.inference.effects import BLURRED, MIMICKED, RIPPLE
from srop_core.inference.estimate import Descent, Estimate, distance_rad
from srop_core.inference.hessian import pupil_gradient
from srop_core.inference.least_squares import CLEAR_COST, Minimum, correlated_excess, least_squares, multi_start
from srop_core.inference.likelihood import EXPLAINED, HINTED
from srop_core.inference.rays import Rays, term_slopes
from srop_core.inference.selection import MILD_RAD
from srop_core.inference.smooth import SEARCH_NOLL
from srop_core.model.component import ALL, Fixed
from srop_core.model.observation import COSTLY_GRID, LEAST_SOFTENING_PX, FitWindow, known_pupil
from srop_core.model.pupil import Obscuration
from srop_core.model.wavefront import FIRST_NOLL, Vortex, past
from srop_core.optics import zernike
from srop_core.optics.geometry import defocus_rad
from srop_core.optics.grid import Grid
from srop_core.optics.twin import symmetry

SOFT_NOLL = 15  # the last term on the softened frames
SAME_MINIMUM_RAD = 0.05  # two fits this close would end at the same place
_FRAMES = 3  # tell the local minima apart as well as a whole stack; two do not, on a rough bench
_REACH, _SOFT_GUARD = 1.25, 2.4  # a search needs no faint rings, and so a smaller window and grid
_SOFTENINGS = (
    (1 / 6, 64),
    (1 / 14, 96),
)  # of the spot's radius, with the widest grid: few wrong minima survive the first
_LARGE_SPOT = 14.0  # λ·F in radius, from which rays make a better first start than a flat wavefront
_LEAST_SOFTENING = 0.7  # λ·F; less changes nothing
_MODEL_ERROR = 0.1  # a search model lacks the finer terms
_TEMPERED_COST = 3e4  # and so brighter frames are tempered down to this cost of darkness
_BRIGHT_COST = 3e5  # with this much light, no wrong minimum fits down to the noise
_HOPELESS = 1.6  # times the best cost on the softened frames: such a start is not worth a sharp fit
_LEVEL_SHARE = 0.03  # of what is unexplained: the model's errors move two minima's costs apart by less
_VORTEX_HANDICAP = 2.0  # of its misfit: a vortex would fit the dark cores of any speckle
_SETUP_HANDICAP = 0.5  # and of a fit with an undeclared obscuration or quite another scale
_LEAST_MISFIT = 0.005  # of the cost of darkness: a handicap is of at least this, which any measured frame may leave
_MISTYPED_SCALE = 0.12  # a logarithm
_EVIDENT = 0.7  # of the cost without a ripple, a vortex or an obscuration: no chance likeness to one takes off the rest
_RIPPLED = 0.5  # of the first guess's cost: a ripple that leaves more misleads no fit, and has its score test
_CHARGES, _VORTICES = (1, 2, 3, 4), 2  # the likeliest are tried
_OBSCURATIONS = (0.25, 0.35, 0.5)  # which one plane can take for terms
_CORE_REACH, _CORE_WIDTH = 0.7, 0.1  # in radii: where a vortex's dark core is sought, and how wide
_VORTEX_SLACK = 1.3  # times the misfit of the terms alone: a vortex that is not there adds more
_RANDOM_SIZE = 0.06  # rad of each random term for each λ·F of the spot's radius
_SINGLE_SHARES = (-0.7, -0.35, 0.35, 0.7)  # of the spot, that the rays of a single term fill
_DRAWS = 4  # of random terms, of which the one that looks best is a start
_STARTS_PER_RAD, _MOST_STARTS = 10, 40  # aberrated ones
_MOST_IN_PLANES = 8  # several planes leave few wrong minima
_COARSE = Grid.of(32)


def cold_start(guess: Estimate, most_starts: int | None = None) -> Descent:
    """Returns an estimate near the best fit, with the window and the noise model of `guess`."""
    search = _Search(guess.thinned(_FRAMES))
    best = yield from multi_start(islice(search.starts(), most_starts), search.descend, search.found)
    best = best.changed(rival_rad=best.rival_rad * (best.rival_rad > _same_rad(best)))
    return guess.taking(best).changed(window=guess.window, noise_model=guess.noise_model, hessian=None)


class _Search:
    def __init__(self, guess: Estimate) -> None:
        observation = guess.observation
        self._guess, self._size = guess, observation.spot_px / observation.sampling
        self._starts = chain([guess], self._aberrated())
        half_px, rays_px = min(guess.window.half_px, observation.core_half_px(_REACH) - observation.sampling), 0.0
        if self._size > _LARGE_SPOT:
            *_, first = islice(self._starts, 2)
            self._starts, rays_px = chain([first, guess], self._starts), first.rays_px()
            half_px = max(half_px, observation.core_half_px(1, rays_px))
        window = partial(observation.window, half_px, rays_px=rays_px)
        self._sharp, least = window(most=COSTLY_GRID), max(_LEAST_SOFTENING, LEAST_SOFTENING_PX / observation.sampling)
        softenings = [(share * self._size, most) for share, most in _SOFTENINGS if share * self._size > least]
        soft = (window(_SOFT_GUARD, softening, most=most) for softening, most in softenings)
        self._soft = [one for one in soft if one.softening > self._sharp.softening]
        self.found: list[Minimum] = []
        self._softened: list[Estimate] = []  # where each start ended on each of the softened frames
        self._turns = count()

    def starts(self) -> Iterator[Estimate]:
        """From the plainest to the wildest, for as long as the best so far may be wrong."""
        guess = self._guess
        yield next(self._starts)
        for start in self._other_pupils() if self._excess() > EXPLAINED else ():
            known = [*self.found]
            yield start
            for new in [one.estimate for one in self.found if all(one is not old for old in known)]:
                yield from _other_charges(guess, new)
            if self._excess() < EXPLAINED:
                break
        most = _MOST_STARTS if symmetry(guess.bench).has_twin else _MOST_IN_PLANES
        for number, start in enumerate(self._starts, 1):
            if self._is_proven():
                return
            yield start
            aberration_rad = np.linalg.norm(self.found[0].estimate.values["terms"]) - MILD_RAD
            if self._excess() < EXPLAINED or number >= min(_STARTS_PER_RAD * aberration_rad, most):
                return

    def descend(self, estimate: Estimate) -> Generator[Estimate, None, Minimum | None]:
        """None if the softened frames lead to a known minimum, or to a hopeless one."""
        # Softening hides fine detail that sometimes is the only guide, so every other start skips the softest window.
        for window in self._soft[next(self._turns) % 2 if len(self._soft) > 1 else 0 :]:
            estimate = yield from _fit(_on(estimate, window), sharp=False)
            if any(_same(estimate, other) and estimate.cost > other.cost - CLEAR_COST for other in self._softened):
                return None
            self._softened.append(estimate)
        if self._soft and self.found and not self._is_promising(estimate):
            return None
        estimate = yield from _fit(_on(estimate, self._sharp), sharp=True)
        unexplained, excess = max(_unexplained(estimate), 0), _excess(estimate)
        least = _LEAST_MISFIT * estimate.likelihood.cost_of_darkness() * (excess > EXPLAINED)
        cost = estimate.cost * estimate.tempering + _handicap(estimate) * max(unexplained, least, CLEAR_COST)
        return Minimum(estimate, cost, CLEAR_COST * max(excess, 0.5) + _LEVEL_SHARE * unexplained)

    def _is_promising(self, soft: Estimate) -> bool:
        """Against the best earlier fit to the same frames. With a component more, it must be clearly ahead."""
        other = min((one for one in self._softened[:-1] if one.window == soft.window), key=lambda one: one.cost)
        if len(soft.components) <= len(self.found[0].estimate.components):
            return soft.cost < _HOPELESS * (other.cost + CLEAR_COST)
        ours, theirs = (_unexplained(_on(one, self._sharp)) for one in (soft, other))  # softening hides a dark core
        return ours < _EVIDENT * theirs or soft.cost < _EVIDENT * (other.cost + CLEAR_COST)

    def _excess(self) -> float:
        return _excess(self.found[0].estimate)

    def _is_proven(self) -> bool:
        """Whether the best leaves only noise, in so much light and so little blur that no wrong minimum could."""
        best = self.found[0].estimate
        sharp = (best.values["blur"] - self._guess.values["blur"])[0] < BLURRED
        return self._excess() < HINTED and sharp and best.likelihood.cost_of_darkness() > _BRIGHT_COST

    def _look(self, start: Estimate) -> Estimate:
        return _on(start, (self._soft or [self._sharp])[-1])

    def _other_pupils(self) -> Iterator[Estimate]:
        """What no mix of terms leads to, if it looks at all likely."""
        guess, bench = self._guess, self._guess.bench
        if guess.observation.calibration and symmetry(bench).has_twin:  # a calibrated pupil shows the side of focus
            yield _with_terms(guess, np.array([-2 * np.mean(defocus_rad(bench.setup)) / math.sqrt(3)]))
        plain = self._look(guess)
        yield from (one for one in RIPPLE.proposals(plain) if _cost(one) < _RIPPLED * _cost(plain))
        best, one_plane = self.found[0].estimate, symmetry(bench).has_twin
        annulus = min((_obscured(plain, ratio) for ratio in _OBSCURATIONS), key=_cost)
        yield from [annulus] if one_plane and _cost(annulus) < _HOPELESS * _cost(plain) else []
        if not one_plane:  # in one plane, focus and scale can hide a vortex's core
            likeliest = min((_with_vortex(best, charge, _darkest(best)) for charge in (1, -1)), key=_cost)
            yield from [likeliest] if _unexplained(likeliest) < _VORTEX_SLACK * _unexplained(best) else []
        starts = sorted((plain.adding(Vortex(charge)) for charge in _CHARGES), key=_cost)
        most = (_HOPELESS if one_plane else _VORTEX_SLACK) * _cost(plain)
        yield from (one for one in starts[:_VORTICES] if _cost(one) < most)

    def _aberrated(self) -> Iterator[Estimate]:
        """The rays' own answer, which is right unless they cross. Then single terms and random mixes, in turn."""
        guess, rng, spreads = self._guess, np.random.default_rng(0), term_slopes().std(-1)
        yield _with_terms(guess, Rays(guess).fitted(0.01 * np.eye(len(spreads))[0]))  # off focus, where all rays meet

        def ranked(mixes: Iterable[Array]) -> list[Estimate]:
            return sorted((self._look(_with_terms(guess, mix)) for mix in mixes), key=_cost)

        filling_rad = np.diag(math.pi * self._size / spreads)[1:]  # of each term, whose rays alone would fill the spot
        sigmas_rad = _RANDOM_SIZE * self._size * np.sqrt(spreads.min() / spreads)
        for single in ranked(share * term for term in filling_rad for share in _SINGLE_SHARES):
            yield single
            yield ranked(sigmas_rad * rng.uniform(0.3, 1.3, (_DRAWS, 1)) * rng.normal(size=(_DRAWS, len(spreads))))[0]


def _cost(estimate: Estimate) -> float:
    return estimate.residual.cost


def _unexplained(estimate: Estimate) -> float:
    """The cost beyond that of noise alone, before tempering."""
    return estimate.cost * estimate.tempering - 0.5 * float(estimate.likelihood.weight.sum())


def _excess(estimate: Estimate) -> float:
    return correlated_excess(estimate, estimate.lit())


def _same(one: Estimate, other: Estimate) -> bool:
    alike = one.components == other.components and abs(one.values["blur"] - other.values["blur"]).max() < MIMICKED
    return alike and one.window == other.window and distance_rad(one, other) < _same_rad(one)


def _same_rad(estimate: Estimate) -> float:
    """Rays place a minimum only to a share of the spot's size."""
    return SAME_MINIMUM_RAD * max(1, estimate.window.geometric * estimate.window.softening)


def _on(estimate: Estimate, window: FitWindow) -> Estimate:
    estimate = estimate.changed(window=window, hessian=None).with_noise(model_error=_MODEL_ERROR)
    return estimate.with_noise(tempering=max(1.0, estimate.likelihood.cost_of_darkness() / _TEMPERED_COST))


def _fit(estimate: Estimate, sharp: bool) -> Descent:
    fixed, tolerance = _fixed(estimate, sharp), 0.3 if sharp else 2
    return _facing_declared_side((yield from least_squares(estimate, fixed, rounds=3, steps=7, tolerance=tolerance)))


def _fixed(estimate: Estimate, sharp: bool) -> Fixed:
    soft = estimate.values["blur"][0] > BLURRED
    kept = (
        {one.name: ALL for one in estimate.observation.calibration.properties}
        if estimate.observation.calibration
        else {}
    )
    if sharp:
        return kept | {"terms": past(SEARCH_NOLL), "beam": slice(1, None), "blur": [] if soft else [1], "scale": []}
    bench = dict.fromkeys(("beam", "travel", "strength", "emitter"), ALL) | {"shading": slice(2, None)}
    bench |= {"scale": ALL} if (estimate.values["scale"] == estimate.priors["scale"].mean).all() else {}
    return {"terms": past(SOFT_NOLL), "blur": [1] if soft else ALL, **bench, **kept}


def _handicap(estimate: Estimate) -> float:
    """The share of its misfit that a fit is charged for contradicting the setup, as it may be soaking up defects."""
    unusual = (
        "obscuration" in estimate.values
        or abs(estimate.values["scale"] - estimate.priors["scale"].mean)[0] > _MISTYPED_SCALE
    )
    return _VORTEX_HANDICAP * ("vortex" in estimate.values) + _SETUP_HANDICAP * unusual


def _with_terms(guess: Estimate, terms_rad: Array) -> Estimate:
    """The centroid stays where it was seen."""
    terms, mean_slope = guess.values["terms"].copy(), terms_rad @ term_slopes()[: len(terms_rad)].mean(-1)
    terms[: len(terms_rad)] += terms_rad
    return guess.setting({"terms": terms, "tilt": guess.values["tilt"] - np.r_[mean_slope.real, mean_slope.imag] / 2})


def _obscured(estimate: Estimate, ratio: float) -> Estimate:
    """As bright as before."""
    flux = estimate.values["flux"] - math.log(1 - ratio**2)
    return estimate.adding(Obscuration(), np.array([ratio])).setting({"flux": flux})


def _darkest(estimate: Estimate) -> complex:
    """Where in the pupil, as x + iy, the frames most ask for less light."""
    grid = estimate.grid
    wish = gaussian_filter(-pupil_gradient(estimate)[1] * (grid.rho < _CORE_REACH), _CORE_WIDTH / grid.pitch)
    row, column = np.unravel_index(wish.argmax(), wish.shape)
    return complex(grid.axis[column], -grid.axis[row])


def _with_vortex(estimate: Estimate, charge: int, core: complex) -> Estimate:
    """The centroid stays where it was seen."""
    tilt = estimate.values["tilt"] + charge * np.array([-core.imag, core.real]) / 2
    return estimate.adding(Vortex(charge), np.array([core.real, core.imag])).setting({"tilt": tilt})


def _other_charges(guess: Estimate, fit: Estimate) -> Iterator[Estimate]:
    """A vortex's hand shows only faintly, and too low a charge finds its place as well."""
    for charge in (one.charge for one in fit.components if isinstance(one, Vortex)):
        for other in -charge, charge + (1 if charge > 0 else -1):
            yield _with_vortex(guess, other, complex(*fit.values["vortex"]))


def _facing_declared_side(estimate: Estimate) -> Estimate:
    """Of a wavefront and a twin that fits as well, the one that leaves the known phase's even part its sign."""
    observation, terms = estimate.observation, estimate.values["terms"]
    if not symmetry(observation.bench).has_twin or "segments" in estimate.values or observation.calibration:
        return estimate
    even = np.array([zernike.orders(noll)[0] % 2 == 0 for noll in range(FIRST_NOLL, observation.last_noll + 1)])

    def known_terms() -> Array:
        inside = _COARSE.rho < 1
        shapes = zernike.basis(observation.last_noll, _COARSE)[:, inside]
        known = known_pupil(observation.optical, _COARSE).phase_rad
        return np.linalg.lstsq(shapes.T, known.mean(0)[inside])[0][FIRST_NOLL - 1 :] * even

    known = observation.kept("known terms", known_terms)
    if known @ (known + terms) >= 0:
        return estimate
    twin = estimate.setting({"terms": np.where(even, -terms - 2 * known, terms)})
    for component in estimate.components:
        if isinstance(component, Vortex):
            twin = twin.adding(Vortex(-component.charge), -estimate.values[component.name])
    return twin
