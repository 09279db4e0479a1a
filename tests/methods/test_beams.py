"""Laser beams against closed forms, laserbeamsize and a measured scan."""

import csv
import json
import math
from pathlib import Path

import laserbeamsize
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srop_core
from srop_core import InputError, Setup, retrieve
from srop_core.analysis.adjust import reanalysed
from srop_core.analysis.beam import caustic_of, follow_beam
from srop_core.analysis.repeats import mean_of
from srop_core.cli.main import main
from srop_core.frames.widths import profile_of, profiles_of
from srop_core.io.images import write_frames
from srop_core.io.names import positions_in
from srop_core.io.session import Session, load_session, save_session
from srop_core.optics.beam import Caustic
from srop_core.settings import SetupArrays
from tests.methods.lasers import (
    PIXEL_UM,
    RAIL_UM,
    RAYLEIGH_UM,
    WAIST_UM,
    WAVELENGTH_UM,
    hermite_gauss,
    images,
    laguerre_gauss,
    recorded,
    setup_for,
)

GAUSSIAN = hermite_gauss(0, 0)
MEASURED = Path(__file__).resolve().parents[3] / "shared/data/laser"


def caustic(frames, setup):
    return caustic_of(*profiles_of(frames, setup, SetupArrays())[:2], setup)


def codes(result):
    return {reason.code for reason in result.reasons}


@pytest.fixture(scope="module")
def clean():
    lens = {"focal_length_mm": 100, "focal_plane_um": RAIL_UM}
    return retrieve(recorded(images(GAUSSIAN)), setup_for(analysis=lens))


def test_a_gaussian_beam_is_perfect(clean):
    for axis in clean.beam.caustic.axes():
        truth = 1, WAIST_UM, RAIL_UM, RAYLEIGH_UM, 2e3 * WAIST_UM / RAYLEIGH_UM
        assert all(abs(value - true) < 2 * error for (value, error), true in zip(axis, truth, strict=True))
        assert axis.m2.error < 0.015
    assert clean.verdict == "good"
    assert clean.strehl_at_best_focus > 0.98
    assert clean.beam.fundamental_share.value > 0.995


def test_a_limit_on_tilt_cannot_pass_as_each_frame_is_centred(clean):
    judged = reanalysed(clean, clean.setup.changed(limits={"terms_nm": {2: 30, 5: 30}}))
    assert [check.outcome for check in judged.checks] == ["undecided", "pass"]


def test_a_waist_in_the_focal_plane_comes_from_one_in_the_other(clean):
    before = clean.before_lens.axes()[0]
    assert before.waist_um.value == pytest.approx(WAVELENGTH_UM * 1e5 / (math.pi * WAIST_UM), rel=0.01)
    assert abs(before.waist_at_um.value + 1e5) < 2 * before.waist_at_um.error
    assert clean.collimation[0].divergence_mrad.value == pytest.approx(2 * WAIST_UM / 100, rel=0.01)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-2e6, 2e6), st.floats(200, 3000), st.floats(3e4, 1e6))
def test_undoing_a_lens_agrees_with_the_complex_beam_parameter(waist_at_um, waist_um, f_um):
    q = -waist_at_um + 1j * math.pi * waist_um**2 / WAVELENGTH_UM
    after = 1 / (1 / q - 1 / f_um)
    squared = WAVELENGTH_UM / (math.pi * after.imag) / 4 * np.array([after.imag**2, 0, 1])
    focused = Caustic(WAVELENGTH_UM, 7e4 - after.real, np.array([[squared, squared, 0 * squared]]))
    before = focused.before_lens(f_um, 7e4 + f_um)
    assert before.axes()[0].waist_um.value == pytest.approx(waist_um, rel=1e-5)
    assert before.collimation().power_dpt.value == pytest.approx(1e6 * (1 / q).real, abs=1e-6)


