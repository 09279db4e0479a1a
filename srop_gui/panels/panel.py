"""What the panels share: rows made from the settings' Specs, shown only when they apply."""

from collections.abc import Callable
from dataclasses import fields
from typing import ClassVar

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QImage, QPixmap
from PyQt6.QtWidgets import QLabel, QWidget

from srop_core.arrays import Array
from srop_core.settings import METHODS, TABLES, Setup, specs
from srop_gui.model.session import MeasureSession
from srop_gui.widgets import theme
from srop_gui.widgets.colour_bar import ColourScale
from srop_gui.widgets.controls import ChoiceBox
from srop_gui.widgets.forms import Editors
from srop_gui.widgets.messages import in_labels
from srop_gui.widgets.number_box import ValueBox
from srop_gui.widgets.pane import Section


def _sample_is(*samples: str) -> Callable[[Setup], object]:
    return lambda setup: setup.simulation and setup.simulation.sample in samples


def _has_aperture(setup: Setup) -> bool:
    return not setup.is_beam


def _is_beam(setup: Setup) -> bool:
    return setup.is_beam


def _method_reads(key: str) -> Callable[[Setup], object]:
    return lambda setup: key in METHODS[setup.solver.method].reads


_SHAPED = "sparse", "pits", "scratches", "cells", "microlenses", "segments", "rough"
# When a setting applies, and so has a row.
_APPLIES: dict[str, Callable[[Setup], object]] = {
    "optics.magnification": lambda setup: setup.optics.pixel_um,
    **{f"pupil.{key}": _has_aperture for key in ("diameter_mm", "obscuration", "vanes", "illumination")},
    **dict.fromkeys(("simulation.sample", "analysis.focus", "analysis.clear_aperture"), _has_aperture),
    **dict.fromkeys(("simulation.waist_um", "simulation.waist_at_um", "simulation.second_mode", "limits.m2"), _is_beam),
    "analysis.focal_plane_um": lambda setup: setup.analysis.focal_length_mm,
    "pupil.aspect_ratio": lambda setup: setup.pupil.shape == "rectangle",
    "pupil.mask_file": lambda setup: setup.pupil.shape == "mask",
    "pupil.vane_width": lambda setup: setup.pupil.vanes,
    "pupil.vane_angle_deg": lambda setup: setup.pupil.vanes,
    "pupil.edge_intensity": lambda setup: setup.pupil.illumination == "gaussian",
    "pupil.illumination_file": lambda setup: setup.pupil.illumination == "measured",
    **{f"solver.{key}": _method_reads(key) for key in ("free_amplitude", "tolerance_rad", "initial_phase")},
    "solver.initial_phase_file": lambda setup: setup.solver.initial_phase == "file",
    "analysis.incidence_deg": lambda setup: setup.analysis.surface == "mirror" or setup.analysis.incidence_deg,
    "simulation.map_file": _sample_is("map"),
    "simulation.count": _sample_is(*_SHAPED, "vortex"),
    "simulation.height_rad": _sample_is(*_SHAPED),
}
# What an empty box means, or an example of what it takes.
_PLACEHOLDERS = {
    "optics": {"f_number": "not known", "na": "not known", "pixel_um": "not needed"},
    "pupil": {"diameter_mm": "10 assumed"},
    "diversity": {"defocus_um": "in focus", "defocus_rad": "in focus", "zernike_rad": "6 = 1.5; 11 = 0.2"},
    "source": dict.fromkeys(("diameter_um", "seeing"), "fitted"),
    "camera": dict.fromkeys(("gain_e_per_adu", "read_noise_e", "background_adu", "saturation_adu"), "estimated")
    | {"axis_px": "spot's centre", "spot_px": "brightest", "crop_px": "fits the spot"},
    "solver": dict.fromkeys(("max_iterations", "tolerance_rad"), "automatic"),
    "analysis": {"remove_noll": "Noll numbers", "excluded_mm": "x; y; diameter | …", "aim_rad": "11 = 0.2"},
    "simulation": {"count": "usual", "height_rad": "usual", "zernike_rad": "8 = 0.5", "frame_px": "fits the map"},
}


