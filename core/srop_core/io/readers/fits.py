"""FITS. Rows are taken as stored, the first on top, unless ROWORDER says BOTTOM-UP."""

import json
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from srop_core.arrays import Array
from srop_core.io.readers.cube import Choice, Cube, Index, check_frame, chosen_dataset, suggested

_KEYS = ("BUNIT", "EXPTIME", "DATE-OBS", "INSTRUME", "XPIXSZ", "EGAIN", "ROWORDER", "BAYERPAT")
_COMPANIONS = frozenset({"ERR", "DQ", "MASK", "UNCERT", "VAR", "WHT", "WEIGHT"})

# A cut-off file is refused below; astropy's other remarks are about header style.
warnings.filterwarnings("ignore", category=AstropyWarning, module=r"astropy\.io\.fits")


def read(path: Path, choice: Choice, resources: ExitStack) -> Cube:
    units = resources.enter_context(fits.open(resources.enter_context(path.open("rb")), memmap=False))
    groups: dict[str, list[Any]] = {}
    for number, unit in enumerate(units):
        if unit.is_image and unit.shape:
            name = unit.name or "IMAGE"
            alike = name not in groups or groups[name][0].shape == unit.shape
            groups.setdefault(name if alike else str(number), []).append(unit)
            check_frame(path, *(1, *unit.shape)[-2:])
    # Extensions of one name and size are the frames of one image.
    shapes = {name: (len(group), *group[0].shape) for name, group in groups.items() if len(group[0].shape) > 1}
    offered = {name: shape for name, shape in shapes.items() if choice.dataset or name not in _COMPANIONS}
    name = chosen_dataset(path, offered or shapes, choice)
    group = groups[name]
    _check_end(path, units)
    header = {key: unit.header[key] for unit in (units[0], group[0]) for key in (*_KEYS, "SROP") if key in unit.header}
    upwards = str(header.get("ROWORDER")).upper() == "BOTTOM-UP"

    def take(index: Index) -> Array:
        plane = np.asarray(group[index[0]].section[index[1:]])
        return plane[::-1] if upwards else plane

    shape = shapes[name]
    dtype = take((*[0] * (len(shape) - 2), slice(1), slice(1))).dtype
    metadata: dict[str, Any] = {key: header[key] for key in _KEYS if isinstance(header.get(key), str | int | float)}
    metadata |= {"dataset": name, "extensions": list(groups)}
    with suppress(KeyError, ValueError):
        metadata["srop"] = json.loads(header["SROP"])
    cube = Cube("FITS", shape, dtype, take, "I" + "Q" * (len(shape) - 3) + "YX", metadata=metadata)
    cube.suggestions = suggested(pixel_um=header.get("XPIXSZ"))
    if "ROWORDER" not in header:
        cube.warnings.append(f"{path.name} gives no ROWORDER: its first row is put on top, where DS9 puts it below.")
    if "BAYERPAT" in header:
        cube.warnings.append(f"{path.name} is a colour mosaic, whose pixels differ in gain: give a flat frame.")
    return cube


def _check_end(path: Path, units: Any) -> None:
    place, size = units.fileinfo(len(units) - 1), path.stat().st_size
    end = place["datLoc"] + place["datSpan"]
    if size < end and size != place["datLoc"] + units[-1].size:  # some cameras leave the last block unpadded
        raise ValueError(f"{end - size} bytes are missing")
    with path.open("rb") as file:
        file.seek(end)
        if file.read(8) == b"XTENSION":
            raise ValueError("the last extension has no data")
