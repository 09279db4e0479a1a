"""Options that several commands share."""

import argparse
import glob
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from srop_core.cli.main import say
from srop_core.errors import InputError
from srop_core.io.export import UNITS, WRAPPINGS, ExportOptions, Slm
from srop_core.io.images import Choice
from srop_core.io.readers.image_file import MAX_FRAMES
from srop_core.io.setup_file import load_setup, typed_value
from srop_core.optics.zernike import ORDERINGS
from srop_core.result import Conformity
from srop_core.settings import TABLES, Limits, Setup, specs
from srop_core.settings.tables import DEFOCUS_KEYS

# Flags that override one key of the setup file, each with its argument and its help.
_OVERRIDES = {
    "method": ("solver.method", None, "how the phase is retrieved (default: auto)"),
    "sparsity": ("solver.sparsity", "N|auto", "most non-zero pixels, or Zernike terms"),
    "max_iterations": ("solver.max_iterations", "N", "the iteration limit"),
    "tolerance": ("solver.tolerance_rad", "RAD", "srop, gs: stop when a step is smaller than this"),
    "dark": ("camera.dark_file", "FILE", "frames with the beam blocked"),
    "flat": ("camera.flat_file", "FILE", "frames of even light"),
    "spot": ("camera.spot_px", "ROW,COLUMN", "use the spot near this pixel"),
    "reference": ("analysis.reference_file", "FILE", "an exported map to subtract"),
    "remove": ("analysis.remove_noll", "NOLL,...", "terms to take out of the map, as in 2-4,11"),
    "focus": ("analysis.focus", None, "best takes the focus out of the map, keep leaves it in (default: auto)"),
    "part": ("part.name", "TEXT", "the part's name, for the report"),
    "serial": ("part.serial", "TEXT", "its serial number"),
    "operator": ("part.operator", "TEXT", "who measures it"),
}
FAILED, UNDECIDED = 3, 4  # exit statuses under --require-pass
_ALTERNATIVES = ({"f_number", "na", "sampling"}, DEFOCUS_KEYS)


def add_setup_options(parser: argparse.ArgumentParser, required: bool = True, solving: bool = True) -> None:
    """--setup and --set, and with `solving` the flags for the method and the calibration. See `setup_from`."""
    add = parser.add_argument_group("setup", "Options override the setup file.").add_argument
    add("--setup", metavar="S.toml", required=required, help="the setup file")
    add("--set", metavar="TABLE.KEY=VALUE", action="append", default=[], help="any key, as in pupil.diameter_px=96")
    if not solving:
        return
    add("--initial-phase", metavar="flat|random|FILE", help="the first guess")
    lists = {"point": numbers(2, "a row and a column such as 240,310"), "integers": whole_numbers}
    for flag, (name, metavar, text) in _OVERRIDES.items():
        table, key = name.split(".")
        spec = specs(TABLES[table])[key]
        parse = partial(typed_value, key) if spec.kind in ("integer", "number") else lists.get(spec.kind, str)
        add(f"--{flag.replace('_', '-')}", metavar=metavar, type=parse, choices=spec.choices or None, help=text)


def setup_from(args: argparse.Namespace, default: Setup | None = None) -> Setup:
    """The setup file, or else `default`, with the options of `add_setup_options` applied."""
    if (setup := load_setup(args.setup) if args.setup else default) is None:
        raise InputError("--setup is missing: name the setup file that describes the optics.")
    given = [_assignment("--set", entry, "pupil.diameter_px=96") for entry in args.set]
    given += [(name, value) for flag, (name, *_) in _OVERRIDES.items() if (value := vars(args).get(flag)) is not None]
    if (start := vars(args).get("initial_phase")) in ("flat", "random"):
        given.append(("solver.initial_phase", start))
    elif start:
        given += [("solver.initial_phase", "file"), ("solver.initial_phase_file", start)]
    changes: dict[str, dict[str, object]] = {}
    for name, value in given:
        table, _, key = name.partition(".")
        if not key:
            raise InputError(f"--set {name} names no table: write TABLE.KEY=VALUE, with one of {', '.join(TABLES)}.")
        rivals = next((keys for keys in _ALTERNATIVES if key in keys), ())
        changes[table] = dict.fromkeys(rivals) | changes.get(table, {})
        changes[table][key] = None if (key, value) == ("sparsity", "auto") else value
    return setup.changed(**changes)


def add_out_option(parser: argparse.ArgumentParser, text: str, flag: str = "--out") -> None:
    parser.add_argument(flag, metavar="PATH", action="append", default=[], help=f"{text}; may repeat")


def add_conformity_option(parser: argparse.ArgumentParser) -> None:
    text = f"exit with {FAILED} if the part fails its limits, and with {UNDECIDED} if that is undecided"
    parser.add_argument("--require-pass", action="store_true", help=text)


