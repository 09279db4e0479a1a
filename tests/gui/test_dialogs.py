import re

import pytest
from PyQt6.QtCore import QUrl

from srop_core.errors import InputError
from srop_core.io.installation import docs_folder
from srop_gui.dialogs.guide import Guide
from srop_gui.dialogs.sign import SignDialog
from srop_gui.model.setups import bench_path
from srop_gui.model.state import FIRST_SETUP
from tests.gui.driving import ASTIGMATISM_RAD, BENCH, frames_of, rad_of


def frame_at(user, travel_um):
    return user.saved(frames_of(BENCH.changed(diversity={"defocus_um": [travel_um]})), f"{travel_um}.tif")


def test_the_guide_ends_with_a_map(user):
    user.press("Ctrl+N")
    guide = user.window.findChild(Guide)
    optics = guide.optics.editors
    user.type(optics["wavelength_nm"], "532")
    user.click(guide.optics.more.toggle)
    user.type(guide.focal_length, "96")
    assert guide.draft.setup.pupil.diameter_mm is None and guide.draft.setup.optics.f_number != 9.6  # none is assumed
    user.type(guide.stop, "8")
    user.type(optics["pixel_um"], "small", enter=False)
    user.click(guide.finish)
    assert guide.isVisible() and "small" in guide.banner.text()
    user.type(optics["pixel_um"], "2,4")
    travel_um = float(re.search(r"about (\d+) µm", guide.advice.text())[1])
    assert 3 < 3.1416 * travel_um / (8 * 0.532 * 12**2) < 13
    user.click(guide.add)
    assert "No camera is running" in guide.banner.text() and user.window.pages.live.isVisible()
    user.will_pick(frame_at(user, -travel_um), frame_at(user, travel_um))
    user.click(guide.choose)
    user.type(guide.diversity.editors[guide.diversity.chosen()], f"{-travel_um}; {travel_um}")
    user.choose(guide.direction, "away")
    assert user.session.setup == FIRST_SETUP
    user.click(guide.finish)
    result = user.result()
    assert (user.session.setup.optics, result.setup.pupil.diameter_mm, result.sign_verified) == (BENCH.optics, 8, True)
    assert rad_of(result, 6) == pytest.approx(ASTIGMATISM_RAD, abs=0.04)


def test_a_first_map_needs_only_the_wavelength_the_pixel_size_and_the_readings(user):
    user.press("Ctrl+N")
    guide, both = user.window.findChild(Guide), BENCH.changed(diversity={"defocus_um": [-900, 1100]})
    assert guide.optics.editors["f_number"].text() == "" and "pixels wide" in guide.advice.text()
    for key, text in {"wavelength_nm": "532", "pixel_um": "4.8", "magnification": "2"}.items():
        user.type(guide.optics.editors[key], text)
    user.will_pick(user.saved(frames_of(both)))
    user.click(guide.choose)
    assert "of full scale" in guide.exposure.text()
    user.click(guide.finish)
    assert guide.isVisible()
    user.type(guide.diversity.editors["position_um"], "14; 12 mm")
    user.choose(guide.direction, "towards")
    user.click(guide.finish)
    assert user.result().sign_verified and rad_of(user.result(), 6) == pytest.approx(ASTIGMATISM_RAD, abs=0.04)
    assert not user.session.is_stale()
    for by_the_link in False, True:
        if by_the_link:
            user.menu("Undo")
            user.window.measure.verdict.details.anchorClicked.emit(QUrl("0"))
        assert user.session.setup.optics.f_number == pytest.approx(12, rel=0.01)
        assert user.session.setup.diversity.defocus_um == pytest.approx((-900, 1100), abs=30)


def test_the_guide_waits_for_a_doubtful_pairing_to_be_chosen(user):
    user.press("Ctrl+N")
    guide, frames = user.window.findChild(Guide), frames_of(BENCH.changed(diversity={"defocus_um": [900, -900]}))
    user.will_pick(user.saved(frames[0], "near.tif"), user.saved(frames[1], "far.tif"))
    user.click(guide.choose)
    user.type(guide.diversity.editors["position_um"], "1900; 100")
    user.type(guide.optics.editors["wavelength_nm"], "532")
    user.click(guide.finish)
    assert guide.isVisible() and "in doubt" in guide.banner.text()
    guide.banner._buttons[1].click()
    assert not guide.draft.solver.runner.busy
    user.click(guide.finish)
    assert user.session.frame_count == 2 and not guide.isVisible()


def test_frames_from_two_places_settle_the_sign_with_one_answer(user, monkeypatch):
    both = BENCH.changed(diversity={"defocus_um": [-900, 900]})
    assert rad_of(user.measure(both, frames_of(both)[::-1]), 6) > 0.15
    monkeypatch.setattr("srop_gui.workflows.bench.ask", lambda *_: "Towards the lens")
    user.menu("Check the sign")
    assert user.result().sign_verified and rad_of(user.result(), 6) == pytest.approx(ASTIGMATISM_RAD, abs=0.04)


def test_the_sign_check_corrects_a_wrong_sign(user):
    wrong = user.measure(BENCH.changed(diversity={"defocus_um": [-900]}), frames_of())
    details = user.window.measure.verdict.details
    assert rad_of(wrong, 6) > 0.15 and details.toPlainText().lower().count("unverified") == 1
    details.anchorClicked.emit(QUrl("sign"))
    dialog = user.window.findChild(SignDialog)
    assert not dialog.finish.isEnabled()
    user.type(dialog.step, "300", enter=False)
    user.will_pick(frame_at(user, 1200))
    user.click(dialog.second.open)
    user.until(lambda: not dialog.runner.busy)
    user.click(dialog.finish)
    assert rad_of(user.result(), 6) == pytest.approx(ASTIGMATISM_RAD, abs=0.04)
    assert "unverified" not in details.toPlainText().lower()


@pytest.mark.parametrize("name", ["", " ", "../up", "a/b", "f/15", ".hidden", "NUL", "x" * 61, "a\nb"])
def test_a_bench_name_must_suit_every_system(name):
    with pytest.raises(InputError):
        bench_path(name)


def test_the_manual_opens_offline_and_every_link_leads_somewhere(user):
    user.press("F1")
    manual = user.window.menus.manual
    assert manual.isVisible() and manual.contents.currentRow() == 0
    links = {
        link for page in docs_folder().glob("*.md") for link in re.findall(r"\]\(([\w-]+\.md)", page.read_text("utf-8"))
    }
    assert links
    for link in sorted(links):
        manual.text.setSource(QUrl(link))
        assert manual.text.toPlainText().startswith(manual.contents.currentItem().text())
    user.type(manual.search, "SROP_SMOKE_TEST")
    assert manual.text.textCursor().selectedText() == "SROP_SMOKE_TEST"
    user.menu("Keys")
    assert manual.text.textCursor().block().text() == "Keys"
