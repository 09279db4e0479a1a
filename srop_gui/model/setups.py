"""Setups: the examples, the user's benches, how one relates to another, and which are in force."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays
from srop_core.io.installation import resources_folder, user_folder
from srop_core.io.names import natural_order
from srop_core.io.setup_file import named_files
from srop_core.settings import TABLES, Analysis, Diversity, Limits, Part, Setup, SetupArrays, specs
from srop_gui.model.state import FIRST_SETUP
from srop_gui.storage.preferences import own_folder

MOST_UNDONE = 100  # each step may hold a dark or a flat frame of its own
_MOST_NAMED = 3
_OF_THE_BENCH = ("pupil", "source", "camera", "bench", "analysis", "limits", "part")


@dataclass(frozen=True)
class Example:
    """A setup with a simulation. The comments at the top of its file are its title and what to look for."""

    path: Path
    title: str
    hint: str


def examples() -> dict[str, Example]:
    """By their files' names without the number, in the menu's order."""
    found = {}
    for path in natural_order((resources_folder() / "examples").glob("*.toml")):
        title, *hint = (line[2:] for line in path.read_text("utf-8").splitlines() if line.startswith("# "))
        found[path.stem.partition("-")[2]] = Example(path, title, " ".join(hint))
    return found


def benches() -> list[Path]:
    """The saved bench profiles, which are ordinary setup files."""
    return sorted((user_folder() / "benches").glob("[!.]*.toml"), key=lambda path: path.stem.casefold())


def bench_path(name: str) -> Path:
    """Where the profile of this name goes. Raises InputError for a name that some system could not store."""
    name = name.strip()
    if not re.fullmatch(r'[^.\\/:*?"<>|\x00-\x1f][^\\/:*?"<>|\x00-\x1f]{0,59}', name):
        raise InputError(
            'A bench needs a name of 1 to 60 characters, with no leading dot and none of \\ / : * ? " < > |.'
        )
    if re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name, re.IGNORECASE):
        raise InputError(f"Windows keeps the name {name} for a device: choose another.")
    return own_folder("benches") / f"{name}.toml"


def with_serial(setup: Setup, serial: str | None) -> Setup:
    """The very same setup if it has that serial number already."""
    return setup if setup.part.serial == serial else setup.changed(part={"serial": serial})


def judged_as(setup: Setup, other: Setup) -> Setup:
    """`setup` with the other's tables that act on a finished map."""
    return replace(setup, analysis=other.analysis, limits=other.limits, knobs=other.knobs)


def same_problem(one: Setup, other: Setup) -> bool:
    """Whether two setups differ only in what needs no new solve."""

    def bare(setup: Setup) -> Setup:
        diversity = replace(setup.diversity, sign_verified=False)
        return replace(setup, analysis=Analysis(), limits=Limits(), diversity=diversity, part=Part())

    return bare(one) == bare(other)


def sign_holds(verified: Diversity, defocus: Sequence[float]) -> bool:
    """Whether a verified sign still stands for other defocus values on the same bench.

    Frames may be added, dropped or moved. To turn a frame's sign round is to say that it was wrong.
    """
    before, after = np.sign(verified.defocus), np.sign(defocus)
    if not verified.sign_verified or np.array_equal(before, after):
        return verified.sign_verified
    turned = len(before) == len(after) and (before * after < 0).any()
    return not turned and bool({*before} & {*after} - {0})


@dataclass
class Settings:
    """A setup with what its files hold, and the changes that can be undone and redone."""

    setup: Setup
    arrays: SetupArrays
    past: deque[tuple[Setup, SetupArrays]] = field(default_factory=lambda: deque(maxlen=MOST_UNDONE))
    future: deque[tuple[Setup, SetupArrays]] = field(default_factory=deque)

    def change(self, setup: Setup, arrays: SetupArrays) -> None:
        """Take new values, in a way that can be undone."""
        if setup != self.setup:
            self.past.append((self.setup, self.arrays))
            self.future.clear()
        self.setup, self.arrays = setup, arrays

    def travel(self, redo: bool) -> None:
        """Go one change back, or else forward."""
        (self.past if redo else self.future).append((self.setup, self.arrays))
        self.setup, self.arrays = (self.future if redo else self.past).pop()


def changed_labels(one: Setup, other: Setup) -> str:
    """The settings in which they differ, for a sentence."""
    labels = [specs(TABLES[name])[key].label for name in TABLES for key in _differences(one, other, name)]
    return f"{len(labels)} settings" if len(labels) > _MOST_NAMED else ", ".join(labels)


