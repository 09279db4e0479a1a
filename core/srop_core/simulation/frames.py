"""Simulated measurements of a point, a scene or a laser beam: the light on each pixel, and the camera's counts."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.beam import MAP_RADII
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.grid import Grid, binned
from srop_core.optics.propagation import colours, transform_matrix
from srop_core.optics.pupil import Bench
from srop_core.settings import Scene, Setup, SetupArrays
from srop_core.simulation.samples import aberration_rad, sample_rad

MOST_FRAME_PIXELS = 2**27
MOST_PUPIL_PIXELS = 2**25
MOST_PRODUCTS = 1e11
SCENE_FIELD = 96  # the side of a scene's frame, in λ·F: room for 12 rad of defocus
SIZES = 0.8, 14.0  # the least and greatest half width of a patch, in λ·F
LAYERS = 3.0  # of patches over each point, so that little of the ground is left
GROUND = 0.05  # of the brightest patch
_MOST_SCENE_PIXELS = 2**23  # each is lit and goes through a transform, unlike those round a spot
_BEAM_RADII, _BEAM_FRAME_PX = 3.0, (320, 320)  # how far a laser's far field is followed, and its usual frame
_WINGS = 20  # λ·F round the geometric blur: all but 1 % of a spot's light


def layout(bench: Bench, scene: Scene) -> tuple[tuple[int, int], tuple[float, float]]:
    """The frame's shape, and the row and column on which an untilted spot is centred."""
    axis = bench.setup.camera.axis_px
    side = max(16, round(bench.grid.diameter_px * bench.geometry.sampling))
    if scene.frame_px:
        rows, columns = map(round, scene.frame_px)
    else:  # a declared axis may belong to a larger camera
        rows, columns = (side if place < 0.75 * side else round(place) + side // 2 for place in axis or (0, 0))
    row, column = np.add(axis or (rows // 2, columns // 2), scene.off_centre_px).tolist()
    if not (0 <= row < rows and 0 <= column < columns):
        raise InputError(
            f"axis_px and off_centre_px put the spot at row {row:g}, column {column:g}, outside the frame of "
            f"{rows} × {columns}: move it in, or enlarge frame_px."
        )
    return (rows, columns), (row, column)


def refuse_large_frames(frames: int, rows: int, columns: int, most: int = MOST_FRAME_PIXELS) -> None:
    """Before anything is allocated."""
    if frames * rows * columns > most:
        raise InputError(
            f"{frames} × {rows} × {columns} pixels are more than the {most / 1e6:.0f} million that "
            "can be simulated: give a smaller frame_px, or fewer defocus values."
        )


class Imager:
    """Images phases on a grid `factor` times finer than the map's. A factor of 1 is the paper's ideal model.

    Construction refuses what is too large, before anything is allocated.
    """

    def __init__(
        self, bench: Bench, scene: Scene, factor: int, dtype: type[np.complexfloating] = np.complex128
    ) -> None:
        self.grid = grid = bench.grid.finer(factor)
        self.shape, centre_px = layout(bench, scene)
        optics, sampling, radius_px = bench.setup.optics, bench.geometry.sampling, spot_radius_px(bench.setup)
        self._colours = colours(optics.wavelength_nm, optics.bandwidth_nm, radius_px).tolist()
        # Gauss-Legendre points integrate over a pixel far better than as many evenly spaced ones.
        nodes, weights = np.polynomial.legendre.leggauss(1 if factor == 1 else max(2, math.ceil(4 / sampling)))
        self._points = len(nodes)

        # A sampled pupil's image repeats. One period of it is light, and the rest of a large frame stays dark.
        period_px = max(1, round(grid.diameter_px * sampling * min(self._colours)))
        starts = [round(centre) - period_px // 2 for centre in centre_px]
        self.lit = tuple(slice(max(0, at), min(n, at + period_px)) for at, n in zip(starts, self.shape, strict=True))
        self._refuse_too_large(len(bench.setup.diversity.defocus))
        if radius_px > period_px / 2:
            raise InputError("The defocused spot is too wide to simulate: raise oversampling, or defocus less.")

        def matrix(lit: slice, centre: float, colour: float) -> Array:
            offsets_px = np.add.outer(nodes / 2, np.arange(lit.start, lit.stop) - centre).ravel()
            scale = np.repeat(np.sqrt(weights / 2), lit.stop - lit.start)[:, None]
            return (scale * transform_matrix(offsets_px, grid, sampling * colour)).astype(dtype)

        self._matrices = [list(map(matrix, self.lit, centre_px, [colour] * 2)) for colour in self._colours]
        bench.inside()  # refuses a closed aperture
        amplitude, self._real = bench.amplitude(grid, grey=factor > 1), np.finfo(dtype).dtype
        if not amplitude.any():
            raise InputError("No light passes the aperture: check mask_file against illumination_file.")
        self._amplitude = (amplitude / np.linalg.norm(amplitude)).astype(self._real)
        self._diversity_rad = bench.diversity_rad(grid).astype(self._real)

    def light(self, phase_rad: Array) -> Array:
        """The share of the unobstructed beam on each pixel of `lit`: (frames, rows, columns)."""
        height, width = (lit.stop - lit.start for lit in self.lit)
        light = np.zeros((len(self._diversity_rad), height, width), self._real)
        for image, known_rad in zip(light, self._diversity_rad, strict=True):
            total_rad = known_rad + phase_rad.astype(self._real)
            for colour, (rows, columns) in zip(self._colours, self._matrices, strict=True):
                field = self._amplitude * (np.cos(total_rad / colour) + 1j * np.sin(total_rad / colour))
                for part in np.split(rows @ field, self._points):
                    far = part @ columns.T
                    image += (far.real**2 + far.imag**2).reshape(height, self._points, width).sum(1)
        return light / len(self._colours)

    def _refuse_too_large(self, frames: int) -> None:
        size, (rows, columns) = self.grid.size, self.shape
        refuse_large_frames(frames, rows, columns)
        height, width = (self._points * (lit.stop - lit.start) for lit in self.lit)
        products = frames * len(self._colours) * height * size * (size + width)
        held = max(frames * size**2, len(self._colours) * (height + width) * size)
        if held > MOST_PUPIL_PIXELS or products > MOST_PRODUCTS:
            raise InputError(
                f"A pupil of {size} × {size} pixels is too large to simulate on {frames} × {rows} × {columns} camera "
                "pixels: lower oversampling, diameter_px or frame_px."
            )


def patchwork(shape: tuple[int, int], sampling: float, rng: np.random.Generator) -> Array:
    """Discs and bars that hide each other, at a mean of 1. Like most real scenes, it has edges at every scale."""
    picture, covered_px2 = np.full(shape, GROUND), 0.0
    while covered_px2 < LAYERS * picture.size:
        half_px = max(sampling / rng.uniform(1 / SIZES[1], 1 / SIZES[0]), 1.0)
        centre = rng.uniform(0, shape)
        box = tuple(slice(max(0, int(at - 1.5 * half_px)), int(at + 1.5 * half_px) + 1) for at in centre)
        part = picture[box]
        rows, columns = np.indices(part.shape)
        place = (rows + box[0].start - centre[0] + 1j * (columns + box[1].start - centre[1])) / half_px
        place *= np.exp(1j * rng.uniform(0, np.pi))
        inside = abs(place) < 1 if rng.random() < 0.5 else (abs(place.real) < 1) & (abs(place.imag) < 0.4)
        part[inside] = GROUND + (1 - GROUND) * rng.random() ** 3
        covered_px2 += max(int(inside.sum()), 1)
    return picture / picture.mean()


def seen_through(picture: Array, spots: Array) -> Array:
    """Only the pixels that get all their light from within the picture, which is therefore larger by a spot's width."""
    shape = [fft.next_fast_len(length, real=True) for length in picture.shape]
    images = fft.irfft2(fft.rfft2(picture, shape) * fft.rfft2(spots, shape), shape)
    return images[..., spots.shape[-2] - 1 : picture.shape[0], spots.shape[-1] - 1 : picture.shape[1]].clip(0)


def counts_adu(
    electrons: Array, lit: tuple[slice, ...], shape: tuple[int, int], scene: Scene, rng: np.random.Generator
) -> Array:
    """One exposure of a frame whose part `lit` expects `electrons`: uint8 or uint16, or float32 at a bit depth of 0."""
    if scene.noise:
        counts = rng.standard_normal(shape, np.float32) * np.float32(scene.read_noise_e)
        counts[lit] += rng.poisson(electrons)
    else:
        counts = np.zeros(shape, np.float32)
        counts[lit] = electrons
    counts /= scene.gain_e_per_adu
    counts += scene.offset_adu
    if not scene.bit_depth:
        return counts
    return np.clip(counts.round(), 0, 2**scene.bit_depth - 1).astype(np.uint8 if scene.bit_depth <= 8 else np.uint16)


class Simulation(NamedTuple):
    """`frames` is (frames, rows, columns) in counts. `truth_rad` is on the map's grid, NaN outside the pupil."""

    frames: Array
    truth_rad: Array


def simulate(setup: Setup, arrays: SetupArrays | None = None) -> Simulation:
    """The frames of `setup.simulation`, one for each defocus value, and the phase that they show."""
    bench, scene = Bench(setup, arrays or SetupArrays()), setup.simulation or Scene()
    if setup.is_beam:
        return _simulated_beam(bench, scene)
    extended = setup.source.kind == "scene"
    imager = _spot_imager(bench, scene) if extended else Imager(bench, scene, scene.oversampling)
    # Separate streams keep the object the same when the light or the camera changes.
    for_sample, for_aberration, for_noise, for_object = np.random.default_rng(scene.seed).spawn(4)
    phase = sample_rad(bench, scene, imager.grid, for_sample) + aberration_rad(scene, imager.grid, for_aberration)
    light, lit, shape = imager.light(phase), imager.lit, imager.shape
    if extended:
        light = _scene_light(bench, scene, light, for_object)
        lit, shape = (slice(None), slice(None)), light.shape[1:]
    frames = np.stack([counts_adu(scene.photons * share, lit, shape, scene, for_noise) for share in light])

    grid, factor = bench.grid, imager.grid.size // bench.grid.size
    truth = binned(phase, factor)
    truth += np.angle(binned(np.exp(1j * phase), factor) * np.exp(-1j * truth))  # right across 2π steps too
    if bench.setup.camera.axis_px and not extended:  # a spot off the declared axis is a tilt
        down, right = scene.off_centre_px
        truth += np.pi / bench.geometry.sampling * (right * grid.x - down * grid.y)
    return Simulation(frames, np.where(bench.inside(), truth, np.nan))


def beam_light(setup: Setup, scene: Scene, position_um: float, shape: tuple[int, int]) -> Array:
    """The share of a laser beam's light on each pixel of a sensor at this place, by the angular spectrum."""
    optics, pixel_um = setup.optics, (setup.optics.pixel_um or 0) / setup.optics.magnification
    wavenumber = 2e3 * np.pi * optics.index / optics.wavelength_nm
    half_angles = 2 / wavenumber / np.array(scene.waist_um)
    travel_um = position_um - (np.mean(setup.diversity.defocus) if scene.waist_at_um is None else scene.waist_at_um)
    # The plane waves must lie so close that the beam's periodic copies miss the sensor.
    reach_rad = _BEAM_RADII * half_angles.max()
    period_um = max(shape) * pixel_um + 4 * reach_rad * abs(travel_um) + 20 * max(scene.waist_um)
    size = int(np.clip(reach_rad * wavenumber * period_um / np.pi, 96, 1024))
    grid = Grid(size, size * MAP_RADII / _BEAM_RADII)
    angles = grid.axis * MAP_RADII * half_angles.max()
    u, v = angles / half_angles[0], angles[:, None] / half_angles[1]
    phase = _beam_phase_rad(scene, grid) - wavenumber * travel_um * (angles**2 + angles[:, None] ** 2) / 2
    far = np.exp(1j * phase - u**2 - v**2)
    pitches_um = pixel_um * optics.pixel_aspect, pixel_um
    rows, columns = (
        np.exp(-1j * wavenumber * pitch_um * np.outer((np.arange(2 * side) + 0.5 - side) / 2 - shift, angles))
        for side, shift, pitch_um in zip(shape, scene.off_centre_px, pitches_um, strict=True)
    )
    modes = (1 - scene.second_mode, far), (scene.second_mode, 2 * u * far)
    light = binned(np.sum([share * abs(rows @ mode @ columns.T) ** 2 for share, mode in modes if share], 0), 2)
    light *= optics.pixel_aspect
    return light * (wavenumber * (angles[1] - angles[0]) * pixel_um / (2 * np.pi)) ** 2 / np.sum(abs(far) ** 2)


def _beam_phase_rad(scene: Scene, grid: Grid) -> Array:
    return aberration_rad(scene, grid, np.random.default_rng([scene.seed, 1]))


def _simulated_beam(bench: Bench, scene: Scene) -> Simulation:
    setup, rng = bench.setup, np.random.default_rng(scene.seed)
    rows, columns = map(round, scene.frame_px or _BEAM_FRAME_PX)
    refuse_large_frames(setup.diversity.frames, rows, columns, _MOST_SCENE_PIXELS)
    light = (scene.photons * beam_light(setup, scene, at, (rows, columns)) for at in setup.diversity.defocus)
    frames = np.stack([counts_adu(one, np.s_[:, :], one.shape, scene, rng) for one in light])
    return Simulation(frames, np.where(bench.inside(), _beam_phase_rad(scene, bench.grid), np.nan))


def _spot_imager(bench: Bench, scene: Scene) -> Imager:
    """Of one point of a scene, on a frame that just holds its spot."""
    side_px = 2 * round(spot_radius_px(bench.setup) + _WINGS * bench.geometry.sampling) + 1
    centred = replace(bench, setup=bench.setup.changed(camera={"axis_px": None}))
    side_px = min(max(side_px, 17), 8191)  # what frame_px allows
    return Imager(centred, replace(scene, frame_px=(side_px, side_px), off_centre_px=(0, 0)), scene.oversampling)


def _scene_light(bench: Bench, scene: Scene, spots: Array, rng: np.random.Generator) -> Array:
    """The share of a frame's light on each of its pixels."""
    sampling = bench.geometry.sampling
    rows, columns = map(round, scene.frame_px or (max(16, SCENE_FIELD * sampling),) * 2)
    refuse_large_frames(len(spots), rows, columns, _MOST_SCENE_PIXELS)
    picture = patchwork((rows + spots.shape[1] - 1, columns + spots.shape[2] - 1), sampling, rng)
    return seen_through(picture, spots) / (rows * columns)
