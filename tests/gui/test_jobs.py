"""Each job from its first step to its last, in the window."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from PyQt6.QtCore import QUrl

from srop_core.hardware.mount import KNOBS
from srop_core.io.installation import docs_folder
from srop_gui.dialogs.export import ExportDialog
from srop_gui.dialogs.guide import Guide
from srop_gui.model import solver
from srop_gui.model.setups import examples
from srop_gui.model.state import FIRST_SETUP
from srop_gui.pages import field as field_view
from srop_gui.workflows import jobs
from srop_gui.workflows.jobs import JOBS, practice_setup
from tests.gui.driving import ASTIGMATISM_RAD, BENCH, COMA_RAD, frames_of, rad_of
from tests.simulated_lab import SETUP as SLM_BENCH


@pytest.fixture(autouse=True)
def small_practice(monkeypatch):
    def small(job):
        return practice_setup(job).changed(pupil={"diameter_px": 32, "vanes": 0}, simulation={"oversampling": 2})

    monkeypatch.setattr(jobs, "practice_setup", small)


def start(user, key, practice=True):
    user.menu(f"{list(JOBS).index(key) + 1} {JOBS[key].title}")
    if practice:
        user.window.job_bar.practice.click()


def step(user, label):
    user.click(next(button for button in user.window.job_bar.steps if button.text().endswith(f" {label}")))


def in_sight(widget):
    return widget.visibleRegion().boundingRect().size() == widget.size()


def test_the_first_screen_solves_a_lens_with_all_that_matters_in_sight(user):
    window = user.launch()
    view, column = window.measure.pages["Retrieval"].content(), window.column
    user.until(lambda: user.session.solver.progress and view.convergence.misfit.curves)
    assert view.phase.values is not None and view.frames.measured.values is not None
    boxes = column.aperture.editors["shape"], column.diversity.editors["defocus_um"], column.method.editors["sparsity"]
    for control in *boxes, column.source.open, column.source.simulate, view.convergence, view.frames.measured:
        assert in_sight(control) and control.isEnabled()
    assert rad_of(user.result(), 8) == pytest.approx(0.6, abs=0.02) and "±" in window.measure.verdict.figure.text()
    window.measure.verdict.details.anchorClicked.emit(QUrl("guide"))
    assert window.findChild(Guide).isVisible()


def test_the_papers_example_is_slowed_and_compared_with_gs(user, monkeypatch):
    monkeypatch.setattr(solver, "PACED_ITERATION_S", 3600)
    user.menu(examples()["paper"].title)
    user.until(lambda: user.session.shown)
    user.qtbot.wait(200)
    assert len(user.session.shown.misfit_history) == 1
    user.press("Esc")
    user.result()
    srop, view = user.run(), user.tab("Retrieval").convergence
    user.menu("Forget earlier runs")
    user.choose(user.window.column.method.editors["method"], "gs")
    assert user.run().iterations > 3 * srop.iterations and len(view.error.curves) == 2
    user.menu("Earlier runs' curves")
    assert len(view.error.curves) == 1


def test_calibrate_a_bench(user):
    start(user, "bench")
    user.result()
    assert not user.window.findChild(Guide)
    step(user, "One frame")
    assert user.result().calibrated_on
    user.window.column.calibration.as_reference.click()
    assert [rad_of(user.session.result, noll) for noll in (6, 8)] == pytest.approx([0, 0.3], abs=0.03)
    assert user.session.config.own_setup == FIRST_SETUP


def test_a_practice_goes_on_into_a_job_on_another_page(user):
    user.launch()
    start(user, "slm")
    start(user, "telescope", practice=False)
    assert user.window.jobs.practice and user.session.setup.pupil.obscuration


def test_align_a_lens(user):
    user.session.reset(BENCH)
    start(user, "lens")
    step(user, "Inspect")
    assert "No camera is running" in user.window.problem.text()
    step(user, "Align")
    live = user.window.pages.live.content()

    def terms_rad():
        reading = live.loop.reading
        return np.array([rad_of(reading.result, noll) if reading else np.nan for noll in (8, 7, 6, 5)])

    user.until(lambda: np.linalg.norm(terms_rad()) > 0.2)
    knobs = "decentre_x", "decentre_y", "tilt_x", "tilt_y"
    sensitivity = [[KNOBS[knob].get(noll, 0) for knob in knobs] for noll in (8, 7, 6, 5)]
    for knob, turn in zip(knobs, np.linalg.solve(sensitivity, terms_rad()), strict=True):
        live.page.knobs.sliders[knob].setValue(round(-100 * turn))
    user.until(lambda: np.linalg.norm(terms_rad()) < 0.08)
    step(user, "Inspect")
    live.stop()
    assert user.result().method == "auto" and abs(rad_of(user.session.result, 8)) < 0.08


def test_sign_off_a_window(user, monkeypatch):
    def sign(dialog):
        dialog.show()
        user.type(dialog.part_editors["serial"], "W-0042", enter=False)
        user.click(dialog.finish)
        return dialog.result()

    user.session.reset(BENCH)
    start(user, "window", practice=False)
    guide = user.window.findChild(Guide)
    user.will_pick(user.saved(frames_of(), "empty.tif"))
    user.click(guide.choose)
    user.click(guide.finish)
    user.until(lambda: user.session.setup.analysis.reference_file)
    step(user, "Report")
    assert "no map yet" in user.window.problem.text()
    user.will_pick(user.saved(frames_of(zernike_rad={8: COMA_RAD, 6: ASTIGMATISM_RAD, 11: 0.2}), "part.tif"))
    step(user, "Part")
    assert [rad_of(user.result(), noll) for noll in (8, 11)] == pytest.approx([0, 0.2], abs=0.03)
    step(user, "Limits")
    user.type(user.window.column.limits.editors["rms_nm"], "60")
    assert "PASS" in user.window.measure.verdict.outcome.text()
    monkeypatch.setattr(ExportDialog, "exec", sign)
    user.will_pick(user.folder / "report")
    step(user, "Report")
    assert (user.folder / "report.pdf").read_bytes().startswith(b"%PDF") and user.session.run.title == "W-0042"
    user.click(user.window.column.reference.editors["reference_file"].remove)
    assert rad_of(user.session.result, 8) == pytest.approx(COMA_RAD, abs=0.03)


def test_flatten_an_slm(user):
    user.session.reset(SLM_BENCH)
    start(user, "slm")
    step(user, "Flatten")
    page = user.window.pages.correct.content()
    user.until(lambda: not page.watcher.watching)
    first = page.outcome
    assert "SLM is at its best correction" in page.watcher.line.text()
    assert first.residual_rad < 0.03 and page.board.after.values.max() > page.board.before.values.max()
    user.will_pick(user.folder / "flat")
    step(user, "Save pattern")
    assert np.array_equal(Image.open(user.folder / "flat.bmp"), page.board.pattern.values)

    page.options.keep_running.click()
    user.press("F5")
    user.until(lambda: page.outcome and len(page.outcome.rounds) > 3)
    user.press("Esc")
    user.until(lambda: not page.watcher.watching)
    assert "Stopped. " in page.watcher.line.text() and page.outcome.residual_rad < 0.03
    assert np.array_equal(page.outcome.calibration.axes_px, first.calibration.axes_px)


def test_check_a_microscope_from_beads(user, monkeypatch):
    monkeypatch.setattr(jobs, "BEAD_ROWS", 2)
    monkeypatch.setattr(field_view, "core_count", lambda: 1)
    start(user, "microscope")
    assert in_sight(user.window.column.optics.editors["magnification"])
    step(user, "Bead stack")
    assert rad_of(user.result(), 11) == pytest.approx(0.35, abs=0.02)
    step(user, "Resolution")
    assert user.window.measure.pages["PSF and MTF"].isVisible()
    step(user, "All beads")
    view = user.window.pages.field.content()
    user.until(lambda: view.field)
    assert "4 of 4 spots solved" in view.summary.text() and user.window.jobs.practice


def test_star_test_a_telescope(user):
    user.session.reset(BENCH)
    start(user, "telescope")
    user.type(user.window.column.aperture.editors["obscuration"], "0.3")
    step(user, "Star")
    result = user.result()
    assert result.verdict == "good" and result.setup.pupil.obscuration == 0.3
    assert np.nanstd(solver.simulation_error_rad(result.phase_rad, user.session.truth_rad, result.setup)) < 0.03
    window = user.launch()
    assert (window.jobs.key, window.jobs.practice, user.session.setup.pupil.obscuration) == ("telescope", True, 0.3)
    user.open(user.saved(frames_of()))
    assert (window.jobs.key, window.jobs.practice, user.session.setup) == ("telescope", False, BENCH)


def test_a_measured_poke_goes_through_a_calibration_to_a_failing_report(user, public_data, monkeypatch):
    def stack(name):
        return user.saved(tifffile.imread(public_data / "pokes" / name)[::2], name)

    user.launch()
    start(user, "window", practice=False)
    guide = user.window.findChild(Guide)
    user.click(guide.optics.more.toggle)
    for key, text in {"wavelength_nm": "532", "index": "1.333", "pixel_um": "0.08"}.items():
        user.type(guide.optics.editors[key], text)
    user.choose(guide.optics.kind, "na")
    user.type(guide.optics.editors["na"], "1.2")
    user.will_pick(stack("actuator1_0.0000.tif"))
    user.click(guide.choose)
    user.type(guide.diversity.editors["position_um"], "0 to 6")
    user.click(guide.finish)
    user.until(lambda: user.session.subtracts_calibration or user.window.problem.text())
    assert user.session.setup.diversity.defocus_um  # so that the part's power counts
    user.will_pick(stack("actuator1_0.0300.tif"))
    step(user, "Part")
    assert user.result().calibrated_on and user.session.result.reference_subtracted
    step(user, "Limits")
    user.type(user.window.column.limits.editors["rms_nm"], "30")
    assert "FAIL" in user.window.measure.verdict.outcome.text()
    monkeypatch.setattr(ExportDialog, "exec", lambda dialog: dialog.finish.click())
    monkeypatch.setattr("reportlab.rl_config.pageCompression", 0)
    user.will_pick(user.folder / "report")
    step(user, "Report")
    assert b"FAIL" in (user.folder / "report.pdf").read_bytes()


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_job_has_a_page_of_the_manual(job):
    assert (docs_folder() / job.manual_page).is_file()
