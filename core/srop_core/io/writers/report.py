"""The one-page PDF report."""

import logging
import math
import textwrap
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors, rc_context, style
from matplotlib.figure import Figure

from srop_core.arrays import Array
from srop_core.io.atomic import in_memory
from srop_core.io.text import one_line
from srop_core.io.writers.phase_map import PhaseMap
from srop_core.io.writers.tables import SIGN_UNVERIFIED, findings, main_terms, mm_digits, taken_out
from srop_core.optics import zernike
from srop_core.result import Result
from srop_core.settings import TABLES, Setup, specs
from srop_core.version import __version__

# Places are in millimetres from the top left corner of an A4 page; the content also fits on US Letter.
_PAGE_MM = (210, 297)
_LEFT, _RIGHT, _MIDDLE = 15, 195, 109
_LINE_MM = 3.4
_STYLE: dict[Any, Any] = {"font.size": 7, "text.parse_math": False, "pdf.fonttype": 42, "axes.linewidth": 0.5}
_VERDICT_COLOURS = {"good": "#13713f", "doubtful": "#875c00", "bad": "#bb2a20"}
_MOST_DEFECTS, _MOST_TERMS = 12, 12

logging.getLogger("fontTools").setLevel(logging.WARNING)


class _Page:
    def __init__(self) -> None:
        self.figure = Figure(figsize=(_PAGE_MM[0] / 25.4, _PAGE_MM[1] / 25.4))

    def text(self, x: float, y: float, text: str, **look: Any) -> None:
        self.figure.text(x / _PAGE_MM[0], 1 - y / _PAGE_MM[1], text, **look)

    def heading(self, x: float, y: float, text: str) -> None:
        self.text(x, y, text, weight="bold", size=8.5)

    def axes(self, x: float, y: float, width: float, height: float) -> Any:
        across, down = _PAGE_MM
        return self.figure.add_axes((x / across, 1 - (y + height) / down, width / across, height / down))

    def paragraphs(self, x: float, y: float, width_mm: float, most_lines: int, texts: list[str]) -> None:
        """Wrapped to the width. The type shrinks once to fit; what still does not is cut, and the page says so."""
        for size in 7, 5.5:
            room = int(most_lines * 7 / size)
            lines = [line for text in texts for line in _wrapped(one_line(text[:5000]), width_mm, size)]
            if len(lines) <= room:
                break
        if len(lines) > room:
            lines = [*lines[: room - 1], "… (cut to fit the page; the JSON export has all of it)"]
        for number, line in enumerate(lines):
            self.text(x, y + number * _LINE_MM * size / 7, line, size=size)

    def table(self, y: float, columns: dict[float, str], rows: list[list[str]], text_column: int) -> None:
        """Columns by their right edge, but for one of text, which is given by its left."""
        for number, row in enumerate([list(columns.values()), *rows]):
            for place, (x, cell) in enumerate(zip(columns, row, strict=True)):
                look = {"ha": "left" if place == text_column else "right", "color": "k" if number else "0.4"}
                self.text(x, y + number * _LINE_MM, cell, **look)


def pdf(phase: PhaseMap) -> bytes:
    with style.context("default"), rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # scripts that the font lacks show as boxes
        page, result = _Page(), phase.result
        _head(page, result, phase.options.source)
        _map(page, phase)
        _figures(page, phase)
        _frames(page, result)
        _terms(page, phase)
        _defects(page, result)
        page.heading(_LEFT, 236, "Setup")
        checked = " ".join(one.text for one in result.fitted if one.declared is not None)
        page.paragraphs(_LEFT, 240.5, 88, 11, [*_setup_lines(result.setup), checked])
        page.heading(_MIDDLE, 236, "Operator's note")
        page.paragraphs(_MIDDLE, 240.5, _RIGHT - _MIDDLE, 11, phase.options.note.splitlines()[:100] or ["None."])
        about = {"Title": f"Wavefront report: {result.verdict}", "Creator": f"SROP {__version__}"}
        return in_memory(page.figure.savefig, format="pdf", dpi=300, metadata=about)


def _wrapped(text: str, width_mm: float, size: float) -> list[str]:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    def too_wide(line: str) -> bool:
        points = text_to_path.get_text_width_height_descent(line, FontProperties(size=size), False)[0]
        return points * 25.4 / 72 > width_mm

    letters = int(width_mm * 5.4 / size)
    while any(map(too_wide, lines := textwrap.wrap(text, letters, subsequent_indent="  " * text.startswith("•")))):
        letters = int(letters * 0.9)
    return lines


