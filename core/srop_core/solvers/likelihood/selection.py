"""Which Zernike terms the data support, and how well each is known."""

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.solvers.likelihood.fit import Fit
from srop_core.solvers.likelihood.smooth import inverse

_SUPPORTED = 3.0  # standard errors


def select_terms(fit: Fit, most: int | None) -> tuple[Mask, Array]:
    """Drops the weakest term of a full fit, again and again, and moves the rest as the linearised fit would.

    Sets `fit.x`. Returns the unknowns that stay free, and the standard errors of the terms. Focus always stays, and
    does not count towards `most`.
    """
    free, count = fit.model.layout.free(), fit.model.layout.phase.stop
    full_x, covariance = fit.x[free], inverse(fit.precision(free))
    x, full_variance = full_x.copy(), abs(covariance.diagonal()[:count])
    kept = list(range(1, count))
    while kept:
        strengths = x[kept] ** 2 / abs(covariance.diagonal()[kept])
        if strengths.min() >= _SUPPORTED**2 and (most is None or len(kept) <= most):
            break
        weakest = kept.pop(int(strengths.argmin()))
        column = covariance[:, weakest] / covariance[weakest, weakest]
        x -= column * x[weakest]
        covariance = covariance - np.outer(column, covariance[weakest])
    dropped = np.setdiff1d(np.arange(1, count), kept)
    fit.x = fit.x.copy()
    fit.x[free] = x
    fit.x[dropped], free[dropped] = 0, False
    # A dropped term may be small rather than zero, so the bars also cover the step from the full fit.
    moved = (x - full_x)[:count] ** 2
    variance = abs(covariance.diagonal()[:count]) + moved / 2
    variance[dropped] = np.maximum(full_variance, moved / 3)[dropped]
    return free, np.sqrt(variance)
