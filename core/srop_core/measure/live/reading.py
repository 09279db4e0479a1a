"""One solved live frame, and the quantities that can be read from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from time import monotonic

import numpy as np

from srop_core.analysis.limits import checks, decide, obstacle
from srop_core.analysis.part import pointing_urad
from srop_core.analysis.quality import pv_error_rad
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.frames.exposure import Exposure
from srop_core.measure.tracking.answers import Tracked
from srop_core.optics import zernike
from srop_core.optics.alignment import Advice, Sensitivity
from srop_core.result import Conformity, Reason, Result, Verdict
from srop_core.settings import Limits, Setup

LAST_NOLL = 22
FRESH_S = 1.5
EXISTING = "This file was there before the start, so it decides nothing: save a new frame."
# A reading's `figures` are these three, and each Noll term from 2 at its own number.
RMS, STREHL, PV = 0, 1, LAST_NOLL + 1


@dataclass(frozen=True)
class Quantity:
    """A figure to read out. Its `columns` of a reading's figures are Noll numbers, or `RMS`, `STREHL` or `PV`.

    Several are the components of a vector, whose length is the figure.
    """

    label: str
    columns: tuple[int, ...]
    tolerance: float
    limit_key: str = ""  # of [limits], as a `Check` has it; without one it is judged by its own error alone
    unit: str = "rad"

    @property
    def short(self) -> str:
        return self.label.split()[0]

    def of(self, figures: Array) -> Array:
        """Its value in one row of figures, or in each of many."""
        picked = figures[..., self.columns]
        return picked[..., 0] if len(self.columns) == 1 else np.linalg.norm(picked, axis=-1)

    def error_of(self, errors: Array) -> float:
        """From a reading's `errors`; NaN if there is none."""
        return float(np.linalg.norm(errors[list(self.columns)]))

    def within(self, value: float, tolerance: float) -> bool:
        """Takes no account of the error, and so decides nothing."""
        return value >= tolerance if self.columns == (STREHL,) else abs(value) <= tolerance


QUANTITIES = {
    "rms": Quantity("RMS", (RMS,), 0.22, "rms_nm"),
    "strehl": Quantity("Strehl", (STREHL,), 0.95, "strehl", unit=""),
    "pv": Quantity("PV", (PV,), 1.5, "pv_nm"),
    "tilt": Quantity("Tilt", (2, 3), 0.5),
    "focus": Quantity("Focus", (4,), 0.1, "terms_nm.4"),
    "astigmatism": Quantity("Astigmatism", (6, 5), 0.1, "astigmatism_nm"),
    "coma": Quantity("Coma", (8, 7), 0.1, "coma_nm"),
    "trefoil": Quantity("Trefoil", (10, 9), 0.1, "trefoil_nm"),
    "spherical": Quantity("Spherical", (11,), 0.1, "spherical_nm"),
} | {
    f"z{noll}": Quantity(f"Z{noll} {zernike.name(noll)}", (noll,), 0.1, f"terms_nm.{noll}" * (noll > 3))
    for noll in (2, 3, *range(5, LAST_NOLL + 1))
}


def tolerances_of(setup: Setup) -> dict[str, float]:
    """Those of the setup's limits that have a quantity, by its name and in its unit."""
    limits = vars(setup.limits) | {f"terms_nm.{noll}": nm for noll, nm in setup.limits.terms_nm}
    rad_per_nm = math.tau / setup.optics.wavelength_nm
    return {
        name: limit * (rad_per_nm if quantity.unit else 1)
        for name, quantity in QUANTITIES.items()
        if (limit := limits.get(quantity.limit_key)) is not None
    }


def with_tolerances(setup: Setup, tolerances: Mapping[str, float | None]) -> Setup:
    """The setup with these limits, each in its quantity's unit. None takes one away."""
    limits, terms_nm = {}, dict[int, float | None](setup.limits.terms_nm)
    for name, limit in tolerances.items():
        key, _, noll = QUANTITIES[name].limit_key.partition(".")
        if limit is not None and QUANTITIES[name].unit:
            limit = float(f"{limit * setup.optics.wavelength_nm / math.tau:.6g}")
        if noll:
            terms_nm[int(noll)] = limit
        elif key:
            limits[key] = limit
    return setup.changed(limits={**limits, "terms_nm": tuple(pair for pair in terms_nm.items() if pair[1] is not None)})


def outcomes_of(result: Result, tolerances: Mapping[str, float]) -> dict[str, Conformity]:
    """What each quantity's check would say, if its tolerance were among the setup's limits."""
    # Within the range of [limits] at any wavelength.
    allowed = {name: min(tolerance, 1e3 if QUANTITIES[name].unit else 1.0) for name, tolerance in tolerances.items()}
    setup = with_tolerances(replace(result.setup, limits=Limits()), allowed)
    outcomes = {one.key: one.outcome for one in checks(replace(result, setup=setup))}
    return {name: outcomes.get(QUANTITIES[name].limit_key, "undecided") for name in tolerances}


