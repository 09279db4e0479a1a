"""The formats of frames and of maps, and how a file's content tells its own."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from srop_core.io.readers import cameras, containers, fits, instruments, matrix, microscopes, pictures, tiff
from srop_core.io.readers import design_programs as design
from srop_core.io.readers.image_file import Choice, ImageFile, Pages
from srop_core.io.readers.planes import FileFrames
from srop_core.text import Unreadable, decoded, reading

_START_BYTES, _END_BYTES = 100_000, 1000  # room for SROP's own comments, or a long preamble; for DFTFringe's outlines


class Format(NamedTuple):
    """A kind of file. Its endings serve file dialogs and folders only: any file can be opened, whatever its name."""

    read: Callable[[ImageFile], Pages]
    endings: str
    signature: bytes = rb"(?!)"  # a regular expression for the start of a binary file
    mark: Callable[[str], object] = lambda text: False  # or a test of a text file's start and end
    signature_optional: bool = False  # some writers leave it out, so a binary file may be known by its ending


MAP_FORMATS = {
    "Zygo DAT": Format(instruments.read_zygo_dat, "", rb"\x88\x1b\x03[\x6f-\x71]"),
    "Wyko OPD": Format(instruments.read_wyko, ".opd", rb"..Directory\0"),
    "Zygo text": Format(instruments.read_zygo_text, ".xyz", mark=re.compile(r"Zygo\W+(ASCII|XYZ)\W+Data").search),
    "Thorlabs WFS": Format(instruments.read_thorlabs, "", mark=lambda text: "*** WAVEFRONT ***" in text),
    "DFTFringe": Format(instruments.read_dftfringe, ".wft", mark=instruments.DFTFRINGE_OUTLINES.search),
    "Zemax map": Format(design.read_zemax_map, "", mark=lambda text: "Listing of Wavefront Map Data" in text),
    "Zemax terms": Format(design.read_zemax_terms, "", mark=re.compile(r"Listing of Zernike \w+ Coefficient").search),
    "Zemax grid": Format(design.read_zemax_grid, ".grd", mark=design.zemax_grid_start),
    "CODE V INT": Format(design.read_code_v, ".int", mark=re.compile(design.CODE_V_GRID).search),
}
# The first that matches is taken.
FRAME_FORMATS = {
    "TIFF": Format(tiff.read, ".tif .tiff .btf", rb"II[*+]\0|MM\0[*+]"),
    "PNG": Format(pictures.read_picture, ".png", rb"\x89PNG"),
    "BMP": Format(pictures.read_picture, ".bmp", rb"BM.{13}\0\0\0"),
    "PGM": Format(pictures.read_netpbm, ".pgm .ppm .pnm", rb"P[2356]\s"),
    "JPEG": Format(pictures.read_picture, ".jpg .jpeg", rb"\xff\xd8\xff"),
    "FITS": Format(fits.read, ".fits .fit .fts .fz", rb"SIMPLE  ="),
    "NPY": Format(containers.read_npy, ".npy", rb"\x93NUMPY"),
    "NPZ": Format(containers.read_npz, ".npz", rb"PK\x03\x04"),
    "ND2": Format(microscopes.read_nd2, ".nd2", rb"\xda\xce\xbe\x0a", signature_optional=True),
    "CZI": Format(microscopes.read_czi, ".czi", rb"ZISRAWFILE"),
    "LIF": Format(microscopes.read_lif, ".lif", rb"p\0\0\0.{4}\*"),
    "SIF": Format(cameras.read_sif, ".sif", rb"Andor Technology Multi-Channel File"),
    "SER": Format(cameras.read_ser, ".ser", rb"LUCAM-RECORDER", signature_optional=True),
    "DV": Format(microscopes.read_dv, ".dv .r3d", rb".{12}(\0{3}[\0-\7]|[\0-\7]\0{3}).{80}(\xa0\xc0|\xc0\xa0)"),
    "DM": Format(cameras.read_gatan, ".dm3 .dm4", rb"\0\0\0(\x03.{4}|\x04.{8})\0\0\0[\0\x01]"),
    "Hamamatsu": Format(cameras.read_hamamatsu, ".img", rb"IM.{10}[\0\x02\x03]\0"),
    "HDF5": Format(containers.read_hdf5, ".h5 .hdf5 .hdf .nxs .bgdata .ims", rb"MATLAB 7\.3|(.{512}){,8}\x89HDF"),
    "MAT v5": Format(containers.read_mat, ".mat", rb"MATLAB 5\.0|.{124}(\0\x01IM|\x01\0MI)"),
    "AVI": Format(pictures.read_video, ".avi", rb"RIFF.{4}AVI "),
    "MOV or MP4": Format(pictures.read_video, ".mov .mp4", rb"(?=.{,31}\0).{4}(ftyp|moov|mdat|wide|free|skip)"),
    "SPE": Format(cameras.read_spe, ".spe", rb".{2996}\x67\x45\x23\x01.{1098}UU", signature_optional=True),
    "text": Format(matrix.read, ".csv .tsv .txt .asc .dat .xls", mark=lambda text: True),
}
_FORMATS = MAP_FORMATS | FRAME_FORMATS
ENDINGS = tuple(ending for one in FRAME_FORMATS.values() for ending in one.endings.split())
MAP_ENDINGS = (".datx", ".4D", *(ending for one in MAP_FORMATS.values() for ending in one.endings.split()))


def open_file(path: Path, choice: Choice, resources: ExitStack) -> FileFrames:
    """The frames or the map in a file, which stays open until `resources` is closed."""
    with reading(path, "image"):
        if path.exists() and not path.is_file() and not path.is_dir():
            raise Unreadable("is a pipe or a device", "save the frame to a file first")
        name = _format_of(file := resources.enter_context(ImageFile(path, choice)))
    with reading(path, name):
        file.note(format=name)
        return FileFrames(file, _FORMATS[name].read(file))


def _format_of(file: ImageFile) -> str:
    if not (start := file.start(_START_BYTES)):
        raise Unreadable("is empty", "save or copy it again")
    ending = file.path.suffix.lower() if b"\0\0" in start[:4100] else None
    names = [name for name, one in _FORMATS.items() if re.match(one.signature, start, re.DOTALL)]
    names += [name for name, one in _FORMATS.items() if one.signature_optional and ending in one.endings.split()]
    if names:
        return names[0]
    file.stream.seek(max((file.size_bytes - _END_BYTES) // 4 * 4, len(start)))  # at a character in any encoding
    text = decoded(start + file.stream.read()).replace("\xa0", " ")
    return next(name for name, one in _FORMATS.items() if one.mark(text))
