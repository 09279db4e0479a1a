"""What a batch is to do, the digest of all that decides its results, and the work on one measurement."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srop_core.errors import InputError
from srop_core.io.calibration import check_flat_rows
from srop_core.io.export import FORMATS, ExportOptions, check_format, export
from srop_core.io.images import ENDINGS, Choice, FrameStack, open_frames
from srop_core.io.names import natural_order
from srop_core.io.session import STORED_KEYS, fields_by_key
from srop_core.io.setup_file import named_files, without_files
from srop_core.io.tables import figure_row
from srop_core.measure.retrieve import Retrieval
from srop_core.report.beam import beam_columns
from srop_core.report.table import Row
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays
from srop_core.text import reading
from srop_core.workers import cause_of

SUMMARY, MAPS = "summary.csv", "maps"
_FIGURES = ("verdict", "rms_rad", "pv_rad", "strehl", "sign_verified", "method", "iterations", "seconds")
# After the columns of release 1.0, which keep their places.
_LATER = (
    *("conformity", "unmet_limits", "error_rad", "rms_error_rad", "strehl_error", "strehl_at_best_focus"),
    *("band_cycles", "pvr_rad", "pv_error_rad", "slope_urad", "surface_rms_nm", "surface_pv_nm", "focal_shift_um"),
    *("pointing_x_urad", "pointing_y_urad", "fwhm_x", "fwhm_y", "radius_80", "shape", "calibrated_on"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """Results go to `folder`: the summary, and under `maps` an export for each of `endings`."""

    setup: Setup
    folder: Path
    arrays: SetupArrays = field(default_factory=SetupArrays)
    endings: tuple[str, ...] = (".tif",)
    options: ExportOptions = field(default_factory=ExportOptions)
    choice: Choice = field(default_factory=Choice)

    def __post_init__(self) -> None:
        for ending in self.endings:
            if ending not in FORMATS:
                raise InputError(f"{ending} is no export format: choose among {', '.join(FORMATS)}.")
            check_format(ending, self.setup)

    @property
    def columns(self) -> list[str]:
        """Of the summary."""
        terms = (f"noll{noll}_rad" for noll in range(2, self.setup.solver.last_noll + 1))
        sigmas = (f"noll{noll}_sigma_rad" for noll in range(4, self.setup.solver.last_noll + 1))
        first = "file", "frame", *_FIGURES, "rms_nm", "defects", *terms, "reasons", "folder"
        return [*first, *_LATER, *sigmas, "at_best_focus", *beam_columns(self.setup)]

    def exports(self, task: "Task", steps: int) -> list[Path]:
        """A time series gets a folder, with a file for each measurement, named by its first frame."""
        name = task.stem if steps == 1 else f"{task.stem}/{task.step * len(self.setup.diversity.defocus):06d}"
        return [self.folder / MAPS / (name + ending) for ending in self.endings]


class Task(NamedTuple):
    """One measurement: the `step`th of its file."""

    path: Path
    name: str  # in the summary
    stem: str  # of its exports
    digest: str = ""  # of the file's content
    step: int = 0


class Outcome(NamedTuple):
    """A row of the summary, and how many measurements its file holds. `stops` is a failure to write."""

    task: Task
    steps: int
    row: Row
    stops: bool = False

    @property
    def place(self) -> str:
        return self.task.name + f", frame {self.row['frame']}" * (self.steps > 1)

    @classmethod
    def skipped(cls, task: Task, steps: int, reason: str, frame: int | None = None) -> "Outcome":
        return cls(task, steps, {"file": task.name, "frame": frame, "verdict": "skipped", "reasons": reason})


def check_restartable(job: Job) -> None:
    """Refuses a restart that would delete one of its own inputs."""
    maps = (job.folder / MAPS).resolve()
    for name in filter(None, [*named_files(job.setup).values(), job.options.slm.base_file]):
        if Path(name).resolve().is_relative_to(maps):
            raise InputError(f"{name} is among the results that a restart deletes: copy it elsewhere, and name that.")


def first_tasks(inputs: Iterable[Path], job: Job) -> list[Task]:
    """A task for each file, in natural order. A folder stands for its images, less those that the setup names."""
    spared = {Path(name).resolve() for name in named_files(job.setup).values()} | {(job.folder / SUMMARY).resolve()}
    found: list[Path] = []
    for path in inputs:
        with reading(path, "folder"):
            path.stat()
            if path.is_dir():
                images = (file for file in path.iterdir() if file.suffix.lower() in ENDINGS and not file.is_dir())
                found += [file for file in images if not file.name.startswith(".") and file.resolve() not in spared]
                if not found:
                    raise InputError(f"{path} holds no images: choose the folder that the frames are in.")
            else:
                found.append(path)
    paths = natural_order({Path(os.path.abspath(path)) for path in found})  # noqa: PTH100 - links keep their names
    maps = (job.folder / MAPS).resolve()
    for path in paths:
        if path.resolve().is_relative_to(maps) or path.resolve() == maps.with_name(SUMMARY):
            raise InputError(f"{path} lies where the results go, and could be lost: choose another results folder.")
    try:
        root = Path(os.path.commonpath([path.parent for path in paths]))
    except ValueError:
        raise InputError("The files are on different drives: run a batch for each drive.") from None
    names = [path.relative_to(root) for path in paths]
    stems = Counter(str(name.with_suffix("")).casefold() for name in names)
    tasks = []
    for path, name in zip(paths, names, strict=True):
        stem = name.with_suffix("") if stems[str(name.with_suffix("")).casefold()] == 1 else name
        tasks.append(Task(path, name.as_posix(), stem.as_posix()))
    return tasks


class Measurer:
    """Solves one task after another, and keeps a time series open between its frames."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._stack: FrameStack | None = None

    def __call__(self, task: Task) -> Outcome:
        job, steps, first = self._job, 1, None
        size = len(job.setup.diversity.defocus)
        try:
            stack = self._opened(task.path)
            stack.check_solvable()
            if len(stack) % size:
                raise InputError(
                    f"{task.path} has {len(stack)} frame{'s' * (len(stack) > 1)}, but the setup has {size} defocus "
                    "values: each file must hold whole focus stacks."
                )
            steps, first = len(stack) // size, task.step * size
            result = Retrieval(stack.read(range(first, first + size)), job.setup, job.arrays).run()
        except Exception as error:  # the rest of a series is still worth solving
            return Outcome.skipped(task, steps, cause_of(error), first)
        try:
            for path in job.exports(task, steps):
                path.parent.mkdir(parents=True, exist_ok=True)
                export(result, path, replace(job.options, source=task.name + f", frame {first}" * (steps > 1)))
        except (InputError, OSError) as error:
            unwritable = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
            return Outcome.skipped(task, steps, str(error), first)._replace(stops=unwritable)
        return Outcome(task, steps, {"file": task.name, "frame": first} | _row(result, stack.warnings))

    def _opened(self, path: Path) -> FrameStack:
        if self._stack is None or self._stack.paths != (path,):
            if self._stack is not None:
                self._stack.close()
            self._stack = open_frames(path, self._job.choice)
        check_flat_rows(self._stack, self._job.setup)
        return self._stack


