"""A lopsided map, read back by other people's readers: value, sign, orientation and pitch."""

import csv
import io
import json
import math
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image

from srop_core import InputError, export
from srop_core.analysis.adjust import reanalysed
from srop_core.io.export import FORMATS
from srop_core.io.maps import load_phase_rad, load_reference
from srop_core.optics.grid import wrap
from srop_core.result import Defect, Reason, Segment
from tests.results import DIAMETER_MM, SETUP, SIZE, WAVELENGTH_NM, X, Y, lopsided, result_with

PITCH_MM, NM_PER_RAD = DIAMETER_MM / SIZE, WAVELENGTH_NM / math.tau
MAPS = [".tif", ".npz", ".mat", ".csv", ".fits", ".zemax.dat", ".zygo.dat", ".int"]
NOTE = "Linse Nr. 7, =1+1; $\\alpha_$ <b>é</b> / it's 'µ' & co\n1,2,3\n# unit: \"nm\""


@pytest.fixture
def written(tmp_path):
    def write(ending, result=None, **options):
        export(result or lopsided(), tmp_path / f"map{ending}", **options)
        return tmp_path / f"map{ending}"

    return write


def assert_is_the_map(values_rad, atol=3e-4):
    np.testing.assert_allclose(values_rad, lopsided().phase_rad, atol=atol)


def test_general_readers(written):
    assert_is_the_map(np.asarray(Image.open(written(".tif"))))
    assert_is_the_map(np.load(written(".npz"))["phase_rad"])
    assert_is_the_map(scipy.io.loadmat(written(".mat", unit="nm"))["phase_nm"] / NM_PER_RAD)
    assert_is_the_map(np.loadtxt(written(".csv", unit="waves", note=NOTE), delimiter=",") * math.tau)
    with tifffile.TiffFile(written(".tif")) as file:
        assert (file.imagej_metadata["unit"], 1 / file.pages[0].resolution[0]) == ("mm", pytest.approx(PITCH_MM))


def test_prysm_reads_zygo(written):
    from prysm.interferogram import Interferogram
    from prysm.io import read_zygo_dat

    path = written(".zygo.dat")
    assert_is_the_map(read_zygo_dat(path)["phase"] / NM_PER_RAD)
    assert Interferogram.from_zygo_dat(path).dx == pytest.approx(PITCH_MM)


def test_prysm_reads_code_v(written):
    from prysm.io import read_codev_gridint

    result = replace(lopsided(), setup=lopsided().setup.changed(optics={"wavelength_nm": 1000}))  # all that it takes
    assert_is_the_map(read_codev_gridint(written(".int", result))[0] / -1000 * math.tau)  # positive leads


def test_poppy_reads_fits(written):
    import poppy

    with fits.open(written(".fits")) as file:
        optic = poppy.FITSOpticalElement(opd=fits.HDUList([file[0]]), transmission=fits.HDUList([file["MASK"]]))
    assert optic.pixelscale.to_value("mm/pixel") == pytest.approx(PITCH_MM)
    assert_is_the_map(np.where(optic.amplitude > 0, optic.opd, np.nan)[::-1] * 1e9 / NM_PER_RAD)
    y, x = poppy.Wavefront(npix=SIZE, diam=DIAMETER_MM * 1e-3).coordinates()
    np.testing.assert_allclose([x[::-1], y[::-1]], np.array([X, Y]) * DIAMETER_MM / 2e3, atol=1e-9)


def recipe(library):
    """What the manual's block for this library leaves behind, run in the present folder."""
    page = (Path(__file__).parents[2] / "docs" / "exports.md").read_text(encoding="utf-8")
    (code,) = [code for code in re.findall(r"(?s)```python\n(.*?)```", page) if library in code]
    exec(code, names := {})
    return names


def test_the_poppy_recipe_gives_the_cameras_image(written, monkeypatch):
    import poppy

    monkeypatch.chdir(written(".fits").parent)
    system = poppy.OpticalSystem(oversample=1, npix=SIZE)
    system.add_pupil(recipe("poppy")["optic"])
    system.add_detector(math.degrees(WAVELENGTH_NM * 1e-6 / DIAMETER_MM / 2) * 3600, fov_pixels=31)
    theirs = system.calc_psf(WAVELENGTH_NM * 1e-9)[0].data[::-1]
    field = np.nan_to_num(np.exp(1j * lopsided().phase_rad))
    ours = abs(np.fft.fftshift(np.fft.fft2(field, (2 * SIZE,) * 2)))[17:48, 17:48] ** 2
    np.testing.assert_allclose(theirs / theirs.max(), ours / ours.max(), atol=1e-3)


