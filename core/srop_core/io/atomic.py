"""Writing a file whole or not at all, and only over an earlier output of its own kind."""

import errno
import io
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import sleep
from typing import NamedTuple

from srop_core.errors import DISK_FULL, InputError
from srop_core.io.kinds import Kind, digest, kind_of, sidecar_of
from srop_core.text import strict_json

PathLike = str | os.PathLike[str]
_WINDOWS_IN_USE = (5, 32, 33)  # access denied, sharing violation, lock violation
_RETRY_WAITS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.6)  # a virus scanner or a preview lets go within these 2 s
_confirmed: set[tuple[object, ...]] = set()


class Output(NamedTuple):
    """A file that a command will write."""

    path: PathLike
    kind: Kind
    sidecar: bool = False


def outputs_of(kind: Kind, *paths: PathLike | None) -> list[Output]:
    """Those of the paths that are given."""
    return [Output(path, kind) for path in paths if path]


def check_outputs(outputs: Sequence[Output], inputs: Iterable[PathLike | None] = (), kinds: bool = True) -> None:
    """Refuse, before any work is done, an output that cannot be written or by which something would be lost.

    Without `kinds`, the files that would be replaced are not looked into yet.
    """
    planned = [*outputs, *(Output(sidecar_of(Path(one.path)), one.kind) for one in outputs if one.sidecar)]
    sources = list(filter(None, inputs))
    for place, (path, kind, _) in enumerate(planned):
        if any(same_file(path, source) for source in sources):
            raise InputError(f"{path} is an input of this command and would be lost: choose another name.")
        for other in planned[:place]:
            if same_file(path, other.path):
                raise InputError(f"Two outputs, {other.path} and {path}, name the same file: give each its own.")
        check_writable(path)
        if kinds and not is_free(path):
            _check_kind(path, kind)


def confirm_replacing(path: PathLike) -> None:
    """A person has agreed to lose this file as it is now, whatever its kind."""
    _confirmed.add(_state(Path(path)))


def _state(path: Path) -> tuple[object, ...]:
    status = path.stat()
    return os.path.realpath(path), status.st_ino, status.st_size, status.st_mtime_ns


def is_free(path: PathLike) -> bool:
    """Whether nothing would be lost by writing here, or nothing that a person has not given up."""
    path = Path(path)
    return not path.is_file() or not path.stat().st_size or _state(path) in _confirmed


def _check_kind(path: PathLike, kind: Kind | None) -> None:
    if (found := kind_of(Path(path))) != kind or found == "recording":
        cause = f"is not an earlier {kind or 'output'} of SROP's, and"
        cause = "holds recorded frames, which" if found == "recording" else cause
        raise InputError(f"{path} {cause} would be lost: choose another name, or delete it first.")


@contextmanager
def atomic_path(path: PathLike, kind: Kind | None = None) -> Iterator[Path]:
    """A hidden file beside `path`, with the same ending, that replaces `path` when the block ends without an error.

    It replaces only a file of its own kind, which its content tells unless it is bare and `kind` is given.
    """
    with _draft(path) as (draft, target):
        yield draft
        if not is_free(path):
            _check_kind(path, kind or kind_of(draft))
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            with suppress(OSError):  # network shares and memory sticks have no modes
                shutil.copymode(target, draft)
        replace_file(draft, target)


def replace_file(source: Path, target: Path) -> None:
    """Move a file or folder into place. Windows refuses while any program reads either, so that is waited out."""
    for wait_s in _RETRY_WAITS_S:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _WINDOWS_IN_USE:
                raise
        sleep(wait_s)
    source.replace(target)


def write_whole(path: PathLike, content: bytes, kind: Kind | None = None) -> None:
    """Through `atomic_path`."""
    with atomic_path(path, kind) as draft:
        draft.write_bytes(content)


def write_with_sidecar(path: PathLike, content: bytes, header: Mapping[str, object], kind: Kind) -> None:
    """A bare file, and beside it the header by which it is known again."""
    check_outputs([Output(path, kind, sidecar=True)])
    with atomic_path(sidecar_of(Path(path)), kind) as sidecar, atomic_path(path, kind) as draft:
        sidecar.write_text(strict_json({**header, "sha256": digest(content)}), encoding="ascii")
        draft.write_bytes(content)


def in_memory(write: Callable[..., object], *args: object, **options: object) -> bytes:
    """What `write(file, ...)` writes. Libraries that write to disk themselves can miss that it is full."""
    buffer = io.BytesIO()
    write(buffer, *args, **options)
    return buffer.getvalue()


def check_writable(path: PathLike) -> None:
    """Raise InputError now if `path` could not be written later. Nothing is changed."""
    with _draft(path):
        pass


def same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two names, which need not exist, lead to one file; or would, on a disk that ignores case."""
    try:
        return Path(one).samefile(other)
    except OSError:
        return os.path.realpath(one).casefold() == os.path.realpath(other).casefold()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turns the system's refusal to write into one sentence with its cure."""
    try:
        yield
    except OSError as error:
        why = f"{error.strerror or error}; check the free space, or choose another name or folder"
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            why = "its folder does not exist, so create it or choose another"
        elif isinstance(error, PermissionError) or error.errno == errno.EROFS:
            why = "permission is denied, so choose another folder or close the program that has the file open"
        elif error.errno in DISK_FULL:
            why = "the disk is full, so free some space or choose another"
        raise InputError(f"{path} cannot be written: {why}.") from error


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".part-{secrets.token_hex(6)}{target.suffix}"
    with writing(path):
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device: give a file's name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path} is read-only: choose another name, or lift the protection.")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            with suppress(OSError):
                draft.unlink()
