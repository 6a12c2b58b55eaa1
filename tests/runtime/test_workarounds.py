"""Each of these fails when JAX changes what a workaround relies on, or no longer needs it."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

from jaxcal._runtime.batches import run_batches
from jaxcal._runtime.compile import compiled
from jaxcal._runtime.workarounds import xla_options
from jaxcal._runtime.workarounds.callbacks import call_back
from jaxcal._runtime.workarounds.executable_cache import ExecutableCache
from jaxcal._runtime.workarounds.lapack_guard import FACTORISATIONS, guarded
from jaxcal._runtime.workarounds.traces import equations, lowered_text, trace_afresh
from jaxcal._simulators.computation import _is_adaptive

from ..common import X
from ..odes import solved


def test_xla_knows_the_options():
    lost = set(xla_options.WANTED) - set(xla_options.cpu_options(quick=True))
    assert lost <= ({"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set())
    assert "xla_backend_optimization_level" in xla_options.cpu_options(quick=True)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(xla_options.WANTED, "xla_cpu_option_of_another_release", True)
    assert "xla_cpu_option_of_another_release" not in xla_options.cpu_options(quick=False)


def test_only_a_fresh_trace_sees_what_an_inner_jit_reads():
    outside = {"dose": 1.0}
    inner = jax.jit(lambda value: outside["dose"] * value)
    inner(1.0)
    outside["dose"] = 2.0
    assert jax.jit(lambda value: inner(value))(1.0) == 1
    assert jax.core.eval_jaxpr(*trace_afresh(lambda value: inner(value), 1.0), 1.0) == [2]


@pytest.mark.parametrize("size", [3, 2000])
def test_the_text_of_a_trace_holds_its_inner_arrays(size):
    def text(last):
        table = np.append(np.ones(size), last)
        inner = jax.jit(lambda value: value * table)
        return lowered_text(*trace_afresh(lambda value: inner(value), 1.0))

    assert text(1.0) == text(1.0) != text(2.0)


def by_lineax(matrix):
    return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), matrix[0], throw=False).value


FACTORISING = [
    *(getattr(jnp.linalg, name) for name in ("cholesky", "eig", "eigh", "inv", "qr", "svd", "det")),
    *(getattr(jax.scipy.linalg, name) for name in ("schur", "hessenberg", "expm")),
    functools.partial(jax.scipy.linalg.qr, pivoting=True),
    lambda matrix: jnp.linalg.lstsq(matrix, matrix[0]),
    by_lineax,
]


@pytest.mark.parametrize("function", FACTORISING)
def test_the_guard_knows_each_lapack_call_by_its_name(function):
    traced = jax.jit(function).trace(np.eye(5))
    assert "@lapack_" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert {step.primitive.name for step in equations(traced.jaxpr.jaxpr)} & FACTORISATIONS


def test_an_opaque_call_keeps_its_effects_in_order():
    seen = []

    def solve(matrix):
        jax.debug.callback(lambda value: seen.append(float(value)), matrix[0, 0], ordered=True)
        return jnp.linalg.inv(matrix)

    found = jax.jit(lambda matrix: guarded(solve)(guarded(solve)(matrix)))(2 * np.eye(2))
    jax.effects_barrier()
    assert seen == [2, 0.5] and found[0, 0] == 2


def test_a_callback_keeps_every_digit():
    assert jax.jit(lambda value: call_back(np.sqrt, (1,), value))(np.full(1, 2.0)) == np.sqrt(2)


def test_a_callback_without_a_cpu_names_the_setting(monkeypatch):
    def only_a_gpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_a_gpu)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.eval_shape(lambda value: call_back(np.sqrt, (), value), 2.0)


def test_an_executable_comes_back_from_disk(tmp_path):
    cache, traced = ExecutableCache(tmp_path), jax.jit(lambda a: a + 1).trace(np.ones(2))
    cache.put(cache.place("add"), traced.lower().compile(), traced.out_info)
    assert cache.take(cache.place("add"), (np.ones(2),)).run(np.ones(2)).tolist() == [2, 2]


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode])
def test_a_diffrax_solve_is_recognised(adjoint):
    trace = jax.make_jaxpr(lambda size: solved(X, {"size": size, "rate": 1.0}, adjoint=adjoint))(
        1.0
    )
    assert _is_adaptive(list(equations(trace.jaxpr)))


def test_a_constant_of_a_float64_trace_can_be_an_argument_in_float32():
    array = np.ones(3)
    scaled = jax.jit(lambda factor: factor * array)
    assert scaled(1.0).dtype == np.float64
    with jax.enable_x64(False):
        assert compiled(lambda values: 2 * values)(array).tolist() == [2, 2, 2]
        with pytest.raises(jax.errors.JaxRuntimeError, match="incompatible size"):
            jax.jit(lambda values: 2 * values)(array)  # once this works, `host_precision` can go


@pytest.mark.parametrize("is_sharded", [False, True])
def test_it_can_also_be_shared_by_the_items_of_a_batch(is_sharded):
    array, items = np.array(2.0), np.arange(4)
    scaled = jax.jit(lambda factor: factor * array)
    assert scaled(1.0).dtype == np.float64
    with jax.enable_x64(False):
        stage = jax.tree_util.Partial(jnp.multiply, array)
        found = run_batches([stage], items, 2, jax.devices() if is_sharded else None)
    assert found.dtype == np.float32 and found.tolist() == [0, 2, 4, 6]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("device", [None, jax.devices()[-1]], ids=["free", "pinned"])
def test_a_float64_array_of_jaxs_is_rounded_without_a_warning(device):
    array = jax.device_put(np.full(3, 0.1), device)
    with jax.enable_x64(False):
        total = compiled(lambda values: values.sum())(array)
    assert total.dtype == np.float32 and total == pytest.approx(0.3)
    assert total.committed == array.committed
