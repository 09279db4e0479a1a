from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import convolve

from srop_core.retrieval import Retrieval
from tests.lab import RHO, Lab, X, codes, random_pits, terms_rad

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
        ("too_dim", "auto", other(electrons=1e5)),
        ("saturated", "zernike", other(clip_adu=2000)),
        ("little_defocus", "zernike", other(defocus_ratio=0.1, electrons=3e5)),
        ("scale", "zernike", other(f_number=22)),
        ("fall_off", "zernike", other(edge_intensity=0.02)),
        ("blur", "auto", other(blur_px=2.2)),
        ("blur", "auto", altered(lambda frames: convolve(frames, np.eye(4)[None] / 4))),
        ("spot_cut", "zernike", altered(lambda frames: frames[:, :, 62:])),
        ("black_clipped", "zernike", altered(lambda frames: np.maximum(frames - 215, 0))),
        ("second_spot", "zernike", altered(lambda frames: frames + np.roll(frames, (14, 17), (1, 2)))),
        ("non_linear", "zernike", altered(lambda frames: 16383 * (frames / 16383) ** 0.45)),
        ("aperture", "auto", lambda: LAB.frames(PHASE, RHO > 0.3)),
        ("aperture", "auto", lambda: LAB.frames(PHASE, X < 0.6)),
        ("misfit", "zernike", lambda: LAB.frames(PHASE + random_pits(np.random.default_rng(0)))),
        ("misfit", "srop", other()),
        ("ambiguous", "gs", other()),
    ],
)
def test_each_fault_is_named(code, method, make):
    result = Retrieval(make(), LAB.setup(method)).run()
    assert code in codes(result)
    assert result.verdict != "good"
    manual = (Path(__file__).parents[2] / "docs/verdicts.md").read_text(encoding="utf-8")
    assert all(f"| `{reason.code}` |" in manual for reason in result.reasons)


def test_an_unverified_sign_is_a_note_only():
    before, after = (LAB.solve(PHASE, "zernike", diversity={"sign_verified": flag}) for flag in (False, True))
    assert before.verdict == after.verdict == "good"
    assert ([reason.code for reason in before.reasons], after.reasons) == (["sign_unverified"], ())
