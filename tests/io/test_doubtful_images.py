"""Files whose numbers or metadata do not mean what they seem to."""

import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from srop_core import InputError
from srop_core.io.images import Ambiguous, Choice, open_frames

STACK = np.random.default_rng(0).integers(0, 4096, (6, 20, 28), np.uint16)
BYTES = (STACK[0] >> 4).astype(np.uint8)
RAMP = np.arange(256, dtype=np.uint16) * 257


def seen(path, choice=None, **parts):
    with open_frames(path, choice or Choice(**parts)) as stack:
        return stack.read(), " ".join(stack.warnings), {one.key: one.value for one in stack.suggestions}


def options_of(path):
    with pytest.raises(Ambiguous) as uncertainty:
        open_frames(path)
    return str(uncertainty.value), [seen(path, choice)[0] for choice in uncertainty.value.options.values()]


@pytest.mark.parametrize("cards", [{"CTYPE3": "RGB"}, {"COLORSPC": "RGB"}, {"PROGRAM": "Siril v1.2"}, None])
def test_colour_fits_is_no_stack(cards, tmp_path):
    planes = STACK[:3, ::-1] if cards else np.dstack(STACK[:3, ::-1])
    fits.writeto(tmp_path / "a.fits", planes, fits.Header({"ROWORDER": "BOTTOM-UP", **(cards or {})}))
    message, options = options_of(tmp_path / "a.fits")
    assert "in colour" in message
    np.testing.assert_array_equal(options[:3], STACK[:3, None])


def test_three_unmarked_fits_planes_are_one_frame_if_equal_and_else_come_with_a_warning(tmp_path):
    fits.writeto(tmp_path / "grey.fits", STACK[[0, 0, 0]])
    np.testing.assert_array_equal(seen(tmp_path / "grey.fits")[0], STACK[:1])
    fits.writeto(tmp_path / "a.fits", STACK[:3])
    assert len(seen(tmp_path / "a.fits")[0]) == 3 and "--channel" in seen(tmp_path / "a.fits")[1]
    np.testing.assert_array_equal(seen(tmp_path / "a.fits", channel="green")[0], STACK[1:2])


@pytest.mark.parametrize(
    ("name", "card", "step"),
    [
        ("a.bottom-up.fits", "", -1),
        ("a.top-down.fits", "", 1),
        ("a.fits", "bottom_up", -1),
        ("a.bottom-up.fits", "TOP-DOWN", 1),
    ],
)
def test_the_row_order_comes_from_the_card_or_else_the_name(name, card, step, tmp_path):
    fits.writeto(tmp_path / name, STACK[0], fits.Header({"ROWORDER": card}))
    frames, warnings, _ = seen(tmp_path / name)
    np.testing.assert_array_equal(frames, STACK[:1, ::step])
    assert not warnings


def test_a_tiffs_colour_palette_is_asked_about(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", BYTES, colormap=[RAMP, RAMP[::-1], 0 * RAMP])
    message, options = options_of(tmp_path / "a.tif")
    assert "false colour" in message
    np.testing.assert_array_equal(options, [[BYTES], [BYTES], [255 - BYTES], [0 * BYTES]])


def test_a_tiffs_grey_palette_is_applied(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 255 - BYTES, colormap=[RAMP[::-1]] * 3)
    np.testing.assert_array_equal(seen(tmp_path / "a.tif")[0], [BYTES])


def test_imagejs_display_colours_are_ignored_but_not_a_pictures(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", BYTES, imagej=True, colormap=[0 * RAMP, RAMP, 0 * RAMP])
    np.testing.assert_array_equal(seen(tmp_path / "a.tif")[0], [BYTES])
    jumbled = np.random.default_rng(0).permuted([RAMP] * 3, axis=1)
    tifffile.imwrite(tmp_path / "a.tif", BYTES, imagej=True, colormap=jumbled)
    assert "false colour" in options_of(tmp_path / "a.tif")[0]


def test_imagejs_focus_step_has_its_own_unit(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "zunit": "nm", "spacing": 300}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], imagej=True, resolution=(10, 10), metadata=metadata)
    assert seen(tmp_path / "a.tif")[2] == {"pixel_um": 0.1, "defocus_um": [-0.3, 0, 0.3]}


def test_the_wavelength_is_that_of_the_chosen_series_and_channel(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        for wavelengths, unit in ([450, 520], "nm"), ([0.6, 0.67], "µm"):
            channels = {"EmissionWavelength": wavelengths, "EmissionWavelengthUnit": [unit] * 2}
            file.write(STACK[:2], metadata={"axes": "CYX", "Channel": channels})
    for dataset, channel, wavelength_nm in ("0", 0, 450), ("0", 1, 520), ("1", 1, 670):
        assert seen(tmp_path / "a.tif", dataset=dataset, channel=channel)[2] == {"wavelength_nm": wavelength_nm}
    assert seen(tmp_path / "a.tif", dataset="0", axis="C")[2] == {}


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_a_stack_that_was_saved_as_channels(flavour, tmp_path):
    options = {flavour: True, "metadata": {"axes": "CYX", "mode": "composite"}}  # the default of later tifffiles
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    frames, warnings, _ = seen(tmp_path / "a.tif")
    np.testing.assert_array_equal(frames, STACK)
    assert "taken for frames" in warnings
    np.testing.assert_array_equal(seen(tmp_path / "a.tif", channel=4)[0], STACK[4:5])
    tifffile.imwrite(tmp_path / "a.tif", STACK[:2], **options)
    message, readings = options_of(tmp_path / "a.tif")
    assert "--axis C" in message
    np.testing.assert_array_equal(readings[-1], STACK[:2])


@pytest.mark.parametrize(
    ("chunk", "content", "half"),
    [(b"gAMA", struct.pack(">I", 45455), 0.2176), (b"sRGB", b"\0", 0.2140), (b"gAMA", struct.pack(">I", 100000), None)],
)
def test_a_pngs_gamma_is_named_and_undone_on_request(chunk, content, half, tmp_path):
    about, levels = PngImagePlugin.PngInfo(), np.resize(np.uint16([0, 32768, 65535]), (20, 27))
    about.add(chunk, content)
    Image.fromarray(levels).save(tmp_path / "a.png", pnginfo=about)
    frames, warnings, _ = seen(tmp_path / "a.png")
    np.testing.assert_array_equal(frames, [levels])
    assert ("--dataset linear" in warnings) == bool(half)
    frames, warnings, _ = seen(tmp_path / "a.png", dataset="linear")
    assert frames[0, 0, :3] / 65535 == pytest.approx([0, half or 0.5, 1], abs=1e-3) and not warnings


def test_an_hdf5_filter_is_loaded_when_it_is_needed(tmp_path):
    plugins = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("psf", data=np.full((64, 64), 7), **plugins.Zstd())
    # This process has the filter loaded by now.
    script = """
import sys, srop_core
sys.modules["hdf5plugin"] = None
try:
    srop_core.read_frames("a.h5")
except srop_core.InputError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(srop_core.read_frames("a.h5").mean())
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.endswith("-m pip install hdf5plugin first.\n7.0\n"), done.stderr


def test_an_unknown_hdf5_filter_is_named(tmp_path):
    pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("psf", (20, 28), "u2", compression=40000, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"filter 40000.*HDF5_PLUGIN_PATH"):
        open_frames(tmp_path / "a.h5")