def check_conformity_option(args: argparse.Namespace, limits: Limits) -> None:
    """Refuses --require-pass without limits."""
    if args.require_pass and limits == Limits():
        raise InputError("--require-pass needs limits: give some under [limits] in a setup file.")


def exit_status(args: argparse.Namespace, conformity: Conformity | None) -> int:
    """0, unless --require-pass was given and the part does not pass."""
    return 0 if not args.require_pass or conformity == "pass" else FAILED if conformity == "fail" else UNDECIDED


def add_workers_option(parser: argparse.ArgumentParser, flag: str = "--workers") -> None:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"{text!r} is too few, so give 1 or more")
        return int(text)

    parser.add_argument(flag, dest="workers", metavar="N", type=count, help="processes to use (default: one a core)")


def add_choice_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading", "Needed only for a file that can be read in several ways.").add_argument
    add("--dataset", metavar="NAME", help="the variable, dataset, FITS extension, series or scene")
    add("--channel", metavar="N|COLOUR", help="the channel: a number from 0, red, green, blue, or index for a palette")
    add("--axis", metavar="AXIS", help="the axis that counts the frames: a number from 0, Z, T, C or all")


def choice_from(args: argparse.Namespace) -> Choice:
    return Choice(args.dataset, args.channel, args.axis)


def add_export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("exports").add_argument
    add("--unit", choices=UNITS, default="rad", help="of the map, where the format leaves a choice (default: rad)")
    add("--wrapping", choices=WRAPPINGS, default="keep", help="of the map (default: keep, as retrieved)")
    add("--ordering", choices=ORDERINGS, default="noll", help="of Zernike tables (default: noll)")
    add("--note", metavar="TEXT", default="", help="the operator's note, for headers, the report and the session")
    add("--slm", metavar="KEY=VALUE", action="append", default=[], help=f"for .bmp and .png: {', '.join(specs(Slm))}")


def export_options_from(args: argparse.Namespace) -> ExportOptions:
    slm = dict(_assignment("--slm", entry, "radius_px=400") for entry in args.slm)
    return ExportOptions(args.unit, args.wrapping, args.ordering, args.note, Slm.of(slm))


def write_all(writes: Iterable[Callable[[], None]]) -> None:
    """One output that fails must not cost the others, so the first failure is raised only at the end."""
    problems = []
    for write in writes:
        try:
            write()
        except InputError as error:
            problems.append(error)
    if problems:
        raise problems[0]


def expanded(names: Iterable[str]) -> list[Path]:
    """File names with their wildcards filled in, which Windows' shells leave to the program."""
    paths = []
    for name in names:
        matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207 - the pattern may be absolute
        paths += [Path(match) for match in matches or [name]]
    return paths


def ask(question: str, answers: Sequence[str]) -> str | None:
    """One of the answers, or None if nobody is at a terminal, or they do not know."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return None
    say(f"{question} Type {' or '.join(answers)}, or only Enter if you do not know.")
    typed = sys.stdin.readline().strip().lower()
    return next((word for word in answers if typed and word.startswith(typed)), None)


def warn(warnings: Iterable[str]) -> None:
    say(*(f"warning: {text}" for text in warnings))


def whole_numbers(text: str) -> list[int]:
    """A list such as 2-4,11."""
    numbers: list[int] = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        if len(ends) > 2 or not all(end.isdecimal() for end in ends) or not int(ends[0]) <= int(ends[-1]) < MAX_FRAMES:
            raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers such as 6,18 or 2-4")
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return numbers


def noll_terms(text: str) -> dict[int, float]:
    """Terms such as 5=0.3,8=-0.2, in rad RMS."""
    try:
        return {int(noll): float(rad) for noll, rad in (part.split("=") for part in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of terms such as 5=0.3,8=-0.2") from None


def numbers(count: int, example: str) -> Callable[[str], tuple[float, ...]]:
    """A parser of so many numbers with commas between them. `example` completes "... is not"."""

    def parsed(text: str) -> tuple[float, ...]:
        with suppress(ValueError):
            if len(values := tuple(map(float, text.split(",")))) == count and all(map(math.isfinite, values)):
                return values
        raise argparse.ArgumentTypeError(f"{text!r} is not {example}")

    return parsed


def _assignment(flag: str, entry: str, example: str) -> tuple[str, object]:
    """A key and its value: TOML where it is, else text; nothing after the = leaves the key out."""
    key, equals, text = (part.strip() for part in entry.partition("="))
    if not equals:
        raise InputError(f"{flag} {entry} has no value: write it as in {flag} {example}.")
    # A name such as 007 or 1e3 is no number. A list of files, or a part's name in quotes, is TOML.
    plain = not text.startswith(('["', "['")) if key.endswith("_file") else key.startswith("part.") and text[:1] != '"'
    return key, text if plain and text else typed_value(key.rpartition(".")[2], text)
