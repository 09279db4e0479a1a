"""Pictures and videos, which may have a palette or a gamma curve: PNG, BMP, JPEG, PGM, PPM, AVI, MOV and MP4."""

import math
import re
import struct
from array import array
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from srop_core.arrays import Array
from srop_core.io.installation import library
from srop_core.io.readers.image_file import MOSAIC, Ambiguous, ImageFile, Pages, check_size
from srop_core.text import Unreadable

if TYPE_CHECKING:
    from av import VideoFrame

_Y16 = re.compile(rb"RIFF.*?strf.{8}(.{8}).{4}Y16 ", re.DOTALL)  # width and height, then the codec
_NEUTRAL_CHROMA = 0.01  # of the full scale: a lossy codec leaves this much colour in a grey scene
_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM_HEADER = re.compile(rb"P(\d)" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def _undo_srgb(level: Array) -> Array:
    """The light for each level from 0 to 1 (IEC 61966-2-1)."""
    return np.where(level > 0.04045, ((abs(level) + 0.055) / 1.055) ** 2.4, level / 12.92)


def _undo_bt709(level: Array) -> Array:
    return np.where(level > 0.081, ((abs(level) + 0.099) / 1.099) ** (1 / 0.45), level / 4.5)


# By the transfer characteristics of ITU-T H.273. A file that states none is taken to be linear.
_LINEAR, _STUDIO = (0, 2, 8), 1  # the latter is a range of 16 to 235
_TRANSFERS: dict[int, tuple[str, Callable[[Array], Array]]] = {
    **dict.fromkeys((1, 6, 7, 11, 12, 14, 15), ("BT.709", _undo_bt709)),
    4: ("2.2", lambda level: level * abs(level) ** 1.2),
    5: ("2.8", lambda level: level * abs(level) ** 1.8),
    13: ("sRGB", _undo_srgb),
}


def read_picture(file: ImageFile) -> Pages:
    """PNG, BMP and JPEG."""
    from imagecodecs import png_decode
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

    start = file.start(26)
    plugins = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
    image = plugins.get(start[:2], JpegImagePlugin.JpegImageFile)(file.stream)  # Image.open has a lower size limit
    check_size((image.height, image.width))
    deep_colour = image.format == "PNG" and start[24] == 16 and start[25] != 0  # Pillow would keep only 8 of its bits

    def read(number: int) -> Array:
        image.seek(number)
        if deep_colour:
            values = png_decode(file.path.read_bytes())
        else:
            values = np.asarray(image.convert("RGB") if image.mode in ("CMYK", "YCbCr") else image)
        if image.mode == "P":
            entries = np.array(image.getpalette("RGB"), np.uint8).reshape(-1, 3)
            return file.through_palette(values, np.pad(entries, ((0, 256 - len(entries)), (0, 0))))
        return values[..., 0] if values.shape[2:] == (2,) else values  # grey and alpha

    pages = Pages.pictures(1 if deep_colour else getattr(image, "n_frames", 1), read)
    if image.format == "JPEG":
        file.warn("is a JPEG, whose compression and gamma distort the spot: save it as TIFF")
    srgb, gamma = "srgb" in image.info, 1 / (image.info.get("gamma") or 1)
    if file.choice.channel == "index" or not (srgb or abs(1 / gamma - 1) > 0.01):
        return pages
    if file.choice.dataset == "linear":
        light = _undo_srgb if srgb else lambda level: level**gamma
        return _linearised(pages, light, 0, 65535 if pages.dtype.itemsize > 1 else 255)
    # Many programs put this mark on linear counts too, so it cannot be followed blindly.
    curve = "sRGB's gamma" if srgb else f"a gamma of {gamma:.2g}"
    cure = "if the camera did apply it, undo it with --dataset linear"
    file.warn(f"declares {curve}, but its values are used as stored: {cure}")
    file.alternatives["Undo the gamma"] = replace(file.choice, dataset="linear")
    return pages


def read_netpbm(file: ImageFile) -> Pages:
    """PGM and PPM. Pillow would stretch 10- and 12-bit counts to 16 bits, and so falsify the gain."""
    if (header := _NETPBM_HEADER.match(file.start(65536))) is None:
        raise ValueError("no PGM header")
    kind, columns, rows, greatest = map(int, header.groups())
    check_size((rows, columns))
    file.note(maxval=greatest)
    shape, dtype = (rows, columns, 3 if kind in (3, 6) else 1), np.dtype(">u2" if greatest > 255 else "u1")
    if kind < 4:
        return Pages.whole(np.array(re.sub("#.*", "", file.text()).split()[4:], dtype).reshape(shape), "YXS")
    start, length, size = header.end(), math.prod(shape) * dtype.itemsize, file.size_bytes
    start += header[0].endswith(b"\r") and size == start + length + 1  # a header written with Windows' line ends
    stride = start + length  # further frames repeat the header
    return file.raw(start, (1 if size % stride else size // stride, *shape), dtype, "IYXS", stride)


def _linearised(pages: Pages, light: Callable[[Array], Array], black: float, white: float) -> Pages:
    """With a gamma curve undone. `light` is that of each level from 0, at `black`, to 1, at `white`."""
    return pages.mapped(lambda page: (light((page - np.float32(black)) / (white - black)) * white).astype(np.float32))


def read_video(file: ImageFile) -> Pages:
    """Grey videos keep their counts, and a stated gamma is undone. One frame is decoded at a time."""
    y16, video = _Y16.match(file.start(4096)), _Video(file)
    if y16:  # plain 16-bit counts, as industrial cameras record them: FFmpeg finds the frames, but has no decoder
        size = tuple(map(abs, struct.unpack("<ii", y16[1])[::-1]))
        if video.sizes_bytes != {2 * math.prod(size)}:
            raise ValueError("a frame is incomplete")
        file.note(codec="Y16")
        return Pages.pictures(len(video.starts), lambda at: file.raw(video.starts[at], size, "<u2").read())
    if (codec := video.stream.codec_context) is None:
        raise Unreadable("uses a codec that FFmpeg does not know", "record without compression, or save as TIFF")
    check_size((codec.height, codec.width))
    layout = (first := video.frame(0)).format
    file.note(codec=codec.name, pixels=layout.name, frames_per_s=float(video.stream.average_rate or 0))
    if codec.codec.lossy:
        file.warn(f"uses the lossy codec {codec.name}, which distorts faint rings: record without compression")
    if layout.is_bayer:
        file.warn(MOSAIC)
    coloured = not (layout.is_bayer or layout.has_palette) and (file.choice.channel is not None or _has_colour(first))

    def pixels(number: int) -> Array:
        frame = video.frame(number)
        if layout.has_palette:
            indices, alpha_and_colours = frame.to_ndarray()
            return file.through_palette(indices, alpha_and_colours[:, 1:])
        if coloured:
            return frame.to_ndarray(format="rgb48le" if layout.components[0].bits > 8 else "rgb24")
        return _plane(_planar(frame), 0)

    pages = Pages.pictures(len(video.starts), pixels)
    if first.color_trc in _LINEAR or file.choice.dataset == "stored":
        return pages
    file.alternatives["Use the values as stored"] = replace(file.choice, dataset="stored")
    if first.color_trc not in _TRANSFERS:
        cure = "record in a linear mode, or take the values as they are with --dataset stored"
        raise Ambiguous("has a logarithmic or HDR transfer curve, which cannot be undone", cure, file.alternatives)
    name, light = _TRANSFERS[first.color_trc]
    file.warn(f"declares the gamma of {name}, which is undone: --dataset stored keeps it")
    is_luma = not (coloured or layout.has_palette)
    bits = _planar(first).format.components[0].bits if is_luma else 8 * pages.dtype.itemsize
    studio = first.color_range == _STUDIO or (not first.color_range and layout.name.startswith(("yuv4", "nv")))
    return _linearised(pages, light, *((16 << bits - 8, 235 << bits - 8) if is_luma and studio else (0, 2**bits - 1)))


class _Video:
    """Frames by number, from a decoder that can only go on, or start again at a key frame."""

    _number: int  # of the `_latest` frame

    def __init__(self, file: ImageFile) -> None:
        kind, size_bytes = struct.unpack("<4sI", file.start(8))
        self._file, self._container, self._is_avi = file, file.enter_context(ExitStack()), kind == b"RIFF"
        file.check_length(size_bytes * self._is_avi)  # FFmpeg would read an AVI that is cut off without a word
        self._rewind()
        self.starts, self.sizes_bytes = array("q"), set[int]()
        stamps, keys, stored, timed = array("q"), array("q"), 0, True
        for packet in self._input.demux(self.stream):
            if packet.is_corrupt:
                raise ValueError(f"frame {len(stamps)} is incomplete")
            stored += bool(packet.size)
            if packet.size and not packet.is_discard:
                timed &= packet.pts is not None
                stamps.append(packet.pts or 0)
                keys.extend(stamps[-1:] if packet.is_keyframe else ())
                self.starts.append(packet.pos or 0)
                self.sizes_bytes.add(packet.size)
        if not stamps or (not self._is_avi and stored < self.stream.frames):  # AVI counts dropped frames too
            raise ValueError(f"{stored} of {self.stream.frames} frames are there")
        self._stamps, self._keys = np.sort(stamps), np.sort(keys)
        # AVI has no time stamps of its own, and FFmpeg's guesses fail where frames are stored out of order.
        reordered = self._is_avi and getattr(self.stream.codec_context, "has_b_frames", False)
        self._seekable = timed and not reordered and bool(np.diff(self._stamps).all())
        self._rewind()

    def frame(self, number: int) -> "VideoFrame":
        if self._seekable and number not in (self._number, self._number + 1):
            self._jump(number)
        if number < self._number:
            self._rewind()
        while self._number < number:
            self._number, self._latest = self._number + 1, next(self._frames, None)
        if self._latest is None:
            raise ValueError(f"frame {number} cannot be decoded")
        return self._latest

    def _rewind(self) -> None:
        self._container.close()
        self._file.stream.seek(0)
        # Naming the container keeps FFmpeg from following a playlist to other files.
        opened = library("av").open(self._file.stream, format="avi" if self._is_avi else "mov")
        self._input = self._container.enter_context(opened)
        if not self._input.streams.video:
            raise ValueError("no video stream")
        self.stream = self._input.streams.video[0]
        self._frames = self._input.decode(self.stream)
        self._number, self._latest = -1, None

    def _jump(self, number: int) -> None:
        stamp = int(self._stamps[number])
        key = self._keys[: np.searchsorted(self._keys, stamp, "right")][-1:]
        if not key.size or (0 <= self._number < number and key[0] <= self._stamps[self._number]):
            return  # decoding on is the shortest way
        self._input.seek(int(key[0]), stream=self.stream)
        self._frames = self._input.decode(self.stream)
        frame = next((one for one in self._frames if one.pts is None or one.pts >= stamp), None)
        if frame is not None and frame.pts == stamp:
            self._number, self._latest = number, frame
        else:
            self._rewind()


def _planar(frame: "VideoFrame") -> "VideoFrame":
    """With the brightness in a plane of its own, and the counts unchanged."""
    if frame.format.is_bayer or frame.format.name.startswith(("gray", "yuv4", "yuvj")):
        return frame
    return frame.reformat(format="yuv444p16le" if frame.format.components[0].bits > 8 else "yuv444p")


def _plane(frame: "VideoFrame", number: int) -> Array:
    plane, layout = frame.planes[number], frame.format
    deep = layout.bits_per_pixel > 8 if layout.is_bayer else layout.components[0].bits > 8
    dtype = np.dtype((">u2" if layout.is_big_endian else "<u2") if deep else "u1")
    rows = np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]  # type: ignore[call-overload]
    return rows[::-1] if plane.line_size < 0 else rows


def _has_colour(frame: "VideoFrame") -> bool:
    if frame.format.is_rgb or len(frame.format.components) < 3:
        return frame.format.is_rgb
    scale = 2 ** (frame := _planar(frame)).format.components[0].bits
    return any(abs(_plane(frame, number) / scale - 0.5).max() > _NEUTRAL_CHROMA for number in (1, 2))
