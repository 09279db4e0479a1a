"""Opening frames and maps, with a question wherever a file can be read in several ways."""

from collections.abc import Iterable
from pathlib import Path

from PyQt6.QtWidgets import QListWidget, QWidget

from srop_core.errors import InputError
from srop_core.io.atomic import PathLike
from srop_core.io.images import ENDINGS, Ambiguous, Choice, FrameStack, open_frames
from srop_core.io.map_results import load_results
from srop_core.io.maps import OpenQuestion
from srop_core.io.names import natural_order
from srop_core.io.readers.formats import MAP_ENDINGS
from srop_core.result import Result
from srop_gui.widgets.controls import explained
from srop_gui.widgets.forms import Dialog
from srop_gui.widgets.image_view import ImageView
from srop_gui.widgets.messages import ask, plain_label
from srop_gui.widgets.paths import ask_open_paths, in_use

IMAGE_FILTER = f"Images and maps ({' '.join('*' + ending for ending in (*ENDINGS, *MAP_ENDINGS))});;All files (*)"


def open_map(path: Path, parent: QWidget | None, wavelength_nm: float, beside: Result | None = None) -> Result | None:
    """None if the user cancels. A result `beside` it lends the width, and says whether heights are a mirror's."""
    in_use["frames"].add(path.absolute())
    tags: list[str] = []
    while True:
        try:
            return load_results([*filter(None, [beside]), path], wavelength_nm, tags=tags)[-1]
        except OpenQuestion as question:
            answers = {label[0].upper() + label[1:]: tag for tag, label in question.answers.items()}
            if not (tag := answers.get(ask(parent, f"{path.name} {question.cause}. Which holds?", *answers) or "")):
                return None
            tags.append(tag)


def open_with_choices(paths: Iterable[PathLike], parent: QWidget | None) -> FrameStack | None:
    """None if the user cancels. Raises InputError for a bad file."""
    ordered, choice = natural_order(map(Path, paths)), Choice()  # dialogs and drops give files in no useful order
    in_use["frames"].update(path.absolute() for path in ordered)
    while True:
        try:
            return open_frames(ordered, choice)
        except Ambiguous as doubt:
            dialog = ChoiceDialog(ordered[0], doubt, parent)
        if not dialog.ask():
            return None
        choice = dialog.choice


def ask_frames(parent: QWidget, title: str) -> FrameStack | None:
    """As `open_with_choices`, of files that the user picks."""
    return open_with_choices(paths, parent) if (paths := ask_open_paths(parent, title, IMAGE_FILTER)) else None


class ChoiceDialog(Dialog):
    """The ways to read a file, each with its first frame."""

    def __init__(self, path: Path, doubt: Ambiguous, parent: QWidget | None = None) -> None:
        super().__init__(parent, "Choose the frames", 460, 480)
        self._path, self._choices = path, list(doubt.options.values())
        tip = "What to take from the file; the picture shows its first frame"
        self.options, self.preview = explained(QListWidget(), tip, "Ways to read the file"), ImageView("First frame")
        self.options.addItems(doubt.options)
        question = plain_label(f"{(doubt.path or path).name} {doubt.cause}. Which frames do you mean?", wrap=True)
        self.lay_out(question, self.options, self.preview, verb="Open", tip="Open these frames", action=self.accept)
        self.finish.setDefault(True)
        self.options.itemDoubleClicked.connect(self.accept)
        self.options.currentRowChanged.connect(self._preview)
        self.options.setCurrentRow(0)

    @property
    def choice(self) -> Choice:
        return self._choices[self.options.currentRow()]

    def _preview(self) -> None:
        try:
            with open_frames(self._path, self.choice) as stack:
                self.preview.show_frame(stack.read([0])[0])
        except Ambiguous:
            self.preview.clear("One more question follows.")
        except InputError as error:
            self.preview.clear(str(error))
