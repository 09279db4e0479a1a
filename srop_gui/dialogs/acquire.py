"""Acquire: SROP takes the frames itself, and hands them with their result to the Measure page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QDialog, QWidget

from srop_core.control.acquisition import MOST_PLANES, Acquired, acquisition
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.devices import REAL_KINDS, BenchChoices, BenchJob, DevicesPicker
from srop_gui.widgets.controls import Flag, button, explained, mosaic, row, size_to_fit
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.paths import ask_save_path

INVITATION = "SROP finds the exposure and the focus, and takes the frames. It uses your own optics, not an example's."


class AcquireDialog(QDialog):
    """`own_bench()` gives the user's setup at the moment of the start."""

    acquired = pyqtSignal(object, object)  # and the calibration that was written, or None
    _calibration: Path | None = None

    def __init__(self, parent: QWidget, own_bench: Callable[[], tuple[Setup, SetupArrays]]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Acquire")
        self._own_bench, self._choices = own_bench, (choices := BenchChoices.recalled("acquire"))
        self.planes = NumberBox(choices.planes or None, low=2, high=MOST_PLANES, whole=True, optional=True)
        tip = "Frames through the focus. Typical: empty, for 4; 2 by hand; 9 to calibrate."
        explained(self.planes, tip, "The number of frames").setPlaceholderText("automatic")
        self.picker = DevicesPicker(choices, ["simulator:stage", *REAL_KINDS], [("Frames", self.planes)])
        self.by_hand = Flag("I move the camera by hand", "SROP says which way and how far, and waits for you.")
        self.by_hand.set_value(choices.by_hand)
        self.calibrate = Flag("Calibrate the bench", "Take a calibration stack, and ask where to save the calibration.")
        self.camera = ImageView("Camera", "The frames show here as they are taken.")
        self.watcher = job = BenchJob("Acquire", self._begin)
        self.start, self.claiming, self.banner = job.start, job.claiming, job.line
        self.start.setDefault(True)
        close = button("Close", "Stop, put the stage back, and close.", self.close)
        ends = row(self.by_hand, self.calibrate, None, self.start, close)
        mosaic(self, [self.picker], [self.camera], [job], [ends], heights=(0, 1, 0, 0))
        self.setContentsMargins(8, 8, 8, 8)
        job.line.say(INVITATION)
        job.polled.connect(self._refresh)
        job.succeeded.connect(self._hand_over)
        size_to_fit(self, 760, 480)

    def _begin(self) -> None:
        choices, wiring = self._choices, self.picker.wiring()
        choices.by_hand, choices.planes = self.by_hand.isChecked(), int(self.planes.value() or 0)
        choices.save("acquire")
        self._calibration = None
        if self.calibrate.isChecked():
            self._calibration = ask_save_path(self, "Save the calibration", "bench.npz", "NumPy (*.npz)", ".npz")
            if self._calibration is None:
                return
        procedure = partial(acquisition, count=choices.planes or None, stay=choices.stay, calibrate=self._calibration)
        self.watcher.run(procedure, wiring, *self._own_bench(), choices.by_hand)

    def _refresh(self) -> None:
        moved = self.watcher.buttons["done"]
        (moved if moved.isVisible() else self.start).setDefault(True)  # Enter must confirm a move, not stop the job
        for part in self.picker, self.by_hand, self.calibrate:
            part.setEnabled(not self.watcher.watching)
        if (frame := self.watcher.bench.frame) is not None and frame is not self.camera.values:
            self.camera.show_frame(frame)

    def _hand_over(self, acquired: Acquired) -> None:
        self.acquired.emit(acquired, self._calibration)
        if self.watcher.bench.unparked:
            self.banner.say(f"The measurement is on the Measure page. {acquired.state}", "bad")
        else:
            self.close()

    def done(self, code: int) -> None:
        self.watcher.shutdown()
        super().done(code)
