"""Other programs' phase maps, and SROP's own after mishaps: the right map, or a refusal that names the cure."""

import math
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits

from srop_core import InputError, export, load_result
from srop_core.cli.main import main
from srop_core.io.maps import load_phase_rad, load_reference
from tests.results import SIZE, WAVELENGTH_NM, X, Y, lopsided

NM_PER_RAD = WAVELENGTH_NM / math.tau


@pytest.fixture
def rad():
    return lopsided().phase_rad.astype(float)


def assert_loads(path, expected_rad, **options):
    np.testing.assert_allclose(load_phase_rad(path, WAVELENGTH_NM, **options), expected_rad, atol=3e-4)


def cured(path, complaint):
    """Renames the file as the refusal first says."""
    with pytest.raises(InputError, match=complaint) as refusal:
        load_reference(path, WAVELENGTH_NM)
    return path.rename(path.with_name(re.search(r"(?:rename it|as in) (\S+\w)", str(refusal.value))[1]))


@pytest.mark.parametrize("ending", [".csv", ".zemax.dat", ".zygo.dat", ".int"])
def test_maps_of_the_first_release_keep_their_meaning(ending, rad):
    """The files were written by release 1.0.0, and must never be made again."""
    path = Path(__file__).with_name("release-1.0.0") / f"map{ending}"
    assert_loads(path, rad, path_per_height=2)
    assert load_reference(path, WAVELENGTH_NM)[1].verdict == "doubtful"


def test_the_row_order_of_a_fits_map_is_never_guessed(rad, tmp_path):
    fits.writeto(path := tmp_path / "map.fits", rad[::-1])
    assert_loads(path := cured(path, "no ROWORDER"), rad)
    assert_loads(path := path.rename(tmp_path / "map.top-down.fits"), rad[::-1])
    fits.setval(path, "ROWORDER", value="BOTTOM-UP")
    assert_loads(path, rad)
    fits.writeto(tmp_path / "even.fits", X + Y**2)
    assert_loads(tmp_path / "even.fits", X + Y**2)


@pytest.mark.parametrize(("per_rad", "complaint"), [(NM_PER_RAD * 1e-9, "too little"), (NM_PER_RAD, "too much")])
def test_a_length_without_its_unit_is_not_taken_for_radians(per_rad, complaint, rad, tmp_path):
    np.save(tmp_path / "map.npy", rad * per_rad)
    assert_loads(cured(tmp_path / "map.npy", complaint), rad)


def test_a_variable_can_name_its_unit_and_rough_radians_stay_radians(rad, tmp_path):
    np.savez(tmp_path / "map.npz", opd_um=rad * NM_PER_RAD / 1e3)
    assert_loads(tmp_path / "map.npz", rad)
    for values in np.random.default_rng(0).uniform(0, math.tau, X.shape), 20.0 * (X > 0.5), 0 * X:
        np.savez(tmp_path / "map.npz", m=values)
        assert_loads(tmp_path / "map.npz", values)


@pytest.mark.parametrize("ending", [".csv", ".zemax.dat", ".int"])
@pytest.mark.parametrize("lost_lines", [1, 20])
def test_a_cut_off_export_is_refused(ending, lost_lines, tmp_path):
    export(lopsided(), path := tmp_path / f"map{ending}")
    path.write_text("\n".join(path.read_text().splitlines()[:-lost_lines]))
    with pytest.raises(InputError, match="cut off"):
        load_reference(path, WAVELENGTH_NM)


def test_a_cut_shows_in_the_outline_of_a_bare_matrix(rad, tmp_path):
    for part in rad[:-1], rad[1:], rad[:, :-1]:
        np.savetxt(path := tmp_path / "map.csv", part, delimiter=",")
        with pytest.raises(InputError, match="cut off"):
            load_reference(path, WAVELENGTH_NM)
    np.savetxt(path, rad[4:-4], delimiter=",")
    assert_loads(path, rad[4:-4])


def test_a_zemax_export_keeps_its_verdict_and_setup(tmp_path):
    export(lopsided(), path := tmp_path / "map.zemax.dat", note="é" * 200)
    provenance = load_reference(path, WAVELENGTH_NM)[1]
    assert (provenance.verdict, provenance.setup) == ("doubtful", lopsided().setup)
    first = (Path(__file__).with_name("release-1.0.0") / "map.zemax.dat").read_text()
    path.write_text(first[: first.index("! verdict")])
    with pytest.raises(InputError, match="lost its verdict"):
        load_reference(path, WAVELENGTH_NM)