def test_the_numpy_and_prysm_recipes(written, monkeypatch):
    written(".npz")
    monkeypatch.chdir(written(".zygo.dat").parent)
    assert_is_the_map(recipe("numpy")["saved"]["phase_rad"])
    assert_is_the_map(recipe("prysm")["path_nm"] / NM_PER_RAD)


@pytest.mark.parametrize("incidence_deg", [0, 45])
def test_a_bump_on_a_mirror_is_high_in_metropro(incidence_deg, written):
    from prysm.io import read_zygo_dat

    mirror = reanalysed(lopsided(), SETUP.changed(analysis={"surface": "mirror", "incidence_deg": incidence_deg}))
    path = written(".zygo.dat", mirror)
    np.testing.assert_allclose(read_zygo_dat(path)["phase"], np.load(written(".npz", mirror))["surface_nm"], atol=0.02)
    height_nm = read_zygo_dat(path)["phase"]
    assert_is_the_map(-2 * math.cos(math.radians(incidence_deg)) * height_nm / NM_PER_RAD)
    assert_is_the_map(load_phase_rad(path, WAVELENGTH_NM))


@pytest.mark.skipif(not shutil.which("gwyddion"), reason="Gwyddion is not installed")
@pytest.mark.parametrize("ending", [".zygo.dat", ".zemax.dat", ".int"])
def test_gwyddion_reads(ending, written, tmp_path, monkeypatch):
    import gwyfile

    monkeypatch.setenv("HOME", str(tmp_path))
    subprocess.run(["gwyddion", f"--convert-to-gwy={tmp_path / 'out.gwy'}", written(ending, note=NOTE)], check=True)
    found = gwyfile.load(str(tmp_path / "out.gwy"))
    field = found["/0/data"]
    values = np.where(found["/0/mask"].data > 0, np.nan, field.data)
    # Gwyddion gives heights in metres, and a high point leads; it takes a Zemax grid for a sag in millimetres.
    assert_is_the_map(values * (1e3 if ending == ".zemax.dat" else -1e9 / NM_PER_RAD))
    if ending != ".int":  # which has no pitch
        assert field.xreal == pytest.approx(DIAMETER_MM * 1e-3)


@pytest.mark.parametrize("ending", MAPS)
@pytest.mark.parametrize(("unit", "wrapping"), [("rad", "keep"), ("nm", "keep"), ("waves", "wrapped")])
def test_an_export_loads_again_in_radians(ending, unit, wrapping, written):
    path = written(ending, unit=unit, wrapping=wrapping, note=NOTE)
    assert_is_the_map(load_reference(path, WAVELENGTH_NM)[0])
    assert_is_the_map(load_phase_rad(path, 2 * WAVELENGTH_NM) * 2)


def test_grey_levels_are_not_taken_for_radians(written):
    with pytest.raises(InputError, match="grey levels"):
        load_phase_rad(written(".bmp"), WAVELENGTH_NM)


@pytest.mark.parametrize(
    "ending", sorted(FORMATS.keys() - {".bmp", ".npz", ".mat", ".pdf", ".segments.csv", ".object.tif"})
)
def test_the_verdict_travels(ending, written):
    assert b"doubtful" in written(ending).read_bytes()


def test_headers_hold_the_note_and_the_setup(written):
    headers = [
        tifffile.TiffFile(written(".tif", note=NOTE)).imagej_metadata["Info"],
        np.load(written(".npz", note=NOTE))["srop"].item(),
        scipy.io.loadmat(written(".mat", note=NOTE))["srop"].item(),
        fits.getheader(written(".fits", note=NOTE * 9))["SROP"],
    ]
    for about in map(json.loads, headers):
        assert (about["verdict"], about["setup"]) == ("doubtful", lopsided().setup.to_dict())
        assert about["note"] in (NOTE, NOTE * 9)


