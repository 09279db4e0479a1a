import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from srop_core.inference.effects import EFFECTS
from srop_core.inference.selection import considering
from srop_core.io.setup_file import load_setup
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.tracking.tracker import Tracker
from srop_core.settings import Setup, for_frames
from tests.lab import RHO, Lab, X, codes, disc, map_error_rad, random_pits, term_errors_rad, terms_rad

SMOOTH = terms_rad({5: 0.2, 8: -0.15, 11: 0.1})


@pytest.fixture(scope="module")
def inspected():
    phase = SMOOTH + 1.2 * disc(0.5, 0.3, 0.06) - 0.8 * disc(-0.2, 0.6, 0.05) + 1.0 * disc(-0.4, -0.1, 0.045)
    return Lab().solve(phase, transmission=~disc(0.1, -0.55, 0.06))


def test_defects_are_listed_with_place_size_height_and_kind(inspected):
    table = sorted((d.x_mm, d.y_mm, d.size_mm, d.height_nm / inspected.nm_per_rad, d.kind) for d in inspected.defects)
    assert [row[4] for row in table] == ["phase", "phase", "opaque", "phase"]
    found = np.array([row[:4] for row in table])
    np.testing.assert_allclose(found[:, :2], [(-4, -1), (-2, 6), (1, -5.5), (5, 3)], atol=0.1)
    np.testing.assert_allclose(found[:, 2], [0.9, 1.0, 1.2, 1.2], atol=0.3)
    np.testing.assert_allclose(found[:, 3], [1.0, -0.8, 0, 1.2], atol=0.25)
    assert inspected.detection_limit_nm < 0.3 * inspected.nm_per_rad
    assert np.nanmax(abs(np.diff(inspected.smooth_rad - SMOOTH[1::3, 1::3]))) < 0.05
    assert inspected.verdict == "good"


def test_the_bench_is_calibrated_from_the_frame(inspected):
    fitted = {item.key: item for item in inspected.fitted}
    assert fitted["f_number"].text == "Your f-number looks like 18.4, not 18."
    truth = {"defocus_rad": (4.65, 0.03), "edge_intensity": (0.7, 0.03), "background_adu": (200, 0.5)}
    truth |= {"gain_e_per_adu": (1.5, 0.35), "blur_px": (0, 0.15), "flux_e": (2.5e6, 6e5)}
    truth |= {"spot_row_px": (80 - 3.4, 0.1), "spot_column_px": (85 + 4.2, 0.1)}
    for key, (value, tolerance) in truth.items():
        assert fitted[key].value == pytest.approx(value, abs=tolerance), key


def test_a_clean_optic_has_no_defects():
    result = Lab().solve(SMOOTH)
    assert (result.verdict, result.defects) == ("good", ())
    assert map_error_rad(result, SMOOTH) < 0.012


def test_hot_pixels_a_clipped_core_and_a_slope_do_no_harm():
    rng, lab = np.random.default_rng(0), Lab(electrons=6e6, clip_adu=4095)
    phase = SMOOTH + random_pits(rng)
    frames = lab.frames(phase)
    hot = (rng.random(frames.shape) < 0.002) * rng.uniform(300, 3000, frames.shape)
    result = Retrieval(np.minimum(frames + hot + np.linspace(0, 20, 171), 4095).round(), lab.setup()).run()
    assert map_error_rad(result, phase) < 0.035
    assert len(result.defects) == 10
    assert result.verdict == "good"


def test_two_frames_of_an_annulus_with_a_tall_microlens():
    phase = SMOOTH + 4 * np.clip(1 - (abs(X - 0.6 + 1j * X.T) / 0.2) ** 2, 0, 1)
    lab = Lab(declared_rad=(-5, 5), defocus_ratio=1.02)
    result = lab.solve(phase, transmission=RHO > 0.3, pupil={"obscuration": 0.3})
    assert not result.wrapped
    assert map_error_rad(result, phase) < 0.04


def test_a_surface_that_is_rough_all_over():
    rough = gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 5)
    phase = SMOOTH + 0.25 * rough / rough.std()
    assert map_error_rad(Lab().solve(phase), phase) < 0.07


def test_a_core_that_is_wholly_overexposed():
    phase = SMOOTH + random_pits(np.random.default_rng(0))
    result = Lab(electrons=2e7, clip_adu=4095).solve(phase)
    assert map_error_rad(result, phase) < 0.03
    assert result.verdict == "good"


