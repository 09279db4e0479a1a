"""Which Zernike terms the data support, and how well each is known."""

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.solvers.likelihood.fit import EXPLAINED, Fit
from srop_core.solvers.likelihood.smooth import inverse

_SUPPORTED = 3.0  # standard errors, for a Zernike term
_MISCALIBRATED = 2.0  # and for a fault of the bench


def select_terms(fit: Fit, most: int | None) -> tuple[Mask, Array]:
    """Drops the weakest unknown of a full fit, again and again, and moves the rest as the linearised fit would.

    Sets `fit.x`. Returns the unknowns that stay free, and the standard errors of the terms. Focus always stays, and
    does not count towards `most`. Faults of the bench that the data do not show go too: they only add noise.
    """
    layout = fit.model.layout
    free, count = layout.free(), layout.phase.stop
    places = np.flatnonzero(free)
    full_x, covariance = fit.x[free], inverse(fit.precision(free))
    x, full_variance = full_x.copy(), abs(covariance.diagonal()[:count])
    needed = np.where(places < count, _SUPPORTED, _MISCALIBRATED) ** 2
    # Doubt about a bench that the model does not fit well is no reason to trust its data sheet.
    kept = (places > 0) & (places < (layout.shared if fit.tempering < EXPLAINED else count))
    while kept.any():
        strengths = np.where(kept, x**2 / (needed * abs(covariance.diagonal()) + 1e-300), np.inf)
        weakest = int(strengths.argmin())
        if strengths[weakest] >= 1:
            if most is None or kept[:count].sum() <= most:
                break
            weakest = int(strengths[:count].argmin())
        column = covariance[:, weakest] / covariance[weakest, weakest]
        x -= column * x[weakest]
        covariance = covariance - np.outer(column, covariance[weakest])
        kept[weakest] = free[places[weakest]] = False
    fit.x = fit.x.copy()
    fit.x[places] = x * free[places]
    # What was dropped may be small rather than zero, so the bars also lean towards the full fit's.
    moved = (x - full_x)[:count] ** 2
    variance = 0.65 * abs(covariance.diagonal()[:count]) + 0.35 * full_variance + moved / 2
    return free, np.sqrt(np.where(free[:count], variance, full_variance + moved / 3))
