"""Processes that solve tasks. Unlike a stock pool, they can be stopped at once, and a crash costs only one task."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Generic, TypeVar

from srop_core.errors import InputError

Given = TypeVar("Given")
Done = TypeVar("Done")
_POLL_S = 0.1
_THREAD_LIMITS = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cause_of(error: Exception) -> str:
    """The sentence for a task that raised this."""
    return str(error) if isinstance(error, InputError) else f"Unexpected {type(error).__name__}: {error}"


class Pool(Generic[Given, Done]):
    """Up to `most` processes, each started when there is a task for it. With 0, `map` works in this process."""

    def __init__(self, work: Callable[[Given], Done], most: int) -> None:
        self._work, self._most = work, min(most, 60)  # Windows waits on at most 63 handles
        self._processes: dict[Connection, BaseProcess] = {}
        self._idle: list[Connection] = []

    def map(self, tasks: Iterable[Given], cancelled: Callable[[], bool]) -> Iterator[tuple[Given, Done | InputError]]:
        """Each task with its outcome, or with why it has none, until all are in or `cancelled()` says so."""
        waiting = iter(tasks)
        busy: dict[Connection, Given] = {}
        while not cancelled():
            busy |= {self._given(task): task for task in islice(waiting, self._most - len(busy))}
            if busy:
                ready = wait(list(busy), _POLL_S)
                # On Windows, the pipe of a worker that dies while it starts is never closed, so watch the process too.
                for pipe in [pipe for pipe in busy if pipe in ready or not self._processes[pipe].is_alive()]:
                    yield busy.pop(pipe), self._answer(pipe)
            elif (task := next(waiting, None)) is not None:
                yield task, _attempt(self._work, task)
            else:
                return

    def close(self) -> None:
        for pipe in list(self._processes):
            self._end(pipe)

    def _given(self, task: Given) -> Connection:
        pipe, messages = (self._idle.pop(), [task]) if self._idle else (self._started(), [self._work, task])
        with suppress(OSError):  # a worker that has died is found by `_answer`
            for message in messages:
                pipe.send(message)
        return pipe

    def _answer(self, pipe: Connection) -> Done | InputError:
        with suppress(EOFError, OSError):
            if pipe.poll():
                answer = pipe.recv()
                self._idle.append(pipe)
                return answer
        self._end(pipe)
        return InputError("The process that solved it died, perhaps for lack of memory.")

    def _started(self) -> Connection:
        context = multiprocessing.get_context("spawn")  # forking a process that has threads or Qt is unsafe
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with starting_processes():
            process.start()
            theirs.close()
            self._processes[ours] = process
        return ours

    def _end(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()


@contextmanager
def starting_processes() -> Iterator[None]:
    """Processes that start in this block are deaf to Ctrl-C from their first import: it is the parent's to handle.

    The parent hears it after the block, so that it leaves none half started.
    """
    heard: list[int] = []
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: heard.append(1)))
        if sys.platform == "win32":
            import ctypes

            ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)  # a child inherits this, as it does a mask
            undo.callback(ctypes.windll.kernel32.SetConsoleCtrlHandler, None, False)
        else:
            resource_tracker.ensure_running()  # its own start would lift the mask
            usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, usual)
        yield
    if heard:
        signal.raise_signal(signal.SIGINT)


def _attempt(work: Callable[[Given], Done], task: Given) -> Done | InputError:
    try:
        return work(task)
    except Exception as error:  # one frame that trips the solver must not cost the thousand others
        return InputError(cause_of(error))


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    # One thread a worker: the variables are for libraries that load later, the call for those that have loaded.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    with suppress(EOFError, OSError):
        work = pipe.recv()
        while True:
            pipe.send(_attempt(work, pipe.recv()))


def _follow_parent() -> None:
    """A killed parent must leave no worker behind."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
