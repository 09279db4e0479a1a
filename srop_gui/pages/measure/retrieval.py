"""The solve as it happens: the map, the frames and their model, the convergence, and a simulation's truth."""

from contextlib import suppress

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.crop import crop_window
from srop_core.optics.grid import wrap
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_gui.model.findings import vortex_mm
from srop_gui.model.session import MeasureSession
from srop_gui.model.solver import SolveProgress, simulation_error_rad
from srop_gui.pages.measure.view import ResultView, SessionMap, SessionView
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import ChoiceBox, Flag, mosaic, row
from srop_gui.widgets.image_view import ImageView, SpotView, spot_square
from srop_gui.widgets.notation import format_error
from srop_gui.widgets.number_box import NumberBox
from srop_gui.widgets.plot_view import Curve, PlotView

MOST_POINTS, MOST_CURVES = 500, 5  # of a convergence plot


def _scale(session: MeasureSession, frame: Array) -> ColourScale | None:
    """A spot's wings need the usual logarithmic scale, which would wash out a scene."""
    return ColourScale.of_scene(frame) if session.setup.source.kind == "scene" else None


class FrameTrio:
    """Measured, model and residual, zoomed together."""

    def __init__(self, session: MeasureSession) -> None:
        self._session = session
        self.views = self.measured, self.model, self.residual = (
            SpotView("Measured", "Open a frame."),
            ImageView("Model", "Run to see the fitted frame."),
            ImageView("Residual", "Run to see what the fit leaves."),
        )
        self.measured.link(self.model, self.residual)
        self.residual.explain("Measured less model. A good fit leaves only noise; pixels that were not used are blank.")
        self._drawn: tuple[object, int] = None, 0  # a solve's steps share their measured frames

    def draw(self) -> None:
        session, shown = self._session, self._session.shown
        if shown is None or not shown.measured_adu.size:
            self._drawn = None, 0
            self.measured.set_title("Measured")
            unsolved = session.frame if shown is None else None
            for view in self.views if unsolved is None else (self.model, self.residual):
                view.clear("A map from a file has no frames." if shown else None)
            if unsolved is not None and self.measured.values is not unsolved:
                self._show_measured(unsolved, (0, 0), whole=True)
            return
        picked = (session.run.picked if session.run and not session.solver.progress else session.picked) or ()
        picked = picked if len(picked) == len(shown.measured_adu) else tuple(range(len(shown.measured_adu)))
        index = picked.index(session.frame_index) if session.frame_index in picked else 0
        measured, model = shown.measured_adu[index], shown.model_adu[index]
        if self._drawn[0] is not shown.measured_adu or self._drawn[1] != index:
            self._drawn = shown.measured_adu, index
            self._show_measured(measured, shown.origin_px)
            self.measured.set_title("Measured" if picked == (0,) else f"Frame {picked[index]}")
            if beam := getattr(shown, "beam", None):  # which lacks the frames that were left out
                self.measured.set_title(f"At {beam.positions_um[index] / 1e3:g} mm, rescaled")
        self.model.show_frame(model, shown.origin_px, self.measured.scale)
        residual = np.where(shown.used[index], measured - model, np.nan)
        self.residual.show_frame(residual, shown.origin_px, ColourScale.symmetric(residual))

    def _show_measured(self, frame: Array, origin_px: tuple[int, int], whole: bool = False) -> None:
        """Until it is solved a frame is shown `whole`, since it is not yet known which spot counts."""
        scale = _scale(self._session, frame)
        zoomed = not whole and scale is None
        self.measured.whole.setVisible(zoomed)
        self.measured.zoom_to(spot_square(frame, origin_px) if zoomed else None)
        self.measured.show_frame(frame, origin_px, scale)


