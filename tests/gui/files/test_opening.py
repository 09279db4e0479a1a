"""What the window makes of a stack's names, and of a file that leaves a doubt."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from srop_core import read_scan
from srop_core.io.setup_file import save_setup
from srop_gui.dialogs.guide import Guide
from srop_gui.model import frames as frames_module
from tests.gui.driving import BENCH, COMA_RAD, frames_of, rad_of
from tests.parts import Part

BOTH = BENCH.changed(diversity={"defocus_um": [900, -900]})
IN_FOCUS = BENCH.changed(diversity={"defocus_um": [0], "zernike_rad": [{5: 1.2}, {5: -1.2}]})
FRAMES = frames_of(BOTH)


def files(user, *names):
    return [user.saved(frame, name) for frame, name in zip(FRAMES, names, strict=True)]


def test_files_are_paired_by_name_with_their_defocus_or_their_known_phases(user):
    save_setup(BOTH, user.folder / "bench.toml")
    user.open(*files(user, "z_900.tif", "z_-900.tif"), user.folder / "bench.toml")
    assert user.window.notice.text() == "Paired z_900.tif at +900 µm, z_-900.tif at -900 µm."
    assert rad_of(user.result(), 8) == pytest.approx(COMA_RAD, abs=0.02) and rad_of(user.result(), 6) < 0

    user.session.reset(IN_FOCUS)
    user.open(*(user.saved(frame, name) for frame, name in zip(frames_of(IN_FOCUS), ("a.tif", "b.tif"), strict=True)))
    assert user.window.notice.text() == "Paired a.tif with 5 = 1.2, b.tif with 5 = -1.2."


@pytest.mark.parametrize("most_held_px", [frames_module.MOST_HELD_PX, 0])
def test_values_that_come_later_are_paired_too_but_a_change_of_sign_stands(user, monkeypatch, most_held_px):
    monkeypatch.setattr(frames_module, "MOST_HELD_PX", most_held_px)
    user.open(*files(user, "z_900.tif", "z_-900.tif"))
    user.session.pick([0])
    user.session.edit(diversity={"defocus_um": [900, -900]})
    np.testing.assert_array_equal(user.session.source.read(), FRAMES)
    assert user.session.picked == (1,) and "z_900.tif at +900" in user.window.notice.text()
    user.session.edit(diversity={"defocus_um": [-900, 900]})
    np.testing.assert_array_equal(user.session.source.read(), FRAMES)
    assert "z_900.tif at -900" in user.window.notice.text() and "check it" in user.window.notice.text()
    user.until(user.window.notice._buttons[0].isVisible)
    user.click(user.window.notice._buttons[0])
    np.testing.assert_array_equal(user.session.source.read(), FRAMES[::-1])


def test_a_doubtful_pairing_is_not_solved_until_it_is_chosen(user):
    save_setup(BOTH, user.folder / "bench.toml")
    user.open(*files(user, "near.tif", "far.tif"), user.folder / "bench.toml")
    assert user.session.solver.state == "idle" and user.session.result is None
    assert "near.tif at" in user.window.notice.text() and "check it" in user.window.notice.text()
    user.press("F5")
    assert "which file was taken where" in user.window.problem.text() and user.session.solver.state == "idle"
    user.window.notice._buttons[1].click()
    assert user.result()


def test_a_pngs_gamma_is_undone_by_a_button_in_the_guide_too(user):
    about = PngImagePlugin.PngInfo()
    about.add(b"gAMA", struct.pack(">I", 50000))
    Image.fromarray(np.sqrt(FRAMES[0] * 65535.0).round().astype(np.uint16)).save(user.folder / "a.png", pnginfo=about)
    user.open(user.folder / "a.png")
    assert "gamma of 2" in user.window.notice.text()
    user.click(user.window.notice._buttons[0])
    np.testing.assert_allclose(user.session.frame, FRAMES[0], atol=1)

    user.press("Ctrl+N")
    guide = user.window.findChild(Guide)
    user.click(guide.choose)
    guide.banner._buttons[0].click()
    np.testing.assert_allclose(guide.draft.frame, FRAMES[0], atol=1)


def test_metadata_replaces_the_settings_only_on_request(user, tmp_path):
    from tests.io.test_vendor_formats import lif

    lif(tmp_path / "a.lif")
    user.open(tmp_path / "a.lif")
    assert "NA of 1.4" in user.window.notice.text() and user.session.setup.optics.na is None
    user.click(user.window.notice._buttons[0])
    assert (user.session.setup.optics.na, user.session.setup.optics.f_number) == (1.4, None)

    path = user.folder / "tagged.tif"
    tifffile.imwrite(path, frames_of()[0], imagej=True, resolution=(1 / 5.5, 1 / 5.5), metadata={"unit": "um"})
    user.open(path)
    assert "5.5 µm" in user.window.notice.text() and user.session.setup.optics.pixel_um != 5.5
    user.window.notice._buttons[0].click()
    assert user.session.setup.optics.pixel_um == 5.5


def test_a_files_oblong_pixels_and_uneven_planes_give_the_right_terms(user):
    part = Part(8, (-900, 400, 1000), {6: 0.2, 8: 0.3}, pixel_aspect=1.1)
    planes = {"PositionZ": [5000 + z_um for z_um in part.travel_um], "PositionZUnit": ["µm"] * 3}
    about = {"axes": "ZYX", "PhysicalSizeX": 3.45, "PhysicalSizeY": 3.795, "Plane": planes}
    tifffile.imwrite(path := user.folder / "a.ome.tif", part.frames(), metadata=about, photometric="minisblack")
    setup = BENCH.changed(optics={"wavelength_nm": 632.8, "f_number": 8})
    assert read_scan([path], setup, "recorded")[1].diversity.position_um == (4100, 5400, 6000)
    user.session.reset(setup)
    user.open(path)
    user.click(user.window.notice._buttons[0])
    assert user.session.setup.optics.pixel_aspect == pytest.approx(1.1)
    user.session.solve()
    assert [rad_of(user.result(), noll) for noll in (6, 8)] == pytest.approx([0.2, 0.3], abs=0.01)


def test_a_fits_files_pixels_replace_both_sides(user):
    from astropy.io import fits

    for height_um, offered_um in (8.3, 8.3), (8.6001, None), (0, None):
        header = fits.Header({"XPIXSZ": 8.6, "YPIXSZ": height_um})
        fits.writeto(path := user.folder / f"{height_um}.fits", FRAMES[0], header)
        user.session.reset(BENCH.changed(optics={"pixel_height_um": 2.5}))
        user.open(path)
        user.window.notice._buttons[0].click()
        assert (user.session.setup.optics.pixel_um, user.session.setup.optics.pixel_height_um) == (8.6, offered_um)
