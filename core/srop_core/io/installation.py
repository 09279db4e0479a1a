"""Where this installation keeps things, and what it lacks. For `srop doctor`, only the standard library is imported."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from srop_core.text import Unreadable

_TOP = Path(__file__).resolve().parents[2]  # the checkout's core, or where the packages are installed
_IN_CHECKOUT = _TOP.name == "core" and (_TOP.parent / "pyproject.toml").is_file()
# The system libraries that Qt's wheels link to, each with the version of its interface.
_QT_LIBRARIES = {"EGL": 1, "GL": 1, "X11": 6, "dbus-1": 3, "fontconfig": 1, "glib-2.0": 0, "xkbcommon": 0}
_X11_LIBRARIES = {"X11-xcb": 1, "xcb-icccm": 4, "xcb-keysyms": 1, "xcb-sync": 1, "xcb-xkb": 1, "xkbcommon-x11": 0}
_X11_LIBRARIES |= {f"xcb-{part}": 0 for part in ("cursor", "image", "randr", "render-util", "shape", "xfixes")}
# Each package, with its module and the files that it reads.
READERS = {
    "nd2": ("nd2", "Nikon ND2 files"),
    "czifile": ("czifile", "Zeiss CZI files"),
    "liffile": ("liffile", "Leica LIF files"),
    "sif-parser": ("sif_parser", "Andor SIF files"),
    "mrc": ("mrc", "DeltaVision files"),
    "rosettasciio": ("rsciio.digitalmicrograph", "Gatan DM3 and DM4 files"),
    "av": ("av", "AVI, MOV and MP4 files"),
    "hdf5plugin": ("hdf5plugin", "HDF5 files with Blosc, LZ4, Zstandard and other filters"),
}


def user_folder() -> Path:
    """Holds the preferences, bench profiles, recovered results and the log. SROP_HOME moves it. It may not exist."""
    from platformdirs import user_data_path

    return Path(os.environ.get("SROP_HOME") or user_data_path("SROP", appauthor=False))


def log_file() -> Path:
    return user_folder() / "srop.log"


def resources_folder() -> Path:
    """Holds the icons and the example setups."""
    return _TOP.parent / "resources" if _IN_CHECKOUT else _TOP / "srop_resources"


def docs_folder() -> Path:
    """Holds the manual."""
    return (_TOP.parent if _IN_CHECKOUT else resources_folder()) / "docs"


def is_bundle() -> bool:
    """Whether this is the self-contained folder that `srop bundle` builds."""
    return getattr(sys, "frozen", False)


def missing_qt_libraries(on_screen: bool = True) -> list[str]:
    """The system libraries that Qt needs and Linux lacks. Qt aborts the process without them, so ask first."""
    needed = _QT_LIBRARIES | (_X11_LIBRARIES if on_screen else {}) if sys.platform == "linux" else {}
    return [library for name, version in needed.items() if not _loads(library := f"lib{name}.so.{version}")]


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def install_line(libraries: list[str]) -> str:
    """The command that installs some of Qt's system libraries."""
    if tool := next(filter(shutil.which, ("dnf", "zypper")), None):
        return f"sudo {tool} install " + " ".join(f"'{name}()(64bit)'" for name in libraries)
    # Debian names a library's package by a rule (its policy, 8.1), of which GLib is the exception.
    packages = re.sub(r"(?<=\d)\.so\.", "-", " ".join(libraries)).replace(".so.", "").replace("glib-", "glib")
    return f"sudo apt-get install {packages.lower()}"


def on_x11() -> bool:
    """Whether Qt would open its window through X11."""
    platform = os.environ.get("QT_QPA_PLATFORM", "")
    wayland = not platform and bool(os.environ.get("WAYLAND_DISPLAY"))
    return sys.platform.startswith("linux") and not wayland and platform.startswith("xcb" if platform else "")


def window_obstacle() -> str | None:
    """Why no window can open here, with the cure; None if one can."""
    if missing := missing_qt_libraries(on_screen=on_x11()):
        return f"The window needs system libraries that are missing. Install them with:\n{install_line(missing)}"
    if on_x11() and not os.environ.get("DISPLAY"):
        return "There is no display for the window: start it from a desktop, or see `srop --help` for the commands."
    return None


def pip_line(*arguments: str) -> str:
    """The command that installs into this very environment, whichever Python is first on the path."""
    words = [sys.executable, "-m", "pip", "install", *arguments]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def library(package: str) -> ModuleType:
    """The module that reading a file needs. If it is missing, the message says how to install it."""
    module, files = READERS[package]
    try:
        return import_module(module)
    except ImportError:
        cure = "this bundle lacks it, so save the frames as TIFF" if is_bundle() else f"run {pip_line(package)} first"
        raise Unreadable(f"needs {package}, the part of the formats extra that reads {files}", cure) from None
