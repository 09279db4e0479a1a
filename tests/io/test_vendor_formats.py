"""Cameras' and microscopes' own formats, and recordings."""

import struct
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import tifffile

from srop_core import InputError
from srop_core.cli.main import main
from srop_core.io.images import Ambiguous, open_frames
from tests.io.vendor_files import (
    BLINKING,
    BYTES,
    POSITIONS_UM,
    STACK,
    beamgage,
    czi,
    deltavision,
    gatan,
    imaris,
    lif,
    offered,
    opened,
    profiler_tiff,
    read,
    ser,
    spe_3,
    video,
    windows_avi,
)

WRITERS = {
    "ser": (ser, STACK),
    "ser with the other flag": (lambda p: ser(p, flag=1), STACK),
    "ser big-endian": (lambda p: ser(p, order=">"), STACK),
    "ser shifted": (lambda p: ser(p, STACK // 64 * 16), STACK // 64 * 16),
    "ser 8": (lambda p: ser(p, BYTES), BYTES),
    "ser grey as colour": (lambda p: ser(p, np.stack([BYTES] * 3, -1), colour=101), BYTES),
    "spe 3": (spe_3, STACK),
    "beamgage": (beamgage, STACK),
    "lif": (lif, STACK),
    "lif xzy": (lambda p: lif(p, xzy=True), STACK),
    "imaris": (imaris, STACK),
    "dv": (deltavision, STACK),
    "dv big-endian": (lambda p: deltavision(p, ">"), STACK),
    "dm3": (gatan, STACK),
    "dm4": (lambda p: gatan(p, 4), STACK),
    "tiff with pictures": (profiler_tiff, STACK),
    "ser big-endian with black frames": (lambda p: ser(p, BLINKING, order=">"), BLINKING),
    "czi": (czi, STACK),
    "czi zstd": (lambda p: czi(p, packed=True), STACK),
    "avi grey": (video, BYTES),
    "avi 16": (lambda p: video(p, STACK, codec="ffv1", pixels="gray16le"), STACK),
    "avi palette": (lambda p: windows_avi(p, 8), BYTES),
    "avi bgr": (lambda p: windows_avi(p, 24), BYTES),
    "avi y16": (lambda p: windows_avi(p, 16, b"Y16 "), STACK),
    "mov 16": (lambda p: video(p, STACK, "mov", "png", "gray16be"), STACK),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_frames_are_read_by_content_in_any_order(kind, tmp_path):
    write, expected = WRITERS[kind]
    write(path := tmp_path / "tâche.xyz")
    np.testing.assert_array_equal(read(path), expected)
    np.testing.assert_array_equal(read(path, [4, 1, 1, 3, 0]), expected[[4, 1, 1, 3, 0]])
    assert not opened(path).warnings
    assert main(["info", str(path)]) == main(["info", str(path), "--json"]) == 0


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.7])
def test_a_cut_off_file_is_refused(kind, share, tmp_path):
    WRITERS[kind][0](path := tmp_path / "cut.xyz")
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=r"cut\.xyz"):
        opened(path)


@pytest.mark.parametrize("kind", ["ser", "spe 3", "lif", "czi", "avi grey"])
def test_a_spoilt_header_never_gives_another_error(kind, tmp_path):
    WRITERS[kind][0](path := tmp_path / "spoilt")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(14, 200, 20):
        path.write_bytes(whole[:place] + rng.bytes(1) + whole[place + 1 :])
        with suppress(InputError):
            assert read(path, [0]).ndim == 3


@pytest.mark.parametrize("write", [ser, spe_3, beamgage, lif, czi, lambda p, v: video(p, v, "avi", "ffv1", "gray16le")])
def test_a_recording_is_never_held_whole(write, tmp_path):
    frames = np.arange(1, 101, dtype=np.uint16)[:, None, None] * np.ones((200, 200), np.uint16)
    write(tmp_path / "long", frames)
    opened(tmp_path / "long")
    tracemalloc.start()
    with open_frames(tmp_path / "long") as stack:
        assert [stack.read([index]).max() for index in range(100)] == list(range(1, 101))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 5


