"""A map's file, opened in the window as a full result."""

import numpy as np
import pytest

from srop_core import export
from srop_gui.dialogs import open as opening
from srop_gui.pages.measure.page import TABS
from tests.io.test_instrument_maps import NM, wyko
from tests.results import lopsided


def test_an_export_opens_with_its_terms_limits_and_every_tab(user):
    export(lopsided(), path := user.folder / "map.fits")
    user.open(path)
    assert (user.result().rms_rad, user.result().defects) == (pytest.approx(lopsided().rms_rad), lopsided().defects)
    for name in TABS:
        user.window.menus.commands[name].trigger()
        user.window.grab()
    user.session.edit(limits={"rms_nm": 1})
    assert "dim" in user.details() and user.result().checks[0].limit == 1


def test_an_interferometers_heights_follow_the_surface_and_leave_the_bench_alone(user):
    user.session.edit(analysis={"passes": 2}, limits={"pv_nm": 1e4})
    user.open(wyko(user.folder / "flat.opd"))
    assert user.result().conformity == "pass" and "flat.opd is a phase map" in user.window.notice.text()
    user.session.edit(analysis={"surface": "mirror", "incidence_deg": 30})
    np.testing.assert_allclose(user.result().surface_nm, -NM, atol=0.01)
    assert user.session.own_bench()[0].analysis.surface == "none"
    user.will_pick(user.folder / "flat.srop")
    user.menu("Save session")
    user.quit()
    user.open(user.folder / "flat.srop")
    np.testing.assert_allclose(user.result().surface_nm, -NM, atol=0.01)


def test_what_a_file_leaves_open_is_asked(user, monkeypatch):
    points = "".join(f"{np.nan_to_num(nm) / 1e6} 0 0 0 {int(np.isnan(nm))}\n" for nm in NM.flat)
    (path := user.folder / "grid.dat").write_text(f"32 32 0.1 0.1 0 0 0\n{points}")
    answers = [None, "Grid Sag in mm"]
    monkeypatch.setattr(opening, "ask", lambda _parent, _question, *offered: answers.pop(0))
    user.open(path)
    assert (user.session.result, user.window.problem.text()) == (None, "")
    user.open(path)
    np.testing.assert_allclose(user.result().phase_rad * user.result().nm_per_rad, NM, atol=0.01)
