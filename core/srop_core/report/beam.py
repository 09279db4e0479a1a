"""A laser beam's figures, and any light's collimation, as text for the terminal, the report and the window."""

import math

from srop_core.optics.beam import ISO_PLANES, Axis, Estimate, listed
from srop_core.report.table import Column, Table
from srop_core.result import Result
from srop_core.settings import Setup
from srop_core.text import with_error

_AXIS_ROWS = {
    "m2": ("M²", 1),
    "waist_um": ("waist radius, µm", 1),
    "waist_at_um": ("waist at, mm", 1e-3),
    "rayleigh_um": ("Rayleigh length, mm", 1e-3),
    "divergence_mrad": ("full divergence, mrad", 1),
}
READOUT_COLUMNS = [  # of Live's log: a beam has those along x and y, and an aperture the others
    f"{key}{end}"
    for key in ("x_m2", "y_m2", "x_power_dpt", "y_power_dpt", "power_dpt", "x_divergence_mrad", "y_divergence_mrad")
    for end in ("", "_error")
]


def beam_columns(setup: Setup) -> list[str]:
    """Of a spreadsheet: the figures of a laser beam and of collimation that this setup gives, each with its error."""
    keys = [*Axis._fields] * setup.is_beam + ["radius_m", "power_dpt"] * bool(setup.analysis.focal_length_mm)
    axes = ("x_", "y_") if setup.is_beam else ("",)
    return [f"{axis}{key}{end}" for key in keys for axis in axes for end in ("", "_error")]


def beam_values(result: Result) -> dict[str, float | None]:
    """For `beam_columns`."""
    values = {
        f"{axis * bool(result.beam)}{key}": value
        for directions in (result.collimation, result.beam and result.beam.caustic.axes())
        if directions
        for key, pair in listed(directions).items()
        for axis, value in zip(("x_", "y_"), pair, strict=False)
    }
    return {key: values.get(key) for key in beam_columns(result.setup)}


def stated(estimate: Estimate, scale: float = 1.0) -> str:
    """With its error, in a unit of which `scale` make one of its own."""
    return with_error(scale * estimate.value, scale * estimate.error)


def axis_tables(result: Result) -> list[Table]:
    """The figures of ISO 11146 along x, y and the principal axes; and before the lens, if that is known."""
    assert result.beam

    def table(title: str, axes: dict[str, Axis]) -> Table:
        rows = [
            {"label": label} | {name: stated(getattr(axis, key), scale) for name, axis in axes.items()}
            for key, (label, scale) in _AXIS_ROWS.items()
        ]
        return Table(title, rows, [Column("", "{label}", left=True), *(Column(name, f"{{{name}}}") for name in axes)])

    angle_rad = result.beam.caustic.angle_rad.value
    caustics = {"The beam (ISO 11146)": result.beam.caustic, "Before the lens, from the lens": result.before_lens}
    return [
        table(title, dict(zip("xyuv", (*caustic.axes(), *caustic.axes(angle_rad)), strict=True)))
        for title, caustic in caustics.items()
        if caustic
    ]


def beam_rows(result: Result) -> list[tuple[str, str]]:
    """The labelled figures of a beam that are not in `axis_tables`."""
    beam = result.beam
    assert beam
    (apart_um, ellipticity), angle_rad = beam.caustic.asymmetry(), beam.caustic.angle_rad
    rows = [
        ("Axes", f"u lies {stated(angle_rad, 180 / math.pi)}° anticlockwise from x, and v across it"),
        ("Astigmatism", f"{stated(apart_um, 1e-3)} mm between the waists along u and v"),
        ("Ellipticity", f"{stated(ellipticity)}, of the waists"),
        *plane_rows(result),
    ]
    if not beam.fundamental_share:
        return [*rows, ("Wavefront", "none")]
    rms = Estimate(result.rms_rad, result.rms_error_rad or 0)
    radius = f"{1e3 * beam.map_half_angle_rad:.3g} mrad"
    if focal_length_mm := result.setup.analysis.focal_length_mm:
        radius += f", or {beam.map_half_angle_rad * focal_length_mm * result.setup.optics.index:.3g} mm at the lens"
    return [
        *rows,
        ("Wavefront", f"{stated(rms)} rad = {stated(rms, result.nm_per_rad)} nm RMS, weighted by intensity"),
        ("Zernike radius", f"{radius}, in the far field"),
        ("Strehl", with_error(result.strehl, result.strehl_error)),
        ("Fundamental", f"{stated(beam.fundamental_share, 100)} % of the light, the most for a single-mode fibre"),
    ]


def plane_rows(result: Result) -> list[tuple[str, str]]:
    """Whether a beam's planes are those that the standard asks for."""
    if not (beam := result.beam):
        return []
    count, next_um = len(set(beam.positions_um)), beam.caustic.next_position_um(beam.positions_um)
    if next_um is None:
        return [("Planes", f"{count}, which meet ISO 11146")]
    asked = f"ISO 11146 asks for {ISO_PLANES} within one Rayleigh length and {ISO_PLANES} beyond two"
    return [("Planes", f"{count}. {asked}: take the next at {round(next_um, -1):.0f} µm")]


def readouts(result: Result) -> list[str]:
    """Short lines for Live: a beam's M², and the collimation, each along x and then y."""
    lines = [f"M² {', '.join(stated(axis.m2) for axis in result.beam.caustic.axes())}"] if result.beam else []
    if found := result.collimation:
        radii = (
            f"{one.radius_m.value:+.3g}" if abs(one.power_dpt.value) > 2 * one.power_dpt.error else "∞" for one in found
        )
        lines.append(f"Power {', '.join(stated(one.power_dpt) for one in found)} dpt")
        lines.append(f"Radius {', '.join(radii)} m; {', '.join(stated(one.divergence_mrad) for one in found)} mrad")
    return lines


def collimation_rows(result: Result) -> list[tuple[str, str]]:
    """Of the light that enters the lens; none unless the lens is known."""
    if result.setup.analysis.focal_length_mm and not result.collimation:
        return [("Collimation", "needs the rail position of the lens's focal plane")]
    rows = []
    for name, (radius, power, divergence) in zip((" x", " y"), result.collimation, strict=False):
        curve = f"radius {stated(radius)} m, {'diverging' if power.value > 0 else 'converging'}"
        if abs(power.value) <= 2 * power.error:
            curve = f"flat, or a radius beyond {1 / (abs(power.value) + 2 * power.error + 1e-12):.3g} m"
        text = f"{curve}; {stated(power)} dpt; full divergence {stated(divergence)} mrad"
        rows.append(("Collimation" + name * bool(result.beam), text))
    return rows
