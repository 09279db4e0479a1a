"""TIFF, with the axes and metadata of ImageJ, OME and Micro-Manager."""

import json
import logging
import math
import re
import struct
from contextlib import suppress
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import MOSAIC, ImageFile, Pages, check_size, page_number
from srop_core.io.readers.units import um_per
from srop_core.text import one_line

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

# What tifffile only logs is checked here, and raised or given as a warning.
logging.getLogger("tifffile").addHandler(logging.NullHandler())
_MOST_CHANNELS = 4  # few microscopes record more without saying what they are
_OWN = ('{"program": "SROP ', '{"restored_object": {"program": "SROP ')  # how a header of SROP's starts
_MICRO_MANAGER_KEYS = ("Camera", "Exposure", "Exposure-ms", "Binning", "BitDepth", "PixelSizeUm")


def read(file: ImageFile) -> Pages:
    """One file is read alone, although its metadata may name others of a set."""
    from tifffile import PHOTOMETRIC, TiffFile

    alone = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}
    tiff = file.enter_context(TiffFile(file.path, **alone))
    if tiff.is_shaped and not tiff.pages.first.description.startswith(('{"shape"', "shape=")):
        # Another program's JSON, which tifffile takes for its own if the word "shape" is anywhere in it.
        tiff = file.enter_context(TiffFile(file.path, is_shaped=False, **alone))
    _check_directories(tiff)
    groups = _groups(tiff)
    shapes = {str(at): (len(group),) * (len(group) > 1) + group[0].shape for at, group in enumerate(groups)}
    group = groups[int(file.chosen(shapes)) if len(groups) > 1 else 0]
    pages, key = _pages(file, tiff, group), group[0].keyframe
    if pages.axes == "QYX" and (str(file.choice.axis) in ("1", "2") or pages.shape[2] < 16 <= min(pages.shape[:2])):
        pages.axes = ""  # an array saved as it was in memory, with its frames along another axis than the pages
    undecided = pages.axes == "CYX" and file.choice.channel is None and file.choice.axis is None
    if undecided and not _has_real_channels(tiff, pages.shape[0]):
        pages.axes = "IYX"
        file.warn(f"has {pages.shape[0]} channels, which are taken for frames: --channel picks one")
    if key.photometric == PHOTOMETRIC.PALETTE and key.colormap is not None and pages.axes.endswith("YX"):
        pages = _through_palette(file, pages, key.colormap.T, tiff.is_imagej)
    if key.photometric == PHOTOMETRIC.MINISWHITE:
        file.warn("is marked as inverted; its values are used as stored")
    if key.photometric == PHOTOMETRIC.CFA:
        file.warn(MOSAIC)
    if key.compression in (6, 7, 34892):
        file.warn("is JPEG-compressed, which distorts faint rings: save it without loss")
    if key.tags.valueof("Orientation", 1) != 1:
        file.warn("asks viewers to turn or flip it; its rows are used as stored")
    # Damaged metadata is no reason to refuse sound frames.
    for note in _note_tags, _note_imagej, _note_ome, _note_micro_manager:
        with suppress(ValueError, TypeError, LookupError, AttributeError, ZeroDivisionError, ElementTree.ParseError):
            note(file, tiff, group[0], pages)
    # A line for each key of JSON, too.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), "\n".join(file.remarks))
    file.remarks = re.split(r'\n|, (?=")', text)
    return pages


def _check_directories(tiff: "TiffFile") -> None:
    if not len(tiff.pages):
        raise ValueError("no image directory")
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]:
        raise ValueError(f"the frames after number {len(tiff.pages)} are missing")
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    if not tiff.is_ome and announced > len(tiff.pages) and not tiff.series[0].is_truncated:
        raise ValueError(f"{announced} frames are announced")


