"""The alignment view: its controls and read-outs, their move to the full screen and back, and the pace of drawing."""

import math
from collections.abc import Callable
from functools import partial
from time import monotonic

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtWidgets import QDialog, QVBoxLayout

from srop_core.hardware.choose import source_named
from srop_core.hardware.contract import Controls, Source
from srop_core.hardware.mount import KNOBS
from srop_core.measure.live.conditions import Captures
from srop_core.measure.live.reading import QUANTITIES
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import BenchJob
from srop_gui.model.state import Display
from srop_gui.pages.live.choices import Shown
from srop_gui.pages.live.controller import LiveController
from srop_gui.pages.live.dashboard import Dashboard
from srop_gui.pages.live.panels import CameraPanel, LiveBar, MountPanel, TeachPanel
from srop_gui.pages.live.readouts import Readout
from srop_gui.pages.live.status import status_of
from srop_gui.pages.live.tone import Tone, pitch_hz
from srop_gui.widgets.controls import Shrinking, column, flush, mosaic, scroller

POLL_MS, IDLE_MS = 16, 150  # one frame of a usual screen; and after Stop
READABLE_S = 0.06  # between two figures: the eye reads no more, and each costs a whole result
_NO_CONTROLS = Controls()


class LivePage(Shrinking):
    """Fills the `live` view, except while it fills the screen."""

    def __init__(self, live: LiveController, shown: Shown, start: Callable[[], object]) -> None:
        super().__init__()
        self.bar = LiveBar(live, start, lambda: self.set_full_screen(not self._screen.isVisible()))
        self.dashboard = Dashboard(shown, partial(live.perform, live.set_limit))
        self.knobs, self.teaching, self.camera = MountPanel(live), TeachPanel(live), CameraPanel(live)
        side = scroller(panels := column(self.knobs, self.teaching, self.camera, None))
        side.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        side.setFixedWidth(max(panels.minimumSizeHint().width() + 18, 13 * self.fontMetrics().height()))
        mosaic(self, [self.bar], [self.dashboard, side], heights=(0, 1), widths=(1, 0)).setContentsMargins(6, 4, 6, 4)
        self._scroller = scroller(self)  # on a very small screen, scrolling is better than clipping
        self._screen = QDialog(live, Qt.WindowType.Window)  # which Esc closes
        self._screen.setWindowTitle("SROP: live alignment")
        self._screen.rejected.connect(partial(self.set_full_screen, False))
        self._home, self._away = flush(QVBoxLayout(live)), flush(QVBoxLayout(self._screen))
        self._home.addWidget(self._scroller)

    def set_full_screen(self, full: bool) -> None:
        if full == (self._scroller.parent() is self._screen):
            return
        focused = self.focusWidget()
        if screen := self.screen():
            self._screen.setGeometry(screen.geometry())
        (self._away if full else self._home).addWidget(self._scroller)
        self.bar.full_screen.setText("Leave full screen" if full else "Full screen")
        self._screen.showFullScreen() if full else self._screen.hide()
        self.activateWindow()
        (focused or self.bar.full_screen).setFocus()


