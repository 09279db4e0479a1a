"""What surrounds the build. The build itself takes minutes: tests/benchmarks/bundle.py tries its outcome."""

import pytest

from srop_core.cli import bundle
from srop_core.cli.main import main


@pytest.fixture
def pyinstaller(tmp_path_factory, monkeypatch):
    """Stands a script in for PyInstaller."""
    folder = tmp_path_factory.mktemp("modules")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    return (folder / "PyInstaller.py").write_text


def test_only_the_finished_folder_is_left(pyinstaller, tmp_path):
    pyinstaller("import os, sys; open(sys.argv[-1]); os.makedirs(sys.argv[sys.argv.index('--distpath') + 1] + '/SROP')")
    assert main(["bundle", "--out", str(tmp_path / "for the lab")]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["for the lab"]


def test_a_failed_build_leaves_nothing(pyinstaller, tmp_path):
    pyinstaller("raise SystemExit(1)")
    assert main(["bundle", "--out", str(tmp_path / "SROP")]) == 1
    assert not list(tmp_path.iterdir())


def test_an_existing_folder_is_never_replaced(tmp_path, capsys):
    assert main(["bundle", "--out", str(tmp_path)]) == 2
    assert "exists already" in capsys.readouterr().err


def test_without_pyinstaller_it_says_how_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(bundle, "find_spec", lambda _name: None)
    assert main(["bundle", "--out", str(tmp_path / "SROP")]) == 2
    assert "pip install pyinstaller" in capsys.readouterr().err
