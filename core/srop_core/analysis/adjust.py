"""Taking a reference and chosen terms out of a result, without solving again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srop_core.analysis.figures import fit_zernike, merit, without_terms
from srop_core.arrays import Array
from srop_core.optics import zernike
from srop_core.optics.grid import Grid, resampled
from srop_core.optics.wrapping import wrap
from srop_core.result import Result, Term


def adjusted(result: Result, reference_rad: Array | None = None, remove_noll: Sequence[int] = ()) -> Result:
    """The result with this reference and these terms taken out, in place of whatever was taken out before."""
    grid = Grid.of(result.setup.pupil.diameter_px)
    phase = result.absolute_rad
    if reference_rad is not None:
        phase = phase - resampled(reference_rad, grid, grid)
        phase = wrap(phase) if result.wrapped else phase
    result = replace(result, phase_rad=phase, reference_subtracted=reference_rad is not None)
    return with_terms_removed(result, remove_noll, already=())


def with_terms_removed(result: Result, remove_noll: Sequence[int], already: Sequence[int] | None = None) -> Result:
    """The result with further terms taken out of its present map, and its figures renewed."""
    setup = result.setup
    grid, last_noll = Grid.of(setup.pupil.diameter_px), setup.solver.last_noll
    removed = sorted({*remove_noll, *(setup.analysis.remove_noll if already is None else already)})
    phase = without_terms(result.phase_rad, grid, removed, last_noll).astype(np.float32)
    sigmas = {term.noll: term.sigma_rad for term in result.zernike}
    terms = tuple(
        Term(noll, *zernike.orders(noll), zernike.name(noll), rad, rad * result.nm_per_rad, sigmas.get(noll))
        for noll, rad in enumerate((fit_zernike(phase, grid, last_noll).round(6) + 0.0).tolist(), 1)
    )
    rms, pv, strehl = merit(phase, result.amplitude, grid)
    setup = setup.changed(analysis={"remove_noll": removed})
    return replace(result, setup=setup, phase_rad=phase, zernike=terms, rms_rad=rms, pv_rad=pv, strehl=strehl)
