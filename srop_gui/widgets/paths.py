"""Asking what to open and where to save, and saving any view as a picture."""

import re
from collections.abc import Iterable
from pathlib import Path

from PyQt6.QtCore import QBuffer
from PyQt6.QtWidgets import QApplication, QFileDialog, QWidget

from srop_core.io.atomic import confirm_replacing, same_file, write_whole
from srop_gui.storage.preferences import remember, remembered
from srop_gui.widgets.messages import ask

# The inputs that no Save dialog gives away, by their use: the frames opened since the launch, and the setup's files.
in_use: dict[str, set[Path]] = {"frames": set(), "setup": set()}


def ask_open_paths(parent: QWidget | None, title: str, filter: str) -> list[Path]:
    """Files to open, starting where the last ones were."""
    names = QFileDialog.getOpenFileNames(parent, title, str(remembered().get("opened", "")), filter)[0]
    if paths := [Path(name) for name in names]:
        remember(opened=str(paths[0].parent))
    return paths


def ask_save_path(
    parent: QWidget | None,
    title: str,
    suggested_name: str,
    filter: str = "",
    ending: str = "",
    also: Iterable[str] = (),
) -> Path | None:
    """A name with `ending`, by default the suggestion's, or one of `also`. No file is replaced without consent."""
    ending = ending or Path(suggested_name).suffix
    filter = filter or f"{ending[1:].upper()} (*{ending})"
    start = Path(str(remembered().get("folder", ""))) / suggested_name
    while typed := QFileDialog.getSaveFileName(parent, title, str(start), filter)[0]:
        path = start = _with_ending(Path(typed), ending, also)
        if path.exists() and any(same_file(path, file) for files in in_use.values() for file in files):
            if not ask(parent, f"{path.name} is in use as an input, and would be lost.", "Choose another name"):
                break
            continue
        # The file dialog has asked only about the name as it was typed.
        if path != Path(typed) and path.exists() and not ask(parent, f"{path.name} exists. Replace it?", "Replace"):
            continue
        if path.exists():
            confirm_replacing(path)
        remember(folder=str(path.parent))
        return path
    return None


def _with_ending(path: Path, ending: str, also: Iterable[str]) -> Path:
    name = path.name.lower()
    if name.endswith(ending):
        return path
    if path.suffix and ending.endswith(path.suffix.lower()):  # map.dat for a .zygo.dat
        return path.with_name(path.stem + ending)
    return path if name.endswith(tuple(also)) else path.with_name(path.name + ending)


def save_view(widget: QWidget, parent: QWidget | None) -> Path | None:
    """Ask for a name and save the view as it was before the question. Raises InputError."""
    content = QBuffer()
    widget.grab().save(content, "PNG")
    name = "-".join(re.findall(r"\w+", widget.accessibleName().lower())[:4]) or "view"
    if path := ask_save_path(parent, "Save picture", f"{name}.png"):
        write_whole(path, content.data().data())
    return path


def copy_view(widget: QWidget) -> None:
    """Put its picture on the clipboard."""
    if clipboard := QApplication.clipboard():
        clipboard.setImage(widget.grab().toImage())
