"""Whether a map can be trusted."""

from typing import NamedTuple

from srop_core.frames.measurement import Measurement
from srop_core.optics.pupil import Bench
from srop_core.result import Reason, Verdict
from srop_core.solvers.contract import Solution


class Judgement(NamedTuple):
    verdict: Verdict
    reasons: tuple[Reason, ...]
    chi_squared: float


def judge(bench: Bench, measurement: Measurement, solution: Solution, converged: bool) -> Judgement:
    variance = measurement.variance_adu2(solution.model_adu - measurement.background_adu[:, None, None])
    chi_squared = float(((solution.model_adu - measurement.counts_adu) ** 2 / variance)[measurement.usable].mean())
    reasons = []
    if not converged:
        reasons.append(Reason("no_convergence", "doubtful", "The solver stopped early: raise the iteration limit."))
    if chi_squared > 2:
        reasons.append(Reason("misfit", "bad", "The model does not match the frame: check the setup."))
    levels = {reason.level for reason in reasons}
    verdict: Verdict = "bad" if "bad" in levels else "doubtful" if "doubtful" in levels else "good"
    return Judgement(verdict, tuple(reasons), chi_squared)
