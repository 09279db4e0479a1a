"""The axis along which a bench defocuses, and the search along it for a focus of unknown place and depth."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from srop_core.analysis.beam import caustic_of
from srop_core.control.exposure import AutoExposure, NoSpot, SpotFrame, TakenFrames
from srop_core.errors import InputError
from srop_core.frames.exposure import averaging
from srop_core.frames.widths import Profile, UnusableFrame, profile_of
from srop_core.hardware.contract import Span
from srop_core.optics.geometry import LEAST_DEFOCUS_RAD
from srop_core.settings import Setup
from srop_core.settings.tables import DEFOCUS_KEYS

WIDENING = 1.8  # of the narrowest width: so much wider, a frame is clearly to one side of the waist
LEAST_WIDENING = 1.1  # over the whole search: less means that nothing moved
LEAST_WAIST_PX = 2.0
MOST_FRAMES = 20  # twice what ISO 11146 asks for
FARTHEST = 3.5  # Rayleigh lengths from the waist; beyond, a frame tells only the divergence again
RETREAT = 0.7  # of the way from the narrowest frame to a place that showed no whole beam
NEARER = "bring the camera nearer to the focus, or allow more travel"


class BeamLost(NoSpot):
    """There is no light where the stage began, so it may not go on."""


class FocusAxis:
    """A way to defocus. Places along it are in the unit of the setup's `key`."""

    name: str
    key: str
    camera: AutoExposure
    span: Span
    sign_known: bool
    start = 0.0
    averaged = 1  # exposures in each frame

    def shoot(self, place: float, guess_ms: float | None = None, picture: bool = False) -> SpotFrame:
        """Goes there and takes a frame. A `picture` is only looked at, and never solved."""
        raise NotImplementedError

    def described(self, shots: Sequence[SpotFrame], setup: Setup, key: str, origin: float = 0.0) -> TakenFrames:
        """With their places from the `origin` under that key of the setup's diversity."""
        places = [float(f"{shot.place - origin:.5g}") if origin else shot.place for shot in shots]
        diversity = dict.fromkeys(DEFOCUS_KEYS) | {key: places, "sign_verified": self.sign_known}
        return self.camera.described(shots, averaging(setup, self.averaged).changed(diversity=diversity))


class StageAxis(FocusAxis):
    """The bench's stage, in µm. After a dark frame it goes on only if there is light where it began."""

    name, key = "stage", "defocus_um"

    def __init__(self, camera: AutoExposure) -> None:
        self.camera, self.stage = camera, (stage := camera.bench.take_stage())
        self.span, self.start, self.sign_known = stage.travel_um, stage.start_um, stage.device.sign_known
        if not self.sign_known:
            camera.bench.doubt_sign()
        if stage.at_um is None:  # it may well be there already, and only a real step shows how soon the camera follows
            self.start = min(self.start + LEAST_DEFOCUS_RAD * stage.um_per_rad, self.span[1])

    def shoot(self, place: float, guess_ms: float | None = None, picture: bool = False) -> SpotFrame:
        if not self.camera.bench.lit and place != self.stage.at_um:
            if self.stage.visited_um:
                self.stage.move(self.stage.start_um)
            try:
                self.camera.take()
            except NoSpot as error:
                if not error.flood:
                    raise BeamLost(str(error)) from None
        place = self.stage.move(place)
        return self.camera.take(guess_ms)._replace(place=place)


def next_stride(blurs: Mapping[float, float], span: Span, stride: float, rise: float) -> float | None:
    """Where to look next, to bracket the least blur: a stride beyond the sharper end of the places so far.

    An end is finished once its blur is `rise` times the least of the others, or the span ends. None when both are.
    """
    first, last = min(blurs), max(blurs)
    # Away from the lens first, where there is less to run into.
    ends = [(last, min(last + stride, max(span[1], last))), (first, max(first - stride, min(span[0], first)))]
    for end, beyond in sorted(ends, key=lambda pair: blurs[pair[0]]):
        least = min((blur for place, blur in blurs.items() if place != end), default=math.inf)
        if abs(beyond - end) > stride / 8 and blurs[end] < rise * least:
            return beyond
    return None


