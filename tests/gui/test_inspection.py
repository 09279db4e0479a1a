import numpy as np
import pytest
from PIL import Image
from PyQt6.QtCore import QPointF, Qt, QUrl
from PyQt6.QtWidgets import QApplication

from srop_core.measure.retrieve import Retrieval
from srop_core.optics.grid import Grid
from srop_core.settings import SetupArrays
from srop_core.simulation.frames import simulate
from tests.gui.driving import ASTIGMATISM_RAD, BENCH, COMA_RAD, frames_of, rad_of


def click_at(user, view, x, y):
    user.qtbot.wait(20)
    point = view._canvas.mapFromScene(view.box.mapViewToScene(QPointF(x, y)))
    user.qtbot.mouseClick(view._canvas.viewport(), Qt.MouseButton.LeftButton, pos=point)


def test_terms_are_unticked_and_shown_in_each_unit_and_ordering(user):
    result, zernike = user.measure(), user.window.measure.zernike
    zernike.table.setCurrentIndex(zernike.table.model().index([row.noll for row in zernike.terms].index(8), 0))
    user.qtbot.keyClick(zernike.table, Qt.Key.Key_Space)
    assert user.session.result.rms_rad == pytest.approx(abs(ASTIGMATISM_RAD), abs=0.03)
    assert not user.session.is_stale() and user.session.setup.analysis.remove_noll == (8,)
    user.qtbot.keyClick(zernike.table, Qt.Key.Key_Space)
    np.testing.assert_array_equal(user.session.result.phase_rad, result.phase_rad)
    zernike.table.setCurrentCell([row.noll for row in zernike.terms].index(4), 0)
    for focus in "keep", "best":
        user.qtbot.keyClick(zernike.table, Qt.Key.Key_Space)
        assert user.session.setup.analysis.focus == focus

    result, zernike = user.result(), user.window.measure.zernike
    user.choose(user.window.tools.unit, "nm")
    nm_per_rad = 532 / (2 * np.pi)
    np.testing.assert_allclose(user.tab("Retrieval").phase.values, result.phase_rad * nm_per_rad, rtol=1e-5)
    assert float(user.window.measure.verdict.figure.text().split()[0]) == pytest.approx(
        result.rms_rad * nm_per_rad, 0.01
    )
    user.click(zernike.largest)
    for ordering, number, factor in ("noll", 8, 1), ("osa", 8, 1), ("fringe", 7, np.sqrt(8)):
        user.choose(zernike.ordering, ordering)
        coma = next(row for row in zernike.terms[:3] if row.noll == 8)
        assert (coma.number, coma.value) == (number, pytest.approx(COMA_RAD * nm_per_rad * factor, rel=0.1))
        assert 0 < coma.sigma < 0.1 * coma.value


def test_a_dark_frame_is_taken_or_refused(user):
    frames = frames_of()
    glow = np.random.default_rng(0).integers(0, 300, frames.shape[1:]).astype(frames.dtype)
    user.measure(frames=frames + glow)
    camera = user.window.column.camera
    user.click(camera.toggle)
    user.will_pick(user.folder / "absent.tif")
    user.click(camera.editors["dark_file"].choose)
    assert "absent.tif" in user.window.problem.text() and user.session.setup.camera.dark_file is None
    without = user.session.result
    user.will_pick(user.saved(glow, "dark.tif"))
    user.click(camera.editors["dark_file"].choose)
    user.click(camera.toggle)
    assert "1 set" in camera.toggle.text()
    assert np.std(user.run().measured_adu[0, :8]) < np.std(without.measured_adu[0, :8]) / 5


def test_clicking_another_spot_solves_that_one(user):
    other = frames_of(zernike_rad={8: -0.3}, photons=6e5, frame_px=(160, 160))
    user.measure(frames=np.concatenate([frames_of(frame_px=(160, 160)), other], axis=2))
    assert rad_of(user.session.result, 8) > 0.3
    click_at(user, user.tab("Frames").whole, 235, 85)
    assert rad_of(user.run(), 8) == pytest.approx(-0.3, abs=0.05)