def with_edits(own: Setup, initial: Setup, temporary: Settings) -> Setup:
    """The user's own setup, with what they have changed of the bench since temporary settings were `initial`.

    An example's ideal camera and verified sign, and a simulated reference, never reach a real frame.
    """
    edited, arrays = temporary.setup, temporary.arrays
    tables = {name: _differences(edited, initial, name) for name in _OF_THE_BENCH}
    if (source := arrays.reference_provenance.setup) and source.simulation:
        tables["analysis"].pop("reference_file", None)
    optics, diversity, typed = own.optics, own.diversity, edited.diversity
    if edited.optics != initial.optics:
        optics = edited.optics
    if initial.simulation is None:
        diversity = diversity if typed == initial.diversity else typed
    elif (typed.zernike_rad, typed.map_file) != (initial.diversity.zernike_rad, initial.diversity.map_file):
        diversity = replace(typed, sign_verified=False)
    elif typed.defocus != initial.diversity.defocus or (diversity.is_travel and not optics.pixel_um):
        verified = typed.defocus_key == diversity.defocus_key and sign_holds(diversity, typed.defocus)
        diversity = replace(typed, zernike_rad=(), sign_verified=verified)  # the terms are the example's
    knobs = own.knobs if edited.knobs == initial.knobs else edited.knobs
    try:
        return replace(own.changed(**tables), optics=optics, diversity=diversity, knobs=knobs, simulation=None)
    except InputError:  # what was typed holds only with the optics and the defocus that it was typed beside
        tables |= {"optics": vars(edited.optics), "diversity": vars(typed) | {"sign_verified": False}}
        return replace(own.changed(**tables), knobs=knobs, simulation=None)


def _differences(one: Setup, other: Setup, name: str) -> dict[str, object]:
    """The values of one table that the other setup does not share."""
    values = {key: getattr(getattr(one, name), key, None) for key in specs(TABLES[name])}
    return {key: value for key, value in values.items() if value != getattr(getattr(other, name), key, None)}


class Configuration:
    """Temporary settings have their own undo, so that it never brings an example's values to a measured frame.

    The serial number is kept apart: it is the one that was typed, and no setup that is loaded or undone replaces it.
    """

    def __init__(self) -> None:
        self.own = Settings(FIRST_SETUP, SetupArrays())
        self.temporary: Settings | None = None
        self.initial = FIRST_SETUP  # the temporary setup as it came
        self.practice = False  # nothing that is typed over it reaches the user's own setup
        self.on_bench = False  # a page that drives the bench is in sight, and it needs the user's own setup
        self.serial: str | None = None
        self.serial_used = False  # by a measurement, so that other frames must not get it

    @property
    def current(self) -> Settings:
        return self.own if self.on_bench else self.temporary or self.own

    @property
    def own_setup(self) -> Setup:
        """The user's bench, with what they have typed of it over temporary settings."""
        if self.temporary is None or self.practice:
            return self.own.setup
        return with_edits(self.own.setup, self.initial, self.temporary)

    def own_bench(self) -> tuple[Setup, SetupArrays]:
        """That setup with what its files hold. Raises InputError if one must be read and cannot."""
        named, known = named_files(self.own.setup), self.own.arrays
        # A dark frame and a reference that no file holds were captured for one frame alone.
        dark_adu = known.dark_adu if ("camera", "dark_file") in named else None
        reference_rad = known.reference_rad if ("analysis", "reference_file") in named else None
        known = replace(known, dark_adu=dark_adu, reference_rad=reference_rad)
        return self.own_setup, load_arrays(self.own_setup, (self.own.setup, known))

    def set_serial(self, serial: str | None, used: bool = False) -> None:
        self.serial, self.serial_used = serial, used

    def replace(self, setup: Setup, arrays: SetupArrays, temporary: bool, practice: bool = False) -> None:
        """Put a whole other setup in force."""
        setup = with_serial(setup, None)
        if temporary:
            self._keep_edits()
        else:
            self.own.change(setup, arrays)
        self.temporary, self.initial = Settings(setup, arrays) if temporary else None, setup
        self.practice, self.on_bench = practice, False

    def set_on_bench(self, on_bench: bool) -> None:
        """One set of limits and one label serve all pages. Raises InputError, and then changes nothing."""
        if on_bench:
            self._keep_edits()
        elif self.on_bench and self.temporary and not self.temporary.setup.simulation:
            own = self.own.setup
            self.initial = self.temporary.setup = replace(self.temporary.setup, limits=own.limits, part=own.part)
        self.on_bench = on_bench

    def _keep_edits(self) -> None:
        if self.temporary:
            self.own.change(*self.own_bench())
            self.initial = self.temporary.setup
