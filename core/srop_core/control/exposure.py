"""Well-exposed frames from a camera of unknown range, in light of unknown level."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srop_core.arrays import Array
from srop_core.control.scenes import ScenePatch
from srop_core.errors import InputError
from srop_core.frames.detection import RIVAL, Spot, detect_spot, structure_adu
from srop_core.frames.faults import clipping, finite_counts
from srop_core.hardware.contract import USUAL_EXPOSURE_MS
from srop_core.hardware.guard import GuardedBench
from srop_core.hardware.stage import working_geometry
from srop_core.optics.pupil import Bench
from srop_core.settings import Setup

LONGEST_MS = 10_000.0  # a blocked beam must not cost a camera's longest exposure, which may be an hour
AIM, LEAST, CLIPPED = 0.6, 0.25, 0.98  # the spot's peak over the full scale: wanted, accepted, and too much
PROBE = 1.6  # of a guessed full scale, to see whether the counts go on beyond it
BLIND_UP, BLIND_DOWN = 20.0, 6.0  # a spot that was lost in the noise cannot saturate after the first
DEAF = 3.0  # if so much longer an exposure brings not half as much more, the camera sets its own level
MOST_TRIES = 12
MOST_STRAY = 0.015  # of the full scale: brighter stray light leaves more noise than the spot's own
NAMED_FAINTEST = 0.02  # of the brightest spot's light, for one that the user points at
# RMS, of a beam that floods the frame. Dust in room light makes less, and the pattern of a dark sensor more.
LEAST_CONTRAST, MOST_CONTRAST = 0.04, 2.0
MOST_PIXELS = 98  # percent: all but the hot ones
_USUAL_SCALES_ADU = (4095.0, 16383.0, 65535.0)
_LEAST_SCALE_ADU = 250.0  # a lower plateau is a dim frame's


class NoSpot(InputError):
    """The camera sees no spot. A beam that is wider than the frame has a `flood`, in counts a millisecond."""

    def __init__(self, text: str, flood: float = 0.0) -> None:
        super().__init__(text)
        self.flood = flood


class SpotFrame(NamedTuple):
    """A well-exposed frame, in counts, and its spot."""

    frame: Array
    spot: Spot
    exposure_ms: float
    suited_ms: float  # the exposure to ask for next time
    clipped: bool
    place: float = 0.0  # along the axis of focus


class TakenFrames(NamedTuple):
    """Frames with the setup that describes them. `centre_px` is the mean of their spots' centres."""

    frames: Array
    setup: Setup
    centre_px: Array


