"""A simulated bench with the setup's optics. Each of its devices keeps secrets that have to be found."""

import math
from dataclasses import replace
from threading import Event
from time import monotonic, sleep

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import (
    NEIGHBOUR_LIMIT,
    USUAL_EXPOSURE_MS,
    WHOLE_SENSOR,
    Controls,
    Devices,
    Frame,
    Source,
)
from srop_core.hardware.stage import working_geometry
from srop_core.optics import zernike
from srop_core.optics.grid import Grid, binned
from srop_core.optics.propagation import transform_matrix
from srop_core.optics.pupil import Bench
from srop_core.settings import Camera, Diversity, Scene, Setup, SetupArrays
from srop_core.simulation.frames import SCENE_FIELD, beam_light, counts_adu, patchwork, seen_through

ABERRATION_RAD = {"stage": 0.5, "slm": 1.0, "mirror": 0.8}  # RMS, on each kind of bench
PUPIL_PX = 160  # fine enough for gratings that throw the light to the frame's edge
FIELD = 60  # the frame's side in λ·F
MOST_FRAME_PX = 512
BEAM_FRAME_PX, WAIST_PX, BEAM_RAD = 256, 7, 0.15  # of a laser beam; the last is its aberration
SCENE_LEVEL = 0.002  # of a point's light on each pixel, which asks for a like exposure
SENSOR = Scene(bit_depth=12, gain_e_per_adu=4, read_noise_e=4, offset_adu=100)
CAMERA = Camera(gain_e_per_adu=SENSOR.gain_e_per_adu, read_noise_e=SENSOR.read_noise_e)
MOST_GAIN_DB = 24.0
FRAME_TIME_S = 1 / 40


class SimulatedCamera(Source):
    """A 12-bit camera of `side_px` each way, in the light that a subclass makes. Any thread may set `blocked`."""

    name = "The simulated bench"
    exposure_range_ms = (0.01, 1000.0)
    controls = Controls(USUAL_EXPOSURE_MS, 0.0)
    blocked, side_px, photons_per_ms = False, 0, 0.0
    laser: tuple[Setup, Scene] | None = None
    rng: np.random.Generator
    _region, _taken_s = WHOLE_SENSOR, -math.inf

    def light(self) -> tuple[Array, tuple[slice, ...]]:
        """The beam's share on each pixel of a part of the sensor, and that part."""
        raise NotImplementedError

    def adjust(self, request: Controls) -> None:
        wanted, self._region = self.controls.updated(request), request.region or self._region
        exposure_ms = float(np.clip(wanted.exposure_ms or 0, *self.exposure_range_ms))
        region = self._region.within(self.side_px, self.side_px) if self.side_px else None
        self.controls = Controls(exposure_ms, min(max(wanted.gain or 0, 0), MOST_GAIN_DB), region)

    def read(self, timeout_s: float) -> Frame | None:
        wait_s = self._taken_s + max(FRAME_TIME_S, self.controls.exposure_s) - monotonic()
        sleep(max(0, min(wait_s, timeout_s)))
        if wait_s > timeout_s:
            return None
        self._taken_s = monotonic()
        return Frame(self.grab(), taken_s=self._taken_s)

    def grab(self, ending: Event | None = None) -> Array:
        """At once, whatever the exposure."""
        blocked = self.blocked  # first, or light from before a move in the dark could be let through
        controls, (light, lit) = self.controls, self.light()
        electrons = light * (0 if blocked or self.blocked else self.photons_per_ms * (controls.exposure_ms or 0))
        sensor = replace(SENSOR, gain_e_per_adu=SENSOR.gain_e_per_adu / 10 ** ((controls.gain or 0) / 20))
        counts = counts_adu(electrons, lit, (self.side_px, self.side_px), sensor, self.rng)
        return (controls.region or WHOLE_SENSOR).of(counts)