def _groups(tiff: "TiffFile") -> list[list["TiffPageSeries"]]:
    """The file's images. Frames that were appended one at a time, each as a series, are one image."""
    present = [one for one in tiff.series if any(page is not None for page in one)]
    present = [one for one in present if not one.keyframe.is_reduced] or present
    # Beam profilers put a picture in false colour beside each frame's counts.
    counts = [one for one in present if one.kind == "ome" or one.dtype.itemsize > 1 or one.keyframe.photometric < 2]
    present = counts if any(one.dtype.itemsize > 1 for one in present) else present
    groups: dict[object, list[TiffPageSeries]] = {}
    for number, one in enumerate(present):
        appended = one.kind != "ome" and len(one) == 1 and not one.is_truncated
        groups.setdefault((one.shape, one.dtype) if appended else number, []).append(one)
    return list(groups.values())


def _pages(file: ImageFile, tiff: "TiffFile", group: list["TiffPageSeries"]) -> Pages:
    series, key = group[0], group[0].keyframe
    check_size((key.imagelength, key.imagewidth))
    check_size(key.shape)
    shape, axes, stored = series.shape, series.axes, series
    if "Y" not in axes or "X" not in axes or shape[axes.index("X")] != key.imagewidth:
        axes = ""
    if len(group) > 1:
        shape, axes, stored = (len(group), *shape), axes and "I" + axes, [one[0] for one in group]
    leading = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= key.size)
    if series.is_truncated:  # ImageJ's stacks past 4 GB have one directory, and their frames follow each other
        return file.raw(series.dataoffset, shape, series.dtype.newbyteorder(tiff.byteorder), axes)
    if series.kind == "ome" and any(page is None for page in series):
        whole = np.array([page is not None for page in series]).reshape(shape[0], -1).all(1)
        stored = [page for page, kept in zip(series, whole.repeat(len(series) // shape[0]), strict=True) if kept]
        file.warn(f"holds only {whole.sum()} of the {shape[0]} steps of its acquisition")
        shape = (int(whole.sum()), *shape[1:])
    last = stored[len(stored) - 1]
    file.check_length(max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True))))

    def read(*at: int) -> Array:
        return stored[page_number(at, shape)].asarray().reshape(shape[leading:])

    def position_um(*at: int) -> float:
        return stored[page_number(at, shape)].aspage().tags["MicroManagerMetadata"].value["ZPositionUm"]

    alpha = key.samplesperpixel == 2 and set(key.extrasamples) & {1, 2}  # beside grey, and left out
    shown = tuple(1 if alpha and axis == axes.find("S") else length for axis, length in enumerate(shape))
    return Pages(shown, series.dtype, read, axes, leading, position_um=position_um)


def _through_palette(file: ImageFile, pages: Pages, palette: Array, is_imagej: bool) -> Pages:
    # A smooth table of ImageJ's only colours the display of counts; a colour picture's table is in no order.
    if is_imagej and abs(np.diff(palette.astype(int), axis=0)).mean() <= palette.max() / 50:
        return pages
    if pages.dtype.itemsize == 1 and palette.max() > 255:  # TIFF stretches 8-bit levels over 16 bits
        palette = palette >> 8
    palette = palette.astype(np.promote_types(pages.dtype, np.uint8))
    return pages.mapped(lambda indices: file.through_palette(indices.astype(palette.dtype), palette))


def _has_real_channels(tiff: "TiffFile", count: int) -> bool:
    """False for a stack that a script saved without naming its axes, which tifffile then calls channels."""
    imagej = tiff.imagej_metadata or {}
    named = re.search(r"<(\w+:)?Channel [^>]*\b(Name|Fluor|\w+Wavelength)=", tiff.ome_metadata or "")
    by_script = imagej.get("ImageJ") == "1.11a"  # as tifffile signs, whose later releases call any channels composite
    coloured = "LUTs" in imagej or (imagej.get("mode") in ("composite", "color") and not by_script)
    return bool(named) or coloured or (count <= _MOST_CHANNELS and "spacing" not in imagej)