class LiveView(LiveController):
    """It polls the loop, since a signal for each result would flood the event loop."""

    repeated = pyqtSignal(object, object)  # the mean of repeats, and the last Shot
    display_edited = pyqtSignal(dict)  # fields of `Display`
    _tone: tuple[Tone, Readout] | None = None
    _due_s = -math.inf  # of the next figures

    def __init__(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        super().__init__(setup, arrays or SetupArrays())
        self._shown, self._display = Shown(self.choices), Display()
        self.page = page = LivePage(self, self._shown, self.start)
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._poll)
        self.commanded.connect(self._refresh)
        self.inspect_requested.connect(lambda: page.set_full_screen(False))
        page.bar.source_changed.connect(self._forget_source)
        page.bar.unit.currentTextChanged.connect(lambda unit: self._edit_display({"unit": unit}))
        page.dashboard.map_view.shared_chosen.connect(self._edit_display)
        for readout in page.dashboard.readouts:
            readout.sounds.triggered.connect(partial(self.perform, self._sound, readout))
        self._forget_source()

    def set_setup(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        super().set_setup(setup, arrays)
        suggested = [*KNOBS] if self.choices.source == "simulator" else []
        self.page.teaching.suggest(list(dict.fromkeys([*suggested, *(knob.name for knob in setup.knobs)])))
        self.page.dashboard.set_setup(setup, self._display)
        self._refresh()

    def set_display(self, display: Display) -> None:
        if display != self._display:
            self._display = display
            self.page.bar.unit.setCurrentText(display.unit)
            self.set_setup(*self._given)

    def start(self, source: Source | None = None) -> None:
        """Follow the chosen source, or the given one."""
        self.stop()
        self.page.bar.start.setFocus()  # a box gives up its value, and no longer swallows the view's plain keys
        self.perform(lambda: self.follow(source or self._chosen_source()))

    def shutdown(self) -> None:
        self._timer.stop()
        self._sound(None, False)
        self.page.set_full_screen(False)
        self.stop(wait=True)
        self.choices.save()

    def _chosen_source(self) -> Source:
        if self.choices.source not in ("simulator", "folder"):
            BenchJob.refuse_if_busy()
        return self.bench if self.choices.source == "simulator" else source_named(self.page.bar.picker.name())

    def _forget_source(self) -> None:
        self.stop()
        self.choices.source = source = self.page.bar.source.currentData()
        self.loop, self.captures = None, Captures(scan=self.captures.scan)
        self.notices.clear()
        self.page.knobs.setVisible(source == "simulator")
        self.page.camera.setVisible(source != "folder")
        self.set_setup(*self._given)

    def _edit_display(self, choices: dict[str, object]) -> None:
        if (display := Display.from_dict(vars(self._display) | choices)) != self._display:
            self.set_display(display)
            self.display_edited.emit(choices)

    def _poll(self) -> None:
        """A result that loses its trust, or goes stale, does not wait for the next figures."""
        loop, shown = self.loop, self._shown
        if not self.page.isVisible():
            return
        reading, last = loop.reading if loop else None, shown.reading
        lapsed = loop and reading and (not last or reading.verdict != last.verdict or loop.current == shown.stale)
        if lapsed or monotonic() > self._due_s:
            self._refresh()
        elif loop and reading is not last:
            shown.reading = reading
            self.page.dashboard.animate(loop.shot)

    def _refresh(self) -> None:
        loop, shown, page, self._due_s = self.loop, self._shown, self.page, monotonic() + READABLE_S
        if (interval_ms := POLL_MS if self.running else IDLE_MS) != self._timer.interval():
            self._timer.start(interval_ms)
        while self.told:
            self.notices.add(self.told.popleft(), "note", until_result=True)
        if self.log and self.log.failed:
            self.log = None
        if loop and page.teaching.before:  # a new knob is expected to do something new
            loop.knob_watch.warning = ""
        shown.reading, shown.trend = (loop.reading, loop.trend) if loop else (None, None)
        shown.stale = bool(loop and shown.reading and not loop.current)
        notices = self.notices.current(shown.reading.solved_s if shown.reading else -math.inf)
        page.dashboard.status.say(*status_of(loop, shown.reading, shown.stale, notices))
        page.dashboard.refresh(loop.shot if loop else None)
        page.camera.show_controls(running.source.controls if (running := self.running) else _NO_CONTROLS)
        page.bar.refresh()
        page.teaching.refresh()
        if self._tone:
            (tone, readout), reading = self._tone, None if shown.stale else shown.trusted
            value = float(QUANTITIES[readout.name].of(reading.figures)) if reading else None
            tone.play(None if value is None else pitch_hz(value, shown.bound(readout.name), readout.name == "strehl"))
        if loop and (mean := loop.mean):
            loop.mean = None
            page.set_full_screen(False)
            self.repeated.emit(mean, loop.shot)

    def _sound(self, chosen: Readout | None, on: bool) -> None:
        if self._tone:
            self._tone[0].close()
        self._tone = None
        try:
            self._tone = (Tone(), chosen) if chosen and on else None
        finally:
            for readout in self.page.dashboard.readouts:
                readout.sounds.setChecked(bool(self._tone) and readout is chosen)
