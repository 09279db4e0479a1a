import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PyQt6.QtCore import QLocale, QPoint, QPointF, Qt, QTimer
from PyQt6.QtGui import QContextMenuEvent, QWheelEvent
from PyQt6.QtWidgets import QApplication, QFileDialog, QMenu

from srop_core.errors import InputError
from srop_gui.widgets import notation, theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import PointBox, RegionsBox
from srop_gui.widgets.forms import Dialog
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import Banner, ask
from srop_gui.widgets.number_box import NumberBox

LEFT = Qt.MouseButton.LeftButton


def typed(qtbot, box, text):
    box.selectAll()
    qtbot.keyClicks(box, text)
    qtbot.keyClick(box, Qt.Key.Key_Return)


@pytest.mark.parametrize("locale", ["en_US", "de_DE"])
@pytest.mark.parametrize(("text", "value"), [("6,5", 6.5), ("0.633", 0.633), ("2e6", 2e6), ("532 nm", 532)])
def test_either_decimal_mark_in_any_locale(qtbot, locale, text, value):
    qtbot.addWidget(box := NumberBox(1, unit="nm"))
    box.setLocale(QLocale(locale))
    typed(qtbot, box, text)
    assert box.value() == value


@pytest.mark.parametrize("text", ["abc", "nan", "inf", "11", "1.2.3", "2.5", " "])
def test_a_refused_number_leaves_the_last_one(qtbot, text):
    qtbot.addWidget(box := NumberBox(3, low=0, high=10, whole=True, label="Vanes"))
    box.banner = Banner()
    qtbot.addWidget(box.banner)
    with qtbot.assertNotEmitted(box.changed):
        typed(qtbot, box, text)
    assert "Vanes" in box.banner.text() and "from 0 to 10" in box.banner.text()
    assert (box.text(), box.value()) == ("3", 3)


def test_arrows_step_but_the_wheel_needs_the_focus(qtbot):
    qtbot.addWidget(box := NumberBox(632.8))
    turn = (QPointF(), QPointF(), QPoint(), QPoint(0, 120), Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier)
    QApplication.sendEvent(box, QWheelEvent(*turn, Qt.ScrollPhase.NoScrollPhase, False))
    assert box.value() == 632.8
    qtbot.keyClick(box, Qt.Key.Key_Up)
    assert box.value() == 642.8


@pytest.mark.parametrize(
    ("text", "count", "values"),
    [
        ("-1 to 1 step 0,5", None, (-1, -0.5, 0, 0.5, 1)),
        ("1 to -1 step 1", None, (1, 0, -1)),
        ("−0.3:0.3:0.3", None, (-0.3, 0, 0.3)),
        ("-2 to 2", 3, (-2, 0, 2)),
        ("-2 step 1", 3, (-2, -1, 0)),
        ("[-1.5,1.5]", None, (-1.5, 1.5)),
        ("-1,5; 1,5", None, (-1.5, 1.5)),
        ("-3,-2,-1", None, (-3, -2, -1)),
        ("1400, 1900", None, (1400, 1900)),
        ("-2 to 2", None, None),
        ("0 to 1 step 0", None, None),
        ("0 to 1e30 step 1", None, None),
    ],
)
def test_lists_and_ranges(text, count, values):
    assert notation.parse_numbers(text, count) == values


@given(st.lists(st.integers(-(10**8), 10**8).map(lambda n: n / 1000), max_size=8))
def test_a_written_list_reads_back(values):
    assert notation.parse_numbers(notation.format_numbers(values)) == tuple(values)


@given(st.text("0123456789.,;:=-e tozsp", max_size=30))
def test_no_text_breaks_the_readers(text):
    for values in notation.parse_numbers(text, 5), notation.parse_terms(text):
        assert values is None or np.isfinite(np.array(values, float)).all()


def test_terms_regions_and_points():
    assert notation.parse_terms("Z8: -0,1, 5 = 0.3") == ((5, 0.3), (8, -0.1))
    assert notation.parse_terms("coma = 1") is None
    assert PointBox("Axis").parse("64,70") == (64, 70)
    assert RegionsBox().parse("0; 1,5; 2 | 0; 0; 1; 0; 0; 1") == ((0, 1.5, 2), (0, 0, 1, 0, 0, 1))
    with pytest.raises(InputError, match="two numbers"):
        PointBox("Axis").parse("64")


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e9), st.booleans(), st.integers(2, 8))
def test_a_colour_bar_always_has_two_labels(low, span, log, most):
    scale = ColourScale(low, low + span, "sequential", 1e-4 * span * log)
    places = scale.place(np.array(scale.ticks(most)))
    assert len(places) >= 2 and places.min() > -1e-6 and places.max() < 1 + 1e-6


