"""The files of Nikon's, Leica's, Zeiss's and DeltaVision's microscopes, and of Imaris."""

import io
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from srop_core.arrays import Array
from srop_core.io.installation import library
from srop_core.io.readers.image_file import ImageFile, Pages, page_number
from srop_core.io.readers.units import um_per

if TYPE_CHECKING:
    import h5py
    from czifile import CziFile, DirectoryEntryDV

_LZW, _ZSTD, _ZSTD_WITH_HEADER = 2, 5, 6
_LOSSY = {1: "JPEG", 4: "JPEG XR"}
_DV_HEADER_BYTES = 1024


class _Unmapped(io.BufferedReader):
    """Keeps the library from mapping the file into memory, where a long recording would pile up."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def read_nd2(file: ImageFile) -> Pages:
    """Nikon ND2."""

    def read(*at: int) -> Array:
        return nd2.read_frame(page_number(at, shape)).reshape(shape[-4:])

    def position_um(*at: int) -> float:
        return nd2.frame_metadata(page_number(at, shape)).channels[0].position.stagePositionUm.z

    nd2 = file.enter_context(library("nd2").ND2File(file.enter_context(_Unmapped(io.FileIO(str(file.path))))))
    loops = {name: size for name, size in nd2.sizes.items() if name not in "CYXS"}
    shape = (*loops.values(), *(nd2.sizes.get(name, 1) for name in "CYXS"))
    axes = "".join({"T": "T", "Z": "Z", "P": "R"}.get(name, "Q") for name in loops) + "CYXS"
    if (recorded := nd2.attributes.sequenceCount) < (planned := math.prod(loops.values())):
        file.warn(f"was stopped after {recorded} of {planned} frames: the others are black")
    with suppress(Exception):  # damaged metadata is no reason to refuse sound frames
        channels = nd2.metadata.channels
        volume, lens = channels[0].volume, channels[0].microscope
        sizes_um = zip(("pixel_um", "pixel_height_um", "step_um"), volume.axesCalibration, strict=True)
        file.note(**{key: um for (key, um), known in zip(sizes_um, volume.axesCalibrated, strict=True) if known})
        file.note(na=lens.objectiveNumericalAperture, index=lens.immersionRefractiveIndex)
        file.note(wavelengths_nm=[one.channel.emissionLambdaNm for one in channels])
    file.note(bits=nd2.attributes.bitsPerComponentSignificant)
    return Pages(shape, nd2.dtype, read, axes, len(loops), position_um=position_um)


def read_lif(file: ImageFile) -> Pages:
    """Leica LIF. A scan in the order x, z, y has a frame's rows on different pages."""
    lif = file.enter_context(library("liffile").LifFile(file.path))
    found = [image for image in lif.images if not image.is_flim and {"X", "Y"} <= image.sizes.keys()]
    uses = Counter(image.path for image in found)
    images = {one.path + f" {number}" * (uses[one.path] > 1): one for number, one in enumerate(found)}
    image = images[file.chosen({name: image.shape for name, image in images.items()})]
    file.check_length(image.memory_block.offset + image.nbytes)
    with suppress(ValueError, KeyError):
        steps_um = {axis: abs(float(at_m[1] - at_m[0])) * 1e6 for axis, at_m in image.coords.items() if axis in "XYZ"}
        file.note(pixel_um=steps_um.get("X"), pixel_height_um=steps_um.get("Y"), step_um=steps_um.get("Z"))
        if (lens := image.xml_element.find("Data/Image/Attachment//*[@NumericalAperture]")) is not None:
            file.note(na=float(lens.get("NumericalAperture")), index=float(lens.get("RefractionIndex", 0)))
        bands = image.xml_element.iterfind("Data/Image/Attachment//WideFieldChannelInfo")
        file.note(wavelengths_nm=[float(band.get("EmissionWavelength", 0)) for band in bands])
    outer = [axis for axis in image.dims if axis not in image.frames.frame_sizes]
    dims = [*outer, *image.frames.frame_sizes]
    axes = "".join("R" if axis == "M" else axis[0] if axis[0] in "TZCYXS" else "Q" for axis in dims)
    shape = tuple(image.sizes[axis] for axis in dims)
    return Pages(shape, image.dtype, lambda *at: image.frame(**dict(zip(outer, at, strict=True))), axes, len(outer))


