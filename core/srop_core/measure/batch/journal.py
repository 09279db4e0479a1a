"""A results folder: a name for each file, old results set aside, and the journal that a run resumes from."""

import json
import re
import sqlite3
from ast import literal_eval
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from srop_core.errors import InputError
from srop_core.io.atomic import atomic_path, check_writable, replace_file
from srop_core.io.export import FORMATS
from srop_core.io.kinds import SIDECAR_ENDING
from srop_core.io.names import natural_order
from srop_core.measure.batch.job import MAPS, SUMMARY, Job, Outcome, Task, fingerprint
from srop_core.report.table import Row, put_table
from srop_core.text import strict_json
from srop_core.version import __version__

JOURNAL, EARLIER = ".srop-batch.sqlite", "earlier"
_FORMAT = 3  # 1 had no table of files; 1 and 2 knew a file by its size and time
# Each row is stamped with this. Another release may measure or decide otherwise, so its rows are never resumed.
_RELEASE = f"{_FORMAT} {__version__}"
_TABLES = """
    PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS job (fingerprint);
    CREATE TABLE IF NOT EXISTS files (path PRIMARY KEY, stem, source, stamp);
    CREATE TABLE IF NOT EXISTS done (path, step, stamp, steps, verdict, row, PRIMARY KEY (path, step));
    COMMIT;"""
_ENDINGS = (*FORMATS, ".bmp" + SIDECAR_ENDING)
_OF_A_SERIES = re.compile(rf"\d{{6,}}({'|'.join(map(re.escape, _ENDINGS))})")


class Entry(NamedTuple):
    """A file that has rows in the summary."""

    name: str
    stem: str
    source: str  # its path; empty in a journal of format 1
    digest: str  # of its content; in journals of formats 1 and 2, its size and time


def named(tasks: list[Task], entries: list[Entry]) -> list[Task]:
    """The tasks, each under the name and stem that its file has or gets in this results folder."""
    known = _recognised(tasks, entries)
    homes = {Path(entry.source).parent: PurePosixPath(entry.name).parent for entry in entries if entry.source}
    homes |= {path.parent: PurePosixPath(entry.name).parent for path, entry in known.items()}
    names, stems = {entry.name.casefold() for entry in entries}, {entry.stem.casefold() for entry in entries}
    strangers = [task for task in tasks if task.path.parent not in homes]
    folder = _folder_for(strangers, names, stems)

    def placed(task: Task) -> Task:
        if entry := known.get(task.path):
            return task._replace(name=entry.name, stem=entry.stem)
        home = homes.get(task.path.parent, folder / PurePosixPath(task.name).parent)
        name = _claimed(names, _numbered((home / task.path.name).as_posix()))
        stem = (home / PurePosixPath(task.stem).name).as_posix()
        return task._replace(name=name, stem=_claimed(stems, _numbered(name if stem.casefold() in stems else stem)))

    return [placed(task) for task in tasks]


def _recognised(tasks: list[Task], entries: list[Entry]) -> dict[Path, Entry]:
    """By its path; or, for a file that has moved, by its name and content."""
    by_source = {entry.source: entry for entry in entries}
    known = {task.path: by_source[str(task.path)] for task in tasks if str(task.path) in by_source}
    claimed = set(known.values())
    others: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry not in claimed:
            others[PurePosixPath(entry.name).name, entry.digest].append(entry)
    for task in tasks:
        if task.path in known or not task.digest:
            continue
        alike = others[task.path.name, task.digest] + others[task.path.name, _size_and_time(task.path)]
        for entry in sorted(alike, key=lambda entry: entry.name != task.name):
            if not entry.source or not Path(entry.source).exists() or task.path.samefile(entry.source):
                known[task.path] = entry
                others[task.path.name, entry.digest].remove(entry)
                break
    return known


