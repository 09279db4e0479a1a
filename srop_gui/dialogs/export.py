"""One dialog for every export, with a preview of what the file will hold."""

import hashlib
import math
import re
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QFormLayout, QPlainTextEdit, QWidget

from srop_core.errors import InputError
from srop_core.io import tables
from srop_core.io.atomic import same_file
from srop_core.io.export import FORMATS, OBJECT_ENDING, SLM_ENDINGS, UNITS, ExportOptions, PhaseMap, Slm, export, shaped
from srop_core.io.phase_map import record_of
from srop_core.io.writers import correction
from srop_core.optics.zernike import ORDERINGS
from srop_core.report import wording
from srop_core.report.table import cell
from srop_core.result import Result, worst
from srop_core.settings import Analysis, Part, specs
from srop_gui.model.state import Display
from srop_gui.storage.preferences import listed, remember, remembered, typed
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import ChoiceBox, ListBox, column, explained, flush, mosaic
from srop_gui.widgets.forms import Dialog, Editors
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import LEVELS, TRUST, busy, marked, plain_label, sentence
from srop_gui.widgets.number_box import ValueBox
from srop_gui.widgets.pane import Listing
from srop_gui.widgets.paths import ask_save_path


class Round(NamedTuple):
    """The settings of one round of correcting with an SLM by hand."""

    slm: Slm
    remove_noll: tuple[int, ...]


def next_round(result: Result) -> Round:
    """A new measurement was made through the last pattern. The same one again must not be corrected twice."""
    memory, slm, remove_noll = remembered(), Slm(), Analysis().remove_noll
    last = typed(memory, "slm_round", dict[str, object]())
    shown = typed(last, "shown" if last.get("frames") == _digest(result) else "written", "")
    with suppress(InputError, TypeError):
        slm = Slm.of({**typed(memory, "slm", {}), "base_file": shown or None})
        remove_noll = Analysis(remove_noll=tuple(listed(last, "remove_noll", int))).remove_noll
    return Round(slm, remove_noll)


def keep_round(result: Result, used: Round, written: Path) -> None:
    """For `next_round`."""
    last = {
        "frames": _digest(result),
        "shown": used.slm.base_file or "",
        "written": str(written.absolute()),
        "remove_noll": sorted({*used.remove_noll, *result.setup.analysis.remove_noll}),
    }
    remember(slm=vars(replace(used.slm, base_file=None)), slm_round=last)


def unused_name(stem: str, ending: str) -> str:
    """Each round gets a file of its own, since the next is added to it."""
    folder = Path(str(remembered().get("folder", "")))
    names = (f"{stem}{f'-{number}' * (number > 1)}{ending}" for number in count(1))
    return next(name for name in names if not (folder / name).exists())


def _digest(result: Result) -> str:
    return hashlib.sha256(result.measured_adu.tobytes()).hexdigest()


_USUAL = Display()
_WRAPPINGS = {"keep": "As retrieved", "unwrapped": "Unwrapped", "wrapped": "Wrapped to ±π"}
_HINTS = {
    ".tif": "For ImageJ, Gwyddion and most else; NaN outside the pupil. SROP can load it as a reference.",
    ".npz": "The map is phase_rad, and also phase_nm or phase_waves if you choose that unit.",
    ".mat": "The map is phase_rad, and also phase_nm or phase_waves if you choose that unit.",
    ".csv": "One line a row, nan outside the pupil, below comment lines that start with #.",
    ".fits": "Optical path in metres, bottom row first, with the mask in an extension, as poppy reads it.",
    ".zemax.dat": "For a Grid Phase surface, in radians. Checked against Gwyddion, not against Zemax itself.",
    ".zygo.dat": "The wavefront, or a mirror's heights. Checked against prysm and Gwyddion, not against MetroPro.",
    ".int": "A WFR interferogram; positive leads. Not checked in CODE V itself: test it with a known tilt.",
    ".zernike.csv": "Unit-RMS coefficients; in Fringe order, the unit-peak ones of terms 1 to 37.",
    ".defects.csv": "Positions are from the pupil's centre, with y up.",
    ".segments.csv": "Each segment's piston, tip and tilt, where a mask gives the segments.",
    ".mtf.csv": "Contrast against spatial frequency, beside the diffraction limit.",
    ".encircled.csv": "The share of the light within each radius of the in-focus image.",
    ".through-focus.csv": "The Strehl ratio at each defocus.",
    ".psd.csv": "The map's power against spatial frequency.",
    OBJECT_ENDING: "The object as a perfect lens of this aperture would show it, in counts on the camera's pixels.",
    ".json": "The verdict, figures, terms, defects and setup, without the map.",
    ".pdf": "The part, its limits and outcome, the verdict, figures, map, terms, defects, setup and your note.",
    **dict.fromkeys(SLM_ENDINGS, "The pattern that cancels this map. Show it on the SLM pixel for pixel."),
}


