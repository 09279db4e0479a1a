"""An SLM: how the beam lies on it, what its grey levels do, and how the camera finds that out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.optimize import least_squares

from srop_core.arrays import Array
from srop_core.control.exposure import AutoExposure, SpotFrame
from srop_core.control.focus import FocusAxis
from srop_core.control.gratings import THROW, Gratings
from srop_core.control.measuring import MapShapes, focus_rad, rms_rad, solved, with_smooth_method
from srop_core.control.planes import SCENE_DEFOCUS_RAD, FocusPlanes, focused
from srop_core.errors import InputError
from srop_core.optics import zernike
from srop_core.optics.geometry import RECOMMENDED_DEFOCUS_RAD, Geometry
from srop_core.optics.grid import Grid, wrap
from srop_core.optics.pupil import Bench

_PISTONS, _SAMPLED_PX, _STEP_WIDTH_RAD = 32, 5000, 0.5
_PHASE_STEPS = 1024  # of one wave: finer than any 8-bit panel

STEEPEST_RAD_PER_PX = 0.8  # eight pixels a fringe, which a panel still draws well
MOST_UNMODULATED = 0.05  # more is too bright, in focus, to be subtracted from a defocused spot
CARRIER = " Much light is not modulated, so a grating puts the corrected spot beside it: pick that with an iris."

# Its shifts, its scaling and its turning each change it in a way of their own.
KNOWN_SHAPE_RAD = {7: 0.15, 9: 0.25, 11: 0.25, 12: 0.15}
WORST_MATCH = 0.3  # of the known shape's RMS
PLACED = 0.05  # pupil radii: after a larger correction of the placing, it is measured again
MOST_PASSES = 3
ASYMMETRIC = 0.02  # RMS of the amplitude less its half-turned self
SIGN_STEP_RAD = 1.5


@dataclass(frozen=True, eq=False)
class SlmCalibration:
    """The pupil's point (x, y), in radii, falls on the panel's (column, row) = `centre_px + axes_px @ (x, y)`."""

    kind = "slm"
    shape: tuple[int, int]
    centre_px: Array
    axes_px: Array
    phase_rad: Array  # of each grey level, from 0 at level 0
    unmodulated: float  # the share of a blank panel's light that ignores the pattern
    sign_verified: bool = False
    carrier_waves: float = 0.0  # of tilt across the beam, in x and in y, that parts the spot from that light

    def twin(self) -> "SlmCalibration":
        """Negated and turned by 180°. A symmetric pupil gives the same images either way, and the same patterns."""
        return replace(self, axes_px=-self.axes_px, phase_rad=-self.phase_rad)

    @cached_property
    def pupil_points(self) -> Array:
        """x and y of each pixel of the panel: (2, rows, columns)."""
        offsets = np.indices(self.shape, np.float32)[::-1] - self.centre_px.astype(np.float32)[:, None, None]
        return np.tensordot(np.linalg.inv(self.axes_px).astype(np.float32), offsets, 1)

    @cached_property
    def lens_rad(self) -> Array:
        """A defocus of 1 rad, over the whole panel."""
        return 2 * np.sum(self.pupil_points**2, 0) - 1

    @property
    def steepest_rad(self) -> float:
        """The slope that the panel still draws well, over one radius of the beam."""
        return STEEPEST_RAD_PER_PX * float(np.linalg.svd(self.axes_px)[1].min())

    def carrier_rad(self, x_sign: int = 1, y_sign: int = 1) -> Array:
        """The blazed grating that moves the spot by `carrier_waves` λ·F each way, over the whole panel."""
        return math.pi * self.carrier_waves * (x_sign * self.pupil_points[0] + y_sign * self.pupil_points[1])

    def on_panel(self, phase_rad: Array, grid: Grid) -> Array:
        """A map without NaN, at each pixel of the panel. Beyond the map it keeps the nearest value."""
        (x, y), middle = self.pupil_points / grid.pitch, (grid.size - 1) / 2
        return map_coordinates(phase_rad, [middle - y, middle + x], np.float32, order=1, mode="nearest")

    def grey(self, panel_rad: Array) -> Array:
        steps = np.rint(panel_rad * (_PHASE_STEPS / math.tau)).astype(np.int64) % _PHASE_STEPS
        return self._levels[steps]

    def drawn(self, panel_rad: Array) -> tuple[Array, float]:
        """The pattern with the piston that puts the least light on its 2π steps, and its RMS error over the beam.

        A panel smears those steps, and one that falls short of a wave has no level for the phases next to them.
        """
        in_beam = panel_rad[self.lens_rad < 1]
        in_beam = in_beam[:: 1 + len(in_beam) // _SAMPLED_PX]
        pistons = np.arange(_PISTONS) * math.tau / _PISTONS
        step_rad = (self.phase_rad[self._levels.max()] + math.copysign(math.tau, self.phase_rad[-1])) / 2
        nearness = np.exp(np.cos(np.add.outer(pistons, in_beam) - step_rad) / _STEP_WIDTH_RAD**2).sum(1)
        piston_rad = float(pistons[nearness.argmin()])
        errors_rad = wrap(self.phase_rad[self.grey(in_beam + piston_rad)] - in_beam - piston_rad)
        return self.grey(panel_rad + piston_rad), float(errors_rad.std()) if errors_rad.size else 0.0

    @cached_property
    def _levels(self) -> Array:
        """For each step of a wave, the nearest level within the first wave. It need not be a whole one."""
        usable = self.phase_rad[: math.ceil(min(self.grey_2pi, 256))]
        wanted = np.arange(_PHASE_STEPS) * math.tau / _PHASE_STEPS
        return np.cos(np.subtract.outer(wanted, usable)).argmax(1).astype(np.uint8)

    @property
    def grey_2pi(self) -> float:
        """The level of one wave; beyond 255 if the panel falls short of it."""
        waves = abs(self.phase_rad) / math.tau
        return float(np.interp(1, waves, np.arange(256)) if waves[-1] >= 1 else 255 / waves[-1])

    def figures(self) -> dict[str, float | bool]:
        """Under the names of the SLM export's settings, whose pupil is round."""
        upright = self.axes_px * [[1], [-1]]
        mirrored = bool(np.linalg.det(upright) < 0)
        (xx, xy), (yx, yy) = upright * [-1 if mirrored else 1, 1]
        return {
            "centre_x_px": float(self.centre_px[0]),
            "centre_y_px": float(self.centre_px[1]),
            "radius_px": math.sqrt(abs(np.linalg.det(upright))),
            "rotation_deg": math.degrees(math.atan2(yx - xy, xx + yy)),
            "flip_x": mirrored,
            "invert": bool(self.phase_rad[-1] < 0),
            "grey_2pi": self.grey_2pi,
        }

    @property
    def summary(self) -> str:
        found = self.figures()
        mirrored = " and mirrored" if found["flip_x"] else ""
        return (
            f"The beam is {2 * found['radius_px']:.0f} px wide, at column {found['centre_x_px']:.0f} and row "
            f"{found['centre_y_px']:.0f}, turned by {found['rotation_deg']:.1f}°{mirrored}. "
            f"One wave is {self.grey_2pi:.0f} grey levels, of a {'shorter' if found['invert'] else 'longer'} path"
            f"{'' if self.sign_verified else ' (assumed)'}."
            + (" The panel falls short of a wave, which limits the correction." if self.grey_2pi > 256 else "")
            + (CARRIER if self.carrier_waves else "")
        )


