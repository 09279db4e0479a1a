"""The Correct page: one button that flattens the wavefront with an SLM or a mirror."""

import hashlib
from contextlib import suppress
from functools import partial
from pathlib import Path

from PyQt6.QtGui import QGuiApplication, QKeySequence, QShortcut, QShowEvent
from PyQt6.QtWidgets import QFileDialog, QHBoxLayout, QVBoxLayout, QWidget

from srop_core.control.correction import EXPORTS, Correction, Goal
from srop_core.control.loop import correction
from srop_core.control.stored import CorrectorCalibration, kept_corrections, restoration
from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.screen import release_screens
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import BenchChoices, DevicesPicker, JobWatcher, Procedure
from srop_gui.model.state import Display
from srop_gui.pages.correct.dashboard import CorrectionDashboard
from srop_gui.storage.preferences import own_folder
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, FileBox, Flag, ListBox, TermsBox, button, new_grid, row, scroller
from srop_gui.widgets.messages import errors_shown, plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.paths import ask_save_path

INVITATION = "Choose the devices and press Correct (F5). The first run calibrates the SLM or the mirror."
_LEVELS = {"settled": "good", "stopped": "note", "rounds": "doubtful", "grew": "bad", "untrusted": "bad"}


class GoalOptions:
    """The controls that make a `Goal`, which it puts into the picker. It keeps `choices` up to date."""

    def __init__(self, choices: BenchChoices, picker: DevicesPicker) -> None:
        self._choices, self._picker, self._files = choices, picker, {"target": "", "pattern": ""}
        self.terms = TermsBox()
        self.terms.setAccessibleName("Target")
        self.terms.setPlaceholderText("flat, or such as 6 = 0.5")
        self.terms.setToolTip("<p>The wavefront to reach, as Noll terms from 5 up in rad RMS. Typical: empty.</p>")
        self.map = self._file_box("target", "Target map", "A map to reach, in place of the terms.")
        self.keep_running = Flag("Keep correcting", "Go on against drift until you press Stop.")
        self.interval = NumberBox(choices.interval_s, low=0, high=1e6, label="The pause")
        self.interval.setToolTip("<p>How long the correction is held undisturbed between rounds. Typical: 0 to 60.</p>")
        self.again = Flag("Calibrate again", "Replace the kept calibration, as after a realignment.")
        self.file = button("", "", self._choose_file)
        kinds = {"": "the one there is", "slm": "SLM", "mirror": "mirror"}
        self.corrector = ChoiceBox(kinds, "Corrector: choose one if the bench has both.")
        self.corrector.set_value(choices.corrector if choices.corrector in kinds else "")
        self.monitor = ChoiceBox({}, "SLM's screen: for an SLM that is plugged in as a monitor.")
        self.monitor.changed.connect(self._take_screen)
        self.grating = ListBox("Grating", example="16; 0")
        self.grating.setPlaceholderText("none, or such as 16; 0")
        self.grating.setToolTip("<p>A blazed grating's periods across and down the SLM, in pixels; 0 for none.</p>")
        self.pattern = self._file_box("pattern", "Your pattern", "An 8-bit pattern for the SLM, with 256 to a wave.")
        picker.top.insertWidget(picker.top.indexOf(picker.unfold), self.monitor)
        picker.add_options(
            [
                *(("Target terms, rad", self.terms), ("Target map", self.map), ("Corrector", self.corrector)),
                *(("Grating period, px", self.grating), ("Add a pattern", self.pattern)),
                ("", row(self.keep_running, plain_label("every"), self.interval, plain_label("s"))),
                *(("Calibration file", self.file), ("", self.again), ("", QWidget())),
            ]
        )
        self._show_file()

    def list_screens(self) -> None:
        """All but the main one and the window's own, which the pattern would cover."""
        screens: dict[object, str] = {"0": "SLM is no monitor"}
        for number, screen in list(enumerate(QGuiApplication.screens(), 1))[1:]:
            if screen is not self._picker.screen():
                name = f"SLM on screen {number}, {screen.name()}"
                screens |= {str(number): name, f"{number} 10": f"{name}, 10 bits (Santec)"}
        chosen = f"{self._choices.slm_screen}{' 10' * self._choices.slm_10_bit}"
        self.monitor.set_options(screens)
        self.monitor.set_value(chosen if chosen in screens else "0")
        self.monitor.setVisible(len(screens) > 1)
        self._take_screen()

    def _take_screen(self) -> None:
        number, _, bits = self.monitor.currentData().partition(" ")
        self._choices.slm_screen, self._choices.slm_10_bit = int(number), bool(bits)
        self._picker.changed.emit()

    def goal(self, wiring: Wiring, setup: Setup) -> Goal:
        """Raises InputError for what cannot be meant."""
        choices = self._choices
        for box in self.terms, self.grating, self.interval:
            typed = box.text()
            if not box.commit():
                box.parse(typed)  # raises with the cause
        choices.corrector, choices.interval_s = self.corrector.currentData(), float(self.interval.value() or 0)
        terms, periods = dict(self.terms.parse(self.terms.text())), self.grating.parse(self.grating.text())
        if terms and self._files["target"]:
            raise InputError("The target has both terms and a map: clear one of them.")
        if periods and len(periods) != 2:
            raise InputError("The grating needs two periods: write it like 16; 0.")
        bench = repr((wiring.devices, wiring.slm_screen, choices.corrector, setup.optics, setup.pupil))
        usual = own_folder() / f"corrector-{hashlib.sha256(bench.encode()).hexdigest()[:10]}.npz"
        return Goal(
            calibration=usual if wiring.simulated else choices.calibration_file or usual,  # practice spares a real one
            recalibrate=self.again.isChecked(),
            corrector=None if wiring.simulated else choices.corrector or None,
            target=self._files["target"] or terms,
            grating_px=(periods[0], periods[1]) if periods else None,
            pattern=self._files["pattern"] or None,
            keep_running=self.keep_running.isChecked(),
            interval_s=choices.interval_s,
            stay=choices.stay,
        )

    def _file_box(self, key: str, label: str, tip: str) -> FileBox:
        box = FileBox(label)
        box.setAccessibleName(label)
        box.setToolTip(f"<p>{tip}</p>")
        box.set_value(None)
        box.changed.connect(box.set_value)
        box.changed.connect(lambda path: self._files.update({key: path or ""}))
        return box

    def _choose_file(self) -> None:
        """Cancelling goes back to the file that SROP keeps by itself."""
        keep = QFileDialog.Option.DontConfirmOverwrite  # one that exists is used, not replaced
        start, title = self._choices.calibration_file or "corrector.npz", "The calibration to use or to write"
        self._choices.calibration_file, _ = QFileDialog.getSaveFileName(self.file, title, start, "*.npz", options=keep)
        self._show_file()

    def _show_file(self) -> None:
        path = self._choices.calibration_file
        self.file.setText(Path(path).name.replace("&", "&&") or "kept by SROP…")
        self.file.setToolTip(f"Name a file to share with the command line; cancel to let SROP keep it.\n{path}".strip())


