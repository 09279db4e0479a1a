"""Menu and desktop entries that open the window of this installation."""

import ctypes
import os
import plistlib
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from uuid import UUID

from platformdirs import user_data_path, user_desktop_path

from srop_core.errors import InputError
from srop_core.io.atomic import atomic_path, in_memory, write_whole, writing
from srop_core.io.installation import is_bundle, resources_folder
from srop_core.version import __version__

DESCRIPTION = "Measure a wavefront from one defocused camera image"
_SYSTEM = sys.platform
_WINDOWS: ModuleType = ctypes  # its Windows-only names are unknown to a type checker elsewhere
_SHELL_LINK = UUID("00021401-0000-0000-c000-000000000046").bytes_le
_I_SHELL_LINK_W = UUID("000214f9-0000-0000-c000-000000000046").bytes_le
_I_PERSIST_FILE = UUID("0000010b-0000-0000-c000-000000000046").bytes_le
_IN_PROCESS = 1
_PROGRAMS, _DESKTOP = 0x02, 0x10  # the user's Start menu and desktop, wherever OneDrive or a policy has moved them
# Places in the interfaces' tables of methods.
_QUERY_INTERFACE, _RELEASE, _SAVE = 0, 2, 6
_SET_DESCRIPTION, _SET_WORKING_DIRECTORY, _SET_ARGUMENTS, _SET_ICON_LOCATION, _SET_PATH = 7, 9, 11, 17, 20


def add() -> list[Path]:
    """Make or renew the entries, and return them. A user without a desktop folder gets only the menu's."""
    menu, desktop = _places()
    made = [menu, desktop] if desktop.parent.is_dir() else [menu]
    for path in made:
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError(f"{path} was not made by srop shortcut: rename or delete it first.")
    write = {"win32": _write_link, "darwin": _write_app}.get(_SYSTEM, _write_entry)
    with writing(menu):
        menu.parent.mkdir(parents=True, exist_ok=True)
        for path in made:
            write(path)
    return made


def remove() -> list[Path]:
    """Delete the entries that `add` made, and return them."""
    found = [path for path in _places() if _is_ours(path)]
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
        return _shell_folder(_PROGRAMS) / "SROP.lnk", _shell_folder(_DESKTOP) / "SROP.lnk"
    if _SYSTEM == "darwin":
        return Path.home() / "Applications" / "SROP.app", user_desktop_path() / "SROP.app"
    return user_data_path() / "applications" / "srop.desktop", user_desktop_path() / "srop.desktop"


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


def _write_program(path: Path, lines: list[str]) -> None:
    write_whole(path, "".join(line + "\n" for line in lines).encode(errors="surrogateescape"))
    path.chmod(0o755)


def _write_link(path: Path) -> None:
    """By the Windows shell itself: managed PCs often forbid scripts, and WScript.Shell garbles non-ANSI paths."""
    ole, (program, *arguments) = _WINDOWS.oledll.ole32, window_command()
    link, file = ctypes.c_void_p(), ctypes.c_void_p()
    ole.CoInitialize(None)
    try:
        ole.CoCreateInstance(_SHELL_LINK, None, _IN_PROCESS, _I_SHELL_LINK_W, ctypes.byref(link))
        _call(link, _SET_PATH, program)
        _call(link, _SET_ARGUMENTS, subprocess.list2cmdline(arguments))
        _call(link, _SET_WORKING_DIRECTORY, str(Path.home()))
        _call(link, _SET_DESCRIPTION, DESCRIPTION)
        _call(link, _SET_ICON_LOCATION, str(resources_folder() / "icon.ico"), 0)
        _call(link, _QUERY_INTERFACE, _I_PERSIST_FILE, ctypes.byref(file))
        with atomic_path(path) as draft:
            _call(file, _SAVE, str(draft), 1)
    finally:
        for interface in filter(None, (file, link)):
            _call(interface, _RELEASE)
        _WINDOWS.windll.ole32.CoUninitialize()


def _shell_folder(csidl: int) -> Path:
    name = ctypes.create_unicode_buffer(260)
    unverified = 0x4000
    _WINDOWS.oledll.shell32.SHGetFolderPathW(None, csidl | unverified, None, 0, name)
    return Path(name.value)


def _call(interface: ctypes.c_void_p, index: int, *arguments: object) -> None:
    kinds = [{str: ctypes.c_wchar_p, int: ctypes.c_int}.get(type(value), ctypes.c_void_p) for value in arguments]
    _WINDOWS.WINFUNCTYPE(_WINDOWS.HRESULT, *kinds)(index, f"method {index}")(interface, *arguments)
