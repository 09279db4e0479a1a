"""Measurements on a frame and its model that point to one fault or another."""

import numpy as np

from srop_core.analysis.figures import fit_zernike
from srop_core.arrays import Array
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import photon_transfer
from srop_core.frames.residuals import in_parts, leftover, lone_outliers
from srop_core.optics import zernike
from srop_core.optics.grid import binned, regridded
from srop_core.optics.held import held_pupil
from srop_core.optics.pupil import Bench
from srop_core.solution import Solution

_CEPSTRUM_PX = 512  # a wider frame is binned first
_LAST_NOLL, _LAST_LIGHT_NOLL = 36, 6  # whole radial orders, which a turn keeps apart
_STEP_DEG = 5
_LEAST_RAD, _LEAST_LIGHT = 0.004, 0.01  # of one term: two measurements of one bench differ by this much
_DECISIVE = 6.0  # a logarithm of odds: a part that mimics a turn so well comes once in hundreds


class Symptoms:
    """The cheap ones are measured at once. The rest only name the cause of a misfit, and wait to be asked."""

    def __init__(self, measurement: Measurement, solution: Solution, sampling: float) -> None:
        self._measurement, self._signal, self._sampling = measurement, measurement.signal_adu, sampling
        self._used = measurement.usable if solution.used is None else solution.used
        model, used = solution.model_adu - measurement.background_adu[:, None, None], self._used.copy()

        def sigmas(part: slice) -> Array:
            return abs(self._signal[part] - model[part]) / np.sqrt(measurement.variance_adu2(model[part]))

        for part in (parts := in_parts(used)):
            used[part] &= ~lone_outliers(sigmas(part) * used[part])  # hot pixels beyond the fit's window
        lit = used & (model > 3 * measurement.dark_noise_adu)
        lit = lit if lit.any() else used
        squares = sum(float(np.square(sigmas(part)[lit[part]]).sum(dtype=float)) for part in parts)
        self.chi_squared = squares / max(int(np.count_nonzero(lit)), 1)
        # Far from the spot, an uneven background would count although it does the map no harm.
        down, across = map(np.subtract, np.indices(used.shape[1:], sparse=True), measurement.centroids_px.mean(0))
        near = used & (down**2 + across**2 <= (2 * measurement.spot_radius_px + 8 * sampling) ** 2)
        self.unexplained, self.unseen = leftover(self._signal, model, near, measurement.noise, solution.unknowns)
        if solution.evidence and solution.evidence.ray_misfit is not None:
            self.unexplained = solution.evidence.ray_misfit
        light = max(float(model.sum(dtype=float, where=model > 0)), 1e-30)
        self.light_e = light * measurement.gain_e_per_adu
        self.saturated_share = float(model[measurement.saturated].sum(dtype=float)) / light

    def _light(self, frame: int) -> Array:
        """Without hot and missing pixels."""
        return self._signal[frame] * (self._used[frame] | self._measurement.saturated[frame])

    def lacks_spot(self) -> bool:
        """Whether nothing stands out of the noise, even in sums over cells as wide as a small spot."""
        cell = max(2, min(round(3 * self._sampling), min(self._signal.shape[1:]) // 4))
        cells = (binned(self._light(frame), cell) for frame in range(len(self._signal)))
        return all(one.max() - np.median(one) < 6 * self._measurement.dark_noise_adu / cell for one in cells)

    def edge_brightness(self) -> float:
        """The brightest stretch of the crop's edge over the spot's mean brightness, beyond what noise would give."""
        shape = self._signal.shape[1:]
        run = max(3, min(round(3 * self._sampling), min(shape) // 4))
        worst, centroids = 0.0, self._measurement.centroids_px
        room_px = np.minimum(centroids, shape - centroids).min(1)
        near = np.flatnonzero(room_px < 1.5 * self._measurement.spot_radius_px)  # further out it is background
        for frame in map(self._light, near.tolist()):
            sides = frame[0], frame[-1], frame[:, 0], frame[:, -1]
            edge = max(float(np.convolve(side, np.ones(run) / run, "valid").max()) for side in sides)
            edge -= 3 * self._measurement.dark_noise_adu
            worst = max(worst, edge / max(float(frame[frame >= 0.2 * frame.max()].mean()), 1e-30) if edge > 0 else 0)
        return worst

    def black_share(self) -> float:
        """The share of pixels at the lowest count, where noise should have spread them over several."""
        counts = self._measurement.counts_adu[:, ::2, ::2]
        return float(np.mean(counts == counts.min()))

    def echo_px(self) -> float | None:
        """How far away a copy of the spot lies, if there is one. A copy makes a sharp peak in the cepstrum."""
        from scipy import fft
        from scipy.ndimage import median_filter

        frame, binning = self._light(0), 1 + max(self._signal.shape[1:]) // _CEPSTRUM_PX
        frame = binned(frame, binning)
        shape = [fft.next_fast_len(int(1.5 * length)) for length in frame.shape]
        power = abs(fft.fft2(frame, shape)) ** 2
        cepstrum = fft.fftshift(fft.ifft2(np.log(power + 10 * np.median(power) + 1e-30)).real)
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        distance = np.hypot(rows - shape[0] // 2, columns - shape[1] // 2) * binning
        rings = (distance / max(self._sampling, binning)).astype(int)
        spread = np.sqrt(np.bincount(rings.ravel(), np.minimum(cepstrum**2, 1).ravel()) / np.bincount(rings.ravel()))
        typical = np.maximum(median_filter(spread, 7, mode="nearest"), 1e-12)
        score = np.where(rings >= 3, cepstrum / typical[rings], 0)
        # Its harmonics stand out more, further from the spot's own structure, but are lower.
        return float(distance.flat[(cepstrum * (score > 4.5)).argmax()]) if score.max() > 14 else None

    def compresses(self) -> bool:
        """Whether noise grows far more slowly than shot noise should, as behind a gamma curve."""
        signal, used = self._signal[part := in_parts(self._used)[0]], self._used[part]
        levels, slopes = photon_transfer(signal, signal, used, self._measurement.dark_noise_adu)
        if self._sampling < 1.8 or levels.size < 300:
            return False
        slopes, top = slopes[np.argsort(levels)], max(150, levels.size // 4)
        return bool(np.median(slopes[-top:]) < 0.33 * np.median(slopes[: levels.size // 2]))


def misorientation(phase_rad: Array, amplitude: Array, bench: Bench) -> str:
    """Words such as "turned by 90°" if the held pupil fits a measured one better so; else empty.

    A part adds to the bench's wavefront. If the bench's own terms are found again, but turned or mirrored, then that
    explains the map with a far smaller part, and is the likelier story.
    """
    held, grid, inside = held_pupil(bench), bench.grid, bench.inside()
    if held is None:
        return ""

    def terms(values: Array, last_noll: int) -> Array:
        return fit_zernike(np.where(inside, values, np.nan), grid, last_noll)

    def light(values: Array) -> Array:
        return terms(values / max(float(values[inside].mean()), 1e-30), _LAST_LIGHT_NOLL)

    costs = _costs(terms(phase_rad, _LAST_NOLL), terms(held.phase_rad(grid), _LAST_NOLL), 5, _LEAST_RAD)
    if held.amplitude is not None:
        costs += _costs(light(amplitude), light(regridded(held.amplitude, held.grid, grid)), 2, _LEAST_LIGHT)
    flipped, step = np.unravel_index(costs.argmin(), costs.shape)
    if costs[0, 0] - costs.min() < _DECISIVE:
        return ""
    if np.ptp(costs.min(1)) < _DECISIVE:  # a few low terms look alike either way
        return "turned or flipped"
    return "flipped" if flipped else f"turned by {min(step * _STEP_DEG, 360 - step * _STEP_DEG)}°"


def _costs(found: Array, known: Array, first_noll: int, least: float) -> Array:
    """The negative log-likelihood of the part, as (flipped or not, angle), with each radial order's own variance."""
    nolls = np.arange(first_noll, len(found) + 1)
    n, m = np.array([zernike.orders(noll) for noll in nolls.tolist()]).T
    cosines = np.flatnonzero(m > 0)
    sines = np.array([np.flatnonzero((n == n[at]) & (m == -m[at]))[0] for at in cosines])
    found, known = (values[nolls - 1][cosines] + 1j * values[nolls - 1][sines] for values in (found, known))
    turns = np.exp(1j * np.outer(np.radians(np.arange(0, 360, _STEP_DEG)), m[cosines]))
    squares = abs(found - np.stack([known, known.conj()])[:, None] * turns) ** 2 / 2
    orders = np.equal.outer(n[cosines], np.unique(n))
    return np.log(squares @ orders / orders.sum(0) + least**2) @ orders.sum(0)
