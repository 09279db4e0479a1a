"""A laser beam's second moments in each frame, and the caustic through them (ISO 11146, parts 1 and 3)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.errors import InputError
from srop_core.frames.crop import Crop
from srop_core.frames.faults import clipping, finite_counts
from srop_core.frames.flat_field import flat_field
from srop_core.optics.beam import Caustic
from srop_core.optics.grid import binned
from srop_core.settings import Setup, SetupArrays

ISO_RADII = 3.0  # half the side of the integration area
_WIDER_RADII = 4.0  # what this area changes is counted as an error: background, halo or ghost
# Under stray light the area only just holds the beam, and the background is a polynomial through a ring round it: what
# is left of a curved background grows with about the tenth power of the area's side.
_NARROW_RADII, _NARROW_WIDER_RADII, _RING, _RING_DEGREE = 2.0, 2.3, 1.7, 4
_RING_ROUNDS = 3  # of polynomial and stripes in turn, as each takes some of the other
_NARROW_LOSS = 0.01  # of a second moment: what that polynomial takes of a Gaussian's own wings
_CORE_RADII = 1.6  # a Gaussian's radius is 1.5 times that of its bright core
_MOST_INCONSISTENT = 0.05  # of a second moment, beyond its noise: more makes one look for stray light
_BEYOND_WINGS_RADII, _CLEARLY_CURVED = 5.0, 6.0  # the latter in standard errors, of five terms together
_ROUND = 0.87  # ISO 11146 calls a profile circular from this ellipticity on
_REGION_RADII, _LEAST_REGION_PX = 12, 64  # half the side of what is cut out, in radii of the bright core
_BINNED_RADIUS_PX = 16  # a wider beam is binned down to this, for speed
_LEAST_UNLIT = 0.1  # of the region: its corners are the background even if the beam leaves no room
_ROOM_FOR_A_SURFACE = 0.4  # with less of it far from the beam, a curved background cannot be told from the beam's wings
_LEAST_ERROR = 0.006  # of a second moment: no camera is more linear and even than this
_MOST_CLIPPED = 0.02  # of the light: less than this on clipped pixels changes a radius by under 0.1 %
_LEAST_ROOM_RADII = 1.6  # to the sensor's edge, which then takes 0.3 % off a Gaussian's radius
_OUTLIER = 4.0  # times the median residual, from where a frame loses weight
_MOST_ERROR = 0.3  # of a second moment


class UnusableFrame(InputError):
    """No width can be taken from it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    """The beam in one frame. Moments are ⟨x²⟩, ⟨y²⟩ and ⟨xy⟩ in µm², with y up."""

    signal_adu: Array  # round the beam, perhaps binned, without the background
    pitch_um: float  # of its columns
    aspect: float  # the rows' pitch over that
    centre_px: Array  # row and column in `signal_adu`
    power_adu: float
    noise_adu: float
    moments_um2: Array
    errors_um2: Array  # from noise
    wider_um2: Array  # the moments over a larger area
    lost_wings: float  # the share of a moment that rounding, a black level below zero or the background may take
    narrow: bool  # stray light was taken off just outside the beam
    swollen: bool  # the radius is over twice that which the bright core suggests
    curved: bool | None  # whether the background is clearly no plane; None if there is no room to see


def profiles_of(frames: Array, setup: Setup, arrays: SetupArrays) -> tuple[list[Profile], Array, list[str]]:
    """The usable frames, their positions in µm, and a sentence for each fault of the others.

    No one frame tells stray light from a beam's own halo. But the moments of any beam are parabolas in z, so broad
    light is taken off only where that makes them so.
    """
    if not setup.diversity.is_travel:
        raise InputError("A laser beam needs the rail position of each frame: give three or more.")

    def scanned(stray_light: bool) -> tuple[list[Profile], Array, list[str]]:
        profiles, positions_um, faults = [], [], defaultdict(list)
        for frame, position_um in zip(frames, setup.diversity.defocus, strict=True):
            try:
                profiles.append(profile_of(frame, setup, arrays, stray_light))
                positions_um.append(position_um)
            except UnusableFrame as error:
                faults[str(error)].append(f"{position_um:g}")
        left_out = [f"Left out, at {', '.join(at)} µm. {why}" for why, at in faults.items()]
        return profiles, np.array(positions_um), left_out

    profiles, positions_um, left_out = standard = scanned(False)
    before, curved = _inconsistency(profiles, positions_um), any(one.curved for one in profiles)
    # An area that leaves no room for the background may have grown over the stray light.
    overgrown = any(one.swollen and one.curved is None for one in profiles)
    if before < _MOST_INCONSISTENT and not (left_out or curved or overgrown):
        return standard
    narrow, swollen = scanned(True), any(one.swollen for one in profiles)
    if not (swollen or math.isinf(before) or any(one.curved for one in narrow[0])):
        return standard
    before = max(before, overgrown, len(narrow[0]) > len(profiles))
    if before > max(3 * _inconsistency(*narrow[:2]), _MOST_INCONSISTENT):
        return narrow
    if curved or (swollen and before > _MOST_INCONSISTENT):  # either may be right, so their difference is an error
        other = {z: one.moments_um2 for one, z in zip(*narrow[:2], strict=True)}
        profiles = [replace(one, wider_um2=other.get(z, one.wider_um2)) for one, z in zip(*standard[:2], strict=True)]
    return profiles, positions_um, left_out


