"""A field's PDF report."""

import numpy as np
from matplotlib import patheffects, style
from matplotlib.collections import LineCollection
from reportlab.platypus import Flowable

from srop_core.analysis.field import Field
from srop_core.measure.field import wording
from srop_core.report import pdf
from srop_core.report.table import Table
from srop_core.report.wording import SIGN_UNVERIFIED, setup_lines

_DRAWN_PX = 1000


@style.context(pdf.PLOT_STYLE, after_reset=True)
def field_pdf(field: Field, source: str) -> bytes:
    """`source` names the frames."""
    facts = {
        "Spots": wording.tally(field),
        "Limits": field.conformity and f"{field.conformity.upper()}, over all spots",
        "Sign": SIGN_UNVERIFIED * any(not spot.result.sign_verified for spot in field.spots),
    }
    title = "Alignment; tilt is positive where the best focus lies further from the lens"
    findings = wording.findings(field)
    story = [
        *pdf.grid(Table.labelled(title, wording.alignment_rows(field))),
        *_frame(field),
        *([_maps(field)] if field.spots else []),
        *pdf.grid(wording.spot_table(field)),
        *([pdf.heading("Findings"), *pdf.bullets(findings)] if findings else []),
        pdf.heading("Setup"),
        *map(pdf.paragraph, [*setup_lines(field.setup), " ".join(item.text for item in field.bench)]),
    ]
    return pdf.document("Field report", field.setup.part, source, facts, story)


def _frame(field: Field) -> list[Flowable]:
    drawn, (rows, columns) = wording.glyphs(field), field.frame.shape
    axes, step = (figure := pdf.new_figure(112)).add_subplot(), 1 + max(rows, columns) // _DRAWN_PX
    frame = np.nan_to_num(field.frame[::step, ::step].astype(np.float32), posinf=0, neginf=0)
    shades = np.sqrt((frame - np.median(frame)).clip(0))
    axes.imshow(shades, cmap="Greys", vmax=1.5 * shades.max(), extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
    axes.set(xlabel="column; × set aside, ○ no coma, □ no astigmatism", ylabel="row", autoscale_on=False)
    axes.add_collection(LineCollection(list(drawn.bars), color=pdf.BLUE, linewidth=1.8))
    axes.add_collection(LineCollection(list(drawn.arrows), color=pdf.ORANGE, linewidth=0.9))
    for marker, places in zip("xos", drawn.marks, strict=True):
        for place in places:
            axes.plot(place.column, place.row, marker, color="k", fillstyle="none", markersize=8)
    halo = [patheffects.withStroke(linewidth=1.5, foreground="w")]
    for spot in wording.labelled(field):
        at = spot.column, spot.row
        axes.annotate(str(spot.number), at, (5, 5), textcoords="offset points", size=6, path_effects=halo)
    title = f"Coma (arrows) and astigmatism (bars); 0.1 rad RMS is {drawn.px_per_rad / 10:.3g} px long"
    return [pdf.heading(title), pdf.picture(figure)]


def _maps(field: Field) -> Flowable:
    spots, (rows, columns) = field.usable, field.frame.shape
    units, figure = {"rms": ", rad", "strehl": "", "focus": f", {wording.focus_unit(field)}"}, pdf.new_figure(52)
    for axes, (key, quantity) in zip(figure.subplots(1, 3), wording.QUANTITIES.items(), strict=True):
        size = min(60, 2500 / max(len(spots), 1))
        dots = axes.scatter([s.column for s in spots], [s.row for s in spots], size, list(map(quantity.of, spots)))
        axes.set(title=quantity.title + units[key], xlim=(0, columns), ylim=(rows, 0), xticks=[], yticks=[], aspect=1)
        figure.colorbar(dots)
    return pdf.picture(figure)
