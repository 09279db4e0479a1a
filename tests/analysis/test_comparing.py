"""Repeats and differences."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from srop_core import InputError, api, export
from srop_core.analysis.compare import compared
from srop_core.analysis.repeats import Repeats, mean_of
from srop_core.io.map_results import load_results
from srop_core.optics import zernike
from srop_core.optics.grid import wrap
from srop_core.result import Coverage, Reason
from tests.results import SETUP, WAVELENGTH_NM, X, Y, result_with


def good(phase_rad, **changes):
    return result_with(phase_rad, **{"verdict": "good", "reasons": ()} | changes)


def surface(x, y):
    return sum(rad * zernike.term(noll, x, y) for noll, rad in {5: 0.3, 8: 0.4, 9: -0.25, 12: 0.15, 17: 0.1}.items())


def test_repeats_give_their_mean_and_spread_without_the_untrusted():
    air = np.array([0.05, -0.05, 0.1, -0.1])
    results = [good(surface(X, Y) + rad * zernike.term(6, X, Y) + 9 * rad * X) for rad in air]
    results.insert(1, good(9 * X * Y, verdict="bad", reasons=(Reason("no_spot", "bad", "No spot."),)))
    mean = mean_of(results)
    np.testing.assert_allclose(mean.phase_rad, good(surface(X, Y)).phase_rad, atol=1e-5)
    assert mean.repeatability_rad == pytest.approx(air.std(ddof=1), rel=0.03)
    np.testing.assert_allclose(
        mean.spread_rad, 0 * mean.phase_rad + air.std(ddof=1) * abs(zernike.term(6, X, Y)), atol=0.005
    )
    assert mean.error_rad == pytest.approx(np.hypot(0.01, air.std()), rel=0.03)  # one pattern does not average out
    assert (mean.repeats, [(one.number, one.why) for one in mean.left_out]) == (4, [(1, "No spot.")])
    assert "repeat 1" in mean.reasons[-1].text
    assert mean_of(results[1:2]).verdict == "bad"


def test_repeats_that_disagree_lower_the_verdict():
    mean = mean_of(good(rad * zernike.term(6, X, Y)) for rad in (0.15, -0.15))
    assert (mean.verdict, mean.reasons[0].code) == ("doubtful", "repeats")


def test_air_averages_out_and_the_two_sides_of_focus_do_not():
    terms, limit = (
        np.array([zernike.term(noll, X, Y) for noll in range(5, 16)]),
        {"rms_nm": 0.18 * WAVELENGTH_NM / 6.28},
    )
    judged = SETUP.changed(limits=limit, analysis={"focus": "best"})
    air = np.random.default_rng(0).normal(0, 0.2 / 11**0.5, (60, 11))
    mean = mean_of(good(np.tensordot(sizes, terms, 1), setup=judged) for sizes in air)
    assert (mean.error_rad < 0.06, mean.conformity) == (True, "pass")
    twins = mean_of(good(0.2 * (-1) ** number * terms[1], setup=judged) for number in range(60))
    assert (twins.error_rad, twins.conformity) == (pytest.approx(0.2, rel=0.03), "undecided")
    assert "one side of focus" in twins.checks[0].remark + twins.reasons[0].text


@pytest.mark.parametrize(("lost", "rad", "outcome"), [(1, 0, "pass"), (3, 0, "undecided"), (3, 1, "fail")])
def test_a_pass_needs_most_of_the_repeats(lost, rad, outcome):
    sound = good(rad * zernike.term(6, X, Y), setup=SETUP.changed(limits={"rms_nm": 20}, analysis={"focus": "best"}))
    spoilt = replace(sound, verdict="bad", reasons=(Reason("no_spot", "bad", "No spot."),))
    assert mean_of([sound] * (4 - lost) + [spoilt] * lost).conformity == outcome


def test_wrapped_repeats_are_averaged_on_one_turn():
    mean = mean_of(good(wrap(3.14 * (X > 0.5) + rad), wrapped=True) for rad in (-0.02, 0.02))
    assert mean.repeatability_rad < 1e-3


def test_memory_does_not_grow_with_the_repeats():
    repeats, result, sizes = Repeats(), good(surface(X, Y)), []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(20):
            repeats.add(replace(result, absolute_rad=result.absolute_rad.copy()))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 5 * result.absolute_rad.nbytes


def test_the_difference_of_two_exports_is_in_optical_path(tmp_path):
    other = good(surface(X, Y) / 2)
    red = replace(other, setup=other.setup.changed(optics={"wavelength_nm": 2 * WAVELENGTH_NM}))
    export(good(surface(X, Y) + 0.2 * zernike.term(7, X, Y)), tmp_path / "a.tif", unit="nm")
    export(red, tmp_path / "b.fits")
    difference = api.compare(tmp_path / "a.tif", tmp_path / "b.fits")
    assert [term.rad for term in difference.zernike[3:]] == pytest.approx([0, 0, 0, 0.2, *[0] * 30], abs=1e-4)
    assert difference.error_rad == pytest.approx(np.hypot(0.01, 0.02))


def test_another_instruments_map_is_found_however_it_lies(tmp_path):
    x, y = np.meshgrid((np.arange(150) - 80) / 50, (55 - np.arange(120)) / 50)
    place = (-x + 1j * y) * np.exp(1j * np.radians(37)) * 0.92
    np.save(tmp_path / "b.npy", np.where(np.hypot(x, y) <= 1, surface(place.real, place.imag) + x, 0))
    first, second = load_results([good(surface(X, Y)), tmp_path / "b.npy"])
    found = compared(first, second, align=True, remove_noll=(4,))
    placement = found.placement
    assert (placement.flip, placement.rotation_deg, placement.scale) == (
        True,
        pytest.approx(37, abs=1),
        pytest.approx(0.92, abs=0.02),
    )
    assert (found.difference.verdict, found.difference.error_rad) == ("good", None)
    assert found.difference.rms_rad < 0.02
    assert np.nanstd(found.first_rad - found.second_rad - found.difference.phase_rad) < 1e-4
    with pytest.raises(InputError, match="wavelength"):
        api.compare(tmp_path / "b.npy", tmp_path / "b.npy")


@pytest.mark.parametrize(("other", "said"), [(6, "too symmetric"), (11, "No placement")])
def test_a_placement_that_cannot_be_told_is_doubtful(other, said):
    difference = api.compare(good(zernike.term(5, X, Y)), good(zernike.term(other, X, Y)), align=True)
    assert (difference.verdict, said in difference.reasons[0].text) == ("doubtful", True)


@pytest.mark.parametrize(
    ("coverage", "outcome"), [(Coverage(), "pass"), (Coverage(unlit=X > 0.3), "undecided"), (None, "undecided")]
)
def test_what_one_map_does_not_cover_withholds_a_pass_from_its_mean_and_its_difference(coverage, outcome):
    setup = SETUP.changed(limits={"rms_nm": 50})
    whole, other = good(0 * X, setup=setup), good(0 * X, setup=setup, coverage=coverage, own_error_rad=0.011)
    differences = (compared(*pair, limits=setup.limits).difference for pair in ((whole, other), (other, whole)))
    assert [one.conformity for one in (mean_of([whole, other]), *differences)] == [outcome] * 3
