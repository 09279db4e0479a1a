"""Where this installation keeps things, and what it lacks. For `srop doctor`, only the standard library is imported."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from srop_core.text import Unreadable

# The system libraries that Qt's wheels link to, each with its Debian package.
_QT_LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libX11.so.6": "libx11-6",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libxkbcommon.so.0": "libxkbcommon0",
}
_X11_LIBRARIES = {
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-sync.so.1": "libxcb-sync1",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}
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
    return _in_checkout("resources") or _shipped()


def docs_folder() -> Path:
    """Holds the manual."""
    return _in_checkout("docs") or _shipped() / "docs"


def is_bundle() -> bool:
    """Whether this is the self-contained folder that `srop bundle` builds."""
    return getattr(sys, "frozen", False)


def _in_checkout(name: str) -> Path | None:
    core = Path(__file__).resolve().parents[2]
    return core.parent / name if core.name == "core" and (core.parent / "pyproject.toml").is_file() else None


def _shipped() -> Path:
    spec = find_spec("srop_resources")
    places = list(spec.submodule_search_locations or ()) if spec else []
    return Path(places[0]) if places else Path(__file__).resolve().parents[2] / "srop_resources"


def missing_qt_libraries(on_screen: bool = True) -> list[str]:
    """The system libraries that Qt needs and Linux lacks. Qt aborts the process without them, so ask first."""
    if not sys.platform.startswith("linux"):
        return []
    return [name for name in {**_QT_LIBRARIES, **(_X11_LIBRARIES if on_screen else {})} if not _loads(name)]


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def install_line(libraries: list[str]) -> str:
    """The command that installs some of Qt's system libraries."""
    if shutil.which("dnf") or shutil.which("zypper"):
        tool = "dnf" if shutil.which("dnf") else "zypper"
        return f"sudo {tool} install " + " ".join(f"'{name}()(64bit)'" for name in libraries)
    return "sudo apt-get install " + " ".join({**_QT_LIBRARIES, **_X11_LIBRARIES}[name] for name in libraries)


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
