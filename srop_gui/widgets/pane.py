"""Containers: the frame round every image, plot and table, and a heading that folds what is under it."""

from collections.abc import Callable, Iterable, Sequence
from html import escape

from PyQt6 import QtWidgets
from PyQt6.QtCore import QRect, QRectF, QSignalBlocker, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QContextMenuEvent, QPainter, QPaintEvent, QPixmap
from PyQt6.QtWidgets import QHBoxLayout, QHeaderView, QLabel, QSizePolicy, QTableWidget, QVBoxLayout, QWidget

from srop_core.report.table import Table
from srop_gui.widgets import theme
from srop_gui.widgets.controls import column, explained, flush, row, tool
from srop_gui.widgets.messages import errors_shown, plain_label
from srop_gui.widgets.paths import copy_view, save_view

LABEL_EMS, UNIT_EMS = 8.3, 2.4


class Section(QWidget):
    """Rows of label, control and unit, which line up from one section to the next."""

    toggled = pyqtSignal(bool)

    def __init__(self, title: str, tooltip: str, unfolded: bool = True, role: str = "heading") -> None:
        super().__init__()
        self.name, self._in_use = title, 0
        self.toggle = tool("", tooltip, lambda: self.unfold(not self.unfolded))
        self.toggle.setProperty("role", role)
        self.toggle.setAutoRaise(True)
        self.toggle.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self._body = QWidget()
        self.grid = flush(QtWidgets.QGridLayout(self._body), 3)
        em = self.fontMetrics().horizontalAdvance("m")
        self.grid.setColumnMinimumWidth(0, round(LABEL_EMS * em))
        self.grid.setColumnMinimumWidth(2, round(UNIT_EMS * em))
        self.grid.setColumnStretch(1, 1)
        self.header, self.column = flush(QHBoxLayout()), flush(QVBoxLayout(self), 1)
        self.header.addWidget(row(self.toggle, None), 1)
        self.column.addLayout(self.header)
        self.column.addWidget(self._body)
        self.unfold(unfolded)

    def unfold(self, unfolded: bool = True) -> None:
        self.unfolded = unfolded
        self._body.setVisible(unfolded)
        self.toggled.emit(unfolded)
        hidden = f" ({self._in_use} set)" if self._in_use and not unfolded else ""
        self.toggle.setText(f"{'▾' if unfolded else '▸'} {self.name}{hidden}")

    def count_in_use(self, count: int) -> None:
        """While folded, say how many settings are in use, so that none acts unseen."""
        self._in_use = count
        self.unfold(self.unfolded)

    def add_row(self, label: str | QWidget, control: QWidget, unit: str | None = None) -> list[QWidget]:
        """Returns the row's widgets. Without a unit, the control takes the unit's room.

        Rows that are given the same widget as their label share its line: show one of them at a time.
        """
        shared = not isinstance(label, str) and self.grid.indexOf(label) >= 0
        line = self.grid.rowCount() - shared
        if isinstance(label, str):
            text, label = label, (caption := plain_label(label))
            caption.setBuddy(control)
            caption.setToolTip(control.toolTip())
            control.setAccessibleName(control.accessibleName() or text)
        control.setSizePolicy(QSizePolicy.Policy.Ignored, control.sizePolicy().verticalPolicy())
        if not shared:
            self.grid.addWidget(label, line, 0)
        self.grid.addWidget(control, line, 1, 1, 2 if unit is None else 1)
        if unit is None:
            return [label, control]
        self.grid.addWidget(unit_label := plain_label(unit, "muted"), line, 2)
        return [label, control, unit_label]

    def add_wide(self, widget: QWidget) -> list[QWidget]:
        self.grid.addWidget(widget, self.grid.rowCount(), 0, 1, 3)
        return [widget]


class _Title(QLabel):
    """Plain text that is cut short with an ellipsis."""

    def paintEvent(self, event: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, self.width())
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, text)


