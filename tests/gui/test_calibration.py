"""Calibrating from the window, and the calibration's life afterwards."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from srop_core.io.calibration import load_calibration, save_calibration
from srop_core.io.setup_file import load_setup, save_setup
from srop_gui.dialogs.batch import BatchDialog
from srop_gui.dialogs.guide import Guide
from srop_gui.model.setups import bench_path, examples
from tests.gui.driving import BENCH, COMA_RAD, frames_of, rad_of

STACK = BENCH.changed(diversity={"defocus_um": [-900, 0, 900]})


def at_the_guide(user):
    save_setup(BENCH, user.folder / "bench.toml")
    user.open(user.folder / "bench.toml")
    user.menu("Calibrate")
    guide = user.window.findChild(Guide)
    user.will_pick(user.saved(frames_of(STACK), "stack.tif"))
    user.click(guide.choose)
    return guide


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration") / "shared.npz"


@pytest.fixture
def calibrated(user, shared):
    """A window with a calibration in use, and its file. The first test to ask for it goes through the guide."""
    path = user.folder / "bench.npz"
    if shared.exists():
        save_setup(BENCH, user.folder / "bench.toml")
        user.open(user.folder / "bench.toml")
        user.open(shutil.copy(shared, path))
        return path
    guide = at_the_guide(user)
    user.type(guide.diversity.editors["defocus_um"], "-900 to 900")
    assert guide.isVisible() and guide.direction.currentText() == "I do not know"
    user.choose(guide.direction, "away")
    user.click(guide.finish)
    assert user.result().sign_verified
    assert load_calibration(user.session.setup.bench.calibration_file).verdict == "good" and not user.session.is_stale()
    user.will_pick(path)
    user.click(user.tab("Calibration").save)
    shutil.copy(path, shared)
    user.type(user.window.column.diversity.editors["defocus_um"], "900")
    return path


def measured(user, **scene):
    user.open(user.saved(frames_of(**scene)))
    return user.result() if user.session.solver.state != "idle" else user.run()


def test_one_frame_shows_what_has_changed_since_the_calibration(user, calibrated):
    calibration, panel = load_calibration(calibrated), user.window.column.calibration
    sheet = user.tab("Calibration")
    assert np.nanstd(sheet.phase.values) == pytest.approx(0.47, abs=0.05) and sheet.intensity.values.max() == 1
    assert calibration.date[:10] in panel.toggle.text() and "is in use" in panel.status.text()
    result = measured(user, zernike_rad={8: COMA_RAD, 6: -0.25, 11: 0.2})
    assert result.calibrated_on == calibration.date and result.sign_verified
    assert rad_of(result, 8) == pytest.approx(COMA_RAD, abs=0.03)
    user.click(panel.as_reference)
    change = user.run()
    assert [rad_of(change, 8), rad_of(change, 11)] == pytest.approx([0, 0.2], abs=0.03)

    user.type(user.window.column.optics.editors["wavelength_nm"], "633")
    assert "is not used: it is of another wavelength" in panel.status.text()
    user.click(panel.editors["calibration_file"].remove)
    assert user.session.arrays.calibration is None and user.session.arrays.reference_rad is None


def test_a_session_needs_no_calibration_file_even_after_an_example(user, calibrated, monkeypatch):
    first = measured(user)
    user.will_pick(user.folder / "run.srop")
    user.menu("Save session")
    calibrated.unlink()
    assert "bench.npz" in user.launch().notice.text()
    assert user.session.setup == BENCH
    user.open(user.folder / "run.srop")
    np.testing.assert_allclose(user.run().phase_rad, first.phase_rad, atol=1e-3)
    user.window.documents.show_example(examples()["lens"])
    assert user.session.arrays.calibration is None
    user.session.solver.interrupt()
    told = []
    monkeypatch.setattr(BatchDialog, "exec", lambda dialog: told.append(dialog._arrays.calibration.date))
    user.menu("Batch")
    assert told == [first.calibrated_on] == [measured(user).calibrated_on]


def test_it_outlasts_a_restart_and_a_simulation_and_goes_with_a_bench(user, calibrated):
    date = load_calibration(calibrated).date
    user.window.documents.save_bench("Mine")
    assert load_setup(bench_path("Mine")).bench.calibration_file == str(calibrated)
    user.click(user.window.column.source.simulate)
    assert user.session.arrays.calibration is None
    user.launch()
    user.menu("Live")
    assert user.window.pages.live.built._given[1].calibration.date == date


def test_a_new_calibration_under_the_same_name_is_read_again(user, calibrated):
    measured(user)
    save_calibration(replace(load_calibration(calibrated), date="2031-02-03T04:05:06"), calibrated)
    user.open(calibrated)
    assert "2031-02-03 04:05" in user.window.column.calibration.status.text() and user.session.is_stale()


def test_a_stack_without_steps_is_refused_and_stop_keeps_nothing(user):
    guide = at_the_guide(user)
    user.click(guide.finish)
    assert "1 value for 3 frames" in guide.banner.text() and "defocus_um" not in guide.banner.text()
    user.type(guide.diversity.editors["defocus_um"], "900; 901; 902")
    user.click(guide.finish)
    assert "about one defocus" in guide.banner.text()
    user.type(guide.diversity.editors["defocus_um"], "-900 to 900")
    user.click(guide.finish)
    user.press("Esc")
    user.until(lambda: not user.session.solver.runner.busy)
    assert (user.session.runs, user.session.arrays.calibration, user.window.problem.text()) == ([], None, "")
