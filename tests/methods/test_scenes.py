"""No point source: frames of an unknown object, blurred by prysm's spots."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from srop_core.errors import InputError
from srop_core.measure.retrieve import Retrieval
from tests.lab import Lab, X, codes, term_errors_rad, terms_rad

TERMS = {5: 0.3, 7: -0.25, 10: 0.2, 11: 0.15}
SCENE = {"source": {"kind": "scene"}}
_RNG = np.random.default_rng(0)
# Patches and specks, which run on past the frames' edges.
THING = (gaussian_filter(_RNG.normal(size=(260, 260)), 3) > 0.04) + 8.0 * (_RNG.random((260, 260)) < 0.004)


def lab_at(*declared_rad):
    return Lab(declared_rad=declared_rad, defocus_ratio=1, shape=(81, 81), shift_px=(0, 0), electrons=3000)


def light(lab, phase_rad, thing=THING):
    return np.array([fftconvolve(thing, spot, "valid") for spot in lab.light(phase_rad)]).clip(0)


def test_the_wavefront_and_the_object_from_frames_that_shift_and_dim():
    lab = lab_at(-2.5, 0, 2.5)
    phases = [terms_rad(TERMS) + shift * X for shift in (-3, 0, 3)]
    frames = lab.counts(light(lab, phases) * np.array([1, 0.8, 0.7])[:, None, None])
    retrieval = Retrieval(frames, lab.setup(**SCENE))
    result = retrieval.run()
    assert np.linalg.norm(term_errors_rad(result, TERMS)) < min(0.03, 2 * result.error_rad)
    assert result.verdict == "good"
    perfect, inner = light(lab_at(0), 0 * X)[0], np.s_[20:-20, 20:-20]
    before, after = (
        np.corrcoef(image[inner].ravel(), perfect[inner].ravel())[0, 1]
        for image in (frames[1], retrieval.solution().scene.object_adu)
    )
    assert 1 - after < (1 - before) / 2


def test_known_phases_serve_in_place_of_defocus():
    lab, probes = lab_at(0, 0, 0), [{}, {6: 1.0, 4: 0.8}, {5: -1.0, 4: -0.8}]
    frames = lab.counts(light(lab, [terms_rad(TERMS) + terms_rad(probe) for probe in probes]))
    result = Retrieval(frames, lab.setup("zernike", diversity={"zernike_rad": probes}, **SCENE)).run()
    assert np.linalg.norm(term_errors_rad(result, TERMS)) < 0.04


def test_an_object_without_detail_is_said_to_be_so():
    lab = lab_at(0, 3)
    result = Retrieval(lab.counts(light(lab, terms_rad(TERMS), gaussian_filter(THING, 12))), lab.setup(**SCENE)).run()
    assert (result.verdict, codes(result)) == ("bad", {"little_detail"})


def test_an_object_that_changed_is_not_trusted():
    lab = lab_at(0, 3)
    frames = lab.counts(light(lab, terms_rad(TERMS)))
    assert Retrieval(np.array([frames[0], frames[1].T]), lab.setup(**SCENE)).run().verdict != "good"


@pytest.mark.parametrize(
    ("declared_rad", "method", "words"),
    [((3,), "auto", "two or more frames"), ((0, 3), "gs", "needs a point source"), ((0, 30), "auto", "widen it")],
)
def test_what_cannot_work_is_refused(declared_rad, method, words):
    frames = np.array([1000 * THING[:100, :100]] * len(declared_rad))
    with pytest.raises(InputError, match=words):
        Retrieval(frames, lab_at(*declared_rad).setup(method, **SCENE))


def test_a_scene_whose_halves_differ_states_that_much():
    lab, other = lab_at(-2.5, 0, 2.5), {**TERMS, 6: 0.5, 8: 0.4}
    below = np.add.outer(np.arange(260), np.arange(260)) > 260
    frames = lab.counts(light(lab, terms_rad(TERMS), THING * below) + light(lab, terms_rad(other), THING * ~below))
    result = Retrieval(frames, lab.setup(**SCENE)).run()
    assert max(np.linalg.norm(term_errors_rad(result, terms)) for terms in (TERMS, other)) < 2.5 * result.error_rad
    assert codes(result) == {"uncertain"}
