import math
from time import monotonic

import numpy as np
import pytest
from PyQt6.QtCore import Qt

from srop_core.hardware.mount import KNOBS, POLISH_RAD
from srop_gui.pages.live import tone
from tests.gui.live.test_view import BENCH


@pytest.fixture
def live(user):
    user.session.set_setup(BENCH)
    user.window.pages.turn_to("Live")
    live = user.window.pages.live.content()
    live.bench._for_mount = np.random.default_rng(3)
    return live


def turn(user, live, name, turns):
    """By the keys, at the pace of a hand."""
    slider, steps = live.page.knobs.sliders[name], round(abs(turns) * 100)
    fast, slow = (Qt.Key.Key_PageUp, Qt.Key.Key_Right) if turns > 0 else (Qt.Key.Key_PageDown, Qt.Key.Key_Left)
    for step in range(steps // 20):
        user.qtbot.keyClick(slider, fast)
        if step % 2:
            settle(user, live)
    for _ in range(steps % 20):
        user.qtbot.keyClick(slider, slow)
    settle(user, live)


def settle(user, live):
    now_s = monotonic()
    user.until(lambda: live.loop.reading and live.loop.reading.taken_s > now_s and live.loop.current)


def test_five_coupled_knobs_are_taught_and_their_arrows_lead_from_5_rad_to_a_strehl_of_95(user, live):
    page, teaching, arrows = live.page, live.page.teaching, live.page.dashboard.arrows
    user.type(page.knobs.amount, "5")
    user.click(page.knobs.knock)
    user.click(page.bar.start)
    settle(user, live)
    assert math.hypot(*live.loop.reading.figures[4:9]) == pytest.approx(5, abs=0.1)
    user.type(teaching.turns, "0.6")
    for name in KNOBS:
        user.type(teaching.name.lineEdit(), name, enter=False)
        user.until(teaching.teach.isEnabled)
        user.click(teaching.teach)
        user.until(lambda: teaching.teach.text() == "Turned")
        turn(user, live, name, 0.6)
        user.click(teaching.teach)
        user.until(lambda name=name: name in arrows.dials)
    for knob in user.session.setup.knobs:
        assert {noll: dict(knob.terms_rad)[noll] for noll in KNOBS[knob.name]} == pytest.approx(
            KNOBS[knob.name], abs=0.05
        )
    for _ in range(3):
        for name, dial in arrows.dials.items():
            settle(user, live)
            live._refresh()
            user.until(lambda dial=dial: dial.face.figure != "–")
            arrow, _, turns = dial.face.figure.partition(" ")
            turn(user, live, name, {"→": 1, "←": -1, "✔": 0}[arrow] * float(turns or 0))
    truth = live.bench.terms_rad()
    assert math.exp(-sum(rad**2 for noll, rad in truth.items() if noll > 3)) > 0.95
    assert live.loop.reading.result.strehl > 0.95 and not live.loop.knob_watch.warning
    assert float(arrows.left.face.figure) == pytest.approx(math.hypot(*POLISH_RAD.values()), abs=0.02)


def test_the_tone_rises_towards_the_aim_without_a_click():
    assert [tone.pitch_hz(rad, 0.1, False) for rad in (1.6, -0.4, 0.1, 0)] == pytest.approx([220, 440, 880, 1760])
    assert tone.pitch_hz(0, 0.95, True) < tone.pitch_hz(0.5, 0.95, True) < tone.pitch_hz(0.95, 0.95, True) == 880
    glide = tone.Glide()
    parts = [np.frombuffer(glide.samples(4410, hz), np.int16) / 32767 for hz in (440, 440, 660, None, None)]
    assert abs(np.fft.rfft(parts[1])).argmax() * 10 == 440 and not parts[-1].any()
    assert abs(np.diff(np.concatenate(parts))).max() < 1.01 * tone.LOUDNESS * math.tau * 880 / tone.RATE_HZ