class _NollBox(ListBox):
    """Also takes the command line's 2-4. No Noll number is negative, so a dash can only make a range."""

    def parse(self, text: str) -> tuple[float, ...] | None:
        def spelt_out(span: re.Match[str]) -> str:
            return " ".join(map(str, range(int(span[1]), int(span[2]) + 1))) or span[0]

        return super().parse(re.sub(r"\b(\d{1,3}) *[-–−] *(\d{1,3})\b", spelt_out, text))


class ExportDialog(Dialog):
    """When it is accepted, `path` is the file that was written, `note` the operator's note and `part` its names."""

    def __init__(
        self, result: Result, parent: QWidget | None = None, display: Display = _USUAL, source: str = "", note: str = ""
    ) -> None:
        super().__init__(parent, "Export", 860, 490)
        self.path: Path | None = None
        self._result, self._source = result, source
        self._slm, slm_terms = next_round(result)
        self._further = {False: tuple[int, ...](), True: slm_terms}  # for maps, and for the SLM

        formats = {ending: f"{kind.name} ({ending})" for ending, kind in FORMATS.items()}
        self.format = ChoiceBox(formats, "The kind of file. Typical: TIFF.")
        self.unit = ChoiceBox({name: name for name in UNITS}, "The unit of the map. Typical: rad.")
        self.wrapping = ChoiceBox(_WRAPPINGS, "Design programs interpolate, and need an unwrapped map.")
        self.ordering = ChoiceBox(ORDERINGS, "How Zernike terms are numbered. Typical: Noll.")
        tip = "Noll numbers of further terms to take out. Typical: 2-4, for tilt and focus."
        self.remove = _NollBox("Remove terms", True, "2-4; 11", tip=tip, placeholder="Noll numbers, as in 2-4; 11")
        self.remove.changed.connect(self._remove)
        self.note_box = explained(QPlainTextEdit(note), "Your remarks, for the report and the file's header.")
        self.note_box.setTabChangesFocus(True)
        self.note_box.setMaximumHeight(6 * self.fontMetrics().lineSpacing())
        self.part_editors = Editors(Part, self._name_part)
        empty = {"centre_x_px": "middle", "centre_y_px": "middle", "radius_px": "fills the panel"}
        self.slm_editors = Editors(Slm, self._change_slm, empty)
        self.preview, self.listing = ImageView("Preview"), Listing("Preview", "The rows of the file")
        self.hint, self.summary = plain_label("", "muted", True), plain_label(wrap=True)

        self._form = flush(QFormLayout(left := QWidget()), 4)
        rows = {"&Format": self.format, "&Unit": self.unit, "&Wrapping": self.wrapping, "&Ordering": self.ordering}
        for label, control in *rows.items(), ("&Remove terms", self.remove):
            self._form.addRow(label, control)
        for key, spec in (specs(Slm) | specs(Part)).items():
            label = "" if spec.kind == "flag" else spec.label + f", {spec.unit}" * bool(spec.unit)
            self._form.addRow(label, (self.slm_editors | self.part_editors)[key])
        self._form.addRow("&Note", self.note_box)
        right = column(self.preview, self.listing, self.summary, self.hint)
        mosaic(sides := QWidget(), [column(left, None), right], widths=(0, 1)).setSpacing(10)
        self.lay_out(sides, verb="&Export…", tip="Choose a name and write the file", action=self._export)
        self.finish.setDefault(True)

        last = typed(remembered(), "format", "")
        fitting = last in FORMATS and (last != OBJECT_ENDING or result.object_adu is not None)
        self.format.set_value(last if fitting else ".tif")
        self.unit.set_value(display.unit)
        self.ordering.set_value(display.ordering)
        for choice in rows.values():
            choice.currentIndexChanged.connect(self._refresh)
        self._refresh()

    @property
    def note(self) -> str:
        return self.note_box.toPlainText()

    @property
    def part(self) -> Part:
        return self._result.setup.part

    @property
    def _for_slm(self) -> bool:
        return self.format.currentData() in SLM_ENDINGS

    def options(self) -> ExportOptions:
        """Raises InputError. A choice that the format hides has no effect on it."""
        return ExportOptions(
            unit=self.unit.currentData(),
            wrapping=self.wrapping.currentData() if self._form.isRowVisible(self.wrapping) else "keep",
            remove_noll=self._further[self._for_slm],
            ordering=self.ordering.currentData(),
            source=self._source,
            note=self.note,
            slm=self._slm,
        )

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Enter in a box takes its value, for the preview; it does not export."""
        enter = event is not None and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter)
        if not (enter and isinstance(self.focusWidget(), ValueBox)):
            super().keyPressEvent(event)

    def _remove(self, terms: tuple[int, ...] | None) -> None:
        self._further[self._for_slm] = terms or ()
        self._refresh()

    def _name_part(self, key: str, text: object) -> None:
        try:
            self._result = replace(self._result, setup=self._result.setup.changed(part={key: text}))
        finally:
            self.part_editors.show(self.part)

    def _change_slm(self, key: str, value: object) -> None:
        self._slm = replace(self._slm, **{key: value})  # type: ignore[arg-type]
        if key == "base_file" and not self._further[True]:
            self._further[True] = record_of(self._slm.base_file).removed_noll
        self._refresh()

    def _refresh(self) -> None:
        ending, for_slm = self.format.currentData(), self._for_slm
        self.remove.set_value(self._further[for_slm] or None)
        self.slm_editors.show(self._slm)
        self.part_editors.show(self.part)
        is_table = ending in tables.TABLE_FORMATS
        has_header = not (for_slm or is_table or ending in (".int", ".zygo.dat"))
        shown: dict[QWidget, bool] = {
            self.unit: FORMATS[ending].unit is None,
            self.wrapping: not (for_slm or is_table or ending in (".json", OBJECT_ENDING)),
            self.remove: ending != OBJECT_ENDING,
            self.ordering: ending in (".zernike.csv", ".pdf"),
            **dict.fromkeys([self.note_box, *self.part_editors.values()], has_header),
            **dict.fromkeys(self.slm_editors.values(), for_slm),
        }
        for control, applies in shown.items():
            self._form.setRowVisible(control, applies)
        self.listing.setVisible(is_table)
        self.preview.setVisible(not is_table)
        self.hint.setText(_HINTS[ending])
        self.banner.clear()
        self.finish.setEnabled(True)
        try:
            self._show(shaped(self._result, ending, self.options()), ending)
        except InputError as error:
            (self.listing if is_table else self.preview).show_hint(sentence(error))
            self.finish.setEnabled(False)

    def _show(self, phase: PhaseMap, ending: str) -> None:
        result = phase.result
        if ending in SLM_ENDINGS:
            self.preview.show_frame(correction(phase), scale=ColourScale(0, self._slm.grey_2pi, "cyclic"), unit="grey")
        elif ending == OBJECT_ENDING and result.object_adu is not None:
            self.preview.show_frame(result.object_adu, result.origin_px, ColourScale.of_scene(result.object_adu))
        elif ending in tables.TABLE_FORMATS:
            keys, rows = tables.TABLE_FORMATS[ending](phase)
            texts = (["" if value is None else str(cell(value)) for value in values] for values in rows)
            self.listing.fill(keys, texts, len(keys) - 1)
            self.listing.show_hint(None if rows else "There is nothing to list: the file will hold only its heading.")
        else:
            unit = FORMATS[ending].unit or phase.options.unit
            unit = unit if unit in UNITS else "nm"
            period = math.tau * phase.per_rad(unit) if phase.wrapped else None
            self.preview.show_map(phase.values(unit).astype(np.float32), unit, result.pitch_mm, period)
        verdict = f"{theme.LEVEL_MARKS[result.verdict]} The map is {TRUST[result.verdict]}"
        sign = "verified" if result.sign_verified else "unverified"
        part = f"\nPart: {marked(result.conformity)}" * bool(result.conformity)
        self.summary.setText(
            f"{verdict}; sign {sign}; {result.rms_rad:.3f} rad RMS; {wording.taken_out(result)}.{part}"
        )
        theme.set_role(self.summary, worst(result.verdict, LEVELS[result.conformity or "pass"]))
        if result.verdict == "bad":
            self.banner.say("This map was judged bad: do not rely on it.", "bad")
        elif phase.wrapped and ending in (".zemax.dat", ".int") and np.nanmax(abs(phase.phase_rad)) > 3:
            self.banner.say("A design program would take the 2π steps for real ones: choose Unwrapped.", "doubtful")
        elif self._for_slm and (base := self._slm.base_file):
            self.banner.say(f"The correction is added to {Path(base).name}: check that the SLM showed it.")

    def _export(self) -> None:
        ending = self.format.currentData()
        what = "correction" if self._for_slm else {".pdf": "report", OBJECT_ENDING: "restored"}.get(ending, "phase")
        stem = re.sub(r"[^\w-]+", "_", self.part.serial or "") or Path(self._source.split(" to ")[0]).stem
        name = f"{stem}-{what}".lstrip("-")
        name = unused_name(name, ending) if self._for_slm else name + ending
        kind = f"{FORMATS[ending].name} (*{Path(name).suffix})"
        if not (path := ask_save_path(self, "Export", name, kind, ending, also=(*FORMATS, ".tiff"))):
            return
        if self._slm.base_file and same_file(path, self._slm.base_file):
            raise InputError(f"{path.name} is the pattern shown, and would be lost: choose another name.")
        with busy():
            export(self._result, path, self.options())
        remember(format=ending)
        if path.suffix.lower() in SLM_ENDINGS:
            keep_round(self._result, Round(self._slm, self._further[self._for_slm]), path)
        self.path = path
        self.accept()