def _row(result: Result, warnings: list[str]) -> dict[str, object]:
    return {
        **{key: getattr(result, key) for key in _FIGURES},
        **figure_row(result),
        "at_best_focus": result.at_best_focus,
        **{f"noll{term.noll}_sigma_rad": term.sigma_rad for term in result.zernike[3:]},
        **{f"noll{term.noll}_rad": term.rad for term in result.zernike},
        "reasons": " ".join([*(reason.text for reason in result.faults), *warnings]),
    }


def content_digest(path: Path) -> str:
    """Empty for a file that cannot be read; whoever opens it next says why."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def fingerprint(job: Job) -> str:
    """The files that the setup names count by what they hold, and a setting only once it leaves its default."""
    slm_base = (name := job.options.slm.base_file) and content_digest(Path(name))
    settings = without_files(job.setup), job.arrays, job.options, job.choice, slm_base
    return hashlib.sha256(_written(settings).encode()).hexdigest()


def _written(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=_plain)


def _plain(value: object) -> object:
    """Fields go by their keys in a session. Those of the other classes are the manual's, and so as stable."""
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if not is_dataclass(value):
        return str(value)
    usual = {
        one.name: one.default if one.default_factory is MISSING else one.default_factory() for one in fields(value)
    }
    names = fields_by_key(type(value)) if type(value) in STORED_KEYS else {name: name for name in usual}
    return {key: now for key, name in names.items() if _written(now := getattr(value, name)) != _written(usual[name])}
