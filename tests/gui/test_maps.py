"""The ways to look at a map, and the room that it and the spot get."""

import math

import numpy as np
import pytest
from PyQt6.QtCore import QPoint, Qt

from srop_core.optics.grid import wrap
from srop_core.settings import Pupil
from srop_gui.model.state import Display
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.image_view import spot_square
from srop_gui.widgets.maps.relief import BASE, HEIGHT, Relief, Viewpoint
from srop_gui.widgets.maps.smoothing import contour_lines, enlarged
from srop_gui.widgets.maps.view import MapView

PUPIL, FACTOR = Pupil(diameter_px=32, diameter_mm=8), 5


def coordinates(count):
    """In pupil radii, with y up."""
    x = (np.arange(count) + 0.5) * 2 / count - 1
    return np.meshgrid(x, -x)


X, Y = coordinates(32)
FINE_X, FINE_Y = coordinates(32 * FACTOR)
DISC = np.where(np.hypot(X, Y) <= 1, 1, np.nan)


@pytest.fixture
def view(qtbot):
    qtbot.addWidget(view := MapView("Phase"))
    view.resize(400, 360)
    view.show()
    return view


@pytest.mark.parametrize("wrapped", [False, True])
def test_smoothing_is_true_up_to_a_round_rim_and_across_wraps(wrapped):
    phase = (9 * X + 4 * Y) * DISC
    fine, opacity = enlarged(wrap(phase) if wrapped else phase, FACTOR, math.tau, wrapped)
    assert abs(wrap(fine - 9 * FINE_X - 4 * FINE_Y)[opacity > 0]).max() < 0.03
    rim_px = 16 * np.hypot(FINE_X, FINE_Y)[(opacity > 0.1) & (opacity < 0.9)]
    assert abs(rim_px - 16).max() < 0.3


