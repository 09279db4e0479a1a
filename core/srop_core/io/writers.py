"""A function for each export format, from a `PhaseMap` to the file's bytes. `export.FORMATS` lists them."""

import math
import re
import struct
import textwrap

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, in_memory, write_whole
from srop_core.io.images import imagej_tiff, open_frames
from srop_core.io.maps import PATH_SIGNS
from srop_core.io.phase_map import PhaseMap, Slm
from srop_core.io.readers import design_programs, instruments
from srop_core.optics.grid import filled, unwrapped
from srop_core.report.wording import result_json
from srop_core.settings import Setup
from srop_core.text import ascii_line, strict_json
from srop_core.version import __version__

_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_INT_LIMIT, _INT_NO_DATA = 32767, -32768
_COMMENT = textwrap.TextWrapper(78, "! ", "!   ", break_long_words=False, break_on_hyphens=False)


def tiff(phase: PhaseMap) -> bytes:
    unit, result = phase.options.unit, phase.result
    shown = {"vunit": unit, "verdict": result.verdict, "Labels": [f"phase in {unit}, verdict {result.verdict}"]}
    return imagej_tiff(phase.values(unit).astype(np.float32), phase.header(unit), result.pitch_mm, "mm", **shown)


def save_phase_rad(path: PathLike, phase_rad: Array, setup: Setup) -> None:
    """A map that is no result, such as the truth of a simulation, as a TIFF."""
    pitch_mm = setup.pupil.span_mm / setup.pupil.diameter_px
    header = {"program": f"SROP {__version__}", "unit": "rad", "wavelength_nm": setup.optics.wavelength_nm}
    header |= {"pitch_mm": pitch_mm, "setup": setup.to_dict()}
    write_whole(path, imagej_tiff(phase_rad.astype(np.float32), header, pitch_mm, "mm", vunit="rad"))


def object_tiff(phase: PhaseMap) -> bytes:
    """On the camera's pixels. Its header has a key of its own, so that it is never taken for a phase map."""
    result, header = phase.result, phase.header("ADU")
    if result.object_adu is None:
        raise InputError("This result holds no restored object: solve the scene's frames again.")
    kept = ("program", "unit", "sign_verified", "verdict", "error_rad", "reasons", "source", "note", "setup")
    info = {"restored_object": {key: header[key] for key in kept} | {"origin_px": result.origin_px}}
    label = f"restored object, verdict {result.verdict}"
    return imagej_tiff(result.object_adu.astype(np.float32), info, None, "", Labels=[label])


def npz(phase: PhaseMap) -> bytes:
    return in_memory(np.savez_compressed, **_variables(phase))


def mat(phase: PhaseMap) -> bytes:
    from scipy.io import savemat

    return in_memory(savemat, _variables(phase), do_compression=True, oned_as="column")


def csv(phase: PhaseMap) -> bytes:
    """The header goes into comment lines."""
    unit = phase.options.unit
    comments = "\n".join(_comment_lines(phase.header(unit)))
    return in_memory(np.savetxt, phase.values(unit), fmt="%.7g", delimiter=",", header=comments)


def fits(phase: PhaseMap) -> bytes:
    """Optical path in metres, bottom row first, with the cards and the mask that poppy reads."""
    from astropy.io import fits

    result, values = phase.result, phase.values("meter")[::-1]
    opd, mask = fits.PrimaryHDU(np.nan_to_num(values)), fits.ImageHDU(np.isfinite(values).astype(float), name="MASK")
    for cards in opd.header, mask.header:
        cards["PIXELSCL"] = result.pitch_mm * 1e-3, "m/px"
        cards["PUPLSCAL"] = result.pitch_mm * 1e-3, "m/px; tells poppy that this is a pupil"
        cards["ROWORDER"] = "BOTTOM-UP", "y rises with the row number"
    header = phase.header("meter") | {"axes": "first row at the bottom; x to the right and y up"}
    opd.header["BUNIT"] = "meter", "optical path; positive is longer"
    opd.header["WAVELEN"] = result.setup.optics.wavelength_nm * 1e-9, "m"
    opd.header["WRAPPED"] = phase.wrapped
    opd.header["VERDICT"] = result.verdict
    opd.header["CREATOR"] = header["program"]
    opd.header["LONGSTRN"] = "OGIP 1.0"
    # Escaped, these marks cannot be misread where the value is split over cards.
    opd.header["SROP"] = strict_json(header).replace("'", r"\u0027").replace("&", r"\u0026").replace("/", r"\u002f")
    for reason in result.reasons:
        opd.header["COMMENT"] = ascii_line(reason.text)
    return in_memory(fits.HDUList([opd, mask]).writeto)


def json(phase: PhaseMap) -> bytes:
    content = result_json(phase.result) | {"source": phase.options.source, "note": phase.options.note}
    return (strict_json(content, indent=2) + "\n").encode()


