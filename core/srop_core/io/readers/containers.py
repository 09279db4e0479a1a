"""Files of named arrays: NumPy's, MATLAB's and HDF5."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, TYPE_CHECKING
from zipfile import ZipFile

import numpy as np
from numpy.typing import ArrayLike

from srop_core.arrays import Array
from srop_core.io.installation import library
from srop_core.io.readers import cameras, instruments, microscopes
from srop_core.io.readers.image_file import Choice, ImageFile, Pages, Shape, check_size, remarks_of
from srop_core.text import Unreadable, one_line

if TYPE_CHECKING:
    import h5py

SESSION_FRAMES = Choice("session")  # only with this choice is a session opened as its frames
_NUMERIC = re.compile(r"double|single|logical|u?int\d+")  # MATLAB's classes
_MOST_HEADER_BYTES, _MOST_CELLS, _MOST_ATTRIBUTES = 10**7, 10_000, 30


def read_npy(file: ImageFile) -> Pages:
    """Arrays of objects are refused, since loading them would run code."""
    shape, by_column, dtype = npy_header(file.stream)
    if dtype.hasobject:
        raise Unreadable("holds pickled Python objects, which could run code", "save an array of numbers")
    pages = file.raw(file.stream.tell(), shape[::-1] if by_column else shape, dtype)
    return replace(pages, shape=shape, transposed=by_column)


def npy_header(stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """Shape, whether it is stored column by column, and number type. The stream is left at the first value."""
    version = np.lib.format.read_magic(stream)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(stream)


def read_npz(file: ImageFile) -> Pages:
    """Only the chosen array is read."""
    archive = file.enter_context(np.load(file.stream))
    members = {name.removesuffix(".npy"): name for name in archive.zip.namelist() if name.endswith(".npy")}
    if "session.json" in archive:
        if file.choice != SESSION_FRAMES:
            raise Unreadable("is a session, not an image", "open it by itself, or export its map first")
        if not (member := json.loads(archive["session.json"])["session"].get("frames")):
            raise Unreadable("holds no frames", "open some in the window, and save the session again")
        pages = _read_member(file, archive.zip, member)
        return replace(pages, axes="YX".rjust(len(pages.shape), "I"))
    if not members:
        raise Unreadable("is a workbook or an archive, not an image", "save the frame as CSV or TIFF")
    headers = {name: npy_header(archive.zip.open(member)) for name, member in members.items()}
    name = file.chosen({name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "buifc"})
    single = [key for key, (shape, _, dtype) in headers.items() if math.prod(shape) == 1 and not dtype.hasobject]
    file.remarks = remarks_of((key, archive[key]) for key in single)
    if name == "phase_rad" and "srop" in single and headers["srop"][2].itemsize < _MOST_HEADER_BYTES:
        file.header |= json.loads(archive["srop"].item())
    return _read_member(file, archive.zip, members[name])


def _read_member(file: ImageFile, archive: ZipFile, name: str) -> Pages:
    file.stream, file.size_bytes = file.enter_context(archive.open(name)), archive.getinfo(name).file_size
    return read_npy(file)


def read_mat(file: ImageFile) -> Pages:
    """MATLAB v5 to v7. A variable can only be read whole."""
    from scipy.io import loadmat, whosmat

    def arrays_in(names: list[str], kinds: str = "buifc") -> Iterator[tuple[str, Array]]:
        for name, value in loadmat(file.stream, variable_names=names).items():
            yield from _leaves(name, value, kinds)

    listed = whosmat(file.stream)
    shapes = {name: shape for name, shape, kind in listed if _NUMERIC.fullmatch(kind)}
    holders = [name for name, shape, kind in listed if kind in ("struct", "cell") and np.prod(shape) <= _MOST_CELLS]
    nested = dict(arrays_in(holders))
    name = file.chosen(shapes | {field: array.shape for field, array in nested.items()})
    check_size(shapes.get(name, ()))
    for _, header in arrays_in(["srop"], "U") if name == "phase_rad" else ():
        file.header |= json.loads(header.item())
    everything = arrays_in([name for name, *_ in listed], "buifU")
    file.remarks = remarks_of((field.rpartition("/")[2], array) for field, array in everything)
    return replace(Pages.whole((nested if name in nested else dict(arrays_in([name])))[name]), frames_last=True)


def _leaves(name: str, value: object, kinds: str) -> Iterator[tuple[str, Array]]:
    """The arrays of these kinds in structs and cells, named as in an HDF5 file: data/frames/2."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in kinds:
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{name}/{field}", value.flat[0][field], kinds)
    elif value.dtype.names or value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _leaves(f"{name}/{number}", np.asarray(item) if value.dtype.names else item, kinds)


