"""However lanes are grouped, each takes the same steps."""

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcal
from benchmarks import large_problems
from jaxcal._optimize.levenberg_marquardt import LevenbergMarquardt
from jaxcal._optimize.method import Limits
from jaxcal._search import problem as problems
from jaxcal._search.drivers import Compiled

from ..common import BOUNDS, X, Y, decay


@jax.jit
def finished(driver, problem, starts, steps):
    method = LevenbergMarquardt()
    lanes = jax.vmap(lambda at, most: method.init(problem, at, Limits(most)))(starts, steps)
    return driver.run(method, problem, lanes)


@pytest.mark.parametrize("driver", [Compiled(1), Compiled(3), Compiled(steps_per_test=2)], ids=str)
def test_packs_and_rarer_tests_change_no_lane(driver):
    problem = jaxcal.calibrate(decay, X, Y, BOUNDS)._record.problem()
    starts = np.random.default_rng(0).uniform(*problem.box, (7, 2))
    steps = np.array([3, 0, 5, 1, 0, 4, 2], np.int32)
    found, together = (finished(one, problem, starts, steps) for one in (driver, Compiled()))
    np.testing.assert_array_equal(found.steps, steps)
    np.testing.assert_allclose(found.point, together.point, rtol=1e-9)


def test_replicates_in_turn_are_those_side_by_side(monkeypatch):
    fit = jaxcal.calibrate(decay, X, Y, BOUNDS)
    together = jaxcal.bootstrap(fit, 40).theta
    monkeypatch.setattr(problems, "_HEAVY", 0)
    for name, values in jaxcal.bootstrap(fit, 40).theta.items():
        np.testing.assert_allclose(values, together[name], rtol=1e-9)


@pytest.mark.slow
def test_a_heavy_fit_is_scipys_and_its_replicates_have_its_errors():
    simulator, x, y, bounds, _ = large_problems.spectrum(12, 180)
    fit = jaxcal.calibrate(simulator, x, y, bounds, starts=4, discrepancy=None)
    assert fit._record.problem().is_heavy
    exact = least_squares(lambda theta: simulator(x, theta, np) - y, bounds.mean(axis=1))
    np.testing.assert_allclose(fit.theta, exact.x, rtol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)) * 2 * exact.cost / (180 - 36))
    np.testing.assert_allclose(jaxcal.bootstrap(fit, 1000).theta.std(axis=0), errors, rtol=0.15)


@pytest.mark.slow
def test_replicates_that_will_not_converge_are_foreseen(monkeypatch):
    simulator, x, y, _, init = large_problems.network()
    with pytest.warns(jaxcal.CalibrationWarning, match="did not converge"):
        fit = jaxcal.calibrate(simulator, x, y, init=init, discrepancy=None, check=False)
    monkeypatch.delattr("jaxcal._bootstrap.scheme.Scheme.run")  # the warning must come first
    with pytest.raises(jaxcal.CalibrationWarning, match="replicates will be slow"):
        jaxcal.bootstrap(fit, 100)
