"""The Zernike terms as bars with their error bars. Unticking a term takes it out of the map."""

from typing import NamedTuple

from PyQt6.QtCore import QModelIndex, QPointF, QRectF, QSignalBlocker, Qt
from PyQt6.QtGui import QColor, QPainter
from PyQt6.QtWidgets import QStyledItemDelegate, QStyleOptionViewItem, QTableWidgetItem

from srop_core.analysis.figures import FOCUS
from srop_core.analysis.quality import terms_in
from srop_core.optics import zernike
from srop_core.result import Result
from srop_gui.model.session import MeasureSession
from srop_gui.model.state import DECIMALS
from srop_gui.pages.measure.view import SessionView
from srop_gui.widgets import theme
from srop_gui.widgets.controls import ChoiceBox, Flag, column, row
from srop_gui.widgets.pane import Listing

BAR = 1  # the column between the name and the value
_SHORTER = {"secondary ": "2nd ", "tertiary ": "3rd ", "astigmatism": "astig.", "afoil": ".", "22.5°": "22°"}


class TermRow(NamedTuple):
    """A term in the display's ordering and unit."""

    noll: int
    number: int
    value: float
    sigma: float

    def texts(self, decimals: int, removed: bool) -> list[str]:
        name = zernike.name(self.noll)
        for word, short in _SHORTER.items():
            name = name.replace(word, short)
        value = f"{self.value:z.{decimals}f}".replace("-", "−")
        sigma = f"±{max(self.sigma, 10**-decimals):.{decimals}f}" * bool(self.sigma)  # never rounded down to nothing
        return [f"{self.number} {name}", "", *(("out", "") if removed else (value, sigma))]


class _Bars(QStyledItemDelegate):
    def paint(self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex) -> None:
        view, colours, cell = self.parent(), theme.colours(), QRectF(option.rect)
        assert painter and isinstance(view, ZernikeView)
        one, middle = view.terms[index.row()], cell.center()

        def x(value: float) -> float:
            return middle.x() + max(-1, min(1, value / view.limit)) * (cell.width() / 2 - 2)

        painter.save()
        bar = QRectF(QPointF(x(0), cell.top() + 4), QPointF(x(one.value), cell.bottom() - 4)).normalized()
        painter.fillRect(bar, QColor(colours.accent))
        painter.setPen(QColor(colours.line))
        painter.drawLine(QPointF(x(0), cell.top()), QPointF(x(0), cell.bottom()))
        if one.sigma:
            painter.setPen(QColor(colours.text))
            ends = x(one.value - one.sigma), x(one.value + one.sigma)
            painter.drawLine(QPointF(ends[0], middle.y()), QPointF(ends[1], middle.y()))
            for end in ends:
                painter.drawLine(QPointF(end, middle.y() - 2), QPointF(end, middle.y() + 2))
        painter.restore()


class ZernikeView(SessionView):
    """A row for each of the `terms`. The bars' column spans `limit` to each side."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session)
        self.terms: list[TermRow] = []
        self._filled: object = None  # what the table shows
        self.listing = Listing("Zernike", "Untick a term, or press Space on it, to take it out of the map.")
        tip = "Fringe terms are peak, the others RMS. Annular terms suit an obscured pupil."
        self.ordering = ChoiceBox(zernike.ORDERINGS, tip, lambda ordering: session.set_display(ordering=ordering))
        self.largest = Flag("Sort", "List the largest terms first.", lambda on: session.set_display(largest_first=on))
        self.listing.header.addWidget(row(self.largest, self.ordering))
        self.table = table = self.listing.table
        table.setItemDelegateForColumn(BAR, _Bars(self))
        table.setSelectionMode(table.SelectionMode.NoSelection)
        table.setShowGrid(False)
        table.itemChanged.connect(self._toggle)
        self.listing.columns.hide()
        for header in self.listing.columns, self.listing.rows:
            header.setMinimumSectionSize(8)
        self.listing.rows.setDefaultSectionSize(self.fontMetrics().height() + 3)
        column(self.listing, on=self)
        theme.follow(self, lambda _colours: self.refresh())

    def refresh(self) -> None:
        shown, display = self.session.shown, self.session.display
        self.ordering.set_value(display.ordering)
        self.largest.set_value(display.largest_first)
        peak = display.ordering == "fringe"
        self.listing.set_title(f"Zernike, {display.unit} {'peak' if peak else 'RMS'}")
        if shown is None:
            return self.listing.show_hint("Run to see the aberrations term by term.")
        if isinstance(shown, Result):
            found = [(term.noll, term.rad, term.sigma_rad or 0) for term in terms_in(shown, display.ordering)]
        else:
            found = [(noll, rad, 0) for noll, rad in enumerate(shown.zernike_rad.tolist(), 1)]
        self.terms = []
        for noll, rad, sigma_rad in found[1:]:  # no frame shows piston
            factor = display.per_rad(shown.setup) * (zernike.peak_over_rms(noll) if peak else 1)
            self.terms.append(TermRow(noll, zernike.number(noll, display.ordering), rad * factor, sigma_rad * factor))
        self.terms.sort(key=lambda one: -abs(one.value) if display.largest_first else one.number)
        self.limit = max([abs(one.value) + one.sigma for one in self.terms if one.noll > 3] + [1e-6])
        with QSignalBlocker(self.table):
            self._fill(DECIMALS[display.unit])

    def _fill(self, decimals: int) -> None:
        result, removed, colours = self.session.result, self._removed(), theme.colours()
        unticked = result.removed_noll if result else removed  # at best focus the map lacks focus, but lists its value
        self.listing.show_hint(None)
        if self._filled == (filling := (self.terms, decimals, removed, unticked, colours)):
            return
        self._filled = filling
        self.listing.fill([""] * 4, (one.texts(decimals, one.noll in removed) for one in self.terms), BAR)
        for line, one in enumerate(self.terms):
            name, _, value, sigma = cells = [self.listing.cell(line, place) for place in range(4)]
            name.setCheckState(Qt.CheckState.Unchecked if one.noll in unticked else Qt.CheckState.Checked)
            numbers = ", ".join(f"{title} {zernike.number(one.noll, key)}" for key, title in zernike.ORDERINGS.items())
            for cell in cells:
                side = Qt.AlignmentFlag.AlignRight if cell is value else Qt.AlignmentFlag.AlignLeft
                cell.setTextAlignment(side | Qt.AlignmentFlag.AlignVCenter)
                cell.setForeground(QColor(colours.muted if cell is sigma or one.noll in unticked else colours.text))
                cell.setToolTip(f"<p><b>{zernike.name(one.noll)}</b><br>{numbers}<br>± is one standard error.</p>")

    def _removed(self) -> set[int]:
        return set((self.session.result or self.session).setup.analysis.remove_noll)

    def _toggle(self, item: QTableWidgetItem) -> None:
        self._filled = None
        if (noll := self.terms[item.row()].noll) == FOCUS:
            focus = "keep" if item.checkState() == Qt.CheckState.Checked else "best"
            self.session.edit(analysis={"remove_noll": sorted(self._removed() - {FOCUS}), "focus": focus})
        else:
            self.session.edit(analysis={"remove_noll": sorted(self._removed() ^ {noll})})
        self.refresh()  # which puts the tick back if that was refused
