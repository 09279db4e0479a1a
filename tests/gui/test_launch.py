import json
import logging
import os
import runpy
import shutil
import subprocess
import sys
from itertools import product

import pytest
from PIL import Image
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import (
    QAbstractButton,
    QApplication,
    QComboBox,
    QLabel,
    QLineEdit,
    QSlider,
)

from srop_core.io import installation
from srop_core.settings import TABLES, specs
from srop_gui import entry
from srop_gui.dialogs.guide import Guide
from srop_gui.pages.measure.page import TABS
from srop_gui.shell import app
from srop_gui.storage import preferences
from srop_gui.widgets import theme
from srop_gui.widgets.pane import Pane, Section
from tests.gui.driving import BENCH

CONTROLS = (QAbstractButton, QComboBox, QLineEdit, QSlider)


def python(*arguments, prefix=(), **variables):
    command = [*prefix, sys.executable, *arguments]
    return subprocess.run(command, env={**os.environ, **variables}, capture_output=True, text=True, timeout=200)


def test_a_real_launch_solves_and_exits(tmp_path):
    on_x11 = shutil.which("xvfb-run") and not installation.missing_qt_libraries()
    done = python(
        *("-m", "srop_gui"),
        prefix=("xvfb-run", "-a", "-s", "-screen 0 1366x768x24") if on_x11 else (),
        QT_QPA_PLATFORM="xcb" if on_x11 else "offscreen",
        SROP_SMOKE_TEST=str(tmp_path / "seen.png"),
    )
    assert done.returncode == 0, done.stderr
    with Image.open(tmp_path / "seen.png") as picture:
        assert len(picture.getcolors(10**6)) > 300


def test_the_smoke_test_can_fail(user, tmp_path, capsys):
    assert app._smoke_test(user.launch(tmp_path / "absent.tif"), tmp_path / "seen.png") == 1
    assert "absent.tif" in capsys.readouterr().err


def test_the_screenshots_can_be_made_anew(tmp_path, monkeypatch):
    images, wait = installation.docs_folder() / "images", QTest.qWait
    monkeypatch.setattr(QTest, "qWait", lambda _ms: wait(10))  # the pauses only make the pictures look settled
    runpy.run_path(str(images / "screenshots.py"))["main"](tmp_path)
    screenshots = {path.name for path in images.glob("*.png") if not path.name.startswith("evidence")}
    assert {path.name for path in tmp_path.iterdir()} == screenshots


