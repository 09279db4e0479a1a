"""A result's PDF report: what is signed comes first, and the evidence follows."""

import math
from dataclasses import replace

import numpy as np
from matplotlib import colors, style
from matplotlib.axes import Axes
from reportlab.platypus import Flowable, PageBreak

from srop_core.analysis import imaging
from srop_core.analysis.part import area_outlines_mm
from srop_core.analysis.quality import terms_in
from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.beam import Beam
from srop_core.report import pdf, wording
from srop_core.report.beam import axis_tables
from srop_core.report.pdf import BLUE, GREY, OUTCOME_COLOURS, grid, heading, paragraph
from srop_core.result import Result

_SOUNDNESS = {
    "good": ("sound", "black"),
    "doubtful": ("doubtful", OUTCOME_COLOURS["undecided"]),
    "bad": ("not to be trusted", OUTCOME_COLOURS["fail"]),
}
_MOST_MARKED, _MOST_TERMS = 40, 10  # more marks would hide the map


@style.context(pdf.PLOT_STYLE, after_reset=True)
def wavefront_pdf(
    result: Result, phase_rad: Array, wrapped: bool, unit: str, ordering: str, source: str, note: str
) -> bytes:
    """`phase_rad` is the result's map as it is to be drawn, `wrapped` or not. `source` names the frames."""
    setup, defects, segments = result.setup, wording.defect_table(result), wording.segment_table(result)
    checked = " ".join(one.text for one in result.fitted if one.declared is not None)
    if beam := result.beam:
        figures = [part for table in axis_tables(result) for part in grid(table)]
        figures += [*grid(replace(wording.figure_table(result), title="Shape and wavefront")), _caustic(beam)]
        evidence = [_maps(result, phase_rad, wrapped, unit), *_terms(result, unit, ordering)] if beam.coherent else []
    else:
        figures = grid(replace(wording.figure_table(result), title="Figures, without piston and tilt"))
        figures.append(_maps(result, phase_rad, wrapped, unit))
        evidence = [*grid(defects), *(grid(segments) if segments.rows else [])]
        evidence += [*_terms(result, unit, ordering), *_image(result)]
    story = [
        *_outcome(result),
        *_measurement(result),
        *figures,
        *([heading("Operator's note"), *map(paragraph, note.splitlines())] if note.strip() else []),
        paragraph(f"Date {'_' * 32} Signature {'_' * 52}", GREY, spaceBefore=20),
        PageBreak(),
        *evidence,
        *(_frames(result) if result.measured_adu.size else []),
        heading("Setup"),
        *map(paragraph, [*wording.setup_lines(setup), checked]),
    ]
    facts = {"Wavelength": f"{setup.optics.wavelength_nm:g} nm", "Calibration": wording.calibration_text(result)}
    return pdf.document("Laser beam report" if beam else "Wavefront report", setup.part, source, facts, story)


def _outcome(result: Result) -> list[Flowable]:
    if result.conformity is None:
        return [heading("Part: not judged, as no limits were set", GREY, 12)]
    text = f"Part: {result.conformity.upper()}. It {wording.OUTCOMES[result.conformity]}."
    return [
        heading(text, OUTCOME_COLOURS[result.conformity], 12),
        *grid(wording.limit_table(result)),
        *pdf.bullets(wording.undecided_lines(result)),
        paragraph(wording.DECISION_RULE, GREY),
    ]


def _measurement(result: Result) -> list[Flowable]:
    word, colour = _SOUNDNESS[result.verdict]
    return [
        heading(f"Measurement: {word}", colour),
        *pdf.bullets(wording.findings(result) or ["No check found a fault."]),
        paragraph(f"The verdict, {result.verdict}, is on the measurement. It says nothing of the part.", GREY),
    ]


