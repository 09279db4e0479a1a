"""The guide to a first measurement or a calibration: the optics, the frames, and where each was taken."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtSvgWidgets import QSvgWidget
from PyQt6.QtWidgets import QWidget

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.exposure import exposure
from srop_core.io.images import FrameStack
from srop_core.io.installation import resources_folder
from srop_core.measure.calibrate import rising_direction, with_direction
from srop_core.optics.geometry import recommended_defocus_rad
from srop_core.settings import Setup, SetupArrays
from srop_gui.dialogs.open import ask_frames
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.pairing import Opener
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import FIRST_SETUP
from srop_gui.panels.bench import DiversityPanel, OpticsPanel, cone_of
from srop_gui.panels.panel import RemarkLabel
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, button, column, mosaic, row
from srop_gui.widgets.forms import Dialog
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.notation import format_number
from srop_gui.widgets.number_box import NumberBox

DIRECTIONS = {"": "I do not know", "away": "away from the lens", "towards": "towards the lens"}
DISC_PX = 80  # enough for the pupil's detail, however fast the lens
_WELL_EXPOSED = 0.3, 1.0  # of full scale


def travel_advice(setup: Setup, stack: bool) -> str:
    """Where to take the frames, for a lens whose f-number may not be known."""
    where = "five to nine frames at even steps through focus, out" if stack else "a frame on each side of focus, out"
    try:
        beam = cone_of(setup)
        beam.check_travel()
    except InputError:
        return f"Take {where} to where the disc is {DISC_PX} pixels wide, and ten times as wide as at focus."
    defocus_rad = recommended_defocus_rad(beam) * (1 + stack)
    travel_um = format_number(float(f"{abs(defocus_rad / beam.rad_per_um):.2g}"))
    width_px = 2 * beam.spot_radius_px(defocus_rad, exact=True)
    return f"Take {where} to about {travel_um} µm from it, where the disc is {width_px:.0f} pixels wide."


class Guide(Dialog):
    """It edits a `draft` session of its own, so Cancel changes nothing. `take` gets that, and ends the guide."""

    def __init__(
        self,
        parent: QWidget,
        title: str,
        verb: str,
        live_frame: Callable[[], Array],
        take: Callable[[MeasureSession], object],
        stack: bool = False,
    ) -> None:
        super().__init__(parent, title, 820, 600)
        self.draft = draft = MeasureSession(self)
        self._live_frame, self._take, self._stack = live_frame, take, stack
        self._taken: MeasuredFrames | None = None  # the frames from Live so far
        self.advice, self.exposure = plain_label(wrap=True), RemarkLabel()
        draft.setup_changed.connect(self.banner.clear)  # before the opener speaks
        self._opener = Opener(draft, self.banner.say, solve=lambda: None)
        self.optics = OpticsPanel(draft, "wavelength_nm pixel_um magnification f_number na sampling")
        self.diversity = DiversityPanel(draft)
        tip = "With the stop's diameter, it gives the f-number. Typical: 150."
        self.focal_length = NumberBox(low=0.01, high=1e6, optional=True, unit="mm", label="Focal length", tip=tip)
        tip = "The beam's width at the lens, and so the scale of the map. Typical: 10."
        self.stop = NumberBox(low=1e-3, high=1e5, optional=True, unit="mm", label="Stop diameter", tip=tip)
        for box, section in (self.focal_length, self.optics.more), (self.stop, self.optics):
            box.changed.connect(self._take_stop)
            section.add_row(box.accessibleName(), box, "mm")
        self.direction = ChoiceBox(DIRECTIONS, "The frames cannot show it. Until you answer, bumps may be pits.")
        self.diversity.add_wide(plain_label("As these values grow, the camera moves"))
        self.diversity.add_wide(self.direction)
        self.view = ImageView("", "The frames appear here.")
        self.choose = button("Open…", "Open the frames' file, or all of their files.", self._open)
        self.add = button("Add from Live", "Add the newest frame of the Live page.", self._add)
        self.acquire = button("Acquire…", "Keep these optics, and let SROP take the frames with a stage.")

        sketch = QSvgWidget()
        sketch.setAccessibleName("Collimated light, a stop, the lens, its focus, and the camera beyond it")
        sketch.load((resources_folder() / "bench.svg").read_text("utf-8").format_map(vars(theme.colours())).encode())
        if renderer := sketch.renderer():
            renderer.setAspectRatioMode(Qt.AspectRatioMode.KeepAspectRatio)
        self.optics.name, self.diversity.name = "1. Enter the optics", "3. Enter where each was taken"
        heading, sources = plain_label("2. Take the frames", "heading"), row(self.choose, self.add, self.acquire)
        right = column(heading, self.advice, self.view, self.exposure, sources, self.diversity)
        mosaic(sides := QWidget(), [self.optics, right], [sketch, right], heights=(0, 1)).setHorizontalSpacing(18)
        self.lay_out(sides, verb=verb, tip="Go on with these frames and settings.", action=self._finish)
        draft.failed.connect(self.banner.show_error)
        draft.setup_changed.connect(self._refresh)

    def begin_with(self, setup: Setup, arrays: SetupArrays, frames: MeasuredFrames | None = None) -> None:
        self.draft.open(frames, setup, arrays)
        self.direction.set_value(rising_direction(setup) if setup.diversity.sign_verified else "")

    def _take_stop(self) -> None:
        stop_mm, focal_mm = self.stop.value(), self.focal_length.value()
        cone = {"f_number": round(focal_mm / stop_mm, 10), "na": None, "sampling": None} if focal_mm and stop_mm else {}
        self.draft.edit(pupil={"diameter_mm": stop_mm}, optics=cone)

    def _open(self, stack: FrameStack | None = None) -> None:
        if stack := stack or ask_frames(self, "Open the frames"):
            self.banner.say(*self._opener.open(stack, self._open))

    def _add(self) -> None:
        frames, earlier = self._live_frame()[None].copy(), self._taken
        if earlier and earlier is self.draft.source and earlier.shape[1:] == frames.shape[1:]:
            frames = np.concatenate([earlier.read(), frames])
        self._taken = MeasuredFrames(frames, "live frames")
        self.draft.open(self._taken)
        self.draft.show_frame(len(frames) - 1)
        self._refresh()

    def _finish(self) -> None:
        draft = self.draft
        if not draft.source_name:
            raise InputError("There are no frames yet: open them, or add them from the Live page.")
        if draft.obstacle and (doubt := self._opener.settle()):
            return self.banner.say(*doubt)
        draft.set_setup(with_direction(draft.setup, self.direction.currentData()))
        self.direction.set_value(self.direction.currentData() and rising_direction(draft.setup))  # they may be negated
        self._take(draft)
        self.accept()

    def _refresh(self) -> None:
        draft, setup = self.draft, self.draft.setup
        self.stop.set_value(setup.pupil.diameter_mm)
        self.advice.setText(f"{travel_advice(setup, self._stack)} Expose to just under saturation.")
        self.exposure.say("")
        if draft.frame is None:
            return
        self.view.set_title(f"{draft.source_name}: {draft.frame_count} frame{'s' * (draft.frame_count > 1)}")
        self.view.show_frame(draft.frame)
        try:
            exposed = exposure(draft.frame, replace(FIRST_SETUP, camera=setup.camera))  # no optics need be known
        except InputError:  # there is no spot to measure
            return
        level = "good" if _WELL_EXPOSED[0] <= exposed.peak_fraction < _WELL_EXPOSED[1] else "doubtful"
        self.exposure.say(f"The peak is at {100 * exposed.peak_fraction:.0f} % of full scale. {exposed.advice}", level)
