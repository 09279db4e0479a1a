"""`srop field`: every spot of a frame or a stack."""

import argparse
import threading
from dataclasses import replace

from srop_core.cli import common
from srop_core.cli.main import INTERRUPTED, answer, show_progress
from srop_core.cli.retrieve import Inputs, names_session, wrote
from srop_core.errors import InputError
from srop_core.hardware.driver import ending_signals
from srop_core.io.atomic import Output, check_outputs
from srop_core.io.export import ExportOptions, export, planned
from srop_core.measure.field import wording
from srop_core.measure.field.result import FIELD_FORMATS, FieldResult, field_format
from srop_core.measure.field.solve import solve_field
from srop_core.report.table import Table
from srop_core.report.wording import SIGN_UNVERIFIED, result_text
from srop_core.result import overall
from srop_core.text import naming
from srop_core.threads import keep_freed
from srop_core.workers import core_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    Inputs.add_options(parser, "a frame or a focus stack with many spots, or a session with a field")
    common.add_out_option(parser, ", ".join(f"{ending} ({name})" for ending, name in FIELD_FORMATS.items()))
    disc = common.numbers(3, "a row, a column and a radius such as 240,310,150")
    parser.add_argument("--pool", metavar="ROW,COLUMN,RADIUS", type=disc, help="also give the mean of a disc's spots")
    common.add_out_option(parser, "an export of that mean, as for retrieve", "--pool-out")
    common.add_workers_option(parser)
    common.add_conformity_option(parser)
    common.add_setup_options(parser, required=False)


def run(args: argparse.Namespace) -> int:
    keep_freed()
    setup = (inputs := Inputs(args)).setup
    if args.spot:
        raise InputError("--spot picks one spot, and field solves them all: leave it out, or use srop retrieve.")
    if args.pool and args.pool[2] <= 0:
        raise InputError("The radius of --pool must be above 0.")
    if args.pool_out and not args.pool:
        raise InputError("--pool-out needs a region: add --pool ROW,COLUMN,RADIUS.")
    common.check_conformity_option(args, setup.limits)
    written = [f"Wrote {path}: {FIELD_FORMATS[field_format(path)]}" for path in args.out]
    outputs = [Output(path, "session" if names_session(path) else "field export") for path in args.out]
    check_outputs(outputs + planned(*args.pool_out), inputs.paths)
    if inputs.earlier:  # its spots are judged again, and not solved
        field, session = FieldResult.load(inputs.files[0]), inputs.session(setup)
        field = replace(field, setup=replace(field.setup, part=setup.part)).reanalysed(setup, session.arrays)
    else:
        session, stop, workers = inputs.measurement(setup), threading.Event(), args.workers or core_count()
        with naming(inputs.name), ending_signals(stop.set):  # Ctrl+C keeps the spots that are done
            field = solve_field(inputs.frames, session.setup, session.arrays, workers, show_progress, stop.is_set)
    for path in args.out:
        field.export(path, session.source, session.frames)
    lines = inputs.paired_lines() + _described(field) + written
    if pooled := field.pool(*args.pool) if args.pool and not field.stopped else None:
        for path in args.pool_out:
            export(pooled, path, ExportOptions(source=session.source))
        lines += ["", "Pooled:", result_text(pooled), *map(wrote, args.pool_out)]
    answer(args, field.to_dict() | inputs.paired_json() | {"pooled": pooled and pooled.to_dict()}, *lines)
    outcome = overall([field.conformity, pooled.conformity if pooled else None])
    return INTERRUPTED if field.stopped else common.exit_status(args, outcome)


def _described(field: FieldResult) -> list[str]:
    return [
        *wording.spot_table(field).lines(),
        "",
        wording.tally(field),
        *wording.findings(field),
        "",
        *Table.labelled("Alignment", wording.alignment_rows(field)).lines(),
        *(item.text for item in field.bench),
        *[SIGN_UNVERIFIED] * any(not spot.result.sign_verified for spot in field.spots),
    ]
