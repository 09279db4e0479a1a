"""The live loop. It takes the source's newest frame whenever it is ready for one, so no result comes late."""

import logging
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from functools import partial
from threading import Event
from time import monotonic
from typing import Literal, NamedTuple, Self

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.exposure import Exposure
from srop_core.hardware.contract import Controls, FailedFrame, FailedOldFrame, Frame, Source
from srop_core.measure.live.conditions import Average, Captures, Dark, Pipeline, check
from srop_core.measure.live.feed import EXPOSING_S, Feed
from srop_core.measure.live.reading import Reading
from srop_core.measure.live.trend import Records, Trend, TrendLog
from srop_core.measure.tracking.answers import Tracked
from srop_core.optics.geometry import refuse_beam
from srop_core.settings import Limits, Setup, SetupArrays
from srop_core.threads import one_blas_thread, release_freed

READ_S = 0.1
RATE_S = 2.0
LOOK_S = 0.03  # between two readings of the exposure meter, while the fast fit explains the frames
PATIENCE_S = 0.15  # after which a full solve gives way to a frame that is dark, or that the last fit explains
BEHIND_S = 0.1  # between the frames that are kept while catching up
SILENCE_S = 3.0
RELEASE_S = 5.0
DARK_FRAMES = 8
MOST_AVERAGED = 1000
NO_SPOT = "The frame shows no spot: unblock the beam, or expose for longer. Tracking resumes by itself."
_log = logging.getLogger("srop")


class Status(NamedTuple):
    """`lost`: the source is gone. `unsolved`: frames come, but give no result. `refused`: the setup is impossible."""

    state: Literal["opening", "waiting", "tracking", "dark", "unsolved", "lost", "refused", "stopped"]
    text: str


class Shot(NamedTuple):
    """The newest frame, solved or not, with all that is needed to solve it."""

    counts_adu: Array
    exposure: Exposure
    setup: Setup
    arrays: SetupArrays
    name: str  # of its file, if there was one