class Pane(QWidget):
    """A title over a `body`, or over a hint while there is nothing to show. `header` has room for small controls."""

    def __init__(self, title: str = "") -> None:
        super().__init__()
        self.title, self.hint = _Title(), plain_label(role="muted", wrap=True)
        self.title.setProperty("role", "heading")
        self.title.setTextFormat(Qt.TextFormat.PlainText)
        self.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.body, self._posing = QWidget(), False
        self.header, self._column = flush(QHBoxLayout(), 6), flush(QVBoxLayout(self), 1)
        self.header.addWidget(self.title, 1)
        self._column.setContentsMargins(5, 3, 3, 2)
        self._column.addLayout(self.header)
        for part in self.body, self.hint:
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
            self._column.addWidget(part, 1)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.set_title(title)

    def set_title(self, title: str) -> None:
        self.title.setText(title)
        self.title.setVisible(bool(title))
        self.setAccessibleName(title)

    def explain(self, text: str) -> None:
        """Put this at the top of the tooltip."""
        self.setToolTip(f"<p>{text}</p>{self.toolTip()}")

    def add_footer(self) -> QLabel:
        """For numbers below the picture, which can be selected and are saved with it."""
        self._column.addWidget(label := plain_label(wrap=True, selectable=True))
        return label

    def show_hint(self, text: str | None) -> None:
        """Say what to do next; None shows the body."""
        self.hint.setText(text or "")
        self.hint.setVisible(text is not None)
        self.body.setVisible(text is None)

    def grab(self, *area: QRect) -> QPixmap:
        """The picture, without the ring that marks the focus."""
        self._posing = True
        try:
            return super().grab(*area)
        finally:
            self._posing = False

    def contextMenuEvent(self, event: QContextMenuEvent | None) -> None:
        if event:
            menu = QtWidgets.QMenu(self)
            menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            menu.addAction("&Copy picture", lambda: copy_view(self))
            menu.addAction("&Save picture…", self._save_picture)
            menu.popup(event.globalPos())

    def _save_picture(self) -> None:
        with errors_shown(self):
            save_view(self, self)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        colours = theme.colours()
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setBrush(QColor(colours.plot))
            painter.setPen(QColor(colours.accent if self.hasFocus() and not self._posing else colours.plot))
            painter.drawRoundedRect(QRectF(self.rect()).adjusted(0.5, 0.5, -0.5, -0.5), 4, 4)

    def minimumSizeHint(self) -> QSize:
        return QSize(max(110, self.header.minimumSize().width() + 8), 70)


class Listing(Pane):
    """A table to read. `action` is called when other rows are chosen."""

    def __init__(self, title: str, tip: str, action: Callable[[], object] = lambda: None) -> None:
        super().__init__(title)
        self.table = table = explained(QTableWidget(), tip, title)
        table.setFrameShape(table.Shape.NoFrame)
        table.setEditTriggers(table.EditTrigger.DoubleClicked | table.EditTrigger.EditKeyPressed)
        table.setSelectionBehavior(table.SelectionBehavior.SelectRows)
        table.setSelectionMode(table.SelectionMode.SingleSelection)
        table.setTabKeyNavigation(False)
        table.itemSelectionChanged.connect(action)
        self.columns, self.rows = QHeaderView(Qt.Orientation.Horizontal), QHeaderView(Qt.Orientation.Vertical)
        table.setHorizontalHeader(self.columns)
        table.setVerticalHeader(self.rows)
        self.rows.hide()
        self.rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        column(table, on=self.body)

    @property
    def chosen(self) -> int | None:
        return next((index.row() for index in self.table.selectedIndexes()), None)

    def cell(self, line: int, place: int) -> QtWidgets.QTableWidgetItem:
        """Cells outlast a new filling, which may be the answer to a change of one."""
        if (item := self.table.item(line, place)) is None:
            self.table.setItem(line, place, item := QtWidgets.QTableWidgetItem())
            item.setTextAlignment(Qt.AlignmentFlag.AlignCenter)
            item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
        return item

    def fill(self, headings: Sequence[str], rows: Iterable[Sequence[str]], wide: int | None = None) -> None:
        """The columns are equal, unless a `wide` one takes the room that the others' text leaves."""
        rows, modes, table = list(rows), QHeaderView.ResizeMode, self.table
        with QSignalBlocker(table):
            table.clearSelection()
            table.setRowCount(len(rows))
            table.setColumnCount(len(headings))
            table.setHorizontalHeaderLabels(headings)
            for place in range(len(headings)):
                stretched = wide in (None, place)
                self.columns.setSectionResizeMode(place, modes.Stretch if stretched else modes.ResizeToContents)
                for line, texts in enumerate(rows):
                    self.cell(line, place).setText(texts[place])
        self.show_hint(None)

    def show_table(self, table: Table) -> None:
        self.fill([one.title.replace(", ", "\n") for one in table.columns], table.cells(typeset=True))


class Figures(Pane):
    """Tables of figures as text, which can be selected."""

    def __init__(self, tip: str) -> None:
        super().__init__("Figures")
        self.text = explained(QtWidgets.QTextBrowser(), tip, "Figures")
        self.text.setFrameShape(self.text.Shape.NoFrame)
        column(self.text, on=self.body)
        self.show_hint(None)

    def show_tables(self, *tables: Table) -> None:
        """Those that have rows, with the first column in bold."""
        html = ""
        for table in (table for table in tables if table.rows):
            headings = [one.title for one in table.columns]
            html += f"<p><b>{escape(table.title)}</b></p>" * bool(table.title) + "<table cellpadding='2'>"
            for label, *texts in [headings] * any(headings) + table.cells(typeset=True):
                html += f"<tr><td><b><nobr>{escape(label)}</nobr></b><td>" + "&nbsp; <td>".join(map(escape, texts))
            html += "</table>"
        self.text.setHtml(html)
