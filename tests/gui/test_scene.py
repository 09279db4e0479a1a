"""A scene's way from its frames to its restored object, in the window and in files."""

import numpy as np
import pytest
import tifffile

import srop_core
from srop_core import InputError
from srop_core.io.images import open_frames
from srop_core.io.session import Session, load_session, save_session
from srop_core.measure.batch.job import Job
from srop_core.report.wording import result_text
from srop_gui.dialogs.export import ExportDialog
from srop_gui.pages.measure.page import TABS
from tests.gui.driving import BENCH, COMA_RAD, frames_of, rad_of
from tests.results import lopsided

SCENE = BENCH.changed(
    source={"kind": "scene"},
    diversity={"defocus_um": [-450, 0, 450]},
    camera={"crop_px": 128},
)


def test_a_scene_is_restored_shown_and_saved(user):
    def offered():
        return user.window.measure.tabs.isTabVisible(list(TABS).index("Object"))

    assert not offered()
    frames = frames_of(SCENE, photons=1e8, frame_px=(150, 200))
    result = user.measure(SCENE, frames)
    assert offered() and rad_of(result, 8) == pytest.approx(COMA_RAD, abs=0.05)
    view = user.tab("Object")
    assert view.restored.values is result.object_adu and np.array_equal(view.measured.values, frames[1, 11:139, 36:164])
    assert "128 × 128 pixels from row 11, column 36" in result_text(result)

    srop_core.export(result, path := user.folder / "thing.object.tif")
    assert np.array_equal(tifffile.imread(path), result.object_adu)
    with open_frames(path) as stack:
        assert not stack.is_map
    save_session(Session(setup=SCENE, results=(result,)), user.folder / "a.srop")
    assert np.array_equal(load_session(user.folder / "a.srop").result.object_adu, result.object_adu)

    view = user.tab("Frames")
    assert not view.spot.isVisible() and np.nanmin(view.whole.layers["patch"][0].xData) == 35.5
    view.whole.picked.emit(190.0, 70.0)
    assert user.session.setup.camera.spot_px == (70, 190)
    user.until(lambda: np.nanmax(view.whole.layers["patch"][0].xData) == 199.5)


def test_a_point_has_no_object_to_export(qtbot, tmp_path):
    result = lopsided()
    assert result.object_adu is None
    with pytest.raises(InputError, match="Only a scene"):
        srop_core.export(result, tmp_path / "a.object.tif")
    with pytest.raises(InputError, match="Only a scene"):
        Job(setup=result.setup, folder=tmp_path, endings=(".object.tif",))
    qtbot.addWidget(dialog := ExportDialog(result))
    dialog.format.set_value(".object.tif")
    assert not dialog.finish.isEnabled() and not list(tmp_path.iterdir())
