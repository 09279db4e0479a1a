"""`srop live`: follows a source, with one line for each solved frame."""

import argparse
import math
import os
import sys
from threading import Thread
from time import monotonic

from srop_core.arrays import Array
from srop_core.cli import common
from srop_core.cli.main import answer, say
from srop_core.cli.retrieve import wrote
from srop_core.cli.simulate import BENCH
from srop_core.errors import InputError
from srop_core.hardware.choose import FORMS, source_named
from srop_core.hardware.contract import Controls, Region
from srop_core.hardware.mount import SimulatedMount
from srop_core.io.atomic import check_outputs
from srop_core.io.calibration import load_arrays
from srop_core.io.export import ExportOptions, export, planned
from srop_core.io.session import load_session
from srop_core.io.setup_file import load_setup, named_files
from srop_core.measure.live.conditions import LIVE_METHOD, with_method
from srop_core.measure.live.knobs import learnt_knob
from srop_core.measure.live.loop import MOST_AVERAGED, LiveLoop
from srop_core.measure.live.reading import EXISTING, QUANTITIES, Reading, outcomes_of, parse_limit
from srop_core.measure.live.trend import LEAST_SAMPLES, Trend, TrendLog
from srop_core.measure.tracking.answers import SIDE_CODE
from srop_core.report.beam import readouts
from srop_core.report.wording import alike_text, result_json, result_text
from srop_core.result import Conformity, overall
from srop_core.settings import Setup
from srop_core.text import one_line, strict_json
from srop_core.threads import share_one_heap

REPEAT_S = 10.0
TIMEOUT_S = 15.0  # under --require-pass, where a script waits for the answer
_RANGES = {
    **{"count": (1, 1e15), "repeats": (2, 1e15), "average": (1, MOST_AVERAGED)},
    **{"exposure_ms": (1e-3, 1e6), "timeout": (0, 1e15), "gain": (-100, 1e5)},
}
_PRINTED = ("rms", "strehl", "focus", "coma", "astigmatism")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"The method is {LIVE_METHOD} unless --method names another. Only the simulator needs no --setup."
    add = parser.add_argument
    add("--source", required=True, help=FORMS)
    add("--count", metavar="N", type=int, help="stop after this many results (default: at Ctrl-C)")
    add("--average", metavar="N", type=int, default=1, help="frames to average for each result")
    add("--repeats", metavar="N", type=int, help="stop after N results, and print their mean and repeatability")
    common.add_out_option(parser, "with --repeats, an export of the mean")
    add("--limit", metavar="NAME=VALUE", action="append", default=[], help="pass or fail, as in coma=0.1; may repeat")
    timeout = f"give up after this long without a spot (default: {TIMEOUT_S:g} with --require-pass, else never)"
    add("--timeout", metavar="S", type=float, help=timeout)
    add("--log", metavar="FILE.csv", help="write each result as it comes; an earlier log is continued")
    add("--spectrum", metavar="NAME", choices=QUANTITIES, help="with --count, a read-out's strongest vibration")
    add("--scan", metavar="FILE.srop", help="the saved scan from which a laser beam is followed")
    add("--teach", metavar="KNOB=TURNS", help="learn what a knob does when it is turned so far, and print its line")
    common.add_conformity_option(parser)
    add = parser.add_argument_group("camera").add_argument
    add("--exposure-ms", metavar="MS", type=float, help="the exposure time (default: automatic)")
    add("--gain", metavar="GAIN", type=float, help="in the camera's own unit, which is mostly dB")
    add("--region", metavar="TOP,LEFT,HEIGHT,WIDTH", type=_region, help="the region of interest, in pixels")
    common.add_setup_options(parser, required=False)
    common.add_choice_options(parser)


