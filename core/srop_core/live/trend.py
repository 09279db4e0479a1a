"""The recent past of a live run, in bounded memory."""

from threading import Lock
from time import monotonic

import numpy as np

from srop_core.arrays import Array
from srop_core.live.reading import LAST_NOLL, RMS, Reading

CAPACITY = 2**15  # over ten minutes at 50 frames a second


class Trend:
    """One thread adds, and any may read or clear. Readings with a bad verdict leave a gap."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._times_s, self._figures = np.full(capacity, 0.0), np.full((capacity, LAST_NOLL + 1), np.nan, np.float32)
        self._count, self._cleared_s, self._lock = 0, -np.inf, Lock()
        self.best: Reading | None = None  # by RMS, since the Strehl ratio wanders while it is small

    def add(self, reading: Reading) -> None:
        trusted, figures = reading.result.verdict != "bad", reading.figures
        with self._lock:
            if reading.taken_s < self._cleared_s:  # it was being solved at the time
                return
            place = self._count % len(self._times_s)
            self._times_s[place], self._figures[place] = reading.solved_s, figures if trusted else np.nan
            self._count += 1
            if trusted and (self.best is None or figures[RMS] < self.best.result.rms_rad):
                self.best = reading

    def since(self, start_s: float, most: int = 600) -> tuple[Array, Array]:
        """Times and rows of figures from `start_s` on, oldest first, thinned to about `most`."""
        with self._lock:
            capacity = len(self._times_s)
            count = int(np.count_nonzero(self._times_s[: self._count] >= start_s))
            step = max(1, -(-count // most))
            # Thinning by a reading's own number keeps the same points as the plot scrolls.
            first = -(-(self._count - count) // step) * step
            numbers = np.append(np.arange(first, self._count - 1, step), self._count - 1)
            places = numbers[:count] % capacity
            return self._times_s[places], self._figures[places]

    def clear(self) -> None:
        with self._lock:
            self._count, self._cleared_s, self.best = 0, monotonic(), None
