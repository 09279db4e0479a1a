"""Menu and desktop entries that open the window of this installation."""

import plistlib
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from platformdirs import user_data_path, user_desktop_path

from srop_core.errors import InputError
from srop_core.io.atomic import atomic_path, in_memory, write_whole
from srop_core.io.installation import is_bundle, resources_folder
from srop_core.version import __version__

DESCRIPTION = "Measure a wavefront from one defocused camera image"
_SYSTEM = sys.platform


def add() -> list[Path]:
    """Make or renew the entries, and return them. A user without a desktop folder gets only the menu's."""
    menu, desktop = _places()
    made = [menu, desktop] if desktop.parent.is_dir() else [menu]
    for path in made:
        if _exists(path) and not _is_ours(path):
            raise InputError(f"{path} was not made by srop shortcut: rename or delete it first.")
    write = {"win32": _write_link, "darwin": _write_app}.get(_SYSTEM, _write_entry)
    try:
        menu.parent.mkdir(parents=True, exist_ok=True)
        for path in made:
            write(path)
    except OSError as error:
        raise InputError(f"The shortcut cannot be made ({error}): check that you may write there.") from error
    return made


def remove() -> list[Path]:
    """Delete the entries that `add` made, and return them."""
    found = [path for path in _places() if _exists(path) and _is_ours(path)]
    for path in found:
        try:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        except OSError as error:
            raise InputError(f"{path} cannot be removed ({error.strerror}): delete it by hand.") from error
    return found


def window_command() -> list[str]:
    """What opens the window without a console. The path is not resolved, which would lead out of a venv."""
    program = Path(sys.executable)
    if is_bundle():
        return [str(program.with_name("srop-window" + program.suffix))]
    if _SYSTEM == "win32":
        program = program.with_name("pythonw.exe")
    return [str(program), "-P", "-m", "srop_gui"]  # -P: a stray numpy.py in the working folder is not imported


def _places() -> tuple[Path, Path]:
    if _SYSTEM == "win32":
        from srop_core.installing.windows import desktop_folder, programs_folder

        return programs_folder() / "SROP.lnk", desktop_folder() / "SROP.lnk"
    if _SYSTEM == "darwin":
        return Path.home() / "Applications" / "SROP.app", user_desktop_path() / "SROP.app"
    return user_data_path() / "applications" / "srop.desktop", user_desktop_path() / "srop.desktop"


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _is_ours(path: Path) -> bool:
    """Each kind of entry holds our description, in UTF-16 on Windows."""
    try:
        content = (path / "Contents" / "Info.plist" if path.is_dir() else path).read_bytes()
    except OSError:
        return False
    return any(DESCRIPTION.encode(encoding) in content for encoding in ("utf-8", "utf-16-le"))


def _write_entry(path: Path) -> None:
    """A freedesktop.org desktop entry."""
    command = window_command()
    if re.search("[%=]", command[0]):  # desktops look for the program before they undo %%, and = is forbidden there
        command = ["sh", "-c", 'exec "$0" "$@"', *command]
    quoted = ['"' + re.sub(r'(["`$\\])', r"\\\1", word).replace("%", "%%") + '"' for word in command]
    keys = {
        "Type": "Application",
        "Name": "SROP",
        "GenericName": "Wavefront sensor",
        "Comment": DESCRIPTION,
        "Exec": " ".join([*quoted, "%F"]),
        "Icon": str(resources_folder() / "icon.png"),
        "Terminal": "false",
        "Categories": "Science;Physics;",
        "StartupWMClass": "SROP",
    }
    escapes = str.maketrans({"\\": r"\\", "\n": r"\n", "\r": r"\r", "\t": r"\t"})
    lines = ["[Desktop Entry]", *(f"{key}={value.translate(escapes)}" for key, value in keys.items())]
    _write_program(path, lines)
    with suppress(OSError, subprocess.TimeoutExpired):  # GNOME asks before it runs an entry without this mark
        subprocess.run(["gio", "set", str(path), "metadata::trusted", "true"], capture_output=True, timeout=5)


def _write_app(path: Path) -> None:
    """A macOS application that is a two-line script."""
    from PIL import Image

    contents = path / "Contents"
    for name in "MacOS", "Resources":
        (contents / name).mkdir(parents=True, exist_ok=True)
    about = {
        "CFBundleName": "SROP",
        "CFBundleIdentifier": "srop.shortcut",
        "CFBundleExecutable": "SROP",
        "CFBundleIconFile": "icon.icns",
        "CFBundlePackageType": "APPL",
        "CFBundleShortVersionString": __version__,
        "CFBundleGetInfoString": DESCRIPTION,
        "LSArchitecturePriority": ["arm64", "x86_64"],  # a script would otherwise start under Rosetta
        "NSHighResolutionCapable": True,
    }
    write_whole(contents / "Info.plist", plistlib.dumps(about))
    with Image.open(resources_folder() / "icon.png") as icon:
        write_whole(contents / "Resources" / "icon.icns", in_memory(icon.save, "ICNS"))
    _write_program(contents / "MacOS" / "SROP", ["#!/bin/sh", f'exec {shlex.join(window_command())} "$@"'])


def _write_link(path: Path) -> None:
    from srop_core.installing.windows import write_link

    program, *arguments = window_command()
    with atomic_path(path) as draft:
        write_link(draft, program, subprocess.list2cmdline(arguments), resources_folder() / "icon.ico", DESCRIPTION)


def _write_program(path: Path, lines: list[str]) -> None:
    write_whole(path, "".join(line + "\n" for line in lines).encode(errors="surrogateescape"))
    path.chmod(0o755)
