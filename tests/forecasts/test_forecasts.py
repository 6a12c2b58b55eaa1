"""Forecasts, against the same function evaluated in NumPy at the replicates."""

import functools
import sys
import warnings
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal import CalibrationWarning

from ..common import (
    BOUNDS,
    GRID,
    X,
    Y,
    decay,
    decay_emulator,
    decay_fit,
    decay_runs,
    emulated_fit,
    slow,
    words,
)

LATER = np.linspace(1, 3, 5)
CALLS = []


@functools.cache
def boot():
    return jaxcal.bootstrap(decay_fit(), 200)


@functools.cache
def emulated_boot():
    return jaxcal.bootstrap(emulated_fit(), 200)


def dose(t, theta, xp=jnp):
    curve = theta["size"] / theta["rate"] * (1 - xp.exp(-theta["rate"] * t))
    return {"dose": curve, "half_life": xp.log(2) / theta["rate"]}


def counted(t, theta):
    CALLS.append(theta)
    return dose(t, theta, np)


def exact(result=None):
    size, rate = (np.asarray((result or boot()).theta[name])[:, None] for name in BOUNDS)
    return {"dose": size / rate * (1 - np.exp(-rate * LATER)), "half_life": np.log(2) / rate[:, 0]}


def shift(interval, samples):
    """Of the ends from the exact ones, as a share of the width."""
    ends = np.quantile(samples, [0.025, 0.975], axis=0)
    return np.max(np.abs(np.array(interval) - ends) / (ends[1] - ends[0]))


@pytest.mark.parametrize("simulator", [dose, jaxcal.black_box(counted), counted])
def test_samples_are_the_simulator_at_each_replicate(simulator):
    forecast = boot().forecast(simulator, LATER)
    for name, samples in exact().items():
        np.testing.assert_allclose(forecast.samples[name], samples, rtol=1e-12, strict=True)
        assert shift([end[name] for end in forecast.interval()], samples) < 1e-9


def test_the_summary_says_what_is_left_out_and_how_wrong_the_simulator_was():
    summary = boot().forecast(dose, np.linspace(1, 3, 40)).summary()
    missed = np.sqrt(np.mean((Y - decay(X, decay_fit().theta)) ** 2))
    assert "output that was not measured is unknown" in words(summary)
    assert f"missed the measurements by {missed:.3g}" in words(summary)
    assert "That is more than noise" in words(summary)
    assert len(summary.to_frame()) == 41 > str(summary).count("dose[")
    assert summary.to_frame()["median"]["half_life"] == pytest.approx(
        np.median(exact()["half_life"])
    )


def test_a_budget_is_kept_and_a_journal_replays_it(tmp_path):
    for most in (30, 1):
        CALLS.clear()
        box = jaxcal.black_box(counted, journal=tmp_path / "calls.db")
        ends = boot().forecast(box, LATER, budget=30).interval()
        assert 0 < len(CALLS) <= most
        assert all(shift([end[n] for end in ends], exact()[n]) < 0.01 for n in exact())
    other = jaxcal.black_box(lambda t, theta: dose(2 * t, theta, np), journal=tmp_path / "calls.db")
    with pytest.raises(ValueError, match="from another simulator"):
        boot().forecast(other, LATER, budget=30)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rate: np.sin(200 * rate), "did not make an accurate surrogate"),
        (lambda rate: np.nan if rate < 1.7 else rate, "NaN for some replicates"),
    ],
)
def test_a_surrogate_that_cannot_be_trusted_warns(function, message):
    box = jaxcal.black_box(lambda _, theta: function(theta["rate"]))
    with pytest.warns(CalibrationWarning) as caught:
        boot().forecast(box, None, budget=30)
    assert any(message in str(warning.message) for warning in caught)


def test_a_program_with_a_run_for_each_condition():
    code = "print('total, peak'); print({{size}} / {{rate}} * {{n}}, ',', {{size}})"
    model = jaxcal.program([sys.executable, "-S", "-c", code])
    ends = boot().forecast(model, {"n": [1.0, 3.0]}, budget=20).interval()
    total = np.outer(boot().theta["size"] / boot().theta["rate"], [1, 3])
    assert shift([end["total"] for end in ends], total) < 0.01


def test_replicates_where_the_simulator_fails_are_counted():
    count = int(np.sum(boot().theta["rate"] < 1.7))
    with pytest.warns(CalibrationWarning, match=f"{count} of 200 replicates are NaN"):
        boot().forecast(lambda _, theta: jnp.sqrt(theta["rate"] - 1.7), None)


def test_the_fits_own_emulator_keeps_each_replicates_error():
    forecast = emulated_boot().forecast(decay_emulator(), GRID)
    assert "drawn jointly" in words(forecast.summary())
    assert shift(emulated_boot().band(GRID, "simulator"), forecast.samples) < 0.02
    assert "drawn independently" in words(boot().forecast(decay_emulator(), GRID).summary())


@pytest.mark.slow
def test_an_unmeasured_output_has_the_emulators_error_far_from_the_field_data_too():
    def both(x, theta):
        return {"y": decay(x, theta), "stress": np.sin(14 * x) + 0.1 * x * theta["rate"]}

    x, theta = jaxcal.design([(0, 1)], BOUNDS, 20)
    emulator = jaxcal.emulate(x[:, 0], theta, both(x[:, 0], theta))
    near, far = 0.1 * X, np.linspace(0.5, 1, 30)
    y = {"y": np.random.default_rng(0).normal(decay(near, {"size": 2, "rate": 3}), 0.01)}
    result = jaxcal.bootstrap(jaxcal.calibrate(emulator, near, y, discrepancy=None), 400)
    samples = result.forecast(emulator, far).samples["stress"]
    means = jax.vmap(lambda theta: emulator(far, theta)[:, 1])(result.theta)
    errors = jax.vmap(lambda theta: both(far, theta)["stress"])(result.theta) - means
    assert np.mean(np.abs(errors) < 2 * np.std(samples - means, axis=0)) > 0.9
    assert np.std(samples - means) < 2 * emulator.cross_validate().rmse[1]


