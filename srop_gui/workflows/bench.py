"""The Bench menu's dialogs, and what becomes of their outcome."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDialog

from srop_core.errors import InputError
from srop_core.io.calibration import CALIBRATION_ENDING, save_calibration
from srop_core.optics.geometry import refuse_beam
from srop_core.optics.pupil import Bench
from srop_core.optics.twin import symmetry
from srop_core.settings import Diversity, Setup, SetupArrays
from srop_core.settings.setup import Calibration
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import FIRST_SETUP
from srop_gui.pages.stack import Notices, Pages
from srop_gui.storage.preferences import own_folder
from srop_gui.widgets.messages import ask
from srop_gui.workflows.documents import Documents

if TYPE_CHECKING:
    from srop_core.control.acquisition import Acquired
    from srop_gui.dialogs.acquire import AcquireDialog


Dialog = TypeVar("Dialog", bound=QDialog)


def by_readings(setup: Setup) -> Setup:
    """A new bench, of which only this setup's light and camera are known."""
    pixel_um = setup.optics.pixel_um or FIRST_SETUP.optics.pixel_um
    optics = replace(setup.optics, f_number=None, na=None, sampling=None, pixel_um=pixel_um)
    return Setup(optics=optics, diversity=Diversity(position_um=(0.0,)), limits=setup.limits, part=setup.part)


