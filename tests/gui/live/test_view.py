import csv
import math
import threading

import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QAbstractButton, QApplication, QComboBox, QFileDialog, QLineEdit, QSlider, QSpinBox

from srop_core.hardware.contract import Controls, Region, Source
from srop_core.io.images import write_frames
from srop_core.measure.live import loop
from srop_core.measure.retrieve import Retrieval
from srop_core.settings import Setup
from srop_core.simulation.frames import simulate
from srop_gui.model.state import UNITS, Display
from srop_gui.pages.live import controller
from srop_gui.pages.live import status as notices
from srop_gui.pages.live.choices import LiveChoices
from srop_gui.pages.live.view import LiveView
from srop_gui.widgets import theme

SOON_MS = 30_000
BENCH = Setup.from_dict(  # of small frames, which are quick to simulate
    {
        "optics": {"wavelength_nm": 632.8, "sampling": 2, "pixel_um": 3.45},
        "pupil": {"diameter_px": 32},
        "diversity": {"defocus_rad": [4.1]},
        "solver": {"last_noll": 22},
    }
)


@pytest.fixture
def live(qtbot, user_folder, monkeypatch):
    monkeypatch.setattr(notices, "NOTICE_S", 0.5)
    live = LiveView(BENCH)
    qtbot.addWidget(live)
    live.bench.misalign(0)
    live.resize(980, 520)
    with qtbot.waitActive(live):
        live.show()
    yield live
    live.shutdown()


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=SOON_MS)


@pytest.fixture
def press(qtbot):
    def press(*keys):
        for key in keys:
            qtbot.keyClick(QApplication.focusWidget(), getattr(Qt.Key, f"Key_{key}"))

    return press


@pytest.fixture
def enter(qtbot):
    def enter(box, text):
        box.selectAll()
        qtbot.keyClicks(box, text)
        qtbot.keyClick(box, Qt.Key.Key_Return)

    return enter


def face(live, name):
    return next(readout for readout in live.page.dashboard.readouts if readout.name == name).dial.face


def shows(live, name, value, within=0.02):
    figure = face(live, name).figure
    return figure != "–" and abs(float(figure.replace("−", "-")) - value) < within


def says(live, words):
    return words in live.page.dashboard.status.text


def test_the_keys_turn_the_knobs_and_the_screen_follows(live, press, until, enter):
    assert says(live, "press Start") and live.latest_frame() is None
    press("F5")
    until(lambda: face(live, "strehl").outcome == "✔ in range")
    assert 0 < float(face(live, "coma").error.removeprefix("± ")) < 0.05
    press("3", "PageUp", "PageUp", "Left")
    until(lambda: shows(live, "coma", 0.39))
    target = live.page.dashboard.targets[0]
    assert target.point_rad == pytest.approx([0, 0.39], abs=0.02) and len(target.trail_rad) > 1
    assert "out of range" in face(live, "coma").outcome and face(live, "coma").best.startswith("best 0.0")
    live.page.bar.unit.setCurrentText("nm")
    enter(live.page.dashboard.readouts[2].tolerance, "45,5")
    until(lambda: shows(live, "coma", 39.3, 2) and face(live, "coma").outcome == "✔ in range")
    until(lambda: len(live.page.dashboard.trend_view.curves) == 4 and live.page.dashboard.map_view.values is not None)
    press("F5")
    until(lambda: says(live, "Stopped") and "s old" in face(live, "coma").outcome)


def test_a_blocked_beam_ages_the_result_and_gives_a_dark_frame(live, press, until, qtbot):
    press("F5")
    until(lambda: shows(live, "coma", 0))
    press("B")
    until(lambda: says(live, "no spot") and "s old" in face(live, "rms").outcome)
    assert face(live, "rms").level == "muted"
    press("R")
    assert live.captures.reference is None and says(live, "no trusted result")
    press("D")
    until(lambda: live.page.bar.dark.text() == "Clear dark")
    assert live.captures.dark.mean_adu.mean() == pytest.approx(100, abs=0.1)
    press("B")
    until(lambda: says(live, "dark frame is subtracted") and face(live, "rms").outcome == "✔ in range")


def test_a_side_of_focus_that_was_lost_in_the_dark_is_settled_by_one_move(live, press, until, monkeypatch):
    monkeypatch.setattr("srop_core.hardware.mount.POLISH_RAD", {})  # whose spherical aberration would tell the side
    focus, settle = live.page.knobs.sliders["focus"], live.page.bar.settle
    press("F5")
    until(lambda: shows(live, "focus", 0, 0.05))
    press("B")
    until(lambda: says(live, "no spot"))
    focus.setValue(430)
    press("B")
    until(lambda: says(live, "side of focus is not known") and settle.isVisible())
    assert face(live, "strehl")[1:3] == ("–", "not trusted")
    press("S")
    until(lambda: says(live, "Now move the camera away"))
    press("1", "PageUp", "PageUp")
    until(lambda: shows(live, "focus", -4.7, 0.1) and not settle.isVisible())
    press("I")  # alone, this frame would read as a null
    assert says(live, "other side of focus")


