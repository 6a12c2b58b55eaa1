import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcal
from benchmarks.precision import limits, shift
from jaxcal import problems
from jaxcal._smoothers import tuning
from jaxcal._smoothers.gaussian_process import ProductKernel
from jaxcal._smoothers.kernel import Choice
from jaxcal._smoothers.surface import jitter

from .common import BOUNDS, SMOOTHERS, X, Y, decay, name_of

emulate_in_float32_arithmetic = jax.jit(jaxcal.emulate)  # as on a device without float64


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["wave", "damped"])
def test_float32_intervals_match_float64(name):
    assert shift(limits(name, 0, 2000, x64=False), limits(name, 0, 2000, x64=True)) < 0.02


def test_float32_emulators_know_their_error_near_interpolation():
    def expected_errors(seed, x64, emulate=jaxcal.emulate):
        runs = problems.damped.simulator_runs(seed)
        with jax.enable_x64(x64):
            return np.std(np.asarray(emulate(*runs).cross_validate().standardised_errors))

    for seed in range(4):
        for emulate in (jaxcal.emulate, emulate_in_float32_arithmetic):
            single = expected_errors(seed, False, emulate)
            assert single == pytest.approx(expected_errors(seed, True), rel=0.01)


def test_float32_emulators_pick_the_same_one_of_near_ties():
    compared = 0
    for seed in range(30):
        runs = problems.bed.simulator_runs(seed)
        double = jaxcal.emulate(*runs)
        with jax.enable_x64(False):
            single, least_nugget = jaxcal.emulate(*runs)._surface, jitter(len(runs[2]))
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(single))
        if np.exp(double._smoothed.log_smoothing[0]) > least_nugget:
            np.testing.assert_allclose(single.basis.hyper, double._surface.basis.hyper, atol=2e-3)
            compared += 1
    assert compared >= 20


def test_float32_emulates_an_exact_simulator_as_well_outside_jit():
    x, theta = np.random.default_rng(0).random((2, 60))
    check_x, check_theta = np.linspace(0.1, 0.9, 50), 0.4

    def error(emulate):
        with jax.enable_x64(False):
            emulator = emulate(x, theta, np.exp(x * theta))
            values = np.asarray(emulator(check_x, np.array([check_theta])))
        return np.abs(values - np.exp(check_x * check_theta)).max()

    assert error(jaxcal.emulate) < error(emulate_in_float32_arithmetic)


def test_the_likelihood_knows_its_rounding_error():
    kernel = ProductKernel((0,) * 8, True, "matern52", None)
    choice = Choice(kernel, 60, "reml", is_discrepancy=False)
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(1, 60, 8))
    y = np.sin(x[..., 0] + x[..., 1:].sum(axis=-1) / 4)
    points = np.append(np.full(8, 2.0), -10) + 1e-3 * rng.normal(size=(64, 9))

    @jax.jit
    def deviances(points, x, y):
        blocks = tuning._prepare(kernel, x, y, jax.numpy.ones_like(y))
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


def test_four_devices(tmp_path):
    check_processes(tmp_path, [[]], devices_each=4)


def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    check_processes(tmp_path, [[address, "0"], [address, "1"]], devices_each=1)
