"""Acquire: SROP takes the frames itself, and hands them with their result to the Measure page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QDialog, QVBoxLayout, QWidget

from srop_core.control.acquisition import MOST_PLANES, acquisition
from srop_core.errors import InputError
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import BenchChoices, DevicesPicker, JobWatcher
from srop_gui.widgets.controls import Flag, button, row, size_to_fit
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.paths import ask_save_path

INVITATION = "SROP finds the exposure and the focus, and takes the frames. It uses your own optics, not an example's."


class AcquireDialog(QDialog):
    """`own_bench()` gives the user's setup at the moment of the start."""

    acquired = pyqtSignal(object, object)  # and the calibration that was written, or None

    def __init__(self, parent: QWidget, own_bench: Callable[[], tuple[Setup, SetupArrays]]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Acquire")
        self._own_bench, self._choices = own_bench, BenchChoices.recalled("acquire")
        self.picker = DevicesPicker(self._choices, without=("simulator:slm", "simulator:mirror"))
        self.by_hand = Flag("I move the camera by hand", "SROP says which way and how far, and waits for you.")
        self.by_hand.set_value(self._choices.by_hand)
        count = self._choices.planes or None
        self.planes = NumberBox(count, low=2, high=MOST_PLANES, whole=True, optional=True, label="The number of frames")
        self.planes.setPlaceholderText("automatic")
        self.planes.setToolTip("<p>Frames through the focus. Typical: empty, for 4; 2 by hand; 9 to calibrate.</p>")
        self.picker.add_options([("Frames", self.planes)])
        self.calibrate = Flag("Calibrate the bench", "Take a calibration stack, and ask where to save the calibration.")
        self.calibrated: Path | None = None
        self.camera = ImageView("Camera", "The frames show here as they are taken.")
        self.watcher = JobWatcher("Acquire", INVITATION, self._begin)
        self.start, self.claiming = self.watcher.start, self.watcher.claiming
        self.start.setDefault(True)
        close = button("Close", "Stop, put the stage back, and close.", self.close)
        column = QVBoxLayout(self)
        for part in self.picker, self.camera, self.watcher, row(self.by_hand, self.calibrate, None, self.start, close):
            column.addWidget(part, part is self.camera)
        self.watcher.polled.connect(self._refresh)
        self.watcher.ended.connect(self._hand_over)
        self._drawn: object = None
        size_to_fit(self, 760, 480)

    def _begin(self) -> None:
        choices, wiring = self._choices, self.picker.wiring()
        if not self.planes.commit():
            raise InputError(f"The number of frames is not one from 2 to {MOST_PLANES}: correct it under Options.")
        choices.by_hand, choices.planes = self.by_hand.isChecked(), int(self.planes.value() or 0)
        choices.save("acquire")
        self.calibrated = None
        if self.calibrate.isChecked():
            self.calibrated = ask_save_path(self, "Save the calibration", "bench.npz", "NumPy (*.npz)", ".npz")
            if self.calibrated is None:
                return
        procedure = partial(acquisition, count=choices.planes or None, stay=choices.stay, calibrate=self.calibrated)
        self.watcher.run(procedure, wiring, *self._own_bench(), choices.by_hand)

    def _refresh(self) -> None:
        job = self.watcher.job
        assert job
        self.start.setDefault(not job.question)
        self.watcher.moved.setDefault(bool(job.question))  # Enter must confirm the move, not stop the job
        for part in self.picker, self.by_hand, self.calibrate:
            part.setEnabled(not self.watcher.watching)
        if job.bench.frame is not None and job.bench.frame is not self._drawn:
            self._drawn = job.bench.frame
            self.camera.show_frame(job.bench.frame)

    def _hand_over(self) -> None:
        if self.watcher.job and self.watcher.job.outcome:
            self.acquired.emit(self.watcher.job.outcome, self.calibrated)
            if (bench := self.watcher.job.bench).unparked:
                self.watcher.line.say(f"The measurement is on the Measure page. {bench.state}", "bad")
            else:
                self.close()

    def done(self, code: int) -> None:
        self.watcher.shutdown()
        super().done(code)
