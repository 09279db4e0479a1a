"""`srop simulate`: frames of a known phase. `srop study`: the paper's experiments, and the best defocus for a setup."""

import argparse
from pathlib import Path

from srop_core.cli import common
from srop_core.cli.main import answer, show_progress
from srop_core.errors import InputError
from srop_core.io.atomic import check_outputs, is_free, outputs_of
from srop_core.io.calibration import load_arrays
from srop_core.io.images import write_frames
from srop_core.io.readers.image_file import size_text
from srop_core.io.session import SESSION_ENDING, Session, save_session
from srop_core.io.setup_file import load_setup, named_files, save_setup
from srop_core.io.writers import save_phase_rad
from srop_core.measure.studies import plan
from srop_core.measure.studies.study import STUDIES, Options, check_ending, save
from srop_core.settings import METHODS, TABLES, Diversity, Optics, Setup, specs
from srop_core.settings.scene import SAMPLES
from srop_core.simulation.frames import simulate

BENCH = Setup(optics=Optics(f_number=15, pixel_um=3.45), diversity=Diversity(defocus_um=(-1500,)))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without --setup the bench is an f/15 beam at 632.8 nm, 3.45 µm pixels and a defocus of -1500 µm."
    add = parser.add_argument
    add("--out", metavar="PATH", required=True, help=f"the frames (.tif), or a session ({SESSION_ENDING})")
    add("--truth", metavar="PATH.tif", help="also write the true phase")
    add("--save-setup", metavar="S.toml", help="also write the setup, for srop retrieve")
    add("--sample", choices=SAMPLES, help="the phase object")
    add("--count", metavar="N", type=int, help="how many pixels, pits, cells and so on")
    add("--aberration", dest="aberration_rad", metavar="RAD", type=float, help="RMS of a random mix of Noll 5 to 15")
    add("--zernike", dest="zernike_rad", metavar="NOLL=RAD,...", type=common.noll_terms, help="as in 5=0.3,8=-0.2")
    add("--photons", metavar="N", type=float, help="electrons in one frame")
    add("--seed", metavar="N", type=int, help="the same seed gives the same frames")
    common.add_setup_options(parser, required=False, solving=False)


def run(args: argparse.Namespace) -> int:
    scene = {key: value for key in specs(TABLES["simulation"]) if (value := vars(args).get(key)) is not None}
    setup = common.setup_from(args, BENCH).changed(simulation=scene)
    as_session = args.out.lower().endswith(SESSION_ENDING)
    outputs = outputs_of("session" if as_session else "simulation", args.out)
    outputs += outputs_of("true phase", args.truth) + outputs_of("setup", args.save_setup)
    for path, endings in (args.out, (".tif", ".tiff", SESSION_ENDING)), (args.truth, (".tif", ".tiff")):
        if path and Path(path).suffix.lower() not in endings:
            raise InputError(f"{path} has the wrong ending: use {' or '.join(endings)}.")
    check_outputs(outputs, [args.setup, *named_files(setup).values()])
    if args.save_setup and not is_free(args.save_setup) and load_setup(args.save_setup).simulation is None:
        raise InputError(f"{args.save_setup} is the setup of a real bench, and would be lost: choose another name.")

    arrays = load_arrays(setup)
    simulation = simulate(setup, arrays)
    frames, truth = simulation.frames, simulation.truth_rad
    if as_session:
        session = Session(setup=setup, frames=frames, arrays=arrays, truth_rad=truth, source="simulation")
        save_session(session, args.out)
    else:
        write_frames(args.out, frames, setup, simulated=True)
    if args.truth:
        save_phase_rad(args.truth, truth, setup)
    if args.save_setup:
        save_setup(setup, args.save_setup, args.setup)
    low, high, written = frames.min(), frames.max(), (f"Wrote {output.path}" for output in outputs)
    text = f"Simulated {size_text(frames.shape)} pixels, with values from {low:g} to {high:g}"
    answer(args, {"shape": frames.shape, "min": low, "max": high, "setup": setup.to_dict()}, text, *written)
    return 0


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "\n".join(["studies:", *(f"  {name:<13}{text}" for name, text in STUDIES.items())])
    add = parser.add_argument
    add("study", metavar="STUDY", choices=STUDIES, help="one of the studies below")
    common.add_out_option(parser, "the table (.csv) or the plots (.png)")
    add("--photons", metavar="N", type=float, help="in a noisy frame (default: 1e7; defocus: the setup's, or 2e6)")
    add("--trials", metavar="N", type=int, help="random phases for each point (default: the study's own)")
    add("--seed", metavar="N", type=int, default=0, help="the same seed gives the same phases (default: 0)")
    common.add_workers_option(parser, "--jobs")
    add("--method", choices=METHODS, help="defocus: the method (default: the setup's)")
    common.add_setup_options(parser, required=False, solving=False)


def run_study(args: argparse.Namespace) -> int:
    options = Options(photons=args.photons, trials=args.trials, seed=args.seed)
    if args.study != "defocus" and (args.setup or args.set or args.method):
        raise InputError(f"The {args.study} study has the paper's own setup: leave out --setup, --set and --method.")
    setup = common.setup_from(args) if args.study == "defocus" else None
    for path in args.out:
        check_ending(path)
    check_outputs(outputs_of("study", *args.out), named_files(setup).values() if setup else [])
    study = plan(args.study, options, setup, load_arrays(setup) if setup else None)

    study.run(args.workers, show_progress)
    findings = study.findings(study.rows)
    for path in args.out:
        save(study, path)
    lines = STUDIES[study.name], study.conditions, findings.text, *(f"Wrote {path}" for path in args.out)
    answer(args, {"study": study.name, "conditions": study.conditions, **findings._asdict()}, *lines)
    return 0
