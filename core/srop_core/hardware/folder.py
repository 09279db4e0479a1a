"""A folder into which any camera's software saves frames."""

import heapq
import zlib
from collections import deque
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from time import monotonic, sleep, time

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.changes import PATIENCE_S, Changes, Stamp, WriteMonitor, is_text, shared_copy
from srop_core.hardware.contract import LEAST_REGION_PX, FailedFrame, FailedOldFrame, Frame, Source
from srop_core.io.calibration import check_flat_rows
from srop_core.io.images import ENDINGS, Choice, open_frames
from srop_core.settings import Setup, SetupArrays

POLL_S = 0.008  # a file must also stay unchanged for this long
RETRY_S = 0.1
TRIED_FILES = 4
SAVING_S = 600.0  # someone may have to walk to the camera's program and press Save
FILES_UNDER_WAY = 2  # of a program that saves by itself: one is being exposed, and one written
LARGEST_COPY_BYTES = 2**26  # a larger file is a recording, whose last frame is read sooner than all are copied


@dataclass
class _Candidate:
    stamp: Stamp
    since_s: float  # when it was first seen in this state
    due_s: float
    old: bool = False  # it was there at the start


class WatchedFolder(Source):
    """Delivers the newest whole file, once. `place` is a folder, or a folder and a pattern such as `DIR/psf*.tif`.

    A file is new if it is seen to arrive or change. Its date only orders it, since copies and shares have any dates.
    """

    timeout_s = SAVING_S

    def __init__(self, place: str | Path, choice: Choice | None = None) -> None:
        self._choice = choice or Choice()
        self._setup: Setup | None = None
        self.folder, self._pattern = Path(place).expanduser(), "*"
        if not self.folder.is_dir() and any(mark in self.folder.name for mark in "*?"):
            self.folder, self._pattern = self.folder.parent, self.folder.name
        self.name = f"The folder {self.folder}"
        # What was seen outlives `close`, so a folder that comes back brings no old frames with it.
        self._changes, self._started = Changes(self.folder, self._wanted), False
        self._waiting: dict[str, _Candidate] = {}
        self._existing: dict[str, tuple[int, int]] = {}  # the time and size of each file at the start
        self._latest_ns = 0
        self._delivered: deque[Stamp] = deque(maxlen=64)
        self._last_name, self._last_sum, self._writes = "", 0, WriteMonitor()

    def suited(self, setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
        self._setup = setup
        return super().suited(setup, arrays)

    def watches(self, path: Path) -> bool:
        return path.resolve().parent == self.folder.resolve() and self._wanted(path.name)

    def open(self) -> None:
        self._look()

    def read(self, timeout_s: float) -> Frame | None:
        deadline_s = monotonic() + timeout_s
        while True:
            self._look()
            for name in self._newest_waiting():
                if name in self._waiting and (frame := self._try(name)):  # a repeat drops the older ones too
                    return frame
            if monotonic() >= deadline_s:
                return None
            sleep(POLL_S)

    def grab(self, ending: Event) -> Array:
        """The next file to arrive. Several that came unasked show that the camera's program saves by itself."""
        self._look()
        unasked, self._waiting = sum(not candidate.old for candidate in self._waiting.values()), {}
        if unasked > 1 and not self.queued_frames:
            self.queued_frames = FILES_UNDER_WAY
            for _ in range(FILES_UNDER_WAY):
                super().grab(ending)
        return super().grab(ending)

    def _wanted(self, name: str) -> bool:
        name = name.lower()
        return name.endswith(ENDINGS) and name[0] not in ".~" and fnmatch(name, self._pattern.lower())

    def _order(self, name: str) -> tuple[bool, int, int, str]:
        candidate = self._waiting[name]
        return not candidate.old, candidate.stamp.modified_ns, len(name), name  # "frame 10" follows "frame 9"

    def _newest_waiting(self) -> list[str]:
        return heapq.nlargest(TRIED_FILES, self._waiting, key=self._order)

    def _look(self) -> None:
        try:
            added, rewritten, renamed = self._changes.poll()
        except OSError as error:
            raise InputError(f"{self.name} cannot be read ({error.strerror}): check its name and its drive.") from None
        stamps, now_s = self._changes.stamps, monotonic()
        self._waiting = {renamed.get(name, name): candidate for name, candidate in self._waiting.items()}
        # The sweep of old files is slow, and may find a rewrite only after newer frames have come.
        added += [name for name in rewritten if name == self._last_name or stamps[name].modified_ns >= self._latest_ns]
        for name in added:
            if self._existing.get(name) != stamps[name][:2]:  # a share that drops out brings its old files back
                self._waiting[name] = _Candidate(stamps[name], now_s, now_s + POLL_S, old=not self._started)
        if not self._started:
            self._waiting, self._started = {name: self._waiting[name] for name in self._newest_waiting()}, True
            self._existing = {name: stamp[:2] for name, stamp in stamps.items()}

    def _try(self, name: str) -> Frame | None:
        candidate, now_s = self._waiting[name], monotonic()
        if now_s < candidate.due_s or not self._unchanged(name):
            return None
        age_s = max(0, time() - candidate.stamp.modified_ns / 1e9) if candidate.old else 0
        patient = now_s - candidate.since_s + age_s < PATIENCE_S
        candidate.due_s = now_s + RETRY_S
        try:
            counts, ended = self._load(name, patient)
        except (InputError, OSError) as error:
            if not self._unchanged(name) or patient:
                return None
            del self._waiting[name]
            raise (FailedOldFrame if candidate.old else FailedFrame)(str(error)) from None
        if counts is None or (patient and self._writes.unfinished(name, candidate.stamp, counts, ended)):
            return None

        checksum, order, waiting = zlib.crc32(counts.data), self._order(name), len(self._waiting)
        repeated = candidate.stamp in self._delivered or (name, checksum) == (self._last_name, self._last_sum)
        self._delivered.append(candidate.stamp)
        self._waiting = {other: held for other, held in self._waiting.items() if self._order(other) > order}
        self._last_name, self._last_sum = name, checksum
        self._writes.accept(name, counts, ended)
        if candidate.old:
            return None if repeated else Frame(counts, name, 0, candidate.since_s - age_s, existing=True)
        self._latest_ns = candidate.stamp.modified_ns
        return None if repeated else Frame(counts, name, waiting - len(self._waiting) - 1, candidate.since_s)

    def _unchanged(self, name: str) -> bool:
        """If it has changed, its wait starts again."""
        if (candidate := self._waiting.get(name)) is None:
            return False
        if (stamp := self._changes.stamp(name)) is None:
            # A rename shows in the next listing, so keep its place for a while.
            candidate.due_s = monotonic() + RETRY_S
            if name not in self._changes.stamps:
                del self._waiting[name]
        elif stamp != candidate.stamp:
            self._waiting[name] = _Candidate(stamp, monotonic(), monotonic() + POLL_S)
        return stamp == candidate.stamp

    def _load(self, name: str, patient: bool) -> tuple[Array | None, bool]:
        """The file's last frame, or None if it changed meanwhile; and False for text whose last line is open."""
        path = self.folder / name
        # A copy is decoded: text may be rewritten faster than it is parsed, and on Windows a file that is held open
        # makes the camera's next save fail.
        if self._waiting[name].stamp.size <= LARGEST_COPY_BYTES:
            with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                copy = shared_copy(path, Path(scratch, name))
                if not self._unchanged(name):
                    return None, False
                try:
                    return self._last_frame(copy), not is_text(name) or b"\n" in copy.read_bytes()[-2:]
                except InputError:
                    if patient:  # else it may need the files beside it, or the message its real name
                        raise
        counts = self._last_frame(path)
        return counts if self._unchanged(name) else None, True

    def _last_frame(self, path: Path) -> Array:
        with open_frames(path, self._choice) as stack:
            if min(stack.shape[1:]) < LEAST_REGION_PX:  # such as a note of the exposure, saved beside each frame
                raise InputError(f"{path} is too small to be a frame: leave it out with a pattern such as *.tif.")
            if self._setup:
                check_flat_rows(stack, self._setup)
            return stack.read([len(stack) - 1])[0]
