"""The file dialogs, typed into and clicked."""

import multiprocessing
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QApplication, QFileDialog, QLabel, QPushButton

from srop_core.io.export import FORMATS
from srop_core.result import Segment
from srop_core.settings import SetupArrays
from srop_gui.dialogs.batch import BatchDialog
from srop_gui.dialogs.export import ExportDialog
from srop_gui.dialogs.open import open_with_choices
from srop_gui.storage import preferences
from srop_gui.widgets import paths
from srop_gui.widgets import paths as pictures
from tests.results import SETUP, frame, lopsided, of_a_scene

LEFT, ENTER = Qt.MouseButton.LeftButton, Qt.Key.Key_Return


@pytest.fixture
def typed_names(monkeypatch):
    """What the user types into the system's save dialog, in turn; then Cancel."""
    names = []
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(names.pop(0)) if names else "", ""))
    return names


@pytest.fixture
def shown(qtbot):
    def show(widget):
        qtbot.addWidget(widget)
        widget.show()
        return widget

    return show


def test_the_file_holds_what_the_preview_shows(shown, qtbot, typed_names, tmp_path):
    dialog = shown(ExportDialog(lopsided()))
    qtbot.keyClicks(dialog.unit, "nm")
    qtbot.keyClicks(dialog.remove, "2, 3")
    qtbot.keyClick(dialog.remove, ENTER)
    qtbot.keyClicks(dialog.note_box, "lens 7")
    assert "Noll 2, 3 removed" in dialog.summary.text()
    typed_names.append(tmp_path / "map")
    qtbot.mouseClick(dialog.finish, LEFT)
    assert (dialog.path, dialog.note, dialog.isVisible()) == (tmp_path / "map.tif", "lens 7", False)
    np.testing.assert_array_equal(tifffile.imread(dialog.path), dialog.preview.values)
    assert 50 < np.nanmax(dialog.preview.values) < 250


def test_every_format_has_a_preview_and_fits_a_small_screen(shown):
    dialog = shown(ExportDialog(replace(of_a_scene(lopsided()), segments=(Segment(1, 0, 0, 35, 1.5, -2),))))
    for ending in FORMATS:
        dialog.format.set_value(ending)
        assert dialog.listing.isVisible() or dialog.preview.values is not None
        assert dialog.finish.isEnabled() and dialog.minimumSizeHint().height() < 700


def test_the_slm_is_remembered(shown, qtbot, typed_names, tmp_path):
    dialog = shown(ExportDialog(lopsided()))
    dialog.format.set_value(".bmp")
    for key, text in ("width_px", "80"), ("height_px", "60"):
        dialog.slm_editors[key].selectAll()
        qtbot.keyClicks(dialog.slm_editors[key], text)
    typed_names.append(tmp_path / "slm")
    qtbot.mouseClick(dialog.finish, LEFT)
    np.testing.assert_array_equal(Image.open(tmp_path / "slm.bmp"), dialog.preview.values)
    assert shown(ExportDialog(lopsided())).preview.values.shape == (60, 80)


def test_each_round_is_added_to_the_last_but_none_twice(shown, qtbot, typed_names, tmp_path):
    preferences.remember(format=".bmp", slm={"width_px": 80, "height_px": 60})  # as release 1.0.0 left it

    def exported(dialog, name):
        typed_names.append(tmp_path / name)
        qtbot.mouseClick(dialog.finish, LEFT)
        return np.array(Image.open(tmp_path / name))

    dialog = shown(ExportDialog(lopsided()))
    qtbot.keyClicks(dialog.remove, "2-4, 11")
    first = exported(dialog, "first.bmp")
    np.testing.assert_array_equal(shown(ExportDialog(lopsided())).preview.values, first)

    dialog = shown(ExportDialog(replace(lopsided(), measured_adu=lopsided().measured_adu + 1)))
    assert "added to first.bmp" in dialog.banner.text() and "Noll 2, 3, 4, 11 removed" in dialog.summary.text()
    np.testing.assert_array_equal(exported(dialog, "first.bmp"), first)
    assert "would be lost" in dialog.banner.text()
    assert abs((exported(dialog, "second.bmp") - 2 * first).view(np.int8)).max() <= 1
    dialog.format.set_value(".tif")
    assert "focus kept." in dialog.summary.text() and not dialog.remove.text()


