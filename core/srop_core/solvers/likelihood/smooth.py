"""The smooth wavefront and the bench's own unknowns, fitted to the frames as they are."""

import math
from collections.abc import Iterator

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.solvers.likelihood.estimator import Estimator, Stage
from srop_core.solvers.likelihood.fit import EXPLAINED, Fit
from srop_core.solvers.likelihood.parameters import BLURRED

KNEE = 3.0
_NEAR = 6.0  # an excess below this is what the search leaves of a model that is right


def refine(estimator: Estimator, x: Array, progress: float) -> Iterator[Stage]:
    """From near the answer to the answer, learning on the way how far the model can be trusted."""
    fit, layout = estimator.look(x, estimator.core_half_px), estimator.layout
    fit.knee = KNEE
    fit.evaluate()
    layout.slanted = bool(x[layout.blur.start] > BLURRED or x[layout.slant][0])
    if fit.correlated_excess(fit.lit()) > _NEAR:
        fit.weigh_errors()
    for _ in range(3):
        for _ in fit.run(layout.free(), rounds=1, steps=15, tolerance=2):
            yield "fitting the wavefront", progress
        learn(estimator)
        if fit.settled and fit.tempering < EXPLAINED:
            break
    fit.drop_saturated()
    for _ in fit.run(layout.free(), rounds=5, steps=15, tolerance=0.1):
        yield "fitting the wavefront", progress


def learn(estimator: Estimator) -> None:
    """Renews, from a fit that is nearly right, all that the fit itself takes as given."""
    fit = estimator.fit
    _settle_slant(fit)
    estimator.renew_gain()
    estimator.reject_hot_pixels()
    fit.weigh_errors()
    _learn_priors(estimator)


def _settle_slant(fit: Fit) -> None:
    """Stops fitting a slant of the blur that has come out too small to matter."""
    layout = fit.model.layout
    if layout.slanted and abs(fit.x[layout.slant][0]) < max(0.15 * fit.x[layout.blur.start], BLURRED / 4):
        layout.slanted, fit.x = False, fit.x.copy()
        fit.x[layout.slant] = 0


def _learn_priors(estimator: Estimator) -> None:
    """Sizes the prior of each Zernike term from the wavefront itself (empirical Bayes, by EM on the linearised fit).

    A wavefront that is flat wherever the data can tell is then believed to be flat where they cannot. Each prior
    has Cauchy tails, so a term that the data demand is not held back.
    """
    fit, layout = estimator.fit, estimator.layout
    free = layout.free()
    terms = slice(1, layout.phase.stop)  # focus keeps its own prior
    shape, prior, precision = estimator.first_sigma[terms] ** 2, fit.prior()[free], fit.precision(free)
    pull, likelihood = precision @ fit.x[free], precision - np.diag(prior)
    for _ in range(5):
        covariance = inverse(likelihood + np.diag(prior))
        power = (covariance @ pull)[terms] ** 2 + covariance.diagonal()[terms]
        prior[terms] = 2 / (power + shape * max(float(np.mean(np.sqrt(power / shape))), 0.1) ** 2)
    fit.sigma[terms] = prior[terms] ** -0.5


def uncertainty(fit: Fit, free: Mask) -> tuple[Array, float]:
    """Standard errors of the terms, and the RMS error that they make over the aperture, without tilt and focus."""
    layout = fit.model.layout
    covariance = inverse(fit.precision(free))[layout.phase, layout.phase]
    overlap = fit.model.overlap
    return np.sqrt(abs(covariance.diagonal())), math.sqrt(abs(np.vdot(covariance[1:, 1:], overlap)))


def inverse(precision: Array) -> Array:
    """Of a matrix whose rows are in very different units."""
    scale = np.outer(*[precision.diagonal() ** -0.5] * 2)
    return np.linalg.inv(precision * scale) * scale
