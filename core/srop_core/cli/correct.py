"""`srop correct`: closes the loop on an SLM or a deformable mirror."""

import argparse
import sys
from contextlib import suppress
from dataclasses import fields

from srop_core.cli import common
from srop_core.cli.acquire import add_device_options, bench_from
from srop_core.cli.main import BAD_INPUT, INTERRUPTED, answer, say
from srop_core.control.correction import EXPORTS, USUAL_ROUNDS, Goal, export_output
from srop_core.control.loop import correction
from srop_core.control.measuring import SMOOTH_METHODS
from srop_core.control.stored import restoration
from srop_core.errors import InputError
from srop_core.hardware.guard import CORRECTORS

_FLAGS = {"grating_px": "grating", "interval_s": "interval", "exports": "out"}  # the rest are named as in a Goal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--calibration", metavar="FILE", help="the corrector's calibration: used if it exists, and written otherwise")
    add("--recalibrate", action="store_true", help="calibrate although that file exists, and replace it")
    add("--restore", action="store_true", help="only put the last correction of these devices back on them")
    add("--target", metavar="NOLL=RAD,...|FILE", type=_target, help="terms, as in 6=0.5, or a map (default: flat)")
    add("--rounds", metavar="N", type=int, default=USUAL_ROUNDS, help="the most rounds (default: %(default)s)")
    add("--keep-running", action="store_true", help="go on against drift until Ctrl+C")
    add("--interval", metavar="S", type=float, default=0.0, help="with --keep-running: hold this long between rounds")
    endings = "; ".join(f"{kind}: {' '.join(endings)}" for kind, endings in EXPORTS.items())
    common.add_out_option(parser, f"the pattern or the commands ({endings})")
    add("--corrector", choices=CORRECTORS, help="for a bench that has both")
    add = parser.add_argument_group("SLM").add_argument
    add("--slm-screen", metavar="N", type=int, help="the SLM is this monitor, counted from 1")
    add("--slm-10-bit", action="store_true", help="that monitor takes 10 bits in its colours, as Santec's do")
    periods = common.numbers(2, "two periods such as 16,0")
    add("--grating", metavar="ACROSS,DOWN", type=periods, help="a blazed grating's periods in pixels; 0 for none")
    add("--pattern", metavar="FILE", help="your own pattern, to add to the correction: 8-bit, with 256 to a wave")
    add_device_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.method not in (None, *SMOOTH_METHODS):
        raise InputError(f"--method {args.method} may give a wrapped map: choose {' or '.join(SMOOTH_METHODS)}.")
    if args.restore:
        if args.out or args.recalibrate or args.keep_running or args.target:
            raise InputError("--restore measures and writes nothing: leave out what is meant for a new correction.")
        with bench_from(args, [], []) as bench:
            text = restoration(bench)
        answer(args, {"text": text, "devices": bench.state}, text)
        _keep_on_screen(args)
        return 0
    goal = Goal(**{one.name: getattr(args, _FLAGS.get(one.name, one.name)) for one in fields(Goal)})
    inputs = [args.calibration, args.pattern, args.target if isinstance(args.target, str) else None]
    with bench_from(args, list(map(export_output, args.out)), inputs) as bench:
        outcome = correction(bench, goal)
    for path in args.out:
        outcome.export(path)
    nm, rounds = outcome.residual_rad * outcome.result.nm_per_rad, outcome.rounds[-1].number
    head = (
        f"Residual {outcome.residual_rad:.3f} rad = {nm:.1f} nm RMS, from {outcome.first_residual_rad:.3f} rad, "
        f"after {rounds} round{'s' * (rounds != 1)} and {outcome.exposures} exposures"
    )
    written = (f"Wrote {path}" for path in goal.exports)
    answer(args, outcome.to_dict(), head, outcome.text, outcome.calibration.summary, *written)
    _keep_on_screen(args)
    if {"SLM", "mirror"} & set(bench.unparked):  # the correction is written, but may not be on the device
        return BAD_INPUT
    return INTERRUPTED if outcome.ending == "stopped" else 0


def _keep_on_screen(args: argparse.Namespace) -> None:
    if args.slm_screen and sys.stdin and sys.stdin.isatty():
        sys.stdout.flush()
        say("The pattern stays on the screen until you press Enter.")
        with suppress(KeyboardInterrupt):
            sys.stdin.readline()


def _target(text: str) -> dict[int, float] | str:
    return common.noll_terms(text) if "=" in text else text
