"""Text matrices, as camera programs and spreadsheets save them."""

import csv
import json
import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from statistics import mode
from typing import NamedTuple, cast

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import Ambiguous, Choice, ImageFile, MapHeader, Pages, check_size
from srop_core.text import Unreadable, decoded, one_line

_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "?"})
_COMMENT = re.compile(r'\s*"?(#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])|%|!|//|sep=)')  # but #DIV/0! and #### are cells
_COMMAS = ("decimals", "thousands")
_TOTAL = re.compile(r"(grand )?(total|sum|mean|average|min|max):?", re.IGNORECASE)
_WIDE_SIGNS = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_ACCOUNTING = re.compile(r"\(([\d.]+)\)|([\d.]+)-")  # how spreadsheets may show a negative number
_WORDS = re.compile(r"[^\W\dEeNnAa]")  # letters that no number has
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_NO_IMAGE = "is neither an image that SROP knows nor a matrix of numbers", "save the frame as TIFF"
_WIDEST_RIM = 2.1  # times √diameter: a whole circle's outermost row spans at most 2, and the next one mostly more
_RAGGED_RIM = 1.25  # how much the two ends of a whole pupil may differ in width


class _Row(NamedTuple):
    line: int
    values: Array  # NaN for what is no number
    words: dict[int, str]  # the cells that are text, by column
    span: tuple[int, int]  # from the first cell that is not empty to the last
    gaps: int  # cells that say there is no number, as outside a pupil; a title is padded with empty ones

    @property
    def numbers(self) -> int:
        return int(np.isfinite(self.values).sum())


def read(file: ImageFile) -> Pages:
    """Without titles, labels and totals. A file may hold several frames, one below the other."""
    if (start := file.start(4096)).startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable("is an Excel workbook", "save the sheet as CSV")
    if start.startswith(b"\x1f\x8b"):
        raise Unreadable("is compressed with gzip", "unpack it first")
    if _BINARY.search(decoded(start)):
        raise Unreadable(*_NO_IMAGE)
    lines = file.text().split("\n")
    file.header, file.remarks = commented(lines, "#"), [*filter(_WORDS.search, lines)]
    values = _matrix(rows := _body(_rows(lines, file.choice)))
    if file.header:  # an export has no labels
        return Pages.whole(values, "YX")
    # A first row or column that counts while the next does not is labels; in a tilted map both would count.
    top = _counts(values[0, 1:]) and not _counts(values[1, 1:])
    if (series := _numbered_series(values[top:])) is not None:
        file.warn(f"counts its rows {len(series)} times in the first column: each run is a frame")
        return Pages.whole(series, "IYX")
    left = values.shape[1] > 2 and _counts(values[1:, 0]) and not _counts(values[1:, 1])
    if labelled := " and ".join(["first row"] * top + ["first column"] * left):
        file.warn(f"has evenly rising numbers in its {labelled}, which are taken for labels")
    if (count := _blocks(rows[top:], width := values.shape[1] - left)) > 1:
        file.warn(f"has {count} equal blocks, which are taken for frames")
    return Pages.whole(values[top:, left:].reshape(count, -1, width), "IYX")


def check_whole_map(values: Array, size_px: int | None) -> None:
    """A text matrix does not say how long it is. A header may; failing that, the pupil's outline shows a cut."""
    rows, columns = values.shape
    if size_px and (rows, columns) != (size_px, size_px):
        cure = f"it has {rows} × {columns} values, not {size_px} × {size_px}, so export it again"
        raise Unreadable("is cut off" if rows < size_px else "was changed", cure)
    narrow, wide = sorted(np.count_nonzero(np.nan_to_num(values if rows < columns else values.T)[[0, -1]], axis=1))
    if rows != columns and wide > max(_WIDEST_RIM * math.sqrt(max(rows, columns)), _RAGGED_RIM * narrow):
        cause = f"seems cut off, as its {rows} × {columns} values end within the pupil on one side"
        raise Unreadable(cause, "save it again, or pad it to a square")


def words(text: str, commas_separate: bool) -> list[str]:
    """The words and numbers of a format that separates by spaces, also after a spreadsheet has saved it."""
    text = re.sub(r"(?m),+$", "", text).replace(",", " " if commas_separate else ".").translate(_WIDE_SIGNS)
    return re.sub(r'[";|]', " ", text).split()


def number(cell: str) -> float:
    """NaN for a cell that holds none."""
    text = cell.translate(_WIDE_SIGNS).replace("_", "?").strip().lstrip("'=").strip('"')
    try:
        return -float(minus[1] or minus[2]) if (minus := _ACCOUNTING.fullmatch(text)) else float(text)
    except ValueError:
        return np.nan