class SlmLens(FocusAxis):
    """Shows `under_rad`, a phase on the panel, with a lens on top. `blank` is the blank panel's frame, if it is seen.

    Light that ignores the pattern, and the orders that a flawed grey scale makes, would interfere with the spot.
    Each frame is therefore the mean of two with half a wave of piston between them, less the blank's share.
    """

    name, key, averaged = "SLM", "defocus_rad", 2
    under_rad: Array | float = 0.0
    grating_rad: Array | None = None  # the user's own, in place of the carrier

    def __init__(self, camera: AutoExposure, slm: SlmCalibration, blank: SpotFrame | None) -> None:
        self.camera, self.bench, self.slm, self._blank = camera, camera.bench, slm, blank
        self.span, self.sign_known = (-slm.steepest_rad / 4, slm.steepest_rad / 4), slm.sign_verified

    @property
    def blaze_rad(self) -> Array:
        return self.slm.carrier_rad() if self.grating_rad is None else self.grating_rad

    def first_order(self, near_px: tuple[float, float] | None) -> SpotFrame:
        """Finds the grating's spot. With a carrier, the camera subtracts the zeroth order from now on."""
        camera = self.camera
        if self.slm.carrier_waves and camera.stray_adu_per_ms is None:
            shot = self._blank or self.shoot(0.0, picture=True)
            disc_px = math.pi * Geometry.of(self.bench.setup).spot_radius_px(RECOMMENDED_DEFOCUS_RAD) ** 2
            wanted_ms, frames = shot.suited_ms * max(shot.spot.peak_adu * disc_px / shot.spot.flux_adu, 1), []
            for sign in 1, -1:  # on the other diagonal, so that the two have only the zeroth order in common
                self.bench.send("slm", self.slm.grey(self.slm.carrier_rad(sign, -sign)))
                frame, exposure_ms = camera.exposed(wanted_ms)  # as long as a defocused spot will need
                frames.append(frame)
            camera.subtract(np.min(frames, 0), exposure_ms)
        camera.near_px = near_px
        return self.shoot(0.0, picture=True)

    def shoot(self, place: float, guess_ms: float | None = None, picture: bool = False) -> SpotFrame:
        panel_rad = self.under_rad + self.blaze_rad + place * self.slm.lens_rad
        self.bench.send("slm", self.slm.grey(panel_rad))
        first = self.camera.take(guess_ms)._replace(place=place)
        if picture:
            return first
        self.bench.send("slm", self.slm.grey(panel_rad + math.pi))
        second = self.camera.exposed(first.exposure_ms)[0]
        mean = (first.frame.astype(np.float32) + second) / 2
        if (blank := self._blank) and not self.slm.carrier_waves:
            share = self.slm.unmodulated * first.exposure_ms / blank.exposure_ms
            mean -= share * (blank.frame.astype(np.float32) - blank.spot.background_adu)
        if full_adu := self.camera.full_adu:
            mean[np.maximum(first.frame, second) >= full_adu] = full_adu
        return first._replace(frame=mean.astype(np.float32))


