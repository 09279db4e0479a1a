"""Passes over large frames, in strips that fit the processor's cache and on every core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from srop_core.arrays import Array

THREADED_FROM_PIXELS = 400**2  # smaller jobs end before a second thread has started
STRIP_PIXELS = 2**16


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A pool for each process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), "srop-strips")


def summed_over_strips(function: Callable[..., float], first: Array, *others: Array | None) -> float:
    """Call `function` on matching strips of (frames, rows, columns) arrays. Those with one row are broadcast."""
    if first.size < THREADED_FROM_PIXELS:
        return function(first, *others)
    frames, rows, columns = first.shape
    height = max(1, STRIP_PIXELS // columns)

    def on_strip(frame: int, top: int) -> float:
        def cut(values: Array) -> Array:
            return values[frame] if values.shape[1] == 1 else values[frame, top : top + height]

        return function(*(None if values is None else cut(values) for values in (first, *others)))

    pool = _threads(os.getpid())
    strips = [pool.submit(on_strip, frame, top) for frame in range(frames) for top in range(0, rows, height)]
    return sum(strip.result() for strip in strips)
