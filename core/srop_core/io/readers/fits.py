"""FITS. Rows are taken as stored, the first on top, unless ROWORDER or a name like a.bottom-up.fits says otherwise."""

import json
import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import MOSAIC, ImageFile, Pages, check_size

if TYPE_CHECKING:
    from astropy.io.fits import ImageHDU

_KEYS = ("BUNIT", "EXPTIME", "DATE-OBS", "INSTRUME", "XPIXSZ", "YPIXSZ", "EGAIN", "BAYERPAT")
_REMARKS = re.compile("UNIT|WAVELEN|WVL|LAMBDA|COMMENT")
# FITS has no standard mark for colour. These cards are customary, and these programs write three planes only for it.
_COLOUR_KEYS, _WRITER_KEYS = "CTYPE[13]|COLORSPC|CSPACE|COLORTYP|COLOR", "PROGRAM|SWCREATE|SWMODIFY|CREATOR|SOFTWARE"
_COLOUR_WRITERS = "siril|sharpcap|pixinsight|maxim|deepskystacker|astap|asicap|firecapture|gimp"
_IN_COLOUR = re.compile(f"({_COLOUR_KEYS})=.*(RGB|COLOU?R)|({_WRITER_KEYS})=.*({_COLOUR_WRITERS})", re.IGNORECASE)
# Other cards are not parsed, so a fault in one of them does no harm.
_WANTED = re.compile("|".join([*_KEYS, _REMARKS.pattern, "ROWORDER|SROP$", _COLOUR_KEYS, _WRITER_KEYS]))
_COMPANIONS = frozenset({"ERR", "DQ", "MASK", "UNCERT", "VAR", "WHT", "WEIGHT"})

# A cut-off file is refused below; astropy's other remarks are about header style.
warnings.filterwarnings("ignore", module=r"astropy\.io\.fits")


def read(file: ImageFile) -> Pages:
    """Extensions of one name and size are the frames of one image."""
    from astropy.io import fits

    units, path = file.enter_context(fits.open(file.stream, memmap=False)), file.path
    groups: dict[str, list[ImageHDU]] = {}
    for number, unit in enumerate(units):
        if unit.is_image and len(unit.shape) > 1:
            check_size(unit.shape[-2:])
            name = unit.name or "IMAGE"
            alike = name not in groups or groups[name][0].shape == unit.shape
            groups.setdefault(name if alike else str(number), []).append(unit)
    shapes = {name: (len(group), *group[0].shape) for name, group in groups.items()}
    offered = {name: shape for name, shape in shapes.items() if file.choice.dataset or name not in _COMPANIONS}
    group = groups[name := file.chosen(offered or shapes)]
    last = units.fileinfo(len(units) - 1)
    if file.size_bytes != last["datLoc"] + units[-1].size:  # some cameras leave the last block unpadded
        file.check_length(last["datLoc"] + last["datSpan"])
    file.stream.seek(last["datLoc"] + last["datSpan"])
    if file.stream.read(8) == b"XTENSION":
        raise ValueError("the last extension has no data")

    cards = [card for unit in (units[0], group[0]) for card in unit.header.cards if _WANTED.match(card.keyword)]
    header = {card.keyword: card.value for card in cards if isinstance(card.value, str | int | float)}
    stated = re.sub("[ _]", "-", str(header.get("ROWORDER")).strip()), *path.name.split(".")[1:-1]
    order = next((word for word in map(str.upper, stated) if word in ("BOTTOM-UP", "TOP-DOWN")), None)
    file.note(**{key: header.get(key) for key in _KEYS}, ROWORDER=order, extensions=list(groups))
    file.note(pixel_um=header.get("XPIXSZ"), pixel_height_um=header.get("YPIXSZ"))
    file.header = {"unit": str(header.get("BUNIT", "")), "rows_in_doubt": not order}
    file.header |= json.loads(str(header.get("SROP", "{}")))
    file.remarks = [f"{key}: {value} {comment.strip('[]')}" for key, value, comment in cards if _REMARKS.match(key)]
    axes = _axes(file, group[0], any(_IN_COLOUR.match(f"{key}={value}") for key, value in header.items()))
    if not order:
        cure = f"to put it below, as DS9 does, rename it {path.stem}.bottom-up{path.suffix}"
        file.warn(f"gives no ROWORDER, so its first row is put on top: {cure}")
    if "BAYERPAT" in header:
        file.warn(MOSAIC)

    def page(extension: int, *at: int) -> Array:
        plane = group[extension].section[*at, :]
        if "program" in file.header and name != "MASK" and "MASK" in groups:  # an export has zeros outside the pupil
            plane = np.where(groups["MASK"][0].data > 0, plane, np.nan)
        return plane[::-1] if order == "BOTTOM-UP" else plane

    return Pages(shapes[name], page(*[0] * axes.index("Y")).dtype, page, axes, axes.index("Y"))


def _axes(file: ImageFile, unit: "ImageHDU", marked_as_colour: bool) -> str:
    """Three planes may be red, green and blue, or a stack."""
    if len(unit.shape) == 3 and unit.shape[2] == 3 < unit.shape[0]:
        return "IYXS"
    if len(unit.shape) == 3 and unit.shape[0] == 3:
        alike = (np.array_equal(unit.section[0], unit.section[number], equal_nan=True) for number in (1, 2))
        if marked_as_colour or file.choice.channel is not None or all(alike):
            return "ISYX"
        if file.choice.axis is None:
            file.warn("has three planes, which are taken for frames: if they are colours, choose one with --channel")
            file.alternatives["Take the green plane"] = replace(file.choice, channel="green")
    return "I" + "YX".rjust(len(unit.shape), "Q")
