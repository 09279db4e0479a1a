"""What the names of a stack's files say: their order (frame 2 before frame 10), and each one's defocus."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array

ORDERS = ("given", "numbers")
_NUMBER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)")
_ORDINALS = ("first", "second", "third", "one", "two")
_MOST_TYPED = 7  # more names than this come from a wildcard or a loop
_DEFOCUS = re.compile(r"(-|minus[_ ]?|neg[_ ]?|(?<![a-y0-9])m)?(\d+)(?:[.,p](\d+))?(?=[_ ]?(mm|nm|[uµμ]m|rad)?)")
_UM_PER_UNIT = {"nm": 1e-3, "mm": 1e3}
_LONGEST_RAIL_MM = 1000
_SIDES = {-1: "inside|intra", 1: "outside|extra"}  # of focus; near, far, before and after are used both ways
_SIGNS = {-1: "minus|neg(ative)?", 1: "plus|pos(itive)?"}
_STEPS = {-1: "before|pre|start", 1: "after|post|moved|stepped"}
_ROUNDING = 0.05  # of the largest value: a name that is further off is no rounded copy


def _split(path: Path) -> tuple[tuple[str, ...], list[str]]:
    parts = _NUMBER.split(str(path).casefold())
    return tuple(parts[::2]), parts[1::2]


def numbered_alike(paths: Iterable[Path]) -> bool:
    """Whether the names differ in nothing but their numbers."""
    return len({_split(path)[0] for path in paths}) == 1


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """By the values of the numbers in the names: z-1, z2, z10."""
    split = [(path, *_split(path)) for path in paths]
    # A dash is a minus after a separator, or where a like-named file has none; in frame-1, frame-2 it is a hyphen.
    signed = {
        (words, place)
        for _, words, numbers in split
        for place, number in enumerate(numbers)
        if not number.startswith("-") or (not words[place][-1:].isalnum() and (words[place] or place == 0))
    }

    def key(entry: tuple[Path, tuple[str, ...], list[str]]) -> tuple[list[tuple[str, float]], str]:
        path, words, numbers = entry
        values = [float(n) if (words, place) in signed else abs(float(n)) for place, n in enumerate(numbers)]
        return list(zip(words, [*values, 0.0], strict=True)), str(path)

    return [path for path, _, _ in sorted(split, key=key)]


def seems_typed(paths: Sequence[Path]) -> bool:
    """Whether an order other than the natural one may be meant, and is not just a wildcard's or a folder listing's."""
    ordered = natural_order(paths)
    if list(paths) == ordered or not numbered_alike(paths):
        return False
    if len(paths) > _MOST_TYPED:
        return list(paths) == ordered[::-1]
    columns = zip(*(_split(path)[1] for path in paths), strict=True)
    return not (_is_sorted(paths) and any(_is_counter([abs(float(n)) for n in column]) for column in columns))


def by_alphabet(paths: Sequence[Path]) -> bool:
    """Whether only the alphabet explains this order, as after a wildcard or a file dialog: far before near."""
    words = [re.findall(r"[^\W\d_]+|\d+", str(path.with_suffix("")).casefold()) for path in paths]
    first_differing = next((column for column in zip_longest(*words, fillvalue="") if len(set(column)) > 1), ())
    counted = all(len(word) < 2 or word.isdecimal() or word in _ORDINALS for word in first_differing)
    return not counted and (_is_sorted(paths) or list(paths) in (natural_order(paths), sorted(paths, key=str)))


def _is_sorted(paths: Sequence[Path]) -> bool:
    """Most locales sort as if there were no punctuation."""
    names = [str(path).casefold() for path in paths]
    return names in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))


def _is_counter(numbers: Sequence[float] | Array) -> bool:
    """Whether these are whole numbers in a row, in any order."""
    first = min(numbers)
    return first >= 0 and first % 1 == 0 and sorted(numbers) == [first + step for step in range(len(numbers))]


class _Column(NamedTuple):
    """The numbers at one place in every name."""

    values: Array
    last_digits: Array  # what a step of each one's last digit is worth
    unit: str


def matching_orders(paths: Sequence[Path], values: Sequence[float], in_um: bool) -> set[tuple[int, ...]]:
    """Each way in which numbers in the names equal the values, as the file for each value.

    Numbers in a row may just count the files, so their natural order is given as well.
    """
    found, largest = set[tuple[int, ...]](), max(map(abs, values))
    for signed, last_digits, unit in _columns(paths):
        if unit and (unit == "rad") == in_um:
            continue
        counter = not unit and _is_counter(abs(signed))
        scales = [_UM_PER_UNIT.get(unit, 1.0)] if unit or counter or not in_um else [1.0, 1e3, 1e-3]
        for scale, sign in product(scales, (1, -1) if (signed <= 0).all() else (1,)):  # the dashes may be hyphens
            order = ranked_like(sign * signed, values)
            slack = (0.51 * scale * last_digits[[*order]]).clip(1e-4 * largest, _ROUNDING * largest)
            if (abs(sign * scale * signed[[*order]] - values) <= slack).all():
                found |= {order, tuple(np.argsort(abs(signed)).tolist())} if counter else {order}
    return found


def positions_in(paths: Sequence[Path], unit: str | None = None) -> tuple[list[float], str] | None:
    """A rail's readings in µm, and the unit that they are named in: the names' own, or else `unit`, or else a guess."""
    ranked = [(bool(one.unit), not _is_counter(abs(one.values)), one) for one in _columns(paths) if one.unit != "rad"]
    best = max(ranked, key=lambda entry: entry[:2], default=None)
    if not best or not (unit or any(best[:2])):
        return None
    numbers, _, named_unit = best[2]
    numbers = -numbers if np.signbit(numbers).all() else numbers  # a dash before every number is a hyphen
    unit = named_unit or unit or ("mm" if np.ptp(numbers) < _LONGEST_RAIL_MM else "µm")
    return (numbers * _UM_PER_UNIT.get(unit, 1.0)).round(6).tolist(), unit


def travel_in(paths: Sequence[Path]) -> list[float] | None:
    """Numbers that rise as the camera moves away from the lens, if the names put frames on both sides of focus."""
    signed = (one.values.tolist() for one in _columns(paths) if one.values.min() < 0 <= one.values.max())
    return next(signed, None) or sides_in(paths) or _both_sides(_named(paths, _SIGNS))


def sides_in(paths: Sequence[Path]) -> list[float] | None:
    """-1 for a frame named as inside focus, 1 as outside and 0 for one between, if that tells them all apart."""
    return _both_sides(_named(paths, _SIDES))


def rising(paths: Sequence[Path]) -> bool:
    """Whether the names say that the camera moves away from the lens from each file to the next."""
    return (travel := travel_in(paths)) is not None and travel == sorted(travel)


def before_and_after(paths: Sequence[Path]) -> list[Path] | None:
    """Two frames in the order of a step between them, if their names give it."""
    first, second = _named(paths, _STEPS)
    return None if first == second else list(paths if first < second else paths[::-1])


def _named(paths: Sequence[Path], meanings: dict[int, str]) -> list[float]:
    """What the words mean in each name, and in its folder's where those differ."""
    apart = len({path.parent for path in paths}) > 1
    names = (f"{path.parent.name * apart} {path.stem}" for path in paths)
    spaced = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold() for name in names]
    return [
        float(sum(at for at, words in meanings.items() if re.search(rf"(?<![a-z])({words})(foc|[^a-z]|$)", name)))
        for name in spaced
    ]


def _both_sides(sides: list[float]) -> list[float] | None:
    return sides if min(sides) < 0 < max(sides) and len(set(sides)) == len(sides) else None


def ranked_like(numbers: Sequence[float] | Array, values: Sequence[float]) -> tuple[int, ...]:
    """For each value, the place of the number of the same rank. Equal ones keep their order."""
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return tuple(np.argsort(numbers, kind="stable")[ranks].tolist())


def _columns(paths: Sequence[Path]) -> Iterator[_Column]:
    """Counted from either end of the names, where they differ."""
    rows = [_DEFOCUS.findall(str(path).casefold().replace("−", "-")) for path in paths]
    for column in *zip(*rows, strict=False), *zip(*map(reversed, rows), strict=False):
        values = [float(f"{'-' * bool(minus)}{whole}.{decimals}") for minus, whole, decimals, _ in column]
        if len(set(values)) > 1:
            yield _Column(np.array(values), np.array([0.1 ** len(found[2]) for found in column]), column[0][3])