@pytest.mark.parametrize(
    ("mode", "m2"),
    [
        (hermite_gauss(2, 1), (5, 3)),
        (hermite_gauss(5, 0, 30), (11, 1)),
        (laguerre_gauss(1, 0), (3, 3)),
        (laguerre_gauss(1, 2), (5, 5)),
    ],
)
def test_modes_have_their_closed_form_m2(mode, m2):
    found = caustic(recorded(images(mode, size=400)), setup_for())
    assert [axis.m2.value for axis in found.axes(found.angle_rad.value)] == pytest.approx(m2, rel=0.015)


def test_a_turned_astigmatic_beam_has_its_axes_waists_and_field():
    mode = hermite_gauss(0, 0, 25, (24, 40), 3000)
    beam = retrieve(recorded(images(mode)), setup_for()).beam
    found = beam.to_dict()
    assert found["angle_deg"] == pytest.approx(25, abs=0.5)
    assert found["principal"]["waist_um"] == pytest.approx([24, 40], rel=0.01)
    assert (found["astigmatism_um"], found["ellipticity"]) == pytest.approx((3000, 0.6), rel=0.03)
    # Carried on by an FFT, the exported field must give the closed form at a plane that was never recorded.
    (field,), pitch_um = beam.fields(RAIL_UM, 128, 8)
    cycles, axis = np.fft.fftfreq(128, pitch_um), (np.arange(128) - 63.5) * pitch_um
    step = np.exp(-1j * np.pi * WAVELENGTH_UM * 7000 * (cycles**2 + cycles[:, None] ** 2))
    later = abs(np.fft.ifft2(np.fft.fft2(field) * step)) ** 2
    assert abs(later - mode(axis, -axis[:, None], 7000)).sum() < 0.03


def test_the_first_mode_couples_as_its_closed_form_says():
    """A Gaussian that is shifted by one radius overlaps TEM₁₀ by 1/e, and a narrower one a little more."""
    result = retrieve(recorded(images(hermite_gauss(1, 0))), setup_for())
    assert result.verdict == "good"
    assert 1 / math.e < result.beam.fundamental_share.value < 0.5


def test_a_vortex_of_unknown_hand_is_doubtful():
    assert codes(retrieve(recorded(images(laguerre_gauss(0, 1))), setup_for())) >= {"ambiguous"}


def test_simulated_aberrations_come_back_with_their_signs():
    terms = {5: 0.3, 7: 0.1, 8: -0.15, 11: 0.05}
    setup = setup_for(simulation={"zernike_rad": terms}, limits={"coma_nm": 10, "m2": 1.5, "pv_nm": 500})
    result = retrieve(srop_core.simulate(setup)[0], setup)
    assert [term.rad for term in result.zernike[4:11]] == pytest.approx(
        [terms.get(j, 0) for j in range(5, 12)], abs=0.01
    )
    assert {check.key: check.outcome for check in result.checks} == {
        "coma_nm": "fail",
        "m2": "pass",
        "pv_nm": "undecided",
    }


def test_one_plane_follows_a_scanned_beam(clean):
    def followed(plane, terms):
        setup = setup_for(
            [plane], simulation={"waist_um": [WAIST_UM] * 2, "waist_at_um": RAIL_UM, "zernike_rad": terms}
        )
        return follow_beam(clean, srop_core.simulate(setup)[0][0], setup, SetupArrays())

    result = followed(-2, {4: 0.3, 5: 0.2, 8: -0.1})
    assert [term.rad for term in result.zernike[3:8]] == pytest.approx([0.3, 0.2, 0, 0, -0.1], abs=0.02)
    assert result.beam.caustic.axes()[1].m2.value == pytest.approx(1.04, abs=0.015)
    assert followed(-2, {16: 0.2}).verdict == "bad"
    with pytest.raises(InputError, match="too near the waist"):
        followed(0.3, {})