@pytest.mark.slow
def test_an_emulator_that_is_the_users_own_regression(tmp_path):
    def quadratic(points, y):
        def terms(points):
            points = jnp.column_stack([jnp.ones(len(points)), points])
            return jnp.column_stack([a * b for a, b in combinations_with_replacement(points.T, 2)])

        weights = jnp.linalg.solve(terms(points).T @ terms(points), terms(points).T @ y)
        return lambda new: terms(new) @ weights

    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):  # it is coarse
        emulator = jaxcal.emulate(*decay_runs(), model=quadratic)
        own = jaxcal.bootstrap(jaxcal.calibrate(emulator, X, Y, discrepancy=None), 200)
    jaxcal.save(tmp_path / "boot", own)
    for result in (own, jaxcal.load(tmp_path / "boot", model=quadratic)):
        assert "drawn jointly" in words(result.forecast(emulator, GRID).summary())
    means = jax.vmap(lambda theta: emulator(GRID, theta))(boot().theta)
    errors = boot().forecast(emulator, GRID).samples - means
    assert 0.3 < np.std(errors) / emulator.cross_validate().rmse < 1.5


@pytest.mark.parametrize("how", ["traced", slow("jitted"), slow("in Python")])
def test_an_emulator_without_its_error_warns(how):
    def call(theta):
        return decay_emulator()(GRID, jax.tree.map(float, theta) if how == "in Python" else theta)

    if how == "jitted":
        (call := jax.jit(call))(decay_fit().theta)
    with pytest.warns(CalibrationWarning, match="leave out the emulator's error"):
        boot().map(lambda one: call(one.theta))
    with pytest.warns(CalibrationWarning, match="leaves out the emulator's error"):
        boot().forecast(lambda _, theta: call(theta), None)


def test_a_stochastic_simulator_adds_its_own_variance():
    noisy = jaxcal.stochastic(lambda x, t, key: t["size"] + 0.5 * jax.random.normal(key, x.shape))
    errors = boot().forecast(noisy, LATER).samples - boot().theta["size"][:, None]
    assert np.std(errors, axis=0) == pytest.approx(np.full(5, 0.5), rel=0.2)


def test_the_replicates_as_a_frame():
    expected = pd.DataFrame(jax.device_get(boot().theta))[list(BOUNDS)].rename_axis("replicate")
    pd.testing.assert_frame_equal(boot().to_frame(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boot().forecast(dose, LATER, budget=3), "budget must be at least"),
        (lambda: boot().forecast(decay_emulator(), GRID, budget=30), "emulator makes none"),
        (lambda: boot().forecast(lambda x, theta: theta["k"], LATER), "asked for 'k'"),
        (lambda: boot().forecast(lambda x, theta: None, LATER), "returned None"),
        (lambda: boot().forecast(dose, [1.0, np.nan]), "x is missing, NaN"),
        (lambda: boot().forecast(LATER, dose), "must be a function"),
        (lambda: jax.jit(lambda b: b.forecast(jaxcal.black_box(counted), LATER))(boot()), "jit"),
        (lambda: jax.jit(lambda b: b.forecast(dose, LATER, budget=30))(boot()), "jit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def under_jit(result, simulator, x, _):
    return jax.jit(lambda result, x: result.forecast(simulator, x))(result, x)


def under_vmap(result, simulator, x, _):
    both = jax.vmap(lambda x: result.forecast(simulator, x))(np.stack([x, 0.9 * x]))
    return jax.tree.map(lambda leaf: leaf[0], both)


def on_devices(result, simulator, x, _):
    return jaxcal.bootstrap(result.fit, 200, devices=jax.devices()).forecast(simulator, x)


def after_loading(result, simulator, x, folder):
    jaxcal.save(folder / "boot", result)
    loaded = jaxcal.load(folder / "boot", decay if simulator is dose else None)
    return loaded.forecast(simulator, x)


def in_float32(result, simulator, x, _):
    with jax.enable_x64(False):
        fitted = decay if simulator is dose else (simulator := jaxcal.emulate(*decay_runs()))
        again = jaxcal.bootstrap(
            jaxcal.calibrate(fitted, X, Y, BOUNDS if fitted is decay else None), 200
        )
        return jax.device_get(again.forecast(simulator, x))


@pytest.mark.paths
@pytest.mark.parametrize("kind", ["function", slow("emulator")])
@pytest.mark.parametrize(
    "path", [under_jit, after_loading, slow(under_vmap), slow(on_devices), slow(in_float32)]
)
def test_the_same_forecast_on_every_path(kind, path, tmp_path, request):
    if (kind, path) == ("emulator", in_float32):
        reason = "an emulator that is rounded to float32 draws its error with less fine detail"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    is_function = kind == "function"
    case = (boot(), dose, LATER) if is_function else (emulated_boot(), decay_emulator(), GRID)
    expected, found = case[0].forecast(*case[1:]).samples, path(*case, tmp_path).samples
    for one, other in zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True):
        assert np.all(np.abs(one - other) <= 0.1 * np.std(one, axis=0))
