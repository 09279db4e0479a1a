"""PNG, BMP and JPEG."""

from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

from srop_core.arrays import Array
from srop_core.io.readers.cube import Ambiguous, Choice, Cube, check_frame

_PLUGINS: dict[bytes, Any] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
}


def read(path: Path, choice: Choice, resources: ExitStack) -> Cube:
    file = resources.enter_context(path.open("rb"))
    start = file.read(26)
    file.seek(0)
    image = _PLUGINS[start[:2]](file)  # not Image.open, whose own size limit is lower than ours
    check_frame(path, image.height, image.width)
    deep_colour = image.format == "PNG" and start[24] == 16 and start[25] != 0

    @lru_cache(maxsize=1)
    def frame(number: int) -> Array:
        if deep_colour:  # Pillow would keep only 8 of the 16 bits
            from imagecodecs import png_decode

            values = png_decode(path.read_bytes())
        else:
            image.seek(number)
            values = _through_palette(path, image, choice) if image.mode == "P" else _plain(image)
        return values[..., 0] if values.shape[2:] == (2,) else values

    first = frame(0)
    shape = (1 if deep_colour else getattr(image, "n_frames", 1), *first.shape)
    cube = Cube(image.format, shape, first.dtype, lambda at: frame(at[0])[at[1:]], "IYXS"[: len(shape)])
    if image.format == "JPEG":
        cube.warnings.append(f"{path.name} is a JPEG, whose compression and gamma distort the spot: save it as TIFF.")
    return cube


def _plain(image: Any) -> Array:
    return np.asarray(image.convert("RGB") if image.mode in ("CMYK", "YCbCr") else image)


def _through_palette(path: Path, image: Any, choice: Choice) -> Array:
    if choice.channel == "index":
        return np.asarray(image)
    colours = np.asarray(image.convert("RGBA"))[..., :3]
    if (colours == colours[..., :1]).all():
        return colours[..., 0]
    if choice.channel is None:
        options = {"the palette's indices, as a beam profiler stores them": Choice(channel="index")}
        options |= {f"the {colour} channel": Choice(channel=colour) for colour in ("red", "green", "blue")}
        cure = "if its palette's indices are the counts, give --channel index; else save the raw frame"
        raise Ambiguous(f"{path} is in false colour", cure, options)
    return colours
