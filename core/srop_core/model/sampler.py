"""From the intensity at the Nyquist rate to the camera's pixels.

One real matrix for each axis does it. Image scale, pixel area, binning and Gaussian blur all live in those matrices,
exactly, at any sampling. Intensities are (colours, frames, nodes, nodes), with the spot in the middle.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from srop_core.arrays import Array
from srop_core.model.fourier import from_harmonics, harmonics_of, padded, phasor_of
from srop_core.model.observation import ModelGrid

OF_SAMPLER = SCALE, BLUR, ASPECT = "scale", "blur", "aspect"  # the components whose unknowns act here
Spectrum = Sequence[tuple[float, float]]  # each wavelength over the central one, and its share of the light
_BLUR_SIGMAS = 3.5  # from further away, blur brings no light
_FADING_NODES = 7  # past the cutout; with these, the crop changes a spot by less than 1e-4 of its peak


class _Harmonics:
    """Of the image along either axis: (wavelengths, 1, 1, harmonics)."""

    def __init__(self, model_grid: ModelGrid, wavelengths: Spectrum, scale: float) -> None:
        ratios, shares = np.array(wavelengths).T.reshape(2, -1, 1, 1, 1)
        declared_px = ratios * (model_grid.grid.diameter_px * model_grid.sampling)
        self.period_px, self.signs = float(declared_px.min()) * scale, np.sign(shares)  # the shortest
        self.turn = np.arange(model_grid.harmonics) * (2 * np.pi / scale / declared_px)  # rad a pixel
        self.spread = -0.5 * self.turn**2
        half_pixel = self.turn * (model_grid.cutout.binning / 2) + 1e-20
        self.box, self.edge = np.sin(half_pixel) / half_pixel, np.cos(half_pixel)
        self.weight = np.ones_like(self.turn) * np.sqrt(abs(shares)) / declared_px
        self.weight[..., 1::2] *= -1  # as the spot lies in the middle of the nodes


class _AxisMatrix:
    def __init__(
        self, model_grid: ModelGrid, harmonics: _Harmonics, axis: int, variance_px2: float, cropped: bool
    ) -> None:
        offsets_px, weight = model_grid.cutout.offsets_px[axis], harmonics.weight * harmonics.signs**axis
        self._harmonics, self._variance_px2, self._nodes = harmonics, variance_px2, model_grid.nodes
        self._offsets_px, furthest_px = offsets_px.astype(np.float32)[:, None], max(-offsets_px[0], offsets_px[-1])
        self._envelope = np.exp(np.minimum(harmonics.spread * variance_px2, 3)) * weight
        self._wave = phasor_of(self._offsets_px * (-harmonics.turn).astype(np.float32))
        own_px = 0.55 * harmonics.period_px  # past it lies the spot's next copy, which is not real
        if furthest_px >= own_px:
            self._wave[..., abs(offsets_px) >= own_px, :] = 0
        reach_px = furthest_px + model_grid.cutout.binning / 2 + _BLUR_SIGMAS * math.sqrt(max(variance_px2, 0))
        middle = self._nodes // 2
        half = math.ceil(reach_px * self._nodes / harmonics.period_px + _FADING_NODES / model_grid.band)
        self.span, self._fade = slice(0, self._nodes), np.ones(self._nodes, np.float32)
        if cropped and half < middle:
            self.span, self._fade = slice(middle - half, middle + half + 1), _fading(2 * half + 1)
        self.matrix = self._on_nodes(self._wave * (self._envelope * harmonics.box).astype(np.complex64))

    @cached_property
    def _changes(self) -> Array:
        """The harmonics' derivatives: by the scale, without and with the pixel's offset, and by the variance."""
        own = self._harmonics
        widening = own.box * own.spread
        by_scale = own.box - own.edge - 2 * self._variance_px2 * widening
        return (self._envelope * np.array([by_scale, 1j * own.turn * own.box, widening])).astype(np.complex64)

    @cached_property
    def jacobian(self) -> Array:
        """Of the matrix, by the logarithm of the scale and by the variance."""
        plain, by_offset, by_variance = self._changes
        return self._on_nodes(np.array([(plain + by_offset * self._offsets_px) * self._wave, by_variance * self._wave]))

    def adjoint(self, by_matrix: Array) -> Array:
        """A cost's gradient by the same two, at a third of the price."""
        whole = padded(by_matrix * self._fade, -1, self._nodes, self.span.start)
        by_wave = harmonics_of(whole)[:, None, :, : self._wave.shape[-1]].conj() * self._wave
        by_wave[..., 0] /= 2  # the others stand for their mirror images too
        plain, _, by_variance = (self._changes * by_wave.sum(-2, keepdims=True)).real.reshape(3, -1).sum(1)
        by_offset = (self._changes[1] * (self._offsets_px.T.astype(np.complex64) @ by_wave)).real.sum()
        return np.array([plain + by_offset, by_variance]) * (2 / self._nodes)

    def _on_nodes(self, harmonics: Array) -> Array:
        return from_harmonics(harmonics, self._nodes)[..., self.span] * self._fade


