import csv
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
import tifffile
from PyQt6.QtWidgets import QApplication, QPushButton

from srop_core.analysis.adjust import reanalysed
from srop_core.errors import InputError
from srop_core.io.session import load_session
from srop_core.measure import repeats as batch_repeats
from srop_core.result import Defect
from srop_gui.dialogs.export import ExportDialog
from srop_gui.model.frames import MeasuredFrames
from srop_gui.model.state import MOST_RUNS
from tests.gui.driving import BENCH
from tests.results import SETUP, X, Y, frame, lopsided, result_with

MEASURED = replace(SETUP, simulation=None)
ASTIGMATISM = np.sqrt(6) * (X**2 - Y**2)
LOPSIDED = 0.3 * ASTIGMATISM + np.exp(-((X - 0.3) ** 2 + (Y - 0.5) ** 2) / 0.05)


def made(phase_rad, **changes):
    """A sound measurement, whose focus is known as well as its other terms."""
    terms = tuple(replace(term, sigma_rad=0.002) for term in lopsided().zernike)
    return result_with(phase_rad, **{"setup": MEASURED, "verdict": "good", "reasons": (), "zernike": terms} | changes)


def add(user, phase_rad, **changes):
    """As if another frame had been opened and solved."""
    session = user.session
    session.open(MeasuredFrames(frame()[None], "frame.tif"), session.setup if session.source else MEASURED)
    session.add_run(reanalysed(made(phase_rad, **changes), session.setup))
    return session.result


def cells(table):
    rows = ([table.item(row, column) for column in range(table.columnCount())] for row in range(table.rowCount()))
    return [[item.text() for item in row if item] for row in rows]


def test_limits_judge_the_part_apart_from_the_verdict_and_without_a_solve(user):
    rms_nm = add(user, 0.3 * ASTIGMATISM).rms_rad * 532 / (2 * np.pi)
    verdict, limits, view = user.window.measure.verdict, user.window.column.limits, user.tab("Part")
    assert not verdict.outcome.isVisible()
    user.window.column.reveal(limits)
    for limit_nm, outcome in (40, "PASS"), (10, "FAIL"), (round(rms_nm, 2), "UNDECIDED"):
        user.type(limits.editors["rms_nm"], str(limit_nm))
        assert outcome in verdict.outcome.text() and "is reliable" in verdict.headline.text()
        ((_, value, limit, marked, *_),) = cells(view.checks.table)
        assert value.startswith(f"{rms_nm:.1f} ± ") and limit == f"at most {limit_nm} nm" and outcome in marked
    assert len(user.session.runs) == 1 and not user.session.is_stale()


def test_the_area_is_drawn_on_the_map_and_one_that_leaves_nothing_is_refused(user):
    add(user, LOPSIDED)
    view, session = user.tab("Part"), user.session

    def draw(tool, *points):
        view.area.set_value(tool)
        for point in points:
            view.map.picked.emit(*point)
        return session.setup.analysis

    assert draw("aperture", (0, 3.6)).clear_aperture == 0.9
    assert draw("disc", (1.2, 2), (2.2, 2)).excluded_mm == ((1.2, 2, 2),)
    assert np.isnan(view.map.values[8, 20]) and np.isfinite(view.map.values[23, 20]) and view.map.layers["area"]
    draw("polygon", (-2, 0), (-1, 0), (-1, -1), (-2, 0))
    kept = draw("remove", (1, 2))
    assert kept.excluded_mm == ((-2, 0, -1, 0, -1, -1),)
    assert draw("disc", (0, 0), (3.9, 0)) == kept == session.result.setup.analysis
    assert "next to nothing" in user.window.problem.text()
    session.edit(analysis={"surface": "mirror"})
    view.kind.set_value("surface")
    np.testing.assert_allclose(view.map.values, session.result.phase_rad * -532 / (4 * np.pi), rtol=1e-5)


def test_a_scratch_is_one_row_with_its_outline(user):
    corners = (-2.0, -0.1), (2.0, -0.1), (2.0, 0.1), (-2.0, 0.1)
    scratch = Defect(0, 0, "phase", 4, 50, width_mm=0.2, angle_deg=0.0, outline_mm=corners)
    add(user, LOPSIDED, defects=(Defect(2, 1, "opaque", 0.3, 0), scratch), defect_rad=0 * X)
    view = user.tab("Defects")
    assert cells(view.table)[1][1:7] == ["scratch", "0.00", "0.00", "4.00", "0.20", "0"]
    assert view.map.layers["scratches"][0].xData[:5].tolist() == [-2, 2, 2, -2, -2]
    view.map.picked.emit(1.9, 0)
    assert view.listing.chosen == 1


def test_results_are_averaged_compared_copied_and_kept_in_a_session(user):
    for rad in 0.2, 0.3, 0.4:
        add(user, rad * ASTIGMATISM)
    view, session = user.tab("Results"), user.session
    view.table.item(0, 1).setText("=before")
    view.choose({1, 3})
    assert view.pair.first.scale == view.pair.second.scale
    assert np.nanstd(view.pair.difference.values) == pytest.approx(0.2, rel=0.03)
    view.choose({1, 2, 3})
    assert "RMS 0.30" in view.summary.text() and "± 0.10 rad" in view.summary.text()
    user.click(view.buttons["Copy"])
    copied = list(csv.DictReader(QApplication.clipboard().text().splitlines(), dialect="excel-tab"))
    assert [row["name"] for row in copied] == ["'=before", "frame.tif", "frame.tif"]
    user.click(view.buttons["Add mean"])
    assert session.result.repeatability_rad == pytest.approx(0.1, rel=0.03) and not session.is_stale()

    np.save(user.folder / "other.npy", np.rot90(add(user, LOPSIDED).phase_rad, 2))
    view.choose({5})
    user.will_pick(user.folder / "other.npy")
    user.click(view.buttons["Load map…"])
    assert view.pair.comparison.difference.rms_rad > 0.1 and session.run.number == 5
    user.type(view.pair.editors["rotation_deg"], "180")
    assert view.pair.comparison.difference.rms_rad < 0.01

    listed = cells(view.table)
    user.will_pick(user.folder / "table.srop")
    user.menu("Save session")
    assert load_session(user.folder / "table.srop").result.method == "gs"  # that of the frames, for the commands
    user.quit()
    user.open(user.folder / "table.srop")
    assert cells(user.tab("Results").table) == listed


