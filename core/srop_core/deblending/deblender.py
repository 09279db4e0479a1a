"""Spots whose light overlaps are fitted in turn, each without the others' last models, until they agree."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from srop_core.arrays import Array
from srop_core.deblending import spot_fit
from srop_core.deblending.spot_fit import PsfModel, SharedBench, SpotData, SpotFit, distances_px
from srop_core.frames.census import Place, locate
from srop_core.frames.crop import crop_half_px
from srop_core.frames.measurement import Measurement
from srop_core.frames.prepare import checked_frames, prepare
from srop_core.frames.spots import brightest_spot, expected_radius_px, window_round
from srop_core.model.observation import SMALL_SPOT
from srop_core.optics.pupil import Bench
from srop_core.settings import METHODS

_WINDOW_RADII = 4.0  # of a spot's radius: twice the window of its fit, for the wings and the background
_LEAST_WINDOW = 16.0  # λ·F, for a spot near focus, whose aberration sets its size
_TOUCHING_RADII = 4.5  # further apart, a neighbour's radial profile is as good as its model for a fit
_MOST_SIDE_PEAKS = 3  # round one spot
_UNEXPLAINED = 1.5  # times the light that a model gives a place: its own wings are not off by that much
_MOST_ROUNDS = 5  # each takes off about nine tenths of what is left
_SETTLED = 0.01  # of a spot's light: a smaller change is within the error that its neighbours allow for
_FAINTEST = 0.02  # of the spot's light: the halo of its own defects has peaks up to about half of this
_BRIGHTEST_ORDER = 0.5  # a ripple of up to 1.1 rad throws a pair of orders that are fainter than this
_APART_RADII = 2.5  # the speckles of one rough wavefront lie closer together
_MOST_FITTED, _LEAST_RADII = 2, 2.0  # neighbours; the crop shrinks rather than hold more, down to this many radii


class Deblender:
    """Fit and subtract. Spots go by their index in `places`, and start from the `earlier` frame's fits.

    Only their light is kept; their pixels are cut out when needed.
    """

    def __init__(self, frames: Array, bench: Bench, places: Sequence[Place], earlier: Sequence[SpotFit] = ()) -> None:
        self._frames, self.bench, self.places = frames, bench, places
        self.radius_px, crop_px = expected_radius_px(bench), bench.setup.camera.crop_px
        # Narrower than a lone spot's crop, whose outskirts would hold only other spots.
        usual_px = max(_WINDOW_RADII * self.radius_px, _LEAST_WINDOW * bench.geometry.sampling)
        self.half_px = crop_px / 2 if crop_px else usual_px
        self._tree = KDTree([place.at for place in places])
        self._rough: dict[int, PsfModel] = {}
        self.fits = {
            index: fit
            for index, place in enumerate(places)
            for fit in earlier
            if math.dist(fit.psf.centre_px, place.at) < self.radius_px / 2
        }
        # Places whose light counts as part of another spot's, and so is not taken off.
        self.absent = {index for index, place in enumerate(places) if place.joined} - self.fits.keys()
        self.shared = SharedBench()

    def near(self, index: int, reach_px: float, norm: float = 2, absent: bool = False) -> list[int]:
        """The other spots within this distance; or the other places there that are `absent`."""
        found = self._tree.query_ball_point(self.places[index].at, reach_px, norm, return_sorted=True)
        return [other for other in found if other != index and (other in self.absent) == absent]

    def touching(self, index: int) -> list[int]:
        """The spots whose light matters to its fit."""
        return self.near(index, _TOUCHING_RADII * self.radius_px)

    def side_peaks(self, index: int) -> list[int]:
        """The places round it that count as its own light. None if they are so many that they must be speckle."""
        peaks = self.near(index, _TOUCHING_RADII * self.radius_px, absent=True)
        return peaks if len(peaks) <= _MOST_SIDE_PEAKS else []

    @property
    def good(self) -> set[int]:
        """The spots that have a good fit."""
        return {index for index, fit in self.fits.items() if fit.is_good}

    def cut_out(self, index: int, half_px: float | None = None) -> Measurement:
        """Its part of the frames, with the others' light."""
        window = window_round(self.places[index].at, half_px or self.half_px, self._frames.shape[1:])
        return prepare(self._frames, self.bench, window)

    def psf(self, index: int) -> PsfModel:
        """The best model of its light so far."""
        if (fit := self.fits.get(index)) and fit.is_good:
            self._rough.pop(index, None)
            return fit.psf
        if index not in self._rough:
            self._rough[index] = PsfModel.rough(self.cut_out(index), self.places[index].at, self.bench)
        return self._rough[index]

    def spot_data(self, index: int, half_px: float | None = None) -> SpotData:
        """Its part of the frames, without the others' light."""
        half_px = half_px or self.half_px
        others = [self.psf(other) for other in self.near(index, half_px + _TOUCHING_RADII * self.radius_px, np.inf)]
        measurement = self.cut_out(index, half_px)
        measurement = replace(measurement, gain_e_per_adu=self.shared.gain_e_per_adu or measurement.gain_e_per_adu)
        measurement = spot_fit.without_others(measurement, self.psf(index), others, self.bench)
        return SpotData(measurement, self.fits.get(index), self.shared, index)

    def fitted(self, indices: Iterable[int]) -> Iterator[tuple[int, SpotFit]]:
        """One after another. A subclass may fit them side by side."""
        return ((index, spot_fit.fit_spot(self.spot_data(index), self.bench)) for index in indices)

    def deblend(self, indices: Sequence[int]) -> None:
        """Fits these, and then again each whose neighbours' models have changed."""
        due = indices
        for _ in range(_MOST_ROUNDS):
            moved = set()
            for index, fit in self.fitted(due):
                last, self.fits[index] = self.fits.get(index), fit
                if fit.is_good and not (last and last.is_good and _alike(last.psf, fit.psf)):
                    moved.add(index)
            # One that failed needs a whole search, and only overlap excuses it.
            reach = dict.fromkeys(self.fits.keys() - self.good, _APART_RADII)
            due = [at for at in indices if moved & {*self.near(at, reach.get(at, _TOUCHING_RADII) * self.radius_px)}]

    def admit_side_peaks(self, indices: Sequence[int]) -> None:
        """Makes spots of those that the fits of these leave unexplained, if they then fit as spots."""
        tried = {index: peaks for index in indices if (peaks := self._unexplained(index))}
        before, admitted = dict(self.fits), set[int]().union(*tried.values())
        self.absent -= admitted
        self.deblend(sorted({*tried, *admitted}))
        self.absent |= admitted - self.good
        self.fits.update({index: before[index] for index, peaks in tried.items() if self.absent >= {*peaks}})

    def _unexplained(self, index: int) -> list[int]:
        if not (peaks := self.side_peaks(index)) or not (fit := self.fits.get(index)):
            return []
        if not fit.is_good:
            return peaks
        seen = self.spot_data(index).measurement
        excess = (seen.signal_adu - _UNEXPLAINED * fit.psf.on(seen)) * seen.usable
        distance_px = partial(distances_px, seen.origin_px, excess.shape)
        return [peak for peak in peaks if excess[:, distance_px(self.places[peak].at) < self.radius_px / 2].sum() > 0]


