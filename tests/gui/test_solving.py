import threading

import numpy as np
import pytest
import tifffile
from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QApplication

from srop_core.io.setup_file import load_setup
from srop_core.measure.retrieve import Retrieval
from srop_core.settings import SetupArrays
from srop_gui.model.setups import Settings, examples, with_edits
from tests.gui.driving import BENCH, COMA_RAD, frames_of, rad_of

ENDLESS = BENCH.changed(solver={"method": "gs", "max_iterations": 1_000_000, "tolerance_rad": 0})


def start_endless(user):
    user.session.reset(ENDLESS.changed(simulation={"aberration_rad": 0.3}))
    user.press("F5")
    user.until(lambda: iterations(user) > 2)


def iterations(user):
    return len(user.session.shown.misfit_history) if user.session.shown else 0


def test_a_new_user_measures_the_bead_stack_and_exports_it(user, public_data):
    window = user.launch()
    user.open(public_data / "bead" / "stack.tif")
    optics, diversity = window.column.optics, window.column.diversity
    assert "25 frames" in diversity.warning.text()
    user.type(optics.editors["wavelength_nm"], "520")
    user.choose(optics.kind, "na")
    user.type(optics.editors["na"], "0,85")
    user.type(optics.editors["pixel_um"], "130")
    assert "pixel size" in optics.derived.text() and "✖" in optics.derived.text()
    user.type(optics.editors["pixel_um"], "0.13")
    assert "2.35 px" in optics.derived.text()
    user.type(diversity.editors["defocus_um"], "-3.6 step 0.3")
    assert user.session.setup == load_setup(public_data / "bead" / "setup.toml")
    user.choose(window.column.method.editors["method"], "gs")
    result = user.run()
    for noll, published in {6: -0.16, 8: -0.26, 11: 0.21, 16: -0.07, 22: 0.25}.items():
        assert rad_of(result, noll) == pytest.approx(published, abs=0.08)

    user.will_pick(user.folder / "map.tif")
    QTimer.singleShot(0, lambda: user.qtbot.keySequence(QApplication.activeModalWidget(), "Return"))
    user.press("Ctrl+E")
    np.testing.assert_array_equal(tifffile.imread(user.folder / "map.tif", key=0), result.phase_rad)


def test_step_pause_resume_and_stop(user):
    user.session.reset(ENDLESS.changed(simulation={"aberration_rad": 0.3}))
    for count in 1, 2, 3:
        user.press("F7")
        user.until(lambda count=count: iterations(user) == count)
    user.qtbot.wait(120)
    assert (iterations(user), user.session.solver.state) == (3, "paused")
    user.click(user.window.tools.buttons["Run"])
    user.until(lambda: iterations(user) > 20)
    user.press("F6")
    assert user.session.solver.state == "paused"
    user.press("Esc")
    result = user.result()
    assert result.iterations > 20 and result.verdict != "good"


def test_stop_frees_the_window_while_an_iteration_is_still_going(user, monkeypatch):
    go, advance = threading.Event(), Retrieval.__next__
    monkeypatch.setattr(
        Retrieval, "__next__", lambda solve: (not solve.misfit_history or go.wait(60)) and advance(solve)
    )
    user.session.reset(ENDLESS.changed(simulation={}))
    user.press("F5")
    user.until(lambda: "iteration 1" in user.window.status.text.text())
    user.press("Esc")
    assert user.session.solver.state == "idle" and user.window.tools.buttons["Run"].isEnabled()
    go.set()
    assert user.result().iterations == 2


def test_a_change_of_setting_and_closing_each_end_the_solve(user):
    start_endless(user)
    user.type(user.window.column.optics.editors["wavelength_nm"], "540")
    user.until(lambda: user.session.frame is not None)
    assert (user.session.solver.state, user.session.shown, user.session.runs) == ("idle", None, [])

    start_endless(user)
    user.quit()
    assert "solver" not in [thread.name for thread in threading.enumerate()]


