"""What a live frame is solved with: the setup as the camera's settings and the user's captures change it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from srop_core.analysis.beam import check_scan
from srop_core.analysis.reference import provenance_of
from srop_core.arrays import Array
from srop_core.frames.exposure import averaging
from srop_core.hardware.contract import Controls, Frame, Region
from srop_core.measure.live.feed import SpotMonitor
from srop_core.measure.tracking.answers import Tracked
from srop_core.measure.tracking.side import SideOfFocus
from srop_core.measure.tracking.tracker import BeamTracker, Tracker
from srop_core.optics import geometry
from srop_core.optics.alignment import Sensitivity
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays

LIVE_METHOD = "zernike"


@dataclass(frozen=True, eq=False)
class Dark:
    """The mean of frames with the beam blocked. It holds only for the settings that it was taken with."""

    mean_adu: Array
    controls: Controls


@dataclass
class Captures:
    """What the user has captured. It may outlive a loop, and any thread may replace its fields."""

    dark: Dark | None = None
    reference: Result | None = None
    scan: Result | None = None  # of a laser beam, from which it is followed
    first_gain: float | None = None  # the camera's setting for which the setup's gain and noise hold
    side: SideOfFocus = field(default_factory=SideOfFocus)
    optics: tuple[object, ...] = ()  # for which that was carried; empty to believe the declared side again

    def conditions(self, controls: Controls, averaged: int) -> "Conditions":
        return Conditions(averaged, controls.gain != self.first_gain, controls.region, self.dark, self.reference)

    def drop_outdated(self, setup: Setup, controls: Controls, shape: tuple[int, ...]) -> Iterator[str]:
        """Forgets what does not hold for a frame of these, and yields a sentence on each loss."""
        if (dark := self.dark) and (dark.controls != controls or dark.mean_adu.shape != shape):
            self.dark = None
            yield "The dark frame was dropped, because the camera's settings changed: capture it again."
        optics = _optics_of(setup)
        if (reference := self.reference) and _optics_of(reference.setup) != optics:
            self.reference = None
            yield "The reference was dropped, because the optics, aperture or defocus changed: set it again."
        if optics != self.optics:  # a side that is not the declared one is given up only for a new defocus
            same_defocus = optics[-1:] == self.optics[-1:] and not setup.is_beam
            if not (same_defocus and self.side.may_be_opposite(geometry.defocus_rad(setup)[0])):
                self.side = SideOfFocus()
            self.optics = optics


def _optics_of(setup: Setup) -> tuple[object, ...]:
    return setup.optics, setup.pupil, setup.diversity.defocus


class Conditions(NamedTuple):
    """All but the setup that decides how a frame is solved. A change starts the tracker afresh."""

    averaged: int
    gain_changed: bool
    region: Region | None
    dark: Dark | None
    reference: Result | None

    def applied(self, setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
        camera = setup.camera
        if self.gain_changed:
            camera = replace(camera, gain_e_per_adu=None, read_noise_e=None, background_adu=None)
        if region := self.region:
            camera = replace(camera, axis_px=_moved(camera.axis_px, region), spot_px=_moved(camera.spot_px, region))
            dark_adu, flat_adu = _cut(arrays.dark_adu, region), _cut(arrays.flat_adu, region)
            arrays = replace(arrays, dark_adu=dark_adu, flat_adu=flat_adu)
        if self.dark:
            camera = replace(camera, dark_file=None, background_adu=None)
            arrays = replace(arrays, dark_adu=self.dark.mean_adu)
        if self.reference:
            setup = setup.changed(analysis={"reference_file": None})
            phase_rad, provenance = self.reference.absolute_rad, provenance_of(self.reference)
            arrays = replace(arrays, reference_rad=phase_rad, reference_provenance=provenance)
        return averaging(replace(setup, camera=camera), self.averaged), arrays


def with_method(setup: Setup, method: str) -> Setup:
    """The setup for another method, without the inputs whose meaning belongs to the one before."""
    if method == setup.solver.method:
        return setup
    inputs = {"sparsity": None, "max_iterations": None, "tolerance_rad": None, "free_amplitude": False}
    return setup.changed(solver={"method": method, **inputs})


def check(setup: Setup, arrays: SetupArrays, scan: Result | None = None) -> None:
    """Raises InputError if no frame could be solved with this setup."""
    if setup.is_beam:
        return check_scan(scan, setup)
    geometry.warnings(setup)
    bench = Bench(setup, arrays)
    bench.amplitude(bench.grid, grey=False)


class Average:
    """Gathers frames of one size."""

    frames = skipped = 0
    _sum = _peak = np.zeros(0)

    def add(self, frame: Frame) -> None:
        counts = frame.counts_adu
        if self.frames and counts.shape == self._sum.shape:
            self._sum, self._peak = np.add(self._sum, counts, dtype=np.float32), np.maximum(self._peak, counts)
            self.frames, self.skipped = self.frames + 1, self.skipped + frame.skipped
        else:
            self._sum = self._peak = counts
            self.frames, self.skipped = 1, frame.skipped

    def mean_adu(self) -> Array:
        """A pixel that clipped in any frame stays at the clipping level, so that it is still masked."""
        if self.frames == 1:
            return self._sum
        mean, top = self._sum / np.float32(self.frames), self._peak.max()
        if np.count_nonzero(clipped := self._peak == top) >= 3:
            mean[clipped] = top
        return mean


def _moved(point_px: tuple[float, float] | None, region: Region) -> tuple[float, float] | None:
    if point_px is None:
        return None
    row, column = point_px[0] - region.top, point_px[1] - region.left
    return (row, column) if 0 <= row < region.rows and 0 <= column < region.columns else None


def _cut(image: Array | None, region: Region) -> Array | None:
    return image if image is None or image.shape == (region.rows, region.columns) else region.of(image)


class Pipeline:
    """All that serves the frames of one `given` setup under one set of conditions, and is renewed with them."""

    has_solved = False
    _origin_px: Array | None = None  # the spot's place on the sensor, from which tilt counts
    _exposed: tuple[Controls, bool] | None = None

    def __init__(
        self,
        given: object,
        conditions: Conditions,
        setup: Setup,
        arrays: SetupArrays,
        captures: Captures,
        full_scale_adu: float | None,
        old: "Pipeline | None",
    ) -> None:
        self.given, self.conditions, self.side = given, conditions, captures.side
        self.setup, self.arrays = setup, arrays = conditions.applied(setup, arrays)
        self.tracker: Tracker
        if setup.is_beam:
            self.tracker = BeamTracker(setup, arrays, captures.scan)
        else:
            self.tracker = (old.tracker.renewed if old else Tracker)(setup, arrays, self.side)
        self.monitor, self.average = SpotMonitor(setup, full_scale_adu), Average()
        # Without an axis, pointing has an aim only when it counts from a reference.
        self.knobs = Sensitivity.of(setup, bool(setup.camera.axis_px or conditions.reference)) if setup.knobs else None
        if old and old.conditions.reference is conditions.reference:
            self._origin_px = old._origin_px

    def begin(self, controls: Controls, dark: bool) -> None:
        """Before each frame. An average mixes no two settings of the camera, and no dark frames with lit ones."""
        if (controls, dark) != self._exposed:
            if self._exposed and controls != self._exposed[0]:
                self.monitor.trusted_peak = None
            self._exposed, self.average = (controls, dark), Average()

    def tilt_rad(self, tracked: Tracked) -> tuple[float, float] | None:
        """Noll 2 and 3 from where the spot began, for a setup without an axis."""
        if self.setup.camera.axis_px or tracked.verdict == "bad" or not tracked.spot_px:
            return None
        spot_px = np.add(tracked.spot_px, (self.conditions.region or (0, 0))[:2])
        if self._origin_px is None:
            self._origin_px = spot_px
        rad_per_px = math.pi / (2 * geometry.Geometry.of(self.setup).sampling)
        down_rad, right_rad = ((spot_px - self._origin_px) * rad_per_px).tolist()
        return right_rad, -down_rad * self.setup.optics.pixel_aspect