def calibrate_slm(camera: AutoExposure, shape: tuple[int, int], blank: SpotFrame) -> SlmCalibration:
    """Finds out about an SLM with the camera alone: gratings first, then lenses, then a known shape."""
    gratings = Gratings(camera, shape, blank)
    slm = SlmCalibration(shape, (np.array(shape[::-1]) - 1) / 2, np.eye(2), gratings.grey_scale(), 0.0)
    axes_px, unmodulated = gratings.ramps(slm.grey)
    slm, throw_px = replace(slm, axes_px=axes_px, unmodulated=unmodulated), THROW * gratings.half_px
    if unmodulated > MOST_UNMODULATED and not camera.patch:  # a scene's orders would overlap
        slm = replace(slm, carrier_waves=min(throw_px / camera.sampling, slm.steepest_rad / (math.pi * math.sqrt(2))))
    lens, bench = SlmLens(camera, slm, blank), camera.bench
    first = lens.first_order(None) if slm.carrier_waves else blank
    _centre(lens, throw_px)
    planes = focused(lens, bench.setup, first)
    _sign_from_pupil(lens, planes)
    _place(lens, planes)
    if bench.devices.stage and Geometry.of(bench.setup).na:
        _sign_from_stage(lens, planes)
    return lens.slm


def _centre(lens: SlmLens, throw_px: float) -> None:
    """A lens of a rad whose centre misses the beam's by δ radii moves the spot by 4 a δ × sampling / π."""
    lens.bench.say("Finding the beam's centre")
    camera = lens.camera
    px_per_rad, near_px = 4 * camera.sampling / math.pi, camera.near_px
    most_rad = SCENE_DEFOCUS_RAD if camera.patch else RECOMMENDED_DEFOCUS_RAD
    miss = float(np.hypot(*lens.slm.pupil_points).max())
    for _ in range(MOST_PASSES):
        strength_rad = min(throw_px / (px_per_rad * max(miss, 1)), most_rad)
        shots = []
        for sign in 1, -1:
            camera.near_px = near_px
            shots.append(lens.shoot(sign * strength_rad))
        shift_px = np.subtract(shots[0].spot.centre_px, shots[1].spot.centre_px)
        if camera.patch:
            shift_px = camera.patch.shift_px(shots[0].frame, shots[1].frame)
        down, right = shift_px / (2 * strength_rad * px_per_rad)
        lens.slm = replace(lens.slm, centre_px=lens.slm.centre_px + lens.slm.axes_px @ [right, -down])
        if (miss := math.hypot(down, right)) < PLACED:
            break
    camera.near_px = near_px


