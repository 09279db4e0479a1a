import json
import sys

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QImage
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QPushButton

from srop_core import InputError
from srop_core.control.stored import keep_correction
from srop_core.hardware import screen
from srop_core.hardware.choose import Wiring
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.micromanager import kept_directions
from srop_core.hardware.simulated import SimulatedSlm
from srop_core.settings import SetupArrays
from srop_gui.dialogs.acquire import AcquireDialog
from srop_gui.dialogs.devices import BenchChoices
from srop_gui.slm_screen import PatternWindow
from tests.control.test_laser_scan import SETUP as BEAM
from tests.hardware.test_devices import demo_configuration
from tests.simulated_lab import SETUP


def correct_page(user):
    user.session.reset(SETUP)
    user.press("Ctrl+4")
    user.qtbot.wait(20)
    return user.window.pages.correct.content()


def finished(user, page):
    user.until(lambda: not page.watcher.watching)
    return page.watcher.line.text()


def devices_file(user, kind):
    path = user.folder / "devices.py"
    path.write_text(
        f"from tests.simulated_lab import Lab\nlab = Lab({kind!r})\nglobals().update(vars(lab.names))\n"
        "log = open(__file__ + '.log', 'a')\ndef close(): log.write(f'{lab.bench.stage.z_um:g};'); log.close()"
    )
    return path


def test_quitting_settles_the_devices_and_the_next_launch_does_not_run_their_file(user):
    page, path = correct_page(user), devices_file(user, "mirror")
    user.choose(page.picker.kind, "devices")
    user.press("F5")
    assert "devices file is missing" in page.watcher.line.text()
    user.type(page.picker.detail, str(path), enter=False)
    user.press("F5")
    user.until(lambda: "strength" in page.watcher.line.text() or "actuator" in page.watcher.line.text())
    user.press("F4")
    dialog = user.window.findChild(AcquireDialog)
    user.click(dialog.start)
    assert "being driven" in dialog.watcher.line.text()
    user.quit()
    assert path.with_suffix(".py.log").read_text() == "0;"
    assert correct_page(user).picker.detail.text() == str(path) and path.with_suffix(".py.log").read_text() == "0;"


def test_a_correction_is_offered_again_after_a_restart(user):
    path = user.folder / "devices.py"
    path.write_text("from tests.simulated_lab import Lab\nlab = Lab('slm')\nvars().update(vars(lab.names))")
    pattern = np.random.default_rng(0).integers(0, 256, SimulatedSlm.shape, np.uint8)
    keep_correction(GuardedBench(Wiring(path), SETUP, SetupArrays()), "slm", pattern, 0.012)
    BenchChoices("devices", {"devices": str(path)}).save("correct")
    user.session.reset(SETUP)
    user.click(user.window.pages.reminder.findChild(QPushButton))
    page = user.window.pages.correct.content()
    user.until(page.isVisible)
    assert "0.012 rad" in page.watcher.line.text()
    restore = page.watcher.line.findChildren(QPushButton)[-1]
    user.until(restore.isVisible)
    user.click(restore)
    assert "Restored" in finished(user, page) and np.array_equal(
        sys.modules["srop_devices"].lab.bench.slm.grey, pattern
    )


def test_acquire_takes_the_camera_from_live_and_hands_its_result_to_measure(user):
    user.session.reset(SETUP.changed(diversity={"defocus_um": [500]}))
    path = devices_file(user, "stage")
    user.press("Ctrl+2")
    live = user.window.pages.live.content()
    user.choose(live.page.bar.source, "devices")
    user.type(live.page.bar.detail, str(path))
    user.until(lambda: live.latest_frame() is not None)
    user.press("F4")
    dialog = user.window.findChild(AcquireDialog)
    user.choose(dialog.picker.kind, "devices")
    user.type(dialog.picker.detail, str(path), enter=False)
    dialog.calibrate.click()
    user.will_pick(user.folder / "bench")
    user.click(dialog.start)
    user.until(lambda: user.session.result)
    assert user.session.result.sign_verified and user.session.frame_count == 9 and not user.session.is_stale()
    assert not live.running and path.with_suffix(".py.log").read_text() == "0;0;"
    assert user.session.config.own_setup.diversity.defocus_um == (500,) and (user.folder / "bench.npz").exists()
    user.click(user.window.notice.findChild(QPushButton))
    assert user.session.config.own_setup.bench.calibration_file == str(user.folder / "bench.npz")


def test_a_mistyped_range_starts_no_stage(user):
    user.press("F4")
    dialog = user.window.findChild(AcquireDialog)
    user.click(dialog.picker.unfold)
    user.type(dialog.picker.reach, "5o", enter=False)
    dialog.activateWindow()
    user.until(dialog.picker.reach.hasFocus)
    button = dialog.mapFromGlobal(dialog.start.mapToGlobal(dialog.start.rect().center()))
    QTest.mouseClick(dialog.windowHandle(), Qt.MouseButton.LeftButton, pos=button)  # which may move the focus first
    assert not dialog.watcher.watching and "range cannot be" in dialog.banner.text()