def test_commands_import_no_qt_and_the_window_nothing_heavy():
    script = """
import contextlib, sys
from srop_gui.entry import main
sys.argv = ["srop", "--version"]
with contextlib.suppress(SystemExit):
    main()
assert "PyQt6" not in sys.modules
from PyQt6.QtWidgets import QApplication
from srop_gui.shell.app import launch
app = QApplication([])
window = launch([])
heavy = {"scipy.fft", "scipy.ndimage", "scipy.optimize", "astropy", "h5py", "matplotlib", "skimage", "tifffile"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
window.close()
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="only Linux can lack Qt's libraries")
def test_missing_libraries_give_the_line_that_installs_them(monkeypatch, capsys):
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setattr(installation, "_loads", lambda name: "cursor" not in name)
    monkeypatch.setattr(installation.shutil, "which", lambda _tool: None)
    monkeypatch.setattr(sys, "argv", ["srop"])
    assert entry.main() == 2
    assert capsys.readouterr().err.endswith("\nsudo apt-get install libxcb-cursor0\n")


def test_the_last_setup_and_layout_come_back(user):
    user.session.reset(BENCH)
    user.press("Ctrl+T")
    user.press("Ctrl+U")
    user.click(user.window.column.camera.toggle)
    user.tab("Profile")
    window = user.launch()
    assert (user.session.setup, user.session.display.unit, theme.name()) == (BENCH, "waves", "light")
    assert window.column.camera.unfolded and window.measure.pages["Profile"].isVisible()


def test_a_vanished_dark_frame_does_not_cost_the_setup(user, user_folder):
    setup = BENCH.changed(camera={"dark_file": str(user_folder / "gone.tif")})
    (user_folder / "preferences.json").write_text(json.dumps({"setup": setup.to_dict()}))
    assert "gone.tif" in user.launch().notice.text() and user.session.setup == BENCH


KEYS = "theme", "geometry", "splitters", "unfolded", "screen", "recent", "setup", "loan", "before_loan"
NONSENSE = [[7, None], [[-1, "x"], [1e99, 2]]], {"optics": [], "unit": [], "tab": {}}, "é"


@pytest.mark.parametrize("content", ["\0\1{", "[1]"])
def test_unreadable_preferences_count_as_none(user_folder, content):
    (user_folder / "preferences.json").write_text(content)
    assert preferences.load() == {}


@pytest.mark.parametrize("value", NONSENSE, ids=["list", "table", "text"])
def test_damaged_preferences_never_block_a_launch(user, value):
    preferences.save(dict.fromkeys(KEYS, value))
    window = user.launch()
    assert window.problem.text() == "" and user.session.setup.simulation


def test_an_unexpected_error_is_shown_and_logged_and_loses_nothing(user, monkeypatch, caplog):
    result = user.measure()
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(app.threading, "excepthook", app.threading.excepthook)
    app.catch_errors(user.window)
    monkeypatch.setattr("srop_gui.model.solver.Retrieval", lambda *_, **__: 1 / 0)
    user.window.measure.zernike.largest.clicked.connect(lambda: [][0])
    with caplog.at_level(logging.ERROR, "srop"):
        user.click(user.window.measure.zernike.largest)
        assert "IndexError" in user.window.problem.text() and "srop.log" in user.window.problem.text()
        user.press("F5")
        user.until(lambda: "ZeroDivisionError" in user.window.problem.text())
    assert caplog.text.count("Traceback") == 2 and user.session.result is result
    caplog.clear()


def unfold_all(user):
    for section in user.window.findChildren(Section):
        section.unfold()


def test_every_setting_has_a_control_and_every_control_a_tooltip(user):
    window = user.window
    edited = {(panel.table, key) for panel in window.column.panels.values() for key in panel.editors}
    assert edited == {(name, key) for name, table in TABLES.items() for key in specs(table)}
    for name in TABS:
        view = user.tab(name)
        assert all(pane.hint.text() for pane in view.findChildren(Pane) if pane.isVisible())
    user.press("Ctrl+N")
    places = [window.column, window.tools, window.measure, window.findChild(Guide)]
    for control in (control for place in places for control in place.findChildren(CONTROLS)):
        made_by_qt = control.objectName() or control.metaObject().className() == "QTableCornerButton"
        assert made_by_qt or control.toolTip() or control.parent().toolTip(), control.accessibleName() or control.text()


def test_tab_reaches_every_control(user):
    user.measure()
    unfold_all(user)
    window, reached = user.window, set()
    for _ in range(120):
        reached.add(focus := QApplication.focusWidget())
        user.qtbot.keyClick(focus, Qt.Key.Key_Tab)
    wanted = {w for w in window.centralWidget().findChildren((*CONTROLS, Pane)) if w.isVisible() and w.isEnabled()}
    wanted -= set(window.tools.buttons.values())  # these have keys
    assert len(wanted) > 50 and not wanted - reached


def test_nothing_is_clipped_on_a_small_screen(user):
    user.measure(BENCH.changed(diversity={"defocus_um": [-900, 500, 900]}))
    unfold_all(user)
    window = user.window
    for size, name in product([(1280, 650), (960, 490)], TABS):  # full HD at 150 % and at 200 %
        window.resize(*size)
        user.tab(name)
        user.qtbot.wait(10)
        assert (window.width(), window.height()) == size
        assert window.column.widget().width() <= window.column.viewport().width()
        for label in window.centralWidget().findChildren(QLabel):
            if label.isVisible() and not label.wordWrap() and (size[0] > 1000 or type(label) is QLabel):
                assert label.sizeHint().width() <= label.width(), label.text()
