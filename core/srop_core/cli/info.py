"""`srop info`: what SROP sees in a file."""

import argparse
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from srop_core.arrays import Array
from srop_core.cli import common
from srop_core.cli.main import answer
from srop_core.io.images import Choice, Suggestion, open_frames
from srop_core.io.readers.image_file import MAX_READ_PX, Shape, size_text
from srop_core.io.session import is_session, load_session
from srop_core.report.table import Table
from srop_core.text import one_line

_MOST_FRAMES = 10_000
_TOO_LONG = ("srop", "setup", "details")  # to be printed but as JSON


@dataclass
class _Found:
    """The command's JSON."""

    files: list[str]
    shape: Shape
    metadata: dict[str, object]
    suggestions: list[Suggestion] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dtype: str | None = None
    min: float = math.inf
    max: float = -math.inf
    missing_px: int = 0

    def with_range(self, frames: Iterable[Array]) -> "_Found":
        for frame in frames:
            finite = frame[np.isfinite(frame)] if frame.dtype.kind == "f" else frame
            self.missing_px, self.dtype = self.missing_px + frame.size - finite.size, frame.dtype.name
            if finite.size:
                self.min, self.max = min(self.min, finite.min().item()), max(self.max, finite.max().item())
        return self


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="an image, the files of a stack, a map or a session")
    common.add_choice_options(parser)


def run(args: argparse.Namespace) -> int:
    files = common.expanded(args.files)
    found = _session(files[0]) if len(files) == 1 and is_session(files[0]) else _image(files, common.choice_from(args))
    values = f"{found.min:g} to {found.max:g}" if found.min <= found.max else "none"
    rows: dict[str, object] = {
        "frames": f"{found.shape[0]} of {size_text(found.shape[1:])} pixels (rows × columns), {found.dtype}",
        "values": values + f"; {found.missing_px} pixels are NaN or infinite" * bool(found.missing_px),
    }
    rows |= found.metadata | (own if isinstance(own := found.metadata.get("srop"), dict) else {})
    pairs = [(key, text) for key, value in rows.items() if key not in _TOO_LONG and (text := str(value)) != "[]"]
    pairs += [("suggestion", one.text) for one in found.suggestions] + [("warning", text) for text in found.warnings]
    table = Table.labelled("", ((one_line(key), one_line(text)) for key, text in pairs))
    answer(args, asdict(found), *table.lines(indent=""))
    return 0


def _image(files: list[Path], choice: Choice) -> _Found:
    with open_frames(files, choice) as stack:
        every = math.ceil(len(stack) / min(max(1, MAX_READ_PX // math.prod(stack.shape[1:])), _MOST_FRAMES))
        sampled = [f"The stack is large: the range of values is that of one frame in {every}."] * (every > 1)
        header = {"srop": stack.header} if "program" in stack.header else {**stack.header} if stack.is_map else {}
        warnings = stack.warnings + sampled + stack.sorting_remarks()
        found = _Found(list(map(str, stack.paths)), stack.shape, stack.metadata | header, stack.suggestions, warnings)
        return found.with_range(stack.read([index]) for index in range(0, len(stack), every))


def _session(path: Path) -> _Found:
    session = load_session(path)
    frames = np.empty((0, 0, 0)) if session.frames is None else session.frames.reshape(-1, *session.frames.shape[-2:])
    results = [f"{result.method}: {result.verdict}, {result.rms_rad:.3f} rad RMS" for result in session.results]
    results += [f"a field of {len(solved.spots)} solved spots"] if (solved := session.solved_field) else []
    about = {"source": session.source, "note": session.note, "results": results, "setup": session.setup.to_dict()}
    return _Found([str(path)], frames.shape, {"format": "SROP session", **about}).with_range(frames)
