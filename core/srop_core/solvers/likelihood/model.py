"""The forward model, its adjoint and its Jacobian.

The pupil is padded to twice its width, so its transform samples the intensity at the Nyquist rate. One real matrix
for each axis then interpolates that to the camera's pixels. Image scale, pixel area, binning and blur all live in
those matrices, exactly, at any sampling.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from srop_core.arrays import Array, Mask
from srop_core.optics import zernike
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.grid import Grid, binned
from srop_core.optics.propagation import colours
from srop_core.optics.pupil import Bench
from srop_core.solvers.likelihood.background import Background
from srop_core.solvers.likelihood.parameters import FIRST_NOLL, LIGHT_SIGMAS, Layout
from srop_core.solvers.likelihood.view import View

_GRID_SIZES = (32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
_MARGIN_PX = 3  # room for the sharpened edge


def grid_for(width_px: float, sampling: float) -> Grid:
    """The smallest quick grid whose image repeats no sooner than `width_px`, or else the largest."""
    size = next((size for size in _GRID_SIZES if (size - _MARGIN_PX) * sampling >= width_px), _GRID_SIZES[-1])
    return Grid(size, size - _MARGIN_PX)


class KnownPupil(NamedTuple):
    inside: Mask
    amplitude: Array  # of unit power
    diversity_rad: Array
    steps_rad: Array  # each frame's defocus less the mean of all


@lru_cache(maxsize=8)
def known_pupil(bench: Bench, grid: Grid) -> KnownPupil:
    factor = max(1, min(4, 512 // grid.size))
    cover = np.pad(binned(bench.coverage(grid.finer(factor)), factor), 1)
    # Averaging over a pixel dims the wave from the rim. Taking off a 24th of the Laplacian restores it.
    around = cover[:-2, 1:-1] + cover[2:, 1:-1] + cover[1:-1, :-2] + cover[1:-1, 2:]
    amplitude = (cover[1:-1, 1:-1] * (1 + 4 / 24) - around / 24) * bench.illumination(grid)
    defocus = np.array(bench.setup.diversity.defocus)
    return KnownPupil(
        cover[1:-1, 1:-1] >= min(0.5, cover.max()),
        (amplitude / np.linalg.norm(amplitude)).astype(np.float32),
        bench.diversity_rad(grid).astype(np.float32),
        np.multiply.outer(defocus - defocus.mean(), bench.defocus_shape_rad(grid)).astype(np.float32),
    )


class _Axis:
    """The matrices from intensity samples to pixels along one axis, for each colour."""

    def __init__(self, offsets_px: Array, period_px: Array, size: int, pixel_px: int, variance_px2: float) -> None:
        self._nodes = 2 * size
        self._frequency = (np.arange(size) / period_px[:, None, None, None]).astype(np.float32)
        self._turn = np.float32(-2 * np.pi) * offsets_px.astype(np.float32)[:, None] * self._frequency
        self._spread = np.float32(-2 * np.pi**2) * self._frequency**2
        self._variance_px2, self._pixel_px = variance_px2, pixel_px
        self._box = np.sinc(self._frequency * pixel_px)
        # Past half a period lies the next copy of the spot, which is not real.
        within = (abs(offsets_px)[:, None] < 0.55 * period_px.min()).astype(np.float32)
        self._wave = phasor(self._turn, within * np.exp(np.minimum(self._spread * variance_px2, 3)))
        self.matrix = fft.irfft(self._wave * self._box, self._nodes)

    def derivatives(self) -> tuple[Array, Array]:
        """Of the matrix, by the logarithm of the period and by the variance."""
        box_change = self._box - np.cos(np.float32(np.pi * self._pixel_px) * self._frequency)
        factor = np.empty_like(self._wave)
        factor.real = box_change - 2 * self._variance_px2 * self._spread * self._box
        factor.imag = -self._turn * self._box
        by_scale = fft.irfft(self._wave * factor, self._nodes)
        return by_scale, fft.irfft(self._wave * (self._box * self._spread), self._nodes)


def phasor(angle_rad: Array, modulus: Array) -> Array:
    """modulus × exp(i angle) in complex64, several times faster than `np.exp`."""
    result = np.empty(angle_rad.shape, np.complex64)
    np.multiply(np.cos(angle_rad), modulus, out=result.real)
    np.multiply(np.sin(angle_rad), modulus, out=result.imag)
    return result


@dataclass(eq=False)
class Image:
    """One evaluation. Pupil and far-field arrays are (colours, frames, ...)."""

    field: Array
    far: Array
    intensity: Array
    slant: float
    axes: tuple[_Axis, _Axis]
    half_done: Array  # the intensity with its columns brought to pixels
    gains: Array
    spot_adu: Array
    signal_adu: Array  # the spot and the background


class Model:
    """Predicts one view of the frames from the smooth unknowns and, optionally, local phase and opacity maps."""

    def __init__(self, bench: Bench, view: View, layout: Layout, grid: Grid, background: Background) -> None:
        self.view, self.layout, self.grid, self._background = view, layout, grid, background
        self.sampling = bench.geometry.sampling
        self.pupil = known_pupil(bench.optical_part, grid)
        optics = bench.setup.optics
        self._colours = colours(optics.wavelength_nm, optics.bandwidth_nm, spot_radius_px(bench.setup) / self.sampling)
        self._per_colour = (1 / self._colours).astype(np.float32)[:, None, None, None]
        self._period_px = grid.diameter_px * self.sampling * self._colours
        self._terms = zernike.basis(layout.last_noll, grid).reshape(layout.last_noll, -1)
        self._light = self._terms[[noll - 1 for noll in LIGHT_SIGMAS]]
        self._axes_key: tuple[float, ...] = ()

    def _axes(self, x: Array) -> tuple[_Axis, _Axis]:
        scale, (blur, skew) = x[self.layout.scale].item(), x[self.layout.blur].tolist()
        if self._axes_key != (scale, blur, skew):
            period, view = self._period_px * math.exp(np.clip(scale, -1, 1)), self.view
            rows, columns = (
                _Axis(offsets, period, self.grid.size, view.binning, variance * self.sampling**2 + view.softening_px**2)
                for offsets, variance in zip(view.offsets_px, (blur + skew, blur - skew), strict=True)
            )
            self._axes_key, self._last_axes = (scale, blur, skew), (rows, columns)
        return self._last_axes

    def log_amplitude(self, x: Array) -> Array:
        """The logarithm of the fitted over the declared field amplitude, flux included. It is linear in `x`."""
        light = x[self.layout.light].astype(np.float32) @ self._light
        return light.reshape(self.grid.size, -1) + np.float32(x[self.layout.flux].mean() / 2)

    def log_amplitude_adjoint(self, by_map: Array) -> Array:
        gradient = np.zeros(self.layout.size)
        gradient[self.layout.light] = self._light @ by_map.ravel()
        gradient[self.layout.flux] = by_map.sum() / (2 * self.layout.frames)
        return gradient

    @cached_property
    def overlap(self) -> Array:
        """Mean products of the terms past focus over the aperture. Only on a disc are they orthogonal."""
        terms = self._terms[:, self.pupil.inside.ravel()]
        products = (terms @ terms.T).astype(float) / terms.shape[1]
        low, high = slice(FIRST_NOLL), slice(FIRST_NOLL, None)
        return products[high, high] - products[high, low] @ np.linalg.pinv(products[low, low]) @ products[low, high]

    @cached_property
    def _slant_exponent(self) -> Array:
        """−4π² f_row f_column inside the cut-off: the one part of a Gaussian blur that does not separate."""
        nodes = 2 * self.grid.size
        down, across = (f(nodes) * nodes / self.grid.diameter_px for f in (np.fft.fftfreq, np.fft.rfftfreq))
        within = np.add.outer(down**2, across**2) < 1
        return (-4 * np.pi**2 * np.outer(down, across) * within).astype(np.float32)

    def _slanted(self, intensity: Array, slant: float) -> Array:
        return fft.irfft2(fft.rfft2(intensity) * np.exp(slant * self._slant_exponent)) if slant else intensity

    def _by_slant(self, intensity: Array) -> Array:
        return fft.irfft2(fft.rfft2(intensity) * self._slant_exponent)

    def _transform(self, field: Array) -> Array:
        nodes = 2 * self.grid.size
        return fft.fft(fft.fft(field, nodes, axis=-2), nodes, axis=-1, overwrite_x=True)

    def forward(self, x: Array, local_rad: Array | None = None, opacity: Array | None = None) -> Image:
        layout, size = self.layout, self.grid.size
        single = x.astype(np.float32)
        phase = single[layout.phase] @ self._terms[FIRST_NOLL - 1 :]
        phase = phase + single[layout.tilt].reshape(-1, 2) @ self._terms[1:3]
        phase = phase.reshape(-1, size, size) + self.pupil.diversity_rad
        if layout.frames > 1:
            phase += single[layout.travel] * self.pupil.steps_rad
        if local_rad is not None:
            phase += local_rad
        light = np.minimum(single[layout.light] @ self._light, 5).reshape(size, size)
        field = phasor(phase * self._per_colour, self.pupil.amplitude * np.exp(light))
        far = self._transform(field if opacity is None else field * (1 - opacity))
        intensity = np.square(far.real)
        intensity += np.square(far.imag)
        slant = float(np.clip(x[layout.slant][0], -0.5, 0.5))
        intensity = self._slanted(intensity, slant)
        rows, columns = axes = self._axes(x)
        half_done = intensity @ columns.matrix.mT
        flux = np.exp(np.minimum(x[layout.flux], 60))
        gains = np.outer(self._period_px**-2 / len(self._colours), flux).astype(np.float32)[:, :, None, None]
        spot = _colour_sum(rows.matrix @ half_done * gains)
        return Image(field, far, intensity, slant, axes, half_done, gains, spot, spot + self._background.adu(single))

    def backward(
        self, image: Image, by_signal: Array, free: Mask, opacity: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """From a cost's derivative by the signal to those by the unknowns, the local phase and the opacity."""
        layout, size = self.layout, self.grid.size
        rows, columns = image.axes
        gradient = np.zeros(layout.size)
        flat = by_signal.reshape(layout.frames, -1)
        self._background.fill_gradient(gradient, by_signal)
        gradient[layout.flux] = np.vecdot(flat, image.spot_adu.reshape(flat.shape))
        scaled = by_signal * image.gains
        by_half = rows.matrix.mT @ scaled
        if free[layout.scale].any() or free[layout.blur].any():
            by_matrices = (scaled @ image.half_done.mT).sum(1), (by_half.mT @ image.intensity).sum(1)
            (row_scale, row_blur), (column_scale, column_blur) = (
                [np.vdot(by_matrix, change) for change in axis.derivatives()]
                for by_matrix, axis in zip(by_matrices, image.axes, strict=True)
            )
            gradient[layout.scale] = row_scale + column_scale
            gradient[layout.blur] = np.array([row_blur + column_blur, row_blur - column_blur]) * self.sampling**2
        by_intensity = by_half @ columns.matrix
        if free[layout.slant].any():
            gradient[layout.slant] = np.vdot(by_intensity, self._by_slant(image.intensity))
        back = fft.ifft(image.far * self._slanted(by_intensity, image.slant), axis=-1, norm="forward", overwrite_x=True)
        back = fft.ifft(back[..., :size], axis=-2, norm="forward", overwrite_x=True)[..., :size, :]
        product = back * image.field.conj()
        by_clear = 2 * product.real.sum((0, 1))
        by_phase = _colour_sum(product.imag * (2 * self._per_colour))
        by_light = by_clear
        if opacity is not None:
            by_light, by_phase = by_clear * (1 - opacity), by_phase * (1 - opacity)
        by_common = by_phase.sum(0)
        gradient[layout.phase] = self._terms[FIRST_NOLL - 1 :] @ by_common.ravel()
        gradient[layout.tilt] = (by_phase.reshape(layout.frames, -1) @ self._terms[1:3].T).ravel()
        gradient[layout.travel] = np.vdot(by_phase, self.pupil.steps_rad)
        gradient[layout.light] = self._light @ by_light.ravel()
        return gradient, by_common, -by_clear

    def jacobian(self, image: Image, frame: int, wanted: Array) -> Array:
        """One frame's signal by each of `layout.of_frame(frame)`, as rows. Rows that are not `wanted` may be zero."""
        layout, size = self.layout, self.grid.size
        pick = np.s_[:, frame : frame + 1]
        rows, columns = image.axes
        result = np.zeros((layout.shared + 4, *image.spot_adu.shape[1:]), np.float32)
        conjugate, gains = image.far[pick].conj(), image.gains[pick]
        batch = max(1, 2**15 // size**2)  # small enough to stay in the cache
        phase_rows = np.r_[layout.phase, layout.travel, layout.shared, layout.shared + 1]
        phase_shapes = [*self._terms[FIRST_NOLL - 1 :], self.pupil.steps_rad[frame].ravel(), *self._terms[1:3]]
        for index, shapes, part, factor in (
            (phase_rows, phase_shapes, np.imag, -2 * gains * self._per_colour),
            (np.r_[layout.light], self._light, np.real, 2 * gains),
        ):
            needed = np.flatnonzero(wanted[index])
            for start in range(0, len(needed), batch):
                some = needed[start : start + batch]
                change = self._transform(image.field[pick] * np.reshape([shapes[k] for k in some], (-1, size, size)))
                change *= conjugate
                half_done = np.ascontiguousarray(part(change)) @ columns.matrix.mT
                result[index[some]] = _colour_sum(rows.matrix * factor @ half_done)
        if wanted[layout.scale].any() or wanted[layout.blur].any():
            rows_done = rows.matrix @ image.intensity[pick]
            row_scale, row_blur = (_colour_sum(d @ image.half_done[pick] * gains)[0] for d in rows.derivatives())
            column_scale, column_blur = (_colour_sum(rows_done @ d.mT * gains)[0] for d in columns.derivatives())
            result[layout.scale] = row_scale + column_scale
            result[layout.blur] = np.array([row_blur + column_blur, row_blur - column_blur]) * self.sampling**2
        if wanted[layout.slant].any():
            result[layout.slant] = _colour_sum(
                rows.matrix @ self._by_slant(image.intensity[pick]) @ columns.matrix.mT * gains
            )
        result[-2] = image.spot_adu[frame]
        self._background.fill_jacobian(result, wanted)
        return result.reshape(len(result), -1)


def _colour_sum(values: Array) -> Array:
    return values[0] if len(values) == 1 else values.sum(0)
