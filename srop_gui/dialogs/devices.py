"""The choice of devices, and the line that tells what a procedure is doing with them and puts its questions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Event
from typing import ClassVar, NamedTuple

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtWidgets import QFileDialog, QGridLayout, QHBoxLayout, QLineEdit, QProgressBar, QVBoxLayout, QWidget

from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.contract import Stopped
from srop_core.hardware.driver import POLL_S
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.micromanager import DIRECTIONS
from srop_core.settings import Setup, SetupArrays
from srop_core.threads import one_blas_thread
from srop_gui.model.background import Task
from srop_gui.storage import preferences
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, Flag, button, flush
from srop_gui.widgets.messages import Banner, busy, plain_label, sentence
from srop_gui.widgets.number_box import NumberBox


@dataclass
class BenchChoices:
    """Kept from one launch to the next. Zero and the empty text stand for a value that is left out."""

    kind: str = ""
    details: dict[str, str] = field(default_factory=dict)  # each kind's file, folder or serial number
    by_hand: bool = False
    stay: bool = False
    reach_um: float = 0.0
    planes: int = 0
    corrector: str = ""
    slm_screen: int = 0
    slm_10_bit: bool = False
    calibration_file: str = ""
    interval_s: float = 0.0

    @classmethod
    def recalled(cls, name: str) -> "BenchChoices":
        """Whatever is missing or damaged takes its default."""
        choices = preferences.recalled(cls(), name)
        numbers = choices.reach_um, choices.planes, choices.slm_screen, choices.interval_s
        texts = all(isinstance(detail, str) for detail in choices.details.values())
        return choices if texts and all(0 <= number < math.inf for number in numbers) else cls()

    def save(self, name: str) -> None:
        preferences.save(vars(self), name)


class DeviceKind(NamedTuple):
    """`needs` names the detail, if there must be one; `browse` is its file filter, or "folder"."""

    caption: str
    hint: str
    needs: str = ""
    browse: str = ""


KINDS = {
    "simulator:stage": DeviceKind("Simulated stage", "Needs no hardware"),
    "simulator:slm": DeviceKind("Simulated SLM", "Needs no hardware"),
    "simulator:mirror": DeviceKind("Simulated mirror", "Needs no hardware"),
    "devices": DeviceKind("Devices file", "Your Python file; starting runs it", "devices file", "Python (*.py)"),
    "micromanager": DeviceKind(
        "Micro-Manager", "The hardware configuration, .cfg", "configuration file", "Micro-Manager (*.cfg)"
    ),
    "basler": DeviceKind("Basler camera", "Serial number; empty for the first found"),
    "genicam": DeviceKind("GenICam camera", "PRODUCER.cti#SERIAL; empty for the first found", "", "GenTL (*.cti)"),
    "folder": DeviceKind("Watched folder", "The folder that the camera saves into", "folder to watch", "folder"),
}


OPTIONS_ACROSS = 3


class DevicesPicker(QWidget):
    """The devices, with options that unfold below them. It keeps `choices` up to date, and says when they `changed`."""

    changed = pyqtSignal()

    def __init__(self, choices: BenchChoices, without: tuple[str, ...]) -> None:
        super().__init__()
        self._choices = choices
        offered = {key: kind.caption for key, kind in KINDS.items() if key not in without}
        self.kind = ChoiceBox(offered, "Devices: what SROP drives. A devices file reaches any maker's driver.")
        self.detail = QLineEdit()
        self.detail.setAccessibleName("File, folder or serial number")
        self.browse = button("Browse…", "Pick the file or the folder.", self._browse)
        self.unfold = button("Options", "Show or hide the settings that are seldom needed.")
        self.unfold.setCheckable(True)
        self.rising = ChoiceBox(
            {"": "as answered before", "away": "away from the lens", "towards": "towards the lens"},
            "Direction: where the camera goes as the stage's position rises. It replaces your earlier answer.",
        )
        self.stay = Flag("Leave the stage at focus", "Otherwise it goes back to where it was.")
        self.stay.set_value(choices.stay)
        self.reach = NumberBox(choices.reach_um or None, low=1e-3, high=1e7, optional=True, label="The stage's range")
        self.reach.setPlaceholderText("automatic")
        self.reach.setToolTip("<p>The stage keeps this near to where it is. Empty: its declared travel.</p>")
        self.top, options = flush(QHBoxLayout(), 4), QWidget()
        for part in plain_label("Devices"), self.kind, self.detail, self.browse, self.unfold:
            self.top.addWidget(part, part is self.detail)
        self._grid = flush(QGridLayout(options), 6)
        column = flush(QVBoxLayout(self), 4)
        column.addLayout(self.top)
        column.addWidget(options)
        options.hide()
        self.unfold.toggled.connect(options.setVisible)
        self.kind.set_value(choices.kind if choices.kind in offered else next(iter(offered)))
        self._show_kind()
        self.kind.currentIndexChanged.connect(self._show_kind)
        self.detail.textChanged.connect(self._take_detail)

    def add_options(self, options: Sequence[tuple[str, QWidget]]) -> None:
        """Each control with its label, row by row; the stage's follow."""
        stage = ("Stage range, ± µm", self.reach), ("Rising position moves", self.rising), ("", self.stay)
        for place, (label, control) in enumerate([*options, *stage]):
            line, column = divmod(place, OPTIONS_ACROSS)
            self._grid.addWidget(plain_label(label), line, 2 * column, Qt.AlignmentFlag.AlignRight)
            self._grid.addWidget(control, line, 2 * column + 1)
            self._grid.setColumnStretch(2 * column + 1, 1)

    @property
    def simulated(self) -> bool:
        return self._choices.kind.startswith("simulator")

    def wiring(self) -> Wiring:
        """Raises InputError if something is missing or mistyped."""
        choices, kind = self._choices, KINDS[self._choices.kind]
        if not self.reach.commit():
            raise InputError("The stage's range is no number: give µm under Options, or leave it empty.")
        choices.stay, choices.reach_um = self.stay.isChecked(), float(self.reach.value() or 0)
        detail = choices.details.get(choices.kind, "").strip().strip('"')
        if kind.needs and not detail:
            raise InputError(f"The {kind.needs} is missing: type it beside the devices, or press Browse.")
        name = choices.kind if self.simulated else f"{choices.kind}:{detail}"
        screen = None if self.simulated else choices.slm_screen or None
        rising = self.rising.currentData() or None if choices.kind == "micromanager" else None
        return Wiring(name, None, screen, choices.reach_um or None, rising=rising, slm_10_bit=choices.slm_10_bit)

    def _show_kind(self) -> None:
        self._choices.kind = self.kind.currentData()
        kind = KINDS[self._choices.kind]
        self.detail.setText(self._choices.details.get(self._choices.kind, ""))
        self.detail.setPlaceholderText(kind.hint)
        self.detail.setToolTip(f"<p>{kind.hint}.</p>")
        self.detail.setEnabled(not self.simulated)
        self.browse.setVisible(bool(kind.browse))
        self.rising.setEnabled(self._choices.kind == "micromanager")
        self.changed.emit()

    def _take_detail(self, text: str) -> None:
        self._choices.details[self._choices.kind] = text
        self.changed.emit()

    def _browse(self) -> None:
        kind = KINDS[self._choices.kind]
        if kind.browse == "folder":
            place = QFileDialog.getExistingDirectory(self, kind.caption, self.detail.text())
        else:
            place, _ = QFileDialog.getOpenFileName(self, kind.caption, self.detail.text(), kind.browse)
        if place:
            self.detail.setText(place)


