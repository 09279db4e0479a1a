"""Text matrices, as camera programs and spreadsheets save them."""

import csv
import json
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.readers.cube import Choice, Cube
from srop_core.io.text import decoded

MAX_TEXT_BYTES = 500_000_000


def read(path: Path, choice: Choice, resources: ExitStack) -> Cube:
    raise InputError(f"{path} is not an image that SROP can read: save the frame as TIFF.")


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text: save it as TIFF.")
    return decoded(path.read_bytes())


def commented(lines: Iterable[str], mark: str) -> dict[str, Any]:
    """The `key: JSON` comments of an export."""
    about = {}
    for line in lines:
        if found := re.match(rf"{mark} (\w+): (.*)", line):
            with suppress(ValueError):
                about[found[1]] = json.JSONDecoder().raw_decode(found[2])[0]
    return about if str(about.get("program")).startswith("SROP") else {}
