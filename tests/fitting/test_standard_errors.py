"""Standard errors without a bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcal
from jaxcal._fitting import covariance as sandwich

from ..common import BOUNDS, X, Y, decay, decay_emulator, decay_fit, slow, vector, words

DESIGN = np.column_stack([np.ones_like(X), X])


def line(x, theta):
    return theta[0] + theta[1] * x


def line_fit(y=Y, x=X):
    return jaxcal.calibrate(line, x, y, init=[0.0, 0.0], discrepancy=None)


def test_a_line_has_the_textbook_covariance_and_interval():
    fit, (theta, squares, *_) = line_fit(), np.linalg.lstsq(DESIGN, Y)
    covariance = squares / 28 * np.linalg.inv(DESIGN.T @ DESIGN)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=1e-6)
    reach = stats.t.ppf(0.95, 28) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.interval(0.9), [theta - reach, theta + reach], rtol=1e-6)
    correlation = covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)))
    assert f"Strongest correlations: {correlation:+.3f}" in words(fit.summary())
    assert "unsafe" not in words(fit.summary())


def test_the_sandwich_has_the_discrepancys_curvature():
    y = 1.2 * np.exp(-4 * X) + 0.5 + np.random.default_rng(1).normal(0, 0.01, 30)
    fit = jaxcal.calibrate(decay, X, y, BOUNDS)

    def outputs(theta):
        return decay(X, dict(zip(BOUNDS, theta, strict=True)))

    theta = vector(fit.theta)
    slopes = jax.jacfwd(outputs)(theta)
    inverse = np.linalg.inv(jax.hessian(lambda t: jnp.sum((outputs(t) - y) ** 2) / 2)(theta))
    expected = fit.noise_sd**2 * inverse @ slopes.T @ slopes @ inverse
    np.testing.assert_allclose(fit.covariance(), expected, rtol=1e-3)
    gauss_newton = fit.noise_sd**2 * np.linalg.inv(slopes.T @ slopes)
    assert expected[1, 1] > 1.2 * gauss_newton[1, 1]


@pytest.mark.filterwarnings("ignore:The residuals are correlated")
@pytest.mark.parametrize(
    ("is_emulated", "options"),
    [
        (False, {}),
        (True, {}),
        slow(False, {"time": X}),
        slow(False, {"groups": np.arange(30) % 10}),
    ],
    ids=["independent", "emulator", "time", "groups"],
)
@pytest.mark.slow
def test_they_are_the_bootstraps(is_emulated, options):
    fit = jaxcal.calibrate(decay_emulator() if is_emulated else decay, X, Y, BOUNDS, **options)
    spread = vector(jaxcal.bootstrap(fit).theta).std(axis=1)
    np.testing.assert_allclose(vector(fit.standard_errors()), spread, rtol=0.15)


def test_they_cost_a_budget_no_calls():
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return theta["size"] * np.exp(-theta["rate"] * x)

    fit = jaxcal.calibrate(jaxcal.black_box(counted), X, Y, BOUNDS, budget=80)
    made, errors = len(calls), vector(fit.standard_errors())
    fit.summary()
    assert len(calls) == made
    np.testing.assert_allclose(errors, vector(decay_fit().standard_errors()), rtol=0.03)


@pytest.mark.slow
def test_a_batch_and_a_gradient_in_the_design():
    ys = np.stack([Y, 2 * Y])
    fits = jax.jit(jax.vmap(line_fit))(ys)
    single = line_fit().standard_errors()
    np.testing.assert_allclose(fits.standard_errors(), [single, 2 * single], rtol=1e-9)

    def ours(x):
        return line_fit(x=x).standard_errors()[1]

    def textbook(x):
        centred = x - x.mean()
        residuals = Y - Y.mean() - centred * (centred @ Y) / (centred @ centred)
        return jnp.sqrt(residuals @ residuals / 28 / (centred @ centred))

    np.testing.assert_allclose(jax.jit(jax.grad(ours))(X), jax.grad(textbook)(X), atol=1e-7)


@pytest.mark.slow
def test_a_batch_has_the_curvature_and_the_flat_directions_of_each_fit():
    def tied(x, theta):
        return theta[0] * theta[1] * jnp.exp(-theta[2] * x)

    def errors(y):
        bounds = [(0.5, 3), (0.5, 3), (0.1, 6)]
        return jaxcal.calibrate(tied, X, y, bounds, starts=2, discrepancy=None).standard_errors()

    ys = np.stack([Y, 1.2 * np.exp(-4 * X) + 0.5])
    together = jax.jit(jax.vmap(errors))(ys)
    assert np.isinf(together[:, :2]).all() and np.isfinite(together[:, 2]).all()
    np.testing.assert_allclose(together, [errors(y) for y in ys], rtol=0.01)


def test_curvature_that_cancels_the_slopes_in_any_direction_is_left_out():
    plain, seen = np.eye(3), np.array([True, True, False])
    for shared, is_kept in [(0.5, True), (0.97, False), (1.5, False)]:
        curvature = np.array([[0, shared, 9], [shared, 0, 9], [9, 9, -9]])
        expected = np.linalg.inv((plain + is_kept * curvature)[:2, :2])
        found = jax.jit(sandwich._inverse)(plain, curvature, seen)
        np.testing.assert_allclose(found, np.pad(expected, (0, 1)), atol=1e-12)


def test_fixed_and_flat_parameters():
    def tied(x, theta):
        return decay(x, {"size": theta["a"] * theta["b"], "rate": theta["rate"]}) + theta["shift"]

    bounds = {"a": (0.5, 3), "b": (0.5, 3), "rate": (0.1, 6), "shift": 0.0}
    errors = jaxcal.calibrate(tied, X, Y, bounds).standard_errors()
    assert errors["shift"] == 0 and errors["a"] == errors["b"] == np.inf
    np.testing.assert_allclose(errors["rate"], decay_fit().standard_errors()["rate"], rtol=0.02)


def test_the_summary_says_when_to_bootstrap():
    def squared(x, theta):
        return decay(x, theta | {"rate": theta["rate"] ** 2})

    cases = {
        "a bound is near for rate": (decay, Y, BOUNDS | {"rate": (0.1, 1.76)}),
        "a rival minimum": (squared, Y, BOUNDS | {"rate": (-2, 2)}),
        "far from quadratic in": (
            decay,
            np.random.default_rng(2).normal(np.exp(-9 * X), 0.35),
            {"size": (-9, 9), "rate": (-50, 90)},
        ),
    }
    for cause, (simulator, y, bounds) in cases.items():
        text = words(jaxcal.calibrate(simulator, X, y, bounds).summary())
        assert cause in text and "unsafe" in text
