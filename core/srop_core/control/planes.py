"""The planes in which a wavefront is measured: one that is fixed, or several round a focus that is found first."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from srop_core.arrays import Array
from srop_core.control.exposure import AutoExposure, NoSpot, SpotFrame, TakenFrames
from srop_core.control.focus import LEAST_WIDENING, NEARER, BeamLost, FocusAxis, next_stride
from srop_core.control.measuring import QUICK_METHOD, Untrusted, distrust, focus_rad, stoppable, with_smooth_method
from srop_core.control.scenes import ScenePatch
from srop_core.errors import InputError
from srop_core.measure.tracking.tracker import Tracker
from srop_core.optics.geometry import LEAST_DEFOCUS_RAD, Geometry, recommended_defocus_rad
from srop_core.result import Result
from srop_core.settings import Setup

SAME_PLACE = 0.005  # of its defocus: a stage's jitter, for which a tracker need not start afresh
CENTRED = 0.25  # of the defocus: a frame this near to its place need not be taken again
WIDER = 1.6  # more defocus makes a strong aberration easier to solve from a cold start; it is tried once
OVER_BLUR = 1.1  # the defocus should spread the light further than the aberration does
FILL = 0.8  # of the room round the spot
SCAN_STRIDE = 4  # times the usual defocus, while the beam floods the frame
MOST_SOUGHT, MOST_SCANNED, MOST_REMEMBERED = 12, 24, 6  # frames
SIZE_ERROR, GROWTH_ERROR = 0.1, 0.3  # of a squared radius, and of its growth with defocus under unknown illumination
LEAST_GROWTH = 0.1  # of the expected growth: less means that nothing moved
LEAST_CHANGE = 1.02  # of a flood's level or a cut spot's size: less means that it is not the beam
SCENE_DEFOCUS_RAD = 2.5  # more wipes out the detail that the solve lives on
# Of the patch's half width, and in λ·F: the solve needs four radii of the spot and its wings.
PATCH_FILL, WINGS = 0.45, 5


class Planes:
    """As it stands, one plane: that of a camera which stays at the defocus that the setup declares."""

    def __init__(self, camera: AutoExposure, setup: Setup) -> None:
        self.camera, self.bench, self.setup = camera, camera.bench, setup
        self._tracked: tuple[Tracker, Sequence[float]] | None = None  # with the defocus that it is for

    def take(self) -> TakenFrames:
        return self.camera.described([self.camera.take()], self.setup)

    def in_focus(self) -> SpotFrame:
        """As near to it as the camera gets."""
        return self.camera.take()

    def refocus(self, result: Result) -> None:
        """Takes the focus from a result of the last frames."""

    def widen(self) -> bool:
        """Moves the planes further from focus. False if there is no room for that."""
        return False

    def measure(self, method: str | None = None) -> Result:
        """By Live's tracker, which starts from the last result. Frames that give no trusted map are tried again
        further from focus, and then Untrusted is raised.
        """
        while True:
            taken = self.take()
            defocus = taken.setup.diversity.defocus
            if not (self._tracked and np.allclose(defocus, self._tracked[1], SAME_PLACE)):
                self._tracked = Tracker(with_smooth_method(taken.setup, method), self.bench.arrays), defocus
            with stoppable(self.bench):
                result = self._tracked[0].update(taken.frames, self.bench.stop.is_set)
            if not (why := distrust(result)):
                return result
            if not self.widen():
                raise Untrusted(f"The measurement is not trusted, so it was not acted on. {why}")


class FocusPlanes(Planes):
    """Planes on both sides of a spot's focus. `focus` and `defocus` are in the axis's unit."""

    usual_count = 2

    def __init__(self, axis: FocusAxis, setup: Setup) -> None:
        if setup.diversity.by_frame.keys() - {setup.diversity.defocus_key}:
            raise InputError("The setup has a known phase for each frame, but SROP chooses the frames: remove it.")
        super().__init__(axis.camera, setup)
        geometry, travels = Geometry.of(setup), axis.key == "defocus_um"
        self._rad_per_unit = geometry.rad_per_um if travels else 1.0
        self._px_per_unit = geometry.spot_radius_px(self._rad_per_unit, exact=travels)
        self._least = LEAST_DEFOCUS_RAD / abs(self._rad_per_unit)
        self.defocus = self._usual = self._most = recommended_defocus_rad(geometry) / abs(self._rad_per_unit)
        self.axis, self.focus, (self._low, self._high) = axis, axis.start, axis.span
        if self._high - self._low < 2 * self._least:
            raise InputError(f"The {axis.name}'s range is too short to defocus: allow {2 * self._least:.3g} or more.")
        self._blur_px = 0.0  # the spot's RMS radius in focus
        self._recent: deque[SpotFrame] = deque(maxlen=MOST_REMEMBERED)
        self.fresh: list[SpotFrame] = []  # frames of the present wavefront, which the next `take` may use
        self.last: list[SpotFrame] = []  # those of the last `take`

    def find_focus(self, first: SpotFrame | None = None) -> None:
        """A spot's squared RMS radius is a parabola in the defocus, whatever its aberration."""
        self.bench.say("Finding the focus")
        seen = [first or self._first_spot()]
        self._recent.extend(seen)
        self.focus = seen[0].place
        self._choose_defocus(seen[0])
        self._blur_px, dark = seen[0].spot.radius_px, False
        while missing := [place for place in self._places(2) if not self._near(seen, place)]:
            if len(seen) > MOST_SOUGHT:
                raise InputError("The spot's size gives no steady focus: check the optics, and for stray light.")
            try:
                seen.append(self._shoot(missing[-1 if dark else 0]))
            except NoSpot as error:
                if dark or len(seen) > 1 or isinstance(error, BeamLost):
                    raise
                dark = True  # on the far side the spot may be too thinly spread to show, so the other side is tried
            else:
                self._fit_parabola(seen)
        self.fresh = [shot for shot in seen if shot is not first]
        if abs(self.focus - self.reachable_focus) > self.defocus / 2:
            raise InputError(
                f"The focus lies beyond the {self.axis.name}'s range, near {self.focus:.4g} where that is "
                f"{self._low:.4g} to {self._high:.4g}: {NEARER}."
            )

    def take(self, count: int | None = None) -> TakenFrames:
        """Frames from one side of the focus to the other: always in one direction, so that backlash repeats."""
        places, fresh, self.fresh = self._places(count or self.usual_count), self.fresh, []
        ends = {place: self._near(fresh, place) for place in (places[0], places[-1])}
        self.last = [ends.get(place) or self._shoot(place) for place in places]
        return self.axis.described(self.last, self.setup, self.axis.key, self.focus)

    def in_focus(self) -> SpotFrame:
        return self.axis.shoot(self.reachable_focus, self.camera.sharp_ms, picture=True)

    @property
    def reachable_focus(self) -> float:
        return min(max(self.focus, self._low), self._high)

    def refocus(self, result: Result) -> None:
        self.focus -= focus_rad(result) / self._rad_per_unit

    def widen(self) -> bool:
        wider = min(WIDER * self.defocus, self._most, (self._high - self._low) / 2)
        if roomy := wider >= (1 + CENTRED) * self.defocus:
            self.defocus = wider
        return roomy

    def parked(self) -> Planes:
        """Only the last plane, where the axis then stays. Single frames have the tracker's fast fit."""
        taken = self.axis.described([self._shoot(self._places(2)[-1])], self.setup, self.axis.key, self.focus)
        return Planes(self.camera, with_smooth_method(taken.setup, QUICK_METHOD))

    def _shoot(self, place: float) -> SpotFrame:
        self._recent.append(self.axis.shoot(place, self._guess_ms(place)))
        return self._recent[-1]

    def _guess_ms(self, place: float) -> float | None:
        """From the newest frame of about that defocus: the same light is spread over the spot's area."""

        def area_px2(at: float) -> float:
            return ((at - self.focus) * self._px_per_unit) ** 2 / 2 + self._blur_px**2 / 2 + self.camera.sampling**2

        like = min(reversed(self._recent), key=lambda one: round(abs(one.place - place) / self.defocus), default=None)
        return like.suited_ms * area_px2(place) / area_px2(like.place) if like else None

    def _first_spot(self) -> SpotFrame:
        """A beam that floods the frame is followed for as long as it brightens."""
        stride = max(SCAN_STRIDE * self._usual, (self._high - self._low) / MOST_SCANNED)
        errors: dict[float, NoSpot] = {}
        place: float | None = self.axis.start
        while place is not None:
            try:
                return self.axis.shoot(place)
            except NoSpot as error:
                if isinstance(error, BeamLost) or not (errors or error.flood):
                    raise
                errors[place] = error
            dimness = {at: 1 / error.flood if error.flood else math.inf for at, error in errors.items()}
            place = next_stride(dimness, self.axis.span, stride, 1 / LEAST_CHANGE)
        raise errors[self.axis.start]

    def _choose_defocus(self, shot: SpotFrame) -> None:
        blur = math.sqrt(2) * self._blur_px / self._px_per_unit  # a disc's own radius is √2 of its RMS
        roomy = max(FILL * shot.spot.room_px / self._px_per_unit - blur / 2, 2 * self._least)
        self.defocus = min(max(self._usual, OVER_BLUR * blur), roomy)
        self._most = min(roomy, WIDER * self.defocus)

    def _unmoved(self, symptom: str) -> InputError:
        cure = "check that it does move, its unit, and the optics in the setup"
        return InputError(f"{symptom} as the {self.axis.name} moves: {cure}.")

    def _places(self, count: int) -> list[float]:
        """Evenly spaced, and shifted as a whole where the range ends."""
        half = min(self.defocus, (self._high - self._low) / 2)
        middle = min(max(self.focus, self._low + half), self._high - half)
        return np.linspace(middle - half, middle + half, count).clip(self._low, self._high).tolist()

    def _near(self, shots: Sequence[SpotFrame], place: float) -> SpotFrame | None:
        """The frame that can stand for one taken there, if any."""
        near = (shot for shot in shots if abs(shot.place - place) <= CENTRED * self.defocus)
        return min(near, key=lambda shot: abs(shot.place - place), default=None)

    def _fit_parabola(self, seen: Sequence[SpotFrame]) -> None:
        """By least squares, with the growth that the optics predict as a prior. Its vertex is the focus."""
        nearest = min(seen, key=lambda shot: shot.spot.radius_px)
        # In units in which a uniform disc's squared radius grows as the square of the place.
        places = np.array([shot.place - nearest.place for shot in seen]) * self._px_per_unit / math.sqrt(2)
        squares = np.array([shot.spot.radius_px**2 for shot in seen]) + self.camera.sampling**2
        cut = np.array([shot.spot.cut for shot in seen])
        if np.ptp(places) == 0:
            raise NoSpot(f"The spot vanished as the {self.axis.name} moved: keep the beam unblocked and on the camera.")
        least_change = (LEAST_CHANGE - 1) * squares.min() if cut.any() else LEAST_GROWTH * (np.ptp(places) / 2) ** 2
        if len(seen) > 2 and np.ptp(squares) < least_change:
            raise self._unmoved("The spot keeps its size")
        weights = np.where(cut, 0.3, 1) / (SIZE_ERROR * squares)
        rows = np.vstack([np.vander(places, 3) * weights[:, None], [1 / GROWTH_ERROR, 0, 0]])
        growth, slope, _ = np.linalg.lstsq(rows, np.r_[squares * weights, 1 / GROWTH_ERROR])[0]
        vertex = float(-slope / (2 * max(growth, 1 - 2 * GROWTH_ERROR)))
        self.focus = nearest.place + vertex * math.sqrt(2) / self._px_per_unit
        self._blur_px = math.sqrt(max(np.min(squares - max(growth, 0) * (places - vertex) ** 2), 0))
        self._choose_defocus(nearest)