def test_incoherent_modes_have_an_m2_but_no_wavefront(tmp_path):
    light = images(lambda *place: 0.75 * GAUSSIAN(*place) + 0.25 * hermite_gauss(1, 0)(*place))
    result = retrieve(recorded(light), setup_for(limits={"m2": 2, "strehl": 0.5}))
    assert result.to_dict()["beam"]["m2"] == pytest.approx([1.5, 1], rel=0.015)
    assert (result.verdict, codes(result), result.zernike) == ("doubtful", {"incoherent"}, ())
    assert np.isnan(result.phase_rad).all()
    assert {check.key: check.outcome for check in result.checks} == {"m2": "pass", "strehl": "undecided"}
    srop_core.export(result, tmp_path / "beam.pdf")
    with pytest.raises(InputError, match="no wavefront"):
        srop_core.export(result, tmp_path / "beam.int")


@pytest.mark.parametrize("camera", [{}, {"bits": 8, "stripes": 1.0}])
def test_stated_errors_match_the_scatter(camera):
    planes, scores = np.linspace(-3, 3, 9), []
    for seed in range(4):
        frames = recorded(images(GAUSSIAN, planes, 200, seed=seed), seed, **camera)
        scores += [(axis.m2.value - 1) / axis.m2.error for axis in caustic(frames, setup_for(planes)).axes()]
    assert 0.25 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_widths_agree_with_laserbeamsize():
    frame = (images(hermite_gauss(1, 0, 0, (50, 35)), [0.5])[0] * 60000).round().astype(np.uint16)
    radii_um = 2 * np.sqrt(profile_of(frame, setup_for(), SetupArrays()).moments_um2[:2])
    assert radii_um == pytest.approx(np.array(laserbeamsize.beam_size(frame)[2:4]) * PIXEL_UM / 2, rel=0.005)


def test_spoilt_frames_are_named_and_hot_pixels_mended():
    frames = recorded(images(GAUSSIAN))
    frames[1], frames[3] = (2 * frames[1]).clip(0, 4095), frames[3, :32, :32].repeat(8, 0).repeat(8, 1)
    frames[:, 100:160:9, 103:160:11] = 4095
    profiles, positions_um, left_out = profiles_of(frames, setup_for(), SetupArrays())
    assert "clipped" in left_out[0]
    assert len(left_out) == 2
    assert caustic_of(profiles, positions_um, setup_for()).axes()[0].m2.value == pytest.approx(1, abs=0.03)


def test_one_frame_with_a_ghost_does_not_bend_the_caustic():
    light = images(GAUSSIAN, planes := np.linspace(-3, 3, 11), 200)
    light[5] += 0.1 * np.roll(light[5], 20, 1)
    assert caustic(recorded(light), setup_for(planes)).axes()[0].m2.value == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("level", "radius_px", "at_px"), [(0.05, 400, 0), (0.05, 120, 0), (0.05, 80, 60), (0.005, 80, 0)]
)
def test_broad_stray_light_is_taken_off_and_the_error_holds(level, radius_px, at_px):
    stray = level * np.exp(-2 * np.sum((np.indices((256, 256)) - 128 - at_px) ** 2, 0) / radius_px**2)
    for axis in caustic(recorded(images(GAUSSIAN) + stray), setup_for()).axes():
        assert abs(axis.m2.value - 1) < 2 * axis.m2.error < 0.07


@pytest.mark.parametrize(("level", "radius_px", "camera"), [(0.005, 240, {}), (0.01, 150, {"bits": 8, "stripes": 1.0})])
def test_the_error_holds_stray_light_that_three_frames_cannot_tell_from_the_beam(level, radius_px, camera):
    stray, planes = level * np.exp(-2 * np.sum((np.indices((256, 256)) - 128) ** 2, 0) / radius_px**2), (-2.2, 0.1, 2)
    for axis in caustic(recorded(images(GAUSSIAN, planes) + stray, **camera), setup_for(planes)).axes():
        assert abs(axis.m2.value - 1) < 2 * axis.m2.error < 1


