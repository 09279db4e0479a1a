"""The maps of interferometers and wavefront sensors, each in its own unit and sign."""

import math
import re
import struct
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from srop_core.arrays import Array
from srop_core.io.readers.image_file import ImageFile, MapHeader, Pages, check_size
from srop_core.io.readers.matrix import number, words
from srop_core.io.readers.units import um_per
from srop_core.result import Verdict
from srop_core.text import Unreadable, decoded

if TYPE_CHECKING:
    import h5py

ZYGO_MAGIC, ZYGO_HEADER_BYTES, ZYGO_NO_DATA = 0x881B036F, 834, 2147483640  # formats 2 and 3 add 1 and 2 to the first
ZYGO_COUNTS_PER_WAVE = (4096, 32768, 131072)
ZYGO_FIELDS = {
    "magic": (0, ">I"),
    "format": (4, ">H"),
    "header_bytes": (6, ">I"),
    "intensity_bytes": (60, ">I"),
    "columns": (68, ">H"),
    "rows": (70, ">H"),
    "phase_bytes": (72, ">I"),
    "comment": (80, "82s"),
    "scale": (164, ">f"),
    "wavelength_m": (168, ">f"),
    "obliquity": (176, ">f"),
    "pitch_m": (184, ">f"),
    "resolution": (218, ">H"),
    "inverted": (232, ">H"),  # Data Sign: the counts are the data negated
    "camera_columns": (234, ">H"),
    "camera_rows": (236, ">H"),
}
DFTFRINGE_OUTLINES = re.compile(r'\n[ "]*outside\W.{,1000}\n[ "]*DIAM\W', re.DOTALL)
_4D_NO_DATA = 1e38  # the largest 32-bit number marks a masked pixel
_WYKO_ENTRY = struct.Struct("<16shlH")  # of the directory: a block's name, type, length in bytes and flags
_WYKO_MAPS = (b"RAW DATA", b"RAW_DATA", b"OPD", b"Raw", b"SAMPLE_DATA")
_WYKO_SAMPLES = {2: ("<i2", 32766), 4: ("<f4", 1e38)}  # by their bytes: the type, and the least mark for no data


def read_zygo_dat(file: ImageFile) -> Pages:
    """MetroPro's binary file."""
    start = file.start(ZYGO_HEADER_BYTES)
    fields = {key: struct.unpack_from(kind, start, offset)[0] for key, (offset, kind) in ZYGO_FIELDS.items()}
    if 0 in (shape := (fields["rows"], fields["columns"])):
        raise Unreadable("holds no phase data", "save it from MetroPro after a measurement")
    counts = file.raw(fields["header_bytes"] + fields["intensity_bytes"], shape, ">i4", "YX").read()
    file.header, scale = in_title(fields["comment"].decode("latin-1")), fields["scale"]
    inverted = fields["inverted"] or (file.header and scale == 1)  # release 1.0 negated a wavefront, without the flag
    fringes = _zygo_fringes(counts, fields["resolution"], inverted)
    if file.header:  # a fringe is a wave of path, also where the file's factors make it a mirror's height
        return _zygo_map(file, fringes, 1, fields["wavelength_m"], fields["pitch_m"])
    return _zygo_map(file, fringes * (scale * fields["obliquity"]), scale, fields["wavelength_m"], fields["pitch_m"])


def _zygo_fringes(counts: Array, resolution: int, inverted: object) -> Array:
    return np.where(counts < ZYGO_NO_DATA, counts / ZYGO_COUNTS_PER_WAVE[resolution], np.nan) * (-1 if inverted else 1)


def _zygo_map(file: ImageFile, waves: Array, scale: float, wavelength_m: float, pitch_m: float) -> Pages:
    """A scale factor of 1 is that of a wavefront in single pass."""
    scales: MapHeader = {"wavelength_nm": wavelength_m * 1e9, "pitch_mm": pitch_m * 1e3 * (pitch_m < 1)}
    return file.as_map(waves, {"format": "Zygo MetroPro", "unit": "waves", "heights": bool(scale != 1), **scales})


def read_zygo_text(file: ImageFile) -> Pages:
    """Below one header, an .asc file has the camera's and then the phase's counts, and an .xyz file heights in µm."""
    head, *sections = re.split(r'(?m)^"?#[",;\t ]*$', file.text())
    lines = [line for line in head[head.index("Zygo") :].split("\n") if re.search(r"\w", line)]
    commas = not re.search(r"\d[\s;]+\d", lines[3])  # else a comma is a decimal mark
    fields = [list(map(number, words(line, commas))) for line in lines]
    # Comment, serial number and part number may be blank, so the line after them is known by its wavelength.
    optics = [at for at, line in enumerate(fields) if at > 3 and len(line) > 6 and 0 < line[2] < 1e-4]
    if not optics or len(fields[3]) != 4:
        raise Unreadable("lacks the header's line of sizes or that of the wavelength", "save it again")
    check_size(shape := (int(fields[3][3]), int(fields[3][2])))
    _, scale, wavelength_m, _, obliquity, _, pitch_m = fields[optics[0]][:7]
    if "XYZ" in lines[0]:
        numbers = np.array(words(re.sub(r"No\W*Data", "nan", sections[0]), commas), float)
        column, row, height_um = numbers.reshape(math.prod(shape), 3).T
        waves = np.full(shape, np.nan)
        waves[(row - row.min()).astype(int), (column - column.min()).astype(int)] = height_um * 1e-6 / wavelength_m
        # Mx may write the mark for no data as if it were a height.
        waves[waves > 0.999 * ZYGO_NO_DATA / max(ZYGO_COUNTS_PER_WAVE) * (scale * obliquity or 1)] = np.nan
    else:
        counts, options = np.array(words(sections[1], commas), float).reshape(shape), fields[optics[0] + 3]
        waves = _zygo_fringes(counts, int(options[0]), options[7:8] == [1]) * (scale * obliquity)
    return _zygo_map(file, waves, scale, wavelength_m, pitch_m)