def commented(lines: Iterable[str], mark: str) -> MapHeader:
    """The `key: JSON` comments of an export, also after a spreadsheet has quoted and padded them."""
    header = {}
    for line in lines:
        if line.startswith('"' + mark):
            line = line[1:].replace('""', '"')
        if found := re.match(rf"{mark} (\w+): (.*)", line):
            with suppress(ValueError):
                header[found[1]] = json.JSONDecoder().raw_decode(found[2])[0]
    return cast(MapHeader, header) if str(header.get("program")).startswith("SROP") else {}


def _rows(lines: list[str], choice: Choice) -> list[_Row]:
    kept = {at: line for at, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)}
    if not kept:
        raise Unreadable(*_NO_IMAGE)
    # Titles are short or few: most of the text is in lines like this one.
    by_length = sorted(kept.values(), key=len)
    lengths = np.cumsum([len(line) for line in by_length])
    typical = by_length[int(np.searchsorted(lengths, lengths[-1] / 2))]
    delimiter = _delimiter(typical)
    if _tabbed(typical, delimiter).strip().count("\t") < 3 and len(kept) > 24 and re.fullmatch(r"[\W\deE]+", typical):
        raise Unreadable(f"is a list of {len(kept)} points, not a matrix", "save one line for each pixel row")
    tabbed = {at: _tabbed(line, delimiter) for at, line in kept.items()}
    widths = Counter(line.count("\t") for line in tabbed.values())
    usual = max(widths, key=lambda tabs: tabs * widths[tabs])
    check_size((widths[usual], usual))
    body = [line for line in tabbed.values() if line.count("\t") == usual and not re.search(r"[^\W\deE]{4}", line)]
    marks = _marks("\n".join(body[1:]), delimiter, choice)
    return [_row(at, line, marks) for at, line in tabbed.items() if line.strip()]


