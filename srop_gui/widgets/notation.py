"""Numbers, lists and Zernike terms as people type them."""

import re
from collections.abc import Sequence

import numpy as np

from srop_core.errors import InputError
from srop_core.settings.schema import Terms, check_comma

MOST_VALUES = 10_000
TYPED_DIGITS = 8  # a value that needs more was computed, not typed
SHOWN_DIGITS = 5  # of a computed value: finer than any fit can tell
_NUMBER = r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[-+]?[0-9]{1,2})?"
_RANGE = re.compile(rf"({_NUMBER}) ?(?:to|\.\.|…) ?({_NUMBER})(?: ?(?:step|by) ?({_NUMBER}))?")
_COLONS = re.compile(rf"({_NUMBER}) ?:(?: ?({_NUMBER}) ?:)? ?({_NUMBER})")
_ONWARDS = re.compile(rf"(?:from )?({_NUMBER}) ?(?:step|by) ?({_NUMBER})")


def _tidy(text: str) -> str:
    return " ".join(text.replace("−", "-").lower().strip("[]{}() \t\r\n").split())


def parse_number(text: str) -> float | None:
    """A point or a comma is the decimal mark. None if the text is no number; raises InputError if it may be two."""
    text = _tidy(text)
    check_comma("The entry", text)
    return float(text.replace(",", ".")) if len(text) < 40 and re.fullmatch(_NUMBER, text) else None


def format_number(value: float) -> str:
    """The shortest usual way to write a setting. A computed one is rounded; its box keeps the exact value."""
    if abs(float(f"{value:.{TYPED_DIGITS}g}") - value) > 1e-10 * abs(value):
        value = float(f"{value:.{SHOWN_DIGITS}g}")
    if abs(value) >= 1e6 and len(short := f"{value:.3g}") < 9 and float(short) == value:
        return re.sub(r"e\+0?", "e", short)
    return f"{value + 0.0:.10g}"


def parse_numbers(text: str, count: int | None = None, whole: bool = False) -> tuple[float, ...] | None:
    """A list, or a range: `-3 to 3 step 0.5`, `-3:0.5:3` or, if `count` is known, `-3 to 3` and `-3 step 0.5`.

    A comma between digits is a decimal mark, unless the numbers are `whole` or have points. None if unreadable.
    """
    text = _tidy(text)
    if len(text) < 120:
        if found := _RANGE.fullmatch(text):
            return _run(found[1], found[2], found[3], count, whole)
        if found := _COLONS.fullmatch(text):
            return _run(found[1], found[3], found[2], count, whole)
        if found := _ONWARDS.fullmatch(text):
            return _run(found[1], None, found[2], count, whole)
    commas_split = whole or "." in text or any(word.strip(",").count(",") > 1 for word in re.split("[ ;]", text))
    commas_split |= bool(re.fullmatch(r"[-+]?[1-9]\d+,\d{3,}", text))  # nobody types that many digits: -500,500
    if not commas_split and re.search(r"\d,\d", text) and re.search(r"\d ?, [-+\d]", text):
        raise InputError(f"“{text[:30]}” has commas of two kinds: put semicolons between the numbers, as in 2,5; 1,5.")
    words = re.split(r"[ ;,]+" if commas_split else r"(?:[ ;]|,(?![0-9]))+", text)
    numbers = [parse_number(word) for word in words if word]
    return None if None in numbers else tuple(number for number in numbers if number is not None)


def _run(
    first_text: str, last_text: str | None, step_text: str | None, count: int | None, whole: bool
) -> tuple[float, ...] | None:
    first, last, step = (parse_number(text or "") for text in (first_text, last_text, step_text))
    if first is None:
        return None
    if last is not None and step is None:
        step = 1 if whole else (last - first) / (count - 1) if count and count > 1 else None
    if last is not None and step:
        step = abs(step) if last >= first else -abs(step)
        steps = (last - first) / step
        if round(steps) and abs(steps - round(steps)) < min(steps * 10.0 ** (1 - SHOWN_DIGITS) * 2, 0.01):
            step, steps = (last - first) / round(steps), round(steps)  # written with rounded values
        count = int(steps + 1e-6) + 1
    if not step or not count or count > MOST_VALUES:
        return None
    return tuple(round(first + index * step, 9) + 0.0 for index in range(count))


def format_numbers(values: Sequence[float]) -> str:
    """An even run is written as a range."""
    if len(values) > 3 and np.ptp(np.diff(values)) < 1e-8 and (step := round(values[1] - values[0], 9)):
        return f"{format_number(values[0])} to {format_number(values[-1])} step {format_number(step)}"
    return "; ".join(map(format_number, values))


def parse_terms(text: str) -> Terms | None:
    """Pairs such as `5 = 0.3; Z8: -0,1`. None if unreadable."""
    pair = re.compile(r"z?([0-9]{1,4}) ?[=:] ?([^ ;=:]+?)(?:[ ;]|,(?= ?z?[0-9]+ ?[=:])|,?$)[ ;]*")
    text, terms, place = _tidy(text), [], 0
    while place < len(text):
        if not (found := pair.match(text, place)) or (rad := parse_number(found[2])) is None:
            return None
        terms.append((int(found[1]), rad))
        place = found.end()
    return tuple(sorted(terms))


def format_terms(terms: Terms) -> str:
    """As `parse_terms` reads them."""
    return "; ".join(f"{noll} = {format_number(rad)}" for noll, rad in terms)


def format_error(value: float) -> str:
    """Two significant digits however small it is, so that no error reads as zero."""
    return format_figure(value, 2) if value >= 0.01 else f"{value:.4f}" if value >= 1e-4 else format_figure(value)


def format_figure(value: float, digits: int = 3) -> str:
    """A measured value to some significant digits, with a true minus sign and an exponent only when extreme."""
    if not np.isfinite(value):
        return "–"
    if value and not 1e-4 <= abs(value) < 1e7:
        return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.1e}").replace("-", "−")
    decimals = max(0, digits - 1 - int(np.floor(np.log10(abs(value))))) if value else 0
    return f"{value + 0.0:.{min(decimals, digits + 1)}f}".replace("-", "−")
