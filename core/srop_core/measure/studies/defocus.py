"""For the user's own setup: the error to expect against defocus and exposure, and the defocus to choose."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from srop_core.analysis.figures import error_map_rad, without_terms
from srop_core.errors import InputError
from srop_core.measure.retrieve import Retrieval
from srop_core.measure.studies.study import Findings, Options, Panel, Row, Study, Trial, curve, grouped
from srop_core.optics.geometry import LEAST_DEFOCUS_RAD, Geometry, rad_per_unit
from srop_core.settings import Scene, Setup, SetupArrays
from srop_core.simulation.frames import simulate

DEFOCUS_RAD = (1.0, 2.0, 3.0, 4.5, 6.0, 9.0, 13.0)
EXPOSURES = (0.1, 1.0, 10.0)  # times the chosen photons
TRIALS = 3
USABLE_RAD = 0.15
NEAR_BEST = 1.25


def defocus(options: Options, setup: Setup, arrays: SetupArrays) -> Study:
    """The RMS error of the setup's method over `DEFOCUS_RAD` and `EXPOSURES`."""
    setup = _simulated(setup, options)
    # The simulated camera has no fixed pattern, and the simulated bench no error of its own.
    arrays = replace(arrays, dark_adu=None, flat_adu=None, reference_rad=None)
    scene, trials = setup.simulation, options.trials or TRIALS
    assert scene is not None
    geometry = Geometry.of(setup)
    tasks: list[Trial] = [
        partial(_solve, setup, arrays, defocus_rad, scene.photons * exposure, options.seed * 1000 + trial)
        for trial, exposure, defocus_rad in product(range(trials), EXPOSURES, DEFOCUS_RAD)
    ]
    conditions = (
        f"Method {setup.solver.method}, {geometry.sampling:.3g} pixels per λ·F; sample {scene.sample} with "
        f"{scene.aberration_rad:g} rad of random aberration; {scene.read_noise_e:g} e⁻ read noise, "
        f"{f'{scene.bit_depth} bits' if scene.bit_depth else 'no clipping'}. "
        f"{trials} random phase{'s' * (trials > 1)} for each point, seed {options.seed}."
    )
    return Study("defocus", conditions, tasks, partial(_panels, setup), partial(_findings, setup))


def _simulated(setup: Setup, options: Options) -> Setup:
    """The setup with a scene: its own or a typical one, on the camera that it declares."""
    camera = setup.camera
    scene = setup.simulation or Scene(sample="none" if setup.solver.method == "zernike" else "pits", aberration_rad=0.3)
    declared: Row = {
        "gain_e_per_adu": camera.gain_e_per_adu,
        "read_noise_e": camera.read_noise_e,
        "offset_adu": camera.background_adu and max(camera.background_adu, 0),
        "bit_depth": camera.saturation_adu and min(16, max(1, math.ceil(math.log2(camera.saturation_adu)))),
        "photons": options.photons,
    }
    scene = replace(scene, noise=True, **{key: value for key, value in declared.items() if value is not None})
    if setup.diversity.position_um:
        raise InputError("This study needs each frame's distance from focus: give that in place of the readings.")
    axis = {} if setup.simulation else {"axis_px": None}
    return replace(setup, simulation=scene).changed(
        camera={"spot_px": None, "saturation_adu": None, **axis}, analysis={"remove_noll": ()}
    )


def _in_own_unit(setup: Setup, defocus_rad: float) -> float:
    """The size of a defocus in µm of travel, if the setup is in those."""
    return defocus_rad / abs(rad_per_unit(setup))


def _scaled(setup: Setup, defocus_rad: float) -> list[float]:
    """The setup's defocus values, signs kept, scaled so that the largest is `defocus_rad`."""
    values = np.array(setup.diversity.defocus)
    shares = values / abs(values).max() if values.any() else np.ones(len(values))
    return [float(f"{value:.3g}") for value in shares * _in_own_unit(setup, defocus_rad)]