class CorrectView(QWidget):
    """`outcome` is the correction so far."""

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self._choices, self._display = BenchChoices.recalled("correct"), Display()
        self._given: tuple[Setup, SetupArrays] | None = None
        self.outcome: Correction | None = None
        self._drawn_frame: object = None
        self._drawn_calibration: object = None
        self.picker = DevicesPicker(self._choices, without=("simulator:stage", "folder"))
        self.options = GoalOptions(self._choices, self.picker)
        self.watcher, self.board = JobWatcher("Correct", INVITATION, self._begin), CorrectionDashboard()
        self.start = self.watcher.start
        self.export = button("Export…", "Save the SLM's pattern or the mirror's commands.", self._export)
        self.export.setEnabled(False)
        self.summary = plain_label(role="muted", wrap=True)
        self.page = QWidget()
        new_grid(self).addWidget(scroller(self.page))  # on a very small screen, scrolling is better than clipping
        column = QVBoxLayout(self.page)
        column.setContentsMargins(6, 4, 6, 4)
        column.setSpacing(4)
        doing = QHBoxLayout()
        for part in self.watcher, self.start, self.export:
            doing.addWidget(part, part is self.watcher)
        column.addWidget(self.picker)
        column.addLayout(doing)
        column.addWidget(self.board, 1)
        column.addWidget(self.summary)
        self.picker.changed.connect(self._invite)
        self.watcher.polled.connect(self._refresh)
        self.watcher.ended.connect(self._conclude)
        for key, action in ("F5", self.start.click), ("F8", self.watcher.stop), ("Esc", self.watcher.stop):
            shortcut = QShortcut(QKeySequence(key), self)
            shortcut.setAutoRepeat(False)
            shortcut.activated.connect(action)
        theme.follow(self, lambda _colours: self._draw())

    def set_setup(self, setup: Setup, arrays: SetupArrays) -> None:
        """For the next start."""
        self._given = setup, arrays

    def set_display(self, display: Display) -> None:
        if display.unit != self._display.unit:
            self._display = display
            self._draw()

    def shutdown(self) -> None:
        self.watcher.shutdown()
        release_screens()

    def showEvent(self, event: QShowEvent | None) -> None:
        if not self.watcher.watching:
            self.options.list_screens()
        self._draw()

    def _invite(self) -> None:
        """Until the first run, the line offers what was last left on the chosen devices."""
        if self.watcher.job is None:
            self.watcher.line.say(INVITATION)
            with suppress(InputError):
                if kept := " and ".join(one.words for one in kept_corrections(self.picker.wiring())):
                    restore = partial(self.watcher.toggle, partial(self._run, restoration))
                    self.watcher.line.say(f"SROP has kept {kept}.", actions={"Put it back": restore})

    def _begin(self) -> None:
        assert self._given
        self._run(partial(correction, goal=self.options.goal(self.picker.wiring(), self._given[0])))

    def _run(self, procedure: Procedure) -> None:
        assert self._given
        self._choices.save("correct")
        self.outcome = self._drawn_calibration = None
        self.board.clear()
        self.summary.clear()
        self.watcher.run(procedure, self.picker.wiring(), *self._given)

    def _refresh(self) -> None:
        job = self.watcher.job
        assert job
        self.picker.setEnabled(not self.watcher.watching)
        found = job.outcome or job.bench.found
        calibration = found.calibration if isinstance(found, Correction) else found
        if calibration is not self._drawn_calibration and isinstance(calibration, CorrectorCalibration):
            self._drawn_calibration = calibration
            self.options.again.set_value(False)
            self.board.show_calibration(calibration)
            self.summary.setText(calibration.summary)
        if isinstance(found, Correction) and found is not self.outcome:
            self.outcome = found
            self._draw()
        corrected = self.outcome and self.outcome.spot_after is not None
        if (
            job.bench.frame is not None
            and job.bench.frame is not self._drawn_frame
            and not corrected
            and self.isVisible()
        ):
            self._drawn_frame = job.bench.frame
            self.board.show_camera(job.bench.frame)
        self.export.setEnabled(self.outcome is not None)

    def _draw(self) -> None:
        if self.outcome and self.isVisible():
            self.board.show_correction(self.outcome, self._display)

    def _conclude(self) -> None:
        outcome = self.watcher.job and self.watcher.job.outcome
        if isinstance(outcome, str):
            self.watcher.line.say(outcome, "good")
        elif isinstance(outcome, Correction):
            per_rad = self._display.per_rad(outcome.result.setup)
            first, last = (format_figure(rad * per_rad) for rad in (outcome.first_residual_rad, outcome.residual_rad))
            text = f"From {first} to {last} {self._display.unit} RMS. {outcome.text} {outcome.state}"
            level = "bad" if outcome.unparked else _LEVELS[outcome.ending]
            self.watcher.line.say(text, outcome.result.verdict if level == "good" else level)

    def _export(self) -> None:
        if outcome := self.outcome:
            usual, *others = endings = EXPORTS[outcome.corrector]
            name = "pattern" if outcome.corrector == "slm" else "commands"
            kinds = f"{name.capitalize()} ({' '.join('*' + ending for ending in endings)})"
            with errors_shown(self):
                if path := ask_save_path(self, f"Export the {name}", name + usual, kinds, usual, others):
                    outcome.export(path)
