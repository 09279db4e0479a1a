"""Window tests run off screen with preferences of their own, and must leave no window behind."""

import gc
import os

import pytest

from srop_core.io.installation import install_line, missing_qt_libraries

os.environ["QT_QPA_PLATFORM"] = "offscreen"
MISSING = missing_qt_libraries(on_screen=False)


class WithoutQt(pytest.File):
    """Stands in for a test module, which could not even be imported."""

    def collect(self):
        line = f"Qt's system libraries are missing: {install_line(MISSING)}"
        if os.environ.get("CI") == "true":
            pytest.fail(line, pytrace=False)
        pytest.skip(line)


def pytest_pycollect_makemodule(module_path, parent):
    return WithoutQt.from_parent(parent, path=module_path) if MISSING else None


@pytest.fixture(scope="session")
def themed_app(qapp):
    from srop_gui.widgets import theme

    theme.apply("dark")
    return qapp


@pytest.fixture(autouse=True)
def user_folder(themed_app, tmp_path_factory, monkeypatch, caplog):
    """An empty folder for preferences, profiles and the log. Afterwards, the checks for faults and open windows."""
    from PyQt6.QtCore import QEvent

    from srop_gui.widgets import theme

    folder = tmp_path_factory.mktemp("user")
    monkeypatch.setenv("SROP_HOME", str(folder))
    gc.disable()  # as in the program: Qt objects must not be collected on a worker thread
    yield folder
    themed_app.processEvents()
    themed_app.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    leaked = [w for w in themed_app.topLevelWidgets() if w.isVisible() and not w.inherits("QTipLabel")]
    names = [type(window).__name__ for window in leaked]
    for window in leaked:
        window.hide()
    gc.collect(1)
    gc.enable()
    if theme.name() != "dark":
        theme.apply("dark")
    assert not [one.exc_info for one in caplog.get_records("call") if one.name == "srop" and one.exc_info]
    assert not names, f"windows were left open: {names}"


@pytest.fixture
def user(qtbot, monkeypatch, tmp_path):
    """Someone at the main window, who types and clicks."""
    from tests.gui.driving import User

    someone = User(qtbot, monkeypatch, tmp_path)
    yield someone
    someone.quit()
