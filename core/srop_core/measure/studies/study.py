"""A study: independent tasks that each give rows of a table, and its files: the table as CSV, the plots as PNG."""

import operator
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, in_memory, write_whole
from srop_core.report.table import put_table
from srop_core.settings.schema import Table, setting
from srop_core.workers import Pool, core_count

STUDIES = {
    "convergence": "SROP against GS: step size and error by iteration",
    "solvability": "Solvability at 120 sparsity levels",
    "stability": "Stability over 120 values of the sparsity parameter",
    "density": "Past the paper: up to 80 % of the pixels",
    "defocus": "Your setup: error against defocus and exposure",
}
_STYLES = (("#0b66c3", "-", "o"), ("#c25e00", "--", "x"), ("#13804a", ":", "^"))

Row = dict[str, Any]
Trial = Callable[[], list[Row]]  # sent to another process, so it must pickle
Curve = tuple[str, Array, Array]  # name, x, y


@dataclass(frozen=True, kw_only=True)
class Options(Table):
    """What can be chosen about a study. Each study has its own default for what is left out."""

    photons: float | None = setting(
        None, "number", "Photons", "Electrons in a noisy frame. Typical: 1e7.", "e⁻", low=1e3, high=1e12
    )
    trials: int | None = setting(
        None, "integer", "Trials", "Random phases for each point of the plot. Typical: 1 to 20.", low=1, high=200
    )
    seed: int = setting(0, "integer", "Seed", "The same seed gives the same phases. Typical: 0.", low=0, high=10**6)


class Panel(NamedTuple):
    """One plot. `points` draws markers without lines."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    log_x: bool = False
    log_y: bool = True
    points: bool = False


class Findings(NamedTuple):
    """What the rows show, in sentences and as figures."""

    text: str
    figures: Row


@dataclass(frozen=True)
class Study:
    """`panels` takes any number of rows, so that it can be drawn as they arrive; `findings` takes all of them."""

    name: str
    conditions: str
    tasks: list[Trial]
    panels: Callable[[Sequence[Row]], list[Panel]]
    findings: Callable[[Sequence[Row]], Findings]
    results: dict[int, list[Row]] = field(default_factory=dict)  # by task; another thread may read them as they come

    @property
    def finished(self) -> bool:
        return len(self.results) == len(self.tasks)

    @property
    def rows(self) -> list[Row]:
        """In the order of the tasks, whichever worker was first."""
        return [row for _, rows in sorted(self.results.copy().items()) for row in rows]

    def run(
        self,
        jobs: int | None = None,
        report: Callable[[str, float], object] = lambda text, share: None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> None:
        """Solve the tasks in worker processes, which a cancel ends in mid-task."""
        places = {task: place for place, task in enumerate(self.tasks)}
        with closing(Pool[Trial, list[Row]](operator.call, jobs or core_count())) as pool:
            for task, rows in pool.map(self.tasks, cancelled):
                if isinstance(rows, InputError):
                    raise rows
                self.results[places[task]] = rows
                report(f"{len(self.results)} of {len(self.tasks)} solves", len(self.results) / len(self.tasks))


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Rows by their value of one key, or by their tuple of values of several."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[keys[0]] if len(keys) == 1 else tuple(row[key] for key in keys)].append(row)
    return groups


def curve(
    name: str, rows: Iterable[Row], x: str, y: str, average: Callable[[list[float]], object] = np.median
) -> Curve:
    """The average of column `y` at each value of column `x`."""
    groups = sorted(grouped(rows, x).items())
    values = [average([row[y] for row in group]) for _, group in groups]
    return name, np.array([at for at, _ in groups], float), np.array(values, float)


def check_ending(path: PathLike) -> None:
    """Refuses a name under which a study cannot be saved."""
    if Path(path).suffix.lower() not in (".csv", ".png"):
        raise InputError(f"{path} has the wrong ending: use .csv for the table or .png for the plots.")


def save(study: Study, path: PathLike) -> None:
    """Write the table or the plots, as the name's ending says. There must be rows."""
    check_ending(path)
    rows = study.rows
    if Path(path).suffix.lower() == ".png":
        write_whole(path, _picture(study))
    else:
        write_whole(path, in_memory(put_table, list(rows[0]), (row.values() for row in rows)))


def _picture(study: Study) -> bytes:
    from matplotlib.figure import Figure

    panels = study.panels(study.rows)
    figure = Figure((9, 1 + 1.4 * len(panels)), layout="constrained")
    figure.suptitle(STUDIES[study.name] + ("" if study.finished else " (stopped early)"))
    figure.supxlabel(textwrap.fill(study.conditions, 150), fontsize=8)
    for axes, panel in zip(figure.subplots(len(panels) // 2, 2, squeeze=False).flat, panels, strict=True):
        for (name, x, y), (colour, dash, marker) in zip(panel.curves, _STYLES, strict=False):
            line, marker = "none" if panel.points else dash, "" if panel.log_x else marker
            axes.plot(x, y, color=colour, linestyle=line, marker=marker, markersize=3.5, label=name)
        axes.set_title(panel.title, fontsize=10)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        if any((y > 0).any() for _, _, y in panel.curves):
            axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
        axes.grid(alpha=0.25)
    figure.axes[0].legend(fontsize=9)
    return in_memory(figure.savefig, format="png", dpi=100)
