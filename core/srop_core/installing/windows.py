"""The Windows shell, called directly: managed PCs often forbid scripts, and WScript.Shell garbles non-ANSI paths."""

import ctypes
from pathlib import Path
from typing import Any
from uuid import UUID

_WINDOWS: Any = ctypes  # its Windows-only names are unknown to a type checker elsewhere
_SHELL_LINK = UUID("00021401-0000-0000-c000-000000000046").bytes_le
_I_SHELL_LINK_W = UUID("000214f9-0000-0000-c000-000000000046").bytes_le
_I_PERSIST_FILE = UUID("0000010b-0000-0000-c000-000000000046").bytes_le
_IN_PROCESS = 1
# Places in the interfaces' tables of methods.
_QUERY_INTERFACE, _RELEASE, _SAVE = 0, 2, 6
_SET_DESCRIPTION, _SET_WORKING_DIRECTORY, _SET_ARGUMENTS, _SET_ICON_LOCATION, _SET_PATH = 7, 9, 11, 17, 20


def programs_folder() -> Path:
    """The user's part of the Start menu."""
    return _folder(0x02)


def desktop_folder() -> Path:
    """The user's desktop, wherever OneDrive or a policy has moved it."""
    return _folder(0x10)


def write_link(path: Path, program: str, arguments: str, icon: Path, description: str) -> None:
    """Save a .lnk file. Failures raise OSError."""
    ole = _WINDOWS.oledll.ole32
    link, file = ctypes.c_void_p(), ctypes.c_void_p()
    ole.CoInitialize(None)
    try:
        ole.CoCreateInstance(_SHELL_LINK, None, _IN_PROCESS, _I_SHELL_LINK_W, ctypes.byref(link))
        _call(link, _SET_PATH, program)
        _call(link, _SET_ARGUMENTS, arguments)
        _call(link, _SET_WORKING_DIRECTORY, str(Path.home()))
        _call(link, _SET_DESCRIPTION, description)
        _call(link, _SET_ICON_LOCATION, str(icon), 0)
        _call(link, _QUERY_INTERFACE, _I_PERSIST_FILE, ctypes.byref(file))
        _call(file, _SAVE, str(path), 1)
    finally:
        for interface in filter(None, (file, link)):
            _call(interface, _RELEASE)
        _WINDOWS.windll.ole32.CoUninitialize()


def _folder(csidl: int) -> Path:
    name = ctypes.create_unicode_buffer(260)
    unverified = 0x4000
    _WINDOWS.oledll.shell32.SHGetFolderPathW(None, csidl | unverified, None, 0, name)
    return Path(name.value)


def _call(interface: ctypes.c_void_p, index: int, *arguments: Any) -> None:
    kinds = [{str: ctypes.c_wchar_p, int: ctypes.c_int}.get(type(value), ctypes.c_void_p) for value in arguments]
    _WINDOWS.WINFUNCTYPE(_WINDOWS.HRESULT, *kinds)(index, f"method {index}")(interface, *arguments)
