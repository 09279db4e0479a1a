"""SROP's own files: a ZIP of one JSON header and NumPy arrays. Nothing in them is pickled or run."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.io.atomic import PathLike, atomic_path
from srop_core.io.readers.containers import npy_header
from srop_core.io.readers.image_file import check_size
from srop_core.text import Unreadable, reading
from srop_core.version import __version__

_MOST_HEADER_BYTES = 100_000_000


class ArchiveFormat(NamedTuple):
    """One kind of archive. A header that is stored as .npy makes the whole a plain .npz."""

    name: str
    header_member: str
    version: int
    cure: str  # for a file of another kind

    def matches(self, path: PathLike) -> bool:
        """By content. False for a file that is too damaged to tell."""
        try:
            with zipfile.ZipFile(path) as file:
                return self.header_member in file.namelist()
        except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
            return False

    def write(self, path: PathLike, header: Mapping[str, object], arrays: Mapping[str, Array]) -> None:
        """Whole or not at all. The header comes first, where `kinds` looks for it."""
        content = {"format": self.version, "program": f"SROP {__version__}", **header}
        text = json.dumps(content, indent=1, allow_nan=False)
        with atomic_path(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
            if self.header_member.endswith(".npy"):
                arrays = {self.header_member.removesuffix(".npy"): np.array(text), **arrays}
            else:
                file.writestr(self.header_member, text)
            for name, array in arrays.items():
                with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    @contextmanager
    def open(self, path: PathLike) -> Iterator["Archive"]:
        """A file of this version or an earlier one. Any error within the block is reported as damage to it."""
        with reading(Path(path), self.name), zipfile.ZipFile(path) as file:
            if self.header_member not in file.namelist():
                raise Unreadable(f"is not a {self.name}", self.cure)
            if file.getinfo(self.header_member).file_size > _MOST_HEADER_BYTES:
                raise ValueError("its header is too large")
            with file.open(self.header_member) as member:
                is_npy = self.header_member.endswith(".npy")
                header = json.loads(np.lib.format.read_array(member).item() if is_npy else member.read())
            if header["format"] > self.version:
                cause = f"is a {self.name} of format {header['format']}, but this SROP reads format {self.version}"
                raise Unreadable(cause, "update SROP")
            yield Archive(Path(path), header, file)


class Archive(NamedTuple):
    """An open archive, whose arrays are read when they are asked for."""

    path: Path
    header: dict[str, Any]
    file: zipfile.ZipFile

    def array(self, name: str) -> Array:
        """Its size and type are checked before memory is taken."""
        with self.file.open(f"{name}.npy") as member:
            shape, _, dtype = npy_header(member)
            check_size(shape)
            if dtype.kind not in "buifc":
                raise ValueError(f"{name} is not an array of numbers")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)
