import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from srop_core.errors import InputError
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.studies.paper import paper_setup
from srop_core.settings import Setup

CAMERA = {"read_noise_e": 3, "gain_e_per_adu": 2}
UNDECLARED = dict.fromkeys(("axis_px", "background_adu", *CAMERA))


@given(st.integers(0, 1600), st.integers(0, 1000))
@example(count=200, seed=189)  # whose speckle is as rough as the noise of 12 bits in 16
def test_up_to_half_of_the_pixels_are_found_and_counted(solved, count, seed):
    run = solved(paper_setup(count, 1e7, seed), method="sparse")
    assert run.converged
    assert run.error_rad < 0.02
    assert run.solution.sparsity == pytest.approx(count, rel=0.05, abs=3)
    assert run.solution.unknowns == run.solution.sparsity + 1
    assert 0.8 < run.chi_squared < 1.3


@pytest.mark.parametrize("sparsity", [200, 335, 2000])
def test_a_given_sparsity_is_an_upper_bound(solved, sparsity):
    run = solved(paper_setup(319, 1e7, 0), method="sparse", sparsity=sparsity, max_iterations=100)
    assert np.count_nonzero(run.solution.phase_rad) <= run.solution.sparsity == sparsity
    assert (run.error_rad < 0.01) == (sparsity >= 319)


@pytest.mark.parametrize(("photons", "limit_rad"), [(None, 1e-3), (1e6, 0.02), (1e5, 0.08), (3e4, 0.2)])
def test_the_error_follows_the_light_and_is_foreseen(solved, photons, limit_rad):
    run = solved(paper_setup(319, photons, 0), method="sparse")
    assert run.converged
    assert run.error_rad < limit_rad
    assert run.solution.uncertainty.smooth_rad == pytest.approx(run.error_rad, rel=0.4, abs=2e-3)


def test_read_noise_is_allowed_for(solved):
    setup = paper_setup(200, 3e5, 0).changed(
        camera=CAMERA | {"background_adu": 100}, simulation=CAMERA | {"offset_adu": 100, "bit_depth": 16}
    )
    assert solved(setup, method="sparse").error_rad < 0.09


@pytest.mark.parametrize("count", [30, 319, 1200])
@pytest.mark.parametrize("sampling", [1.7, 2.7])
def test_nothing_about_the_camera_need_be_declared(solved, count, sampling):
    scene = CAMERA | {"offset_adu": 100, "bit_depth": 16, "off_centre_px": [0.4, -0.3]}
    setup = paper_setup(count, 1e7, 0).changed(optics={"sampling": sampling}, camera=UNDECLARED, simulation=scene)
    run = solved(setup, method="sparse")
    assert run.converged
    assert run.error_rad < 0.025


def test_a_cropped_frame_and_an_uneven_pupil(solved):
    setup = paper_setup(200, 1e7, 0).changed(
        pupil={"obscuration": 0.3, "illumination": "gaussian"},
        camera={"axis_px": [50.3, 48]},
        simulation={"frame_px": [101, 96]},
    )
    assert solved(setup, method="sparse").error_rad < 0.015


def test_it_gives_up_on_a_phase_that_is_random_everywhere(solved):
    run = solved(paper_setup(3168, 1e7, 0), method="sparse")
    assert (run.iterations, run.converged) == (2000, False)
    assert solved(paper_setup(3168, 1e7, 0), method="sparse", max_iterations=7).iterations == 7


@given(
    st.sampled_from(["srop", "gs", "sparse"]),
    st.floats(0.5, 6),
    st.sampled_from([1e-12, 1, 1e12]),
    st.sampled_from([0.002, 0.1, 1]),
    st.integers(1, 3),
    st.booleans(),
)
def test_any_frame_gives_finite_numbers(method, sampling, scale, lit, frames, free):
    rng = np.random.default_rng(frames)
    shape = frames, *rng.integers(16, 50, 2)
    counts = scale * (rng.exponential(size=shape) * (rng.uniform(size=shape) < lit) + rng.normal(0, 0.01, shape))
    setup = Setup.from_dict(
        {
            "optics": {"wavelength_nm": 600, "sampling": sampling},
            "pupil": {"diameter_px": 12.5},
            "diversity": {"defocus_rad": [2] * frames},
            "solver": {"method": method, "max_iterations": 120, "free_amplitude": free},
        }
    )
    try:
        retrieval = Retrieval(counts, setup)
    except InputError:
        return
    assert np.isfinite([(snapshot.step_rad, snapshot.misfit) for snapshot in retrieval]).all()
    solution = retrieval.solution()
    assert solution.model_adu.shape == retrieval.measurement.counts_adu.shape
    assert all(np.isfinite(values).all() for values in (solution.phase_rad, solution.model_adu, solution.amplitude))


def test_the_search_stays_finite_on_a_frame_that_is_no_spot():
    ramps = np.add.outer(np.arange(64), np.arange(64)).astype(np.uint8)
    tables = {"optics": {"wavelength_nm": 600, "sampling": 2.75}, "diversity": {"defocus_rad": [4]}}
    retrieval = Retrieval(ramps, Setup.from_dict(tables | {"solver": {"method": "sparse", "max_iterations": 500}}))
    assert np.isfinite([snapshot.step_rad for snapshot in retrieval]).all()
