import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal
from benchmarks.precision import CASES, limits, shift
from jaxcal import problems
from jaxcal._data.bounds import read_space
from jaxcal._fitting.errors import drawn_error
from jaxcal._optimize.levenberg_marquardt import LevenbergMarquardt
from jaxcal._optimize.method import Limits
from jaxcal._runtime.precision import rounded
from jaxcal._search.problem import LeastSquares
from jaxcal._simulators.interface import Model
from jaxcal._smoothers import tuning
from jaxcal._smoothers.gaussian_process import ProductKernel
from jaxcal._smoothers.kernel import Choice

from ..common import BOUNDS, SMOOTHERS, X, Y, decay, name_of, scipy_fit, slow

emulate_in_float32_arithmetic = jax.jit(jaxcal.emulate)  # as on a device without float64


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "data_sets"), [("wave", 5), slow("goh, m = 200", 2)])
@pytest.mark.slow
def test_float32_intervals_match_float64(name, data_sets):
    for seed in range(data_sets):
        single, double = (limits(CASES[name], seed, 2000, x64) for x64 in (False, True))
        assert shift(single, double) < 0.02


class RoundedDecay(Model):
    x: jax.Array
    terms: jax.Array | None

    def __call__(self, theta):
        exact = jnp.exp(-theta[0] * self.x)
        return exact + jax.lax.stop_gradient(jnp.round(exact * 1e5) / 1e5 - exact)

    @property
    def cancelling(self):
        return self.terms


@pytest.mark.parametrize("cancelling", [False, True])
def test_gradients_finish_a_fit_that_rounded_values_cannot(cancelling):
    x = jnp.linspace(0, 1, 20)
    y = jnp.exp(-x) + jnp.cos(9 * x)
    model = RoundedDecay(x, jnp.full(20, 1e-5 / np.finfo(float).eps) if cancelling else None)
    space, one = read_space([(0, 5)], None), jnp.ones(())
    problem = LeastSquares(model, space, y, jnp.ones(20), one, one, one, "forward").prepared()

    def descend(start):
        found = LevenbergMarquardt().descend(problem, space.point(start), Limits(100))
        return space.theta(found.point), found.converged

    theta, converged = jax.jit(jax.vmap(descend))(5 * x[:, None])
    best = scipy_fit(lambda t: np.exp(-t[0] * np.asarray(x)) - np.asarray(y), [1.0])
    assert converged.all()
    assert (np.abs(theta - best).max() < 2e-4) == cancelling


def test_float32_tells_a_weak_direction_from_a_flat_one():
    def two_slopes(x, theta):
        return theta[0] * x + theta[1] * (x + theta[2] * x**2)

    with jax.enable_x64(False):
        for bend, is_flat in [(0.0, True), (1e-2, False), (3e-3, False)]:
            fit = jaxcal.calibrate(two_slopes, X, Y, [(-1, 1), (-1, 1), bend], discrepancy=None)
            assert ("Unidentified" in fit.summary()) == is_flat


def test_float32_emulators_know_their_error_near_interpolation():
    def expected_errors(seed, x64, emulate=jaxcal.emulate):
        runs = problems.damped.simulator_runs(seed)
        with jax.enable_x64(x64):
            return np.std(np.asarray(emulate(*runs).cross_validate().standardised_errors))

    for seed in range(4):
        for emulate in (jaxcal.emulate, emulate_in_float32_arithmetic):
            single = expected_errors(seed, False, emulate)
            assert single == pytest.approx(expected_errors(seed, True), rel=0.01)


@pytest.mark.slow
def test_float32_emulators_are_float64s_rounded():
    for seed in range(16, 24):  # 17 has the least nugget, and 18 and 23 have near ties
        runs = problems.bed.simulator_runs(seed)
        double = jaxcal.emulate(*runs)
        with jax.enable_x64(False):
            single = jaxcal.emulate(*runs)
            errors = np.asarray(single.cross_validate().standardised_errors)
            assert "float32 limits" not in single.summary()
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(single))
        hypers = (
            np.asarray(rounded(emulator._record.surface).basis.hyper)
            for emulator in (single, double)
        )
        np.testing.assert_allclose(*hypers, atol=2e-3)
        np.testing.assert_allclose(errors, double.cross_validate().standardised_errors, atol=2e-3)


def test_a_rounded_emulator_knows_its_error_under_jit():
    def spread(fit):
        family = drawn_error(fit._record).family
        basis = family.surface.basis
        columns = basis.columns(basis.hyper[0], basis.knots[len(basis.rows) :])
        return jnp.linalg.norm(columns @ family.directions[0], axis=1)

    with jax.enable_x64(False):
        emulator = jaxcal.emulate(*problems.damped.simulator_runs())
        fit = jaxcal.calibrate(emulator, *problems.damped.field_data(), problems.damped.bounds)
        assert np.mean(jax.jit(spread)(fit) / spread(fit)) == pytest.approx(1, abs=0.05)


