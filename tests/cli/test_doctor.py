import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from srop_core.cli.main import main
from srop_core.installing import checks, known_answer
from srop_core.io import installation
from srop_core.io.installation import READERS

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.fixture
def doctor(monkeypatch, tmp_path, capsys):
    """Runs the command without the slow checks of the packages, and returns its status and checks."""
    monkeypatch.setenv("SROP_HOME", str(tmp_path))
    monkeypatch.setattr(checks, "REQUIRED", {})
    monkeypatch.setattr(checks, "EXTRAS", {})
    monkeypatch.setattr(installation, "_loads", lambda _name: True)

    def run():
        status = main(["doctor", "--json"])
        report = json.loads(capsys.readouterr().out)
        assert report["ok"] == (status == 0)
        return status, {check["name"]: check for check in report["checks"]}

    return run


def test_it_checks_the_packages_that_the_project_declares():
    def names(requirements):
        return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}

    extras = PROJECT["optional-dependencies"]
    assert set(checks.REQUIRED) == names(PROJECT["dependencies"])
    assert set(checks.EXTRAS) == names(
        requirement
        for extra in ("basler", "micromanager", "genicam", "formats", "bundle")
        for requirement in extras[extra]
    )


def test_it_lists_the_readers(doctor, monkeypatch):
    monkeypatch.setattr(checks, "EXTRAS", READERS)
    monkeypatch.setattr(checks, "_loaded", lambda *_: ("ok", "1.0"))
    installed = {"av": "1.0"}

    def version(package):
        if package not in installed:
            raise checks.metadata.PackageNotFoundError
        return installed[package]

    monkeypatch.setattr(checks.metadata, "version", version)
    status, found = doctor()
    assert status == 0 and "SER" in found["readers"]["text"]
    assert found["av"]["text"] == "1.0, for AVI, MOV and MP4 files"
    assert re.fullmatch("only needed for Nikon ND2 files: .* -m pip install nd2", found["nd2"]["text"])


def test_a_sound_installation_passes(doctor, tmp_path):
    status, found = doctor()
    assert status == 0 and found["retrieval"]["status"] == "ok"
    assert found["log"]["text"] == str(tmp_path / "srop.log")


def test_a_wrong_convention_fails_the_known_answer(doctor, monkeypatch):
    frame = known_answer._frame
    monkeypatch.setattr(known_answer, "_frame", lambda: np.roll(np.flipud(frame()), 1, axis=0))
    status, found = doctor()
    assert status == 1 and "trust no map" in found["retrieval"]["text"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack Qt's libraries")
def test_each_fault_comes_with_its_cure(doctor, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SROP_HOME", str(tmp_path / "file"))
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setattr(installation, "_loads", lambda name: "cursor" not in name)
    monkeypatch.setattr(installation.shutil, "which", lambda _tool: None)
    monkeypatch.setattr(installation, "resources_folder", lambda: tmp_path)
    monkeypatch.setattr(checks, "EXTRAS", {"absent-camera": ("absent_camera", "a camera")})
    status, found = doctor()
    assert status == 1
    assert {name for name, check in found.items() if check["status"] == "broken"} == {"window", "resources", "log"}
    assert found["window"]["text"].endswith("sudo apt-get install libxcb-cursor0")
    assert "SROP_HOME" in found["log"]["text"]
    assert found["absent-camera"]["text"].endswith("-m pip install absent-camera")


def test_the_libraries_of_qt_are_named_as_debian_packages_them(monkeypatch):
    monkeypatch.setattr(installation.shutil, "which", lambda _tool: None)
    libraries = ["libEGL.so.1", "libX11.so.6", "libglib-2.0.so.0", "libX11-xcb.so.1", "libxkbcommon-x11.so.0"]
    packages = ["libegl1", "libx11-6", "libglib2.0-0", "libx11-xcb1", "libxkbcommon-x11-0"]
    assert installation.install_line(libraries).split()[3:] == packages


def test_it_survives_a_broken_numpy_and_a_qt_that_crashes(tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError('DLL load failed')")
    (tmp_path / "PyQt6.py").write_text("import os; os._exit(1)")
    variables = {**os.environ, "PYTHONPATH": str(tmp_path), "SROP_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-m", "srop_gui", "doctor"], env=variables, capture_output=True, text=True)
    assert done.returncode == 1 and "Broken: numpy, " in done.stdout
    assert re.search(r"broken +numpy .*DLL load failed.*--force-reinstall numpy", done.stdout)
    assert re.search(r"ok +tomlkit +\d", done.stdout)
    assert re.search(r"(broken|note) +PyQt6", done.stdout)
