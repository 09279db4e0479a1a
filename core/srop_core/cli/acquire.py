"""`srop acquire`: a result from frames that SROP takes itself. Its device options serve `srop correct` too."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import lru_cache, partial

from srop_core.cli import common
from srop_core.cli.retrieve import conclude, result_outputs
from srop_core.cli.simulate import BENCH
from srop_core.control.acquisition import USUAL_PLANES, acquisition
from srop_core.errors import InputError
from srop_core.hardware.choose import BENCH_FORMS, Wiring
from srop_core.hardware.contract import TIMEOUT_S, Stopped
from srop_core.hardware.driver import ending_signals
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.micromanager import DIRECTIONS
from srop_core.io.atomic import Output, check_outputs
from srop_core.io.calibration import load_arrays
from srop_core.io.images import write_frames
from srop_core.io.kinds import Kind
from srop_core.io.session import Session
from srop_core.io.setup_file import named_files, save_setup
from srop_core.text import one_line

SIGN_UNKNOWN = "Nobody has confirmed which way the stage counts, so the sign is not verified: give --rising."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--planes", metavar="N", type=int, help=f"frames through the focus (default: {USUAL_PLANES}; 2 by hand)")
    common.add_out_option(parser, "an export or a session, as for retrieve")
    add("--calibrate", metavar="NAME.npz", help="take a calibration stack, and write what srop calibrate would")
    add("--save-frames", metavar="PATH.tif", help="write the frames")
    add("--save-setup", metavar="S.toml", help="write the setup that goes with those frames")
    add_device_options(parser)
    common.add_export_options(parser)


def add_device_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Only the simulator needs no --setup. SROP chooses the frames, so the setup needs no [diversity]."
    parser.set_defaults(slm_screen=None, slm_10_bit=False, require_pass=False)
    add = parser.add_argument_group("devices").add_argument
    add("--devices", metavar="D.py", required=True, help=BENCH_FORMS)
    add("--by-hand", action="store_true", help="the stage is turned by hand: say each move, and wait for Enter")
    add("--reach-um", metavar="UM", type=float, help="keep the stage this near to where it is")
    add("--rising", choices=DIRECTIONS, help="a Micro-Manager stage's way from the lens as its position rises; is kept")
    add("--stay", action="store_true", help="leave the stage at best focus, not where it was")
    add("--timeout", metavar="S", type=float, help=f"how long one call of a driver may take (default: {TIMEOUT_S:g})")
    common.add_setup_options(parser, required=False)


@contextmanager
def bench_from(args: argparse.Namespace, outputs: list[Output], inputs: list[str | None]) -> Iterator[GuardedBench]:
    """Not open yet. Outputs that could not be written are refused first.

    Within the block, progress goes to standard error, and so does a driver's own printing.
    """
    ask, direction = _ask if args.by_hand else None, partial(common.ask, answers=DIRECTIONS)
    screen, ten_bits = args.slm_screen, args.slm_10_bit
    wiring = Wiring(args.devices, ask, screen, args.reach_um, args.timeout, args.rising, direction, ten_bits)
    setup = common.setup_from(args, BENCH if wiring.simulated else None)
    renewed = setup.changed(bench={"calibration_file": None}) if getattr(args, "calibrate", None) else setup
    check_outputs(outputs, [args.setup, args.devices, *inputs, *named_files(renewed).values()])
    bench = GuardedBench(wiring, setup, load_arrays(setup), lru_cache(_say))  # which repeats no recent sentence
    try:
        with redirect_stdout(sys.stderr), ending_signals():
            yield bench
    except (KeyboardInterrupt, Stopped):
        _say(f"Stopped. {bench.state}")
        raise KeyboardInterrupt from None
    _say("warning: " * bool(bench.unparked) + bench.state)


def _say(text: str) -> None:
    with suppress(OSError):  # a closed terminal must not cost the outputs
        print(f"srop: {one_line(text)}", file=sys.stderr, flush=True)


def _ask(words: str) -> None:
    _say(f"{words} Then press Enter.")
    if not sys.stdin.readline():
        raise Stopped


def run(args: argparse.Namespace) -> int:
    options = common.export_options_from(args)
    if args.save_frames and not args.save_frames.lower().endswith((".tif", ".tiff")):
        raise InputError(f"{args.save_frames} has the wrong ending: frames are saved as TIFF, so use .tif.")
    named: dict[Kind, str] = {"calibration": args.calibrate, "recording": args.save_frames, "setup": args.save_setup}
    stack = [Output(path, kind) for kind, path in named.items() if path]
    with bench_from(args, [*stack, *result_outputs(args.out)], [options.slm.base_file]) as bench:
        acquired = acquisition(bench, args.planes, args.stay, args.calibrate)
    result, frames, source = acquired.result, acquired.frames, "acquired frames"
    session = Session(setup=result.setup, frames=frames, arrays=bench.arrays, source=source, results=(result,))
    common.warn([] if result.sign_verified else [SIGN_UNKNOWN])
    more = {"focus_um": acquired.focus_um, "exposures": bench.exposures, "devices": bench.state}
    writes = [partial(write_frames, args.save_frames, frames, result.setup)] * bool(args.save_frames)
    writes += [partial(save_setup, result.setup, args.save_setup)] * bool(args.save_setup)
    try:
        common.write_all(writes)
    finally:  # one output that fails must not cost the others
        conclude(args, session, options, more)
    if not args.json:
        focus = f"Best focus is at {acquired.focus_um:.6g} µm; {bench.exposures} exposures."
        print(*(f"Wrote {output.path}" for output in stack), focus, sep="\n")
    return 0
