"""What a GPU would run, read from the CUDA lowering and from virtual devices."""

import functools
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from jax.tree_util import Partial

import jaxcal
from jaxcal._runtime import batches, linalg
from jaxcal._runtime.resources import default_batch_size
from jaxcal._runtime.stream import threefry
from jaxcal._runtime.workarounds.lapack_guard import guarded

from ..common import emulated_fit

GPU = SimpleNamespace(platform="gpu")


def lowered(function, platform, *arguments):
    traced = jax.jit(function).trace(*arguments)
    return traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("devices", [1, 2, 3, 8])
@pytest.mark.parametrize("count", [64, 1100, 2000, 16385, 100_000])
def test_little_padding_and_equal_shares(count, devices):
    size = default_batch_size(1000, count, GPU, [GPU] * devices if devices > 1 else None)
    places = batches._places(np.arange(0, count, size), size, devices)
    assert sorted(places.ravel()) == list(range(places.size)) and places.size < 2 * count
    shares = (places < count).reshape(len(places), devices, -1).sum(axis=(0, 2))
    assert shares.sum() == count and np.ptp(shares) <= 1


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_small_job_is_not_padded_in_a_trace(transform):
    def job(scale):
        return batches.run_batches([Partial(jnp.exp)], scale.sum() * np.arange(48.0), 512)

    program = str(jax.make_jaxpr(transform(job))(np.zeros(2)))
    assert "48]" in program and "512]" not in program


def test_the_next_batch_is_sent_before_the_last_is_fetched():
    events = []

    class Pending:
        shape, dtype = (2,), int

        def __init__(self, places):
            self.places = places
            events.append(f"send {places[0]}")

        def __array__(self, *_, **__):
            events.append(f"fetch {self.places[0]}")
            return self.places

    found = batches._gather(Pending, np.arange(6).reshape(3, 2), 5, 1, batches.Progress())
    assert events == ["send 0", "send 2", "fetch 0", "send 4", "fetch 2", "fetch 4"]
    assert found.tolist() == [0, 1, 2, 3, 4]


def test_batches_fit_the_compiled_programs_memory(monkeypatch):
    def hungry(value):
        return jnp.sort(jnp.sin(value * jnp.arange(2**13)))[-1]

    sizes, gather = [], batches._gather
    monkeypatch.setattr(batches, "memory_for_a_batch", lambda _: 2**20)
    monkeypatch.setattr(batches, "_gather", lambda *a: sizes.append(a[1].shape[1]) or gather(*a))
    found = batches.run_batches([Partial(hungry)], np.arange(40.0), 256, may_shrink=True)
    np.testing.assert_allclose(found, np.sin(np.outer(np.arange(40), np.arange(2**13))).max(1))
    assert 2 <= sizes[0] <= 2**20 // (8 * 2**13)


def test_a_batch_that_runs_out_of_memory_is_halved():
    def stage(value):
        return value + jax.pure_callback(claim, value, value, vmap_method="expand_dims")

    def claim(values):
        if len(values) > 8:
            raise MemoryError("Out of memory")
        return values

    found = batches.run_batches([Partial(stage)], np.arange(40.0), 32, parallel=False)
    np.testing.assert_array_equal(found, 2 * np.arange(40))


@pytest.mark.slow
def test_no_replicate_has_a_factorisation_that_cuda_runs_one_by_one():
    def replicates(fit):
        return jaxcal.bootstrap(fit, 48, adjusted=False, resample_design=True, batch_size=48)

    text = lowered(replicates, "cuda", emulated_fit())
    calls = re.findall(r"custom_call @cu\w*?_(gesvd|syev|geqrf)\w*\(.*: \(tensor<([\dx]+)f64", text)
    shapes = [tuple(map(int, shape.split("x")[:-1])) for _, shape in calls]
    assert shapes and not any(48 in shape[:-2] and max(shape[-2:]) > 32 for shape in shapes)
    assert "lapack" not in text


