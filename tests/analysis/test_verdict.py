import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from srop_core.analysis.adjust import adjusted
from srop_core.analysis.verdict import level_of
from srop_core.measure.retrieve import Retrieval
from tests.benches import draw
from tests.lab import Lab, X, codes, map_error_rad, random_pits, terms_rad

LAB = Lab(shape=(128, 128))
PHASE = terms_rad({5: 0.2, 8: -0.15, 11: 0.1})


def other(**changes):
    return lambda: replace(LAB, **changes).frames(PHASE)


def altered(change):
    return lambda: change(LAB.frames(PHASE).astype(float))


@pytest.mark.parametrize(
    ("code", "method", "make"),
    [
        ("no_spot", "zernike", other(electrons=0)),
        ("too_dim", "zernike", other(electrons=8e3)),
        ("saturated", "zernike", other(clip_adu=2000)),
        ("little_defocus", "zernike", other(defocus_ratio=0.1, electrons=3e5)),
        ("scale", "zernike", other(f_number=22)),
        ("scale", "zernike", other(f_number=18 * 5.2 / 3.45, declared_rad=(4.7,))),  # a mistyped pixel size
        ("defocus", "zernike", other(defocus_ratio=2.8, shape=(160, 160))),
        ("fall_off", "zernike", other(edge_intensity=0.005, electrons=3e5)),
        ("spot_cut", "zernike", altered(lambda frames: frames[:, :, 62:])),
        ("black_clipped", "zernike", altered(lambda frames: np.maximum(frames - 215, 0))),
        ("second_spot", "zernike", altered(lambda frames: frames + np.roll(frames, (14, 17), (1, 2)))),
        ("too_dim", "auto", other(electrons=3e3)),
        ("non_linear", "zernike", altered(lambda frames: 16383 * (frames / 16383) ** 0.45)),
        ("blur", "zernike", other(blur_px=1.5, electrons=5e4)),
        ("aperture", "auto", lambda: LAB.frames(PHASE + random_pits(np.random.default_rng(1)), X < 0.6)),
        ("misfit", "zernike", lambda: LAB.frames(PHASE + random_pits(np.random.default_rng(0)))),
        ("misfit", "srop", other()),
        ("ambiguous", "gs", other()),
    ],
)
def test_each_fault_is_named(code, method, make):
    result = Retrieval(make(), LAB.setup(method)).run()
    assert codes(result) - {"no_convergence"} == {code}
    assert result.verdict == level_of(result.error_rad) != "good"
    manual = (Path(__file__).parents[2] / "docs/verdicts.md").read_text(encoding="utf-8")
    assert all(f"| `{reason.code}` |" in manual for reason in result.reasons)


def test_a_deep_clip_that_passes_for_mottled_light_is_within_the_stated_error():
    phase = PHASE + random_pits(np.random.default_rng(0))
    result = Retrieval(LAB.frames(phase, X < 0.6), LAB.setup("auto")).run()
    assert result.verdict != "good" and codes(result) <= {"aperture", "illumination"}
    assert map_error_rad(result, phase) < 2 * result.error_rad


def test_a_gamma_is_named_though_a_pair_nearly_fits_it():
    trial = draw("gamma", seed=8)
    assert codes(Retrieval(trial.frames(), trial.setup("zernike")).run()) == {"non_linear"}


def test_an_unverified_sign_is_a_note_only():
    before, after = (LAB.solve(PHASE, "zernike", diversity={"sign_verified": flag}) for flag in (False, True))
    assert before.verdict == after.verdict == "good"
    assert ([reason.code for reason in before.reasons], after.reasons) == (["sign_unverified"], ())


@pytest.mark.parametrize("declared_rad", [0, 50])
def test_a_mistyped_defocus_is_named_with_the_true_one(declared_rad):
    result = Retrieval(LAB.frames(PHASE), LAB.setup("zernike", diversity={"defocus_rad": [declared_rad]})).run()
    assert (result.verdict, codes(result)) == ("bad", {"defocus"})
    assert float(re.search(r"defocused by (\S+) rad", result.reasons[0].text)[1]) == pytest.approx(4.65, abs=0.1)


@pytest.mark.parametrize(
    "name", ["dim", "eight bits", "hot pixels", "vibration", "veiling glare", "droop", "narrow beam"]
)
def test_the_stated_error_covers_the_true_one(name):
    trial = draw(name, seed=100)
    result = Retrieval(trial.frames(), trial.setup()).run()
    assert map_error_rad(result, trial.phase_rad) < 2 * result.error_rad < 0.5


def test_one_frame_leaves_focus_in_doubt_and_a_pair_does_not():
    """An f-number that is 8 % off turns the declared travel into 16 % less defocus."""
    travel_um = -5 * 8 * 18**2 * 0.55 / np.pi
    results = []
    for signs in (1,), (1, -1):
        lab = replace(LAB, f_number=18 * 1.08, declared_rad=tuple(5 * sign for sign in signs), defocus_ratio=1.08**-2)
        diversity = {"defocus_rad": None, "defocus_um": [sign * travel_um for sign in signs]}
        results.append(lab.solve(PHASE, "zernike", diversity=diversity, analysis={"focus": "keep"}))
    one, pair = results
    assert 0.3 < abs(one.zernike[3].rad) < 1.5 * one.zernike[3].sigma_rad
    assert pair.zernike[3].sigma_rad < 0.02
    assert abs(one.strehl - pair.strehl) < 2 * one.strehl_error
    assert one.strehl_at_best_focus == pytest.approx(pair.strehl, abs=0.005)
    as_declared = replace(one, coverage=None)
    assert adjusted(as_declared, remove_noll=[4]).rms_error_rad < 0.02 < adjusted(as_declared).rms_error_rad


def test_the_band_ends_at_the_frames_edge_and_where_noise_takes_over():
    small, wide, dim = (other(**changes)() for changes in ({"shape": (60, 60)}, {}, {"electrons": 2e4}))
    bands = [Retrieval(frames, LAB.setup()).run() for frames in (small, wide, dim)]
    assert bands[0].band_cycles == pytest.approx((30 - 4.2) / 2.475, abs=1)
    assert bands[2].band_cycles < 12 < 20 < bands[1].band_cycles
    assert bands[0].detection_limit_nm > bands[1].detection_limit_nm
