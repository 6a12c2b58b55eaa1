"""Adaptive solvers, which are searched by differences."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal

from ..common import BOUNDS, GRID, X, Y, decay, decay_fit, scipy_decay, vector, words
from ..odes import solved, thin, thin_start


@functools.cache
def fit():
    return jaxcal.calibrate(solved, X, Y, BOUNDS)


@pytest.mark.slow
def test_the_fit_and_every_replicate_are_the_closed_forms():
    assert "quicker for an adaptive solver" in words(fit().summary()) and fit().converged
    np.testing.assert_allclose(vector(fit().theta), scipy_decay(), rtol=1e-6)
    boot, exact = (jaxcal.bootstrap(one, 600) for one in (fit(), decay_fit()))
    errors = vector(exact.theta).std(axis=1, keepdims=True)
    assert np.abs((vector(boot.theta) - vector(exact.theta)) / errors).max() < 0.02
    np.testing.assert_allclose(boot.band(GRID), exact.band(GRID), atol=1e-3)


def test_a_slope_is_right_a_hair_inside_a_bound():
    problem = fit()._record.problem()
    lower, upper = np.array(problem.box)
    points = np.array([[upper[0] - hair, lower[1] + 1] for hair in (0, 1e-15, 1e-14, 1e-7)])
    values, slopes = jax.jit(jax.vmap(problem.linearise))(points)
    np.testing.assert_allclose(slopes[:, 0], values / points[:, :1], rtol=1e-4)  # linear in size


@pytest.mark.slow
def test_an_implicit_solver_reaches_the_closed_form_too():
    implicit = functools.partial(solved, solver=diffrax.Kvaerno5)
    found = jaxcal.calibrate(implicit, X, Y, BOUNDS, starts=2)
    assert found.converged
    np.testing.assert_allclose(vector(found.theta), scipy_decay(), rtol=1e-6)


@pytest.mark.slow
def test_a_rival_minimum_keeps_its_share_of_the_replicates():
    def closed(x, theta):
        return decay(x, theta | {"rate": theta["root"] ** 2})

    bounds = {"size": (0, 5), "root": (-2, 2)}
    boots = [jaxcal.bootstrap(jaxcal.calibrate(f, X, Y, bounds), 700) for f in (solved, closed)]
    for boot in boots:
        # The pilot, the rest of its block, and the next block.
        for part in np.split(boot.theta["root"], [128, 512]):
            assert np.mean(part > 0) == pytest.approx(0.5, abs=0.15)
        assert np.mean(boot.theta["root"] > 0) == pytest.approx(0.5, abs=0.1)


def thin_fit(simulator, size, rate):
    return jaxcal.calibrate(simulator, X, Y, **thin_start(size, rate))


@pytest.mark.slow
def test_searches_follow_a_thin_curved_valley():
    fit = thin_fit(thin, *scipy_decay() * [1.02, 0.9])
    assert fit.converged and not fit._record.estimate.roughness.is_rough
    np.testing.assert_allclose(fit.theta["size"], scipy_decay()[0], rtol=1e-4)
    boot, exact = jaxcal.bootstrap(fit, 128), jaxcal.bootstrap(decay_fit(), 128)
    assert boot.converged.all()
    assert np.abs(boot.theta["size"] - exact.theta["size"]).max() < 0.1 * exact.theta["size"].std()


@pytest.mark.filterwarnings("ignore::jaxcal.CalibrationWarning")
@pytest.mark.parametrize("steepness", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("derivatives", ["forward", "differences"])
@pytest.mark.slow
def test_a_replicate_in_a_valley_is_right_or_said_not_to_be(derivatives, steepness):
    steepness = np.array([steepness])  # so that all share a program

    def valley(x, theta):
        return decay(x, theta | {"rate": steepness * (theta["lead"] - jnp.exp(theta["size"]))})

    start = thin_start(*scipy_decay(), steepness[0])
    fit = jaxcal.calibrate(valley, X, Y, derivatives=derivatives, **start)
    boot, exact = jaxcal.bootstrap(fit, 128), jaxcal.bootstrap(decay_fit(), 128).theta["size"]
    errors = np.abs(boot.theta["size"] - exact) / exact.std()
    if steepness > 1e6:  # float64 cannot tell this valley from a flat one
        assert "Unidentified" in words(boot.summary()) and np.isinf(fit.standard_errors()["size"])
        return
    assert np.max(errors, where=boot.converged, initial=0) < 0.4
    assert boot.converged.all() or steepness > 1e3


def test_replicates_stuck_at_a_blow_up_are_not_called_converged():
    edge = scipy_decay()[1] + 0.01

    def walled(x, theta):
        return thin(x, theta) + 0 * jnp.log(edge - 1e5 * (theta["lead"] - jnp.exp(theta["size"])))

    fit = thin_fit(walled, *scipy_decay())
    with pytest.warns(jaxcal.CalibrationWarning, match="failed to converge.*too narrow"):
        boot = jaxcal.bootstrap(fit, 128)
    exact = jaxcal.bootstrap(decay_fit(), 128).theta
    errors = np.abs(boot.theta["size"] - exact["size"]) / exact["size"].std()
    assert 20 < boot.converged.sum() < 108 and errors[boot.converged].max() < 0.4


def test_a_solver_that_fails_everywhere():
    with pytest.raises(ValueError, match="NaN or infinite everywhere"):
        jaxcal.calibrate(solved, X, Y, BOUNDS | {"rate": (6, 9)})


@pytest.mark.slow
def test_times_out_of_order_are_not_blamed_on_theta():
    with pytest.raises(ValueError, match=r"refuses the times.*Sort x"):
        jaxcal.calibrate(solved, np.roll(X, 3), Y, BOUNDS, discrepancy=None)
