"""Several batches into one folder. The workers are replaced by a solver in this process, for speed."""

import csv
import os
import shutil
from dataclasses import field, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from srop_core import InputError
from srop_core.io.export import ExportOptions
from srop_core.io.images import Choice
from srop_core.measure.batch import run
from srop_core.measure.batch.job import Job, fingerprint
from srop_core.measure.batch.journal import JOURNAL
from srop_core.measure.batch.run import run_batch
from srop_core.settings import Provenance, SetupArrays
from srop_core.workers import Pool
from tests.results import SETUP, frame


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "Pool", lambda work, most: Pool(work, 0))
    return Job(setup=SETUP, folder=tmp_path / "out")


def day(folder, *names, flip=False):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        np.save(folder / name, frame()[::-1] if flip else frame())
    return folder


def rows(folder, column="file"):
    with (folder / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return [row[column] for row in csv.DictReader(file)]


def maps(folder):
    found = (path for path in (folder / "maps").rglob("*") if path.is_file())
    return {path.relative_to(folder / "maps").as_posix(): path.read_bytes() for path in found}


def test_batches_of_like_named_files_add_up(job, tmp_path):
    run_batch([day(tmp_path / "monday", "lens")], job)
    first = maps(job.folder)
    progress = run_batch([tuesday := day(tmp_path / "tuesday", "LENS", "flat", flip=True)], job)
    assert progress.remarks() == ["The summary also keeps 1 row of other batches."]
    run_batch([day(tmp_path / "next week" / "tuesday", "flat", "lens")], job)
    assert run_batch([day(tuesday, "late")], job).resumed == 2
    assert run_batch([tmp_path / "monday"], job).resumed == 1
    stems = ["lens", "tuesday (2)/flat", "tuesday (2)/lens", "tuesday/flat", "tuesday/late", "tuesday/LENS"]
    assert rows(job.folder) == [f"{stem}.npy" for stem in stems]
    assert maps(job.folder).keys() == {f"{stem}.tif" for stem in stems}
    assert maps(job.folder)["lens.tif"] == first["lens.tif"]
    assert rows(job.folder, "folder")[-1] == str(tuesday)


def test_a_file_that_differs_only_in_its_ending_takes_no_map(job, tmp_path):
    run_batch([frames := day(tmp_path / "frames", "lens")], job)
    np.savetxt(frames / "lens.txt", frame()[::-1], "%d")
    assert run_batch([frames], job).resumed == 1
    assert maps(job.folder).keys() == {"lens.tif", "lens.txt.tif"}


def test_the_results_of_an_overwritten_frame_are_set_aside(job, tmp_path):
    run_batch([frames := day(tmp_path / "frames", "lens", "flat")], job)
    first, figures = maps(job.folder), rows(job.folder, "noll7_rad")
    before = (frames / "lens.npy").stat()
    os.utime(day(frames, "lens", flip=True) / "lens.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    os.utime(frames / "flat.npy", (2e9, 2e9))
    earlier = run_batch([frames], job).earlier
    assert maps(earlier) == {"lens.tif": first["lens.tif"]} and rows(earlier, "noll7_rad") == figures[1:]
    assert maps(job.folder)["lens.tif"] != first["lens.tif"] and rows(job.folder) == ["flat.npy", "lens.npy"]


def test_moved_frames_are_recognised_and_a_removed_bad_file_leaves_no_row(job, tmp_path):
    (day(tmp_path / "frames", "lens") / "cut.tif").touch()
    run_batch([tmp_path / "frames"], job)
    (tmp_path / "frames" / "cut.tif").unlink()
    assert run_batch([(tmp_path / "frames").rename(tmp_path / "archive")], job).resumed == 1
    assert rows(job.folder) == ["lens.npy"]


def test_a_restart_leaves_no_stale_map_and_deletes_only_its_own(job, tmp_path):
    np.save(day(tmp_path / "monday", "lens") / "series", [frame(), frame()])
    run_batch([tmp_path / "monday"], replace(job, endings=(".tif", ".zernike.csv")))
    (job.folder / "maps" / "notes.txt").write_text("mine")
    earlier = run_batch([day(tmp_path / "tuesday", "lens")], job, restart=True).earlier
    assert [path.name for path in (job.folder / "maps").iterdir()] == ["lens.tif"] and rows(job.folder) == ["lens.npy"]
    assert maps(earlier) == {"notes.txt": b"mine"}

    relative = replace(job, setup=SETUP.changed(analysis={"reference_file": job.folder / "maps" / "lens.tif"}))
    with pytest.raises(InputError, match="a restart deletes"):
        run_batch([tmp_path / "tuesday"], relative, restart=True)


def test_a_journal_of_format_1_keeps_its_rows_until_their_files_are_solved_again(job, tmp_path):
    """The file was written by release 1.0.0, and must never be made again."""
    (job.folder / "maps").mkdir(parents=True)
    shutil.copyfile(Path(__file__).with_name("journal-1.sqlite"), job.folder / JOURNAL)
    frames = day(tmp_path / "frames", "a", "b")
    for stem in "ab":
        os.truncate(frames / f"{stem}.npy", 11080)
        os.utime(frames / f"{stem}.npy", (1e9, 1e9))
        (job.folder / "maps" / f"{stem}.tif").write_text("of 1.0.0")
    run_batch([day(tmp_path / "later", "a")], job)
    assert rows(job.folder) == ["a.npy", "b.npy", "later/a.npy"] and maps(job.folder)["a.tif"] == b"of 1.0.0"
    progress = run_batch([frames], job)
    assert progress.resumed == 0 and rows(job.folder) == ["a.npy", "b.npy", "later/a.npy"]
    assert maps(progress.earlier) == {"a.tif": b"of 1.0.0", "b.tif": b"of 1.0.0"}


def test_a_pass_in_a_journal_of_format_2_is_not_todays(job, tmp_path):
    """The file was written by the last release of that format, for two parts that passed. Never make it again."""
    job = replace(job, setup=SETUP.changed(limits={"rms_nm": 1}), endings=())
    job.folder.mkdir()
    shutil.copyfile(Path(__file__).with_name("journal-2.sqlite"), job.folder / JOURNAL)
    os.utime(day(tmp_path / "frames", "a") / "a.npy", (1e9, 1e9))
    progress = run_batch([tmp_path / "frames"], job)
    assert progress.resumed == 0 and progress.conformity != "pass"
    assert rows(job.folder) == ["a.npy", "b.npy"] and rows(job.folder, "conformity")[1] == "undecided"
    assert "another release, which said pass" in rows(job.folder, "reasons")[1]
    assert run_batch([tmp_path / "frames"], job).resumed == 1


def test_a_link_to_nothing_is_a_part_that_was_not_measured(job, tmp_path):
    try:
        (day(tmp_path / "frames", "a") / "b.npy").symlink_to(tmp_path / "gone.npy")
    except OSError:
        pytest.skip("links cannot be made here")
    assert run_batch([tmp_path / "frames"], job).verdicts["skipped"] == 1


def test_the_files_of_the_setup_count_by_their_content(job, tmp_path):
    def digest(name, level):
        setup = SETUP.changed(camera={"dark_file": name})
        return fingerprint(replace(job, setup=setup, arrays=SetupArrays(dark_adu=np.full((9, 9), level))))

    assert digest("dark.tif", 1) == digest("moved/dark.tif", 1) != digest("dark.tif", 2)


def test_a_new_setting_counts_only_once_it_is_used(job):
    later = make_dataclass("Renamed", [("binning", int, field(default=1))], bases=(Choice,), frozen=True)
    assert fingerprint(job) == fingerprint(replace(job, choice=later()))
    assert fingerprint(job) != fingerprint(replace(job, choice=later(binning=2)))


def test_a_fingerprint_owes_nothing_to_the_names_in_the_code(job):
    """Folders that users hold have this one, so no renaming may change it."""
    arrays = SetupArrays(dark_adu=np.ones((2, 2), "<f4"), reference_provenance=Provenance(error_rad=0.1))
    options = ExportOptions(unit="nm", wrapping="wrapped", remove_noll=(4,), ordering="osa", note="x")
    whole = replace(job, arrays=arrays, options=options, choice=Choice(dataset="a", channel=1, axis=0))
    assert fingerprint(whole)[:16] == "2bc90eb6d8d6691c"


def test_a_name_is_no_formula_in_the_summary(job, tmp_path):
    run_batch([day(tmp_path / "b;@2", "a;=1+1;")], job)
    lines = (job.folder / "summary.csv").read_text("utf-8-sig").splitlines()
    assert [cell[:2] for cell in list(csv.reader(lines, delimiter=";"))[1]] == ["a", "'=", ".n", "'@"]
