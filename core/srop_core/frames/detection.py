"""Whether a frame shows light at all, and the spot's moments if its size is not known: for whoever drives a camera."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from srop_core.arrays import Array
from srop_core.frames.faults import finite_counts
from srop_core.frames.noise import border, border_noise_adu
from srop_core.optics.grid import binned

LEAST_SIGMAS = 7.0  # noise does not reach this in a million cells
CLEAR_SIGMAS = 25.0  # above this, coarser cells would add nothing
OUTLINE = 0.04  # of the peak: low enough for a defocused disc's rim, and above the rings
HALO_STEP, HALO = 1.5, 0.04  # a ring so much wider adds this share of the light; an Airy spot's rings add less
RIVAL = 0.25  # of the brightest spot's light: a fainter one is a ghost
CROWD, ALIKE, CLUMP = 4, 0.5, 1.5  # a field of beads has so many peaks of this share; a clump, this much more light
SHARPER = 1.4  # than an Airy spot, which a ring or a grain of speckle can be
HOT_PASSES = 3  # each wears a cluster of hot pixels down from its corners; three remove one of 3 × 3
FLOODED = 0.15  # of the peak: the spread of the light along the frame's edge
TREND_DEGREE, FEWEST_CELLS = 4, 12  # each way: room light's polynomial, and enough cells to leave something of a rim
_SIGMAS_PER_MEDIAN_STEP = 1.05  # of the differences of normal noise


class Spot(NamedTuple):
    """What a frame shows of a spot without a solve."""

    centre_px: tuple[float, float]  # row and column
    radius_px: float  # RMS
    room_px: float  # to the frame's edge, or half way to the next spot
    peak_adu: float  # above the background
    flux_adu: float
    background_adu: float
    cut: bool = False  # by the frame's edge
    flooding: bool = False  # the light runs over much of the edge, so the other figures are those of a mere ring
    alone: bool = True


def signal_of(frame: Array, sampling: float) -> tuple[Array, float, float]:
    """The frame without its background and hot pixels, the background, and the noise."""
    counts = finite_counts(frame)[0][None]
    rounding_adu = 1e-6 * float(np.ptp(counts)) + 1e-20 if frame.dtype.kind == "f" else 1 / math.sqrt(12)
    rim, noise_adu = border(counts), max(border_noise_adu(counts), rounding_adu)
    # The median of whole counts is up to half a count off, which over many pixels would pass for light.
    background_adu = float(np.median(rim) + np.clip(rim - np.median(rim), -4 * noise_adu, 4 * noise_adu).mean())
    signal = counts[0] - background_adu
    # A hot pixel would set the exposure. Its second and fourth brightest neighbours show up pairs, clusters and lines.
    steepest = SHARPER * math.exp((math.pi / 2 / max(sampling, 0.5)) ** 2)  # an Airy spot's peak over its neighbour
    steps = [step for step in np.ndindex(3, 3) if step != (1, 1)]
    for _ in range(HOT_PASSES):
        (rows, columns), wide = np.nonzero(signal > LEAST_SIGMAS * noise_adu), np.pad(signal, 1)
        around = np.sort([wide[rows + down, columns + right] for down, right in steps], 0)
        median, second = np.maximum(around[[-4, -2]], 0)
        hot = signal[rows, columns] > np.minimum(steepest * second, steepest**2 * median) + LEAST_SIGMAS * noise_adu
        if not hot.any():
            break
        signal[rows[hot], columns[hot]] = median[hot]
    return signal, background_adu, noise_adu


def detrended(image: Array) -> Array:
    """Without a sensor's banding, and the gradient and vignetting that room light has too."""
    image = image - image.mean(0) - image.mean(1, keepdims=True)
    down, across = (np.linalg.qr(np.vander(np.linspace(-1, 1, n), TREND_DEGREE + 1))[0] for n in image.shape)
    return image - down @ (down.T @ image @ across) @ across.T


def structure_adu(frame: Array, sampling: float) -> float:
    """The RMS of rings and edges, which a beam shows even where it is wider than the frame, and room light does not."""
    signal = signal_of(frame, sampling)[0]
    noise_adu = float(np.diff(np.diff(signal, 2, 0), 2, 1).std()) / 6  # with the pixels' own differences
    cell, found_adu = 1, 0.0
    while min(signal.shape) >= FEWEST_CELLS * cell:
        cells, noise_adu2 = detrended(binned(signal, cell)), (noise_adu / cell) ** 2
        if (excess_adu2 := float(cells.var()) - noise_adu2) > LEAST_SIGMAS * math.sqrt(2 / cells.size) * noise_adu2:
            found_adu = max(found_adu, math.sqrt(excess_adu2))
        cell *= 2
    return found_adu