def run(args: argparse.Namespace) -> int:
    for flag, (low, high) in _RANGES.items():
        if (value := getattr(args, flag)) is not None and not low <= value <= high:
            raise InputError(f"--{flag.replace('_', '-')} is {value:g}: give a number from {low:g} to {high:g}.")
    limits, source = dict(map(parse_limit, args.limit)), source_named(args.source, common.choice_from(args))
    setup, messages = _setup(args), _Messages()
    if not limits:
        common.check_conformity_option(args, setup.limits)
    if args.repeats and args.count:
        raise InputError("--repeats and --count both say when to stop: give one of them.")
    if not (args.repeats or (args.count and not args.out)) and (args.out or args.require_pass):
        needs = "--out needs --repeats" if args.out else "--require-pass needs --count or --repeats"
        raise InputError(f"{needs}: say how many results to take.")
    if args.spectrum and not args.count:
        raise InputError("--spectrum needs --count: say how many results to take.")
    check_outputs(planned(*args.out), [args.setup, args.log, *named_files(setup).values()])
    share_one_heap()
    loop = LiveLoop(source, setup, load_arrays(setup), trend=Trend() if args.spectrum else None, tell=messages.tell)
    loop.captures.scan = load_session(args.scan).result if args.scan else None
    if isinstance(source, SimulatedMount):
        source.scan = loop.captures.scan
    loop.averaged, loop.shows_existing = args.average, not args.require_pass
    loop.in_full, loop.auto_exposure = args.require_pass, args.exposure_ms is None
    with loop.open(Controls(args.exposure_ms, args.gain, args.region)):
        if args.teach:
            return _teach(loop, args)
        loop.set_log(TrendLog(args.log, source) if args.log else None)
        loop.gather(args.repeats or 0)
        outcome = _follow(loop, args, limits, messages)
    if loop.trend:
        _print_spectrum(*loop.trend.spectrum(args.spectrum), args)
    if mean := loop.mean:
        for path in args.out:
            export(mean, path, ExportOptions(source=source.name))
        answer(args, result_json(mean), "", result_text(mean), *map(wrote, args.out))
        outcome = overall([mean.conformity, *outcomes_of(mean, limits).values()])
    elif args.require_pass and loop.lost_frames:
        messages.tell("Not every frame gave a result, so the run cannot pass.")
        outcome = overall([outcome, "undecided"])
    return common.exit_status(args, outcome)


def _follow(
    loop: LiveLoop, args: argparse.Namespace, limits: dict[str, float], messages: "_Messages"
) -> Conformity | None:
    """Prints each result until there are enough, and returns the outcome of them all."""
    timeout_s = args.timeout if args.timeout is not None else TIMEOUT_S if args.require_pass else math.inf
    solved, outcome = 0, None
    while solved < (args.count or math.inf) and loop.mean is None:
        messages.follow(loop)
        if reading := loop.step():
            outcomes = reading.outcomes(limits)
            judged = {"passed": {name: one == "pass" for name, one in outcomes.items()}, "outcomes": outcomes}
            print(strict_json(reading.to_dict() | judged) if args.json else _text(reading, outcomes), flush=True)
            solved, outcome = solved + 1, overall([outcome, reading.result.conformity, *outcomes.values()])
            if reading.existing:
                messages.tell(EXISTING)
        elif monotonic() - loop.lit_s > timeout_s:
            text = f"No new frame with a spot came in {timeout_s:g} s: check the source, or raise --timeout."
            if not args.require_pass:
                raise InputError(text)
            messages.tell(text)
            return overall([outcome, "undecided"])
    return outcome


def _teach(loop: LiveLoop, args: argparse.Namespace) -> int:
    name, _, text = args.teach.rpartition("=")
    try:
        turns = float(text)
    except ValueError:
        turns = 0
    if not (name.strip() and 0 < abs(turns) < math.inf):
        raise InputError(f"--teach is {args.teach!r}: write KNOB=TURNS, as in tip=0.5.")
    loop.timeout_s, loop.in_full = TIMEOUT_S if args.timeout is None else args.timeout, True
    before = next(loop)
    print(f"Turn {name} by {turns:+g}, and nothing else. Then press Enter.", file=sys.stderr, flush=True)
    sys.stdin.readline()
    turned_s = monotonic()
    after = next(reading for reading in loop if reading.name or reading.taken_s > turned_s)
    knob = learnt_knob(name, turns, before, after)
    entries = ", ".join(f"{key} = {value:g}" for key, value in knob.items())
    answer(args, {"knobs": {name: knob}}, f"{strict_json(name)} = {{ {entries} }}")
    return 0


def _print_spectrum(frequencies_hz: Array, rms: Array, args: argparse.Namespace) -> None:
    if not len(rms):
        raise InputError(f"A spectrum needs {LEAST_SAMPLES} trusted results: raise --count.")
    peak = f"{rms.max():.3g} {QUANTITIES[args.spectrum].unit} RMS at {frequencies_hz[rms.argmax()]:.4g} Hz"
    whole = {"spectrum": args.spectrum, "frequencies_hz": frequencies_hz, "rms": rms}
    answer(args, whole, f"The strongest vibration of {args.spectrum} is {peak}.")


