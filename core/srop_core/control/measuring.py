"""From frames to a result, whether that may be acted on, and its map as a corrector needs it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from srop_core.analysis.figures import continued, fit_zernike, without_terms
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.guard import GuardedBench
from srop_core.measure.retrieve import Retrieval
from srop_core.optics.grid import Grid
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_core.settings import METHODS, Analysis, Setup, Solver
from srop_core.threads import cancellable

FULL_METHOD, QUICK_METHOD = "auto", "zernike"
SMOOTH_METHODS = tuple(name for name, method in METHODS.items() if method.fits_bench)  # the others may wrap the map

MARGIN_PX = 4  # of the map: covers the rim's pixels, and a beam that has drifted a little
_LAST_NOLL = 28  # higher terms shoot up outside the rim


class Untrusted(InputError):
    """A measurement that must move nothing."""


@contextmanager
def stoppable(bench: GuardedBench) -> Iterator[None]:
    """A solve within the block ends at once when the user stops the bench, and Stopped is raised."""
    try:
        with cancellable(bench.stop.is_set):
            yield
    finally:
        bench.pause()


def solved(bench: GuardedBench, frames: Array, setup: Setup, doing: str = "Solving") -> Result:
    """The result of these frames, from a cold start."""
    bench.say(doing)
    with stoppable(bench):
        return Retrieval(frames, setup, bench.arrays).run()


def with_smooth_method(setup: Setup, method: str | None = None) -> Setup:
    """The setup with that method, or else with its own if that gives a smooth map.

    A corrector acts on the whole beam as it arrives, so what describes a part under test is left out.
    """
    analysis = Analysis(reference_file=setup.analysis.reference_file, remove_noll=setup.analysis.remove_noll)
    setup = replace(setup, analysis=analysis)
    method = method or (setup.solver.method if setup.solver.method in SMOOTH_METHODS else FULL_METHOD)
    if method == setup.solver.method:
        return setup
    return replace(setup, solver=Solver(method=method, last_noll=setup.solver.last_noll))


def distrust(result: Result) -> str:
    """Why the result may not be acted on; empty if it may."""
    return next((reason.text for reason in result.reasons if reason.level == "bad"), "")


def focus_rad(result: Result) -> float:
    """The defocus that the frames had beyond their declared one, in the unit of `defocus_rad`."""
    return math.sqrt(3) * float(fit_zernike(result.absolute_rad, Grid.of(result.setup.pupil.diameter_px), 4)[3])


def rms_rad(phase_rad: Array) -> float:
    """About zero, over the pixels that have a value."""
    return float(np.sqrt(np.nanmean(np.square(phase_rad))))


class MapShapes:
    """Reduces maps to what a corrector acts on. `padded` is their grid with a margin, which `unpadded` cuts off."""

    unpadded = np.s_[MARGIN_PX:-MARGIN_PX, MARGIN_PX:-MARGIN_PX]

    def __init__(self, bench: GuardedBench) -> None:
        optics = Bench(bench.setup, bench.arrays)
        self.grid, self.padded = optics.grid, Grid(optics.grid.size + 2 * MARGIN_PX, optics.grid.diameter_px)
        whole = optics.coverage(self.grid) >= 1  # a pixel that the aperture's edge cuts is dim and barely known
        self.inside = whole if 2 * whole.sum() > optics.inside().sum() else optics.inside()

    def of(self, phase_rad: Array) -> Array:
        """Without piston, tilt and focus, which only move the spot."""
        return without_terms(np.where(self.inside, phase_rad.astype(float), np.nan), self.grid, (1, 2, 3, 4))

    def extended(self, phase_rad: Array) -> Array:
        """The map on `padded`, with no NaN."""
        values = np.pad(phase_rad.astype(float), MARGIN_PX, constant_values=np.nan)
        return continued(values, self.padded, _LAST_NOLL, MARGIN_PX - 1)
