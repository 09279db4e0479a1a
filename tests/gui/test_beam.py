"""A laser beam in the window, from its files to its report."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PyQt6.QtWidgets import QPushButton

from srop_core import load_setup
from srop_core.measure.live.trend import TrendLog
from srop_gui.dialogs.export import ExportDialog
from srop_gui.model.setups import examples
from srop_gui.pages.measure.page import TABS
from tests.gui.test_jobs import start, step
from tests.methods.lasers import PLANES, RAIL_UM, RAYLEIGH_UM, WAIST_UM, hermite_gauss, images, recorded


def test_a_scan_goes_from_named_files_to_a_report(user, monkeypatch):
    frames = recorded(images(hermite_gauss(0, 0), size=160))
    names = [f"z{(RAIL_UM + RAYLEIGH_UM * plane) / 1e3:.2f}.tif" for plane in PLANES]
    user.session.edit(analysis={"clear_aperture": 0.9})
    start(user, "laser", practice=False)
    left_over = user.window.column.reference.editors["clear_aperture"]
    assert not left_over.isHidden()
    user.session.edit(analysis={"clear_aperture": 1})
    assert left_over.isHidden()
    user.will_pick(*map(user.saved, frames, names))
    step(user, "Scan")
    user.click(next(one for one in user.window.notice.findChildren(QPushButton) if one.text() == "Use it"))
    result, view = user.run(), user.window.measure.pages["Beam"].content()
    assert result.beam.caustic.axes()[0].waist_um.value == pytest.approx(WAIST_UM, rel=0.01)
    assert view.isVisible() and user.window.measure.verdict.figure.text() == "1.00 · 1.00"
    assert "take the next at" in user.window.measure.verdict.details.toPlainText()
    assert np.nanstd(view.phase.values) < 0.1
    view.slider.setValue(0)
    assert np.nanstd(view.phase.values) > 1
    step(user, "Figures")
    assert "Rayleigh length" in user.window.measure.pages["Beam figures"].content().figures.text.toPlainText()
    monkeypatch.setattr(ExportDialog, "exec", lambda dialog: dialog.finish.click())
    user.will_pick(user.folder / "report")
    step(user, "Report")
    assert (user.folder / "report.pdf").stat().st_size > 10_000
    start(user, "telescope", practice=False)
    assert user.window.measure.pages["Retrieval"].isVisible()


def test_every_tab_bears_a_beam_without_a_wavefront(user):
    start(user, "laser")
    user.session.edit(simulation={"second_mode": 0.3}, diversity={"position_um": [70e3, 76e3, 80e3, 85e3, 92e3]})
    step(user, "Scan")
    assert not user.result().beam.coherent
    assert not user.session.is_stale()
    for name in TABS:
        user.menu(name)
    assert "no one wavefront" in user.window.measure.verdict.details.toPlainText()
    assert user.window.problem.text() == ""


def test_the_window_refuses_a_beam_as_a_reference_or_a_calibration(user):
    user.open(Path(__file__).parents[1] / "io" / "beam-1.srop")
    bench = user.window.jobs.bench
    for command in bench.store_reference, bench.calibrate:
        user.window.notices.clear()
        user.window.notices.perform(command)
        assert "A laser beam cannot" in user.window.problem.text()


def test_live_follows_the_example_and_logs_its_m2_and_collimation(user):
    own = user.session.config.own_setup
    user.session.open(None, load_setup(examples()["laser"].path), temporary=True)
    scanned = user.run()
    user.window.pages.turn_to("Live")
    live = user.window.pages.live.content()
    live.bench.misalign(0)
    live.start()
    live.loop.set_log(TrendLog(log := user.folder / "log.csv"))
    user.until(lambda: "dpt" in live.page.dashboard.beam.text and len(log.read_text().splitlines()) > 1)
    row = next(csv.DictReader(log.read_text().splitlines()))
    off_dpt = abs(float(row["x_power_dpt"]) - scanned.collimation[0].power_dpt.value)
    assert off_dpt < 3 * float(row["x_power_dpt_error"]) < 0.03
    assert float(row["y_m2"]) == pytest.approx(scanned.beam.caustic.axes()[1].m2.value, abs=0.02)
    live.bench.turns["decentre_y"] = 1.0
    user.until(lambda: live.loop.reading.terms_rad[7] == pytest.approx(0.2, abs=0.02))
    for refused in live.page.bar.reference, live.page.bar.repeats:
        refused.click()
    assert (live.captures.reference, live.loop.gathering) == (None, None)

    live.page.bar.source.setCurrentIndex(1)  # a real source is on the user's own bench
    assert user.session.setup == own