def read_datx(file: ImageFile, root: "h5py.File") -> Pages | None:
    """Zygo's .datx; None for another HDF5 file."""

    def converter(axis: str, *defaults: float) -> tuple[str, list[float]]:
        """Its base unit and parameters. Some versions of Mx put a fourth field between them."""
        if (record := _attribute(surface, f"{axis} Converter")) is None:
            return "", list(defaults)
        parameters = record["Parameters" if "Parameters" in record.dtype.names else -1]
        return decoded(bytes(record[1])), [*parameters, *defaults[len(parameters) :]]

    if not hasattr(surfaces := root.get("Data/Surface"), "values"):
        if "MetaData" in root and "Data/Intensity" in root:
            raise Unreadable("holds no surface", "save it from Mx after a measurement")
        return None
    values = _values(surface := _only([*surfaces.values()]))
    values[values == _attribute(surface, "No Data", np.nan)] = np.nan
    # The converter repeats the plain attributes, which some versions leave out.
    unit, (_, wavelength_m, scale, obliquity, *_) = converter("Z", 0, 0, 0.5, 1)
    unit, wavelength_m = _attribute(surface, "Unit", unit), _attribute(surface, "Wavelength", wavelength_m)
    scale = _attribute(surface, "Interferometric Scale Factor", scale)
    if unit.lower() == "fringes":
        values, unit = values * scale * _attribute(surface, "Obliquity Factor", obliquity), "waves"
    pitches_m = [converter(axis, 0, 0)[1][1] for axis in "XY"]
    file.header = {"format": "Zygo Mx", "unit": unit}
    pages = _zygo_map(file, with_square_pixels(values, *pitches_m), scale, wavelength_m, min(pitches_m))
    if not wavelength_m and unit.lower() != "waves":
        del file.header["wavelength_nm"]
    return pages


def read_4d(file: ImageFile, root: "h5py.File") -> Pages | None:
    """Heights in waves, with the wedge factor applied, of 4Sight or of 4Sight Focus; None for another HDF5 file."""
    groups = [root[name] for name in root if re.fullmatch(r"measurement\d+|Measurement", name)]
    groups += [one for group in groups if hasattr(group, "values") for one in group.values()]
    if not (found := [one for one in groups if hasattr(one, "values") and {"genraw", "SurfaceInWaves"} & {*one}]):
        return None
    if raw := (measurement := _only(found)).get("genraw"):
        waves, file.remarks = _values(raw["data"]), [f"wavelength: {_attribute(raw, 'wavelength')}"]
        if pitch := re.fullmatch(r"([\d.eE+-]+) (\w+)", str(_attribute(raw, "xpix"))):
            file.header["pitch_mm"] = float(pitch[1]) * um_per(pitch[2]) / 1e3
    else:
        waves = _values(measurement["SurfaceInWaves/Data"])
        file.header["wavelength_nm"] = _attribute(measurement, "WavelengthInNanometers", 0)
    masked = mask[()] == 0 if getattr(mask := measurement.get("Detectormask"), "shape", ()) == waves.shape else False
    waves[(waves >= _4D_NO_DATA) | masked] = np.nan
    return file.as_map(waves, {"format": "4D", "unit": "waves", "heights": True})


def _only(measurements: list["h5py.HLObject"]) -> "h5py.HLObject":
    if len(measurements) != 1:
        raise Unreadable(f"holds {len(measurements)} measurements", "save the one that is meant, or their mean")
    return measurements[0]


def _values(dataset: "h5py.Dataset") -> Array:
    check_size(dataset.shape)
    return dataset[()].astype(float)


def _attribute(item: "h5py.HLObject", key: str, default: object = None) -> Any:
    value = np.ravel(item.attrs[key])[0] if key in item.attrs else default
    return decoded(value) if isinstance(value, bytes) else value


