# PyInstaller's recipe for `srop bundle`.
import sys
from pathlib import Path

from PyInstaller.utils.hooks import collect_all, collect_data_files, collect_submodules, copy_metadata

import srop_core
import srop_gui
from srop_core.installing.checks import LOADED_BY_PATH, REQUIRED, extras_for, left_out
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
data += collect_data_files("noto_cjk_sans_jp_regular")
asked, binaries = sys.argv[1:], []
for package, module in extras_for(asked).items():
    modules.append(module)
    data += copy_metadata(package, recursive=True)
    if name := LOADED_BY_PATH.get(package):
        for gathered, more in zip((data, binaries, modules), collect_all(name, include_py_files=False)):
            gathered += more

launcher = Path(workpath) / "launcher.py"
launcher.write_text("import sys\nfrom srop_gui.entry import main\nsys.exit(main())\n")

found = Analysis(
    [str(launcher)],
    pathex=[str(package.parent) for package in packages if not list(package.parent.glob("*.dist-info"))],
    hiddenimports=modules,
    datas=data,
    binaries=binaries,
    excludes=["PyQt5", "PySide2", "PySide6", "tkinter", "IPython", "pytest", "hypothesis", "mypy", "PyInstaller"]
    + left_out(asked),
    hooksconfig={"matplotlib": {"backends": ["Agg", "SVG"]}},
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