class SettingsPanel(Section):
    """A row for each key of one table, in `editors`. Those that `main` does not name are folded under More.

    The `alternatives` say one thing in several ways. They share a line, whose label chooses among them.
    """

    alternatives: ClassVar[dict[str, str]] = {}

    def __init__(
        self, session: MeasureSession, table: str, title: str, tooltip: str, main: str = "", unfolded: bool = False
    ) -> None:
        super().__init__(title, tooltip, unfolded)
        self.session, self.table = session, table
        self.editors = Editors(TABLES[table], self.edit, _PLACEHOLDERS.get(table, {}))
        self._rows: dict[str, list[QWidget]] = {}
        self._defaults = {entry.name: entry.default for entry in fields(TABLES[table])}
        self.kind = ChoiceBox(self.alternatives, "Other terms convert the value.", self.convert)
        self.more = Section("More", f"Show or hide the rarer settings of {title.lower()}", False, "muted")
        first = main.split() or list(self._defaults)
        for key in dict.fromkeys([*first, *self._defaults]):
            self._add(key, self if key in first else self.more)
        self.header.addWidget(self.more.toggle)
        for part in self.more, self.more.toggle:
            self.toggled.connect(lambda unfolded, part=part: part.setVisible(unfolded and bool(self.more.grid.count())))
        self.column.addWidget(self.more)
        session.setup_changed.connect(self.refresh)

    def edit(self, key: str, value: object) -> None:
        self.session.edit(**{self.table: {key: value}})

    def convert(self, key: str) -> None:
        """Say the same by another of the alternatives."""

    def chosen(self) -> str:
        """The alternative that is in use."""
        table = getattr(self.session.setup, self.table)
        return next((key for key in self.alternatives if getattr(table, key)), self.kind.currentData())

    def refresh(self) -> None:
        """A laser beam needs few settings, but one that was left from other work stays in sight, to be cleared."""
        setup, chosen = self.session.setup, self.chosen() if self.alternatives else ""
        table = getattr(setup, self.table)
        changed = [key for key, value in self._defaults.items() if table and getattr(table, key) != value]
        needless = setup.is_beam and (self.table == "solver" or (self.table in ("bench", "source") and not changed))
        if self.parentWidget():  # or it would open as a window
            self.setVisible(table is not None and not needless)
        if table is None:
            return
        self.kind.set_value(chosen)
        self.editors.show(table)
        for key, widgets in self._rows.items():
            rule = _APPLIES.get(f"{self.table}.{key}", bool)
            applies = key == chosen if key in self.alternatives else rule(setup) or (setup.is_beam and key in changed)
            for widget in widgets:
                widget.setVisible(bool(applies))
        for section in self.more, self:
            section.count_in_use(sum(section.isAncestorOf(self.editors[key]) for key in changed))

    def _add(self, key: str, section: Section) -> None:
        spec, editor = specs(TABLES[self.table])[key], self.editors[key]
        label = self.kind if key in self.alternatives else spec.label
        unit = spec.unit if isinstance(editor, ValueBox) else None
        widgets = section.add_wide(editor) if spec.kind == "flag" else section.add_row(label, editor, unit)
        self._rows[key] = [widget for widget in widgets if widget is not self.kind]


class RemarkLabel(QLabel):
    """Derived values, or a warning about them."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(40)

    def say(self, text: str, level: str = "muted") -> None:
        text = in_labels(text)
        self.setText(f"{theme.LEVEL_MARKS[level]} {text}" if text and level in theme.LEVEL_MARKS else text)
        self.setVisible(bool(text))
        theme.set_role(self, level)


class Thumbnail(QLabel):
    """A small preview of something across the pupil."""

    SIDE_PX = 44

    def __init__(self, tooltip: str) -> None:
        super().__init__()
        self.setFixedSize(self.SIDE_PX, self.SIDE_PX)
        self.setToolTip(tooltip)

    def show_map(self, values: Array, scale: ColourScale, opacity: Array) -> None:
        shades = (255 * np.clip(scale.place(values), 0, 1)).astype(np.uint8)
        rgba = np.dstack([theme.lookup_table(scale.kind)[shades], 255 * opacity]).astype(np.uint8).tobytes()
        image = QImage(rgba, len(values), len(values), QImage.Format.Format_RGBA8888)
        side = round(self.SIDE_PX * self.devicePixelRatioF())
        picture = QPixmap.fromImage(image.scaled(side, side, transformMode=Qt.TransformationMode.SmoothTransformation))
        picture.setDevicePixelRatio(self.devicePixelRatioF())
        self.setPixmap(picture)