def test_a_note_starts_no_formula_in_a_spreadsheet(written):
    text = written(".csv", note='a,=1+1;=2,"=3", @x\n=4').read_text()
    for delimiter in ",;":
        comments = [row for row in csv.reader(text.splitlines(), delimiter=delimiter) if row[0].startswith("#")]
        assert not [cell for row in comments for cell in row if cell.strip().startswith(("=", "@"))]
    assert len(text.splitlines()) - len(comments) == SIZE


def test_terms_are_removed_and_maps_unwrapped(written):
    flat = tifffile.imread(written(".tif", result_with(3 * X - Y + 0.5), remove_noll=[1, 2, 3]))
    assert np.nanmax(abs(flat)) < 1e-4
    assert_is_the_map(
        tifffile.imread(written(".tif", result_with(wrap(lopsided().phase_rad), True), wrapping="unwrapped"))
    )
    rough = result_with(np.random.default_rng(0).uniform(-3, 3, X.shape), wrapped=True)
    with pytest.raises(InputError, match="export it wrapped"):
        written(".tif", rough, wrapping="unwrapped")


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("ordering", "number", "rad"), [("noll", 5, 0.5), ("osa", 3, 0.5), ("fringe", 6, 0.5 * 6**0.5)]
)
def test_zernike_table(ordering, number, rad, written):
    rows = table(written(".zernike.csv", result_with(0.5 * 6**0.5 * 2 * X * Y), ordering=ordering))
    (row,) = [row for row in rows if abs(float(row["rad"])) > 1e-3]
    assert int(row[ordering]) == number
    assert (float(row["rad"]), float(row["nm"])) == pytest.approx((rad, rad * NM_PER_RAD), rel=1e-4)


def test_a_fringe_table_runs_from_1_to_37(written):
    twelfth_order = np.polynomial.Legendre.basis(6)(2 * (X**2 + Y**2) - 1)
    rows = table(written(".zernike.csv", result_with(0.3 * twelfth_order + 0.2 * X), ordering="fringe"))
    assert [int(row["fringe"]) for row in rows] == list(range(1, 38))
    np.testing.assert_allclose([float(row["rad"]) for row in rows], [0, 0.2, *[0] * 34, 0.3], atol=1e-4)


def test_defect_table(written):
    rows = table(written(".defects.csv"))
    assert [(row["x_mm"], row["y_mm"], row["kind"]) for row in rows] == [("1.2", "2", "phase"), ("-2", "-1", "opaque")]


PANEL = {"width_px": 200, "height_px": 120, "centre_x_px": 120, "centre_y_px": 50, "radius_px": 40, "grey_2pi": 200}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, lambda x, y: -(5 * x + 2 * y)),
        ({"invert": True, "gain": 0.5}, lambda x, y: 0.5 * (5 * x + 2 * y)),
        ({"flip_x": True}, lambda x, y: 5 * x - 2 * y),
        ({"flip_y": True}, lambda x, y: -5 * x + 2 * y),
        ({"rotation_deg": 90}, lambda x, y: -(5 * y - 2 * x)),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_slm_correction(settings, expected, wrapped, written):
    result = result_with(wrap(5 * X + 2 * Y) if wrapped else 5 * X + 2 * Y, wrapped)
    grey = np.asarray(Image.open(written(".bmp", result, slm=PANEL | settings)))
    x, y = np.meshgrid((np.arange(200) - 120) / 40, (50 - np.arange(120)) / 40)
    assert grey.shape == (120, 200) and grey.max() < 200 and not grey[np.hypot(x, y) > 1].any()
    assert abs(wrap(grey / 200 * math.tau - expected(x, y)))[np.hypot(x, y) < 0.9].max() < 0.02


def test_slm_corrections_add_up(written, tmp_path):
    first = written(".png", result_with(2 * X), slm=PANEL).rename(tmp_path / "first.png")
    second = np.asarray(Image.open(written(".png", result_with(3 * Y), slm=PANEL | {"base_file": first})))
    at_once = np.asarray(Image.open(written(".png", result_with(2 * X + 3 * Y), slm=PANEL)))
    assert abs((second.astype(int) - at_once + 100) % 200 - 100).max() <= 1


