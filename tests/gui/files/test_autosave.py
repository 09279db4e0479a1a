"""Results that were unsaved at a quit or a crash."""

import subprocess
import sys

import numpy as np
import pytest
from PyQt6.QtWidgets import QInputDialog, QPushButton

from srop_core.io.session import Session, save_session, source_of
from srop_core.io.setup_file import save_setup
from srop_gui.model import autosave
from srop_gui.storage import preferences
from srop_gui.widgets.messages import Banner
from tests.gui.driving import BENCH, frames_of


@pytest.fixture
def picks_the_oldest(monkeypatch):
    monkeypatch.setattr(QInputDialog, "getItem", lambda *asked: (asked[3][-1], True))


def offer(window):
    return next((banner for banner in window.findChildren(Banner) if "not saved" in banner.text()), None)


def test_starting_with_another_file_loses_nothing(user, picks_the_oldest):
    save_setup(BENCH, setup := user.folder / "bench.toml")
    for name in "monday.tif", "tuesday.tif":
        window = user.launch(user.saved(frames_of(), name), setup)
        user.result()
        assert bool(offer(window)) == (name == "tuesday.tif")
    result, window = user.result(), user.launch()
    assert user.session.setup == BENCH and user.session.result is None
    user.click(offer(window).findChild(QPushButton))
    np.testing.assert_array_equal(user.session.result.phase_rad, result.phase_rad)
    assert not user.session.is_stale()
    assert [source_of(path) for path in autosave.kept()] == ["tuesday.tif", "monday.tif"]
    user.window.documents.reopen(autosave.kept())
    assert user.session.source.name == "monday.tif"


def test_what_release_1_0_left_is_offered_and_displaces_no_other_notice(user, user_folder, picks_the_oldest):
    (user_folder / "recovery/0a1b").mkdir(parents=True)
    for name in "last.srop", "recovery/0a1b/unsaved.srop":
        save_session(Session(setup=BENCH, note="of release 1.0.0"), user_folder / name)
    preferences.save({"setup": BENCH.changed(camera={"dark_file": "gone.tif"}).to_dict()})
    window = user.launch()
    assert window.notice.text() and offer(window) is not window.notice
    user.click(offer(window).findChild(QPushButton))
    assert window.documents.note == "of release 1.0.0"
    assert len(autosave.kept()) == 2 and not autosave.take_unoffered()


def test_only_results_that_were_offered_expire(monkeypatch):
    monkeypatch.setattr(autosave, "MOST_KEPT", 2)
    for name in "abcd":
        autosave.Autosave().close(Session(setup=BENCH, source=name))
    assert len(autosave.take_unoffered()) == len(autosave.kept()) == 4
    assert not autosave.take_unoffered() and [source_of(path) for path in autosave.kept()] == ["d", "c"]


CRASH = """
import os
from srop_core.io.session import Session
from srop_gui.model.autosave import Autosave
from tests.results import SETUP
saver = Autosave()
saver.keep(Session(setup=SETUP, source="crashed"))
saver.writer.wait()
os._exit(1)
"""


def test_a_crashed_windows_results_are_offered_but_not_a_running_ones(user, user_folder):
    user.measure()
    user.until(lambda: list(user_folder.glob("unsaved/[!.]*.srop")))
    subprocess.run([sys.executable, "-c", CRASH], check=False)
    assert [source_of(path) for path in autosave.kept()] == ["crashed"]
    user.will_pick(user.folder / "kept.srop")
    user.menu("Save session")
    user.quit()
    assert len(autosave.kept()) == 1


def test_a_failure_to_keep_results_is_told(user, user_folder):
    (user_folder / "unsaved").write_text("in the way")
    user.measure()
    user.until(lambda: "would not survive a crash" in user.window.notice.text())
    (user_folder / "unsaved").unlink()