def _note_tags(file: ImageFile, tiff: "TiffFile", *_: object) -> None:
    page = tiff.pages.first
    file.note(bits=page.bitspersample, compression=getattr(page.compression, "name", "unknown").lower())
    texts = {tag.lower(): page.tags.valueof(tag) for tag in ("Software", "Make", "Model", "DateTime")}
    if not (tiff.is_ome or tiff.is_imagej):
        file.remarks = [str(tag.value) for tag in page.tags.getall("ImageDescription", [])]
        file.header |= json.loads(page.description) if page.description.startswith(_OWN) else {}
        texts["description"] = not tiff.is_shaped and page.description
    file.note(**{key: one_line(text)[:200] for key, text in texts.items() if isinstance(text, str)})
    if page.resolutionunit == 3 and page.resolution[0] > 200:  # per centimetre, and finer than a screen's
        file.note(pixel_um=1e4 / page.resolution[0], pixel_height_um=1e4 / page.resolution[1])


def _note_imagej(file: ImageFile, tiff: "TiffFile", *_: object) -> None:
    """Its `unit` is that of the pixels' size, and `vunit` that of their values."""
    if not (found := tiff.imagej_metadata):
        return
    unit, info = found.get("vunit", "Gray Value"), str(found.get("Info", ""))
    file.remarks = [f"unit: {unit}" * (unit != "Gray Value"), info, str(found.get("Labels", ""))]
    file.header |= json.loads(info) if info.startswith(_OWN) else {}
    file.note(step_um=found.get("spacing", 0) * um_per(found.get("zunit", found.get("unit"))))
    width_um, height_um = (um_per(found.get("unit")) / count for count in tiff.pages.first.resolution)
    file.note(pixel_um=width_um, pixel_height_um=height_um)


def _note_ome(file: ImageFile, tiff: "TiffFile", series: "TiffPageSeries", pages: Pages) -> None:
    def length_um(element: ElementTree.Element, name: str, unit: str = "um") -> float:
        return float(element.get(name, 0)) * um_per(element.get(name + "Unit", unit))

    def position_um(*at: int) -> float:
        index = dict(zip(series.axes, at, strict=False))
        return length_um(planes[tuple(index.get(axis, 0) for axis in "ZCT")], "PositionZ")

    if not (xml := tiff.ome_metadata):
        return
    file.remarks = file.remarks or re.findall(r"Description>([^<]+)", xml)
    images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    pixels = images[tiff.series.index(series) if len(images) == len(tiff.series) else 0]
    width_um, height_um, step_um = (length_um(pixels, f"PhysicalSize{axis}") for axis in "XYZ")
    file.note(pixel_um=width_um, pixel_height_um=height_um, step_um=step_um)
    placed = pixels.iterfind("{*}Plane[@PositionZ]")
    if planes := {tuple(int(one.attrib[f"The{axis}"]) for axis in "ZCT"): one for one in placed}:
        pages.position_um = position_um
    each_nm = [round(1e3 * length_um(one, "EmissionWavelength", "nm"), 6) for one in pixels.iterfind("{*}Channel")]
    file.note(wavelengths_nm=any(each_nm) and each_nm, wavelength_nm=len(set(each_nm)) == 1 and each_nm[0])


def _note_micro_manager(file: ImageFile, tiff: "TiffFile", _: object, pages: Pages) -> None:
    probed = 0, min(1, len(tiff.pages) - 1), len(tiff.pages) - 1
    if not (found := tiff.pages.first.tags.valueof("MicroManagerMetadata")):
        return
    file.note(**{key: found[key] for key in _MICRO_MANAGER_KEYS if isinstance(found.get(key), str | int | float)})
    file.note(pixel_um=float(found.get("PixelSizeUm") or 0))
    planes = [tiff.pages[number].aspage().tags.valueof("MicroManagerMetadata") for number in probed]
    names = {plane.get("Axes", {}).get("channel", plane.get("Channel")) for plane in planes} - {None, ""}
    file.note(channels=(channels := sorted(one_line(str(name)) for name in names)))
    if len(channels) > 1 and "C" not in pages.axes:
        file.warn(f"mixes the channels {', '.join(channels)}: pick the frames of one")
