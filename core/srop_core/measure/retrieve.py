"""A frame's way: prepare, solve, analyse."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from itertools import islice
from time import perf_counter

import numpy as np

from srop_core.analysis.beam import measure_beam
from srop_core.analysis.summary import summarise
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.measurement import Measurement
from srop_core.frames.prepare import checked_frames
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_core.settings import METHODS, Setup, SetupArrays
from srop_core.solution import Problem, Snapshot, Solution, Solve
from srop_core.threads import cancellable, one_blas_thread

_UNCALIBRATED = SetupArrays()  # one object, so that benches without files compare equal


class Retrieval:
    """One solve that can be watched and stopped: iterate over it, then ask for `result()`.

    Construction finds the focus among the readings, prepares the frames and takes off the light of other spots, unless
    it is given a `Measurement`. It raises InputError if the frames or the setup cannot be used. `cancelled()` ends the
    solve at once, also within an iteration; before there is any map, that raises CancelledError.
    """

    def __init__(
        self,
        frames: Array | Measurement,
        setup: Setup,
        arrays: SetupArrays | None = None,
        warm: object = None,
        solve: Solve | None = None,
        cancelled: Callable[[], bool] | None = None,
    ) -> None:
        self.bench = Bench(setup, arrays or _UNCALIBRATED)
        self.step_history_rad: list[float] = []
        self.misfit_history: list[float] = []
        self._beam: Result | None = None
        if setup.is_beam:  # a second or so, with no steps to watch
            if solve or isinstance(frames, Measurement):
                raise InputError("This needs an aperture. A laser beam is measured from a scan along it.")
            with one_blas_thread:
                self._beam = measure_beam(checked_frames(frames, self.bench), setup, self.bench.arrays)
            return
        if setup.source.kind == "scene":
            if solve or not METHODS[setup.solver.method].fits_bench:
                raise InputError('This needs a point source: set kind = "point", or solve the scene with auto.')
            solve = import_module("srop_core.methods.scenes").solve
        from srop_core.deblending.deblender import BlendedStart, single_out  # its libraries would slow the launch

        solve = solve or import_module(f"srop_core.methods.{setup.solver.method}").solve
        self._threads = one_blas_thread if METHODS[setup.solver.method].fits_bench else nullcontext()
        self._blend: BlendedStart | None = None
        self._cancelled, self._declared = cancelled, setup if setup.diversity.position_um else None
        with self._threads, cancellable(cancelled):
            start = perf_counter()
            self._frames = None
            if isinstance(frames, Measurement):
                self.measurement = frames
            else:
                if self._declared:
                    from srop_core.inference.cone import located

                    self.bench = replace(self.bench, setup=located(checked_frames(frames, self.bench), self.bench))
                self.measurement, warm, self._blend = single_out(frames, self.bench, warm)
                if not (self._blend or setup.camera.spot_px):  # other sources are not the part's scatter
                    self._frames = np.reshape(frames, (-1, *np.shape(frames)[-2:]))
        self._snapshots = islice(solve(Problem(self.bench, self.measurement, warm)), setup.solver.max_iterations)
        self._latest: Snapshot | None = None
        self._solution: Solution | None = None
        self._seconds = perf_counter() - start

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(()) if self._beam else self

    def __next__(self) -> Snapshot:
        start = perf_counter()
        try:
            with self._threads, cancellable(self._latest and self._cancelled):
                self._latest, self._solution = next(self._snapshots), None
        except CancelledError:
            raise StopIteration from None
        finally:
            self._seconds += perf_counter() - start
        self.step_history_rad.append(self._latest.step_rad)
        self.misfit_history.append(self._latest.misfit)
        return self._latest

    def run(self) -> Result:
        """Solve to the end."""
        for _ in self:
            pass
        return self.result()

    def solution(self) -> Solution:
        """The method's answer as far as it has come."""
        if self._solution is None:
            self._solution = (self._latest or next(self)).solution()
            if self._blend:
                self._solution = replace(self._solution, warm=self._blend._replace(warm=self._solution.warm))
        return self._solution

    def result(self) -> Result:
        """The analysed and judged answer as far as it has come. A solve that was cut short is not called good."""
        if self._beam:
            return self._beam
        latest = self._latest or next(self)
        start = perf_counter()
        latest.phase_rad()
        seconds = self._seconds + perf_counter() - start
        history = np.array(self.step_history_rad, np.float32), np.array(self.misfit_history, np.float32)
        with self._threads:
            solution = self.solution()
            return summarise(
                self.bench, self.measurement, solution, latest.converged, seconds, history, self._frames, self._declared
            )
