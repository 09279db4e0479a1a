"""Live's controls: the bar of commands, the simulated bench's knobs, teaching, and the camera."""

from collections.abc import Callable
from functools import partial
from time import monotonic

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShortcut
from PyQt6.QtWidgets import QComboBox, QLabel, QLineEdit, QPushButton, QSlider, QWidget

from srop_core.errors import InputError
from srop_core.hardware.contract import LEAST_REGION_PX, WHOLE_SENSOR, Controls, Region
from srop_core.hardware.mount import KNOBS, MOST_MISALIGNMENT_RAD, MOST_TURNS
from srop_core.measure.live.knobs import learnt_knob
from srop_core.measure.live.loop import MOST_AVERAGED
from srop_core.measure.live.reading import Reading
from srop_core.settings import METHODS
from srop_gui.dialogs.devices import SourcePicker
from srop_gui.model.state import UNITS
from srop_gui.pages.live.choices import SOURCES
from srop_gui.pages.live.controller import LiveController
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, Flag, button, column, explained, mosaic, row
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.number_box import NumberBox

STEPS_A_TURN = 100
MOST_REPEATS = 100_000


class Panel(QWidget):
    """Controls of the `live` view. Their keys work while the panel shows, unless a text box wants them."""

    def __init__(self, live: LiveController) -> None:
        super().__init__()
        self.live = live

    def command(self, text: str, tip: str, action: Callable[[], object], key: str = "") -> QPushButton:
        made = button(text, f"{tip} ({key})." if key else f"{tip}.", partial(self.live.perform, action))
        if key:
            self.bind(key, made.click)
        return made

    def bind(self, key: str, action: Callable[[], object]) -> None:
        QShortcut(key, self, action).setAutoRepeat(False)

    def lay_out(self, heading: str, *rows: tuple[QWidget | str, ...]) -> None:
        """Text stands for its label."""
        widgets = ([plain_label(part) if isinstance(part, str) else part for part in parts] for parts in rows)
        mosaic(self, [plain_label(heading, "heading")], *widgets, widths=(0, 1, 0)).setSpacing(3)


class LiveBar(Panel):
    """The source, and the commands. It keeps the choices of method and average up to date."""

    def __init__(self, live: LiveController, start: Callable[[], object], full_screen: Callable[[], object]) -> None:
        super().__init__(live)
        choices, command = live.choices, self.command
        self.picker = picker = SourcePicker("Source", SOURCES, choices.source, choices.details)
        self.source, self.detail, self.source_changed = picker.kind, picker.detail, picker.changed
        self.detail.returnPressed.connect(start)
        self.start = command(
            "Start", "Start or stop the source", lambda: live.stop() if live.running else start(), "F5"
        )
        self.method = ChoiceBox({name: name for name in METHODS}, "Live method. Typical: zernike, the fastest.")
        self.method.set_value(choices.method)
        self.method.currentIndexChanged.connect(self._take)
        self.unit = ChoiceBox({unit: unit for unit in UNITS}, "Unit: that of phases, on every page. Typical: rad.")
        self.full_screen = command("Full screen", "Fill the screen; Esc comes back", full_screen, "F11")
        tip = "Frames to average for each result: steadier, but slower. Typical: 1 to 8."
        self.averaged = _count_box(choices.averaged, 1, MOST_AVERAGED, "frames", tip)
        self.averaged.changed.connect(self._take)
        self.count = _count_box(10, 2, MOST_REPEATS, "repeats", "How many results Repeats takes. Typical: 3 to 30.")
        tip = "Take so many results, and show their mean and spread on the Measure page"
        self.repeats = command("", tip, self._toggle_repeats)
        self.dark = command("", "Take a dark frame as soon as the beam is blocked, or clear it", live.toggle_dark, "D")
        self.reference = command("", "Show changes from the present wavefront, or stop", live.toggle_reference, "R")
        self.inspect = command("Freeze and inspect", "Solve this frame with auto, to study it", live.inspect, "I")
        self.settle = command("Find the side", "Press, then move the camera away from the lens", live.settle_side, "S")
        self.reset = command("Reset best", "Forget the best so far and the trend", live.reset_trend)
        self.log = command("", "Write each result to a file as it comes. An earlier log is continued", live.toggle_log)
        for urgent in self.start, self.settle:
            theme.set_role(urgent, "primary")
        solving = plain_label("Method"), self.method, plain_label("Unit"), self.unit
        captures = self.dark, plain_label("Average"), self.averaged, self.reference, self.inspect
        results = self.repeats, self.count, self.reset, self.log, self.settle
        top = row(row(picker.line, on=picker), self.start, *solving, self.full_screen)
        column(top, row(*captures, *results, None), on=self)

    def refresh(self) -> None:
        live, loop, captures = self.live, self.live.running, self.live.captures
        reading, gathering = live.loop and live.loop.reading, loop and loop.gathering
        dark = "Cancel dark" if loop and loop.wants_dark else "Clear dark" if captures.dark else "Capture dark"
        reference = "Clear reference" if captures.reference else "Set as reference"
        for made, text, enabled in (
            (self.start, "Stop" if loop else "Start", True),
            (self.dark, dark, loop or captures.dark),
            (self.reference, reference, reading or captures.reference),
            (self.repeats, "Cancel at {} of {}".format(*gathering) if gathering else "Repeats", loop),
            (self.log, "Stop logging" if live.log else "Log to CSV…", True),
            (self.inspect, "", live.loop and live.loop.shot),
            (self.reset, "", reading),
            (self.settle, "", loop and captures.side.lost),
        ):
            made.setText(text or made.text())
            made.setEnabled(bool(enabled))
        self.settle.setVisible(self.settle.isEnabled())

    def _toggle_repeats(self) -> None:
        if self.count.commit():
            self.live.toggle_repeats(int(self.count.value() or 0))

    def _take(self) -> None:
        self.live.choices.method = self.method.currentData()
        self.live.choices.averaged = int(self.averaged.value() or 1)
        self.live.apply_choices()


