"""A fit is a value: it sees the simulator as it is, and keeps it as it was."""

import pickle
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import cloudpickle
import jax
import joblib
import numpy as np
import optax
import pandas as pd
import pytest

import jaxcal

from ..common import BOUNDS, GRID, X, Y, decay, emulated_fit, scipy_decay, vector

outside = types.SimpleNamespace(dose=1)


@pytest.fixture(autouse=True)
def _first_experiment():
    outside.dose = 1


def plain(simulator, **options):
    return jaxcal.calibrate(simulator, X, Y, BOUNDS, discrepancy=None, starts=2, **options)


def dosed(x, theta):
    return outside.dose * decay(x, theta)


def dosed_in_numpy(x, theta):
    return outside.dose * theta["size"] * np.exp(-theta["rate"] * x)


@jaxcal.black_box
def decorated(x, theta):
    return theta["size"] * np.exp(-theta["rate"] * x)


def step(_, value):
    return None, outside.dose * value


@pytest.mark.parametrize(
    "simulator",
    [
        dosed,
        lambda x, t: decay(x, t) * (2 if outside.dose > 1 else 1),
        lambda x, t: decay(x, t) * pd.Series({"dose": outside.dose})["dose"],
        lambda x, t: jax.lax.scan(step, None, decay(x, t))[1],
        jax.jit(lambda x, t: np.full(30, outside.dose) * decay(x, t)),
    ],
    ids=["attribute", "flag", "pandas row", "scanned", "jitted"],
)
@pytest.mark.slow
def test_each_experiment_gets_its_own_answer(simulator):
    for outside.dose in (1, 2):
        assert plain(simulator).theta["size"] == pytest.approx(scipy_decay()[0] / outside.dose)


@pytest.mark.slow
def test_a_new_function_with_the_same_trace_compiles_nothing():
    def run(scale):
        fit = plain(lambda x, t: scale * jax.nn.relu(decay(x, t)))
        return fit.theta["size"], jaxcal.bootstrap(fit, 200).band(GRID), fit.predict(GRID)

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    compiled, first = [], run(np.ones(1))
    jax.monitoring.register_event_duration_secs_listener(listen)
    second = run(np.full(1, 2.0))
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert second[0] == pytest.approx(first[0] / 2)


@pytest.mark.slow
def test_the_same_values_with_other_derivatives_are_another_program():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda value: value)
        identity.defjvps(lambda tangent, *_: slope * tangent)
        return plain(lambda x, t: identity(decay(x, t)))._record.model.program

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


@pytest.mark.slow
def test_callbacks_are_told_apart_and_checked():
    def scaled_by(factor):
        shape = jax.ShapeDtypeStruct((), float)
        return plain(lambda x, t: decay(x, t) * jax.pure_callback(factor, shape))

    fits = scaled_by(lambda: np.float64(outside.dose)), scaled_by(lambda: np.float64(4))
    assert fits[0].theta["size"] == pytest.approx(4 * fits[1].theta["size"])
    outside.dose = 2
    with pytest.raises(ValueError, match="simulator has changed"):
        jaxcal.bootstrap(fits[0], 20)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_fit_owns_its_constants(wrap):
    weights, level = np.linspace(1, 1.01, 30), np.array(1.0)
    fit = plain(wrap(lambda x, t: level * weights * decay(x, t)))
    expected = weights * np.asarray(decay(X, fit.theta))  # JAX would read `weights` later
    weights *= 2
    level *= 3
    np.testing.assert_allclose(fit.predict(X), expected)
    lower, upper = jaxcal.bootstrap(fit, 200).interval()
    assert lower["size"] < fit.theta["size"] < upper["size"]


@pytest.mark.slow
def test_a_changed_function_is_refused_where_it_is_needed_again(tmp_path):
    fit = plain(dosed)
    boot, before = jaxcal.bootstrap(fit, 200), fit.predict(GRID)
    outside.dose = 2
    np.testing.assert_array_equal(fit.predict(GRID), before)
    for call in (fit.predict, boot.band, lambda x: boot.map(lambda one: one.predict(x))):
        with pytest.raises(ValueError, match="simulator has changed"):
            call(GRID[:3])
    jaxcal.save(tmp_path / "fit", fit)
    with pytest.raises(ValueError, match="not the one that was saved"):
        jaxcal.load(tmp_path / "fit", dosed)
    outside.dose = 1
    np.testing.assert_allclose(jaxcal.load(tmp_path / "fit", dosed).predict(GRID), before)


