"""The camera's side of the live loop: a source that may be lost and found again, its exposure, and its spot."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from threading import Event
from time import monotonic

import numpy as np

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.crop import cropped
from srop_core.frames.detection import clear_cells, signal_of
from srop_core.frames.exposure import Exposure, exposure
from srop_core.frames.spots import Window
from srop_core.hardware.contract import Controls, FailedFrame, Frame, Source
from srop_core.optics.pupil import Bench
from srop_core.settings import Optics, Setup, SetupArrays
from srop_core.threads import release_freed

REOPEN_S = 0.5, 3.0  # the first wait and the longest: opening a camera is not cheap
BACKLOG_BYTES = 2**27
PEAK_AIM, PEAK_RANGE = 0.6, (0.3, 0.85)  # of the full scale: where automatic exposure puts it, and leaves it alone
SATURATED_STEP, MOST_STEP = 0.4, 5.0  # factors of the exposure
LONGEST_MS = 100.0  # so that the read-outs keep up with a hand
EXPOSING_S = 1.5  # for which a solve waits for the automatic exposure
FLOODED_SHARE = 0.05  # of the pixels: so many saturated ones are not hot ones
BLOCKED_SHARE = 0.1  # of the spot's peak: less is only stray light
_WHOLE_PX = 4096  # a crop that cuts nothing
_GLANCE_PX = 128


class Feed:
    """Opens its source again after a loss, with the settings that were `requested` of it."""

    requested, is_open = Controls(), False
    last: Frame | None = None  # the newest that was used, while it still holds
    heard_s = skipped_s = _exposed_s = -math.inf  # of the last frame, the last that skipped some, and the last setting

    def __init__(self, source: Source, stopping: Event, tell: Callable[[str], object]) -> None:
        self.source, self._stopping, self._tell = source, stopping, tell
        self.backlog: deque[Frame] = deque()  # what came during a full solve

    def open(self) -> None:
        try:
            self.source.open()
            if self.requested != Controls():
                self.source.adjust(self.requested)
        except BaseException:
            self.source.close()
            raise
        self.is_open, self.heard_s = True, monotonic()

    def close(self) -> None:
        self.is_open = False
        self.forget()
        self.source.close()
        release_freed()

    def forget(self) -> None:
        """The frames so far no longer tell of the bench."""
        self.last = None
        self.backlog.clear()

    def read(self, timeout_s: float) -> Frame | None:
        """Raises FailedFrame for a lost frame; any other InputError or OSError has closed the source."""
        try:
            if not self.is_open:
                if self._stopping.wait(np.clip(0.2 * (monotonic() - self.heard_s), *REOPEN_S)):
                    return None
                self.open()
            frame = self.source.read(timeout_s)
        except (InputError, OSError) as error:
            if not isinstance(error, FailedFrame):
                self.close()
            raise
        if frame:
            self.heard_s = monotonic()
            self.skipped_s = self.heard_s if frame.skipped else self.skipped_s
        return frame

    def keep(self, frame: Frame) -> None:
        """In the backlog, which loses every other frame when it is full."""
        self.backlog.append(frame)
        if len(self.backlog) * frame.counts_adu.nbytes > BACKLOG_BYTES:
            self.backlog = deque([*self.backlog][::-2][::-1])

    def adjust(self, request: Controls) -> None:
        """At once, or as soon as the source is back."""
        self.forget()
        try:
            if self.is_open:
                self.source.adjust(request)
            self.requested = self.requested.updated(request)
        except InputError as error:
            self._tell(str(error))
        self._exposed_s = monotonic()

    def expose(self, frame: Frame, meter: Exposure) -> bool:
        """Suits the exposure to this frame's spot. Returns whether it has changed."""
        exposure_ms, (least_ms, most_ms) = self.source.controls.exposure_ms, self.source.exposure_range_ms
        if not exposure_ms or frame.taken_s < self._exposed_s or PEAK_RANGE[0] <= meter.peak_fraction <= PEAK_RANGE[1]:
            return False
        factor = SATURATED_STEP if meter.saturated_px else PEAK_AIM / max(meter.peak_fraction, PEAK_AIM / MOST_STEP)
        wanted_ms = min(max(float(f"{exposure_ms * factor:.2g}"), least_ms), most_ms, max(LONGEST_MS, exposure_ms))
        if math.isclose(wanted_ms, exposure_ms, rel_tol=0.1):
            return False
        self.adjust(Controls(wanted_ms))
        changed = self.source.controls.exposure_ms != exposure_ms
        # A frame may be under way. A camera that kept its exposure is not asked again at once.
        self._exposed_s += 2e-3 * exposure_ms if changed else EXPOSING_S
        return changed


class SpotMonitor:
    """Reads the exposure `meter` in the `window` of the last solve, or else wherever the frame has its spot."""

    meter: Exposure
    window: Window | None = None
    trusted_peak: float | None = None  # of the last trusted frame, over the full scale
    looked_s = -math.inf

    def __init__(self, setup: Setup, full_scale_adu: float | None) -> None:
        if setup.is_beam:  # which may have any size, so the whole frame is looked at
            setup = Setup(optics=Optics(sampling=4), camera=replace(setup.camera, crop_px=_WHOLE_PX, spot_px=None))
        self._bench = Bench(setup, SetupArrays())
        saturation_adu = setup.camera.saturation_adu or full_scale_adu
        camera = replace(setup.camera, saturation_adu=saturation_adu, axis_px=None, spot_px=None, crop_px=_WHOLE_PX)
        self._for_crops = replace(setup, camera=camera)

    def look(self, frame: Array, lit: bool = False) -> bool:
        """Whether there is a spot, unless that is known. A solver would search noise for a long time."""
        self.looked_s = monotonic()
        if self.window and frame[self.window].size and self._shows_spot(frame[self.window], lit):
            return True
        self.window = None
        return self._shows_spot(frame[cropped(frame[None], self._bench).window], lit)

    @property
    def dimmed(self) -> bool:
        """Whether only stray light is left of the last trusted frame, or else of the first that was asked about."""
        if self.trusted_peak is None:
            self.trusted_peak = self.meter.peak_fraction
        return self.meter.peak_fraction < BLOCKED_SHARE * self.trusted_peak

    def _shows_spot(self, crop: Array, lit: bool) -> bool:
        self.meter = meter = exposure(crop, self._for_crops)
        if meter.saturated_px and not self._for_crops.camera.saturation_adu:  # so that the next peak is read against it
            self._for_crops = self._for_crops.changed(camera={"saturation_adu": float(np.nanmax(crop))})
        if lit or meter.saturated_px > FLOODED_SHARE * crop.size:
            return True
        sampling = self._bench.geometry.sampling
        for step in dict.fromkeys((1 + min(crop.shape) // _GLANCE_PX, 1)):  # a few pixels show a bright spot sooner
            signal, _, noise_adu = signal_of(crop[::step, ::step], sampling)
            if clear_cells(signal, noise_adu, sampling):
                return True
        return False
