"""`srop retrieve`: one measurement, from its frames to its exports. Other commands share both of these ends."""

import argparse
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from srop_core.cli import common
from srop_core.cli.main import answer, show_progress
from srop_core.errors import InputError
from srop_core.io.atomic import Output, check_outputs
from srop_core.io.calibration import check_flat_rows, load_arrays
from srop_core.io.export import FORMATS, ExportOptions, export, format_of, planned
from srop_core.io.images import FrameStack, open_frames
from srop_core.io.names import ORDERS, by_alphabet
from srop_core.io.pairing import Pairing, pair, repeats_in, with_positions
from srop_core.io.readers.containers import SESSION_FRAMES
from srop_core.io.session import SESSION_ENDING, Session, is_session, load_session, save_session
from srop_core.io.setup_file import named_files
from srop_core.measure.repeats import solve_repeats
from srop_core.measure.retrieve import Retrieval
from srop_core.optics.geometry import check_optics
from srop_core.report.wording import result_json, result_text
from srop_core.result import Result
from srop_core.settings import Setup
from srop_core.text import naming
from srop_core.threads import keep_freed
from srop_core.workers import core_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    Inputs.add_options(parser, "the frames of one measurement, or a session to run again")
    common.add_out_option(parser, f"an export or a session, by its ending: {' '.join([*FORMATS, SESSION_ENDING])}")
    parser.add_argument("--repeats", action="store_true", help="the frames are several measurements; give their mean")
    common.add_workers_option(parser)
    common.add_conformity_option(parser)
    common.add_setup_options(parser, required=False)
    common.add_export_options(parser)


def run(args: argparse.Namespace) -> int:
    keep_freed()
    options, inputs, outputs = common.export_options_from(args), Inputs(args), result_outputs(args.out)
    check_optics(inputs.setup)
    common.check_conformity_option(args, inputs.setup.limits)
    check_outputs(outputs, [*inputs.paths, options.slm.base_file], kinds=args.repeats)
    if args.repeats:
        return conclude(args, inputs.repeated(), options)
    session = inputs.measurement(inputs.setup)
    for line in [] if args.json else inputs.paired_lines():
        print(line, flush=True)
    with naming(inputs.name):
        retrieval = Retrieval(inputs.frames, session.setup, session.arrays)
    check_outputs(outputs)  # before the solve, but a fault of the frames is named first
    with naming(inputs.name):
        result = watched(retrieval)
    return conclude(args, replace(session, results=(result,)), options, inputs.paired_json())


