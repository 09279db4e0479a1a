"""Makes the manual's screenshots anew: python docs/images/screenshots.py [FOLDER]"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import monotonic

from PIL import Image
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QWidget

from srop_core.hardware.mount import KNOBS
from srop_core.result import Result
from srop_gui.dialogs.guide import Guide
from srop_gui.model.setups import examples
from srop_gui.shell.window import MainWindow
from srop_gui.widgets import theme
from srop_gui.widgets.controls import row
from srop_gui.widgets.maps.view import MapView

PATIENCE_S = 120


def wait_for(condition: Callable[[], object]) -> None:
    deadline = monotonic() + PATIENCE_S
    while not condition():
        if monotonic() > deadline:
            raise TimeoutError("the window did not get there")
        QTest.qWait(50)


def save(widget: QWidget, path: Path) -> None:
    QTest.qWait(200)
    widget.grab().save(str(path))
    with Image.open(path) as picture:
        picture.convert("RGB").save(path, optimize=True)


def map_views(result: Result) -> QWidget:
    """One map in each of its views."""
    styles = {"Contours": "contours", "Interferogram": "fringes", "3D": "surface"}
    views = [MapView(title) for title in styles]
    sheet = row(*views)
    sheet.resize(1140, 340)
    sheet.setAttribute(Qt.WidgetAttribute.WA_DontShowOnScreen)
    sheet.show()
    for view, style in zip(views, styles.values(), strict=True):
        view.map_style.items[style].trigger()
        view.show_phase(result.phase_rad, result.setup.pupil)
    return sheet


def main(folder: Path) -> None:
    theme.apply("dark")
    window = MainWindow()
    window.resize(1366, 740)
    window.show()
    for name in "lens", "window":
        window.documents.show_example(examples()[name])
        window.notice.clear()
        window.column.source.open.setFocus()
        wait_for(lambda: window.session.result)
        if name == "lens":
            save(window, folder / "window-measure.png")

    save(map_views(window.session.result), folder / "map-views.png")

    window.pages.show_tab("Defects")
    window.measure.pages["Defects"].content().table.selectRow(0)
    save(window.measure, folder / "window-defects.png")

    window.bench.new_bench()
    guide = window.findChild(Guide)
    save(guide, folder / "window-guide.png")
    guide.close()

    window.pages.turn_to("Live")
    live = window.pages.live.content()
    window.session.edit(knobs=KNOBS)
    live.bench.misalign(0)
    live.start()
    for turned in range(20, -1, -1):  # the last turns of an alignment
        live.page.knobs.sliders["tilt_x"].setValue(15 + turned)
        live.page.knobs.sliders["tilt_y"].setValue(-8 - 2 * turned)
        QTest.qWait(200)
    save(live, folder / "live-alignment.png")
    window.close()


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with tempfile.TemporaryDirectory() as home:
        os.environ["SROP_HOME"] = home
        app = QApplication([])
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
