"""What happens at the camera: image scale and blur, background light, and the pixels' response.

The sampler's matrices hold scale, aspect and blur. Backgrounds are in ADU above the
measurement's own.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array
from srop_core.model.component import Basis, Complement, Component, Formula, Lattice, Prior, Shapes, Site, widths
from srop_core.model.observation import ModelGrid, Observation
from srop_core.optics.grid import Grid, binned
from srop_core.optics.pupil import Bench
from srop_core.result import Fitted

_STEP = 0.01  # of the NA: a typical error, which also keeps the slope finite for rays that graze
_PATCHES = 6  # along each side of the widest window


@dataclass(frozen=True)
class Scale(Component):
    """The logarithm of true over declared sampling.

    With a `middle_um`, it is the NA that is off, as it mostly is, and so is the phase of the travel from there. Rays
    alone could not tell a wider cone from a longer travel.
    """

    name = "scale"
    middle_um: float | None = None

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.012), dof=30, reach=0.05)  # the tails are for a mistyped setup

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        if self.middle_um is None or not model_grid.bench.setup.diversity.defocus_um:
            return {}
        steps_um = np.subtract(model_grid.bench.setup.diversity.defocus, self.middle_um)
        return {
            Site.PHASE: Shapes(
                np.multiply.outer([steps_um], self.slope_rad(model_grid.bench, model_grid.grid), dtype="f4")
            )
        }

    @staticmethod
    def slope_rad(bench: Bench, grid: Grid) -> Array:
        """The derivative by this unknown of the phase of 1 µm of travel."""
        phase_rad = bench.geometry.travel_phase_rad
        return (phase_rad(grid.rho * (1 - _STEP)) - phase_rad(grid.rho)) / _STEP

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        optics, scale = observation.setup.optics, math.exp(values[0])
        if optics.f_number:
            yield Fitted.of("f_number", "Your f-number", optics.f_number * scale, optics.f_number)
        elif optics.na:
            yield Fitted.of("na", "Your NA", optics.na / scale, optics.na)
        else:
            yield Fitted.of("sampling", "Your sampling", observation.sampling * scale, observation.sampling)


@dataclass(frozen=True)
class Aspect(Component):
    """The logarithm of a pixel's height over its width. Oblong pixels look much like an oval pupil."""

    name = "aspect"

    def prior(self, observation: Observation) -> Prior:
        if observation.setup.optics.pixel_height_um:
            return Prior(widths(0.002), math.log(observation.setup.optics.pixel_aspect), dof=3, reach=0.05)
        return Prior(widths(0.012), dof=3, reach=0.05)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        declared = observation.setup.optics.pixel_aspect
        yield Fitted.of("pixel_aspect", "A pixel's height over its width", math.exp(values[0]), declared, digits=4)


@dataclass(frozen=True)
class Blur(Component):
    """Variances in (λ·F)²: the mean of both axes, and half of rows less columns."""

    name = "blur"

    def prior(self, observation: Observation) -> Prior:
        # An image can hardly be sharper than the model.
        return Prior(widths(0.04, 0.02), below=widths(0.002, 0.02), dof=8, reach=0.2, growth=0.5)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {}

    def variance(self, values: Array) -> float:
        return max(float(values[0]), 0)

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        blur_px = round(math.sqrt(max(values[0], 0)) * observation.sampling, 2)
        yield Fitted.of("blur_px", "Blur or source size (Gaussian σ)", blur_px, unit=" px", digits=2)


@dataclass(frozen=True)
class Level(Component):
    """The background level of each frame."""

    name = "level"

    def prior(self, observation: Observation) -> Prior:
        measurement, declared = observation.measurement, observation.setup.camera.background_adu is not None
        sigma = measurement.dark_noise_adu if declared else observation.peak_adu
        return Prior(np.full((observation.frames, 1), sigma))

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        return {Site.BACKGROUND: Shapes(np.ones((1, 1, 1), np.float32))}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        level = float(np.mean(observation.measurement.background_adu + values[:, 0]))
        yield Fitted.of("background_adu", "The background", level, observation.setup.camera.background_adu, " ADU", 4)


