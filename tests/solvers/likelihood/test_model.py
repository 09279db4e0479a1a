"""The hand-written derivatives, against finite differences."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from srop_core.frames.prepare import prepare
from srop_core.optics.pupil import Bench
from srop_core.settings import Calibration
from srop_core.solvers.contract import Problem
from srop_core.solvers.likelihood.estimator import Estimator
from srop_core.solvers.likelihood.minimise import descend
from srop_core.solvers.likelihood.penalty import Penalty
from tests.lab import Lab, terms_rad


@pytest.fixture
def fit():
    lab = Lab(declared_rad=(-4, 5), shape=(90, 71), electrons=1e5)
    bench = Bench(lab.setup(optics={"bandwidth_nm": 30}), Calibration())
    estimator = Estimator(Problem(bench, prepare(lab.frames(terms_rad({7: 0.3})), bench)))
    layout, x = estimator.layout, estimator.first_guess()
    layout.slanted = True
    x[: layout.shared] = np.random.default_rng(0).uniform(0.01, 0.03, layout.shared)
    fit = estimator.look(x, 40)
    fit.knee, fit.tempering = 3, 2
    return fit


def slope(fit, name, direction, step=2e-3):
    start, costs = getattr(fit, name), []
    for sign in 1, -1:
        setattr(fit, name, (start + sign * step * direction).astype(start.dtype))
        costs.append(fit.evaluate())
    setattr(fit, name, start)
    return (costs[0] - costs[1]) / (2 * step)


def test_gradients(fit):
    rng, size, layout = np.random.default_rng(1), fit.model.grid.size, fit.model.layout
    fit.local_rad, fit.opacity = rng.normal(0, 0.1, (2, size, size)).astype(np.float32)
    fit.evaluate()
    smooth, local, opacity = fit.gradients(layout.free(wide=True))
    np.testing.assert_allclose([slope(fit, "x", axis) for axis in np.eye(layout.size)], smooth, rtol=0.02, atol=3)
    for name, gradient in ("local_rad", local), ("opacity", opacity):
        direction = gradient / abs(gradient).max()
        assert slope(fit, name, direction) == pytest.approx(np.vdot(gradient, direction), rel=0.01)


def test_jacobian(fit):
    model, x = fit.model, fit.x.copy()
    x[model.layout.slant] = 0  # the rows of the other unknowns leave the slant out
    index = model.layout.of_frame(1)
    rows = model.jacobian(model.forward(x), 1, np.ones(len(index), bool))
    for row, unknown in zip(rows, index, strict=True):
        size = 1 if model.layout.shading.start <= unknown < model.layout.shared else 2e-3  # the background is linear
        step = size * np.eye(len(x))[unknown]
        change = (model.forward(x + step).signal_adu - model.forward(x - step).signal_adu)[1].ravel() / (2 * size)
        assert np.linalg.norm(row - change) < 0.02 * np.linalg.norm(change), unknown


def test_the_penaltys_gradient():
    penalty, (values, direction) = Penalty(2, 1, 0.05, 0.5), np.random.default_rng(0).normal(0, 0.3, (2, 9, 9))
    change = (penalty(values + 1e-6 * direction)[0] - penalty(values - 1e-6 * direction)[0]) / 2e-6
    assert change == pytest.approx(np.vdot(penalty(values)[1], direction), rel=1e-5)


def test_the_minimiser_finds_rosenbrocks_minimum():
    *_, (point, done) = descend(lambda x: (rosen(x), lambda: rosen_der(x)), np.zeros(4), 300, 1e-12, lambda _: 1)
    assert done
    np.testing.assert_allclose(point, 1, atol=1e-4)