def test_defects_are_followed_from_frame_to_frame_until_the_part_is_changed():
    rng, lab, tracker, iterations = np.random.default_rng(0), Lab(), Tracker(Lab().setup()), []
    part, other = random_pits(rng), random_pits(rng)
    for seed, phase in enumerate([SMOOTH + part, 1.2 * SMOOTH + part, other - 2 * SMOOTH]):
        result = tracker.update(lab.frames(phase, seed=seed))
        assert map_error_rad(result, phase) < 0.03
        assert (result.verdict, len(result.defects)) == ("good", 10)
        iterations.append(result.iterations)
    assert iterations[1] < iterations[0] / 2


@pytest.mark.parametrize("declared_rad", [(5,), (-6, -3, 3, 6)])
def test_a_solve_can_be_stopped_in_any_stage(declared_rad):
    lab, stages = Lab(declared_rad=declared_rad, shape=(100, 100)), set()
    retrieval = Retrieval(lab.frames(SMOOTH + random_pits(np.random.default_rng(0))), lab.setup())
    for snapshot in retrieval:
        if snapshot.stage not in stages:
            stages.add(snapshot.stage)
            assert ("no_convergence" in codes(retrieval.result())) == (snapshot.stage != "done")
    assert len(stages) >= 5


def speckled():
    rng, axis = np.random.default_rng(0), (np.arange(64) - 31.5) / 31.75
    rho = np.hypot(*np.meshgrid(axis, axis))
    phase = rng.uniform(-np.pi, np.pi, rho.shape) * (rng.random(rho.shape) < 0.2)
    image = np.fft.fftshift(abs(np.fft.fft2((rho <= 1) * np.exp(1j * (phase + 8 * rho**2)), (128, 128))) ** 2)
    tables = {"optics": {"wavelength_nm": 633, "sampling": 128 / 63.5}, "pupil": {"diameter_px": 63.5}}
    setup = Setup.from_dict(tables | {"diversity": {"defocus_rad": [4]}})
    return rng.poisson(1e7 * image / image.sum()), setup, phase


def test_the_papers_random_pixels():
    frame, setup, phase = speckled()
    assert np.nanstd(np.angle(np.exp(1j * (Retrieval(frame, setup).run().phase_rad - phase)))) < 0.02


def test_the_iteration_limit_counts_every_stage():
    frame, setup, _ = speckled()
    assert Retrieval(frame, setup.changed(solver={"max_iterations": 10})).run().iterations == 10
    assert Lab().solve(SMOOTH, solver={"max_iterations": 10}).iterations == 10


def test_single_pixels_on_an_imperfect_bench():
    rng = np.random.default_rng(1)
    phase = SMOOTH + np.kron(rng.uniform(-2.5, 2.5, (64, 64)) * (rng.random((64, 64)) < 0.02), np.ones((3, 3)))
    assert map_error_rad(Lab(electrons=5e6).solve(phase), phase) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_dim_blurred_perfect_optics_gain_no_aberration(seed):
    result = Lab(electrons=4e4, blur_px=0.7, shape=(90, 90)).solve(0 * X, seed=seed)
    assert np.linalg.norm(term_errors_rad(result, {})) < 0.05
    assert not result.defects
    assert result.error_rad > 0.03


def test_a_measured_bead_agrees_with_its_authors_retrieval(public_data):
    setup = for_frames(load_setup(public_data / "bead/setup.toml"), [6, 18], 25)
    result = Retrieval(tifffile.imread(public_data / "bead/stack.tif")[[6, 18]], setup).run()
    published = {6: -0.16, 8: -0.26, 11: 0.21, 16: -0.07, 22: 0.25}  # David P. Hoffman's, from all 25 frames
    assert abs(term_errors_rad(result, published)[:18]).max() < 0.06


def test_a_slight_effect_casts_no_doubt_on_wings_that_were_explained_without_it(monkeypatch):
    def finding_a_ripple(estimate, last):
        ripple = next(effect.component for effect in EFFECTS if effect.component.name == "ripple")
        found = estimate.adding(ripple, ripple.prior(estimate.observation).sigma * 0)
        yield found
        return found, considering(found)

    monkeypatch.setattr("srop_core.methods.auto.select_effects", finding_a_ripple)
    result = Lab(electrons=1.2e7, clip_adu=4095).solve(SMOOTH)
    assert result.verdict == "good" and "ripple_rad" in {item.key for item in result.fitted}