class CausticScan:
    """Frames through a focus whose depth is not known: that of a laser beam, or of a lens of unknown f-number."""

    def __init__(self, axis: StageAxis) -> None:
        """Strides that grow, until the beam has widened on both sides of its narrowest frame or the travel ends."""
        self._axis, self._bench = axis, axis.camera.bench
        self._span = axis.span  # which shrinks where the beam outgrows the sensor
        self._shots: list[SpotFrame] = []
        self._profiles: dict[float, Profile] = {}
        self._take(axis.start)
        optics = self._bench.setup.optics
        self._pixel_um = (optics.pixel_um or 0) / optics.magnification
        # No waist that the pixels resolve lets a beam of this width double in less.
        area_um2 = math.pi * math.sqrt(2) * self._shots[0].spot.radius_px * LEAST_WAIST_PX * self._pixel_um**2
        least_um = area_um2 / (optics.wavelength_nm / 1e3 / optics.index)
        for _ in range(MOST_FRAMES - 1):
            stride_um = max(least_um, (max(self._radii_px) - min(self._radii_px)) / 2)
            if (place := next_stride(self._radii_px, self._span, stride_um, WIDENING)) is None:
                break
            self._take(place)
        if max(self._radii_px.values()) < LEAST_WIDENING * min(self._radii_px.values()):
            raise InputError(
                "The beam keeps its width as the stage moves: focus it with a lens, check that the stage does move, or "
                "allow it more travel."
            )

    def cone(self) -> tuple[float, float]:
        """The place of the least RMS radius, and the NA of a uniform beam that spreads as this one does."""
        origin, squares = self._narrowest, np.square(list(self._radii_px.values()))
        if len(squares) > 2:
            growth, slope, _ = np.polyfit(np.array(list(self._radii_px)) - origin, squares, 2, w=1 / squares)
            if growth > 0 and self._axis.span[0] < (waist := origin - slope / (2 * growth)) < self._axis.span[1]:
                # A disc's RMS radius is 1 / √2 of its own, and grows by the tangent of the rim ray's angle.
                angle = math.atan(math.sqrt(2 * growth) * self._pixel_um)
                return float(waist), self._bench.setup.optics.index * math.sin(angle)
        raise InputError(f"The focus lies beyond the stage's range: {NEARER}.")

    def take_beam(self, most: int) -> TakenFrames:
        """Adds the planes that ISO 11146 asks for, as far as the travel has them and up to `most` frames in all."""
        for _ in range(most - len(self._shots)):
            if (place := self._next_place()) is None:
                break
            self._bench.say(f"Taking frame {len(self._shots) + 1} along the beam")
            self._take(place)
        return self._axis.described(sorted(self._shots, key=lambda shot: shot.place), self._bench.setup, "position_um")

    @property
    def _radii_px(self) -> dict[float, float]:
        return {shot.place: shot.spot.radius_px for shot in self._shots}

    @property
    def _narrowest(self) -> float:
        return min(self._shots, key=lambda shot: shot.spot.radius_px).place

    def _next_place(self) -> float | None:
        places = np.array(list(self._profiles))
        try:
            caustic = caustic_of(list(self._profiles.values()), places, self._bench.setup)
        except InputError:  # the frames so far are too far from the waist to tell its width
            waist = self.cone()[0]
            ends = waist + np.array([-0.5, 0.5]) * np.sort(abs(places - waist))[1]
        else:
            if (place := caustic.next_position_um(places)) is None or self._span[0] <= place <= self._span[1]:
                return place
            waists, lengths = np.array([(one.waist_at_um.value, one.rayleigh_um.value) for one in caustic.axes()]).T
            ends = np.r_[waists - FARTHEST * lengths, waists + FARTHEST * lengths]
        between = np.linspace(ends.min(), ends.max(), 101).clip(*self._span)
        return float(between[abs(between[:, None] - places).min(1).argmax()])  # the farthest from all frames

    def _take(self, place: float) -> None:
        try:
            shot = self._axis.shoot(place)
            if self._bench.setup.is_beam:
                self._profiles[shot.place] = profile_of(shot.frame, self._bench.setup, self._bench.arrays)
        except (NoSpot, UnusableFrame) as error:
            if not self._shots or isinstance(error, BeamLost) or min(self._radii_px) < place < max(self._radii_px):
                raise
            end = self._narrowest + RETREAT * (place - self._narrowest)
            self._span = (self._span[0], end) if place > self._narrowest else (end, self._span[1])
        else:
            self._shots = [*(other for other in self._shots if other.place != shot.place), shot]
