"""Telling the user: notices, errors and questions. All of it is plain text."""

import logging
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QApplication, QFrame, QHBoxLayout, QLabel, QMessageBox, QPushButton, QToolButton, QWidget

from srop_core.errors import InputError
from srop_core.io.installation import log_file
from srop_core.result import Check, Conformity, Result, Verdict
from srop_core.settings import TABLES, specs
from srop_core.text import one_line
from srop_gui.widgets import theme

LEVELS: dict[Conformity, Verdict] = {"pass": "good", "fail": "bad", "undecided": "doubtful"}
TRUST = {"good": "reliable", "doubtful": "doubtful", "bad": "unreliable"}  # a verdict, in the window's words
_SPECS = {key: spec for table in TABLES.values() for key, spec in specs(table).items()}
log = logging.getLogger("srop")


def marked(outcome: Conformity | None) -> str:
    """A part's outcome with its symbol."""
    return f"{theme.LEVEL_MARKS[LEVELS[outcome]]} {outcome.upper()}" if outcome else "–"


def gravest_first(result: Result) -> list[Check]:
    """The checks that fail, then the undecided, then those that pass."""
    return sorted(result.checks, key=lambda check: ("fail", "undecided", "pass").index(check.outcome))


def check_text(check: Check) -> str:
    """A figure beside its limit."""
    from srop_core.report.wording import check_row

    return "{} {}, {}".format(*check_row(check))


def plain_label(text: str = "", role: str = "", wrap: bool = False, selectable: bool = False) -> QLabel:
    """A label that never reads its text as markup. See `theme.set_role` for the roles."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    label.setProperty("role", role)
    if wrap:
        label.setMinimumWidth(40)  # or one long path would widen the whole panel
    if selectable:
        label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def in_labels(text: str) -> str:
    """A message of the core, with the setup's keys named as the window names them, and no clause on a flag."""
    if ".toml" in text:  # it is about a file, in which keys are what the user sees
        return text

    def label(found: re.Match[str]) -> str:
        table, key, value = found.groups()
        spec = specs(TABLES[table]).get(key) if table in TABLES else _SPECS.get(key)
        if not spec or not (table or value or "_" in key or key == "na"):
            return found[0]
        name = spec.label if found.start() == 0 or spec.label.isupper() else spec.label[0].lower() + spec.label[1:]
        return f"{name} to {value.strip(chr(34))}" if value else name

    for clause in ", or [^:;,.]*", "[:;] [^:;.]*":
        text = re.sub(rf"{clause}--[a-z](?:[^.]|\.(?=\S))*", "", text)
    text = re.sub(r" under \[\w+\]| \([a-z]+_[a-z_]+\)", "", text)
    text = re.sub(r"\[([a-z]+)\]", lambda found: found[1].capitalize() if found[1] in TABLES else found[0], text)
    return re.sub(r'(?<![^ (])(?:([a-z]+)\.)?([a-z_0-9]+)(?: = ("\w+"|true|false))?(?=[ ,:;)]|\.(?: |$))', label, text)


def sentence(error: BaseException) -> str:
    """What to tell the user. Anything but an InputError is logged as well."""
    if isinstance(error, InputError):
        return in_labels(str(error))
    log.error("Unexpected error", exc_info=error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory: use fewer frames, a smaller crop or a smaller map."
    return (
        f"Something went wrong inside SROP ({type(error).__name__}: {one_line(str(error))[:200]}). "
        f"Your results are intact; the details are in {log_file()}."
    )


def banner_of(widget: QWidget | None) -> "Banner | None":
    """Where a widget's errors are shown: the `banner` of the nearest that has one, among it and its containers."""
    while widget is not None:
        if isinstance(banner := getattr(widget, "banner", None), Banner):
            return banner
        widget = widget.parentWidget()
    return None


def error_box(parent: QWidget | None, error: BaseException) -> QMessageBox:
    """A box for an error that no banner can show. It does not block the caller."""
    box = _box(parent, QMessageBox.Icon.Warning, sentence(error))
    if not isinstance(error, InputError):
        box.setDetailedText("".join(traceback.format_exception(error)))
    box.open()
    return box


@contextmanager
def errors_shown(widget: QWidget | None) -> Iterator[None]:
    """Ends the block at an error, and shows it near the widget."""
    try:
        yield
    except Exception as error:
        if banner := banner_of(widget):
            banner.show_error(error)
        else:
            error_box(widget, error).setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)


@contextmanager
def busy() -> Iterator[None]:
    """Shows the wait cursor."""
    QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
    try:
        yield
    finally:
        QApplication.restoreOverrideCursor()


def ask(parent: QWidget | None, question: str, *answers: str) -> str | None:
    """Wait for one of `answers`, the first being the default. None is Cancel."""
    box = _box(parent, QMessageBox.Icon.Question, question)
    buttons = {box.addButton(answer, QMessageBox.ButtonRole.AcceptRole): answer for answer in answers}
    box.addButton(QMessageBox.StandardButton.Cancel)
    box.setDefaultButton(next(iter(buttons)))
    box.exec()
    box.deleteLater()
    return next((answer for button, answer in buttons.items() if button is box.clickedButton()), None)


def _box(parent: QWidget | None, icon: QMessageBox.Icon, text: str) -> QMessageBox:
    box = QMessageBox(icon, "SROP", text, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    return box


class Banner(QFrame):
    """A notice in the window that interrupts nothing. It is hidden while it has nothing to say."""

    def __init__(self, closable: bool = True) -> None:
        super().__init__()
        self._mark, self._text = plain_label(), plain_label(wrap=True, selectable=True)
        self._buttons: list[QPushButton] = []
        self._row = QHBoxLayout(self)
        self._row.setContentsMargins(8, 3, 4, 3)
        self._row.addWidget(self._mark)
        self._row.addWidget(self._text, 1)
        if closable:
            self._row.addWidget(close := QToolButton())
            close.setText("×")
            close.setToolTip("Dismiss this notice")
            close.setAutoRaise(True)
            close.clicked.connect(self.clear)
        self.hide()

    def say(self, text: str, level: str = "note", actions: Mapping[str, Callable[[], object]] | None = None) -> None:
        """`level` is note, good, doubtful or bad. Each of `actions` gets a button, which also dismisses the notice."""
        while self._buttons:
            self._row.removeWidget(button := self._buttons.pop())
            button.hide()
            button.deleteLater()
        self._text.setText(in_labels(text))
        self._mark.setText(theme.LEVEL_MARKS[level])
        for part in self, self._mark:
            theme.set_role(part, level)
        for place, (name, action) in enumerate((actions or {}).items(), 2):
            self._buttons.append(button := QPushButton(name))
            button.setToolTip(f"{name.rstrip('…')}, and dismiss this notice")
            button.clicked.connect(lambda _checked, action=action: self._act(action))
            self._row.insertWidget(place, button)
        self.setVisible(bool(text))

    def _act(self, action: Callable[[], object]) -> None:
        self.clear()
        with errors_shown(self):
            action()

    def show_error(self, error: BaseException) -> None:
        self.say(sentence(error), "bad")

    def text(self) -> str:
        return self._text.text()

    def clear(self) -> None:
        if self.text():
            self.say("")
