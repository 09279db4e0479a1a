"""A field in words, rows and glyphs, the same for the command line, the window and the report."""

import cmath
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from srop_core.analysis.field import CLEAR_SIGMAS, Field, FieldSpot, Law, Node, SetAside
from srop_core.arrays import Array
from srop_core.optics.beam import Estimate
from srop_core.report.table import Column, Row, Table
from srop_core.text import with_error

_TOO_FEW = "not known: it needs more spots, spread over the field"
_FIGURES = "conformity", "rms_rad", "pv_rad", "strehl", "error_rad", "focal_shift_um"
_MOST_NUMBERED = 80  # more numbers would hide the picture
_LONGEST = 0.55  # of the mean distance between spots
_BARB = 0.28 * np.exp(0.85j * np.pi)  # against its arrow
_LEAST_RAD = 0.05  # smaller terms are not blown up to full length


class FieldQuantity(NamedTuple):
    """What a map of the field can show of each spot."""

    title: str
    of: Callable[[FieldSpot], float]


QUANTITIES = {
    "rms": FieldQuantity("RMS", lambda spot: spot.result.rms_rad),
    "strehl": FieldQuantity("Strehl", lambda spot: spot.result.strehl),
    "focus": FieldQuantity("Focus", lambda spot: spot.focus),
}


def focus_unit(field: Field) -> str:
    """That of each spot's `focus`."""
    return "µm" if all(spot.result.focal_shift_um is not None for spot in field.spots) else "rad"


def tally(field: Field) -> str:
    """How many spots were solved and set aside, and the field's outcome."""
    verdicts, codes = Counter(spot.result.verdict for spot in field.spots), Counter(s.code for s in field.set_aside)
    text = f"{len(field.spots)} of {len(field.spots) + len(field.set_aside)} spots solved"
    text += f" ({', '.join(f'{count} {name}' for name, count in verdicts.most_common())})" * bool(verdicts)
    text += f"; set aside: {', '.join(f'{count} {code}' for code, count in codes.most_common())}" * bool(codes) + "."
    text += " Each is at its own best focus." * any(spot.result.at_best_focus for spot in field.spots)
    if outcome := field.conformity:
        text += f" The field: {outcome.upper()}." + " A spot set aside cannot pass." * bool(codes and outcome != "fail")
    return text


def alignment_rows(field: Field, per_rad: float = 1.0, unit: str = "rad") -> list[tuple[str, str]]:
    """A label and a text for each trend over the field, with phases times `per_rad`."""
    trends, (rows, columns) = field.trends, field.frame.shape

    def place(node: Node) -> str:
        outside = ", outside the frame" * (not (0 <= node.row < rows and 0 <= node.column < columns))
        return f"row {node.row:z.0f}, column {node.column:z.0f} (± {math.ceil(node.error_px)} px{outside})"

    def phase(rad: Estimate, sign: str = "+") -> str:
        return with_error(per_rad * rad.value, per_rad * rad.error, unit, sign=sign)

    def zeros(law: Law | None, nodes: list[Node]) -> str:
        if law is None:
            return _TOO_FEW
        return "at " + " and at ".join(map(place, nodes)) if nodes else "nowhere in particular: it hardly changes"

    tilt, curvature, factors = _TOO_FEW, _TOO_FEW, trends.focus.factors if trends.focus else {}
    if trends.tilt_x_mrad and trends.tilt_y_mrad:
        right, up = (with_error(*one, "mrad", sign="+") for one in (trends.tilt_x_mrad, trends.tilt_y_mrad))
        tilt = f"{right} to the right, {up} upwards"
    elif factors:
        tilt = f"{phase(factors['x'])} to the right, {phase(factors['y'])} upwards, a half diagonal"
    if bend := trends.curvature_per_mm:
        side, clear = "away from" if bend.value > 0 else "towards", abs(bend.value) > CLEAR_SIGMAS * bend.error
        curvature = with_error(*bend, "/mm", sign="+")
        curvature += f": radius {abs(1 / bend.value):.3g} mm, edges {side} the lens" if clear else ": flat"
    elif "r2" in factors:
        curvature = f"{phase(factors['r2'])} at a corner"
    found = [
        ("Sensor tilt", tilt),
        ("Field curvature", curvature),
        ("Coma vanishes", zeros(trends.coma, [trends.coma_node] if trends.coma_node else [])),
        ("Astigmatism vanishes", zeros(trends.astigmatism, list(trends.astigmatism_nodes))),
    ]
    for name, law in ("Coma", trends.coma), ("Astigmatism", trends.astigmatism):
        if law:
            one, other = law.factors["1"], law.factors["i"]
            size = phase(Estimate(math.hypot(one.value, other.value), max(one.error, other.error)), sign="")
            found.append((f"{name} at centre", f"{size}; the fit leaves {per_rad * law.residual:.2g} {unit}"))
    return found + ([("Spherical", phase(trends.spherical.factors["1"]))] if trends.spherical else [])


