"""Opening a stack: what its files say of the setup, and their order beside the defocus values."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srop_core.errors import InputError
from srop_core.io.calibration import check_flat_rows, load_arrays
from srop_core.io.images import Choice, FrameStack, Suggestion, open_frames
from srop_core.io.pairing import DoubtfulPairing, labelled, pair
from srop_core.settings import Setup
from srop_core.settings.tables import DEFOCUS_KEYS
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.session import MeasureSession
from srop_gui.widgets.notation import format_terms

_IN_DOUBT = "It is not clear which file was taken where: choose in the notice above, or open them again."


class Remark(NamedTuple):
    """A notice, as a banner takes it."""

    text: str = ""
    level: str = "note"
    actions: Mapping[str, Callable[[], object]] = {}


class Opener:
    """Opens files in a session, and keeps them in the order of its defocus values, whichever of the two comes first.

    While their pairing is in doubt, the session solves nothing. `solve` is called once an answer lets it.
    """

    def __init__(self, session: MeasureSession, say: Callable[..., None], solve: Callable[[], object]) -> None:
        self._session, self._say, self._solve = session, say, solve
        self.in_doubt = False  # the pairing or the metadata of the last files asks for a look
        self._source = MeasuredFrames(np.zeros((0, 0, 0)), "")
        self._seen: tuple[object, ...] = ()
        session.setup_changed.connect(self._follow)

    def open(self, stack: FrameStack, reopen: Callable[[FrameStack], object], setup: Setup | None = None) -> Remark:
        """Without a setup, what the files say of it is offered. `reopen` gets them again, if read in another way."""
        session, name = self._session, stack.paths[0].name + f" to {stack.paths[-1].name}" * (len(stack.paths) > 1)
        check_flat_rows(stack, setup or session.config.own_setup)
        session.open(source := MeasuredFrames(stack, name), setup, load_arrays(setup) if setup else None)
        self._source = source
        text, level, choices = self.settle() or Remark()

        def read_as(choice: Choice) -> None:
            reopen(open_frames(stack.paths, choice))

        lines = [text, *stack.warnings]
        actions = dict(choices)
        actions.update({label: partial(read_as, choice) for label, choice in stack.alternatives.items()})
        differing = [one for one in stack.suggestions if not setup and _differs(one, session.setup)]
        if not setup and (carried := _carried_setup(stack)) and carried != session.setup:
            lines.append("SROP saved these frames together with their setup.")
            actions["Use that setup"] = lambda: session.load_setup(carried, load_arrays(carried))
        elif differing:
            lines += [*(one.text for one in differing), "Check this before you use it."]
            actions["Use them" if len(differing) > 1 else "Use it"] = partial(self._take, differing)
        self.in_doubt = bool(session.obstacle or differing)
        return Remark(" ".join(filter(None, lines)), "doubtful" if stack.warnings else level, actions)

    def _take(self, suggestions: Iterable[Suggestion]) -> None:
        session, before = self._session, self._session.setup.diversity.frames
        session.edit(**_suggested(suggestions))
        if before != session.setup.diversity.frames == session.frame_count and not session.obstacle:
            self._solve()  # their places were all that was missing

    def settle(self, by_names: bool = True) -> Remark | None:
        """Puts the frames in order, and says which. None unless there is one defocus value for each of several."""
        session, stack = self._session, self._source.stack
        session.obstacle = ""
        if stack is None or session.source is not self._source:
            return None
        self._seen = self._state()
        try:
            options = [pair(stack, session.setup, self._wanted()).frames] * (len(stack.paths) > 1)
        except DoubtfulPairing as doubt:
            options = [option.frames for option in doubt.options]
        except InputError:  # a run would say why
            options = []
        if not options:
            return None
        if by_names:
            self._arrange(options[0])
        others = [frames for frames in options if frames != self._paired()]
        if others and by_names:
            session.solver.interrupt()
            session.obstacle = _IN_DOUBT
        return self._remark(others)

    def _state(self) -> tuple[object, ...]:
        diversity = self._session.setup.diversity
        return diversity.defocus, diversity.defocus_key, self._wanted(), diversity.by_frame

    def _wanted(self) -> list[int] | None:
        """The picked frames, as the stack counts, if the defocus values are for them alone."""
        session, order = self._session, self._source.order
        picked = [order[index] for index in session.picked or ()]
        return picked if picked and len(session.setup.diversity.defocus) != len(order) else None

    def _paired(self) -> list[int]:
        return self._wanted() or self._source.order

    def _follow(self) -> None:
        if self._session.source is self._source and self._seen and self._seen != self._state():
            # To negate every value is to correct the sign, which pairing by the names would undo.
            negated = self._seen[0] == tuple(-value for value in self._session.setup.diversity.defocus)
            if remark := self.settle(by_names=not negated):
                self._say(*remark)

    def _remark(self, others: list[list[int]]) -> Remark:
        text, paired = f"Paired {self._labelled()}.", self._paired()
        if not others:
            return Remark(text, "note", {"Reverse": partial(self._choose, paired[::-1])})
        choices = {"Pair them the other way": others[0], "Keep it": paired}
        text += " The files' names or order leave this in doubt: check it."
        return Remark(text, "doubtful", {label: partial(self._choose, frames) for label, frames in choices.items()})

    def _labelled(self) -> str:
        """By the known phases, where the defocus does not tell the frames apart."""
        stack, setup, paired = self._source.stack, self._session.setup, self._paired()
        assert stack is not None
        lists = setup.diversity.by_frame
        if len(set(setup.diversity.defocus)) > 1 or not (lists.keys() - {setup.diversity.defocus_key}):
            return str(labelled(stack, paired, setup))
        phases = [Path(str(name)).name for name in lists.get("map_file", ())]
        phases = phases or [format_terms(terms) or "none" for terms in setup.diversity.terms]
        pairs = [f"{stack.file_of(frame).name} with {phase}" for frame, phase in zip(paired, phases, strict=False)]
        return ", ".join(pairs if len(pairs) < 5 else [*pairs[:2], "…", pairs[-1]])

    def _choose(self, frames: list[int]) -> None:
        wanted = self._session.result is not None or self._session.obstacle
        self._arrange(frames)
        self._session.obstacle = ""
        self._say(*self._remark([]))
        if wanted and self._session.solver.state == "idle":
            self._solve()

    def _arrange(self, frames: list[int]) -> None:
        if frames != self._paired():
            self._seen = ()  # so that this change is not followed
            if self._wanted():
                self._session.pick([self._source.order.index(index) for index in frames])
            else:
                self._session.reorder(frames)
            self._seen = self._state()


def _differs(suggestion: Suggestion, setup: Setup) -> bool:
    """Whether a file's metadata says something else than the setup. Positions may have another zero."""
    if suggestion.key in DEFOCUS_KEYS and setup.diversity.is_travel:
        given, offered = np.sort(setup.diversity.defocus), np.sort(suggestion.value)
        return len(given) != len(offered) or not np.allclose(np.diff(given), np.diff(offered), rtol=1e-3)
    return not np.array_equal(getattr(getattr(setup, suggestion.table), suggestion.key), suggestion.value)


def _suggested(suggestions: Iterable[Suggestion]) -> dict[str, dict[str, object]]:
    """The changes of the setup that take them, each in place of its alternatives."""
    tables: dict[str, dict[str, object]] = {}
    for one in suggestions:
        table = tables.setdefault(one.table, {})
        if one.key in DEFOCUS_KEYS:
            table.update(dict.fromkeys(DEFOCUS_KEYS), sign_verified=False)
        elif one.key == "pixel_um":
            table.setdefault("pixel_height_um", None)
        elif one.key == "na":
            table.update(f_number=None, sampling=None)
        table[one.key] = one.value
    return tables


def _carried_setup(stack: FrameStack) -> Setup | None:
    try:
        return replace(Setup.from_dict(stack.header["setup"]), simulation=None)
    except (KeyError, TypeError, AttributeError, InputError):
        return None
