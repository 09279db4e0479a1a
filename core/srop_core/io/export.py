"""Writes a result in the format that a file's ending names."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srop_core.analysis.adjust import with_terms_removed
from srop_core.errors import InputError
from srop_core.io import writers
from srop_core.io.atomic import Output, PathLike, check_outputs, in_memory, write_whole, write_with_sidecar
from srop_core.io.phase_map import UNITS, WRAPPINGS, ExportOptions, PhaseMap, Slm, record_of
from srop_core.io.setup_file import named_files
from srop_core.io.tables import TABLE_FORMATS
from srop_core.optics.grid import unwrapped, wrap
from srop_core.report.table import put_table
from srop_core.result import Result
from srop_core.settings import Setup

__all__ = ["FORMATS", "UNITS", "WRAPPINGS", "ExportOptions", "Format", "PhaseMap", "Slm", "export", "format_of"]


class Format(NamedTuple):
    """An export format, under the name that the user sees."""

    name: str
    writer: Callable[[PhaseMap], bytes] | None  # None for one of `TABLE_FORMATS`
    unit: str | None = None  # where the format fixes it


FORMATS = {
    ".tif": Format("TIFF, 32-bit float", writers.tiff),
    ".npz": Format("NumPy", writers.npz),
    ".mat": Format("MATLAB", writers.mat),
    ".csv": Format("Text matrix", writers.csv),
    ".fits": Format("FITS, optical path", writers.fits, "meter"),
    ".zemax.dat": Format("Zemax Grid Phase", writers.zemax, "rad"),
    ".zygo.dat": Format("Zygo MetroPro", writers.zygo, "waves"),
    ".int": Format("CODE V INT", writers.code_v, "waves"),
    ".bmp": Format("SLM correction, BMP", writers.bmp, "grey levels"),
    ".png": Format("SLM correction, PNG", writers.png, "grey levels"),
    ".zernike.csv": Format("Zernike table", None, "rad, waves and nm"),
    ".defects.csv": Format("Defect table", None, "nm"),
    ".segments.csv": Format("Segment table", None, "nm and µrad"),
    ".mtf.csv": Format("MTF", None, "contrast"),
    ".encircled.csv": Format("Encircled energy", None, "share of the light"),
    ".through-focus.csv": Format("Strehl ratio through focus", None, "Strehl ratio"),
    ".psd.csv": Format("Power spectrum", None, "nm² mm²"),
    ".object.tif": Format("Restored object of a scene", writers.object_tiff, "ADU"),
    ".json": Format("Figures as JSON", writers.json, "rad and nm"),
    ".pdf": Format("PDF report", writers.pdf),
}
SLM_ENDINGS = (".bmp", ".png")
OBJECT_ENDING = ".object.tif"
_WITHOUT_A_MAP = (".pdf", ".json", ".npz", ".mat", ".tif", ".csv")  # the last four mark it as missing, by NaN
_INTERPOLATED = (".zemax.dat", ".zygo.dat", ".int")  # their programs would take a step of 2π for a real one
_OTHER_SPELLINGS = {".tiff": ".tif", ".object.tiff": OBJECT_ENDING, ".fit": ".fits"}


def format_of(path: PathLike) -> str:
    """The key of `FORMATS` that a file's name asks for."""
    name = "." + Path(path).name.lower()
    if ending := max(filter(name.endswith, [*FORMATS, *_OTHER_SPELLINGS]), key=len, default=None):
        return _OTHER_SPELLINGS.get(ending, ending)
    if name.endswith(".dat"):
        raise InputError(f"{path} could be for Zemax or for Zygo: end it with .zemax.dat or .zygo.dat.")
    raise InputError(f"{path} names no export format: end it with one of {', '.join(FORMATS)}.")


def planned(*paths: PathLike) -> list[Output]:
    """These exports, for `check_outputs`."""
    return [Output(path, "export", sidecar=format_of(path) == ".bmp") for path in paths]


def check_format(ending: str, setup: Setup) -> None:
    """Refuses, before any solve, a format that results of this setup cannot fill."""
    if setup.is_beam and ending in TABLE_FORMATS and ending != ".zernike.csv":
        raise InputError(f"{ending} needs an aperture. A laser beam's figures are in .pdf or .json, its field in .npz.")
    if ending == OBJECT_ENDING and setup.source.kind != "scene":
        cure = 'choose another format, or solve frames of a scene with kind = "scene"'
        raise InputError(f"Only a scene has a restored object for {ending}, and this source is a point: {cure}.")


def shaped(result: Result, ending: str, options: ExportOptions) -> PhaseMap:
    """The map that a file of this format gets."""
    check_format(ending, result.setup)
    if result.beam and not result.beam.coherent and ending not in _WITHOUT_A_MAP:
        raise InputError(f"This beam has no wavefront for {ending}: choose one of {', '.join(_WITHOUT_A_MAP)}.")
    removed = options.remove_noll
    if ending in SLM_ENDINGS and not removed and not result.setup.analysis.remove_noll:
        # Or this round would start to correct the tilt and focus that the last one left alone.
        removed = record_of(options.slm.base_file).removed_noll
    result = with_terms_removed(result, removed) if removed else result
    if options.wrapping == "wrapped":
        return PhaseMap(result, options, wrap(result.phase_rad).astype(np.float32), True)
    if result.wrapped and (options.wrapping == "unwrapped" or ending in _INTERPOLATED):
        if (smooth := unwrapped(result.phase_rad)) is not None:
            return PhaseMap(result, options, smooth.astype(np.float32), False)
        if options.wrapping == "unwrapped":
            raise InputError("This map has too many steps and vortices to be unwrapped: export it wrapped.")
    return PhaseMap(result, options, result.phase_rad.astype(np.float32), result.wrapped)


def export(result: Result, path: PathLike, options: ExportOptions = ExportOptions()) -> None:  # noqa: B008
    """Write the file whole, or raise InputError and leave any earlier one as it was."""
    ending = format_of(path)
    check_outputs(planned(path), [options.slm.base_file, *named_files(result.setup).values()])
    phase, writer = shaped(result, ending, options), FORMATS[ending].writer
    content = writer(phase) if writer else in_memory(put_table, *TABLE_FORMATS[ending](phase))
    if ending != ".bmp":
        return write_whole(path, content)
    write_with_sidecar(path, content, writers.slm_header(phase), "export")
