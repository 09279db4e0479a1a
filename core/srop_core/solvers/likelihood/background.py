"""The light that is not the spot's."""

import numpy as np

from srop_core.arrays import Array
from srop_core.solvers.likelihood.parameters import BACKGROUND_SHAPES, PATCHES, Layout
from srop_core.solvers.likelihood.view import View


class Background:
    """A level for each frame; and for all frames two slopes, three curvatures, a halo and a lattice of patches."""

    def __init__(self, view: View, layout: Layout, spot_px: float, crop_px: float) -> None:
        self._layout = layout
        y, x = ((offsets / spot_px).astype(np.float32) for offsets in view.offsets_px)
        halo = (1 + np.add.outer(y * y, x * x)) ** np.float32(-1.5)
        y, x = np.broadcast_arrays(np.tanh(y / 4)[:, None], np.tanh(x / 4))  # level off far from the spot
        self._shapes = np.stack([x, y, x * x, y * y, x * y, halo]).reshape(BACKGROUND_SHAPES, -1)
        places = np.arange(PATCHES) - (PATCHES - 1) / 2
        self._rows, self._columns = (
            np.exp(-np.minimum(np.subtract.outer(places, offsets * (PATCHES - 1) / crop_px) ** 2, 30), dtype=np.float32)
            for offsets in view.offsets_px
        )

    def adu(self, x: Array) -> Array:
        layout = self._layout
        patches = self._rows.T @ x[layout.patches].reshape(PATCHES, PATCHES) @ self._columns
        return patches + (x[layout.shading] @ self._shapes).reshape(patches.shape) + x[layout.level, None, None]

    def fill_gradient(self, gradient: Array, by_signal: Array) -> None:
        layout, common = self._layout, by_signal.sum(0)
        gradient[layout.level] = by_signal.sum((1, 2))
        gradient[layout.shading] = self._shapes @ common.ravel()
        gradient[layout.patches] = (self._rows @ common @ self._columns.T).ravel()

    def fill_jacobian(self, rows: Array, wanted: Array) -> None:
        layout, shape = self._layout, rows.shape[1:]
        rows[layout.shading], rows[-1] = self._shapes.reshape(-1, *shape), 1
        if wanted[layout.patches].any():
            rows[layout.patches] = (self._rows[:, None, :, None] * self._columns[:, None]).reshape(-1, *shape)
