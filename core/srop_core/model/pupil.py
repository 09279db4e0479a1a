"""The pupil's amplitude: how much light there is, how it lies, and what shadows it."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtr

from srop_core.arrays import Array
from srop_core.model.component import (
    KEPT_DOF,
    Basis,
    Component,
    Exponential,
    Formula,
    Prior,
    Shapes,
    Site,
    Zernikes,
    widths,
)
from srop_core.model.observation import ModelGrid, Observation
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.result import Fitted

_KEPT_BEAM = 0.25  # of the beam's usual freedom
_BEAM_NOLLS = (4, 2, 3, 5, 6)
_EDGE_PX = 0.6  # of the Gaussian that draws an edge; narrower ones alias
_ROUNDED = 1e-3  # below this ovalness, the longer axis is not told from the shorter
_UNEVEN_NOLLS = (*range(5, 16),)


def rim_intensity(values: Array) -> float:
    """Of a `Beam`: the rim's intensity over the centre's, relative to what was declared."""
    return math.exp(np.clip(4 * math.sqrt(3) * values[0], -20, 20))


@dataclass(frozen=True)
class Flux(Component):
    """The logarithm of each frame's counts, so that bleaching and flicker do no harm."""

    name = "flux"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full((observation.frames, 1), 1e3), reach=1)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.RESPONSE: Exponential(Shapes(np.ones((1, 1, 1), np.float32)))}

    def brightening(self, observation: Observation, grid: Grid) -> Array:
        return np.full((observation.frames, grid.size, grid.size), 0.5 / observation.frames, np.float32)


@dataclass(frozen=True)
class Beam(Component):
    """A Gaussian beam's fall-off, decentre and ellipticity, as Zernike terms of the amplitude's logarithm."""

    name = "beam"

    def prior(self, observation: Observation) -> Prior:
        if observation.calibration:
            return Prior(_KEPT_BEAM * widths(0.08, 0.05, 0.05, 0.004, 0.004), dof=KEPT_DOF, reach=0.2)
        dimming = widths(0.15, 0.05, 0.05, 0.004, 0.004)
        return Prior(widths(0.015, *dimming[1:]), below=dimming, reach=0.2)  # beams rarely brighten towards the rim

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.TRANSMISSION: self._basis(model_grid.grid)}

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return self._basis(grid).map(values)[0]

    def brightening(self, observation: Observation, grid: Grid) -> Array:
        return zernike.basis(max(_BEAM_NOLLS), grid)[np.subtract(_BEAM_NOLLS, 1)]

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        if observation.calibration:
            rim = rim_intensity(values)
            yield Fitted("edge_intensity_ratio", rim, 1.0, f"The rim has {rim:.0%} of its calibrated light.")
            return
        pupil = observation.setup.pupil
        edge = pupil.edge_intensity if pupil.illumination == "gaussian" else 1.0
        measured = pupil.illumination == "measured"
        rim, whose = edge * rim_intensity(values), "the pupil image's" if measured else "the centre's"
        yield Fitted("edge_intensity", rim, None if measured else edge, f"The rim has {rim:.0%} of {whose} light.")

    def _basis(self, grid: Grid) -> Basis:
        return Exponential(Zernikes(_BEAM_NOLLS, grid), most=5)


def edge(distance_px: Array) -> Array:
    """A step whose blur has no second moment, so that the wave from it keeps its strength."""
    steps = distance_px / _EDGE_PX
    return ndtr(steps) + steps * np.exp(-0.5 * steps**2) / math.sqrt(8 * math.pi)


@dataclass(frozen=True)
class Oval(Component):
    """The rim's radius varies as cos 2θ and sin 2θ, and its longer axis spans the diameter.

    Out of focus, an oval rim looks much like astigmatism.
    """

    name = "oval"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.004, 0.004), dof=3, reach=0.012)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        grid, pupil = model_grid.grid, model_grid.pupil
        near = abs(grid.rho - 0.92) < 0.08 + 3 * grid.pitch
        rho, angle = grid.rho[near], np.arctan2(grid.y, grid.x)[near]
        turns, light = np.array([np.cos(2 * angle), np.sin(2 * angle)]), pupil.unobstructed[near]
        declared = edge((1 - rho) / grid.pitch)

        def change(values: Array) -> Array:
            result = np.zeros(near.shape)
            result[near] = light * (edge((_radius(values, turns) - rho) / grid.pitch) - declared)
            return result

        return {Site.APERTURE: Formula(change)}

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array:
        angle = np.arctan2(grid.y, grid.x)
        radius = _radius(values, np.array([np.cos(2 * angle), np.sin(2 * angle)]))
        oval, circle = (np.clip((rim - grid.rho) / grid.pitch + 0.5, 0, 1) for rim in (radius, 1))
        return np.minimum(oval / np.maximum(circle, 1e-9), 1) + (circle == 0)

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        ratio, angle_deg = 1 - 2 * math.hypot(*values), math.degrees(math.atan2(values[1], values[0])) / 2 % 180
        text = f"The pupil is oval: {ratio:.1%} as wide as it is long, with its length at {angle_deg:.0f}°."
        yield Fitted("oval_ratio", ratio, 1.0, text)


