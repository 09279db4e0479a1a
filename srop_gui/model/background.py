"""Work off the window's thread. The window polls it, because a signal for every step would flood the event loop."""

from collections.abc import Callable
from threading import Event, Thread
from typing import Generic, Self, TypeVar

from PyQt6.QtCore import QObject, QTimer, pyqtSignal

T = TypeVar("T")


class Task(Generic[T]):
    """Calls `work(task)` on a thread of its own, which leaves a `result` or an `error`. The work heeds `stopping`.

    The task that it `replaces` is stopped, and awaited for up to `patience_s`, since they may need the same device.
    """

    def __init__(
        self,
        name: str,
        work: Callable[[Self], T],
        replaces: "Task[T] | None" = None,
        patience_s: float | None = None,
        stopping: Event | None = None,
    ) -> None:
        self.text, self.share = "", 0.0  # of the progress; the share runs from 0 to 1
        self.result: T | None = None
        self.error: Exception | None = None
        self.stopping = stopping or Event()
        if replaces:
            replaces.stopping.set()
        # A daemon, so that a driver or a network drive that hangs cannot keep the program from closing.
        self._thread = Thread(target=self._run, args=(work, replaces, patience_s), name=name, daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def report(self, text: str, share: float) -> None:
        self.text, self.share = text, share

    def wait(self, timeout_s: float | None = None) -> None:
        self._thread.join(timeout_s)

    def outcome(self) -> T | None:
        """Waits for the result, and raises the error."""
        self.wait()
        if self.error:
            raise self.error
        return self.result

    def _run(self, work: Callable[[Self], T], replaces: "Task[T] | None", patience_s: float | None) -> None:
        if replaces:
            replaces.wait(patience_s)
        try:
            self.result = work(self)
        except Exception as error:
            self.error = error


class Runner(QObject, Generic[T]):
    """Runs one task at a time for its owner. The newest wins, and nothing more is heard of an earlier one."""

    polled = pyqtSignal(Task)  # also once after its end
    finished = pyqtSignal(Task)

    def __init__(self, name: str, parent: QObject, poll_ms: int = 100, patience_s: float | None = None) -> None:
        super().__init__(parent)
        self._name, self._patience_s = name, patience_s
        self.task: Task[T] | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(poll_ms)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    @property
    def stopped(self) -> bool:
        """Whether the last task was asked to end."""
        return bool(self.task and self.task.stopping.is_set())

    def start(self, work: Callable[[Task[T]], T]) -> None:
        self.task = Task(self._name, work, self.task, self._patience_s)
        self._timer.start()

    def stop(self) -> None:
        """Ask the task to end with what it has."""
        if self.task:
            self.task.stopping.set()

    def abandon(self) -> None:
        """Stop the task, and hear no more of it."""
        self.stop()
        self._timer.stop()

    def wait(self, timeout_s: float | None = None) -> None:
        if self.task:
            self.task.wait(timeout_s)
            self._poll()

    def _poll(self) -> None:
        if self.busy and (task := self.task):
            if ended := not task.running:
                self._timer.stop()
            self.polled.emit(task)
            if ended:
                self.finished.emit(task)