def _head(page: _Page, result: Result, source: str) -> None:
    page.text(_LEFT, 18, "Wavefront report", size=16, weight="bold")
    page.text(
        _RIGHT, 18, f"SROP {__version__}, {datetime.now().astimezone():%Y-%m-%d %H:%M %z}", ha="right", color="0.4"
    )
    page.text(_LEFT, 27, f"Verdict: {result.verdict}", size=12, weight="bold", color=_VERDICT_COLOURS[result.verdict])
    name = one_line(source)
    page.text(_RIGHT, 27, name if len(name) <= 70 else "…" + name[-69:], ha="right")
    reasons = [reason.text for reason in findings(result)]
    page.paragraphs(_LEFT, 32, _RIGHT - _LEFT, 7, [f"• {text}" for text in reasons] or ["No check found a fault."])


def _map(page: _Page, phase: PhaseMap) -> None:
    result, unit = phase.result, phase.options.unit
    values, half_mm = phase.values(unit), len(phase.phase_rad) * result.pitch_mm / 2
    limit = math.pi * phase.per_rad(unit) if phase.wrapped else float(np.nanmax(abs(values))) or 1.0
    axes = page.axes(_LEFT + 11, 56, 78, 78)
    look = {"cmap": "twilight_shifted" if phase.wrapped else "RdBu_r", "vmin": -limit, "vmax": limit}
    image = axes.imshow(values, extent=(-half_mm, half_mm) * 2, interpolation="nearest", **look)
    axes.set(xlabel="x, mm", ylabel="y, mm", facecolor="0.85")
    for number, defect in enumerate(result.defects[:_MOST_DEFECTS], 1):
        axes.plot(defect.x_mm, defect.y_mm, "o", markersize=11, fillstyle="none", color="k", markeredgewidth=0.5)
        axes.annotate(str(number), (defect.x_mm, defect.y_mm), (5, 4), textcoords="offset points", size=6)
    label = f"{'wrapped ' * phase.wrapped}phase, {unit}; positive is a longer path"
    page.figure.colorbar(image, page.axes(106, 56, 3, 78), label=label)


def _figures(page: _Page, phase: PhaseMap) -> None:
    result, left = phase.result, 130
    page.heading(left, 58, "Without piston and tilt")
    rows = [
        [name, f"{rad:.3f}", f"{rad / math.tau:.4f}", f"{rad * result.nm_per_rad:.1f}"]
        for name, rad in (("RMS", result.rms_rad), ("PV", result.pv_rad))
    ]
    page.table(62.5, {left: "", 160: "rad", 178: "waves", _RIGHT: "nm"}, rows, 0)
    facts = [
        f"Strehl ratio {result.strehl:.3f}",
        f"Method {result.method}, {result.iterations} iterations, χ² {result.chi_squared:.3g}",
        f"Map: {taken_out(result)}.",
        "The sign was verified on this bench." if result.sign_verified else SIGN_UNVERIFIED,
    ]
    page.paragraphs(left, 74, _RIGHT - left, 8, facts)


