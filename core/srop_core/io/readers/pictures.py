"""PNG, BMP, JPEG, PGM and PPM, and the gamma curves of pictures and videos."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import ImageFile, Pages, check_size

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM_HEADER = re.compile(rb"P(\d)" + (_GAP + rb"(\d+)") * 3 + rb"\s")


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
        light = undo_srgb if srgb else lambda level: level**gamma
        return linearised(pages, light, 0, 65535 if pages.dtype.itemsize > 1 else 255)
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
    start, length, size = header.end(), math.prod(shape) * dtype.itemsize, file.path.stat().st_size
    start += header[0].endswith(b"\r") and size == start + length + 1  # a header written with Windows' line ends
    stride = start + length  # further frames repeat the header
    return file.raw(start, (1 if size % stride else size // stride, *shape), dtype, "IYXS", stride)


def undo_srgb(level: Array) -> Array:
    """The light for each level from 0 to 1 (IEC 61966-2-1)."""
    return np.where(level > 0.04045, ((abs(level) + 0.055) / 1.055) ** 2.4, level / 12.92)


def linearised(pages: Pages, light: Callable[[Array], Array], black: float, white: float) -> Pages:
    """With a gamma curve undone. `light` is that of each level from 0, at `black`, to 1, at `white`."""
    return pages.mapped(lambda page: (light((page - np.float32(black)) / (white - black)) * white).astype(np.float32))