class FramesView(SessionView):
    """The whole frame, in which a click chooses what is solved, over the fit in detail."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.whole, self.trio = ImageView("Whole frame"), FrameTrio(session)
        self.whole.picked.connect(self._pick_at)
        self.whole.explain("Click a spot, or a part of a scene, to use it.")
        self.spot = ChoiceBox({}, "Which spot is solved. You can also click one.", self._pick)
        self.spot.setSizeAdjustPolicy(ChoiceBox.SizeAdjustPolicy.AdjustToContents)
        self.whole.header.addWidget(self.spot)
        mosaic(self, [self.whole], self.trio.views, heights=(3, 2))

    def refresh(self) -> None:
        session, spots, patch = self.session, self.session.spots(), self._patch()
        self.trio.draw()
        if session.frame is None:
            self.whole.clear(self.next_step())
        elif self.whole.values is not session.frame:
            self.whole.show_frame(session.frame, scale=_scale(session, session.frame))
        several, near = len(spots) > 1, session.setup.camera.spot_px
        chosen = self._nearest(*near) if near and spots else 0
        self.spot.set_options({n: f"Spot {n + 1}: row {r:.0f}, col {c:.0f}" for n, (r, c) in enumerate(spots)})
        self.spot.set_value(chosen)
        self.spot.setVisible(several)
        self.whole.mark([(column, row) for row, column in spots if several], chosen)
        self.whole.outline(patch, "patch")
        advice = f": {len(spots)} spots, click one" if several else ": click to move the patch" if patch else ""
        self.whole.set_title(f"Whole frame{advice}")

    def _patch(self) -> list[Array]:
        """The outline of the part that is solved, if a scene is larger than that."""
        session, frame = self.session, self.session.frame
        if frame is not None and session.setup.source.kind == "scene":
            with suppress(InputError):  # a run would say why
                window = crop_window(frame[None], Bench(session.setup, session.arrays))
                rows, columns = (np.array([part.start, part.stop]) - 0.5 for part in window)
                if frame[window].shape != frame.shape:
                    return [np.column_stack([columns[[0, 1, 1, 0, 0]], rows[[0, 0, 1, 1, 0]]])]
        return []

    def _nearest(self, row: float, column: float) -> int:
        return int(np.hypot(*(np.array(self.session.spots()) - (row, column)).T).argmin())

    def _pick_at(self, column: float, row: float) -> None:
        if self.session.setup.source.kind == "scene":
            self.session.edit(camera={"spot_px": (round(row), round(column))})
        elif len(self.session.spots()) > 1:
            self._pick(self._nearest(row, column))

    def _pick(self, index: int) -> None:
        self.session.edit(camera={"spot_px": tuple(map(round, self.session.spots()[index]))})


class ObjectView(ResultView):
    """A frame of a scene beside the restored object, on one scale so that they can be compared."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.measured, self.restored = ImageView("Measured"), ImageView("Restored object")
        self.measured.link(self.restored)
        self.restored.explain("As a perfect lens of this aperture would show it. It is less sure near the edges.")
        tip = "Which of the solved frames is shown. At first it is the one nearest to the focus."
        self.frame = ChoiceBox({}, tip, self._show_frame)
        self.frame.setSizeAdjustPolicy(ChoiceBox.SizeAdjustPolicy.AdjustToContents)
        self.measured.header.addWidget(self.frame)
        mosaic(self.body, [self.measured, self.restored])

    def draw(self, result: Result) -> None:
        if result.object_adu is None:
            return self.show_hint("Set Source to scene under Light source, and run two or more frames.")
        self.restored.show_frame(result.object_adu, result.origin_px, ColourScale.of_scene(result.object_adu))
        self.frame.set_options({index: f"Frame {index}" for index in range(len(result.measured_adu))})
        self.frame.set_value(sharpest := int(np.abs(result.setup.diversity.defocus).argmin()))
        self._show_frame(sharpest)

    def _show_frame(self, index: int) -> None:
        if result := self.session.result:
            self.measured.show_frame(result.measured_adu[index], result.origin_px, self.restored.scale)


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
        self.error.set_title(f"Error {format_error(rms)} {session.display.unit} RMS")


def _title(shown: SolveProgress | Result | None) -> str:
    if not isinstance(shown, Result):
        return "Phase"
    removed = shown.setup.analysis.remove_noll
    terms = f"{len(removed)} term{'s' * (len(removed) > 1)}"
    less = ["reference"] * shown.reference_subtracted + [terms] * bool(removed)
    name = "Phase" if shown.refocus_rad is None else "Phase at best focus"
    return name + (f" less {' and '.join(less)}" if less else "")
