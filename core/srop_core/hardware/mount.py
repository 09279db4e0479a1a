"""A simulated lens on an adjustable mount, to practise an alignment."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache
from time import monotonic

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import USUAL_EXPOSURE_MS, Controls, refuse_scene
from srop_core.hardware.simulated import BEAM_FRAME_PX, CAMERA, SENSOR, SimulatedCamera
from srop_core.optics import zernike
from srop_core.optics.geometry import RECOMMENDED_DEFOCUS_RAD, Geometry, defocus_rad, spot_radius_px
from srop_core.optics.pupil import Bench
from srop_core.result import Result
from srop_core.settings import Setup, SetupArrays, for_frames
from srop_core.simulation.frames import Imager, beam_light

# Noll terms in rad RMS for one turn, coupled as on an off-axis mirror. Focus takes the camera away from the lens.
KNOBS = {
    "focus": {4: -1.0, 2: 0.2},
    "decentre_x": {8: 1.0, 6: 0.4, 2: 1.5, 4: 0.04},
    "decentre_y": {7: 1.0, 5: 0.4, 3: 1.5},
    "tilt_x": {6: 1.0, 8: -0.3, 2: 1.0, 4: -0.05},
    "tilt_y": {5: 1.0, 7: -0.3, 3: 1.0, 4: 0.03},
}
POLISH_RAD = {9: 0.04, 11: 0.06}  # what no knob removes
MOST_TURNS = 12.0
USUAL_MISALIGNMENT_RAD, MOST_MISALIGNMENT_RAD = 0.5, 10.0
MOST_FOCUS_RAD = 0.5  # of a misalignment: more could cancel the defocus that the retrieval needs
DRIFT_TIME_S = 20.0
_LAST_NOLL = 11
_BEAM_DISTANCE = 2.5  # of the camera from the waist, in Rayleigh lengths
_BEAM_SHARE = 0.2  # of each term that a laser beam gets: its wings have no rim to stop them
_FIELD, _MOST_SIDE_PX = 160, 1024  # the frame's side in λ·F, which holds the spot of the worst misalignment
_PUPILS_PX = (96, 128, 192)  # an image repeats after as many λ·F, and the smallest that holds the spot is quickest
_SLOPES = np.array([0, 2, 2, 7, 5, 5, 20, 20, 9, 9, 27]) / math.pi  # λ·F by which a radian throws the rim's rays
_RESPONSE = np.array([[terms.get(noll, 0.0) for terms in KNOBS.values()] for noll in range(1, _LAST_NOLL + 1)])


class SimulatedMount(SimulatedCamera):
    """A lens on an adjustable mount and a camera out of focus, to practise an alignment. Any thread may turn a knob."""

    full_scale_adu = 4095.0
    suited_gain = 0.0

    def __init__(self, seed: int | None = None) -> None:
        self.turns = dict.fromkeys(KNOBS, 0.0)
        self.scan: Result | None = None  # if it was simulated, its laser is the one on this bench
        self.drift_rad = 0.0  # RMS of a slow wander
        self._for_mount, self.rng = np.random.default_rng(seed).spawn(2)
        self._hidden_turns, self._wander, self._wandered_s = np.zeros(len(KNOBS)), np.zeros(len(KNOBS)), -math.inf

    @classmethod
    def named(cls, text: str = "") -> "SimulatedMount":
        """Misaligned by so many rad RMS."""
        try:
            rms_rad = float(text or USUAL_MISALIGNMENT_RAD)
        except ValueError:
            raise InputError(f"The simulator needs a misalignment, not {text!r}: write simulator:1.5, say.") from None
        mount = cls()
        mount.misalign(rms_rad)
        return mount

    def misalign(self, rms_rad: float) -> None:
        """Zero the knobs and knock the lens out of line at random, by an amount that the knobs can undo."""
        if not 0 <= rms_rad <= MOST_MISALIGNMENT_RAD:
            raise InputError(f"The misalignment is {rms_rad:g}: give from 0 to {MOST_MISALIGNMENT_RAD:g} rad RMS.")
        terms = self._for_mount.standard_normal(len(KNOBS))  # Noll 4 to 8
        terms[0] = min(rms_rad / 4, MOST_FOCUS_RAD) * np.tanh(terms[0])
        terms[1:] *= math.sqrt(rms_rad**2 - terms[0] ** 2) / np.linalg.norm(terms[1:])
        self._hidden_turns = np.linalg.solve(_RESPONSE[3:8], terms)
        self.turns = dict.fromkeys(KNOBS, 0.0)

    def terms_rad(self) -> dict[int, float]:
        """The true wavefront, by Noll number."""
        turns = np.array(list(self.turns.values())) + self._hidden_turns + self.drift_rad * self._wander
        return {noll: rad + POLISH_RAD.get(noll, 0) for noll, rad in enumerate((_RESPONSE @ turns).tolist(), 1)}

    def suited(self, setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
        refuse_scene(setup)
        scanned = self.scan.setup if self.scan else setup
        self.laser = (scanned, scanned.simulation or SENSOR) if setup.is_beam else None
        if setup.is_beam:
            if self.scan and self.scan.beam:  # of several places, the one that suits following best
                basis, places_um = self.scan.beam.basis, np.array(setup.diversity.defocus)
                away = abs(places_um - basis.waist_at_um.mean()) / basis.rayleigh_um.mean()
                setup = for_frames(setup, [int(abs(away - _BEAM_DISTANCE).argmin())], len(away))
            self.side_px, self._position_um = BEAM_FRAME_PX, setup.diversity.defocus[0]
            setup, arrays = super().suited(replace(setup, camera=CAMERA), SetupArrays())
            return self._exposed(setup, arrays)
        distances = [abs(abs(rad) - RECOMMENDED_DEFOCUS_RAD) for rad in defocus_rad(setup)]
        setup = for_frames(setup, [int(np.argmin(distances))], len(distances))
        sampling = Geometry.of(setup).sampling
        self.side_px = side_px = min(_MOST_SIDE_PX, round(max(_FIELD * sampling, 3 * spot_radius_px(setup))))
        # A real bench's calibration says nothing about this one, whose sign is right by construction.
        camera = replace(CAMERA, saturation_adu=self.full_scale_adu, axis_px=(side_px // 2, side_px // 2))
        setup = replace(setup, camera=camera).changed(
            diversity={"sign_verified": True}, analysis={"reference_file": None}
        )
        arrays = replace(arrays, dark_adu=None, flat_adu=None, reference_rad=None)
        self._radius = spot_radius_px(setup) / sampling

        @cache
        def imager(pupil_px: int) -> Imager:
            bench = Bench(setup.changed(pupil={"diameter_px": pupil_px // 2}), arrays)
            return Imager(bench, replace(SENSOR, frame_px=(side_px, side_px)), 2, np.complex64)

        self._imager = imager
        return self._exposed(setup, arrays)

    def _exposed(self, setup: Setup, arrays: SetupArrays) -> tuple[Setup, SetupArrays]:
        peak = float(self._image(np.zeros(_LAST_NOLL))[0].max())
        self.photons_per_ms = 0.42 * self.full_scale_adu * SENSOR.gain_e_per_adu / peak / USUAL_EXPOSURE_MS
        self.adjust(Controls())
        return setup, arrays

    def light(self) -> tuple[Array, tuple[slice, ...]]:
        """In single precision, to keep up a camera's rate."""
        kept = math.exp((self._wandered_s - monotonic()) / DRIFT_TIME_S)
        fresh = self.rng.standard_normal(len(KNOBS)) * math.sqrt((1 - kept**2) / len(KNOBS))
        self._wander, self._wandered_s = kept * self._wander + fresh, monotonic()
        return self._image(np.array(list(self.terms_rad().values())))

    def _image(self, terms_rad: Array) -> tuple[Array, tuple[slice, ...]]:
        if self.laser:
            setup, scene = self.laser
            terms = Counter(dict(scene.zernike_rad))
            terms.update(dict(enumerate((_BEAM_SHARE * terms_rad).tolist(), 1)))
            scene = replace(scene, zernike_rad=tuple(terms.items()))
            return beam_light(setup, scene, self._position_um, (self.side_px,) * 2), np.s_[:, :]
        width = 2.4 * (self._radius + float(np.linalg.norm(terms_rad * _SLOPES)))
        largest = max(_PUPILS_PX[-1], 32 * math.ceil(self._radius / 12))
        imager = self._imager(next((size for size in _PUPILS_PX if size > width), largest))
        phase_rad = np.tensordot(terms_rad.astype(np.float32), zernike.basis(_LAST_NOLL, imager.grid), 1)
        return imager.light(phase_rad)[0], imager.lit