def _frames(page: _Page, result: Result) -> None:
    count = len(result.measured_adu)
    shown = int(np.argmax(np.abs(result.setup.diversity.defocus[:count])))
    floor = float(np.median(result.model_adu[shown]))
    part = _round_the_spot(result.model_adu[shown] - floor)
    measured, model, used = (each[shown][part] for each in (result.measured_adu, result.model_adu, result.used))
    peak = max(float(np.nanmax(measured)) - floor, 1e-30)
    residual = np.where(used, measured - model, np.nan)
    limit = float(np.nanmax(abs(np.nan_to_num(residual)))) or 1.0
    light = {"cmap": "inferno", "norm": colors.LogNorm(1e-3, 1)}
    pictures = {
        "measured": (np.maximum((measured - floor) / peak, 1e-3), light),
        "model": (np.maximum((model - floor) / peak, 1e-3), light),
        "residual": (residual, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    }
    page.heading(130, 104, "Frame" + f" {shown}, of 0 to {count - 1}" * (count > 1))
    for place, (name, (values, look)) in enumerate(pictures.items()):
        axes = page.axes(130 + 22 * place, 106, 21, 21)
        axes.imshow(values, interpolation="nearest", **look)
        axes.set(xticks=[], yticks=[], xlabel=name, facecolor="0.85")
    page.text(130, 135, f"Three decades of light; residual ± {limit:.3g} ADU", color="0.4")


def _round_the_spot(light: Array) -> tuple[slice, ...]:
    """A square twice as wide as what has a hundredth of the peak, as far as the frame reaches."""
    lit = np.argwhere(~(light < light.max() / 100))
    half = max(int(np.ptp(lit, axis=0).max()), 8)
    return tuple(slice(max(0, middle - half), middle + half) for middle in (lit.min(0) + lit.max(0)) // 2)


def _terms(page: _Page, phase: PhaseMap) -> None:
    result, unit, ordering = phase.result, phase.options.unit, phase.options.ordering
    scale, name = phase.per_rad(unit), zernike.ORDERINGS[ordering]
    terms = sorted(result.zernike[3:], key=lambda term: zernike.number(term.noll, ordering))
    errors = [scale * (term.sigma_rad or 0) for term in terms]
    axes = page.axes(_LEFT + 11, 146, _RIGHT - _LEFT - 11, 24)
    axes.bar(
        range(len(terms)), [scale * term.rad for term in terms], color="#0b66c3", yerr=errors if any(errors) else None
    )
    axes.axhline(0, color="k", linewidth=0.5)
    ticks = range(0, len(terms), math.ceil(len(terms) / 36))
    axes.set_xticks(ticks, [zernike.number(terms[tick].noll, ordering) for tick in ticks])
    axes.set(xlabel=f"{name} number", ylabel=f"{unit} RMS")
    axes.margins(x=0.01)

    digits = 1 if unit == "nm" else 4
    rows = [
        [
            str(zernike.number(term.noll, ordering)),
            term.name,
            f"{scale * term.rad:+.{digits}f}",
            "" if term.sigma_rad is None else f"{scale * term.sigma_rad:.{digits + (unit == 'nm')}f}",
        ]
        for term in main_terms(result, _MOST_TERMS)
    ]
    page.heading(_LEFT, 185, f"Largest Zernike terms ({name})")
    page.table(189.5, {20: "no.", 23: "term", 82: f"{unit} RMS", 98: "±" * any(errors)}, rows, 1)


def _defects(page: _Page, result: Result) -> None:
    count, limit = len(result.defects), result.detection_limit_nm
    shown = f", the first {_MOST_DEFECTS} of {count}" * (count > _MOST_DEFECTS)
    page.heading(_MIDDLE, 185, f"Defects{shown}" + (f" (detection limit {limit:.2g} nm)" if limit else ""))
    if not count:
        page.text(_MIDDLE, 189.5, "None found." if result.defect_rad is not None else "This method lists none.")
        return
    digits = mm_digits(result)
    rows = [
        [
            str(number),
            one.kind,
            *(f"{mm:.{digits}f}" for mm in (one.x_mm, one.y_mm, one.size_mm)),
            f"{one.height_nm:+.0f}",
        ]
        for number, one in enumerate(result.defects[:_MOST_DEFECTS], 1)
    ]
    page.table(
        189.5, {114: "no.", 117: "kind", 143: "x, mm", 158: "y, mm", 175: "size, mm", _RIGHT: "height, nm"}, rows, 1
    )


def _setup_lines(setup: Setup) -> list[str]:
    """A line a table, with what was set and the few defaults that give the map its scale."""
    lines = []
    for name, values in setup.to_dict().items():
        if name not in TABLES:
            continue
        defaults = {key: getattr(TABLES[name], key) for key in values}
        entries = [
            f"{key} {_short(value, specs(TABLES[name])[key].kind)}"
            for key, value in values.items()
            if key in ("wavelength_nm", "diameter_mm", "diameter_px")
            or getattr(getattr(setup, name), key) != defaults[key]
        ]
        if entries:
            lines.append(f"{name.capitalize()}: {', '.join(entries)}")
    return lines


def _short(value: Any, kind: str) -> str:
    if kind == "file":
        return Path(value).name
    if kind == "terms":
        return " ".join(f"Z{noll} {rad:g}" for noll, rad in value.items())
    if isinstance(value, list):
        items = [f"{item:.5g}" for item in value]
        return "[" + ", ".join(items if len(items) < 6 else [*items[:2], "…", items[-1]]) + "]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
