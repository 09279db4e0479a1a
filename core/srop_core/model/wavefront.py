"""The pupil's phase: Zernike terms, errors of the known phase, vortices, segments and ripple."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array
from srop_core.model.component import Basis, Component, Formula, Prior, Shapes, Site, Zernikes, widths
from srop_core.model.observation import ModelGrid, Observation, fine_factor
from srop_core.optics import zernike
from srop_core.optics.geometry import defocus_rad, rad_per_unit
from srop_core.optics.grid import Grid, binned
from srop_core.optics.pupil import segment_shapes
from srop_core.result import Fitted

FIRST_NOLL = 4  # piston is invisible, and tilt is fitted frame by frame
_USUAL_SPOT = 15.0  # λ·F in radius; a larger spot has room for more aberration, and is often made large for that
_ESCAPED = 0.9  # of the radius: a vortex further out is not told from a steep rim
_COARSE, _SMOOTH_NOLL = Grid.of(32), 22  # for the terms that start a fit in its place
_CORE_PX = 0.4  # the mean field of a pixel fades over this distance from a vortex of charge 1
QUARTER_TURNS = np.pi / 2 * np.arange(4)


def past(last_noll: int) -> slice:
    """The terms above a Noll number, as places among the unknowns of `Terms`."""
    return slice(last_noll + 1 - FIRST_NOLL, None)


@dataclass(frozen=True)
class Terms(Component):
    """Zernike terms from focus on, in rad RMS. Real optics have less of each higher order."""

    name = "terms"
    last_noll: int

    def prior(self, observation: Observation) -> Prior:
        orders = np.array([zernike.orders(noll)[0] for noll in range(FIRST_NOLL, self.last_noll + 1)])
        sigma = (
            0.3 * np.minimum(1, 4 / orders) ** 2.5 * max(1, observation.spot_px / observation.sampling / _USUAL_SPOT)
        )
        sigma[0] = 0.2 + 0.04 * max(map(abs, defocus_rad(observation.setup)))
        return Prior(sigma, dof=np.where(orders > 2, np.inf, 20), reach=0.7)  # a travel can be mistyped

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.PHASE: self._shapes(model_grid.grid)}

    def phase_rad(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return self._shapes(grid).map(values)[0]

    def _shapes(self, grid: Grid) -> Basis:
        return Zernikes(tuple(range(FIRST_NOLL, self.last_noll + 1)), grid)


@dataclass(frozen=True)
class Tilt(Component):
    """Noll 2 and 3 of each frame, which place its spot wherever it has drifted."""

    name = "tilt"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full((observation.frames, 2), 1e3), reach=2.5)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.PHASE: Zernikes((2, 3), model_grid.grid)}


@dataclass(frozen=True)
class Travel(Component):
    """The relative error of the declared defocus steps about their mean."""

    name = "travel"
    mean: float  # in the setup's unit

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.01), reach=0.1)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        steps = np.subtract(model_grid.bench.setup.diversity.defocus, self.mean)
        return {Site.PHASE: Shapes(np.multiply.outer([steps], model_grid.defocus_rad, dtype="f4"))}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        yield Fitted.of("travel_ratio", "True over declared travel", 1 + values[0])


@dataclass(frozen=True)
class Strength(Component):
    """The relative error of known phases that differ from frame to frame: no mirror or SLM has quite its gain."""

    name = "strength"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.02), dof=4, reach=0.2)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.PHASE: Shapes(model_grid.bench.added_rad(model_grid.grid).astype(np.float32)[None])}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        yield Fitted.of("known_phase_ratio", "True over declared known phase", 1 + values[0])


@dataclass(frozen=True)
class Wander(Component):
    """Each frame's own error of focus, in rad RMS: a stage that slips, or a sample that drifts through a stack."""

    name = "wander"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full((observation.frames, 1), 0.1), dof=4, reach=0.7)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        shape = model_grid.defocus_rad * math.sqrt(3) / rad_per_unit(model_grid.bench.setup)
        return {Site.PHASE: Shapes(shape.astype(np.float32)[None])}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        setup = observation.setup
        size = float(values.std()) * math.sqrt(3) / abs(rad_per_unit(setup))
        unit = "um" if setup.diversity.defocus_um else "rad"
        text = f"The frames' defocus strays from even steps by {size:.2g} {unit.replace('u', 'µ')} RMS."
        yield Fitted(f"wander_{unit}", size, None, text)


