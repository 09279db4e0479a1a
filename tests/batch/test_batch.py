import csv
import json
import multiprocessing
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import tifffile

from srop_core import InputError, export, retrieve, save_setup
from srop_core.cli.main import main
from srop_core.measure.batch import run
from srop_core.measure.batch.job import Job, first_tasks
from srop_core.measure.batch.journal import OtherResults, held
from srop_core.measure.batch.run import run_batch
from srop_core.workers import Pool
from tests.results import SETUP, frame


@pytest.fixture
def frames(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number in 1, 2, 10:
        tifffile.imwrite(folder / f"lens {number}.tif", frame() + number)
    return folder


@pytest.fixture
def job(tmp_path):
    return Job(setup=SETUP, folder=tmp_path / "out")


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_an_exported_map_is_not_solved_as_a_frame(tmp_path, job, capsys, monkeypatch):
    monkeypatch.setattr(run, "Pool", lambda work, most: Pool(work, 0))
    export(retrieve(frame(), SETUP), tmp_path / "map.tif")
    run_batch([tmp_path / "map.tif"], job)
    assert "is a phase map" in summary(job.folder)[0]["reasons"]
    save_setup(SETUP, tmp_path / "s.toml")
    assert main(["retrieve", str(tmp_path / "map.tif"), "--setup", str(tmp_path / "s.toml")]) == 2
    assert "is a phase map" in capsys.readouterr().err


def test_a_folder_with_a_time_series_and_bad_files(frames, job, tmp_path, capsys):
    tifffile.imwrite(frames / "series.tif", [frame(), frame() * 0, frame()], photometric="minisblack")
    (frames / "=cut.tif").write_bytes((frames / "lens 1.tif").read_bytes()[:500])
    (frames / "notes.docx").touch()
    save_setup(SETUP, tmp_path / "s.toml")
    options = ["--setup", tmp_path / "s.toml", "--out", job.folder, "--export", "tif,zernike.csv", "--workers", 2]
    assert main(["batch", str(frames), *map(str, options), "--json"]) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["total"], json.loads(out)["skipped"]) == (7, 2)
    assert "skipped =cut.tif" in err and "skipped series.tif, frame 1" in err
    rows = summary(job.folder)
    assert [(row["file"], row["frame"], row["verdict"] == "skipped") for row in rows] == [
        ("'=cut.tif", "", True),
        *((f"lens {number}.tif", "0", False) for number in (1, 2, 10)),
        *(("series.tif", str(number), number == 1) for number in range(3)),
    ]
    alone = retrieve(frame(), SETUP)
    assert float(rows[-1]["noll7_rad"]) == pytest.approx(alone.zernike[6].rad, abs=1e-4)
    np.testing.assert_allclose(tifffile.imread(job.folder / "maps/series/000002.tif"), alone.phase_rad, atol=1e-3)
    assert (job.folder / "maps/lens 10.zernike.csv").exists()


def test_a_stopped_run_resumes_and_redoes_only_what_changed(frames, job, monkeypatch):
    monkeypatch.setattr(run, "Pool", lambda work, most: Pool(work, 0))
    solved = []

    def note(progress, outcome):
        solved.extend([outcome.task.name] if outcome else [])

    run_batch([frames], job, note, cancelled=lambda: len(solved) == 2, workers=1)
    assert [row["file"] for row in summary(job.folder)] == ["lens 1.tif", "lens 2.tif"]
    (job.folder / "maps/lens 2.tif").unlink()
    assert run_batch([frames], job, note, workers=1).resumed == 1
    tifffile.imwrite(frames / "lens 1.tif", frame().astype(np.float32))
    assert run_batch([frames], job, note, workers=1).resumed == 2
    assert solved[2:] == ["lens 2.tif", "lens 10.tif", "lens 1.tif"]
    assert len(summary(job.folder)) == 3

    with pytest.raises(OtherResults):
        run_batch([frames], Job(setup=SETUP.changed(solver={"max_iterations": 6}), folder=job.folder))


def test_a_worker_that_dies_costs_one_file(frames, job):
    before = set(multiprocessing.active_children())

    killed = []

    def kill_the_first():
        if not killed:
            killed.extend(process.kill() for process in set(multiprocessing.active_children()) - before)

    run_batch([frames], job, cancelled=kill_the_first, workers=1)
    assert [row["verdict"] == "skipped" for row in summary(job.folder)] == [True, False, False]


def test_a_killed_run_leaves_no_worker_and_resumes(tmp_path, job):
    tifffile.imwrite(tmp_path / "series.tif", np.stack([frame()] * 2000))
    save_setup(SETUP, tmp_path / "s.toml")
    command = [sys.executable, "-m", "srop_core.cli", "batch", "series.tif", "--setup", "s.toml", "--out", "out"]
    with subprocess.Popen([*command, "--workers", "1"], cwd=tmp_path) as process:
        while not (job.folder / "maps/series/000003.tif").exists() and process.poll() is None:
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children()
        process.kill()

    def running(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(running, workers)) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert workers and not any(map(running, workers))
    seen = []
    progress = run_batch([tmp_path / "series.tif"], job, lambda *news: seen.append(news), lambda: bool(seen), workers=1)
    assert progress.total == 2000 and progress.resumed >= 3


def test_nothing_is_lost_or_run_twice(frames, job):
    tifffile.imwrite(frames / "dark.tif", frame())
    np.save(frames / "lens 1.npy", frame())
    dark = Job(setup=SETUP.changed(camera={"dark_file": frames / "dark.tif"}), folder=job.folder)
    assert [task.stem for task in first_tasks([frames], dark)] == ["lens 1.npy", "lens 1.tif", "lens 2", "lens 10"]

    job.folder.mkdir()
    (job.folder / "summary.csv").write_text("someone's table")
    with pytest.raises(OtherResults):
        run_batch([frames], job)
    assert (job.folder / "summary.csv").read_text() == "someone's table"

    with held(job, restart=True), pytest.raises(InputError, match="Another batch"):
        run_batch([frames], job)
    with pytest.raises(InputError, match="where the results go"):
        run_batch([frames.rename(job.folder / "maps")], job)
