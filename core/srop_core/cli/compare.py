"""`srop compare`: one map less another."""

import argparse
from dataclasses import asdict, replace

from srop_core.analysis.compare import Placement, compared
from srop_core.cli import common
from srop_core.cli.analyse import add_map_options
from srop_core.cli.retrieve import wrote
from srop_core.errors import InputError
from srop_core.io.atomic import check_outputs
from srop_core.io.export import export, planned
from srop_core.io.map_results import load_results
from srop_core.io.setup_file import load_setup
from srop_core.report.wording import result_json, result_text
from srop_core.settings import Limits
from srop_core.text import strict_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", metavar="A", help="an exported map, a session, or another instrument's map")
    add("second", metavar="B", help="the map to subtract")
    add("--remove", metavar="NOLL,...", type=common.whole_numbers, default=[], help="terms to take out, as in 2-4")
    add("--clear-aperture", metavar="SHARE", type=float, help="of the diameter (default: that of A)")
    add("--mirror", metavar="DEG", type=float, help="an interferometer's heights are a mirror's, at this incidence")
    add("--limits", metavar="S.toml", help="a setup file whose [limits] the difference must meet")
    add("--out", metavar="PATH", action="append", default=[], help="an export of the difference; may repeat")
    add("--json", action="store_true", help="print the difference as JSON")
    add_map_options(parser)
    common.add_conformity_option(parser)
    add = parser.add_argument_group("placement", "B is mirrored, then turned, enlarged and moved.").add_argument
    add("--align", action="store_true", help="find the flip, rotation, scale and shift")
    add("--flip", action="store_true", help="mirror left to right")
    add("--rotate", metavar="DEG", type=float, default=0.0, help="anticlockwise")
    add("--scale", metavar="RATIO", type=float, default=1.0, help="the width of B's aperture over that of A's")
    add("--shift", metavar=("X", "Y"), type=float, nargs=2, default=[0.0, 0.0], help="in radii, to the right and up")
    add("--negate", action="store_true", help="B counts the other way; --align never tries this")
    common.add_export_options(parser)


def run(args: argparse.Namespace) -> int:
    x, y = args.shift
    given = Placement(flip=args.flip, rotation_deg=args.rotate, scale=args.scale, shift_x=x, shift_y=y)
    if args.align and given != Placement():
        raise InputError("--align finds the flip, rotation, scale and shift: give either it or them.")
    limits, options = load_setup(args.limits).limits if args.limits else Limits(), common.export_options_from(args)
    common.check_conformity_option(args, limits)
    check_outputs(planned(*args.out), [args.first, args.second, args.limits, options.slm.base_file])
    first, second = load_results([args.first, args.second], args.wavelength_nm, args.mirror, args.tags)
    comparison = compared(
        first,
        second,
        replace(given, negate=args.negate),
        align=args.align,
        remove_noll=tuple(args.remove),
        clear_aperture=args.clear_aperture,
        limits=limits,
    )
    result, placement, source = comparison.difference, comparison.placement, f"{args.first} less {args.second}"
    for path in args.out:
        export(result, path, replace(options, source=source))
    if args.json:
        print(strict_json(result_json(result) | {"placement": asdict(placement)}))
    else:
        print(source + f", {_placed(placement)}" * (placement != Placement()))
        print(result_text(result, options.ordering), *map(wrote, args.out), sep="\n")
    return common.exit_status(args, result.conformity)


def _placed(placement: Placement) -> str:
    return (
        f"{'negated, ' * placement.negate}{'flipped, ' * placement.flip}turned by {placement.rotation_deg:.1f}°, "
        f"scaled by {placement.scale:.3f} and moved by ({placement.shift_x:+.3f}, {placement.shift_y:+.3f}) radii"
    )
