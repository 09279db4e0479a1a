"""What one solve is about: the bench and its frames, and the windows and grids on which they are modelled."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.fft import next_fast_len

from srop_core.arrays import Array, Mask
from srop_core.frames.measurement import Measurement
from srop_core.optics.grid import Grid, binned, regridded
from srop_core.optics.held import calibration_in_use, held_pupil
from srop_core.optics.pupil import Bench
from srop_core.optics.twin import symmetry

TIGHT_REACH = 1.3  # spot radii that hold what a few terms do
EXTRA_REACH = 0.4  # more for one frame, whose faint rings tell blur from aberration; it shrinks as 1 / √frames
LEAST_GUARD = 2.3  # half-widths of a window after which the model's image may repeat
_GUARD, _EXTRA_GUARD = 2.5, 0.6  # for the smooth fit, where the next copy's rings cost some thousandths of a radian
_FINEST_PX = 120  # defects are resolved to this many pixels across the pupil, however large the map
_BAND_OF_BLUR = 0.6  # a Gaussian blur of 1 λ·F leaves a thousandth of the contrast at this share of the cut-off
_OFF_FOCUS = 0.65  # where in its share of a stack a frame is picked: off the middle, which is often in focus
T = TypeVar("T")
_GRID_SIZES = (32, 40, 48, 54, 64, 72, 80, 96, 128, 160, 192, 256, *range(288, 1441, 32))
MOST_PIXELS, _LEAST_LARGEST = 2e6, 256  # of the pupils of all frames, which take 150 bytes each; and one's width
COSTLY_GRID = 160  # past this width, starts, Hessians and score tests take seconds by waves, and rays serve as well
SMALL_SPOT = 36.0  # λ·F: round a larger one, the wings widen only as its root, like the Fresnel fringes of its rim
_RESOLVED = 90  # details along a large spot's radius: more than a map has, and its finest fringes cost most
# Bins average the noise away, but no model is that right. One plane needs its faint fringes, and so must believe them.
_FLOOR, _FRINGE_FLOOR = 0.012, 0.003
_WIDE_BIN_PX = 3  # from which that holds for a spot of few fringes too
_BINS = 60  # along the radius of a spot on many pixels
_FRESNEL = 0.6  # of the width of the rim's fringes that a longer wavelength adds: the softening that hides them
LEAST_SOFTENING_PX = 0.6  # a narrower Gaussian does to pixels something other than it does to the model
_WHOLE_SHARE = 0.97  # of a bin's pixels stand for all
_MARGIN_PX = 3  # room for the sharpened edge
_MOST_KEPT = 24  # cutouts, models and likelihoods; a stack's are large


@dataclass(frozen=True, eq=False)
class Cutout:
    """Pixels are means of `binning` camera pixels each way, smoothed by a Gaussian of `softening_px`."""

    signal_adu: Array
    weight: Array  # 1 or 0
    at_least: Mask | None  # pixels that hold clipped light, and so are a lower bound
    region: tuple[slice, slice]  # in the measurement
    offsets_px: tuple[Array, Array]  # of rows and columns from the spot, in camera pixels
    binning: int
    softening_px: float
    stride: int = 1  # only every so many of the pixels are kept, each way

    @classmethod
    def of(cls, measurement: Measurement, half_px: float, binning: int = 1, softening_px: float = 0) -> "Cutout":
        """The square within `half_px` of the spot. Saturated pixels are kept, marked as lower bounds."""
        centre = measurement.centroids_px.mean(0)
        region, offsets = [], []
        for at, length in zip(centre, measurement.counts_adu.shape[1:], strict=True):
            start = max(0, math.ceil(at - half_px))
            count = (min(length, math.ceil(at + half_px)) - start) // binning
            region.append(slice(start, start + count * binning))
            offsets.append(start + (np.arange(count) + 0.5) * binning - 0.5 - at)
        cut = np.s_[:, region[0], region[1]]
        signal = measurement.counts_adu[cut] - measurement.background_adu[:, None, None]
        clipped = measurement.saturated[cut].astype(np.float32)
        known = np.maximum(measurement.usable[cut], clipped)
        if softening_px:
            rows, columns = (_soft_bins(part.stop - part.start, binning, softening_px) for part in region)
            share, clipped = rows @ known @ columns.T, rows @ clipped @ columns.T - 0.05
            signal, weight = rows @ (signal * known) @ columns.T / np.maximum(share, 1e-6), share > 0.7
        else:
            share, clipped = binned(known, binning), binned(clipped, binning)
            signal, weight = binned(signal * known, binning) / np.maximum(share, 1e-6), share > _WHOLE_SHARE
        at_least, (tall, wide), (down, across) = clipped > 0 if clipped.max() > 0 else None, region, offsets
        return cls(signal, weight.astype(np.float32), at_least, (tall, wide), (down, across), binning, softening_px)

    def strided(self, stride: int) -> "Cutout":
        """With only every so many of its pixels, each way."""
        some, (down, across) = np.s_[:, ::stride, ::stride], self.offsets_px
        pixels = self.signal_adu[some], self.weight[some], None if self.at_least is None else self.at_least[some]
        return Cutout(*pixels, self.region, (down[::stride], across[::stride]), self.binning, self.softening_px, stride)

    def holds(self, marked: Mask) -> Mask:
        """Which of its pixels hold a marked one of the measurement."""
        return binned(marked[:, *self.region], self.binning)[:, :: self.stride, :: self.stride] > 0


def _soft_bins(length: int, binning: int, sigma_px: float) -> Array:
    index = np.arange(length)
    kernel = np.exp(-0.5 * np.minimum((np.subtract.outer(index, index) / sigma_px) ** 2, 50))
    return (kernel / kernel[length // 2].sum()).reshape(-1, binning, length).mean(1).astype(np.float32)


class FitWindow(NamedTuple):
    """A square of the frames, `half_px` camera pixels each way from the spot, and the pupil grid that models it.

    A pupil's grid needs a pixel for each λ·F of the window. Where that costs too much, the model takes the wavelength
    `stretch` times as long. Its rays land where they did and only its fringes differ, which the softening hides: what
    is left is geometrical optics.
    """

    half_px: float
    grid: Grid
    binning: int = 1
    softening: float = 0.0  # a Gaussian blur of data and model alike, in λ·F
    band: float = 1.0  # the share of the optical cut-off below which the image has anything to show
    floor: float = 0.0  # the share of a large spot's level by which the model may be off, in the light and in the dark
    stretch: float = 1.0
    geometric: bool = False  # the softening hides the fringes, and the model is extrapolated to the true wavelength
    stride: int = 1  # every so many pixels each way stand for all, in a sum over what is smooth


class KnownPupil(NamedTuple):
    """What the setup and its calibration say of the pupil, on one grid."""

    inside: Mask
    amplitude: Array  # of unit power; complex where it holds the fine structure of the bench's own phase
    unobstructed: Array  # the same without the aperture
    phase_rad: Array  # of each frame


def sharpened(cover: Array) -> Array:
    """Averaging over a pixel dims the wave from an edge. Taking off a 24th of the Laplacian restores it."""
    wider = np.pad(cover, 1)
    return cover * (1 + 4 / 24) - (wider[:-2, 1:-1] + wider[2:, 1:-1] + wider[1:-1, :-2] + wider[1:-1, 2:]) / 24


def fine_factor(grid: Grid) -> int:
    """How finely edges are drawn before they are averaged over the grid's pixels."""
    return max(1, min(4, 512 // grid.size))


@lru_cache(maxsize=24)
def known_pupil(bench: Bench, grid: Grid) -> KnownPupil:
    """The pupil before anything is fitted, with its edges drawn as the grid's pixels see them."""
    factor = fine_factor(grid)
    cover, light = binned(bench.coverage(grid.finer(factor)), factor), bench.illumination(grid)
    amplitude, phase = sharpened(cover) * light, bench.diversity_rad(grid)
    if held := held_pupil(bench):
        field = (bench.amplitude(held.grid) if held.amplitude is None else held.amplitude) * np.exp(1j * held.fine_rad)
        amplitude, phase = sharpened(regridded(field, held.grid, grid)), phase + held.smooth_rad(grid)
    norm = np.linalg.norm(amplitude)
    amplitude = (amplitude / norm).astype(np.complex64 if held else np.float32)
    return KnownPupil(cover >= min(0.5, cover.max()), amplitude, light / norm, phase.astype(np.float32))


@lru_cache(maxsize=4)
def _on_map(bench: Bench) -> tuple[Array, Array]:
    held, grid = held_pupil(bench), bench.grid
    amplitude = bench.amplitude(grid, grey=False)
    if held and held.amplitude is not None:
        amplitude = regridded(held.amplitude, held.grid, grid) * bench.inside() / bench.coverage(grid).clip(0.5)
    return held.phase_rad(grid) if held else np.zeros(amplitude.shape, np.float32), amplitude


class Observation:
    """A bench and its measurement. Nothing in it changes; it only remembers what was costly to build."""

    def __init__(self, bench: Bench, measurement: Measurement) -> None:
        self.bench, self.measurement, self.optical = bench, measurement, bench.optical_part
        self.setup, self.sampling, self.last_noll = bench.setup, bench.geometry.sampling, bench.setup.solver.last_noll
        self.frames, *shape = measurement.counts_adu.shape
        self.spot_px = max(measurement.spot_radius_px, 3 * self.sampling)
        centre = measurement.centroids_px.mean(0)
        self._shortest_px = min(shape)
        self._drift_px = float(abs(measurement.centroids_px - centre).max())
        self.crop_half_px = float(max(*centre, *(shape - centre))) + 1
        self.calibration = calibration_in_use(bench)
        self.peak_adu = float(np.ptp(measurement.counts_adu))
        self.among: tuple[int, ...] = ()  # its frames' numbers in the observation that they were picked from
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        value = self._kept.pop(key) if key in self._kept else make()
        self._kept[key] = value
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return value

    @property
    def held_rad(self) -> Array:
        """The bench's own phase, on the map's grid."""
        return _on_map(self.optical)[0]

    @property
    def amplitude(self) -> Array:
        """The known one, on the map's grid."""
        return _on_map(self.optical)[1]

    def picked(self, frames: Sequence[int]) -> "Observation":
        """A part that is remembered."""
        return self.kept(tuple(frames), lambda: self.part(frames))

    def part(self, frames: Sequence[int]) -> "Observation":
        """Some of the frames. Offsets are then counted from their own mean centroid."""
        by_frame = "counts_adu", "usable", "saturated", "centroids_px", "background_adu"
        part = {name: getattr(self.measurement, name)[list(frames)] for name in by_frame}
        observation = Observation(self.bench.picked(frames), replace(self.measurement, **part))
        observation.peak_adu = self.peak_adu
        observation._drift_px = self._drift_px
        observation.crop_half_px = self.crop_half_px
        observation.among = tuple(frames)
        return observation

    def spread(self, count: int) -> list[int]:
        """At most `count` frames from all over the range of defocus, short of its ends."""
        order = np.argsort(self.bench.setup.diversity.defocus, kind="stable")
        if self.frames <= count:
            return list(range(self.frames))
        return order[((np.arange(count) + _OFF_FOCUS) * self.frames / count).astype(int)].tolist()

    def tilt_of(self, shift_px: Array) -> Array:
        """Noll 2 and 3 that move the spot by (rows, columns)."""
        return shift_px[..., ::-1] * [1, -self.setup.optics.pixel_aspect] * math.pi / (2 * self.sampling)

    def wings_px(self, radius_px: float) -> float:
        """The length on which the light fades round a spot of this radius."""
        return min(radius_px, math.sqrt(radius_px * SMALL_SPOT * self.sampling))

    def core_half_px(self, reach: float, spot_px: float = 0.0) -> float:
        """Half of a window `reach` times as wide as a small spot. `spot_px` is a radius other than the seen one."""
        spot_px = spot_px or self.spot_px
        half_px = spot_px + (reach - 1) * self.wings_px(spot_px) + 4 * self.sampling + self._drift_px
        return min(half_px, self.crop_half_px)

    @property
    def wide_half_px(self) -> float:
        """Half of the window that holds the light from the smallest defects that are sought."""
        half_px = 0.52 * min(self.bench.grid.diameter_px, _FINEST_PX) * self.sampling
        spot_px = self.spot_px + (TIGHT_REACH - 1) * self.wings_px(self.spot_px)
        return max(half_px, min(spot_px + self._drift_px, self.crop_half_px))

    def grid_for(self, half_px: float, guard: float, rays_px: float = 0.0, most: int = 0) -> tuple[Grid, float]:
        """The smallest quick grid for a window, and the stretch that it needs if it may be at most `most` wide.

        A small spot's image repeats after `guard` half-widths. No ray lands further out than `rays_px`.
        """
        width = (half_px + max(half_px, rays_px) + (guard - 2) * self.wings_px(half_px)) / self.sampling
        most = most or max(_LEAST_LARGEST, math.isqrt(int(MOST_PIXELS / self.frames)))
        sizes = [size for size in _GRID_SIZES if size <= most]
        size = next((size for size in sizes if size - _MARGIN_PX >= width), sizes[-1])
        return Grid(size, size - _MARGIN_PX), max(1.0, math.ceil(8 * width / (size - _MARGIN_PX)) / 8)

    def window(
        self,
        half_px: float,
        guard: float | None = None,
        softening: float = 0,
        blur: float = 0,
        rays_px: float = 0,
        most: int = 0,
    ) -> FitWindow:
        """On the grid of `grid_for`. `blur` is that of the frames themselves, in λ·F."""
        grid, stretch = self.grid_for(half_px, guard or _GUARD + _EXTRA_GUARD / math.sqrt(self.frames), rays_px, most)
        radius = max(self.spot_px, min(rays_px, half_px)) / self.sampling
        if large := stretch > 1 or radius * min(1, self.sampling / (2 * LEAST_SOFTENING_PX)) > _RESOLVED:
            softening = max(softening, radius / _RESOLVED)
        if stretch > 1:
            softening = max(softening, _FRESNEL * math.sqrt(radius * stretch), 2 * LEAST_SOFTENING_PX / self.sampling)
        soft = math.hypot(softening, blur / 2)
        binning = max(1, min(int(max(self.sampling / 2, self.spot_px / _BINS)), self._shortest_px // 16))
        binning = max(binning, min(int(soft * self.sampling), self._shortest_px // 8))
        band = _BAND_OF_BLUR / max(soft, _BAND_OF_BLUR)
        band = math.ceil(8 * band) / 8 if band > 1 / 8 else band
        floor = _FLOOR if large and (stretch > 1 or not symmetry(self.bench).has_twin) else _FRINGE_FLOOR
        floor *= large or max(self.sampling / 2, self.spot_px / _BINS) >= _WIDE_BIN_PX
        return FitWindow(half_px, grid, binning, softening, band, floor, stretch, stretch > 1)

    def model_grid(self, window: FitWindow) -> "ModelGrid":
        def make() -> ModelGrid:
            cutout = Cutout.of(self.measurement, window.half_px, window.binning, window.softening * self.sampling)
            return ModelGrid(
                self.bench, self.sampling, self.spot_px, self.wide_half_px, window, cutout.strided(window.stride)
            )

        return self.kept(window, make)


@dataclass(frozen=True, eq=False)
class ModelGrid:
    """Where a component draws its pattern: the pupil's grid, the image's spectrum or the camera's pixels."""

    bench: Bench
    sampling: float
    spot_px: float
    wide_half_px: float
    window: FitWindow
    cutout: Cutout

    @property
    def grid(self) -> Grid:
        return self.window.grid

    @cached_property
    def pupil(self) -> KnownPupil:
        return known_pupil(self.bench.optical_part, self.grid)

    @cached_property
    def defocus_rad(self) -> Array:
        """The phase of one unit of the setup's defocus."""
        return self.bench.defocus_shape_rad(self.grid)

    @property
    def harmonics(self) -> int:
        """How many of the image's spatial frequencies are kept along each axis."""
        return math.ceil(self.band * self.grid.size)

    @property
    def band(self) -> float:
        """The same as a share of all."""
        return min(self.window.band * self.window.stretch, 1.0)

    @cached_property
    def nodes(self) -> int:
        """The padded pupil's width: just enough that no kept frequency of the intensity is aliased."""
        return 2 * next_fast_len((self.grid.size + self.harmonics + 1) // 2, real=True)

    @cached_property
    def frequencies(self) -> tuple[Array, Array]:
        """Of the intensity's half spectrum, down and across, in cycles a λ·F: the optical cut-off is 1."""
        period = self.grid.diameter_px * self.window.stretch
        down, across = (f(self.nodes) * self.nodes / period for f in (np.fft.fftfreq, np.fft.rfftfreq))
        return down[:, None], across[None, :]