def test_smoothing_keeps_a_thin_vane_and_invents_no_moat_round_a_pit():
    phase = 0 * DISC
    phase[:16, 16], phase[22, 9], phase[16, 1] = np.nan, 1, 1
    fine, opacity = enlarged(phase, FACTOR)
    centres = (slice(FACTOR // 2, None, FACTOR),) * 2
    np.testing.assert_array_equal(opacity[centres] > 0.5, np.isfinite(phase))
    assert (fine.min(), fine.max()) == pytest.approx((0, 1))


def test_the_cut_of_a_vortex_stays_sharp_and_gets_no_contours():
    fine, opacity = enlarged(np.arctan2(Y, X) * DISC, FACTOR, math.tau)
    assert abs(fine - np.arctan2(FINE_Y, FINE_X))[(opacity > 0) & (FINE_X < -0.2)].max() < 0.02
    column, row = contour_lines(fine, ColourScale(-math.pi, math.pi, "diverging"), math.tau, False).points.T
    assert not ((column < 60) & (abs(row - 80) < 1)).any()


@pytest.mark.parametrize(("wrapped", "step"), [(False, 1), (True, math.pi / 4)])
def test_contours_lie_at_their_levels(wrapped, step):
    phase = 7 * X * DISC
    lines = contour_lines(wrap(phase) if wrapped else phase, ColourScale(-7, 7, "diverging"), math.tau, wrapped)
    steps = 7 * (lines.points[np.isfinite(lines.points[:, 0]), 0] / 16 - 1) / step - 0.5
    assert lines.step == step and abs(steps - steps.round()).max() < 0.02 and np.ptp(steps) > 11


def test_noise_is_too_rough_for_contours():
    assert (
        contour_lines(np.random.default_rng(0).normal(size=(200, 200)), ColourScale(-3, 3, "diverging"), None, False)
        is None
    )


def test_axes_are_in_millimetres_or_radii_and_the_read_out_is_never_smoothed(view, qtbot):
    view.show_phase(X * DISC, PUPIL)
    qtbot.wait(1)
    axis = view.axes["bottom"]
    assert axis.tickStrings(axis.tickValues(-4, 4, 300)[0][1], axis.scale, 1) == ["−4", "−2", "0 mm", "2", "4"]
    with qtbot.waitSignal(view.shared_chosen) as chosen:
        view.map_style.items["radii"].trigger()
    assert axis.tickStrings(axis.tickValues(-4, 4, 300)[0][1], axis.scale, 1) == ["−1", "−0.5", "0 radii", "0.5", "1"]
    assert Display.from_dict(chosen.args[0]) == Display(radii=True)
    qtbot.keyClick(view, Qt.Key.Key_Right)
    assert view._image.image.shape[0] > 32 and view.readout.text().startswith("0.09375 rad at x 0.375,")


@pytest.mark.parametrize(("tilt", "dark_fringes"), [(0, 4), (2, 6), (-4, 0)])
def test_an_interferogram_has_a_fringe_for_each_wave_in_any_unit(view, tilt, dark_fringes):
    view.show_phase(2 * math.tau * X * DISC, PUPIL, "nm", 100)
    view.map_style.items["fringes"].trigger()
    view.map_style.tilt[0].setValue(tilt)
    view.map_style.tilt[1].setValue(0)
    picture = view._image.image
    assert np.count_nonzero(np.diff(picture[len(picture) // 2, :, 0] < 128)) == 2 * dark_fringes
    view.show_values(DISC, PUPIL)
    assert view.kind == "colours" and not view.map_style.items["fringes"].isEnabled()


@pytest.mark.parametrize(("azimuth_deg", "right", "away"), [(0, 0.53, 0.28), (90, 0.28, -0.53), (180, -0.53, -0.28)])
def test_a_relief_shows_a_peak_where_it_stands(azimuth_deg, right, away):
    shades = (np.hypot(X - 0.53, Y - 0.28) < 0.02).astype(float)
    table = np.outer(np.arange(256) == 255, (255, 0, 0))
    picture, floor_row = Relief(shades, np.isfinite(DISC), table).picture(Viewpoint(azimuth_deg, 30), 100)
    rows, columns = np.nonzero(picture[..., 0] > picture[..., 1])
    assert columns.mean() - picture.shape[1] / 2 == pytest.approx(100 * right, abs=2)
    assert floor_row - rows.min() == pytest.approx(100 * (away / 2 + (BASE + HEIGHT) * 0.866), abs=3)
    assert picture[0, 0, 3] == picture[-1, 0, 3] == 0


def test_the_mouse_and_the_keys_turn_linked_reliefs(view, qtbot):
    qtbot.addWidget(other := MapView(beside=view))
    view.show_phase(X * DISC, PUPIL)
    view.map_style.items["surface"].trigger()
    qtbot.wait(1)
    before = view.grab().toImage()
    qtbot.mousePress(view.relief, Qt.MouseButton.LeftButton, pos=QPoint(100, 100))
    qtbot.mouseMove(view.relief, QPoint(140, 120))
    qtbot.mouseRelease(view.relief, Qt.MouseButton.LeftButton, pos=QPoint(140, 120))
    qtbot.keyClick(view, Qt.Key.Key_Up)
    assert (other.kind, other.relief.viewpoint) == ("surface", Viewpoint(10, 35)) and view.grab().toImage() != before
    qtbot.keyClick(view, "0")
    assert view.grab().toImage() == before


@pytest.mark.parametrize("kind", ["colours", "fringes", "surface"])
@pytest.mark.parametrize("phase", [np.nan * DISC, 0 * DISC], ids=["empty", "flat"])
def test_a_map_with_nothing_on_it_is_drawn(view, kind, phase):
    for name in "contours", kind:
        view.map_style.items[name].trigger()
    view.show_phase(phase, PUPIL)
    assert not view.grab().isNull() and view.values is not None


def test_the_spot_is_found_past_noise_and_a_hot_pixel():
    noise = np.random.default_rng(0).normal(100, 3, (160, 160))
    frame = noise + 500 * (np.hypot(FINE_X - 0.5, FINE_Y - 0.25) < 0.125)
    frame[150, 5] = 4000
    square = spot_square(frame, origin_px=(1000, 2000))
    assert (square.center().x(), square.center().y(), square.width()) == pytest.approx((2119.5, 1059.5, 38), abs=2)
    assert spot_square(noise) is None


def test_the_frames_zoom_to_the_spot_and_all_pages_share_the_display(user):
    result, view = user.measure(), user.tab("Retrieval")
    measured, model, _ = view.frames.views
    assert model.box.targetRect().height() < 0.8 * result.measured_adu.shape[1]
    user.click(measured.whole)
    assert model.box.targetRect().height() >= result.measured_adu.shape[1]

    user.session.set_display(unit="nm")
    view.phase.map_style.items["contours"].trigger()
    user.window.pages.turn_to("Live")
    page = user.window.pages.live.content().page
    assert page.bar.unit.currentText() == "nm" and page.dashboard.map_view.map_style.has("contours")
    page.bar.unit.setCurrentText("waves")
    assert user.session.display == Display("waves", contours=True)