def _count_box(value: int, least: int, most: int, things: str, tip: str) -> NumberBox:
    label = f"The number of {things}"
    return NumberBox(value, low=least, high=most, whole=True, label=label, tip=tip, widest=str(most))


class MountPanel(Panel):
    """The simulated bench's knobs and faults."""

    def __init__(self, live: LiveController) -> None:
        super().__init__(live)
        self.sliders, knobs = {name: QSlider(Qt.Orientation.Horizontal) for name in KNOBS}, []
        for number, (name, slider) in enumerate(self.sliders.items(), 1):
            label, shown = name.replace("_", " ").capitalize(), plain_label("0.00")
            way = " Turning it up takes the camera away from the lens." * (name == "focus")
            keys = f"Key {number} picks it; ← → turn it, Page Up and Down faster.{way}"
            explained(slider, f"{label} (turns), about 1 rad RMS each. {keys} Typical: −1 to 1.", label)
            slider.setRange(-round(MOST_TURNS * STEPS_A_TURN), round(MOST_TURNS * STEPS_A_TURN))
            slider.setPageStep(20)
            slider.valueChanged.connect(partial(self._turn, name, shown))
            shown.setFixedWidth(self.fontMetrics().horizontalAdvance("−00.00") + 2)
            self.bind(str(number), partial(slider.setFocus, Qt.FocusReason.TabFocusReason))
            knobs.append((f"{number}  {label}", slider, shown))
        self.knock = self.command("Misalign by", "Zero the knobs and knock the lens out of line", self._misalign, "M")
        tip = "How far Misalign knocks the lens (rad RMS). Typical: 1.5."
        self.amount = NumberBox(1.5, low=0, high=MOST_MISALIGNMENT_RAD, unit="rad", label="The misalignment", tip=tip)
        tip = "A slow wander of the mount (rad RMS). Typical: 0, or 0.1 for a warm room."
        self.drift = NumberBox(0, low=0, high=1, unit="rad", label="The drift", tip=tip)
        self.drift.changed.connect(partial(setattr, live.bench, "drift_rad"))
        self.blocked = Flag("Block the beam", "Put a card in the beam, as for a dark frame (B).")
        self.blocked.toggled.connect(partial(setattr, live.bench, "blocked"))
        self.bind("B", self.blocked.click)
        faults = (self.knock, self.amount, "rad"), ("Drift", self.drift, "rad"), (self.blocked,)
        self.lay_out("Simulated bench", *knobs, *faults)

    def _turn(self, name: str, shown: QLabel, steps: int) -> None:
        shown.setText(f"{steps / STEPS_A_TURN:.2f}".replace("-", "−"))
        self.live.bench.turns[name] = steps / STEPS_A_TURN

    def _misalign(self) -> None:
        self.live.misalign(self.amount.value() or 0)
        for slider in self.sliders.values():
            slider.setValue(0)