def read_thorlabs(file: ImageFile) -> Pages:
    """One of the file's sections has the map, below a line of x and beside a column of y."""
    head, _, section = file.text().replace('"', "").partition("*** WAVEFRONT ***")
    titles, found, table = section.partition("***")[0].partition("y / x [mm]")
    if not found:
        raise Unreadable("holds no table of the wavefront", "save it again, with the wavefront selected")
    cells = (line.split(table.lstrip(" ")[0]) for line in table.split("\n") if re.search(r"\d", line))
    x_mm, *rows = ([number(cell.replace(",", ".")) for cell in line] for line in cells)
    x_mm, rows = [x for x in x_mm if np.isfinite(x)], [row for row in rows if np.isfinite(row[0])]
    values = np.array([row[1 : len(x_mm) + 1] for row in sorted(rows, key=lambda row: -row[0])])[:, np.argsort(x_mm)]
    if (count := re.search(r"(?i)spots y\D*(\d+)", titles)) and int(count[1]) > len(rows):
        raise ValueError(f"{count[1]} rows are announced")
    file.remarks = re.findall("(?im)^.*(?:wavefront|wavelength|unit).*", head) + titles.split("\n")
    pitch_mm = abs(x_mm[-1] - x_mm[0]) / (len(x_mm) - 1)
    return file.as_map(values, {"format": "Thorlabs WFS", "pitch_mm": pitch_mm, "likely_units": ["um", "waves"]})


def read_dftfringe(file: ImageFile) -> Pages:
    """A mirror's wavefront in waves, a value a line, and then its outlines, whose rows count from the bottom."""
    body, outside, tail = (text := file.text()).rpartition("outside")
    commas = bool(re.search(r"(?m)ellipse,|^\d+,+$", text))  # a spreadsheet's separators, and no decimal marks
    columns, rows, *numbers = words(re.sub(r"\A(.*[^\W\d].*\n|\W*\n)*", "", body), commas)  # without titles
    waves = np.array(numbers, float).reshape(int(rows), int(columns))
    lines = filter(None, (words(line, commas) for line in (outside + tail).split("\n")))
    given = {key: [float(word) for word in rest if word != "ellipse"] for key, *rest in lines}
    up, right = np.ogrid[len(waves) - 1 : -1 : -1, : waves.shape[1]]
    (x, y, radius_px, *_), (diameter_mm,) = given["outside"], given["DIAM"]
    squeeze = given.get("ellipse_vertical_axis", [diameter_mm])[0] / diameter_mm
    waves[np.hypot(right - x, (up - y) / squeeze) > radius_px] = np.nan
    x, y, hole_px, *_ = given.get("obstruction", [0, 0, 0])
    waves[np.hypot(right - x, up - y) < hole_px] = np.nan
    file.header = {"wavelength_nm": given["Lambda"][0], "pitch_mm": diameter_mm / 2 / radius_px}
    return file.as_map(waves, {"format": "DFTFringe", "unit": "waves"})


def read_wyko(file: ImageFile) -> Pages:
    """Wyko's .opd: heights in waves, a column at a time from the bottom."""

    def stated(name: bytes, kind: str, default: float = 1.0) -> float:
        return struct.unpack_from(kind, blocks[name])[0] if name in blocks else default

    content, blocks = file.start(-1), {}
    end = 2 + _WYKO_ENTRY.unpack_from(content, 2)[2]
    for name, _, length, _ in _WYKO_ENTRY.iter_unpack(content[2 + _WYKO_ENTRY.size : end]):
        if length > 0:
            blocks[name.partition(b"\0")[0]], end = content[end : end + length], end + length
    if not (block := next(filter(None, map(blocks.get, _WYKO_MAPS)), None)):
        raise Unreadable("holds no heights", "save it from Vision after a measurement")
    columns, rows, sample_bytes = struct.unpack_from("<3H", block)
    dtype, no_data = _WYKO_SAMPLES[sample_bytes]
    counts = np.frombuffer(block, dtype, columns * rows, 6).reshape(columns, rows).T[::-1]
    waves, aspect = np.where(counts < no_data, counts / stated(b"Mult", "<H"), np.nan), stated(b"Aspect", "<f")
    pitch_mm = stated(b"Pixel_size", "<f", 0) * min(aspect, 1)
    file.header = {"wavelength_nm": stated(b"Wavelength", "<f", 0), "pitch_mm": pitch_mm}
    return file.as_map(with_square_pixels(waves, 1, aspect), {"format": "Wyko OPD", "unit": "waves", "heights": True})


def in_title(title: str) -> MapHeader:
    """What SROP says in a format's one line of text."""
    if not (found := re.search(r"(?m)^(SROP \S+) (\w+); (\w+)", title)):
        return {}
    header: MapHeader = {"program": found[1], "verdict": cast(Verdict, found[2]), "wrapped": found[3] == "wrapped"}
    if pitch := re.search(r"([\d.e-]+) mm/px", title):
        header["pitch_mm"] = float(pitch[1])
    return header | {"sign_verified": "sign verified" in title}


def with_square_pixels(values: Array, pitch_x: float, pitch_y: float) -> Array:
    """At the finer of the two pitches, if both are known."""
    from scipy.ndimage import zoom

    if not (pitch_x and pitch_y) or math.isclose(pitch_x, pitch_y, rel_tol=1e-3):
        return values
    factors = np.array([pitch_y, pitch_x]) / min(pitch_x, pitch_y)
    check_size(tuple(map(round, factors * values.shape)))
    return zoom(values, factors, order=0, mode="nearest", grid_mode=True)
