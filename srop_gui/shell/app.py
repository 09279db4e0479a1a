"""Starting the window, and catching what nothing else does."""

import ctypes
import faulthandler
import gc
import logging
import os
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from functools import partial
from logging.handlers import RotatingFileHandler
from pathlib import Path
from time import monotonic

from PyQt6.QtCore import QEventLoop, QTimer, QtMsgType, qInstallMessageHandler
from PyQt6.QtGui import QIcon
from PyQt6.QtWidgets import QApplication

from srop_core.errors import InputError
from srop_core.hardware.driver import ending_signals
from srop_core.io.installation import log_file, resources_folder
from srop_core.threads import share_one_heap
from srop_core.version import __version__
from srop_gui.model import autosave
from srop_gui.model.setups import examples
from srop_gui.pages.measure.page import TABS
from srop_gui.pages.stack import PAGES
from srop_gui.shell.window import MainWindow
from srop_gui.storage import preferences
from srop_gui.storage.preferences import own_folder
from srop_gui.widgets import theme
from srop_gui.widgets.messages import Banner, banner_of, error_box, log

COLLECT_EVERY_MS = 500
SMOKE_PATIENCE_S = 120


def run(paths: list[Path]) -> int:
    """Open the window with these files, and return the exit status."""
    if not (screenshot := os.environ.get("SROP_SMOKE_TEST")):
        return _run(paths, None)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ["SROP_HOME"] = folder  # a first launch, which leaves the user's preferences alone
        return _run(paths, Path(screenshot))


def _run(paths: list[Path], screenshot: Path | None) -> int:
    share_one_heap()
    _start_log()
    if sys.platform == "win32":  # or the task bar shows Python's icon
        ctypes.windll.shell32.SetCurrentProcessExplicitAppUserModelID("SROP")
    app = QApplication(["SROP"])
    app.setApplicationVersion(__version__)
    app.setDesktopFileName("srop")
    app.setWindowIcon(QIcon(str(resources_folder() / "icon.png")))
    try:
        window = launch(paths)
    except Exception as error:  # a double click has no console to show it on
        if not screenshot:
            error_box(None, error).exec()
        raise
    catch_errors(window)
    _collect_on_this_thread(app)
    if screenshot:
        QTimer.singleShot(0, lambda: QApplication.exit(_smoke_test(window, screenshot)))
    with ending_signals(partial(QTimer.singleShot, 0, partial(_quit, window))):
        status = app.exec()
        window.close()
    return status


def _quit(window: MainWindow) -> None:
    from srop_gui.dialogs.devices import BenchJob

    BenchJob.stop_running()  # before the window can ask anything
    if window.close():
        QApplication.exit()  # which also ends a dialog that is open


def launch(paths: list[Path]) -> MainWindow:
    """Show the window as it was left. What may be slow or may ask a question follows once it is on screen."""
    stored = preferences.load()
    theme.apply("light" if stored.get("theme") == "light" else "dark")
    window = MainWindow()
    window.notices.perform(partial(window.restore_layout, stored))
    window.show()
    window.column.source.open.setFocus()
    later = QTimer(window)
    later.setSingleShot(True)
    later.timeout.connect(window.notices.guarded(_begin, window, stored, paths))
    later.start(30)
    return window


def _begin(window: MainWindow, stored: dict[str, object], paths: list[Path]) -> None:
    files = window.documents
    restored = window.restore_setup(stored)
    unsaved = autosave.take_unoffered()
    try:
        if paths:
            files.open(paths)
        elif not restored:
            files.show_example(examples()["lens"])
            window.notice.clear()  # the verdict says what this is
        elif not unsaved and window.session.setup.simulation:
            window.session.solve()
    finally:
        if unsaved:
            _offer(window, unsaved)


def _offer(window: MainWindow, unsaved: list[Path]) -> None:
    banner = window.notice
    if banner.text():  # neither notice may displace the other
        window.pages.add_strip(banner := Banner())
    text = "The results that you had not saved were kept. File > Open recent has them too."
    banner.say(text, actions={"Reopen them": window.notices.guarded(window.documents.reopen, unsaved)})


def _smoke_test(window: MainWindow, screenshot: Path) -> int:
    """Proves a real launch: wait for the first example, and open every view. Returns the exit status."""
    deadline_s = monotonic() + SMOKE_PATIENCE_S
    while not (window.session.result or window.problem.text()) and monotonic() < deadline_s:
        QApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
    result, problems = window.session.result, [window.problem.text()]
    problems.append("It gave no usable result." * (result is None or result.verdict == "bad"))
    problems.append(f"{screenshot} cannot be written." * (not window.grab().save(str(screenshot), "PNG")))
    for name in *TABS, *PAGES, "Manual":
        window.menus.commands[name].trigger()
        window.grab()
        problems.append(window.problem.text())
    if any(problems):
        print("The smoke test failed:", *filter(None, problems), file=sys.stderr)
    return int(any(problems))


def _start_log() -> None:
    log.setLevel(logging.INFO)
    with suppress(InputError, OSError):  # a read-only profile must not block the launch
        own_folder()
        handler = RotatingFileHandler(log_file(), maxBytes=1_000_000, backupCount=1, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        log.addHandler(handler)
        if handler.stream:
            faulthandler.enable(handler.stream)
    log.info("SROP %s started on %s", __version__, sys.platform)
    qInstallMessageHandler(_from_qt)


def _from_qt(kind: QtMsgType, _context: object, text: str | None) -> None:
    log.warning("Qt: %s", text)
    if kind == QtMsgType.QtFatalMsg and "platform plugin" in (text or ""):
        print(f"The window cannot open: check the display, and see {log_file()} or `srop doctor`.", file=sys.stderr)
        os._exit(2)  # Qt would abort next


def catch_errors(window: MainWindow) -> None:
    """PyQt aborts on an exception in a slot, unless a hook takes it."""
    last: list[str] = []

    def show(_kind: type[BaseException], error: BaseException, _trace: object) -> None:
        where, banner = traceback.format_exception(error), banner_of(QApplication.activeModalWidget()) or window.problem
        if where != last or not banner.isVisible():  # a fault in painting comes again with every frame
            last[:] = where
            banner.show_error(error)

    sys.excepthook = show
    threading.excepthook = lambda about: log.error("Unexpected error in a thread", exc_info=about.exc_value)


def _collect_on_this_thread(app: QApplication) -> None:
    """Python's collector would otherwise finalise Qt objects on whichever thread set it off."""

    def collect() -> None:
        due = [count > limit for count, limit in zip(gc.get_count(), gc.get_threshold(), strict=True)]
        if due[0]:
            gc.collect(2 if due[2] else 1 if due[1] else 0)

    gc.disable()
    gc.freeze()
    timer = QTimer(app)
    timer.timeout.connect(collect)
    timer.start(COLLECT_EVERY_MS)
