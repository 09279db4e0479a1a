"""What a format's reader is given and what it returns, and the user's choices where a file is ambiguous."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, TypedDict

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from srop_core.arrays import Array
from srop_core.result import Verdict
from srop_core.text import Unreadable, decoded, one_line

MAX_FRAME_PX, MAX_READ_PX, MAX_FRAMES, MAX_TEXT_BYTES = 200_000_000, 1_000_000_000, 1_000_000, 500_000_000
COLOURS = ("red", "green", "blue")
MOSAIC = "is a colour mosaic, whose pixels differ in gain: give a flat frame"
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Choice:
    """Which frames of a file are meant. Each part is needed only where the file leaves room for doubt."""

    dataset: str | None = None  # a variable, HDF5 dataset, FITS extension or TIFF series
    channel: int | str | None = None  # from 0, a colour's name, or "index" for a palette's indices
    axis: int | str | None = None  # that counts the frames: its number from 0, its letter, or "all"


class Ambiguous(Unreadable):
    """A file can be read in several ways. `options` gives the `Choice` for each, by a label for the user."""

    def __init__(self, cause: str, cure: str, options: Mapping[str, Choice] | None = None) -> None:
        super().__init__(cause, cure)
        self.options = dict(options or {})


class MapHeader(TypedDict, total=False):
    """What a file says of its values as a map. An export adds all of `PhaseMap.header`, which is checked at its use."""

    format: str  # a key of `maps.PATH_SIGNS`, or missing for a plain array
    unit: str
    wavelength_nm: float
    pitch_mm: float
    heights: bool  # of a surface, not optical path
    framed: bool  # the array just holds the pupil, however much of that is dark
    sag_unit: str  # of a grid that may hold either a phase or a sag
    likely_units: list[str]  # of a format that has several, and need not say which
    rows_in_doubt: bool
    program: str
    verdict: Verdict
    reasons: list[str]
    sign_verified: bool
    wrapped: bool
    details: dict[str, object]
    defects_mm: list[list[float]]
    setup: dict[str, dict[str, float]]


@dataclass(eq=False)
class Pages:
    """An array in a file. Its `leading` axes count pages, and `read` gives the page at an index along each of them.

    `axes` has a letter a dimension: Y rows, X columns, S colour samples, C channels, others count frames. It is empty
    when the file does not say.
    """

    shape: Shape
    dtype: np.dtype
    read: Callable[..., Array]
    axes: str = ""
    leading: int = 1
    transposed: bool = False  # the file, and so `leading` and `read`, has the axes of `shape` in reverse
    frames_last: bool = False  # by MATLAB's custom
    position_um: Callable[..., float] | None = None  # what the focus drive read at a page
    _last: tuple[object, Array] | None = field(default=None, init=False)

    @classmethod
    def whole(cls, values: Array, axes: str = "") -> "Pages":
        """Of an array in memory, or of a library's that reads only what is sliced from it."""
        return cls(values.shape, values.dtype, lambda: values, axes, leading=0)

    @classmethod
    def pictures(cls, count: int, read: Callable[[int], Array]) -> "Pages":
        """Of frames that are all like the first, in grey or in colour."""
        first = read(0)
        return cls((count, *first.shape), first.dtype, read, "TYXS"[: first.ndim + 1])

    def mapped(self, change: Callable[[Array], Array]) -> "Pages":
        """With each page passed through `change`, which may add an axis of colours."""
        first = change(self.read(*[0] * self.leading))
        shape = (*self.shape[: self.leading], *first.shape)
        axes = self.axes.ljust(len(shape), "S")
        return replace(self, shape=shape, dtype=first.dtype, axes=axes, read=lambda *at: change(self.read(*at)))

    def plane(self, index: tuple[int | slice, ...]) -> Array:
        """What a number or a whole slice along each axis picks. One that spans pages needs them all in memory."""
        index = index[::-1] if self.transposed else index
        outer = index[: min(self.leading, index.index(slice(None)))]
        if self._last is None or self._last[0] != outer:
            self._last = outer, self._block(outer)
        plane = np.asarray(self._last[1][index[len(outer) :]])
        return plane.T if self.transposed else plane

    def _block(self, at: tuple[object, ...]) -> Array:
        if len(at) == self.leading:
            return self.read(*at)
        check_size(rest := (self.shape[::-1] if self.transposed else self.shape)[len(at) :])
        return np.stack([self._block((*at, number)) for number in range(rest[0])])