def test_a_result_follows_other_settings_and_run_takes_what_is_being_typed(user):
    user.measure()
    details = user.window.measure.verdict.details
    assert "changed" not in details.toPlainText()
    user.type(user.window.column.optics.editors["f_number"], "12.1")
    assert "have changed" in details.toPlainText()
    user.menu("Run after each change")
    user.type(user.window.column.optics.editors["f_number"], "12.05")
    assert user.result().setup.optics.f_number == 12.05 and "changed" not in details.toPlainText()

    user.menu("Run after each change")
    first = user.result()
    box = user.window.column.optics.editors["wavelength_nm"]
    user.type(box, "green", enter=False)
    user.press("F5")
    assert "Wavelength" in user.window.problem.text()
    assert (user.session.solver.state, user.session.result, box.text()) == ("idle", first, "532")
    user.type(box, "533", enter=False)
    assert user.run().setup.optics.wavelength_nm == 533


def test_one_frame_of_a_stack_can_be_picked(user):
    setup = BENCH.changed(diversity={"defocus_um": [-900, 0, 900]})
    user.measure(setup)
    source = user.window.column.source
    user.type(source.picked, "7")
    assert "0 to 2" in user.window.problem.text()
    source.slider.setValue(2)
    user.type(source.picked, "2")
    result = user.run()
    assert result.setup.diversity.defocus_um == (900,) and rad_of(result, 8) == pytest.approx(COMA_RAD, abs=0.05)


def test_a_live_frames_sign_check_reaches_the_bench():
    lent = BENCH.changed(solver={"method": "auto"}, camera={"gain_e_per_adu": 2})
    checked = {"defocus_um": [-900], "sign_verified": True}
    assert with_edits(BENCH, lent, Settings(lent.changed(diversity=checked), SetupArrays())) == BENCH.changed(
        diversity=checked
    )


def test_changing_units_keeps_the_beam_and_the_defocus(user):
    user.session.reset(BENCH.changed(diversity={"sign_verified": True}))
    column = user.window.column
    user.choose(column.optics.kind, "sampling")
    user.choose(column.diversity.kind, "defocus_rad")
    setup = user.session.setup
    assert setup.optics.sampling == pytest.approx(0.532 * 12 / 2.4, rel=1e-4)
    assert setup.diversity.defocus_rad[0] == pytest.approx(-np.pi * 900 / (8 * 0.532 * 12**2), rel=1e-3)
    assert setup.diversity.sign_verified
    user.type(column.diversity.editors["defocus_rad"], "0.2")
    assert "Too little defocus" in column.diversity.warning.text()
    assert not user.session.setup.diversity.sign_verified


def test_an_example_lends_nothing_to_a_measured_frame_and_simulate_takes_the_present_optics(user):
    user.session.reset(BENCH)
    user.window.documents.show_example(examples()["paper"])
    user.type(user.window.column.aperture.editors["diameter_mm"], "25.4")
    user.open(user.saved(frames_of()))
    assert user.session.setup == BENCH.changed(pupil={"diameter_mm": 25.4})
    assert user.session.truth_rad is None

    user.session.reset(BENCH)
    user.click(user.window.column.source.simulate)
    user.choose(user.window.column.simulation.editors["sample"], "none")
    user.run()
    assert np.nanstd(user.tab("Truth").error.values) < 0.03 < np.nanstd(user.session.truth_rad)


@pytest.mark.parametrize("example", examples().values(), ids=lambda example: example.path.stem)
def test_each_example_does_what_it_says(example):
    from srop_core.simulation.frames import simulate
    from srop_gui.model.solver import simulation_error_rad

    setup = load_setup(example.path)
    frames, truth_rad = simulate(setup)
    result = Retrieval(frames, setup).run()
    if "too dim" in example.title:
        assert result.verdict != "good" and any("light" in reason.text for reason in result.reasons)
    elif result.beam:
        assert result.verdict == "good" and result.beam.to_dict()["meets_iso_11146"]
        assert result.zernike[7].rad == pytest.approx(0.12, abs=0.01)
    else:
        assert result.verdict == "good"
        assert np.nanstd(simulation_error_rad(result.phase_rad, truth_rad, setup)) < 0.1