def test_a_failed_export_keeps_the_dialog_open(shown, qtbot, typed_names, tmp_path):
    dialog = shown(ExportDialog(lopsided()))
    typed_names.append(tmp_path / "absent" / "map.tif")
    qtbot.mouseClick(dialog.finish, LEFT)
    assert dialog.isVisible() and dialog.path is None and "folder does not exist" in dialog.banner.text()


@pytest.mark.parametrize("answer", [None, "Replace"])
def test_an_added_ending_overwrites_nothing_unasked(answer, typed_names, tmp_path, monkeypatch):
    (existing := tmp_path / "map.zygo.dat").touch()
    monkeypatch.setattr(paths, "ask", lambda *_: answer)
    typed_names.append(tmp_path / "map.dat")
    assert paths.ask_save_path(None, "Export", "phase", "", ".zygo.dat") == (existing if answer else None)


def test_pictures(shown, typed_names, tmp_path):
    label = shown(QLabel("A view"))
    typed_names.append(tmp_path / "view")
    pictures.copy_view(label)
    with Image.open(pictures.save_view(label, label)) as picture:
        assert picture.width == QApplication.clipboard().image().width() == label.grab().width()


@pytest.mark.parametrize("key", [ENTER, Qt.Key.Key_Escape])
def test_an_ambiguous_file_asks(key, qtbot, tmp_path):
    np.savez(tmp_path / "a.npz", dark=frame() * 0, psf=frame())
    previews = []

    def answer():
        dialog = QApplication.activeModalWidget()
        qtbot.keyClick(dialog.options, Qt.Key.Key_Down)
        previews.append(dialog.preview.values)
        qtbot.keyClick(dialog, key)

    QTimer.singleShot(0, answer)
    stack = open_with_choices([tmp_path / "a.npz"], None)
    np.testing.assert_array_equal(previews, [frame()])
    if key == ENTER:
        with stack:
            np.testing.assert_array_equal(stack.read(), [frame()])
    else:
        assert stack is None


def test_a_batch_runs_and_replaces_only_when_told(shown, qtbot, tmp_path):
    (folder := tmp_path / "frames").mkdir()
    tifffile.imwrite(folder / "a.tif", frame())
    (folder / "b.tif").write_text("not an image")
    (summary := tmp_path / "frames-results" / "summary.csv").parent.mkdir()
    summary.write_text("earlier")
    dialog = shown(BatchDialog(SETUP, SetupArrays()))
    dialog.source.setText(str(folder))
    qtbot.mouseClick(dialog.task.button, LEFT)
    qtbot.waitUntil(lambda: "other settings" in dialog.banner.text(), timeout=60_000)
    assert summary.read_text() == "earlier"
    qtbot.mouseClick(dialog.banner.findChild(QPushButton), LEFT)
    qtbot.waitUntil(lambda: "Finished" in dialog.banner.text(), timeout=120_000)
    assert dialog.task.bar.value() == 100 and dialog.task.bar.text().startswith("2 of 2")
    assert "b.tif: skipped" in dialog.log.toPlainText() and "a.tif" in summary.read_text("utf-8")


def test_closing_stops_a_batch(shown, qtbot, tmp_path):
    tifffile.imwrite(tmp_path / "series.tif", np.stack([frame()] * 500))
    dialog = shown(BatchDialog(SETUP, SetupArrays()))
    dialog.source.setText(str(tmp_path / "series.tif"))
    qtbot.mouseClick(dialog.task.button, LEFT)
    qtbot.waitUntil(lambda: bool(multiprocessing.active_children()), timeout=60_000)
    dialog.close()
    assert not multiprocessing.active_children() and "Stopped" in dialog.banner.text()
