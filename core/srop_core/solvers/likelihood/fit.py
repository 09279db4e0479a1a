"""A model fitted to a view: the cost, its curvature, and the descent over the smooth unknowns."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.frames.noise import LEAST_MODEL_ERROR, Noise
from srop_core.solvers.likelihood.minimise import descend
from srop_core.solvers.likelihood.model import Image, Model

EXPLAINED = 1.5  # a tempering below this means that only noise is left
_LONGEST_STEP_RAD = 0.7
_MOST_MODEL_ERROR = 0.02
_SHARPEST = 0.002  # (λ·F)²
_TAIL_FREEDOM = 8
_BRIGHTENING = 0.015  # the prior's width on the unlikely side of a Gaussian beam


class Curvature(NamedTuple):
    """The Gauss-Newton matrix of the likelihood before tempering, and where it was measured."""

    matrix: Array
    x: Array
    free: Mask
    model_error: float


class Fit:
    """The present estimate on one view. The cost is a robust −log likelihood over `tempering`, plus the priors.

    `tempering` counts how many times over the residuals overstate what the data say: model errors are correlated
    from pixel to pixel, and would otherwise outvote every prior.
    """

    def __init__(self, model: Model, noise: Noise, sigma: Array, x: Array) -> None:
        self.model, self.sigma, self.x, self.tempering = model, sigma, x, 1.0
        self.local_rad: Array | None = None
        self.opacity: Array | None = None
        self.knee = math.inf  # residuals past this count by their size rather than their square
        self.weight = model.view.weight
        self.curvature: Curvature | None = None
        self.settled = False
        self.set_noise(noise)

    def set_noise(self, noise: Noise) -> None:
        self.noise = noise
        self._target = noise.stabilised(self.model.view.signal_adu)[0]

    def drop_saturated(self) -> None:
        """Saturated pixels guide the approach as lower bounds, but carry no weight in the answer."""
        if (bounds := self.model.view.at_least) is not None:
            self.weight = self.weight * ~bounds

    def prior(self) -> Array:
        """The priors' slopes over `x`: their inverse variances, where they are Gaussian."""
        return self._prior()[1]

    def _prior(self) -> tuple[float, Array]:
        """Blur is usually slight but now and then gross, so its priors have Student's tails."""
        layout, inverse = self.model.layout, self.sigma**-2
        if self.x[layout.light.start] > 0:
            inverse[layout.light.start] = _BRIGHTENING**-2  # beams rarely brighten towards the rim
        costs, blurs = self.x**2 * inverse, slice(layout.blur.start, layout.slant.stop)
        growth = 1 + costs[blurs] / _TAIL_FREEDOM
        costs[blurs] = _TAIL_FREEDOM * np.log(growth)
        inverse[blurs] /= growth
        if (blur := self.x[layout.blur.start]) < 0:  # an image can hardly be sharper than the model
            inverse[layout.blur.start], costs[layout.blur.start] = _SHARPEST**-2, (blur / _SHARPEST) ** 2
        return 0.5 * float(costs.sum()), inverse

    def evaluate(self) -> float:
        """Renews `image` and `residual` for the present estimate, and returns the cost."""
        self.image: Image = self.model.forward(self.x, self.local_rad, self.opacity)
        return self._compare()

    def _compare(self) -> float:
        curve, self._slope = self.noise.stabilised(self.image.signal_adu)
        residual = (curve - self._target) * self.weight
        if (bounds := self.model.view.at_least) is not None:
            residual[bounds & (residual > 0)] = 0
        self.residual = residual
        if math.isinf(self.knee):
            self._pull, doubled = residual, np.square(residual)
        else:
            squares = np.square(residual)
            root = np.sqrt(1 + squares * np.float32(self.knee**-2))
            self._pull, doubled = residual / root, 2 * squares / (1 + root)
        self.data_cost = 0.5 * float(doubled.sum(dtype=float))
        self.cost = self.data_cost / self.tempering + self._prior()[0]
        return self.cost

    def gradients(self, free: Mask) -> tuple[Array, Array, Array]:
        """Of the cost at the last evaluation: by the smooth unknowns, the local phase and the opacity."""
        by_signal = self._pull * self._slope / np.float32(self.tempering)
        smooth, local, opacity = self.model.backward(self.image, by_signal, free, self.opacity)
        return smooth + self.x * self.prior(), local, opacity

    def measure_curvature(self, free: Mask) -> None:
        layout = self.model.layout
        self.evaluate()
        matrix = np.zeros((layout.size, layout.size))
        weights = (self._slope * (self.residual != 0)).reshape(layout.frames, -1)
        for frame in range(layout.frames):
            index = layout.of_frame(frame)
            rows = self.model.jacobian(self.image, frame, free[index])[free[index]]
            rows *= weights[frame]
            index = index[free[index]]
            matrix[np.ix_(index, index)] += rows @ rows.T
        self.curvature = Curvature(matrix, self.x, free, self.noise.model_error)

    def renew_curvature(self, free: Mask) -> None:
        """Measures the curvature, which costs about twenty gradients, unless the last one still holds."""
        last, layout = self.curvature, self.model.layout
        if (
            last is None
            or (free & ~last.free).any()
            or np.linalg.norm((self.x - last.x)[layout.phase]) > 0.15
            or abs(self.x - last.x)[layout.flux].max() > 0.1
            or not 0.5 < self.noise.model_error / last.model_error < 2
        ):
            self.measure_curvature(free)

    def borrow_curvature(self, free: Mask) -> None:
        """Adds the background's patches to the curvature of a narrower view. A long stack cannot afford a new one."""
        assert self.curvature is not None
        if (added := free & ~self.curvature.free).any():
            last = self.curvature
            self.measure_curvature(added)
            self.curvature = last._replace(matrix=last.matrix + self.curvature.matrix, free=free)

    def precision(self, free: Mask) -> Array:
        """The inverse covariance of the free unknowns."""
        assert self.curvature is not None
        matrix = self.curvature.matrix[np.ix_(free, free)] / self.tempering + np.diag(self.prior()[free])
        return matrix + 2e-6 * np.diag(matrix.diagonal())  # covers float32 rounding

    def whitener(self, free: Mask) -> Array:
        """The matrix from variables of unit curvature to steps of all unknowns."""
        precision = self.precision(free)
        scale = precision.diagonal() ** -0.5
        for damping in 0, 1e-4, 1e-2:
            try:
                lower = np.linalg.cholesky(precision * np.outer(scale, scale) + damping * np.eye(len(scale)))
                break
            except np.linalg.LinAlgError:
                lower = np.eye(len(scale))
        whitener = np.zeros((len(free), len(scale)))
        whitener[free] = scale[:, None] * np.linalg.inv(lower).T
        return whitener

    def longest(self, step: Array) -> float:
        """The multiple of a step of the smooth unknowns over which the model is still roughly linear."""
        layout = self.model.layout
        sizes = (
            np.linalg.norm(step[layout.phase]) / _LONGEST_STEP_RAD,
            abs(step[layout.tilt]).max() / 2,
            np.linalg.norm(step[layout.light]) / 0.2,
            abs(step[layout.scale]).max() / 0.05,
            abs(step[layout.blur.start : layout.slant.stop]).max() / 0.2,
            abs(step[layout.flux]).max(),
        )
        return 1 / max(float(max(sizes)), 1e-9)

    def run(self, free: Mask, rounds: int, steps: int, tolerance: float) -> Iterator[None]:
        """Rounds of quasi-Newton steps, each from the Gauss-Newton curvature, until the fit has settled."""
        self.settled = False
        for index in range(rounds):
            (self.measure_curvature if index else self.renew_curvature)(free)
            yield from self._round(free, steps, tolerance)
            if self.settled:
                return

    def _round(self, free: Mask, steps: int, tolerance: float) -> Iterator[None]:
        start, whitener = self.x, self.whitener(free)

        def objective(point: Array) -> tuple[float, Callable[[], Array]]:
            self.x = start + whitener @ point
            return self.evaluate(), lambda: self.gradients(free)[0] @ whitener

        zero = np.zeros(whitener.shape[1])
        for _, settled in descend(objective, zero, steps, tolerance, lambda step: self.longest(whitener @ step)):
            self.settled = settled
            yield

    def misfit(self, half_px: float = math.inf) -> float:
        """‖√model − √data‖ / ‖√data‖ within `half_px` of the spot. Dark noise under the roots quiets empty pixels."""
        rows, columns = (
            slice(*np.searchsorted(offsets, [-half_px, half_px])) for offsets in self.model.view.offsets_px
        )
        dark, counted = self.noise.dark_adu, self.residual[:, rows, columns] != 0
        data, model = (
            values[:, rows, columns][counted] for values in (self.model.view.signal_adu, self.image.signal_adu)
        )
        difference = np.sqrt(np.maximum(model + dark, 0)) - np.sqrt(np.maximum(data + dark, 0))
        return math.sqrt(float(difference @ difference) / max(float(data.sum()), dark))

    def lit(self) -> Mask:
        """The pixels that carry the information: those of the spot that stand clear of the dark noise."""
        spot = self.image.spot_adu
        return (self.weight > 0) & (spot > min(3 * self.noise.dark_adu, 0.2 * float(spot.max())))

    def weigh_errors(self, wide: bool = False) -> None:
        """Sets the model error and the tempering from what the last evaluation left unexplained."""
        lit, noise = self.lit(), self.noise
        if not lit.any():
            return
        level = np.maximum(self.image.signal_adu[lit], 0)
        squares = (self.model.view.signal_adu[lit] - self.image.signal_adu[lit]).astype(float) ** 2
        variance = noise.dark_adu**2 + noise.shot_adu * level
        error2 = 0.05**2
        for _ in range(3):
            weights = (level / (variance + error2 * level**2)) ** 2
            error2 = max(float(weights @ (squares - variance) / max(weights @ level**2, 1e-300)), LEAST_MODEL_ERROR**2)
        self.set_noise(replace(noise, model_error=min(math.sqrt(error2), _MOST_MODEL_ERROR)))
        self._compare()
        # Round the spot, an uneven background is a model error too. A wide view fits it instead.
        self.tempering = max(
            1.0, self.correlated_excess(lit), 0 if wide else self.correlated_excess(self.weight > 0, 6)
        )
        self._compare()

    def correlated_excess(self, lit: Mask, width: float = 2) -> float:
        """The variance of residuals summed over cells `width` λ·F wide, over that of independent noise."""
        frames, rows, columns = lit.shape
        cell = max(1, min(round(width * self.model.sampling / self.model.view.binning), rows // 4, columns // 4))
        blocks = (frames, rows // cell, cell, columns // cell, cell)
        cut = np.s_[:, : rows // cell * cell, : columns // cell * cell]
        sums = (self._pull * lit)[cut].reshape(blocks).sum(2).sum(-1)
        return float(np.square(sums).sum() / max(np.count_nonzero(lit[cut]), 1))
