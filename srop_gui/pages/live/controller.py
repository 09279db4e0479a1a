"""What the user can ask of Live, and its state. `LiveView` adds the widgets."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from operator import is_

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QApplication, QFileDialog, QWidget

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import Controls, Region, Source
from srop_core.hardware.mount import SimulatedMount
from srop_core.measure.live.conditions import Captures, with_method
from srop_core.measure.live.loop import LiveLoop, Status
from srop_core.measure.live.reading import Reading, with_tolerances
from srop_core.measure.live.trend import Trend, TrendLog
from srop_core.optics.geometry import defocus_rad, refuse_beam
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays
from srop_gui.model.background import Task
from srop_gui.pages.live.choices import LiveChoices
from srop_gui.pages.live.status import MOST_NOTICES, LiveNotices
from srop_gui.widgets.messages import sentence

JOIN_S = 3.0  # for a source to close: its driver may hang


class LiveController(QWidget):
    """Nothing is opened or searched for until the user presses Start. Commands raise InputError."""

    inspect_requested = pyqtSignal(object)  # a Shot, with its setup made over for `auto`
    limits_edited = pyqtSignal(dict)  # keys of [limits]
    knobs_edited = pyqtSignal(dict)  # entries of [knobs]; None removes one
    commanded = pyqtSignal()
    loop: LiveLoop | None = None  # it stays after Stop, with its last result
    task: Task[None] | None = None
    log: TrendLog | None = None

    def __init__(self, setup: Setup, arrays: SetupArrays) -> None:
        super().__init__()
        self.choices, self.bench, self.captures = LiveChoices.recalled(), SimulatedMount.named(), Captures()
        self.notices, self.told = LiveNotices(), deque[str](maxlen=MOST_NOTICES)  # the second by the loop's thread
        self._given = self._sent = setup, arrays

    @property
    def running(self) -> LiveLoop | None:
        """The loop, while it runs."""
        return self.loop if self.task and self.task.running and not self.task.stopping.is_set() else None

    @property
    def setup(self) -> Setup:
        return self._given[0]

    def set_setup(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        self._given = replace(setup, simulation=None), arrays or SetupArrays()
        self.apply_choices()

    def set_scan(self, results: Iterable[Result]) -> None:
        """A laser beam is followed from the last scan among these."""
        for result in (one for one in results if one.beam):
            self.captures.scan = self.bench.scan = result

    def apply_choices(self) -> None:
        setup, arrays = with_method(self.setup, self.choices.method), self._given[1]
        if setup != self._sent[0] or not all(map(is_, vars(arrays).values(), vars(self._sent[1]).values())):
            self._sent = setup, arrays
            if self.loop:
                self.loop.set_setup(setup, arrays)
        if self.loop:
            self.loop.averaged, self.loop.auto_exposure = self.choices.averaged, self.choices.auto_exposure

    def perform(self, command: Callable[..., object], *arguments: object) -> None:
        """A refusal goes to the status line, which shows in full screen too."""
        try:
            command(*arguments)
        except InputError as error:
            self.notices.add(sentence(error), "bad")
        self.commanded.emit()

    def latest_frame(self) -> Array | None:
        """The newest frame, solved or not; the mean, while frames are averaged. None unless the source is running."""
        loop = self.running
        return loop.shot.counts_adu if loop and loop.shot and loop.status.state != "lost" else None

    def follow(self, source: Source) -> None:
        earlier, self.log = self.log, None  # one that is refused is given up
        self.log = earlier and TrendLog(earlier.path, source)
        self.notices.clear()
        self.loop = loop = LiveLoop(source, *self._sent, captures=self.captures, trend=Trend(), tell=self.told.append)
        self.apply_choices()
        loop.set_log(self.log)
        self.task = Task("live", lambda _: _run(loop), self.task, JOIN_S, loop.stopping)
        self.choices.save()

    def stop(self, wait: bool = False) -> None:
        if self.task:
            self.task.stopping.set()
            self.task.wait(JOIN_S if wait else 0)

    def release_devices(self) -> None:
        """Returns once the camera is closed, so that another part of the program can open it."""
        if not self.loop or self.loop.source is not self.bench:
            self.stop(wait=True)

    def set_limit(self, name: str, limit: float | None) -> None:
        self.limits_edited.emit(vars(with_tolerances(self.setup, {name: limit}).limits))

    def settle_side(self) -> None:
        if loop := self.running:
            loop.settle_side()

    def toggle_repeats(self, count: int) -> None:
        if loop := self.running:
            loop.gather(0 if loop.gathering else count)

    def toggle_dark(self) -> None:
        if self.captures.dark:
            self.captures.dark = None
        elif loop := self.running:
            loop.wants_dark = not loop.wants_dark

    def toggle_reference(self) -> None:
        if reference := None if self.captures.reference else self._trusted_reading().result:
            refuse_beam(reference.setup, "be a reference")
        self.captures.reference = reference
        self.reset_trend()

    def toggle_log(self) -> None:
        loop, front = self.running, QApplication.activeWindow()  # which may be the full screen
        keep = QFileDialog.Option.DontConfirmOverwrite  # nothing is ever overwritten
        if self.log:
            self.log = None
        elif path := QFileDialog.getSaveFileName(front, "Log the trend", "alignment.csv", "*.csv", options=keep)[0]:
            self.log = TrendLog(path, loop.source if loop else None)
            self.notices.add(f"Each result is logged to {path}.", "note")
        if loop := self.running:
            loop.set_log(self.log)
        elif self.log:
            self.log.close()  # until the next start

    def inspect(self) -> None:
        if self.loop and (shot := self.loop.shot):
            if not shot.setup.is_beam and self.captures.side.may_be_opposite(defocus_rad(shot.setup)[0]):
                raise InputError("The camera may be on the other side of focus: go back, or enter the defocus there.")
            self.inspect_requested.emit(shot._replace(setup=with_method(shot.setup, "auto")))

    def reset_trend(self) -> None:
        if self.loop and self.loop.trend:
            self.loop.trend.clear()

    def misalign(self, rms_rad: float) -> None:
        self.bench.misalign(rms_rad)
        self.captures.optics = ()  # back on the declared side of focus
        self.reset_trend()

    def adjust(self, request: Controls) -> None:
        if loop := self.running:
            loop.adjust(request)

    def crop_to_spot(self) -> None:
        if (loop := self.running) and (region := loop.source.controls.region):
            crop = self._trusted_reading().tracked.crop
            (top, rows), (left, columns) = ((part.start, part.stop - part.start) for part in crop)
            margin = max(rows, columns) // 4  # turning a knob moves the spot
            top, left = region.top + top - margin, region.left + left - margin
            loop.adjust(Controls(region=Region(top, left, rows + 2 * margin, columns + 2 * margin)))

    def _trusted_reading(self) -> Reading:
        loop = self.loop
        if not (loop and loop.reading) or loop.reading.verdict == "bad" or loop.status.state == "unsolved":
            raise InputError("There is no trusted result to go by: get the spot tracked first.")
        return loop.reading


def _run(loop: LiveLoop) -> None:
    try:
        with closing(loop):
            loop.open()
            while not loop.stopping.is_set():
                loop.step()
    except Exception as error:
        loop.status = Status("refused", sentence(error))
