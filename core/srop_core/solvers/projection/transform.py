"""From the map's grid to camera pixels and back, in single precision and without new frames in the loop."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.fft

from srop_core.arrays import Array

THREADED_FROM_PX = 400  # smaller transforms end before a second thread has started


class Transform(Protocol):
    """Part of a unitary Fourier transform. Each result is overwritten by the next call."""

    offsets_px: tuple[Array, Array]  # of the far field's rows and columns from the optical axis
    complete: bool  # whether the far field holds all of the light

    def forward(self, field: Array, factor: Array) -> Array:
        """The far field of `field × factor`: (frames, rows, columns)."""

    def backward(self, far: Array) -> Array:
        """The adjoint. It may destroy `far`."""


def transform_for(size: int, period_px: float, frames: int, reach_px: tuple[range, range]) -> Transform:
    """The fastest transform of a `size` square grid whose image repeats every `period_px` pixels.

    `reach_px` is the frames' rows and columns, counted from the optical axis. At most one period of them is used.
    """
    whole = round(period_px)
    exact = abs(period_px - whole) < 0.01
    rows, columns = (_one_period(reach, whole if exact else math.floor(period_px)) for reach in reach_px)
    if exact and whole >= size and scipy.fft.next_fast_len(whole) == whole:
        return PaddedFft(size, frames, whole, (rows, columns))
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
        self._size = size
        self._far = np.empty((frames, period_px, period_px), np.complex64)
        self._workers = -1 if frames * period_px**2 >= THREADED_FROM_PX**2 else 1

    def forward(self, field: Array, factor: Array) -> Array:
        size, far = self._size, self._far
        far.fill(0)
        np.multiply(field, factor, out=far[:, :size, :size])
        self._in_place(scipy.fft.fft, far[:, :, :size], 1)
        self._in_place(scipy.fft.fft, far, 2)
        return far

    def backward(self, far: Array) -> Array:
        size = self._size
        self._in_place(scipy.fft.ifft, far, 2)
        self._in_place(scipy.fft.ifft, far[:, :, :size], 1)
        return far[:, :size, :size]

    def _in_place(self, function: Callable[..., Array], values: Array, axis: int) -> None:
        result = function(values, axis=axis, norm="ortho", overwrite_x=True, workers=self._workers)
        if not np.may_share_memory(result, values):  # scipy works in place today, but does not promise to
            values[...] = result


class MatrixDft:
    """Two matrix products, for a period that is not a whole number of pixels."""

    complete = False

    def __init__(self, size: int, frames: int, period_px: float, window: tuple[range, range]) -> None:
        self.offsets_px = np.array(window[0]), np.array(window[1])
        # Under one pixel per λ·F, pupil pixels a period apart fall on each other, and the transform would gain energy.
        scale = 1 / math.sqrt(period_px * math.ceil(size / period_px))
        self._rows, columns = (
            (scale * np.exp(-2j * np.pi / period_px * np.outer(offsets, np.arange(size)))).astype(np.complex64)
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


def _stacked(frames: Array) -> Array:
    """All frames as one tall matrix: a single large product is faster than many small ones."""
    return frames.reshape(-1, frames.shape[-1])
