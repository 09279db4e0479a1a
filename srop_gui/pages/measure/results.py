"""The table of results, the maps of those that are chosen or compared, and its rows for a spreadsheet."""

import csv
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import mean, stdev

import numpy as np
from PyQt6.QtCore import QLocale, QSignalBlocker, Qt
from PyQt6.QtGui import QKeySequence, QShortcut
from PyQt6.QtWidgets import (
    QApplication,
    QFileDialog,
    QStackedWidget,
    QTableWidgetItem,
    QTableWidgetSelectionRange,
    QWidget,
)

from srop_core.analysis.adjust import reanalysed
from srop_core.analysis.compare import Comparison, Placement, compared
from srop_core.analysis.repeats import Repeats
from srop_core.errors import InputError
from srop_core.io.tables import figure_row
from srop_core.report.table import cell
from srop_core.settings import Part
from srop_core.text import with_error
from srop_gui.dialogs.export import ExportDialog
from srop_gui.dialogs.open import open_map
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import Display, Run
from srop_gui.pages.measure.view import SessionMap, SessionView
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import Flag, Shrinking, button, column, mosaic, row, scroller
from srop_gui.widgets.forms import Editors
from srop_gui.widgets.messages import TRUST, ask, busy, marked, plain_label
from srop_gui.widgets.notation import format_figure
from srop_gui.widgets.number_box import ValueBox
from srop_gui.widgets.pane import Listing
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


NAME_COLUMN = 1
_HOW = "Choose one row for its map, two to compare them, or more for their mean. Ctrl and Shift add rows."


def _figures(run: Run, display: Display) -> tuple[float, float, float]:
    per_rad = display.per_rad(run.result.setup)
    return run.result.rms_rad * per_rad, run.result.pv_rad * per_rad, run.result.strehl


def _texts(run: Run, display: Display, on_show: bool) -> list[str]:
    (rms, pv, strehl), verdict = _figures(run, display), run.result.verdict
    return [
        "▸ " * on_show + str(run.number),
        run.title,
        run.time[5:16].replace("T", " ") or "–",
        format_figure(rms),
        format_figure(pv),
        f"{strehl:.3f}",
        "loaded map" if run.origin == "map" and verdict == "good" else f"{LEVEL_MARKS[verdict]} {TRUST[verdict]}",
        marked(run.result.conformity),
    ]


def summary(runs: Sequence[Run], display: Display) -> str:
    """The mean and the sample deviation of each figure, over the runs that can be trusted."""
    trusted = [_figures(run, display) for run in runs if run.result.verdict != "bad" and run.result.zernike]
    if len(trusted) < 2:
        return "A mean needs two results that are not bad."
    columns = zip(("RMS", "PV", "Strehl"), zip(*trusted, strict=True), (display.unit, display.unit, ""), strict=True)
    parts = [f"{name} {with_error(mean(values), stdev(values), unit)}" for name, values, unit in columns]
    bad = len(runs) - len(trusted)
    return f"Mean ± deviation of {len(trusted)}: {', '.join(parts)}." + f" {bad} left out." * bool(bad)


def for_spreadsheet(runs: Sequence[Run], decimal_mark: str = ".") -> str:
    """Tab-separated, with a heading. No text can become a formula."""

    def written(value: object) -> object:
        return str(cell(value)).replace(".", decimal_mark) if isinstance(value, float) else cell(value)

    rows = [
        {"number": run.number, "name": run.title, "time": run.time[:19].replace("T", " "), "source": run.source_name}
        | {"part" if key == "name" else key: text for key, text in vars(run.result.setup.part).items()}
        | {"wavelength_nm": run.result.setup.optics.wavelength_nm}
        | figure_row(run.result)
        for run in runs
    ]
    keys, text = dict.fromkeys(key for one in rows for key in one), io.StringIO()
    writer = csv.writer(text, "excel-tab", lineterminator="\n")
    writer.writerows([keys, *([written(one.get(key)) for key in keys] for one in rows)])
    return text.getvalue()


