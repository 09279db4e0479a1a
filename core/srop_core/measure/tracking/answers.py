"""A tracked frame's answer. Its figures cost microseconds; its whole `Result` is made when it is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from srop_core.analysis.adjust import adjusted, unadjusted
from srop_core.analysis.figures import levelled
from srop_core.analysis.limits import checks
from srop_core.analysis.verdict import level_of
from srop_core.arrays import Array
from srop_core.frames.spots import Window
from srop_core.measure.tracking.fast_fit import Followed
from srop_core.optics import zernike
from srop_core.optics.geometry import rad_per_unit
from srop_core.optics.pupil import Bench
from srop_core.result import Coverage, Fitted, Reason, Result, Verdict, terms_of

SIDE_CODE = "side_of_focus"


@dataclass(frozen=True, eq=False)
class Tracked:
    """The figures are those of `result`."""

    verdict: Verdict
    terms_rad: Array  # Noll 1 on
    rms_rad: float
    pv_rad: float
    strehl: float
    spot_px: tuple[float, float] | None  # its row and column, from a method that fits them
    crop: Window  # of the last full solve
    seconds: float
    make_result: Callable[[], Result]
    wrapped: bool = False

    @classmethod
    def of(cls, result: Result) -> "Tracked":
        """The answer of a full solve."""
        terms, spot_px = np.array([one.rad for one in result.zernike]), result.spot_px
        (top, left), (rows, columns) = result.origin_px, result.measured_adu.shape[1:]
        figures, crop = (result.rms_rad, result.pv_rad, result.strehl), np.s_[top : top + rows, left : left + columns]
        return cls(result.verdict, terms, *figures, spot_px, crop, result.seconds, lambda: result, result.wrapped)

    @cached_property
    def result(self) -> Result:
        return self.make_result()

    def in_doubt(self, text: str) -> "Tracked":
        """With the side of focus unknown, which leaves whole radians open."""

        def make_result() -> Result:
            result = replace(self.result, verdict="bad", reasons=(Reason(SIDE_CODE, "bad", text), *self.result.reasons))
            return replace(result, checks=checks(result))

        return replace(self, verdict="bad", make_result=make_result)


class TermResponse:
    """What each term of the fit, from Noll 2 on, does to the listed terms and to the map that the figures are of.

    A reference and every key of [analysis] act linearly, so one trial of each term holds for all later frames.
    """

    def __init__(self, result: Result, bench: Bench) -> None:
        self._result, self._bench = result, bench
        self.shapes = zernike.basis(bench.setup.solver.last_noll, bench.grid)[1:].copy()
        self.shapes[:2] *= bench.setup.camera.axis_px is not None  # without an axis, a map has no tilt

    def analysed(self, bare: Result) -> Result:
        """A result with its figures renewed from its `absolute_rad`."""
        return adjusted(bare, self._bench.arrays, bare.setup.analysis.remove_noll)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        """For the terms, and for the levelled map's pixels."""
        flat = self._result.absolute_rad * 0
        trials = [self.analysed(replace(self._result, absolute_rad=flat + shape)) for shape in (0, *self.shapes)]
        terms, maps = np.array([Tracked.of(one).terms_rad for one in trials]), np.array([*map(_levelled, trials)])
        return terms[1:] - terms[0], maps[1:] - maps[0]


class Baseline:
    """A full solve, whose verdict and error the frames after it inherit. `phase_rad` is the fast fit's first map."""

    def __init__(self, result: Result, phase_rad: Array, response: TermResponse, rad_per_px: Array) -> None:
        phase_rad = np.where(np.isfinite(result.absolute_rad), phase_rad, np.nan).astype(np.float32)
        self._response, self._px_per_rad = response, np.linalg.inv(rad_per_px)
        self._bare = replace(unadjusted(result), absolute_rad=phase_rad, sparsity=None)
        self._result = result = response.analysed(self._bare)
        self._first, self._map_rad = Tracked.of(result), _levelled(result)
        amplitude = result.amplitude[np.isfinite(result.phase_rad)]
        self._weight = amplitude / amplitude.sum()

    def tracked(self, followed: Followed, seconds: float) -> Tracked | None:
        """None if the frame's larger error would change the verdict, whose reasons only a full solve can give."""
        first, result, change_rad = self._first, self._result, followed.change_rad
        ratio = math.hypot(followed.error_ratio, followed.noise_rad / (result.own_error_rad or math.inf))
        if any(level_of(ratio * rad) != level_of(rad) for rad in (result.error_rad or 0, result.own_error_rad or 0)):
            return None
        of_terms, of_map = self._response.matrices
        phase = self._map_rad + change_rad.astype(np.float32) @ of_map
        strehl = float(self._weight @ np.cos(phase)) ** 2 + float(self._weight @ np.sin(phase)) ** 2
        assert first.spot_px
        down_px, right_px = (change_rad[:2] @ self._px_per_rad).tolist()
        spot_px = first.spot_px[0] + down_px, first.spot_px[1] + right_px
        return Tracked(
            first.verdict,
            first.terms_rad + change_rad @ of_terms,
            math.sqrt(float(phase @ phase) / len(phase) + result.scatter_rad**2),
            float(phase.max() - phase.min()),
            min(strehl, 1) * math.exp(-(result.scatter_rad**2)),
            spot_px,
            first.crop,
            seconds,
            partial(self._whole, followed, ratio, spot_px, seconds),
        )

    def _whole(self, followed: Followed, ratio: float, spot_px: tuple[float, float], seconds: float) -> Result:
        bare, setup = self._bare, self._bare.setup
        coverage, binning = bare.coverage or Coverage(), len(followed.counts_adu) // len(followed.model_adu)
        fitted, diversity = {one.key: one for one in bare.fitted}, setup.diversity
        defocus = fitted[key := diversity.defocus_key]
        travel = math.sqrt(3) * float(followed.change_rad[2]) / rad_per_unit(setup)
        unit, flux_e = f" {diversity.defocus_unit}", fitted["flux_e"].value * followed.flux_ratio
        fitted[key] = Fitted.of(key, "The defocus", defocus.value + travel, defocus.declared, unit)
        fitted |= {one.key: one for one in Fitted.of_spot(spot_px, flux_e)}
        moved = replace(
            bare,
            iterations=followed.steps,
            seconds=seconds,
            absolute_rad=bare.absolute_rad + np.tensordot(followed.change_rad.astype("f4"), self._response.shapes, 1),
            own_error_rad=bare.own_error_rad and bare.own_error_rad * ratio,
            zernike=terms_of(sigma and sigma * ratio for sigma in bare.sigmas_rad),
            coverage=replace(coverage, stray_rad=math.hypot(coverage.stray_rad, followed.unexplained_rad)),
            fitted=tuple(fitted.values()),
            measured_adu=followed.counts_adu[None],
            model_adu=followed.model_adu.repeat(binning, 0).repeat(binning, 1)[None],
            used=followed.used[None],
            origin_px=followed.origin_px,
            chi_squared=followed.chi_squared,
        )
        return self._response.analysed(moved)


def _levelled(result: Result) -> Array:
    return levelled(result.phase_rad, result.term_grid)[np.isfinite(result.phase_rad)].astype(np.float32)
