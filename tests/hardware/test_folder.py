import io
import os
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from srop_core.errors import InputError
from srop_core.hardware import changes, folder
from srop_core.hardware.contract import FailedFrame
from srop_core.hardware.folder import WatchedFolder
from srop_core.io.images import FrameStack

SOON_S, NEVER_S = 10, 0.05


def frame(number):
    return np.random.default_rng(number).integers(90, 250, (40, 48)).astype(np.uint8)


def encoded(number, ending=".tif"):
    file, counts = io.BytesIO(), frame(number)
    if ending == ".tif":
        tifffile.imwrite(file, counts)
    elif ending == ".npy":
        np.save(file, counts)
    elif ending == ".csv":
        np.savetxt(file, counts, "%d", ",")
    else:
        Image.fromarray(counts).save(file, Image.registered_extensions()[ending])
    return file.getvalue()


def opened(place):
    source = WatchedFolder(place)
    source.open()
    return source


def gives(source, number):
    found = source.read(SOON_S)
    np.testing.assert_array_equal(found.counts_adu, frame(number))
    return found


def write_old(path, number, age_s):
    path.write_bytes(encoded(number))
    os.utime(path, (time.time() - age_s,) * 2)


@pytest.fixture(autouse=True)
def endless_patience(monkeypatch):
    """So that a loaded machine cannot make a slow writer look finished."""
    monkeypatch.setattr(folder, "PATIENCE_S", 60)
    monkeypatch.setattr(folder, "RETRY_S", 0.01)


def test_it_starts_with_the_newest_file_and_knows_its_age(tmp_path):
    for number, age_s in enumerate([500, 100, 300]):
        write_old(tmp_path / f"{number}.tif", number, age_s)
    source = opened(tmp_path)
    assert time.monotonic() - gives(source, 1).taken_s == pytest.approx(100, abs=20)
    assert source.read(NEVER_S) is None


@pytest.mark.parametrize("age_s", [7 * 86400, 0, -3600])
def test_only_what_arrives_after_the_start_is_new_whatever_the_clocks_say(tmp_path, age_s):
    write_old(tmp_path / "0.tif", 0, age_s)
    assert gives(opened(tmp_path), 0).existing
    source = opened(tmp_path)
    write_old(tmp_path / "1.tif", 1, 30 * 86400)
    new = next(found for _ in range(2) if not (found := source.read(SOON_S)).existing)
    np.testing.assert_array_equal(new.counts_adu, frame(1))
    assert source.read(NEVER_S) is None


def test_old_files_that_vanish_and_come_back_are_not_new(tmp_path):
    (place := tmp_path / "share").mkdir()
    for number in 0, 1:
        write_old(place / f"{number}.tif", number, 100 - number)
    gives(source := opened(place), 1)
    for start, end in (place, tmp_path), (tmp_path, place):
        for number in 0, 1:
            shutil.copy2(start / f"{number}.tif", end)
            (start / f"{number}.tif").unlink()
        assert source.read(0.4) is None