def parse_limit(text: str) -> tuple[str, float]:
    """NAME=VALUE, where NAME is a key of `QUANTITIES`."""
    name, _, value = text.lower().partition("=")
    name = "focus" if name == "z4" else name
    try:
        tolerance = float(value)
    except ValueError:
        tolerance = math.nan
    if name not in QUANTITIES or not 0 <= tolerance < math.inf:
        names = ", ".join(key for key in QUANTITIES if key.isalpha())
        raise InputError(f"The limit {text!r} is not NAME=VALUE: write coma=0.1, say, with {names} or z2 to z22.")
    return name, tolerance


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """One frame's answer. `result` takes a millisecond or two to make; `verdict`, `terms_rad` and `figures` do not.

    `taken_s` and `solved_s` are on the clock of `time.monotonic`.
    """

    number: int  # counts solved frames from 0
    time: datetime
    name: str  # of the file, if there was one
    tracked: Tracked
    exposure: Exposure
    averaged: int
    skipped: int
    frames_per_second: float
    taken_s: float
    solved_s: float
    tilt_rad: tuple[float, float] | None = None  # Noll 2 and 3 from where the spot began, if there is no axis
    knobs: Sensitivity | None = None
    existing: bool = False  # its file was there before the start, so it decides nothing

    @cached_property
    def result(self) -> Result:
        """With the map, the errors and the checks of the limits."""
        result = self.tracked.result
        if not self.existing:
            return result
        undecided = tuple(replace(check, outcome="undecided", remark=EXISTING) for check in result.checks)
        return replace(result, checks=undecided, reasons=(*result.reasons, Reason("existing", "good", EXISTING)))

    @property
    def verdict(self) -> Verdict:
        return self.tracked.verdict

    @property
    def terms_rad(self) -> dict[int, float]:
        """RMS, by Noll number."""
        tilt = dict(enumerate(self.tilt_rad or (), 2))
        return dict(enumerate(self.tracked.terms_rad.tolist(), 1)) | tilt

    @cached_property
    def figures(self) -> Array:
        """RMS, Strehl ratio, Noll 2 to 22, and PV."""
        tracked, terms = self.tracked, self.tracked.terms_rad[1:LAST_NOLL].tolist()
        return np.array([tracked.rms_rad, tracked.strehl, *(self.tilt_rad or terms[:2]), *terms[2:], tracked.pv_rad])

    @cached_property
    def errors(self) -> Array:
        """Those of `figures`; NaN where none is stated. Tilt is known as well as the map is."""
        result = self.result
        sigmas = [result.error_rad] * 2 + [term.sigma_rad for term in result.zernike[3:LAST_NOLL]]
        return np.array([result.rms_error_rad, result.strehl_error, *sigmas, pv_error_rad(result)], float)

    @property
    def pointing_urad(self) -> tuple[float, float] | None:
        """Right and up from the optical axis, or else from where the spot began."""
        return pointing_urad(self.result.setup, *self.tilt_rad) if self.tilt_rad else self.result.pointing_urad

    @property
    def advice(self) -> Advice | None:
        """What to turn; None without knobs, or under a bad verdict."""
        return self.knobs.advice(self.terms_rad) if self.knobs and self.verdict != "bad" else None

    @property
    def moves(self) -> dict[str, float] | None:
        """The turns of each knob that reach the aim."""
        return advice.turns if (advice := self.advice) else None

    @property
    def age_s(self) -> float:
        return monotonic() - self.taken_s

    @property
    def stale(self) -> bool:
        """Whether the next result is overdue, allowing for a slow method."""
        return self.age_s > FRESH_S + 2.5 * self.tracked.seconds

    def outcomes(self, tolerances: Mapping[str, float]) -> dict[str, Conformity]:
        """Of each quantity against its tolerance, by the rule for the setup's limits."""
        if self.existing or not tolerances:
            return dict.fromkeys(tolerances, "undecided")
        outcomes, result = outcomes_of(self.result, tolerances), self.result
        for name in tolerances:
            if not QUANTITIES[name].limit_key and (self.tilt_rad or result.pointing_urad) and not obstacle(result):
                size, error = abs(float(QUANTITIES[name].of(self.figures))), QUANTITIES[name].error_of(self.errors)
                outcomes[name] = decide(size, error, None, tolerances[name])
        return outcomes

    def to_dict(self) -> dict[str, object]:
        """The JSON of `srop retrieve`, and what is known of this frame."""
        return {
            "frame": self.number,
            "time": self.time.isoformat(timespec="milliseconds"),
            "file": self.name or None,
            "averaged": self.averaged,
            "skipped": self.skipped,
            "frames_per_second": round(self.frames_per_second, 3),
            "exposure": {key: getattr(self.exposure, key) for key in ("peak_fraction", "saturated_px", "advice")},
            **self.result.to_dict(),
            "pointing_urad": self.pointing_urad and list(self.pointing_urad),
            "moves": self.moves,
        }
