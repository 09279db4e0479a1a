"""HDF5, and MATLAB v7.3, which is HDF5 with its axes reversed."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from srop_core.errors import InputError
from srop_core.io.readers.cube import Choice, Cube, check_whole, chosen_dataset, suggested
from srop_core.io.text import one_line


def read(path: Path, choice: Choice, resources: ExitStack) -> Cube:
    with path.open("rb") as start:
        matlab = start.read(6) == b"MATLAB"
    file = resources.enter_context(h5py.File(path, "r", locking=False))
    shapes = {}

    def visit(name: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and (item.dtype.kind in "buifc" or matlab)
        if numeric and item.attrs.get("MATLAB_class", b"") not in (b"char", b"cell") and not name.startswith("#"):
            shapes[name] = item.shape[::-1] if matlab else item.shape

    file.visititems(visit)
    name = chosen_dataset(path, shapes, choice)
    dataset = file[name]
    check_whole(path, dataset.chunks or (1,))
    if dataset.is_virtual and not all(_found(path, source.file_name) for source in dataset.virtual_sources()):
        raise InputError(f"{path} takes {name} from files that are missing: copy them beside it.")
    attributes = {key: _plain(dataset.attrs[key]) for key in list(dataset.attrs)[:30] if key not in ("format", "srop")}
    metadata = {one_line(key): value for key, value in attributes.items() if value is not None} | {"dataset": name}
    if matlab:
        return Cube("MAT v7.3", shapes[name], dataset.dtype, lambda at: dataset[at[::-1]].T, "", -1, metadata)
    cube = Cube("HDF5", dataset.shape, dataset.dtype, dataset.__getitem__, metadata=metadata)
    if np.shape(size_um := dataset.attrs.get("element_size_um")) == (3,):  # z, y, x, as Fiji and ilastik write it
        cube.suggestions = suggested(float(size_um[2]), float(size_um[0]), dataset.shape[0])
    return cube


def _found(path: Path, name: str) -> bool:
    return name == "." or (path.parent / name).exists()


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return one_line(value)[:200] if isinstance(value, str) else value if isinstance(value, int | float) else None
