"""What a batch has finished, kept on disk: an interrupted run resumes from it, and memory does not grow."""

import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from srop_core.batch.job import MAPS, SUMMARY, Job, Outcome, Task
from srop_core.errors import InputError
from srop_core.io.text import strict_json

JOURNAL = ".srop-batch.sqlite"
_FORMAT = 1


class OtherResults(InputError):
    """The results folder holds results that this job would replace."""


class Journal:
    """Holds the results folder for one run: a second run into it is refused."""

    def __init__(self, job: Job, restart: bool) -> None:
        self._job = job
        path = job.folder / JOURNAL
        occupied = (job.folder / SUMMARY).exists() or any((job.folder / MAPS).glob("*"))
        self._base = sqlite3.connect(path, timeout=0, isolation_level=None)
        try:
            self._base.executescript(
                """PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS job (fingerprint);
                CREATE TABLE IF NOT EXISTS done (path, step, stamp, steps, verdict, row, PRIMARY KEY (path, step));
                COMMIT;"""
            )
            fingerprint = f"{_FORMAT} {job.fingerprint()}"
            if restart or self._base.execute("SELECT fingerprint FROM job").fetchone() != (fingerprint,):
                solved = self._base.execute("SELECT 1 FROM done WHERE verdict != 'skipped'").fetchone()
                known = self._base.execute("SELECT 1 FROM job").fetchone()
                if not restart and (solved if known else occupied):
                    raise OtherResults(
                        f"{job.folder} holds the results of other settings: choose another folder, "
                        "or replace them with --restart."
                    )
                self._base.executescript("BEGIN; DELETE FROM done; DELETE FROM job; COMMIT;")
                self._base.execute("INSERT INTO job VALUES (?)", [fingerprint])
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._base.close()

    def known_steps(self, task: Task) -> int | None:
        """How many measurements the file holds, if it was solved before and has not changed since."""
        self._base.execute(
            "DELETE FROM done WHERE path = ? AND (stamp != ? OR verdict = 'skipped')", [_key(task), task.stamp]
        )
        return self._base.execute("SELECT max(steps) FROM done WHERE path = ?", [_key(task)]).fetchone()[0]

    def verdict(self, task: Task) -> str | None:
        """That of a measurement which is done, and whose exports are all there."""
        query = "SELECT steps, verdict FROM done WHERE path = ? AND step = ?"
        found = self._base.execute(query, [_key(task), task.step]).fetchone()
        return found[1] if found and all(path.exists() for path in self._job.exports(task, found[0])) else None

    def add(self, outcome: Outcome) -> None:
        task, row = outcome.task, outcome.row
        values = [_key(task), task.step, task.stamp, outcome.steps, row["verdict"], strict_json(row)]
        self._base.execute("INSERT OR REPLACE INTO done VALUES (?, ?, ?, ?, ?, ?)", values)

    def rows(self, task: Task) -> Iterator[dict[str, Any]]:
        for (row,) in self._base.execute("SELECT row FROM done WHERE path = ? ORDER BY step", [_key(task)]):
            yield json.loads(row)


def _key(task: Task) -> str:
    return ascii(task.name)