class AutoExposure:
    """Learns the camera's full scale, and keeps to one spot. `sharp_ms` would suit that spot if it were perfect.

    Of a scene, the `patch` that will be solved stands for the spot.
    """

    def __init__(self, bench: GuardedBench) -> None:
        self.bench, self.sampling = bench, working_geometry(bench.setup).sampling
        camera, declared = bench.devices.camera, bench.setup.camera
        self.full_adu = declared.saturation_adu or camera.full_scale_adu
        self._least_ms = self._most_ms = self._last_ms = self._set_ms = USUAL_EXPOSURE_MS  # if it cannot be set
        if camera.controls.exposure_ms:
            (self._least_ms, most_ms), self._set_ms = camera.exposure_range_ms, math.nan
            self._most_ms = min(most_ms, LONGEST_MS)
            # A dark frame holds for one exposure only.
            bench.setup = bench.setup.changed(camera={"dark_file": None})
            bench.arrays = replace(bench.arrays, dark_adu=None)
        self.near_px, self._rival = declared.spot_px, NAMED_FAINTEST if declared.spot_px else RIVAL
        self.patch = ScenePatch(Bench(bench.setup, bench.arrays)) if bench.setup.source.kind == "scene" else None
        self.sharp_ms: float | None = None
        self.stray_adu_per_ms: Array | None = None

    def take(self, guess_ms: float | None = None) -> SpotFrame:
        """Starts from the guess, or else from the last exposure. Raises NoSpot if no exposure shows a spot."""
        wanted_ms, sound_ms, clipped_ms = guess_ms or self._last_ms, 0.0, math.inf
        dimmer_ms, dimmer_adu = math.inf, 0.0  # an earlier exposure, and its spot's peak
        self.bench.lit = False
        for tries_left in reversed(range(MOST_TRIES)):
            frame, exposure_ms = self.exposed(wanted_ms)
            spot = self._seen(frame)
            top_adu = spot.background_adu + spot.peak_adu if spot else float(np.nanmedian(frame))
            full_adu, sure = self._full_scale(frame, top_adu)
            if top_adu >= CLIPPED * full_adu and sure:
                clipped_ms = exposure_ms
                wanted_ms, content = sound_ms if 0 < sound_ms < exposure_ms else exposure_ms / BLIND_DOWN, False
            elif spot is None:
                wanted_ms, content = min(exposure_ms * BLIND_UP, AIM * clipped_ms), False
            elif exposure_ms > DEAF * dimmer_ms and spot.peak_adu < DEAF / 2 * dimmer_adu:
                self._most_ms, content = dimmer_ms, True
            else:
                if self.bench.exposures > 1:  # the first may be from a queue, with another exposure
                    dimmer_ms, dimmer_adu = exposure_ms, spot.peak_adu
                lit_ground = self.patch or spot.background_adu > LEAST * full_adu
                share = (top_adu if lit_ground else spot.peak_adu) / full_adu
                sound_ms = min(exposure_ms * min(AIM / share, BLIND_UP), AIM * clipped_ms)
                wanted_ms = sound_ms if sure else exposure_ms * min(PROBE / share, BLIND_UP)
                content = sure and share >= LEAST
            if content or not tries_left or 0.8 < self._within(wanted_ms) / exposure_ms < 1.2:
                break
        if spot is None and top_adu >= CLIPPED * full_adu:
            raise NoSpot("The whole frame is saturated: dim the beam, or shield the camera.")
        if spot is None and self.patch:
            raise NoSpot("The camera sees no detail: unblock the light, go nearer to the focus, or change the scene.")
        if spot is None or spot.flooding:
            raise self._flood(frame, exposure_ms, full_adu)
        self._last_ms = self._within(sound_ms or exposure_ms)
        self.bench.lit = True
        if self.full_adu and spot.flux_adu > 0:  # a perfect spot has π / (2 sampling)² of its light on one pixel
            perfect_adu = spot.flux_adu * math.pi / (2 * self.sampling) ** 2
            self.sharp_ms = exposure_ms * AIM * self.full_adu / perfect_adu
        self.near_px = spot.centre_px
        return SpotFrame(frame, spot, exposure_ms, self._last_ms, clipped=exposure_ms >= clipped_ms)

    def _flood(self, frame: Array, exposure_ms: float, full_adu: float) -> NoSpot:
        """Tells a beam that is wider than the frame from room light and from darkness."""
        dark = NoSpot("The camera sees no spot: unblock the beam, and bring it near its focus on the camera.")
        while np.nanpercentile(frame, MOST_PIXELS) >= CLIPPED * full_adu:  # clipping would make an edge
            if self._least_ms >= exposure_ms:
                return dark
            frame, exposure_ms = self.exposed(exposure_ms / 2)
        if not (rings_adu := structure_adu(frame, self.sampling)):
            return dark
        offset, offset_ms = self.exposed(0) if self._least_ms < exposure_ms / 2 else (0, 0.0)
        light_adu = float(np.nanmean(frame) - np.nanmean(offset))
        self.bench.lit = LEAST_CONTRAST * light_adu < rings_adu < MOST_CONTRAST * light_adu
        text = "Light floods the frame: go nearer to the focus, shield the camera, or thin out the sample."
        return NoSpot(text, light_adu / (exposure_ms - offset_ms)) if self.bench.lit else dark

    def described(self, shots: Sequence[SpotFrame], setup: Setup) -> TakenFrames:
        """Adds to the setup what has been learnt of the camera and the spot."""
        centre_px = np.mean([shot.spot.centre_px for shot in shots], 0)
        pointed = setup.camera.spot_px or not all(shot.spot.alone for shot in shots)
        learnt = {"saturation_adu": self.full_adu, "spot_px": tuple(centre_px) if pointed else None}
        frames = np.stack([shot.frame for shot in shots])
        return TakenFrames(frames, replace(setup, simulation=None).changed(camera=learnt), centre_px)

    def _seen(self, frame: Array) -> Spot | None:
        return self.patch.seen(frame) if self.patch else detect_spot(frame, self.sampling, self.near_px, self._rival)

    def _within(self, exposure_ms: float) -> float:
        return max(min(exposure_ms, self._most_ms), self._least_ms)

    def exposed(self, wanted_ms: float) -> tuple[Array, float]:
        """A frame, whatever it shows, and its exposure: the nearest that the camera has."""
        exposure_ms = self._within(wanted_ms)
        if exposure_ms != self._set_ms:
            self.bench.expose(exposure_ms)
            self._set_ms = exposure_ms
        frame = self.bench.grab()
        if self.stray_adu_per_ms is not None:
            stray_adu = self.stray_adu_per_ms * exposure_ms
            cleaned = np.where(frame >= (self.full_adu or math.inf), frame, frame - stray_adu)
            frame = np.where(stray_adu < MOST_STRAY * (self.full_adu or np.max(frame)), cleaned, np.nan)
        return frame, exposure_ms

    def subtract(self, stray: Array, exposure_ms: float) -> None:
        """Takes the light of this frame off all later ones. Pixels where it is bright become NaN."""
        light_adu = np.where(stray >= CLIPPED * (self.full_adu or math.inf), np.inf, stray - np.median(stray))
        self.stray_adu_per_ms = (light_adu / exposure_ms).astype(np.float32)

    def _full_scale(self, frame: Array, top_adu: float) -> tuple[float, bool]:
        """The count at which the camera clips, and whether that is more than a guess."""
        counts = finite_counts(frame)[0]
        most_adu = float(counts.max())
        normalised = frame.dtype.kind == "f" and most_adu <= 1
        usual = (255.0,) if frame.dtype.itemsize == 1 else (1.0,) if normalised else _USUAL_SCALES_ADU
        if self.full_adu is None and most_adu in usual and top_adu > CLIPPED * most_adu:
            self.full_adu = most_adu
        elif (self.full_adu or math.inf) > most_adu >= _LEAST_SCALE_ADU and (clip := clipping(counts[None], None, 0)):
            self.full_adu = clip.level_adu  # which may lie below what the camera declares
        if self.full_adu:
            return self.full_adu, True
        guess_adu = next((scale for scale in usual if scale > most_adu), most_adu / AIM)
        return guess_adu, guess_adu >= usual[-1]
