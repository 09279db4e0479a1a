"""Runs the window's setup over a folder or a time series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue

from PyQt6.QtWidgets import QFileDialog, QFormLayout, QGridLayout, QLineEdit, QPlainTextEdit, QWidget

from srop_core.errors import InputError
from srop_core.io.export import FORMATS
from srop_core.io.images import Ambiguous, Choice, open_frames
from srop_core.measure.batch.job import SUMMARY, Job, Outcome, first_tasks
from srop_core.measure.batch.journal import OtherResults
from srop_core.measure.batch.run import Progress, run_batch
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.open import IMAGE_FILTER, open_with_choices
from srop_gui.model.background import Task
from srop_gui.model.findings import calibration_status
from srop_gui.panels.task_bar import TaskBar
from srop_gui.widgets.controls import Flag, button, column, explained, flush, row
from srop_gui.widgets.forms import Dialog
from srop_gui.widgets.messages import LEVELS, plain_label

_MOST_LOG_LINES = 2000


class BatchDialog(Dialog):
    """Closing it stops the run; starting again with the same folders and setup resumes."""

    def __init__(self, setup: Setup, arrays: SetupArrays, parent: QWidget | None = None) -> None:
        super().__init__(parent, "Batch", 680, 460)
        self._setup, self._arrays = setup.changed(part={"serial": None}), arrays  # its files are many parts
        self._remarks: SimpleQueue[str] = SimpleQueue()
        self._restart = False
        self.task: TaskBar[Progress] = TaskBar("Start", "Solve what is not yet done, on all cores.", self._prepare)
        self.banner = self.task.banner
        self.task.runner.polled.connect(self._show_remarks)
        self.task.runner.finished.connect(self._conclude)

        tip = "Every image in a folder, or every frame of one file, is one measurement."
        self.source = explained(QLineEdit(), tip, "Frames")
        self.source.setPlaceholderText("A folder of frames, or one file with a time series")
        self.source.textChanged.connect(lambda: self.folder.setPlaceholderText(str(self._usual_folder() or "")))
        tip = f"Gets {SUMMARY} and the exports. Typical: empty, for a folder beside the frames."
        self.folder = explained(QLineEdit(), tip, "Results")
        kinds = {ending: kind.name for ending, kind in FORMATS.items() if kind.unit != "grey levels"}
        self.exports = {
            ending: Flag(name, f"Write a {ending} file for each measurement") for ending, name in kinds.items()
        }
        self.exports[".tif"].setChecked(True)
        self.log = explained(QPlainTextEdit(), f"Measurements that need a look; {SUMMARY} has them all")
        self.log.setReadOnly(True)
        self.log.setMaximumBlockCount(_MOST_LOG_LINES)
        self.log.setPlaceholderText("Skipped files, maps that are not good and parts that do not pass are listed here.")
        self._lay_out()

    def _prepare(self) -> Callable[[Task[Progress]], Progress] | None:
        restart, self._restart = self._restart, False
        if not ((source := _typed_path(self.source)) and (folder := self._results_folder())):
            raise InputError("There are no frames to solve: choose a folder or a file.")
        endings = tuple(ending for ending, flag in self.exports.items() if flag.isChecked())
        inputs, job = [source], Job(setup=self._setup, folder=folder, arrays=self._arrays, endings=endings)
        if (choice := self._choice(first_tasks(inputs, job)[0].path)) is None:
            return None
        self.log.clear()
        job = replace(job, choice=choice)
        return lambda task: run_batch(inputs, job, partial(self._report, task), task.stopping.is_set, restart=restart)

    def _start_afresh(self) -> None:
        self._restart = True
        self.task.start()

    def done(self, result: int) -> None:
        self.task.runner.stop()
        self.task.runner.wait()
        super().done(result)

    def _lay_out(self) -> None:
        ticks = QGridLayout()
        for place, flag in enumerate(self.exports.values()):
            ticks.addWidget(flag, *divmod(place, 3))
        form = flush(QFormLayout(inputs := QWidget()))
        pick_folder = button("Fol&der…", "Choose a folder of frames", lambda: self._browse(self.source))
        pick_file = button("F&ile…", "Choose a file with a time series", self._browse_file)
        pick_results = button("C&hoose…", "Choose where the results go", lambda: self._browse(self.folder))
        form.addRow("Frames", row(self.source, pick_folder, pick_file))
        form.addRow("Results", row(self.folder, pick_results))
        form.addRow("Exports", ticks)
        size = len(self._setup.diversity.defocus)
        about = f"The window's setup is used: method {self._setup.solver.method}, {size} frame{'s' * (size > 1)} each."
        if calibration := self._arrays.calibration:
            about += f" {calibration_status(calibration, self._setup)[0]}"
        about += " The reference is subtracted." * (self._arrays.reference_rad is not None)
        ends = row(self.task, button("Close", "Stop and close", self.reject))
        column(plain_label(about, "muted", True), inputs, self.log, self.banner, ends, on=self)
        self.task.inputs = [inputs]
        self.task.button.setDefault(True)

    def _browse(self, box: QLineEdit) -> None:
        if folder := QFileDialog.getExistingDirectory(self, box.accessibleName(), box.text() or self.source.text()):
            box.setText(folder)

    def _browse_file(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Time series", self.source.text(), IMAGE_FILTER)[0]:
            self.source.setText(name)

    def _usual_folder(self) -> Path | None:
        source = _typed_path(self.source)
        return source and source.absolute().parent / f"{source.absolute().name}-results"

    def _results_folder(self) -> Path | None:
        return _typed_path(self.folder) or self._usual_folder()

    def _choice(self, first: Path) -> Choice | None:
        """Where the first file is ambiguous, the user's answer serves for all. None is Cancel."""
        try:
            open_frames(first).close()
        except Ambiguous:
            if (stack := open_with_choices([first], self)) is None:
                return None
            stack.close()
            return stack.choice
        except InputError:
            pass  # the run reports it, and goes on
        return Choice()

    def _report(self, task: Task[Progress], progress: Progress, outcome: Outcome | None) -> None:
        """On the batch's thread."""
        task.report(progress.tally(running=False), progress.done / progress.total)
        if outcome and (outcome.row["verdict"] != "good" or outcome.row.get("conformity") in ("fail", "undecided")):
            reasons = outcome.row["reasons"].replace(str(outcome.task.path), "It", 1)
            part = f", part {outcome.row['conformity']}" if outcome.row.get("conformity") else ""
            self._remarks.put(f"{outcome.place}: {outcome.row['verdict']}{part}. {reasons}\n")

    def _show_remarks(self) -> None:
        while not self._remarks.empty():
            self.log.appendPlainText(self._remarks.get())

    def _conclude(self, task: Task[Progress]) -> None:
        if isinstance(task.error, OtherResults):
            text = "The results folder holds the results of other settings. Choose another; Replace deletes them."
            self.banner.say(text, "doubtful", {"Replace": self._start_afresh})
        if (progress := task.result) is None:
            return
        summary = (self._results_folder() or Path()) / SUMMARY
        if progress.done < progress.total:
            self.banner.say(f"Stopped; Start goes on from here. What is done is in {summary}.")
        else:
            level = "good" if progress.verdicts["good"] == progress.total else "doubtful"
            lead = f"Finished. The figures are in {summary}."
            if conformity := progress.conformity:
                level, lead = LEVELS[conformity], f"{lead} All parts together: {conformity.upper()}."
            self.banner.say(" ".join([lead, *progress.remarks()]), level)


def _typed_path(box: QLineEdit) -> Path | None:
    """Windows' "Copy as path" adds quotes."""
    return Path(text) if (text := box.text().strip().strip('"')) else None