def _alike(one: PsfModel, other: PsfModel) -> bool:
    if one.light_adu.shape != other.light_adu.shape or one.origin_px != other.origin_px:
        return False
    return bool(np.linalg.norm(one.light_adu - other.light_adu) < _SETTLED * np.linalg.norm(other.light_adu))


class BlendedStart(NamedTuple):
    """The warm start of a frame with several spots: the method's own, and every spot's fit."""

    warm: object
    fits: tuple[SpotFit, ...]


def single_out(frames: Array, bench: Bench, warm: object) -> tuple[Measurement, object, BlendedStart | None]:
    """One spot without its neighbours' light, the method's warm start, and the fits for the next frame if it had any.

    The neighbours' fits can take many seconds. Once cancelled, their light is left in.
    """
    warm, earlier = warm if isinstance(warm, BlendedStart) else (warm, ())
    frames = checked_frames(frames, bench)
    measurement = prepare(frames, bench)
    followed_alone = warm is not None and not earlier  # a newcomer would spoil the verdict, and so end the following
    places = [] if followed_alone or bench.setup.source.kind != "point" else _places(frames, bench, measurement)
    if len(places) < 2:
        return measurement, warm, None
    deblender, (own, *others) = Deblender(frames, bench, places, earlier), places
    # The crop shrinks rather than hold too many neighbours.
    room_px = _apart_px(own, others[_MOST_FITTED]) - deblender.radius_px if len(others) > _MOST_FITTED else math.inf
    half_px = min(crop_half_px(bench), max(room_px - 1, deblender.half_px * _LEAST_RADII / _WINDOW_RADII))
    deblender.half_px = min(deblender.half_px, half_px)
    with suppress(CancelledError):
        crowded = sum(_is_plain(place, own, deblender.radius_px) for place in others) > _MOST_FITTED
        if (neighbours := _fitted_neighbours(deblender, half_px, crowded)) or (crowded and 0 in deblender.good):
            data = deblender.spot_data(0, half_px)
            notes = data.measurement.notes + ((("neighbour", _sentence(deblender, neighbours)),) if neighbours else ())
            fits = tuple(deblender.fits[index] for index in (0, *neighbours) if index in deblender.fits)
            warm = spot_fit.warm_start(data, bench) if warm is None else warm
            return replace(data.measurement, notes=notes), warm, BlendedStart(None, fits)
    return measurement, warm, None