class SimulatedBench(SimulatedCamera):
    """A stage, an SLM, or a mirror and a stage, in light of an unknown level. The camera tells no full scale."""

    picture: Array | None = None  # the object of a scene

    def __init__(self, kind: str, setup: Setup, arrays: SetupArrays, seed: int) -> None:
        if kind not in ABERRATION_RAD:
            raise InputError(f"There is no simulated {kind!r}: choose one of {', '.join(ABERRATION_RAD)}.")
        self.rng = rng = np.random.default_rng(seed)
        self.grid, self.geometry = Grid.of(PUPIL_PX), working_geometry(setup)
        self.amplitude, sampling = Bench(setup, arrays).amplitude(self.grid), self.geometry.sampling
        terms = rng.standard_normal(11) / np.sqrt(np.arange(3, 14))
        terms /= np.linalg.norm(terms)
        self.aberration_rad = zernike.mix(enumerate((ABERRATION_RAD[kind] * terms).tolist(), 5), self.grid)
        self.photons_per_ms = 10 ** rng.uniform(4.3, 5.7)
        self.side_px = spot_px = min(max(round(FIELD * sampling), 32), MOST_FRAME_PX)
        self._points = math.ceil(4 / sampling)  # across a pixel
        places_px = (np.arange(self.side_px * self._points) + 0.5) / self._points - 0.5
        self._transforms = [
            transform_matrix(places_px - axis_px, self.grid, sampling).astype(np.complex64)
            for axis_px in self.side_px * rng.uniform(0.48, 0.52, 2)
        ]
        if setup.source.kind == "scene":  # with a stream of its own, so that the other secrets are a point source's
            self.side_px = min(round(SCENE_FIELD * sampling), MOST_FRAME_PX)
            shape = (self.side_px + spot_px - 1,) * 2
            self.picture = SCENE_LEVEL * patchwork(shape, sampling, rng.spawn(1)[0])
        if setup.is_beam:
            waist_um = WAIST_PX * (setup.optics.pixel_um or 0) / setup.optics.magnification
            terms_rad = tuple(enumerate((BEAM_RAD * terms).tolist(), 5))
            self.laser = setup, Scene(waist_um=(waist_um, 1.2 * waist_um), waist_at_um=0.0, zernike_rad=terms_rad)
            # With a third of a Rayleigh length for each radian of defocus, the stage has the travel for a scan.
            na = math.sqrt(6) * setup.optics.wavelength_nm / 1e3 / math.pi / waist_um
            self.geometry, self.side_px = replace(self.geometry, na=na), BEAM_FRAME_PX
        self.stage = SimulatedStage(self) if kind != "slm" else None
        self.slm = SimulatedSlm(self) if kind == "slm" else None
        self.mirror = SimulatedMirror(self) if kind == "mirror" else None

    def devices(self) -> Devices:
        return Devices(self, self.stage, self.slm, self.mirror)

    def field(self) -> Array:
        """In the pupil, with whatever the devices add."""
        phase_rad = self.aberration_rad + sum(part.phase_rad() for part in (self.stage, self.mirror) if part)
        return self.amplitude * np.exp(1j * phase_rad) * (self.slm.reflection() if self.slm else 1)

    def light(self) -> tuple[Array, tuple[slice, ...]]:
        if self.laser and self.stage:
            return beam_light(*self.laser, self.stage.z_um - self.stage.focus_um, (self.side_px,) * 2), np.s_[:, :]
        rows, columns = self._transforms
        far = rows @ self.field().astype(np.complex64) @ columns.T
        spot = binned(far.real**2 + far.imag**2, self._points) / np.sum(self.amplitude**2)
        return spot if self.picture is None else seen_through(self.picture, spot), np.s_[:, :]


