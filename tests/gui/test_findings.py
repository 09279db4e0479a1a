"""Errors, fitted values and known phases in the window."""

import re
from dataclasses import replace

import numpy as np
import pytest
from PyQt6.QtCore import QUrl

from srop_core.result import Fitted, Segment
from srop_core.settings import SetupArrays
from srop_gui.dialogs.sign import SignDialog
from srop_gui.model.findings import findings
from srop_gui.model.setups import Settings, with_edits
from srop_gui.widgets.notation import format_error
from tests.gui.driving import ASTIGMATISM_RAD, BENCH, frames_of, rad_of
from tests.results import lopsided

IN_FOCUS = BENCH.changed(diversity={"defocus_um": [0], "zernike_rad": [{5: 1.2}, {5: -1.2}]})


def offered(*fitted, setup=BENCH, **changes):
    result = replace(lopsided(), setup=setup, fitted=fitted, reasons=(), **changes)
    return [offer.tables for one in findings(result, setup) for offer in one.offers]


def test_a_mistyped_pixel_size_is_mended_with_one_click(user):
    user.measure(BENCH.changed(optics={"pixel_um": 2.3}), frames_of())
    verdict = user.window.measure.verdict
    assert re.search(r"Use.f/11\.[45]\d* or Use.2\.[34]\d*.µm.pixels", verdict.details.toPlainText())
    verdict.details.anchorClicked.emit(QUrl("1"))
    result = user.result()
    assert result.setup.optics.pixel_um == pytest.approx(2.4, rel=0.005)
    assert "f-number" not in verdict.details.toPlainText()
    assert f"expected error is {format_error(result.error_rad)} rad" in user.details()
    assert float(verdict.figure.text().split()[2]) == pytest.approx(result.rms_error_rad, rel=0.17)


def test_what_is_offered():
    assert offered(Fitted("f_number", 12.05, 12, ""), Fitted("defocus_um", 905, 900, "")) == []
    pair = BENCH.changed(diversity={"defocus_um": [-900, 900]})
    assert offered(Fitted("defocus_um", 100, 0, ""), setup=pair) == [{"diversity": {"defocus_um": [-800, 1000]}}]
    vanes = Fitted("vanes", 3, None, ""), Fitted("vane_width", 0.03, None, ""), Fitted("vane_angle_deg", 20, None, "")
    assert offered(*vanes) == [{"pupil": {"vanes": 3, "vane_width": 0.03, "vane_angle_deg": 20}}]
    microscope = BENCH.changed(optics={"f_number": None, "na": 0.95, "pixel_um": 0.1})
    assert offered(Fitted("na", 1.045, 0.95, ""), setup=microscope) == [{"optics": {"pixel_um": 0.11}}]  # not in air
    bench = Fitted("f_number", 13, 12, ""), Fitted("obscuration", 0.3, 0, ""), Fitted("seeing", 4, None, "")
    assert len(offered(*bench)) == 4
    assert offered(*bench, calibrated_on="2030-01-01") == [{"source": {"seeing": 4}}]


def test_effects_segments_and_a_result_without_errors_are_shown(user):
    vortex = [
        Fitted(f"vortex_{key}", value, None, "A vortex.") for key, value in (("charge", 2), ("x_mm", 1.5), ("y_mm", -1))
    ]
    fitted = Fitted("ghost", 0.1, None, "A ghost."), Fitted("flux_e", 1e6, None, "The light."), *vortex
    segments = Segment(1, -2, 0, 35, 1.5, -2), Segment(2, 2, 0, -35, 0, 0)
    page = user.window.measure
    assert not page.tabs.isTabVisible(page.tabs.indexOf(page.pages["Segments"]))
    user.session.add_run(replace(lopsided(), fitted=fitted, segments=segments, error_rad=None, rms_error_rad=None))
    text = page.verdict.details.toPlainText()
    assert "A ghost." in text and "A vortex, at x = +1.5 mm, y = -1 mm." in text
    assert "The light." not in text and "expected error" not in user.details() and "±" not in page.verdict.figure.text()
    assert page.tabs.isTabVisible(page.tabs.indexOf(page.pages["Segments"]))
    view = user.tab("Segments")
    view.map.picked.emit(1.0, 0.5)
    assert view.table.item(view.listing.chosen, 3).text() == "−35.0"


def test_known_phases_of_the_wrong_sign_are_picked_checked_and_reversed(user):
    frames, panel = frames_of(IN_FOCUS), user.window.column.diversity
    user.session.set_setup(BENCH)
    user.open(user.saved(np.array([frames[0], frames[0] // 2, frames[1]])))
    panel.more.unfold()
    user.type(panel.editors["zernike_rad"], "5 = -1.2 | 5 = 1.2")
    assert "2 known phases for 3 frames" in panel.warning.text()
    user.type(user.window.column.source.picked, "0; 2")
    assert not panel.warning.text() and panel.derived.text().startswith("Frame 0: in focus; 1.2")
    assert rad_of(user.run(), 6) == pytest.approx(-ASTIGMATISM_RAD, abs=0.03)
    user.menu("Check the sign")
    dialog = user.window.findChild(SignDialog)
    stepped = IN_FOCUS.changed(diversity={"defocus_um": [dialog.step.value()]})
    dialog.second.set_frame(frames_of(stepped)[0], "stepped")
    user.until(lambda: not dialog.runner.busy)
    assert "known phase has the opposite sign" in dialog.banner.text()
    user.click(dialog.finish)
    result = user.result()
    assert result.sign_verified and rad_of(result, 6) == pytest.approx(ASTIGMATISM_RAD, abs=0.03)


def test_an_examples_known_phases_stay_with_it():
    example = IN_FOCUS.changed(simulation={})
    own = with_edits(BENCH, example, Settings(example.changed(diversity={"defocus_um": [500]}), SetupArrays()))
    assert own.diversity.defocus == (500,) and not own.diversity.zernike_rad