@pytest.mark.parametrize(
    ("write", "optics"), [(lif, {"na": 1.4, "index": 1.518}), (czi, {"na": 0.8, "wavelength_nm": 670})]
)
def test_a_microscopes_channel_is_asked_for_and_its_optics_offered(write, optics, tmp_path):
    write(tmp_path / "a", np.stack([STACK // 2, STACK], 1))
    with pytest.raises(Ambiguous, match="2 channels"):
        opened(tmp_path / "a")
    np.testing.assert_array_equal(read(tmp_path / "a", channel=1), STACK)
    assert offered(tmp_path / "a", channel=1) == optics | {"pixel_um": 0.1, "defocus_um": [-0.6, -0.3, 0, 0.3, 0.6]}


def test_the_regions_of_an_spe_file_are_offered(tmp_path):
    spe_3(tmp_path / "a", STACK[:, :10], STACK)
    with pytest.raises(Ambiguous, match="2 images"):
        opened(tmp_path / "a")
    np.testing.assert_array_equal(read(tmp_path / "a", dataset="1"), STACK)


def test_a_ser_file_that_was_not_closed_or_is_in_colour(tmp_path):
    ser(tmp_path / "a", count=0, colour=8)
    np.testing.assert_array_equal(read(tmp_path / "a"), STACK)
    assert "mosaic" in (said := " ".join(opened(tmp_path / "a").warnings)) and "not closed" in said
    ser(tmp_path / "a", np.stack([STACK, STACK // 2, STACK // 4], -1), colour=101)
    np.testing.assert_array_equal(read(tmp_path / "a", channel="blue"), STACK)


@pytest.mark.parametrize(
    ("container", "codec"), [("mp4", "libx264"), ("mov", "mpeg4"), ("avi", "mpeg4"), ("avi", "libx264")]
)
def test_a_lossy_video_warns_and_gives_each_frame_by_its_number(container, codec, tmp_path):
    frames = np.arange(40, 240, 5, dtype=np.uint8)[:, None, None] * np.ones((32, 48), np.uint8)
    video(tmp_path / "a", frames, container, codec, "yuv420p", g="8", bf="2", qmax="4")
    assert "lossy" in opened(tmp_path / "a").warnings[0]
    whole, picked = read(tmp_path / "a"), [39, 0, 17, 15, 16, 30, 7, 8, 24]
    assert whole.shape == frames.shape and (np.diff(whole.mean((1, 2))) > 0).all()
    np.testing.assert_array_equal(read(tmp_path / "a", picked), whole[picked])


@pytest.mark.parametrize(("transfer", "pixels"), [(1, "yuv420p"), (13, "yuv444p"), (4, "gray")])
def test_a_videos_declared_gamma_is_undone(transfer, pixels, tmp_path):
    light = np.array([0.002, 0.05, 0.2, 0.5, 1])
    curves = {1: np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099), 4: light ** (1 / 2.2)}
    levels = curves.get(transfer, np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055))
    frames = np.rint(255 * levels[:, None, None] * np.ones((16, 16))).astype(np.uint8)
    video(path := tmp_path / "a", frames, "mov", "libx264", pixels, transfer, qp="0")
    found = read(path).mean((1, 2))
    np.testing.assert_allclose(found / found[-1], light, atol=0.005)
    assert read(path, dataset="stored").dtype == np.uint8
    video(path, frames, "mov", "libx264", pixels, 16, qp="0")
    with pytest.raises(Ambiguous, match="HDR"):
        opened(path)


def test_hamamatsus_image(tmp_path):
    comment = b"[Application],Date=1"
    header = b"IM" + struct.pack("<6H", len(comment), *STACK.shape[:0:-1], 0, 0, 2)
    (tmp_path / "a").write_bytes(header.ljust(64, b"\0") + comment + STACK[0].tobytes() + b"scaling tables")
    np.testing.assert_array_equal(read(tmp_path / "a"), STACK[:1])


def test_uneven_positions_are_offered_as_they_are(tmp_path):
    planes = {"PositionZ": [z_um / 1e3 for z_um in POSITIONS_UM for _ in "ab"], "PositionZUnit": ["mm"] * 10}
    about = {"axes": "ZCYX", "PhysicalSizeZ": 2.0, "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([STACK] * 2, 1), metadata=about)
    assert offered(tmp_path / "a.ome.tif", channel=1) == {"position_um": POSITIONS_UM}
    for number, z_um in enumerate(POSITIONS_UM):  # Micro-Manager's, a file a plane
        tag = 51123, "s", 0, f'{{"ZPositionUm": {z_um}}}', True
        tifffile.imwrite(tmp_path / f"img_{number}.tif", STACK[number], extratags=[tag])
    assert offered(sorted(tmp_path.glob("img_*"))) == {"position_um": POSITIONS_UM}
    deltavision(tmp_path / "a.dv")
    assert offered(tmp_path / "a.dv") == {"position_um": POSITIONS_UM, "pixel_um": 0.1, "wavelength_nm": 525}


def test_the_scales_of_imaris_and_gatan(tmp_path):
    imaris(tmp_path / "a")
    assert offered(tmp_path / "a") == {"pixel_um": 0.1, "wavelength_nm": 520, "defocus_um": [-0.6, -0.3, 0, 0.3, 0.6]}
    gatan(tmp_path / "b")
    assert offered(tmp_path / "b") == {"pixel_um": 14}


def test_an_unknown_codec_is_not_called_damage(tmp_path):
    windows_avi(tmp_path / "a", 16, b"QQQ7")
    with pytest.raises(InputError, match="uses a codec"):
        opened(tmp_path / "a")


def test_a_video_in_colour_asks_for_the_channel(tmp_path):
    frames = np.zeros((3, 32, 48, 3), np.uint8) + np.uint8([200, 90, 30])
    video(tmp_path / "a", frames, "mp4", "mpeg4", "yuv420p")
    with pytest.raises(Ambiguous, match="in colour"):
        opened(tmp_path / "a")
    np.testing.assert_allclose(read(tmp_path / "a", channel="red"), 200, atol=5)


@pytest.mark.parametrize(("kind", "module"), [("czi", "czifile"), ("lif", "liffile"), ("avi grey", "av")])
def test_a_missing_library_comes_with_the_line_that_installs_it(kind, module, tmp_path, monkeypatch):
    WRITERS[kind][0](tmp_path / "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"formats extra.*-m pip install {module} first"):
        opened(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "module", "whole"),
    [
        ("andor.sif", "sif_parser", lambda module, path: module.np_open(path)[0]),
        ("princeton_stack.spe", "imageio.v3", lambda module, path: module.imread(path, index=..., plugin="SPE")),
        ("nikon_two_channels.nd2", "nd2", lambda module, path: module.imread(path)[:, :, 1].reshape(30, 31, 38)),
    ],
)
def test_files_from_the_makers_programs(name, module, whole, public_data, tmp_path):
    path = public_data / "formats" / name
    expected = whole(pytest.importorskip(module), str(path))
    np.testing.assert_array_equal(read(path, channel=1, axis="all"), expected)
    for length in 100, path.stat().st_size // 2:
        (tmp_path / name).write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="cut off"):
            read(tmp_path / name, channel=1, axis="all")


def test_nikons_optics_are_offered_for_the_chosen_channel(public_data):
    pytest.importorskip("nd2")
    found = offered(public_data / "formats" / "nikon_two_channels.nd2", channel=1, axis="Z")
    assert np.diff(found.pop("defocus_um")).tolist() == [0.5] * 9
    assert found == {"pixel_um": 0.167809, "wavelength_nm": 700, "na": 0.95, "index": 1}