def _size_and_time(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _folder_for(tasks: list[Task], names: set[str], stems: set[str]) -> PurePosixPath:
    """If one name is taken, all files of the batch go below their own folder's name, and so stay together."""

    def free(folder: PurePosixPath) -> bool:
        return not any(
            str(folder / task.name).casefold() in names or str(folder / task.stem).casefold() in stems for task in tasks
        )

    if free(PurePosixPath()):
        return PurePosixPath()
    root = tasks[0].path.parents[tasks[0].name.count("/")]
    return next(filter(free, map(PurePosixPath, _numbered(root.name or "frames"))))


def _numbered(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name} ({number})" for number in count(2))


def _claimed(taken: set[str], choices: Iterable[str]) -> str:
    choice = next(choice for choice in choices if choice.casefold() not in taken)
    taken.add(choice.casefold())
    return choice


class OtherResults(InputError):
    """The results folder holds results that this job would replace."""


@contextmanager
def held(job: Job, restart: bool) -> Iterator["Journal"]:
    """The results folder for one run: a second run into it is refused. The summary is written however it ends."""
    try:
        job.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{job.folder} cannot be made a folder ({error.strerror}): choose another.") from None
    check_writable(job.folder / SUMMARY)
    try:
        with closing(sqlite3.connect(job.folder / JOURNAL, timeout=0)) as base:
            journal = Journal(job, base, restart)
            try:
                yield journal
            finally:
                journal.tidy()
                journal.write_summary()
    except sqlite3.Error as error:
        text = f"{job.folder / JOURNAL} cannot be used ({error}): free some disk space, or delete it to start afresh."
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            text = f"Another batch is writing to {job.folder}: wait for it, or choose another folder."
        raise InputError(text) from None


class Journal:
    """What a results folder holds, by each file's name in the summary.

    Names and paths are stored as Python literals in ASCII, since a file's name need not be valid Unicode.
    """

    def __init__(self, job: Job, base: sqlite3.Connection, restart: bool) -> None:
        self._job, self._base, self._maps = job, base, job.folder / MAPS
        self.earlier: Path | None = None  # where results were set aside, if any were
        base.executescript(_TABLES)
        folder, digest = job.folder, fingerprint(job)
        stored = base.execute("SELECT fingerprint FROM job").fetchone()
        release, _, stored_digest = stored[0].rpartition(" ") if stored else (_RELEASE, "", "")
        version = release.partition(" ")[0]
        if version not in map(str, range(1, _FORMAT + 1)):
            raise InputError(f"{folder} holds the results of a newer SROP: choose another folder, or update SROP.")
        afresh = restart or (release == _RELEASE and stored_digest != digest)
        solved = base.execute("SELECT 1 FROM done WHERE verdict != 'skipped'").fetchone()
        strangers = [folder / SUMMARY] if (folder / SUMMARY).exists() and not stored else []
        if afresh and not restart and (solved if stored else strangers or any(self._maps.glob("*"))):
            cure = "choose another folder, or replace them with --restart"
            raise OtherResults(f"{folder} holds the results of other settings: {cure}.")
        with self._changing():
            if version == "1":
                self._store(self._entries_of_format_1())
            if afresh:  # only what the journal vouches for is deleted
                for path in (path for entry in self._entries() for path in self._exports(entry.stem)):
                    path.unlink()
                self._set_aside(strangers + [path for path in self._maps.rglob("[!.]*") if path.is_file()])
                base.execute("DELETE FROM done")
                base.execute("DELETE FROM files")
            base.execute("DELETE FROM job")
            base.execute("INSERT INTO job VALUES (?)", [f"{_RELEASE} {digest}"])

    def enter(self, tasks: list[Task]) -> list[Task]:
        """The tasks under their names in this folder. Whatever they would overwrite is set aside."""
        entries = {entry.name: entry for entry in self._entries()}
        tasks, solved = named(tasks, list(entries.values())), self._names("verdict != 'skipped'")
        current = entries.keys() - self._names("stamp != ?", _RELEASE)
        fresh = [task for task in tasks if task.name not in current or entries[task.name].digest != task.digest]
        # A bad file is tried again, and leaves no row behind if it has been taken away.
        gone = {name for name, entry in entries.items() if not (entry.source and Path(entry.source).exists())}
        with self._changing():
            if outdated := [entries[task.name] for task in fresh if task.name in solved]:
                self._write_summary(self._earlier_folder(), outdated)
            for task in fresh:
                self._set_aside(self._exports(task.stem))
                self._base.execute("DELETE FROM done WHERE path = ?", [ascii(task.name)])
            for name in gone - solved | {task.name for task in tasks}:
                self._base.execute("DELETE FROM done WHERE path = ? AND verdict = 'skipped'", [ascii(name)])
            self._store(Entry(task.name, task.stem, str(task.path), task.digest) for task in tasks)
        return tasks

    def steps(self, task: Task) -> int | None:
        """How many measurements the file holds, if it was solved before."""
        return self._base.execute("SELECT max(steps) FROM done WHERE path = ?", [ascii(task.name)]).fetchone()[0]

    def row(self, task: Task) -> Row | None:
        """That of a measurement which is done, and whose exports are all there."""
        query = "SELECT steps, row FROM done WHERE path = ? AND step = ?"
        found = self._base.execute(query, [ascii(task.name), task.step]).fetchone()
        return json.loads(found[1]) if found and all(map(Path.exists, self._job.exports(task, found[0]))) else None

    def add(self, outcome: Outcome) -> None:
        """Once this returns, the row outlasts a crash."""
        task, row = outcome.task, outcome.row
        values = [ascii(task.name), task.step, _RELEASE, outcome.steps, row["verdict"], strict_json(row)]
        with self._base:
            self._base.execute("INSERT OR REPLACE INTO done VALUES (?, ?, ?, ?, ?, ?)", values)

    def count_other_rows(self, tasks: list[Task]) -> int:
        """Of files that are not among these."""
        own = {ascii(task.name) for task in tasks}
        return sum(path not in own for (path,) in self._base.execute("SELECT path FROM done"))

    def write_summary(self) -> None:
        """Of every batch into this folder."""
        self._write_summary(self._job.folder, self._entries())

    def tidy(self) -> None:
        """Remove the drafts of workers that were stopped in mid-write, and folders that are empty."""
        for path in sorted(self._maps.rglob("*"), reverse=True):
            with suppress(OSError):
                if path.name.startswith(".part-"):
                    path.unlink()
                elif path.is_dir():
                    path.rmdir()

    def _write_summary(self, folder: Path, entries: list[Entry]) -> None:
        columns, by_name = self._job.columns, {Path(entry.name): entry for entry in entries}
        rows = (map(row.get, columns) for name in natural_order(by_name) for row in self._rows(by_name[name]))
        with atomic_path(folder / SUMMARY) as draft, draft.open("wb") as file:
            put_table(file, columns, rows)

    def _rows(self, entry: Entry) -> Iterator[Row]:
        query = "SELECT row, stamp FROM done WHERE path = ? ORDER BY step"
        for text, release in self._base.execute(query, [ascii(entry.name)]):
            row = json.loads(text) | {"folder": entry.source and str(Path(entry.source).parent)}
            if release != _RELEASE:
                said = f", which said {row['conformity']}" if row.get("conformity") else ""
                row["reasons"] = f"Solved by another release{said}: run its batch again. {row['reasons']}".rstrip()
                row["conformity"] = "undecided" if said else None
            yield row

    def _exports(self, stem: str) -> list[Path]:
        """Those of one file, in any format."""
        series = [path for path in (self._maps / stem).glob("*") if _OF_A_SERIES.fullmatch(path.name)]
        return series + [path for ending in _ENDINGS if (path := self._maps / (stem + ending)).is_file()]

    def _earlier_folder(self) -> Path:
        if self.earlier is None:
            names = _numbered(f"{datetime.now():%Y-%m-%d %H%M%S}")
            self.earlier = next(path for name in names if not (path := self._job.folder / EARLIER / name).exists())
            self.earlier.mkdir(parents=True)
        return self.earlier

    def _set_aside(self, paths: Iterable[Path]) -> None:
        for path in paths:
            target = self._earlier_folder() / path.relative_to(self._job.folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, target)

    def _entries_of_format_1(self) -> Iterator[Entry]:
        for path, stamp in self._base.execute("SELECT path, max(stamp) FROM done GROUP BY path").fetchall():
            name = literal_eval(path)
            # The exports kept the file's ending only where two files differed in nothing else.
            yield Entry(name, name if self._exports(name) else str(PurePosixPath(name).with_suffix("")), "", stamp)

    def _entries(self) -> list[Entry]:
        return [Entry(*map(literal_eval, row)) for row in self._base.execute("SELECT * FROM files")]

    def _store(self, entries: Iterable[Entry]) -> None:
        rows = [list(map(ascii, entry)) for entry in entries]
        self._base.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?)", rows)

    def _names(self, condition: str, *values: str) -> set[str]:
        """Of the files that have such a row."""
        query = f"SELECT DISTINCT path FROM done WHERE {condition}"
        return {literal_eval(path) for (path,) in self._base.execute(query, values)}

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """One transaction, in which files are moved too."""
        try:
            with self._base:
                yield
        except OSError as error:
            name, cure = error.filename or self._job.folder, "close the program that has it open, or choose another"
            raise InputError(f"{name} cannot be replaced ({error.strerror}): {cure} results folder.") from None
