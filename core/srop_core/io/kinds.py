"""Which of SROP's outputs a file is, told by its content. The marks are those of every release so far."""

import hashlib
import json
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal

from srop_core.text import decoded

# Each reads well after "an earlier".
Kind = Literal[
    "export",
    "field export",
    "session",
    "setup",
    "calibration",
    "corrector's calibration",
    "corrector's pattern",
    "study",
    "simulation",
    "true phase",
    "recording",
]
SIDECAR_ENDING = ".json"
_SEARCHED_BYTES = 20_000_000  # more than any report; other marks are at the start
_ARCHIVE = rb"\APK\x03\x04.{26}"  # up to the first member's name, which even a copy that was cut short has
_TABLE = rb"\A\xef\xbb\xbf"
_PDF = rb"\A%PDF(?=.*?/Creator \(SROP )"
_MARKS: tuple[tuple[Kind, bytes], ...] = (
    ("session", _ARCHIVE + rb"session\.json"),
    ("calibration", _ARCHIVE + rb"srop_calibration\.npy"),
    ("corrector's calibration", _ARCHIVE + rb"srop_corrector\.npy"),
    ("corrector's pattern", _TABLE + rb"actuator,command\r"),
    ("corrector's pattern", rb'\A\{"program": "SROP [^"]*", "corrector"'),
    ("field export", _TABLE + rb"number,row,column,verdict,reason\b"),
    ("field export", rb'\A\{\s*"version": "[^"]*",[^{]*"spots": \['),
    ("field export", _PDF + rb".*?/Title \((\xfe\xff\0|\\376\\377\\000)?F"),  # of "Field report", perhaps in UTF-16
    ("study", _TABLE + rb"(noise,method,pixels,sparsity|defocus_rad(,defocus_um)?,photons),seed,"),
    ("study", rb"\A\x89PNG.{12}\0\0\x03\x84.{17}tEXtSoftware\0Matplotlib"),  # its plots are 900 pixels wide
    ("export", _PDF),
    ("export", _TABLE + rb"[^\n]*,wavelength_nm,diameter_mm,verdict,sign_verified,program\b"),
    ("export", rb'\A\{\s*"version": "[^"]*",[^{]*"verdict": "'),
    ("export", rb'\A(# program|\{"program"): "SROP '),  # a text matrix; a bitmap's header
    ("export", rb'\A\d+ \d+ .*?\n! program: "SROP '),  # Zemax
    ("export", rb"\A(\x88\x1b\x03\x6f.{76})?SROP \S+ \w+; (un)?wrapped"),  # MetroPro; CODE V
    ("export", rb"\ASIMPLE  =(.{80}){,40}?.{71}CREATOR = 'SROP "),
    ("export", rb"\A\x89PNG.{33}tEXtSROP\0"),
)


def kind_of(path: Path) -> Kind | None:
    """None for any other program's file, and for one that cannot be read."""
    try:
        with path.open("rb") as file:
            start = file.read(_SEARCHED_BYTES)
    except OSError:
        return None
    if marked := next((kind for kind, mark in _MARKS if re.match(mark, start, re.DOTALL)), None):
        return marked
    with suppress(Exception):  # each library has its own errors for a damaged file
        return _by_sidecar(path) or _by_header(path, start)
    return None


def sidecar_of(path: Path) -> Path:
    """Where the header goes of a file that has to stay bare, for devices' programs that read it byte by byte."""
    return Path(f"{path}{SIDECAR_ENDING}")


def digest(content: bytes) -> str:
    """Ties a sidecar to its file, in case another takes that name later."""
    return hashlib.sha256(content).hexdigest()


def _by_sidecar(path: Path) -> Kind | None:
    if not (sidecar := sidecar_of(path)).is_file() or not (kind := kind_of(sidecar)):
        return None
    header, content = json.loads(sidecar.read_bytes()), path.read_bytes()
    if "sha256" in header:
        return kind if header["sha256"] == digest(content) else None
    size = (int.from_bytes(content[at : at + 4], "little") for at in (18, 22))  # a BMP's, from before the digest
    return kind if "slm" in header and tuple(size) == (header["slm"]["width_px"], header["slm"]["height_px"]) else None


def _by_header(path: Path, start: bytes) -> Kind | None:
    from srop_core.io.readers import formats, image_file  # the doctor needs this module where numpy is broken

    if not start.startswith((b"II*", b"II+", b"MM\0", b"PK\3", b"MATLAB 5")):  # TIFF, NPZ and MAT
        return "setup" if re.search(r"(?ms)^\W*optics\b.*\bwavelength_nm\W*=", decoded(start)) else None
    with ExitStack() as resources:
        header = formats.open_file(path, image_file.Choice(), resources).file.header
    if "verdict" in header or "restored_object" in header:
        return "export"
    if "unit" in header:
        return "true phase"
    return "simulation" if header.get("simulated", "simulation" in header["setup"]) else "recording"
