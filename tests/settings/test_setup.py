import pytest
from hypothesis import given
from hypothesis import strategies as st

from srop_core.errors import InputError
from srop_core.settings import TABLES, Setup, for_frames, specs
from srop_core.settings.tables import Part

OPTICS = {"wavelength_nm": 633, "f_number": 15, "pixel_um": 3.45}
KEYS = [(name, key) for name, table in TABLES.items() for key in specs(table)]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"optics": OPTICS | {"pixle_um": 3}}, "did you mean pixel_um"),
        ({"optics": OPTICS | {"obscuration": 0.3}}, r"move it under \[pupil\]"),
        ({"optics": OPTICS | {"na": 0.1}}, "exactly one"),
        ({"optics": OPTICS | {"pixel_um": float("nan")}}, "pixel_um is nan"),
        ({"optics": {"sampling": 2}}, "wavelength_nm is missing"),
        ({"optics": OPTICS, "format": 2}, "update SROP"),
        ({"optics": OPTICS, "diversity": {"defocus_um": [1], "defocus_rad": [1]}}, "keep one"),
    ],
)
def test_faults_are_named_with_their_cure(tables, said):
    with pytest.raises(InputError, match=said):
        Setup.from_dict(tables)


ANYTHING = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("0125x²", max_size=2), inner, max_size=2),
    max_leaves=3,
)


@given(ANYTHING)
def test_any_value_is_refused_by_name_or_survives_a_round_trip(value):
    plain = Setup.from_dict({"optics": OPTICS})
    for table, key in KEYS:
        try:
            setup = plain.changed(**{table: {key: value}})
        except InputError as refusal:
            assert key in str(refusal) or "wavelength_nm" in str(refusal)
        else:
            assert Setup.from_dict(setup.to_dict()) == setup


def test_a_key_that_is_left_out_again_returns_to_its_default():
    plain = Setup.from_dict({"optics": OPTICS})
    assert plain.changed(pupil={"diameter_mm": 25}).changed(pupil={"diameter_mm": None}) == plain
    with pytest.raises(InputError, match="wavelength_nm is missing"):
        plain.changed(optics={"wavelength_nm": None})


def test_picked_frames_take_their_defocus_along():
    setup = Setup.from_dict({"optics": OPTICS, "diversity": {"defocus_um": [-2, 0, 2]}})
    assert for_frames(setup, [2, 0], 3).diversity.defocus == (2, -2)
    with pytest.raises(InputError, match="3 values for 2 frames"):
        for_frames(setup, [0, 1], 2)


def test_text_may_hold_joiners_but_no_control_characters():
    assert Part(name="عدسی\u200cها").name == "عدسی\u200cها"
    with pytest.raises(InputError, match="give text"):
        Part(name="lens\x07")
