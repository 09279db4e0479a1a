"""`srop analyse`: the terms, figures, limits and report of a map, without frames."""

import argparse
from dataclasses import replace
from functools import partial

from srop_core.cli import common
from srop_core.cli.retrieve import result_outputs, write_result, wrote
from srop_core.io.atomic import check_outputs
from srop_core.io.map_results import judged, load_results
from srop_core.io.session import Session
from srop_core.io.setup_file import load_setup
from srop_core.report.wording import result_json, result_text
from srop_core.text import strict_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", metavar="MAP", help="an exported map, a session, or another instrument's map")
    add("--out", metavar="PATH", action="append", default=[], help="an export, as for retrieve; may repeat")
    add("--json", action="store_true", help="print the result as JSON")
    add_map_options(parser)
    common.add_conformity_option(parser)
    common.add_setup_options(parser, required=False, solving=False)
    common.add_export_options(parser)


def add_map_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("maps", "Needed only for what a file leaves open.").add_argument
    add("--wavelength-nm", metavar="NM", type=float, help="of a map that states none (default: the other's or setup's)")
    text = "in place of a tag in the file's name: a unit, delay or advance, sag or phase, bottom-up or top-down"
    add("--as", dest="tags", metavar="TAG", action="append", default=[], help=text)


def run(args: argparse.Namespace) -> int:
    options = replace(common.export_options_from(args), source=args.map)
    check_outputs(result_outputs(args.out), [args.map, args.setup, options.slm.base_file])
    wavelength_nm = args.wavelength_nm or (load_setup(args.setup).optics.wavelength_nm if args.setup else None)
    (result,) = load_results([args.map], wavelength_nm, tags=args.tags)
    if args.setup or args.set:
        result = judged(result, common.setup_from(args, result.setup))
    common.check_conformity_option(args, result.setup.limits)
    session = Session(setup=result.setup, results=(result,), source=args.map, note=options.note)
    common.write_all(partial(write_result, session, path, options) for path in args.out)
    lines = [result_text(result, options.ordering), *map(wrote, args.out)]
    print(strict_json(result_json(result)) if args.json else "\n".join(lines))
    return common.exit_status(args, result.conformity)