def test_the_spectrum_is_drawn_and_a_tone_is_heard_or_refused(live, press, until):
    dashboard = live.page.dashboard
    dashboard.readouts[0].choose("tilt")
    dashboard.plotted.set_value("spectrum")
    press("F5")
    until(lambda: dashboard.trend_view.curves and dashboard.trend_view.curves[0].getData()[0] is not None)
    assert 1 < dashboard.trend_view.curves[0].getData()[0].max() < 21  # Hz, from 40 frames a second at most
    assert dashboard.bars.terms_rad[11 - 4] == pytest.approx(0.06, abs=0.02)
    dashboard.readouts[1].sounds.trigger()
    assert dashboard.readouts[1].sounds.isChecked() != (says(live, "loudspeaker") or says(live, "did not load"))


def test_reference_and_inspection(live, press, until, qtbot):
    press("2", "PageUp", "F5")
    until(lambda: shows(live, "coma", 0.2))
    with qtbot.waitSignal(live.inspect_requested) as frozen:
        press("I")
    result = Retrieval((shot := frozen.args[0]).counts_adu, shot.setup, shot.arrays).run()
    assert (result.method, result.zernike[7].rad) == ("auto", pytest.approx(0.2, abs=0.02))
    press("R")
    until(lambda: shows(live, "coma", 0) and says(live, "reference is subtracted"))
    press("R")
    until(lambda: shows(live, "coma", 0.2))


def test_the_camera_is_set_from_the_window(live, press, until, enter):
    camera, meter = live.page.camera, live.page.dashboard.meter
    press("F5")
    until(lambda: "Well exposed" in meter.text and camera.exposure.value() == live.bench.controls.exposure_ms)
    enter(camera.exposure, "80")
    until(lambda: (meter.share, meter.level) == (1, "bad") and "shorten" in meter.text)
    enter(camera.gain, "99")
    until(lambda: camera.gain.text() == "24")
    enter(camera.gain, "0")
    enter(camera.exposure, "10")
    enter(camera.region[2], "300")
    until(lambda: live.latest_frame().shape == (300, 320))
    camera.whole.click()
    until(lambda: live.latest_frame().shape == (320, 320) and camera.region[2].text() == "320")
    live.set_setup(BENCH.changed(pupil={"diameter_px": 24}))
    until(lambda: live.loop.reading.result.setup.pupil.diameter_px == 24 and shows(live, "coma", 0))
    camera.crop.click()
    until(lambda: len(live.latest_frame()) < 140 and says(live, "Tracking"))
    assert live.bench.controls.region.top + live.bench.controls.region.rows / 2 == pytest.approx(160, abs=8)


def test_a_folder_is_followed_and_logged_through_an_interruption(live, until, enter, tmp_path, monkeypatch):
    def write(coma):
        write_frames(
            folder / f"{coma}.tif", simulate(BENCH.changed(simulation={"zernike_rad": {7: coma}})).frames, BENCH
        )
        until(lambda: shows(live, "coma", coma))

    bar, folder = live.page.bar, tmp_path / "frames"
    bar.source.setCurrentText("Watched folder")
    bar.start.click()
    assert says(live, "folder to watch is missing")
    enter(bar.detail, str(folder))
    until(lambda: says(live, "cannot be read") and bar.start.text() == "Start")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (str(tmp_path / "trend.csv"), ""))
    bar.log.click()
    folder.mkdir()
    bar.start.click()
    write(0.2)
    folder.rename(tmp_path / "away")
    until(lambda: says(live, "resumes when it is back"))
    (tmp_path / "away").rename(folder)
    write(0.3)
    live.shutdown()
    assert [row["file"] for row in csv.DictReader((tmp_path / "trend.csv").read_text().splitlines())] == [
        "0.2.tif",
        "0.3.tif",
    ]


