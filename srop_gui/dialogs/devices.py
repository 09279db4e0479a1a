"""The choice of devices, and the line that tells what a procedure is doing with them and puts its questions."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QFileDialog, QLineEdit, QProgressBar, QWidget

from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.contract import Stopped
from srop_core.hardware.driver import POLL_S
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.micromanager import DIRECTIONS
from srop_core.settings import Setup, SetupArrays
from srop_core.threads import one_blas_thread
from srop_gui.model.background import Runner, Task
from srop_gui.storage import preferences
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, Flag, button, column, explained, new_grid, row
from srop_gui.widgets.messages import Banner, busy, plain_label, sentence
from srop_gui.widgets.number_box import NumberBox, commit_typing


class DeviceKind(NamedTuple):
    """`needs` names the detail, if there must be one; `browse` is its file filter, or "folder"."""

    caption: str
    hint: str = "Needs no hardware"
    tip: str = "The simulated bench has the optics of the setup."
    needs: str = ""
    browse: str = ""


KINDS = {
    "simulator": DeviceKind("Simulated bench"),
    "simulator:stage": DeviceKind("Simulated stage"),
    "simulator:slm": DeviceKind("Simulated SLM"),
    "simulator:mirror": DeviceKind("Simulated mirror"),
    "folder": DeviceKind(
        "Watched folder",
        "The folder that the camera saves into",
        "Typical: D:\\frames, or with a pattern D:\\frames\\psf*.tif.",
        needs="folder to watch",
        browse="folder",
    ),
    "basler": DeviceKind(
        "Basler camera",
        "Serial number; empty for the first found",
        "Start searches USB and the network. Typical: empty, or emulator to try it without a camera.",
    ),
    "genicam": DeviceKind(
        "GenICam camera",
        "PRODUCER.cti#SERIAL; empty for the first found",
        "Start asks the vendor's producer. Typical: empty, or simulated to try it without a camera.",
        browse="GenTL (*.cti)",
    ),
    "micromanager": DeviceKind(
        "Micro-Manager", "The hardware configuration", "Typical: MMConfig.cfg.", "configuration file", "Config (*.cfg)"
    ),
    "devices": DeviceKind(
        "Devices file", "Your Python file; starting runs it", "It reaches any driver.", "devices file", "Python (*.py)"
    ),
}
REAL_KINDS = [name for name in KINDS if not name.startswith("simulator")]
OPTIONS_ACROSS = 3
ANSWERS = {
    "done": ("Done", "Say that the stage has been moved."),
    "away": ("Away", "The distance grows as the position rises. SROP keeps the answer."),
    "towards": ("Towards", "The distance shrinks as the position rises. SROP keeps the answer."),
    "unknown": ("I don't know", "Go on with the sign unverified, and ask again next time."),
}
Procedure = Callable[[GuardedBench], object]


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


class SourcePicker(QWidget):
    """One of the `KINDS`, with its file, folder or serial number. It keeps `details` up to date."""

    changed = pyqtSignal()

    def __init__(self, label: str, kinds: Iterable[str], chosen: str, details: dict[str, str]) -> None:
        super().__init__()
        self._details, offered = details, {kind: KINDS[kind].caption for kind in kinds}
        self.kind = ChoiceBox(offered, f"{label}: where the frames come from. Typical: Devices file.")
        self.detail, self._browse = QLineEdit(), button("Browse…", "Pick the file or the folder.", self._ask)
        self.line = row(plain_label(label), self.kind, self.detail, self._browse)
        self.kind.set_value(chosen if chosen in offered else next(iter(offered)))
        self._show_kind()
        self.kind.currentIndexChanged.connect(self._show_kind)
        self.detail.textChanged.connect(self._take_detail)

    def name(self) -> str:
        """As the command line takes it. Raises InputError if its detail is missing."""
        kind, detail = self.kind.currentData(), self.detail.text().strip().strip('"')
        if (needs := KINDS[kind].needs) and not detail:
            raise InputError(f"The {needs} is missing: type it in the box, or press Browse.")
        return f"{kind}:{detail}" if kind in REAL_KINDS else kind

    def _show_kind(self) -> None:
        kind = KINDS[name := self.kind.currentData()]
        explained(self.detail, f"{kind.hint}. {kind.tip}", "File, folder or serial number")
        self.detail.setText(self._details.get(name, ""))
        self.detail.setPlaceholderText(kind.hint)
        self.detail.setEnabled(name in REAL_KINDS)
        self._browse.setEnabled(bool(kind.browse))
        self.changed.emit()

    def _take_detail(self, text: str) -> None:
        if text != self._details.get(self.kind.currentData(), ""):
            self._details[self.kind.currentData()] = text
            self.changed.emit()

    def _ask(self) -> None:
        kind = KINDS[self.kind.currentData()]
        if kind.browse == "folder":
            place = QFileDialog.getExistingDirectory(self, kind.caption, self.detail.text())
        else:
            place, _ = QFileDialog.getOpenFileName(self, kind.caption, self.detail.text(), kind.browse)
        self.detail.setText(place or self.detail.text())


class DevicesPicker(SourcePicker):
    """The devices, with labelled `options` that unfold below them, row by row. The stage's options follow those."""

    def __init__(
        self, choices: BenchChoices, kinds: Iterable[str], options: Sequence[tuple[str, QWidget]], *beside: QWidget
    ) -> None:
        super().__init__("Devices", kinds, choices.kind, choices.details)
        self._choices = choices
        self.rising = ChoiceBox(
            {"": "as answered before", "away": "away from the lens", "towards": "towards the lens"},
            "Direction: where the camera goes as a Micro-Manager stage's position rises. It replaces your answer.",
        )
        self.stay = Flag("Leave the stage at focus", "Otherwise it goes back to where it was.")
        self.stay.set_value(choices.stay)
        self.reach = NumberBox(choices.reach_um or None, low=1e-3, high=1e7, optional=True, placeholder="automatic")
        explained(self.reach, "The stage keeps this near to where it is. Empty: its travel.", "The stage's range")
        grid = new_grid(folded := QWidget())
        stage = ("Stage range, ± µm", self.reach), ("Rising position moves", self.rising), ("", self.stay)
        for place, (label, control) in enumerate([*options, *stage]):
            line, across = divmod(place, OPTIONS_ACROSS)
            grid.addWidget(plain_label(label), line, 2 * across, Qt.AlignmentFlag.AlignRight)
            grid.addWidget(control, line, 2 * across + 1)
            grid.setColumnStretch(2 * across + 1, 1)
        self.unfold = button("Options", "Show or hide the settings that are seldom needed.")
        self.unfold.setCheckable(True)
        self.unfold.toggled.connect(folded.setVisible)
        column(row(self.line, *beside, self.unfold), folded, on=self)
        folded.hide()
        self.changed.connect(lambda: self.rising.setEnabled(self.kind.currentData() == "micromanager"))
        self.changed.emit()

    def wiring(self) -> Wiring:
        """It also brings the choices up to date. Raises InputError if something is missing."""
        choices = self._choices
        choices.kind, choices.stay = self.kind.currentData(), self.stay.isChecked()
        choices.reach_um = float(self.reach.value() or 0)
        screen = choices.slm_screen or None if choices.kind in REAL_KINDS else None
        rising = self.rising.currentData() or None if choices.kind == "micromanager" else None
        return Wiring(self.name(), None, screen, choices.reach_um or None, rising=rising, slm_10_bit=choices.slm_10_bit)


