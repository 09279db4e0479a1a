"""`srop doctor`, `srop shortcut` and `srop bundle`: check an installation, put it on the desktop, or copy it."""

import argparse
import platform
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from srop_core.cli.main import answer, say
from srop_core.errors import InputError
from srop_core.installing import shortcuts
from srop_core.installing.checks import EXTRAS, ON_REQUEST, all_checks
from srop_core.io.atomic import replace_file, writing
from srop_core.io.installation import is_bundle, pip_line, resources_folder
from srop_core.version import __version__


def add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if anything is broken."


def run_doctor(args: argparse.Namespace) -> int:
    about = {"version": __version__, "python": platform.python_version(), "platform": platform.platform()}
    checks = [{"name": name, "status": status, "text": text} for name, (status, text) in all_checks().items()]
    broken = ", ".join(check["name"] for check in checks if check["status"] == "broken")
    lines = ["SROP {version} with Python {python} on {platform}".format_map(about), sys.executable, ""]
    lines += map("{status:<8}{name:<14} {text}".format_map, checks)
    lines.append(f"\nBroken: {broken}." if broken else "\nNothing is broken.")
    answer(args, {"ok": not broken, **about, "executable": sys.executable, "checks": checks}, *lines)
    return int(bool(broken))


def add_shortcut_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--remove", action="store_true", help="take the entries away again")


def run_shortcut(args: argparse.Namespace) -> int:
    verb, paths = ("Removed", shortcuts.remove()) if args.remove else ("Made", shortcuts.add())
    text = "\n".join(f"{verb} {path}" for path in paths) or "There was no entry to remove."
    answer(args, {verb.lower(): list(map(str, paths))}, text)
    return 0


def add_bundle_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FOLDER", type=Path, required=True, help="the folder to make; it must be new")
    text = "also take in this camera library, whose licence is not the GPL's; may repeat"
    parser.add_argument("--with", dest="asked", choices=ON_REQUEST, action="append", default=[], help=text)


def run_bundle(args: argparse.Namespace) -> int:
    folder = args.out.absolute()
    if is_bundle():
        raise InputError("A bundle cannot build another: copy its folder, or install SROP with pip.")
    if folder.exists():
        raise InputError(f"{args.out} exists already: delete it, or give another name.")
    for package in "pyinstaller", *(ON_REQUEST[name][0] for name in args.asked):
        if not find_spec(EXTRAS[package][0].partition(".")[0]):
            raise InputError(f"This bundle needs {package}: run {pip_line(package)}")
    with writing(args.out):
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Beside the target, so that the finished folder arrives in one step.
        with tempfile.TemporaryDirectory(prefix=".part-", dir=folder.parent, ignore_cleanup_errors=True) as scratch:
            say("Building, which takes a few minutes.")
            options = ["--log-level", "ERROR", "--distpath", scratch, "--workpath", str(Path(scratch, "work"))]
            recipe = [str(resources_folder() / "srop.spec"), *(["--", *args.asked] if args.asked else [])]
            if subprocess.run([sys.executable, "-P", "-m", "PyInstaller", *options, *recipe]).returncode:
                say("PyInstaller failed: see its messages above, and run srop doctor.")
                return 1
            replace_file(Path(scratch, "SROP"), folder)
    answer(args, {"made": str(folder)}, f"Made {folder}: srop-window opens the window, and srop runs the commands.")
    return 0
