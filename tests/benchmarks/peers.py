"""The same frames through SROP, solvephase, pyotf and plain numpy: python tests/benchmarks/peers.py

It needs the `peers` extra. All run on one core, so that no program's threads decide the result.
"""

import argparse
import importlib.metadata
from functools import partial
from pathlib import Path

import numpy as np
import peer_cases
from measuring import duration, hardware, print_table, use_one_core
from peer_contenders import (
    Clock,
    ours,
    plain_numpy,
    pyotf,
    solvephase_gs,
    solvephase_retrieve,
    solvephase_scene,
    solvephase_solve,
)

# The peers' settings are the best that we found for each case among those that they document.
POISSON = {"loss": "poisson", "fit_background": True}
MODAL = (True, POISSON, {"method": "lbfgs"})
pyotf_phase = partial(pyotf, phase_only=True, iterations=200, tolerance=1e-8)
PAPER = {
    "**`sparse`**": partial(ours, method="sparse"),
    "**`srop`**, s = 335": partial(ours, method="srop", sparsity=335),
    "**`auto`**": partial(ours, method="auto"),
    "plain numpy SROP, s = 335": partial(plain_numpy, sparsity=335),
    "solvephase, GS with momentum 0.9": partial(
        solvephase_gs, side=127, ideal=True, iterations=1200, momentum=0.9, unwrap=False
    ),
    "solvephase `retrieve`, zonal": partial(solvephase_retrieve, side=127, ideal=True, zonal=True),
    "pyotf, phase only": partial(pyotf_phase, side=128, multiplier=0),
}
ZERNIKE = {
    "**`zernike`**": partial(ours, method="zernike"),
    "**`auto`**": partial(ours, method="auto"),
    "solvephase `retrieve`, 65 px": partial(solvephase_retrieve, side=65),
    "solvephase `retrieve`, 65 px, oversample 2": partial(solvephase_retrieve, side=65, oversample=2),
    "solvephase L-BFGS, 65 px, oversample 2": partial(solvephase_solve, side=65, oversample=2, stages=[MODAL]),
    "pyotf, phase only, 96 px": partial(pyotf_phase, side=96, multiplier=1.0),
    "plain numpy SROP, s = all": partial(plain_numpy, sparsity=64**2),
}
IMPERFECT = {
    "**`auto`**": partial(ours, method="auto"),
    "solvephase L-BFGS, modal then smoothed zonal": partial(
        solvephase_solve, side=161, oversample=2, stages=[MODAL, (False, POISSON | {"smoothness": 300}, {})]
    ),
    "solvephase `retrieve`, zonal refinement": partial(solvephase_retrieve, side=161, zonal_refinement=True),
    "pyotf, phase only, 128 px": partial(pyotf_phase, side=128, multiplier=1.02),
    "plain numpy SROP, s = all": partial(plain_numpy, sparsity=64**2),
}
BEAD = {
    "**`auto`**": partial(ours, method="auto"),
    "**`zernike`**": partial(ours, method="zernike"),
    "**`gs`**, free amplitude": partial(ours, method="gs", free_amplitude=True),
    "pyotf, its own example": partial(pyotf, side=256, multiplier=1.1, phase_only=False),
    "pyotf, 128 px": partial(pyotf, side=128, multiplier=1.1, phase_only=False),
    "solvephase L-BFGS, 127 px": partial(solvephase_solve, side=127, stages=[MODAL]),
}
POKES = {
    "**`auto`**": partial(ours, method="auto"),
    "**`zernike`**": partial(ours, method="zernike"),
    "**`gs`**, free amplitude": partial(ours, method="gs", free_amplitude=True),
    "pyotf, 128 px": partial(pyotf, side=128, multiplier=1.1, phase_only=False),
    "solvephase L-BFGS, 127 px": partial(solvephase_solve, side=127, stages=[MODAL]),
}
SCENE = {
    "**`auto`**": partial(ours, method="auto"),
    "solvephase `phase_diversity`": solvephase_scene,
    "solvephase, Tukey 0.5 and tilts": partial(solvephase_scene, window_alpha=0.5, fit_tilt=True),
}


def poke_row(name, contender, trials):
    clocks = [Clock(trial, 0) for trial in trials]
    for trial, clock in zip(trials, clocks, strict=True):
        clock.start()
        contender(trial, clock)
    off_line_rad, poke_rad = peer_cases.off_the_line_rad([clock.last_rad for clock in clocks])
    return [name, f"{off_line_rad:.3f}", f"{poke_rad:.2f}", duration(np.median([clock.seconds for clock in clocks]))]


def row(name, contender, trials, goal_rad):
    """Medians. The first trial is run again if that is cheap, so that imports and caches do not count."""
    clocks = []
    for trial in trials:
        contender(trial, clock := Clock(trial, goal_rad))
        if not clocks and clock.seconds < 2:
            contender(trial, clock := Clock(trial, goal_rad))
        clocks.append(clock)
    reached_s = [clock.reached_s for clock in clocks if clock.error_rad < goal_rad]
    return [
        name,
        f"{np.median([clock.error_rad for clock in clocks]):.4f}",
        f"{len(reached_s)} of {len(clocks)}",
        duration(np.median(reached_s) if reached_s else np.inf),
        duration(np.median([clock.seconds for clock in clocks])),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bead", type=Path, help="pyotf's fixtures/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
    parser.add_argument("--pokes", type=Path, help="the folder that measured.py takes")
    parser.add_argument("--cases", nargs="+", choices=["paper", "zernike", "imperfect", "scene", "bead", "pokes"])
    parser.add_argument("--trials", type=int, help="frames for each simulated case")
    args = parser.parse_args()
    for name in {"bead", "pokes"}.intersection(args.cases or ()):
        if not getattr(args, name):
            parser.error(f"the {name} case needs --{name}")
    print(hardware(), ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("solvephase", "pyotf")))
    use_one_core()
    cases = {
        "paper": (peer_cases.paper, PAPER, 0.02, args.trials or 7),
        "zernike": (peer_cases.zernike, ZERNIKE, 0.02, args.trials or 5),
        "imperfect": (peer_cases.imperfect, IMPERFECT, 0.05, args.trials or 4),
        "scene": (peer_cases.scene, SCENE, 0.05, args.trials or 4),
        "bead": (partial(peer_cases.bead, args.bead), BEAD, 0.06, 1 if args.bead else 0),
    }
    for name, (make, contenders, goal_rad, count) in cases.items():
        if name in (args.cases or cases) and (trials := [make(seed) for seed in range(count)]):
            print(f"\n{name}:")
            heading = ["Program", "Error (rad)", f"Under {goal_rad} rad", f"Time to {goal_rad} rad", "Time to finish"]
            print_table(heading, (row(*entry, trials, goal_rad) for entry in contenders.items()))
    if args.pokes and "pokes" in (args.cases or ["pokes"]):
        print("\npokes:")
        trials, heading = (
            peer_cases.pokes(args.pokes),
            ["Program", "Off the line (rad)", "Poke (rad)", "Time to finish"],
        )
        print_table(heading, (poke_row(*entry, trials) for entry in POKES.items()))


if __name__ == "__main__":
    main()