@pytest.mark.parametrize("function", [linalg.cholesky, guarded(jnp.linalg.eigh)])
def test_only_a_cpu_loops_over_a_batch_of_factorisations(function):
    matrices = np.tile(np.eye(5), (7, 1, 1))
    assert "while" in lowered(jax.vmap(function), "cpu", matrices)
    assert "while" not in lowered(jax.vmap(function), "cuda", matrices)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_batch_of_tiny_cholesky_factors_is_numpys(size):
    rows = np.random.default_rng(size).normal(size=(20, 6, size)) * np.geomspace(1, 1e-6, size)
    matrices = np.concatenate([rows.mT @ rows, -np.eye(size)[None]])
    lower, inverse = map(np.asarray, jax.jit(jax.vmap(linalg.cholesky))(matrices))
    exact = np.linalg.cholesky(matrices[:-1])
    np.testing.assert_allclose(lower[:-1], exact, rtol=1e-10)
    np.testing.assert_allclose(inverse[:-1], np.tril(np.linalg.inv(exact)), rtol=1e-9)
    assert np.isnan(inverse[-1, -1, -1])


@pytest.mark.parametrize("columns", [1, 2, 17, 30])
def test_jacobis_svd_is_numpys(columns):
    generator = np.random.default_rng(columns)
    matrix = generator.normal(size=(30, columns)) * np.geomspace(1, 1e-6, columns)
    matrix = matrix[generator.integers(30, size=30)]  # resampled rows lower the rank
    left, values, right = jax.jit(linalg.jacobi_svd)(matrix)
    np.testing.assert_allclose(values, np.linalg.svd(matrix)[1], atol=1e-13)
    np.testing.assert_allclose(left * values @ right, matrix, atol=1e-13)
    np.testing.assert_allclose(left.T @ left, np.diag(np.any(left != 0, axis=0)), atol=1e-12)


@pytest.mark.parametrize("columns", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_batch_of_tiny_principal_axes_is_numpys(columns, kind):
    matrices = np.random.default_rng(columns).normal(size=(20, 400, columns))
    matrices = (matrices[..., :1] + matrices * np.geomspace(1, 1e-7, 20)[:, None, None]).astype(
        kind
    )
    matrices[0, :, 0], matrices[1, :, -1] = 0, matrices[1, :, 0]  # two lack a direction
    with jax.enable_x64(kind is np.float64):
        values, vectors = jax.device_get(jax.jit(jax.vmap(linalg.principal_axes))(matrices))
    exact, rounding = np.linalg.svd(matrices.astype(float), compute_uv=False), np.finfo(kind).eps
    close = functools.partial(np.testing.assert_allclose, rtol=0, atol=20 * rounding * exact.max())
    close(values, exact)
    close(np.linalg.norm(matrices.astype(float) @ vectors.mT, axis=1), exact)
    np.testing.assert_allclose(vectors @ vectors.mT - np.eye(columns), 0, atol=20 * rounding)


def test_the_generator_is_jaxs():
    key, counters = np.array([7, 2**32 - 5], np.uint32), np.arange(10, dtype=np.uint32) ** 9
    found = jax.jit(threefry)(key, *np.split(counters, 2))
    np.testing.assert_array_equal(found, threefry_2x32(key, counters))


PDE = """
import re, jax, jax.numpy as jnp, numpy as np, jaxcal
jax.config.update("jax_enable_x64", True)
mode = np.outer(*[np.sin(np.arange(128) * np.pi / 64)] * 2)

def heat(x, theta):
    def step(u, _):
        around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (u + theta[0] * (around - 4 * u),) * 2
    return jax.lax.scan(step, theta[1] * mode, length=len(x))[1][:, 32, 32]

steps = np.arange(1.0, 41)
decay = 1 - 0.15 * 4 * (1 - np.cos(np.pi / 64))
y = np.random.default_rng(0).normal(decay**steps, 1e-3)
fit = jaxcal.calibrate(heat, steps, y, [(0.01, 0.24), (0.5, 2)], discrepancy=None, starts=2)
lower, upper = jaxcal.bootstrap(fit, 256).interval()
# getrusage would give the peak of the process that started this one, if that is higher.
peak = re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1]
print(lower[0], upper[0], int(peak) / 2**20)
"""


@pytest.mark.optimised
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
@pytest.mark.slow
def test_a_pde_is_bootstrapped_in_little_memory():
    output = subprocess.check_output([sys.executable, "-c", PDE], env=os.environ)
    lower, upper, gib = map(float, output.split())
    assert lower < 0.15 < upper < lower + 0.01
    assert gib < 4
