"""A deformable mirror: what each actuator does, how that is measured, and the commands that cancel a wavefront."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from srop_core.arrays import Array
from srop_core.control.measuring import (
    FULL_METHOD,
    QUICK_METHOD,
    MapShapes,
    Untrusted,
    distrust,
    focus_rad,
    stoppable,
    with_smooth_method,
)
from srop_core.control.planes import Planes
from srop_core.errors import InputError
from srop_core.hardware.contract import MirrorDevice
from srop_core.measure.tracking.tracker import Tracker
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.optics.pupil import Bench

DAMPING = 0.5  # of the noise; not all of it, since the next round mends what a step gets wrong
STROKE_COST = 0.003  # of a typical actuator's effect: no stroke is spent on shapes that the mirror can barely make
DRIFT_COST = 0.01  # of tilt and focus: they cost no image quality, but must not carry the spot away
NEIGHBOURHOOD = 2.2  # pitches: takes in the diagonal ones, and allows for the error of their places
_ROUNDING = 1e-9

POKE_PEAK_RAD = 2.0  # far above the noise, and still in the solver's linear range
FIRST_POKE, MOST_POKE = 0.004, 0.5  # of the stroke: harmless for the strongest mirror, and linear for most
BLIND_POKE, BOLDER = 0.05, 3.0  # the most without a response, and the most that each response allows beyond that
CLEAR_RAD = 0.15  # a change of this RMS is well measured
RESTS_EVERY = 8  # pokes; the rests follow the bench's drift and show the noise
DEAD_SIGMAS, DEAD_SHARE = 3.0, 0.03  # of the noise, and of a typical actuator
_DRIFTS = 3
NO_RESPONSE = "The corrector does not change the wavefront: check its supply, and that the beam is on it."
TERMS_PER_ACTUATOR, FEWEST_TERMS, MOST_TERMS = 2.4, 45, 120


@dataclass(frozen=True, eq=False)
class MirrorCalibration:
    """For each actuator at a command of 1: its map without piston, tilt and focus, and those tilts and that focus."""

    kind = "mirror"
    influence_rad: Array  # (actuators, size, size), NaN outside the pupil; zero for a dead actuator
    drift_rad: Array  # (actuators, 3)
    noise_rad: float  # the RMS error of one influence

    @cached_property
    def strengths_rad(self) -> Array:
        return np.sqrt(np.nanmean(self.influence_rad**2, (1, 2)))

    @property
    def dead(self) -> list[int]:
        """The actuators, counted from 0, that do not shape the beam. They are held at rest."""
        return np.flatnonzero(self.strengths_rad == 0).tolist()

    @property
    def summary(self) -> str:
        dead = f"Dead or outside the beam, and held at rest: {', '.join(map(str, self.dead))} (counted from 0)."
        working = len(self.influence_rad) - len(self.dead)
        return f"{working} of {len(self.influence_rad)} actuators work. {dead if self.dead else ''}".rstrip()

    @cached_property
    def neighbours(self) -> Array:
        """The pairs of actuators that may be adjacent, as (pairs, 2). A dead one could be anywhere."""
        count, size = self.influence_rad.shape[:2]
        focus = zernike.mix([(4, 1.0)], Grid.of(size))
        bumps = (self.influence_rad + self.drift_rad[:, 2, None, None] * focus).reshape(count, -1)
        rows, columns = np.divmod(np.nanargmax(abs(bumps - np.nanmedian(bumps, 1, keepdims=True)), 1), size)
        places, dead = columns + 1j * rows, self.strengths_rad == 0
        pitch = np.sqrt(np.isfinite(bumps[0]).sum() / (count - dead.sum()))
        near = (abs(places - places[:, None]) <= NEIGHBOURHOOD * pitch) | dead | dead[:, None]
        return np.argwhere(np.triu(near, 1))

    def cancelling(
        self, commands: Array, error_rad: Array, neighbour_limit: float, drift_cost: float = DRIFT_COST
    ) -> tuple[Array, float]:
        """The commands within the limits that best cancel the error seen at `commands`, and the RMS they should leave.

        A step is damped in proportion to the influences' noise, which is what trusting them that far would cost.
        """
        live, inside = self.strengths_rad > 0, np.isfinite(error_rad) & np.isfinite(self.influence_rad[0])
        scale, now, same = 1 / np.sqrt(inside.sum()), commands[live], np.eye(live.sum())
        effect = self.influence_rad[live][:, inside].T * scale
        wanted = effect @ now - error_rad[inside] * scale
        orthogonal, triangle = np.linalg.qr(effect)  # as many rows as actuators, in place of one a pixel
        stroke_cost = STROKE_COST * np.median(self.strengths_rad[live])
        damping = DAMPING * self.noise_rad
        rows = np.vstack([triangle, damping * same, stroke_cost * same, drift_cost * self.drift_rad[live].T])
        aims = np.concatenate([orthogonal.T @ wanted, damping * now, np.zeros(len(now) + 3)])
        # Each limit is on the difference of two commands; the stroke is one against a last command, which is zero.
        count = len(commands)
        pairs = np.vstack([self.neighbours, np.c_[np.arange(count), np.full(count, count)]])
        limits = np.r_[np.full(len(self.neighbours), neighbour_limit - 10 * _ROUNDING), np.ones(count)]
        best = np.zeros_like(commands)
        best[live] = _limited_fit(rows, aims, np.eye(count + 1, count)[:, live], pairs, limits)
        return best, float(np.linalg.norm(effect @ best[live] - wanted))


def _limited_fit(rows: Array, aims: Array, spread: Array, pairs: Array, limits: Array) -> Array:
    """The x of least |rows x - aims| for which each pair of the values `spread @ x` differs by at most its limit.

    Lawson and Hanson's reduction to non-negative least squares, on only those limits that turn out to be broken.
    """
    orthogonal, triangle = np.linalg.qr(rows)
    inverse = np.linalg.inv(triangle)
    x = free = inverse @ (orthogonal.T @ aims)
    first, second = np.vstack([pairs, pairs[:, ::-1]]).T
    limits, held = np.tile(limits, 2), np.zeros(len(first), bool)
    while (broken := ~held & ((spread @ x)[first] - (spread @ x)[second] > limits)).any():
        held |= broken
        normals = spread[second[held]] - spread[first[held]]
        dual = np.vstack([(normals @ inverse).T, -limits[held] - normals @ free])
        last = np.eye(len(dual))[-1]
        misfit = dual @ nnls(dual, last, maxiter=100 * sum(dual.shape))[0] - last
        x = free - inverse @ misfit[:-1] / misfit[-1]
    excess = max(1.0, float(np.max(((spread @ x)[first] - (spread @ x)[second]) / limits)))  # of rounding
    return np.round(x / excess, 9)


def last_noll_for(actuators: int) -> int:
    """Enough whole orders of Zernike terms to draw one actuator's bump."""
    orders = math.ceil((math.sqrt(8 * TERMS_PER_ACTUATOR * actuators + 1) - 1) / 2)
    return min(max(orders * (orders + 1) // 2, FEWEST_TERMS), MOST_TERMS)


def terms_suffice(actuators: int) -> bool:
    """More actuators make bumps that no Zernike terms draw."""
    return TERMS_PER_ACTUATOR * actuators <= MOST_TERMS


class _ResponseMeter:
    """Measures changes from the wavefront at rest, which is held in the model so that only the poke is unknown."""

    _tracker: Tracker | None = None

    def __init__(self, planes: Planes, actuators: int) -> None:
        self._bench = bench = planes.bench
        self._planes, self._actuators, self.shapes = planes, actuators, MapShapes(bench)
        planes.refocus(at_rest := planes.measure())
        known_rad = Bench(at_rest.setup, bench.arrays).added_rad(self.shapes.grid)[0]
        if not bench.arrays.calibration:  # which would hold the bench's own map already
            known_rad = known_rad + self.shapes.extended(self.shapes.of(at_rest.absolute_rad))[self.shapes.unpadded]
        self._arrays = replace(bench.arrays, diversity_rad=known_rad, reference_rad=None)
        self.rests: list[Array] = []
        self.rest()

    def rest(self) -> None:
        self.rests.append(self.state(np.zeros(self._actuators)))

    def effects(self, pokes: Array) -> Array:
        """The change of state that each row of commands makes."""
        effects = []
        for first in range(0, len(pokes), RESTS_EVERY):
            states = []
            for number, commands in enumerate(pokes[first : first + RESTS_EVERY], first):
                self._bench.say(f"Measuring actuator {number + 1} of {len(pokes)}", number / len(pokes))
                states.append(self.state(commands))
            self.rest()
            effects.append(states - np.linspace(self.rests[-2], self.rests[-1], len(states) + 2)[1:-1])
        return np.concatenate(effects)

    @property
    def noise_rad(self) -> float:
        """Of one effect."""
        return float(np.median(_rms_rad(np.diff(self.rests, axis=0))))

    def state(self, commands: Array) -> Array:
        """The map's pixels without piston, tilt and focus, followed by the two tilts and the focus."""
        self._bench.send("mirror", commands)
        frames, setup, centre_px = self._planes.take()
        if not self._tracker:
            few, last_noll = terms_suffice(self._actuators), last_noll_for(self._actuators)
            setup = with_smooth_method(setup, QUICK_METHOD if few else FULL_METHOD).changed(
                diversity={"zernike_rad": (), "map_file": None},
                solver={"last_noll": last_noll, "sparsity": last_noll if few else None},
                analysis={"reference_file": None, "remove_noll": ()},
            )
            self._tracker = Tracker(setup, self._arrays)
        with stoppable(self._bench):
            result = self._tracker.update(frames, self._bench.stop.is_set)
        if why := distrust(result):
            raise Untrusted(f"A measurement of the mirror's actuators is not trusted. {why}")
        tilts_rad = centre_px * math.pi / (2 * self._planes.camera.sampling)  # RMS, of those that move the spot so
        return np.r_[self.shapes.of(result.absolute_rad)[self.shapes.inside], tilts_rad, focus_rad(result) / 3**0.5]


def _rms_rad(states: Array) -> Array:
    return np.sqrt(np.mean(states[..., :-_DRIFTS] ** 2, -1))


def calibrate_mirror(planes: Planes, mirror: MirrorDevice) -> MirrorCalibration:
    """Measures the influences, one actuator at a time."""
    planes.bench.say("Finding the mirror's strength")
    meter = _ResponseMeter(planes, count := mirror.actuators)
    size = _poke_size(meter, count, min(MOST_POKE, mirror.neighbour_limit))
    # Signs alternate, so that an error of the rest does not add up over the actuators.
    pokes = size * (-1.0) ** np.arange(count)
    effects = meter.effects(np.diag(pokes)) / pokes[:, None]
    noise_rad, strengths_rad = meter.noise_rad / size, _rms_rad(effects)
    alive = strengths_rad > max(DEAD_SIGMAS * noise_rad, DEAD_SHARE * np.median(strengths_rad))
    if not alive.any():
        raise InputError("No actuator shows above the noise: check the mirror's supply, and steady the bench.")
    effects[~alive] = 0
    influence_rad = np.full((count, *meter.shapes.inside.shape), np.nan)
    influence_rad[:, meter.shapes.inside] = effects[:, :-_DRIFTS]
    return MirrorCalibration(influence_rad, effects[:, -_DRIFTS:].copy(), noise_rad)


def _poke_size(meter: _ResponseMeter, count: int, most: float) -> float:
    """Grows a small random command until its effect is clear, because a mirror's stroke may be 1 rad or 100.

    Beyond `BLIND_POKE` it grows only while the wavefront follows.
    """
    signs, size, last_rad = np.random.default_rng(0).choice([-1.0, 1.0], count), min(FIRST_POKE, most / 2), 0.0
    while True:
        state = meter.state(size * signs)
        meter.rest()
        change_rad = float(_rms_rad(state - np.mean(meter.rests[-2:], 0)))
        follows = change_rad > max(DEAD_SIGMAS * meter.noise_rad, last_rad)
        if follows and (change_rad >= CLEAR_RAD or size >= most / 2):
            # Neighbouring bumps overlap so far that a random sum's RMS is about two thirds of one bump's peak.
            return min(most, size * POKE_PEAK_RAD / (1.5 * change_rad))
        bolder = min(most / 2, max(BLIND_POKE, BOLDER * size * follows), size * 2 * CLEAR_RAD / max(change_rad, 1e-9))
        if bolder <= size:
            raise InputError(NO_RESPONSE)
        size, last_rad = bolder, change_rad * math.sqrt(bolder / size) * follows