class TeachPanel(Panel):
    """Each press of Teach waits for a reading that was taken after it: first without the turn, then with it."""

    before: Reading | None = None
    _pressed_s: float | None = None

    def __init__(self, live: LiveController) -> None:
        super().__init__(live)
        self.name = explained(QComboBox(), tip := "Any name for the knob. Typical: tip.")
        self.name.setLineEdit(explained(QLineEdit(), tip))
        self.name.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        self.name.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        tip = "How far you will turn it, in turns or its scale's unit. Typical: 1."
        self.turns = NumberBox(1, low=-1e6, high=1e6, label="The turn", tip=tip)
        self.teach = self.command("Teach", "Press, turn this one knob by so much, and press again", self._press)
        self.forget = self.command("Forget", "Give up teaching, or take this knob out of the setup", self._forget)
        self.hint = plain_label("", "muted", wrap=True)
        boxes = ("Name", self.name, self.name), ("Turns", self.turns, self.turns)
        self.lay_out("Teach a knob", *boxes, (self.teach, self.forget, self.forget), (self.hint,))

    def suggest(self, names: list[str]) -> None:
        if names != [self.name.itemText(index) for index in range(self.name.count())]:
            typed = self.name.currentText()
            self.name.clear()
            self.name.addItems(names)
            self.name.setCurrentText(typed or self.name.currentText())

    def refresh(self) -> None:
        """A file counts whenever it came, as a folder may give no other."""
        if not (reading := (loop := self.live.running) and loop.reading):
            self.before = self._pressed_s = None
        elif self._pressed_s and (reading.name or reading.taken_s > self._pressed_s):
            self._pressed_s = None
            self.live.perform(self._take, reading, self.name.currentText().strip(), self.turns.value() or 0)
        self.teach.setEnabled(bool(reading and not self._pressed_s))
        self.teach.setText("Turned" if self.before else "Teach")
        self.forget.setText("Cancel" if self.before else "Forget")

    def _press(self) -> None:
        if self.turns.commit():
            self._pressed_s = monotonic()

    def _take(self, reading: Reading, name: str, turns: float) -> None:
        if not name or reading.verdict == "bad":
            raise InputError("Teaching needs the knob's name and a trusted result: give one, or wait for the other.")
        if self.before is None:
            self.before = reading
            return self.hint.setText(f"Turn {name} by {turns:+g} and nothing else, then press Turned.")
        knob, self.before = learnt_knob(name, turns, self.before, reading), None
        self.live.knobs_edited.emit({name: knob})
        self.hint.setText(f"{name} is learnt, with an error of {knob['error']:g} rad a turn.")

    def _forget(self) -> None:
        if self.before is None:
            self.live.knobs_edited.emit({self.name.currentText().strip(): None})
        self.hint.clear()
        self.before = self._pressed_s = None


class CameraPanel(Panel):
    """The boxes show what the camera reports, which may differ from what was asked."""

    _shown: Controls | None = None

    def __init__(self, live: LiveController) -> None:
        super().__init__(live)
        tip = "Exposure time (ms); Up and Down step it. Typical: 10."
        self.exposure = NumberBox(low=1e-3, high=1e6, unit="ms", label="The exposure", tip=tip, widest="1234.56")
        self.exposure.changed.connect(lambda: self.automatic.setChecked(False))
        self.exposure.changed.connect(lambda value: live.adjust(Controls(exposure_ms=value)))
        self.automatic = Flag("Auto", "Keep the spot's peak near 60 %, unless a dark frame holds the exposure.")
        self.automatic.setChecked(live.choices.auto_exposure)
        self.automatic.toggled.connect(partial(setattr, live.choices, "auto_exposure"))
        self.automatic.toggled.connect(live.apply_choices)
        tip = "Analogue gain, in the camera's own unit (mostly dB). Typical: 0."
        self.gain = NumberBox(low=-100, high=1e5, label="The gain", tip=tip)
        self.gain.changed.connect(lambda value: live.adjust(Controls(gain=value)))
        self.region: list[NumberBox] = []
        for name, least in ("top row", 0), ("left column", 0), ("height", LEAST_REGION_PX), ("width", LEAST_REGION_PX):
            tip = f"The {name} of the region of interest (px). Typical: {256 if least else 0}."
            box = NumberBox(low=least, high=100_000, whole=True, unit="px", action=self._take_region)
            self.region.append(explained(box, tip, f"The {name}"))
        self.crop = self.command("Round the spot", "Read out only that region: it is faster", live.crop_to_spot)
        self.whole = self.command("Whole", "Read it all out", lambda: live.adjust(Controls(region=WHOLE_SENSOR)))
        top, left, height, width = self.region
        levels = ("Exposure, ms", self.exposure, self.automatic), ("Gain", self.gain, self.gain)
        region = ("Top, left", top, left), ("Height, width", height, width)
        self.lay_out("Camera", *levels, *region, (self.whole, self.crop, self.crop))

    def show_controls(self, controls: Controls) -> None:
        """A source makes new controls at each request, so a value that it refused is put back too."""
        if controls is not self._shown:
            self._shown, values = controls, (controls.exposure_ms, controls.gain, *(controls.region or [None] * 4))
            for box, value in zip((self.exposure, self.gain, *self.region), values, strict=True):
                if not box.isModified():
                    box.set_value(value and float(f"{value:.6g}"))
                box.setEnabled(value is not None)
            for control in self.crop, self.whole:
                control.setEnabled(controls.region is not None)

    def _take_region(self) -> None:
        self.live.adjust(Controls(region=Region(*(int(box.value() or 0) for box in self.region))))