def _comment_lines(header: dict[str, object]) -> list[str]:
    """`key: JSON` lines in ASCII. Nothing in them starts a new line, or a cell that a spreadsheet would run."""

    def escaped(string: re.Match[str]) -> str:
        return re.sub(r"[,;](?= *[-+=@\\])", lambda mark: f"\\u{ord(mark[0]):04x}", string[0])

    return [f"{key}: {_STRING.sub(escaped, strict_json(value))}" for key, value in header.items()]


def _variables(phase: PhaseMap) -> dict[str, object]:
    result, unit = phase.result, phase.options.unit
    variables = {
        "phase_rad": phase.phase_rad,
        "amplitude": result.amplitude,
        "zernike_noll_rad": np.array([term.rad for term in result.zernike]),
        "wavelength_nm": result.setup.optics.wavelength_nm,
        "pitch_mm": result.pitch_mm,
        "wrapped": phase.wrapped,
        "verdict": result.verdict,
        "srop": strict_json(phase.header("rad")),
    }
    if beam := result.beam:
        fields, pitch_um = beam.fields(beam.waist_at_um, 256, 5)
        variables.update(fields=fields.astype(np.complex64), field_pitch_um=pitch_um, field_at_um=beam.waist_at_um)
    maps = {key: getattr(result, key) for key in ("defect_rad", "surface_nm", "spread_rad")}
    variables |= {key: values for key, values in maps.items() if values is not None}
    return variables | {f"phase_{unit}": phase.values(unit).astype(np.float32)}


def pdf(phase: PhaseMap) -> bytes:
    from srop_core.report.wavefront import wavefront_pdf

    how = phase.options
    return wavefront_pdf(phase.result, phase.phase_rad, phase.wrapped, how.unit, how.ordering, how.source, how.note)


def zemax(phase: PhaseMap) -> bytes:
    """Points without data repeat their nearest neighbour, so that the spline does not ring at the rim."""
    values, pitch_mm = phase.values("rad"), phase.result.pitch_mm
    lines = [f"{values.shape[1]} {values.shape[0]} {pitch_mm:.10g} {pitch_mm:.10g} 0 0 0"]
    # Above the points, so that no copy that is cut short can pass for a whole one without a verdict.
    for key, value in phase.header("rad").items():
        lines += _COMMENT.wrap(f"{key}: {strict_json(value)}")
    lines += (
        f"{rad:.7g} 0 0 0 {int(out)}" for rad, out in zip(filled(values).flat, np.isnan(values).flat, strict=True)
    )
    return "\r\n".join([*lines, ""]).encode("ascii")


def zygo(phase: PhaseMap) -> bytes:
    """The wavefront, or a mirror's heights, as an interferometer gives them.

    A wavefront is stored inverted and flagged so, which leaves the path itself to readers that ignore the flag.
    """
    result, resolution = phase.result, 1
    path_per_height = result.setup.analysis.path_per_height
    sign = PATH_SIGNS["Zygo MetroPro"] if path_per_height else 1
    counts = np.rint(sign * phase.values("waves") * instruments.ZYGO_COUNTS_PER_WAVE[resolution])
    data = np.where(np.isfinite(counts), counts, instruments.ZYGO_NO_DATA).astype(">i4")
    rows, columns = data.shape
    fields = {
        "magic": instruments.ZYGO_MAGIC,
        "format": 1,
        "header_bytes": instruments.ZYGO_HEADER_BYTES,
        "columns": columns,
        "rows": rows,
        "phase_bytes": data.nbytes,
        "comment": _title(phase).encode("ascii"),
        "scale": 0.5 if path_per_height else 1.0,
        "wavelength_m": result.setup.optics.wavelength_nm * 1e-9,
        "obliquity": 2 / path_per_height if path_per_height else 1.0,
        "pitch_m": result.pitch_mm * 1e-3,
        "resolution": resolution,
        "inverted": sign != PATH_SIGNS["Zygo MetroPro"],
        "camera_columns": columns,
        "camera_rows": rows,
    }
    head = bytearray(instruments.ZYGO_HEADER_BYTES)
    for key, (offset, kind) in instruments.ZYGO_FIELDS.items():
        struct.pack_into(kind, head, offset, fields.get(key, 0))
    return bytes(head) + data.tobytes()


def code_v(phase: PhaseMap) -> bytes:
    """A grid of 16-bit counts, scaled to their full range."""
    waves = PATH_SIGNS["CODE V INT"] * phase.values("waves")
    counts_per_wave = max(1, math.floor(_INT_LIMIT / max(np.nanmax(abs(waves)), 0.01)))
    counts = np.where(np.isfinite(waves), np.rint(waves * counts_per_wave), _INT_NO_DATA).astype(int).ravel()
    wavelength_um = phase.result.setup.optics.wavelength_nm / 1e3
    grid = f"GRD {waves.shape[1]} {waves.shape[0]} WFR WVL {wavelength_um:.8g} SSZ {counts_per_wave} NDA {_INT_NO_DATA}"
    lines = (" ".join(map(str, counts[start : start + 10])) for start in range(0, len(counts), 10))
    return "\r\n".join([_title(phase, design_programs.CODE_V_MARK), grid, *lines, ""]).encode("ascii")


