"""The experiments of the paper's section "Numerical simulation", with `sparse` beside them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from srop_core.analysis.figures import error_map_rad
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.studies.study import Findings, Options, Panel, Row, Study, Trial, curve, grouped
from srop_core.settings import Setup
from srop_core.simulation.frames import simulate

PUPIL_PIXELS, COUNT, ITERATIONS = 3168, 319, 1200
PHOTONS = 1e7  # the paper states none
SOLVED_RAD = 0.05
METHODS = ("srop", "sparse", "gs")
NOISES = {"none": "without noise", "poisson": "with Poisson noise"}
SHOWN_ITERATIONS = frozenset(np.geomspace(1, ITERATIONS, 90).round().astype(int).tolist())
LEAST_SHOWN_RAD = 1e-8  # a log axis has no place for an exact zero


def paper_setup(count: int, photons: float | None, seed: int) -> Setup:
    """A 128 pixel frame of a 3168 pixel pupil with `count` random phases. No `photons` means no noise."""
    camera = {"gain_e_per_adu": 1, "read_noise_e": 0}
    scene = {"sample": "sparse", "count": count, "seed": seed, "oversampling": 1, "offset_adu": 0, "bit_depth": 0}
    return Setup.from_dict(
        {
            "optics": {"wavelength_nm": 632.8, "sampling": 128 / 63.5},
            "pupil": {"diameter_px": 63.5},
            "diversity": {"defocus_rad": [4]},
            "camera": camera | {"axis_px": [64, 64], "background_adu": 0},
            "simulation": camera | scene | {"photons": photons or PHOTONS, "noise": photons is not None},
        }
    )


class _Case(NamedTuple):
    noise: str
    method: str
    pixels: int
    sparsity: int | None
    seed: int


def _solve(case: _Case, photons: float, history: bool) -> list[Row]:
    """The last iteration's row, after those of `SHOWN_ITERATIONS` if `history` is wanted."""
    solver: Row = {"method": case.method, "sparsity": case.sparsity, "max_iterations": ITERATIONS, "tolerance_rad": 0}
    setup = paper_setup(case.pixels, None if case.noise == "none" else photons, case.seed).changed(solver=solver)
    frames, truth_rad = simulate(setup)
    retrieval, rows = Retrieval(frames, setup), []
    for iteration, snapshot in enumerate(retrieval, 1):
        if snapshot.progress == 1 or (history and iteration in SHOWN_ITERATIONS):
            error_rad = math.sqrt(np.nanmean(error_map_rad(snapshot.phase_rad(), truth_rad, retrieval.bench.grid) ** 2))
            figures = {"iteration": iteration, "step_rad": snapshot.step_rad, "error_rad": error_rad}
            rows.append(case._asdict() | figures)
    return rows


def _is_solved(row: Row) -> bool:
    return row["error_rad"] < SOLVED_RAD


def _median_panels(rows: Sequence[Row], x: str, x_label: str, methods: Sequence[str] = METHODS) -> list[Panel]:
    groups, panels, history = grouped(rows, "noise", "method"), [], x == "iteration"
    for (noise, title), (y, name) in product(NOISES.items(), (("step_rad", "Step"), ("error_rad", "RMS error"))):
        medians = (curve(method, groups[noise, method], x, y) for method in methods)
        curves = [(method, at, np.maximum(values, LEAST_SHOWN_RAD)) for method, at, values in medians]
        panels.append(Panel(f"{name}, {title}", x_label, f"{name} (rad)", curves, log_x=history, points=not history))
    return panels


def _history_panels(rows: Sequence[Row]) -> list[Panel]:
    # A run that has stopped keeps its last figures, or the median would be that of the slowest runs alone.
    shown = [row for row in rows if row["iteration"] in SHOWN_ITERATIONS]
    for group in grouped(rows, "noise", "method").values():
        end = max(row["iteration"] for row in group)
        for *_, last in grouped(group, "seed").values():
            shown += [last | {"iteration": at} for at in SHOWN_ITERATIONS if last["iteration"] < at <= end]
    return _median_panels(shown, "iteration", "Iteration")


def _solved_panels(rows: Sequence[Row]) -> list[Panel]:
    shares = (row | {"x": 100 * row["pixels"] / PUPIL_PIXELS, "y": 100 * _is_solved(row)} for row in rows)
    groups, panels = grouped(shares, "noise", "method"), []
    for noise, title in NOISES.items():
        curves = [curve(method, groups[noise, method], "x", "y", np.mean) for method in METHODS]
        panels.append(Panel(f"Solved {title}", "Non-zero pixels (% of the pupil)", "Solved (%)", curves, log_y=False))
    return panels


