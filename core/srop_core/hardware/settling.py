"""Frames that were exposed after the last move, pattern or change of exposure, whatever the driver keeps in a queue.

A delay that nobody declares is measured from the step response: frames are taken until two in a row agree with each
other and not with the one from before the change. Until a change is large enough for that, each gets the longest wait.
"""

from collections.abc import Callable, Iterator
from time import monotonic

import numpy as np
from scipy import ndimage

from srop_core.arrays import Array
from srop_core.hardware.contract import Source

EXPOSURE, BEAM = "exposure", "beam"  # changes that are complete when their call returns
PROBED_FRAMES = 5  # OpenCV's queue of four, and the exposure under way
DEEPEST_QUEUE = 12  # dropped once a queue is found, since its length varies; most makers' drivers keep ten
WAITS_S = 0.1, 0.2, 0.4, 0.8, 1.6, 3.2  # from a fast nematic panel to a cold infrared one
STEADY = 0.15  # of the step; an exponential that is this close at half the wait is within 2 % at its end
SMOOTHING_PX = 5
LONG_EXPOSURE_S = 0.5  # no frame comes this slowly out of a queue


class Settling:
    """Stands between a bench's changes and its frames. `grab` takes the driver's next frame; `pause` waits seconds."""

    def __init__(self, camera: Source, grab: Callable[[], Array], pause: Callable[[float], object]) -> None:
        self._camera, self._grab, self._pause = camera, grab, pause
        self._changes: set[str] = set()  # since the last frame
        self._prompt: set[str] = set()  # those that show in the very next frame
        self._queue_found, self._began_s = False, 0.0
        self.settle_s: dict[str, float] = {}
        self._last: Array | None = None

    def changing(self, change: str) -> None:
        """Called before `EXPOSURE` or `BEAM` changes, or with the name of a device that returns before it settles."""
        both = self._changes | {change}
        if len(both) > 1 and self._last is not None and not all(map(self._known, both)):
            self.frame()  # one step's response would hide the other's
        self._changes.add(change)

    def frame(self) -> Array:
        """The counts of an exposure that began after all changes had taken effect."""
        changes, self._changes = self._changes, set()
        if slow := changes - {EXPOSURE, BEAM}:
            frame = self._settled(slow)
        elif changes and self._queued is not None:
            frame = self._flushed(self._queued)
        elif changes <= self._prompt or (self._last is None and BEAM not in changes):
            frame = self._grab()  # the very first only finds the level of the light
        else:
            frame = self._probed(changes)
        self._last = frame
        return frame

    @property
    def _queued(self) -> int | None:
        return DEEPEST_QUEUE if self._queue_found else self._camera.queued_frames

    def _known(self, change: str) -> bool:
        if change in (EXPOSURE, BEAM):
            return change in self._prompt or self._queued is not None
        return change in self.settle_s

    def _frames(self, count: int) -> Iterator[Array]:
        """So many, or up to one for which the driver had to wait a whole long exposure."""
        for _ in range(count):
            self._began_s, frame = monotonic(), self._grab()
            waited = monotonic() - self._began_s >= self._camera.controls.exposure_s >= LONG_EXPOSURE_S
            yield frame
            if waited:
                return

    def _flushed(self, queued: int) -> Array:
        *_, frame = self._frames(queued + 1)
        return frame

    def _probed(self, changes: set[str]) -> Array:
        frame, taken = self._steady(self._frames(PROBED_FRAMES + 1))
        if taken > 2:
            self._queue_found = True
            return self._flushed(DEEPEST_QUEUE)
        if taken:
            self._prompt |= changes
        return frame

    def _settled(self, devices: set[str]) -> Array:
        changed_s, began_s = monotonic(), []

        def at(wait_s: float) -> Array:
            self._pause(changed_s + wait_s - monotonic())
            frame = self._flushed(PROBED_FRAMES if self._queued is None else self._queued)
            began_s.append(self._began_s - changed_s)
            return frame

        if devices <= self.settle_s.keys():
            return at(max(self.settle_s[device] for device in devices))
        frame, taken = self._steady(map(at, WAITS_S))
        if taken:
            self.settle_s |= dict.fromkeys(devices, min(2 * began_s[-2], WAITS_S[-1]))
        return frame

    def _steady(self, frames: Iterator[Array]) -> tuple[Array, int]:
        """The frame at which the step has ended, and how many it took; or the last, and 0 if no step showed."""
        earlier = next(frames)
        for taken, frame in enumerate(frames, 2):
            step_adu = 0.0 if self._last is None else _difference_adu(frame, self._last)
            if _difference_adu(frame, earlier) < STEADY * step_adu:
                return frame, taken
            earlier = frame
        return earlier, 0


def _difference_adu(one: Array, other: Array) -> float:
    """The largest local difference, so that the size of the sensor round the spot does not matter."""
    difference = np.nan_to_num(np.subtract(one, other, dtype=np.float32), posinf=0, neginf=0)
    return float(abs(ndimage.uniform_filter(difference, SMOOTHING_PX)).max())
