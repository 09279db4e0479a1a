"""Runs a batch: hands out the tasks, keeps the journal and writes the summary."""

import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from srop_core.batch.job import MAPS, SUMMARY, Job, Outcome, Task, first_tasks
from srop_core.batch.journal import JOURNAL, Journal
from srop_core.batch.workers import Workers, core_count
from srop_core.errors import InputError
from srop_core.io.atomic import atomic_path, check_writable
from srop_core.io.text import write_table
from srop_core.optics.geometry import Geometry

_SUMMARY_EVERY_S = 10


@dataclass
class Progress:
    """`total` grows as time series are opened. `verdicts` counts good, doubtful, bad and skipped."""

    total: int
    resumed: int = 0
    verdicts: Counter[str] = field(default_factory=Counter)
    started_s: float = field(default_factory=monotonic)

    @property
    def done(self) -> int:
        return self.verdicts.total()

    def tally(self, running: bool = True) -> str:
        counts = [f"{self.verdicts[key]} {key}" for key in ("good", "doubtful", "bad", "skipped") if self.verdicts[key]]
        text = f"{self.done} of {self.total}" + (f": {', '.join(counts)}" if counts else "")
        if running and self.resumed < self.done < self.total:
            left_s = (monotonic() - self.started_s) / (self.done - self.resumed) * (self.total - self.done)
            text += f"; about {left_s:.0f} s left" if left_s < 120 else f"; about {left_s / 60:.0f} min left"
        return text


def run_batch(
    inputs: Iterable[Path],
    job: Job,
    report: Callable[[Progress, Outcome | None], object] = lambda progress, outcome: None,
    cancelled: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    restart: bool = False,
) -> Progress:
    """Solve every measurement in the files and folders that is not yet done. The summary is written however it ends."""
    Geometry.of(job.setup)
    files = first_tasks(inputs, job)
    try:
        job.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{job.folder} cannot be made a folder ({error.strerror}): choose another.") from None
    check_writable(job.folder / SUMMARY)
    try:
        with closing(Journal(job, restart)) as journal:
            run = _Run(job, files, journal)
            try:
                with closing(Workers(job, workers or core_count())) as pool:
                    run.solve(pool, report, cancelled)
            finally:
                run.tidy()
                run.write_summary()
    except sqlite3.Error as error:
        if "locked" in str(error):
            raise InputError(
                f"Another batch is writing to {job.folder}: wait for it, or choose another folder."
            ) from None
        cure = "free some disk space, or delete it to start afresh"
        raise InputError(f"{job.folder / JOURNAL} cannot be used ({error}): {cure}.") from None
    return run.progress


class _Run:
    def __init__(self, job: Job, files: list[Task], journal: Journal) -> None:
        self._job, self._files, self._journal = job, files, journal
        self.progress = Progress(total=len(files))
        self._unopened: set[str] = set()
        self._queues: deque[Iterator[Task]] = deque()
        for task in files:
            steps = journal.known_steps(task)
            if steps is None:
                self._unopened.add(task.name)
            self.progress.total += (steps or 1) - 1
            self._queues.append(self._pending(task, range(steps or 1)))

    def solve(
        self, pool: Workers, report: Callable[[Progress, Outcome | None], object], cancelled: Callable[[], bool]
    ) -> None:
        summary_due_s = monotonic() + _SUMMARY_EVERY_S
        while (self._queues or pool.busy) and not cancelled():
            while self._queues and pool.have_room:
                if task := next(self._queues[0], None):
                    pool.give(task)
                else:
                    self._queues.popleft()
            report(self.progress, None)
            for outcome in pool.outcomes(timeout_s=0.1) if pool.busy else ():
                self._record(outcome)
                report(self.progress, outcome)
            if (start_s := monotonic()) > summary_due_s:
                with suppress(InputError):  # on Windows, while a spreadsheet has it open
                    self.write_summary()
                summary_due_s = monotonic() + _SUMMARY_EVERY_S + 50 * (monotonic() - start_s)  # a long one, less often

    def write_summary(self) -> None:
        columns = self._job.columns
        rows = (map(row.get, columns) for task in self._files for row in self._journal.rows(task))
        with atomic_path(self._job.folder / SUMMARY) as draft:
            write_table(draft, columns, rows)

    def tidy(self) -> None:
        """Remove the drafts of workers that were stopped in mid-write."""
        for draft in (self._job.folder / MAPS).rglob(".part-*"):
            with suppress(OSError):
                draft.unlink()

    def _pending(self, first: Task, steps: range) -> Iterator[Task]:
        for step in steps:
            task = first._replace(step=step)
            if verdict := self._journal.verdict(task):
                self.progress.resumed += 1
                self.progress.verdicts[verdict] += 1
            else:
                yield task

    def _record(self, outcome: Outcome) -> None:
        if outcome.stops:
            raise InputError(outcome.row["reasons"])
        self._journal.add(outcome)
        self.progress.verdicts[outcome.row["verdict"]] += 1
        if outcome.task.name in self._unopened:  # only now is it known how many measurements the file holds
            self._unopened.remove(outcome.task.name)
            self.progress.total += outcome.steps - 1
            self._queues.appendleft(self._pending(outcome.task, range(1, outcome.steps)))