def _inconsistency(profiles: Sequence[Profile], positions_um: Array) -> float:
    """The largest share of a moment, beyond its noise, by which it misses its parabola or hangs on the area."""
    if len(set(positions_um)) < 3:
        return math.inf
    moments = np.array([one.moments_um2[:2] for one in profiles])
    powers = np.vander((positions_um - positions_um.mean()) / np.ptp(positions_um), 3)
    fitted = np.transpose([powers @ np.linalg.lstsq(powers / one[:, None], one / one)[0] for one in moments.T])
    off = np.maximum(abs(fitted - moments), abs([one.wider_um2[:2] for one in profiles] - moments) / 2)
    return float(np.max((off - 3 * moment_errors_um2(profiles)[:, :2]) / abs(moments)))


def profile_of(frame: Array, setup: Setup, arrays: SetupArrays, stray_light: bool = False) -> Profile:
    """Raises `UnusableFrame` if it is empty, clipped or too faint, or if the beam runs off the sensor.

    With `stray_light`, all light that is smooth and lies beyond two radii counts as background.
    """
    step_adu = float(frame.dtype.kind in "ui" and max(np.gcd.reduce(frame[::7].ravel()), 1))
    frame = finite_counts(frame)[0]
    centre, radii = _bright_core(frame)
    reach = np.maximum(_REGION_RADII * radii, _LEAST_REGION_PX)
    low, high = np.maximum(centre - reach, 0).astype(int), (centre + reach).astype(int)
    region, factor = np.s_[low[0] : high[0], low[1] : high[1]], max(1, int(radii.min() / _BINNED_RADIUS_PX))
    counts = _without_hot_pixels(frame[region])
    clip = clipping(counts[None], setup.camera.saturation_adu, step_adu)
    corrected = counts
    if arrays.dark_adu is not None or arrays.flat_adu is not None:
        crop = Crop(region, frame[region][None].copy(), np.ones((1, *counts.shape), bool), step_adu, [])
        flat_field(crop, arrays, frame.shape, float(np.percentile(frame[::4, ::4], 10)))
        corrected = _without_hot_pixels(crop.counts_adu[0])
    image, centre = binned(corrected, factor), (centre - low + 0.5) / factor - 0.5
    moments = np.array([radii[1] ** 2, radii[0] ** 2, 0]) / factor**2 * (_CORE_RADII**2 / 4 if stray_light else 1)
    area_radii, degree = (_NARROW_RADII, _RING_DEGREE) if stray_light else (ISO_RADII, 0)
    for _ in range(8 if stray_light else 30):
        distance = _distance(image.shape, centre, moments)
        if stray_light:
            signal, unlit = _less_stray_light(image, distance / area_radii)
        else:
            unlit = _unlit(distance, centre, moments)
            signal = _less_background(image, unlit, distance > _WIDER_RADII)
        before, (power, centre, moments) = moments, _moments(signal, distance <= area_radii)
        if np.allclose(moments, before, 0, 1e-3 * moments[:2].min()):
            break
    wider, far = (signal, distance <= _WIDER_RADII), distance > _BEYOND_WINGS_RADII
    if stray_light:
        wider = _less_stray_light(image, distance / _NARROW_WIDER_RADII)[0], distance <= _NARROW_WIDER_RADII
    noise = float(signal[unlit].std())
    # What is left of an uneven background does not average out like noise, so it is measured in blocks.
    block = int(np.clip(2 * math.sqrt(moments[:2].min()), 2, min(image.shape) // 4))
    sums, counted = binned(signal * unlit, block), binned(unlit.astype("f4"), block)
    uneven = block * math.sqrt(np.sum(sums**2) / max(counted.sum(), 1e-9))
    errors = _moment_errors(distance <= area_radii, unlit, degree, centre, moments) * max(noise, uneven) / power
    if clip and counts[clip.pixels(counts)].sum() > _MOST_CLIPPED * power * factor**2:
        raise UnusableFrame("The frame is clipped: shorten the exposure.")
    if (errors[:2] > _MOST_ERROR * moments[:2]).any():
        raise UnusableFrame("The frame is too faint: expose it longer.")
    if (np.minimum(centre + 0.5, image.shape - centre - 0.5) < _LEAST_ROOM_RADII * 2 * np.sqrt(moments[1::-1])).any():
        raise UnusableFrame("The beam runs off the sensor: centre it, or stay nearer the focus.")
    # Where noise does not dither the unlit pixels, a Gaussian loses its wings below a share t of the peak: t ln(1/t).
    floored = np.mean(counts == counts.min()) > 0.25
    t = step_adu / float(signal.max()) * (1.0 if floored else 0.5 * (noise * factor < 0.4 * step_adu))
    pitch_um = (setup.optics.pixel_um or 0.0) / setup.optics.magnification * factor
    pixel = np.array([1, 1, 0]) / 12  # a pixel's own moments (Sheppard's correction)
    aspect = setup.optics.pixel_aspect
    to_um2 = pitch_um**2 * np.array([1, aspect**2, aspect])
    wider_moments = _moments(*wider, moments)[2]
    if stray_light:  # stripes make a polynomial far less certain than noise does, which another ring shows
        errors = np.hypot(errors, wider_moments - moments)
    return Profile(
        signal_adu=signal,
        pitch_um=pitch_um,
        aspect=aspect,
        centre_px=centre,
        power_adu=power,
        noise_adu=noise,
        moments_um2=(moments - pixel) * to_um2,
        errors_um2=errors * to_um2,
        wider_um2=(wider_moments - pixel) * to_um2,
        lost_wings=max(-t * math.log(t) if 0 < t < 1 else 0.0, _NARROW_LOSS * stray_light),
        narrow=stray_light,
        swollen=bool(moments[:2].sum() > np.sum((_CORE_RADII * radii / factor) ** 2)),
        curved=_is_curved(image, unlit if stray_light else far) if stray_light or far.mean() > _LEAST_UNLIT else None,
    )


def _bright_core(frame: Array) -> tuple[Array, Array]:
    """A first centre and radii, by row and column, from what is brighter than a fifth of the peak."""
    factor = max(min(max(frame.shape) // 128, min(frame.shape) // 8), 2)
    coarse = binned(np.minimum(frame[:-1, :-1], frame[1:, 1:]), factor)  # hot pixels, rows and columns are no beam
    coarse = coarse - np.percentile(coarse, 25)
    if not coarse.max() > 10 * np.mean(abs(np.diff(coarse))) / 2:
        raise UnusableFrame("The frame shows no beam.")
    core = np.maximum(coarse - coarse.max() / 5, 0)
    places = [(np.arange(size) + 0.5) * factor for size in core.shape]
    shares = core.sum(1) / core.sum(), core.sum(0) / core.sum()
    centre = np.array([share @ place for share, place in zip(shares, places, strict=True)])
    variances = [share @ (place - at) ** 2 for share, place, at in zip(shares, places, centre, strict=True)]
    return centre, 2 * np.sqrt(np.add(variances, factor**2 / 12))


def _without_hot_pixels(counts: Array) -> Array:
    """A beam that covers enough pixels makes none half again as bright as its brightest neighbour."""
    level, noise = np.percentile(counts[::3, ::3], 25), np.mean(abs(np.diff(counts[::3])))
    padded = np.pad(counts, 1, "reflect")
    above, below, left, right = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    brightest = np.maximum(np.maximum(above, below), np.maximum(left, right))
    hot = counts - brightest > abs(brightest - level) / 2 + 10 * noise
    return np.where(hot, (above + below + left + right) / 4, counts)


def _offsets(shape: tuple[int, ...], centre: Array) -> tuple[Array, Array]:
    rows, columns = np.indices(shape, "f4", sparse=True)
    return columns[0] - float(centre[1]), float(centre[0]) - rows


def _distance(shape: tuple[int, ...], centre: Array, moments: Array) -> Array:
    """From the centre in beam radii, along whichever principal axis gives more: its contours are rectangles."""
    (x, y), (xx, yy, xy) = _offsets(shape, centre), moments.tolist()
    spread = math.hypot(xx - yy, 2 * xy)
    major, minor = (xx + yy + spread) / 2, (xx + yy - spread) / 2
    angle, major, minor = (
        (0.0, xx, yy) if minor > _ROUND**2 * major else (math.atan2(2 * xy, xx - yy) / 2, major, minor)
    )
    cosine, sine = math.cos(angle), math.sin(angle)
    return np.maximum(abs(x * cosine + y * sine) / math.sqrt(major), abs(y * cosine - x * sine) / math.sqrt(minor)) / 2


def _unlit(distance: Array, centre: Array, moments: Array) -> Mask:
    if (outside := distance > ISO_RADII).mean() > _LEAST_UNLIT:
        return outside
    (x, y), (xx, yy, xy) = _offsets(distance.shape, centre), moments.tolist()
    ellipse = yy * x**2 + xx * y**2 - 2 * xy * x * y
    return ellipse > np.quantile(ellipse, 1 - _LEAST_UNLIT)


def _less_background(image: Array, unlit: Mask, far: Mask) -> Array:
    """Less a level for each row and each column, for stripes and smear, and a smooth surface, for stray light.

    Means, as the median of coarse counts is off by up to half a count. Negative counts stay, as ISO 11146-3 demands.
    """
    signal, kept = image - image[unlit].mean(), unlit
    for step, axis in enumerate((1, 0) * 3):
        if step in (2, 4) and far.mean() > _ROOM_FOR_A_SURFACE:
            signal = signal - _surface(signal * far, far, 2)
        noise = signal[unlit].std()
        kept = unlit & (abs(signal) <= 4 * noise) if step > 3 else unlit  # at last, what stands out is a ghost
        count = kept.sum(axis, keepdims=True)
        sums = np.sum(signal * kept, axis, keepdims=True)
        # A line's level counts as far as the lines differ by more than their noise (Wiener's filter).
        seen = count > 0
        stripes = max(np.sum(sums[seen] ** 2 / count[seen] - noise**2) / max(count.sum(), 1), 1e-9 * noise**2, 1e-30)
        signal = signal - (sums / (count + noise**2 / stripes + 1e-9)).astype(np.float32)
    return signal - signal[kept].mean()


def _less_stray_light(image: Array, distance: Array) -> tuple[Array, Mask]:
    """Less the polynomial through a ring round the area, and 0 beyond it; and the ring. `distance` is in areas."""
    ring = (distance > 1) & (distance <= _RING)
    if ring.sum() < np.sum(distance <= 1) / 2 + 4 * _RING_DEGREE**2:
        raise UnusableFrame("The beam leaves no room to measure the stray light: block that, or stay nearer the focus.")
    near = np.ix_(ring.any(1), ring.any(0))
    signal, seen = np.zeros_like(image), ring[near]
    rest = image[near] - image[ring].mean()
    for _ in range(_RING_ROUNDS):
        rest = _less_background(rest - _surface(rest * seen, seen, _RING_DEGREE), seen, seen & False)
    signal[near] = rest
    return signal * (distance <= _RING), ring


def _is_curved(image: Array, mask: Mask) -> bool:
    """Whether the marked pixels depart from a plane by more than their noise and stripes explain."""
    image = (image - image[mask].mean()) * mask
    plane, bent = (_surface(image, mask, degree) for degree in (1, 2))
    variance = sum(np.sum(((image - bent) * mask).sum(axis) ** 2) for axis in (0, 1)) / mask.sum() ** 2
    return bool(np.mean((bent - plane)[mask] ** 2) > _CLEARLY_CURVED**2 * variance)


def _surface(values: Array, mask: Mask, degree: int) -> Array:
    """The best polynomial through the marked pixels, of this degree along each axis. The other values must be 0."""
    ends = (np.flatnonzero(mask.any(axis))[[0, -1]] for axis in (1, 0))
    places = (np.interp(range(size), end, (-1, 1)) for size, end in zip(mask.shape, ends, strict=True))
    rows, columns = (np.vander(place, 2 * degree + 1, True) for place in places)
    sums, orders = rows.T @ mask @ columns, np.indices((degree + 1,) * 2).reshape(2, -1)
    normal = sums[np.add.outer(orders[0], orders[0]), np.add.outer(orders[1], orders[1])]
    rows, columns = rows[:, : degree + 1], columns[:, : degree + 1]
    found = np.linalg.lstsq(normal, (rows.T @ values @ columns).ravel(), 1e-9)[0]
    return (rows @ found.reshape(degree + 1, -1) @ columns.T).astype(np.float32)


def _moments(signal: Array, area: Mask, otherwise: Array | None = None) -> tuple[float, Array, Array]:
    """Power, centroid and second moments, in pixels."""
    light = (signal * area).astype(float)
    if (power := light.sum()) > 0:
        by_row, by_column = light.sum(1) / power, light.sum(0) / power
        centre = np.array([by_row @ np.arange(len(by_row)), by_column @ np.arange(len(by_column))])
        x, y = _offsets(signal.shape, centre)
        xx, yy, xy = moments = np.array([by_column @ x**2, by_row @ y[:, 0] ** 2, y[:, 0] @ light @ x / power])
        if xx > 0 and xx * yy > xy**2:
            return float(power), centre, moments
    if otherwise is None:
        raise UnusableFrame("The frame is too faint: expose it longer.")
    return 0.0, np.zeros(2), otherwise


def _moment_errors(area: Mask, unlit: Mask, degree: int, centre: Array, moments: Array) -> Array:
    """For unit noise and power: from the pixels in the area, and from the background's fit under them."""
    x, y = _offsets(area.shape, centre)
    kernels = [(product - moment) * area for product, moment in zip((x**2, y**2, x * y), moments, strict=True)]
    return np.sqrt([np.sum(kernel**2) + np.sum(_surface(kernel, unlit, degree)[unlit] ** 2) for kernel in kernels])


def moment_errors_um2(profiles: Sequence[Profile]) -> Array:
    """Each frame's, with what the camera adds to the noise."""
    xx, yy, _ = np.array([one.moments_um2 for one in profiles]).T
    scales = np.transpose([xx, yy, np.sqrt(abs(xx * yy))])
    return np.hypot([one.errors_um2 for one in profiles], _LEAST_ERROR * scales)


def fit_caustic(
    profiles: Sequence[Profile], positions_um: Array, wavelength_um: float, tails_um2: Array | float = 0
) -> Caustic:
    """Weighted least squares. `tails_um2` is what each frame's moments lack by the light outside its area.

    The errors grow with the scatter about the fit, and hold what is uncertain in all frames alike.
    """
    origin_um, span_um = float(positions_um.mean()), float(np.ptp(positions_um))
    powers = np.vander((positions_um - origin_um) / span_um, 3, increasing=True)
    moments = np.array([one.moments_um2 for one in profiles]) + tails_um2
    shared = [
        np.array([one.wider_um2 - one.moments_um2 for one in profiles]),
        moments * np.array([[one.lost_wings] for one in profiles]),
        moments * _LEAST_ERROR,
        np.broadcast_to(tails_um2, moments.shape),
    ]
    parabolas = np.zeros((1 + len(shared) + 9, 3, 3))
    for index, (values, stated) in enumerate(zip(moments.T, moment_errors_um2(profiles).T, strict=True)):
        errors = stated
        for _ in range(8):  # so that one frame with a ghost or a mistyped position cannot bend the curve
            solver = np.linalg.pinv(powers / errors[:, None]) / errors
            scores = abs(values - powers @ solver @ values) / stated
            used, errors = errors, stated * np.maximum(scores / (_OUTLIER * max(np.median(scores), 1)), 1)
        parabolas[:, index], errors = (best := solver @ values), used
        parabolas[1 : 1 + len(shared), index] += np.array(shared)[..., index] @ solver.T
        scatter = np.sum(((values - powers @ best) / errors) ** 2) / max(len(values) - 3, 1)
        own = 1 + len(shared) + 3 * index
        parabolas[own : own + 3, index] += np.linalg.cholesky(solver * errors**2 @ solver.T * max(scatter, 1)).T
    return Caustic(wavelength_um, origin_um, parabolas / span_um ** np.arange(3))
