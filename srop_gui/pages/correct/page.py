"""The Correct page: one button that flattens the wavefront with an SLM or a mirror."""

import hashlib
from contextlib import suppress
from functools import partial
from pathlib import Path

from PyQt6.QtGui import QGuiApplication, QScreen, QShortcut, QShowEvent
from PyQt6.QtWidgets import QFileDialog, QWidget

from srop_core.control.correction import EXPORTS, Correction, Goal
from srop_core.control.loop import correction
from srop_core.control.stored import CorrectorCalibration, kept_corrections, restoration
from srop_core.errors import InputError
from srop_core.hardware.choose import Wiring
from srop_core.hardware.guard import CORRECTORS
from srop_core.hardware.screen import release_screens
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import REAL_KINDS, BenchChoices, BenchJob, DevicesPicker, Procedure
from srop_gui.model.state import Display
from srop_gui.pages.correct.dashboard import CorrectionDashboard
from srop_gui.storage.preferences import own_folder
from srop_gui.widgets import controls, theme
from srop_gui.widgets.controls import ChoiceBox, Flag, button, explained, mosaic, row
from srop_gui.widgets.messages import errors_shown, plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.paths import ask_save_path

INVITATION = "Choose the devices and press Correct (F5). The first run calibrates the SLM or the mirror."
_KINDS = ["simulator:slm", "simulator:mirror", *(kind for kind in REAL_KINDS if kind != "folder")]
_LEVELS = {"stopped": "note", "rounds": "doubtful", "grew": "bad", "untrusted": "bad"}


