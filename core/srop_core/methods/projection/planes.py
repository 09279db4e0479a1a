"""The pupil and camera planes of one problem: what is known in each, and the way between them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from srop_core.arrays import Array
from srop_core.frames.measurement import Measurement
from srop_core.frames.noise import border
from srop_core.methods.projection.transform import summed_over_strips, transform_for
from srop_core.model.fourier import phasor_of
from srop_core.settings import Camera
from srop_core.solution import Problem

TINY = 1e-15  # keeps 0 / 0 out of the loop; its square is still a normal float32
SPECKLE_SKEW = 1.7  # (90 % − median) / (median − 10 %) is 2.7 for speckle, and 1 for a camera's noise
PLENTY_OF_PHOTONS = 1e8


def energy(values: Array) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(values, values).real)


class Planes:
    """Far-field arrays are in the transform's own order, and in units in which each frame holds the pupil's energy.

    The square root turns the positive half of the camera's dark noise into a false halo; `cut_noise` cuts the frames
    one standard deviation above their background, unless the camera is declared to have no read noise.
    Pixels beyond the frame's edge are unknown, unless they are said to be `dark_beyond` it.
    """

    def __init__(self, problem: Problem, cut_noise: bool = False, dark_beyond: bool = False) -> None:
        bench, self.measurement = problem.bench, problem.measurement
        grid, measurement = bench.grid, self.measurement
        self.inside = bench.inside()
        self.amplitude = (self.inside * bench.illumination(grid)).astype(np.float32)
        self.lit = self.amplitude > 0
        self.weight = None if bench.setup.pupil.illumination == "uniform" else self.amplitude**2
        self.count = int(np.count_nonzero(self.lit))
        self.period_px = grid.diameter_px * bench.geometry.sampling

        frames, *shape = measurement.counts_adu.shape
        self.frames = frames
        axis = [round(centre) for centre in measurement.centre_px]
        rows, columns = (range(-at, length - at) for at, length in zip(axis, shape, strict=True))
        if dark_beyond:
            rows = columns = range(-math.ceil(self.period_px), math.ceil(self.period_px))
        self.transform = transform_for(grid.size, self.period_px, frames, (rows, columns))
        self._indices = [offsets + at for offsets, at in zip(self.transform.offsets_px, axis, strict=True)]
        self._on_frame = [(at >= 0) & (at < length) for at, length in zip(self._indices, shape, strict=True)]

        self._diversity = phasor_of(bench.diversity_rad(grid))
        self._diversity *= self.lit * np.float32(self.transform.scale)
        self._inverse = self._diversity.conj() / np.float32(frames)
        self.axis_px = np.array(axis, float)
        if tuple(axis) != tuple(measurement.centre_px):
            self.move_axis(measurement.centre_px - self.axis_px)

        on_frame = self._on_frame[0][:, None] & self._on_frame[1]
        measured = self._from_crop(measurement.usable) & on_frame
        known = measured | ~on_frame if dark_beyond else measured
        self.known_count = int(np.count_nonzero(known))
        self.known = None if self.known_count == known.size else known.astype(np.float32)
        self.complete = self.transform.complete and self.known is None
        signal = self._from_crop(measurement.signal_adu).astype(np.float32, copy=False)
        self.dark_noise_adu = 0.0 if bench.setup.camera.read_noise_e == 0 else measurement.dark_noise_adu
        if cut_noise:
            signal = np.maximum(signal - self.dark_noise_adu, 0)
        signal *= measured
        self.energy = energy(self.amplitude)
        # Noise can cancel the light of a very dim frame.
        least_adu = np.maximum(signal.max((1, 2), keepdims=True), 1e-6 * measurement.dark_noise_adu + TINY)
        self.adu_per_unit = np.maximum(signal.sum((1, 2), keepdims=True), least_adu) / self.energy
        signal /= self.adu_per_unit
        self.intensity, self._modulus = signal, np.sqrt(np.maximum(signal, 0))
        self._magnitude, self._gap = np.empty_like(signal), np.empty_like(signal)

    def _from_crop(self, values: Array) -> Array:
        return values.take(self._indices[0], 1, mode="clip").take(self._indices[1], 2, mode="clip")

    def move_axis(self, shift_px: Array) -> Array:
        """Move the optical axis by (rows, columns). Returns the tilt that this adds to the diversity, as phasors."""
        size = len(self.lit)
        down, across = phasor_of(np.outer(2 * np.pi / self.period_px * shift_px, np.arange(size) - (size - 1) / 2))
        tilt = down[:, None] * across
        self._diversity *= tilt
        self._inverse *= tilt.conj()
        self.axis_px += shift_px
        return tilt

    def to_camera(self, field: Array) -> Array:
        """Apply the aperture and the diversity, and transform. The next transform overwrites the result."""
        return self.transform.forward(field, self._diversity)

    def to_pupil(self, far: Array) -> Array:
        """Transform back, take the diversity out and average the frames. Zero outside the pupil; destroys `far`."""
        fields = self.transform.backward(far) * self._inverse
        return fields[0] if len(fields) == 1 else fields.sum(0)

    def flux_ratio(self, magnitude: Array, scattered: float = 0.0) -> Array:
        """What each frame's model magnitudes must be multiplied by to hold the measured light on the known pixels.

        `scattered` is energy that the model leaves out, and that is spread evenly over the image.
        """
        seen = (magnitude if self.known is None else magnitude * self.known).reshape(len(magnitude), -1)
        evenly = scattered * self.known_count / (len(seen) * self.period_px**2)
        ratio = np.sqrt(self.energy / (np.vecdot(seen, seen) + (evenly + TINY)))
        # No pupil field needs less than 1. Unbounded, the data would follow a reflected field that grows for ever.
        return np.maximum(ratio, 0.5)[:, None, None]

    def misfit(self, far: Array) -> float:
        """‖√model − √data‖ / ‖√data‖ over the known pixels."""
        return self._compare(_squared_gap, far)

    def keep_correction(self, far: Array) -> float:
        """Turn X into √b X / |X| − X in place, and return the misfit. Unknown pixels need no correction."""
        return self._compare(_corrected, far)

    def _compare(self, function: Callable[..., float], far: Array) -> float:
        ratio = None if self.complete else self.flux_ratio(np.abs(far, out=self._magnitude))
        arrays = far, self._magnitude, self._gap, self._modulus, ratio, self.known
        return math.sqrt(summed_over_strips(function, *arrays) / (self.energy * len(far)))

    def model_adu(self, field: Array) -> Array:
        """The frames of a pupil field. Beyond one period of the transform the model holds no light."""
        magnitude = np.abs(self.to_camera(field))
        light = (magnitude * self.flux_ratio(magnitude)) ** 2 * self.adu_per_unit
        model = np.zeros(self.measurement.counts_adu.shape, np.float32)
        rows, columns = (indices[valid] for indices, valid in zip(self._indices, self._on_frame, strict=True))
        model[:, rows[:, None], columns] = light[:, self._on_frame[0]][:, :, self._on_frame[1]]
        return model + self.measurement.background_adu[:, None, None]


def _squared_gap(
    far: Array, magnitude: Array, gap: Array, modulus: Array, ratio: Array | None, known: Array | None
) -> float:
    """Fills `magnitude` and `gap`. With a flux `ratio`, `magnitude` holds |far| already."""
    if ratio is None:
        np.abs(far, out=magnitude)
    else:
        magnitude *= ratio
    magnitude += TINY
    np.subtract(modulus, magnitude, out=gap)
    if known is not None:
        gap *= known
    return energy(gap) if gap.ndim == 3 else float(np.vecdot(gap, gap).sum())  # BLAS would thread a long sum


def _corrected(far: Array, magnitude: Array, gap: Array, modulus: Array, *rest: Array | None) -> float:
    squared = _squared_gap(far, magnitude, gap, modulus, *rest)
    gap /= magnitude
    far *= gap
    return squared


def with_halo_restored(measurement: Measurement, camera: Camera) -> Measurement:
    """Random phases scatter speckle to the frame's edge, where it passes for background and noise: estimate both
    anew."""
    declared = camera.background_adu, camera.read_noise_e, camera.gain_e_per_adu
    if None not in declared:
        return measurement
    least, low, median, high = np.percentile(border(measurement.signal_adu), [3, 10, 50, 90])
    gain = camera.gain_e_per_adu
    if not high - median > SPECKLE_SKEW * (median - low) > 0 or (median - low) * (gain or 1) < 4:  # few counts skew too
        return measurement
    background_adu = measurement.background_adu
    if camera.background_adu is None:
        background_adu = background_adu + np.float32(least - 0.03 * (median - least))  # its darkest grains are black
    light_adu = float((measurement.counts_adu.sum((1, 2)) - background_adu * measurement.counts_adu[0].size).mean())
    gain = gain or PLENTY_OF_PHOTONS / max(light_adu, median - low)
    dark_noise_adu = (camera.read_noise_e or 0) / gain
    return replace(measurement, background_adu=background_adu, gain_e_per_adu=gain, dark_noise_adu=dark_noise_adu)
