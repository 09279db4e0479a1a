"""Phase maps for general programs: TIFF, NPZ, MAT, CSV, FITS and JSON."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from srop_core.arrays import Array
from srop_core.io.text import ascii_line, strict_json
from srop_core.io.writers.phase_map import PhaseMap

_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')


def tiff(phase: PhaseMap, path: Path) -> None:
    unit = phase.options.unit
    write_tiff(path, phase.values(unit), phase.about(unit), f"phase in {unit}, verdict {phase.result.verdict}")


def write_tiff(path: Path, values: Array, about: dict[str, Any], label: str) -> None:
    """In ImageJ's dialect, so that it shows the pixel size, the label and, under Show Info, the rest."""
    import tifffile

    metadata = {"axes": "YX", "unit": "mm", "Labels": [label], "Info": strict_json(about)}
    resolution = (1 / about["pitch_mm"],) * 2
    tifffile.imwrite(path, values.astype(np.float32), imagej=True, resolution=resolution, metadata=metadata)


def npz(phase: PhaseMap, path: Path) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **_variables(phase))


def mat(phase: PhaseMap, path: Path) -> None:
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, _variables(phase), do_compression=True, oned_as="column")


def csv(phase: PhaseMap, path: Path) -> None:
    unit = phase.options.unit
    with path.open("w", encoding="ascii", newline="") as file:
        file.writelines(f"# {line}\n" for line in comment_lines(phase.about(unit)))
        np.savetxt(file, phase.values(unit), fmt="%.7g", delimiter=",")


def fits(phase: PhaseMap, path: Path) -> None:
    from astropy.io import fits

    result, values = phase.result, phase.values("meter")[::-1]
    opd, mask = fits.PrimaryHDU(np.nan_to_num(values)), fits.ImageHDU(np.isfinite(values).astype(float), name="MASK")
    for header in opd.header, mask.header:
        header["PIXELSCL"] = result.pitch_mm * 1e-3, "m/px"
        header["ROWORDER"] = "BOTTOM-UP", "y rises with the row number"
    about = phase.about("meter") | {"axes": "first row at the bottom; x to the right and y up"}
    opd.header["BUNIT"] = "meter", "optical path; positive is longer"
    opd.header["WAVELEN"] = about["wavelength_nm"] * 1e-9, "m"
    opd.header["WRAPPED"] = phase.wrapped
    opd.header["VERDICT"] = result.verdict
    opd.header["CREATOR"] = about["program"]
    opd.header["LONGSTRN"] = "OGIP 1.0"
    # Escaped, these marks cannot be misread where the value is split over cards.
    opd.header["SROP"] = strict_json(about).replace("'", r"\u0027").replace("&", r"\u0026").replace("/", r"\u002f")
    for text in about["reasons"]:
        opd.header["COMMENT"] = ascii_line(text)
    with path.open("wb") as file:
        fits.HDUList([opd, mask]).writeto(file)


def json(phase: PhaseMap, path: Path) -> None:
    path.write_text(strict_json(phase.result.to_dict() | {"note": phase.options.note}, indent=2) + "\n", "ascii")


def comment_lines(about: dict[str, Any]) -> list[str]:
    """`key: JSON` lines in ASCII. Nothing in them starts a new line, or a cell that a spreadsheet would run."""

    def escaped(string: re.Match[str]) -> str:
        return re.sub(r"[,;](?= *[-+=@\\])", lambda mark: f"\\u{ord(mark[0]):04x}", string[0])

    return [f"{key}: {_STRING.sub(escaped, strict_json(value))}" for key, value in about.items()]


def _variables(phase: PhaseMap) -> dict[str, Any]:
    result, unit = phase.result, phase.options.unit
    variables = {
        "phase_rad": phase.phase_rad,
        "amplitude": result.amplitude,
        "zernike_noll_rad": np.array([term.rad for term in result.zernike]),
        "wavelength_nm": result.setup.optics.wavelength_nm,
        "pitch_mm": result.pitch_mm,
        "wrapped": phase.wrapped,
        "verdict": result.verdict,
        "srop": strict_json(phase.about("rad")),
    }
    if result.defect_rad is not None:
        variables["defect_rad"] = result.defect_rad
    return variables | {f"phase_{unit}": phase.values(unit).astype(np.float32)}
