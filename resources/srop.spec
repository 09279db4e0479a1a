# PyInstaller's recipe for `srop bundle`.
import sys
from importlib import metadata
from pathlib import Path

from PyInstaller.utils.hooks import collect_submodules, copy_metadata

import srop_core
import srop_gui
from srop_core.installing.checks import EXTRAS, REQUIRED
from srop_core.io.installation import docs_folder, resources_folder

packages = [Path(package.__file__).parent for package in (srop_core, srop_gui)]

# Commands, solvers, readers, writers, codecs and back ends are imported by name, where PyInstaller cannot see it.
modules = [
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
    for package in packages
    for path in package.rglob("*.py")
    if path.stem != "__main__"
]
modules += [*REQUIRED.values(), *collect_submodules("imagecodecs")]

data = [(str(resources_folder()), "srop_resources"), (str(docs_folder()), "srop_resources/docs")]
data += copy_metadata("srop", recursive=True)  # versions for `srop doctor`, and the packages' licences
for camera in "pypylon", "pymmcore-plus":
    if list(metadata.distributions(name=camera)):
        modules.append(EXTRAS[camera][0])
        data += copy_metadata(camera, recursive=True)

launcher = Path(workpath) / "launcher.py"
launcher.write_text("import sys\nfrom srop_gui.entry import main\nsys.exit(main())\n")

found = Analysis(
    [str(launcher)],
    pathex=[str(package.parent) for package in packages if not list(package.parent.glob("*.dist-info"))],
    hiddenimports=modules,
    datas=data,
    excludes=["PyQt5", "PySide2", "PySide6", "tkinter", "IPython", "pytest", "hypothesis", "mypy", "PyInstaller"],
    hooksconfig={"matplotlib": {"backends": ["Agg", "PDF", "SVG"]}},
)
archive = PYZ(found.pure)
icon = str(resources_folder() / "icon.ico") if sys.platform == "win32" else None
programs = [
    EXE(archive, found.scripts, exclude_binaries=True, name=name, console=console, icon=icon, upx=False)
    for name, console in (("srop", True), ("srop-window", False))
]
# pylon looks for its drivers beside the file that it was loaded from, so it must not be reached through a link.
files = [
    (name, source, kind)
    for name, source, kind in [*found.binaries, *found.datas]
    if not (kind == "SYMLINK" and source.startswith("pypylon"))
]
COLLECT(*programs, files, name="SROP", upx=False)
