"""The physics of real benches: each is fitted when it is there, and only then."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import convolve, fourier_shift
from scipy.special import j1

from srop_core.measure.retrieve import Retrieval
from tests.benches import Trial, oval, pits
from tests.lab import RHO, Lab, X, Y, map_error_rad, random_pits, term_errors_rad, terms_rad

TERMS = {5: 0.25, 7: -0.2, 11: 0.12}
PHASE, LAB = terms_rad(TERMS), Lab(declared_rad=(6,), shape=(110, 110))
ROWS, COLUMNS = np.indices(LAB.shape)
ALWAYS = {"f_number", "defocus_rad", "edge_intensity", "blur_px", "background_adu", "background_slope_adu_per_px"}
ALWAYS |= {"spot_row_px", "spot_column_px", "flux_e", "gain_e_per_adu", "dark_noise_e"}


def filtered(light, transfer, sampling=LAB.sampling):
    frequency = np.hypot(*np.ix_(*[np.fft.fftfreq(256)] * 2)) * sampling + 1e-9
    return np.fft.ifft2(np.fft.fft2(light, (256, 256)) * transfer(frequency)).real[
        :, : light.shape[1], : light.shape[2]
    ]


def pinhole(frequency, diameter=2.4):
    return 2 * j1(np.pi * diameter * frequency) / (np.pi * diameter * frequency)


def coloured(colour):
    return replace(LAB, f_number=LAB.f_number * colour, defocus_ratio=LAB.defocus_ratio / colour).light(PHASE / colour)


def moved(light, *shift_px):
    return np.fft.ifft2(fourier_shift(np.fft.fft2(light), (0, *shift_px))).real


CASES = {
    "nothing": (lambda: LAB.light(PHASE), {}),
    "oval": (lambda: LAB.light(PHASE, np.hypot(X, Y / 0.97) < 1), {"oval_ratio": (0.97, 0.008)}),
    "clipped": (lambda: LAB.light(PHASE, 0.6 * X - 0.8 * Y < 0.8), {"clipped_share": (0.1, 0.01)}),
    "obscured": (lambda: LAB.light(PHASE, RHO > 0.3), {"obscuration": (0.3, 0.01)}),
    "vanes": (
        lambda: LAB.light(PHASE, np.minimum(abs(X + Y), abs(X - Y)) > 0.03),
        {"vanes": (4, 0), "vane_width": (0.021, 0.004), "vane_angle_deg": (45, 1)},
    ),
    "uneven": (lambda: LAB.light(PHASE, 1 + terms_rad({9: 0.08})), {"uneven_intensity": (0.16, 0.03)}),
    "band": (lambda: sum(map(coloured, 1 + 0.2 * np.linspace(-3, 3, 7) / 7)) / 7, {"bandwidth_nm": (110, 25)}),
    "second focus": (
        lambda: 0.75 * LAB.light(PHASE) + 0.25 * LAB.light(PHASE + 2.5 * (2 * RHO**2 - 1)),
        {"second_focus_rad": (2.5, 0.2), "second_focus_share": (0.25, 0.03)},
    ),
    "pinhole": (lambda: filtered(LAB.light(PHASE), pinhole), {"diameter_um": (2.4 * 0.55 * 18, 1.5)}),
    "seeing": (
        lambda: filtered(LAB.light(PHASE), lambda f: np.exp(-3.44 * (1.5 * f) ** (5 / 3))),
        {"seeing": (1.5, 0.1)},
    ),
    "streak": (lambda: convolve(LAB.light(PHASE), np.diag([0.15, 0.7, 0.15])[None]), {}),
    "ghost": (lambda: (light := LAB.light(PHASE)) + 0.1 * moved(light, 7.3, -12.6), {"ghost": (0.1, 0.01)}),
    "fringes": (lambda: LAB.light(PHASE) * (1 + 0.1 * np.cos(0.5 * ROWS - 0.3 * COLUMNS)), {"fringes": (0.1, 0.01)}),
    "mosaic": (lambda: LAB.light(PHASE) * (1 + 0.2 * (-1) ** (ROWS + COLUMNS)), {"mosaic": (0.2, 0.01)}),
    "slope": (lambda: LAB.light(PHASE) + 3 * COLUMNS, {"background_slope_adu_per_px": (2, 0.05)}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_measured_and_the_map_stays_right(name):
    make, expected = CASES[name]
    result = Retrieval(LAB.counts(make().clip(0)), LAB.setup()).run()
    fitted = {item.key: item.value for item in result.fitted}
    assert fitted.keys() - ALWAYS == expected.keys() - ALWAYS
    for key, (value, tolerance) in expected.items():
        assert fitted[key] == pytest.approx(value, abs=tolerance), key
    assert np.linalg.norm(term_errors_rad(result, TERMS)) < min(0.04, 2 * result.error_rad)
    assert (result.verdict, result.defects) == ("good", ())


def test_a_declared_source_is_held_from_the_start():
    frames = LAB.counts(filtered(LAB.light(PHASE), pinhole).clip(0))
    result = Retrieval(frames, LAB.setup("zernike", source={"shape": "pinhole", "diameter_um": 24})).run()
    (size,) = (item for item in result.fitted if item.key == "diameter_um")
    assert (size.declared, size.value) == (24, pytest.approx(24, abs=1))
    assert result.verdict == "good"


def test_a_stack_that_bleaches_drifts_and_slips():
    rng, lab = np.random.default_rng(0), Lab(declared_rad=(-6, -3, 0, 3, 6), defocus_ratio=1, shape=(90, 90))
    slips = np.array([0.3, -0.4, 0.2, 0.3, -0.4])
    light = lab.light([PHASE + slip * (2 * RHO**2 - 1) + rng.normal(0, 1) * X for slip in slips])
    result = Retrieval(lab.counts(light * 0.2 * 0.7 ** np.arange(5)[:, None, None]), lab.setup("zernike")).run()
    assert np.linalg.norm(term_errors_rad(result, TERMS)) < 0.015
    assert {item.key: item.value for item in result.fitted}["wander_rad"] == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("polarisation", ["auto", "dipoles"])
def test_dipoles_at_high_na(polarisation):
    """Richards and Wolf's fields of three dipoles, behind an analyser each way."""
    lab, angle = Lab(declared_rad=(-3, 3), defocus_ratio=1, shape=(70, 70), edge_intensity=1), np.arctan2(Y, X)
    sine = 0.92 * np.minimum(RHO, 1)
    cosine, c, s = np.sqrt(1 - sine**2), np.cos(angle), np.sin(angle)
    fields = [cosine * c * c + s * s, *[(cosine - 1) * c * s] * 2, cosine * s * s + c * c, sine * c, sine * s]
    powers = np.array([np.sum(field**2 / cosine * (RHO < 1)) for field in fields])
    light = sum(
        share * lab.light(PHASE, field / np.sqrt(cosine))
        for share, field in zip(powers / powers.sum(), fields, strict=True)
    )
    optics = {"f_number": None, "na": 0.92, "pixel_um": 0.55 / (2 * 0.92) / lab.sampling}
    result = Retrieval(
        lab.counts(light), lab.setup("zernike", optics=optics, source={"polarisation": polarisation})
    ).run()
    assert {item.key: item.value for item in result.fitted}["polarisation"] == pytest.approx(1, abs=0.08)
    assert np.linalg.norm(term_errors_rad(result, TERMS)) < 0.015


@pytest.mark.parametrize(
    ("key", "value", "lab", "transmission", "limit_rad"),
    [("clipped_share", 0.15, Lab(), X < 0.7, 0.06), ("blur_px", 2, Lab(blur_px=2), 1, 0.08)],
    ids=["a clip", "vibration"],
)
def test_an_effect_beside_pits_is_not_left_to_the_screens(key, value, lab, transmission, limit_rad):
    phase = PHASE + random_pits(np.random.default_rng(0))
    result = lab.solve(phase, transmission=transmission)
    assert {item.key: item.value for item in result.fitted}[key] == pytest.approx(value, rel=0.1)
    assert result.shape == "defects" and map_error_rad(result, phase) < min(limit_rad, result.error_rad)


def test_an_oval_rim_beside_pits_is_no_astigmatism():
    trial = Trial([34, 5])
    for fault in pits, oval:
        fault(trial)
    result = Retrieval(trial.frames(), trial.setup()).run()
    assert "oval_ratio" in {item.key for item in result.fitted}
    assert map_error_rad(result, trial.phase_rad) < 2 * result.error_rad < 0.08