def _caustic(beam: Beam) -> Flowable:
    """With the beam at its waist."""
    figure, (light, _, pitch_um) = pdf.new_figure(55), beam.view(beam.waist_at_um)
    plot, spot = figure.subplots(1, 2, width_ratios=(2, 1))
    z_um, half_um = np.linspace(beam.positions_um.min(), beam.positions_um.max(), 200), len(light) * pitch_um / 2
    for at, (name, colour) in enumerate((("x", BLUE), ("y", pdf.ORANGE))):
        plot.plot(z_um / 1e3, beam.caustic.radius_um(z_um, at * math.pi / 2), color=colour, linewidth=1, label=name)
        plot.errorbar(beam.positions_um / 1e3, beam.radii_um[:, at], beam.radius_errors_um[:, at], fmt=".", c=colour)
    plot.set(title="Caustic", xlabel="rail position, mm", ylabel="radius, µm", ylim=0)
    plot.legend(frameon=False)
    spot.imshow(light, "inferno", extent=(-half_um, half_um, -half_um, half_um))
    spot.set(title="Fitted intensity at the waist", xlabel="x, µm", ylabel="y, µm")
    return pdf.picture(figure)


def _maps(result: Result, phase_rad: Array, wrapped: bool, unit: str) -> Flowable:
    figure, half_mm, per_rad = pdf.new_figure(76), len(phase_rad) * result.pitch_mm / 2, wording.per_rad(result, unit)

    def draw(place: int, values: Array, title: str, cmap: str = "RdBu_r", norm: colors.Normalize | None = None) -> Axes:
        axes, extent = figure.add_subplot(1, 2, place), (-half_mm, half_mm, -half_mm, half_mm)
        figure.colorbar(
            axes.imshow(values, cmap, norm or colors.CenteredNorm(), extent=extent, interpolation="nearest")
        )
        axes.set(title=title, xlabel="x, mm", ylabel="y, mm", facecolor="0.85", autoscale_on=False)
        return axes

    title = f"{'Wrapped phase' if wrapped else 'Phase'}, {unit}; positive is a longer path"
    scale = ("twilight_shifted", colors.CenteredNorm(0, math.pi * per_rad)) if wrapped else ()
    axes = draw(1, phase_rad * per_rad, title, *scale)
    if result.beam:
        axes.set_xlabel("x, mm, " + ("at the lens" if result.setup.analysis.focal_length_mm else "1 m from the waist"))
    for outline in [] if result.beam else area_outlines_mm(result.setup):
        axes.plot(*outline.T, "--", color="k", linewidth=0.5)
    for number, defect in enumerate(result.defects[:_MOST_MARKED], 1):
        if defect.outline_mm:
            axes.fill(*np.transpose(defect.outline_mm), fill=False, color="k", linewidth=0.5)
        else:
            axes.plot(defect.x_mm, defect.y_mm, "o", markersize=11, fillstyle="none", color="k", markeredgewidth=0.5)
        axes.annotate(str(number), (defect.x_mm, defect.y_mm), (5, 4), textcoords="offset points", size=6)
    if result.surface_nm is not None:
        draw(2, result.surface_nm, "Surface, nm; positive is towards the light")
    elif result.spread_rad is not None:
        draw(2, result.spread_rad * per_rad, f"Spread of the repeats, {unit}", "viridis", colors.Normalize(0))
    elif result.measured_adu.size:
        draw(2, imaging.pupil_intensity(result), "Light across the pupil", "inferno", colors.Normalize(0, 1))
    return pdf.picture(figure)


def _terms(result: Result, unit: str, ordering: str) -> list[Flowable]:
    scale, name = wording.per_rad(result, unit), zernike.ORDERINGS[ordering]
    terms = sorted(terms_in(result, ordering)[3:], key=lambda term: zernike.number(term.noll, ordering))
    removed = result.setup.analysis.remove_noll
    errors = [0 if term.noll in removed else scale * (term.sigma_rad or 0) for term in terms]
    axes = (figure := pdf.new_figure(45, pdf.BESIDE_MM)).add_subplot()
    axes.bar(range(len(terms)), [scale * term.rad for term in terms], color=BLUE, yerr=errors, error_kw={"lw": 0.6})
    axes.axhline(0, color="k", linewidth=0.5)
    ticks = range(0, len(terms), math.ceil(len(terms) / 12) or 1)
    axes.set_xticks(ticks, [str(zernike.number(terms[tick].noll, ordering)) for tick in ticks])
    axes.set(xlabel=f"{name} number", ylabel=f"{unit} RMS", xmargin=0.01)
    largest = replace(wording.largest_terms(result, _MOST_TERMS, ordering, unit), title="")
    return [heading(f"Zernike terms ({name}), and the largest of them"), pdf.beside(pdf.picture(figure), grid(largest))]


