"""From the map's grid to camera pixels and back, in single precision and without new frames in the loop."""

import math
from collections.abc import Callable
from itertools import product
from typing import Protocol

import numpy as np
import scipy.fft

from srop_core.arrays import Array
from srop_core.model.fourier import convolved, padded, transformed
from srop_core.threads import shared
from srop_core.workers import core_count

THREADED_FROM_PIXELS = 400**2  # smaller jobs end before a second thread has started
STRIP_PIXELS = 2**16
CHIRPED_FROM_SIZE = 200  # below this grid size, matrix products are faster than three times as many FFTs


def summed_over_strips(function: Callable[..., float], first: Array, *others: Array | None) -> float:
    """Call `function` on matching strips of (frames, rows, columns) arrays. Those with one row are broadcast."""
    if first.size < THREADED_FROM_PIXELS:
        return function(first, *others)
    frames, rows, columns = first.shape
    height = max(1, STRIP_PIXELS // columns)

    def on_strip(place: tuple[int, int]) -> float:
        frame, top = place

        def cut(values: Array) -> Array:
            return values[frame] if values.shape[1] == 1 else values[frame, top : top + height]

        return function(*(None if values is None else cut(values) for values in (first, *others)))

    return sum(shared(on_strip, list(product(range(frames), range(0, rows, height)))))


class Transform(Protocol):
    """Part of a Fourier transform, up to a fixed phase at each camera pixel. The next call may overwrite a result."""

    offsets_px: tuple[Array, Array]  # of the far field's rows and columns from the optical axis
    complete: bool  # whether the far field holds all of the light
    scale: float  # makes it unitary; left to the caller, who has a product to make anyway

    def forward(self, field: Array, factor: Array) -> Array:
        """The far field of `field × factor`: (frames, rows, columns)."""

    def backward(self, far: Array) -> Array:
        """The adjoint. It may destroy `far`."""


def transform_for(size: int, period_px: float, frames: int, reach_px: tuple[range, range]) -> Transform:
    """The fastest transform of a `size` square grid whose image repeats every `period_px` pixels.

    `reach_px` is the frames' rows and columns, counted from the optical axis. At most one period of them is used.
    """
    whole = round(period_px)
    rows, columns = (_one_period(reach, whole) for reach in reach_px)
    if abs(period_px - whole) < 0.01 and whole >= size and scipy.fft.next_fast_len(whole) == whole:
        return PaddedFft(size, frames, whole, (rows, columns))
    if size >= CHIRPED_FROM_SIZE:
        return ChirpZ(size, period_px, (rows, columns))
    return MatrixDft(size, frames, period_px, (rows, columns))


def _one_period(reach: range, period_px: int) -> range:
    start = max(reach.start, min(-(period_px // 2), reach.stop - period_px))
    return range(start, min(reach.stop, start + period_px))


class PaddedFft:
    """An FFT that skips the columns of the padding, which are zero going out and unwanted coming back."""

    complete = True

    def __init__(self, size: int, frames: int, period_px: int, window: tuple[range, range]) -> None:
        rows, columns = ((np.arange(period_px) - axis.start) % period_px + axis.start for axis in window)
        self.offsets_px = rows, columns
        self.scale = 1 / period_px
        # Long rows of a power of two would put each column into the same few lines of the cache.
        memory = np.empty((frames, period_px, period_px + 8 * (period_px > 256)), np.complex64)
        self._bytes, self._far = memory.view(np.uint8), memory[:, :, :period_px]
        self._columns, self._corner = memory[:, :, :size], memory[:, :size, :size]
        self._threads = core_count() if frames * period_px**2 >= THREADED_FROM_PIXELS else 1

    def forward(self, field: Array, factor: Array) -> Array:
        self._bytes.fill(0)
        np.multiply(field, factor, out=self._corner)
        transformed(self._columns, -2, threads=self._threads)
        return transformed(self._far, -1, threads=self._threads)

    def backward(self, far: Array) -> Array:
        if far is not self._far:
            self._far[...] = far
        transformed(self._far, -1, False, self._threads)
        transformed(self._columns, -2, False, self._threads)
        return self._corner


class MatrixDft:
    """Two matrix products, for a period that is not a whole number of pixels."""

    complete = False

    def __init__(self, size: int, frames: int, period_px: float, window: tuple[range, range]) -> None:
        self.offsets_px = np.array(window[0]), np.array(window[1])
        self.scale = _scale(size, period_px)
        self._rows, columns = (
            np.exp(-2j * np.pi / period_px * np.outer(offsets, np.arange(size))).astype(np.complex64)
            for offsets in self.offsets_px
        )
        self._columns = np.ascontiguousarray(columns.T)
        self._rows_back, self._columns_back = np.ascontiguousarray(self._rows.conj().T), columns.conj()
        self._near = np.empty((frames, size, size), np.complex64)
        self._half = np.empty((frames, len(self._rows), size), np.complex64)
        self._far = np.empty((frames, len(self._rows), len(columns)), np.complex64)

    def forward(self, field: Array, factor: Array) -> Array:
        np.matmul(self._rows, np.multiply(field, factor, out=self._near), out=self._half)
        np.matmul(_stacked(self._half), self._columns, out=_stacked(self._far))
        return self._far

    def backward(self, far: Array) -> Array:
        np.matmul(_stacked(far), self._columns_back, out=_stacked(self._half))
        return np.matmul(self._rows_back, self._half, out=self._near)


class ChirpZ:
    """Bluestein's transform, for large grids at such a period: along each axis, a convolution with a chirp."""

    complete = False

    def __init__(self, size: int, period_px: float, window: tuple[range, range]) -> None:
        self.offsets_px = np.array(window[0]), np.array(window[1])
        self.scale, self._size = _scale(size, period_px), size
        index, chirps, self._kernels = np.arange(size), [], []
        for axis in window:
            lags = np.arange(scipy.fft.next_fast_len(size + len(axis)))
            lags[len(axis) :] -= len(lags)
            self._kernels.append(np.exp(1j * np.pi / period_px * lags**2).astype(np.complex64))
            chirps.append(np.exp(-1j * np.pi / period_px * index * (index + 2 * axis.start)))
        self._chirp = np.outer(*chirps).astype(np.complex64)

    def forward(self, field: Array, factor: Array) -> Array:
        half = _convolved(field * self._chirp * factor, self._kernels[0], -2)[:, : len(self.offsets_px[0])]
        return _convolved(half, self._kernels[1], -1)[:, :, : len(self.offsets_px[1])]

    def backward(self, far: Array) -> Array:
        rows, columns = (np.roll(kernel[::-1], 1).conj() for kernel in self._kernels)
        half = _convolved(far, columns, -1)[:, :, : self._size]
        return _convolved(half, rows, -2)[:, : self._size] * self._chirp.conj()


def _convolved(values: Array, kernel: Array, axis: int) -> Array:
    return convolved(padded(values, axis, len(kernel)), kernel, axis, core_count())


def _scale(size: int, period_px: float) -> float:
    """Under one pixel per λ·F, pupil pixels a period apart fall on each other, and the transform would gain energy."""
    return 1 / (period_px * math.ceil(size / period_px))


def _stacked(frames: Array) -> Array:
    """All frames as one tall matrix: a single large product is faster than many small ones."""
    return frames.reshape(-1, frames.shape[-1])
