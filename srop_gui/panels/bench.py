"""The panels on the bench itself: its optics, its aperture and the known phase of each frame."""

import math
from dataclasses import replace
from typing import ClassVar

from srop_core.errors import InputError
from srop_core.optics import geometry
from srop_core.optics.geometry import Geometry
from srop_core.optics.grid import Grid, wrap
from srop_core.optics.pupil import Bench
from srop_core.optics.twin import symmetry
from srop_core.settings import Diversity, Setup, for_frames
from srop_core.settings.schema import is_by_frame
from srop_gui.model.session import MeasureSession
from srop_gui.model.setups import sign_holds
from srop_gui.model.state import FIRST_SETUP
from srop_gui.panels.panel import RemarkLabel, SettingsPanel, Thumbnail
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import ListBox, row
from srop_gui.widgets.notation import format_figure

PREVIEW_GRID = Grid.of(88)
_LIST_HELP = "<p>For several frames write -1.5; 1.5, or -3.6 to 3.6, or -3.6 step 0.3. End with mm for millimetres.</p>"
_TERMS_HELP = "<p>For a different phase in each frame, put a bar between them: 5 = 1.2 | 5 = -1.2 | none.</p>"


def cone_of(setup: Setup) -> Geometry:
    """That of the optics alone, wherever the frames were taken. Raises InputError."""
    return Geometry.of(replace(setup, diversity=Diversity()))


class OpticsPanel(SettingsPanel):
    """The beam's cone is given in one of three ways, and shown in all."""

    alternatives: ClassVar = {"f_number": "F-number", "na": "NA", "sampling": "Sampling"}

    def __init__(self, session: MeasureSession, main: str = "wavelength_nm f_number na sampling pixel_um") -> None:
        super().__init__(session, "optics", "Optics", "The light, the beam and the camera's pixels", main, True)
        self.derived = RemarkLabel()
        self.add_wide(self.derived)

    def edit(self, key: str, value: object) -> None:
        diversity, changes = self.session.setup.diversity, {}
        if key in self.alternatives and value is None and diversity.defocus_um:  # it is then found from the frames
            changes = {"defocus_um": None, "position_um": diversity.defocus_um}
        self.session.edit(optics={key: value}, diversity=changes)

    def convert(self, key: str) -> None:
        if not self.session.setup.optics.cone_keys:  # there is nothing to convert
            return self.refresh()
        pixel_um = self.session.setup.optics.pixel_um or (None if key == "sampling" else FIRST_SETUP.optics.pixel_um)
        try:
            beam = cone_of(self.session.setup.changed(optics={"pixel_um": pixel_um}))
        except InputError:
            beam = Geometry.of(FIRST_SETUP)
        na = beam.na or 1.0
        value = {"f_number": 0.5 / na, "na": na, "sampling": beam.sampling}[key]
        cone = dict.fromkeys(self.alternatives) | {key: float(f"{value:.12g}")}
        self.session.edit(optics=cone | {"pixel_um": pixel_um})

    def refresh(self) -> None:
        super().refresh()
        self.kind.setVisible(not (is_beam := self.session.setup.is_beam))
        for widget in self._rows[self.chosen()] * is_beam:
            widget.hide()
        if is_beam or not self.session.setup.optics.cone_keys:
            return self.derived.say("")
        try:
            beam = cone_of(self.session.setup)
        except InputError as error:
            return self.derived.say(str(error), "bad")
        cone = "" if beam.na is None else f"f/{0.5 / beam.na:.3g} · NA {beam.na:.3g} · "
        self.derived.say(f"{cone}{beam.sampling:.3g} px per λ·F")


class AperturePanel(SettingsPanel):
    """With a preview of the light in the pupil."""

    def __init__(self, session: MeasureSession) -> None:
        about = "The pupil's outline and illumination, and the map's size"
        super().__init__(session, "pupil", "Aperture", about, "shape aspect_ratio mask_file diameter_mm", True)
        self.preview, self.derived = Thumbnail("The aperture and its illumination"), RemarkLabel()
        self.add_wide(row(self.preview, self.derived))

    def refresh(self) -> None:
        super().refresh()
        bench, pupil = Bench(self.session.setup, self.session.arrays), self.session.setup.pupil
        self.preview.setVisible(pupil.shape != "beam")
        if pupil.shape == "beam":
            return self.derived.say("A laser beam: take frames at three or more places along it.")
        try:
            light = bench.illumination(PREVIEW_GRID) ** 2
            self.preview.show_map(light, ColourScale(0, 1.25, "sequential"), bench.coverage(PREVIEW_GRID))
            self.derived.say(f"{bench.inside().sum()} points, {pupil.span_mm / pupil.diameter_px:.3g} mm apart")
        except InputError as error:
            self.preview.clear()
            self.derived.say(str(error), "bad")


