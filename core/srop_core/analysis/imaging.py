"""What the retrieved wavefront does to an image, and cuts through its map."""

import numpy as np

from srop_core.analysis.figures import levelled
from srop_core.arrays import Array
from srop_core.optics.grid import Grid
from srop_core.optics.propagation import image_of
from srop_core.result import Result


def _field(result: Result, perfect: bool = False) -> tuple[Array, Grid]:
    grid = Grid.of(result.setup.pupil.diameter_px)
    phase = np.nan_to_num(levelled(result.phase_rad, grid))
    return np.nan_to_num(result.amplitude) * np.exp(0j * phase if perfect else 1j * phase), grid


def focused_psf(result: Result, half_width: float = 12.0, size: int = 129) -> Array:
    """The in-focus PSF over ± `half_width` λ·F, scaled so that a perfect wavefront peaks at 1."""
    field, grid = _field(result)
    sampling, centre = (size - 1) / (2 * half_width), (size - 1) / 2
    peak = image_of(abs(field), grid, sampling, (1, 1), (0, 0)).item()
    return image_of(field, grid, sampling, (size, size), (centre, centre)) / peak


def mtf(result: Result) -> dict[str, Array]:
    """MTF along `x` and `y` and that of a `perfect` wavefront (along x), by `frequency` over the cut-off 1 / (λ·F)."""
    (field, grid), (perfect, _) = _field(result), _field(result, perfect=True)

    def along_rows(pupil: Array) -> Array:
        power = (abs(np.fft.fft(pupil, 2 * grid.size)) ** 2).sum(0)
        transfer = abs(np.fft.ifft(power))[: grid.size + 1]
        return transfer / transfer[0]

    frequency = np.arange(grid.size + 1) / grid.diameter_px
    return {"frequency": frequency, "x": along_rows(field), "y": along_rows(field.T), "perfect": along_rows(perfect)}


def line_profile(
    values: Array, pitch_mm: float, start_mm: tuple[float, float], end_mm: tuple[float, float]
) -> tuple[Array, Array]:
    """Distance in mm and map values along a line between two (x, y) points, given from the pupil's centre."""
    from scipy.ndimage import map_coordinates

    length_mm = float(np.hypot(end_mm[0] - start_mm[0], end_mm[1] - start_mm[1]))
    count = int(np.clip(2 * length_mm / pitch_mm, 2, 4096))
    x_mm, y_mm = np.linspace(start_mm, end_mm, count).T
    middle = (len(values) - 1) / 2
    cut = map_coordinates(values, [middle - y_mm / pitch_mm, middle + x_mm / pitch_mm], order=1, cval=np.nan)
    return np.linspace(0, length_mm, count), cut
