"""The setup file: TOML, as people and their editors save it."""

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path

from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, check_outputs, is_free, outputs_of, write_whole
from srop_core.settings import TABLES, Setup, specs
from srop_core.settings.schema import check_comma
from srop_core.text import decoded, naming, one_line, reading

MAX_SETUP_BYTES = 1_000_000
_ENTRY = re.compile(r"(\s*(\w+)\s*=\s*)(.*)")
_QUOTED_NAME = re.compile(r'(?<![^\s\[,])"[^"]*"(?=\s*([#,\]]|$))')
_CODE = re.compile(r"""(?:"(?:[^"\\]|\\.)*"|'[^']*'|[^#])*""")  # a line up to its comment
_LIST = re.compile(r"(\w+)\s*=\s*(\[[-+\d\s.,eE_\[\]]*\])")
_BARE_COMMA = re.compile(r"(?<![\d.])\d+,\d+(?![\d.])")  # between two whole numbers, or within one that is not
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2009−–“”„‘’", '   --"""\'\'', "\u200b\ufeff")
_KINDS = {key: spec.kind for table in TABLES.values() for key, spec in specs(table).items()}


def load_setup(path: PathLike) -> Setup:
    """Read and check a setup file. The files that it names are found from its own folder."""
    return _parsed(_text(Path(path)), Path(path))


def save_setup(setup: Setup, path: PathLike, template: PathLike | None = None) -> None:
    """Write a setup file. Files in or below its folder are named from there, so that the folder can be moved.

    Only the values that differ are changed in the setup at `path`, or else in a copy of the one at `template`.
    """
    import tomlkit

    path, folder = Path(path), Path(path).absolute().parent

    def relative(name: str) -> str:
        file = Path(name).absolute()
        return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()

    check_outputs(outputs_of("setup", path), named_files(setup).values())
    text, old = _earlier(path, template)
    document = tomlkit.parse("\n".join(map(_mended, text.split("\n"))))
    new, before = (_renamed(one, relative).to_dict() if one else {} for one in (setup, old))
    for name in {**new, **before}:
        if name not in new:
            document.pop(name, None)
        elif name in (*TABLES, "knobs") and new[name] != (was := before.get(name, {})):
            table = document.setdefault(name, tomlkit.table())
            for key in was.keys() - new[name].keys():
                table.pop(key, None)
            table.update({key: _inline(value) for key, value in new[name].items() if value != was.get(key)})
        elif name not in before:
            document[name] = new[name]
    saved = tomlkit.dumps(document).rstrip("\n") + "\n"
    # A comment whose line is gone is kept at the end, with that line.
    lost = (line for line in text.split("\n") if _CODE.sub("", _mended(line), count=1).rstrip() not in saved)
    saved += "".join(f"# {line.lstrip('# ')}\n" for line in lost)
    on_windows = path.is_file() and b"\r" in path.read_bytes()
    write_whole(path, saved.replace("\n", "\r\n" if on_windows else "\n").encode())


def typed_value(key: str, text: str) -> object:
    """One value as it would be read in a setup file, or the text itself if it is no TOML."""
    line = _mended(f"{key} = {text}")
    _check_lists(line)
    try:
        return next(iter(tomllib.loads(line).values()))
    except ValueError:
        return text or None


def _text(path: Path) -> str:
    with reading(path, "setup"), path.open("rb") as file:
        content = file.read(MAX_SETUP_BYTES + 1)
    if len(content) > MAX_SETUP_BYTES or not re.fullmatch(r"\s*|[^\0=]*=[^\0]*", text := decoded(content)):
        raise InputError(f"{path} is not a setup file: choose a .toml text file of less than 1 MB.")
    return text


def _parsed(text: str, path: Path) -> Setup:
    def found(name: str) -> str:
        native = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111 - Path.expanduser raises for "~name"
        return os.path.normpath(path.absolute().parent / native)

    lines = text.rstrip().split("\n")
    with naming(path):
        _check_lists(mended := "\n".join(map(_mended, lines)))
        try:
            tables = tomllib.loads(mended)
        except RecursionError:
            raise InputError("its brackets are nested too deeply: write plain lists.") from None
        except ValueError as error:
            number = int(place[1]) if (place := re.search(r"line (\d+)", str(error))) else len(lines)
            cure = "is not TOML: write key = value, numbers with a point and no unit, text in quotes, comments after #"
            cure = "repeats an earlier key or table: keep one" if re.search("overwrite|twice", str(error)) else cure
            raise InputError(f"line {number}, {one_line(lines[number - 1])[:60]!r}, {cure}.") from None
        return _renamed(Setup.from_dict(tables), found)