def test_the_defect_table_is_linked_to_the_map(user):
    setup = BENCH.changed(solver={"method": "auto"}, simulation={"photons": 1e7, "bit_depth": 0})
    grid, places_mm = Grid.of(256), [(2.0, 1.5), (-1.5, -2.5)]
    pits = sum(1.2 * np.exp(-((5 * grid.x - x) ** 2 + (5 * grid.y - y) ** 2) / 0.15) for x, y in places_mm)
    user.measure(setup, simulate(setup.changed(simulation={"sample": "map"}), SetupArrays(sample_rad=pits)).frames)
    view = user.tab("Defects")
    assert "detection limit" in view.listing.title.text()
    assert np.nanmax(view.map.values) > 0.5 > np.nanmax(abs(view.smooth.values - np.nanmean(view.smooth.values)))
    for place in places_mm:
        click_at(user, view.map, *place)
        listed = [float(item.text().replace("−", "-")) for item in view.table.selectedItems()[2:4]]
        assert listed == pytest.approx(place, abs=0.3)
    cut = user.tab("Profile").plot.curves[0].yData
    assert cut[len(cut) // 2] > cut[0] + 0.5


def test_a_profile_follows_its_ends(user):
    user.measure(frames=frames_of(zernike_rad={6: 0.4}))
    view = user.tab("Profile")
    along_x = view.plot.curves[0].yData
    for box, text in zip(view.ends, ("0", "-4", "0", "4"), strict=True):
        user.type(box, text)
    along_y = view.plot.curves[0].yData
    assert along_x[10] > along_x[len(along_x) // 2]
    assert along_y[0] - along_y[len(along_y) // 2] == pytest.approx(-0.4 * np.sqrt(6) * 0.8**2, abs=0.06)


def test_psf_and_mtf_are_in_lab_units_and_can_be_copied_and_saved(user):
    result, view = user.measure(), user.tab("PSF and MTF")
    assert view.psf.values.max() == pytest.approx(result.strehl, abs=0.03)
    assert view.mtf.curves[0].xData[-1] == pytest.approx(1 / (532e-6 * 12), rel=1e-3)

    view = user.tab("PSF and MTF").mtf
    view.setFocus()
    user.press("Ctrl+Shift+C")
    assert QApplication.clipboard().image().size() == view.size()
    QApplication.clipboard().clear()
    user.will_pick(user.folder / "mtf.png")
    user.press("Ctrl+Shift+S")
    with Image.open(user.folder / "mtf.png") as picture:
        assert picture.size == (view.width(), view.height())


def test_a_frozen_live_frame_is_inspected_without_changing_the_bench(user):
    user.session.reset(BENCH)
    user.press("Ctrl+2")
    live = user.window.pages.live.content()
    live.start()
    user.until(live.page.bar.inspect.isEnabled)
    user.click(live.page.bar.inspect)
    live.stop()
    assert user.result().method == "auto" and user.window.measure.isVisible()
    user.press("Ctrl+2")
    assert user.session.setup == BENCH and user.session.result.method == "auto"
    user.type(user.window.column.aperture.editors["diameter_mm"], "12")
    user.press("Ctrl+1")
    assert not user.session.is_stale() and user.session.config.own_setup == BENCH.changed(pupil={"diameter_mm": 12})


def test_a_reference_from_another_setup_lowers_the_verdict_until_it_is_dropped(user):
    assert user.measure().verdict == "good"
    user.menu("Use as reference")
    column, verdict = user.window.column, user.window.measure.verdict
    assert not column.reference.editors["reference_file"].visibleRegion().isEmpty()
    assert user.tab("Retrieval").phase.scale.high == 1
    user.type(column.aperture.editors["diameter_mm"], "12")
    assert user.run().verdict == "doubtful" and "The reference spans 10 mm" in verdict.details.toPlainText()
    verdict.details.anchorClicked.emit(QUrl("reference"))
    assert user.session.result.verdict == "good" and not user.session.result.reference_subtracted


def test_unsurprising_fitted_values_wait_behind_a_link_and_watching_changes_nothing(user):
    texts, details = [one.text for one in user.measure().fitted], user.window.measure.verdict.details
    assert not all(text in details.toPlainText() for text in texts)
    details.anchorClicked.emit(QUrl("details"))
    assert all(text in details.toPlainText() for text in texts)

    np.testing.assert_allclose(user.result().phase_rad, Retrieval(frames_of(), BENCH).run().phase_rad, atol=1e-4)


def test_the_live_view_takes_the_keys_from_the_settings_and_their_room_if_narrow(user):
    user.session.reset(BENCH)
    user.press("Ctrl+2")
    live, box = user.window.pages.live.content(), user.window.column.optics.editors["wavelength_nm"]
    user.type(box, "550", enter=False)
    user.press("F5")
    assert live.running and not box.hasFocus() and user.session.setup.optics.wavelength_nm == 550
    live.stop()

    user.press("Ctrl+1")
    window = user.window
    window.resize(960, 540)
    user.qtbot.wait(20)
    user.press("Ctrl+2")
    user.qtbot.wait(20)
    assert window.pages.bar.isVisible() and not window.column.isVisible()
    user.press("Ctrl+1")
    assert window.column.isVisible()


def test_f5_runs_and_cancels_a_study(user):
    user.press("Ctrl+3")
    button = user.window.pages.studies.content().task.button
    user.press("F5")
    assert button.text() == "Stop"
    user.press("F5")
    user.until(lambda: button.text() == "Run")
