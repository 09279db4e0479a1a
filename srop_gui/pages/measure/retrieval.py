"""The solve as it happens: the map, the frame beside its model, the convergence, and a simulation's truth."""

import numpy as np

from srop_core.arrays import Array
from srop_core.optics.grid import wrap
from srop_core.result import Result
from srop_gui.model.findings import vortex_mm
from srop_gui.model.session import MeasureSession
from srop_gui.model.solver import SolveProgress, simulation_error_rad
from srop_gui.pages.measure.frames import FrameTrio
from srop_gui.pages.measure.view import SessionMap, SessionView
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import Flag, mosaic, row
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.plot_view import Curve, PlotView

MOST_POINTS, MOST_CURVES = 500, 5


class ConvergenceView(SessionView):
    """The curves of the solve or run on show, and of the earlier runs on its frames."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.step = PlotView("Phase change, rad", "Run to see the steps shrink.", log=True)
        self.misfit = PlotView("Misfit to the frames", "Run to see the misfit fall.", log=True)
        self.error = PlotView("True error, rad RMS", "Run to see the error fall.", log=True)
        for plot, tip in (
            (self.step, "The norm of each iteration's change of phase, ‖Φₖ − Φₖ₊₁‖."),
            (self.misfit, "‖√model − √data‖ / ‖√data‖. It levels off at the noise."),
            (self.error, "The RMS difference from the simulated phase."),
        ):
            plot.explain(f"{tip} The iterations run to the right.")
        self._grid = mosaic(self, [self.misfit, self.step, self.error])

    def refresh(self) -> None:
        session, now = self.session, self.session.solver.progress
        series = session.run.series if session.run else session.series
        earlier = [run for run in reversed(session.runs) if run.series == series and run is not session.run]
        runs = [session.run] if session.run and not now else []
        runs += earlier[: MOST_CURVES - 1] if session.display.keep_runs else []
        traces = [
            (run.name, run.result.step_history_rad, run.result.misfit_history, run.error_history_rad) for run in runs
        ]
        if now:
            name = f"{session.runs.next_number} {now.setup.solver.method}"
            traces.insert(0, (name, now.step_history_rad, now.misfit_history, now.error_history_rad))
        named = len(traces) > 1
        self.step.show_curves([_curve("", steps) for _, steps, _, _ in traces])
        self.misfit.show_curves([_curve(name * named, misfits) for name, _, misfits, _ in traces])
        self.error.show_curves([_curve("", errors[:, 1], errors[:, 0]) for *_, errors in traces if errors is not None])
        simulated = bool(self.error.curves) or session.setup.simulation is not None
        self.error.setVisible(simulated)
        self._grid.setColumnStretch(2, int(simulated))


def _curve(name: str, values: Array, iterations: Array | None = None) -> Curve:
    iterations = np.arange(1, len(values) + 1) if iterations is None else iterations
    kept = np.unique(np.linspace(0, len(values) - 1, min(len(values), MOST_POINTS)).round().astype(int))
    return name, iterations[kept], np.where(values[kept] > 0, values[kept], np.nan)


class RetrievalView(SessionView):
    """The first screen: the map, a frame beside its model, and the convergence."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.phase, self.frames = SessionMap(session, "Phase"), FrameTrio(session)
        self.convergence = ConvergenceView(session)
        self.wrap = Flag("Wrap", "Show the map modulo one wave.", lambda on: session.set_display(wrap=on))
        tip = "The colours span this much to each side of zero. Typical: empty, to fit the map."
        self.limit = NumberBox(
            low=1e-9, optional=True, label="The range", tip=tip, placeholder="range", widest="0.01592"
        )
        self.limit.changed.connect(self._fix_range)
        self._limit_rad: float | None = None
        self.phase.header.insertWidget(1, row(self.wrap, self.limit))
        rows = [self.phase, self.frames.measured], [self.phase, self.frames.model], [self.convergence]
        mosaic(self, *rows, heights=(4, 4, 3), widths=(2, 1))
        session.phase_changed.connect(self._draw_phase)

    def _fix_range(self, limit: float | None) -> None:
        setup = (self.session.shown or self.session).setup
        self._limit_rad = limit and limit / self.session.display.per_rad(setup)
        self.refresh()

    def _draw_phase(self) -> None:
        session, shown = self.session, self.session.shown
        if not self.isVisible():
            return
        limit = self._limit_rad and float(f"{self._limit_rad * session.display.per_rad((shown or session).setup):.4g}")
        wrapped = session.display.wrap or bool(shown and shown.wrapped)
        self.limit.set_value(limit)
        self.limit.setEnabled(not wrapped)
        self.wrap.set_value(wrapped)
        self.wrap.setEnabled(not (shown and shown.wrapped))
        self.phase.set_title(_title(shown))
        if shown:
            fixed = ColourScale(-limit, limit, "diverging") if limit and not wrapped else None
            self.phase.draw(shown.phase_rad, shown.setup, wrapped, fixed)
            place = vortex_mm(shown) if isinstance(shown, Result) else None
            self.phase.mark([place] if place else [])
        else:
            self.phase.clear(self.next_step())

    def refresh(self) -> None:
        self._draw_phase()
        self.frames.draw()


class TruthView(SessionView):
    """The map of a simulation beside the phase that was simulated."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.phase = SessionMap(session, "Retrieved phase", "Run to see the map.")
        self.truth = SessionMap(session, "True phase", "Press Simulate: only a simulation has one.", self.phase)
        self.error = SessionMap(session, "Error", "Run a simulation to compare with its truth.", self.phase)
        mosaic(self, [self.phase, self.truth], [self.error])

    def refresh(self) -> None:
        session, shown, truth_rad = self.session, self.session.shown, self.session.truth_rad
        setup, wrapped = (shown or session).setup, session.display.wrap or bool(shown and shown.wrapped)
        if truth_rad is None or shown is None:
            self.error.set_title("Error")
            for view in self.phase, self.error, self.truth:
                view.clear()
            return None if truth_rad is None else self.truth.draw(truth_rad, setup, wrapped)
        estimate_rad = shown.absolute_rad if isinstance(shown, Result) else shown.phase_rad
        difference_rad = truth_rad - estimate_rad  # no frame shows piston, so the truth takes the estimate's
        piston_rad = float(np.nanmedian(wrap(difference_rad) if shown.wrapped else difference_rad))
        self.phase.draw(estimate_rad, setup, wrapped)
        self.truth.draw(truth_rad - piston_rad, setup, wrapped, self.phase.scale)
        self.error.draw(error_rad := simulation_error_rad(estimate_rad, truth_rad, setup), setup)
        rms = float(np.nanstd(error_rad)) * session.display.per_rad(setup)
        self.error.set_title(f"Error {format_figure(rms, 2)} {session.display.unit} RMS")


def _title(shown: SolveProgress | Result | None) -> str:
    if not isinstance(shown, Result):
        return "Phase"
    removed = shown.setup.analysis.remove_noll
    terms = f"{len(removed)} term{'s' * (len(removed) > 1)}"
    less = ["reference"] * shown.reference_subtracted + [terms] * bool(removed)
    name = "Phase" if shown.refocus_rad is None else "Phase at best focus"
    return name + (f" less {' and '.join(less)}" if less else "")
