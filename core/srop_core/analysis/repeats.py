"""The mean and the spread of several measurements, gathered one at a time in memory that does not grow."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from srop_core.analysis.adjust import adjusted, unadjusted
from srop_core.analysis.defects import inspected
from srop_core.analysis.figures import fit_zernike, without_terms
from srop_core.analysis.limits import gaps
from srop_core.analysis.part import in_regions, places_mm
from srop_core.analysis.verdict import level_of
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.optics.geometry import Geometry, refuse_beam
from srop_core.optics.grid import Grid, wrap
from srop_core.result import Coverage, LeftOut, Reason, Result, terms_of
from srop_core.settings import SetupArrays

REASON_CODE = "repeats"
_MOST_NAMED = 5  # in the sentence; `left_out` has all


class _Moments:
    """Welford's running mean and variance."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, values: Array | float) -> None:
        self.count += 1
        step = values - self.mean
        self.mean = self.mean + step / self.count
        self._squares = self._squares + step * (values - self.mean)

    @property
    def variance(self) -> Array:
        return self._squares / max(self.count - 1, 1)


class Repeats:
    """`add` each result, or `leave_out` a measurement that gave none; `result` may be asked at any time."""

    def __init__(self) -> None:
        self.seen = 0
        self._left_out: list[LeftOut] = []
        self._phase, self._shape, self._terms, self._products, self._amplitude = (_Moments() for _ in range(5))
        self._local, self._limit_nm, self._errors, self._sigmas = (_Moments() for _ in range(4))
        self._best: Result | None = None  # its frames and findings stand for all
        self._worst: Result | None = None
        self._untrusted: Result | None = None
        self._coverage: Coverage | None = None
        self._gaps: dict[Reason, None] = {}  # those that no coverage holds, each once
        self._seconds, self._verified = 0.0, True

    def leave_out(self, why: str, name: str = "", number: int | None = None) -> None:
        """Counts a measurement that gave no result."""
        number = self.seen if number is None else number
        self._left_out.append(LeftOut(number, name or f"repeat {number}", why))
        self.seen += 1

    def add(self, result: Result, name: str = "", number: int | None = None) -> None:
        """A result with a bad verdict is left out. Raises InputError for one of another map size or wavelength."""
        refuse_beam(result.setup, "be averaged over repeats")
        result = unadjusted(result)
        self._seconds += result.seconds
        if result.verdict == "bad":
            self._untrusted = self._untrusted or result
            why = next((reason.text for reason in result.reasons if reason.level == "bad"), "Its verdict is bad.")
            return self.leave_out(why, name, number)
        best, worst, phase = self._best or result, self._worst or result, result.absolute_rad.astype(float)
        if _scales(result) != _scales(best):
            raise InputError("The repeats differ in wavelength, diameter or map size: choose results of one setup.")
        grid = Grid.of(result.setup.pupil.diameter_px)
        if result.wrapped and self._phase.count:  # each pixel on the turn nearest to the mean so far
            turned = np.exp(1j * (phase - self._phase.mean))
            phase = self._phase.mean + np.angle(turned * np.nansum(turned).conjugate())
        self._phase.add(phase)
        self._shape.add(without_terms(phase, grid, (1, 2, 3, 4), sine=Geometry.of(result.setup).rim_sine))
        self._terms.add(terms := fit_zernike(phase, grid, result.setup.solver.last_noll))
        self._products.add(np.outer(terms[4:], terms[4:]))
        if own := result.coverage:
            self._coverage = own.worse(self._coverage or own)
        self._gaps |= dict.fromkeys(gaps(replace(result, coverage=own and Coverage())))
        self._amplitude.add(result.amplitude)
        self._errors.add(math.nan if result.own_error_rad is None else result.own_error_rad**2)
        self._sigmas.add(np.array(result.sigmas_rad, float) ** 2)
        if result.defect_rad is not None and result.detection_limit_nm is not None:
            self._local.add(result.defect_rad)
            self._limit_nm.add(result.detection_limit_nm)
        self._best, self._worst = min(best, result, key=_error_rad), max(worst, result, key=_error_rad)
        self._verified &= result.sign_verified
        self.seen += 1

    def result(self, arrays: SetupArrays | None = None) -> Result:
        """The mean, analysed as its setup says. If no repeat is trusted, the first of them with its bad verdict."""
        left_out = tuple(sorted(self._left_out, key=lambda one: one.number))
        mean = self._mean(self._best, self._worst) if self._best and self._worst else self._untrusted
        if mean is None:
            raise InputError(f"No repeat could be solved. {left_out[0].why}" if left_out else "There are no repeats.")
        if left_out:
            names = ", ".join(one.name for one in left_out[:_MOST_NAMED]) + ", …" * (len(left_out) > _MOST_NAMED)
            text = f"{len(left_out)} of {self.seen} repeats could not be trusted, and are left out: {names}."
            mean = replace(mean, reasons=(*mean.reasons, Reason(REASON_CODE, "good", text)))
        mean = replace(mean, left_out=left_out, seconds=self._seconds)
        return adjusted(mean, arrays, mean.setup.analysis.remove_noll)

    def _mean(self, best: Result, worst: Result) -> Result:
        count = self._phase.count
        if count == 1:
            return best
        spread = np.sqrt(self._shape.variance).astype(np.float32)
        scatter_rad = math.sqrt(np.nanmean(self._shape.variance))
        # What the repeats have in common does not average out, and they cannot show how much of their error that is.
        pattern = self._systematic()
        lasting = (count - 2) / count  # of a variance: that about the mean, less the share that the mean's error has
        systematic_rad = scatter_rad * math.sqrt(pattern.sum() / max(self._terms.variance[4:].sum(), 1e-30))
        error_rad = math.sqrt(self._errors.mean + scatter_rad**2 / count + lasting * systematic_rad**2)
        sigmas = np.sqrt(self._sigmas.mean + self._terms.variance / count + lasting * np.pad(pattern, (4, 0)))
        verdict = level_of(error_rad) if math.isfinite(error_rad) else worst.verdict
        if verdict == worst.verdict:
            reasons = worst.reasons
        elif verdict == best.verdict == "good":
            reasons = best.reasons
        else:
            text = f"The repeats scatter by {scatter_rad:.2g} rad. Shield the beam from draughts, or take more of them."
            if lasting and systematic_rad**2 > scatter_rad**2 / 2:
                text = (
                    f"The repeats differ by {systematic_rad:.2g} rad in one pattern, which no mean removes. Take them "
                    "all of one part, on one side of focus, and let the bench settle."
                )
            scattered = Reason(REASON_CODE, verdict, text, worst.quantified)
            reasons = (scattered, *(one for one in best.reasons if one.level == "good"))
        phase = (wrap(self._phase.mean) if best.wrapped else self._phase.mean).astype(np.float32)
        mean = replace(
            best,
            verdict=verdict,
            reasons=tuple(dict.fromkeys(reasons) | self._gaps),
            sign_verified=self._verified,
            absolute_rad=phase,
            amplitude=self._amplitude.mean.astype(np.float32),
            own_error_rad=error_rad if math.isfinite(error_rad) else None,
            zernike=terms_of(sigmas),
            coverage=self._coverage,
            repeats=count,
            repeatability_rad=scatter_rad,
            spread_rad=spread,
        )
        return self._with_defects(mean) if self._local.count else mean

    def _systematic(self) -> Array:
        """By how much the first principal component exceeds the second, as variances of Noll 5 and up.

        Noise and air spread over many terms, and average out. A drift, two parts or the two sides of focus do not.
        """
        mean, count = self._terms.mean[4:], self._terms.count
        values, vectors = np.linalg.eigh((self._products.mean - np.outer(mean, mean)) * count / (count - 1))
        return max(values[-1] - values[-2], 0) * vectors[:, -1] ** 2

    def _with_defects(self, mean: Result) -> Result:
        """Phase defects are found anew in the mean; dust is that of the best repeat."""
        local, limit_nm = self._local.mean.astype(np.float32), float(self._limit_nm.mean)
        dust = [one for one in mean.defects if one.kind == "opaque"]
        discs = [(one.x_mm, one.y_mm, one.length_mm + 2 * mean.pitch_mm) for one in dust]
        lit = np.isfinite(local) & ~in_regions(discs, *places_mm(mean.setup))
        found = inspected(mean.setup, lit, local, np.zeros_like(local), limit_nm / mean.nm_per_rad).defects
        return replace(mean, defect_rad=local, detection_limit_nm=limit_nm, defects=(*found, *dust))


def mean_of(results: Iterable[Result], arrays: SetupArrays | None = None) -> Result:
    """Of the maps as they were measured, less the calibration's reference."""
    repeats = Repeats()
    for result in results:
        repeats.add(result)
    return repeats.result(arrays)


def _error_rad(result: Result) -> float:
    return math.inf if result.own_error_rad is None else result.own_error_rad


def _scales(result: Result) -> tuple[float, ...]:
    setup = result.setup
    return setup.optics.wavelength_nm, setup.pupil.diameter_px, setup.pupil.span_mm, setup.solver.last_noll