def test_stray_light_is_named_but_a_halo_that_travels_with_the_beam_counts():
    """A tenth of the light in a mode of 2.5 times the waist and the divergence."""
    stray = 0.05 * np.exp(-2 * np.sum((np.indices((256, 256)) - 100) ** 2, 0) / 200**2)
    assert codes(retrieve(recorded(images(GAUSSIAN) + stray), setup_for())) == {"caustic_stray_light"}

    def haloed(x, y, z):
        return 0.9 * GAUSSIAN(x, y, z) + 0.1 * GAUSSIAN(x / 2.5, y / 2.5, z)

    found = caustic(recorded(images(haloed, size=400)), setup_for())
    assert found.axes()[0].m2.value == pytest.approx(0.9 + 0.1 * 2.5**2, rel=0.03)


@pytest.mark.parametrize(
    "command",
    [
        "compare beam.srop beam.srop",
        "compare map.tif map.tif --align",
        "retrieve twice.tif --setup beam.toml --repeats",
        "analyse map.tif",
        "calibrate scan.tif --setup beam.toml --out bench.npz",
        "check-sign --setup beam.toml",
        "field scan.tif --setup beam.toml",
        "retrieve scan.tif --setup referenced.toml",
        "live --source simulator --setup plane.toml --scan beam.srop --repeats 3",
    ],
)
def test_what_needs_an_aperture_refuses_a_beam(command, clean, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_frames("scan.tif", frames := recorded(images(GAUSSIAN, size=32)), clean.setup)
    write_frames("twice.tif", np.concatenate([frames, frames]), clean.setup)
    save_session(Session(setup=clean.setup, frames=frames, results=(clean,)), "beam.srop")
    srop_core.export(clean, "map.tif")
    srop_core.save_setup(clean.setup, "beam.toml")
    srop_core.save_setup(setup_for([2]), "plane.toml")
    aperture = {"optics": {"wavelength_nm": 632.8, "sampling": 2}, "diversity": {"defocus_rad": [1, 2, 3, 4, 5]}}
    srop_core.save_setup(Setup.from_dict(aperture | {"analysis": {"reference_file": "map.tif"}}), "referenced.toml")
    assert main(command.split()) == 2
    assert "laser beam" in capsys.readouterr().err


def test_the_mean_of_beams_is_refused(clean):
    with pytest.raises(InputError, match="laser beam"):
        mean_of([clean, clean])


def test_oblong_pixels_leave_a_round_beam_round():
    frames = recorded(images(lambda x, y, z: GAUSSIAN(x, 1.25 * y, z), size=160))
    result = retrieve(frames, setup_for(optics={"pixel_height_um": 1.25 * PIXEL_UM}))
    assert result.beam.to_dict()["waist_um"] == pytest.approx([WAIST_UM] * 2, rel=0.01)
    assert result.verdict == "good"


def test_dark_and_flat_frames_are_applied():
    frame, rng = recorded(images(GAUSSIAN, [1.0]))[0] - 82.0, np.random.default_rng(0)
    dark, flat = 100 + rng.uniform(0, 200, frame.shape), 1 + 0.3 * np.cos((np.indices(frame.shape)[1] - 128) / 8)
    found = profile_of(frame * flat + dark, setup_for(), SetupArrays(dark_adu=dark, flat_adu=2000 * flat + dark))
    assert 2 * np.sqrt(found.moments_um2[:2]) == pytest.approx([WAIST_UM * 2**0.5] * 2, rel=0.01)


@pytest.mark.parametrize(
    ("camera", "optics", "cause"),
    [({"bits": 8, "offset": -3}, {}, "black level"), ({}, {"pixel_um": 2.4}, "pixel size")],
)
def test_an_m2_below_one_is_bad_with_its_cause(camera, optics, cause):
    result = retrieve(recorded(images(GAUSSIAN), **camera), setup_for(optics=optics))
    assert result.verdict == "bad"
    assert cause in result.reasons[0].text


def test_following_the_advice_meets_the_standard(clean):
    taken = list(clean.beam.positions_um)
    while (next_um := clean.beam.caustic.next_position_um(np.array(taken))) is not None:
        taken.append(next_um)
    distances = abs(np.array(taken) - RAIL_UM) / RAYLEIGH_UM
    assert (np.sum(distances <= 1), np.sum(distances >= 2)) == (5, 5)


def test_an_aperture_s_collimation_is_that_of_the_wave_that_enters_the_lens():
    """A wave that diverges with a radius R adds a path r² / 2R, of which Noll 4 holds the RMS."""
    optics = {"wavelength_nm": 632.8, "f_number": 20, "pixel_um": 3.45}
    focus_rad = math.tau / 632.8e-9 * 0.005**2 / (2 * 50) / (2 * 3**0.5)
    tables = {"optics": optics, "diversity": {"defocus_um": [-2500, 2500]}, "analysis": {"focal_length_mm": 200}}
    setup = Setup.from_dict(tables | {"simulation": {"zernike_rad": {4: focus_rad}}, "solver": {"method": "zernike"}})
    (found,) = retrieve(srop_core.simulate(setup)[0], setup).collimation
    assert [one.value for one in found] == pytest.approx([50, 0.02, 0.2], rel=0.02)


@pytest.mark.parametrize(
    ("names", "positions_um"),
    [
        ("z-0.5 z0.0 z10.0", [-500, 0, 10000]),
        ("t-168mm t-210mm t-280mm", [168000, 210000, 280000]),
        ("001_z12,5 002_z13,5 003_z15,0", [12500, 13500, 15000]),
        ("p1500 p3000 p4500", [1500, 3000, 4500]),
        ("frame1 frame2 frame3", None),
    ],
)
def test_positions_are_read_from_names(names, positions_um):
    found = positions_in([Path(f"{name}.tif") for name in names.split()])
    assert (found and found[0]) == positions_um


def test_the_command_line_exports_stores_and_batches_a_beam(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_frames("scan.tif", recorded(images(GAUSSIAN, size=160)), setup := setup_for())
    srop_core.save_setup(setup, "beam.toml")
    outputs = [part for name in ("b.srop", "b.npz", "b.pdf") for part in ("--out", name)]
    assert main(["retrieve", "scan.tif", "--setup", "beam.toml", "--json", *outputs]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert json.loads(json.dumps(load_session("b.srop").result.to_dict()["beam"])) == printed["beam"]
    assert np.sum(abs(np.load("b.npz")["fields"]) ** 2) == pytest.approx(1, abs=1e-3)
    assert main(["batch", "scan.tif", "--setup", "beam.toml", "--out", "results", "--workers", "1"]) == 0
    (row,) = csv.DictReader(Path("results/summary.csv").read_text("utf-8-sig").splitlines())
    assert float(row["y_m2"]) == pytest.approx(printed["beam"]["m2"][1], rel=1e-4)


@pytest.mark.skipif(not MEASURED.exists(), reason="needs the shared data")
def test_two_halves_of_a_measured_scan_agree_within_their_errors():
    setup = setup_for(optics={"wavelength_nm": 1030, "pixel_um": 5.2})
    paths = sorted(MEASURED.glob("z*.bmp"), key=lambda path: float(path.stem[1:]))
    one, other = (caustic(*srop_core.read_scan(paths[start::2], setup)).axes() for start in (0, 1))
    for first, second in zip(one, other, strict=True):
        assert 1.1 < first.m2.value < 1.45
        assert all(abs(a.value - b.value) < math.hypot(a.error, b.error) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("step", [1, -1])
def test_a_dark_and_a_flat_frame_correct_a_beam_whichever_way_up_they_are(step):
    frame, setup, rng = recorded(images(GAUSSIAN))[0], setup_for(), np.random.default_rng(0)
    level, dark = np.median(frame), rng.uniform(0, 300, frame.shape)
    gain = np.linspace(0.6, 1.4, len(frame))[:, None] * rng.normal(1, 0.05, frame.shape)
    arrays = SetupArrays(dark_adu=(dark + level)[::step], flat_adu=(dark + level + 9000 * gain)[::step])
    corrected = profile_of((frame - level) * gain + dark + level, setup, arrays)
    assert corrected.moments_um2[:2] == pytest.approx(profile_of(frame, setup, SetupArrays()).moments_um2[:2], rel=0.01)
