"""A laser beam is scanned with nothing known of it but its wavelength."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import srop_core
from srop_core import InputError, Setup

SETUP = Setup.from_dict({"optics": {"wavelength_nm": 633, "pixel_um": 5}, "pupil": {"shape": "beam"}})


def rail(waist_um, waist_at, travel, m2=1):
    """Siegman's closed form for TEM₀₀, or for TEM₁₀ with an M² of 3. Places are in Rayleigh lengths."""
    rayleigh_um, rng, x = math.pi * waist_um**2 / 0.633, np.random.default_rng(0), 5.0 * (np.arange(240) - 118)
    bench = SimpleNamespace(
        z_um=0.0, ms=1.0, moves=[], rayleigh_um=rayleigh_um, EXPOSURE_MS=(0.01, 100), QUEUED_FRAMES=0
    )

    def grab():
        radius_um = waist_um * math.hypot(1, bench.z_um / rayleigh_um - waist_at)
        line = np.exp(-2 * (x / radius_um) ** 2) / radius_um
        electrons = 2e7 * bench.ms * np.outer(line, line * (4 * (x / radius_um) ** 2 if m2 == 3 else 1))
        return (rng.poisson(electrons) / 4 + rng.normal(100, 1, electrons.shape)).clip(0, 4095).round().astype("u2")

    bench.grab, bench.expose = grab, lambda ms: setattr(bench, "ms", ms)
    bench.move = lambda z_um: (setattr(bench, "z_um", z_um), bench.moves.append(z_um))
    bench.position, bench.TRAVEL_UM = lambda: bench.z_um, tuple(end * rayleigh_um for end in travel)
    return bench


@pytest.mark.parametrize(
    ("waist_um", "waist_at", "travel", "m2"),
    [
        (20, -9, (-100, 100), 1),
        (70, 0, (-20, 20), 1),
        (40, 0.5, (-1, 9), 1),
        (30, -2, (-40, 40), 3),
    ],
)
def test_the_scan_meets_iso_11146_and_gives_the_closed_form(waist_um, waist_at, travel, m2):
    bench = rail(waist_um, waist_at, travel, m2)
    beam = srop_core.acquire(bench, SETUP, stay=True).to_dict()["beam"]
    assert beam["meets_iso_11146"] and len(bench.moves) <= 21
    assert beam["m2"] == pytest.approx([m2, 1], rel=0.02)
    assert beam["waist_um"] == pytest.approx([waist_um * math.sqrt(m2), waist_um], rel=0.02)
    assert bench.z_um / bench.rayleigh_um == pytest.approx(waist_at, abs=0.02)


def test_a_collimated_beam_is_named_and_the_stage_goes_back():
    bench = rail(150, 0, (-0.2, 0.2))
    with pytest.raises(InputError, match=r"keeps its width.*back where it was"):
        srop_core.acquire(bench, SETUP)
    assert bench.z_um == 0


def test_the_simulator_has_a_beam_for_a_hand_to_scan_and_none_to_correct():
    asked = []
    result = srop_core.acquire("simulator:stage", SETUP, by_hand=asked.append)
    assert result.verdict == "good" and result.to_dict()["beam"]["meets_iso_11146"] and len(asked) < 18
    with pytest.raises(InputError, match="needs an aperture"):
        srop_core.correct("simulator:slm", SETUP)
