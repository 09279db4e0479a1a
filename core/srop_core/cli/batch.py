"""`srop batch`: a folder or a time series, on all cores."""

import argparse
import sys
from functools import partial
from pathlib import Path

from srop_core.cli import common
from srop_core.cli.main import answer, say, show_progress
from srop_core.errors import InputError
from srop_core.io.calibration import load_arrays
from srop_core.io.export import FORMATS
from srop_core.measure.batch.job import SUMMARY, Job, Outcome
from srop_core.measure.batch.run import Progress, run_batch

_BAR = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "An interrupted run goes on where it stopped when the same command is given again."
    add = parser.add_argument
    add("inputs", metavar="FILE|FOLDER", nargs="+", help="a file with more frames than defocus values is a time series")
    add("--out", metavar="FOLDER", type=Path, required=True, help=f"gets {SUMMARY}, and the exports under maps/")
    kinds = ", ".join(ending[1:] for ending in FORMATS)
    add("--export", metavar="ENDING,...", default="tif", help=f"for each measurement: none, or {kinds} (default: tif)")
    add("--restart", action="store_true", help="delete the results in the folder, and solve everything again")
    common.add_workers_option(parser)
    common.add_conformity_option(parser)
    common.add_setup_options(parser)
    common.add_choice_options(parser)
    common.add_export_options(parser)


def run(args: argparse.Namespace) -> int:
    setup, choice = common.setup_from(args), common.choice_from(args)
    common.check_conformity_option(args, setup.limits)
    if setup.part.serial and not args.serial:
        common.warn([f"The setup's serial number {setup.part.serial} is left out: give --serial if all is one piece."])
        setup = setup.changed(part={"serial": None})
    endings = tuple("." + word.strip(". ").lower() for word in args.export.split(",") if word != "none")
    arrays, options, summary = load_arrays(setup, choice=choice), common.export_options_from(args), args.out / SUMMARY
    job = Job(setup=setup, folder=args.out, arrays=arrays, endings=endings, options=options, choice=choice)
    try:
        files, show = common.expanded(args.inputs), partial(_show, {0})
        progress = run_batch(files, job, show, workers=args.workers, restart=args.restart)
    except KeyboardInterrupt:
        say("Stopped: give the same command again to go on.")
        raise
    say(*progress.remarks())
    if progress.verdicts["skipped"] == progress.total:
        raise InputError(f"No file could be solved: {summary} gives the reasons.")
    counts = {key: progress.verdicts[key] for key in ("good", "doubtful", "bad", "skipped")}
    parts = {"conformity": progress.conformity, "parts": progress.conformities} if progress.conformities else {}
    found = {"total": progress.total, "resumed": progress.resumed, **counts, "summary": str(summary), **parts}
    resumed = f" ({progress.resumed} from an earlier run)" * bool(progress.resumed)
    answer(args, found, progress.tally() + resumed, f"Wrote {summary}")
    return common.exit_status(args, progress.conformity)


def _show(logged: set[int], progress: Progress, outcome: Outcome | None) -> None:
    """A terminal gets one line that is redrawn, and a log a line at each tenth, which is then `logged`."""
    if outcome and outcome.row["verdict"] == "skipped":
        say(f"skipped {outcome.place}: {outcome.row['reasons']}")
    line = f"[{'#' * (_BAR * progress.done // progress.total):<{_BAR}}] {progress.tally()}"
    show_progress(line)
    if outcome and not sys.stderr.isatty() and (tenth := 10 * progress.done // progress.total) not in logged:
        print(line, file=sys.stderr)
        logged.add(tenth)
