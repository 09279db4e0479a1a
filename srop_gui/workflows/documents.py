"""The File menu's work: opening, saving and exporting. Bad input raises InputError and changes nothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QApplication, QInputDialog, QWidget

from srop_core.analysis.field import Field
from srop_core.errors import InputError
from srop_core.io.atomic import confirm_replacing
from srop_core.io.calibration import is_calibration, load_arrays
from srop_core.io.images import FrameStack, write_frames
from srop_core.io.map_results import NOTE_CODES, judged
from srop_core.io.session import SESSION_ENDING, is_session, load_session, save_session
from srop_core.io.session import Session as Stored
from srop_core.io.setup_file import load_setup, named_files, save_setup
from srop_core.settings import METHODS, Limits, Pupil, Scene, Setup
from srop_gui.dialogs.export import ExportDialog
from srop_gui.dialogs.open import IMAGE_FILTER, open_map, open_with_choices
from srop_gui.model import autosave, session_file
from srop_gui.model.pairing import Opener
from srop_gui.model.session import MeasureSession
from srop_gui.model.setups import Example, bench_path, judged_as
from srop_gui.model.state import Run
from srop_gui.pages.stack import Notices, Pages
from srop_gui.widgets.messages import ask, busy, sentence
from srop_gui.widgets.pane import Pane
from srop_gui.widgets.paths import ask_open_paths, ask_save_path, copy_view, in_use, save_view

MOST_RECENT = 10


class Documents:
    """Whatever is opened or saved goes through here, which keeps the list of recent files and the autosave."""

    def __init__(self, session: MeasureSession, notices: Notices, pages: Pages) -> None:
        self._session, self._notices, self._pages = session, notices, pages
        self.recent: list[list[str]] = []  # newest first; a stack may be several files
        self.note = ""
        self.autosave = autosave.Autosave(pages)
        self.autosave.failed.connect(self._warn_of_loss)
        self._saved: list[Run] = []
        self._saved_field: Field | None = None
        self._setup_path: Path | None = None  # the last one loaded, whose comments a saved setup keeps
        self.opener = Opener(session, notices.say, session.solve)
        session.setup_changed.connect(self._guard_inputs)
        session.field_leaving.connect(self._set_field_aside)
        self._guard_inputs()

    def _guard_inputs(self) -> None:
        """A new calibration may replace the one that is held."""
        setup = self._session.setup
        in_use["setup"] = {Path(name) for name in named_files(setup).values() if name != setup.bench.calibration_file}

    # In

    def choose_frames(self) -> None:
        self._choose("Open a frame, the frames of one stack, or a map", IMAGE_FILTER)

    def choose_setup(self) -> None:
        self._choose("Open a setup or a session", f"Setups and sessions (*.toml *{SESSION_ENDING});;All files (*)")

    def _choose(self, title: str, endings: str) -> None:
        if paths := ask_open_paths(self._pages, title, endings):
            self.open(paths)

    def open(self, paths: Sequence[Path]) -> None:
        """A session, a setup, a calibration, or else a map or frames, with or without a setup."""
        setups = [path for path in paths if path.suffix.lower() == ".toml"]
        images = [path for path in paths if path not in setups]
        if len(setups) > 1:
            raise InputError(f"{setups[0].name} and {setups[1].name} are both setups: open one of them.")
        if len(paths) == 1 and images and is_session(paths[0]):
            with busy():
                earlier = list(self._session.runs)
                self.show_stored(load_session(paths[0]))
            self._saved += [run for run in self._session.runs if run not in earlier]
            self._saved_field = self._session.field
        elif len(paths) == 1 and images and is_calibration(paths[0]):
            self._session.use_calibration(str(paths[0].absolute()), self._session.subtracts_calibration)
            self.show_calibration()
        elif not images:
            self.load_setup(setups[0])
        elif stack := open_with_choices(images, self._pages):
            self._open_frames(stack, setups[0] if setups else None)
        else:
            return
        self._add_recent(paths)

    def _add_recent(self, paths: Sequence[Path]) -> None:
        names = [str(path.absolute()) for path in paths]
        self.recent = [names, *(entry for entry in self.recent if entry != names)][:MOST_RECENT]

    def _open_map(self, path: Path, setup_path: Path | None) -> None:
        """Under its own settings, and the user's limits if it has none. Nothing typed for it reaches their bench."""
        session, given = self._session, load_setup(setup_path) if setup_path else None
        own = given or session.config.own_setup
        if (result := open_map(path, self._pages, own.optics.wavelength_nm)) is None:
            return
        if given or result.setup.limits == Limits():
            result = judged(result, given or replace(result.setup, limits=own.limits))
        setup = result.setup  # but for its files, which need not be there
        pupil = Pupil(diameter_mm=setup.pupil.diameter_mm, obscuration=setup.pupil.obscuration)
        session.open(None, judged_as(Setup(optics=setup.optics, pupil=pupil, part=setup.part), setup), practice=True)
        session.add_run(result, origin="map", source_name=path.name)
        self.note = ""
        notes = (one.text for one in result.reasons if one.code in NOTE_CODES)
        self._pages.show_measurement()
        self._pages.show_tab("Part")
        self._notices.say(" ".join([f"{path.name} is a phase map.", *notes]))

    def _open_frames(self, stack: FrameStack, setup_path: Path | None) -> None:
        session, pages = self._session, self._pages
        known_bench = bool(setup_path or session.solve_on_change or (session.source and session.result))
        if stack.is_map:
            stack.close()
            return self._open_map(stack.paths[0], setup_path)
        with busy():
            reopen = partial(self._open_frames, setup_path=setup_path)
            text, level, actions = self.opener.open(stack, reopen, load_setup(setup_path) if setup_path else None)
        self.note, self._setup_path = "", setup_path or self._setup_path
        pages.show_measurement()
        if any(pages.measure.pages[tab].isVisible() for tab in ("Calibration", "Truth")):  # they would hide the new map
            pages.show_tab("Retrieval")
        pages.column.reveal(pages.column.source)
        if known_bench and not session.obstacle and session.setup.diversity.frames == session.frame_count:
            session.solve()
        if session.frame_count == 1 and len(spots := session.spots()) > 1:
            text += f" The frame has {len(spots)} spots; the brightest is used."
            actions = {**actions, "Pick a spot": partial(pages.show_tab, "Frames")}
        self._notices.say(text.strip(), level, actions)

    def load_setup(self, path: Path) -> None:
        """Frames that are open stay open."""
        setup = load_setup(path)
        used = replace(setup, simulation=None) if self._session.source else setup
        self._session.load_setup(used, load_arrays(used))
        self._setup_path = path
        self._notices.clear()
        self._notices.tell(f"Loaded {path.name}")
        if paired := self.opener.settle():
            self._notices.say(*paired)

    def show_example(self, example: Example) -> None:
        setup = load_setup(example.path)
        self._session.open(None, setup, temporary=True)
        self._pages.show_measurement()
        self._session.solve(paced=not METHODS[setup.solver.method].finds_defects)  # the others end too soon to be seen
        self._notices.say(example.hint)

    def simulate(self) -> None:
        """A simulation of the present optics or, if one is on show, its next random draw."""
        session = self._session
        if scene := session.setup.simulation:
            session.edit(simulation={"seed": (scene.seed + 1) % 2**31})
        else:  # the simulated bench is ideal, and so not the one that these were measured of
            setup = replace(session.setup, simulation=Scene(sample="pits", aberration_rad=0.3)).changed(
                camera=dict.fromkeys(("axis_px", "spot_px", "dark_file", "flat_file")),
                bench={"calibration_file": None},
                analysis={"reference_file": None},
            )
            session.open(None, setup, load_arrays(setup, (session.setup, session.arrays)), temporary=True)
        self._pages.show_measurement()
        self._pages.column.reveal(self._pages.column.simulation)
        session.solve()

    def show_calibration(self) -> None:
        """Of one that has just been put to use."""
        pages = self._pages
        pages.show_measurement()
        pages.show_tab("Calibration")
        pages.column.reveal(pages.column.calibration)
        if not self._session.setup.simulation:
            self._notices.say("Later solves use this calibration.", actions={"Save as bench…": self.name_bench})

    def show_stored(self, file: Stored) -> None:
        session_file.restore(self._session, file)
        self.note = file.note
        self._pages.show_measurement()
        self._pages.restore_screen(file.view)
        if file.solved_field and not self._session.run:
            self._pages.turn_to("Field")

    def reopen(self, paths: Sequence[Path]) -> None:
        """One of these autosaved files. It asks which only if there are several."""
        labels = [f"{number}.  {autosave.described(path)}" for number, path in enumerate(paths, 1)]
        label, accepted = labels[0], True
        if len(labels) > 1:
            label, accepted = QInputDialog.getItem(self._pages, "Unsaved results", "Reopen those of", labels, 0, False)
        if accepted:
            with busy():
                self.show_stored(load_session(paths[labels.index(label)]))

    # Out

    def save_setup(self) -> None:
        if path := ask_save_path(self._pages, "Save the setup", "setup.toml"):
            save_setup(self._session.setup, path, self._setup_path)
            self._notices.tell(f"Saved {path}")

    def save_frames(self) -> None:
        """For frames that no file holds yet: simulated ones, or one from the live view."""
        session = self._session
        frames = session.source.read() if session.source else session.simulated[0] if session.simulated else None
        if frames is None:
            raise InputError("There is no frame to save: simulate one, or freeze one on the Live page.")
        if path := ask_save_path(self._pages, "Save the frames", "frames.tif", also=[".tiff"]):
            write_frames(path, frames, session.setup, simulated=not session.source)
            self._notices.tell(f"Saved {path}")

    def save_bench(self, name: str) -> None:
        path = bench_path(name)
        if path.exists():
            if not ask(self._pages, f"There is a bench named {path.stem} already.", "Replace it"):
                return
            confirm_replacing(path)
        save_setup(replace(self._session.setup, simulation=None).changed(camera={"spot_px": None}), path)
        self._notices.tell(f"Saved the bench {path.stem}: it is in the Bench menu")

    def name_bench(self) -> None:
        name, accepted = QInputDialog.getText(self._pages, "Save as bench", "The bench's name:")
        if accepted:
            self.save_bench(name)

    def _pictured(self) -> QWidget:
        focus = QApplication.focusWidget()
        while focus is not None and not isinstance(focus, Pane):
            focus = focus.parentWidget()
        return focus or self._pages.stack

    def save_picture(self) -> None:
        if path := save_view(self._pictured(), self._pages):
            self._notices.tell(f"Saved {path}")

    def copy_picture(self) -> None:
        copy_view(self._pictured())
        self._notices.tell("The picture is on the clipboard")

    def save_session(self) -> None:
        stem = Path((self._session.run or self._session).source_name.split(" to ")[0]).stem or "measurement"
        if path := ask_save_path(self._pages, "Save the session", stem + SESSION_ENDING):
            if self._pages.current != "Field":
                self._pages.turn_to("Measure")  # only these two pages are saved
            with busy():
                save_session(session_file.stored(self._session, self._pages.screen_state(), self.note), path)
            self._saved, self._saved_field = list(self._session.runs), self._session.field
            self._add_recent([path])
            self._notices.tell(f"Saved {path}")
            self.autosave.keep(None)

    def export(self, ending: str = "") -> None:
        """`ending` is the format to offer first, in place of the last one used."""
        if (run := self._session.run) is None:
            return
        dialog = ExportDialog(run.result, self._pages, self._session.display, run.source_name, self.note)
        if ending:
            dialog.format.set_value(ending)
        if dialog.ask():
            self.note = dialog.note
            if dialog.part != run.result.setup.part:
                self._session.name_part(dialog.part)
            self._notices.tell(f"Exported {dialog.path}")

    def batch(self) -> None:
        from srop_gui.dialogs.batch import BatchDialog

        setup, arrays = self._session.own_bench()
        BatchDialog(replace(setup, simulation=None), arrays, self._pages).ask()

    # Losing nothing

    def unsaved(self) -> Stored | None:
        """What a quit or a crash would cost. A simulation is not counted: it can be run again."""
        self._saved = [run for run in self._session.runs if run in self._saved]
        measured = {run for run in self._session.runs if not run.result.setup.simulation}
        if self._field_is_saved() and measured <= set(self._saved):
            return None
        return session_file.stored(self._session, self._pages.screen_state(), self.note, autosave=True)

    def _field_is_saved(self) -> bool:
        field, saved = self._session.field, self._saved_field
        return not field or (saved is not None and saved.frame is field.frame)  # also if judged again

    def _set_field_aside(self) -> None:
        """Runs stay in their list when other frames come, but a session has room for only one field."""
        if not self._field_is_saved():
            self.autosave.set_aside(replace(session_file.stored(self._session, {}, self.note, True), results=()))
            text = "The last field is kept under File > Open recent > Unsaved results"
            QTimer.singleShot(0, partial(self._notices.tell, text))  # after the page has turned, which clears it

    def _warn_of_loss(self, error: Exception) -> None:
        self._notices.say(f"Unsaved results would not survive a crash. {sentence(error)}", "doubtful")
