"""The alignment view: a live loop, its controls and its read-outs."""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtWidgets import QFileDialog, QWidget

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.choose import source_named
from srop_core.hardware.contract import Controls, Region, Source
from srop_core.hardware.mount import KNOBS, SimulatedMount
from srop_core.measure.live.conditions import Captures, with_method
from srop_core.measure.live.loop import LiveLoop, Status
from srop_core.measure.live.reading import Reading, with_tolerance
from srop_core.measure.live.trend import Trend, TrendLog
from srop_core.optics.geometry import defocus_rad, refuse_beam
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import BenchJob
from srop_gui.model.background import Task
from srop_gui.model.state import Display
from srop_gui.pages.live.choices import LiveChoices, Units
from srop_gui.pages.live.dashboard import LivePage
from srop_gui.pages.live.readouts import Readout
from srop_gui.pages.live.status import MOST_NOTICES, LiveNotices, status_of
from srop_gui.pages.live.tone import Tone
from srop_gui.widgets.messages import sentence

POLL_MS = 33
JOIN_S = 3.0  # for a source to close: its driver may hang
_NO_CONTROLS = Controls()


class LiveView(QWidget):
    """Nothing is opened or searched for until the user presses Start."""

    inspect_requested = pyqtSignal(object)  # a Shot, with its setup made over for `auto`
    repeated = pyqtSignal(object, object)  # the mean of repeats, and the last Shot
    limits_edited = pyqtSignal(dict)  # keys of [limits]
    knobs_edited = pyqtSignal(dict)  # entries of [knobs]
    display_edited = pyqtSignal(dict)  # fields of `Display`

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.choices, self.bench, self.captures = LiveChoices.recalled(), SimulatedMount.named(), Captures()
        self.page = page = LivePage(self.choices, self.bench, self)
        self.loop: LiveLoop | None = None  # it stays after Stop, with its last result
        self.task: Task[None] | None = None
        self.told: deque[str] = deque(maxlen=MOST_NOTICES)  # by the loop, on its thread
        self._given: tuple[Setup, SetupArrays] | None = None
        self._sent: tuple[Setup, SetupArrays] | None = None
        self._mean: Result | None = None
        self._log: TrendLog | None = None
        self._tone: tuple[Tone, Readout] | None = None
        self._notices, self._display = LiveNotices(), Display()
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.setInterval(POLL_MS)
        self._timer.timeout.connect(self._poll)

        bar = page.bar
        bar.start.clicked.connect(lambda: self.stop() if self.running else self.start())
        bar.detail.returnPressed.connect(self.start)
        bar.source_changed.connect(self._forget_source)
        bar.changed.connect(self._apply_choices)
        bar.unit.currentTextChanged.connect(lambda unit: self._edit_display({"unit": unit}))
        page.dashboard.map_view.shared_chosen.connect(self._edit_display)
        bar.dark.clicked.connect(self._toggle_dark)
        bar.reference.clicked.connect(self._toggle_reference)
        bar.inspect.clicked.connect(self._inspect)
        bar.repeats.clicked.connect(self._toggle_repeats)
        page.dashboard.limit_typed.connect(self._edit_limit)
        bar.reset.clicked.connect(self._reset)
        bar.log.clicked.connect(self._toggle_log)
        page.knobs.misaligned.connect(self._reset)
        page.knobs.misaligned.connect(lambda: setattr(self.captures, "optics", ()))  # back on the declared side
        page.camera.requested.connect(self._adjust)
        bar.settle.clicked.connect(lambda: self._loop.settle_side() if self._loop else None)
        page.teaching.edited.connect(self.knobs_edited)
        page.teaching.refused.connect(lambda text: self._say(text, "bad"))
        for readout in page.dashboard.readouts:
            readout.sounds.triggered.connect(partial(self._sound, readout))
        page.camera.automatic.setChecked(self.choices.auto_exposure)
        page.camera.automatic.toggled.connect(self._apply_choices)
        page.camera.crop_requested.connect(self._crop)
        self._forget_source()

    @property
    def running(self) -> bool:
        return bool(self.task and self.task.running and not self.task.stopping.is_set())

    def set_setup(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        self._given = replace(setup, simulation=None), arrays or SetupArrays()
        self._apply_choices()

    def set_scan(self, results: Iterable[Result]) -> None:
        """A laser beam is followed from the last scan among these."""
        for result in (one for one in results if one.beam):
            self.captures.scan = self.bench.scan = result

    def set_display(self, display: Display) -> None:
        if display != self._display:
            self._display = display
            self.page.bar.unit.setCurrentText(display.unit)
            self.page.dashboard.map_view.follow(display)
            self._apply_choices()

    def latest_frame(self) -> Array | None:
        """The newest frame, solved or not; the mean, while frames are averaged. None unless the source is running."""
        loop = self._loop
        return loop.shot.counts_adu if loop and loop.shot and loop.status.state != "lost" else None

    def start(self, source: Source | None = None) -> None:
        """Follow the chosen source, or the given one."""
        self.stop()
        self.page.bar.start.setFocus()  # a box gives up its value, and no longer swallows the view's plain keys
        try:
            if self._sent is None:
                raise InputError("The setup is not complete: enter the optics first.")
            source = source or self._chosen_source()
            self._log = self._log and TrendLog(self._log.path, source)
        except InputError as error:
            self._log = self._log if source is None else None
            self._say(str(error), "bad")
            return
        self._notices.clear()
        self.loop = loop = LiveLoop(source, *self._sent, captures=self.captures, trend=Trend(), tell=self.told.append)
        loop.averaged, loop.auto_exposure = self.choices.averaged, self.choices.auto_exposure
        loop.set_log(self._log)
        self.task = Task("live", lambda _: _follow(loop), self.task, JOIN_S, loop.stopping)
        self.choices.save()
        self._timer.start()
        self._poll()

    def stop(self, wait: bool = False) -> None:
        if self.task:
            self.task.stopping.set()
            self.task.wait(JOIN_S if wait else 0)

    def release_devices(self) -> None:
        """Returns once the camera is closed, so that another part of the program can open it."""
        if not self.loop or self.loop.source is not self.bench:
            self.stop(wait=True)

    def shutdown(self) -> None:
        self._timer.stop()
        self._sound(None, False)
        self.page.set_full_screen(False)
        self.stop(wait=True)
        self.choices.save()

    @property
    def _loop(self) -> LiveLoop | None:
        return self.loop if self.running else None

    def _chosen_source(self) -> Source:
        kind = self.choices.source
        detail = self.choices.details.get(kind, "").strip().strip('"')
        if (needs := self.page.bar.kind.needs) and not detail:
            raise InputError(f"The {needs} is missing: type it beside the source, or press Browse.")
        if kind not in ("simulator", "folder"):
            BenchJob.refuse_if_busy()
        return self.bench if kind == "simulator" else source_named(f"{kind}:{detail}")

    def _forget_source(self) -> None:
        self.stop()
        self.loop, self.captures = None, Captures(scan=self.captures.scan)
        self._notices.clear()
        self.page.show_panels(self.choices.source)
        self._apply_choices()

    def _edit_display(self, choices: dict[str, Any]) -> None:
        if (display := replace(self._display, **choices)) != self._display:
            self.set_display(display)
            self.display_edited.emit(choices)

    def _apply_choices(self) -> None:
        self.choices.auto_exposure = self.page.camera.automatic.isChecked()
        if self._given:
            self.page.teaching.set_setup(self._given[0], [*KNOBS] if self.choices.source == "simulator" else [])
            self.page.dashboard.set_units(Units(self._display.unit, self._display.per_rad(self._given[0])))
            self.page.dashboard.set_setup(self._given[0])
            setup, arrays = with_method(self._given[0], self.choices.method), self._given[1]
            if not self._sent or setup != self._sent[0] or not _same_arrays(arrays, self._sent[1]):
                self._sent = setup, arrays
                if self._loop:
                    self._loop.set_setup(setup, arrays)
        if self._loop:
            self._loop.averaged, self._loop.auto_exposure = self.choices.averaged, self.choices.auto_exposure
        self._poll()

    def _say(self, text: str, level: str = "note") -> None:
        self._notices.add(text, level)
        self._timer.start()
        self._poll()

    def _poll(self) -> None:
        loop, running, bar = self.loop, self.running, self.page.bar
        while self.told:
            self._notices.add(self.told.popleft(), "note", until_result=True)
        if self._log and self._log.failed:
            self._log = None
        if not self.page.isVisible() and self._timer.isActive():
            return

        if loop and self.page.teaching.active:  # a new knob is expected to do something new
            loop.knob_watch.warning = ""
        reading = loop.reading if loop else None
        stale = bool(loop and reading and not loop.current)
        notices = self._notices.current(reading.solved_s if reading else -math.inf)
        self.page.dashboard.status.say(*status_of(loop, stale, notices))
        self.page.dashboard.refresh(reading, loop.shot if loop else None, loop.trend if loop else None, stale)
        self.page.camera.show_controls(loop.source.controls if loop and running else _NO_CONTROLS)
        self.page.teaching.follow(reading if running else None)
        if self._tone:
            trusted = reading and not stale and reading.verdict != "bad"
            self._tone[0].play(self._tone[1].pitch_hz(reading) if reading and trusted else None)

        bar.settle.setVisible(lost := running and self.captures.side.lost)
        bar.settle.setEnabled(lost)
        capturing = bool(running and loop and loop.wants_dark)
        bar.start.setText("Stop" if running else "Start")
        bar.dark.setText("Cancel dark" if capturing else "Clear dark" if self.captures.dark else "Capture dark")
        bar.dark.setEnabled(running or bool(self.captures.dark))
        bar.reference.setText("Clear reference" if self.captures.reference else "Set as reference")
        bar.reference.setEnabled(bool(reading or self.captures.reference))
        bar.inspect.setEnabled(bool(loop and loop.shot))
        bar.reset.setEnabled(bool(reading))
        bar.log.setText("Stop logging" if self._log else "Log to CSV…")
        gathering = loop.gathering if loop and running else None
        bar.repeats.setText("Cancel at {} of {}".format(*gathering) if gathering else "Repeats")
        bar.repeats.setEnabled(running)
        if loop and loop.shot and (mean := loop.mean) and mean is not self._mean:
            self._mean = mean
            self.page.set_full_screen(False)
            self.repeated.emit(mean, loop.shot)

    def _sound(self, chosen: Readout | None, on: bool) -> None:
        if self._tone:
            self._tone[0].close()
        self._tone = None
        try:
            self._tone = (Tone(), chosen) if chosen and on else None
        except InputError as error:
            self._say(str(error), "bad")
        for readout in self.page.dashboard.readouts:
            readout.sounds.setChecked(bool(self._tone) and readout is chosen)

    def _toggle_repeats(self) -> None:
        count = self.page.bar.count
        if (loop := self._loop) and count.commit():
            try:
                loop.gather(0 if loop.gathering else int(count.value() or 0))
            except InputError as error:
                self._say(str(error), "bad")

    def _edit_limit(self, name: str, limit: float | None) -> None:
        try:
            if self._given:
                self.limits_edited.emit(vars(with_tolerance(self._given[0], name, limit).limits))
        except InputError as error:
            self._say(str(error), "bad")

    def _toggle_dark(self) -> None:
        if self.captures.dark:
            self.captures.dark = None
        elif self._loop:
            self._loop.wants_dark = not self._loop.wants_dark

    def _trusted_reading(self) -> Reading | None:
        loop = self.loop
        if loop and loop.reading and loop.reading.verdict != "bad" and loop.status.state != "unsolved":
            return loop.reading
        self._say("There is no trusted result to go by: get the spot tracked first.", "bad")
        return None

    def _toggle_reference(self) -> None:
        if self.captures.reference:
            self.captures.reference = None
        elif reading := self._trusted_reading():
            try:
                refuse_beam(reading.result.setup, "be a reference")
            except InputError as error:
                return self._say(str(error), "bad")
            self.captures.reference = reading.result
        else:
            return
        self._reset()

    def _inspect(self) -> None:
        if not (self.loop and (shot := self.loop.shot)):
            return
        if not shot.setup.is_beam and self.captures.side.may_be_opposite(defocus_rad(shot.setup)[0]):
            self._say("The camera may be on the other side of focus: go back, or enter the defocus where it is.", "bad")
        else:
            self.page.set_full_screen(False)
            self.inspect_requested.emit(shot._replace(setup=with_method(shot.setup, "auto")))

    def _reset(self) -> None:
        if self.loop and self.loop.trend:
            self.loop.trend.clear()

    def _adjust(self, request: Controls) -> None:
        if self._loop:
            self._loop.adjust(request)

    def _crop(self) -> None:
        if self._loop and (region := self._loop.source.controls.region) and (reading := self._trusted_reading()):
            (top, rows), (left, columns) = ((part.start, part.stop - part.start) for part in reading.tracked.crop)
            margin = max(rows, columns) // 4  # turning a knob moves the spot
            top, left = region.top + top - margin, region.left + left - margin
            self._adjust(Controls(region=Region(top, left, rows + 2 * margin, columns + 2 * margin)))

    def _toggle_log(self) -> None:
        if self._log:
            self._set_log(None)
            return
        keep = QFileDialog.Option.DontConfirmOverwrite  # nothing is ever overwritten
        path, _ = QFileDialog.getSaveFileName(self.page, "Log the trend", "alignment.csv", "CSV (*.csv)", options=keep)
        if path:
            try:
                self._set_log(TrendLog(path, self._loop.source if self._loop else None))
                self._say(f"Each result is logged to {path}.")
            except InputError as error:
                self._say(str(error), "bad")

    def _set_log(self, trend_log: TrendLog | None) -> None:
        self._log = trend_log
        if self._loop:
            self._loop.set_log(trend_log)
        elif trend_log:
            trend_log.close()  # until the next start
        self._poll()


def _follow(loop: LiveLoop) -> None:
    try:
        with closing(loop):
            loop.open()
            while not loop.stopping.is_set():
                loop.step()
    except Exception as error:
        loop.status = Status("refused", sentence(error))


def _same_arrays(one: SetupArrays, other: SetupArrays) -> bool:
    return all(array is getattr(other, key) for key, array in vars(one).items())
