"""The parts of an A4 report, laid out by reportlab. Lengths are in millimetres unless they are named in points."""

import base64
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache, lru_cache
from html import escape
from pathlib import Path

from matplotlib import get_data_path
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.patches import PathPatch
from matplotlib.textpath import TextPath
from noto_cjk_sans_jp_regular import FONT_PATH
from reportlab import platypus, rl_config
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.units import mm
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Flowable, Paragraph

from srop_core.report.table import Table
from srop_core.settings import Part
from srop_core.text import one_line
from srop_core.version import __version__

WIDTH_MM, BESIDE_MM, SIZE_PT = 180, 80, 7.5
GREY, BLUE, ORANGE = "#666666", "#0b66c3", "#c25e00"
OUTCOME_COLOURS = {"pass": "#13713f", "undecided": "#875c00", "fail": "#bb2a20"}
PLOT_STYLE = {"font.size": SIZE_PT, "axes.titlesize": SIZE_PT, "axes.linewidth": 0.5}
_LEFT_MM, _TOP_MM, _BOTTOM_MM = 15, 12, 27  # what lies within also fits on US Letter
_GAP_PT, _PLOT_DPI = 12, 200
_FONT, _BOLD = "DejaVuSans", "DejaVuSans-Bold"  # Latin, Greek, Cyrillic and mathematics; matplotlib brings them
_OWN, _EAST_ASIAN = "DejaVu Sans", "Noto Sans CJK JP"  # Latin, Greek and Cyrillic; Chinese, Japanese and Korean
_LINE_EMS, _LETTER_DPI = 52, 600  # the width of a table's column of text

fontManager.addfont(str(FONT_PATH))
rl_config.useA85 = False  # binary streams are smaller, and far quicker to write
for _name in _FONT, _BOLD:
    pdfmetrics.registerFont(TTFont(_name, Path(get_data_path(), "fonts", "ttf", f"{_name}.ttf")))


def paragraph(text: str, colour: str = "black", size_pt: float = SIZE_PT, **style: object) -> Paragraph:
    """Wrapped text. None of it is taken for markup."""
    style = {"fontName": _FONT, "fontSize": size_pt, "leading": 1.35 * size_pt, "textColor": colour} | style
    return Paragraph(_markup(one_line(text), colour, size_pt), ParagraphStyle("", **style))


def heading(text: str, colour: str = "black", size_pt: float = 9) -> Paragraph:
    """It stays on the page of what follows."""
    return paragraph(text, colour, size_pt, fontName=_BOLD, spaceBefore=size_pt, spaceAfter=3, keepWithNext=True)


def bullets(texts: Iterable[str]) -> list[Paragraph]:
    return [paragraph(f"• {text}", leftIndent=7, firstLineIndent=-7) for text in texts]


def grid(table: Table) -> list[Flowable]:
    """A table under its title. Each page repeats the headings; without any, the first column labels the second."""
    title: list[Flowable] = [heading(table.title)] * bool(table.title)
    if not table.rows:
        return title
    headings, cells = [column.title for column in table.columns], table.cells(typeset=True)
    style: list[tuple[object, ...]] = [("FONT", (0, 0), (-1, -1), _FONT, SIZE_PT), ("VALIGN", (0, 0), (-1, -1), "TOP")]
    for side, padding_pt in ("LEFT", 0), ("RIGHT", _GAP_PT), ("TOP", 0.5), ("BOTTOM", 0.5):
        style.append((f"{side}PADDING", (0, 0), (-1, -1), padding_pt))
    if not any(headings):
        label_pt = _GAP_PT + 1 + max(pdfmetrics.stringWidth(label, _FONT, SIZE_PT) for label, _ in cells)
        wrapped = [[paragraph(label, GREY), paragraph(text)] for label, text in cells]
        return [*title, platypus.Table(wrapped, [label_pt, WIDTH_MM * mm - label_pt], style=style, splitInRow=1)]
    style += [("TEXTCOLOR", (0, 0), (-1, 0), GREY), ("LINEBELOW", (0, 0), (-1, 0), 0.3, GREY)]
    style += [("ALIGN", (at, 0), (at, -1), "RIGHT") for at, column in enumerate(table.columns) if not column.left]
    for at, row in enumerate(cells, 1):
        if marked := OUTCOME_COLOURS.get(row[-1]):
            style += [("TEXTCOLOR", (-1, at), (-1, at), marked), ("FONTNAME", (-1, at), (-1, at), _BOLD)]
    return [*title, platypus.Table([headings, *cells], style=style, repeatRows=1, hAlign="LEFT")]


def new_figure(height_mm: float, width_mm: float = WIDTH_MM) -> Figure:
    """Draw it within `PLOT_STYLE`, and hand it to `picture`."""
    return Figure((width_mm / 25.4, height_mm / 25.4), layout="compressed")


def picture(figure: Figure) -> Flowable:
    figure.savefig(png := io.BytesIO(), format="png", dpi=_PLOT_DPI, pil_kwargs={"compress_level": 0})
    image = platypus.Image(png, *figure.get_size_inches() * 72, mask=None)
    image.spaceBefore = SIZE_PT
    return image