def _title(phase: PhaseMap, *marks: str) -> str:
    """The most that fits in the one line of text that these formats have."""
    result = phase.result
    removed = ",".join(map(str, result.removed_noll))
    parts = [
        f"SROP {__version__} {result.verdict}",
        "wrapped" if phase.wrapped else "unwrapped",
        *marks,
        "sign verified" if result.sign_verified else "sign unverified",
        f"{result.pitch_mm:.5g} mm/px",
        *([f"less Z{removed}"] if removed else []),
    ]
    title = "; ".join(parts)
    return title if len(title) <= 80 else title[:77] + "..."


def bmp(phase: PhaseMap) -> bytes:
    from PIL import Image

    return in_memory(Image.fromarray(correction(phase)).save, "BMP")


def png(phase: PhaseMap) -> bytes:
    from PIL import Image, PngImagePlugin

    text = PngImagePlugin.PngInfo()
    text.add_text("SROP", strict_json(slm_header(phase)))
    return in_memory(Image.fromarray(correction(phase)).save, "PNG", pnginfo=text)


def slm_header(phase: PhaseMap) -> dict[str, object]:
    """With the panel's settings, which `record_of` reads back."""
    header = phase.header("grey levels") | {"sign": "the correction: the measured phase negated"}
    return header | {"slm": vars(phase.options.slm)}


def correction(phase: PhaseMap) -> Array:
    """Grey levels at the panel's size. Outside the pupil they are those of the pattern shown, or 0."""
    from scipy.ndimage import map_coordinates

    slm, result = phase.options.slm, phase.result
    x, y = _pupil_coordinates(slm)
    near = np.hypot(x, y) <= 1 if result.setup.pupil.shape in ("circle", "beam") else np.maximum(abs(x), abs(y)) <= 1
    middle, radius_px = (len(result.phase_rad) - 1) / 2, result.setup.pupil.diameter_px / 2
    places = [middle - y[near] * radius_px, middle + x[near] * radius_px]

    # Interpolating across a 2π step would draw a false ramp, so a map that stays wrapped is not interpolated.
    smooth = unwrapped(result.phase_rad) if result.wrapped else result.phase_rad
    source = filled(result.phase_rad if smooth is None else smooth)
    measured_rad = map_coordinates(source, places, order=0 if smooth is None else 1, mode="nearest")
    lit = map_coordinates(np.isfinite(result.phase_rad).astype(np.float32), places, order=1, mode="nearest") > 0

    levels = _base(slm)
    change = (1 if slm.invert else -1) * slm.gain * measured_rad * slm.grey_2pi / math.tau
    corrected = np.rint((levels[near] + change) % slm.grey_2pi)
    levels[near] = np.where(lit, np.where(corrected >= slm.grey_2pi, 0, corrected), levels[near])
    return levels


def _pupil_coordinates(slm: Slm) -> tuple[Array, Array]:
    """The point of the map, in pupil radii with y up, that each pixel of the panel shows."""
    column = (slm.width_px - 1) / 2 if slm.centre_x_px is None else slm.centre_x_px
    row = (slm.height_px - 1) / 2 if slm.centre_y_px is None else slm.centre_y_px
    if column > slm.width_px - 1 or row > slm.height_px - 1:
        raise InputError(
            f"The pupil's centre is off the {slm.width_px} × {slm.height_px} panel: correct centre_x_px or centre_y_px."
        )
    radius = slm.radius_px or min(slm.width_px, slm.height_px) / 2
    right = ((np.arange(slm.width_px) - column) / radius).astype(np.float32)[None, :]
    up = ((row - np.arange(slm.height_px)) / radius).astype(np.float32)[:, None]
    cosine, sine = math.cos(math.radians(slm.rotation_deg)), math.sin(math.radians(slm.rotation_deg))
    x, y = cosine * right + sine * up, cosine * up - sine * right
    return -x if slm.flip_x else x, -y if slm.flip_y else y


def _base(slm: Slm) -> Array:
    if slm.base_file is None:
        return np.zeros((slm.height_px, slm.width_px), np.uint8)
    with open_frames(slm.base_file) as stack:
        if stack.shape != (1, slm.height_px, slm.width_px) or stack.dtype != np.uint8:
            raise InputError(
                f"base_file: {slm.base_file} is not one 8-bit image of {slm.width_px} × {slm.height_px} pixels: "
                "give the bitmap that the panel showed."
            )
        return stack.read()[0]