class ImageFile(ExitStack):
    """An open file, and whatever is entered to read it. Its reader returns `Pages`, and notes the rest here."""

    def __init__(self, path: Path, choice: Choice) -> None:
        super().__init__()
        self.path, self.choice = path, choice
        self.stream: IO[bytes] = self.enter_context(path.open("rb"))
        self.size_bytes = path.stat().st_size  # of `stream`
        self.metadata: dict[str, object] = {}
        self.header: MapHeader = {}
        self.remarks: Iterable[str] = ()  # titles, comments and attributes, which may give a map's unit
        self.warnings: list[str] = []
        self.alternatives: dict[str, Choice] = {}  # readings that a warning offers, by a button's label

    def start(self, count: int) -> bytes:
        """The first bytes. The stream is left at its start."""
        self.stream.seek(0)
        content = self.stream.read(count)
        self.stream.seek(0)
        return content

    def text(self) -> str:
        """All of it, in whichever encoding."""
        if self.size_bytes > MAX_TEXT_BYTES:
            raise Unreadable(f"is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text", "save it as TIFF")
        return decoded(self.start(-1))

    def check_length(self, end_bytes: int) -> None:
        """Refuses a file that is cut off before this place."""
        if (missing := end_bytes - self.size_bytes) > 0:
            raise ValueError(f"{missing} bytes are missing")

    def note(self, **metadata: object) -> None:
        """For `srop info`. The keys that `planes.suggestions` knows are offered for the setup, if they are sound."""
        self.metadata |= {key: value for key, value in metadata.items() if value}

    def warn(self, predicate: str) -> None:
        """A warning whose subject is the file's name."""
        self.warnings.append(f"{self.path.name} {predicate}.")

    def chosen(self, shapes: Mapping[str, Shape]) -> str:
        """The name of the image that is meant, among the file's numeric arrays."""
        images = {name: shape for name, shape in shapes.items() if 0 not in shape and sum(n > 1 for n in shape) >= 2}
        if not images:
            raise Unreadable("holds no image", "save the frame as a two-dimensional array of numbers")
        # Small matrices beside an image are its calibration: an affine transform, a colour map, a list of positions.
        large = {name: shape for name, shape in images.items() if sorted(shape)[-2] >= 8} or images
        asked = self.choice.dataset
        name = asked.strip("/") if asked is not None else next(iter(large)) if len(large) == 1 else "phase_rad"
        if name in images:
            self.note(dataset=name)
            return name
        options = {f"{one_line(key)} ({size_text(large[key])})": replace(self.choice, dataset=key) for key in large}
        cause = f"holds {len(large)} images" if asked is None else f"has no image named {asked!r}"
        listed = ", ".join(list(options)[:8]) + ", …" * (len(options) > 8)
        raise Ambiguous(cause, f"choose among {listed} with --dataset", options)

    def raw(self, start_bytes: int, shape: Shape, dtype: DTypeLike, axes: str = "", stride_bytes: int = 0) -> Pages:
        """Frames that are stored as they lie in memory, `stride_bytes` apart if there is more between them.

        A memory map would grow with all that was read.
        """
        leading = axes.index("Y") if axes else max(len(shape) - 2, 0)
        check_size(shape[leading:])
        if min(shape, default=0) < 0:
            raise ValueError("a size is negative")
        length = math.prod(shape[leading:]) * np.dtype(dtype).itemsize
        stride_bytes = stride_bytes or length
        self.check_length(start_bytes + (math.prod(shape[:leading]) - 1) * stride_bytes + length)

        def read(*at: int) -> Array:
            self.stream.seek(start_bytes + page_number(at, shape) * stride_bytes)
            return np.frombuffer(self.stream.read(length), dtype).reshape(shape[leading:])

        return Pages(shape, np.dtype(dtype), read, axes, leading)

    def as_map(self, values: Array, header: MapHeader) -> Pages:
        """An instrument's or a design program's map, with the top row first and NaN where it has no data."""
        self.header = header | self.header
        return Pages.whole(values, "YX")

    def through_palette(self, indices: Array, palette: Array) -> Array:
        """The grey levels, or else the colours or indices as chosen. `palette` is (entries, 3)."""
        if self.choice.channel is not None:
            return indices if self.choice.channel == "index" else palette[indices]
        if ((colours := palette[indices]) == colours[..., :1]).all():
            return colours[..., 0]
        options = {"the palette's indices, as a beam profiler stores them": replace(self.choice, channel="index")}
        options |= {f"the {colour} channel": replace(self.choice, channel=colour) for colour in COLOURS}
        cure = "if its palette's indices are the counts, give --channel index; else save the raw frame"
        raise Ambiguous("is in false colour", cure, options)


def page_number(at: tuple[int, ...], shape: Shape) -> int:
    """Where the page at this index is among all, as they are stored."""
    return int(np.ravel_multi_index(at, shape[: len(at)])) if at else 0


def check_size(shape: Shape) -> None:
    """Refuses a frame, or an array that can only be read in one piece, that is too large."""
    if len(shape) == 2 and math.prod(shape) > MAX_FRAME_PX:
        cause = f"has frames of {size_text(shape)} pixels, past the limit of {MAX_FRAME_PX // 10**6} megapixels"
        raise Unreadable(cause, "crop them round the spot")
    if math.prod(shape) > MAX_READ_PX:
        cause = f"needs {size_text(shape)} pixels read at once, past the limit of {MAX_READ_PX // 10**6} megapixels"
        raise Unreadable(cause, "pick fewer frames, or crop them round the spot")


def size_text(shape: Iterable[int]) -> str:
    return " × ".join(map(str, shape))


def remarks_of(entries: Iterable[tuple[str, ArrayLike]]) -> Iterator[str]:
    """The single numbers and texts among named values, as lines."""
    for name, value in entries:
        if (values := np.ravel(value)).size == 1:
            yield f"{name}: {decoded(values[0]) if isinstance(values[0], bytes) else values[0]}"
