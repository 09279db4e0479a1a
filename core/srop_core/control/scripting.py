"""`acquire`, `correct` and `restore_correction`, as scripts call them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from srop_core.control.acquisition import acquisition
from srop_core.control.correction import USUAL_ROUNDS, Correction, Goal, Pattern, Target
from srop_core.control.loop import correction
from srop_core.control.stored import restoration
from srop_core.hardware.choose import Wiring
from srop_core.hardware.driver import ending_signals
from srop_core.hardware.guard import GuardedBench
from srop_core.io.atomic import PathLike
from srop_core.io.calibration import load_arrays
from srop_core.result import Result
from srop_core.settings import Setup
from srop_core.settings.setup import checked_setup

Tell = Callable[[str], object] | None


def acquire(
    devices: object,
    setup: Setup,
    *,
    planes: int | None = None,
    stay: bool = False,
    calibrate: PathLike | None = None,
    by_hand: Tell = None,
    reach_um: float | None = None,
    timeout_s: float | None = None,
    rising: str | None = None,
    tell: Tell = None,
) -> Result:
    """Set the exposure, find the focus, take `planes` frames through it, and return their result.

    `devices` is what `srop acquire --devices` takes, or an object with the names of a devices file. The stage goes back
    to where it was, or with `stay` to best focus. `by_hand`, such as `input`, is called with each move to make by
    hand. `calibrate` names the bench calibration to make of the frames. `tell` gets a sentence for each step.
    `rising`, "away" or "towards", says where a Micro-Manager stage takes the camera as its position rises; it is kept.
    """
    with _bench(Wiring(devices, by_hand, None, reach_um, timeout_s, rising), setup, tell) as bench:
        return acquisition(bench, planes, stay, calibrate).result


def correct(
    devices: object,
    setup: Setup,
    *,
    calibration: PathLike | None = None,
    recalibrate: bool = False,
    target: Target = None,
    corrector: str | None = None,
    grating_px: tuple[float, float] | None = None,
    pattern: Pattern = None,
    rounds: int = USUAL_ROUNDS,
    keep_running: bool = False,
    interval_s: float = 0.0,
    stay: bool = False,
    slm_screen: int | None = None,
    slm_10_bit: bool = False,
    reach_um: float | None = None,
    timeout_s: float | None = None,
    rising: str | None = None,
    tell: Tell = None,
) -> Correction:
    """Flatten the wavefront with the bench's SLM or mirror, or bring it to `target`, and leave the best state on it.

    The file `calibration` is used if it exists, and written otherwise. With `keep_running`, Ctrl+C returns.
    """
    goal = Goal(
        calibration, recalibrate, corrector, target, grating_px, pattern, rounds, keep_running, interval_s, stay
    )
    with _bench(Wiring(devices, None, slm_screen, reach_um, timeout_s, rising, None, slm_10_bit), setup, tell) as bench:
        outcome = correction(bench, goal)
    if outcome.ending == "stopped" and not keep_running:
        raise KeyboardInterrupt
    return outcome


def restore_correction(
    devices: PathLike, setup: Setup, *, slm_screen: int | None = None, slm_10_bit: bool = False
) -> str:
    """Put the last correction of these devices back on them, without measuring. Returns a sentence that says which."""
    with _bench(Wiring(devices, slm_screen=slm_screen, slm_10_bit=slm_10_bit), setup, None) as bench:
        return restoration(bench)


@contextmanager
def _bench(wiring: Wiring, setup: Setup, tell: Tell) -> Iterator[GuardedBench]:
    with ending_signals(pass_on=True):
        yield (bench := GuardedBench(wiring, checked_setup(setup), load_arrays(setup), tell))
    if bench.unparked:
        warnings.warn(bench.state, stacklevel=4)
