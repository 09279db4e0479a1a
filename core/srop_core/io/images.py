"""Camera frames from files. The format is told by the content, and frames are read one at a time."""

import os
import threading
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, in_memory, write_whole
from srop_core.io.names import ORDERS, natural_order, numbered_alike, positions_in
from srop_core.io.readers.formats import ENDINGS, open_file
from srop_core.io.readers.image_file import MAX_FRAMES, Ambiguous, Choice, check_size, size_text
from srop_core.io.readers.planes import FileFrames, Suggestion
from srop_core.settings import Setup
from srop_core.text import reading, strict_json
from srop_core.version import __version__

__all__ = ["ENDINGS", "Ambiguous", "Choice", "FrameStack", "Suggestion", "open_frames", "write_frames"]
_LEAST_TRAVEL_UM = 0.1  # less is the jitter of a drive that stands still


class FrameStack(ExitStack):
    """The frames of one or more files. At most one is open at a time, and a `read` after `close` opens it again.

    `metadata`, `header`, `remarks` and `alternatives` are those of the first file. Threads may share a stack.
    """

    def __init__(self, paths: Sequence[Path], choice: Choice, given: Sequence[Path]) -> None:
        super().__init__()
        self.paths, self.choice, self.given = tuple(paths), choice, tuple(given)
        self.name = str(paths[0]) + f" to {paths[-1].name}" * (len(paths) > 1)
        self.warnings: list[str] = []
        self._lock, self._starts = threading.RLock(), [0]
        self._open: FileFrames | None = None
        try:
            first, places_um = self._file(0), []
            self.dtype = np.dtype(np.uint8 if first.pages.dtype.kind == "b" else first.pages.dtype)
            for number in range(len(paths)):
                places_um += self._add(self._file(number), first)
        except BaseException:
            self.close()
            raise
        self.shape = (self._starts[-1], *first.shape[1:])
        self.metadata, self.header, self.remarks = first.file.metadata, first.file.header, first.file.remarks
        self.alternatives = first.file.alternatives
        self.is_map = "verdict" in self.header or "format" in self.header  # SROP's, or another program's
        moved = len(places_um) == len(self) and np.isfinite(places_um).all() and np.ptp(places_um) >= _LEAST_TRAVEL_UM
        self.recorded_um = places_um if moved else []  # the focus drive's position at each frame
        offered = [] if "program" in self.header and "unit" in self.header else [*first.suggestions()]
        positions = self._positions()  # they take the place of the first file's even step
        self.suggestions = [one for one in offered if one.table == "optics" or not (positions or paths[1:])] + positions

    def __len__(self) -> int:
        return self.shape[0]

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._open = None
            super().__exit__(None, None, None)

    def read(self, indices: Iterable[int] | None = None) -> Array:
        """Some frames, or all, as (frames, rows, columns) in the files' own number type."""
        self.check(picked := range(len(self)) if indices is None else list(indices))
        with self._lock, reading(self.paths[0], "image"):
            check_size(shape := (len(picked), *self.shape[1:]))
            frames = np.empty(shape, self.dtype)
            for place, index in enumerate(picked):
                one = self._file(number := bisect_right(self._starts, index) - 1)
                with reading(one.file.path, str(one.file.metadata["format"])):
                    frames[place] = one.read(index - self._starts[number])
        return frames

    def check(self, indices: Iterable[int]) -> None:
        """Raise InputError for a frame that is not there."""
        for index in indices:
            if not 0 <= index < len(self):
                raise InputError(f"{self.name} has no frame {index}: pick from 0 to {len(self) - 1}.")

    def check_solvable(self) -> None:
        if self.is_map:
            raise InputError(f"{self.name} is a phase map: give a camera's frame, or use srop analyse.")

    def file_of(self, index: int) -> Path:
        return self.paths[bisect_right(self._starts, index) - 1]

    def frames_of(self, files: Iterable[Path]) -> list[int]:
        """The indices of these files' frames. A file may be in the stack twice."""
        spans: dict[Path, list[range]] = {}
        for path, ends in zip(self.paths, pairwise(self._starts), strict=True):
            spans.setdefault(path, []).append(range(*ends))
        return [index for path in files for index in spans[path].pop(0)]

    def sorting_remarks(self) -> list[str]:
        """For a caller that shows no pairing: that the files are not in the order given."""
        names = [path.name for path in self.paths]
        listed = ", ".join(names if len(names) < 6 else [*names[:3], "…", names[-1]])
        return [f"The files were put in the order of their numbers: {listed}."] * (self.paths != self.given)

    def _positions(self) -> list[Suggestion]:
        """Where each frame was taken, as the files record it or else as their names say."""
        places_um, source = self.recorded_um, "The file records focus positions"
        if not places_um:
            if not (len(self) == len(self.paths) > 2 and (named := positions_in(self.paths))):
                return []
            places_um, source = named[0], f"The names, read in {named[1]}, give rail positions"
        text = f"{source} from {min(places_um):g} to {max(places_um):g} µm, taken to grow away from the lens."
        return [Suggestion("diversity", "position_um", places_um, text)]

    def _file(self, number: int) -> FileFrames:
        if self._open is None or self._open.file.path != self.paths[number]:
            self.close()
            self._open = open_file(self.paths[number], self.choice, self)
        return self._open

    def _add(self, one: FileFrames, first: FileFrames) -> list[float]:
        if one.shape[1:] != first.shape[1:]:
            sizes = f"{size_text(one.shape[1:])} pixels, but {self.paths[0].name} of {size_text(first.shape[1:])}"
            raise InputError(f"{one.file.path} has frames of {sizes}: a stack needs frames of one size.")
        self.dtype = np.promote_types(self.dtype, one.pages.dtype)
        self._starts.append(count := self._starts[-1] + one.shape[0])
        if count > MAX_FRAMES:
            raise InputError(f"{self.name} has frames past the limit of {MAX_FRAMES}: split it, or open fewer files.")
        if len(self.warnings) < 3:
            self.warnings += one.file.warnings
        return one.positions_um()


