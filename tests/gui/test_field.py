from pathlib import Path

import numpy as np

from srop_core.io.session import load_session
from srop_core.measure.field.simulated import EXAMPLE_SETUP, simulate_field
from srop_gui.model import autosave


def test_a_field_is_solved_and_a_click_opens_a_spot(user, monkeypatch):
    sources = [(60, 60, 8e5), (60, 200, 8e5), (60, 297, 8e5)]
    frames = simulate_field(EXAMPLE_SETUP, (120, 300), sources, lambda h: {8: 0.5 * h.real})
    monkeypatch.setattr("srop_core.measure.field.simulated.example_field", lambda: frames)
    window = user.window
    window.menus.commands["A pinhole grid"].trigger()
    view = window.pages.field.built
    assert view.isVisible() and view.task.button.text() == "Stop"
    assert view.frame.values is user.session.frame
    user.until(lambda: view.field)
    assert "2 of 3 spots solved" in view.summary.text()

    assert len(window.documents.unsaved().solved_field.spots) == 2
    user.will_pick(user.folder / "grid.srop")
    user.menu("Save session")
    assert view.isVisible() and window.documents.unsaved() is None
    summary = view.summary.text()
    user.quit()
    user.open(user.folder / "grid.srop")
    window, view = user.window, user.window.pages.field.built
    assert view.isVisible() and view.summary.text() == summary and window.documents.unsaved() is None

    user.will_pick(user.folder / "spots")
    user.click(view.table_button)
    assert (user.folder / "spots.csv").is_file()

    view.frame.picked.emit(297, 60)
    assert "edge cuts it" in view.banner.text()
    view.frame.picked.emit(62, 58)
    assert window.measure.isVisible() and not user.session.is_stale()
    assert user.session.result.zernike[7].rad < -0.2

    window.pages.turn_to("Field")
    user.type(view.radius, "150")
    view.frame.picked.emit(130, 60)
    assert any(reason.code == "pooled" for reason in user.session.result.reasons)

    window.pages.turn_to("Field")
    user.session.edit(limits={"rms_nm": 1})
    assert "The field: FAIL" in view.summary.text()
    user.session.edit(optics={"wavelength_nm": 400})
    assert "The field" not in view.summary.text() and "earlier settings" in view.banner.text()

    user.open(user.saved(frames))
    assert view.field is None and not view.report_button.isEnabled()
    assert not autosave.kept()  # that field is in its session


def test_an_unsaved_field_outlives_its_frames(user):
    stored = load_session(Path(__file__).parents[1] / "io" / "field-1.srop")
    user.window.documents.show_stored(stored)
    user.open(user.saved(stored.frames + 1))
    assert user.session.field is None
    user.window.documents.reopen(autosave.kept())
    view = user.window.pages.field.built
    assert view.isVisible() and "2 of 2 spots solved" in view.summary.text()
    np.testing.assert_array_equal(user.session.source.read(), stored.frames)