def simulated_setup(setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
    """The user's optics with the simulated camera. A real bench's files say nothing about this one."""
    readings = Diversity(position_um=setup.diversity.position_um)  # without which the f-number cannot be left out
    optics = Setup(optics=setup.optics, pupil=setup.pupil, diversity=readings, camera=CAMERA, solver=setup.solver)
    optics = optics.changed(source={"kind": setup.source.kind})
    suited = optics.changed(optics={"bandwidth_nm": 0}, analysis={"remove_noll": setup.analysis.remove_noll})
    return suited, SetupArrays(mask=arrays.mask, illumination=arrays.illumination)


class SimulatedStage:
    """The focus lies anywhere in the middle third of its travel."""

    sign_known = travel_is_safe = waits = True

    def __init__(self, bench: SimulatedBench) -> None:
        bench.geometry.check_travel()
        um_per_rad = 1 / abs(bench.geometry.rad_per_um)
        self._rad_per_um = bench.geometry.travel_phase_rad(bench.grid.rho)
        self.travel_um = -25 * um_per_rad, 25 * um_per_rad
        self.z_um, self.focus_um = 0.0, bench.rng.uniform(-8, 8) * um_per_rad

    def position_um(self) -> float:
        return self.z_um

    def move(self, z_um: float) -> None:
        self.z_um = z_um

    def phase_rad(self) -> Array:
        return (self.z_um - self.focus_um) * self._rad_per_um


class SimulatedSlm:
    """The beam lies anywhere on it, turned and perhaps mirrored. Its grey scale is bent, and some light ignores it."""

    shape, waits = (384, 512), True

    def __init__(self, bench: SimulatedBench) -> None:
        rng, self._grid = bench.rng, bench.grid
        self.centre_px = complex(256 + rng.uniform(-40, 40), 192 + rng.uniform(-25, 25))  # column + 1j * row
        self.radius_px, self.turn_rad = rng.uniform(110, 150), rng.uniform(-math.pi, math.pi)
        self.mirrored = bool(rng.integers(2))
        self.grey_2pi, self.gamma, self.unmodulated = rng.uniform(180, 245), rng.uniform(0.9, 1.15), 0.04
        self.sign = 1
        self.grey = np.zeros(self.shape, np.uint8)

    def show(self, grey: Array) -> None:
        self.grey = grey

    def reflection(self) -> Array:
        pupil = (-self._grid.x if self.mirrored else self._grid.x) - 1j * self._grid.y
        place = self.centre_px + self.radius_px * np.exp(-1j * self.turn_rad) * pupil
        pixels = np.ravel_multi_index(tuple(np.rint([place.imag, place.real]).astype(int)), self.shape, "clip")
        phase_rad = self.sign * math.tau * (np.arange(256) / self.grey_2pi) ** self.gamma
        return ((1 - self.unmodulated) * np.exp(1j * phase_rad) + self.unmodulated)[self.grey.take(pixels)]


class SimulatedMirror:
    """Rings of actuators of unequal strength, wired in no order. One is dead."""

    RINGS = ((0.0, 1), (0.4, 6), (0.78, 11), (1.15, 14))  # radius over the pupil's, and count
    WIDTH = 0.42
    neighbour_limit = NEIGHBOUR_LIMIT

    def __init__(self, bench: SimulatedBench) -> None:
        rng, pupil = bench.rng, bench.grid.x + 1j * bench.grid.y
        places = np.concatenate([radius * np.exp(1j * math.tau * np.arange(n) / n) for radius, n in self.RINGS])
        order = rng.permutation(len(places))
        self.actuators, self.dead = len(places), int(np.flatnonzero(order == len(places) - 1)[0])
        self.places = places[order]
        strokes_rad = rng.uniform(7, 10, (self.actuators, 1, 1))
        strokes_rad[self.dead] = 0
        self.influence_rad = strokes_rad * np.exp(-((abs(pupil - self.places[:, None, None]) / self.WIDTH) ** 2))
        self.commands = np.zeros(self.actuators)

    def push(self, commands: Array) -> None:
        self.commands = commands

    def phase_rad(self) -> Array:
        return np.tensordot(self.commands, self.influence_rad, 1)
