"""The past of a live run: its recent part in bounded memory, and all of it in a CSV file."""

import csv
import io
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from threading import Lock
from time import monotonic

import numpy as np

from srop_core.analysis.repeats import Repeats
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.hardware.contract import Source
from srop_core.io.atomic import writing
from srop_core.measure.live.knobs import KnobWatch
from srop_core.measure.live.reading import LAST_NOLL, PV, QUANTITIES, RMS, Reading
from srop_core.report.beam import READOUT_COLUMNS, beam_values
from srop_core.report.table import cell
from srop_core.result import Result
from srop_core.settings import SetupArrays

CAPACITY = 2**18  # ten minutes at 400 frames a second
SPECTRUM_S, LEAST_SAMPLES = 4.0, 32  # a spectrum is of so long a time, or of so many readings if that is longer
MOST_LOST_PER_REPEAT = 10  # that are listed: a blocked camera loses frames without end
_OVERSAMPLING = 8  # readings come unevenly, and go to the nearest point of a grid that is so much finer


class Trend:
    """One thread adds, and any may read or clear. Readings with a bad verdict leave a gap."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._times_s, self._taken_s = np.full((2, capacity), 0.0)
        self._figures = np.full((capacity, PV + 1), np.nan, np.float32)
        self._count, self._cleared_s, self._lock = 0, -np.inf, Lock()
        self.best: Reading | None = None  # by RMS, since the Strehl ratio wanders while it is small

    def add(self, reading: Reading) -> None:
        trusted, figures = reading.verdict != "bad", reading.figures
        with self._lock:
            if reading.taken_s < self._cleared_s:  # it was being solved at the time
                return
            place = self._count % len(self._times_s)
            self._times_s[place], self._figures[place] = reading.solved_s, figures if trusted else np.nan
            self._taken_s[place], self._count = reading.taken_s, self._count + 1
            if trusted and (self.best is None or figures[RMS] < self.best.tracked.rms_rad):
                self.best = reading

    def since(self, start_s: float, most: int = 600) -> tuple[Array, Array]:
        """Times and rows of figures from `start_s` on, oldest first, thinned to about `most`."""
        with self._lock:
            capacity = len(self._times_s)
            count = int(np.count_nonzero(self._times_s[: self._count] >= start_s))
            step = max(1, -(-count // most))
            # Thinning by a reading's own number keeps the same points as the plot scrolls.
            first = -(-(self._count - count) // step) * step
            numbers = np.append(np.arange(first, self._count - 1, step), self._count - 1)
            places = numbers[:count] % capacity
            return self._times_s[places], self._figures[places]

    def spectrum(self, name: str) -> tuple[Array, Array]:
        """Frequencies in Hz, and the RMS of a sinusoid at each, of one of `QUANTITIES`; empty while readings are few.

        It is the periodogram under Hann's window, and for a pair of terms the root of the sum of both.
        """
        with self._lock:
            places = np.arange(max(self._count - min(len(self._times_s), 2**14), 0), self._count) % len(self._times_s)
            times_s, values = self._taken_s[places], self._figures[places[:, None], QUANTITIES[name].columns]
        sound = np.isfinite(values[:, 0])
        times_s, values = times_s[sound], values[sound]
        count = max(int(np.count_nonzero(times_s > times_s.max(initial=0) - SPECTRUM_S)), LEAST_SAMPLES)
        times_s, values = times_s[-count:], values[-count:]
        if len(times_s) < LEAST_SAMPLES or not (span_s := np.ptp(times_s)):
            return np.zeros(0), np.zeros(0)
        shares, size = (times_s - times_s.min()) / span_s, _OVERSAMPLING * count
        window, grid = np.sin(np.pi * shares) ** 2, np.zeros((2 * size, values.shape[1]))  # padded, to meet each peak
        np.add.at(grid, np.rint(shares * size).astype(int), window[:, None] * (values - window @ values / window.sum()))
        rms = np.sqrt(2) * np.linalg.norm(np.fft.rfft(grid, axis=0)[1:count], axis=1) / window.sum()
        return np.arange(1, count) / (2 * span_s), rms

    def clear(self) -> None:
        with self._lock:
            self._count, self._cleared_s, self.best = 0, monotonic(), None


COLUMNS = (  # only ever added to at the end: an earlier release's log goes on with the columns that it has
    *("time", "frame", "verdict", "rms_rad", "pv_rad", "strehl"),
    *(f"z{noll}_rad" for noll in range(2, LAST_NOLL + 1)),
    *("wavelength_nm", "method", "reference_subtracted", "averaged", "peak_fraction", "saturated_px", "reasons"),
    *("file", "conformity", "unmet_limits", "error_rad", "rms_error_rad", "strehl_error", "strehl_at_best_focus"),
    *("band_cycles", "focal_shift_um", "pointing_x_urad", "pointing_y_urad", "shape", "calibrated_on"),
    *(f"z{noll}_sigma_rad" for noll in range(4, LAST_NOLL + 1)),
    "at_best_focus",
    *READOUT_COLUMNS,
)


class TrendLog:
    """Each line goes to the system in one write. An earlier log is continued; any other file is left alone."""

    failed = False

    def __init__(self, path: str | Path, source: Source | None = None) -> None:
        self.path, header = Path(path), _line(COLUMNS)
        if source and source.watches(self.path):
            raise InputError(f"The log {self.path} would be taken for a frame: put it outside the watched folder.")
        with writing(self.path):
            self._file = self.path.open("a+b", buffering=0)
            self._file.seek(0)
            start = self._file.read(len(header))
            earlier = (COLUMNS[:count] for count in range(COLUMNS.index("file") + 1, len(COLUMNS) + 1))
            self._columns = next((columns for columns in earlier if (start or header).startswith(_line(columns))), ())
            if not self._columns:
                self.close()
                raise InputError(f"{self.path} is there already and is not a trend log: give another name.")
            self._file.seek(-bool(start), io.SEEK_END)
            self._file.write({b"": header, b"\n": b""}.get(self._file.read(1), b"\r\n"))  # a crash may have cut a line

    def add(self, reading: Reading) -> None:
        result, (x_urad, y_urad) = reading.result, reading.pointing_urad or (None, None)
        values = vars(reading.exposure) | dict.fromkeys(READOUT_COLUMNS) | beam_values(result)
        for term in result.zernike[:LAST_NOLL]:
            values |= {f"z{term.noll}_rad": term.rad, f"z{term.noll}_sigma_rad": term.sigma_rad}
        values |= {
            "time": reading.time.isoformat(timespec="milliseconds"),
            **{"frame": reading.number, "averaged": reading.averaged, "file": reading.name},
            **{"pointing_x_urad": x_urad, "pointing_y_urad": y_urad},
            **{key: int(getattr(result, key)) for key in ("reference_subtracted", "at_best_focus")},
            "wavelength_nm": result.setup.optics.wavelength_nm,
            "reasons": " ".join(reason.code for reason in result.reasons),
            "unmet_limits": " ".join(check.key for check in result.checks if check.outcome != "pass"),
        }
        with writing(self.path):  # the other columns are the result's own
            self._file.write(
                _line(cell(values[key] if key in values else getattr(result, key)) for key in self._columns)
            )

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


class Records:
    """Where a loop's readings go: the trend, the watch on the knobs, the repeats and the log."""

    reading: Reading | None = None  # the newest
    log: TrendLog | None = None
    gathering: tuple[int, int] | None = None  # how many repeats are done, and how many are wanted
    mean: Result | None = None  # of the last repeats that were gathered
    lost_frames = 0  # that were dark, unreadable or unsolvable; each loss of the source counts as one

    def __init__(self, trend: Trend | None, tell: Callable[[str], object]) -> None:
        self.trend, self._tell, self.knob_watch = trend, tell, KnobWatch()

    def _record(self, reading: Reading, arrays: SetupArrays) -> None:
        if self.trend:
            self.trend.add(reading)
        self.knob_watch.see(reading)
        if self.gathering:
            done, wanted = self.gathering[0] + 1, self.gathering[1]
            self._repeats.add(reading.result, reading.name or f"frame {reading.number}")
            self.mean = self._repeats.result(arrays) if done >= wanted else None
            self.gathering = None if done >= wanted else (done, wanted)
        self.reading = reading
        if log := self.log:
            try:
                log.add(reading)
            except InputError as error:
                log.failed = True
                self._replace_log(None)
                self._tell(f"{error} Tracking goes on without the log.")

    def _record_loss(self, why: str) -> None:
        """Among repeats a lost frame is one that is left out, which their mean has to answer for."""
        self.lost_frames += 1
        if self.gathering and self._repeats.seen < MOST_LOST_PER_REPEAT * self.gathering[1]:
            self._repeats.leave_out(why)

    def _record_change(self) -> None:
        """Of the conditions, after which readings no longer compare."""
        self.knob_watch = KnobWatch()
        if self.gathering and self.gathering[0]:
            self._begin_repeats(self.gathering[1])
            self._tell("The conditions changed, so the repeats begin again.")

    def _begin_repeats(self, count: int) -> None:
        self._repeats, self.mean, self.gathering = Repeats(), None, (0, count) if count else None

    def _replace_log(self, log: TrendLog | None) -> None:
        if self.log:
            self.log.close()
        self.log = log


def _line(row: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(row)
    return text.getvalue().encode(errors="replace")
