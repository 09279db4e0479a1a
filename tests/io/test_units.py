"""A map is read in the unit and at the wavelength that its file states, or refused."""

import math

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.io import savemat

from srop_core import InputError, load_result
from srop_core.io.maps import load_phase_rad
from tests.results import WAVELENGTH_NM, lopsided

RAD = lopsided().phase_rad.astype(float)
NM = RAD * WAVELENGTH_NM / math.tau
IN = {"rad": RAD, "nm": NM, "um": NM / 1e3, "m": NM / 1e9, "waves": RAD / math.tau, "red waves": NM / 632.8}


def assert_loads(path, expected_rad=RAD, **options):
    np.testing.assert_allclose(load_phase_rad(path, WAVELENGTH_NM, **options), expected_rad, atol=3e-4)


def table(values, gap=","):
    return "\n".join(gap.join(f"{value:.6E}" for value in row) for row in values)


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Wavefront in µm", "um"),
        ("µm", "um"),
        ("# OPD [nm]", "nm"),
        ("% wavefront error (microns), pixel size (mm): 0.1", "um"),
        ("Lens 7, f = 100 mm\nUnits:,Waves,,", "waves"),
        ("Optical path (m)", "m"),
        ("WFE [λ]", "waves"),
        ("Wavefront over a 25 mm pupil, in nm", "nm"),
        ("x in mm, y in mm, height in nm\nRMS = 0.1 waves", "nm"),
        ("Phase in waves at 632.8 nm", "red waves"),
        ("Phase in λ, λ = 0,6328 µm", "red waves"),
        ("Unit,waves\nWavelength [nm],632.8", "red waves"),
        ("Plane wave test of mirror M, pitch 0.1 mm, field angle (deg): 2", "rad"),
        ("x [mm]", "rad"),
        ("Wavefront in waves (632.8 nm)", "red waves"),
        ("waves, 632.8 nm", "red waves"),
        ("values in wavelengths of 632.8 nm", "red waves"),
        ("OPD (micro meters)", "um"),
        ("Phase [2π]", "waves"),
        ("Phase mod 2 pi, taken at 3 pm", "rad"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_tables_title(title, unit, encoding, tmp_path):
    (path := tmp_path / "map.csv").write_text(f"{title}\n{table(IN[unit])}\n", encoding)
    assert_loads(path)


@pytest.mark.parametrize(
    ("title", "cause"),
    [
        ("Wavefront in fringes", "is in fringes"),
        ("PV = 0.5 waves", "mentions waves"),
        ("Data in 0.1 nm", "mentions nm"),
        ("Unit: furlongs", "no unit of phase"),
        ("Wavefront in nm\nPhase in rad", "mentions nm and rad"),
    ],
)
def test_a_doubt_is_settled_by_the_name(title, cause, tmp_path):
    (path := tmp_path / "map.csv").write_text(f"{title}\n{table(IN['waves'])}\n")
    with pytest.raises(InputError, match=f"{cause}.*into its name"):
        load_phase_rad(path, WAVELENGTH_NM)
    assert_loads(path.rename(tmp_path / "map.waves.csv"))


def test_a_wavelength_in_doubt_is_refused(tmp_path):
    (path := tmp_path / "map.csv").write_text(f"In waves\nWavelength: 6328\n{table(IN['red waves'])}\n")
    with pytest.raises(InputError, match="wavelength in doubt"):
        load_phase_rad(path, WAVELENGTH_NM)


def test_attributes_and_variables(tmp_path):
    waves = IN["red waves"]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("run/map", data=waves).attrs["units"] = "waves"
        file.attrs.update({"wavelength": 632.8e-9, "x_units": "mm", "pitch_mm": 0.1})
    np.savez(tmp_path / "b.npz", map=waves, unit="waves", wavelength_um=0.6328, defocus_um=1500)
    savemat(tmp_path / "c.mat", {"run": {"map": waves, "units": "waves", "lambda": 632.8}})
    cards = {"BUNIT": "wave", "WAVELEN": 6.328e-7, "ROWORDER": "TOP-DOWN"}
    fits.writeto(tmp_path / "d.fits", waves, fits.Header(cards))
    tifffile.imwrite(tmp_path / "e.tif", waves, metadata={"unit": "λ", "wavelength_nm": 632.8})
    tifffile.imwrite(tmp_path / "f.tif", NM, description="OPD in nanometres")
    tifffile.imwrite(tmp_path / "g.tif", NM.astype("f4"), imagej=True, metadata={"unit": "mm", "vunit": "nm"})
    tifffile.imwrite(tmp_path / "h.tif", RAD.astype("f4"), imagej=True, metadata={"unit": "mm"})
    np.save(tmp_path / "opd_um.npy", IN["um"])
    np.save(tmp_path / "lens_532_nm.npy", RAD)
    for path in tmp_path.iterdir():
        assert_loads(path)


def test_a_given_unit_holds_for_a_map_that_could_pass_for_radians(tmp_path):
    np.save(path := tmp_path / "map.npy", IN["um"])
    result = load_result(path, wavelength_nm=WAVELENGTH_NM, tags=["um"])
    np.testing.assert_allclose(result.phase_rad, RAD, atol=3e-4)
