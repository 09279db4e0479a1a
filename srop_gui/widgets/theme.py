"""Light and dark colours, and the colour maps.

Labels and buttons are styled by their `role` (see `set_role`). Whatever paints itself calls `follow`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from PyQt6.QtCore import QObject
from PyQt6.QtGui import QColor, QPalette
from PyQt6.QtWidgets import QApplication, QWidget

from srop_core.arrays import Array
from srop_core.io.installation import resources_folder

MapKind = Literal["diverging", "cyclic", "sequential"]
LEVEL_MARKS = {"good": "✔", "doubtful": "▲", "bad": "✖", "note": "●"}  # so that colour is never the only signal


@dataclass(frozen=True)
class Colours:
    """A theme, as hexadecimal RGB."""

    window: str
    plot: str
    button: str
    line: str
    text: str
    muted: str
    accent: str
    good: str
    doubtful: str
    bad: str
    curves: tuple[str, ...]


# fmt: off
THEMES = {
    "dark": Colours(
        window="#1e2228", plot="#14171b", button="#30363f", line="#434b57", text="#e3e7ec", muted="#9ea8b5",
        accent="#5db2ff", good="#63d297", doubtful="#f2c14e", bad="#ff8178",
        curves=("#5db2ff", "#f5a54a", "#63d297", "#e08fe0", "#e8df6a", "#8fdde8")),
    "light": Colours(
        window="#f1f3f5", plot="#ffffff", button="#fbfcfd", line="#bcc4cd", text="#1b2026", muted="#566170",
        accent="#0b66c3", good="#13713f", doubtful="#875c00", bad="#bb2a20",
        curves=("#0b66c3", "#c25e00", "#13804a", "#a23ba2", "#7d7400", "#0c7f8f")),
}
# fmt: on
_current = ["dark"]


def name() -> str:
    """The theme in use: a key of `THEMES`."""
    return _current[0]


def colours() -> Colours:
    """Those of the theme in use."""
    return THEMES[name()]


class _Follower(QObject):
    """Lives and dies with its widget, so nothing has to be disconnected."""

    def __init__(self, widget: QWidget, restyle: Callable[[Colours], object]) -> None:
        super().__init__(widget)
        self.restyle = restyle


def follow(widget: QWidget, restyle: Callable[[Colours], object]) -> None:
    """Call `restyle(colours)` now, and at each change of theme while `widget` lives."""
    _Follower(widget, restyle)
    restyle(colours())


def set_role(widget: QWidget, role: str) -> None:
    """Style a label as muted, heading, figure, good, doubtful or bad, or a button as primary. "" is plain."""
    if widget.property("role") != role and (style := widget.style()):
        widget.setProperty("role", role)
        style.unpolish(widget)
        style.polish(widget)


def apply(theme: str) -> None:
    """Switch the whole application to a theme."""
    app = QApplication.instance()
    assert isinstance(app, QApplication)
    if app.styleSheet() and theme == name():
        return
    _current[0] = theme
    if not app.styleSheet():
        app.setStyle("Fusion")
    app.setPalette(_palette(colours()))
    app.setStyleSheet(_style_sheet(colours()))
    for window in app.topLevelWidgets():
        for follower in window.findChildren(_Follower):
            follower.restyle(colours())


@cache
def lookup_table(kind: MapKind) -> Array:
    """256 RGB rows: diverging for unwrapped phase, cyclic for wrapped phase, sequential for light."""
    from pyqtgraph import colormap

    source = {"diverging": "CET-D1A", "cyclic": "CET-C3", "sequential": "inferno"}[kind]
    table = colormap.get(source).getLookupTable(nPts=256, alpha=False)
    if kind != "cyclic":
        return table
    table = np.roll(table, 128 - table.sum(1).argmax(), 0)  # like the diverging map: white at zero, red above it
    return table if table[192, 0] > table[192, 2] else table[::-1].copy()


def _palette(c: Colours) -> QPalette:
    palette, role = QPalette(QColor(c.button), QColor(c.window)), QPalette.ColorRole
    texts = (role.WindowText, role.Text, role.ButtonText, role.ToolTipText)
    for colour, roles in (
        (c.text, texts),
        (c.plot, (role.Base, role.ToolTipBase, role.HighlightedText)),
        (c.window, (role.AlternateBase,)),
        (c.muted, (role.PlaceholderText,)),
        (c.accent, (role.Highlight, role.Link, role.LinkVisited)),
        (c.line, (role.Mid,)),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    faded = QColor(c.muted)
    faded.setAlpha(150)
    for each in texts:
        palette.setColor(QPalette.ColorGroup.Disabled, each, faded)
    return palette


def _style_sheet(c: Colours) -> str:
    tick = (resources_folder() / "tick.png").as_posix()  # Fusion's own boxes vanish on a dark ground
    levels = {"good": c.good, "doubtful": c.doubtful, "bad": c.bad, "note": c.accent}
    by_level = "".join(
        f"""QLabel[role="{level}"] {{ color: {colour}; }}
        Banner[role="{level}"] {{ border: 1px solid {colour}; border-left-width: 4px; border-radius: 3px;
            background: {c.plot}; }}"""
        for level, colour in levels.items()
    )
    return f"""{by_level}
        QToolTip {{ color: {c.text}; background: {c.plot}; border: 1px solid {c.line}; padding: 4px; }}
        QLabel[role="muted"] {{ color: {c.muted}; }}
        QLabel[role="heading"] {{ font-weight: bold; }}
        QLabel[role="readout"] {{ background: {c.plot}; padding: 1px 3px; border-radius: 3px; }}
        QLabel[role="figure"] {{ font-size: 18pt; }}
        QLineEdit {{ border: 1px solid {c.line}; border-radius: 3px; padding: 1px 3px; background: {c.plot}; }}
        QLineEdit:focus {{ border-color: {c.accent}; }}
        QLineEdit[role="bad"] {{ border: 1px dashed {c.bad}; }}
        QCheckBox::indicator, QTableView::indicator {{ width: 11px; height: 11px; border: 1px solid {c.muted};
            border-radius: 2px; background: {c.plot}; }}
        QCheckBox::indicator:checked, QTableView::indicator:checked {{ background: #4b6a8c; image: url("{tick}"); }}
        QCheckBox::indicator:disabled {{ border-color: {c.line}; }}
        QCheckBox::indicator:focus {{ border-color: {c.accent}; }}
        QPushButton[role="primary"] {{ font-weight: bold; }}
        QToolButton[role="heading"] {{ font-weight: bold; }}
        QToolButton[role="muted"] {{ color: {c.muted}; }}
        QTabWidget::pane {{ border: none; border-top: 1px solid {c.line}; }}
        QTabBar::tab {{ padding: 4px 9px; color: {c.muted}; border-bottom: 2px solid transparent; }}
        QTabBar::tab:selected {{ color: {c.text}; border-bottom-color: {c.accent}; }}
        QTabBar::tab:hover, QTabBar::tab:focus {{ background: {c.button}; }}
        QSplitter::handle {{ background: {c.window}; }}
        QSplitter::handle:hover {{ background: {c.line}; }}
        QMenu {{ background: {c.button}; border: 1px solid {c.line}; }}
        QMenu::item:selected {{ background: {c.accent}; color: {c.plot}; }}
        QMenu::separator {{ height: 1px; background: {c.line}; margin: 3px 6px; }}
        QStatusBar::item {{ border: none; }}
    """
