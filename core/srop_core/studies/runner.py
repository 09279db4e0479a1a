"""Runs a study's tasks in worker processes. It needs no thread: whoever owns it polls."""

import multiprocessing
import os
import signal
from collections import deque
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from srop_core.errors import InputError
from srop_core.studies.study import Row, Study

MOST_WORKERS = 60  # Windows cannot wait on more


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Runner:
    """Starts at once. `close` ends the workers in mid-task, and keeps the rows that are in."""

    def __init__(self, study: Study, jobs: int | None = None) -> None:
        self.study = study
        self._waiting = deque(range(len(study.tasks)))
        self._results: dict[int, list[Row]] = {}
        self._workers: dict[Any, Any] = {}
        context = multiprocessing.get_context("spawn")  # forking a process that has threads is unsafe
        for _ in range(min(jobs or cores(), len(study.tasks), MOST_WORKERS)):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs,), daemon=True)
            process.start()
            theirs.close()
            self._workers[ours] = process

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def done(self) -> int:
        return len(self._results)

    @property
    def finished(self) -> bool:
        return self.done == len(self.study.tasks)

    @property
    def rows(self) -> list[Row]:
        """In the order of the tasks, whichever worker was first."""
        return [row for index in sorted(self._results) for row in self._results[index]]

    def poll(self, timeout_s: float = 0.0) -> None:
        """Collect what is ready and hand out more. Raises what a task raised."""
        ready: list[Any] = wait(list(self._workers), timeout_s)
        for connection in ready:
            try:
                index, outcome = connection.recv()
                if self._waiting:
                    following = self._waiting.popleft()
                    connection.send((following, self.study.tasks[following]))
            except (EOFError, OSError):
                raise InputError(
                    "A worker process ended unexpectedly, perhaps for lack of memory: use fewer jobs or a smaller map."
                ) from None
            if isinstance(outcome, Exception):
                raise outcome
            if index is not None:
                self._results[index] = outcome

    def close(self) -> None:
        workers, self._workers = self._workers, {}
        for process in workers.values():
            process.kill()
        for connection, process in workers.items():
            process.join()
            process.close()
            connection.close()


def _work(connection: Any) -> None:
    """Report (task number, rows), or no number at first, and take the next task. Ends with the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    from threadpoolctl import threadpool_limits

    # One BLAS thread each: the call is for libraries that are loaded, the variables for those still to come.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    threadpool_limits(1)
    index, outcome = None, None
    with suppress(EOFError, OSError):
        while True:
            connection.send((index, outcome))
            index, task = connection.recv()
            try:
                outcome = task()
            except Exception as error:
                outcome = error