def test_results_are_swapped_exported_judged_again_and_removed(user, monkeypatch):
    for rad in 0.2, 0.5:
        add(user, rad * ASTIGMATISM)
    view, session = user.tab("Results"), user.session
    view.choose({1, 2})
    first_less_second = view.pair.difference.values
    user.click(view.pair.swap)
    session.edit(limits={"rms_nm": 30})
    assert [run.result.conformity for run in session.runs] == [None, "fail"]
    user.click(view.buttons["Judge again"])
    assert [run.result.conformity for run in session.runs] == ["pass", "fail"] and "Judged" in view.summary.text()
    assert view.pair.first.title.text().startswith("A: run 2")
    monkeypatch.setattr(ExportDialog, "exec", lambda dialog: dialog.finish.click())
    user.will_pick(user.folder / "change.tif")
    user.click(view.pair.export)
    np.testing.assert_allclose(tifffile.imread(user.folder / "change.tif", key=0), -first_less_second, atol=1e-5)
    view.choose({2})
    for answer, left in (None, [1, 2]), ("Remove", [1]):
        monkeypatch.setattr("srop_gui.pages.measure.results.ask", lambda *_, answer=answer: answer)
        user.click(view.buttons["Remove"])
        assert [run.number for run in session.runs] == left
    assert session.run is None and view.table.rowCount() == 1


def test_each_part_keeps_its_row_and_its_serial_number(user):
    session = user.session
    for serial in "AB":
        session.edit(part={"serial": serial})
        result = add(user, LOPSIDED)
    session.show_run(session.runs[0])
    session.edit(limits={"rms_nm": 10})
    assert [run.title for run in session.runs] == ["A", "B"]
    user.window.hide()
    for _ in range(MOST_RUNS):
        session.add_run(result)
    assert [run.number for run in session.runs[:2]] == [1, 3]


def test_open_files_are_solved_as_repeats_until_stop(user, monkeypatch):
    reached, go_on = Event(), Event()

    class Solver:
        def __init__(self, frames, *_):
            self.number = int(frames[0, 0, 0])

        def run(self):
            if self.number == 1:
                raise InputError("There is no spot.")
            if self.number == 2:
                reached.set()
                go_on.wait(60)
            return made((0.2 + 0.1 * self.number) * ASTIGMATISM)

    monkeypatch.setattr("srop_gui.model.session.core_count", lambda: 1)
    monkeypatch.setattr(batch_repeats, "Retrieval", Solver)
    user.session.reset(MEASURED)
    user.open(*(user.saved(np.full((32, 32), number, np.uint16), f"shot-{number}.tif") for number in range(4)))
    user.press("F5")
    user.click(user.window.problem.findChild(QPushButton))
    user.until(reached.is_set)
    user.press("Esc")
    go_on.set()
    user.until(lambda: user.session.result)
    view = user.tab("Part")
    assert user.session.result.repeats == 2 and not user.session.is_stale()
    assert "shot-1.tif: There is no spot." in view.figures.text.toPlainText()
    view.kind.set_value("spread")
    assert np.sqrt(np.nanmean(view.map.values**2)) == pytest.approx(0.2 / np.sqrt(2), rel=0.03)


def test_live_shares_the_limits_and_hands_its_repeats_to_measure(user):
    user.session.reset(BENCH.changed(limits={"rms_nm": 500}))
    user.press("Ctrl+2")
    live = user.window.pages.live.content()
    dashboard = live.page.dashboard
    live.start()
    user.until(lambda: dashboard.outcome.rate == "Part PASS")
    assert "PASS" in dashboard.readouts[0].dial.face.outcome and "µrad" in dashboard.beam.text
    live.bench.blocked = True
    user.until(lambda: live.loop.status.state == "unsolved" and dashboard.outcome.rate != "Part PASS")
    assert "PASS" not in dashboard.readouts[0].dial.face.outcome
    live.bench.blocked = False
    user.until(lambda: dashboard.outcome.rate == "Part PASS")
    user.type(live.page.bar.count, "2")
    user.click(live.page.bar.repeats)
    user.until(user.window.measure.isVisible)
    live.stop()
    assert (user.session.result.repeats, user.session.result.conformity) == (2, "pass")
    user.press("Ctrl+2")
    user.type(dashboard.readouts[0].tolerance, "0.01")
    dashboard.readouts[4].as_limit.trigger()
    user.press("Ctrl+1")
    limits, nm_per_rad = user.session.setup.limits, 532 / (2 * np.pi)
    assert (limits.rms_nm, dict(limits.terms_nm)[4]) == pytest.approx((0.01 * nm_per_rad, 0.1 * nm_per_rad), rel=1e-4)
    assert user.session.result.conformity == "fail" and not user.session.is_stale()
