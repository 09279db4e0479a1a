import errno
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from srop_core import InputError
from srop_core.io.atomic import atomic_path, check_writable
from srop_core.io.export import FORMATS
from srop_core.io.session import Session, save_session
from tests.results import SETUP, lopsided, of_a_scene

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and limits")


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "map.tif").write_text("earlier")
    return tmp_path / "map.tif"


def test_a_full_disk_leaves_the_earlier_file(earlier):
    with (
        pytest.raises(InputError, match=r"map\.tif cannot be written: the disk is full"),
        atomic_path(earlier) as draft,
    ):
        draft.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_killed_process_leaves_the_earlier_file(earlier):
    script = """import os, sys
from srop_core.io.atomic import atomic_path
with atomic_path(sys.argv[1]) as draft:
    draft.write_text("half")
    os._exit(9)"""
    assert subprocess.run([sys.executable, "-c", script, earlier]).returncode == 9
    assert earlier.read_text() == "earlier"


@on_posix
def test_every_format_survives_a_write_that_fails_near_its_end(tmp_path, tmp_path_factory):
    script = """import resource, sys, pathlib
from srop_core import InputError, export
from srop_core.io.atomic import confirm_replacing
from srop_core.io.export import FORMATS
from srop_core.io.session import load_session, save_session
session = load_session(sys.argv[2])
paths = [pathlib.Path(sys.argv[1], "map" + ending) for ending in (*FORMATS, ".srop")]
def write(path):
    save_session(session, path) if path.suffix == ".srop" else export(session.result, path)
sys.dont_write_bytecode = True
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for path in paths:
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    write(path)
    size = path.stat().st_size
    path.write_text("earlier")
    confirm_replacing(path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 30, most))
    try:
        write(path)
    except InputError as error:
        print(error)"""
    session = tmp_path_factory.mktemp("input") / "a.srop"
    save_session(Session(setup=SETUP, results=(of_a_scene(lopsided()),)), session)
    done = subprocess.run([sys.executable, "-c", script, tmp_path, session], capture_output=True, text=True, check=True)
    left = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert json.loads(left.pop("map.bmp.json"))["verdict"] == "doubtful"  # whole, from the write that worked
    assert done.stdout.count("cannot be written") == len(left) == len(FORMATS) + 1
    assert set(left.values()) == {"earlier"}


@on_posix
def test_links_and_modes_are_kept(earlier):
    earlier.chmod(0o640)
    (link := earlier.with_name("link.tif")).symlink_to(earlier)
    with atomic_path(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), earlier.read_text(), earlier.stat().st_mode & 0o777) == (True, "new", 0o640)


@pytest.mark.parametrize(("name", "cause"), [("absent/map.tif", "folder does not exist"), (".", "is a folder")])
def test_an_unusable_target_is_found_beforehand(name, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)


@pytest.mark.parametrize(
    ("refusals", "winerror", "ends_as"), [(3, 32, "new"), (99, 5, "earlier"), (1, None, "earlier")]
)
def test_a_replace_that_windows_blocks_is_tried_again(refusals, winerror, ends_as, earlier, monkeypatch):
    error, left, replace = PermissionError(errno.EACCES, "in use"), iter(range(refusals)), Path.replace
    error.winerror = winerror

    def blocked(source, target):
        if next(left, None) is not None:
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", blocked)
    monkeypatch.setattr("srop_core.io.atomic.sleep", lambda _seconds: None)
    outcome = nullcontext() if ends_as == "new" else pytest.raises(InputError, match="close the program")
    with outcome, atomic_path(earlier) as draft:
        draft.write_text("new")
    assert [path.read_text() for path in earlier.parent.iterdir()] == [ends_as]