def open_frames(
    paths: PathLike | Iterable[PathLike], choice: Choice | None = None, order: str | None = None
) -> FrameStack:
    """One file, or several as a stack. Names that differ only in their numbers are put in natural order.

    `order` is one of ORDERS, to keep or to sort the files whatever their names.
    """
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not given:
        raise InputError("No file was given: name an image.")
    if order not in (None, *ORDERS):
        raise InputError(f"order is {order!r}: give {' or '.join(map(repr, ORDERS))}.")
    by_numbers = order == "numbers" if order else numbered_alike(given)
    return FrameStack(natural_order(given) if by_numbers else given, choice or Choice(), given)


def write_frames(path: PathLike, frames: Array, setup: Setup, simulated: bool = False) -> None:
    """Save frames without loss, as a TIFF that carries the setup. Only `simulated` ones may be replaced later."""
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{path} is not a TIFF's name: frames are saved as TIFF, so end it with .tif.")
    header = {"program": f"SROP {__version__}", "simulated": simulated, "setup": setup.to_dict()}
    frames = np.asarray(frames)
    frames = frames.reshape(frames.shape[-2:]) if frames.size == np.prod(frames.shape[-2:]) else frames
    content = imagej_tiff(frames, header, setup.optics.pixel_um, "um")
    write_whole(path, content, "simulation" if simulated else "recording")


def imagej_tiff(values: Array, header: Mapping[str, object], pitch: float | None, unit: str, **shown: object) -> bytes:
    """In ImageJ's dialect, so that it shows the pixel's size in `unit`, and the header under Show Info."""
    from tifffile import imwrite

    options: dict[str, object] = {"description": strict_json(header), "metadata": None}
    if values.dtype in (np.uint8, np.uint16, np.float32):  # all that ImageJ knows
        metadata = {"axes": "ZYX"[-values.ndim :], "Info": options["description"], "unit": unit if pitch else "pixel"}
        options = {"imagej": True, "resolution": (1 / (pitch or 1),) * 2, "metadata": metadata | shown}
    return in_memory(imwrite, values, photometric="minisblack", **options)
