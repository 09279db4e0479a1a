"""Solving in the background: a solve can be paused, stepped and slowed, and leaves its progress to be drawn."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from time import perf_counter, thread_time
from typing import Literal

import numpy as np
from PyQt6.QtCore import QObject, QTimer, pyqtSignal

from srop_core.analysis.figures import error_map_rad, fit_zernike
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.measure.retrieve import Retrieval
from srop_core.optics.grid import Grid
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays
from srop_core.settings.setup import Calibration
from srop_core.solution import Snapshot, Solution
from srop_gui.model.background import Runner, Task

STATUS_EVERY_S = 0.05  # of the solver's own work, so that a busy computer draws less often
LONGEST_DRAW_S = 0.1
PAUSED_POLL_S = 0.01
WATCHING_SHARE = 0.05  # of the solver's time, for each thing that is computed only to be watched
PACED_ITERATION_S = 0.06  # slow enough to follow by eye
PACED_ITERATIONS = 100  # the paper's example has converged by then
POLL_MS = 40
PATIENCE_S = 3.0  # for a solve to end: one iteration on a huge frame can outlast this, and owns nothing of Qt's
ALL_VIEWS_EVERY_S = 0.3  # of solving: drawing holds Python's lock, and so holds up the solver

Frames = tuple[Array, Array | None]  # with their true phase, if they are simulated


@dataclass(frozen=True, kw_only=True, eq=False)
class SolveProgress:
    """A solve under way. It names its arrays as a Result does, so that the views can draw either."""

    setup: Setup
    worked_s: float  # the solver's processor clock
    phase_rad: Array
    wrapped: bool
    zernike_rad: Array
    measured_adu: Array
    model_adu: Array
    used: Array
    origin_px: tuple[int, int]
    step_history_rad: Array
    misfit_history: Array
    error_history_rad: Array | None


def simulation_error_rad(phase_rad: Array, truth_rad: Array, setup: Setup) -> Array:
    """The error map. Tilt counts only if the setup says where the axis is."""
    return error_map_rad(phase_rad, truth_rad, Grid.of(setup.pupil.diameter_px), level=not setup.camera.axis_px)


class Solve:
    """The work of a `Task`, which a stop ends with the result that it has. The window reads its attributes meanwhile.

    It pauses after `steps` iterations. A `paced` one is slowed to be watched. `calibrating` leaves a `calibration`.
    """

    def __init__(
        self,
        load: Callable[[], Frames],
        setup: Setup,
        arrays: SetupArrays,
        steps: float,
        paced: bool,
        calibrating: bool,
    ) -> None:
        self._load, self._setup, self._arrays = load, setup, arrays
        self.paced, self.calibrating = paced, calibrating
        self.truth_rad: Array | None = None
        self.progress: SolveProgress | None = None
        self.calibration: Calibration | None = None
        self.abandoned = False  # so that no result is worked out
        self.may_go = Event()  # cleared while the window draws: fighting for Python's lock slows both
        self.may_go.set()
        self._done, self._pause_at = 0, steps
        self._errors_rad: dict[int, np.floating] = {}
        self._solution: Solution | None = None
        self._begun_s = perf_counter()
        self._spent_s = {"error": -0.03, "model": 0.0}  # in credit, so that a short curve is complete

    @property
    def error_history_rad(self) -> Array | None:
        """Rows of (iteration, RMS error), for a simulation."""
        return np.array(list(self._errors_rad.items())) if self._errors_rad else None

    @property
    def pauses(self) -> bool:
        return self._pause_at < math.inf

    def allow(self, steps: float) -> None:
        """0 pauses, 1 steps, infinity resumes."""
        self._pause_at = self._done + steps

    def __call__(self, task: Task[Result | None]) -> Result | None:
        from srop_core.measure.calibrate import Calibrating  # its libraries would slow the launch

        task.report("Finding the focus" if self._setup.diversity.position_um else "Preparing the frames", 0)
        frames, self.truth_rad = self._load()
        kind = Calibrating if self.calibrating else Retrieval
        retrieval = kind(frames, self._setup, self._arrays, cancelled=task.stopping.is_set)
        self._iterate(retrieval, task)
        if self.abandoned or (self.calibrating and task.stopping.is_set()):  # half a calibration would mislead
            return None
        result = task.result = retrieval.result()  # it is shown even if it gives no calibration
        if not result.beam:  # whose map has a rim of its own
            self._note_error(result.absolute_rad)
        if isinstance(retrieval, Calibrating):
            self.calibration = retrieval.calibration(result)
        return result

    def _iterate(self, retrieval: Retrieval, task: Task[Result | None]) -> None:
        told_s, paced_s = thread_time(), perf_counter()  # the solver's own work, and the clock on the wall
        for snapshot in retrieval:
            self.may_go.wait(LONGEST_DRAW_S)
            self._done += 1
            task.report(f"{snapshot.stage[:1].upper()}{snapshot.stage[1:]}: iteration {self._done}", snapshot.progress)
            pausing, pacing = self._done >= self._pause_at, self.paced and self._done <= PACED_ITERATIONS
            if self.truth_rad is not None and (pausing or pacing or self._affords("error")):
                with self._charged_to("error"):
                    self._note_error(snapshot.phase_rad())
            if self._done == 1 or pausing or pacing or thread_time() - told_s > STATUS_EVERY_S:
                self.progress, told_s = self._progress(retrieval, snapshot, pausing or pacing), thread_time()
            if pacing and not pausing:
                task.stopping.wait(paced_s + PACED_ITERATION_S - perf_counter())
            paced_s = perf_counter()
            while pausing and self._done >= self._pause_at and not task.stopping.is_set():
                task.stopping.wait(PAUSED_POLL_S)
            if task.stopping.is_set():
                break

    def _affords(self, what: str) -> bool:
        return self._spent_s[what] <= WATCHING_SHARE * (perf_counter() - self._begun_s)

    @contextmanager
    def _charged_to(self, what: str) -> Iterator[None]:
        start_s = perf_counter()
        yield
        self._spent_s[what] += perf_counter() - start_s

    def _note_error(self, phase_rad: Array) -> None:
        if self.truth_rad is not None:
            self._errors_rad[self._done] = np.nanstd(simulation_error_rad(phase_rad, self.truth_rad, self._setup))

    def _progress(self, retrieval: Retrieval, snapshot: Snapshot, at_leisure: bool) -> SolveProgress:
        if self._solution is None or at_leisure or self._affords("model"):
            with self._charged_to("model"):
                self._solution = retrieval.solution()
        phase_rad = np.where(retrieval.bench.inside(), snapshot.phase_rad(), np.nan)
        return SolveProgress(
            setup=retrieval.bench.setup,
            worked_s=thread_time(),
            phase_rad=phase_rad,
            wrapped=self._solution.wrapped,
            zernike_rad=fit_zernike(phase_rad, retrieval.bench.grid, self._setup.solver.last_noll),
            measured_adu=retrieval.measurement.counts_adu,
            model_adu=self._solution.model_adu,
            used=retrieval.measurement.usable,
            origin_px=retrieval.measurement.origin_px,
            step_history_rad=np.array(retrieval.step_history_rad),
            misfit_history=np.array(retrieval.misfit_history),
            error_history_rad=self.error_history_rad,
        )


class Solver(QObject):
    """Runs one solve at a time, or other work that gives a result."""

    state_changed = pyqtSignal()
    progressed = pyqtSignal(str, float)  # what it is doing, and the share that is done
    advanced = pyqtSignal(bool)  # there is new `progress`; True if there is time to draw more than its phase
    failed = pyqtSignal(Exception)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.state: Literal["idle", "running", "paused"] = "idle"
        self.solve: Solve | None = None
        self.progress: SolveProgress | None = None
        self.runner: Runner[Result | None] = Runner("solver", self, POLL_MS, PATIENCE_S)
        self.runner.polled.connect(self._poll)
        self._all_drawn_s = -math.inf

    def start(self, work: Callable[[Task[Result | None]], Result | None], finish: Callable[[Result], object]) -> None:
        """In place of any other. `finish` gets the result."""
        self.interrupt()
        self._finish, self._all_drawn_s = finish, -math.inf
        self.solve = work if isinstance(work, Solve) else None
        self.runner.start(work)
        self._set_state("paused" if self.solve and self.solve.pauses else "running")

    def allow(self, steps: float) -> None:
        """Let the solve go on for this many iterations: 0 pauses it, and infinity resumes it."""
        if self.solve and not self.runner.stopped:
            self.solve.allow(steps)
            self._set_state("paused" if self.solve.pauses else "running")

    def stop(self) -> None:
        """End the solve. The window is free at once, and what was found follows as soon as it is analysed."""
        if self.runner.busy:
            self.runner.stop()
            self._set_state("idle")

    def interrupt(self) -> None:
        """End the solve, and keep nothing of it."""
        if self.runner.busy:
            self.runner.abandon()
            if self.solve:
                self.solve.abandoned = True
            self.solve = self.progress = None
            self._set_state("idle")

    def _set_state(self, state: Literal["idle", "running", "paused"]) -> None:
        self.state = state
        self.state_changed.emit()

    def _poll(self, task: Task[Result | None]) -> None:
        if self.runner.busy:
            self.progressed.emit(task.text, task.share)
            if (solve := self.solve) and (progress := solve.progress) and progress is not self.progress:
                self._advance(solve, progress)
            return
        self.solve = self.progress = None
        try:
            if task.result:
                self._finish(task.result)
        except InputError as error:
            task.error = error
        self._set_state("idle")
        if task.error and not (task.stopping.is_set() and isinstance(task.error, InputError | CancelledError)):
            self.failed.emit(task.error)

    def _advance(self, solve: Solve, progress: SolveProgress) -> None:
        self.progress = progress
        solve.may_go.clear()
        QTimer.singleShot(0, solve.may_go.set)  # once the painting that follows is done
        if at_leisure := solve.pauses or solve.paced or progress.worked_s - self._all_drawn_s >= ALL_VIEWS_EVERY_S:
            self._all_drawn_s = progress.worked_s
        self.advanced.emit(at_leisure)
