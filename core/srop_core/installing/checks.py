"""What `srop doctor` looks at and `srop bundle` takes in. Only the standard library is imported up front."""

import multiprocessing
import tempfile
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module, metadata
from typing import Literal

from srop_core.io import installation
from srop_core.io.installation import READERS, pip_line
from srop_core.text import one_line
from srop_core.workers import starting_processes

Finding = tuple[Literal["ok", "note", "broken"], str]  # the text has the cure of what is broken

# Each package, with a module that loads its compiled parts.
REQUIRED = {
    "numpy": "numpy",
    "scipy": "scipy.fft",
    "ducc0": "ducc0",
    "PyQt6": "PyQt6.QtWidgets",
    "pyqtgraph": "pyqtgraph",
    "tifffile": "tifffile",
    "imagecodecs": "imagecodecs",
    "pillow": "PIL.Image",
    "astropy": "astropy.io.fits",
    "h5py": "h5py",
    "matplotlib": "matplotlib.ft2font",
    "contourpy": "contourpy",
    "scikit-image": "skimage.restoration",
    "threadpoolctl": "threadpoolctl",
    "platformdirs": "platformdirs",
    "tomlkit": "tomlkit",
    "reportlab": "reportlab.platypus",
    "noto-cjk-sans-jp-regular": "noto_cjk_sans_jp_regular",
    "wakepy": "wakepy",
}
EXTRAS = {
    "pypylon": ("pypylon.pylon", "Basler cameras"),
    "pymmcore-plus": ("pymmcore_plus", "Micro-Manager cameras"),
    "harvesters": ("harvesters.core", "GenICam cameras"),
    "pyinstaller": ("PyInstaller", "srop bundle"),
    **READERS,
}
# PyQt6 puts a bundle under the GPL, with which these modules' licences do not agree. The first names the package.
ON_REQUEST = {"basler": ("pypylon",), "genicam": ("harvesters", "genicam")}
# These modules load parts of themselves by name or by path, where PyInstaller cannot see it.
LOADED_BY_PATH = {
    "av": "av",
    "hdf5plugin": "hdf5plugin",
    "nd2": "nd2",
    "rosettasciio": "rsciio",
    "harvesters": "genicam",
}
_WITH_QT = ("PyQt6", "pyqtgraph")


def all_checks() -> dict[str, Finding]:
    """Every check by its name, whether or not an earlier one fails."""
    checks: dict[str, Callable[[], Finding]] = {
        **{package: partial(_loaded, package, module) for package, module in REQUIRED.items()},
        **{package: partial(_extra, package) for package in EXTRAS},
        "readers": _readers,
        "window": _window,
        "resources": _resources,
        "log": _log,
        "retrieval": _retrieval,
    }
    return {name: _tried(check) for name, check in checks.items()}


def _tried(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:
        return "broken", one_line(repr(error))


def _extra(package: str) -> Finding:
    module, purpose = EXTRAS[package]
    try:
        metadata.version(package)
    except metadata.PackageNotFoundError:
        how = "not in this bundle" if installation.is_bundle() else pip_line(package)
        return "note", f"only needed for {purpose}: {how}"
    status, text = _loaded(package, module)
    return status, f"{text}, for {purpose}" if status == "ok" else text


def _loaded(package: str, module: str) -> Finding:
    if package in _WITH_QT and installation.missing_qt_libraries(on_screen=False):
        return "note", f"{metadata.version(package)}, not loaded for want of system libraries"
    try:
        if package in _WITH_QT:  # a Qt that clashes with another can abort its process
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                with starting_processes():
                    loading = pool.submit(_load_after_qt, module)
                loading.result()
        else:
            import_module(module)
        return "ok", metadata.version(package)
    except Exception as error:
        cure = "copy the whole folder again" if installation.is_bundle() else pip_line("--force-reinstall", package)
        return "broken", f"does not load ({one_line(repr(error))}): {cure}"


def _load_after_qt(module: str) -> None:
    import_module(REQUIRED["PyQt6"])  # pyqtgraph takes whichever Qt is loaded
    import_module(module)


def _readers() -> Finding:
    from srop_core.io.readers.formats import FRAME_FORMATS

    return "ok", f"{', '.join(FRAME_FORMATS)}; some need the extras above"


def _window() -> Finding:
    if missing := installation.missing_qt_libraries(on_screen=installation.on_x11()):
        return "broken", f"{', '.join(missing)} not found: {installation.install_line(missing)}"
    obstacle = installation.window_obstacle()
    return ("note", obstacle) if obstacle else ("ok", "no system library is missing")


def _resources() -> Finding:
    folder = installation.resources_folder()
    for path in folder / "icon.png", folder / "examples", installation.docs_folder() / "index.md":
        if not path.exists():
            return "broken", f"{path} is missing: install SROP again"
    return "ok", str(folder)


def _log() -> Finding:
    log = installation.log_file()
    try:
        tempfile.TemporaryFile(dir=next(folder for folder in log.absolute().parents if folder.exists())).close()
    except OSError:
        return "broken", f"{log} and the preferences cannot be written: set SROP_HOME to a folder of your own"
    return "ok", str(log)


def _retrieval() -> Finding:
    from srop_core.installing.known_answer import LIMIT_RAD, solve

    error_rad, verdict = solve()
    right = error_rad < LIMIT_RAD and verdict == "good"
    text = f"{error_rad:.4f} rad RMS from the known answer (limit {LIMIT_RAD}), verdict {verdict}"
    return ("ok", text) if right else ("broken", f"{text}: trust no map, and install SROP again in a new environment")


def extras_for(asked: Collection[str]) -> dict[str, str]:
    """The installed extras that go into a bundle, each with its module."""
    wanted = EXTRAS.keys() - {"pyinstaller", *left_out(asked)}
    return {package: EXTRAS[package][0] for package in sorted(wanted) if list(metadata.distributions(name=package))}


def left_out(asked: Collection[str]) -> list[str]:
    """Modules that must stay out of a bundle, even if another package imports them."""
    return ["mm_test_adapters", *(module for name in ON_REQUEST if name not in asked for module in ON_REQUEST[name])]
