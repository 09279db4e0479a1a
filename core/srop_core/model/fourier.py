"""Fourier transforms for inner loops. ducc0's take a third less time than SciPy's, and far less on small arrays."""

import numpy as np
from ducc0 import fft

from srop_core.arrays import Array


def phasor_of(phase_rad: Array) -> Array:
    """exp(i phase) in complex64. Real float32 sines are several times faster than a complex exponential."""
    phase_rad, phasor = np.asarray(phase_rad, np.float32), np.empty(phase_rad.shape, np.complex64)
    np.cos(phase_rad, out=phasor.real)
    np.sin(phase_rad, out=phasor.imag)
    return phasor


def padded(values: Array, axis: int, length: int, start: int = 0) -> Array:
    """A copy amid zeros, from `start` on along an axis."""
    shape = [*values.shape]
    shape[axis], end = length, start + shape[axis]
    result = np.zeros(shape, values.dtype)
    result.swapaxes(axis, -1)[..., start:end] = values.swapaxes(axis, -1)
    return result


def transformed(values: Array, axis: int, forward: bool = True, threads: int = 1) -> Array:
    """The discrete Fourier transform or its adjoint, in place and unscaled."""
    return fft.c2c(values, (axis,), forward, out=values, nthreads=threads)


def harmonics_of(values: Array) -> Array:
    """The half spectrum of each real row."""
    return fft.r2c(values, (-1,))


def from_harmonics(harmonics: Array, length: int) -> Array:
    """Its inverse, where harmonics past those given are zero."""
    return fft.c2r(padded(harmonics, -1, length // 2 + 1), (-1,), length, forward=False, inorm=2)


def convolved(values: Array, kernel: Array, axis: int, threads: int = 1) -> Array:
    """The circular convolution along an axis, in place."""
    return fft.convolve_axis(values, values, values.ndim + axis, kernel, threads)