class ResultsView(SessionView):
    """The session's runs, and what can be done with those that are `chosen`."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self._listed: list[Run] = []
        self.listing = Listing("Results", f"{_HOW} Double-click a name to change it. ▸ is on show.", self._show_chosen)
        self.table = table = self.listing.table
        table.setSelectionMode(table.SelectionMode.ExtendedSelection)
        table.itemChanged.connect(self._rename)
        actions = {
            "Show": ("Put the chosen result on show in the other tabs, and for export.", self._show),
            "Add mean": ("Add the mean map of the chosen results, with their spread.", self._add_mean),
            "Judge again": ("Apply the present limits, reference and area to the chosen results.", self._judge),
            "Relabel": ("Give the chosen result the part, serial number and operator typed under Part.", self._label),
            "Load map…": ("Add an exported map, or another instrument's, to compare with.", self._load),
            "Copy": ("Copy all figures of the chosen rows, or of every row, for a spreadsheet (Ctrl+C).", self._copy),
            "Remove": ("Take the chosen results out of the table.", self._remove),
        }
        self.buttons = {name: button(name, tip, action) for name, (tip, action) in actions.items()}
        copy = QKeySequence.StandardKey.Copy
        QShortcut(copy, table, self.buttons["Copy"].click, context=Qt.ShortcutContext.WidgetShortcut)
        self.summary, self._below = plain_label(wrap=True), QStackedWidget()
        self.single, self.pair = SessionMap(session, "Map", _HOW), PairView(session)
        self._below.addWidget(self.single)
        self._below.addWidget(self.pair)
        content, buttons = Shrinking(), row(*self.buttons.values(), None)
        mosaic(content, [self.listing], [buttons], [self.summary], [self._below], heights=(2, 0, 0, 3))
        column(scroller(content), on=self)  # so that this tab never widens a small window

    @property
    def chosen(self) -> list[Run]:
        return [self._listed[line] for line in sorted({index.row() for index in self.table.selectedIndexes()})]

    def choose(self, numbers: set[int]) -> None:
        """The runs of these numbers, and no others."""
        with QSignalBlocker(self.table):
            self.table.clearSelection()
            for line, run in enumerate(self._listed):
                whole_row = QTableWidgetSelectionRange(line, 0, line, self.table.columnCount() - 1)
                self.table.setRangeSelected(whole_row, run.number in numbers)
        self._show_chosen()

    def refresh(self) -> None:
        runs, display, numbers = self.session.runs, self.session.display, {run.number for run in self.chosen}
        headings = ["#", "Name", "Time", f"RMS, {display.unit}", f"PV, {display.unit}", "Strehl", "Map", "Part"]
        self.listing.fill(headings, (_texts(run, display, run is runs.shown) for run in runs), NAME_COLUMN)
        self.listing.show_hint(None if runs else self.next_step())
        with QSignalBlocker(self.table):
            for name in (self.listing.cell(line, NAME_COLUMN) for line in range(len(runs))):
                name.setFlags(name.flags() | Qt.ItemFlag.ItemIsEditable)
        if len(runs) > len(self._listed):
            self.table.scrollToBottom()
        self._listed = list(runs)
        self.choose(numbers)

    def _show_chosen(self) -> None:
        chosen = self.chosen
        one, averaged = len(chosen) == 1, len(chosen) > 1 and all(run.origin != "map" for run in chosen)
        enabled = {"Show": one, "Relabel": one, "Add mean": averaged, "Copy": self._listed, "Load map…": True}
        for name, control in self.buttons.items():
            control.setEnabled(bool(enabled.get(name, chosen)))
        self.summary.setText(summary(chosen, self.session.display) if len(chosen) > 1 else "")
        self._below.setCurrentWidget(self.pair if len(chosen) == 2 else self.single)
        self.single.set_title(chosen[0].title if one else "")
        if len(chosen) == 2:
            self.pair.show_runs(*chosen)
        elif one:
            result = chosen[0].result
            self.single.draw(result.phase_rad, result.setup, result.wrapped)
        else:
            self.single.clear("Press Add mean for the mean map and the spread of these results." if chosen else None)

    def _rename(self, item: QTableWidgetItem) -> None:
        run = self._listed[item.row()]
        self.session.runs.revise(run, replace(run, label=" ".join(item.text().split())))

    def _show(self) -> None:
        self.session.show_run(self.chosen[0])

    def _add_mean(self) -> None:
        session, chosen, repeats = self.session, self.chosen, Repeats()
        parts = {run.result.setup.part for run in chosen}
        setup = replace(session.setup, part=parts.pop() if len(parts) == 1 else Part())
        with busy():
            for run in chosen:
                repeats.add(run.result, run.title, run.number)
            result = reanalysed(repeats.result(), setup, session.arrays)
        session.solver.interrupt()
        session.add_run(result, origin="mean", source_name=f"runs {', '.join(str(run.number) for run in chosen)}")
        self.choose({session.runs[-1].number})

    def _judge(self) -> None:
        with busy():
            for run in self.chosen:
                self.session.runs.revise(run, self.session.judged(run))
        self.summary.setText(f"Judged again by the present settings. {self.summary.text()}")

    def _label(self) -> None:
        self.session.name_part(self.session.setup.part, self.chosen[0])

    def _load(self) -> None:
        session = self.session
        if not (name := QFileDialog.getOpenFileName(self, "Load a map to compare with", "", "All files (*)")[0]):
            return
        beside = next(iter(self.chosen), session.run)
        result = beside.result if beside else None
        if (loaded := open_map(Path(name), self, (result or session).setup.optics.wavelength_nm, result)) is None:
            return
        session.add_run(loaded, origin="map", source_name=Path(name).name)
        self.choose({session.runs[-1].number, *([beside.number] if beside else [])})

    def _copy(self) -> None:
        with busy():
            text = for_spreadsheet(self.chosen or self._listed, QLocale.system().decimalPoint())
        if clipboard := QApplication.clipboard():
            clipboard.setText(text)

    def _remove(self) -> None:
        chosen = self.chosen
        what = chosen[0].title if len(chosen) == 1 else f"these {len(chosen)} results"
        if ask(self, f"Remove {what} from the table? This cannot be undone.", "Remove"):
            self.session.runs.keep([run for run in self._listed if run not in chosen])
