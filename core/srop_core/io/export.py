"""Writes a result in the format that a file's ending names."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, write_whole
from srop_core.io.writers.phase_map import UNITS, WRAPPINGS, ExportOptions, PhaseMap, Slm
from srop_core.result import Result

__all__ = ["FORMATS", "UNITS", "WRAPPINGS", "ExportOptions", "Format", "PhaseMap", "Slm", "export", "format_of"]


class Format(NamedTuple):
    name: str
    writer: str  # module and function in `writers`
    unit: str | None = None  # where the format fixes it


FORMATS = {
    ".tif": Format("TIFF, 32-bit float", "general.tiff"),
    ".npz": Format("NumPy", "general.npz"),
    ".mat": Format("MATLAB", "general.mat"),
    ".csv": Format("Text matrix", "general.csv"),
    ".fits": Format("FITS, optical path", "general.fits", "meter"),
    ".zemax.dat": Format("Zemax Grid Phase", "optical.zemax", "rad"),
    ".zygo.dat": Format("Zygo MetroPro", "optical.zygo", "waves"),
    ".int": Format("CODE V INT", "optical.code_v", "waves"),
    ".bmp": Format("SLM correction, BMP", "slm.bmp", "grey levels"),
    ".png": Format("SLM correction, PNG", "slm.png", "grey levels"),
    ".zernike.csv": Format("Zernike table", "tables.zernike", "rad, waves and nm"),
    ".defects.csv": Format("Defect table", "tables.defects", "nm"),
    ".json": Format("Figures as JSON", "general.json", "rad and nm"),
    ".pdf": Format("PDF report", "report.pdf"),
}
_OTHER_SPELLINGS = {".tiff": ".tif", ".fit": ".fits"}


def format_of(path: PathLike) -> str:
    """The key of `FORMATS` that a file's name asks for."""
    name = "." + Path(path).name.lower()
    endings = [ending for ending in (*FORMATS, *_OTHER_SPELLINGS) if name.endswith(ending)]
    if endings:
        ending = max(endings, key=len)
        return _OTHER_SPELLINGS.get(ending, ending)
    if name.endswith(".dat"):
        raise InputError(f"{path} could be for Zemax or for Zygo: end it with .zemax.dat or .zygo.dat.")
    raise InputError(f"{path} names no export format: end it with one of {', '.join(FORMATS)}.")


def export(result: Result, path: PathLike, options: ExportOptions = ExportOptions()) -> None:  # noqa: B008
    """Write the file whole, or raise InputError and leave any earlier one as it was."""
    module, function = FORMATS[format_of(path)].writer.split(".")
    write = getattr(import_module(f"srop_core.io.writers.{module}"), function)
    write_whole(path, write(PhaseMap.of(result, options)))
