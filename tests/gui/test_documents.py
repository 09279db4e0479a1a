import numpy as np
import pytest
from PyQt6.QtCore import QMimeData, QPointF, Qt, QUrl
from PyQt6.QtGui import QDropEvent

from srop_core.io.setup_file import load_setup
from srop_gui.model.setups import examples
from srop_gui.workflows import documents
from tests.gui.driving import BENCH, frames_of


def test_bad_files_and_places_get_a_sentence_and_cost_nothing(user):
    result, folder = user.measure(), user.folder
    whole = (folder / "frame.tif").read_bytes()
    bad = {"empty.tif": b"", "cut.tif": whole[:900], "words.png": b"Dear Sir", "old.srop": b"PK"}
    bad["typo.toml"] = b"[optics]\nwavelenght_nm = 500"
    for name, content in bad.items():
        (folder / name).write_bytes(content)
    for name in *bad, "absent.tif":
        user.open(folder / name)
        assert name in user.window.problem.text() and "went wrong" not in user.window.problem.text()
        assert (user.session.result, user.session.setup, user.session.source.name) == (result, BENCH, "frame.tif")

    user.open(user.saved(np.full((64, 64), np.nan, np.float32), "void.tif"))
    assert "void.tif holds no numbers" in user.window.problem.text()
    user.tab("Frames")
    user.window.tools.runs.activated.emit(0)
    assert user.session.result is result
    user.will_pick(user.folder / "absent" / "kept.srop")
    user.press("Ctrl+S")
    assert "kept.srop cannot be written" in user.window.problem.text()


def test_a_dropped_file_opens_and_is_listed_as_recent(user):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(user.saved(frames_of(), "lens & é.tif")))])
    keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    user.window.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, data, *keys))
    user.until(lambda: user.session.source)
    window = user.launch()
    assert user.session.source is None
    window.menus.recent.aboutToShow.emit()
    window.menus.recent.actions()[0].trigger()
    assert user.session.source.name == "lens & é.tif"


def test_a_saved_setup_is_the_command_lines_and_a_bench_is_not_replaced_unasked(user, monkeypatch):
    user.session.reset(BENCH)
    user.will_pick(user.folder / "mine")
    user.menu("Save setup")
    assert load_setup(user.folder / "mine.toml") == BENCH

    user.session.reset(BENCH)
    user.window.documents.save_bench("HeNe")
    monkeypatch.setattr(documents, "ask", lambda *_: None)
    user.session.edit(optics={"f_number": 8})
    user.window.documents.save_bench("HeNe")
    user.window.menus.bench_menu.aboutToShow.emit()
    user.window.menus.bench_menu.actions()[-1].trigger()
    assert user.session.setup == BENCH


@pytest.mark.parametrize("simulated", [False, True])
def test_a_session_reopens_to_the_same_screen_and_reruns_to_the_same_map(user, simulated):
    if simulated:
        user.session.reset(BENCH.changed(simulation={"aberration_rad": 0.3}))
        user.run()
    else:
        user.measure(BENCH.changed(diversity={"defocus_um": [-900, 900]}))
        user.type(user.window.column.source.picked, "1")
    user.window.jobs.show("Retrieval", "analysis.more")
    user.type(user.window.column.reference.editors["remove_noll"], "4, 8")
    result = user.run()
    user.choose(user.window.tools.unit, "nm")
    user.choose(user.window.measure.zernike.ordering, "osa")

    def screen():
        truth, view, measure = user.tab("Truth"), user.tab("Retrieval"), user.window.measure
        curves = [
            curve.yData.tolist() for plot in (view.convergence.step, view.convergence.error) for curve in plot.curves
        ]
        images = [image.values for image in (view.phase, *view.frames.views, truth.truth, truth.error)]
        texts = measure.verdict.details.toPlainText(), view.frames.measured.title.text()
        return curves, images, texts, measure.zernike.terms

    before = screen()
    user.will_pick(path := user.folder / "kept.srop")
    user.press("Ctrl+S")
    (user.folder / "frame.tif").unlink(missing_ok=True)
    user.choose(user.window.tools.unit, "rad")
    user.launch(path)
    np.testing.assert_equal(screen(), before)
    np.testing.assert_allclose(user.run().phase_rad, result.phase_rad, atol=1e-4)


def test_a_reopened_example_still_lends_nothing(user):
    user.window.documents.show_example(examples()["paper"])
    user.will_pick(path := user.folder / "example.srop")
    user.press("Ctrl+S")
    user.launch(path)
    assert user.session.setup.camera.axis_px and user.session.config.own_setup.camera.axis_px is None


def test_saved_frames_offer_the_setup_that_they_carry(user):
    user.session.reset(BENCH.changed(simulation={}))
    user.until(lambda: user.session.frame is not None)
    frame = user.session.frame
    user.will_pick(path := user.folder / "made.tif")
    user.menu("Save frames")
    user.session.reset(BENCH.changed(optics={"f_number": 20}))
    user.open(path)
    user.click(user.window.notice._buttons[0])
    assert user.session.setup == BENCH and np.array_equal(user.session.frame, frame)
