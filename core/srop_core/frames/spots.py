"""Where the light is: the brightest spot of a whole frame, and the centre and size of one."""

import math

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.geometry import spot_radius_px
from srop_core.optics.grid import binned
from srop_core.optics.pupil import Bench

SMALLEST_FRAME_PX = 16
Window = tuple[slice, slice]


def expected_radius_px(bench: Bench) -> float:
    """Of the widest geometric blur that the setup declares, with its diffraction."""
    return spot_radius_px(bench.setup) + 2 * bench.geometry.sampling


def brightest_spot(frames: Array, bench: Bench) -> tuple[float, float]:
    """Its row and column, to about half its radius. Cheap on large frames."""
    stride = max(1, min(int(2 * bench.geometry.sampling), min(frames.shape[1:]) // 128))
    cell = max(1, min(round(expected_radius_px(bench) / 2 / stride), min(frames.shape[1:]) // stride // 6))
    light = np.sum([cell_sums(frame[::stride, ::stride], cell) for frame in frames], 0)
    light = np.pad(light - np.median(light[:: 1 + len(light) // 40, :: 1 + len(light) // 40]), 1)
    light = light[:-2] + light[1:-1] + light[2:]
    light = light[:, :-2] + light[:, 1:-1] + light[:, 2:]
    row, column = divmod(int(light.argmax()), light.shape[1])
    return (row + 0.5) * cell * stride, (column + 0.5) * cell * stride


def window_round(centre: tuple[float, float], half_px: float, shape: tuple[int, ...]) -> Window:
    """The square round a place, as far as the frame reaches."""
    side = max(math.ceil(2 * half_px), SMALLEST_FRAME_PX)
    starts = [min(round(at - side / 2), length - SMALLEST_FRAME_PX) for at, length in zip(centre, shape, strict=True)]
    rows, columns = (
        slice(max(start, 0), min(max(start + side, SMALLEST_FRAME_PX), length))
        for start, length in zip(starts, shape, strict=True)
    )
    return rows, columns


def cell_sums(frame: Array, cell: int) -> Array:
    """Over squares of `cell` pixels, without hot and missing ones."""
    eroded = np.minimum(frame[:-1], frame[1:])  # a hot pixel has no bright neighbour
    rows, columns = (length // cell for length in eroded.shape)
    strips = eroded[: rows * cell, : columns * cell].reshape(rows, cell, -1).sum(1, dtype=np.float32)
    sums = strips.reshape(rows, columns, cell) @ np.ones(cell, np.float32)
    if frame.dtype.kind == "f" and not (finite := np.isfinite(sums)).all():
        patched = np.where(np.isfinite(frame), frame, np.median(sums[finite]) / cell**2 if finite.any() else 0)
        return cell_sums(patched.clip(-1e30, 1e30), cell)
    return sums


def centroids_and_radius(signal_adu: Array, noise_adu: float, sampling: float) -> tuple[Array, float]:
    """Each frame's centroid (row, column), and the radius that holds 95 % of the clear light in the widest frame."""
    cell_px = max(1, min(round(sampling), min(signal_adu.shape[1:]) // 8))
    cells = binned(signal_adu, cell_px)
    rows, columns = cells.shape[1:]
    if min(rows, columns) > 24:  # a sloping background is not part of the spot
        mean = cells.mean(0)
        cells = cells - np.add.outer(_trend(mean[:, [0, -1]].T), _trend(mean[[0, -1]]))
        rim = np.concatenate([cells[:, 0], cells[:, -1], cells[..., 0], cells[..., -1]], 1)
        cells -= np.median(rim, 1)[:, None, None]
    peaks = cells.max((1, 2), keepdims=True)
    floor = np.minimum(np.maximum(0.004 * peaks, 4 * noise_adu / cell_px), 0.5 * peaks)
    light = np.maximum(cells - floor, 0) + np.float32(1e-20) * (peaks <= 0)
    light /= light.sum((1, 2), keepdims=True)
    down, across = ((np.arange(length) + 0.5) * cell_px - 0.5 for length in (rows, columns))
    centroids = np.stack([light.sum(2) @ down, light.sum(1) @ across], 1)
    radius = 0.0
    for share, (row, column) in zip(light, centroids, strict=True):
        rings = np.sqrt(np.add.outer((down - row) ** 2, (across - column) ** 2)).astype(np.intp)
        radius = max(radius, 1.0 + int(np.searchsorted(np.bincount(rings.ravel(), share.ravel()).cumsum(), 0.95)))
    return centroids, radius


def _trend(edges: Array) -> Array:
    """The parabola along two opposite edges, of which the spot may touch one."""
    darker = (edges - edges[:, [0, -1]].mean(1, keepdims=True)).min(0)
    powers = np.vander(np.linspace(-1, 1, len(darker)), 3)
    return powers @ np.linalg.solve(powers.T @ powers, powers.T @ darker)