Procedure = Callable[[GuardedBench], object]

POLL_MS = 100
ANSWERS = {
    "done": ("Done", "Say that the stage has been moved."),
    "away": ("Away", "The distance grows as the position rises. SROP keeps the answer."),
    "towards": ("Towards", "The distance shrinks as the position rises. SROP keeps the answer."),
    "unknown": ("I don't know", "Go on with the sign unverified, and ask again next time."),
}


class BenchJob:
    """Only one runs at a time, since two would fight over the devices. `question` waits for one of `answers`."""

    _newest: ClassVar["BenchJob | None"] = None

    def __init__(self, wiring: Wiring, by_hand: bool, setup: Setup, arrays: SetupArrays, procedure: Procedure) -> None:
        wiring = replace(wiring, ask=self._ask_move if by_hand else None, ask_direction=self._ask_direction)
        self.bench = GuardedBench(wiring, setup, arrays)
        self.answers: tuple[str, ...] = ()
        self.question = self.problem = ""
        self.outcome: object = None
        self._answered = Event()
        self._task: Task[None] = Task("bench", lambda _: self._run(procedure), stopping=self.bench.stop)
        BenchJob._newest = self

    @classmethod
    def refuse_if_busy(cls) -> None:
        if cls._newest and cls._newest.running:
            raise InputError("The bench is being driven: stop Acquire or Correct first.")

    @classmethod
    def stop_running(cls) -> None:
        if cls._newest:
            cls._newest.stop(wait=True)

    @property
    def running(self) -> bool:
        return self._task.running

    def answer(self, answer: str) -> None:
        self._answer = answer
        self._answered.set()

    def stop(self, wait: bool = False) -> None:
        """The wait is as long as the devices take to park, which their time limits bound."""
        self.bench.stop.set()
        if wait:
            self._task.wait()

    def _ask_move(self, words: str) -> None:
        self._ask(f"{words} Then press Done.", ("done",))

    def _ask_direction(self, question: str) -> str | None:
        answer = self._ask(question, (*DIRECTIONS, "unknown"))
        return answer if answer in DIRECTIONS else None

    def _ask(self, question: str, answers: tuple[str, ...]) -> str:
        self.bench.pause()
        self._answered.clear()
        self.answers, self.question = answers, question
        try:
            while not self._answered.wait(POLL_S):
                self.bench.pause()
        finally:
            self.question = ""
        return self._answer

    def _run(self, procedure: Procedure) -> None:
        try:
            with one_blas_thread:  # spinning BLAS threads would starve the window and the drivers
                self.outcome = procedure(self.bench)
        except (Stopped, KeyboardInterrupt):
            self.bench.say(f"Stopped. {self.bench.state}")
        except Exception as error:
            self.problem = sentence(error) + ("" if isinstance(error, InputError) else f" {self.bench.state}")


