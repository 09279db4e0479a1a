"""What a local map pays for having structure."""

from dataclasses import dataclass

import numpy as np

from srop_core.arrays import Array


@dataclass(frozen=True)
class Penalty:
    """`edges` × total variation + `area` × L1. Both level off past `large`, so clear features keep their height."""

    edges: float
    area: float
    corner: float  # below this the absolute value is rounded off
    large: float

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The cost and its gradient."""
        down, across = np.zeros_like(values), np.zeros_like(values)
        np.subtract(values[1:], values[:-1], out=down[:-1])
        np.subtract(values[:, 1:], values[:, :-1], out=across[:, :-1])
        edge_cost, pull = self._concave(down * down + across * across, self.edges)
        area_cost, gradient = self._concave(values * values, self.area)
        gradient *= values
        down *= pull
        across *= pull
        gradient -= down + across
        gradient[1:] += down[:-1]
        gradient[:, 1:] += across[:, :-1]
        return edge_cost + area_cost, gradient

    def _concave(self, squares: Array, weight: float) -> tuple[float, Array]:
        size = np.sqrt(squares + self.corner**2)
        growth = 1 + size / self.large
        return weight * self.large * float(np.log(growth).sum(dtype=float)), weight / (size * growth)
