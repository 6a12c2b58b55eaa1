"""The size of each program behind a first answer: python -m benchmarks.equations

Tracing and compiling take about as long as a program has equations.
"""

from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal
from jaxcal._runtime import compile as runtime
from jaxcal._runtime.workarounds.traces import equations


class Size(NamedTuple):
    equations: int
    simulators: int  # copies of it


def _slope(x: Any, theta: Any) -> Any:
    """jaxcal has no sinh of its own, so each one in a program is a copy of this."""
    return theta[0] * jnp.sinh(theta[1] * x)


def program_sizes() -> dict[str, Size]:
    """Of a fit, its bootstrap, the summary and a band, in the order that they first run."""
    sizes, call = {}, runtime._Jitted.__call__

    def measured(program: Any, *arrays: Any) -> Any:
        if program._identity is not None:  # an inner one counts as part of its caller
            traced = program._run.trace(*arrays)
            names = [step.primitive.name for step in equations(traced.jaxpr.jaxpr)]
            sizes[_name(program._identity, traced.fun_name)] = Size(len(names), names.count("sinh"))
        return call(program, *arrays)

    x = np.linspace(0, 1, 30)
    y = np.random.default_rng(0).normal(2 * np.sinh(1.5 * x), 0.05)
    with mock.patch.object(runtime._Jitted, "__call__", measured):
        boot = jaxcal.bootstrap(jaxcal.calibrate(_slope, x, y, [(0.5, 5), (0.5, 3)]))
        boot.summary()
        boot.band(x)
    return sizes


def copies_under_jit(check: bool) -> int:
    """Of the simulator in a traced fit, which must hold the search by values if it checks."""
    x = np.linspace(0, 1, 30)

    def fit(y: Any) -> Any:
        options = {"init": [1.0, 1.0], "starts": 1, "discrepancy": None, "check": check}
        return jaxcal.calibrate(_slope, x, y, [(0.5, 5), (0.5, 3)], **options).theta

    return sum(step.primitive.name == "sinh" for step in equations(jax.make_jaxpr(fit)(x).jaxpr))


def _name(identity: Any, own: str) -> str:
    """A driver's or a batch's program is named after the function that it is given."""
    _, structure, constants, _ = identity
    given = {"_whole": [*filter(callable, constants)], "_batch": _stages(structure)}.get(own)
    return given[0].__qualname__ if given else own


def _stages(structure: Any) -> list[Any]:
    kind, function = structure.node_data() or (None, None)
    if kind is jax.tree_util.Partial:
        return [getattr(function, "fun", function)]
    return [stage for child in structure.children() for stage in _stages(child)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}\n| Program | Equations | Copies of the simulator |")
    for name, size in program_sizes().items():
        print(f"| `{name}` | {size.equations:,} | {size.simulators} |")
    print(f"Copies under jit: {copies_under_jit(True)}, or {copies_under_jit(False)} unchecked")
