"""Boxes for typed values. A number takes either decimal mark, in every locale."""

import math
from collections.abc import Callable

from PyQt6.QtCore import QEvent, QPoint, QSize, Qt, pyqtSignal
from PyQt6.QtGui import QFocusEvent, QKeyEvent, QWheelEvent
from PyQt6.QtWidgets import QLineEdit, QToolTip, QWidget

from srop_core.errors import InputError
from srop_gui.widgets import theme
from srop_gui.widgets.messages import banner_of
from srop_gui.widgets.notation import format_number, parse_number

_HANDED_OVER = Qt.FocusReason.OtherFocusReason, Qt.FocusReason.ActiveWindowFocusReason
_MENU_KEYS, _UNDO_KEYS = (Qt.Key.Key_E, Qt.Key.Key_U), (Qt.Key.Key_Z, Qt.Key.Key_Y)
_STEPS: dict[int, int] = {Qt.Key.Key_Up: 1, Qt.Key.Key_Down: -1}
_PADDING_PX = 14  # of the frame, the style sheet and the cursor


def commit_typing(holder: QWidget | None) -> bool:
    """Take what is being typed in it, so that a command acts on what the user sees. False if that was refused."""
    return holder is None or all(box.commit() for box in holder.findChildren(ValueBox))


class ValueBox(QLineEdit):
    """A line of text that stands for a value. Text that means nothing is refused, and the last value comes back.

    The `label` names it in a refusal. With `widest`, it is just wide enough for that text.
    """

    changed = pyqtSignal(object)  # by the user, never by `set_value`

    def __init__(self, label: str = "", tip: str = "", placeholder: str = "", widest: str = "") -> None:
        super().__init__()
        self._value: object = None
        self.setAccessibleName(label)
        self.setToolTip(tip and f"<p>{tip}</p>")
        self.setPlaceholderText(placeholder)
        self.setMaxLength(1_000_000)
        self.editingFinished.connect(self.commit)
        self.textEdited.connect(self._mark)
        if widest:
            self.make_room_for(widest)

    def parse(self, text: str) -> object:
        """The value of `text`; raises InputError."""
        return text.strip() or None

    def written(self, value: object) -> str:
        return str(value)

    def misread(self, text: str, cure: str) -> InputError:
        """The refusal of `text`."""
        return InputError(f"{self.accessibleName()} cannot be “{text[:30]}”: {cure}.")

    def set_value(self, value: object) -> None:
        """What is being typed stays, unless the value is another."""
        if not (self.isModified() and value == self._value):
            self._show(value)

    def _show(self, value: object) -> None:
        self._value = value
        self.setText("" if value is None else self.written(value))
        self.setCursorPosition(0)
        theme.set_role(self, "")

    def commit(self) -> bool:
        """Take what has been typed, as Enter does. False if it was refused."""
        before = self._value
        if self.text() == ("" if before is None else self.written(before)):
            return True
        try:
            self._show(self.parse(self.text()))
        except InputError as error:
            self._show(before)
            self._refuse(error)
            return False
        if self._value != before:
            self.changed.emit(self._value)
        return True

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Enter on refused text must not go on to press a dialog's default button."""
        if not (event and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter)) or self.commit():
            super().keyPressEvent(event)

    def focusInEvent(self, event: QFocusEvent | None) -> None:
        """Typing replaces the value also where a dialog, not the Tab key, gave the focus."""
        super().focusInEvent(event)
        if event and event.reason() in _HANDED_OVER and not self.isModified():
            self.selectAll()

    def event(self, event: QEvent | None) -> bool:
        """A line edit would keep some of the menus' keys for itself: undo is its own only while there is typing."""
        if isinstance(event, QKeyEvent) and event.type() == QEvent.Type.ShortcutOverride:
            menus = _MENU_KEYS if self.isModified() else (*_MENU_KEYS, *_UNDO_KEYS)
            if event.key() in menus and event.modifiers() & Qt.KeyboardModifier.ControlModifier:
                event.ignore()
                return False
        return super().event(event)

    def _refuse(self, error: InputError) -> None:
        if banner := banner_of(self):
            banner.show_error(error)
        elif self.isVisible():
            QToolTip.showText(self.mapToGlobal(QPoint(0, 8)), str(error).replace("<", "‹"), self)

    def _mark(self, text: str) -> None:
        try:
            self.parse(text)
        except InputError:
            theme.set_role(self, "bad")
        else:
            theme.set_role(self, "")

    def make_room_for(self, widest: str) -> None:
        """Fix the width, so that this text shows whole."""
        self.setFixedWidth(self.fontMetrics().horizontalAdvance(widest) + _PADDING_PX)

    def sizeHint(self) -> QSize:
        return QSize(self.fontMetrics().horizontalAdvance("0" * 10), super().sizeHint().height())


class NumberBox(ValueBox):
    """Up, Down and, once the box has the focus, the wheel step the value. An `optional` box may be empty: None."""

    def __init__(
        self,
        value: float | None = None,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        whole: bool = False,
        optional: bool = False,
        unit: str = "",
        label: str = "The value",
        action: Callable[[], object] = lambda: None,
        **texts: str,
    ) -> None:
        super().__init__(label, **texts)
        self.low, self.high, self._whole, self._optional, self._unit = low, high, whole, optional, unit
        self.set_value(value)
        self.changed.connect(lambda: action())

    def value(self) -> float | None:
        """The number in the box, also before Enter; an int if the box is `whole`."""
        self.commit()
        assert self._value is None or isinstance(self._value, int | float)
        return self._value

    def parse(self, text: str) -> float | None:
        if self._optional and not text.strip():
            return None
        number = parse_number(text.strip().removesuffix(self._unit))
        if number is None or not self.low <= number <= self.high or (self._whole and number != int(number)):
            wanted = "a whole number" if self._whole else "a number"
            if math.isfinite(self.low) and math.isfinite(self.high):
                wanted += f" from {format_number(self.low)} to {format_number(self.high)} {self._unit}".rstrip()
            raise self.misread(text, f"give {wanted}")
        return int(number) if self._whole else number

    def written(self, value: object) -> str:
        assert isinstance(value, int | float)
        return str(int(value)) if self._whole else format_number(value)

    def step(self, steps: int) -> None:
        """Move by ones if whole, or else in the second significant digit."""
        value = self.value() or 0
        size = 1 if self._whole else 10.0 ** (math.floor(math.log10(abs(value))) - 1) if value else 0.1
        self.setText(self.written(min(max(round(value + steps * size, 12), self.low), self.high)))
        self.commit()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and event.key() in _STEPS:
            self.step(_STEPS[event.key()])
        else:
            super().keyPressEvent(event)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event and self.hasFocus() and event.angleDelta().y():
            self.step(1 if event.angleDelta().y() > 0 else -1)
        elif event:
            event.ignore()
