"""What a solve or a calibration has fitted that deserves a look, and the settings that it offers to correct."""

from collections.abc import Mapping
from typing import NamedTuple

from srop_core.errors import InputError
from srop_core.optics.geometry import Geometry, rad_per_unit
from srop_core.optics.held import changed_optics
from srop_core.result import Fitted, Result
from srop_core.settings import METHODS, Setup
from srop_core.settings.setup import Calibration
from srop_gui.widgets.notation import format_error, format_number

SURPRISE = 0.015  # the share by which a fitted value must differ from the declared one
_LEAST_FOCUS_RAD = 0.15
_SCALES = {"f_number": "f/", "na": "NA ", "sampling": "sampling "}
_DEFOCUS = ("defocus_um", "defocus_rad")
_RATIOS = ("travel_ratio", "known_phase_ratio")
# Every fit has these. Anything else is there because the frames asked for it.
_ROUTINE = ("spot_", "flux_e", "gain_", "dark_noise", "background_", "blur_px")
_LIGHT = ("edge_intensity", "edge_intensity_ratio")
_LEAST_LIGHT = 0.1
_TABLES = {"obscuration": "pupil", "bandwidth_nm": "optics", "diameter_um": "source", "seeing": "source"}
_TOGETHER = {"vanes": ("vane_width", "vane_angle_deg"), "vortex_charge": ("vortex_x_mm", "vortex_y_mm")}
_CHANGING = (*_DEFOCUS, "seeing")  # the rest belongs to the bench, and so to its calibration
# How the keys begin that each property of a calibration accounts for.
_KEPT = {
    "scale": tuple(_SCALES),
    "travel": ("travel_ratio",),
    "emitter": ("diameter_um", "source_px"),
    "band": ("bandwidth_nm",),
    "polarisation": ("polarisation",),
    "secondfocus": ("second_focus",),
    "ghost": ("ghost",),
}


class Offer(NamedTuple):
    """A change of settings that one click makes."""

    label: str
    tables: Mapping[str, Mapping[str, object]]  # for `Setup.changed`


class Finding(NamedTuple):
    """A fitted value in words. One that is `notable` differs from what was declared."""

    text: str
    notable: bool
    offers: list[Offer]


def findings(result: Result, setup: Setup | None, calibration: Calibration | None = None) -> list[Finding]:
    """`setup` is the present one, with the defocus of all frames; None if the result is no longer of it.

    What the `calibration` that the solve held knew already is not notable.
    """
    known = tuple(
        start for kept in (calibration.properties if calibration else ()) for start in _KEPT.get(kept.name, ())
    )
    by_key = {one.key: one for one in result.fitted}
    joined = {key for keys in _TOGETHER.values() for key in keys}
    settled = not any(reason.code in ("no_spot", "no_convergence") for reason in result.reasons)
    found = []
    for one in (one for one in result.fitted if one.key not in joined):
        group = [one, *(by_key[key] for key in _TOGETHER.get(one.key, ()) if key in by_key)]
        text, offers = " ".join(part.text for part in group), []
        notable = _is_notable(one, result) and not one.key.startswith(known)
        if one.key == "vortex_charge" and (place := vortex_mm(result)):
            text = f"{one.text[:-1]}, at x = {place[0]:+.3g} mm, y = {place[1]:+.3g} mm."
        if setup and settled and notable and (one.key in _CHANGING or not result.calibrated_on):
            offers = [offer for offer in _offers(group, setup) if _is_change(offer, setup)]
        if setup and setup.diversity.position_um and settled and one.key == "focus_at_um":
            distances_um = [_rounded(reading - one.value, 5) for reading in setup.diversity.defocus]
            (key,) = result.setup.optics.cone_keys
            value = by_key[key].value if key in by_key else getattr(result.setup.optics, key)
            cone = {} if setup.optics.cone_keys else {key: _rounded(value, 4)}
            places = {"position_um": None, "defocus_um": distances_um}
            offers = [
                Offer(
                    "Keep both for this bench" if cone else "Keep it for this bench",
                    {"optics": cone, "diversity": places},
                )
            ]
        found.append(Finding(text, notable, offers))
    return found


def vortex_mm(result: Result) -> tuple[float, float] | None:
    """Its x and y from the pupil's centre, if one was found."""
    values = {one.key: one.value for one in result.fitted}
    return (values["vortex_x_mm"], values["vortex_y_mm"]) if "vortex_x_mm" in values else None


def _is_notable(one: Fitted, result: Result) -> bool:
    declared = 1.0 if one.key in _RATIOS else one.declared
    if declared is None:
        return not one.key.startswith(_ROUTINE + _LIGHT)
    least = _LEAST_FOCUS_RAD / abs(rad_per_unit(result.setup)) if one.key in _DEFOCUS else 0.0
    return abs(one.value - declared) > max(SURPRISE * abs(declared), least, _LEAST_LIGHT * (one.key in _LIGHT))


def _offers(group: list[Fitted], setup: Setup) -> list[Offer]:
    one = group[0]
    if one.key in _SCALES and one.declared:
        value = _rounded(one.value, 4)
        offers = [Offer(f"Use {_SCALES[one.key]}{format_number(value)}", {"optics": {one.key: value}})]
        if one.key != "sampling" and setup.optics.pixel_um:  # an image's scale cannot tell which of the two is wrong
            larger = one.declared / one.value if one.key == "na" else one.value / one.declared
            pixel_um = _rounded(setup.optics.pixel_um / larger, 4)
            offers.append(Offer(f"Use {format_number(pixel_um)} µm pixels", {"optics": {"pixel_um": pixel_um}}))
        return offers
    if one.key in _DEFOCUS:
        shift, given = _rounded(one.value - (one.declared or 0), 3), getattr(setup.diversity, one.key) or (0.0,)
        values = [round(value + shift, 9) for value in given]
        return [Offer("Use it" if len(values) == 1 else "Shift all frames", {"diversity": {one.key: values}})]
    if one.key == "vanes":
        vanes = {part.key: _rounded(part.value, 3) for part in group} | {"vanes": round(one.value)}
        return [Offer("Use them", {"pupil": vanes})]
    return [Offer("Use it", {_TABLES[one.key]: {one.key: _rounded(one.value, 3)}})] if one.key in _TABLES else []


def _is_change(offer: Offer, setup: Setup) -> bool:
    """False too for what the setup would refuse, such as an NA above the index."""
    try:
        Geometry.of(changed := setup.changed(**offer.tables))
    except InputError:
        return False
    return changed != setup


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def taken_on(calibration: Calibration) -> str:
    """Its date and time, to the minute."""
    return calibration.date[:16].replace("T", " ")


def calibration_status(calibration: Calibration, setup: Setup) -> tuple[str, str]:
    """Whether a solve with this setup would hold the calibration: a sentence and its level."""
    try:
        changed = changed_optics(calibration, setup)
    except InputError:  # the optics panel says why
        changed = ["beam"]
    lead = f"The calibration of {taken_on(calibration)}"
    if changed:
        cure = "Put the setting back, or calibrate again."
        return f"{lead} is not used: it is of another {' and '.join(changed)}. {cure}", "doubtful"
    if not METHODS[setup.solver.method].fits_bench:
        return (
            f"{lead} is not used: {setup.solver.method} takes the setup at its word. Choose the method Automatic.",
            "doubtful",
        )
    return f"{lead} is in use: {calibration.verdict}, ± {format_error(calibration.error_rad)} rad.", calibration.verdict
