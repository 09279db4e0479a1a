"""The jobs, the one under way, and what its steps can do, on the user's own bench or on a simulated one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from PyQt6.QtCore import QObject, pyqtSignal

from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays
from srop_core.io.setup_file import load_setup
from srop_core.settings import Setup
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.session import MeasureSession
from srop_gui.model.setups import examples
from srop_gui.model.state import FIRST_SETUP
from srop_gui.pages.stack import PAGES, Notices, Pages
from srop_gui.storage.preferences import typed
from srop_gui.workflows.bench import BenchDialogs
from srop_gui.workflows.documents import Documents

# The practice slide: three rows of three beads, each clear of its neighbours' blur.
BEAD_PITCH_PX, BEAD_ROWS, BEAD_LIGHT_E = 96, 3, 1.5e5


class Step(NamedTuple):
    """`hint` is said once the step is taken, and is its tooltip before. In practice, `practice_hint` replaces it."""

    label: str
    take: Callable[["Jobs"], object]
    hint: str
    practice_hint: str = ""


@dataclass(frozen=True, kw_only=True)
class Job:
    """Its practice is the `example` with `changes`, unless its `page` has simulated devices of its own."""

    title: str
    summary: str
    manual_page: str
    steps: tuple[Step, ...]
    page: str = "Measure"
    example: str = ""
    changes: Mapping[str, Mapping[str, object]] = field(default_factory=dict)


def practice_setup(job: Job) -> Setup:
    """The simulated bench of a job that has an example."""
    return load_setup(examples()[job.example].path).changed(**job.changes)


class Jobs(QObject):
    """In `practice`, no step opens a device or a file of the user's."""

    changed = pyqtSignal()

    def __init__(
        self, session: MeasureSession, notices: Notices, pages: Pages, documents: Documents, bench: BenchDialogs
    ) -> None:
        super().__init__(pages)
        self._session, self._notices, self._pages, self._documents = session, notices, pages, documents
        self.bench: BenchDialogs = bench
        self.key = ""
        self.practice: bool = False
        self.step: int | None = None
        self._series = session.series  # of the frames that the job has seen
        session.source_changed.connect(self._follow_frames)

    @property
    def job(self) -> Job | None:
        return JOBS.get(self.key)

    def start(self, key: str, practice: bool | None = None) -> None:
        """On the user's own bench, unless they have asked for practice. Its first step is taken at once."""
        job, session = JOBS[key], self._session
        practice = self.practice if practice is None else practice
        self._pages.turn_to(job.page)  # first, since other settings may come into force and end a practice
        self.key, self.step, self.practice = key, None, practice
        self.bench.close_guide()
        for name in "simulation", "bench", "analysis", "limits", "part", "source", "camera":  # steps unfold their own
            self._pages.column.panels[name].unfold(False)
        made_up = session.config.temporary and (session.config.practice or session.setup.simulation)
        if job.example and self.practice:
            session.open(None, practice_setup(job), practice=True)
        elif made_up and (job.example or session.setup.is_beam):
            session.reset(*session.own_bench())
        elif (view := self._pages.live.built) and not self.practice and view.choices.source == "simulator":
            view.stop()  # a practice that has ended must not pass for the bench
        if job.example not in ("", "laser") and session.setup.is_beam:  # left by the job on laser beams
            session.edit(pupil={"shape": "circle"})
            session.show_run(None)
        self.take(0)

    def end(self) -> None:
        if self.step is not None and self._notices.notice.text() == self.hint(self.step):
            self._notices.notice.clear()
        self.key, self.step, self.practice = "", None, False
        self.changed.emit()

    def take(self, index: int) -> None:
        """Carry out a step. If it raises, the job stays where it was."""
        assert self.job
        self._notices.clear()
        try:
            self.job.steps[index].take(self)
            self.step = index
        finally:
            self.changed.emit()
        if not self._notices.notice.text():  # what the step itself had to say matters more
            self._notices.say(self.hint(index))

    def hint(self, index: int) -> str:
        assert self.job
        step = self.job.steps[index]
        return (self.practice and step.practice_hint) or step.hint

    def state(self) -> dict[str, object]:
        """For the preferences."""
        return {"key": self.key, "practice": self.practice}

    def restore(self, stored: Mapping[str, object]) -> None:
        """After the setup, since a practice needs its simulation back."""
        if job := JOBS.get(key := typed(stored, "key", "")):
            simulated = bool(self._session.config.temporary and self._session.setup.simulation)
            self.key, self.practice = key, typed(stored, "practice", False) and (simulated or not job.example)
            self._session.config.practice = self.practice and bool(job.example)
            self.changed.emit()

    def _follow_frames(self) -> None:
        """An example ends the job. The user's own frames or setup end the practice."""
        session, job, config = self._session, self.job, self._session.config
        other, self._series = session.series != self._series, session.series
        if job is None or config.practice:
            return
        if other and config.temporary and session.setup.simulation:
            self.end()
        elif self.practice and (job.example or (other and not config.temporary)):
            self.practice = False
            self.changed.emit()

    # What steps do

    def show(self, place: str, *panels: str) -> None:
        """A page or a tab, and these panels by their tables. `optics.more` unfolds the rarer settings too."""
        (self._pages.turn_to if place in PAGES else self._pages.show_tab)(place)
        for name in reversed(panels):
            self._pages.show_settings(True)
            panel = self._pages.column.panels[name.removesuffix(".more")]
            panel.more.unfold(panel.more.unfolded or name.endswith(".more"))
            self._pages.column.reveal(panel)

    def measure(self, **practice_changes: Mapping[str, object]) -> None:
        """Open frames or simulate them, and solve them if the settings fit them."""
        session, series = self._session, self._session.series
        if self.practice:
            self._simulate(practice_changes)
        else:
            self._documents.choose_frames()
        if session.series != series:
            self._pages.show_tab("Retrieval")
            fitting = session.setup.diversity.frames == session.frame_count
            if session.solver.state == "idle" and fitting and (self.practice or not self._documents.opener.in_doubt):
                session.solve()

    def declare_beam(self) -> None:
        """The light is a laser beam that no aperture cuts."""
        pixel_um = self._session.setup.optics.pixel_um or FIRST_SETUP.optics.pixel_um
        self._session.edit(pupil={"shape": "beam"}, optics={"pixel_um": pixel_um})
        self.show("Beam", "optics")

    def calibrate(self, as_reference: bool = False, **practice_changes: Mapping[str, object]) -> None:
        if self.practice:
            self._simulate(practice_changes)
        self.bench.calibrate(as_reference)

    def solve_field(self) -> None:
        """The open frames, or a simulated slide of beads."""
        from srop_core.measure.field.simulated import simulate_field

        if self.practice and self.job:
            setup = replace(practice_setup(self.job), simulation=None)
            setup = setup.changed(diversity={"defocus_um": setup.diversity.defocus[1::2]})
            places = [(index + 0.5) * BEAD_PITCH_PX for index in range(BEAD_ROWS)]
            beads = [(row, column, BEAD_LIGHT_E) for row in places for column in places]
            frames = simulate_field(setup, (BEAD_ROWS * BEAD_PITCH_PX,) * 2, beads)
            self._session.open(MeasuredFrames(frames, "practice slide"), setup, practice=True)
        self._pages.turn_to("Field")
        self._pages.field.content().task.start()

    def report(self) -> None:
        self._pages.turn_to("Measure")
        if self._session.solver.state != "idle":
            raise InputError("The solve is still going: wait for its map, or press Stop.")
        if self._session.result is None:
            raise InputError("There is no map yet: take the earlier steps, and press Run (F5).")
        self._documents.export(".pdf")

    def follow(self) -> None:
        """Real devices are never started from here: the user chooses them and presses Start."""
        self._pages.turn_to("Live")
        self._pages.make_room()
        view = self._pages.live.content()
        source = view.page.bar.source
        if self.practice:
            source.setCurrentIndex(source.findData("simulator"))
            if not view.running:
                view.start()
        else:
            source.setFocus()

    def freeze(self) -> None:
        self._pages.live_frame()  # or says that no camera is running
        self._pages.live.content().page.bar.inspect.click()

    def flatten(self) -> None:
        self._pages.turn_to("Correct")
        self._pages.make_room()
        view = self._pages.correct.content()
        if self.practice and not view.watcher.watching:
            view.picker.kind.set_value("simulator:slm")
            view.start.click()
        else:
            view.picker.kind.setFocus()

    def export_pattern(self) -> None:
        self._pages.turn_to("Correct")
        if not (export := self._pages.correct.content().export).isEnabled():
            raise InputError("There is no pattern yet: press Correct, and wait for its first round.")
        export.click()

    def _simulate(self, changes: Mapping[str, Mapping[str, object]]) -> None:
        """New practice frames, with these changes to the present ones."""
        session = self._session
        assert self.job
        self._pages.show_measurement()
        setup = (session.setup if session.setup.simulation else practice_setup(self.job)).changed(**changes)
        session.open(None, setup, load_arrays(setup, (session.setup, session.arrays)), practice=True)


