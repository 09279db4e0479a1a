"""The smooth wavefront and the bench's own unknowns, fitted to the frames as they are."""

from collections.abc import Iterator

import numpy as np

from srop_core.arrays import Array, Mask
from srop_core.solvers.likelihood.estimator import Estimator, Stage
from srop_core.solvers.likelihood.fit import Fit
from srop_core.solvers.likelihood.parameters import BLURRED

KNEE = 3.0


def refine(estimator: Estimator, x: Array, progress: float) -> Iterator[Stage]:
    """From near the answer to the answer, learning on the way how far the model can be trusted."""
    fit, layout = estimator.look(x, estimator.core_half_px), estimator.layout
    fit.knee = KNEE
    fit.evaluate()
    layout.slanted = bool(x[layout.blur.start] > BLURRED or x[layout.slant][0])
    for final in False, False, False, True:
        if final:
            fit.drop_saturated()
        fit.weigh_errors()
        for _ in fit.run(layout.free(), rounds=5 if final else 1, steps=15, tolerance=0.05 if final else 2):
            yield "fitting the wavefront", progress
        if not final:
            settle_slant(fit)
            learn_priors(estimator)
            estimator.renew_gain()
            estimator.reject_hot_pixels()


def settle_slant(fit: Fit) -> None:
    """Stops fitting a slant of the blur that has come out too small to matter."""
    layout = fit.model.layout
    if layout.slanted and abs(fit.x[layout.slant][0]) < max(0.15 * fit.x[layout.blur.start], BLURRED / 4):
        layout.slanted, fit.x = False, fit.x.copy()
        fit.x[layout.slant] = 0


def learn_priors(estimator: Estimator) -> None:
    """Sizes the prior of each Zernike term from the wavefront itself (empirical Bayes, by EM on the linearised fit).

    A wavefront that is flat wherever the data can tell is then believed to be flat where they cannot. Each prior
    has Cauchy tails, so a term that the data demand is not held back.
    """
    fit, layout = estimator.fit, estimator.layout
    free = layout.free()
    terms = slice(1, layout.phase.stop)  # focus keeps its own prior
    shape, prior, precision = estimator.first_sigma[terms] ** 2, fit.prior()[free], fit.precision(free)
    pull, likelihood = precision @ fit.x[free], precision - np.diag(prior)
    for _ in range(8):
        covariance = inverse(likelihood + np.diag(prior))
        power = (covariance @ pull)[terms] ** 2 + covariance.diagonal()[terms]
        prior[terms] = 2 / (power + shape * max(float(np.mean(np.sqrt(power / shape))), 0.1) ** 2)
    fit.sigma[terms] = prior[terms] ** -0.5


def standard_errors(fit: Fit, free: Mask) -> Array:
    """Of all unknowns; 0 for those that are held."""
    sigma = np.zeros(len(free))
    sigma[free] = np.sqrt(abs(inverse(fit.precision(free)).diagonal()))
    return sigma


def inverse(precision: Array) -> Array:
    """Of a matrix whose rows are in very different units."""
    scale = np.outer(*[precision.diagonal() ** -0.5] * 2)
    return np.linalg.inv(precision * scale) * scale
