"""Instruments' and design programs' maps, built from the formats' descriptions: unit, mask, orientation and sign."""

import math
import re
import shutil
import struct
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from srop_core import InputError, compare, load_result
from srop_core.cli.main import main
from srop_core.io.maps import PATH_SIGNS, OpenQuestion, StoredMap, load_phase_rad
from srop_core.optics.grid import Grid
from tests.results import SIZE, WAVELENGTH_NM, X, Y, lopsided

RAD = lopsided().phase_rad.astype(float)
NM = RAD * WAVELENGTH_NM / math.tau
HEIGHT_NM = np.pad(-NM, ((1, 4), (5, 2)), constant_values=np.nan)  # off the camera's middle; a bump shortens the path
# How programs and spreadsheets save a line of cells: separator, decimal mark and encoding.
SAVED = pytest.mark.parametrize(
    ("gap", "mark", "encoding"),
    [(" ", ".", "cp1252"), (",", ".", "utf-8-sig"), (";", ",", "cp1252"), ("\t", ",", "utf-16")],
)


def assert_loads(path, expected_rad=RAD, **options):
    np.testing.assert_allclose(load_phase_rad(path, WAVELENGTH_NM, **options), expected_rad, atol=3e-4)
    assert main(["info", str(path)]) == main(["info", str(path), "--json"]) == 0


def save(path, lines, gap=" ", mark=".", encoding="cp1252"):
    texts = (line if isinstance(line, str) else gap.join(map(str, line)) for line in lines)
    path.write_bytes(re.sub(r"(?<=\d)\.(?=\d)", mark, "\r\n".join([*texts, ""])).encode(encoding))
    return path