def read_hdf5(file: ImageFile) -> Pages:
    """HDF5, the formats that are built on it, and MATLAB v7.3, which is HDF5 with its axes reversed."""
    import h5py

    matlab, root = file.start(6) == b"MATLAB", file.enter_context(h5py.File(file.path, "r", locking=False))
    if "BG_DATA" in root:
        return cameras.read_beamgage(file, root["BG_DATA"])
    if first := root.get("DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"):
        _load_filters(first)
        return microscopes.read_imaris(file, root)
    if not file.choice.dataset and (surface := instruments.read_datx(file, root) or instruments.read_4d(file, root)):
        return surface
    shapes = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and (item.dtype.kind in "buifc" or matlab)
        if numeric and item.attrs.get("MATLAB_class", b"") not in (b"char", b"cell") and not name.startswith("#"):
            shapes[name] = item.shape[::-1] if matlab else item.shape

    root.visititems(visit)
    dataset = root[name := file.chosen(shapes)]
    check_size(dataset.chunks or ())
    sources = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else ()
    if not all((file.path.parent / source).exists() for source in sources):
        raise Unreadable(f"takes {name} from files that are missing", "copy them beside it")
    _load_filters(dataset)
    for key in list(dataset.attrs)[:_MOST_ATTRIBUTES]:
        value = value.item() if isinstance(value := dataset.attrs[key], np.generic) else value
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        if isinstance(value, str | int | float):
            file.metadata.setdefault(one_line(key), one_line(value)[:200] if isinstance(value, str) else value)
    if np.shape(size_um := dataset.attrs.get("element_size_um")) == (3,):  # z, y, x, as Fiji and ilastik write it
        file.note(step_um=float(size_um[0]), pixel_height_um=float(size_um[1]), pixel_um=float(size_um[2]))
    file.note(format="MAT v7.3" * matlab)
    file.remarks = remarks_of(_described(dataset))
    return replace(Pages.whole(dataset), shape=shapes[name], transposed=matlab, frames_last=matlab)


def _described(item: "h5py.HLObject") -> Iterator[tuple[str, ArrayLike]]:
    """The attributes of a dataset and of the groups that it is in, and their small datasets."""
    yield from item.attrs.items()
    for name, member in item.items() if hasattr(item, "items") else ():
        if getattr(member, "size", 0) and member.attrs.get("MATLAB_class") == b"char":
            yield name, "".join(map(chr, member[()].flat))
        elif getattr(member, "size", 0) == 1:
            yield name, member[()]
    if item.name != "/":
        yield from _described(item.parent)


def _load_filters(dataset: "h5py.Dataset") -> None:
    """Without its filter's plug-in, a sound dataset would be called damaged."""
    from h5py.h5z import filter_avail

    if dataset.is_virtual:  # the filters are those of its source files
        with suppress(Unreadable):
            library("hdf5plugin")
    pipeline = dataset.id.get_create_plist()
    for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not filter_avail(code) and library("hdf5plugin") and not filter_avail(code):
            cure = "name its plug-in's folder in HDF5_PLUGIN_PATH, or save with gzip"
            raise Unreadable(f"needs HDF5's filter {code}", cure)