class ScenePlanes(FocusPlanes):
    """The focus of a scene is where it is sharpest."""

    usual_count = 3  # the one in focus holds the finest detail
    _first_adu: Array | None = None

    def __init__(self, axis: FocusAxis, setup: Setup, patch: ScenePatch) -> None:
        super().__init__(axis, setup)
        self._patch = patch

    def find_focus(self, first: SpotFrame | None = None) -> None:
        """Climbs the sharpness until it falls on both sides. A solve refines the place."""
        self.bench.say("Finding the focus")
        self._choose_defocus(first := first or self._first_spot())
        blurs = {first.place: self._blur(first.place, first)}
        while (place := next_stride(blurs, self.axis.span, 2 * self.defocus, 1)) is not None:
            blurs[place] = self._blur(place)
        for place in np.clip(min(blurs, key=blurs.__getitem__) + np.r_[-1, 1] * self.defocus, *self.axis.span).tolist():
            if min(abs(place - other) for other in blurs) > self.defocus / 4:
                blurs[place] = self._blur(place)
        if max(blurs.values()) < LEAST_WIDENING * min(blurs.values()):
            raise self._unmoved("The scene keeps its sharpness")
        self.focus, places = min(blurs, key=blurs.__getitem__), sorted(blurs)
        if 0 < (at := places.index(self.focus)) < len(places) - 1:
            three = places[at - 1 : at + 2]
            bend, slope, _ = np.polyfit(np.subtract(three, self.focus), [1 / blurs[place] for place in three], 2)
            self.focus -= float(slope / (2 * bend)) if bend < 0 else 0.0
        elif min(self.focus - self._low, self._high - self.focus) < self.defocus:
            end = f"the end of the {self.axis.name}'s range"
            raise InputError(f"The scene is sharpest at {end}, near {self.focus:.4g}: {NEARER}.")

    def take(self, count: int | None = None) -> TakenFrames:
        """`centre_px` follows the object, since a corrector's tilt shows in nothing else."""
        taken = super().take(count)
        mean_adu = taken.frames.mean(0)
        if self._first_adu is None:
            self._first_adu = mean_adu
        return taken._replace(centre_px=taken.centre_px + self._patch.shift_px(mean_adu, self._first_adu))

    def _blur(self, place: float, shot: SpotFrame | None = None) -> float:
        try:
            shot = shot or self._shoot(place)
        except BeamLost:
            raise
        except NoSpot:
            return math.inf
        return shot.exposure_ms / max(self._patch.sharpness_adu(shot.frame), 1e-30)

    def _guess_ms(self, place: float) -> None:
        """Defocus hardly dims a scene, so the last exposure serves."""

    def _choose_defocus(self, shot: SpotFrame) -> None:
        wings_px = WINGS * self.camera.sampling
        roomy = (PATCH_FILL * shot.spot.room_px - wings_px) / self._px_per_unit
        if roomy < self._least:
            side_px = math.ceil(2 * (self._least * self._px_per_unit + wings_px) / PATCH_FILL)
            raise InputError(f"A scene needs {side_px} pixels each way: widen the camera's region, or the crop.")
        self.defocus = min(SCENE_DEFOCUS_RAD / abs(self._rad_per_unit), roomy)
        self._most = min(roomy, WIDER * self.defocus)


def focused(axis: FocusAxis, setup: Setup, first: SpotFrame | None = None) -> FocusPlanes:
    """Planes of the kind that suits the source, round its focus. The search begins from `first`, if that is given."""
    planes = ScenePlanes(axis, setup, axis.camera.patch) if axis.camera.patch else FocusPlanes(axis, setup)
    planes.find_focus(first)
    return planes
