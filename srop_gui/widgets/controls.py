"""Layouts and small controls. Those that hold a value have `set_value` and, for the user's changes, `changed`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar, cast

from PyQt6 import QtWidgets
from PyQt6.QtCore import QPoint, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QResizeEvent, QWheelEvent
from PyQt6.QtWidgets import QAbstractButton, QBoxLayout, QFileDialog, QGridLayout, QPushButton, QToolButton, QWidget

from srop_core.errors import InputError
from srop_core.io.names import natural_order
from srop_core.settings.schema import Terms, is_by_frame
from srop_gui.widgets import notation
from srop_gui.widgets.messages import errors_shown
from srop_gui.widgets.number_box import ValueBox

Choice = TypeVar("Choice")
Layout = TypeVar("Layout", bound=QtWidgets.QLayout)
Widget = TypeVar("Widget", bound=QWidget)
Button = TypeVar("Button", bound=QAbstractButton)


def flush(layout: Layout, spacing_px: int = -1) -> Layout:
    """The layout without margins. Its spacing is the style's unless one is given."""
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing_px)
    return layout


def new_grid(widget: QWidget) -> QGridLayout:
    """A tight grid that fills the widget."""
    return flush(QGridLayout(widget), 4)


def row(*parts: QWidget | None, on: QWidget | None = None) -> QWidget:
    """Side by side, `on` a widget or else on a new one. None is a stretch."""
    return _in_line(QBoxLayout.Direction.LeftToRight, parts, on or QWidget())


def column(*parts: QWidget | None, on: QWidget | None = None) -> QWidget:
    """As `row`, from the top down."""
    return _in_line(QBoxLayout.Direction.TopToBottom, parts, on or QWidget())


def _in_line(direction: QBoxLayout.Direction, parts: Sequence[QWidget | None], holder: QWidget) -> QWidget:
    layout = flush(QBoxLayout(direction, holder), 4)
    for part in parts:
        layout.addStretch(1) if part is None else layout.addWidget(part)
    return holder