class GoalOptions:
    """The controls that make a `Goal`, with their `labels`. It keeps `choices` up to date."""

    def __init__(self, choices: BenchChoices) -> None:
        self._choices, self._files = choices, dict[str, str | None]()
        tip = "The wavefront to reach, as Noll terms from 5 up in rad RMS. Typical: empty."
        self.terms = controls.TermsBox("Target", tip, "flat, or such as 6 = 0.5")
        tip = "A blazed grating's periods across and down the SLM, in pixels; 0 for none."
        self.grating = controls.ListBox("Grating", example="16; 0", tip=tip, placeholder="none, or such as 16; 0")
        self.keep_running = Flag("Keep correcting", "Go on against drift until you press Stop.")
        tip = "How long the correction is held undisturbed between rounds. Typical: 0 to 60."
        self.interval = NumberBox(choices.interval_s, low=0, high=1e6, label="The pause", tip=tip)
        self.again = Flag("Calibrate again", "Replace the kept calibration, as after a realignment.")
        self.file = button("", "", self._choose_file)
        self.corrector = ChoiceBox({"": "the one there is"} | CORRECTORS, "Corrector: for a bench that has both.")
        self.corrector.set_value(choices.corrector if choices.corrector in CORRECTORS else "")
        self.monitor = ChoiceBox({}, "SLM's screen: for an SLM that is plugged in as a monitor.", self._take_screen)
        self.labels = [
            ("Target terms, rad", self.terms),
            self._file_box("Target map", "A map to reach, in place of the terms."),
            ("Corrector", self.corrector),
            ("Grating period, px", self.grating),
            self._file_box("Add a pattern", "An 8-bit pattern for the SLM, with 256 to a wave."),
            ("", row(self.keep_running, plain_label("every"), self.interval, plain_label("s"))),
            *(("Calibration file", self.file), ("", self.again), ("", QWidget())),
        ]
        self._show_file()

    def list_screens(self, own: QScreen | None) -> None:
        """All but the main one and the window's `own`, which the pattern would cover."""
        screens = {"0": "SLM is no monitor"}
        for number, screen in enumerate(QGuiApplication.screens()[1:], 2):
            if screen is not own:
                name = f"SLM on screen {number}, {screen.name()}"
                screens |= {str(number): name, f"{number} 10": f"{name}, 10 bits (Santec)"}
        chosen = f"{self._choices.slm_screen}{' 10' * self._choices.slm_10_bit}"
        self.monitor.set_options(screens)
        self.monitor.set_value(chosen if chosen in screens else "0")
        self.monitor.setVisible(len(screens) > 1)
        self.monitor.changed.emit(self.monitor.currentData())

    def goal(self, wiring: Wiring, setup: Setup) -> Goal:
        """Raises InputError for what cannot be meant."""
        choices, target_map = self._choices, self._files.get("Target map")
        choices.corrector, choices.interval_s = self.corrector.currentData(), float(self.interval.value() or 0)
        terms = dict(self.terms.parse(self.terms.text()))
        if terms and target_map:
            raise InputError("The target has both terms and a map: clear one of them.")
        bench = repr((wiring.devices, wiring.slm_screen, choices.corrector, setup.optics, setup.pupil))
        usual = own_folder() / f"corrector-{hashlib.sha256(bench.encode()).hexdigest()[:10]}.npz"
        return Goal(
            calibration=usual if wiring.simulated else choices.calibration_file or usual,  # practice spares a real one
            recalibrate=self.again.isChecked(),
            corrector=None if wiring.simulated else choices.corrector or None,
            target=target_map or terms,
            grating_px=self.grating.parse(self.grating.text()),
            pattern=self._files.get("Add a pattern"),
            keep_running=self.keep_running.isChecked(),
            interval_s=choices.interval_s,
            stay=choices.stay,
        )

    def _take_screen(self, chosen: str) -> None:
        number, _, bits = chosen.partition(" ")
        self._choices.slm_screen, self._choices.slm_10_bit = int(number), bool(bits)

    def _file_box(self, label: str, tip: str) -> tuple[str, QWidget]:
        box = explained(controls.FileBox(label), tip, label)
        box.changed.connect(box.set_value)
        box.changed.connect(partial(self._files.__setitem__, label))
        return label, box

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

    outcome: Correction | None = None
    _calibration: CorrectorCalibration | None = None  # that is drawn
    _has_run = False

    def __init__(self, setup: Setup, arrays: SetupArrays) -> None:
        super().__init__()
        self._choices, self._display, self._given = BenchChoices.recalled("correct"), Display(), (setup, arrays)
        self.options = GoalOptions(self._choices)
        self.picker = DevicesPicker(self._choices, _KINDS, self.options.labels, self.options.monitor)
        self.watcher = job = BenchJob("Correct", self._begin)
        self.start, self.banner, self.board, self.page = job.start, job.line, CorrectionDashboard(), QWidget()
        self.export = button("Export…", "Save the SLM's pattern or the mirror's commands.", self._export)
        self.export.setEnabled(False)
        self.summary = plain_label(role="muted", wrap=True)
        rows = [self.picker], [job, self.start, self.export], [self.board], [self.summary]
        mosaic(self.page, *rows, heights=(0, 0, 1, 0), widths=(1, 0, 0)).setContentsMargins(6, 4, 6, 4)
        row(controls.scroller(self.page), on=self)  # on a very small screen, scrolling is better than clipping
        self.picker.changed.connect(self._invite)
        self.options.monitor.changed.connect(self._invite)
        job.polled.connect(self._refresh)
        job.succeeded.connect(self._conclude)
        for key, action in ("F5", self.start.click), ("F8", job.stop), ("Esc", job.stop):
            QShortcut(key, self, action).setAutoRepeat(False)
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
            self.options.list_screens(self.screen())
        self._draw()

    def _invite(self) -> None:
        """Until the first run, the line offers what was last left on the chosen devices."""
        if not self._has_run:
            self.banner.say(INVITATION)
            with suppress(InputError):
                if kept := " and ".join(one.words for one in kept_corrections(self.picker.wiring())):
                    self.banner.say(f"SROP has kept {kept}.", actions={"Put it back": partial(self._run, restoration)})

    def _begin(self) -> None:
        self._run(partial(correction, goal=self.options.goal(self.picker.wiring(), self._given[0])))

    def _run(self, procedure: Procedure) -> None:
        self.outcome, self._calibration, self._has_run = None, None, True
        self.board.clear()
        self.summary.clear()
        with errors_shown(self):
            self.watcher.run(procedure, self.picker.wiring(), *self._given)
        self._choices.save("correct")

    def _refresh(self) -> None:
        self.picker.setEnabled(not self.watcher.watching)
        found, frame = self.watcher.bench.found, self.watcher.bench.frame
        calibration = found.calibration if isinstance(found, Correction) else found
        if calibration is not self._calibration and isinstance(calibration, CorrectorCalibration):
            self._calibration = calibration
            self.options.again.set_value(False)
            self.board.show_calibration(calibration)
            self.summary.setText(calibration.summary)
        if isinstance(found, Correction) and found is not self.outcome:
            self.outcome = found
            self._draw()
        if frame is not None and self.isVisible() and not (self.outcome and self.outcome.spot_after is not None):
            self.board.show_camera(frame)
        self.export.setEnabled(self.outcome is not None)

    def _draw(self) -> None:
        if self.outcome and self.isVisible():
            self.board.show_correction(self.outcome, self._display)

    def _conclude(self, outcome: Correction | str) -> None:
        if isinstance(outcome, str):
            return self.banner.say(outcome, "good")
        per_rad = self._display.per_rad(outcome.result.setup)
        first, last = (format_figure(rad * per_rad) for rad in (outcome.first_residual_rad, outcome.residual_rad))
        text = f"From {first} to {last} {self._display.unit} RMS. {outcome.text} {outcome.state}"
        level = _LEVELS.get(outcome.ending, outcome.result.verdict)
        self.banner.say(text, "bad" if self.watcher.bench.unparked else level)

    def _export(self) -> None:
        if outcome := self.outcome:
            usual, *others = endings = EXPORTS[outcome.corrector]
            name = "pattern" if outcome.corrector == "slm" else "commands"
            kinds = f"{name.capitalize()} ({' '.join('*' + ending for ending in endings)})"
            if path := ask_save_path(self, f"Export the {name}", name + usual, kinds, usual, others):
                outcome.export(path)
