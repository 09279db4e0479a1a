"""The camera's frames: whole, cut out beside the model, and beside a scene's restored object."""

from contextlib import suppress

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.crop import crop_window
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.view import ResultView, SessionView
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import ChoiceBox, mosaic
from srop_gui.widgets.image_view import ImageView, SpotView, spot_square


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
