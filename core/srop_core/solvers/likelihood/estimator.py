"""The state of one likelihood solve, as it passes from view to view."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter

from srop_core.arrays import Array
from srop_core.frames.noise import estimated_gain
from srop_core.optics import zernike
from srop_core.optics.grid import Grid, regridded
from srop_core.optics.wrapping import wrap
from srop_core.solvers.contract import Problem, Snapshot, Solution
from srop_core.solvers.likelihood.background import Background
from srop_core.solvers.likelihood.fit import Fit
from srop_core.solvers.likelihood.model import Model, grid_for
from srop_core.solvers.likelihood.parameters import FIRST_NOLL, Layout, prior_sigma
from srop_core.solvers.likelihood.view import View

_FINEST_PX = 120  # defects are resolved to this many pixels across the pupil, however large the map
Stage = tuple[str, float]  # name and progress


class Estimator:
    """Holds the present `fit`, builds new ones, and shows them as snapshots."""

    fit: Fit

    def __init__(self, problem: Problem, reach: float = 1.7) -> None:
        """The smooth wavefront is fitted to `reach` times the spot's radius."""
        self._reach = reach
        self.bench, self.measurement = problem.bench, problem.measurement
        self.sampling = self.bench.geometry.sampling
        self.layout = Layout(len(self.measurement.counts_adu), self.bench.setup.solver.last_noll)
        self.sigma = prior_sigma(self.layout, self.bench, self.measurement)
        self.first_sigma = self.sigma.copy()  # `sigma` is learnt from the data as the fit goes
        self.used = self.measurement.usable
        self.binning = max(1, min(int(self.sampling / 2), min(self.used.shape[1:]) // 16))
        self.spot_px = max(self.measurement.spot_radius_px, 3 * self.sampling)
        centre = self.measurement.centroids_px.mean(0)
        self._drift_px = float(abs(self.measurement.centroids_px - centre).max())
        self._crop_half_px = float(max(*centre, *(self.used.shape[1:] - centre))) + 1
        self.sigma_rad: Array | None = None  # of the terms from FIRST_NOLL on
        self.evidence: dict[str, float] = {}

    def first_guess(self) -> Array:
        """No aberration, with each frame's spot where it is seen and as bright."""
        layout, centroids = self.layout, self.measurement.centroids_px
        view = View.of(self.measurement, self.used, self.core_half_px)
        light = view.signal_adu * view.weight
        x = np.zeros(layout.size)
        x[layout.flux] = np.log(np.maximum(light.sum((1, 2)), abs(light).max() + self.measurement.dark_noise_adu))
        x[layout.tilt] = self.tilt_of(centroids - centroids.mean(0)).ravel()
        return x

    def tilt_of(self, shift_px: Array) -> Array:
        """Noll 2 and 3 that move the spot by (rows, columns)."""
        return shift_px[..., ::-1] * [1, -1] * math.pi / (2 * self.sampling)

    @property
    def core_half_px(self) -> float:
        """Half of the window that holds what a smooth wavefront does."""
        return min(self._reach * self.spot_px + 4 * self.sampling + self._drift_px, self._crop_half_px)

    @property
    def wide_half_px(self) -> float:
        """Half of the window that holds the light from the smallest defects that are sought."""
        half_px = 0.52 * min(self.bench.grid.diameter_px, _FINEST_PX) * self.sampling
        return max(half_px, min(1.3 * self.spot_px + self._drift_px, self._crop_half_px))

    def look(self, x: Array, half_px: float, grid: Grid | None = None, softening: float = 0) -> Fit:
        """Makes a fit of the window `half_px` the present one. `softening` is a blur in λ·F."""
        # The next copy of the spot must lie well outside the window, or its rings cost some thousandths of a radian.
        grid = grid or grid_for((3.1 if self.layout.frames <= 3 else 2.6) * half_px, self.sampling)
        binning = max(self.binning, min(int(softening * self.sampling), min(self.used.shape[1:]) // 8))
        half_px = min(half_px, grid.diameter_px * self.sampling / 2.3)
        view = View.of(self.measurement, self.used, half_px, binning, softening * self.sampling)
        self.fit = Fit(self.model(view, grid), view.noise(self.measurement), self.sigma, x)
        return self.fit

    def model(self, view: View, grid: Grid) -> Model:
        background = Background(view, self.layout, self.spot_px, 2 * self.wide_half_px)
        return Model(self.bench, view, self.layout, grid, background)

    def reject_hot_pixels(self) -> None:
        """Drops lone pixels that the model cannot explain: those hidden in the spot's own light."""
        fit, view = self.fit, self.fit.model.view
        residual = abs(fit.residual)
        if residual.max() < 6:
            return
        ring = np.ones((1, 3, 3), bool)
        ring[0, 1, 1] = False
        hot = (residual > 6) & (residual > 2 * maximum_filter(residual, footprint=ring) + 2)
        self.used = self.used.copy()
        self.used[:, view.window[0], view.window[1]] &= ~hot.repeat(view.binning, 1).repeat(view.binning, 2)
        fit.weight = fit.weight * ~hot
        fit.evaluate()

    def renew_gain(self) -> None:
        """Estimates an undeclared gain again, from what the model leaves: the spot's fine structure is not noise."""
        fit, view = self.fit, self.fit.model.view
        if self.bench.setup.camera.gain_e_per_adu is None and view.binning == 1:
            left, level = view.signal_adu - fit.image.signal_adu, fit.image.signal_adu
            gain = estimated_gain(left, level, fit.weight > 0, self.measurement.dark_noise_adu)
            self.measurement = replace(self.measurement, gain_e_per_adu=gain)
            fit.set_noise(view.noise(self.measurement, fit.noise.model_error))
            fit.evaluate()

    def hidden_share(self) -> float:
        """The share of the model's light that falls on saturated pixels."""
        spot, bounds = self.fit.image.spot_adu, self.fit.model.view.at_least
        return 0.0 if bounds is None else float(spot[bounds].sum() / max(spot.sum(), 1e-30))

    def local_rad(self) -> Array | None:
        local = self.fit.local_rad
        if local is None:
            return None
        # A pixel's phase is that of its mean field, which differs from the mean phase across a tall step.
        mean, cosine, sine = (
            regridded(values, self.fit.model.grid, self.bench.grid) for values in (local, np.cos(local), np.sin(local))
        )
        return mean + wrap(np.arctan2(sine, cosine) - mean)

    def axis_tilt(self) -> Array:
        """Noll 2 and 3 of the map: zero unless the optical axis is declared."""
        if self.bench.setup.camera.axis_px is None:
            return np.zeros(2)
        x, layout = self.fit.x, self.layout
        shift_px = self.measurement.centroids_px.mean(0) - self.measurement.centre_px
        return x[layout.tilt].reshape(-1, 2).mean(0) + self.tilt_of(shift_px) * np.exp(-x[layout.scale])

    def phase_rad(self) -> Array:
        coefficients = np.concatenate([self.axis_tilt(), self.fit.x[self.layout.phase]]).astype(np.float32)
        smooth = np.tensordot(coefficients, zernike.basis(self.layout.last_noll, self.bench.grid)[1:], 1)
        local = self.local_rad()
        return smooth if local is None else smooth + local

    def snapshots(self, stages: Iterator[Stage], solution: Callable[[], Solution]) -> Iterator[Snapshot]:
        """One snapshot for each step of `stages`, up to the iteration limit, and a last one when they end."""
        limit = self.bench.setup.solver.max_iterations
        pixels = math.pi / 4 * self.bench.grid.diameter_px**2
        terms_before, local_before = np.zeros(self.layout.last_noll - FIRST_NOLL + 1), None
        step_rad, misfit = 0.0, 1.0
        for count, (name, progress) in enumerate(stages, 1):
            terms, local = self.fit.x[self.layout.phase], self.fit.local_rad
            mean_square = float(np.square(terms - terms_before).sum())
            if local is not None and local_before is not None and local.shape == local_before.shape:
                mean_square += float(np.square(local - local_before).mean())
            terms_before, local_before = terms, local
            step_rad = math.sqrt(pixels * mean_square) or step_rad
            # The same pixels in every stage, and none softened, so that the curve means one thing throughout.
            misfit = misfit if self.fit.model.view.softening_px else self.fit.misfit(1.3 * self.spot_px)
            yield Snapshot(name, progress, step_rad, misfit, False, self.phase_rad, solution)
            if count == limit:
                return
        yield Snapshot(
            "done", 1.0, step_rad, self.fit.misfit(1.3 * self.spot_px), self.fit.settled, self.phase_rad, solution
        )