def detect_spot(
    frame: Array, sampling: float, near_px: tuple[float, float] | None = None, faintest: float = RIVAL
) -> Spot | None:
    """The brightest spot, or the one nearest to `near_px` of those with `faintest` of its light.

    In a field of beads the one with the most room takes the brightest one's place.
    """
    from scipy.spatial import KDTree

    signal, background_adu, noise_adu = signal_of(frame, sampling)
    if not (clear := clear_cells(signal, noise_adu, sampling)):
        return None
    cell, smooth, sigma = clear
    light = np.where(smooth > max(LEAST_SIGMAS / 2 * sigma, OUTLINE * smooth.max()), smooth, 0)
    labels, count = ndimage.label(ndimage.maximum_filter(light > 0, 5))  # the lobes of one spot belong together
    index = np.arange(1, count + 1)
    sums, peaks = ndimage.sum_labels(light, labels, index), np.array(ndimage.maximum(light, labels, index))
    crowded = np.count_nonzero(peaks >= ALIKE * peaks.max()) >= CROWD  # then the most light is a clump's
    rivals = np.flatnonzero((sums >= faintest * sums.max()) | (crowded & (peaks >= faintest * peaks.max())))
    centres = (np.array(ndimage.center_of_mass(light, labels, rivals + 1)) + 0.5) * cell - 0.5
    gaps_px = KDTree(centres).query(centres, 2)[0][:, 1] / 2
    rooms_px = np.minimum(gaps_px, np.minimum(centres, np.subtract(frame.shape, 1) - centres).min(1))
    if near_px:
        pick = np.hypot(*(centres - near_px).T).argmin()
    elif crowded:
        pick = (rooms_px * (sums[rivals] <= CLUMP * np.median(sums[rivals]))).argmax()
    else:
        pick = sums[rivals].argmax()
    rows, columns = np.nonzero((labels == rivals[pick] + 1) & (light > 0))
    variance = np.trace(np.cov([rows, columns], aweights=light[rows, columns], ddof=0))
    box = signal[rows.min() * cell : (rows.max() + 1) * cell, columns.min() * cell : (columns.max() + 1) * cell]
    cut = min(rows.min(), columns.min(), len(light) - 1 - rows.max(), light.shape[1] - 1 - columns.max()) == 0
    centre_px = float(centres[pick, 0]), float(centres[pick, 1])
    rim = np.percentile(np.r_[smooth[[1, -2], 1:-1].ravel(), smooth[1:-1, [1, -2]].ravel()], (10, 90))
    flooding = bool((cut or not crowded) and np.ptp(rim) > FLOODED * smooth.max() + LEAST_SIGMAS / 2 * sigma)
    sizes_px, alone = (cell * math.sqrt(variance), float(rooms_px[pick])), len(rivals) == 1
    spot = Spot(centre_px, *sizes_px, float(box.max()), float(box.sum()), background_adu, bool(cut), flooding, alone)
    return spot if crowded or flooding else _with_halo(spot, signal, noise_adu)


def _with_halo(spot: Spot, signal: Array, noise_adu: float) -> Spot:
    """Many waves of aberration throw much of the light far beyond the outline. It has to count in the moments."""
    down, across = (
        np.arange(length, dtype=np.float32) - at for length, at in zip(signal.shape, spot.centre_px, strict=True)
    )
    distance_px = np.hypot(down[:, None], across)
    enclosed_adu = np.bincount(distance_px.astype(np.intp).ravel(), signal.ravel()).cumsum()
    core_px = outer_px = math.ceil(2 * spot.radius_px) + 1
    while (wider_px := min(math.ceil(HALO_STEP * outer_px), int(spot.room_px))) > outer_px:
        ring_noise_adu = noise_adu * math.sqrt(math.pi * (wider_px**2 - outer_px**2))
        ring_adu = enclosed_adu[wider_px] - enclosed_adu[outer_px]
        if ring_adu < max(HALO * enclosed_adu[outer_px], LEAST_SIGMAS * ring_noise_adu):
            break
        outer_px = wider_px
    if outer_px == core_px:
        return spot
    light = np.where(distance_px < outer_px + 1, signal, 0) / enclosed_adu[outer_px]
    shift_px = np.array([light.sum(1) @ down, light.sum(0) @ across])
    variance = max(np.vdot(light, distance_px**2) - shift_px @ shift_px, spot.radius_px**2)
    row, column = (spot.centre_px + shift_px).tolist()
    return spot._replace(centre_px=(row, column), radius_px=math.sqrt(variance), flux_adu=float(enclosed_adu[outer_px]))


def clear_cells(signal: Array, noise_adu: float, sampling: float) -> tuple[int, Array, float] | None:
    """The cell's side, the smoothed cells and their noise, at the finest scale that shows light. None if none does."""
    cell, scales = max(1, min(round(sampling), min(signal.shape) // 16)), []
    while min(signal.shape) >= 8 * cell:
        cells = binned(signal, cell)
        # Banding does not average away as noise does, so the cells' own scatter counts too.
        steps = max(float(np.median(abs(np.diff(cells, axis=axis)))) for axis in (0, 1))
        sigma = max(noise_adu / cell, _SIGMAS_PER_MEDIAN_STEP * steps) / 3
        smooth = ndimage.uniform_filter(cells, 3, mode="constant")
        scales.append((cell, smooth, sigma))
        if smooth.max() > CLEAR_SIGMAS * sigma:
            break
        cell *= 3
    cell, smooth, sigma = clearest = max(scales, key=lambda scale: scale[1].max() / scale[2])
    return clearest if smooth.max() - max(smooth[1:-1, 1:-1].min(), 0) >= LEAST_SIGMAS * sigma else None