_REPORT = Step("Report", Jobs.report, "Export (Ctrl+E) also writes the map and the tables.")
_STACK = {"defocus_um": [-4000, -2000, 0, 2000, 4000]}

# fmt: off
JOBS = {
    "singlet": Job(
        title="Measure a lens", manual_page="first-map.md", example="lens",
        summary="A first map, from the wavelength, the pixel size and a micrometer's readings",
        changes={"solver": {"method": "auto"}, "diversity": {"defocus_um": [-1800, 1800]}},
        steps=(
            Step("Frames", lambda do: do.measure() if do.practice else do.bench.new_bench(),
                "The guide asks for the optics, the frames, and where each was taken.",
                "This is a simulated lens, from one frame on each side of focus."),
            Step("Image quality", lambda do: do.show("PSF and MTF"),
                "A Strehl ratio above 0.8 counts as diffraction-limited."),
            _REPORT,
        ),
    ),
    "bench": Job(
        title="Calibrate a bench", manual_page="first-map.md", example="lens",
        summary="Measure the empty bench once, so that one frame is enough afterwards",
        changes={"solver": {"method": "auto"}},
        steps=(
            Step("Empty bench", lambda do: do.calibrate(diversity=_STACK),
                "One focus stack of the empty bench makes every later frame more accurate."),
            Step("One frame", lambda do: do.measure(
                diversity={"defocus_um": [1800]}, simulation={"zernike_rad": {5: -0.3, 6: 0.45, 8: 0.9, 11: 0.25}}),
                "Enter the frame's place under Diversity, and press Run (F5).",
                "The lens has gained 0.3 rad of coma. To see only that, tick “Subtract it as the reference”."),
        ),
    ),
    "lens": Job(
        title="Align a lens", manual_page="align-lens.md", page="Live",
        summary="Turn the mount's knobs while coma and astigmatism are read out live",
        steps=(
            Step("Optics", lambda do: do.show("Live", "optics", "diversity"),
                "Enter the optics, and how far the camera is from focus.",
                "The simulated bench takes the optics on the left. They will do: go on to Align."),
            Step("Align", Jobs.follow,
                "Choose your camera or folder under Source and press Start. Teach each knob, then follow the arrows.",
                "Teach each of the five knobs, then follow the arrows."),
            Step("Inspect", Jobs.freeze,
                "This is the frozen frame, solved in full. Export (Ctrl+E) writes its report."),
        ),
    ),
    "window": Job(
        title="Sign off a part", manual_page="inspect-window.md", example="window",
        summary="Measure a part against the empty bench, judge it by its limits, and write the report",
        changes={"simulation": {"sample": "none", "count": 3}, "limits": {"rms_nm": 45, "defect_count": 5},
            "part": {"name": "Practice window"}},
        steps=(
            Step("Empty bench", lambda do: do.calibrate(
                True, simulation={"sample": "none", "zernike_rad": {}}, analysis={"reference_file": None}),
                "The empty bench is taken out of every later map. A focus stack also calibrates it."),
            Step("Part", lambda do: do.measure(simulation={"sample": "pits", "zernike_rad": {6: 0.15, 11: 0.1}}),
                "This is the part, less the bench. The Defects tab lists its pits and scratches."),
            Step("Limits", lambda do: do.show("Part", "limits"),
                "Enter the limits on the left: the part is judged at once. The report asks for its serial number."),
            _REPORT,
        ),
    ),
    "slm": Job(
        title="Flatten an SLM", manual_page="flatten-slm.md", page="Correct",
        summary="Let SROP calibrate the SLM and find the pattern that flattens the wavefront",
        steps=(
            Step("Optics", lambda do: do.show("Correct", "optics"),
                "Enter the optics. The camera stays in focus: the SLM supplies the defocus.",
                "The simulated SLM takes the optics on the left. They will do: go on to Flatten."),
            Step("Flatten", Jobs.flatten,
                "Choose your camera under Devices, and the SLM's screen. Then press Correct (F5).",
                "SROP finds the beam on the SLM, measures its grey scale, and then corrects round by round."),
            Step("Save pattern", Jobs.export_pattern, "Show the saved pattern on the SLM pixel for pixel."),
        ),
    ),
    "microscope": Job(
        title="Check a microscope", manual_page="microscope.md", example="stack",
        summary="The objective's aberrations and resolution, from a focus stack of beads",
        changes={"diversity": {"defocus_um": [-2, -1, 0, 1, 2]}, "source": {"shape": "bead"},
            "solver": {"method": "auto"}},
        steps=(
            Step("Objective", lambda do: do.show("Retrieval", "optics.more", "source"),
                "Enter the emission wavelength, the NA, the pixel size, the index, the magnification, and the source: "
                "a bead, with its size.",
                "This is a simulated 60× objective of NA 0.85. Go on to its bead stack."),
            Step("Bead stack", Jobs.measure,
                "Enter the first and last plane under Diversity, like -3.6 to 3.6, and press Run (F5).",
                "Spherical aberration, as here, points to a wrong cover glass or correction collar."),
            Step("Resolution", lambda do: do.show("PSF and MTF"),
                "The in-focus image of a point, with its width, and the contrast beside the diffraction limit."),
            _REPORT,
            Step("All beads", Jobs.solve_field,
                "Every bead of the stack is solved, to show how the aberrations change across the field."),
        ),
    ),
    "telescope": Job(
        title="Star-test a telescope", manual_page="telescope.md", example="telescope",
        summary="Collimation and figure, from a star on both sides of focus",
        changes={"diversity": {"defocus_um": [-1800, 1800]}},
        steps=(
            Step("Telescope", lambda do: do.show("Retrieval", "optics", "pupil.more"),
                "Enter the filter, the f-number, the pixel size, the aperture, and the focuser's travel for both "
                "frames, like -1800; 1800.",
                "This is a simulated 600 mm reflector, with its secondary on three vanes. Go on to the star."),
            Step("Star", Jobs.measure,
                "In the map, coma asks for collimation; astigmatism or trefoil often means a pinched mirror."),
            Step("Image quality", lambda do: do.show("PSF and MTF"),
                "The star as the optics alone would show it. A Strehl ratio above 0.8 counts as diffraction-limited."),
            _REPORT,
        ),
    ),
    "laser": Job(
        title="Measure a laser beam", manual_page="beams.md", example="laser",
        summary="M², waists, wavefront and collimation, from frames along a focused beam",
        steps=(
            Step("Optics", Jobs.declare_beam, "Enter the wavelength and the pixel size.",
                "This is a simulated He-Ne laser behind a lens of 150 mm. Go on to its scan."),
            Step("Scan", Jobs.measure,
                "Give each frame its reading under Diversity, or take them from the names. Then press Run (F5).",
                "The two waists lie apart: the beam is astigmatic. Drag the slider through the focus."),
            Step("Figures", lambda do: do.show("Beam figures", "analysis"),
                "With the lens's focal length and focal plane, the beam before the lens is given too."),
            _REPORT,
        ),
    ),
}
# fmt: on
