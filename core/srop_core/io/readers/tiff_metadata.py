"""What a TIFF's tags say about the measurement."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from srop_core.io.readers.cube import Cube, suggested
from srop_core.io.text import one_line

_UM_PER_UNIT = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0, "\\u00B5m": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3}
_MICRO_MANAGER_KEYS = ("Camera", "Exposure", "Exposure-ms", "Binning", "BitDepth", "PixelSizeUm")


def described(cube: Cube, path: Path, file: Any) -> Cube:
    """The cube with metadata and suggestions. Damaged metadata is no reason to refuse sound frames."""
    page, metadata = file.pages.first, cube.metadata
    metadata |= {"bits": page.bitspersample, "compression": getattr(page.compression, "name", "unknown").lower()}
    for tag in ("Software", "Make", "Model", "DateTime"):
        if isinstance(value := page.tags.valueof(tag), str):
            metadata[tag.lower()] = one_line(value)[:200]
    if page.description and not (file.is_ome or file.is_imagej or file.is_shaped):
        metadata["description"] = one_line(page.description)[:200]
    for gather in _resolution, _imagej, _ome, _micro_manager:
        with suppress(ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError):
            gather(file, metadata)
    if len(channels := metadata.get("channels", ())) > 1 and "C" not in cube.axes:
        cube.warnings.append(f"{path.name} mixes the channels {', '.join(channels)}: pick the frames of one.")
    focus_axis = next((cube.axes.index(letter) for letter in "ZI" if letter in cube.axes), None)
    frames = 1 if focus_axis is None else cube.shape[focus_axis]
    if "unit" not in metadata.get("srop", {}):
        cube.suggestions = suggested(
            metadata.get("pixel_um"), metadata.get("step_um"), frames, metadata.get("wavelength_nm")
        )
    return cube


def _resolution(file: Any, metadata: dict[str, Any]) -> None:
    page = file.pages.first
    if page.resolutionunit == 3 and page.resolution[0] > 200:  # per centimetre, and finer than a screen's
        metadata["pixel_um"] = 1e4 / page.resolution[0]


def _imagej(file: Any, metadata: dict[str, Any]) -> None:
    found = file.imagej_metadata or {}
    if str(found.get("Info", "")).startswith('{"program": "SROP'):
        metadata["srop"] = json.loads(found["Info"])
    if scale := _UM_PER_UNIT.get(found.get("unit", "")):
        if "spacing" in found:
            metadata["step_um"] = found["spacing"] * scale
        metadata["pixel_um"] = scale / file.pages.first.resolution[0]


def _ome(file: Any, metadata: dict[str, Any]) -> None:
    for attribute, key, unit_um in (
        ("PhysicalSizeX", "pixel_um", 1.0),
        ("PhysicalSizeZ", "step_um", 1.0),
        ("EmissionWavelength", "wavelength_nm", 1e-3),
    ):
        if value := re.search(f'{attribute}="([^"]+)"', file.ome_metadata or ""):
            unit = re.search(f'{attribute}Unit="([^"]+)"', file.ome_metadata)
            metadata[key] = float(value[1]) * (_UM_PER_UNIT[unit[1]] / unit_um if unit else 1)


def _micro_manager(file: Any, metadata: dict[str, Any]) -> None:
    if not (found := file.pages.first.tags.valueof("MicroManagerMetadata")):
        return
    metadata |= {key: found[key] for key in _MICRO_MANAGER_KEYS if isinstance(found.get(key), str | int | float)}
    if found.get("PixelSizeUm"):
        metadata["pixel_um"] = float(found["PixelSizeUm"])
    probed = {0, min(1, len(file.pages) - 1), len(file.pages) - 1}
    planes = [file.pages[number].aspage().tags.valueof("MicroManagerMetadata") for number in probed]
    channels = {plane.get("Axes", {}).get("channel", plane.get("Channel")) for plane in planes}
    metadata["channels"] = sorted(one_line(str(name)) for name in channels - {None, ""})
