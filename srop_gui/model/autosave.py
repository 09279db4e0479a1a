"""Unsaved results, kept on disk as they come, so that the next launch can offer them after a quit or a crash."""

import secrets
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from PyQt6.QtCore import QLockFile, QObject, pyqtSignal

from srop_core.errors import InputError
from srop_core.io.atomic import replace_file
from srop_core.io.installation import user_folder
from srop_core.io.session import SESSION_ENDING, Session, save_session, source_of
from srop_core.text import one_line
from srop_gui.model.background import Runner
from srop_gui.storage.preferences import listed, own_folder, remember, remembered

MOST_KEPT = 30  # a month of daily use; at most a few GB with the largest frames that are kept
_FOLDER = "unsaved"


class Autosave(QObject):
    """One window's file, which is locked for as long as that window runs."""

    failed = pyqtSignal(Exception)

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._path = user_folder() / _FOLDER / _name(datetime.now())
        self._lock = _lock_of(self._path)
        self.writer: Runner[object] = Runner("autosave", self)
        self.writer.finished.connect(lambda task: self.failed.emit(task.error) if task.error else None)

    def keep(self, session: Session | None) -> None:
        """Save in the background; None discards. If they come faster than the disk takes them, the newest wins."""
        self.writer.start(lambda task: None if task.stopping.is_set() else self._write(session))

    def set_aside(self, session: Session) -> None:
        """Save at once in a file of its own, which is offered like that of a window that has closed."""
        try:
            save_session(session, own_folder(_FOLDER) / _name(datetime.now()))
        except InputError as error:
            self.failed.emit(error)

    def close(self, session: Session | None) -> None:
        """Save for the last time, and let other windows have the file. Raises InputError."""
        self.writer.abandon()
        self.writer.wait()
        self._write(session)
        self._lock.unlock()

    def _write(self, session: Session | None) -> None:
        if session:
            own_folder(_FOLDER)
            self._lock.tryLock(0)
            save_session(session, self._path)
        elif self._path.exists():
            self._path.unlink()


def kept() -> list[Path]:
    """The files of windows that no longer run, newest first."""
    for old in user_folder() / f"last{SESSION_ENDING}", *user_folder().glob("recovery/*/unsaved.srop"):  # of 1.0
        with suppress(OSError, InputError):
            name = _name(datetime.fromtimestamp(old.stat().st_mtime))
            replace_file(old, own_folder(_FOLDER) / name)
    paths = sorted((user_folder() / _FOLDER).glob(f"[!.]*{SESSION_ENDING}"), reverse=True)
    return [
        path for path in paths if (lock := _lock_of(path)).tryLock(0) or lock.error() != lock.LockError.LockFailedError
    ]


def take_unoffered() -> list[Path]:
    """Those that were never offered, which now count as offered. Only files that were offered before can expire."""
    paths, offered = kept(), listed(remembered(), "offered", str)
    for path in [path for path in paths if path.name in offered][MOST_KEPT:]:
        with suppress(OSError):
            path.unlink()
    if fresh := [path for path in paths if path.name not in offered]:
        remember(offered=[path.name for path in paths])
    return fresh


def described(path: Path) -> str:
    """When it was last written, and of which frames."""
    try:
        return f"{datetime.fromtimestamp(path.stat().st_mtime):%Y-%m-%d %H:%M}  {one_line(source_of(path))[:60]}"
    except (OSError, InputError):
        return f"{path.name} (damaged)"


def _name(when: datetime) -> str:
    return f"{when:%Y-%m-%d %H%M%S.%f} {secrets.token_hex(2)}{SESSION_ENDING}"


def _lock_of(path: Path) -> QLockFile:
    lock = QLockFile(f"{path}.lock")
    lock.setStaleLockTime(0)  # stale only when its process has gone, however old
    return lock
