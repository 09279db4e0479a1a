"""One solve's work, shared between the cores. numpy and the FFT release the interpreter's lock."""

import ctypes
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

from srop_core.workers import core_count

S = TypeVar("S")
T = TypeVar("T")


_cancelled: ContextVar[Callable[[], bool] | None] = ContextVar("cancelled", default=None)


@contextmanager
def cancellable(cancelled: Callable[[], bool] | None) -> Iterator[None]:
    """Within it, once `cancelled()`, the next `heed_cancel` raises CancelledError, however deep in a solve."""
    token = _cancelled.set(cancelled or _cancelled.get())
    try:
        yield
    finally:
        _cancelled.reset(token)


def heed_cancel() -> None:
    """Raises CancelledError if the solve has been cancelled."""
    if (cancelled := _cancelled.get()) and cancelled():
        raise CancelledError


def shared(work: Callable[[S], T], parts: Sequence[S]) -> list[T]:
    """The answers are those of a plain loop, in its order. `work` must not call this again."""
    if len(parts) < 2 or (count := min(len(parts), _count())) < 2:
        return [work(part) for part in parts]

    def share(index: int) -> list[T]:
        return [work(part) for part in parts[index * len(parts) // count : (index + 1) * len(parts) // count]]

    others = [_pool(os.getpid()).submit(copy_context().run, share, index) for index in range(1, count)]
    return share(0) + [answer for other in others for answer in other.result()]


def _count() -> int:
    return 1 if multiprocessing.parent_process() else core_count()  # a batch has a worker on each core already


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(core_count(), "srop-solver")


class _OneBlasThread:
    """A fit's products are too small to share: BLAS's threads only spin, and triple its time if a core is busy."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._before: dict[LibController, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._before = {library: library.num_threads for library in _blas()}
                for library in self._before:
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for library, count in () if self._users else self._before.items():
                library.set_num_threads(count)


@cache
def _blas() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


one_blas_thread = _OneBlasThread()  # the setting is the whole process's, so the last solve to leave restores it
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt
_KEPT_BYTES = 2**25  # the most that it allows


def share_one_heap() -> None:
    """Later threads use the heaps that exist. Only the main one can be given back in full.

    This changes the whole process for good, so only SROP's own programs call it, as they start.
    """
    _call("mallopt", _M_ARENA_MAX, 1)


def keep_freed() -> None:
    """For a program that solves once and ends: giving freed arrays back to the system costs a tenth of its time."""
    share_one_heap()
    _call("mallopt", _M_MMAP_THRESHOLD, _KEPT_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, 4 * _KEPT_BYTES)


def release_freed() -> None:
    """Give freed memory back to the system."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
