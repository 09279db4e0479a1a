"""Runs a batch: hands out the tasks, keeps the journal and writes the summary."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from srop_core.errors import InputError
from srop_core.measure.batch.job import Job, Measurer, Outcome, Task, check_restartable, content_digest, first_tasks
from srop_core.measure.batch.journal import Journal, held
from srop_core.optics.geometry import check_optics
from srop_core.result import Conformity, overall
from srop_core.workers import Pool, core_count

_SUMMARY_EVERY_S = 10


@dataclass
class Progress:
    """`total` grows as time series are opened. `verdicts` counts good, doubtful, bad and skipped."""

    total: int
    resumed: int = 0
    other_rows: int = 0  # of the summary, from batches of other files
    earlier: Path | None = None  # where the results that would have been overwritten went
    verdicts: Counter[str] = field(default_factory=Counter)
    conformities: Counter[Conformity] = field(default_factory=Counter)  # empty without limits
    started_s: float = field(default_factory=monotonic)

    @property
    def done(self) -> int:
        return self.verdicts.total()

    @property
    def conformity(self) -> Conformity | None:
        """Of the whole batch. A measurement that was skipped or is not yet done leaves it undecided."""
        open_ended = self.conformities and self.conformities.total() < self.total
        return overall([*self.conformities, "undecided" if open_ended else None])

    def count(self, verdict: str, conformity: Conformity | None) -> None:
        """One more measurement."""
        self.verdicts[verdict] += 1
        self.conformities.update([conformity] if conformity else [])

    def tally(self, running: bool = True) -> str:
        """The counts in words and, while it is `running`, the time that is left."""
        counts = [f"{self.verdicts[key]} {key}" for key in ("good", "doubtful", "bad", "skipped") if self.verdicts[key]]
        text = f"{self.done} of {self.total}" + (f": {', '.join(counts)}" if counts else "")
        if self.conformities:
            parts = self.conformities + Counter({"undecided": self.verdicts["skipped"]})
            text += "; parts: " + ", ".join(f"{count} {key}" for key, count in sorted(parts.items()))
        if running and self.resumed < self.done < self.total:
            left_s = (monotonic() - self.started_s) / (self.done - self.resumed) * (self.total - self.done)
            text += f"; about {left_s:.0f} s left" if left_s < 120 else f"; about {left_s / 60:.0f} min left"
        return text

    def remarks(self) -> list[str]:
        """What became of the results that the folder held already."""
        rows = f"{self.other_rows} row{'s' * (self.other_rows > 1)}"
        remarks = [f"The summary also keeps {rows} of other batches."] * bool(self.other_rows)
        return remarks + [f"Earlier results that were in the way are now in {self.earlier}."] * bool(self.earlier)


def run_batch(
    inputs: Iterable[Path],
    job: Job,
    report: Callable[[Progress, Outcome | None], object] = lambda progress, outcome: None,
    cancelled: Callable[[], bool] = lambda: False,
    workers: int | None = None,
    restart: bool = False,
) -> Progress:
    """Solve every measurement in the files and folders that is not yet done. The summary is written however it ends."""
    check_optics(job.setup)
    files = first_tasks(inputs, job)
    if restart:
        check_restartable(job)
    for place, task in enumerate(files):
        if cancelled():
            return Progress(len(files))
        files[place] = task._replace(digest=content_digest(task.path))
    with held(job, restart) as journal, closing(Pool(Measurer(job), workers or core_count())) as pool:
        files = journal.enter(files)
        progress = Progress(0, other_rows=journal.count_other_rows(files), earlier=journal.earlier)
        tasks, summary_due_s = list(_undone(files, journal, progress)), monotonic() + _SUMMARY_EVERY_S
        report(progress, None)
        while tasks:  # only a file's first measurement shows how many it holds: the rest make a second round
            due, tasks = tasks, []
            for task, answer in pool.map(due, cancelled):
                outcome = Outcome.skipped(task, 1, str(answer)) if isinstance(answer, InputError) else answer
                if outcome.stops:
                    raise InputError(outcome.row["reasons"])
                if not (task.step or journal.steps(task)):
                    tasks += [task._replace(step=step) for step in range(1, outcome.steps)]
                    progress.total += outcome.steps - 1
                journal.add(outcome)
                progress.count(outcome.row["verdict"], outcome.row.get("conformity"))
                report(progress, outcome)
                if (start_s := monotonic()) > summary_due_s:
                    with suppress(InputError):  # on Windows, while a spreadsheet has it open
                        journal.write_summary()
                    summary_due_s = monotonic() + _SUMMARY_EVERY_S + 50 * (monotonic() - start_s)  # if long, less often
    return progress


def _undone(files: list[Task], journal: Journal, progress: Progress) -> Iterator[Task]:
    """The measurements that the files are known to hold. Those that are done are only counted."""
    for task in (file._replace(step=step) for file in files for step in range(journal.steps(file) or 1)):
        progress.total += 1
        if row := journal.row(task):
            progress.resumed += 1
            progress.count(row["verdict"], row.get("conformity"))
        else:
            yield task