def test_a_wrong_map_is_not_shown_and_nothing_replaces_the_warning(live, until, enter, tmp_path, monkeypatch):
    frames = simulate(BENCH).frames
    frames[0, 25:35, 20:45] = frames.max()
    live.set_setup(BENCH.changed(solver={"method": "zernike", "max_iterations": 10}))
    write_frames(tmp_path / "junk.tif", frames, BENCH)
    live.page.bar.source.setCurrentText("Watched folder")
    enter(live.page.bar.detail, str(tmp_path))
    until(lambda: says(live, "Not trusted"))
    assert face(live, "strehl")[1:3] == ("–", "not trusted") and live.page.dashboard.targets[0].point_rad is None
    status = live.page.dashboard.status
    reason = status.text.removeprefix("Not trusted. ")
    monkeypatch.setattr(loop, "SILENCE_S", 0)
    until(lambda: says(live, "no new frame"))
    live.told.extend(["One thing happened.", "And another."])
    until(lambda: says(live, "One thing happened. And another."))
    assert status.level == "bad" and status.text.startswith(f"The last result is not trusted. {reason}")
    live.stop()
    until(lambda: says(live, "Stopped"))
    assert status.level == "bad" and says(live, reason)


def test_a_notice_that_may_explain_a_silence_waits_for_the_next_result(monkeypatch):
    monkeypatch.setattr(notices, "NOTICE_S", 0)
    held = notices.LiveNotices()
    held.add("A file cannot be read.", "note", until_result=True)
    held.add("Each result is logged.", "note")
    assert held.current(solved_s=-math.inf) == [("A file cannot be read.", "note")]
    assert held.current(solved_s=math.inf) == []


@pytest.mark.parametrize("unit", UNITS)
def test_nothing_is_clipped_or_covered(live, unit, qtbot):
    bar, dashboard = live.page.bar, live.page.dashboard
    live.set_display(Display(unit))
    live.set_setup(BENCH.changed(limits={"rms_nm": 1, "pv_nm": 1234}))
    dashboard.readouts[4].choose("pv")
    bar.averaged.set_value(1000)
    bar.count.set_value(100_000)
    live.page.camera.show_controls(Controls(1234.56, 23.9999, Region(1024, 2048, 3648, 5472)))
    live._timer.stop()  # which would take the curves away
    names = ["RMS", "Astigmatism", "Spherical", "Trefoil", "Focus"]
    dashboard.trend_view.show_curves([(name, [0, 1], [0, 1]) for name in names])
    qtbot.wait(1)
    for box in live.findChildren(QLineEdit):
        assert not box.isVisible() or box.fontMetrics().horizontalAdvance(box.text()) + 12 <= box.width(), box.text()
    legend, plot = dashboard.trend_view.legend, dashboard.trend_view.body
    assert all(name in legend.text() for name in names) and legend.height() >= legend.heightForWidth(legend.width()) > 0
    assert legend.geometry().bottom() < plot.y()


def test_full_screen_and_back_in_both_themes(live, press, until):
    press("F5", "F11")
    until(lambda: live.page.window().isFullScreen() and live.page.window().isActiveWindow() and shows(live, "coma", 0))
    for name in theme.THEMES:
        theme.apply(name)
        assert live.page.dashboard.status.grab().toImage().pixelColor(0, 0).name() == theme.colours().plot
    press("Escape")
    until(lambda: live.page.window() is live and live.page.size() == live.size())
    assert live.running and (live.width(), live.height()) == (980, 520)


def test_a_source_that_hangs_freezes_nothing(live, until, monkeypatch):
    class Hung(Source):
        name, reading, freed = "The camera", threading.Event(), threading.Event()
        open = close = lambda self: None

        def read(self, timeout_s):
            self.reading.set()
            self.freed.wait()

    monkeypatch.setattr(controller, "JOIN_S", 0.01)
    live.start(Hung())
    until(Hung.reading.is_set)
    live.start()
    until(lambda: shows(live, "coma", 0))
    Hung.freed.set()


def test_choices_come_back_and_a_damaged_file_is_ignored(live, enter, user_folder):
    next(action for action in live.page.dashboard.readouts[4].menu.actions() if action.text() == "Spherical").trigger()
    enter(live.page.dashboard.readouts[4].tolerance, "0.07")
    enter(live.page.bar.averaged, "4")
    live.shutdown()
    choices = LiveChoices.recalled()
    assert (choices.readouts[4], choices.tolerances["spherical"], choices.averaged) == ("spherical", 0.07, 4)
    path = user_folder / "live.json"
    for damaged in path.read_text().replace("coma", "comma"), path.read_text()[:50], "[]":
        path.write_text(damaged)
        assert LiveChoices.recalled() == LiveChoices()


def test_every_control_has_a_tooltip(live):
    controls = live.findChildren((QAbstractButton, QComboBox, QLineEdit, QSlider))
    assert len(controls) > 30 and all(one.toolTip() or isinstance(one.parent(), QSpinBox) for one in controls)
