"""The few unknowns of a fit as one vector, for linear algebra."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.model.component import Fixed, Prior, Values

_GAUSSIAN = 1e12  # degrees of freedom


class Layout:
    """The unknowns of all components but the screens, as one vector `x` with one prior.

    `own` names the components of which each frame has its own unknowns.
    """

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.shapes = {name: prior.sigma.shape for name, prior in priors.items()}
        sizes = [prior.sigma.size for prior in priors.values()]
        ends = np.cumsum(sizes).tolist()
        self.slices = {name: slice(end - size, end) for name, size, end in zip(priors, sizes, ends, strict=True)}
        self.size, self.own = ends[-1], [name for name, shape in self.shapes.items() if len(shape) == 2]
        self.mean, self._above, self._below, self._dof = np.empty((4, self.size))
        for name, prior in priors.items():
            place = self.slices[name]
            self.mean[place], self._above[place] = np.ravel(prior.mean), prior.sigma.ravel()
            self._below[place] = np.ravel(prior.sigma if prior.below is None else prior.below)
            self._dof[place] = np.minimum(prior.dof, _GAUSSIAN)
        # A step's length is taken block by block, and frame by frame where each frame has its own.
        groups = [(prior.sigma.shape[-1], prior.reach, prior.growth) for prior in priors.values()]
        counts, self._reach, self._growth = np.repeat(groups, np.divide(sizes, np.array(groups)[:, 0]).astype(int), 0).T
        self._starts = (np.cumsum(counts) - counts).astype(int)

    def packed(self, values: Values) -> Array:
        """Blocks that are missing count as zero."""
        x = np.zeros(self.size)
        for name, place in self.slices.items():
            if name in values:
                x[place] = values[name].ravel()
        return x

    def unpacked(self, x: Array) -> dict[str, Array]:
        return {name: x[place].reshape(self.shapes[name]) for name, place in self.slices.items()}

    def free(self, fixed: Fixed = MappingProxyType({})) -> Mask:
        """The places of all unknowns but the fixed ones."""
        free = np.ones(self.size, bool)
        for name in fixed.keys() & self.slices.keys():
            free[self.slices[name]].reshape(self.shapes[name])[..., fixed[name]] = False
        return free

    def of_frame(self, name: str, frame: int) -> Array:
        """The places of the unknowns of a component that one frame depends on."""
        *frames, count = self.shapes[name]
        start = self.slices[name].start + (frame * count if frames else 0)
        return np.arange(start, start + count)

    def by_frame(self) -> Array:
        """The places of all that each frame depends on: (frames, unknowns)."""
        frames = range(self.shapes["flux"][0])
        return np.array([np.concatenate([self.of_frame(name, frame) for name in self.slices]) for frame in frames])

    def prior(self, x: Array) -> tuple[float, Array]:
        """The prior's cost, and its gradient over `x` less the mean: inverse variances, where it is Gaussian."""
        offset = x - self.mean
        sigma = np.where(offset < 0, self._below, self._above)
        dof = np.where(sigma < np.maximum(self._below, self._above), _GAUSSIAN, self._dof)
        ratio = (offset / sigma) ** 2 / dof
        return 0.5 * float(dof @ np.log1p(ratio)), sigma**-2 / (1 + ratio)

    def longest(self, x: Array, step: Array) -> float:
        """The multiple of a step over which the image is still roughly linear."""
        lengths, sizes = np.sqrt(np.add.reduceat(np.square([step, x]), self._starts, 1))
        return 1 / max(float((lengths / (self._reach + self._growth * sizes)).max()), 1e-9)
