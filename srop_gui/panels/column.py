"""The column of settings: the source of the frames, and a panel for each table of the setup."""

from collections.abc import Mapping, Sequence

from PyQt6.QtCore import QEvent, Qt
from PyQt6.QtWidgets import QApplication, QComboBox, QFrame, QLineEdit, QScrollArea, QSlider, QVBoxLayout, QWidget

from srop_core.errors import InputError
from srop_core.settings import METHODS
from srop_gui.model.findings import calibration_status, taken_on
from srop_gui.model.session import MeasureSession
from srop_gui.panels.bench import AperturePanel, DiversityPanel, OpticsPanel
from srop_gui.panels.panel import RemarkLabel, SettingsPanel
from srop_gui.widgets.controls import Flag, ListBox, button, explained, row
from srop_gui.widgets.messages import plain_label
from srop_gui.widgets.number_box import commit_typing
from srop_gui.widgets.pane import Section

WIDTH_EMS = 23.5


class SourcePanel(Section):
    """Which frames are open, which is on show, and which are solved."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__("Source", "Measured or simulated frames")
        self._session = session
        self.open = button("Open…", "Open a frame or a focus stack (Ctrl+O). You can also drop files here.")
        self.simulate = button("Simulate", "Simulate new frames with the present optics, and solve them.")
        self.summary = RemarkLabel()
        self.slider = explained(QSlider(Qt.Orientation.Horizontal), "The frame on show, counted from 0")
        self.slider.valueChanged.connect(lambda at: None if at == session.frame_index else session.show_frame(at))
        tip = "The frames to solve from, counted from 0. Typical: empty for all, or 6; 18."
        self.picked = ListBox("Use frames", whole=True, example="6; 18, or 0 to 24 step 2", tip=tip, placeholder="all")
        self.picked.changed.connect(self._pick)
        self._index = plain_label(role="muted")
        self.add_wide(row(self.open, self.simulate))
        self.add_wide(self.summary)
        self._slider_row = self.add_row("Show frame", row(self.slider, self._index))
        self._pick_row = self.add_row("Use frames", self.picked)
        session.source_changed.connect(self.refresh)
        session.setup_changed.connect(self.refresh)

    def _pick(self, indices: Sequence[int] | None) -> None:
        session, count = self._session, self._session.frame_count
        if indices and not 0 <= min(indices) <= max(indices) < count:
            self.refresh()
            return session.failed.emit(InputError(f"There are {count} frames: pick among 0 to {count - 1}."))
        session.pick(indices and list(dict.fromkeys(indices)))
        if indices and session.frame_index not in indices:
            session.show_frame(indices[0])

    def refresh(self) -> None:
        session, count, name = self._session, self._session.frame_count, self._session.source_name
        size = "" if session.frame is None else " of {} × {} px".format(*session.frame.shape[::-1])
        name = name if len(name) < 34 else f"{name[:15]}…{name[-16:]}"
        self.summary.setText(f"{name}: {count} frame{'s' * (count > 1)}{size}" if name else "No frame yet.")
        for widgets, shown in (self._slider_row, name), (self._pick_row, session.source):
            for widget in widgets:
                widget.setVisible(bool(shown) and count > 1)
        self.slider.setMaximum(max(count - 1, session.frame_index))
        self.slider.setValue(session.frame_index)
        self._index.setText(str(session.frame_index))
        self.picked.set_value(session.picked)


class MethodPanel(SettingsPanel):
    """Each method keeps a sparsity of its own."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session, "solver", "Method", "How the phase is retrieved", "method sparsity", True)
        self._sparsities: dict[object, int | None] = {}
        choice = self.editors["method"]
        assert isinstance(choice, QComboBox)
        for index, method in enumerate(METHODS.values()):
            choice.setItemText(index, method.title)
            choice.setItemData(index, method.summary, Qt.ItemDataRole.ToolTipRole)
        self.summary = RemarkLabel()
        self.add_wide(self.summary)

    def edit(self, key: str, value: object) -> None:
        solver = self.session.setup.solver
        self._sparsities[solver.method] = solver.sparsity  # it counts pixels for one method and terms for another
        sparsity = self._sparsities.get(value if key == "method" else solver.method)
        self.session.edit(solver={"sparsity": sparsity, key: value})

    def refresh(self) -> None:
        super().refresh()
        method, box = METHODS[self.session.setup.solver.method], self.editors["sparsity"]
        assert isinstance(box, QLineEdit)
        self.summary.say(method.summary)
        box.setEnabled(bool(method.sparsity_counts))
        box.setPlaceholderText("automatic" if method.finds_sparsity else "a tenth")