class LiveLoop(Records):
    """One thread calls `open`, `step` and `close`. Any other may use the rest, and set the choices.

    `tell` gets a sentence for each event that does not last, such as a failed frame. It is called on the loop's thread.
    """

    # The choices
    averaged, auto_exposure, wants_dark = 1, False, False
    in_full = False  # solve every frame in full, as for a part's acceptance
    shows_existing = True  # solve the file that a watched folder holds at the start
    timeout_s = math.inf  # for which iterating waits for a frame with a spot

    shot: Shot | None = None
    _suited: tuple[Setup, SetupArrays] | None = None
    _pipeline: Pipeline | None = None

    def __init__(
        self,
        source: Source,
        setup: Setup,
        arrays: SetupArrays | None = None,
        *,
        captures: Captures | None = None,
        trend: Trend | None = None,
        tell: Callable[[str], object] = _log.info,
    ) -> None:
        super().__init__(trend, tell)
        self.source, self.captures, self.stopping = source, captures or Captures(), Event()
        self.status = Status("opening", f"Opening {source.name[0].lower()}{source.name[1:]}…")
        self.lit_s = self._released_s = monotonic()  # when a frame last went into an average or a result
        self._wanted = self._given = setup, arrays or SetupArrays()
        self._feed, self._resources = Feed(source, self.stopping, tell), ExitStack()
        self._requests: deque[Callable[[], object]] = deque()
        self._solved_s: deque[float] = deque()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Reading:
        """Raises InputError after `timeout_s` without a spot."""
        asked_s = monotonic()
        while not self.stopping.is_set():
            if reading := self.step():
                return reading
            if monotonic() - max(asked_s, self.lit_s) > self.timeout_s:
                raise InputError(f"No result came in {self.timeout_s:g} s. {self.status.text}")
        self.close()
        raise self.source.ending or StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def skipping(self) -> bool:
        """Whether the source has lately been faster than the solver."""
        return monotonic() - self._feed.skipped_s < SILENCE_S

    @property
    def current(self) -> bool:
        """Whether `reading` still tells of the bench: it is recent, and nothing was lost or changed since."""
        pipeline, tracking = self._pipeline, self.status.state == "tracking" and not self.stopping.is_set()
        unchanged = pipeline and pipeline.has_solved and pipeline.conditions.dark is self.captures.dark
        return bool(self.reading and not self.reading.stale and tracking and unchanged and not self._redefined)

    def set_setup(self, setup: Setup, arrays: SetupArrays | None = None) -> None:
        """Interrupts the solve in progress."""
        self._wanted = setup, arrays or SetupArrays()

    def adjust(self, request: Controls) -> None:
        """Change the camera's settings before its next frame, or as soon as it is back."""
        self._requests.append(partial(self._feed.adjust, request))

    def set_log(self, trend_log: TrendLog | None) -> None:
        """Log to this from the next frame on. The loop closes it when it is replaced, or at the end."""
        self._requests.append(partial(self._replace_log, trend_log))

    def settle_side(self) -> None:
        """Call it, then move the camera away from the lens: how the spot changes tells the side of focus."""
        self._requests.append(self.captures.side.settle)

    def gather(self, count: int) -> None:
        """Take the next `count` results as repeats, and put their mean into `mean`. 0 gives up."""
        if count:
            refuse_beam(self._wanted[0], "be averaged over repeats")
        self._requests.append(partial(self._begin_repeats, count))

    def open(self, request: Controls | None = None) -> Self:
        """Raises InputError for a source or a setup that cannot be used. Later faults only show in `status`."""
        self._take_setup()
        self._feed.requested = request or Controls()
        self._feed.open()
        # The matrices are small, and BLAS threads that spin between them would starve the window and the camera.
        self._resources.enter_context(one_blas_thread)
        self.lit_s, self.status = monotonic(), Status("waiting", f"{self.source.name} is open: waiting for a frame.")
        if self.captures.first_gain is None:
            known = self.source.suited_gain
            self.captures.first_gain = self.source.controls.gain if known is None else known
        return self

    def close(self) -> None:
        self.stopping.set()
        self.captures.side.hide()
        if self._pipeline:
            self._pipeline.tracker.close()
        self._feed.close()
        self.set_log(None)
        self._serve()
        self._resources.close()
        self.status = Status("stopped", "Stopped.")

    def step(self) -> Reading | None:
        """Wait briefly for a frame, and solve it. No fault of the source, the frame or the solver is raised."""
        self._serve()
        if monotonic() - self._released_s > RELEASE_S:  # one large solve leaves holes that the heap would keep
            release_freed()
            self._released_s = monotonic()
        if self._wanted is not self._given:
            try:
                self._take_setup()
            except InputError as error:
                self.status = Status("refused", str(error))
        if self._suited is None:
            self.stopping.wait(READ_S)
            return None
        try:
            frame = self._next_frame()
            return self._use(frame, self._pipeline_for(frame, *self._suited)) if frame else None
        except InputError as error:
            self._lose(Status("unsolved", str(error)))
        except Exception as error:
            text = f"A frame failed inside SROP ({type(error).__name__}: {str(error)[:200]}); trying the next one."
            if self.status.text != text:
                _log.exception("A live frame failed")
            self._lose(Status("unsolved", text))
            self.stopping.wait(READ_S)
        return None

    # Changes

    def _serve(self) -> None:
        while self._requests:
            self._requests.popleft()()

    def _take_setup(self) -> None:
        self._given, self._suited = self._wanted, None
        check(*(suited := self.source.suited(*self._given)), self.captures.scan)
        self._suited = suited
        if self.status.state == "refused":
            self.status = Status("waiting", "Waiting for a frame.")

    @property
    def _redefined(self) -> bool:
        """Whether the figures so far are of another setup or reference."""
        pipeline = self._pipeline
        same = pipeline and pipeline.given is self._wanted and pipeline.conditions.reference is self.captures.reference
        return not same

    def _pipeline_for(self, frame: Frame, setup: Setup, arrays: SetupArrays) -> Pipeline:
        captures, old = self.captures, self._pipeline
        for text in captures.drop_outdated(setup, self.source.controls, frame.counts_adu.shape):
            self._tell(text)
        conditions = captures.conditions(self.source.controls, self.averaged)
        if old and old.given is self._given and old.conditions == conditions and old.side is captures.side:
            return old
        if self.trend and self._redefined:
            self.trend.best = None
        self._pipeline = Pipeline(self._given, conditions, setup, arrays, captures, self.source.full_scale_adu, old)
        self._record_change()
        return self._pipeline

    # Frames

    def _lose(self, status: Status) -> None:
        """A frame gave no result."""
        self.status = status
        self.captures.side.hide()
        self._record_loss(status.text)

    def _read(self, timeout_s: float) -> Frame | None:
        try:
            frame = self._feed.read(timeout_s)
        except FailedFrame as error:
            self._tell(str(error))
            if not isinstance(error, FailedOldFrame):
                self._feed.forget()
                self._lose(Status("waiting", "A frame was lost: waiting for the next."))
            return None
        except (InputError, OSError) as error:
            self._lose(Status("lost", f"{error} Tracking resumes when it is back."))
            if self._pipeline:
                self._pipeline.average = Average()
            return None
        if self.source.ending:
            self.stopping.set()
        silent = timeout_s and self.status.state == "tracking" and monotonic() - self._feed.heard_s > SILENCE_S
        if silent or self.status.state == "lost":
            self.status = Status("waiting", f"{self.source.name} has no new frame: waiting for one.")
        return frame

    def _next_frame(self) -> Frame | None:
        """First it fits what came during a full solve, since a knob may have gone on."""
        feed, pipeline = self._feed, self._pipeline
        while pipeline and len(feed.backlog) > 1:
            older = feed.backlog.popleft()
            if not pipeline.tracker.follow(older.counts_adu, older.taken_s):
                feed.backlog = deque([feed.backlog.pop()])
            elif monotonic() - feed.heard_s > BEHIND_S and len(feed.backlog) > 2:
                self._glance(pipeline)
        frame = self._read(READ_S) or next(iter(feed.backlog), None)
        feed.backlog.clear()
        single = self.averaged == 1 and not self.wants_dark
        if not frame and single and self._redefined:  # a slow source's last frame shows what the change does
            frame = feed.last
        return None if frame and frame.existing and (self.gathering or not (single and self.shows_existing)) else frame

    def _glance(self, pipeline: Pipeline) -> bool:
        """While the solver is busy, shows the newest frame and keeps it. Returns False if it is dark."""
        if not (frame := self._feed.is_open and self._read(0)):
            return True
        self._feed.keep(frame)
        if not (lit := pipeline.monitor.look(frame.counts_adu)):
            self.captures.side.hide()
        self._show(pipeline, frame.counts_adu, frame.name)
        return lit

    def _show(self, pipeline: Pipeline, counts_adu: Array, name: str) -> Shot:
        self.shot = Shot(counts_adu, pipeline.monitor.meter, pipeline.setup, pipeline.arrays, name)
        return self.shot

    def _use(self, frame: Frame, pipeline: Pipeline) -> Reading | None:
        self._feed.last, averaged, monitor = frame, pipeline.conditions.averaged, pipeline.monitor
        pipeline.begin(self.source.controls, dark := self.wants_dark)
        judged = frame.name and pipeline.setup.limits != Limits()  # such a file may be of a new part
        fast = not (self.in_full or self.gathering or judged or dark)
        tracked = pipeline.tracker.follow(frame.counts_adu, frame.taken_s) if fast and averaged == 1 else None
        if not tracked or monotonic() - monitor.looked_s > LOOK_S:
            lit = monitor.look(frame.counts_adu, bool(tracked))
            self._show(pipeline, frame.counts_adu, frame.name)
            if dark:
                self._gather_dark(pipeline, frame, lit and not monitor.dimmed)
            elif not lit:
                pipeline.average = Average()
                self._lose(Status("unsolved", NO_SPOT))
            if dark or not lit:
                return None
            # A dark frame and repeats hold for one exposure only.
            automatic = self.auto_exposure and not self.gathering and pipeline.arrays.dark_adu is None
            exposed = automatic and self._feed.expose(frame, monitor.meter)
            if exposed and not tracked and monotonic() - self.lit_s < EXPOSING_S:
                return None
        (average := pipeline.average).add(frame)
        if average.frames < averaged:
            self.lit_s = monotonic()
            if self.status.state != "tracking":
                self.status = Status("waiting", f"Gathering {averaged} frames to average.")
            return None
        pipeline.average, shot = Average(), self._show(pipeline, average.mean_adu(), frame.name)
        if fast and averaged > 1:
            tracked = pipeline.tracker.follow(shot.counts_adu, frame.taken_s)
        tracked = tracked or self._solve(pipeline, shot, frame.taken_s, gives_way=fast and not frame.name)
        return self._publish(pipeline, frame, average, shot.exposure, tracked) if tracked else None

    def _gather_dark(self, pipeline: Pipeline, frame: Frame, lit: bool) -> None:
        self.captures.side.hide()
        if lit:
            pipeline.average = Average()
            self.status = Status("dark", "Block the beam: the dark frame is taken as soon as the spot is gone.")
            return
        (average := pipeline.average).add(frame)
        wanted = max(DARK_FRAMES, self.averaged)
        self.status = Status("dark", f"Keep the beam blocked: dark frame {average.frames} of {wanted}.")
        if average.frames >= wanted:
            self.captures.dark, self.wants_dark = Dark(average.mean_adu(), self.source.controls), False
            self._tell("The dark frame is captured: unblock the beam.")

    def _solve(self, pipeline: Pipeline, shot: Shot, taken_s: float, gives_way: bool) -> Tracked | None:
        """In full, while the camera's picture goes on. None if it was cut short."""
        if self.status.state == "waiting" and self.reading is None:
            self.status = Status("waiting", "Solving the first frame, which takes longer.")
        tracked, due_s, outdated = None, monotonic() + PATIENCE_S, False

        def interrupted() -> bool:
            return outdated or self._wanted is not self._given or self.stopping.is_set()

        def cancelled() -> bool:
            nonlocal due_s, outdated
            lit, backlog = self._glance(pipeline), self._feed.backlog
            if gives_way and self.reading and backlog and not outdated and monotonic() > due_s:
                outdated = not lit or pipeline.tracker.recognises(backlog[-1].counts_adu)
                due_s = monotonic() + PATIENCE_S
            return interrupted()

        with suppress(CancelledError):
            tracked = pipeline.tracker.solve(shot.counts_adu, cancelled, taken_s)
        if outdated:
            self._lose(Status("waiting", "The beam was disturbed: waiting for the next frame."))
        return None if interrupted() else tracked

    def _publish(self, pipeline: Pipeline, frame: Frame, mean: Average, meter: Exposure, tracked: Tracked) -> Reading:
        self._solved_s.append(now_s := monotonic())
        while len(self._solved_s) > 2 and now_s - self._solved_s[0] > RATE_S:
            self._solved_s.popleft()
        reading = Reading(
            number=self.reading.number + 1 if self.reading else 0,
            time=datetime.now().astimezone() - timedelta(seconds=now_s - frame.taken_s),
            name=frame.name,
            tracked=tracked,
            exposure=meter,
            averaged=mean.frames,
            skipped=mean.skipped,
            frames_per_second=(len(self._solved_s) - 1) / max(now_s - self._solved_s[0], 1e-3),
            taken_s=frame.taken_s,
            solved_s=now_s,
            tilt_rad=pipeline.tilt_rad(tracked),
            knobs=None if tracked.wrapped else pipeline.knobs,
            existing=frame.existing,
        )
        self._feed.heard_s = self.lit_s = now_s
        pipeline.monitor.window = tracked.crop
        if tracked.verdict != "bad":
            pipeline.monitor.trusted_peak = meter.peak_fraction
        self._record(reading, pipeline.arrays)
        self.status, pipeline.has_solved = Status("tracking", "Tracking."), True
        return reading