def _image(result: Result) -> list[Flowable]:
    focus, figure = imaging.through_focus(result), pdf.new_figure(42)
    along, label = ("travel_um", "travel, µm") if "travel_um" in focus else ("defocus_rad", "defocus, rad")
    plots = (
        (imaging.mtf(result), "frequency", ("x", "y"), "frequency / cut-off", "MTF"),
        (imaging.encircled_energy(result), "radius", ("share",), "radius, λ·F", "encircled energy"),
        (focus, along, ("strehl",), label, "Strehl ratio"),
    )
    for axes, (curves, x, names, x_label, y_label) in zip(figure.subplots(1, 3), plots, strict=True):
        axes.plot(curves[x], curves["perfect"], "--", color=GREY, linewidth=0.6)
        for name, colour in zip(names, (BLUE, pdf.ORANGE), strict=False):
            axes.plot(curves[x], curves[name], color=colour, linewidth=1, label=name)
        axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, 1.02), xmargin=0)
    figure.axes[0].legend(frameon=False)
    return [heading("The image that this wavefront gives; dashed, a perfect one's"), pdf.picture(figure)]


def _frames(result: Result) -> list[Flowable]:
    """The most defocused frame beside its model. A scene's model would look just like it, so its object is shown."""
    count = len(result.measured_adu)
    defocus = result.beam.positions_um - result.beam.waist_at_um if result.beam else result.setup.diversity.defocus
    shown = int(np.argmax(np.abs(defocus[:count])))
    floor = float(np.median(result.model_adu[shown]))
    part = _round_the_spot(result.model_adu[shown] - floor) if result.object_adu is None else np.s_[:, :]
    measured, model, used = (each[shown][part] for each in (result.measured_adu, result.model_adu, result.used))
    residual = np.where(used, measured - model, np.nan)
    limit = float(np.nanmax(abs(np.nan_to_num(residual)))) or 1.0
    figure = pdf.new_figure(32, pdf.BESIDE_MM)
    first, second, third = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": [], "facecolor": "0.85"})

    def draw(axes: Axes, name: str, values: Array, cmap: str, norm: colors.Normalize) -> None:
        axes.imshow(values, cmap, norm, interpolation="nearest")
        axes.set_xlabel(name)

    if result.object_adu is None:
        peak, scales = max(float(np.nanmax(measured)) - floor, 1e-30), "Three decades of light"
        for axes, name, frame in (first, "measured", measured), (second, "model", model):
            draw(axes, name, np.maximum((frame - floor) / peak, 1e-3), "inferno", colors.LogNorm(1e-3, 1))
    else:
        scales = "A scene, and its object on the same linear scale"
        for axes, name, frame in (first, "measured", measured), (second, "restored", result.object_adu):
            draw(axes, name, frame, "gray", colors.Normalize(*np.percentile(result.object_adu, (0.1, 99.9))))
    draw(third, "residual", residual, "RdBu_r", colors.CenteredNorm(0, limit))
    facts = [
        f"{scales}; residual ± {limit:.3g} ADU.",
        f"Scaled to the beam's size. The misfit is {result.misfit_history[-1]:.1%}."
        if result.beam
        else f"Method {result.method}, {result.iterations} iterations, χ² {result.chi_squared:.3g}.",
        f"The best model of the wavefront: {result.shape}." * bool(result.shape),
        "The sign was verified on this bench." * result.sign_verified,
    ]
    which = f" {shown}, of 0 to {count - 1}" * (count > 1) + " of the best repeat" * (result.repeats > 1)
    return [heading(f"Frame{which}"), pdf.beside(pdf.picture(figure), list(map(paragraph, facts)))]


def _round_the_spot(light: Array) -> tuple[slice, ...]:
    """A square twice as wide as what has a hundredth of the peak, as far as the frame reaches."""
    lit = np.argwhere(~(light < light.max() / 100))
    half = max(int(np.ptp(lit, axis=0).max()), 8)
    return tuple(slice(max(0, middle - half), middle + half) for middle in (lit.min(0) + lit.max(0)) // 2)
