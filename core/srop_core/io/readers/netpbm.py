"""PGM and PPM. Pillow would stretch 10- and 12-bit counts to 16 bits, and so falsify the gain."""

import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.cube import Choice, Cube, check_frame
from srop_core.io.readers.matrix import read_text

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"P(\d)" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def read(path: Path, choice: Choice, resources: ExitStack) -> Cube:
    with path.open("rb") as file:
        header = _HEADER.match(file.read(65536))
    if header is None:
        raise ValueError("no PGM header")
    kind, columns, rows, greatest = map(int, header.groups())
    check_frame(path, rows, columns)
    shape = (rows, columns, 3) if kind in (3, 6) else (rows, columns)
    dtype = np.dtype(">u2" if greatest > 255 else "u1")
    if kind < 4:
        values = np.array(re.sub("#.*", "", read_text(path)).split()[4:], dtype).reshape(1, *shape)
        return Cube(
            "PGM", values.shape, dtype, values.__getitem__, "IYXS"[: values.ndim], metadata={"maxval": greatest}
        )
    start, length = header.end(), math.prod(shape) * dtype.itemsize
    size = path.stat().st_size
    start += header[0].endswith(b"\r") and size == start + length + 1  # a header written with Windows' line ends
    if size < start + length:
        raise ValueError(f"{start + length - size} bytes are missing")
    step = start + length  # further frames repeat the header

    def take(index: Any) -> Array:
        return np.fromfile(path, dtype, math.prod(shape), offset=start + index[0] * step).reshape(shape)[index[1:]]

    count = size // step if size % step == 0 else 1
    return Cube("PGM", (count, *shape), dtype, take, "IYXS"[: len(shape) + 1], metadata={"maxval": greatest})