def beside(left: Flowable, right: Sequence[Flowable]) -> Flowable:
    """A picture of `BESIDE_MM`, and what goes to its right."""
    style = [("VALIGN", (0, 0), (-1, -1), "TOP"), ("LEFTPADDING", (0, 0), (0, 0), 0)]
    return platypus.Table([[left, list(right)]], [BESIDE_MM * mm, (WIDTH_MM - BESIDE_MM) * mm], style=style)


def document(title: str, part: Part, source: str, facts: Mapping[str, str | None], story: Sequence[Flowable]) -> bytes:
    """The PDF: a head that names the part, the frames and `facts`, then `story`, with a foot on each page."""
    name = one_line(", ".join(filter(None, (title, part.name, part.serial))))
    made = f"SROP {__version__}, {datetime.now().astimezone():%Y-%m-%d %H:%M %z}"
    source = source if len(source) <= 110 else "…" + source[-109:]
    rows = {"Part": part.name, "Serial number": part.serial, "Operator": part.operator, "Data": source, **facts}
    head = [heading(title, size_pt=16), *grid(Table.labelled("", (rows | {"Made by": made}).items()))]

    def foot(canvas: Canvas, _: object) -> None:
        text = paragraph(name, GREY)
        text.drawOn(canvas, _LEFT_MM * mm, (_BOTTOM_MM - 3) * mm - text.wrap((WIDTH_MM - 30) * mm, 0)[1])
        canvas.setFont(_FONT, SIZE_PT)
        canvas.setFillColor(GREY)
        canvas.drawRightString(*_Counted.PLACE_PT, f"Page {canvas.getPageNumber()} of ")
        canvas.doForm("count")

    body = platypus.Frame(
        _LEFT_MM * mm, _BOTTOM_MM * mm, WIDTH_MM * mm, A4[1] - (_TOP_MM + _BOTTOM_MM) * mm, 0, 0, 0, 0
    )
    # `io.kinds` knows a report by its creator and the start of its title.
    properties = {"title": name, "creator": f"SROP {__version__}", "author": part.operator or "", "subject": ""}
    pages = [platypus.PageTemplate(frames=[body], onPage=foot)]
    template = platypus.BaseDocTemplate(content := io.BytesIO(), pagesize=A4, pageTemplates=pages, **properties)
    template.build([*head, *story], canvasmaker=_Counted)
    return content.getvalue()


class _Counted(Canvas):
    """Every foot refers to the number of pages, which is drawn once it is known."""

    PLACE_PT = (_LEFT_MM + WIDTH_MM - 4) * mm, (_BOTTOM_MM - 3) * mm - SIZE_PT

    def save(self) -> None:
        self.beginForm("count")
        self.setFont(_FONT, SIZE_PT)
        self.drawString(*self.PLACE_PT, str(self.getPageNumber() - 1))
        self.endForm()
        super().save()


def _markup(text: str, colour: str, size_pt: float) -> str:
    """A line for reportlab's paragraphs. From its first letter of another script to its last, it is a picture.

    reportlab neither joins letters nor reorders them, so matplotlib draws such text.
    """
    text = "".join(
        letter if _family(letter) else f"<U+{ord(letter):04X}>" for letter in unicodedata.normalize("NFC", text)
    )
    foreign = [
        at
        for at, letter in enumerate(text)
        if _family(letter) != _OWN or unicodedata.bidirectional(letter) in ("R", "AL")
    ]
    if not foreign:
        return escape(text)
    start, rest = foreign[0], re.split(r"(?=\s*[^\W\d])", text[foreign[-1] + 1 :] + "x", maxsplit=1)[0]
    end = foreign[-1] + 1 + len(rest)  # a number after a word belongs on that word's side
    wide = _EAST_ASIAN in map(_family, text)
    lines = textwrap.wrap(text[start:end], _LINE_EMS if wide else round(1.7 * _LINE_EMS))
    return escape(text[:start]) + "<br/>".join(_drawn(line, colour, size_pt) for line in lines) + escape(text[end:])


@cache
def _family(letter: str) -> str | None:
    """A font that has this letter: one that SROP brings, or else one of the system's."""
    regular = {font.name for font in fontManager.ttflist if font.weight == 400 and "Last Resort" not in font.name}
    others = sorted(regular, key=lambda name: ("Sans" not in name, name))  # Last Resort has only boxes
    return next((name for name in (_OWN, _EAST_ASIAN, *others) if _has(name, letter)), None)


def _has(family: str, letter: str) -> bool:
    return bool(get_font(findfont(FontProperties(family=[family]))).get_char_index(ord(letter)))


@lru_cache(maxsize=32)
def _drawn(line: str, colour: str, size_pt: float) -> str:
    font = FontProperties(family=[*dict.fromkeys([_OWN, *filter(None, map(_family, line))])], size=size_pt)
    outline = TextPath((0, 0), line.replace("$", r"\$"), prop=font)
    left, bottom, width, height = outline.get_extents().frozen().padded(0.3).bounds if len(outline) else (0, 0, 1, 1)
    axes = (figure := Figure((width / 72, height / 72))).add_axes((0, 0, 1, 1))
    axes.add_patch(PathPatch(outline, color=colour, linewidth=0))
    axes.set(xlim=(left, left + width), ylim=(bottom, bottom + height))
    axes.set_axis_off()
    figure.savefig(png := io.BytesIO(), format="png", dpi=_LETTER_DPI, transparent=True)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img src="{source}" width="{width:.2f}" height="{height:.2f}" valign="{bottom:.2f}"/>'