def _setup(args: argparse.Namespace) -> Setup:
    """A setup file's method is that of single frames, so it does not count here."""
    base = load_setup(args.setup) if args.setup else BENCH if args.source.startswith("simulator") else None
    options = argparse.Namespace(**vars(args) | {"setup": None})
    return common.setup_from(options, base and with_method(base, args.method or LIVE_METHOD))


class _Messages:
    """Says each thing once on standard error, and not again for a while."""

    def __init__(self) -> None:
        self._said_s: dict[str, float] = {}
        self._lasting: dict[str, str] = {}
        self._listener: Thread | None = None

    def tell(self, text: str) -> None:
        self._said_s = {said: at_s for said, at_s in self._said_s.items() if monotonic() - at_s < REPEAT_S}
        if text not in self._said_s:
            self._said_s[text] = monotonic()
            say(one_line(text))

    def follow(self, loop: LiveLoop) -> None:
        """The state at each change; a lesser remark once, when it begins."""
        if loop.status.text != self._lasting.get("status"):
            self._said_s.pop(loop.status.text, None)
        remarks = {"status": loop.status.text}
        if loop.skipping:
            remarks["rate"] = "The source is faster than the solver, so only its newest frame is used."
        if loop.reading and loop.status.state == "tracking":
            remarks |= {reason.code: reason.text for reason in loop.reading.result.reasons if reason.level != "good"}
            if loop.reading.exposure.saturated_px:
                remarks["exposure"] = loop.reading.exposure.advice
            if (advice := loop.reading.advice) and advice.alike:
                remarks["alike"] = alike_text(advice)
        if warning := loop.knob_watch.warning:
            remarks["knobs"] = warning
        if (doubt := loop.captures.side.doubt) and SIDE_CODE in remarks:
            how = "Press Enter, then move the camera" if self._listens(loop) else "So does a start on the declared side"
            remarks[SIDE_CODE] = f"{doubt} {how}." if loop.captures.side.lost else doubt
        for key, text in remarks.items():
            if key not in self._lasting or (key in ("status", SIDE_CODE) and text != self._lasting[key]):
                self.tell(text)
        self._lasting = remarks

    def _listens(self, loop: LiveLoop) -> bool:
        """Each Enter at a terminal announces the move that settles the side of focus."""

        def listen() -> None:
            while os.read(sys.stdin.fileno(), 1024):  # unbuffered, as a held lock would abort Python's exit
                loop.settle_side()

        if self._listener is None and sys.stdin and sys.stdin.isatty():
            self._listener = Thread(target=listen, daemon=True)
            self._listener.start()
        return self._listener is not None


def _text(reading: Reading, outcomes: dict[str, Conformity]) -> str:
    parts = [f"{reading.number:5d}", reading.time.strftime("%H:%M:%S"), f"{reading.result.verdict:<8}"]
    result, figures, errors = reading.result, reading.figures, reading.errors
    parts += [f"part {result.conformity:<9}"] if result.conformity else []
    for name in dict.fromkeys([*_PRINTED, *outcomes]):
        quantity, outcome = QUANTITIES[name], f" {outcomes[name].upper()}" if name in outcomes else ""
        value = f"{quantity.of(figures):6.3f} ± {quantity.error_of(errors):.3f}"
        parts.append(f"{name} {value} {quantity.unit}".rstrip() + outcome)
    if result.focal_shift_um is not None:
        parts.append(f"shift {result.focal_shift_um:+z.4g} µm")
    parts += readouts(result)
    if reading.pointing_urad:
        parts.append("pointing {:+z.1f}, {:+z.1f} µrad".format(*reading.pointing_urad))
    if advice := reading.advice:
        parts += [f"turn {name} {turns:+z.2f}" for name, turns in advice.turns.items()]
        parts.append(f"left {advice.left_rad:.3f} rad")
    return "  ".join([*parts, f"{reading.frames_per_second:4.1f}/s", one_line(reading.name)]).rstrip()


def _region(text: str) -> Region:
    if len(parts := text.split(",")) != 4 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not four whole numbers such as 400,600,256,256")
    return Region(*map(int, parts))
