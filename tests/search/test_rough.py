"""Simulators whose derivatives mislead, or that fail for some theta."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares

import jaxcal

from .. import roughened
from ..bootstrap.test_bootstrap import resamples
from ..common import BOUNDS, X, Y, decay, scipy_decay, scipy_fit, vector, words
from ..public_data import data_path


def plain(simulator, x, y, bounds, **options):
    return jaxcal.calibrate(simulator, x, y, bounds, discrepancy=None, **options)


@pytest.mark.parametrize("kind", roughened.KINDS)
@pytest.mark.slow
def test_a_roughened_problem_is_right_or_warns(kind):
    name = "rise" if kind in ("rounded output", "failing region") else "peak"
    # Smooth ripples that a fit can feel are the simulator's own shape, with minima of their own.
    amounts = [1e-3, 0.005, 0.02] if kind == "ripples" else [1e-3, 0.02, 0.1, 0.3, 1, 4]
    for seed, amount in enumerate(amounts):
        shift, ratio, said = roughened.compare(name, kind, amount, seed)
        assert said or (shift < 1 / 3 and ratio < 1.5), (amount, shift, ratio)
        assert not said or amount > 0.1, (amount, said)


TIMES = np.arange(50.0)


def reservoir(rain, theta):
    """It starts empty, where the power's slope is infinite."""

    def day(store, inflow):
        outflow = theta[0] * store ** theta[1]
        return jnp.maximum(store + inflow - outflow, 0), outflow

    return jax.lax.scan(day, 0.0, rain)[1]


RAIN = np.random.default_rng(0).gamma(0.5, 4, 50)
FLOW = np.random.default_rng(1).normal(reservoir(RAIN, [0.7, 0.6]), 0.05)
STORE = [(0.1, 1.5), (0.2, 0.95)]


def scipy_reservoir(flow):
    outputs = jax.jit(reservoir)
    return scipy_fit(lambda t: np.asarray(outputs(RAIN, t)) - flow, [0.7, 0.6])


@pytest.mark.slow
def test_nan_derivatives_in_the_fit_its_replicates_and_its_gradient(tmp_path):
    fit = plain(reservoir, RAIN, FLOW, STORE)
    np.testing.assert_allclose(fit.theta, scipy_reservoir(FLOW), rtol=1e-6)
    assert "are NaN, infinite or wrong" in words(fit.summary())
    jaxcal.save(tmp_path / "fit", fit)
    boot = jaxcal.bootstrap(jaxcal.load(tmp_path / "fit", reservoir), 1000)
    jacobian = least_squares(lambda t: reservoir(RAIN, t) - FLOW, fit.theta, max_nfev=1).jac
    errors = fit.noise_sd * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose(np.std(boot.theta, axis=0), errors, rtol=0.1)

    direction = np.sin(TIMES)
    moved = [scipy_reservoir(FLOW + h * direction) for h in (-1e-3, 1e-3)]
    slope = jax.jvp(lambda y: plain(reservoir, RAIN, y, STORE).theta, (FLOW,), (direction,))[1]
    np.testing.assert_allclose(slope, (moved[1] - moved[0]) / 2e-3, rtol=1e-2)


@pytest.mark.slow
def test_nan_derivatives_under_jit_and_vmap():
    def run(y):
        fit = plain(reservoir, RAIN, y, STORE, starts=4)
        return fit.theta, fit.converged, jaxcal.bootstrap(fit, 8, batch_size=8).theta

    flows = np.stack([FLOW, 0.98 * FLOW])
    theta, converged, replicates = jax.jit(jax.vmap(run))(flows)
    assert converged.all()
    np.testing.assert_allclose(theta, [*map(scipy_reservoir, flows)], rtol=1e-6)
    np.testing.assert_allclose(replicates[0], run(FLOW)[2], rtol=1e-5)


def test_a_harmless_nan_keeps_the_fast_path():
    fit = plain(lambda x, t: jnp.sqrt(t[0] * x), X, Y, [(0.1, 9)])
    text = words(fit.summary())
    assert "derivatives by forward mode" in text and text.count("derivatives") == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_threshold_is_the_best_cut(seed):
    def switch(x, theta):
        return jnp.where(x < theta["onset"], theta["rate"] * x, theta["level"])

    generator = np.random.default_rng(seed)
    x = np.sort(generator.uniform(0, 10, 80))
    y = generator.normal(switch(x, {"onset": 6, "rate": 0.1, "level": 1.0}), 0.2)
    fit = plain(switch, x, y, {"onset": (0, 10), "rate": (-1, 1), "level": (-3, 3)})
    losses = [
        y[:k] @ y[:k] - (x[:k] @ y[:k]) ** 2 / (x[:k] @ x[:k]) + np.var(y[k:]) * (80 - k)
        for k in range(1, 80)
    ]
    cut = int(np.argmin(losses))
    assert fit.theta["onset"] == pytest.approx(x[cut : cut + 2].mean())
    assert fit.loss == pytest.approx(min(losses) / 80)
    boot = jaxcal.bootstrap(fit, 200)
    lower, upper = (end["onset"] for end in boot.interval())
    assert upper - lower > 0.9 * (x[cut + 1] - x[cut])
    assert "identified" not in boot.summary()