def test_the_likelihood_knows_its_rounding_error():
    kernel = ProductKernel((0,) * 8, True, "matern52", None)
    choice = Choice(kernel, 60, "reml", is_discrepancy=False)
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(1, 60, 8))
    y = np.sin(x[..., 0] + x[..., 1:].sum(axis=-1) / 4)
    points = np.append(np.full(8, 2.0), -10) + 1e-3 * rng.normal(size=(64, 9))

    @jax.jit
    def deviances(points, x, y):
        blocks = tuning._prepare(kernel, x, y, jnp.ones_like(y))
        return jax.lax.map(lambda point: tuning._deviance(choice, point, blocks), points)

    with jax.enable_x64(False):
        values, rounding = np.array(deviances(points, x, y))
    errors = values - np.asarray(deviances(points, x, y)[0])
    # The optimiser compares two values, and must not take their rounding for a real rise.
    assert np.std(np.diff(errors)) < rounding.mean() < 20 * np.std(np.diff(errors))


def test_a_smoother_optimum_beats_one_stalled_at_interpolation():
    runs = problems.bed.simulator_runs(4)  # the first start stalls on these in float32
    with jax.enable_x64(False):
        single = np.asarray(emulate_in_float32_arithmetic(*runs).cross_validate().predictions)
    double = jaxcal.emulate(*runs).cross_validate()
    np.testing.assert_allclose(single, double.predictions, atol=0.1 * double.rmse)


@pytest.mark.parametrize("smoother", SMOOTHERS, ids=name_of)
@pytest.mark.slow
def test_200_close_points_in_float32(smoother):
    x = np.linspace(0, 1e-3, 200)
    with jax.enable_x64(False):
        emulator = jaxcal.emulate(None, x, np.sin(5000 * x), model=smoother)
        np.testing.assert_allclose(emulator(None, x), np.sin(5000 * x), atol=5e-3)


def test_float32_says_when_it_cannot_resolve():
    with jax.enable_x64(False):
        with pytest.warns(jaxcal.CalibrationWarning, match="cannot resolve x.*jax_enable_x64"):
            jaxcal.calibrate(decay, 1 + 1e-5 * X, Y, BOUNDS, discrepancy=None)
        with pytest.warns(jaxcal.CalibrationWarning, match="resolve the residuals.*jax_enable_x64"):
            jaxcal.calibrate(decay, X, 2 * np.exp(-X), BOUNDS, discrepancy=None)


@pytest.mark.slow
def test_lowers_for_accelerators_with_exact_products_and_no_callback():
    def run(runs, y):
        known = jaxcal.calibrate(problems.damped.simulator, X, y, [(0, 1)])
        emulated = jaxcal.calibrate(jaxcal.emulate(*runs), X, y)
        return [jaxcal.bootstrap(fit, 64).theta for fit in (known, emulated)]

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])
        text = export(problems.damped.simulator_runs(), Y).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert not any("callback" in name for name in re.findall(r"custom_call @(\w+)", text))


@pytest.mark.parametrize("emulated", [False, True])
@pytest.mark.slow
def test_derivatives_keep_exact_products(emulated):
    problem = problems.damped

    def total(x, y, runs):
        simulator = jaxcal.emulate(*runs) if emulated else problem.simulator
        fit = jaxcal.calibrate(simulator, x, y, problem.bounds)
        return fit.predict(x).sum() + fit.noise_sd

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(jax.grad(total, (0, 1, 2))), platforms=["cuda"])
        text = export(*problem.field_data(), problem.simulator_runs()).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


SCRIPT = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    address, rank = sys.argv[2:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxcal
problem = jaxcal.problems.linear
fit = jaxcal.calibrate(problem.simulator, *problem.field_data(), problem.bounds)
boot = jaxcal.bootstrap(fit, 301, devices=jax.devices(), batch_size=50)
np.savez(sys.argv[1], theta=boot.theta, band=boot.band([0.2, 0.7]), devices=jax.device_count())
"""


def check_processes(tmp_path, arguments, devices_each):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"}
    files = [tmp_path / f"{k}.npz" for k in range(len(arguments))]
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, file, *rest], env=environment)
        for file, rest in zip(files, arguments, strict=True)
    ]
    try:
        assert not any(process.wait(300) for process in processes)
    finally:
        for process in processes:
            process.kill()
    problem = problems.linear
    boot = jaxcal.bootstrap(
        jaxcal.calibrate(problem.simulator, *problem.field_data(), problem.bounds), 301
    )
    for found in map(np.load, files):
        assert found["devices"] == devices_each * len(files)
        np.testing.assert_allclose(found["theta"], boot.theta, rtol=1e-10)
        np.testing.assert_allclose(found["band"], boot.band([0.2, 0.7]), rtol=1e-8)


@pytest.mark.slow
def test_four_devices(tmp_path):
    check_processes(tmp_path, [[]], devices_each=4)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    check_processes(tmp_path, [[address, "0"], [address, "1"]], devices_each=1)
