"""The geometry by which a stage is moved, and a stage that someone turns by hand."""

import math
from collections.abc import Callable

from srop_core.hardware.contract import StageDevice
from srop_core.optics.geometry import Geometry
from srop_core.settings import Setup

STEP_RAD = 0.1  # of defocus: the solver fits a larger error of the travel than this rounding
LEAST_SAMPLING = 2.0  # pixels per λ·F


def lacks_cone(setup: Setup) -> bool:
    """Whether the setup has no f-number, as for a laser beam or a lens of which it is still to be found."""
    return setup.is_beam or not setup.optics.cone_keys


def working_geometry(setup: Setup) -> Geometry:
    """The setup's own, or else that of the steepest beam that the pixels resolve, for which any step is small."""
    optics = setup.optics
    if lacks_cone(setup):
        na = optics.wavelength_nm / 2e3 / ((optics.pixel_um or math.nan) / optics.magnification) / LEAST_SAMPLING
        return Geometry(optics.wavelength_nm, LEAST_SAMPLING, min(na, optics.index / 2), optics.index)
    return Geometry.of(setup)


class HandStage:
    """Its zero is where it was found. `ask(sentence)` returns once that is done, and raises Stopped otherwise.

    Distances are round numbers, so that they can be read off a micrometer. On a simulated bench,
    `simulated` is the stage that goes where the hand was sent.
    """

    sign_known = waits = True  # the words say which way
    travel_um, travel_is_safe = (-math.inf, math.inf), False

    def __init__(self, ask: Callable[[str], object], rad_per_um: float, simulated: StageDevice | None) -> None:
        self._ask, self._step_um, self._at_um = ask, 10.0 ** math.floor(math.log10(STEP_RAD / abs(rad_per_um))), 0.0
        self._simulated = simulated

    def position_um(self) -> float:
        return self._at_um

    def move(self, z_um: float) -> None:
        if words := self.directions(z_um):
            self._ask(words)
            self._at_um = self._nearest_um(z_um)
            if self._simulated:
                self._simulated.move(self._at_um)

    def directions(self, z_um: float) -> str:
        """Empty if the stage is there."""
        z_um = self._nearest_um(z_um)
        if z_um == self._at_um:
            return ""
        way = "away from" if z_um > self._at_um else "towards"
        place = f"{_length(z_um)} {'further' if z_um > 0 else 'nearer'} than it began" if z_um else "where it began"
        return f"Move the camera {_length(z_um - self._at_um)} {way} the lens; it is then {place}."

    def _nearest_um(self, z_um: float) -> float:
        return math.trunc(z_um / self._step_um * (1 + 1e-9)) * self._step_um  # towards zero stays within the travel


def _length(distance_um: float) -> str:
    return f"{abs(distance_um) / 1e3:.6g} mm" if abs(distance_um) >= 1e3 else f"{abs(distance_um):.6g} µm"
