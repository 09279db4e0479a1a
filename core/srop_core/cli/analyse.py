"""Maps without frames: `srop analyse` gives the terms, figures and limits of one, and `srop compare` subtracts two."""

import argparse
from dataclasses import asdict, replace

from srop_core.analysis.compare import Placement, compared
from srop_core.cli import common
from srop_core.cli.retrieve import conclude, result_outputs
from srop_core.errors import InputError
from srop_core.io.atomic import check_outputs
from srop_core.io.map_results import arrays_of, judged, load_results
from srop_core.io.session import Session
from srop_core.io.setup_file import load_setup
from srop_core.settings import Limits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_map_options(parser, "MAP")
    common.add_setup_options(parser, required=False, solving=False)


def _add_map_options(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("map", metavar=name, help="an exported map, a session, or another instrument's map")
    common.add_out_option(parser, "an export, as for retrieve")
    common.add_conformity_option(parser)
    add = parser.add_argument_group("maps", "Needed only for what a file leaves open.").add_argument
    add("--wavelength-nm", metavar="NM", type=float, help="of a map that states none (default: the other's or setup's)")
    text = "in place of a tag in the file's name: a unit, delay or advance, sag or phase, bottom-up or top-down"
    add("--as", dest="tags", metavar="TAG", action="append", default=[], help=text)
    common.add_export_options(parser)


def run(args: argparse.Namespace) -> int:
    options = common.export_options_from(args)
    check_outputs(result_outputs(args.out), [args.map, args.setup, options.slm.base_file])
    wavelength_nm = args.wavelength_nm or (load_setup(args.setup).optics.wavelength_nm if args.setup else None)
    (result,) = load_results([args.map], wavelength_nm, tags=args.tags)
    arrays = arrays_of(result, args.map)
    if args.setup or args.set:
        result = judged(result, common.setup_from(args, result.setup), arrays)
    common.check_conformity_option(args, result.setup.limits)
    return conclude(args, Session(setup=result.setup, arrays=arrays, results=(result,), source=args.map), options)


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    _add_map_options(parser, "A")
    add = parser.add_argument
    add("other", metavar="B", help="the map to subtract")
    add("--remove", metavar="NOLL,...", type=common.whole_numbers, default=[], help="terms to take out, as in 2-4")
    add("--clear-aperture", metavar="SHARE", type=float, help="of the diameter (default: that of A)")
    add("--mirror", metavar="DEG", type=float, help="an interferometer's heights are a mirror's, at this incidence")
    add("--limits", metavar="S.toml", help="a setup file whose [limits] the difference must meet")
    add = parser.add_argument_group("placement", "B is mirrored, then turned, enlarged and moved.").add_argument
    add("--align", action="store_true", help="find the flip, rotation, scale and shift")
    add("--flip", action="store_true", help="mirror left to right")
    add("--rotate", metavar="DEG", type=float, default=0.0, help="anticlockwise")
    add("--scale", metavar="RATIO", type=float, default=1.0, help="the width of B's aperture over that of A's")
    add("--shift", metavar=("X", "Y"), type=float, nargs=2, default=[0.0, 0.0], help="in radii, to the right and up")
    add("--negate", action="store_true", help="B counts the other way; --align never tries this")


def run_compare(args: argparse.Namespace) -> int:
    x, y = args.shift
    given = Placement(flip=args.flip, rotation_deg=args.rotate, scale=args.scale, shift_x=x, shift_y=y)
    if args.align and given != Placement():
        raise InputError("--align finds the flip, rotation, scale and shift: give either it or them.")
    limits, options = load_setup(args.limits).limits if args.limits else Limits(), common.export_options_from(args)
    common.check_conformity_option(args, limits)
    check_outputs(result_outputs(args.out), [args.map, args.other, args.limits, options.slm.base_file])
    first, second = load_results([args.map, args.other], args.wavelength_nm, args.mirror, args.tags)
    comparison = compared(
        first,
        second,
        replace(given, negate=args.negate),
        limits=limits,
        align=args.align,
        remove_noll=tuple(args.remove),
        clear_aperture=args.clear_aperture,
    )
    result, placement, source = comparison.difference, comparison.placement, f"{args.map} less {args.other}"
    if not args.json:
        print(source + f", {_placed(placement)}" * (placement != Placement()))
    session = Session(setup=result.setup, results=(result,), source=source)
    return conclude(args, session, options, {"placement": asdict(placement)})


def _placed(placement: Placement) -> str:
    return (
        f"{'negated, ' * placement.negate}{'flipped, ' * placement.flip}turned by {placement.rotation_deg:.1f}°, "
        f"scaled by {placement.scale:.3f} and moved by ({placement.shift_x:+.3f}, {placement.shift_y:+.3f}) radii"
    )