def test_a_stage_turned_by_hand_waits_and_stop_tells_the_way_back(user):
    user.session.reset(SETUP)
    user.press("F4")
    dialog = user.window.findChild(AcquireDialog)
    user.click(dialog.by_hand)
    user.click(dialog.start)
    user.until(dialog.watcher.buttons["done"].isVisible)
    asked = dialog.watcher.line.text()
    assert "towards the lens" in asked
    user.click(dialog.watcher.buttons["done"])
    user.until(lambda: dialog.watcher.buttons["done"].isVisible() and dialog.watcher.line.text() != asked)
    user.click(dialog.start)
    assert "away from the lens; it is then where it began" in finished(user, dialog)

    user.click(dialog.start)
    user.until(
        lambda: (
            user.session.result
            or (dialog.watcher.buttons["done"].isVisible() and user.click(dialog.watcher.buttons["done"]))
        )
    )
    assert user.session.result.verdict == "good" and "back where it was" in user.window.notice.text()


def test_which_way_a_stage_counts_is_asked_and_kept(user):
    user.session.reset(SETUP)
    user.press("F4")
    dialog = user.window.findChild(AcquireDialog)
    user.choose(dialog.picker.kind, "micromanager")
    user.type(dialog.picker.detail, demo_configuration(user.folder, 0).partition(":")[2], enter=False)
    user.click(dialog.start)
    user.until(dialog.watcher.buttons["towards"].isVisible)
    assert "away from the lens" in dialog.watcher.line.text() and not kept_directions()
    user.click(dialog.watcher.buttons["towards"])
    user.until(kept_directions)
    dialog.close()
    assert list(kept_directions().values()) == ["towards"]


@pytest.mark.parametrize("content", ["[]", '{"format": 1, "planes": -3}', '{"format": 1, "details": {"a": 1}}'])
def test_damaged_choices_are_passed_over(content, user_folder):
    (user_folder / "acquire.json").write_text(content)
    assert BenchChoices.recalled("acquire") == BenchChoices()


@pytest.mark.parametrize("palette", ["GREY", "TEN_BITS"])
def test_the_pattern_is_drawn_pixel_for_pixel(palette, qtbot, qapp):
    window = PatternWindow(qapp.primaryScreen())
    qtbot.addWidget(window)
    grey = np.random.default_rng(0).integers(0, 256, window.shape, np.uint8)
    window.draw(getattr(screen, palette).tobytes() + grey.tobytes())
    image = window.grab().toImage().convertToFormat(QImage.Format.Format_RGB32)
    drawn = np.frombuffer(image.constBits().asstring(image.sizeInBytes()), np.uint8).reshape(*window.shape, 4)
    blue, green, red, _ = np.moveaxis(drawn, -1, 0).astype(int)
    if palette == "GREY":
        assert np.array_equal([red, green, blue], [grey] * 3)
    else:
        assert np.array_equal(red // 32 * 128 + green // 32 * 16 + blue // 16, 4 * grey.astype(int))


@pytest.mark.parametrize(("left", "ends"), [("desk slm", False), ("desk other", True), ("slm other", True)])
def test_the_pattern_outlasts_the_loss_of_another_screen_and_never_covers_the_main_one(left, ends, qapp, monkeypatch):
    window, ended = PatternWindow(panel := qapp.primaryScreen()), []
    window.ended.connect(lambda: ended.append(True))
    screens = [panel if name == "slm" else name for name in left.split()]
    monkeypatch.setattr("srop_gui.slm_screen.QApplication.screens", lambda: screens)
    window.follow_screens()
    assert bool(ended) == ends


def test_the_slms_screen_is_served_in_device_pixels_and_a_main_or_scaled_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", f"offscreen:configfile={tmp_path / 'screens.json'}")
    monkeypatch.setenv("QT_SCALE_FACTOR", "1.5")
    for number, ratio, cause in (2, 2, "scales screen 2"), (1, 1, "main one"):
        screens = [{"width": 800, "height": 600}, {"name": "slm", "x": 800, "width": 322, "height": 240, "dpr": ratio}]
        (tmp_path / "screens.json").write_text(json.dumps({"screens": screens}))
        with pytest.raises(InputError, match=cause):
            screen.screen_slm(number)
    panel = screen.screen_slm(2)
    try:
        panel.show(np.zeros((240, 322), np.uint8))
        assert panel.shape == (240, 322) and screen.screen_slm(2) is panel
    finally:
        screen.release_screens()
    with pytest.raises(InputError, match="is gone"):
        panel.show(np.zeros((240, 322), np.uint8))


def test_a_laser_beam_is_scanned_from_the_window(user):
    user.session.reset(BEAM)
    user.press("F4")
    user.click(user.window.findChild(AcquireDialog).start)
    user.until(lambda: user.session.result and user.session.result.beam)
    assert user.session.frame_count >= 10 and not user.session.is_stale() and not user.window.problem.text()