def mosaic(
    parent: QWidget, *rows: Sequence[QWidget], heights: Sequence[int] = (), widths: Sequence[int] = ()
) -> QGridLayout:
    """Fill `parent` with rows of widgets. One that is named in several cells spans them, as does one alone in its row.

    `heights` and `widths` share out the room, by default equally. A share of 0 gets only what it needs.
    """
    grid, count = new_grid(parent), max(map(len, rows))
    cells: dict[QWidget, list[tuple[int, int]]] = {}
    for line, widgets in enumerate(rows):
        grid.setRowStretch(line, heights[line] if heights else 1)
        for place in range(count):
            grid.setColumnStretch(place, widths[place] if widths else 1)
            cells.setdefault(widgets[place * len(widgets) // count], []).append((line, place))
    for widget, places in cells.items():
        (top, left), (bottom, right) = places[0], places[-1]
        grid.addWidget(widget, top, left, bottom - top + 1, right - left + 1)
    return grid


def explained(widget: Widget, tip: str, name: str = "") -> Widget:
    """The widget with a tooltip, which the markup makes Qt wrap, and a name for screen readers."""
    widget.setToolTip(f"<p>{tip}</p>")
    widget.setAccessibleName(name)
    return widget


def button(text: str, tip: str, action: Callable[[], object] = lambda: None) -> QPushButton:
    """What the action raises is shown in the nearest banner."""
    (made := _acting(QPushButton(), text, tip, action)).setAutoDefault(False)
    return made


def tool(text: str, tip: str, action: Callable[[], object] = lambda: None) -> QToolButton:
    """As `button`, but no wider than its text."""
    return _acting(QToolButton(), text, tip, action)


def _acting(made: Button, text: str, tip: str, action: Callable[[], object]) -> Button:
    def act() -> None:
        with errors_shown(made):
            action()

    made.setText(text)
    made.clicked.connect(act)
    return explained(made, tip)


class Shrinking(QWidget):
    """A scroller's content whose plots shrink before it scrolls."""

    def heightForWidth(self, width: int) -> int:
        return self.minimumSizeHint().height()  # wrapped text would make Qt ask for the preferred height


def scroller(content: QWidget) -> QtWidgets.QScrollArea:
    """Scroll bars for content that may outgrow its room."""
    area = QtWidgets.QScrollArea()
    area.setWidget(content)
    area.setWidgetResizable(True)
    area.setFrameShape(area.Shape.NoFrame)
    area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    return area


def size_to_fit(dialog: QWidget, width: int, height: int) -> None:
    """Centre it at that size, or less if the screen has no room for it and its title bar."""
    if screen := dialog.screen():
        dialog.resize(QSize(width, height).boundedTo(screen.availableSize() - QSize(30, 70)))
        dialog.move(screen.availableGeometry().center() - dialog.rect().center() - QPoint(0, 15))


class ChoiceBox(QtWidgets.QComboBox):
    """`options` maps values to their captions. The wheel changes it only once it has the focus."""

    changed = pyqtSignal(object)

    def __init__(
        self, options: Mapping[Choice, str], tip: str = "", action: Callable[[Choice], object] = lambda _: None
    ) -> None:
        super().__init__()
        explained(self, tip, tip.partition(":")[0].partition(".")[0])
        self.set_options(options)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.activated.connect(lambda: self.changed.emit(self.currentData()))
        self.changed.connect(action)

    def set_options(self, options: Mapping[Choice, str]) -> None:
        self.clear()
        for value, caption in options.items():
            self.addItem(caption, value)

    def set_value(self, value: object) -> None:
        self.setCurrentIndex(self.findData(value))

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if self.hasFocus():
            super().wheelEvent(event)
        elif event:
            event.ignore()


class Flag(QtWidgets.QCheckBox):
    """A tick box."""

    changed = pyqtSignal(object)

    def __init__(self, text: str, tip: str = "", action: Callable[[bool], object] = lambda _: None) -> None:
        super().__init__(text)
        explained(self, tip).clicked.connect(self.changed.emit)
        self.changed.connect(action)

    def set_value(self, value: object) -> None:
        self.setChecked(bool(value))


class ListBox(ValueBox):
    """Several numbers, or None. With `count` known, a range needs only its ends, or its start and step."""

    def __init__(self, label: str, whole: bool = False, example: str = "", unit: str = "", **texts: str) -> None:
        super().__init__(label, **texts)
        self.count: int | None = None
        self._unit = unit
        self._whole, self._example = whole, example or ("4; 5; 6" if whole else "-1.5; 1.5, or -3 to 3 step 0.5")

    def parse(self, text: str) -> tuple[float, ...] | None:
        in_mm = self._unit == "µm" and "mm" in text  # as a micrometer reads
        values = notation.parse_numbers(text.replace("mm" if in_mm else self._unit, ""), self.count, self._whole)
        values = values and tuple(round(value * 1000, 9) if in_mm else value for value in values)
        if values is None or (self._whole and any(value != int(value) for value in values)):
            raise self.misread(text, f"write it like {self._example}")
        return (tuple(map(int, values)) if self._whole else values) or None

    def written(self, value: object) -> str:
        assert isinstance(value, Sequence)
        return notation.format_numbers(value)


class PointBox(ListBox):
    """A row and a column."""

    def __init__(self, label: str) -> None:
        super().__init__(label, example="64; 70.5, for row and column")

    def parse(self, text: str) -> tuple[float, ...] | None:
        values = super().parse(text)
        if values and len(values) == 1:  # so the comma was no decimal mark
            values = super().parse(text.replace(",", ";"))
        if values and len(values) != 2:
            raise InputError(f"{self.accessibleName()} needs two numbers: write it like {self._example}.")
        return values


class TermsBox(ValueBox):
    """Noll terms with their values."""

    def parse(self, text: str) -> Terms:
        if (terms := notation.parse_terms(text)) is None:
            raise self.misread(text, "write it like 5 = 0.3; 8 = -0.1")
        return terms

    def written(self, value: object) -> str:
        return notation.format_terms(cast(Terms, value))


class FrameTermsBox(TermsBox):
    """Also each frame's own terms, with a bar between frames: `5 = 1.2 | 5 = -1.2 | none`."""

    def parse(self, text: str) -> Terms | tuple[Terms, ...]:  # type: ignore[override]
        parts = ["" if part.strip().lower() in ("none", "0") else part for part in text.split("|")]
        return tuple(map(super().parse, parts)) if len(parts) > 1 else super().parse(text)

    def written(self, value: object) -> str:
        if is_by_frame(value):
            return " | ".join(notation.format_terms(terms) or "none" for terms in cast(Sequence[Terms], value))
        return super().written(value)


class RegionsBox(ValueBox):
    """Discs and polygons, with a bar between them."""

    def parse(self, text: str) -> tuple[object, ...]:
        regions = tuple(notation.parse_numbers(part) for part in text.split("|") if part.strip())
        if None in regions:
            raise self.misread(text, "write it like 0; 1.5; 2 for a disc's x, y and diameter, with | between regions")
        return regions

    def written(self, value: object) -> str:
        assert isinstance(value, Sequence)
        return " | ".join("; ".join(map(notation.format_number, region)) for region in value)


class FileBox(QWidget):
    """A button that shows a file's name and chooses another, and one that clears it."""

    changed = pyqtSignal(object)

    def __init__(self, label: str, several: bool = False) -> None:
        super().__init__()
        self._label, self._several = label, several
        self._paths: tuple[str, ...] = ()
        self.choose = QPushButton()
        self.choose.setSizePolicy(QtWidgets.QSizePolicy.Policy.Ignored, QtWidgets.QSizePolicy.Policy.Fixed)
        self.choose.clicked.connect(self._ask)
        self.remove = tool("×", "Use no file", lambda: self.changed.emit(None))
        row(self.choose, self.remove, on=self)
        self.setFocusProxy(self.choose)

    def set_value(self, value: object) -> None:
        self._paths = value if isinstance(value, tuple) else (str(value),) * bool(value)
        name = ", ".join(Path(path).name for path in self._paths) or "Choose…"
        if self._several:
            lines = (f"Frame {index}: {path}" for index, path in enumerate(self._paths) if len(self._paths) > 1)
            self.choose.setToolTip("\n".join(lines))
        room = max(self.width() - 44, 60)
        self.choose.setText(self.fontMetrics().elidedText(name, Qt.TextElideMode.ElideMiddle, room).replace("&", "&&"))
        self.remove.setVisible(bool(value))

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self.set_value(self._paths)

    def _ask(self) -> None:
        start = self._paths[0] if self._paths else ""
        if self._several:
            if paths := QFileDialog.getOpenFileNames(self, f"{self._label}: one, or one a frame", start)[0]:
                self.changed.emit(tuple(map(str, natural_order(map(Path, paths)))))
        elif path := QFileDialog.getOpenFileName(self, self._label, start)[0]:
            self.changed.emit(path)
