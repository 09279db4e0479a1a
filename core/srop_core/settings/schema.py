"""What a setting is: its label, help text and allowed values, and the check of a value against them."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Literal, TypedDict, TypeGuard, TypeVar, Unpack

from srop_core.errors import InputError

Kind = Literal[
    "number", "integer", "flag", "choice", "file", "numbers", "integers", "point", "terms", "text", "regions"
]
Terms = tuple[tuple[int, float], ...]  # Noll numbers with radians RMS
Regions = tuple[tuple[float, ...], ...]  # each a disc (x, y, diameter) or a polygon (x, y, x, y, x, y, ...)
Value = TypeVar("Value")
LAST_NOLL = 231
_MOST_LETTERS = 200
_UNSEEN = re.compile(r"[\s\u200c\u200d]")  # white space, and the joiners that Persian and emoji need


@dataclass(frozen=True)
class Spec:
    """One setting. The setup file's checks, the window's tooltips and the manual all follow it."""

    kind: Kind
    label: str
    help: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    by_frame: bool = False  # a list gives one value a frame


class _Range(TypedDict, total=False):
    low: float
    high: float
    choices: tuple[str, ...]
    by_frame: bool


def setting(default: Value, kind: Kind, label: str, help: str, unit: str = "", **limits: Unpack[_Range]) -> Value:
    """A dataclass field with a `Spec`. A default of None means that the value may be left out."""
    return field(default=default, metadata={"spec": Spec(kind, label, help, unit, **limits)})


def specs(table: "Table | type[Table]") -> dict[str, Spec]:
    """The settings of a table (class or instance), by key."""
    return {entry.name: entry.metadata["spec"] for entry in fields(table)}


@dataclass(frozen=True, kw_only=True)
class Table:
    """A table of the setup file. Values are checked, and made hashable, on construction."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if value is not None or entry.default is not None:
                object.__setattr__(self, entry.name, _checked(entry.name, value, entry.metadata["spec"]))


def is_by_frame(value: object) -> TypeGuard[tuple[Terms | str, ...]]:
    """Whether terms or a file are given as a list with one entry a frame. A list of (Noll, rad) pairs is not."""

    def is_entry(item: object) -> bool:
        if isinstance(item, tuple | list):
            return all(isinstance(pair, tuple | list) for pair in item)
        return isinstance(item, Mapping | str | PathLike)

    return isinstance(value, tuple | list) and bool(value) and all(map(is_entry, value))


def check_comma(name: str, text: str) -> None:
    """Refuses typed numbers among which is one like 1,064, whose comma may mark decimals or thousands."""
    if found := re.search(r"(?<![\d.,])-?[1-9]\d{0,2},\d{3}(?![\d.eE]|,\d)", text):
        ways = f"{found[0].replace(',', '.')} or {found[0].replace(',', '')}"
        raise InputError(f"{name} has {found[0]}, which can be read in two ways: write {ways}.")


def _checked(key: str, value: object, spec: Spec) -> object:
    """The value in its hashable form. Raises InputError if the setting does not allow it."""
    if spec.by_frame and is_by_frame(value):
        entries = tuple(_checked(key, entry, replace(spec, by_frame=False)) for entry in value)
        return entries if len(entries) > 1 else entries[0]
    match spec.kind:
        case "number" | "integer":
            return checked_number(key, value, spec, whole=spec.kind == "integer")
        case "numbers" | "integers" | "point":
            values = list(value) if isinstance(value, Collection) and not isinstance(value, str | dict) else [value]
            if spec.kind == "point" and len(values) != 2:
                raise InputError(f"{key} is {value!r}: give two numbers, [row, column].")
            return tuple(checked_number(key, item, spec, whole=spec.kind == "integers") for item in values)
        case "terms":
            return checked_terms(key, value, spec)
        case "regions":
            return _regions(key, value, spec)
        case "text":
            text = str(value) if isinstance(value, Integral) and not isinstance(value, bool) else value
            if not isinstance(text, str) or len(text) > _MOST_LETTERS or not _UNSEEN.sub("", text).isprintable():
                raise InputError(f"{key} is {value!r}: give text in quotes, of at most {_MOST_LETTERS} characters.")
            return " ".join(text.split()) or None
        case "flag" if not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}: write true or false.")
        case "choice" if not isinstance(value, str) or value not in spec.choices:
            raise InputError(f"{key} is {value!r}: choose one of {', '.join(spec.choices)}.")
        case "file":
            if not isinstance(value, str | PathLike) or not fspath(value):
                raise InputError(f"{key} is {value!r}: give a file's name in quotes, or leave the key out.")
            return fspath(value)
    return value


def checked_number(key: str, value: object, spec: Spec, whole: bool = False) -> float:
    """Raises InputError for anything but a number in the setting's range."""
    wanted = "a whole number" if whole else "a number"
    if math.isfinite(spec.low):
        wanted += f" from {spec.low:g} to {spec.high:g} {spec.unit}".rstrip()
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool) and value < 1e300 and not value < -1e300:
        number = float(value)
    if not spec.low <= number <= spec.high or (whole and not number.is_integer()):
        raise InputError(f"{key} is {value!r}: give {wanted}.")
    return int(number) if whole else number


def _regions(key: str, value: object, spec: Spec) -> Regions:
    def is_region(one: object) -> bool:
        return isinstance(one, tuple | list) and (len(one) == 3 or (len(one) >= 6 and not len(one) % 2))

    if isinstance(value, tuple | list) and all(map(is_region, value)):
        regions = tuple(tuple(checked_number(key, item, spec) for item in one) for one in value)
        if all(len(one) > 3 or one[2] > 0 for one in regions):
            return regions
    raise InputError(
        f"{key} is {value!r}: give a list of discs, each [x, y, diameter], and polygons, each [x, y, x, y, x, y, ...]."
    )


def checked_terms(key: str, value: object, spec: Spec) -> Terms:
    """From a table or a list of pairs, in rising order."""
    values = "nm RMS, such as { 5 = 20, 8 = 10 }" if spec.unit == "nm" else "radians RMS, such as { 5 = 0.3, 8 = -0.1 }"
    cure = f"give Noll numbers from 1 to {LAST_NOLL} with {values}"
    try:
        if is_by_frame(value):
            raise TypeError
        pairs = dict(value)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f"{key} is {value!r}: {cure}.") from None
    for noll in pairs:
        if not (isinstance(noll, Integral) or str(noll).isdecimal()) or not 1 <= int(noll) <= LAST_NOLL:
            raise InputError(f"{key} has the term {noll!r}: {cure}.")
    return tuple(sorted((int(noll), checked_number(key, rad, spec)) for noll, rad in pairs.items()))
