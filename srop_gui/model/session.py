"""The Measure page's frames, settings and runs. Panels change them, and views follow the signals."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PyQt6.QtCore import QObject, pyqtSignal

from srop_core.analysis.adjust import reanalysed
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays
from srop_core.io.map_results import judged
from srop_core.result import Result
from srop_core.settings import Part, Setup, SetupArrays
from srop_core.settings.setup import Calibration
from srop_core.workers import core_count
from srop_gui.model.background import Task
from srop_gui.model.frames import MeasuredFrames, OpenFrames
from srop_gui.model.setups import changed_labels, judged_as, same_problem, with_serial
from srop_gui.model.solver import PATIENCE_S, Solve, SolveProgress, Solver
from srop_gui.model.state import Display, Origin, Run, Runs

if TYPE_CHECKING:
    from srop_core.measure.field.result import FieldResult


class MeasureSession(OpenFrames):
    """Changes the settings and the frames, and keeps the `runs` and the `solver` in step with them.

    Methods raise InputError and then change nothing; `edit` and the solves report through `failed` instead.
    """

    setup_changed = pyqtSignal()
    runs_changed = pyqtSignal()
    phase_changed = pyqtSignal()  # in its place, for a solve's quick steps
    field_leaving = pyqtSignal()  # while the field and its frames are still here
    part_typed = pyqtSignal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.runs, self.solver, self.display = Runs(self.runs_changed.emit), Solver(self), Display()
        self.field: FieldResult | None = None  # all spots of the picked frames, if they have been solved
        self.solve_on_change = self.closed = False
        self.obstacle = ""  # why the frames must not be solved yet
        self.solver.advanced.connect(self._show_progress)
        self.solver.failed.connect(self.failed)
        for signal in self.runs_changed, self.solver.state_changed:
            signal.connect(self.shown_changed)

    # Settings

    @property
    def subtracts_calibration(self) -> bool:
        path = self.setup.bench.calibration_file
        return bool(path) and path == self.setup.analysis.reference_file

    def own_bench(self) -> tuple[Setup, SetupArrays]:
        """The user's own setup for new frames, with what its files hold."""
        setup, arrays = self.config.own_bench()
        return self.for_new_frames(setup), arrays

    def for_new_frames(self, setup: Setup) -> Setup:
        """With the typed serial number, unless a measurement has it already."""
        return with_serial(setup, None if self.config.serial_used else self.config.serial)

    def edit(self, **tables: Mapping[str, object]) -> None:
        """Change some keys."""
        try:
            setup = self.setup.changed(**tables)
            if setup.part.serial != self.config.serial:
                self.config.set_serial(setup.part.serial)
            self.set_setup(setup)
            if "part" in tables:
                self.part_typed.emit()
        except InputError as error:
            self.setup_changed.emit()  # puts the last good values back into the boxes
            self.failed.emit(error)

    def set_setup(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        """Files that are newly named are read."""
        self._apply(setup, arrays or load_arrays(setup, (self.setup, self.arrays)), self.config.current.change)

    def load_setup(self, setup: Setup, arrays: SetupArrays) -> None:
        """A whole other setup, which is the user's own. Frames that are open stay open."""
        self._apply(setup, arrays, partial(self.config.replace, temporary=False))
        self.source_changed.emit()

    def undo(self, redo: bool = False) -> str:
        """Returns the names of the settings that changed."""
        settings, before = self.config.current, self.setup
        if history := settings.future if redo else settings.past:
            self._apply(*history[-1], lambda *_: settings.travel(redo))
        return changed_labels(before, self.setup)

    def use_calibration(self, path: str | None, as_reference: bool = False) -> None:
        """Hold this file's calibration, or none."""
        reference = path if as_reference else None if self.subtracts_calibration else self.setup.analysis.reference_file
        setup = self.setup.changed(bench={"calibration_file": path}, analysis={"reference_file": reference})
        known = self.arrays
        if path and Path(path).is_file():  # it may have been written anew; if it has gone, a session's copy serves
            known = replace(known, calibration=None, reference_rad=None if as_reference else known.reference_rad)
        arrays = load_arrays(setup, (self.setup, known))
        self.solver.interrupt()
        self.set_setup(setup, arrays)

    def set_on_bench(self, on_bench: bool) -> None:
        """While a page drives the bench, the user's own settings are in force. The frames and the run on show stay."""
        config = self.config
        if config.temporary and on_bench != config.on_bench:
            before = config.temporary.setup
            config.set_on_bench(on_bench)
            self.solver.interrupt()
            if self.run and config.temporary.setup != before:
                self.runs.revise(self.run, self.judged(self.run))
            self._announce()

    def _apply(self, setup: Setup, arrays: SetupArrays, store: Callable[[Setup, SetupArrays], object]) -> None:
        setup = with_serial(replace(setup, simulation=None) if self.source else setup, None)
        before, run = self.setup, None if self.config.on_bench else self.run
        alone = run is not None and run.origin == "map" and not self.source_name and not setup.simulation
        new_reference = arrays.reference_rad is not self.arrays.reference_rad
        if run and (alone or new_reference or judged_as(before, setup) != before):
            self.runs.revise(run, self.judged(run, setup, arrays))  # first, since it may refuse
        store(setup, arrays)
        self._spots = None, []
        if not (same_problem(setup, before) or self.config.on_bench or alone):
            self.solver.interrupt()
            if not (self.source or same_problem(replace(setup, solver=before.solver, bench=before.bench), before)):
                self._new_frames()
            if self.solve_on_change and self.source_name:
                self.solve()
        self.setup_changed.emit()
        self.shown_changed.emit()

    # Frames

    def open(
        self,
        source: MeasuredFrames | None,
        setup: Setup | None = None,
        arrays: SetupArrays | None = None,
        temporary: bool = False,
        practice: bool = False,
    ) -> None:
        """Take measured frames, or else those of the setup's simulation. Without a setup, the user's own serves."""
        frame = source.read([0])[0] if source else None
        if source and frame is not None and not np.isfinite(frame).any():
            raise InputError(f"{source.name} holds no numbers, only NaN: save the camera's own counts.")
        if setup is None:
            setup, arrays = self.own_bench()
            setup = setup.changed(camera={"spot_px": None})
        setup = replace(setup, simulation=None) if source else setup
        self.keep_field(None)
        self.config.replace(setup, arrays or SetupArrays(), temporary or practice, practice)
        self.solver.interrupt()
        if self.source:
            self.source.close()
        self.config.set_serial(self.for_new_frames(setup).part.serial)
        self.source, self.picked, self.frame_index, self.obstacle = source, None, 0, ""
        self.series += 1
        self._new_frames()
        self.frame = frame
        self._announce()

    def reset(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        """Drop the frames, and make this setup the user's own."""
        self.open(None, setup, arrays)

    def reorder(self, order: list[int]) -> None:
        """Give the source's frames another order. Those that were picked stay so."""
        assert self.source
        picked = [order.index(self.source.order[index]) for index in self.picked or ()]
        self.keep_field(None)
        self.source.order, self.series = order, self.series + 1
        self._new_frames()
        self.show_frame(self.frame_index)
        self.pick(picked)

    def pick(self, indices: Sequence[int] | None) -> None:
        """Solve from only these of the source's frames; None is all."""
        self.solver.interrupt()
        if (picked := tuple(indices) if indices else None) != self.picked:
            self.keep_field(None)
        self.picked = picked
        self._announce()
        if self.solve_on_change:
            self.solve()

    def _new_frames(self) -> None:
        super()._new_frames()
        self.runs.show(None)

    def _announce(self) -> None:
        for signal in self.setup_changed, self.source_changed, self.shown_changed:
            signal.emit()

    # Runs

    def keep_field(self, field: "FieldResult | None") -> None:
        if self.field and not field:
            self.field_leaving.emit()
        if field is not self.field:
            self.field = field
            self.runs_changed.emit()

    @property
    def run(self) -> Run | None:
        return self.runs.shown

    @property
    def result(self) -> Result | None:
        return self.run.result if self.run else None

    @property
    def shown(self) -> SolveProgress | Result | None:
        return self.solver.progress or self.result

    @property
    def truth_rad(self) -> Array | None:
        return self.run.truth_rad if self.run else self.simulated[1] if self.simulated else None

    def set_display(self, **choices: object) -> None:
        self.display = replace(self.display, **choices)  # type: ignore[arg-type]
        self.shown_changed.emit()

    def show_run(self, run: Run | None) -> None:
        self.solver.interrupt()
        self.runs.show(run)

    def add_run(
        self, result: Result, origin: Origin = "frames", source_name: str = "", solve: Solve | None = None
    ) -> None:
        """Add a result to the table. One of the present frames gets the label of the part that they show."""
        of_frames = origin not in ("mean", "map")
        if of_frames and (part := self._known_part()):
            result = _of_part(result, part)
        self.config.serial_used |= of_frames and result.setup.part.serial == self.config.serial
        run = Run(
            number=self.runs.next_number,
            series=self.series if of_frames else -self.runs.next_number,
            source_name=source_name or self.source_name,
            picked=self.picked if of_frames else None,
            origin=origin,
            time=datetime.now().astimezone().isoformat(timespec="seconds"),
            result=result,
            truth_rad=solve.truth_rad if solve else None,
            error_history_rad=solve.error_history_rad if solve else None,
        )
        self.runs.add(run)

    def judged(self, run: Run, setup: Setup | None = None, arrays: SetupArrays | None = None) -> Run:
        """Analysed as these settings say, or else the present ones. The part keeps its identity."""
        setup = replace(setup or self.setup, part=run.result.setup.part)
        if run.origin == "map":
            return replace(run, result=judged(run.result, setup))
        return replace(run, result=reanalysed(run.result, setup, arrays or self.arrays))

    def is_stale(self) -> bool:
        """Whether the result on show came from other frames or settings than the present ones."""
        if (run := self.run) is None or run.origin in ("mean", "calibration", "map"):
            return False
        calibration, held = self.arrays.calibration, run.result.calibrated_on
        if calibration and held and calibration.date != held:  # a newer one under the same name
            return True
        try:
            same_frames = run.series == self.series and self.indices(run.picked) == self.indices(self.picked)
            setup = self.setup if run.origin == "repeats" else self.frames_setup()
            solved = (run.result.declared if setup.diversity.position_um else None) or run.result.setup
            solved = replace(solved, simulation=None) if self.source else solved
            return not (same_frames and same_problem(solved, setup))
        except InputError:
            return True

    def _claim_part(self) -> Part:
        """The label for a measurement that begins."""
        part = self._known_part() or self.setup.part
        self.config.serial_used |= part.serial == self.config.serial
        return part

    def name_part(self, part: Part, run: Run | None = None) -> None:
        """Correct the label of this run or else of the one on show, and of the other solves of its frames."""
        if (run := run or self.run) is None:
            return
        for one in [one for one in self.runs if (one.series, one.picked) == (run.series, run.picked)]:
            self.runs.revise(one, replace(one, result=_of_part(one.result, part)))
        if self.config.serial in (part.serial, run.result.setup.part.serial):  # else the next one's is typed
            self.config.set_serial(part.serial, used=True)
            self.set_setup(replace(self.setup, part=part))

    def _known_part(self) -> Part | None:
        """That which the picked frames show, if an earlier solve of them has a serial number."""
        picked = set(self.indices(self.picked))
        earlier = (run for run in self.runs if run.series == self.series and picked & {*self.indices(run.picked)})
        known = [run.result.setup.part for run in earlier if run.result.setup.part.serial]
        return known[-1] if known and self.source else None

    # Solving

    def begin_measurement(self) -> Setup:
        """The setup for a solve of the picked frames, with the part's label."""
        if not self.source_name or self.obstacle:
            raise InputError(self.obstacle or "There is no frame to solve: open one, or press Simulate.")
        return replace(self.frames_setup(), part=self._claim_part())

    def solve(
        self,
        steps: float = math.inf,
        paced: bool = False,
        calibrating: bool = False,
        then: Callable[[Calibration | None], object] | None = None,
    ) -> None:
        """Start afresh, and pause after `steps` iterations. `then` is called once it has run to its end."""
        try:
            setup = self.begin_measurement()
        except InputError as error:
            return self.failed.emit(error)
        solve = Solve(self.loader(), setup, self.arrays, steps, paced, calibrating)

        def finish(result: Result) -> None:
            self._add_solved(result, "calibration" if solve.calibration else "frames", solve)
            if then and not self.solver.runner.stopped and calibrating == bool(solve.calibration):
                then(solve.calibration)

        self.solver.start(solve, finish)

    def solve_repeats(self) -> None:
        """Solve the picked frames as several measurements, for their mean."""
        from srop_core.io.pairing import repeats_in
        from srop_core.measure.repeats import solve_repeats

        if (source := self.source) is None:
            raise InputError("Repeats need measured frames: open several files or a recording, or take them in Live.")
        picked, size, arrays = self.indices(self.picked), self.setup.diversity.frames, self.arrays
        repeats = repeats_in(source.frames, self.setup, [source.order[index] for index in picked])
        named = (one._replace(name=source.name_of(picked[one.number * size], size)) for one in repeats)
        setup, total = replace(self.setup, part=self._claim_part()), len(picked) // size

        def work(task: Task[Result | None]) -> Result:
            def report(done: int) -> None:
                task.report(f"{done} of {total} repeats are solved", done / total)

            report(0)
            return solve_repeats(named, setup, arrays, min(core_count(), total), report, task.stopping.is_set)

        self.solver.start(work, partial(self._add_solved, origin="repeats"))

    def close(self) -> None:
        self.closed = True
        self.solver.interrupt()
        for runner in self.solver.runner, self._simulator:
            runner.abandon()
            runner.wait(PATIENCE_S)
        if self.source:
            self.source.close()

    def _add_solved(self, result: Result, origin: Origin, solve: Solve | None = None) -> None:
        self._simulator.wait(0)  # so that simulated frames are on show no later than their result
        self.add_run(result, origin, solve=solve)
        if self.run and judged_as(result.setup, self.setup) != result.setup:  # these were changed meanwhile
            self.runs.revise(self.run, self.judged(self.run))

    def _show_progress(self, all_views: bool) -> None:
        if self.run:
            self.runs.show(None)
        (self.shown_changed if all_views else self.phase_changed).emit()


def _of_part(result: Result, part: Part) -> Result:
    return replace(result, setup=replace(result.setup, part=part))
