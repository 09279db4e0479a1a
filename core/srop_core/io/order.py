"""The order in which people mean their files: frame 2 before frame 10, and z_-5 before z_0."""

import re
from collections.abc import Iterable
from pathlib import Path

_NUMBER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)")


def _split(path: Path) -> tuple[tuple[str, ...], list[str]]:
    parts = _NUMBER.split(str(path).casefold())
    return tuple(parts[::2]), parts[1::2]


def numbered_alike(paths: Iterable[Path]) -> bool:
    """Whether the names differ in nothing but their numbers."""
    return len({_split(path)[0] for path in paths}) == 1


def natural_order(paths: Iterable[Path]) -> list[Path]:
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
