import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal
from jaxcal._runtime import compile as compiling
from jaxcal._runtime.compile import compile_ahead, compiled


@pytest.fixture
def compilations():
    """The name of each program compiled, and whether the caller's thread did it."""
    seen, caller = [], threading.current_thread()

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "lambda" not in fun_name:
            seen.append((fun_name, threading.current_thread() is caller))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


# Sizes that nothing else has compiled for: both precisions fit an emulator with one program.
@pytest.mark.parametrize(("x64", "n"), [(True, 17), (False, 19)])
def test_a_first_call_compiles_only_on_other_threads(compilations, x64, n):
    generator = np.random.default_rng(0)
    x, theta = generator.random((2, n))
    with jax.enable_x64(x64):
        emulator = jaxcal.emulate(x, theta, theta * x + generator.normal(0, 0.01, n))
        fit = jaxcal.calibrate(emulator, x, x / 2 + generator.normal(0, 0.05, n), discrepancy=None)
        jaxcal.bootstrap(fit, 20)
    assert {"jit(build_basis)", "jit(_search)", "jit(_batch)"} <= {name for name, _ in compilations}
    assert [name for name, by_caller in compilations if by_caller] == []


def test_compiling_ahead_runs_nothing():
    calls = []

    @compiled
    def noted(value):
        jax.debug.callback(calls.append, value)
        return jnp.stack([value, value])

    compile_ahead(lambda: noted(noted(np.ones(3))), ())
    jax.effects_barrier()
    assert calls == []
    np.testing.assert_array_equal(noted(noted(np.ones(3))), np.ones((2, 2, 3)))
    jax.effects_barrier()
    assert len(calls) == 2


def test_an_error_while_compiling_ahead_leaves_no_trace():
    with pytest.raises(TypeError, match="incompatible shapes"):
        compile_ahead(lambda: compiled(jax.lax.add)(np.ones(2), np.ones(3)), ())
    assert compiled(jax.lax.add)(np.ones(1), np.ones(1))[0] == 2
    assert gc.isenabled()


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "xla_cpu_option_of_another_release", True)
    assert compiled(lambda a: a + 1)(np.ones(1))[0] == 2


def test_nothing_is_traced_where_jit_is_disabled():
    @compiled
    def branching(value):
        return value if value > 0 else -value

    with jax.disable_jit():
        compile_ahead(lambda: branching(np.array(-1.0)), ())
        assert branching(np.array(-1.0)) == 1
