"""Text as people save it, and users' text on its way into other programs."""

import codecs
import json
import math
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from srop_core.errors import InputError


def _in_code_page(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are no Unicode are Windows'. Statistical detectors misread a lone "−" or "µ" among numbers."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("windows", _in_code_page)


class Unreadable(InputError):
    """What is wrong with a file, and the cure. `reading` supplies the file as the sentence's subject."""

    path: Path | None = None

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure

    def __str__(self) -> str:
        return f"{self.path or 'The file'} {self.cause}: {self.cure}."


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turns whatever goes wrong while a file is read into one sentence that names it."""
    try:
        yield
    except Unreadable as error:
        error.path = error.path or path
        raise
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check its name and folder.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory: close other programs, or crop or split it.") from None
    except Exception as error:  # each library has its own errors for a damaged file, and few list them
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file in it.") from None
        if isinstance(error, PermissionError):
            raise InputError(f"{path} may not be read: check its permissions, or close it elsewhere.") from None
        detail = one_line(str(error))[:100].rstrip(". ") or type(error).__name__
        raise InputError(f"{path} is damaged or cut off ({kind}: {detail}): save or copy it again.") from error


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Puts the name of a file or key before what this block refuses."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def decoded(content: bytes) -> str:
    """Text in Unicode or in Windows' code page, with lines that end in LF."""
    text = content.decode(json.detect_encoding(content), "windows")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def one_line(text: str) -> str:
    """Without line breaks and control characters."""
    return " ".join("".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text).split())


def ascii_line(text: str) -> str:
    """One line for formats that know only ASCII: accents are dropped, other characters become question marks."""
    letters = unicodedata.normalize("NFKD", one_line(text).replace("µ", "u").replace("−", "-"))
    return "".join(c for c in letters if not unicodedata.combining(c)).encode("ascii", "replace").decode()


def with_error(value: float, error: float | None, unit: str = "", digits: int | None = None, sign: str = "") -> str:
    """A value ± its error, to `digits` decimals or else to the error's second digit (JCGM 100, 7.2.6).

    An error is never rounded down to nothing. `sign` is that of a format, such as "+".
    """
    if digits is None:
        if not (error and math.isfinite(error)):
            return f"{value:{sign}z.4g} {unit}".rstrip()
        digits = min(max(1 - math.floor(math.log10(error)), 0), 9)
    stated = "" if error is None else f" ± {max(error, 10**-digits):.{digits}f}"
    return f"{value:{sign}z.{digits}f}{stated} {unit}".rstrip()


def strict_json(value: object, indent: int | None = None) -> str:
    """JSON in ASCII that every parser takes: NaN and infinity become null."""
    with suppress(TypeError, ValueError):  # most values need no mending, which takes longer than writing them
        return json.dumps(value, indent=indent, allow_nan=False)
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def _finite(value: object) -> object:
    if hasattr(value, "tolist"):  # numpy's values; the doctor needs this module where numpy is broken
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