def _fitted_neighbours(deblender: Deblender, half_px: float, crowded: bool) -> list[int]:
    """Fits the first place and those whose light reaches its crop. Returns those of them that are other sources.

    With none there, the first is fitted only in a `crowded` field, to see that it is a whole spot.
    """
    (own, *others), radius_px = deblender.places, deblender.radius_px
    near = {index for index, place in enumerate(others, 1) if _apart_px(own, place) <= half_px + radius_px}
    unsure = {index for index in near if not _is_plain(others[index - 1], own, radius_px)}
    # The methods of the paper meet speckle, whose grains are not worth a fit each.
    smooth = METHODS[deblender.bench.setup.solver.method].fits_bench
    deblender.absent = (deblender.absent if smooth else deblender.absent | unsure) - {0}
    if near - deblender.absent or (smooth and (crowded or deblender.side_peaks(0))):
        deblender.deblend([0, *sorted(near - deblender.absent)])
        deblender.admit_side_peaks([0] if smooth else [])
    # What is no image of the whole pupil may be the light of a tilted segment, and so part of this wavefront.
    deblender.absent |= unsure - deblender.good if 0 in deblender.good else unsure
    return sorted(near - deblender.absent)


def _sentence(deblender: Deblender, neighbours: list[int]) -> str:
    what = "Another spot lies" if len(neighbours) == 1 else f"{len(neighbours)} other spots lie at least"
    own, *others = (deblender.psf(index).centre_px for index in (0, *neighbours))
    return (
        f"{what} {min(math.dist(own, other) for other in others):.0f} px from this one, which is at row {own[0]:.0f} "
        f"and column {own[1]:.0f}. That light was fitted and taken off."
    )


def _places(frames: Array, bench: Bench, measurement: Measurement) -> list[Place]:
    """The spot that is meant and then its neighbours, nearest first. A lone spot may be left out."""
    wanted, radius_px = bench.setup.camera.spot_px, expected_radius_px(bench)
    lone = measurement.spot_radius_px < radius_px / 2  # all the light lies within one spot of the declared size
    if not wanted and (lone or len(locate(measurement.counts_adu, bench, _FAINTEST)) < 2):
        return []
    centre = wanted or brightest_spot(frames, bench)
    rows, columns = window_round(centre, crop_half_px(bench) + 2 * radius_px, frames.shape[1:])
    found = [
        place._replace(row=place.row + rows.start, column=place.column + columns.start)
        for place in locate(frames[:, rows, columns], bench)
    ]
    own = min(found, key=lambda place: math.dist(place.at, centre), default=None)
    if own is None or math.dist(own.at, centre) > 2 * radius_px:
        return []

    offsets = np.array([place.at for place in found]) - own.at
    in_line = np.linalg.svd(offsets, compute_uv=False)[-1] < radius_px / 2

    def is_order(place: Place) -> bool:
        """Of a ripple in this wavefront. Bright ones look like a row of sources, which naming a spot declares."""
        opposite = 2 * np.array(own.at) - place.at
        paired = any(math.dist(other.at, opposite) < radius_px / 2 for other in found)
        return paired and (place.light < _BRIGHTEST_ORDER * own.light or (in_line and not wanted))

    if radius_px > SMALL_SPOT * bench.geometry.sampling:  # the bright places within it are its own caustics
        found = [one for one in found if one is own or math.dist(one.at, own.at) > radius_px]
    kept = [one for one in found if one is own or (one.light >= _FAINTEST * own.light and not is_order(one))]
    return sorted(kept, key=lambda place: _apart_px(own, place))


def _is_plain(place: Place, own: Place, radius_px: float) -> bool:
    """Whether it is plainly another source, even if no smooth wavefront explains it."""
    return place.light >= _BRIGHTEST_ORDER * own.light and math.dist(place.at, own.at) > _APART_RADII * radius_px


def _apart_px(one: Place, other: Place) -> float:
    """Along the axis on which they are further apart, since crops are square."""
    return max(abs(one.row - other.row), abs(one.column - other.column))