def _solve(setup: Setup, arrays: SetupArrays, defocus_rad: float, photons: float, seed: int) -> list[Row]:
    row: Row = {"defocus_rad": defocus_rad, setup.diversity.defocus_key: _in_own_unit(setup, defocus_rad)}
    row |= {"photons": photons, "seed": seed}
    setup = setup.changed(
        diversity={setup.diversity.defocus_key: _scaled(setup, defocus_rad)},
        simulation={"photons": photons, "seed": seed},
    )
    try:
        frames, truth_rad = simulate(setup, arrays)
        retrieval = Retrieval(frames, setup, arrays)
        result = retrieval.run()
    except InputError as error:  # a spot too wide or too dim is a finding, not a fault
        return [row | {"error_rad": math.inf, "verdict": "refused", "reasons": str(error)}]
    grid = retrieval.bench.grid
    error_map = without_terms(error_map_rad(result.absolute_rad, truth_rad, grid, level=True), grid, (1, 2, 3, 4))
    reasons = " ".join(reason.code for reason in result.faults)
    return [row | {"error_rad": math.sqrt(np.nanmean(error_map**2)), "verdict": result.verdict, "reasons": reasons}]


def _panels(setup: Setup, rows: Sequence[Row]) -> list[Panel]:
    by_light = sorted(grouped([row | {"good": 100 * (row["verdict"] == "good")} for row in rows], "photons").items())
    x_label = f"Defocus ({setup.diversity.defocus_unit})"
    errors, good = (
        [curve(f"{photons:.2g} photons", own, setup.diversity.defocus_key, y, average) for photons, own in by_light]
        for y, average in (("error_rad", np.median), ("good", np.mean))
    )
    errors = [(name, x, np.where(np.isfinite(y) & (y > 0), y, np.nan)) for name, x, y in errors]
    return [
        Panel("Expected error", x_label, "RMS error (rad)", errors),
        Panel("Maps called good", x_label, "Good (%)", good, log_y=False),
    ]


def _findings(setup: Setup, rows: Sequence[Row]) -> Findings:
    """The best defocus has the least error over all exposures. Of near equals the middle one is safest."""
    if all(row["verdict"] == "refused" for row in rows):
        raise InputError(rows[0]["reasons"])
    by_light = sorted(grouped(rows, "photons").items())
    errors_rad = np.array([curve("", own, "defocus_rad", "error_rad")[2] for _, own in by_light])
    overall = np.exp(np.log(np.clip(errors_rad, 1e-6, np.pi)).mean(0))
    overall[np.less(DEFOCUS_RAD, LEAST_DEFOCUS_RAD)] = np.inf  # a simulation may be lucky with the signs
    near = np.flatnonzero(overall <= NEAR_BEST * overall.min())
    best = near[len(near) // 2]
    if not errors_rad[:, best].min() < USABLE_RAD:
        text = (
            f"No defocus gave an error under {USABLE_RAD} rad with the method {setup.solver.method}: "
            "try the method auto, more photons or a weaker aberration."
        )
        return Findings(text, {"recommended": None})
    values, nm_per_rad = _scaled(setup, DEFOCUS_RAD[best]), Geometry.of(setup).nm_per_rad
    unit = setup.diversity.defocus_unit
    chosen = f"{values[0]:g} {unit}" if len(values) == 1 else f"{min(values):g} to {max(values):g} {unit}"
    expected = [
        {"photons": photons, "error_rad": float(error)}
        for (photons, _), error in zip(by_light, errors_rad[:, best], strict=True)
    ]
    listed = ", ".join(
        f"{each['error_rad']:.2g} rad ({each['error_rad'] * nm_per_rad:.2g} nm) at {each['photons']:.2g} photons"
        for each in expected
        if math.isfinite(each["error_rad"])
    )
    text = (
        f"Recommended defocus: {chosen}.\nExpect an RMS error of {listed}, without piston, tilt and focus. "
        "The simulated bench matches the setup exactly; a real one adds errors of its own."
    )
    return Findings(text, {"recommended": {setup.diversity.defocus_key: values}, "expected": expected})