class BenchJob(QWidget):
    """Runs a procedure, and tells of it in its `line`. `polled` comes with each look at the `bench`.

    Its owner places the `start` button, whose caption is `verb`, and which calls `begin`.
    """

    claiming = pyqtSignal()  # real devices are about to be opened
    polled = pyqtSignal()
    succeeded = pyqtSignal(object)  # with the procedure's outcome
    bench: GuardedBench
    _newest: ClassVar[Task[object] | None] = None  # only one may run, since two would fight over the devices

    def __init__(self, verb: str, begin: Callable[[], object]) -> None:
        super().__init__()
        self._verb, self._begin, self._runner = verb, begin, Runner[object]("bench", self)
        self._question, self._answers, self._answer = "", tuple[str, ...](), ""
        self.start = button(verb, "Start, or stop and put the devices back.", self._toggle)
        self.start.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # or a box would lose its refused text before the click
        theme.set_role(self.start, "primary")
        self.line, self._bar = Banner(closable=False), explained(QProgressBar(), "Of this step.", "Progress")
        self._bar.setFixedWidth(140)
        self.buttons = {key: button(*texts, partial(setattr, self, "_answer", key)) for key, texts in ANSWERS.items()}
        row(self.line, self._bar, *self.buttons.values(), on=self)
        for part in self._bar, *self.buttons.values():
            part.hide()
        self._runner.polled.connect(self._poll)

    @classmethod
    def refuse_if_busy(cls) -> None:
        if cls._newest and cls._newest.running:
            raise InputError("The bench is being driven: stop Acquire or Correct first.")

    @classmethod
    def stop_running(cls) -> None:
        """The wait is as long as the devices take to park, which their time limits bound."""
        if cls._newest:
            cls._newest.stopping.set()
            cls._newest.wait()

    @property
    def watching(self) -> bool:
        return self._runner.busy

    def run(
        self, procedure: Procedure, wiring: Wiring, setup: Setup, arrays: SetupArrays, by_hand: bool = False
    ) -> None:
        self.refuse_if_busy()
        if not wiring.simulated:
            self.claiming.emit()
        wiring = replace(wiring, ask=self._ask_move if by_hand else None, ask_direction=self._ask_direction)
        self.bench = bench = GuardedBench(wiring, setup, arrays)

        def work(task: Task[object]) -> object:
            bench.stop = task.stopping
            with one_blas_thread:  # spinning BLAS threads would starve the window and the drivers
                return procedure(bench)

        self._runner.start(work)
        BenchJob._newest = self._runner.task
        self._poll()

    def stop(self) -> None:
        self._runner.stop()

    def shutdown(self) -> None:
        """Returns when the devices are parked and closed."""
        self.stop()
        with busy():
            self._runner.wait()

    def _toggle(self) -> None:
        if self.watching:
            self.stop()
        elif commit_typing(self.parentWidget()):
            self.refuse_if_busy()
            self._begin()

    def _ask_move(self, words: str) -> None:
        self._ask(f"{words} Then press Done.", ("done",))

    def _ask_direction(self, question: str) -> str | None:
        answer = self._ask(question, (*DIRECTIONS, "unknown"))
        return answer if answer in DIRECTIONS else None

    def _ask(self, question: str, answers: tuple[str, ...]) -> str:
        """On the procedure's thread."""
        self._answer, self._answers, self._question = "", answers, question
        try:
            while not self._answer:
                self.bench.pause(POLL_S)
        finally:
            self._question = ""
        return self._answer

    def _poll(self) -> None:
        bench, running, question, task = self.bench, self.watching, self._question, self._runner.task
        self.start.setText("Stop" if running else self._verb)
        self._bar.setVisible(running and bench.fraction is not None)
        self._bar.setValue(round(100 * (bench.fraction or 0)))
        for key, choice in self.buttons.items():
            offered, shown = bool(question) and key in self._answers, not choice.isHidden()
            choice.setVisible(offered)
            if offered and not shown and key == self._answers[-1]:  # so that a stray key confirms no direction
                choice.setFocus()
        self.polled.emit()
        if running or not task:
            doing = "Stopping: putting the devices back…" if self._runner.stopped else bench.doing
            self.line.say(question or doing, "doubtful" if question else "note")
        elif task.result is not None:
            self.succeeded.emit(task.result)
        elif task.error and not isinstance(task.error, Stopped):
            self.line.say(sentence(task.error) + f" {bench.state}" * (not isinstance(task.error, InputError)), "bad")
        else:
            self.line.say(f"Stopped. {bench.state}")
