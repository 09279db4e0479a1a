"""The command line: picks a command, and turns bad input into one sentence and exit status 2."""

import argparse
import io
import os
import shutil
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from difflib import get_close_matches
from importlib import import_module
from typing import NoReturn

from srop_core.errors import DISK_FULL, InputError
from srop_core.text import strict_json
from srop_core.version import __version__

COMMANDS = {
    "retrieve": "Retrieve the phase from the frames of one measurement, and export it",
    "info": "Show what is in an image or session file",
    "simulate": "Make frames of a known phase",
    "batch": "Retrieve the phase of every file in a folder, or every frame of a time series",
    "field": "Solve every spot of a pinhole grid, a bead slide or a star field",
    "calibrate": "Measure a bench once from a focus stack, for later solves to hold",
    "analyse": "Give the terms, figures, limits and report of a map, which may be another instrument's",
    "compare": "Subtract one map from another, which may be another instrument's",
    "check-sign": "Verify the sign of the defocus with two frames a known step apart",
    "live": "Follow the wavefront from a camera, a watched folder or the simulator",
    "acquire": "Drive a camera and a stage: find the focus, take frames and retrieve the phase",
    "correct": "Flatten the wavefront with an SLM or a deformable mirror",
    "study": "Repeat the paper's experiments",
    "doctor": "Check the installation",
    "shortcut": "Add SROP to the desktop's menu",
    "bundle": "Build a folder that runs without Python",
}
# A command has `add_arguments` and `run` in the module of its name. These share one, and have their name in both.
_SHARING = {
    "check-sign": "calibrate",
    "study": "simulate",
    "compare": "analyse",
    **dict.fromkeys(("doctor", "shortcut", "bundle"), "installation"),
}
BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
# With these options, status 0 would vouch for a pass or a file, which a command that was cut short cannot.
_VOUCHING = ("--require-pass", "--out", "--pool-out", "--save-", "--calibrate")
_USAGE = """SROP: the phase in a pupil from defocused images of a point source.

usage: srop [FILE]           open the window
       srop COMMAND --help   the options of a command
       srop --version

commands:"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, given without the program's name, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Windows' code pages lack λ and ρ
    words = list(sys.argv[1:] if argv is None else argv)
    vouches = any(word.startswith(_VOUCHING) for word in words)
    try:
        status = _run(*words)
        print(end="", flush=True)
        return status
    except InputError as error:
        problem = str(error)
    except MemoryError:
        problem = "There is not enough memory: use fewer frames, a smaller crop or a smaller map."
    except KeyboardInterrupt:
        show_progress("")
        return INTERRUPTED
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno not in DISK_FULL:
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again at its exit
        if isinstance(error, BrokenPipeError):  # the reader has had enough, as in `srop live | head`
            return BROKEN_PIPE if vouches else 0
        problem = "The output cannot be written, as the disk is full: free some space."
    except SystemExit as done:  # --help, or a user's devices file
        return int(done.code or (INTERRUPTED if vouches and not {"-h", "--help"} & {*words} else 0))
    say(problem)
    return BAD_INPUT


def _run(name: str = "--help", *rest: str) -> int:
    if name in ("-h", "--help", "--version"):
        overview = "\n".join([_USAGE, *(f"  {command:<12}{text}" for command, text in COMMANDS.items())])
        print(f"srop {__version__}" if name == "--version" else overview)
        return 0
    if name not in COMMANDS:
        cure = f"did you mean {nearest[0]}?" if (nearest := get_close_matches(name, COMMANDS)) else "see srop --help."
        raise InputError(f"{name} is not a command: {cure}")
    module = import_module(f"srop_core.cli.{_SHARING.get(name, name)}")
    own = f"_{name.replace('-', '_')}" * (name in _SHARING)
    parser = _Parser(f"srop {name}", description=COMMANDS[name] + ".", allow_abbrev=False, conflict_handler="resolve")
    parser.add_argument("--json", action="store_true", help="print JSON")
    getattr(module, f"add{own}_arguments")(parser)
    # acquire and correct heed these signals themselves, while their devices are open
    with import_module("srop_core.hardware.driver").ending_signals() if name == "live" else nullcontext():
        return getattr(module, f"run{own}")(parser.parse_args(rest))


def show_progress(text: str, _share: float = 0.0) -> None:
    """One line on standard error that is redrawn, if that is a terminal. `say` and `answer` wipe it."""
    if sys.stderr and sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{text[:width]:<{width}}\r", end="", file=sys.stderr, flush=True)


def answer(args: argparse.Namespace, as_json: object, *lines: str) -> None:
    """Prints what a command found, in the form that was asked for."""
    show_progress("")
    print(strict_json(as_json) if args.json else "\n".join(lines))


def say(*texts: str) -> None:
    """Sentences for a person, on standard error."""
    show_progress("")
    for text in texts:
        print(f"srop: {text}", file=sys.stderr)
