"""Learning what a knob does, and noticing when it no longer does it."""

import math

from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.measure.live.reading import Reading
from srop_core.result import Result
from srop_core.settings import Setup

LEAST_SIGMAS = 5.0  # of a turn's effect over its error
NEGLIGIBLE = 0.005  # of a knob's aberration: smaller terms are not listed
WATCHED_RAD = 0.4  # the change of the wavefront that is compared with the knobs
STRANGE_SHARE = 0.15  # of that, which no turns can make, beyond the knobs' own error


def teach_knob(setup: Setup, name: str, turns: float, before: Reading | Result, after: Reading | Result) -> Setup:
    """The setup with what this knob does, from the wavefronts before and after it alone was turned by `turns`.

    Its error is that of the two maps. Raises InputError if they are not trusted, or hardly differ.
    """
    return setup.changed(knobs={name: learnt_knob(name, turns, before, after)})


def learnt_knob(name: str, turns: float, before: Reading | Result, after: Reading | Result) -> dict[str, float]:
    """Its entry in [knobs]."""
    if not (turns and math.isfinite(turns)):
        raise InputError(f"The knob is said to have made {turns:g} turns: give how far it was turned.")
    results = [one.result if isinstance(one, Reading) else one for one in (before, after)]
    if any(result.verdict == "bad" or result.wrapped for result in results):
        raise InputError("The wavefront is not trusted, so nothing was learnt: get the spot tracked first.")
    first, second = (
        one.terms_rad if isinstance(one, Reading) else {term.noll: term.rad for term in one.zernike}
        for one in (before, after)
    )
    change = {noll: second[noll] - first[noll] for noll in first.keys() & second.keys() - {1}}
    error_rad = math.hypot(*(result.error_rad or 0 for result in results))
    if math.hypot(*change.values()) < LEAST_SIGMAS * error_rad:
        raise InputError(f"The wavefront has hardly changed, so nothing was learnt of {name}: turn it further.")
    least_rad = max(NEGLIGIBLE * math.hypot(*(rad for noll, rad in change.items() if noll > 3)), error_rad / 4)
    effect = {str(noll): float(f"{rad / turns:.4g}") for noll, rad in sorted(change.items()) if abs(rad) > least_rad}
    return effect | {"error": float(f"{error_rad / abs(turns):.2g}")}


class KnobWatch:
    """`warning` tells of a change outside the span of the knobs' effects, and of a knob that may be reversed."""

    def __init__(self) -> None:
        self.warning, self._suspect = "", ""
        self._from_rad: Array | None = None

    def see(self, reading: Reading) -> None:
        """Compares the change since the last comparison, once it is large enough."""
        knobs, before = reading.knobs, self._from_rad
        if knobs is None or reading.verdict == "bad":
            self._from_rad = None
            return
        now = knobs.vector(reading.terms_rad)
        self._from_rad = now if before is None else before
        if before is None or knobs.size_rad(now - before) < WATCHED_RAD:
            return
        change = now - before
        (name, strange, alone), self._from_rad = knobs.explain(change), now
        doubt = STRANGE_SHARE + 2 * knobs.relative_error + 3 * (reading.result.error_rad or 0) / knobs.size_rad(change)
        was, left = (knobs.advice(dict(zip(knobs.nolls, one, strict=True))).turns[name] for one in (before, now))
        if strange > doubt:
            self.warning = f"No taught knob makes the last change. If {name} was turned, teach it again."
            self._suspect = name
        elif alone < doubt and left * was > was**2:
            self.warning = f"{name} has moved against its arrow. If you followed that, teach it again."
            self._suspect = name
        elif name == self._suspect:
            self.warning = ""