@lru_cache(maxsize=64)
def _fading(count: int) -> Array:
    """A cut would ring all over the window."""
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 1
    return (np.sin(np.pi / 2 * np.minimum(from_end / _FADING_NODES, 1)) ** 2).astype(np.float32)


class Sampler:
    """`key` is the scale's logarithm, the mean variance of both axes and half of rows less columns, in (λ·F)², and the
    logarithm of a pixel's height over its width.

    If `cropped`, it takes only the `spans` of the nodes whose light reaches the cutout, often a third of them.
    """

    def __init__(self, model_grid: ModelGrid, wavelengths: Spectrum, key: tuple[float, ...], cropped: bool) -> None:
        self._px2, (scale, blur, skew, aspect) = model_grid.sampling**2, key
        across = _Harmonics(model_grid, wavelengths, math.exp(scale := min(max(scale, -1), 1)))
        harmonics = _Harmonics(model_grid, wavelengths, math.exp(scale - aspect)) if aspect else across, across
        softening_px2 = model_grid.cutout.softening_px**2
        self._rows, self._columns = (
            _AxisMatrix(model_grid, harmonics[axis], axis, variance * self._px2 + softening_px2, cropped)
            for axis, variance in enumerate((blur + skew, blur - skew))
        )
        self.spans = self._rows.span, self._columns.span

    def across(self, intensity: Array) -> Array:
        """The first half: columns brought to pixels."""
        matrix = self._columns.matrix
        if len(matrix) > 1:
            return intensity @ matrix.mT
        flat = intensity.reshape(-1, intensity.shape[-1]) @ matrix[0, 0].T  # quicker than a stack of products
        return flat.reshape(*intensity.shape[:-1], -1)

    def down(self, half_done: Array) -> Array:
        """The second half, and the sum over wavelengths."""
        return _wavelength_sum(self._rows.matrix @ half_done)

    def adjoint(self, by_light: Array, intensity: Array, half_done: Array, own: bool) -> tuple[Array, list[Array]]:
        """A cost's gradient over the intensity and, with `own`, over the two matrices."""
        by_half = self._rows.matrix.mT @ by_light
        by_matrices = [_frame_sum(by_light @ half_done.mT), _frame_sum(by_half.mT @ intensity)] if own else []
        return by_half @ self._columns.matrix, by_matrices

    def gradients(self, by_rows: Array, by_columns: Array) -> dict[str, Array]:
        """From the gradient over the matrices to that by scale and blur."""
        return self._named(self._rows.adjoint(by_rows), self._columns.adjoint(by_columns))

    def jacobian(self, intensity: Array, half_done: Array) -> dict[str, Array]:
        """The light's derivatives by scale and blur."""
        rows = _wavelength_sum(self._rows.jacobian @ half_done)
        return self._named(rows, _wavelength_sum(self._rows.matrix @ intensity @ self._columns.jacobian.mT))

    def _named(self, rows: Array, columns: Array) -> dict[str, Array]:
        blur = np.array([rows[1] + columns[1], rows[1] - columns[1]]) * np.float32(self._px2)
        return {SCALE: rows[:1] + columns[:1], BLUR: blur, ASPECT: -rows[:1]}


def _wavelength_sum(values: Array) -> Array:
    return values[..., 0, :, :, :] if values.shape[-4] == 1 else values.sum(-4)


def _frame_sum(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values.sum(1)