@pytest.mark.slow
def test_a_changed_black_box_is_refused(tmp_path):
    box = jaxcal.black_box(dosed_in_numpy)
    fit = plain(box)
    boot = jaxcal.bootstrap(fit, 3)
    outside.dose = 1.01
    for call in (
        lambda: jaxcal.bootstrap(fit, 3),
        lambda: fit.predict(X),
        lambda: boot.map(lambda one: one.predict(X)),
        lambda: jaxcal.plot.profiles(fit),
    ):
        with pytest.raises(ValueError, match="simulator has changed"):
            call()
    np.testing.assert_array_equal(boot.map(lambda one: one.theta["rate"]), boot.theta["rate"])
    jaxcal.save(tmp_path / "fit", fit)
    outside.dose = 1
    assert jaxcal.load(tmp_path / "fit", box).theta == fit.theta


@pytest.mark.parametrize(
    "make",
    [
        lambda: plain(decay),
        lambda: plain(decay, optimizer=optax.lbfgs()),
        lambda: plain(jaxcal.black_box(dosed_in_numpy)),
        lambda: plain(decorated),
        emulated_fit,
    ],
    ids=["function", "optimizer", "black box", "decorated", "emulator"],
)
@pytest.mark.slow
def test_results_survive_pickle(make):
    boot = jaxcal.bootstrap(make(), 4)
    copy, summary = pickle.loads(pickle.dumps((boot, boot.fit.summary())))
    np.testing.assert_array_equal(copy.fit.predict(GRID), boot.fit.predict(GRID))
    np.testing.assert_array_equal(vector(jaxcal.bootstrap(copy.fit, 4).theta), vector(boot.theta))
    assert summary.diagnostics == boot.fit.summary().diagnostics


def test_a_lambdas_fit_comes_back_from_another_process():
    def work(scale):
        jax.config.update("jax_enable_x64", True)
        return plain(lambda x, t: scale * decay(x, t))

    (fit,) = joblib.Parallel(2)([joblib.delayed(work)(1.75)])
    fit = cloudpickle.loads(cloudpickle.dumps(fit))
    size, rate = scipy_decay()
    for x in (X, GRID):
        np.testing.assert_allclose(fit.predict(x), size * np.exp(-rate * x), rtol=1e-6)


def test_a_pickle_of_a_changed_function_opens_and_refuses():
    outside.dose = 1.25
    content = pickle.dumps(plain(dosed))
    outside.dose = 2
    copy = pickle.loads(content)
    assert copy.theta["size"] == pytest.approx(scipy_decay()[0] / 1.25)
    with pytest.raises(ValueError, match="simulator has changed"):
        copy.predict(X)


@pytest.mark.slow
def test_a_black_box_is_entered_by_one_thread_at_a_time():
    inside, overlaps = threading.Lock(), []

    @jaxcal.black_box
    def exclusive(x, theta):
        overlaps.append(inside.locked())
        with inside:
            time.sleep(1e-3)
        return dosed_in_numpy(x, theta)

    def rate(y):
        return jaxcal.calibrate(exclusive, X, y, BOUNDS, discrepancy=None, starts=2).theta["rate"]

    jax.block_until_ready(jax.grad(rate)(Y))
    assert overlaps and not any(overlaps)


def run_script(*arguments):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, *arguments], check=True, timeout=400, cwd=root)


@pytest.mark.slow
def test_a_black_box_in_a_float64_context():
    script = (
        "import jax, numpy as np, jaxcal\n"
        "with jax.enable_x64(True):\n"
        "    x, box = np.arange(5.0), jaxcal.black_box(lambda x, t: t[0] * x)\n"
        "    fit = jaxcal.calibrate(box, x, np.pi * x, [(0, 5)], discrepancy=None, starts=1)\n"
        "    assert abs(fit.theta[0] - np.pi) < 1e-12"
    )
    run_script("-c", script)


@pytest.mark.slow
def test_no_factorisation_hangs_two_cores():
    run_script("-m", "tests.factorisations")
