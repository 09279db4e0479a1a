"""The Measure page: the views in tabs, with the verdict and the Zernike terms beside them."""

from collections.abc import Callable
from functools import partial

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QSplitter, QTabWidget

from srop_gui.model.session import MeasureSession
from srop_gui.pages.measure.beam import BeamFiguresView, BeamView
from srop_gui.pages.measure.calibration import CalibrationView
from srop_gui.pages.measure.imaging import ImagingView, ProfileView
from srop_gui.pages.measure.part import DefectsView, PartView, SegmentsView
from srop_gui.pages.measure.results import ResultsView
from srop_gui.pages.measure.retrieval import FramesView, ObjectView, RetrievalView, TruthView
from srop_gui.pages.measure.verdict import VerdictView
from srop_gui.pages.measure.view import LazyPage, SessionView
from srop_gui.pages.measure.zernike import ZernikeView

TABS: dict[str, tuple[Callable[[MeasureSession], SessionView], str]] = {
    "Retrieval": (RetrievalView, "The map, the frames and the convergence"),
    "Frames": (FramesView, "The whole frame, to pick a spot, and the fit in detail"),
    "Defects": (DefectsView, "The smooth wavefront, the defects and their table"),
    "Profile": (ProfileView, "A cut through the map, and its power spectrum"),
    "PSF and MTF": (ImagingView, "What this wavefront does to an image"),
    "Calibration": (CalibrationView, "The calibration in use, with its pupil's phase and intensity"),
    "Segments": (SegmentsView, "The piston, tip and tilt of each segment of a mask"),
    "Object": (ObjectView, "A frame of a scene beside the restored object"),
    "Part": (PartView, "The area that counts, every figure, and the part against its limits"),
    "Results": (ResultsView, "The table of results: their mean, and any two compared"),
    "Truth": (TruthView, "A simulation's true phase, and the map's error"),
    "Beam": (BeamView, "A laser beam's caustic, and its intensity and phase at any plane"),
    "Beam figures": (BeamFiguresView, "A laser beam's M², waists, wavefront and limits"),
}
_BEAM_TABS, _COMMON_TABS = ("Beam", "Beam figures"), ("Frames", "Results")
SIDE_EMS = 27


class MeasurePage(QSplitter):
    """`pages` holds each tab by its name; `links` are the verdict's."""

    def __init__(self, session: MeasureSession, links: dict[str, Callable[[], object]]) -> None:
        super().__init__()
        self.tabs = QTabWidget()
        self.pages = {name: LazyPage(partial(self._build, name, session)) for name in TABS}
        for index, (name, page) in enumerate(self.pages.items()):
            self.tabs.addTab(page, name)
            self.tabs.setTabToolTip(index, TABS[name][1])
        self._session = session
        for signal in session.setup_changed, session.runs_changed, self.tabs.currentChanged:
            signal.connect(self._offer_tabs)
        self._offer_tabs()
        self.verdict = VerdictView(session, {**links, **{name.lower(): partial(self.show_tab, name) for name in TABS}})
        self.zernike = ZernikeView(session)
        self.side = QSplitter(Qt.Orientation.Vertical)
        self.side.addWidget(self.verdict)
        self.side.addWidget(self.zernike)
        self.side.setSizes([1000, 1300])
        side_px = SIDE_EMS * self.fontMetrics().horizontalAdvance("m")
        self.side.setMinimumWidth(round(0.75 * side_px))
        self.addWidget(self.tabs)
        self.addWidget(self.side)
        self.setStretchFactor(0, 1)
        self.setSizes([2 * side_px, side_px])
        self.setHandleWidth(6)
        for splitter in self, self.side:
            splitter.setChildrenCollapsible(False)  # the verdict must never be out of sight

    def _build(self, name: str, session: MeasureSession) -> SessionView:
        view = TABS[name][0](session)
        if isinstance(view, DefectsView):
            view.chosen.connect(self._cut_through)
        return view

    def _cut_through(self, x_mm: float, y_mm: float) -> None:
        if isinstance(profile := self.pages["Profile"].content(), ProfileView):
            profile.cut_through(x_mm, y_mm)

    def _suits(self, name: str) -> bool:
        """A laser beam has tabs of its own, in place of an aperture's."""
        result = self._session.result
        beam = self._session.setup.is_beam or bool(result and result.beam)
        return name in _COMMON_TABS or (name in _BEAM_TABS) == beam

    def show_tab(self, name: str) -> None:
        """A tab that does not suit the light gives way to the first that does."""
        name = name if self._suits(name) else "Beam" if self._suits("Beam") else "Retrieval"
        self.tabs.setTabVisible(list(TABS).index(name), True)
        self.tabs.setCurrentWidget(self.pages[name])

    def _offer_tabs(self) -> None:
        """The rarer tabs take room only while they have something to show, or are open."""
        result = self._session.result
        contents = {
            "Calibration": self._session.arrays.calibration,
            "Truth": self._session.setup.simulation,
            "Segments": result and result.segments,
            "Object": result and result.setup.source.kind == "scene",
        }
        if not self._suits(current := list(TABS)[self.tabs.currentIndex()]):
            return self.show_tab(current)
        for index, name in enumerate(TABS):
            wanted = self._suits(name) and (bool(contents.get(name, True)) or name == current)
            if wanted != self.tabs.isTabVisible(index):
                self.tabs.setTabVisible(index, wanted)
