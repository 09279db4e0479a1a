"""The maps of optical design programs: Zemax's grids and listings, and CODE V's INT."""

import math
import re
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers import matrix
from srop_core.io.readers.image_file import ImageFile, Pages
from srop_core.io.readers.instruments import in_title, with_square_pixels
from srop_core.io.readers.units import um_per
from srop_core.optics import zernike
from srop_core.optics.grid import Grid
from srop_core.text import Unreadable

_ZEMAX_UNITS = ("mm", "cm", "inch", "m")
_ZEMAX_COLUMNS = 5  # the value, three derivatives, and a flag for no data; the last ones may be left out
_MOST_TITLE_LINES = 5
_ZERNIKE_GRID = Grid.of(256)  # ample for radial order 20, the highest that Zemax lists
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_PART_FITTED = 1.2  # the terms' RMS over the rays', from which they cannot have been fitted over the whole circle
CODE_V_MARK = "positive leads"
CODE_V_GRID = r"(?im)^[^\S\n]*GRD[^\S\n]+(\d+)[^\S\n]+(\d+)[^\S\n](.*)$"


def _uncommented(text: str) -> str:
    return re.sub(r'"?!.*', "", text)


def zemax_grid_start(text: str) -> tuple[int, bool] | None:
    """The number of the line that gives a grid's size, and whether its commas separate or are decimal marks.

    None for a file of another kind: a grid has no mark but its layout.
    """
    lines = _uncommented(text).split("\n")
    filled = islice((at for at, line in enumerate(lines) if matrix.words(line, True)), _MOST_TITLE_LINES + 2)
    for at, following in pairwise(filled):
        for commas in False, True:
            with suppress(ValueError):
                columns, rows, *rest = map(float, matrix.words(lines[at], commas))
                point = list(map(float, matrix.words(lines[following], commas)))
                sized = all(size > 1 and size.is_integer() for size in (columns, rows))
                pitched = len(rest) in (3, 5) and all(rest[:2]) and rest[2] in range(len(_ZEMAX_UNITS))
                if sized and pitched and len(point) <= _ZEMAX_COLUMNS:
                    return at, commas
    return None


def read_zemax_grid(file: ImageFile) -> Pages:
    """Grid Phase or Grid Sag, which have one layout."""
    start, commas = zemax_grid_start(text := file.text()) or (0, False)
    sizes, *points = filter(None, (matrix.words(line, commas) for line in _uncommented(text).split("\n")[start:]))
    columns, rows, pitch_x, pitch_y, unit = (abs(float(word)) for word in sizes[:5])
    flagged = [len(point) >= _ZEMAX_COLUMNS and float(point[_ZEMAX_COLUMNS - 1]) != 0 for point in points]
    values = _grid(np.where(flagged, np.nan, [float(point[0]) for point in points]), int(rows), int(columns))
    comments, length = re.findall(r'(?m)^[ "]*!.*', text), _ZEMAX_UNITS[int(unit)]
    own = matrix.commented(re.sub(r"\s*\n!   ", " ", "\n".join(comments)).split("\n"), "!")  # its lines are wrapped
    if own and "verdict" not in own:  # release 1.0 put the comments last
        raise Unreadable("is cut off, and has lost its verdict", "copy or export it again")
    file.header, file.remarks = own or {"sag_unit": length}, comments + text.split("\n")[:start]
    pitch_mm = min(pitch_x, pitch_y) * um_per(length) / 1e3
    return file.as_map(with_square_pixels(values, pitch_x, pitch_y), {"format": "Zemax grid", "pitch_mm": pitch_mm})


