"""The files of cameras' own programs: SER, SPE, SIF, BeamGage, Hamamatsu's IMG and Gatan's DM."""

import io
import re
import struct
from collections.abc import Iterable
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from srop_core.arrays import Array
from srop_core.io.installation import library
from srop_core.io.readers.image_file import MOSAIC, ImageFile, Pages
from srop_core.io.readers.units import um_per
from srop_core.text import one_line

if TYPE_CHECKING:
    import h5py

_SER_HEADER = struct.Struct("<18xi4x4i40x40s56x")  # colour layout, columns, rows, bits, frames and camera
_SER_RGB, _SER_BGR = 100, 101
_CLEARLY_ROUGHER, _MOST_PROBED = 1.5, 64
_IMG_HEADER = struct.Struct("<2x3H4xH50x")  # the comment's length, columns, rows and the type
_IMG_TYPES = {0: "u1", 2: "<u2", 3: "<u4"}
# Exposure in s, columns, type, rows, the footer's place, frames and version.
_SPE_HEADER = struct.Struct("<10xf28xH64xh546xH20xQ760xi542xf2104x")
_SPE_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_SPE_PIXEL_FORMATS = {"MonochromeUnsigned16": "<u2", "MonochromeUnsigned32": "<u4", "MonochromeFloating32": "<f4"}


def read_ser(file: ImageFile) -> Pages:
    """SER, the recordings of astronomy cameras."""
    colour, columns, rows, bits, count, camera = _SER_HEADER.unpack(file.start(_SER_HEADER.size))
    if not 0 < bits <= 16 or min(rows, columns) < 1:
        raise ValueError(f"{rows} × {columns} pixels of {bits} bits")
    dtype, samples = np.dtype("<u2" if bits > 8 else "u1"), 3 if colour in (_SER_RGB, _SER_BGR) else 1
    file.note(bits=bits, camera=one_line(camera.decode("latin-1")))
    if 0 < colour < _SER_RGB:
        file.warn(MOSAIC)
    if not count:
        count = (file.size_bytes - _SER_HEADER.size) // (rows * columns * samples * dtype.itemsize)
        file.warn(f"is a recording that was not closed: its {count} whole frames are read")
    pages = file.raw(_SER_HEADER.size, (count, rows, columns, samples), dtype, "TYXS")
    if bits > 8 and _is_big_endian(map(pages.read, range(0, count, 1 + count // _MOST_PROBED))):
        pages = pages.mapped(np.ndarray.byteswap)
    return pages.mapped(lambda frame: frame[..., ::-1]) if colour == _SER_BGR else pages


def _is_big_endian(frames: Iterable[Array]) -> bool:
    """Writers disagree on the header's flag, so the pixels decide: with the bytes swapped, noise is far rougher.

    A black or a saturated frame is the same both ways, so the first that is not is taken.
    """
    for frame in frames:
        little, big = (abs(np.diff(values.astype(np.int32), axis=1)).sum() for values in (frame, frame.byteswap()))
        if max(little, big) > _CLEARLY_ROUGHER * min(little, big):
            return bool(big < little)
    return False


def read_spe(file: ImageFile) -> Pages:
    """Princeton SPE. Version 3 may put time stamps between the frames, and several regions in each."""
    exposure_s, columns, kind, rows, footer_bytes, count, version = _SPE_HEADER.unpack(file.start(_SPE_HEADER.size))
    if not version >= 3:
        file.note(exposure_s=round(exposure_s, 9))
        return file.raw(_SPE_HEADER.size, (count, rows, columns), _SPE_TYPES[kind], "TYX")
    file.stream.seek(footer_bytes)
    frame, *_ = ElementTree.fromstring(file.stream.read().rstrip(b"\0")).iterfind("{*}DataFormat/{*}DataBlock")
    about, regions = frame.attrib, [region.attrib for region in frame]
    shapes = {str(at): (int(about["count"]), int(one["height"]), int(one["width"])) for at, one in enumerate(regions)}
    name = file.chosen(shapes)
    start_bytes = _SPE_HEADER.size + sum(int(region["stride"]) for region in regions[: int(name)])
    return file.raw(start_bytes, shapes[name], _SPE_PIXEL_FORMATS[about["pixelFormat"]], "TYX", int(about["stride"]))


class _Finite(io.BufferedReader):
    """The parser would wait for ever for the end of a word in a header that is cut off."""

    def read(self, size: int | None = -1, /) -> bytes:
        if not (content := super().read(size)) and size:
            raise EOFError("the header does not end")
        return content


def read_sif(file: ImageFile) -> Pages:
    """Andor SIF."""
    mapped, header = library("sif-parser").np_open(file.enter_context(_Finite(io.FileIO(file.path))), lazy="memmap")
    file.note(camera=one_line(header["DetectorType"]), exposure_s=header["ExposureTime"])
    return file.raw(header["offset"], mapped.shape, mapped.dtype, "TYX")


def read_hamamatsu(file: ImageFile) -> Pages:
    """The ITEX image of HiPic, Wasabi and HPD-TA."""
    comment_bytes, columns, rows, kind = _IMG_HEADER.unpack(file.start(_IMG_HEADER.size))
    return file.raw(_IMG_HEADER.size + comment_bytes, (rows, columns), _IMG_TYPES[kind], "YX")


def read_gatan(file: ImageFile) -> Pages:
    """DigitalMicrograph's DM3 and DM4."""
    images = library("rosettasciio").file_reader(file.path, lazy=True, order="C")
    image = images[int(file.chosen({str(number): one["data"].shape for number, one in enumerate(images)}))]
    values, axes = image["data"], sorted(image["axes"], key=lambda axis: axis["index_in_array"])
    values[(-1,) * values.ndim].compute()  # a file that is cut off fails here
    height_um, width_um = (axis["scale"] * um_per(axis["units"]) for axis in axes[-2:])
    file.note(pixel_um=width_um, pixel_height_um=height_um)
    return Pages.whole(values, "YX".rjust(values.ndim, "Q"))


def read_beamgage(file: ImageFile, frames: "h5py.Group") -> Pages:
    """A .bgData file is HDF5, with one flat array a frame."""
    if not (names := sorted(filter(str.isdecimal, frames), key=int)):
        raise ValueError("no frame was saved")
    about = {key: np.ravel(value)[0] for key, value in frames[names[0]]["RAWFRAME"].items() if np.size(value) == 1}
    rows, columns = int(about["HEIGHT"]), int(about["WIDTH"])
    encoding = bytes(about.get("BITENCODING", b"")).decode("latin-1").strip("\0 ")
    width_um, height_um = (float(about.get(f"PIXELSCALE{xy}UM", 0) * about.get(f"BINNING{xy}", 1)) for xy in "XY")
    file.note(format="BeamGage", encoding=encoding, pixel_um=width_um, pixel_height_um=height_um)
    # Every camera's range is stretched over a signed 32-bit number. L16_12 is 12 bits; those of S include the sign.
    bits = re.fullmatch(r"([LRS])(?:\d+_)?(\d+)", encoding.upper())
    counts_per_value = 2.0 ** (int(bits[2]) - (32 if bits[1] == "S" else 31)) if bits else 1

    def read(number: int) -> Array:
        if (stored := frames[names[number]]["DATA"]).size != rows * columns:
            raise ValueError(f"frame {number} is not {rows} × {columns} uncompressed values")
        return stored[()].astype(np.float32).reshape(rows, columns) * counts_per_value

    return Pages((len(names), rows, columns), np.dtype(np.float32), read, "TYX")
