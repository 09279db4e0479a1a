import csv
import json
import multiprocessing
import os
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from PIL import Image
from threadpoolctl import threadpool_info

from srop_core.cli.main import main
from srop_core.errors import InputError
from srop_core.measure.studies import paper, plan
from srop_core.measure.studies.paper import paper_setup
from srop_core.measure.studies.study import Options, save
from srop_core.optics.pupil import Bench
from srop_core.settings import Setup, SetupArrays

OWN = Setup.from_dict(
    {
        "optics": {"wavelength_nm": 632.8, "f_number": 15, "pixel_um": 3.45},
        "pupil": {"diameter_px": 24},
        "diversity": {"defocus_um": [-1000, 2000]},
        "solver": {"method": "gs"},
        "simulation": {"aberration_rad": 0.3, "oversampling": 2},
    }
)


def rows_of(study, step=1):
    return [row for task in study.tasks[::step] for row in task()]


def finished(tasks, jobs):
    study = replace(plan("stability", Options()), tasks=tasks)
    study.run(jobs)
    return study.rows


def test_the_parameters_are_the_papers():
    assert Bench(paper_setup(319, None, 0), SetupArrays()).inside().sum() == 3168
    cases = [task.args[0] for task in plan("solvability", Options()).tasks]
    assert {case.pixels for case in cases} == set(range(4, 481, 4))
    assert all(0 <= case.sparsity - 1.05 * case.pixels < 1 for case in cases if case.method == "srop")
    assert all(case.sparsity is None for case in cases if case.method == "sparse")
    cases = [task.args[0] for task in plan("stability", Options()).tasks]
    assert {case.sparsity for case in cases} == {168 + 25 * k for k in range(1, 121)}
    assert len({(case.pixels, case.seed) for case in cases}) == 1


@pytest.mark.parametrize(("name", "step"), [("solvability", 179), ("stability", 119), ("density", 151)])
def test_a_part_of_a_study_can_be_drawn_and_summed_up(name, step, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "ITERATIONS", 60)
    study = plan(name, Options())
    assert all(len(x) == 0 for panel in study.panels([]) for _, x, _ in panel.curves)
    rows = rows_of(study, step)
    bands = [band for by in study.findings(rows).figures.values() for own in by.values() for band in own]
    assert sum(band["of"] for band in bands) == len(rows)
    assert sum(band["solved"] for band in bands) == sum(row["error_rad"] < 0.05 for row in rows) > 0
    save(replace(study, results={0: rows}), tmp_path / "plots.png")
    assert Image.open(tmp_path / "plots.png").width == 900


def test_the_command_writes_table_and_plots(tmp_path, capsys):
    outputs = ["--out", str(tmp_path / "rows.csv"), "--out", str(tmp_path / "plots.png")]
    assert main(["study", "convergence", "--trials", "1", "--jobs", "1", "--json", *outputs]) == 0
    figures = json.loads(capsys.readouterr().out)["figures"]
    assert figures["none"]["sparse"]["error_rad"] < 1e-3 < figures["poisson"]["sparse"]["error_rad"] < 0.01
    with (tmp_path / "rows.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert max(int(row["iteration"]) for row in rows if row["method"] == "gs") == 1200
    assert np.asarray(Image.open(tmp_path / "plots.png")).std() > 10


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["defocus"], "--setup"),
        (["density", "--out", "plots.jpg"], "plots.jpg"),
        (["density", "--out", "absent/rows.csv"], "absent"),
        (["density", "--photons", "nan"], "photons"),
        (["density", "--trials", "0"], "trials"),
        (["density", "--jobs", "0"], "--jobs"),
        (["density", "--method", "gs"], "--method"),
    ],
)
def test_bad_options_are_refused_before_any_work(arguments, named, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["study", *arguments]) == 2
    assert named in capsys.readouterr().err


def test_the_recommended_defocus_has_the_setups_unit_and_signs():
    study = plan("defocus", Options(trials=1), OWN)
    rows = rows_of(study)
    figures = study.findings(rows).figures
    near, far = figures["recommended"]["defocus_um"]
    assert far == pytest.approx(-2 * near, rel=0.01)
    assert far > 0
    dim, usual, _ = figures["expected"]
    assert (dim["photons"], usual["photons"]) == (2e5, 2e6)
    assert usual["error_rad"] < 1.5 * min(row["error_rad"] for row in rows if row["photons"] == 2e6)
    hopeless = [row | {"error_rad": 0.5} for row in rows]
    assert study.findings(hopeless).figures == {"recommended": None}


def test_a_setup_that_cannot_be_simulated_says_why():
    study = plan("defocus", Options(trials=1), OWN.changed(pupil={"shape": "mask"}))
    with pytest.raises(InputError, match="mask_file"):
        study.findings(rows_of(study))


def libraries():
    return threadpool_info()


def test_workers_keep_the_order_and_use_one_thread():
    *numbers, library = finished([*(partial(list, [number]) for number in range(9)), libraries], 2)[:10]
    assert numbers == list(range(9))
    assert library["num_threads"] == 1


def test_a_failing_task_and_a_dead_worker_are_reported():
    with pytest.raises(ValueError, match="seven"):
        finished([partial(int, "seven")], 1)
    with pytest.raises(InputError, match="process that solved it died"):
        finished([partial(os._exit, 1)], 1)


def test_closing_ends_workers_in_mid_task():
    study = replace(plan("stability", Options()), tasks=[partial(time.sleep, 3600)])
    study.run(cancelled=lambda: bool(multiprocessing.active_children()))
    assert not multiprocessing.active_children() and not study.finished