@dataclass(frozen=True)
class Vortex(Component):
    """A phase that rises by `charge` waves anticlockwise round the point (x, y), in radii."""

    name = "vortex"
    charge: int

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.3, 0.3), reach=0.15)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        grid = model_grid.grid

        def offsets(values: Array) -> Array:
            return grid.x - values[0] + 1j * (grid.y - values[1])

        def core(values: Array) -> Array:
            distance = abs(offsets(values))
            return (distance / np.hypot(distance, _CORE_PX * grid.pitch)) ** abs(self.charge)

        return {
            Site.PHASE: Formula(lambda v: self.charge * np.angle(offsets(v)), 1e-9),
            Site.TRANSMISSION: Formula(core),
        }

    def as_terms(self, values: Array, last_noll: int) -> Array | None:
        """Noll 1 on, if it lies at or past the rim. It is then a smooth phase, and its map would have a false cut."""
        if abs(place := complex(*values)) < _ESCAPED:
            return None
        inside = abs(points := _COARSE.x + 1j * _COARSE.y) < _ESCAPED
        shapes = zernike.basis(last_noll, _COARSE)[:_SMOOTH_NOLL, inside]
        terms = np.linalg.lstsq(shapes.T, self.charge * np.angle(1 - points[inside] / place))[0]
        return np.pad(terms, (0, last_noll - len(terms)))

    def phase_rad(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return self.charge * np.arctan2(grid.y - values[1], grid.x - values[0])

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array:
        distance = np.hypot(grid.x - values[0], grid.y - values[1])
        return np.minimum(distance / (abs(self.charge) * 1.2 * grid.pitch), 1)  # a pixel round the core passes little

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        x_mm, y_mm = (values * observation.setup.pupil.span_mm / 2).tolist()
        yield Fitted("vortex_charge", self.charge, None, f"The phase has a vortex of charge {self.charge:+d}.")
        yield Fitted("vortex_x_mm", x_mm, None, f"The vortex is at x = {x_mm:+.3g} mm.")
        yield Fitted("vortex_y_mm", y_mm, None, f"The vortex is at y = {y_mm:+.3g} mm.")


@dataclass(frozen=True)
class Segments(Component):
    """The piston and the two tilts of each separate part of a mask, in rad RMS over that part."""

    name = "segments"
    count: int

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.tile([0.7, 0.3, 0.3], self.count), reach=0.7 * self.count**0.5)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        factor = min(2, fine_factor(model_grid.grid))
        fine = model_grid.grid.finer(factor)
        cover = model_grid.bench.coverage(fine) + 1e-6
        shapes = binned(segment_shapes(model_grid.bench, fine) * cover, factor) / binned(cover, factor)
        return {Site.PHASE: Shapes(shapes.astype(np.float32))}

    def phase_rad(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return np.tensordot(values, segment_shapes(observation.bench, grid), 1)


@dataclass(frozen=True)
class Ripple(Component):
    """One straight sinusoid: its height in rad, the crests' offset in rad, and its cycles across the pupil in x and
    y."""

    name = "ripple"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(1, 10, 100, 100), reach=0.8)

    def other_minima(self, values: Array) -> Iterable[Array]:
        """The crests may lie elsewhere, and a copy's rings also match those one cycle further in or out."""
        cycle = np.r_[0, 0, values[2:]] / max(math.hypot(*values[2:]), 1)
        return [*(values + widths(0, turn, 0, 0) for turn in QUARTER_TURNS[1:]), values + cycle, values - cycle]

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        axis = model_grid.grid.axis
        return {Site.PHASE: Formula(lambda values: _sinusoid(values, axis))}

    def phase_rad(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return _sinusoid(values, grid.axis) * np.prod(np.sinc(values[2:] * grid.pitch / 2))  # each pixel's mean

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        height_rad, cycles = abs(float(values[0])), math.hypot(*values[2:])
        angle_deg = math.degrees(math.atan2(values[3], values[2])) % 180
        yield Fitted("ripple_rad", height_rad, None, f"A ripple rises and falls by ±{height_rad:.2g} rad.")
        yield Fitted("ripple_cycles", cycles, None, f"The ripple has {cycles:.1f} cycles across the pupil.")
        yield Fitted("ripple_angle_deg", angle_deg, None, f"Its crests follow each other towards {angle_deg:.0f}°.")


def _sinusoid(values: Array, axis: Array) -> Array:
    down, across = values[1] - np.pi * values[3] * axis, np.pi * values[2] * axis
    return values[0] * np.array([np.cos(down), -np.sin(down)]).T @ np.array([np.cos(across), np.sin(across)])
