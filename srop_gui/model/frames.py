"""The frames that are open, measured or simulated, and which of them are picked and on show."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.images import FrameStack
from srop_core.optics.pupil import Bench
from srop_core.settings import Setup, SetupArrays, for_frames
from srop_gui.model.background import Runner, Task
from srop_gui.model.setups import Configuration, with_serial
from srop_gui.model.solver import PATIENCE_S, POLL_MS, Frames

MOST_HELD_PX = 20_000_000


class FrameCountError(InputError):
    """The setup's defocus values do not match the picked frames."""


class MeasuredFrames:
    """Measured frames, in an `order`. Small files are read at once, so that the camera's program can overwrite them."""

    def __init__(self, frames: FrameStack | Array, name: str) -> None:
        self.name, self.shape, self.order = name, tuple(frames.shape), list(range(len(frames)))
        self.stack = None if isinstance(frames, np.ndarray) else frames
        if self.stack and (len(frames) == 1 or math.prod(self.shape) <= MOST_HELD_PX):
            with self.stack:
                frames = self.stack.read()
        self.frames = frames  # in the files' order

    def read(self, indices: Sequence[int] | None = None) -> Array:
        """Some of them, or all."""
        stored = self.order if indices is None else [self.order[index] for index in indices]
        return self.frames[stored] if isinstance(self.frames, np.ndarray) else self.frames.read(stored)

    def name_of(self, index: int, frames_each: int) -> str:
        """Of the measurement that begins at this frame: its file's, unless a file holds several."""
        if self.stack and len(self.stack.paths) * frames_each >= len(self.order):
            return self.stack.file_of(self.order[index]).name
        return f"frame {index}"

    def close(self) -> None:
        if self.stack:
            self.stack.close()


class OpenFrames(QObject):
    """The frames, under the settings in `config`. It knows nothing of their results."""

    source_changed = pyqtSignal()  # other frames, or another pick among them
    shown_changed = pyqtSignal()  # anything that the views draw
    failed = pyqtSignal(Exception)

    def __init__(self, parent: QObject | None) -> None:
        super().__init__(parent)
        self.config = Configuration()
        self.source: MeasuredFrames | None = None  # None while `setup.simulation` makes the frames
        self.simulated: Frames | None = None
        self.series = 0  # counts the sets of frames
        self.picked: tuple[int, ...] | None = None
        self.frame_index = 0
        self.frame: Array | None = None  # the whole frame at `frame_index`
        self._spots: tuple[Array | None, list[tuple[float, float]]] = None, []
        self._simulator: Runner[Frames] = Runner("simulation", self, POLL_MS, PATIENCE_S)
        self._simulator.finished.connect(self._take_simulated)

    @property
    def setup(self) -> Setup:
        return with_serial(self.config.current.setup, self.config.serial)

    @property
    def arrays(self) -> SetupArrays:
        return self.config.current.arrays

    @property
    def frame_count(self) -> int:
        return self.source.shape[0] if self.source else self.setup.diversity.frames

    @property
    def source_name(self) -> str:
        return self.source.name if self.source else "simulation" if self.setup.simulation else ""

    @property
    def repeat_count(self) -> int:
        """How many whole measurements the picked frames would be; 0 unless they are several."""
        count, rest = divmod(len(self.indices(self.picked)), size := self.setup.diversity.frames)
        return count if self.source and count > 1 and not (rest or self.frame_count == size) else 0

    def indices(self, picked: tuple[int, ...] | None) -> tuple[int, ...]:
        """No pick is all of the frames."""
        return picked or tuple(range(self.frame_count))

    def frames_setup(self) -> Setup:
        """The setup for the picked frames. Raises FrameCountError."""
        try:
            return for_frames(self.setup, self.indices(self.picked), self.frame_count)
        except InputError as error:
            raise FrameCountError(str(error)) from None

    def show_frame(self, index: int) -> None:
        try:
            frames = self.source.read([index]) if self.source else self.simulated and self.simulated[0][index:]
        except InputError as error:
            return self.failed.emit(error)
        self.frame_index, self.frame = index, None if frames is None or not len(frames) else frames[0]
        self.source_changed.emit()
        self.shown_changed.emit()

    def spots(self) -> list[tuple[float, float]]:
        """Row and column of each spot in the frame on show, brightest first."""
        from srop_core.frames.census import clear_spots

        if self._spots[0] is not self.frame:
            self._spots = self.frame, []
            if self.frame is not None and self.setup.source.kind != "scene":
                with suppress(InputError):  # a run would say why
                    self._spots[1].extend(clear_spots(self.frame[None], Bench(self.setup, self.arrays).picked([0])))
        return self._spots[1]

    def loader(self) -> Callable[[], Frames]:
        """Reads the picked frames or waits for the simulated ones, on whichever thread."""
        source, picked, simulated, simulation = self.source, self.picked, self.simulated, self._simulator.task

        def load() -> Frames:
            frames = (source.read(picked), None) if source else simulated or (simulation and simulation.outcome())
            assert frames
            return frames

        return load

    def _new_frames(self) -> None:
        setup, arrays = self.setup, self.arrays

        def work(_task: Task[Frames]) -> Frames:
            from srop_core.simulation.frames import simulate

            return simulate(setup, arrays)

        self.frame = self.simulated = None
        self.frame_index = min(self.frame_index, self.frame_count - 1)
        self._simulator.abandon()
        if setup.simulation:
            self._simulator.start(work)

    def _take_simulated(self, task: Task[Frames]) -> None:
        self.simulated = self.simulated or task.result  # a session file brings its own
        self.failed.emit(task.error) if task.error else self.show_frame(self.frame_index)