def findings(field: Field) -> list[str]:
    """Each spot's main finding, once for all the spots that share it."""
    numbers: dict[str, list[str]] = {}
    for row in spot_table(field).rows:
        numbers.setdefault(row["reason"], []).append(str(row["number"]))
    return [f"Spot{'s' * (len(which) > 1)} {', '.join(which)}: {text}" for text, which in numbers.items() if text]


def _row(spot: FieldSpot | SetAside, field: Field) -> Row:
    place = {"number": spot.number, "row": spot.row, "column": spot.column}
    if isinstance(spot, SetAside):
        return {**place, "verdict": spot.code, "reason": spot.text, "conformity": field.conformity and "undecided"}
    result, coma, astigmatism = spot.result, spot.coma_rad, spot.astigmatism_rad
    return {
        **place,
        "verdict": result.verdict,
        "reason": result.faults[0].text if result.faults else "",
        **{key: getattr(result, key) for key in _FIGURES},
        "coma_rad": abs(coma),
        "coma_deg": math.degrees(cmath.phase(coma)) % 360,
        "astigmatism_rad": abs(astigmatism),
        "astigmatism_deg": math.degrees(cmath.phase(astigmatism)) / 2 % 180,
        **{f"noll_{term.noll}_rad": term.rad for term in result.zernike[3:]},
        "at_best_focus": result.at_best_focus,
        "focus": spot.focus,
    }


def spot_table(field: Field, per_rad: float = 1.0) -> Table:
    """A row for every spot, with phases shown times `per_rad`. One that was set aside has a reason and no figures."""
    rows, digits = [_row(spot, field) for spot in field.numbered], max(0, 3 - round(math.log10(per_rad)))

    def phase(title: str, key: str) -> Column:
        return Column(f"{title}, rad", lambda row: f"{per_rad * row[key]:.{digits}f}" if key in row else "")

    def verdict(row: Row) -> str:
        return row["verdict"] + f", {row['conformity']}" * bool(row["conformity"] and "strehl" in row)

    columns = (
        *(Column("no.", "{number}"), Column("row", "{row:.0f}"), Column("column", "{column:.0f}")),
        *(phase("RMS", "rms_rad"), Column("Strehl", "{strehl:.3f}")),
        Column(f"focus, {focus_unit(field)}", "{focus:+z.3g}"),
        *(phase("coma", "coma_rad"), phase("astig.", "astigmatism_rad"), Column("verdict", verdict, left=True)),
    )
    return Table("Spots", rows, columns, [key for key in max(rows, key=len) if key != "focus"])


def labelled(field: Field) -> list[FieldSpot | SetAside]:
    """The spots whose numbers are drawn."""
    return field.numbered if len(field.numbered) <= _MOST_NUMBERED else []


class Glyphs(NamedTuple):
    """Coma as arrows and astigmatism as bars, in pixels. Strokes are (count, 2 ends, column and row)."""

    arrows: Array
    bars: Array
    px_per_rad: float
    marks: tuple[Sequence[SetAside | Node], ...]  # what was set aside, the node of coma, those of astigmatism


def glyphs(field: Field) -> Glyphs:
    """Of the spots that are not bad. Both point where the phase is highest, and share one scale."""
    spots, trends = field.usable, field.trends
    at = np.array([complex(spot.column, -spot.row) for spot in spots], complex)
    coma = np.array([spot.coma_rad for spot in spots], complex)
    astigmatism = np.array([spot.astigmatism_rad for spot in spots], complex)
    largest_rad = abs(np.r_[coma, astigmatism]).max(initial=_LEAST_RAD)
    scale = _LONGEST * math.sqrt(field.frame.size / max(len(spots), 9)) / largest_rad
    tips, half = at + scale * coma, scale * abs(astigmatism) * np.exp(0.5j * np.angle(astigmatism)) / 2

    def strokes(starts: Array, ends: Array) -> Array:
        both = np.stack([starts, ends], 1)
        return np.stack([both.real, -both.imag], 2)

    barbs = np.r_[tips + scale * coma * _BARB, tips + scale * coma * _BARB.conjugate()]
    marks = field.set_aside, [trends.coma_node] if trends.coma_node else [], trends.astigmatism_nodes
    return Glyphs(strokes(np.r_[at, barbs], np.tile(tips, 3)), strokes(at - half, at + half), float(scale), marks)