def _earlier(path: Path, template: PathLike | None) -> tuple[str, Setup | None]:
    """The text to edit, and what it would mean at `path`."""
    for source in filter(None, (path, template)):
        try:
            return (text := _text(Path(source))), _parsed(text, path)
        except InputError as error:
            if not is_free(path):
                raise InputError(f"{error} Until then, it is not replaced.") from None
    return "", None


def _inline(value: object) -> object:
    """Terms stay on their key's line."""
    import tomlkit

    if isinstance(value, dict):
        (table := tomlkit.inline_table()).update(value)
        return table
    if isinstance(value, list):
        (array := tomlkit.array()).extend(map(_inline, value))
        return array
    return value


def _check_lists(text: str) -> None:
    """Commas without a space after them, among others with one, may be decimal marks."""
    for key, value in _LIST.findall(re.sub("#.*", "", text)):
        for numbers in re.findall(r"[^\[\]]+", value) if _KINDS.get(key) in ("numbers", "point", "regions") else ():
            if _BARE_COMMA.search(numbers) and re.search(r"\d\s*,\s+[-+\d]", numbers):
                cure = "write points, and a space after each comma, as in [1.5, 2.5]"
                raise InputError(f"{key} is {one_line(value)[:40]}, which may have decimal commas: {cure}.")
            if _KINDS[key] == "numbers" and re.fullmatch(r"\s*[-+]?\d,\d{3}\s*", numbers):
                check_comma(key, numbers)


def named_files(setup: Setup) -> dict[tuple[str, str], str]:
    """The files that a setup names, by table and key. Those after a list's first have keys such as `map_file[1]`."""
    entries = _file_entries(setup).items()
    return {
        (table, key + f"[{at}]" * (at > 0)): name for (table, key), names in entries for at, name in enumerate(names)
    }


def _renamed(setup: Setup, rename: Callable[[str], str | None]) -> Setup:
    """With each of its files' names passed through `rename`."""
    for (table, key), names in _file_entries(setup).items():
        first, *others = map(rename, names)
        setup = setup.changed(**{table: {key: [first, *others] if first and others else first}})
    return setup


def without_files(setup: Setup) -> Setup:
    return _renamed(setup, lambda name: None)


def _file_entries(setup: Setup) -> dict[tuple[str, str], list[str]]:
    tables = ((name, table) for name, table in setup.to_dict().items() if name in TABLES)
    files = (((name, key), value) for name, table in tables for key, value in table.items() if _KINDS[key] == "file")
    return {place: [value] if isinstance(value, str) else value for place, value in files}


def _with_slashes(quoted: re.Match[str]) -> str:
    r"""The backslashes of "C:\new\table.tif" would be escapes. If all are doubled, they are proper TOML already."""
    return quoted[0].replace("\\", "/") if "\\" in quoted[0].replace("\\\\", "") else quoted[0]


def _mended(line: str) -> str:
    """A line as it was meant, where that is beyond doubt. Comments and quoted names keep their dashes and quotes."""
    tidy = line.translate(_TYPOGRAPHY)
    if _QUOTED_NAME.match(line.lstrip()):  # a list of files goes on
        return _QUOTED_NAME.sub(_with_slashes, line)
    if tidy.startswith("```"):  # copied from a page, with its fence
        return ""
    entry, typed = _ENTRY.fullmatch(tidy), line.partition("=")[2].strip()
    if entry and (kind := _KINDS.get(entry[2])) in ("file", "text"):  # "007" is no number
        name = typed if typed.lstrip("[ ")[:1] in "\"'" else entry[3]
        return entry[1] + (_QUOTED_NAME.sub(_with_slashes, name) if kind == "file" else name)
    code, mark, comment = line.partition("#")
    if entry := _ENTRY.fullmatch((code := code.translate(_TYPOGRAPHY)).rstrip()):
        code = entry[1] + _mended_value(entry[2], entry[3]) + code[entry.end() :]
    return code + mark + comment


def _mended_value(key: str, value: str) -> str:
    kind = _KINDS.get(key)
    if kind == "choice" and re.fullmatch(r"""(["']?)\w+\1""", value):
        return '"' + value.strip("\"'").lower() + '"'
    if quoted := re.fullmatch(r'"(-?\d+([.,]\d+)?)"', value):
        value = quoted[1]
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value) and kind in ("number", "numbers", "integer"):
        check_comma(key, value)
        if kind == "numbers":
            raise InputError(f"{key} is {value}: write [{value.replace(',', '.')}] or [{value.replace(',', ', ')}].")
        return value.replace(",", ".")
    if value.startswith("[") and ";" in value:
        check_comma(key, value)
        return value.replace(",", ".").replace(";", ",")
    if kind == "flag" and value.lower() in ("true", "false"):
        return value.lower()
    return re.sub(r"(?<![\w.])\.(?=\d)", "0.", value)
