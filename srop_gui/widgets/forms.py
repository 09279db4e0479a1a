"""Controls made from the settings' Specs, and the frame of every dialog."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QDialog, QWidget

from srop_core.settings import Spec
from srop_gui.widgets import controls, theme
from srop_gui.widgets.controls import ChoiceBox, FileBox, Flag, button, column, explained, row, size_to_fit
from srop_gui.widgets.messages import Banner, errors_shown
from srop_gui.widgets.number_box import NumberBox, ValueBox, commit_typing

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Editor = ValueBox | ChoiceBox | Flag | FileBox


def editor_for(spec: Spec, optional: bool) -> Editor:
    """The control for a setting."""
    number = partial(NumberBox, low=spec.low, high=spec.high, optional=optional, unit=spec.unit)
    kinds: dict[str, Callable[[], Editor]] = {
        "number": number,
        "integer": lambda: number(whole=True),
        "numbers": lambda: controls.ListBox(spec.label, unit=spec.unit),
        "integers": lambda: controls.ListBox(spec.label, whole=True),
        "point": lambda: controls.PointBox(spec.label),
        "terms": controls.FrameTermsBox if spec.by_frame else controls.TermsBox,
        "regions": controls.RegionsBox,
        "text": ValueBox,
        "choice": lambda: ChoiceBox({choice: choice for choice in spec.choices}),
        "flag": lambda: Flag(spec.label),
        "file": lambda: FileBox(spec.label, spec.by_frame),
    }
    unit = f" ({spec.unit})" if spec.unit else ""
    return explained(kinds[spec.kind](), f"<b>{spec.label}</b>{unit}<br>{spec.help}", spec.label)


class Editors(dict[str, Editor]):
    """A control for each setting of a dataclass, by key, for the owner to lay out. `edit` gets the key and the value.

    `empty` says, by key, what an empty box means, or gives an example of what it takes.
    """

    def __init__(
        self, kind: "type[DataclassInstance]", edit: Callable[[str, object], object], empty: Mapping[str, str] = {}
    ) -> None:
        self._edit = edit
        for entry in fields(kind):
            editor = self[entry.name] = editor_for(entry.metadata["spec"], optional=entry.default is None)
            editor.changed.connect(partial(self._take, entry.name, () if entry.default == () else None))
            if isinstance(editor, ValueBox):
                editor.setPlaceholderText(empty.get(entry.name, ""))

    def show(self, values: object) -> None:
        """Those of an instance of the dataclass."""
        for key, editor in self.items():
            editor.set_value(getattr(values, key))

    def _take(self, key: str, nothing: object, value: object) -> None:
        with errors_shown(self[key]):
            self._edit(key, nothing if value is None else value)


class Dialog(QDialog):
    """Its parts stand over a `banner` for its errors, and over the buttons Cancel and `finish`."""

    def __init__(self, parent: QWidget | None, title: str, width_px: int, height_px: int) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.banner = Banner(closable=False)
        self.setContentsMargins(8, 8, 8, 8)
        size_to_fit(self, width_px, height_px)

    def ask(self) -> bool:
        """Wait for its end. True if it was accepted."""
        accepted = bool(self.exec())
        self.deleteLater()
        return accepted

    def lay_out(self, *parts: QWidget, verb: str, tip: str, action: Callable[[], object]) -> None:
        """`finish` carries out the action, unless what is being typed is refused."""
        self.finish = button(verb, tip, lambda: commit_typing(self) and self.finish.isEnabled() and action())
        self.finish.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # or the box would lose its refused text before the click
        theme.set_role(self.finish, "primary")
        ends = row(None, button("Cancel", "Close this, and change nothing.", self.reject), self.finish)
        column(*parts, self.banner, ends, on=self)