class BenchDialogs:
    """Each method is a command of the Bench menu."""

    def __init__(self, session: MeasureSession, notices: Notices, pages: Pages, documents: Documents) -> None:
        self._session, self._notices, self._pages, self._documents = session, notices, pages, documents
        self._guide: QDialog | None = None

    def new_bench(self) -> None:
        """The guide, from nothing."""
        session = self._session

        def keep(_calibration: Calibration | None) -> None:
            if session.result and session.result.declared and session.result.verdict == "good":
                self._fix_focus()  # Live and single frames need it
                self._notices.say("The settings now hold the f-number and the focus that were found.")

        setup = by_readings(session.config.own_setup)
        self.guide("Measure your optics", "Solve", partial(session.solve, then=keep), setup)

    def calibrate(self, as_reference: bool = False) -> None:
        """The guide, for the empty bench. To be the reference, one frame will do."""
        session = self._session
        refuse_beam(session.setup if session.config.practice else session.config.own_setup, "calibrate a bench")

        def use(calibration: Calibration | None) -> None:
            if calibration is None:
                self.store_reference()
            else:
                self._hold(calibration, as_reference or session.subtracts_calibration)
            if as_reference:  # less itself, it would pass any limit
                session.show_run(None)
                self._notices.say("The empty bench is now the reference. Put the part in, and open its frames.")

        def start() -> None:
            session.solve(calibrating=not as_reference or session.frames_setup().diversity.frames > 2, then=use)

        title, verb = ("Measure the empty bench", "Use as reference") if as_reference else ("Calibrate", "Calibrate")
        if session.config.practice and session.setup.simulation:
            start()
        else:
            own = session.config.own_setup
            untouched = (own.optics, own.diversity) == (FIRST_SETUP.optics, FIRST_SETUP.diversity)
            self.guide(f"{title}: take the part out", verb, start, by_readings(own) if untouched else None, stack=True)

    def guide(
        self, title: str, verb: str, then: Callable[[], object], setup: Setup | None = None, stack: bool = False
    ) -> None:
        """Without a setup it begins with the user's own, and with the frames that are open if they are a stack."""
        from srop_gui.dialogs.guide import Guide

        session = self._session

        def take(draft: MeasureSession) -> None:
            given = draft.frames_setup()
            if given.diversity.position_um and len(set(given.diversity.defocus)) < 2:
                raise InputError(
                    "Readings need frames at two places. For one, give the f-number and its distance from focus."
                )
            several = given.diversity.frames > 1 and not given.diversity.position_um
            if stack and several and symmetry(Bench(given, draft.arrays)).has_twin:
                raise InputError("The frames are all at about one defocus: check the values, or take larger steps.")
            session.open(draft.source, draft.setup, draft.arrays)
            session.pick(draft.picked)
            self._pages.show_measurement()
            self._pages.show_tab("Retrieval")
            then()

        def acquire() -> None:
            session.load_setup(guide.draft.setup, guide.draft.arrays)
            guide.close()
            self.acquire().calibrate.setChecked(stack)

        self._pages.turn_to("Measure")  # the frames are that page's
        self.close_guide()
        guide = self._guide = Guide(self._pages, title, verb, self._pages.live_frame, take, stack)
        if stack and session.source and session.frame_count > 1 and not session.config.temporary:
            guide.begin_with(session.setup, session.arrays, session.source)
            guide.draft.pick(session.picked)
        else:
            guide.begin_with(*((setup, SetupArrays()) if setup else session.own_bench()))
        guide.acquire.clicked.connect(self._notices.guarded(acquire))
        guide.show()

    def _hold(self, calibration: Calibration, as_reference: bool) -> None:
        path = own_folder("calibrations") / f"bench {datetime.now():%Y-%m-%d %H%M%S}{CALIBRATION_ENDING}"
        save_calibration(calibration, path)
        self._fix_focus()
        self._session.use_calibration(str(path), as_reference)
        self._documents.show_calibration()

    def _fix_focus(self) -> None:
        """Take what was found in place of readings, which would have it found anew and so hide a part's power."""
        session, result = self._session, self._session.result
        if result and result.declared and not result.beam:
            session.set_setup(replace(session.setup, optics=result.setup.optics, diversity=result.setup.diversity))

    def close_guide(self) -> None:
        if self._guide:
            self._guide.close()
            self._guide.deleteLater()
        self._guide = None

    def check_sign(self) -> None:
        """Frames from several places need only the answer to a question."""
        from srop_core.measure.calibrate import with_direction
        from srop_gui.dialogs.sign import SignDialog

        session, diversity = self._session, self._session.setup.diversity
        if session.source and diversity.is_travel and len(set(diversity.defocus)) > 1:
            question = "As the values under Diversity grow, which way did the camera move?"
            if answer := ask(self._pages, question, "Away from the lens", "Towards the lens"):
                session.set_setup(with_direction(session.setup, answer.split()[0].lower()))
                session.solve()
            return
        dialog = self._show_beside(SignDialog, lambda: SignDialog(self._pages, session, self._pages.live_frame))
        text = "The sign is verified. Move the camera back, and save the bench to keep it."
        dialog.accepted.connect(lambda: self._notices.say(text, "good"))

    def store_reference(self) -> None:
        """The reference goes into a file, so that setups, batches and later launches can name it."""
        from srop_core.analysis.adjust import adjusted
        from srop_core.io.export import export

        if (run := self._session.run) is None:
            return
        result = run.result
        refuse_beam(result.setup, "be a reference")
        bare = adjusted(replace(result, setup=result.setup.changed(analysis={"reference_file": None})))
        if bare.verdict == "bad":
            raise InputError("This map's verdict is bad, so it would spoil every result: cure that first.")
        path = own_folder("references") / f"{datetime.now():%Y-%m-%d %H%M%S} run {run.number}.tif"
        export(bare, path)
        self._fix_focus()
        self._session.edit(analysis={"reference_file": str(path)})
        self._pages.column.reveal(self._pages.column.reference)
        text = "This map is now the reference, so it shows flat. Put the part in, and open its frame."
        if bare.verdict == "good":
            self._notices.say(text)
        else:
            self._notices.say(f"{text} It is doubtful, and so will every result be.", "doubtful")

    def acquire(self) -> "AcquireDialog":
        from srop_gui.dialogs.acquire import AcquireDialog

        def build() -> AcquireDialog:
            dialog = AcquireDialog(self._pages, self._session.own_bench)
            dialog.claiming.connect(self._pages.free_camera)
            dialog.acquired.connect(lambda *taken: self._notices.perform(partial(self._take_acquired, *taken)))
            return dialog

        return self._show_beside(AcquireDialog, build)

    def _take_acquired(self, acquired: "Acquired", calibrated: Path | None) -> None:
        self._pages.show_measurement()
        source = MeasuredFrames(acquired.frames, "acquired frames")
        self._session.open(source, acquired.result.setup, acquired.arrays, temporary=True)
        self._session.add_run(acquired.result)
        text = f"Best focus is at {acquired.focus_um:.6g} µm. {acquired.state}"
        if calibrated:
            use = partial(self._documents.open, [calibrated])
            return self._notices.say(f"{text} Wrote the calibration {calibrated}.", actions={"Use it": use})
        self._notices.say(text)

    def _show_beside(self, kind: type[Dialog], build: Callable[[], Dialog]) -> Dialog:
        """Not modal, so that a camera can be started and watched meanwhile."""
        dialog = next((child for child in self._pages.findChildren(kind) if child.isVisible()), None) or build()
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.show()
        dialog.activateWindow()
        return dialog
