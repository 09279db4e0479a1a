"""The button and the progress bar of a long task."""

from collections.abc import Callable, Sequence
from time import monotonic
from typing import Generic, TypeVar

from PyQt6.QtWidgets import QProgressBar, QWidget

from srop_gui.model.background import Runner, Task
from srop_gui.widgets import theme
from srop_gui.widgets.controls import button, row
from srop_gui.widgets.messages import Banner, errors_shown
from srop_gui.widgets.number_box import commit_typing

T = TypeVar("T")
_ESTIMATED_AFTER_S = 3  # the first answers also pay for starting the workers


class TaskBar(QWidget, Generic[T]):
    """Starts the work that `prepare` gives, and stops it. What either raises is said in `banner`.

    The `inputs` are disabled meanwhile. The owner hears of the rest from `runner`.
    """

    def __init__(self, verb: str, tip: str, prepare: Callable[[], Callable[[Task[T]], T] | None]) -> None:
        super().__init__()
        self._verb, self._prepare, self._begun_s = verb, prepare, 0.0
        self.inputs: Sequence[QWidget] = ()
        self.runner: Runner[T] = Runner(verb, self)
        self.runner.polled.connect(self._show)
        self.button = button(verb, f"{tip} Stop keeps what is done.", self._start_or_stop)
        theme.set_role(self.button, "primary")
        self.bar, self.banner = QProgressBar(), Banner()
        self.bar.setAccessibleName("Progress")
        self.bar.setMinimumWidth(200)
        self.bar.setFormat("")
        row(self.button, self.bar, on=self)

    def start(self) -> None:
        self.banner.clear()
        with errors_shown(self):
            if not self.runner.busy and commit_typing(self.window()) and (work := self._prepare()):
                self._begun_s = monotonic()
                self.runner.start(work)
                self._show_state(0, "Starting…")

    def abandon(self) -> None:
        """End the work, and hear no more of it."""
        self.runner.abandon()
        self._show_state(0, "")

    def shutdown(self) -> None:
        """End the work, and wait for its processes."""
        self.abandon()
        self.runner.wait()

    def _start_or_stop(self) -> None:
        (self.runner.stop if self.runner.busy else self.start)()

    def _show(self, task: Task[T]) -> None:
        text, spent_s = task.text or "Starting…" * self.runner.busy, monotonic() - self._begun_s
        if self.runner.busy and task.share and spent_s > _ESTIMATED_AFTER_S:
            left_s = spent_s * (1 / task.share - 1)
            text += f"; about {left_s:.0f} s left" if left_s < 90 else f"; about {left_s / 60:.0f} min left"
        elif not self.runner.busy and task.stopping.is_set():
            text = f"Stopped. {task.text}"
        self._show_state(task.share, text)
        if task.error and not self.runner.busy:
            self.banner.show_error(task.error)

    def _show_state(self, share: float, text: str) -> None:
        self.bar.setValue(round(100 * share))
        self.bar.setFormat(text)
        self.button.setText("Stop" if self.runner.busy else self._verb)
        for part in self.inputs:
            part.setEnabled(not self.runner.busy)