class SimulationPanel(SettingsPanel):
    """Shown only while the frames are simulated."""

    def __init__(self, session: MeasureSession) -> None:
        main = "sample map_file count height_rad waist_um second_mode aberration_rad zernike_rad photons noise"
        super().__init__(session, "simulation", "Simulation", "The simulated phase object and camera", main)

    def edit(self, key: str, value: object) -> None:
        usual = {"count": None, "height_rad": None} if key == "sample" else {}  # 319 pixels, but not 319 scratches
        self.session.edit(simulation={**usual, key: value})


class CalibrationPanel(SettingsPanel):
    """The calibration's file, and whether a solve would use it."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__(session, "bench", "Calibration", "What was measured of this bench beforehand")
        self.status = RemarkLabel()
        self.as_reference = Flag("Subtract it as the reference", "Show only what has changed since the calibration.")
        self.as_reference.changed.connect(lambda on: self._use(session.setup.bench.calibration_file, on))
        self.calibrate = button("Calibrate…", "Measure the bench from a focus stack, so that one frame is enough.")
        for part in self.status, self.as_reference, self.calibrate:
            self.add_wide(part)

    def edit(self, key: str, value: object) -> None:
        self._use(str(value) if value else None, self.session.subtracts_calibration)

    def _use(self, path: str | None, as_reference: bool) -> None:
        try:
            self.session.use_calibration(path, as_reference)
        except InputError as error:
            self.refresh()
            self.session.failed.emit(error)

    def refresh(self) -> None:
        super().refresh()
        calibration = self.session.arrays.calibration
        self.as_reference.setVisible(calibration is not None)
        self.as_reference.set_value(self.session.subtracts_calibration)
        self.status.say(*calibration_status(calibration, self.session.setup) if calibration else [""])
        self.name = f"Calibration of {taken_on(calibration)[:10]}" if calibration else "Calibration"
        self.count_in_use(0)  # the heading says it


class SettingsColumn(QScrollArea):
    """`panels` holds them by their tables."""

    def __init__(self, session: MeasureSession) -> None:
        super().__init__()
        self.source, self.optics, self.aperture = SourcePanel(session), OpticsPanel(session), AperturePanel(session)
        self.diversity, self.method = DiversityPanel(session), MethodPanel(session)
        self.simulation, self.calibration = SimulationPanel(session), CalibrationPanel(session)
        about, main = "What is taken out of the map, and the area that counts", "reference_file focus clear_aperture"
        main += " focal_length_mm focal_plane_um"
        self.reference = SettingsPanel(session, "analysis", "Reference", about, main)
        tip = "Store the map on show, taken with the bench empty, and subtract it from every later result."
        self.use_result = button("Use this map as reference", tip)
        self.reference.add_wide(self.use_result)
        main = "m2 rms_nm pv_nm strehl defect_count defect_size_mm"
        self.limits = SettingsPanel(session, "limits", "Limits", "What a part must meet", main)
        self.part = SettingsPanel(session, "part", "Part", "What is measured, and by whom")
        self.light = SettingsPanel(session, "source", "Light source", "The source's size, the seeing and polarisation")
        about = "Dark and flat frames, noise, the axis and the crop"
        self.camera = SettingsPanel(session, "camera", "Camera", about, "dark_file flat_file")
        panels = [self.optics, self.aperture, self.diversity, self.method, self.simulation, self.calibration]
        panels += [self.reference, self.limits, self.part, self.light, self.camera]
        self.panels = {panel.table: panel for panel in panels}

        column = QVBoxLayout(content := QWidget())
        column.setContentsMargins(8, 2, 6, 2)
        column.setSpacing(2)
        column.addWidget(self.source)
        self.source.refresh()
        for panel in panels:
            column.addWidget(panel)
            panel.refresh()
        column.addStretch(1)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)  # or rows would jump as sections unfold
        self.setFixedWidth(round(WIDTH_EMS * self.fontMetrics().horizontalAdvance("m")))

    def commit(self) -> bool:
        """Take what is being typed, so that a shortcut acts on what the user sees. False if it was refused."""
        return commit_typing(self)

    def reveal(self, section: Section) -> None:
        """Unfold it, and scroll to it."""
        section.unfold()
        for _ in range(3):  # each container in turn takes its new height
            QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
        self.ensureWidgetVisible(section, 0, 4)

    def set_measuring(self, measuring: bool) -> None:
        """The other pages have frames and a reference of their own."""
        self.source.setVisible(measuring)
        self.use_result.setVisible(measuring)
        self.diversity.measuring = measuring
        self.diversity.refresh()

    def unfolded(self) -> dict[str, bool]:
        return {name: section.unfolded for name, section in self._sections().items()}

    def unfold(self, stored: Mapping[str, object]) -> None:
        """As `unfolded` gave them. Whatever is damaged is passed over."""
        for name, section in self._sections().items():
            if isinstance(state := stored.get(name), bool):
                section.unfold(state)

    def _sections(self) -> dict[str, Section]:
        return {"frames": self.source, **self.panels, **{f"{name}.more": one.more for name, one in self.panels.items()}}