@pytest.mark.slow
def test_a_whole_number_of_stages():
    def cascade(x, theta):
        return (1 - jnp.exp(-theta["rate"] * x)) ** jnp.floor(theta["stages"])

    x = np.linspace(0.1, 8, 60)
    y = np.random.default_rng(0).normal(cascade(x, {"rate": 0.9, "stages": 7}), 0.01)
    fit = plain(cascade, x, y, {"rate": (0.1, 5), "stages": (1, 30)})
    expected = scipy_fit(lambda t: (1 - np.exp(-t[0] * x)) ** 7 - y, [1.0])
    assert fit.theta["rate"] == pytest.approx(expected[0])
    stages = jaxcal.bootstrap(fit, 400).theta["stages"]
    rates, counts = np.meshgrid(np.linspace(0.7, 1.1, 2001), np.arange(4, 12))
    curves = (1 - np.exp(-rates.reshape(-1, 1) * x)) ** counts.reshape(-1, 1)
    losses = np.sum(curves**2, axis=1) - 2 * resamples(fit, 400, True).y[:, :, 0] @ curves.T
    assert np.mean(np.floor(stages) == counts.ravel()[losses.argmin(axis=1)]) > 0.99
    assert stats.kstest(stages % 1, "uniform").statistic < 0.1
    assert "Unidentified" not in fit.summary()


@pytest.mark.slow
def test_a_monte_carlo_black_box():
    generator = np.random.default_rng(0)

    @jaxcal.black_box
    def sampled(x, theta):
        return generator.normal(theta["size"] * np.exp(-theta["rate"] * x), 0.01)

    boots = [jaxcal.bootstrap(plain(f, X, Y, BOUNDS, starts=4), 100) for f in (sampled, decay)]
    errors = vector(boots[1].theta).std(axis=1)
    assert np.all(np.abs(vector(boots[0].fit.theta) - scipy_decay()) < errors / 3)
    np.testing.assert_allclose(vector(boots[0].theta).std(axis=1), errors, rtol=0.15)
    level = words(boots[0].fit.summary()).split("standard deviation of ")[1].split(",")[0]
    assert float(level) == pytest.approx(0.01, rel=0.2)


def test_a_black_box_that_raises_somewhere_is_avoided():
    @jaxcal.black_box
    def fragile(x, theta):
        if theta["rate"] > 4:
            raise OverflowError("too fast")
        return theta["size"] * np.exp(-theta["rate"] * x)

    message = r"in \d+ of [\d,]+ calls, first at theta = {'size'.*OverflowError\('too fast'\)"
    with pytest.warns(jaxcal.CalibrationWarning, match=message) as caught:
        fit = plain(fragile, X, Y, BOUNDS, starts=4)
    assert len(caught) == 1
    np.testing.assert_allclose(vector(fit.theta), scipy_decay(), rtol=1e-6)


def test_a_solver_that_throws_is_told_to_stop():
    def growth(x, theta):
        term = diffrax.ODETerm(lambda t, u, _: theta[0] * u)
        options = {"saveat": diffrax.SaveAt(ts=x), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 1, 0.01, 1.0, max_steps=9, **options
        ).ys

    with pytest.raises(ValueError, match=r"maximum number of solver steps.*throw=False"):
        plain(growth, X, Y, [(0, 1)], starts=1)


@pytest.mark.slow
def test_a_line_search_ends_on_a_float32_simulator():
    def coarse(x, theta):
        return decay(x, theta).astype("float32")

    fit = plain(coarse, X, Y, BOUNDS, optimizer=optax.lbfgs())
    np.testing.assert_allclose(vector(fit.theta), scipy_decay(), rtol=1e-3)


def test_a_probe_that_beats_the_estimate_is_followed():
    def tilted(x, theta):
        return (theta[0] ** 3 - 3 * theta[0]) * x

    # From the local minimum at -1, the longest probe lands in the other basin.
    fit = plain(tilted, X, 9 * X, [(-3, 4)], init=[-0.9], starts=1)
    assert fit.theta[0] == pytest.approx(np.roots([1, 0, -3, -9]).real.max())


def hymod(x, theta):
    cmax, b, alpha, slow_rate, quick_rate = theta
    size = cmax / (b + 1)

    def day(stores, weather):
        (water, slow, quick), (rain, evaporation) = stores, weather
        level = cmax * (1 - jnp.abs(1 - water / size) ** (1 / (b + 1)))
        overflow = jnp.maximum(rain - cmax + level, 0)
        rain = rain - overflow
        wet = size * (1 - jnp.abs(1 - jnp.minimum((level + rain) / cmax, 1)) ** (b + 1))
        runoff = overflow + jnp.maximum(rain - (wet - water), 0)
        slow, flow, left = slow + (1 - alpha) * runoff, alpha * runoff, []
        for store in quick:
            left.append((store + flow) * (1 - quick_rate))
            flow = (store + flow) * quick_rate
        water = jnp.maximum(wet * (1 - evaporation / size), 0)
        return (water, slow * (1 - slow_rate), left), flow + slow * slow_rate

    return jax.lax.scan(day, (0.0, 0.0, [0.0] * 3), x)[1] * 1.783e6 / 86400


@pytest.mark.optimised
@pytest.mark.slow
def test_hymod():
    table = pd.read_csv(data_path("hymod/field.csv"), sep=";").iloc[:, 1:].to_numpy()
    bounds = [(1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)]
    fit = plain(lambda _, t: hymod(table[:, :2], t)[366:], np.arange(1461), table[366:, 2], bounds)
    assert fit.loss**0.5 == pytest.approx(7.504905, abs=1e-6)
    assert "Competing" not in fit.summary()
