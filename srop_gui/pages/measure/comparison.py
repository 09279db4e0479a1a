"""Two maps side by side on one colour scale, with their difference and the controls that lay one on the other."""

from dataclasses import replace

import numpy as np
from PyQt6.QtWidgets import QWidget

from srop_core.analysis.compare import Comparison, Placement, compared
from srop_core.errors import InputError
from srop_core.text import with_error
from srop_gui.dialogs.export import ExportDialog
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import Run
from srop_gui.pages.measure.view import SessionMap
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import Flag, button, mosaic, row
from srop_gui.widgets.forms import Editors
from srop_gui.widgets.messages import busy, plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import ValueBox
from srop_gui.widgets.theme import LEVEL_MARKS

_CAPTIONS = {"rotation_deg": "Turn, °", "shift_y": "y"}  # shorter than their labels


class PairView(QWidget):
    """Map A, map B as it is laid on A, and their difference."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__()
        self._session, self._placement = session, Placement()
        self._runs: tuple[Run, ...] = ()
        self.comparison: Comparison | None = None
        self.first = SessionMap(session, "A")
        self.second, self.difference = (SessionMap(session, title, beside=self.first) for title in ("B", "A − B"))
        self.maps = self.first, self.second, self.difference
        self.editors = Editors(Placement, self._place)
        placing: list[QWidget] = [plain_label("Lay B on A:", "muted")]
        for key, editor in self.editors.items():
            if isinstance(editor, ValueBox):
                editor.make_room_for("-00.000")
                placing.append(plain_label(_CAPTIONS.get(key, editor.accessibleName())))
            placing.append(editor)
        self.align = button("Align", "Find the flip, turn, scale and shift.", lambda: self._compare(align=True))
        self.swap = button("Swap", "Subtract A from B.", self._swap)
        self.no_focus = Flag("Without focus", "Take focus out of both maps; tilt always is.", lambda _: self._compare())
        self.export = button("Export A − B…", "Write the difference as a map, a table or a report.", self._export)
        self.remark, actions = plain_label(wrap=True), row(self.align, self.swap, self.no_focus, None, self.export)
        mosaic(self, self.maps, [self.remark], [row(*placing, None)], [actions], heights=(1, 0, 0, 0))

    def show_runs(self, first: Run, second: Run) -> None:
        if {first, second} == set(self._runs):
            return self._draw()
        if {first.number, second.number} != {run.number for run in self._runs}:
            self._placement, self._runs = Placement(), (first, second)
        else:  # analysed anew or renamed: A stays A
            self._runs = (first, second) if first.number == self._runs[0].number else (second, first)
        self._compare()

    def _swap(self) -> None:
        self._placement, self._runs = Placement(), self._runs[::-1]
        self._compare()

    def _place(self, key: str, value: object) -> None:
        self._placement = replace(self._placement, **{key: value})  # type: ignore[arg-type]
        self._compare()

    def _compare(self, align: bool = False) -> None:
        first, second = (run.result for run in self._runs)
        removed = (2, 3, 4) if self.no_focus.isChecked() else (2, 3)
        try:
            with busy():
                self.comparison = compared(first, second, self._placement, align=align, remove_noll=removed)
            self._placement = self.comparison.placement
        except InputError as error:
            self.comparison = None
            self.remark.setText(f"{LEVEL_MARKS['bad']} {error}")
        for key, editor in self.editors.items():
            value = getattr(self._placement, key)
            editor.set_value(value if isinstance(value, bool) else round(value, 2 if key == "rotation_deg" else 3))
        self.export.setEnabled(self.comparison is not None)
        self._draw()

    def _draw(self) -> None:
        for letter, view, run in zip("AB", self.maps, self._runs, strict=False):
            view.set_title(f"{letter}: run {run.number}, {run.title}")
        if (comparison := self.comparison) is None:
            for view in self.maps:
                view.clear()
            return
        result, display = comparison.difference, self._session.display
        both, per_rad = np.stack([comparison.first_rad, comparison.second_rad]), display.per_rad(result.setup)
        for view, phase_rad in zip(self.maps, both, strict=False):
            scale = None if result.wrapped else ColourScale.symmetric(both * per_rad)
            view.draw(phase_rad, result.setup, result.wrapped, scale)
        self.difference.draw(result.phase_rad, result.setup, result.wrapped)
        rms = with_error(
            result.rms_rad * per_rad, result.rms_error_rad and result.rms_error_rad * per_rad, display.unit
        )
        figures = f"A − B: {rms} RMS, {format_figure(result.pv_rad * per_rad)} {display.unit} PV."
        reasons = (f"{LEVEL_MARKS[one.level]} " * (one.level != "good") + one.text for one in result.reasons)
        self.remark.setText(" ".join([figures, *reasons]))

    def _export(self) -> None:
        if self.comparison:
            source = " less ".join(run.title for run in self._runs)
            ExportDialog(self.comparison.difference, self, self._session.display, source).ask()