class DiversityPanel(SettingsPanel):
    """With a preview of the known phase, and a warning if it will not do for the frames."""

    alternatives: ClassVar = {"defocus_um": "From focus", "defocus_rad": "Radians", "position_um": "Position"}

    def __init__(self, session: MeasureSession) -> None:
        about = "Where the camera stood for each frame, and any other known phase"
        super().__init__(session, "diversity", "Diversity", about, " ".join(self.alternatives), True)
        self.kind.setToolTip("<p>The distance from focus, the defocus in radians, or a micrometer's readings.</p>")
        self.measuring = True  # or else another page is on show, whose frames are not the session's
        self._lists: list[str] = []
        for key in *self.alternatives, "zernike_rad":
            box = self.editors[key]
            box.setToolTip(box.toolTip() + (_LIST_HELP if key in self.alternatives else _TERMS_HELP))
        self.preview = Thumbnail("The known phase of this frame, wrapped")
        self.derived, self.warning = RemarkLabel(), RemarkLabel()
        self.add_wide(row(self.preview, self.derived))
        self.add_wide(self.warning)
        session.source_changed.connect(self.refresh)

    @property
    def _phase_lists(self) -> list[str]:
        return [key for key in self.session.setup.diversity.by_frame if key not in self.alternatives]

    def chosen(self) -> str:
        return super().chosen() if self.session.setup.optics.pixel_um else "defocus_rad"

    def edit(self, key: str, value: object) -> None:
        changes, before = {key: value}, self.session.setup.diversity
        if key in self.alternatives:
            values = value if isinstance(value, tuple) else (0.0,)
            changes = {key: values, "sign_verified": sign_holds(before, values)}
        elif key != "sign_verified":
            other_count = is_by_frame(value) and isinstance(value, tuple) and before.frames != len(value)
            if other_count and self.chosen() in before.by_frame:  # which starts another kind of measurement
                changes |= {**dict.fromkeys(self.alternatives), self.chosen(): (0.0,), "sign_verified": False}
            elif not any(before.defocus):  # the sign now rests on this phase alone
                changes["sign_verified"] = False
        self.session.edit(diversity=changes)

    def convert(self, key: str) -> None:
        setup, factor = self.session.setup, 1.0
        try:
            if (key == "defocus_rad") == setup.diversity.is_travel:
                (beam := cone_of(setup)).check_travel()
                factor = beam.rad_per_um ** (1 if key == "defocus_rad" else -1)
        except InputError as error:
            self.refresh()
            return self.session.failed.emit(error)
        values = [float(f"{value * factor:.12g}") for value in setup.diversity.defocus]
        self.session.edit(diversity={**dict.fromkeys(self.alternatives), key: values})

    def refresh(self) -> None:
        super().refresh()
        session, box = self.session, self.editors[self.chosen()]
        assert isinstance(box, ListBox)
        box.count = session.frame_count if session.source else None
        if self._lists != (lists := self._phase_lists):
            self._lists = lists
            self.more.unfold(self.more.unfolded or bool(lists))  # they, not the defocus, now tell the frames apart
        try:
            self._describe()
        except InputError:  # the optics or the aperture panel says why
            self.preview.clear()
            self.derived.say("")
        self.preview.setVisible(bool(self.derived.text()))
        self.warning.say(self._warning(), "doubtful")

    def _describe(self) -> None:
        session, setup = self.session, self.session.setup
        if setup.diversity.position_um:  # the focus is not known until it is found
            return self.derived.say("")
        frames = session.picked if len(session.picked or ()) == setup.diversity.frames < session.frame_count else None
        frames = frames or tuple(range(setup.diversity.frames))
        index = session.frame_index if session.frame_index in frames else frames[-1]
        one = for_frames(setup, [frames.index(index)], len(frames))
        bench, (defocus_rad,) = Bench(one, session.arrays), geometry.defocus_rad(one)
        phase_rad = wrap(bench.diversity_rad(PREVIEW_GRID)[0])
        self.preview.show_map(phase_rad, ColourScale(-math.pi, math.pi, "cyclic"), bench.coverage(PREVIEW_GRID))
        text = f"{format_figure(abs(defocus_rad) / math.pi, 2)} waves of defocus" if defocus_rad else "in focus"
        if one.diversity.zernike_rad or one.diversity.map_file:
            added_rad = float(bench.added_rad(PREVIEW_GRID)[0][bench.inside(PREVIEW_GRID)].std())
            text += f"; {format_figure(added_rad)} rad RMS of known phase"
        elif defocus_rad:
            text += f"; a disc {2 * geometry.spot_radius_px(one):.0f} px wide"
        self.derived.say(f"Frame {index}: " * (setup.diversity.frames > 1) + text)

    def _warning(self) -> str:
        session = self.session
        try:
            setup = session.frames_setup() if self.measuring else session.setup
        except InputError:
            count = len(session.indices(session.picked))
            if self._phase_lists:
                given = f"There are {session.setup.diversity.frames} known phases for {count} frame{'s' * (count > 1)}"
                return f"{given}: give one a frame, or pick the frames."
            if count == 1:
                return "There is one frame: enter one value."
            ends = ("12.5", "15 mm") if session.setup.diversity.position_um else ("-1500", "1500")
            example = f"both, like {'; '.join(ends)}" if count == 2 else f"a list, or a range like {' to '.join(ends)}"
            return f"Each of the {count} frames needs its value: enter {example}."
        try:
            return " ".join(self._advice(setup))
        except InputError:
            return ""

    def _advice(self, setup: Setup) -> list[str]:
        def alike() -> bool:
            return symmetry(Bench(setup, self.session.arrays)).has_twin

        if setup.source.kind == "scene":  # only differences count, and on the other pages SROP chooses the frames
            text = "A scene needs frames that differ: take one in focus and one on each side."
            return [text, geometry.defocus_advice(setup, 0.5)] if self.measuring and alike() else []
        even = "The frames hardly differ in even terms: vary astigmatism or focus, by 1 rad or so."
        return geometry.warnings(setup) + [even] * bool(self._phase_lists and setup.diversity.frames > 1 and alike())
