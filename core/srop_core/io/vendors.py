"""Zemax Grid Phase, Zygo MetroPro and CODE V INT files: their layouts, and reading them as phase maps."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.readers.cube import check_frame
from srop_core.io.readers.matrix import commented, read_text
from srop_core.io.text import decoded

ZYGO_MAGIC = 0x881B036F  # header formats 2 and 3 add 1 and 2
ZYGO_HEADER_BYTES = 834
ZYGO_NO_DATA = 2147483640
ZYGO_COUNTS_PER_WAVE = (4096, 32768, 131072)
ZYGO_FIELDS = {
    "magic": (0, ">I"),
    "format": (4, ">H"),
    "header_bytes": (6, ">I"),
    "intensity_bytes": (60, ">I"),
    "columns": (68, ">H"),
    "rows": (70, ">H"),
    "phase_bytes": (72, ">I"),
    "comment": (80, "82s"),
    "scale": (164, ">f"),
    "wavelength_m": (168, ">f"),
    "obliquity": (176, ">f"),
    "pitch_m": (184, ">f"),
    "resolution": (218, ">H"),
    "camera_columns": (234, ">H"),
    "camera_rows": (236, ">H"),
}
_ZEMAX_START = re.compile(
    r"(?:!.*\n)* *(\d+) +(\d+) +(\S+) +(\S+) +[0-3](?: +\S+ +\S+)? *\n(?:!.*\n)* *(?:\S+ +){4}[01] *\n"
)
_CODE_V_GRID = re.compile(r"^GRD +(\d+) +(\d+) (.*)$", re.MULTILINE | re.IGNORECASE)

Map = tuple[Array, dict[str, Any]]


def read(path: Path) -> Map | None:
    """The values, NaN without data, and what the file says about them. None for a file of another kind."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(100_000)
    if 0 <= int.from_bytes(start[:4]) - ZYGO_MAGIC <= 2:
        return _zygo(path, start)
    text = decoded(start)
    if (found := _ZEMAX_START.match(text)) and found[3] == found[4]:
        return _zemax(path, int(found[2]), int(found[1]))
    return _code_v(path) if _CODE_V_GRID.search(text) else None


def _zygo(path: Path, start: bytes) -> Map:
    header = {key: struct.unpack_from(kind, start, offset)[0] for key, (offset, kind) in ZYGO_FIELDS.items()}
    shape = header["rows"], header["columns"]
    check_frame(path, *shape)
    if 0 in shape:
        raise InputError(f"{path} holds no phase data: save it from MetroPro after a measurement.")
    offset = header["header_bytes"] + header["intensity_bytes"]
    counts = np.fromfile(path, ">i4", shape[0] * shape[1], offset=offset).reshape(shape)
    waves = counts * header["scale"] * header["obliquity"] / ZYGO_COUNTS_PER_WAVE[header["resolution"]]
    about = {
        "unit": "waves",
        "wavelength_nm": header["wavelength_m"] * 1e9,
        **_in_title(header["comment"].decode("latin-1")),
    }
    return np.where(counts < ZYGO_NO_DATA, waves, np.nan), about


def _zemax(path: Path, rows: int, columns: int) -> Map:
    lines = read_text(path).split("\n")
    points = np.loadtxt([line for line in lines if not line.startswith("!")][1:], usecols=(0, 4))
    phase = np.where(points[:, 1] == 0, points[:, 0], np.nan).reshape(rows, columns)
    return phase, commented(lines, "!") | {"unit": "rad"}


def _code_v(path: Path) -> Map:
    text = read_text(path)
    grid = _CODE_V_GRID.search(text)
    assert grid is not None
    words = grid[3].upper().split()
    if "WFR" not in words:
        raise InputError(f"{path} is not a wavefront (WFR) file: export the wavefront from CODE V.")
    given = {key: float(words[words.index(key) + 1]) for key in ("WVL", "SSZ", "NDA") if key in words}
    counts = np.array(text[grid.end() :].split(), float).reshape(int(grid[2]), int(grid[1]))
    waves = np.where(counts == given.get("NDA"), np.nan, counts / given["SSZ"])
    return waves, {"unit": "waves", "wavelength_nm": given["WVL"] * 1e3, **_in_title(text[:80])}


def _in_title(title: str) -> dict[str, Any]:
    found = re.match(r"SROP \S+ (\w+); (\w+)", title)
    return {"verdict": found[1], "wrapped": found[2] == "wrapped"} if found else {}