@pytest.mark.parametrize("ending", [".tif", ".png", ".bmp", ".pgm", ".npy", ".csv"])
def test_a_half_written_file_waits_for_its_end(tmp_path, ending):
    (tmp_path / f"first{ending}").write_bytes(encoded(0, ending))
    os.utime(tmp_path / f"first{ending}", (1e9, 1e9))
    source, content = opened(tmp_path), encoded(1, ending)
    gives(source, 0)
    with (tmp_path / f"next{ending}").open("wb", buffering=0) as file:
        for start, end in (0, 0), (0, 5), (5, len(content) // 2), (len(content) // 2, -30), (-30, -2):
            file.write(content[start:end])
            if end != -2 or ending != ".png":  # all but its last checksum is a whole picture
                assert source.read(NEVER_S) is None
        file.write(content[-2:])
    gives(source, 1)
    assert source.read(NEVER_S) is None


def test_a_file_made_at_full_size_and_overwritten_in_place_is_never_torn(tmp_path):
    source, path = opened(tmp_path), tmp_path / "latest.npy"
    path.write_bytes(bytes(len(encoded(0, ".npy"))))
    for number in range(3):
        with path.open("r+b", buffering=0) as file:
            file.write(encoded(number, ".npy")[:1000])
            assert source.read(NEVER_S) is None
            file.write(encoded(number, ".npy")[1000:])
        gives(source, number)


def test_a_writer_that_is_known_to_pause_in_place_is_not_trusted_after_unseen_versions(tmp_path, monkeypatch):
    def write(number, end):
        with (tmp_path / "latest.npy").open("r+b") as file:
            file.write(encoded(number, ".npy")[:end])

    monkeypatch.setattr(changes, "PATIENCE_S", 60)
    (tmp_path / "latest.npy").write_bytes(encoded(0, ".npy"))
    source = opened(tmp_path)
    gives(source, 0)
    for number in 1, 5:
        write(number - 1, None)
        write(number, 1000)
        assert source.read(0.3) is None
        write(number, None)
        gives(source, number)


@pytest.mark.parametrize(("name", "scale"), [("latest.csv", 1), ("{}.csv", 1), ("{}.txt", 0)])
def test_text_from_a_writer_that_never_pauses_is_taken_once_its_size_repeats(tmp_path, monkeypatch, name, scale):
    monkeypatch.setattr(changes, "PATIENCE_S", 60)
    source = opened(tmp_path)
    for number, rows in enumerate([20, 40, 20, 40]):
        assert source.read(NEVER_S) is None
        np.savetxt(tmp_path / name.format(number), scale * frame(number)[:rows], "%d", ",")
    np.testing.assert_array_equal(source.read(SOON_S).counts_adu, scale * frame(3))


def test_renames_and_touches_deliver_nothing_twice(tmp_path):
    write_old(tmp_path / "old.tif", 9, 200)
    write_old(tmp_path / "latest.tif", 0, 100)
    source = opened(tmp_path)
    gives(source, 0)
    (tmp_path / "latest.tif").touch()
    (tmp_path / "old.tif").rename(tmp_path / "older.tif")
    (tmp_path / "a.tif.part").write_bytes(encoded(1))
    (tmp_path / ".hidden.tif").write_bytes(encoded(2))
    assert source.read(0.3) is None
    (tmp_path / "a.tif.part").rename(tmp_path / "a.tif")
    gives(source, 1)
    (tmp_path / "a.tif").replace(tmp_path / "latest.tif")
    assert source.read(0.3) is None
    (tmp_path / ".hidden.tif").replace(tmp_path / "latest.tif")
    gives(source, 2)


def test_a_file_that_is_moved_in_counts_whatever_its_date(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "0.tif").write_bytes(encoded(0))
    source = opened(tmp_path / "in")
    gives(source, 0)
    write_old(tmp_path / "1.tif", 1, 1e6)
    (tmp_path / "1.tif").rename(tmp_path / "in" / "1.tif")
    gives(source, 1)


def test_the_newest_whole_file_wins_and_the_rest_are_counted(tmp_path):
    source = opened(tmp_path)
    for number in range(12):
        write_old(tmp_path / f"frame {number}.tif", number, 20 - number)
    (tmp_path / "frame 12.tif").write_bytes(encoded(12)[:500])
    (tmp_path / "frame 11.txt").write_text("1 2 3\n4 5 6\n")
    assert gives(source, 11).skipped == 11
    assert source.read(NEVER_S) is None


def test_thousands_of_old_files_are_not_looked_at_for_each_frame(tmp_path, monkeypatch):
    for number in range(3000):
        (tmp_path / f"old {number}.tif").touch()
    source, looks, stamp = opened(tmp_path), [], changes.Changes.stamp
    monkeypatch.setattr(changes, "SWEEP_SHARE", 0)
    monkeypatch.setattr(changes.Changes, "stamp", lambda self, name: looks.append(name) or stamp(self, name))
    source.read(0)
    assert len(looks) < 50
    (tmp_path / "zzz the new one.tif").write_bytes(encoded(1))
    gives(source, 1)
    monkeypatch.setattr(changes, "SWEEP_SHARE", 0.5)
    (tmp_path / "old 1500.tif").write_bytes(encoded(2))
    gives(source, 2)


def test_a_folder_that_disappears_says_so_and_comes_back_without_its_old_frames(tmp_path):
    place = tmp_path / "frames"
    place.mkdir()
    (place / "0.tif").write_bytes(encoded(0))
    source = opened(place)
    gives(source, 0)
    place.rename(tmp_path / "away")
    with pytest.raises(InputError, match="frames cannot be read"):
        source.read(NEVER_S)
    (tmp_path / "away").rename(place)
    source.open()
    assert source.read(NEVER_S) is None
    shutil.rmtree(place)
    place.mkdir()
    (place / "0.tif").write_bytes(encoded(1))
    gives(source, 1)


def test_a_broken_file_is_reported_once_and_a_pattern_leaves_others_out(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "PATIENCE_S", 0)
    source = opened(tmp_path / "psf*.tif")
    (tmp_path / "other.tif").write_bytes(encoded(0))
    (tmp_path / "psf 1.tif").write_bytes(encoded(1)[:300])
    with pytest.raises(FailedFrame, match=r"psf 1\.tif"):
        source.read(SOON_S)
    assert source.read(NEVER_S) is None
    (tmp_path / "PSF 2.TIF").write_bytes(encoded(2))
    gives(source, 2)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.booleans()), min_size=1, max_size=4))
def test_each_write_is_delivered_once_in_order(tmp_path_factory, writes):
    place = tmp_path_factory.mktemp("frames")
    source = opened(place)
    for number, (name, renamed) in enumerate(writes):
        draft = place / (".draft" if renamed else f"{name}.tif")
        draft.write_bytes(encoded(number))
        draft.replace(place / f"{name}.tif")
        assert gives(source, number).name == f"{name}.tif"
    assert source.read(0.02) is None


@pytest.mark.parametrize("ending", [".tif", ".npy", ".png"])
def test_a_watched_file_is_not_open_while_it_is_decoded(ending, tmp_path, monkeypatch):
    held, read = [], FrameStack.read

    def spying(stack, indices):
        held.extend(Path(file.path) for file in psutil.Process().open_files())
        return read(stack, indices)

    monkeypatch.setattr(FrameStack, "read", spying)
    (path := tmp_path / f"frame{ending}").write_bytes(encoded(1, ending))
    gives(opened(tmp_path), 1)
    assert path not in held


def test_a_repeat_may_overtake_a_waiting_file(tmp_path):
    write_old(tmp_path / "a.tif", 1, 30)
    gives(source := opened(tmp_path), 1)
    write_old(tmp_path / "b.tif", 2, 20)
    write_old(tmp_path / "a.tif", 1, 10)
    source.read(NEVER_S)
    write_old(tmp_path / "c.tif", 3, 0)
    gives(source, 3)