class JobWatcher(QWidget):
    """Starts, stops and polls a `BenchJob`: `polled` comes with each look at it, and `ended` after the last.

    Its owner places the `start` button, whose caption is `verb`. That calls `begin`, which may raise InputError.
    """

    claiming = pyqtSignal()  # real devices are about to be opened
    polled = pyqtSignal()
    ended = pyqtSignal()

    def __init__(self, verb: str, invitation: str, begin: Callable[[], object]) -> None:
        super().__init__()
        self._verb = verb
        self.start = button(verb, "Start, or stop and put the devices back.", lambda: self.toggle(begin))
        theme.set_role(self.start, "primary")
        self.job: BenchJob | None = None
        self.line, self.bar = Banner(closable=False), QProgressBar()
        self.bar.setAccessibleName("Progress")
        self.bar.setFixedWidth(140)
        self.buttons = {key: button(*texts, partial(self._answer, key)) for key, texts in ANSWERS.items()}
        self.moved = self.buttons["done"]
        across = flush(QHBoxLayout(self))
        across.addWidget(self.line, 1)
        for part in self.bar, *self.buttons.values():
            across.addWidget(part)
            part.hide()
        self.line.say(invitation)
        self._timer = QTimer(self)
        self._timer.setInterval(POLL_MS)
        self._timer.timeout.connect(self._poll)

    @property
    def watching(self) -> bool:
        return self._timer.isActive()

    def toggle(self, begin: Callable[[], object]) -> None:
        if self.watching:
            return self.stop()
        self.start.setFocus()  # so that a box gives up what was typed
        try:
            BenchJob.refuse_if_busy()
            begin()
        except InputError as error:
            self.line.show_error(error)

    def run(
        self, procedure: Procedure, wiring: Wiring, setup: Setup, arrays: SetupArrays, by_hand: bool = False
    ) -> None:
        if not wiring.simulated:
            self.claiming.emit()
        self.job = BenchJob(wiring, by_hand, setup, arrays, procedure)
        self._timer.start()
        self._poll()

    def stop(self) -> None:
        if self.job:
            self.job.stop()

    def _answer(self, answer: str) -> None:
        if self.job:
            self.job.answer(answer)

    def shutdown(self) -> None:
        """Returns when the devices are parked and closed."""
        if self.job and self.watching:
            with busy():
                self.job.stop(wait=True)
            self._poll()

    def _poll(self) -> None:
        job = self.job
        assert job
        running, question = job.running, job.question
        self.start.setText("Stop" if running else self._verb)
        self.bar.setVisible(running and job.bench.fraction is not None)
        self.bar.setValue(round(100 * (job.bench.fraction or 0)))
        for key, choice in self.buttons.items():
            offered, shown = bool(question) and key in job.answers, not choice.isHidden()
            choice.setVisible(offered)
            if offered and not shown and key == job.answers[-1]:  # so that a stray key confirms no direction
                choice.setFocus()
        if running:
            doing = "Stopping: putting the devices back…" if job.bench.stop.is_set() else job.bench.doing
            self.line.say(question or doing, "doubtful" if question else "note")
        else:
            self._timer.stop()
            self.line.say(job.problem or job.bench.doing, "bad" if job.problem else "note")
        self.polled.emit()
        if not running:
            self.ended.emit()
