"""The [knobs] table: what one turn of each adjustment does to the wavefront."""

from collections.abc import Mapping
from typing import NamedTuple

from srop_core.errors import InputError
from srop_core.settings.schema import Spec, Terms, checked_number, checked_terms

MOST_KNOBS = 24
_MOST_LETTERS = 40
_EFFECT = Spec("terms", "Effect", "What one turn adds.", "rad", low=-1e6, high=1e6)
_ERROR = Spec("number", "Error", "Of the effect, RMS.", "rad", low=0, high=1e6)
_FORM = "write a line for each, such as tip = { 5 = 0.8, 7 = 0.3 }"


class Knob(NamedTuple):
    """One column of the sensitivity matrix: the Noll terms that one turn adds, and their error, in rad RMS."""

    name: str
    terms_rad: Terms
    error_rad: float = 0.0

    def to_dict(self) -> dict[str, float]:
        """As in the setup file."""
        error = {"error": self.error_rad} if self.error_rad else {}
        return {str(noll): rad for noll, rad in self.terms_rad} | error


def knobs_of(table: object, earlier: tuple[Knob, ...] = ()) -> tuple[Knob, ...]:
    """The earlier knobs with those of a table checked and put in. None removes one."""
    if not isinstance(table, Mapping):
        raise InputError(f"knobs must be a table: under [knobs], {_FORM}.")
    knobs = {knob.name: knob for knob in earlier}
    for name, values in table.items():
        if values is None:
            knobs.pop(name, None)
            continue
        if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= _MOST_LETTERS):
            raise InputError(f"A knob is named {name!r:.60}: give it a name of 1 to {_MOST_LETTERS} characters.")
        if not isinstance(values, Mapping):
            raise InputError(f"The knob {name} is {values!r:.60}: {_FORM}.")
        terms = dict(values)
        try:
            error_rad = checked_number("error", terms.pop("error", 0.0), _ERROR)
            knobs[name] = Knob(name, checked_terms("terms", terms, _EFFECT), error_rad)
        except InputError as error:
            raise InputError(f"In the knob {name}, {error}") from None
        if not any(rad for noll, rad in knobs[name].terms_rad if noll > 1):
            raise InputError(f"The knob {name} does nothing to the wavefront: give it a term, or leave it out.")
    if len(knobs) > MOST_KNOBS:
        raise InputError(f"There are {len(knobs)} knobs: keep to {MOST_KNOBS}.")
    return tuple(knobs.values())
