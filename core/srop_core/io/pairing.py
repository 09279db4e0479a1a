"""Which frame goes with which defocus value, and with which repeat. Two that are swapped negate the even terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.images import FrameStack
from srop_core.io.names import by_alphabet, matching_orders, positions_in, ranked_like, seems_typed, sides_in, travel_in
from srop_core.result import Result
from srop_core.settings import Setup, for_frames
from srop_core.settings.tables import DEFOCUS_KEYS
from srop_core.text import naming, one_line

_MOST_LISTED = 9


@dataclass(frozen=True)
class Pairing:
    """The stack's frames in the order of `setup`'s defocus values, of which there is one for each."""

    frames: list[int]
    names: list[str]
    setup: Setup

    def to_list(self) -> list[dict[str, object]]:
        diversity = self.setup.diversity
        rows = zip(self.frames, self.names, diversity.defocus, strict=True)
        return [{"frame": index, "name": name, diversity.defocus_key: value} for index, name, value in rows]

    def __str__(self) -> str:
        diversity = self.setup.diversity
        unit = diversity.defocus_unit
        pairs = [f"{name} at {value:+g} {unit}" for name, value in zip(self.names, diversity.defocus, strict=True)]
        return ", ".join(pairs if len(pairs) <= _MOST_LISTED else [*pairs[:4], "…", *pairs[-2:]])


class DoubtfulPairing(InputError):
    """The names and the order of the files allow different pairings, which are the `options`."""

    def __init__(self, options: Sequence[Pairing]) -> None:
        self.options = list(options)
        super().__init__(
            f"The files may be meant as {' or as '.join(map(str, options))}: name each by its defocus value, or give "
            "them in the setup's order with --order given."
        )


def pair(stack: FrameStack, setup: Setup, picked: Sequence[int] | None = None, by_names: bool = True) -> Pairing:
    """By the setup's values or the sides of focus in the names, else in order, unless that is only the alphabet's.

    `picked` counts as the stack does. Without `by_names`, the stack's order holds.
    """
    picked = list(range(len(stack)) if picked is None else picked)
    stack.check(picked)
    with naming(stack.name):
        for_frames(setup, picked, len(stack))
    if len(setup.diversity.defocus) == len(stack):
        orders = [stack.frames_of(files) for files in (_candidates(stack, setup) if by_names else [stack.paths])]
        pairings = [_picked_from(stack, setup, frames, picked) for frames in orders]
    else:  # the values are those of the picked frames alone
        frame_of = {stack.file_of(index): index for index in picked}
        named = _by_names([*frame_of], [*frame_of], setup) if by_names and len(frame_of) == len(picked) else []
        orders = [[frame_of[path] for path in files] for files in named]
        pairings = [labelled(stack, frames, setup) for frames in orders or [picked]]
    if len(pairings) > 1 and len(distinct := {_meaning(one): one for one in pairings}) > 1:
        raise DoubtfulPairing(list(distinct.values()))
    return pairings[0]


def with_positions(setup: Setup, stack: FrameStack, unit: str) -> Setup:
    """The setup with each frame's position: as `recorded`, or from its file's name, in mm or um if that has no unit."""
    if unit not in ("mm", "um", "µm", "recorded"):
        raise InputError(f"The unit of the positions is {unit!r}: give mm or um, or else recorded.")
    places_um = stack.recorded_um if unit == "recorded" else (positions_in(stack.paths, unit) or [[]])[0]
    if not places_um:
        holder = "files record" if unit == "recorded" else "files' names hold"
        raise InputError(f"The {holder} no positions: name them like z12.5.tif, or type the positions.")
    return setup.changed(diversity=dict.fromkeys(DEFOCUS_KEYS) | {"position_um": places_um})


def _meaning(pairing: Pairing) -> frozenset[object]:
    """Frames of one diversity may come in any order."""
    count = len(pairing.frames)
    return frozenset(
        (index, for_frames(pairing.setup, [at], count).diversity) for at, index in enumerate(pairing.frames)
    )


def _candidates(stack: FrameStack, setup: Setup) -> list[list[Path]]:
    paths, given = list(stack.paths), list(stack.given)
    orders = [given, paths] if seems_typed(given) else [paths, paths[::-1]] if by_alphabet(paths) else [paths]
    return (_by_names(paths, orders[0], setup) if len(paths) == len(stack) else []) or orders


def _by_names(paths: list[Path], meant: list[Path], setup: Setup) -> list[list[Path]]:
    """The orders that the names allow; none if they say nothing. A mere sign only confirms or contests `meant`."""
    values, in_um = setup.diversity.defocus, setup.diversity.is_travel
    if len(paths) < 2:
        return []
    if orders := matching_orders(paths, values, in_um):
        return [[paths[at] for at in order] for order in sorted(orders)]
    if travel := travel_in(paths):
        # Moving the camera away from the lens is a negative defocus in radians.
        order = ranked_like(travel, [value if in_um else -value for value in values])
        named = [paths[at] for at in order]
        return [named] if sides_in(paths) and by_alphabet(meant) else [named, meant]
    return []


def _picked_from(stack: FrameStack, setup: Setup, frames: list[int], picked: list[int]) -> Pairing:
    if picked != list(range(len(stack))):
        place_of = {index: place for place, index in enumerate(frames)}
        frames, setup = picked, for_frames(setup, [place_of[index] for index in picked], len(stack))
    return labelled(stack, frames, setup)


def labelled(stack: FrameStack, frames: list[int], setup: Setup) -> Pairing:
    """`setup` has one defocus value for each of `frames`."""
    alike = len({path.name for path in stack.paths}) < len(set(stack.paths))

    def name(index: int) -> str:
        file = one_line(f"{(path := stack.file_of(index)).parent.name}/" * alike + path.name)
        return file if len(stack.paths) == len(stack) else f"frame {index}" + f" ({file})" * (len(stack.paths) > 1)

    return Pairing(frames, list(map(name, frames)), setup)


class Repeat(NamedTuple):
    """One measurement. `content` is its frames, then its result; or why there is neither."""

    number: int
    name: str
    content: Array | Result | str


def repeats_in(frames: FrameStack | Array, setup: Setup, picked: Sequence[int] | None = None) -> Iterator[Repeat]:
    """The frames, or the picked ones, in runs of as many as the setup has. Each is read only when it is asked for."""
    picked, size = range(len(frames)) if picked is None else picked, setup.diversity.frames
    if isinstance(frames, FrameStack):
        frames.check(picked)
    if len(picked) % size or len(picked) < 2 * size:
        count = "is 1 frame" if len(picked) == 1 else f"are {len(picked)} frames"
        raise InputError(f"There {count}, and a measurement has {size}: repeats need two or more whole measurements.")

    def repeat(number: int) -> Repeat:
        own = list(picked[number * size : (number + 1) * size])
        if not isinstance(frames, FrameStack):
            return Repeat(number, f"frame {own[0]}", frames[own])
        named = len(frames.paths) * size >= len(frames)
        name = one_line(frames.file_of(own[0]).name) if named else f"frame {own[0]}"
        try:
            return Repeat(number, name, frames.read(own))
        except InputError as error:
            return Repeat(number, name, str(error))

    return map(repeat, range(len(picked) // size))