def _delimiter(line: str) -> str | None:
    """None stands for runs of spaces."""
    line = re.sub(r'"[^"]*"', "0", line).strip()
    for delimiter in ";|\t":
        if line.count(delimiter) > max(1, line.count(",") // 3) or (delimiter in line and "," not in line):
            return delimiter
    return "," if "," in line and len(re.findall(r"\d +[-+\d]", line)) < line.count(",") / 3 else None


def _tabbed(line: str, delimiter: str | None) -> str:
    """The line with a tab between its cells, and no spaces or apostrophes within numbers."""
    line = (line if line.isascii() else line.translate(_WIDE_SIGNS)).strip("[]")
    if delimiter is None:
        return "\t".join(re.split(r"[ \t]+", line.replace('"', "").strip())).replace("\xa0", "").replace("\u202f", "")
    if delimiter != "\t":
        line = line.replace("\t", " ")
    if '"' in line:
        line = "\t".join(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
    else:
        line = line.replace(delimiter, "\t")
    return re.sub(r"[ \xa0\u202f'’](?<=\d.)(?=\d{3}(?!\d))", "", line)


def _marks(body: str, delimiter: str | None, choice: Choice) -> dict[int, str | None]:
    """A translation that drops the thousands' mark and makes the decimal mark a point."""
    present = [mark for mark in ".," if mark in body]
    if present == ["."] and delimiter in (",", None):
        return {}
    # A mark that is not between one to three digits and exactly three can only be decimal.
    patterns = {
        m: rf"[{m}](?:(?!\d{{3}}(?![\deE]))\d|(?<=\d{{4}}.)|(?<![\d.,].)\d|(?<=(?<![\d.,])0.))" for m in present
    }
    decimal = [mark for mark in present if re.search(patterns[mark], body)]
    if not decimal and (both := re.search(r"([.,])\d{3}(?!\1)([.,])", body)):
        decimal = [both[2]]
    grouped = re.search(r"([.,])\d{3}\1|\t *-?[1-9]\d{0,2} *(?=[\t\n])", body) if present and not decimal else None
    if not decimal and not grouped and "," in present:
        if choice.dataset not in _COMMAS and (doubtful := re.search(r"\d{1,3},(?!000)\d{3}", body)):
            options = {f"the comma marks {use}": replace(choice, dataset=use) for use in _COMMAS}
            cause = f"has only numbers like {doubtful[0]}, whose comma may mark decimals or thousands"
            raise Ambiguous(cause, "say which with --dataset decimals or --dataset thousands", options)
        return {ord(","): None if choice.dataset == "thousands" else "."}
    decimal = decimal or ([] if grouped else present)
    return {ord(mark): "." if mark in decimal else None for mark in present}


def _row(place: int, line: str, marks: dict[int, str | None]) -> _Row:
    cells = line.translate(marks).split("\t")
    span = len(line) - len(line.lstrip("\t")), line.rstrip().count("\t") + 1
    if "_" not in line:  # Python would read 1_000
        with suppress(ValueError):
            values = np.array([cell or "nan" for cell in cells], float)
            return _Row(place, values, {}, span, int(np.isnan(values).sum()) - cells.count(""))
    values, written = np.array([number(cell) for cell in cells]), line.split("\t")
    unread = np.flatnonzero(np.isnan(values)).tolist()
    words = {at: written[at].strip() for at in unread if cells[at].strip().lower() not in _MISSING}
    empty = sum(not cell.strip() for cell in cells)
    return _Row(place, values, words, span, int(np.isnan(values).sum()) - empty - len(words))


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows of the matrix, without the titles above and the remarks below, all of one length."""
    plain = [row for row in rows if row.numbers >= 2 and len(row.words) <= 1]
    if len(plain) < 2:
        raise Unreadable(*_NO_IMAGE)
    widths = Counter(len(row.values) for row in plain)
    width = max(widths, key=lambda length: length * widths[length])
    label = mode(tuple(row.words) for row in plain if len(row.values) == width)

    def foreign(row: _Row) -> bool:
        """A title, heading or remark. A row of the matrix with one spoilt cell is none of these."""
        if any(map(_TOTAL.fullmatch, row.words.values())):
            return True
        if row.words.keys() - label:
            return row.numbers + row.gaps < width / 2 or _counts(row.values[max(row.words) + 1 : row.span[1]])
        return bool(label) and (not row.words or row.numbers < 2 < width)

    start, end = 0, len(rows)
    while start < end and (foreign(rows[start]) or _is_heading(rows[start], width)):
        start += 1
    while start < end and foreign(rows[end - 1]):
        end -= 1
    # A line of nothing but words between rows is a repeated header, or the title of the next frame.
    titles = [row.words for row in rows[:start]]
    between = [row for row in rows[start:end] if foreign(row) and row.numbers <= 1]
    passed = {row.line for row in between if len(row.words) < width / 2 or row.words in titles}
    body = [row for row in rows[start:end] if row.line not in passed]
    if len(body) < 2:
        raise Unreadable(*_NO_IMAGE)
    for row in body:
        for column in row.words.keys() - label:
            word = one_line(row.words[column])[:20]
            raise Unreadable(f"has {word!r} in line {row.line}, column {column + 1}", "put a number there")
    return body


def _is_heading(row: _Row, width: int) -> bool:
    """A line of sizes, or column numbers with none above the row labels."""
    length = len(row.values)
    return length < width and (length <= min(4, width / 2) or _counts(row.values[slice(*row.span)]))


def _matrix(rows: list[_Row]) -> Array:
    """Without the columns of text, and the empty ones on either side. Rows may differ only by empty cells."""
    width = mode(len(row.values) for row in rows)
    left = min(row.span[0] for row in rows)
    right = max(row.span[1] for row in rows if len(row.values) == width)
    for row in rows:
        if len(row.values) < right or row.span[1] > right:
            cause = "is cut off" if row is rows[-1] and row.span[1] < right else "is ragged"
            raise Unreadable(cause, f"line {row.line} has {row.span[1]} values, not {right}, so save it again")
    values = np.array([row.values[left:right] for row in rows])
    return np.delete(values, [column - left for column in rows[-1].words], axis=1)


def _counts(values: Array) -> bool:
    """Whether these rise or fall in even steps, as labels do and pixels do not."""
    if len(values) < 4 or not np.isfinite(values).all() or values[0] == values[-1]:
        return False
    step = (values[-1] - values[0]) / (len(values) - 1)
    return bool((abs(np.diff(values) - step) <= 0.2 * abs(step)).all())


def _numbered_series(values: Array) -> Array | None:
    """The frames of a series whose row numbers start again with each, as in Andor's kinetic files."""
    if min(values.shape) < 3 or len(labels := values[np.isfinite(values[:, 0]), 0]) < 2:
        return None
    runs = np.split(labels, np.flatnonzero(np.diff(labels) * (labels[1] - labels[0]) <= 0) + 1)
    numbers = max(runs, key=len)
    height, whole = len(numbers), [np.array_equal(run, numbers) for run in runs]
    if len(runs) < 2 or height < 8 or not _counts(numbers) or _counts(values[:height, 1]):
        return None
    if not all(whole) or len(labels) < len(values):
        if np.isin(labels, numbers).all() and len(labels) > len(runs) * height / 2:
            frame = [*whole, False].index(False)
            raise Unreadable("is cut off or spoilt", f"frame {frame} lacks some of its {height} numbered rows")
        return None
    return values[:, 1:].reshape(-1, height, values.shape[1] - 1)


def _blocks(rows: list[_Row], width: int) -> int:
    """How many frames of one size lie one below the other, with a gap between them."""
    edges = [0, *(at + 1 for at, (a, b) in enumerate(pairwise(rows)) if b.line > a.line + 1), len(rows)]
    heights = set(np.diff(edges).tolist())
    return len(edges) - 1 if len(heights) == 1 and min(heights) >= 8 and len(rows) != width else 1
