"""What is settled once a bench: `srop calibrate` from a focus stack, and `srop check-sign` from a known step."""

import argparse
from dataclasses import replace
from pathlib import Path

from srop_core.arrays import Array
from srop_core.cli import common
from srop_core.cli.main import answer
from srop_core.cli.retrieve import Inputs, watched
from srop_core.errors import InputError
from srop_core.io.atomic import check_outputs, outputs_of
from srop_core.io.calibration import check_calibration_name, load_arrays, save_calibration
from srop_core.io.images import Choice, open_frames
from srop_core.io.names import before_and_after, by_alphabet
from srop_core.io.setup_file import load_setup, named_files, save_setup
from srop_core.measure.calibrate import Calibrating, check_sign, rising_direction, suggested_step
from srop_core.report.wording import result_text
from srop_core.settings import Setup
from srop_core.text import naming
from srop_core.threads import keep_freed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    Inputs.add_options(parser, "a focus stack of the bench alone")
    add = parser.add_argument
    add("--out", metavar="NAME.npz", required=True, help="the calibration to write")
    add("--save-setup", metavar="S.toml", help="also write the setup, with the calibration named in it")
    add("--away-from-lens", action="store_true", help="confirm that positive travel moved the camera away from it")
    common.add_setup_options(parser, solving=False)


def run(args: argparse.Namespace) -> int:
    keep_freed()
    declared = (inputs := Inputs(args)).setup
    if args.away_from_lens or _confirmed(declared):
        declared = declared.changed(diversity={"sign_verified": True})
    # The last calibration is not needed, and may be replaced.
    setup = declared.changed(bench={"calibration_file": None}, analysis={"reference_file": None})
    check_calibration_name(args.out)
    check_outputs(outputs := outputs_of("calibration", args.out), [args.setup])
    check_outputs(outputs + outputs_of("setup", args.save_setup), [*inputs.files, *named_files(setup).values()])
    session = inputs.measurement(setup)
    with naming(inputs.name):
        result = watched(calibrating := Calibrating(inputs.frames, session.setup, session.arrays))
        calibration = calibrating.calibration(result)
    save_calibration(calibration, args.out)
    if args.save_setup:
        save_setup(declared.changed(bench={"calibration_file": Path(args.out).absolute()}), args.save_setup, args.setup)
    use = f"Wrote {args.save_setup}" if args.save_setup else "Name it as calibration_file under [bench] in the setup."
    lines = *inputs.paired_lines(), result_text(result), f"Wrote {args.out}: calibration", use
    answer(args, result.to_dict() | inputs.paired_json(), *lines)
    return 0


def _confirmed(setup: Setup) -> bool:
    """Asks which way the camera moved, if that is not known and a person is there to answer."""
    question = "As the defocus values rise, did the camera move away from the lens, or towards it?"
    direction = None if setup.diversity.sign_verified else common.ask(question, ("away", "towards"))
    if direction and direction != rising_direction(setup):
        # Not done here, as the files' names or headers may count the same way and would pair the frames back.
        raise InputError("Then the defocus has the wrong sign: negate its values, and any in the files' names.")
    return bool(direction)


def add_check_sign_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without frames, the command says which step to take."
    add = parser.add_argument
    add("files", metavar="FILE", nargs="*", help="two files: the frame as set up, and the frame after the step")
    add("--step", type=float, help="in the setup's defocus unit; in µm, positive is away from the lens")
    add("--order", choices=["given"], help="take the files in this order, whatever their names")
    add("--save-setup", metavar="S.toml", help="write the setup with its sign verified; it may be the setup file")
    common.add_setup_options(parser)
    common.add_choice_options(parser)


def run_check_sign(args: argparse.Namespace) -> int:
    setup, choice = common.setup_from(args), common.choice_from(args)
    if not args.files:
        step = suggested_step(setup)
        direction = "away from" if step > 0 else "towards"
        move = f"move the camera {abs(step):g} µm {direction} the lens"
        move = move if setup.diversity.defocus_um else f"change the defocus by {step:g} rad"
        advice = f"Save a frame, {move}, save another, and give both to this command with --step {step:g}."
        answer(args, {"step": step, "text": advice}, advice)
        return 0
    files = common.expanded(args.files)
    if len(files) != 2 or args.step is None:
        raise InputError("The check needs two files and --step: the frame before a known step, and the one after it.")
    check_outputs(outputs_of("setup", args.save_setup), [*files, *named_files(setup).values()])
    if not args.order:  # swapped frames would verify the wrong sign
        if (named := before_and_after(files)) is None and by_alphabet(files):
            doubt = f"The names {files[0]} and {files[1]} do not say which frame was taken before the step"
            raise InputError(f"{doubt}: give that one first, with --order given.")
        files = named or files
    first, second = (_frame(path, choice) for path in files)
    check = check_sign(first, second, args.step, setup, load_arrays(setup, choice=choice))
    lines = [f"Sign {check.outcome}. {check.text}"]
    if check.outcome != "unclear" and args.save_setup:  # options such as --method were for this run only
        save_setup(replace(load_setup(args.setup), diversity=check.setup.diversity), args.save_setup, args.setup)
        lines.append(f"Wrote {args.save_setup}")
    elif check.outcome != "unclear":
        lines.append("Add --save-setup S.toml to keep this in a setup file.")
    answer(args, {"outcome": check.outcome, "text": check.text, "setup": check.setup.to_dict()}, *lines)
    return 0


def _frame(name: Path, choice: Choice) -> Array:
    with open_frames(name, choice) as stack:
        common.warn(stack.warnings)
        if len(stack) != 1:
            raise InputError(f"{name} holds {len(stack)} frames: give a file with one.")
        return stack.read()[0]