class Inputs:
    """What a command is to solve: image files, or an `earlier` session, whose setup is then the default."""

    @staticmethod
    def add_options(parser: argparse.ArgumentParser, meaning: str) -> None:
        add = parser.add_argument
        add("files", metavar="FILE", nargs="+", help=meaning)
        add("--frames", metavar="N,...", type=common.whole_numbers, help="use only these, counted from 0, as in 6,18")
        add("--positions", choices=("mm", "um", "recorded"), help="from the names, in this unit, or from the files")
        add("--order", choices=ORDERS, help="pair files and defocus values as given, or sorted by the files' numbers")
        common.add_choice_options(parser)

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self.files = args, common.expanded(args.files)
        self.earlier = load_session(self.files[0]) if len(self.files) == 1 and is_session(self.files[0]) else None
        self.setup = common.setup_from(args, self.earlier.setup if self.earlier else None)
        self.paths = [*self.files, args.setup, *named_files(self.setup).values()]  # which no output may replace
        self._pairing: Pairing | None = None  # if there is more than one frame to pair

    def measurement(self, setup: Setup) -> Session:
        """Reads the picked `frames`, in the order of the setup's defocus values."""
        args = self._args
        with self._opened(setup) as stack:
            if args.positions:
                setup = with_positions(setup, stack, args.positions)
            elif setup.is_beam and not setup.diversity.is_travel:
                offer = "".join(f" {one.text}" for one in stack.suggestions if one.key == "position_um")
                raise InputError(f"position_um is missing: give it, or read the names with --positions mm.{offer}")
            picked = args.frames or (self.earlier and self.earlier.picked) or None
            pairing = pair(stack, setup, picked, by_names=not (args.order or args.positions))
            self.frames = stack.read(pairing.frames)
        self._pairing = pairing if len(stack) > 1 and not self.earlier else None
        return replace(self.session(pairing.setup), frames=self.frames)

    def paired_lines(self) -> list[str]:
        return [f"Paired {self._pairing}."] if self._pairing else []

    def paired_json(self) -> dict[str, object]:
        return {"pairing": self._pairing.to_list()} if self._pairing else {}

    def repeated(self) -> Session:
        """Solved. It holds the mean, but none of the files' frames, which may be thousands."""
        args, setup = self._args, self.setup
        with self._opened(setup) as stack:
            if not args.order and setup.diversity.frames > 1 and by_alphabet(self.files):
                cure = "give each repeat's files in the order of the defocus values, with --order given"
                raise InputError(f"{stack.name} are in the order of the alphabet: {cure}.")
            common.warn([] if args.order else stack.sorting_remarks())
            session, total = self.session(setup), len(args.frames or stack) // setup.diversity.frames

            def report(done: int) -> None:
                show_progress(f"Repeat {done} of {total}")

            with naming(stack.name):
                repeats = repeats_in(stack, setup, args.frames)
                mean = solve_repeats(repeats, setup, session.arrays, args.workers or core_count(), report)
        return replace(session, results=(mean,))

    def session(self, setup: Setup) -> Session:
        """With the arrays of the setup's files, of which an earlier session keeps its own copies."""
        if earlier := self.earlier:
            arrays = load_arrays(setup, (earlier.setup, earlier.arrays))
            return replace(earlier, setup=setup, picked=None, arrays=arrays)
        return Session(setup=setup, arrays=load_arrays(setup, choice=common.choice_from(self._args)), source=self.name)

    @contextmanager
    def _opened(self, setup: Setup) -> Iterator[FrameStack]:
        choice = SESSION_FRAMES if self.earlier else common.choice_from(self._args)
        with open_frames(self.files, choice, self._args.order) as stack:
            self.name = stack.name
            stack.check_solvable()
            common.warn(stack.warnings)
            if not self.earlier:
                check_flat_rows(stack, setup)
            yield stack


def watched(retrieval: Retrieval) -> Result:
    """Solve to the end, with a line of progress."""
    for snapshot in retrieval:
        show_progress(f"{snapshot.stage}: {snapshot.progress:.0%}")
    return retrieval.result()


def conclude(
    args: argparse.Namespace, session: Session, options: ExportOptions, more: Mapping[str, object] = {}
) -> int:
    """Writes a session's result as --out asks, prints it, and gives the exit status. `more` joins the JSON."""
    options, result = replace(options, source=session.source, note=options.note or session.note), session.results[-1]
    common.write_all(partial(write_result, replace(session, note=options.note), path, options) for path in args.out)
    if args.json:  # each form costs time, so only one is made
        answer(args, {**result_json(result), **more})
    else:
        answer(args, None, result_text(result, options.ordering), *map(wrote, args.out))
    return common.exit_status(args, result.conformity)


def write_result(session: Session, path: str, options: ExportOptions) -> None:
    """The session itself or an export of its result, as the name's ending says."""
    return save_session(session, path) if names_session(path) else export(session.results[-1], path, options)


def result_outputs(paths: Iterable[str]) -> list[Output]:
    """What `write_result` will write."""
    return [Output(path, "session") if names_session(path) else planned(path)[0] for path in paths]


def wrote(path: str) -> str:
    return f"Wrote {path}: {'session' if names_session(path) else FORMATS[format_of(path)].name}"


def names_session(path: str) -> bool:
    return path.lower().endswith(SESSION_ENDING)
