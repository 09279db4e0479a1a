"""What is settled once a bench: its calibration from a focus stack, and the sign of its defocus."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from srop_core.analysis.adjust import unadjusted
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.measure.retrieve import Retrieval
from srop_core.methods import calibrating
from srop_core.optics.geometry import defocus_rad, rad_per_unit, refuse_beam
from srop_core.result import Coverage, Result
from srop_core.settings import Setup, SetupArrays
from srop_core.settings.setup import Calibration

_STEP_RAD = 1.2  # of the sign check: clear in the fit, and short of the focus from the usual defocus


class Calibrating(Retrieval):
    """A retrieval that also yields a record. It owes nothing to an earlier calibration or a reference."""

    def __init__(
        self, frames: Array, setup: Setup, arrays: SetupArrays, cancelled: Callable[[], bool] | None = None
    ) -> None:
        refuse_beam(setup, "calibrate a bench")
        setup = setup.changed(
            bench={"calibration_file": None},
            analysis={"reference_file": None, "remove_noll": ()},
            solver={"method": "auto", "sparsity": None, "max_iterations": None},
        )
        arrays = replace(arrays, calibration=None, reference_rad=None)
        super().__init__(frames, setup, arrays, solve=calibrating.solve, cancelled=cancelled)

    def calibration(self, result: Result) -> Calibration:
        """Of the finished solve, whose result is given. Raises InputError if it would only mislead."""
        calibration = self.solution().calibration
        if calibration is None or result.verdict == "bad":
            cause = result.reasons[0].text if result.reasons else "Let it finish."
            raise InputError(f"The stack gives no usable calibration. {cause}")
        error_rad, coverage = result.own_error_rad or 0.0, result.coverage or Coverage()
        low_rad = math.hypot(*(sigma or 0 for sigma in unadjusted(result).sigmas_rad[4:]))
        return replace(
            calibration,
            verdict=result.verdict,
            error_rad=error_rad,
            fine_error_rad=math.sqrt(max(error_rad**2 - low_rad**2, 0)),
            sign_verified=result.sign_verified,
            scatter_rad=coverage.scatter_rad,
            stray_rad=coverage.stray_rad,
            band_cycles=result.band_cycles or 0.0,
            findings=tuple(item.text for item in result.fitted if not item.key.startswith(("spot_", "flux"))),
        )


@dataclass(frozen=True)
class SignCheck:
    """`setup` has the right sign and is marked as verified, unless the outcome is `unclear`."""

    outcome: Literal["confirmed", "reversed", "unclear"]
    text: str
    setup: Setup


def rising_direction(setup: Setup) -> str:
    """Whether the camera should move "away" from the lens or "towards" it as the setup's defocus rises."""
    return "away" if setup.diversity.is_travel else "towards"


def with_direction(setup: Setup, direction: str) -> Setup:
    """The setup once a person has said which way the camera moved as its defocus rose; empty if they do not know."""
    diversity = setup.diversity
    if direction and direction != rising_direction(setup):
        setup = setup.changed(diversity={diversity.defocus_key: [0.0 - value for value in diversity.defocus]})
    return setup.changed(diversity={"sign_verified": bool(direction)})


def suggested_step(setup: Setup) -> float:
    """A step in the setup's own unit of defocus that shows clearly and does not cross the focus."""
    refuse_beam(setup, "have its sign checked")
    if setup.diversity.position_um:
        raise InputError("The sign check needs the distance from focus. Of a rail, say which way its readings grow.")
    step = min(_STEP_RAD, max(abs(defocus_rad(setup)[0]) / 3, 0.4)) / abs(rad_per_unit(setup))
    return float(f"{step:.1g}" if f"{step:e}"[0] > "2" else f"{step:.2g}")


def check_sign(
    first_frame: Array, second_frame: Array, step: float, setup: Setup, arrays: SetupArrays | None = None
) -> SignCheck:
    """Compares the fitted focus of two frames, the second taken `step` further along the setup's defocus axis.

    The first frame is at the setup's first defocus. On the wrong side of focus the step comes out reversed.
    """
    advised = suggested_step(setup)  # refuses what cannot be checked
    if setup.source.kind == "scene":
        raise InputError(
            'The sign check solves single frames, which needs a point source: put one in and set kind = "point". '
            "Acquire verifies the sign on a scene."
        )
    expected_rad = step * rad_per_unit(setup)
    if not 0.2 <= abs(expected_rad) <= 20:
        raise InputError(f"A step of {step:g} is too small or too large to judge: use about {advised:g}.")
    key, values = setup.diversity.defocus_key, setup.diversity.defocus
    solver = {"method": "zernike", "sparsity": None, "max_iterations": None}
    probe, focus_rad = setup.changed(diversity={key: values[:1]}, solver=solver), []
    for frame in first_frame, second_frame:
        retrieval = Retrieval(frame, probe, arrays)
        if any(reason.code in ("no_spot", "little_defocus") for reason in retrieval.run().reasons):
            return SignCheck("unclear", "A frame has no spot or is too near focus. Take both further out.", setup)
        evidence = retrieval.solution().evidence
        assert evidence
        focus_rad.append(evidence.focus_rad)
    ratio = float(np.diff(focus_rad)[0]) / expected_rad
    if not math.isfinite(ratio) or not 0.5 < abs(ratio) < 1.7:
        cure = "Check the step and its unit, move nothing else, and stay on one side of focus."
        return SignCheck("unclear", f"The focus moved by {100 * abs(ratio):.0f} % of the step. {cure}", setup)
    if ratio > 0:
        verified = setup.changed(diversity={"sign_verified": True})
        return SignCheck("confirmed", "The focus moved as expected: the sign of the defocus is right.", verified)
    corrected = setup.changed(diversity={key: [-value for value in values], "sign_verified": True})
    unit = setup.diversity.defocus_unit
    text = f"The camera is on the other side of focus: the defocus is {-values[0]:g} {unit}, not {values[0]:g} {unit}."
    text += " The calibration is of the other side: calibrate again." * bool(setup.bench.calibration_file)
    return SignCheck("reversed", text, corrected)