@pytest.mark.parametrize(
    ("gap", "mark", "columns", "encoding"),
    [("\t", ".", 5, "utf-16"), ("  ", ".", 4, "utf-8-sig"), (",", ".", 5, "ascii"), (";", ",", 4, "ascii")],
)
def test_zemax_grids_as_scripts_and_spreadsheets_write_them(gap, mark, columns, encoding, rad, tmp_path):
    rad = rad[:, 2:]
    rows = [[SIZE - 2, SIZE, 0.25, 0.25, 0, 0.0, 0.0]]
    rows += [[np.nan_to_num(value), 0.0, 0.0, 0.0, int(np.isnan(value))][:columns] for value in rad.flat]
    lines = [gap.join(str(value).replace(".", mark) for value in row) for row in rows]
    (path := tmp_path / "grid.DAT").write_text("\r\n".join(["! the phase of a lens", "", *lines]), encoding, newline="")
    assert_loads(path, rad if columns == 5 else np.nan_to_num(rad))


def test_a_zemax_grid_gets_square_pixels(tmp_path):
    values = np.arange(72.0).reshape(6, 12) / 50
    (tmp_path / "grid.rad.dat").write_text("12 6 1 2 0\n" + "".join(f"{value} 0 0 0\n" for value in values.flat))
    assert_loads(tmp_path / "grid.rad.dat", values.repeat(2, axis=0))


def test_code_v_with_comments_and_fixed_columns(rad, tmp_path):
    counts = np.nan_to_num(np.rint(rad / math.tau * 20000), nan=-32768).astype(int)
    lines = [
        "! GRD 2 2 SUR was the last one",
        "A lens",
        "! 3 runs",
        " grd\t32\xa032 wfr wvl .532 ssz 20000 nda -32768 ! 5",
    ]
    lines += ["".join(f"{count:6d}" for count in row) + f"\n! row {at}" for at, row in enumerate(counts)]
    (tmp_path / "lens.int").write_text("\n".join(lines), "cp1252")
    assert_loads(tmp_path / "lens.int", -rad)  # a wavefront that leads has had the shorter path
    (tmp_path / "mirror.int").write_text("\n".join(lines).replace("wfr", "sur"), "cp1252")
    assert_loads(tmp_path / "mirror.int", -rad / 2, path_per_height=0.5)


def test_an_interferometers_bump_shortens_the_path(rad, tmp_path):
    export(lopsided(), path := tmp_path / "map.zygo.dat")
    content = bytearray(path.read_bytes())
    content[80:162] = bytes(82)
    path.write_bytes(content)
    assert_loads(path, rad)  # SROP's comment has no say in the sign
    content[164:168], content[232:234] = np.array(0.5, ">f4").tobytes(), bytes(2)  # the usual scale and Data Sign
    path.write_bytes(content)
    assert_loads(path, -rad / 2)
    assert_loads(path, -rad, path_per_height=2)


@pytest.mark.parametrize(("unit", "per_nm"), [("NanoMeters", 1), ("MicroMeters", 1e-3), ("Fringes", 2 / 632.8)])
@pytest.mark.parametrize("converter_only", [False, True])
def test_zygo_datx(unit, per_nm, converter_only, rad, tmp_path):
    no_data, text = np.finfo(float).max, h5py.string_dtype()
    with h5py.File(path := tmp_path / "flat.datx", "w") as file:
        file["Data/Intensity/{1}"] = np.ones((SIZE, SIZE), np.int32)
        surface = file.create_dataset("Data/Surface/{2}", data=np.nan_to_num(-rad * NM_PER_RAD * per_nm, nan=no_data))
        more = [("Flags", int)] * (unit == "Fringes")
        fields = [("Category", text), ("BaseUnit", text), *more, ("Parameters", h5py.vlen_dtype(float))]
        for axis in "XYZ":
            words = ("HeightCat", unit) if axis == "Z" else ("LateralCat", "Pixels")
            converter = np.empty(1, fields)
            converter[0] = *words, *[0] * len(more), np.array([0, 632.8e-9, 0.5, 1] if axis == "Z" else [0, 1e-4, 0, 0])
            surface.attrs[f"{axis} Converter"] = converter
        surface.attrs["No Data"] = [no_data]
        if not converter_only:
            del surface.attrs["Z Converter"]
            surface.attrs.update({"Unit": [unit], "Wavelength": [632.8e-9], "Interferometric Scale Factor": [0.5]})
    assert_loads(path, rad)
    assert main(["info", str(path)]) == main(["info", str(path), "--json"]) == 0
    assert load_result(path, wavelength_nm=500).setup.pupil.diameter_mm == pytest.approx(3.2)