@pytest.mark.parametrize("ending", [".bmp", ".png"])
def test_the_pattern_shown_brings_its_panel_and_its_removed_terms(ending, written, tmp_path):
    panel = PANEL | {"flip_x": True, "gain": 0.5}
    export(result_with(X * Y), first := tmp_path / f"first{ending}", remove_noll=[2, 3, 4], slm=panel)

    def second(**options):
        return np.array(Image.open(written(ending, **options)))

    brief = second(slm={"base_file": first, "gain": 1})
    np.testing.assert_array_equal(brief, second(slm=panel | {"base_file": first, "gain": 1}, remove_noll=[2, 3, 4]))
    assert (brief != second(slm={"base_file": first, "gain": 1}, remove_noll=[1])).any()


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Poppler is not installed")
def test_the_report_keeps_the_part_apart_from_the_measurement_however_much_there_is(written):
    reasons = tuple(Reason("misfit", "bad", f"Finding {number}. " + "Check the setup. " * 12) for number in range(12))
    defects = tuple(Defect(number / 20, -1.25, "phase", 0.3, 50) for number in range(41))
    setup = SETUP.changed(
        diversity={"zernike_rad": [{5: 1.2}, {5: -1.2}], "map_file": ["C:\\maps\\a.tif", "/maps/b.tif"]},
        bench={"calibration_file": "/lab/bench.npz"},
        limits={"rms_nm": 45},
        part={"name": "$x_$ <b>window</b>", "operator": "Зоя λ ± ≈ × µ χ² &amp;", "serial": "007"},
    )
    result = replace(
        lopsided(), setup=setup, verdict="bad", reasons=reasons, defects=defects, calibrated_on="2026-03-04"
    )
    result = replace(reanalysed(result, setup), segments=(Segment(1, 0, 0, 123.4, 0, 0),))
    path = written(".pdf", result, note=NOTE + "\n光学 " + "Long. " * 2000 + "The end.", unit="nm")
    text = subprocess.run(["pdftotext", "-layout", path, "-"], check=True, capture_output=True).stdout.decode()
    for words in "Part: UNDECIDED", "Measurement: not to be trusted", "at most 45 nm", "$x_$ <b>window</b>, 007":
        assert words in text.split("\f")[0]
    for words in (
        *(
            "Finding 0",
            "Finding 11",
            "Зоя λ ± ≈ × µ χ² &amp;",
            "Page 1 of",
            "Defects: 41",
            "41 phase 2.00",
            "$\\alpha_$ <b>é</b>",
            "Long. The end.",
            "Wavelength 532 nm",
            "+123.4",
        ),
        *("bench.npz, made on 2026-03-04", "[Z5 1.2, Z5 -1.2] rad", "[a.tif, b.tif]"),
    ):
        assert words in " ".join(text.split())


def test_segment_table(written):
    numbers = (X > 0).astype(int)
    rows = table(written(".segments.csv", result_with(numbers * 100 / NM_PER_RAD, segment_numbers=numbers)))
    assert [float(row["piston_nm"]) for row in rows] == pytest.approx([-50, 50])
    assert float(rows[0]["error_rad"]) == 0.01


def test_a_bare_dat_asks_which(written):
    with pytest.raises(InputError, match=r"\.zemax\.dat or \.zygo\.dat"):
        written(".dat")


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="Poppler is not installed")
def test_names_in_any_script_print(tmp_path):
    """Boxes or blanks would look alike, and Arabic letters are narrower when they are joined."""
    from srop_core.report.pdf import document

    def ink(name):
        (tmp_path / "a.pdf").write_bytes(document("", replace(SETUP.part, operator=name), "", {}, []))
        done = subprocess.run(["pdftoppm", "-gray", "-H", "130", tmp_path / "a.pdf"], check=True, capture_output=True)
        assert not done.stderr
        return int(np.sum(255 - np.asarray(Image.open(io.BytesIO(done.stdout)))[:95], dtype=int))

    amounts = [ink(name) for name in ("一", "镜", "レ", "렌", "ببب", "ب ب ب")]
    assert len(set(amounts)) == len(amounts) and amounts[0] < amounts[1] and amounts[-2] < amounts[-1]


@pytest.mark.parametrize("ending", [".zemax.dat", ".zygo.dat", ".int"])
def test_programs_that_interpolate_get_an_unwrapped_map_unless_asked(ending, written):
    wrapped = result_with(wrap(lopsided().phase_rad), True)
    assert_is_the_map(load_phase_rad(written(ending, wrapped), WAVELENGTH_NM))
    assert np.nanmax(abs(load_phase_rad(written(ending, wrapped, wrapping="wrapped"), WAVELENGTH_NM))) < 3.15
