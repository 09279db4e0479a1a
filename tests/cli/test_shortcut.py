import os
import plistlib
import shutil
import subprocess
import sys
import time

import pytest
from PIL import Image

from srop_core.cli.main import main
from srop_core.installing import shortcuts

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the real Start menu cannot be swapped for a folder")
AWKWARD = ["Zoë's lab 光", 'a "b" $HOME `id` \\ 100% = x']


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "Desktop").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(shortcuts, "user_desktop_path", lambda: tmp_path / "Desktop")
    monkeypatch.setattr(shortcuts, "user_data_path", lambda: tmp_path / "share")
    monkeypatch.setattr(shortcuts, "_SYSTEM", "linux")
    return tmp_path


@pytest.fixture(params=AWKWARD, ids=["accents", "specials"])
def heard(request, home, monkeypatch):
    """Stands a script in for Python, in a folder with an awkward name. Returns the arguments that it was run with."""
    python = home / request.param / "python"
    python.parent.mkdir()
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@" > "$HOME/part" && mv "$HOME/part" "$HOME/heard"\n')
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))

    def wait():
        deadline = time.monotonic() + 30
        while not (home / "heard").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return (home / "heard").read_text().splitlines()

    return wait


@pytest.mark.skipif(not all(map(shutil.which, ("gio", "desktop-file-validate"))), reason="needs the desktop's tools")
def test_the_linux_entry_is_valid_and_launches(home, heard):
    assert main(["shortcut"]) == 0
    for entry in home / "share/applications/srop.desktop", home / "Desktop/srop.desktop":
        checked = subprocess.run(["desktop-file-validate", entry], capture_output=True, text=True)
        assert (checked.returncode, checked.stdout) == (0, "")
    subprocess.run(["gio", "launch", entry, home / "a frame.tif"], check=True)
    assert heard() == ["-P", "-m", "srop_gui", str(home / "a frame.tif")]


def test_the_macos_application_has_an_icon_and_launches(home, heard, monkeypatch):
    monkeypatch.setattr(shortcuts, "_SYSTEM", "darwin")
    assert main(["shortcut"]) == 0
    contents = home / "Applications/SROP.app/Contents"
    about = plistlib.loads((contents / "Info.plist").read_bytes())
    with Image.open(contents / "Resources" / about["CFBundleIconFile"]) as icon:
        assert icon.format == "ICNS"
    subprocess.run([contents / "MacOS" / about["CFBundleExecutable"]], check=True)
    assert heard() == ["-P", "-m", "srop_gui"]


@pytest.mark.parametrize("system", ["linux", "darwin"])
def test_entries_are_renewed_and_removed(home, system, monkeypatch, capsys):
    monkeypatch.setattr(shortcuts, "_SYSTEM", system)
    made = shortcuts.add()
    assert shortcuts.add() == made and len(made) == 2
    assert main(["shortcut", "--remove"]) == 0 and not any(path.exists() for path in made)
    assert main(["shortcut", "--remove"]) == 0 and "no entry" in capsys.readouterr().out


def test_no_desktop_folder_is_invented(home):
    (home / "Desktop").rmdir()
    assert shortcuts.add() == [home / "share/applications/srop.desktop"]


def test_a_file_of_the_same_name_is_left_alone(home, capsys):
    theirs = home / "Desktop/srop.desktop"
    theirs.write_text("mine")
    assert main(["shortcut"]) == 2 and str(theirs) in capsys.readouterr().err
    assert main(["shortcut", "--remove"]) == 0 and theirs.read_text() == "mine"


def test_a_menu_that_cannot_be_written_is_one_sentence(home, capsys):
    (home / "share").touch()
    assert main(["shortcut"]) == 2 and "srop.desktop cannot be written" in capsys.readouterr().err


@pytest.mark.parametrize(("frozen", "program"), [(False, "pythonw.exe"), (True, "srop-window.exe")])
def test_windows_gets_a_program_without_a_console(frozen, program, monkeypatch):
    monkeypatch.setattr(shortcuts, "_SYSTEM", "win32")
    monkeypatch.setattr(sys, "executable", "/env/any.exe")
    monkeypatch.setattr(sys, "frozen", frozen, raising=False)
    assert shortcuts.window_command()[0] == f"/env/{program}"