def _radius(values: Array, turns: Array) -> Array:
    return 1 + _ROUNDED - math.hypot(*values, _ROUNDED) + np.tensordot(values, turns, 1)


@dataclass(frozen=True)
class Uneven(Component):
    """Light or coatings that vary across the pupil: Noll 5 to 15 of the amplitude's logarithm."""

    name = "uneven"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full(len(_UNEVEN_NOLLS), 0.008), dof=3, reach=0.2)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.TRANSMISSION: self._basis(model_grid.grid)}

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return self._basis(grid).map(values)[0]

    def brightening(self, observation: Observation, grid: Grid) -> Array:
        return zernike.basis(max(_UNEVEN_NOLLS), grid)[np.subtract(_UNEVEN_NOLLS, 1)]

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        share = 2 * float(np.linalg.norm(values))
        yield Fitted("uneven_intensity", share, None, f"The pupil's intensity is uneven by {share:.0%} RMS.")

    def _basis(self, grid: Grid) -> Basis:
        return Exponential(Zernikes(_UNEVEN_NOLLS, grid), most=2)


class Shadow(Component):
    """Something opaque in the beam. Its second unknown, if it has one, is its direction in rad."""

    @abstractmethod
    def lit(self, values: Array, points: Array, pitch: float) -> Array:
        """The share of the amplitude that passes at the points x + iy, with edges drawn for a grid of that pitch."""

    @abstractmethod
    def outlines(self) -> Iterable[tuple["Shadow", Array]]:
        """Likely values, all in the direction 0."""

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        points, pitch = model_grid.grid.x + 1j * model_grid.grid.y, model_grid.grid.pitch
        return {Site.TRANSMISSION: Formula(lambda values: self.lit(values, points, pitch))}

    def transmission(self, values: Array, observation: Observation, grid: Grid) -> Array:
        return self.lit(values, grid.x + 1j * grid.y, grid.pitch).clip(0, 1)


@dataclass(frozen=True)
class Clip(Shadow):
    """An edge that cuts the beam: its distance from the centre in radii, its direction, and its curvature, which is
    0 for a knife and near 1 for a round stop that is off centre."""

    name = "clip"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.3, 10, 0.5), widths(0.8, 0, 0), reach=0.1)

    def outlines(self) -> Iterable[tuple[Shadow, Array]]:
        distances = (0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.95)
        return ((self, widths(*values)) for values in product(distances, (0,), (0, 0.6, 0.9)))

    def lit(self, values: Array, points: Array, pitch: float) -> Array:
        offset = points * np.exp(-1j * values[1]) - values[0]
        return edge((-offset.real - values[2] * abs(offset) ** 2 / 2) / pitch)

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        share, angle_deg = max(1 - float(values[0]), 0) / 2, math.degrees(values[1]) % 360
        yield Fitted("clipped_share", share, None, f"An edge cuts {share:.0%} off the diameter, at {angle_deg:.0f}°.")


@dataclass(frozen=True)
class Obscuration(Shadow):
    """An undeclared central obscuration, or a larger one than declared, as a ratio of diameters."""

    name = "obscuration"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.3), reach=0.04)

    def outlines(self) -> Iterable[tuple[Shadow, Array]]:
        return ((self, widths(ratio)) for ratio in np.arange(0.12, 0.6, 0.04))

    def lit(self, values: Array, points: Array, pitch: float) -> Array:
        return edge((abs(points) - values[0]) / pitch)

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        yield Fitted.of("obscuration", "The obscuration", values[0], observation.setup.pupil.obscuration, digits=2)


@dataclass(frozen=True)
class Vanes(Shadow):
    """An undeclared spider: the vanes' width as a ratio of the diameter, and the first one's direction."""

    name = "vanes"
    count: int = 4

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.03, 10), below=widths(0.001, 10), reach=0.03)

    def outlines(self) -> Iterable[tuple[Shadow, Array]]:
        return ((Vanes(count), widths(0.01, 0)) for count in (1, 2, 3, 4))

    def lit(self, values: Array, points: Array, pitch: float) -> Array:
        share = 2 * np.pi / self.count
        angle = (np.angle(points) - values[1] + share / 2) % share - share / 2
        across = abs(points) * np.sin(np.clip(angle, -np.pi / 2, np.pi / 2))
        return 1 - edge((across + values[0]) / pitch) + edge((across - values[0]) / pitch)

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        angle_deg = math.degrees(values[1]) % (360 / self.count)
        yield Fitted("vanes", self.count, None, f"The pupil has {self.count} vane{'s' * (self.count > 1)}.")
        yield Fitted.of("vane_width", "A vane's width over the diameter", values[0], digits=2)
        yield Fitted("vane_angle_deg", angle_deg, None, f"The first vane points at {angle_deg:.0f}°.")
