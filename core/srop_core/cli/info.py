"""`srop info`: what SROP sees in a file."""

import argparse
import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.cli import common
from srop_core.io.images import Choice, open_frames
from srop_core.io.readers.image_file import MAX_READ_PX, size_text
from srop_core.io.session import is_session, load_session
from srop_core.text import one_line, strict_json

_MOST_FRAMES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="an image, the files of a stack, a map or a session")
    parser.add_argument("--json", action="store_true", help="print JSON")
    common.add_choice_options(parser)


def run(args: argparse.Namespace) -> int:
    files = common.expanded(args.files)
    found = _session(files[0]) if len(files) == 1 and is_session(files[0]) else _image(files, common.choice_from(args))
    print(strict_json({"files": [str(path) for path in files]} | found) if args.json else _text(found))
    return 0


def _image(files: list[Path], choice: Choice) -> dict[str, Any]:
    with open_frames(files, choice) as stack:
        every = math.ceil(len(stack) / min(max(1, MAX_READ_PX // math.prod(stack.shape[1:])), _MOST_FRAMES))
        if every > 1:
            stack.warnings.append(f"The stack is large: the range of values is that of one frame in {every}.")
        return {
            "files": [str(path) for path in stack.paths],
            "shape": stack.shape,
            **_range(stack.read([index]) for index in range(0, len(stack), every)),
            "metadata": stack.metadata | ({"srop": stack.header} if "program" in stack.header else stack.header),
            "suggestions": [asdict(suggestion) for suggestion in stack.suggestions],
            "warnings": stack.warnings + stack.sorting_remarks(),
        }


def _session(path: Path) -> dict[str, Any]:
    session = load_session(path)
    frames = np.empty((0, 0, 0)) if session.frames is None else session.frames.reshape(-1, *session.frames.shape[-2:])
    results = [f"{result.method}: {result.verdict}, {result.rms_rad:.3f} rad RMS" for result in session.results]
    results += [f"a field of {len(field.spots)} solved spots"] if (field := session.solved_field) else []
    metadata = {
        "format": "SROP session",
        "source": session.source,
        "note": session.note,
        "results": results,
        "setup": session.setup.to_dict(),
    }
    return {"shape": frames.shape, **_range(frames), "metadata": metadata, "suggestions": [], "warnings": []}


def _range(frames: Iterable[Array]) -> dict[str, Any]:
    low, high, missing, dtype = math.inf, -math.inf, 0, None
    for frame in frames:
        finite = frame[np.isfinite(frame)] if frame.dtype.kind == "f" else frame
        missing, dtype = missing + frame.size - finite.size, frame.dtype.name
        if finite.size:
            low, high = min(low, finite.min().item()), max(high, finite.max().item())
    return {"dtype": dtype, "min": low, "max": high, "missing_px": missing}


def _text(found: dict[str, Any]) -> str:
    count, *size = found["shape"]
    values = f"{found['min']:g} to {found['max']:g}" if found["min"] <= found["max"] else "none"
    rows = [("frames", f"{count} of {size_text(tuple(size))} pixels (rows × columns), {found['dtype']}")]
    rows.append(("values", values + f"; {found['missing_px']} pixels are NaN or infinite" * bool(found["missing_px"])))
    metadata = dict(found["metadata"])
    metadata |= metadata.pop("srop", {})
    rows += [
        (key, value) for key, value in metadata.items() if key not in ("setup", "details") and value not in ("", [])
    ]
    rows += [("suggestion", suggestion["text"]) for suggestion in found["suggestions"]]
    rows += [("warning", text) for text in found["warnings"]]
    width = max(len(key) for key, _ in rows) + 2
    return "\n".join(f"{one_line(key):<{width}}{one_line(str(value))}" for key, value in rows)