@dataclass(frozen=True)
class Shading(Component):
    """Two slopes, three curvatures and a halo, common to all frames. Room light can make the slopes steep."""

    name = "shading"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full(6, 3 * observation.measurement.dark_noise_adu), dof=8)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        down, across = ((offsets / model_grid.spot_px).astype(np.float32) for offsets in model_grid.cutout.offsets_px)
        halo = (1 + np.add.outer(down**2, across**2)) ** np.float32(-1.5)
        down, across = np.broadcast_arrays(down[:, None] / 4, across / 4)
        y, x = np.tanh(down), np.tanh(across)  # the curvatures level off far from the spot
        return {Site.BACKGROUND: Shapes(np.stack([across, down, x * x, y * y, x * y, halo]))}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        slope = round(float(np.hypot(*values[:2])) / (4 * observation.spot_px), 3)
        yield Fitted.of("background_slope_adu_per_px", "The background's slope", slope, None, " ADU a pixel", 2)


@dataclass(frozen=True)
class Patches(Component):
    """An uneven background, which only a wide window needs."""

    name = "patches"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full(_PATCHES**2, 0.5 * observation.measurement.dark_noise_adu))

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        places, pitch_px = np.arange(_PATCHES) - (_PATCHES - 1) / 2, 2 * model_grid.wide_half_px / (_PATCHES - 1)
        rows, columns = (
            np.exp(-np.minimum(np.subtract.outer(places, offsets / pitch_px) ** 2, 30), dtype=np.float32)
            for offsets in model_grid.cutout.offsets_px
        )
        return {Site.BACKGROUND: Lattice(rows, columns)}


@dataclass(frozen=True)
class Mosaic(Component):
    """The filters of a colour camera: three patterns of loss that repeat every two pixels."""

    name = "mosaic"

    def prior(self, observation: Observation) -> Prior:
        return Prior(np.full(3, 0.2), reach=0.3)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        cutout = model_grid.cutout
        down, across = np.meshgrid(*((-1.0) ** np.r_[part] for part in cutout.region), indexing="ij")
        shapes = binned(np.array([down, across, down * across], np.float32), cutout.binning)
        return {Site.RESPONSE: Complement(Shapes(shapes[:, :: cutout.stride, :: cutout.stride]))}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        share = float(np.linalg.norm(values))
        yield Fitted("mosaic", share, None, f"A colour mosaic makes neighbouring pixels differ by {share:.0%} RMS.")


@dataclass(frozen=True)
class Fringes(Component):
    """Straight fringes from a cover glass: a cosine's and a sine's contrast, and their radians a spot's radius."""

    name = "fringes"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.1, 0.1, 100, 100), reach=0.8)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        down, across = (offsets / model_grid.spot_px for offsets in model_grid.cutout.offsets_px)

        def response(values: Array) -> Array:
            rows = (values[0] - 1j * values[1]) * np.exp(1j * values[2] * down)
            return 1 + np.outer(rows, np.exp(1j * values[3] * across)).real

        return {Site.RESPONSE: Formula(response)}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        contrast = math.hypot(*values[:2])
        period_px = 2 * math.pi * observation.spot_px / max(math.hypot(*values[2:]), 1e-9)
        yield Fitted("fringes", contrast, None, f"Fringes of {contrast:.0%} contrast lie {period_px:.1f} px apart.")


@dataclass(frozen=True)
class Ghost(Component):
    """A copy of the spot: its light over the spot's, and how far down and across it lies, in λ·F."""

    name = "ghost"

    def prior(self, observation: Observation) -> Prior:
        return Prior(widths(0.2, 100, 100), below=widths(0.002, 100, 100), reach=0.6)

    def bases(self, model_grid: ModelGrid) -> Mapping[Site, Basis]:
        down, across = model_grid.frequencies

        def transfer(values: Array) -> Array:
            return 1 + values[0] * np.exp(-2j * np.pi * values[1] * down) * np.exp(-2j * np.pi * values[2] * across)

        return {Site.SPECTRUM: Formula(transfer)}

    def fitted(self, values: Array, observation: Observation) -> Iterable[Fitted]:
        distance_px = math.hypot(*values[1:]) * observation.sampling
        text = f"A ghost of {values[0]:.0%} lies {distance_px:.0f} px from the spot."
        yield Fitted("ghost", float(values[0]), None, text)
