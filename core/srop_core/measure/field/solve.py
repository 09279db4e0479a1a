"""A field's way: find the spots, set the spoilt ones aside, fit the bench and the overlaps, then solve each in full."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Literal

import numpy as np

from srop_core.analysis.field import FieldSpot, SetAside
from srop_core.arrays import Array
from srop_core.deblending import spot_fit
from srop_core.deblending.deblender import Deblender
from srop_core.deblending.spot_fit import OF_THE_BENCH, Gaussian, SharedBench, SpotData, SpotFit
from srop_core.errors import InputError
from srop_core.frames.census import locate
from srop_core.frames.prepare import checked_frames
from srop_core.measure.field.result import FieldResult
from srop_core.measure.retrieve import Retrieval
from srop_core.optics.pupil import Bench
from srop_core.result import Fitted, Result
from srop_core.settings import Setup, SetupArrays
from srop_core.workers import Pool

_PILOTS = 3  # spots on which the bench's effects are sought: the fewest that can outvote an odd one
_FEWEST_FOR_POOL = 6  # spots; fewer are solved sooner than processes start
_FITTING = 0.5  # of the time
_NEAREST_RADII = 1.3  # two spots any closer leave each other too few pixels of their own
_MOST_CLIPPED = 0.25  # of a spot's counts on clipped pixels: the fit does without fewer
_SECOND_SOURCE = 0.2  # a ghost with this share of the light is no reflection
_UNLIKE = 5.0  # times the misfit, and the variance of the blur, of the field's median spot
_PLAIN_BLUR = 0.1  # (λ·F)²: a source that is wider than its peers by less is only a larger bead
_LEAST_SEEN = 1e-3  # of the prior's precision, for a spot that says nothing of an unknown
_STRAY_SIGMAS = 4.0  # a spot further than this from the others is not of their kind, such as a larger bead
_MAD_TO_SIGMA = 1.48
_CLUMP = "Use a sparser sample, or defocus less."
_STOPPED = "stopped", "The run was stopped before this spot was solved."

Report = Callable[[str, float], object]  # gets a sentence, and the share that is done
_Work = Literal["pilot", "fit", "solve"]


def solve_field(
    frames: Array,
    setup: Setup,
    arrays: SetupArrays,
    workers: int = 1,
    report: Report = lambda text, share: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> FieldResult:
    """All spots, or those done when `cancelled()` says so. One worker solves them in this process."""
    if setup.source.kind != "point":
        raise InputError('A field is made of point sources: set kind = "point" under [source], or use retrieve.')
    start, stopped = perf_counter(), False
    # A spot's place in the field is not a tilt of its wavefront.
    bench = Bench(setup.changed(camera={"axis_px": None, "spot_px": None}), arrays)
    frames = checked_frames(frames, bench)
    report("Finding the spots", 0)
    solver = _FieldSolver(frames, bench, workers, report, cancelled)
    try:
        solver.run()
    except CancelledError:
        stopped = True
    spots = list(solver.numbered())
    return FieldResult(
        setup=setup,
        arrays=arrays,
        frame=frames[int(np.argmin(np.abs(setup.diversity.defocus)))].copy(),
        spots=tuple(spot for spot in spots if isinstance(spot, FieldSpot)),
        set_aside=tuple(spot for spot in spots if isinstance(spot, SetAside)),
        bench=solver.findings,
        seconds=perf_counter() - start,
        stopped=stopped,
    )


class _FieldSolver(Deblender):
    """Each spot ends with a result, or with the code and the sentence of why it is set aside."""

    def __init__(
        self, frames: Array, bench: Bench, workers: int, report: Report, cancelled: Callable[[], bool]
    ) -> None:
        if not (places := locate(frames, bench)):
            raise InputError("No spot stands out of the noise: unblock the beam, or expose for longer.")
        super().__init__(frames, bench, places)
        self._pool = Pool(partial(_worked, bench), workers if workers > 1 and len(places) >= _FEWEST_FOR_POOL else 0)
        self._report, self._cancelled = report, cancelled
        self._results: dict[int, Result] = {}
        self._aside: dict[int, tuple[str, str]] = {}
        self._tried: set[int] = set()
        self.findings: tuple[Fitted, ...] = ()

    @property
    def _accepted(self) -> list[int]:
        return sorted({*range(len(self.places))} - self._aside.keys() - self.absent)

    def run(self) -> None:
        with closing(self._pool):
            self._screen()
            self._fit_pilots()
            # A clipped spot gets no result, but its neighbours need its light.
            clipped = [index for index, (code, _) in self._aside.items() if code == "clipped" and self.touching(index)]
            self.deblend(indices := self._accepted + clipped)
            absent = len(self.absent)
            self.admit_side_peaks(indices)
            if len(self.absent) < absent:
                self._screen()
            self._share_bench()
            self._screen_among_peers()
            self._solve()

    def numbered(self) -> Iterator[FieldSpot | SetAside]:
        """As one reads: spots that are less than their width apart in height share a line."""
        places, lines, top = self.places, {}, -math.inf
        for index in sorted({*range(len(places))} - self.absent, key=lambda index: places[index].row):
            lines[index] = top = top if places[index].row - top < 2 * self.radius_px else places[index].row
        for number, index in enumerate(sorted(lines, key=lambda index: (lines[index], places[index].column)), 1):
            result = self._results.get(index)
            row, column = (result and result.spot_px) or places[index].at
            aside = self._aside.get(index, _STOPPED)
            yield FieldSpot(number, row, column, result) if result else SetAside(number, row, column, *aside)

    def fitted(self, indices: Iterable[int]) -> Iterator[tuple[int, SpotFit]]:
        accepted = {*self._accepted}
        for index, answer in self._answers("fit", indices):
            if isinstance(answer, SpotFit):  # else the full solve will say what is wrong
                yield index, answer
            self._tried.add(index)
            done, total = len(self._tried & accepted), len(accepted)
            text = f"Fitting spot {done + 1} of {total}" if done < total else "Fitting overlapping spots together"
            self._report(text, _FITTING * done / max(total, 1))

    def _answers(self, work: _Work, indices: Iterable[int]) -> Iterator[tuple[int, SpotFit | Result | InputError]]:
        for (_, data), answer in self._pool.map(((work, self.spot_data(index)) for index in indices), self._cancelled):
            yield data.index, answer
        if self._cancelled():
            raise CancelledError

    def _screen(self) -> None:
        """A spot that is cut, crowded or clipped is not fitted."""
        for index in self._accepted:
            if self._cancelled():
                raise CancelledError
            at, seen = self.places[index].at, self.cut_out(index)
            own = spot_fit.distances_px(seen.origin_px, seen.usable.shape, at) < self.radius_px
            signal, clipped = seen.signal_adu[:, own], seen.saturated[:, own]
            if min(*at, *(np.subtract(seen.frame_shape, 1) - at)) < self.radius_px:
                self._aside[index] = "cut", "The frame's edge cuts it. Widen the camera's region, or move the sample."
            elif others := self.near(index, _NEAREST_RADII * self.radius_px):
                apart_px = min(math.dist(at, self.places[other].at) for other in others)
                self._aside[index] = "clump", f"Another spot lies only {apart_px:.0f} px away. {_CLUMP}"
            elif signal[clipped].sum() > _MOST_CLIPPED * abs(signal.sum()):
                self._aside[index] = "clipped", f"{clipped.sum()} of its pixels are saturated. Shorten the exposure."

    def _fit_pilots(self) -> None:
        """Finds the effects that most ask for, on spots that stand alone and are as bright as usual, unlike a clump."""
        if len(spots := self._accepted) < _PILOTS:
            return
        self._report("Fitting the bench", 0)
        usual = self.places[spots[len(spots) // 2]].light
        spots.sort(key=lambda at: (len(self.touching(at) + self.side_peaks(at)), abs(self.places[at].light - usual)))
        answers = self._answers("pilot", spots[:_PILOTS])
        self.fits |= {index: fit for index, fit in answers if isinstance(fit, SpotFit) and fit.is_good}
        pilots = self.fits.values()
        votes = Counter(effect for pilot in pilots for effect in pilot.effects if effect.name in OF_THE_BENCH)
        common = [effect for effect, count in votes.items() if 2 * count > len(pilots)]
        medians = (np.median([fit.values[one.name] for fit in pilots if one in fit.effects], 0) for one in common)
        self.shared = SharedBench(tuple(zip(common, medians, strict=True)))

    def _share_bench(self) -> None:
        """Combines the bench's unknowns over the spots' fits."""
        if len(good := sorted(self.good.intersection(self._accepted))) >= _PILOTS:
            fits = [self.fits[index] for index in good]
            names = sorted(set.intersection(*(set(fit.bench) for fit in fits)))
            priors = {name: _joint([fit.bench[name] for fit in fits]) for name in names}
            gain = float(np.median([fit.gain_e_per_adu for fit in fits]))
            self.shared = SharedBench(self.shared.effects, priors, gain)
            self.findings = spot_fit.findings(self.spot_data(good[0]), self.bench)

    def _screen_among_peers(self) -> None:
        """Sources too close to be told apart look like one that fits far worse than the rest, or is far wider."""
        if len(fits := {index: self.fits[index] for index in self._accepted if index in self.fits}) < _PILOTS:
            return
        misplaced, blur = np.median([(fit.misplaced, fit.values["blur"][0]) for fit in fits.values()], 0)
        for index, fit in fits.items():
            wider = fit.values["blur"][0] > max(_UNLIKE * blur, blur + _PLAIN_BLUR)
            if wider or (not fit.is_good and fit.misplaced > _UNLIKE * misplaced):
                text = f"Unlike the other spots, it is not the image of one small source. {_CLUMP}"
                self._aside[index] = "clump", text

    def _solve(self) -> None:
        total = len(accepted := self._accepted)
        for done, (index, answer) in enumerate(self._answers("solve", accepted), 1):
            if not isinstance(answer, Result):
                self._aside[index] = "failed", str(answer)
            elif any(one.key == "ghost" and one.value > _SECOND_SOURCE for one in answer.fitted) or any(
                reason.code == "second_spot" for reason in answer.reasons
            ):
                self._aside[index] = "clump", f"It is two sources that nearly coincide. {_CLUMP}"
            else:
                self._results[index] = answer
            self._report(f"Solved {done} of {total} spots", _FITTING + (1 - _FITTING) * done / total)


def _worked(bench: Bench, task: tuple[_Work, SpotData]) -> SpotFit | Result:
    (work, data), setup = task, bench.setup
    if work != "solve":
        return spot_fit.fit_spot(data, bench, seek_effects=work == "pilot")
    if gain := data.shared.gain_e_per_adu:
        bench = Bench(setup.changed(camera={"gain_e_per_adu": gain}), bench.arrays)
    result = Retrieval(data.measurement, bench.setup, bench.arrays, spot_fit.warm_start(data, bench)).run()
    # The shared gain was fitted, not declared.
    fitted = (item for item in result.fitted if bench.setup == setup or item.key != "gain_e_per_adu")
    return replace(result, setup=setup, fitted=tuple(fitted))


def _joint(blocks: Sequence[tuple[Gaussian, Gaussian]]) -> Gaussian:
    """Each spot's likelihood is its posterior less its prior, which then counts only once.

    The width includes any real spread between spots (DerSimonian and Laird's random effects).
    """
    (fitted, sigma), (mean, width) = np.moveaxis(np.array(blocks), 0, 2)
    prior = width**-2.0
    seen = np.maximum(sigma**-2.0 - prior, _LEAST_SEEN * prior)
    unbiased = mean + (fitted - mean) * (1 + prior / seen)
    off = abs(fitted - np.median(fitted, 0))
    kept = off <= _STRAY_SIGMAS * np.maximum(sigma, _MAD_TO_SIGMA * np.median(off, 0))
    weight = seen * kept
    total = weight.sum(0)
    scatter = (weight * (unbiased - (weight * unbiased).sum(0) / total) ** 2).sum(0)
    spread2 = np.maximum(scatter - kept.sum(0) + 1, 0) / np.maximum(total - (weight**2).sum(0) / total, 1e-9 * total)
    weight, prior = kept / (1 / seen + spread2), np.median(prior, 0)
    precision = weight.sum(0) + prior
    return Gaussian(((weight * unbiased).sum(0) + prior * mean[0]) / precision, np.sqrt(1 / precision + spread2))