def _findings(summed_up: Callable[[list[Row]], tuple[str, object]], note: str, rows: Sequence[Row]) -> Findings:
    """A line for each noise. `summed_up` gives the phrase and the figures of one method's rows."""
    groups, lines, figures = grouped(rows, "noise", "method"), [], {}
    for noise, title in NOISES.items():
        found = {method: summed_up(own) for method in METHODS if (own := groups[noise, method])}
        phrases = "; ".join(f"{method} solved {phrase}" for method, (phrase, _) in found.items())
        lines.append(f"{title[0].upper()}{title[1:]}: {phrases}.")
        figures[noise] = {method: own for method, (_, own) in found.items()}
    return Findings("\n".join([*lines, f"Solved means an RMS error under {SOLVED_RAD} rad. {note}"]), figures)


def _convergence(rows: list[Row]) -> tuple[str, Row]:
    runs = grouped(rows, "seed").values()
    needed = [next(row["iteration"] for row in run if _is_solved(row)) for run in runs if _is_solved(run[-1])]
    iterations = round(np.median(needed)) if needed else None
    error_rad = float(np.median([run[-1]["error_rad"] for run in runs]))
    within = f" in {iterations} iterations" if needed else ""
    phrase = f"{len(needed)} of {len(runs)}{within}, ending at {error_rad:.2g} rad"
    return phrase, {"solved": len(needed), "of": len(runs), "iterations": iterations, "error_rad": error_rad}


def _tallies(key: str, what: str, *edges: int) -> Callable[[Sequence[Row]], Findings]:
    """How many were solved with `key` up to each of `edges`, from the one before."""

    def summed_up(rows: list[Row]) -> tuple[str, list[Row]]:
        bands = []
        for low, high in pairwise((0, *edges)):
            solved = [_is_solved(row) for row in rows if low < row[key] <= high]
            bands.append({"from": low + 1, "to": high, "solved": sum(solved), "of": len(solved)})
        return ", ".join(f"{band['solved']}/{band['of']}" for band in bands), bands

    return partial(_findings, summed_up, f"The tallies are for {what} up to {', '.join(map(str, edges))}.")


def _side_by_side(*counts: int) -> list[tuple[str, int, int | None]]:
    """SROP is told 105 % of the count, as in the paper. The others are told nothing."""
    return [(name, n, math.ceil(1.05 * n) if name == "srop" else None) for n in counts for name in METHODS]


class _Experiment(NamedTuple):
    varied: str
    trials: int
    cases: Sequence[tuple[str, int, int | None]]  # the method, the non-zero pixels, and the sparsity that it is told
    panels: Callable[[Sequence[Row]], list[Panel]]
    findings: Callable[[Sequence[Row]], Findings]


_DENSE = {percent: round(PUPIL_PIXELS * percent / 100) for percent in (5, 10, 15, 20, 30, 40, 50, 60, 70, 80)}
_EXPERIMENTS = {
    "convergence": _Experiment(
        f"{COUNT} of {PUPIL_PIXELS} pixels; s = 335 for srop, not given to sparse.",
        20,
        _side_by_side(COUNT),
        _history_panels,
        partial(_findings, _convergence, "Curves and figures are medians."),
    ),
    "solvability": _Experiment(
        f"4 to 480 of {PUPIL_PIXELS} pixels; s = 105 % for srop, not given to sparse.",
        1,
        _side_by_side(*range(4, 481, 4)),
        partial(_median_panels, x="pixels", x_label="Non-zero pixels"),
        _tallies("pixels", "pixel counts", 240, 330, 400, 480),
    ),
    "stability": _Experiment(
        f"{COUNT} of {PUPIL_PIXELS} pixels; s = 193 to {PUPIL_PIXELS}, where srop is gs.",
        1,
        [(method, COUNT, sparsity) for sparsity in range(193, PUPIL_PIXELS + 1, 25) for method in METHODS[:2]],
        partial(_median_panels, x="sparsity", x_label="Sparsity parameter s", methods=METHODS[:2]),
        _tallies("sparsity", "s", COUNT - 1, 5 * COUNT, PUPIL_PIXELS),
    ),
    "density": _Experiment(  # not in the paper: how far past its range each method reaches
        "5 to 80 % of the pixels; s = 105 % for srop, not given to sparse.",
        10,
        _side_by_side(*_DENSE.values()),
        _solved_panels,
        _tallies("pixels", "pixel counts", *(_DENSE[percent] for percent in (10, 20, 50, 70, 80))),
    ),
}


def planned(name: str, options: Options) -> Study:
    """Each case of an experiment in each trial, without and with noise. A count and a trial fix the phase."""
    experiment, photons = _EXPERIMENTS[name], options.photons or PHOTONS
    trials, tasks = options.trials or experiment.trials, list[Trial]()
    for trial, (method, count, sparsity), noise in product(range(trials), experiment.cases, NOISES):
        seed = (options.seed * 1_000_003 + count * 1009 + trial) % 2**31
        tasks.append(partial(_solve, _Case(noise, method, count, sparsity, seed), photons, name == "convergence"))
    conditions = (
        f"{experiment.varied} {trials} random phase{'s' * (trials > 1)} for each point, up to {ITERATIONS} "
        f"iterations, {photons:.3g} photons with noise, seed {options.seed}."
    )
    return Study(name, conditions, tasks, experiment.panels, experiment.findings)
