"""Calls into a vendor's driver, which may fail or never return, and the signals that must leave time to close it."""

import signal
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import cache
from queue import SimpleQueue
from threading import Thread, current_thread, main_thread
from time import monotonic
from types import FrameType
from typing import Generic, TypeVar

from srop_core.errors import InputError
from srop_core.hardware.contract import DeviceFault, driver_message

T = TypeVar("T", covariant=True)
R = TypeVar("R")
OPENING_S = 120.0  # opening may home a stage or cool a sensor
AFTER_HANG_S = 10.0  # a driver that is stuck in one call is seldom free for another
USER_MODULE = "srop_devices"  # the name under which a devices file runs
POLL_S = 0.05  # on Windows, Ctrl+C cannot break a longer wait
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class DriverCall(Generic[T]):
    """A call that was handed to `DriverCalls`. `what` begins a sentence, as in "Moving the stage"."""

    def __init__(self, what: str, function: Callable[[], T], timeout_s: float) -> None:
        self._what, self._function, self._timeout_s = what, function, timeout_s
        self._deadline_s = monotonic() + timeout_s
        self.future: Future[T] = Future()

    def run(self) -> None:
        try:
            self.future.set_result(self._function())
        except BaseException as error:  # drivers share no class of error, and some call sys.exit
            self.future.set_exception(error)

    def ended(self, wait_s: float = POLL_S) -> bool:
        """Whether it has returned or run out of time, after waiting at most `wait_s`."""
        return bool(wait([self.future], wait_s).done) or monotonic() > self._deadline_s

    def result(self, meanwhile: Callable[[], object] = lambda: None) -> T:
        """Waits for the answer. Raises InputError if the call fails or hangs."""
        while not self.ended():
            meanwhile()
        if not self.future.done():
            raise DeviceFault(
                f"{self._what} did not end within {self._timeout_s:.3g} s: check the device's cable and power, "
                "or allow it more time."
            )
        error = self.future.exception()
        if error is None or isinstance(error, InputError | KeyboardInterrupt):
            return self.future.result()
        trace = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in trace if frame.f_globals.get("__name__") == USER_MODULE]
        place = f" at line {lines[-1]} of the devices file" if lines else ""
        raise DeviceFault(
            f"{self._what} failed{place} ({type(error).__name__}: {driver_message(error)}): "
            "check the device and its driver."
        ) from error


@cache
def _driver_queue() -> SimpleQueue[DriverCall[object] | None]:
    """The calls for the driver thread. It outlasts each run, as do the drivers that a devices file has imported."""

    def serve() -> None:
        while call := calls.get():
            call.run()

    calls: SimpleQueue[DriverCall[object] | None] = SimpleQueue()
    Thread(target=serve, name="driver", daemon=True).start()  # a call that hangs must not keep the program alive
    return calls


class DriverCalls:
    """Makes calls in order on the program's one driver thread, since COM and many drivers are bound to a thread.

    With `here`, the drivers belong to the calling thread, which makes the calls itself and cannot give one up.
    """

    def __init__(self, here: bool = False) -> None:
        self.stuck = False  # a call has been given up, and may yet act
        self._here = here
        self._latest: DriverCall[object] | None = None

    def submit(self, what: str, function: Callable[[], R], timeout_s: float) -> DriverCall[R]:
        self._latest = call = DriverCall(what, function, timeout_s)
        (DriverCall.run if self._here else _driver_queue().put)(call)
        return call

    def insist(self, what: str, function: Callable[[], object], timeout_s: float) -> str:
        """Makes the call in spite of Ctrl+C or an earlier one that hangs. Returns what went wrong."""
        self.drain()
        call = self.submit(what, function, min(timeout_s, AFTER_HANG_S) if self.stuck else timeout_s)
        self.drain()
        try:
            call.result()
        except (InputError, KeyboardInterrupt) as error:
            return str(error) or f"{what} was interrupted."
        return ""

    def drain(self) -> None:
        """Waits for the latest call, until its own time limit. If it hangs, another thread takes over."""
        while call := self._latest:
            with suppress(KeyboardInterrupt):  # a second Ctrl+C must not leave a probe on the SLM
                if call.ended():
                    self._latest = None
                    if not call.future.done():
                        _driver_queue().put(None)
                        _driver_queue.cache_clear()
                        self.stuck = True


@contextmanager
def signals_withheld() -> Iterator[None]:
    """Within the block, this thread's requests to handle Ctrl+C or a kill are passed over.

    Many drivers make one. Python refuses it off the main thread, and it would end the program before it has parked.
    """
    install, thread = signal.signal, current_thread()

    def withheld(number: int, handler: Callable[[int, FrameType | None], object] | int | None) -> object:
        passed_over = current_thread() is thread and number in _SIGNALS
        return signal.getsignal(number) if passed_over else install(number, handler)

    vars(signal)["signal"] = withheld
    try:
        yield
    finally:
        vars(signal)["signal"] = install


def _interrupt() -> None:
    raise KeyboardInterrupt


@contextmanager
def ending_signals(end: Callable[[], object] = _interrupt, pass_on: bool = False) -> Iterator[None]:
    """Within the block, Ctrl+C, a plain kill or a closed terminal calls `end`, once, so that none cuts it short.

    A signal that is ignored, as under nohup, or has the program's own handler is left alone. With `pass_on`, one that
    would have ended the process still does so after the block.
    """
    numbers = _SIGNALS if current_thread() is main_thread() else []
    usual = signal.SIG_DFL, signal.default_int_handler
    earlier = {number: handler for number in numbers if (handler := signal.getsignal(number)) in usual}
    received: list[int] = []

    def handle(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            end()

    for number in earlier:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for number in received:
            if pass_on and earlier[number] is signal.SIG_DFL:
                signal.raise_signal(number)
