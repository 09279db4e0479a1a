"""What Live's lines say: of the loop, the part, the exposure and the beam. Each gives the arguments of `Line.say`."""

from collections.abc import Sequence
from time import monotonic

from srop_core.frames.exposure import Exposure
from srop_core.measure.live.loop import LiveLoop
from srop_core.measure.live.reading import EXISTING, Reading
from srop_core.report.beam import readouts
from srop_core.report.wording import alike_text
from srop_core.text import with_error
from srop_gui.pages.live.choices import age_text
from srop_gui.widgets.messages import LEVELS, check_text, gravest_first
from srop_gui.widgets.theme import LEVEL_MARKS

INVITATION = "Choose a source and press Start (F5). The simulated bench needs no hardware."
NOTICE_S = 5.0  # a refusal stays twice as long
MOST_NOTICES = 3  # the line has room for no more
_GRAVEST_FIRST = "bad", "doubtful", "note", "good"
Sentence = tuple[str, str]  # with its level


class LiveNotices(dict[Sentence, tuple[float, bool]]):
    """Each with its time, and whether it waits for a result. One does not replace another."""

    def add(self, text: str, level: str, until_result: bool = False) -> None:
        """With `until_result` it also stays until the next result, since it may be why there is none."""
        self.pop((text, level), None)
        self[text, level] = monotonic(), until_result

    def current(self, solved_s: float) -> list[Sentence]:
        """`solved_s` is when the newest result came."""
        for (text, level), (said_s, waits) in list(self.items()):
            lasts = monotonic() - said_s < NOTICE_S * (1 + (level == "bad")) or (waits and solved_s < said_s)
            if not lasts or len(self) > MOST_NOTICES:
                del self[text, level]
        return list(self)


def status_of(
    loop: LiveLoop | None, reading: Reading | None, stale: bool, notices: Sequence[Sentence]
) -> tuple[str, str, str]:
    """All that holds, the gravest first; its level; and the frame rate or the result's age.

    The warning on a result stays for as long as the result is on show.
    """
    said, rate = list(notices), ""
    tracking = loop and loop.status.state == "tracking"
    if loop and not (reading and tracking):
        said.insert(0, (loop.status.text, "bad" if loop.status.state in ("unsolved", "lost", "refused") else "note"))
    if loop and reading:
        if (verdict := reading.verdict) != "good":
            word = "not trusted" if verdict == "bad" else "doubtful"
            reason = next(reason.text for reason in reading.result.reasons if reason.level == verdict)
            said.append((f"{word.capitalize() if tracking else f'The last result is {word}'}. {reason}", verdict))
        alike = alike_text(advice) if (advice := reading.advice) else ""
        remarks = loop.knob_watch.warning, "Press Find the side." * loop.captures.side.lost, alike
        said += [(text, "doubtful") for text in remarks if text and tracking]
        said = said or [_routine(loop, reading, stale)]
        per_s = reading.frames_per_second
        rate = age_text(reading.age_s) if stale else f"{per_s:.{int(per_s < 10)}f} frames/s" * (reading.number > 0)
    texts, levels = zip(
        *sorted(said or [(INVITATION, "note")], key=lambda one: _GRAVEST_FIRST.index(one[1])), strict=True
    )
    return " ".join(texts), levels[0], rate


def _routine(loop: LiveLoop, reading: Reading, stale: bool) -> Sentence:
    if reading.existing:
        return f"{reading.name}: {EXISTING}", "note"
    result = reading.result
    notes = {
        f"the calibration of {(result.calibrated_on or '')[:10]} is in use": result.calibrated_on,
        "the reference is subtracted": result.reference_subtracted,
        "RMS, PV and Strehl are at best focus": result.at_best_focus,
        "the dark frame is subtracted": loop.captures.dark,
        f"each result is the mean of {reading.averaged} frames": reading.averaged > 1,
        "the source is faster than the solver, so only its newest frame is used": loop.skipping,
        "the sign of the defocus is not verified": not result.sign_verified,
    }
    said = "; ".join(note for note, holds in notes.items() if holds)
    lead = "Waiting for the next result" if stale else f"Tracking {reading.name}".rstrip()
    return f"{lead}: {said}." if said else f"{lead}.", "note" if stale else "good"


def outcome_of(reading: Reading | None, stale: bool) -> tuple[str, str, str]:
    """Each check, the gravest first; the part's level; and its outcome. A pass lapses with age, but no other does."""
    if reading is None or (outcome := reading.result.conformity) is None or (stale and outcome == "pass"):
        return "The part is judged against its limits while results come in.", "note", "Part –"
    checks = (f"{LEVEL_MARKS[LEVELS[one.outcome]]} {check_text(one)}" for one in gravest_first(reading.result))
    text = "The measurement cannot be trusted." if reading.result.verdict == "bad" else ";  ".join(checks)
    return "Last result: " * stale + text, LEVELS[outcome], f"Part {outcome.upper()}"


def exposure_of(exposure: Exposure | None) -> tuple[str, str, str, float]:
    """The peak with the advice; its level; no figure; and the peak's share of the full scale."""
    if exposure is None:
        return "The exposure shows here once frames arrive.", "note", "", 0.0
    share = round(exposure.peak_fraction, 2)
    level = "bad" if exposure.saturated_px else "doubtful" if share < 0.3 else "good"
    return f"Peak {100 * share:.0f} %. {exposure.advice}", level, "", share


def beam_of(reading: Reading | None) -> list[str]:
    """Lines on a trusted reading's pointing and focal shift, or on its laser beam."""
    if reading and reading.result.beam:
        return readouts(reading.result)
    pointing = shift = "–"
    if reading and reading.pointing_urad:
        pointing = "x {:+z.2f}, y {:+z.2f} µrad".format(*reading.pointing_urad)
    if reading and (shift_um := reading.result.focal_shift_um) is not None:
        error_um = reading.result.focal_shift_error_um
        shift = with_error(shift_um, error_um, "µm", 1 if abs(error_um or shift_um) > 1 else 3, "+")
    return [f"Pointing {pointing}", f"Focal shift {shift}", *(readouts(reading.result) if reading else ())]