def read_code_v(file: ImageFile) -> Pages:
    """An INT file's grid of a wavefront or of a surface."""
    title, columns, rows, keys, body = re.split(CODE_V_GRID, _uncommented(file.text()), maxsplit=1)
    if not {"WFR", "SUR"} & {*(words := matrix.words(keys.upper(), False))}:
        raise Unreadable("holds neither a wavefront (WFR) nor a surface (SUR)", "export one from CODE V")
    given = {key: float(value) for key, value in pairwise(words) if key in ("WVL", "SSZ", "NDA")}
    for key in "WVL", "SSZ":
        if not given.get(key):
            raise Unreadable(f"has no {key} in its GRD line, so its scale is unknown", "export it again")
    # In columns of fixed width, a minus may be all that parts two numbers.
    counts = _grid(np.array(matrix.words(re.sub(r"(?<=\d)-", " -", body), True), float), int(rows), int(columns))
    waves = np.where(counts == given.get("NDA"), np.nan, counts / given["SSZ"])
    own = in_title(title := re.sub(r'(?m)^[ "]+', "", title.replace("\xa0", " ")))
    file.header = {"wavelength_nm": given["WVL"] * 1e3, "heights": "SUR" in words, **own}
    # Release 1.0 wrote SROP's sign, and so lacks the mark.
    return file.as_map(-waves if own and CODE_V_MARK not in title else waves, {"format": "CODE V INT", "unit": "waves"})


def _grid(points: Array, *shape: int) -> Array:
    if points.size != (needed := math.prod(shape)):
        cure = f"its grid needs {needed} points, but it has {points.size}, so save it again"
        raise Unreadable("is cut off" if points.size < needed else "is too long", cure)
    return points.reshape(shape)


def read_zemax_map(file: ImageFile) -> Pages:
    """The listing of a wavefront map: the chief ray's path less each ray's, in waves, and 0 where no ray passes."""
    from scipy.ndimage import binary_opening

    waves = matrix.read(file).read()[0]
    file.remarks = [line.replace("\xa0", " ") for line in file.remarks if not re.match(r"\W*(File|Title)", line)]
    size = re.search(r"grid size: (\d+)", head := "\n".join(file.remarks))
    matrix.check_whole_map(waves, int(size[1]) if size else None)
    # A lone zero or a line of them is data: the chief ray, or a node of astigmatism.
    dark = binary_opening(np.pad(waves == 0, 1, constant_values=True), np.ones((2, 2)))[1:-1, 1:-1]
    waves = np.where(dark, np.nan, waves)
    if dark[-1].all() and dark[:, 0].all():  # the chief ray has a pixel of its own, so an even grid has these to spare
        waves = waves[:-1, 1:]
    if width := re.search(rf"Pupil Diameter: *({_NUMBER}) Millimeters", head):
        file.header["pitch_mm"] = float(width[1].replace(",", ".")) / (len(waves) // 2 * 2)
    return file.as_map(waves, {"format": "Zemax wavefront map", "unit": "waves", "framed": True})


def read_zemax_terms(file: ImageFile) -> Pages:
    """Standard and Annular terms are Noll's, of unit RMS; Fringe terms have a unit peak."""
    text = file.text().replace('"', "").replace("\xa0", " ")

    def numbers(before: str) -> list[float]:
        return [float(value.replace(",", ".")) for value in re.findall(rf"(?m){before}[\s,;:]+({_NUMBER})", text)]

    listed, values = list(map(int, re.findall(r"(?m)^Z[\s,;]*(\d+)", text))), np.array(numbers(r"^Z[\s,;]*\d+"))
    if not listed or listed != list(range(1, len(values) + 1)):
        raise Unreadable("does not list each term once, from Z1 on", "save the listing of one field")
    obscuration = 0.0
    if "Zernike Fringe" in text:
        listed = zernike.fringe_nolls()[: len(values)]
        values = values / [zernike.peak_over_rms(noll) for noll in listed]
    elif "Zernike Annular" in text:
        obscuration = numbers(r"^Obscuration[A-Za-z ]*?")[0]
        values = np.linalg.solve(zernike.to_annular(len(values), obscuration), values)
    lit = (_ZERNIKE_GRID.rho <= 1) & (_ZERNIKE_GRID.rho >= obscuration)
    waves = np.where(lit, zernike.mix(zip(listed, values, strict=True), _ZERNIKE_GRID), np.nan)
    if len(rms := numbers(r"^RMS \(to centroid\)")) == 2 and rms[1] > _PART_FITTED * rms[0]:
        reason = "The pupil is vignetted, and the terms mean nothing outside it. Save the wavefront map."
        file.header = {"verdict": "doubtful", "reasons": [reason]}
    file.remarks = re.findall("(?m)^Wavelen.*", text)
    return file.as_map(waves, {"format": "Zemax Zernike terms", "unit": "waves"})