def test_a_map_is_drawn_with_row_0_on_top_and_read_with_y_up(qtbot):
    qtbot.addWidget(view := ImageView("Phase"))
    view.resize(400, 340)
    view.show()
    values = np.zeros((4, 4))
    values[0, 3] = 2
    view.show_map(values, "rad", pitch_mm=1)
    picture = view.grab().toImage()
    upper_right, lower_left = picture.pixelColor(290, 60), picture.pixelColor(90, 280)
    assert upper_right.red() > 2 * upper_right.blue() and lower_left.blue() > 200
    for key in Qt.Key.Key_Up, Qt.Key.Key_Up, Qt.Key.Key_Right:
        qtbot.keyClick(view, key)
    assert view.readout.text() == "2.000 rad at x 1.50, y 1.50 mm"


def test_linked_frames_zoom_together_and_a_small_spot_survives_in_a_huge_one(qtbot):
    one, other = ImageView(), ImageView()
    one.link(other)
    frame = np.zeros((3200, 3200), np.uint8)
    frame[1001, 2002] = 200
    for view in one, other:
        qtbot.addWidget(view)
        view.show_frame(frame)
    assert one._image.image.max() == 1
    qtbot.keyClicks(one, "+++")
    assert other.box.targetRect().height() == pytest.approx(3200 * 0.8**3, rel=0.05)


def test_a_notice_shows_markup_as_text(qtbot):
    qtbot.addWidget(banner := Banner())
    banner.say("b")
    narrow = banner._text.sizeHint()
    banner.say("<b>b</b>")
    assert banner._text.sizeHint().width() > narrow.width()


@pytest.mark.parametrize("colours", theme.THEMES.values(), ids=theme.THEMES)
def test_text_has_the_contrast_that_wcag_asks_for(colours):
    def luminance(colour):
        parts = np.array(list(bytes.fromhex(colour[1:]))) / 255
        return np.where(parts < 0.04045, parts / 12.92, ((parts + 0.055) / 1.055) ** 2.4) @ (0.2126, 0.7152, 0.0722)

    for text in colours.text, colours.muted, colours.accent, colours.good, colours.doubtful, colours.bad:
        for ground in colours.window, colours.plot:
            darker, lighter = sorted((luminance(text), luminance(ground)))
            assert (lighter + 0.05) / (darker + 0.05) >= 4.5


def test_a_right_click_saves_the_picture(qtbot, monkeypatch, tmp_path):
    qtbot.addWidget(view := ImageView("Phase"))
    view.contextMenuEvent(QContextMenuEvent(QContextMenuEvent.Reason.Mouse, QPoint(), QPoint()))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "view"), ""))
    (menu := view.findChild(QMenu)).actions()[1].trigger()
    menu.close()
    assert (tmp_path / "view.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("key", "answer"), [(Qt.Key.Key_Return, "Replace"), (Qt.Key.Key_Escape, None)])
def test_a_question_takes_its_first_answer_or_none(qtbot, key, answer):
    QTimer.singleShot(0, lambda: qtbot.keyClick(QApplication.activeModalWidget(), key))
    assert ask(None, "Replace it?", "Replace", "Keep both") == answer


def test_a_click_on_a_dialogs_main_button_does_not_go_on_past_refused_text(qtbot):
    qtbot.addWidget(dialog := Dialog(None, "Test", 300, 200))
    dialog.lay_out(box := NumberBox(1), verb="Go", tip="", action=dialog.accept)
    with qtbot.waitActive(dialog):
        dialog.show()
    box.setFocus()
    qtbot.keyClicks(box, "x")
    # Through the window, as a real click comes, which may move the focus first.
    qtbot.mouseClick(dialog.windowHandle(), LEFT, pos=dialog.finish.mapTo(dialog, QPoint(5, 5)))
    assert dialog.isVisible() and "give a number" in dialog.banner.text()
    qtbot.mouseClick(dialog.windowHandle(), LEFT, pos=dialog.finish.mapTo(dialog, QPoint(5, 5)))
    assert not dialog.isVisible()
