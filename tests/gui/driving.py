"""Works the main window as a user would."""

import tifffile
from PyQt6.QtCore import Qt, QUrl
from PyQt6.QtWidgets import QFileDialog

from srop_core.io.setup_file import save_setup
from srop_core.settings import Setup
from srop_core.simulation.frames import simulate
from srop_gui.shell import app
from srop_gui.shell.window import MainWindow

PATIENCE_MS = 90_000
BENCH = Setup.from_dict(
    {
        "optics": {"wavelength_nm": 532, "f_number": 12, "pixel_um": 2.4},
        "pupil": {"diameter_px": 32},
        "diversity": {"defocus_um": [900]},
        "solver": {"method": "zernike", "last_noll": 22},
    }
)
COMA_RAD, ASTIGMATISM_RAD = 0.4, -0.25


def frames_of(setup=BENCH, **scene):
    scene = {"zernike_rad": {8: COMA_RAD, 6: ASTIGMATISM_RAD}, "photons": 1e6, "oversampling": 2, **scene}
    return simulate(setup.changed(simulation=scene)).frames


def rad_of(result, noll):
    return next(term.rad for term in result.zernike if term.noll == noll)


class User:
    def __init__(self, qtbot, monkeypatch, folder):
        self.qtbot, self.folder, self._monkeypatch = qtbot, folder, monkeypatch
        self._window = None

    @property
    def window(self):
        """An empty window, unless `launch` came first."""
        return self._window or self._at(MainWindow())

    @property
    def session(self):
        return self.window.session

    def _at(self, window):
        self._window = window
        window.setWindowState(Qt.WindowState.WindowNoState)
        window.resize(1366, 740)
        window.show()
        window.activateWindow()
        self.qtbot.waitUntil(window.isActiveWindow, timeout=PATIENCE_MS)
        return window

    def launch(self, *paths):
        """Start as the program does, after quitting any earlier window."""
        self.quit()
        window = self._at(app.launch(list(paths)))
        self.qtbot.wait(60)
        return window

    def quit(self):
        if self._window:
            self._window.close()
            self._window.deleteLater()
            self._window = None

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def type(self, box, text, enter=True):
        assert box.isVisible()
        box.setFocus()
        box.selectAll()
        self.qtbot.keyClick(box, Qt.Key.Key_Backspace)
        self.qtbot.keyClicks(box, text)
        if enter:
            self.qtbot.keyClick(box, Qt.Key.Key_Return)

    def click(self, button):
        assert button.isVisible() and button.isEnabled()
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    def choose(self, choice, value):
        while (steps := choice.findData(value) - choice.currentIndex()) != 0:
            before = choice.currentIndex()
            self.qtbot.keyClick(choice, Qt.Key.Key_Down if steps > 0 else Qt.Key.Key_Up)
            assert choice.currentIndex() != before, f"{value} cannot be chosen"

    def press(self, keys):
        self.qtbot.keySequence(self.window, keys)

    def menu(self, name):
        action = self.window.menus.commands[name]
        assert action.isEnabled()
        action.trigger()

    def will_pick(self, *paths):
        """The answer to the next file dialog."""
        names = [str(path) for path in paths]
        self._monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (names, ""))
        self._monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (names[0], ""))
        self._monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (names[0], ""))

    def saved(self, frames, name="frame.tif"):
        tifffile.imwrite(self.folder / name, frames, photometric="minisblack")
        return self.folder / name

    def open(self, *paths):
        self.will_pick(*paths)
        self.click(self.window.column.source.open)

    def measure(self, setup=BENCH, frames=None):
        """Open a frame with its setup, and wait for the result."""
        save_setup(setup, self.folder / "bench.toml")
        self.open(self.saved(frames_of(setup) if frames is None else frames), self.folder / "bench.toml")
        return self.result()

    def result(self):
        self.until(lambda: self.session.solver.state == "idle" and not self.session.solver.runner.busy)
        assert self.window.problem.text() == ""
        assert self.session.result is not None
        return self.session.result

    def run(self):
        self.press("F5")
        return self.result()

    def details(self):
        """All that the verdict says."""
        verdict = self.window.measure.verdict
        if "Hide the details" not in verdict.details.toPlainText().replace("\xa0", " "):
            verdict.details.anchorClicked.emit(QUrl("details"))
        return verdict.details.toPlainText()

    def tab(self, name):
        self.menu(name)
        return self.window.measure.pages[name].content()