def _sign_from_pupil(lens: SlmLens, planes: FocusPlanes) -> None:
    """The twin has the pupil turned by 180°, so a pupil that is not symmetric fits only one of the two.

    That verifies nothing, since the setup may have the pupil the wrong way round.
    """
    optics = Bench(lens.bench.setup, lens.bench.arrays)
    amplitude = optics.amplitude(optics.grid)
    if rms_rad(amplitude - amplitude[::-1, ::-1]) < ASYMMETRIC:
        return
    taken = planes.take()
    setup = with_smooth_method(taken.setup)
    turned = setup.changed(diversity={"defocus_rad": [-rad for rad in setup.diversity.defocus]})
    own, twin = (solved(lens.bench, taken.frames, one, "Finding the SLM's sign") for one in (setup, turned))
    if twin.chi_squared < own.chi_squared:
        lens.slm, planes.focus = lens.slm.twin(), -planes.focus


def _place(lens: SlmLens, planes: FocusPlanes) -> None:
    """Shows a known shape and its negative on the flattened beam, and fits the placing to what is measured.

    The gratings' scale rests on the declared f-number, and the lenses' centre on even illumination. This does not.
    """
    lens.bench.say("Checking the calibration with a known shape")
    planes.refocus(result := planes.measure())
    shapes = MapShapes(lens.bench)
    flat_rad = lens.slm.on_panel(-shapes.extended(shapes.of(result.absolute_rad)), shapes.padded)
    points = np.array(np.broadcast_arrays(shapes.grid.x, shapes.grid.y))

    def transform(values: Array) -> Array:
        return np.array([[1 + values[2], -values[3]], [values[3], 1 + values[2]]])

    def misfits(values: Array, seen_rad: Array) -> Array:
        shown = np.tensordot(transform(values), points, 1) + values[:2, None, None]
        return shapes.of(seen_rad - _known_shape_rad(shown))[shapes.inside]

    for _ in range(MOST_PASSES):
        maps, shape_rad = [], _known_shape_rad(lens.slm.pupil_points.clip(-1.5, 1.5))
        for sign in 1, -1:
            lens.under_rad = flat_rad + sign * shape_rad
            maps.append(planes.measure().absolute_rad)
        fit = least_squares(misfits, np.zeros(4), args=[(maps[0] - maps[1]) / 2])
        if rms_rad(fit.fun) > WORST_MATCH * math.hypot(*KNOWN_SHAPE_RAD.values()):
            raise InputError(
                "A known shape on the SLM does not come back as it was shown: see that the whole beam is on the panel, "
                "and that the aperture in the setup is the beam's."
            )
        slm = lens.slm
        centre_px, axes_px = slm.centre_px + slm.axes_px @ fit.x[:2], slm.axes_px @ transform(fit.x)
        lens.slm = replace(slm, centre_px=centre_px, axes_px=axes_px)
        if np.linalg.norm(fit.x) < PLACED:
            break
    lens.under_rad = flat_rad


def _known_shape_rad(points: Array) -> Array:
    return np.sum([rad * zernike.term(noll, *points) for noll, rad in KNOWN_SHAPE_RAD.items()], 0)


def _sign_from_stage(lens: SlmLens, planes: FocusPlanes) -> None:
    """A known step of a stage is the one defocus whose sign does not come from the SLM itself."""
    stage = lens.bench.take_stage()
    if not stage.device.sign_known or stage.at_um is None:
        return
    lens.bench.say("Finding the SLM's sign with the stage")
    step_um = math.copysign(SIGN_STEP_RAD * stage.um_per_rad, np.mean(stage.travel_um) - stage.start_um)
    places_um = float(np.clip(stage.start_um + step_um, *stage.travel_um)), stage.start_um
    further, back = np.array([(stage.move(z_um), focus_rad(planes.measure())) for z_um in places_um])
    moved_um, found_rad = further - back
    expected_rad = moved_um * Geometry.of(lens.bench.setup).rad_per_um
    if abs(expected_rad) / 2 < abs(found_rad) < 2 * abs(expected_rad):
        lens.slm = replace(lens.slm if found_rad * expected_rad > 0 else lens.slm.twin(), sign_verified=True)
