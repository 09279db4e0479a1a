import multiprocessing

import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QAbstractButton, QComboBox, QFileDialog, QLineEdit

from srop_gui.model.session import MeasureSession
from srop_gui.pages.studies import StudiesView
from srop_gui.widgets import theme

PATIENCE_MS = 120_000


@pytest.fixture
def view(qtbot):
    view = StudiesView(MeasureSession())
    qtbot.addWidget(view)
    view.resize(980, 520)
    view.show()
    yield view
    view.shutdown()


def click(qtbot, button):
    qtbot.mouseClick(button, Qt.MouseButton.LeftButton)


def test_a_study_runs_to_its_findings_and_is_saved(qtbot, view, tmp_path, monkeypatch):
    monkeypatch.setattr("srop_core.measure.studies.study.core_count", lambda: 1)
    assert not view.table_button.isEnabled()
    qtbot.keyClicks(view.boxes["trials"], "1")
    qtbot.keyClicks(view.boxes["photons"], "2e6")
    click(qtbot, view.task.button)
    assert "2e+06 photons" in view.conditions.text()
    qtbot.waitUntil(lambda: view.task.button.text() == "Run", timeout=PATIENCE_MS)
    assert "sparse solved 1 of 1" in view.findings.text()
    assert [len(plot.curves) for plot in view.plots] == [3] * 4

    view.choice.setCurrentIndex(1)
    assert not view.findings.text()
    view.choice.setCurrentIndex(0)
    assert "sparse solved 1 of 1" in view.findings.text()

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "rows"), ""))
    click(qtbot, view.table_button)
    assert "error_rad" in (tmp_path / "rows.csv").read_text(encoding="utf-8-sig")


def test_cancel_keeps_what_is_done_and_leaves_no_process(qtbot, view):
    view.choice.setCurrentIndex(view.choice.findData("solvability"))
    click(qtbot, view.task.button)
    assert not view.choice.isEnabled()
    qtbot.waitUntil(lambda: view.task.bar.value() > 0, timeout=PATIENCE_MS)
    click(qtbot, view.task.button)
    qtbot.waitUntil(view.choice.isEnabled, timeout=PATIENCE_MS)
    assert not multiprocessing.active_children()
    assert view.task.bar.text().startswith("Stopped. ")
    assert view.plots_button.isEnabled()
    theme.apply("light")
    assert view.plots[0].curves[0].opts["symbolBrush"].color().name() == theme.colours().curves[0]


def test_what_cannot_run_says_why(qtbot, view):
    qtbot.keyClicks(view.boxes["trials"], "many")
    click(qtbot, view.task.button)
    assert "Trials" in view.banner.text()
    view.session.edit(pupil={"shape": "beam"})
    view.choice.setCurrentIndex(view.choice.findData("defocus"))
    click(qtbot, view.task.button)
    assert "laser beam" in view.banner.text()
    assert not multiprocessing.active_children()


def test_every_control_has_a_tooltip(view):
    assert all(control.toolTip() for control in view.findChildren((QAbstractButton, QComboBox, QLineEdit)))
    assert view.minimumSizeHint().width() <= 980