def read_czi(file: ImageFile) -> Pages:
    """Zeiss CZI. Each stored tile is a frame, and tiles that share a place are positions: a mosaic is not stitched."""
    czi = file.enter_context(library("czifile").CziFile(file.stream))
    file.check_length(max(czi.header.directory_position, czi.header.metadata_position) + 1)
    groups: dict[tuple[int, tuple[int, ...], object], list[tuple[dict[str, int], DirectoryEntryDV]]] = {}
    for entry in sorted(czi.subblock_directory, key=lambda entry: entry.mosaic_index or 0):
        if entry.stored_shape == entry.shape:  # the others are shrunken copies
            names = (entry.axes if _is_old(entry) else entry.dims)[:-1]
            place = {name: start for name, start in zip(names, entry.start, strict=False) if name not in "XY"}
            scene = place.pop("S", 0) if _is_old(entry) else entry.scene_index
            size = (entry.shape[names.index("Y")], entry.shape[names.index("X")], entry.shape[-1])
            groups.setdefault((scene, size, entry.dtype), []).append((place, entry))
    scenes = sorted(groups, key=lambda key: key[0])
    key = scenes[int(file.chosen({str(at): (len(groups[key]), *key[1]) for at, key in enumerate(scenes)}))]
    places, entries = zip(*groups[key], strict=True)
    names = sorted(places[0], key="TZC".find)
    steps = [np.unique([place[name] for place in places], return_inverse=True)[1].tolist() for name in names]
    tiles: dict[tuple[int, ...], list[DirectoryEntryDV]] = {}
    for entry, *at in zip(entries, *steps, strict=True):
        tiles.setdefault(tuple(at), []).append(entry)

    def read(position: int, *at: int) -> Array:
        if position >= len(tiles.get(at, ())):
            raise ValueError("a frame was never recorded")
        return _czi_pixels(czi, tiles[at][position], key[1])

    axes = "R" + "".join(name if name in "TZC" else "Q" for name in names) + "YXS"
    shape = (max(map(len, tiles.values())), *(max(step) + 1 for step in steps), *key[1])
    pages = Pages(shape, np.dtype(entries[0].dtype).base, read, axes, len(shape) - 3)
    if codec := _LOSSY.get(entries[0].compression):
        file.warn(f"is compressed as {codec}, which may distort faint rings: save it raw")
    with suppress(ValueError, TypeError, ElementTree.ParseError):
        _note_czi_optics(file, root := ElementTree.fromstring(czi.metadata()))
        offsets_um = (root.findtext(".//Dimensions/Z/Positions/List/Offsets") or "").split()
        pages.position_um = lambda *at: float(offsets_um[at[axes.index("Z")]])
    return pages


def _is_old(entry: "DirectoryEntryDV") -> bool:
    """Python 3.11 gets czifile of 2019, which has other names and lacks some codecs."""
    return not hasattr(entry, "read_segment_data")


def _czi_pixels(czi: "CziFile", entry: "DirectoryEntryDV", shape: tuple[int, ...]) -> Array:
    import imagecodecs

    if not _is_old(entry):
        return entry.read_segment_data(czi).data().reshape(shape)
    if entry.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return entry.data_segment().data().reshape(shape)
    content, dtype = entry.data_segment().data(raw=True), np.dtype(entry.dtype).base
    header = content[: content[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    decode = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    unpacked = np.frombuffer(decode(content[len(header) :], out=math.prod(shape) * dtype.itemsize), np.uint8)
    if header[1:3] == b"\1\1" and dtype.itemsize == 2:  # all the low bytes come first, then all the high ones
        unpacked = unpacked.reshape(2, -1).T.ravel()
    return unpacked.view(dtype).reshape(shape)[..., 2::-1]  # stored as blue, green, red


def _note_czi_optics(file: ImageFile, root: ElementTree.Element) -> None:
    def number(element: ElementTree.Element, where: str) -> float:
        return float(element.findtext(where) or 0)

    width_um, height_um, step_um = (1e6 * number(root, f".//Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    file.note(pixel_um=width_um, pixel_height_um=height_um, step_um=step_um)
    channels = root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    file.note(wavelengths_nm=[number(channel, "EmissionWavelength") for channel in channels])
    if len(lenses := root.findall(".//Information/Instrument/Objectives/Objective")) == 1:
        file.note(na=number(lenses[0], "LensNA"), index=number(root, ".//ObjectiveSettings/RefractiveIndex"))


def read_dv(file: ImageFile) -> Pages:
    """DeltaVision's DV."""
    with library("mrc").DVFile(file.path) as dv:
        header, planes = dv.hdr, dv.ext_hdr
        pages = file.raw(_DV_HEADER_BYTES + header.ext_hdr_len, dv.shape, dv.dtype, dv.axes)
    wavelengths_nm = [getattr(header, f"wave{number}") for number in range(1, 6)][: header.nc]
    file.note(pixel_um=header.dx, pixel_height_um=header.dy, step_um=header.dz, wavelengths_nm=wavelengths_nm)
    return replace(pages, position_um=lambda *at: planes.frame(page_number(at, pages.shape)).stageZCoord)


def read_imaris(file: ImageFile, root: "h5py.File") -> Pages:
    """An .ims file, at full resolution. It is HDF5, with arrays that are padded to whole chunks."""

    def text(key: str, group: str = "DataSetInfo/Image") -> str:
        return np.asarray(root[group].attrs[key]).astype("S").tobytes().decode().strip("\0")

    def read(time: int, channel: int, depth: int) -> Array:
        return level[f"TimePoint {time}/Channel {channel}/Data"][depth, : size[1], : size[2]]

    level = root["DataSet/ResolutionLevel 0"]
    first, channels = level["TimePoint 0/Channel 0"], len(level["TimePoint 0"])
    size = [int(text(f"ImageSize{axis}", first.name)) for axis in "ZYX"]
    with suppress(KeyError, ValueError):
        spans = (float(text(f"ExtMax{axis}")) - float(text(f"ExtMin{axis}")) for axis in (2, 1, 0))
        step_um, height_um, width_um = (um_per(text("Unit")) * span / n for span, n in zip(spans, size, strict=True))
        file.note(pixel_um=width_um, pixel_height_um=height_um, step_um=step_um)
        emissions = (text("LSMEmissionWavelength", f"DataSetInfo/Channel {number}") for number in range(channels))
        file.note(wavelengths_nm=[float(emission.removesuffix("nm")) for emission in emissions])
    file.note(format="Imaris")
    return Pages((len(level), channels, *size), first["Data"].dtype, read, "TCZYX", 3)
