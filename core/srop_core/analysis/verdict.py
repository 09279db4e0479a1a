"""The stated error, the verdict that follows from it, and the likeliest cause when that is not good."""

import math

from srop_core.analysis.causes import DOUBTFUL_RAD, Case, Cause, causes, root_of_misfit
from srop_core.result import Reason, Verdict

GOOD_RAD, USABLE_RAD = 0.08, 0.25  # the greatest errors of a good and of a doubtful map
UNKNOWN_RAD = math.pi / math.sqrt(3)  # of a phase about which nothing is known
_SYMPTOMS = {"misfit", "aperture", "illumination", "rough", "uncertain", "ambiguous", "blur", "fall_off", "unresolved"}
# Where one of these is a fair share of the error, it is the reason why the vaguer ones are large.
_TELLING = ("spot_cut", "saturated", "black_clipped", "aperture", "fall_off", "blur")
_STALE = {"misfit", "ambiguous", "illumination", "aperture", "fall_off", "blur"}  # how a changed bench looks
_FAIR_SHARE = 0.4  # of the largest cause


def level_of(error_rad: float) -> Verdict:
    """The verdict on a map with this RMS error."""
    return "good" if error_rad <= GOOD_RAD else "doubtful" if error_rad <= USABLE_RAD else "bad"


def judge(case: Case, converged: bool) -> tuple[float, tuple[Reason, ...], str]:
    """The map's expected RMS error, the reasons for its verdict, and the largest cause with its cure."""
    if not case.solution.scene and case.symptoms.lacks_spot():
        text = "No spot stands out of the noise. Unblock the beam, or expose for much longer."
        return UNKNOWN_RAD, (Reason("no_spot", "bad", text),), ""
    budget, reasons = causes(case), []
    if not converged:
        text = "The solver had not settled when it stopped. Let it finish, or raise the iteration limit."
        budget.append(Cause("no_convergence", DOUBTFUL_RAD, text, guessed=True))
    error_rad = min(UNKNOWN_RAD, math.hypot(*(cause.rad for cause in budget)))  # also for NaN
    largest = max(budget, key=lambda cause: cause.rad)
    if (verdict := level_of(error_rad)) != "good":
        named = _likeliest(case, budget, largest)
        quantified = named.quantified and all(cause.quantified for cause in budget if cause.rad)
        reasons.append(Reason(named.code, verdict, named.text, quantified))
        if not converged and named.code != "no_convergence":
            reasons.append(Reason("no_convergence", "doubtful", budget[-1].text))
    told = {reason.code for reason in reasons}
    # Beside a named cause, a note with a cure of its own would be a second hint.
    remarks = (cause for cause in budget if cause.remark and cause.code not in told and not (told and cause.rad))
    reasons += [Reason(cause.code, "good", cause.text) for cause in remarks]
    reasons += [Reason(code, "good", text) for code, text in case.measurement.notes]
    if not case.sign_verified:
        what = "defocus" if any(case.setup.diversity.defocus) else "known phase"
        text = f"The sign of the {what} is as declared; if it is wrong, so are the even terms. Check it once a bench."
        reasons.append(Reason("sign_unverified", "good", text))
    return error_rad, tuple(reasons), largest.text


def _likeliest(case: Case, budget: list[Cause], largest: Cause) -> Cause:
    """The one cause that is named."""
    spot, fair = not case.solution.scene, [cause for cause in budget if cause.rad >= _FAIR_SHARE * largest.rad]
    if spot and largest.code in _SYMPTOMS and (root := root_of_misfit(case)):
        return root
    if root := next((cause for cause in budget if cause.root), None):
        return root
    if spot and case.calibration and any(cause.code in _STALE for cause in fair):
        text = f"The frames no longer fit the calibration of {case.calibration.date[:10]}. Calibrate again."
        return Cause("calibration", largest.rad, text)
    return next((cause for code in _TELLING for cause in fair if cause.code == code), largest)