def cut(path, encoding="cp1252"):
    text = path.read_text(encoding)
    path.write_text(text[: text.index("\n", len(text) // 2)], encoding)
    with pytest.raises(InputError):
        load_phase_rad(path, WAVELENGTH_NM)


def zygo_text(path, kind, inverted=0, **how):
    rows, columns = HEIGHT_NM.shape
    lines = [f"Zygo {kind} Data File - Format {1 if kind == 'XYZ' else 2}", [0, 9, 2, 0, '"Thu May 23 15:36:21 1991"']]
    lines += [
        [0, 0, 2, 1, 1, 255],
        [10, 20, columns, rows],
        '" "',
        '" "',
        '" "',
        [0, 0.5, 6.328e-07, 0, 1, 0, 0.00025, 1],
    ]
    lines += [
        [64, 64, 0, 0, 1, 0, '" "'],
        [0] * 10,
        [1, 1, 20, 0, 0, 0, 0, inverted, 0],
        [0, '" "'],
        [1, 0],
        '" "',
        "#",
    ]
    if kind == "XYZ":
        lines += [[10 + x, 20 + y, "No Data" if np.isnan(nm) else nm / 1e3] for (y, x), nm in np.ndenumerate(HEIGHT_NM)]
    else:
        counts = np.nan_to_num((-1) ** inverted * HEIGHT_NM / (0.5 * 632.8) * 32768, nan=2147483640).round().astype(int)
        lines += [[17, 18], "#", *counts.reshape(-1, 13).tolist()]
    return save(path, [*lines, "#"], **how)


def wyko(path, dtype="<f4", mult=1, no_data=3e38):
    counts = np.nan_to_num(HEIGHT_NM / 632.8 * mult, nan=no_data).astype(dtype)
    blocks = {
        b"RAW_DATA": (3, struct.pack("<3H", *counts.shape[::-1], counts.itemsize) + counts[::-1].T.tobytes()),
        b"Wavelength": (7, struct.pack("<f", 632.8)),
        b"Pixel_size": (7, struct.pack("<f", 0.25)),
        b"Aspect": (7, struct.pack("<f", 1)),
        b"Mult": (6, struct.pack("<H", mult)),
        b"": (0, b""),
    }
    entries = [(b"Directory", 1, 24 * (len(blocks) + 1))] + [(name, kind, len(b)) for name, (kind, b) in blocks.items()]
    directory = b"".join(struct.pack("<16shlH", *entry, 0xFFFF) for entry in entries)
    path.write_bytes(b"\1\0" + directory + b"".join(block for _, block in blocks.values()))
    return path


@SAVED
@pytest.mark.parametrize(("kind", "inverted"), [("ASCII", 0), ("ASCII", 1), ("XYZ", 0)])
def test_zygos_text_files(kind, inverted, gap, mark, encoding, tmp_path):
    path = zygo_text(tmp_path / "flat.txt", kind, inverted, gap=gap, mark=mark, encoding=encoding)
    assert_loads(path, 2 * RAD, path_per_height=2)
    path.write_text(path.read_text(encoding).replace("\n", "\n\n", 9).replace('\n" "', "\n", 1), encoding)
    assert_loads(path, 2 * RAD, path_per_height=2)
    cut(path, encoding)


@pytest.mark.parametrize(("dtype", "mult", "no_data"), [("<f4", 1, 3e38), ("<i2", 30000, 32767)])
def test_a_wyko_file(dtype, mult, no_data, tmp_path):
    assert_loads(path := wyko(tmp_path / "flat.opd", dtype, mult, no_data))
    assert load_result(path).setup.pupil.diameter_mm == pytest.approx(8)


@pytest.mark.skipif(not shutil.which("gwyddion"), reason="Gwyddion is not installed")
def test_gwyddion_sees_the_same_heights_in_a_wyko_file(tmp_path, monkeypatch):
    import gwyfile

    monkeypatch.setenv("HOME", str(tmp_path))
    subprocess.run(["gwyddion", f"--convert-to-gwy={tmp_path / 'out.gwy'}", wyko(tmp_path / "flat.opd")], check=True)
    found = gwyfile.load(str(tmp_path / "out.gwy"))
    np.testing.assert_allclose(
        np.where(found["/0/mask"].data, np.nan, found["/0/data"].data) * 1e9, HEIGHT_NM, atol=0.01
    )


def test_4ds_two_layouts(tmp_path):
    with h5py.File(old := tmp_path / "flat.h5", "w") as file:
        file["measurement0/genraw/data"] = np.nan_to_num(HEIGHT_NM / 632.8, nan=np.finfo("f4").max).astype("f4")
        file["measurement0/genraw"].attrs.update({"wavelength": np.bytes_("632.8 nm"), "xpix": np.bytes_("0.5 mm")})
        file["measurement0/Detectormask"] = np.ones(HEIGHT_NM.shape)
    with h5py.File(new := tmp_path / "flat.4D", "w") as file:
        file["Measurement/SurfaceInWaves/Data"] = HEIGHT_NM / 658
        file["Measurement/Intensity/Data"] = np.ones(HEIGHT_NM.shape)
        file["Measurement"].attrs["WavelengthInNanometers"] = 658.0
    assert_loads(new)
    assert_loads(old, 2 * RAD, path_per_height=2)
    assert load_result(old).setup.pupil.diameter_mm == pytest.approx(16)
    with h5py.File(old, "a") as file:
        file.copy("measurement0", "measurement1")
    with pytest.raises(InputError, match="2 measurements"):
        load_result(old)


@SAVED
def test_dftfringe(gap, mark, encoding, tmp_path):
    """The file runs from the top down, but the outlines' rows count from the bottom."""
    rows, columns = HEIGHT_NM.shape
    lines = [[columns], [rows], *([value] for value in np.nan_to_num(HEIGHT_NM / 650, nan=7).flat)]
    lines += [["outside", "ellipse", 20.5, 19.5, 16, 16], ["obstruction", "ellipse", 20.5, 19.5, 4, 4]]
    lines += [["DIAM", 200], ["ROC", 2400], ["Lambda", 650]]
    path = save(tmp_path / "mirror.wft", lines, gap, mark, encoding)
    assert_loads(path, np.where(np.hypot(X, Y) < 0.25, np.nan, RAD))
    path = save(path, ["sep=;", "Mirror 3", "  ", *lines], gap, mark, encoding)
    pupil = load_result(path).setup.pupil
    assert (pupil.diameter_mm, pupil.obscuration) == pytest.approx((200, 0.25), abs=0.03)
    cut(path, encoding)


def test_dftfringes_paraboloid_has_the_conics_null(tmp_path):
    """DFTFringe expects its Z8, of unit peak, to be conic × D⁴ / (384 R³ λ)."""
    grid = Grid.of(64)
    waves = -(200**4) / (384 * 2400**3 * 650e-6) * (6 * grid.rho**4 - 6 * grid.rho**2 + 1)
    lines = ["64", "64", *map(str, waves.flat), "outside ellipse 31.5 31.5 32 32", "DIAM 200", "ROC 2400", "Lambda 650"]
    raw = load_result(path := save(tmp_path / "mirror.wft", lines))
    nulled = load_result(path, raw.setup.changed(analysis={"conic": -1, "radius_mm": 2400}))
    assert (raw.rms_rad, nulled.rms_rad) == (pytest.approx(1.3, abs=0.02), pytest.approx(0, abs=0.01))


@pytest.mark.parametrize(("gap", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_thorlabs_sensors_sign_is_asked_for(gap, mark, tmp_path):
    places = np.arange(SIZE) * 0.15
    rows = [[*row, ""] for row in np.c_[places, NM[::-1] / 1e3].tolist()]
    lines = ["*** ZERNIKE FIT ***", [1, 0, 0, 0.1], "*** WAVEFRONT ***", ["Unit", "µm"], ["Spots Y", SIZE]]
    lines += [["y / x [mm]", *places, ""], *rows, "*** END ***"]
    with pytest.raises(OpenQuestion, match=r"sensor\.delay\.csv .* or sensor\.advance\.csv"):
        load_phase_rad(path := save(tmp_path / "sensor.csv", lines, gap, mark), WAVELENGTH_NM)
    answered = load_result(path, wavelength_nm=WAVELENGTH_NM, tags=["advance"])
    np.testing.assert_allclose(answered.phase_rad, -RAD, atol=3e-4)
    assert_loads(path := path.rename(tmp_path / "sensor.delay.csv"))
    path.write_bytes(re.sub(rb"-(\d[.,]\d+)(?![\de])", rb"(\1)", path.read_bytes()))  # an accountant's negatives
    assert_loads(path)
    cut(path)
    with pytest.raises(OpenQuestion, match="µm or in waves"):
        load_phase_rad(save(path, lines[:3] + lines[4:], gap, mark), WAVELENGTH_NM)


@SAVED
def test_a_zemax_listing_is_centred_on_its_chief_ray(gap, mark, encoding, tmp_path):
    """OpticStudio's 32 points span 30 steps, round column 17 and row 16. This pupil is vignetted at its top."""
    x, y = np.meshgrid((np.arange(32) - 16) / 15, (15 - np.arange(32)) / 15)
    waves = np.where((np.hypot(x, y) <= 1) & (y < 0.7), 0.1 * math.sqrt(8) * (3 * (x**2 + y**2) - 2) * y + 0.01, 0)
    lines = ["Listing of Wavefront Map Data", "Title: 100 mm doublet at 550 nm", "0.6328 µm at 0.0000, 1.7500 (deg)"]
    lines += ["Peak to valley = 0.5 waves, RMS = 0.1 waves.", "Exit Pupil Diameter: 1.2000E+01 Millimeters"]
    lines += ["Pupil grid size: 32 by 32", "Center point is: Col 17, Row 16", "", *waves.round(7).tolist()]
    result = load_result(path := save(tmp_path / "design.txt", lines, gap, mark, encoding))
    assert [term.nm for term in result.zernike[1:11]] == pytest.approx([0] * 5 + [-63.28] + [0] * 4, abs=0.02)
    assert result.setup.pupil.diameter_mm == pytest.approx(12, abs=0.001)
    save(unbroken := tmp_path / "copy.txt", [one.replace(" ", "\xa0") for one in lines[:7]] + lines[7:], gap, mark)
    np.testing.assert_array_equal(load_result(unbroken).phase_rad, result.phase_rad)
    cut(path, encoding)


def test_a_zemax_grid_is_a_sag_or_a_phase_only_if_it_says_so(tmp_path):
    points = [[np.nan_to_num(nm) / 1e7, 0, 0, 0, int(np.isnan(nm))] for nm in NM.flat]
    with pytest.raises(OpenQuestion, match=r"grid\.sag\.dat \(Grid Sag in cm"):
        load_phase_rad(path := save(tmp_path / "grid.dat", [[SIZE, SIZE, 0.1, 0.1, 1, 0, 0], *points]), WAVELENGTH_NM)
    assert_loads(path := path.rename(tmp_path / "grid.sag.dat"))
    assert_loads(path, 2 * RAD, path_per_height=2)


def terms_listing(path, kind, number, *head):
    lines = [f"Listing of Zernike {kind} Coefficient Data", "Wavelength  :  1.0640 µm", *head]
    lines += [f"Z {term:3} \t {0.1 * (term == number):.8f} \t :\t 4^(1/2) (p)" for term in range(1, 12)]
    return save(path, lines, encoding="utf-16")


@pytest.mark.parametrize(("kind", "number", "peak"), [("Standard", 7, math.sqrt(8)), ("Fringe", 8, 1)])
def test_zemaxs_zernike_listings(kind, number, peak, tmp_path):
    grid = Grid.of(256)
    coma_y = np.where(grid.rho <= 1, (3 * grid.rho**2 - 2) * grid.y, np.nan)
    assert_loads(
        terms_listing(tmp_path / "a.txt", kind, number), -0.1 * peak * coma_y * math.tau * 1064 / WAVELENGTH_NM
    )


def test_zemaxs_terms_of_a_pupil_that_is_not_the_circle(tmp_path):
    annular = load_result(terms_listing(tmp_path / "a.txt", "Annular", 11, "Obscuration : 0.6"))
    assert annular.rms_rad == pytest.approx(0.1 * math.tau, rel=0.01)
    rms = "RMS (to centroid) : 0.02 waves", "RMS (to centroid) : 0.1 waves"
    assert load_result(terms_listing(tmp_path / "a.txt", "Standard", 11, *rms)).verdict == "doubtful"


def test_a_measured_zygo_map(public_data):
    from prysm.io import read_zygo_dat

    waves = -StoredMap(path := public_data / "surface" / "zygo.dat").values
    np.testing.assert_allclose(waves * 632.8, read_zygo_dat(path)["phase"], atol=0.01)
    result = load_result(path)
    assert np.multiply((result.rms_rad, result.pv_rad), result.nm_per_rad) == pytest.approx((44.6, 331), rel=0.01)
    mirror = load_result(path, result.setup.changed(analysis={"surface": "mirror", "incidence_deg": 60}))
    assert (np.nanmax(mirror.surface_nm), compare(path, path).rms_rad) == pytest.approx((np.nanmax(waves) * 632.8, 0))


def test_the_manual_has_every_formats_sign():
    page = (Path(__file__).parents[2] / "docs" / "maps.md").read_text(encoding="utf-8")
    for name, sign in PATH_SIGNS.items():
        assert re.search(rf"(?m)^\| {name}\b[^|]*\| {['asked', 'longer', 'shorter'][sign]} \|", page), name
