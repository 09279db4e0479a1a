"""Units and wavelengths, as files and their titles spell them."""

import math
import re
from collections.abc import Iterable

NM_PER_UNIT = {"m": 1e9, "cm": 1e7, "mm": 1e6, "um": 1e3, "nm": 1.0, "angstrom": 0.1, "pm": 1e-3, "inch": 2.54e7}
RAD_PER_UNIT = {
    "rad": 1.0,
    "mrad": 1e-3,
    "deg": math.tau / 360,
    "waves": math.tau,
    "mwaves": math.tau / 1e3,
    "pi": math.pi,
}
_SPELLINGS = {
    "m": "met(?:er|re)s?",
    "cm": "centimet(?:er|re)s?",
    "mm": "milli[ -]?met(?:er|re)s?",
    "um": "â?[µμ\ufffd]m|.u00b5m|microns?|mi[ck]ro[ -]?met(?:er|re)s?",
    "nm": "nano[ -]?met(?:er|re)s?",
    "pm": "picomet(?:er|re)s?",
    "angstrom": "å|[aå]ngstr[oö]ms?",
    "inch": "inches",
    "rad": "rads|radians?",
    "mrad": "milliradians?",
    "deg": "degrees?",
    "waves": "wave|wvs?|wavelengths?|λ|lambdas?|cycles|2 ?(?:pi|π)",
    "mwaves": "milliwaves?|mλ",
    "pi": "π",
    "fringes": "fringe|fr",  # one wave of path, or half a wave, or whatever the wedge factor says
}
_UNIT = "|".join(f"{unit}|{others}" for unit, others in _SPELLINGS.items())
_WORD = r"(?<![^\W\d_])(?:{})(?![^\W\d_])"
_UNIT_WORD = re.compile(_WORD.format(_UNIT))
_NUMBER = r"\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
# These are ordinary words too, and units only where one is announced.
_PLAIN = re.compile(r"p?m|2? ?(pi|π)|å|wave|wavelengths?|λ|lambda|cycles|fringe|fr")
_ANNOUNCED = re.compile(r"(\bin|units?|\bof)\W*$|[\[(_/] *$|^\W*$")
_MAP = re.compile(_WORD.format("wave ?front|phase|opd|wfe?|path|heights?|sag|surface|map|data|values?|error|z"))
_SUMMARY = re.compile(_WORD.format("rms|p-?v|pvr|peak|valley|min|max|mean|coefficients?|zernike"))
_OTHER_QUANTITY = re.compile(
    _WORD.format(
        "[dx]?[xy]|[xy]?pix(?:els?)?|pitch|spacing|step|size|diameter|radius|width|positions?|coordinates?|lateral|"
        "length|distance|field|angle|axis|wavelength|temperature|lens"
    )
    + r"[\W_]*(?:(?:units?|is|are|in)[\W_]*)*$"
)
_WAVELENGTHS = (
    rf"(?<!in )(?:wave ?len(?:gth)?|wvl|lambda|λ)[ _]*(?:in )?[\[(]?(?P<before>{_UNIT})?[\])]?(?: is| of|[\s:=,;\"])*"
    rf"(?P<value>{_NUMBER}) *(?P<unit>{_WORD.format(_UNIT)})?",
    rf"(?:\bat|@) *(?P<value>{_NUMBER}) *(?P<unit>nm|[uµμ]m)\b",
    rf"(?P<value>{_NUMBER}) *(?P<unit>nm|[uµμ\ufffd]m|microns) (?:at|wavelength|light|laser)\b",
    r"(?:(?<=waves)|(?<=lambda)|(?<=λ)|(?<=wavelengths)|(?<=rad)|(?<=radians)|(?<=wavefront)|(?<=phase)|(?<=laser))"
    r"(?:[\s,:(\[\])]|of)+(?P<value>\d{3,4}(?:[.,]\d+)?) *(?P<unit>nm)\b",
)
_LIGHT_NM = (100, 20_000)
# For a number without its unit, by the nm in one: the ranges do not overlap, nor reach into that of ångströms.
_BARE_RANGES = {1.0: (100, 2000), 1e3: (0.1, 20), 1e6: (1e-4, 0.02), 1e9: (1e-7, 2e-5)}


def unit_of(word: str) -> str | None:
    """The usual spelling of a unit."""
    word = word.strip(" []()").lower()
    return next((unit for unit, others in _SPELLINGS.items() if word == unit or re.fullmatch(others, word)), None)


def um_per(unit: object) -> float:
    """The length of a unit, however it is spelt; 0 if it is none."""
    return NM_PER_UNIT.get(unit_of(str(unit)) or "", 0) / 1e3


def suffixed_unit(name: str) -> str | None:
    """As in opd_nm or "opd (nm)", but not in lens_633_nm."""
    found = re.search(r"[^\W\d_][_ -]+[\[(]?([^\W\d_]+)[\])]?$", name)
    if not found or (_PLAIN.fullmatch(found[1].lower()) and not _MAP.search(name.lower())):
        return None
    return unit_of(found[1])


def stated_units(remarks: Iterable[str]) -> tuple[set[str], set[str]]:
    """The units that the lines give for the values, and those which they only mention, as of an RMS."""
    of_map, bare, mentioned = set[str](), set[str](), set[str]()
    for line in map(str.lower, remarks):
        if keyed := re.match(r"\W*(?:(?:map|data|phase|z)[ _]?)?units?[ \"]*[:=,;\t][\s\"]*([^\s,;\"]+)", line):
            of_map.add(unit_of(keyed[1].rstrip(".")) or keyed[1])
            line = line[keyed.end() :]
        for pattern in _WAVELENGTHS:
            line = re.sub(pattern, ";", line)
        start = 0
        for found in _UNIT_WORD.finditer(line):
            before, after, unit = line[start : found.start()], line[found.end() :], unit_of(found[0]) or ""
            if _PLAIN.fullmatch(found[0]) and not (
                _ANNOUNCED.search(before) and re.match(r" *($|[^\w /]|(of|at) )", after)
            ):
                continue
            start, names_map = found.end(), _MAP.search(before)
            if _SUMMARY.search(before):
                mentioned.add(unit)
            elif re.search(r"\d *$", before) or (unit == "deg" and not names_map):
                # Some other quantity with its value, unless it ends a title such as "data in 0.1 nm".
                other = _OTHER_QUANTITY.search(before.rstrip("0123456789., ")) or re.match(r" +\w", after)
                mentioned |= {unit} if names_map and not other and unit != "deg" else set()
            elif _OTHER_QUANTITY.search(before):
                mentioned |= {unit} if names_map else set()
            elif names_map:
                of_map.add(unit)
            elif not (re.search(r"\w", before) and re.match(r"\W*\d", after)):
                bare.add(unit)
    return of_map or bare, mentioned


def stated_wavelengths_nm(remarks: Iterable[str]) -> set[float]:
    """NaN stands for one whose unit is in doubt."""
    found = set()
    for line in map(str.lower, remarks):
        for match in (match for pattern in _WAVELENGTHS for match in re.finditer(pattern, line)):
            value, named = float(match["value"].replace(",", ".")), match[0].startswith("w")
            if scale := NM_PER_UNIT.get(unit_of(match["unit"] or match.groupdict().get("before") or "") or ""):
                wavelength_nm = value * scale
            else:
                scales = (scale for scale, (low, high) in _BARE_RANGES.items() if low <= value <= high)
                wavelength_nm = value * next(scales, math.nan)
            if value and (named or _LIGHT_NM[0] <= wavelength_nm <= _LIGHT_NM[1]):
                found.add(round(wavelength_nm, 6))
    return found
