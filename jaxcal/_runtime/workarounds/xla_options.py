"""Options with which XLA compiles for a CPU sooner."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from ..arrays import Arguments, Result
from ..resources import cpu_cores

WANTED: dict[str, Any] = {
    # Where XLA still has its older code generator, that compiles these programs in half the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    # Cutting a program into more parts than there are cores only adds work.
    "xla_cpu_parallel_codegen_split_count": cpu_cores(),
}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except Exception:  # XLA's options come and go, and so does the way that it refuses one
        return False
    return True


def cpu_options(quick: bool) -> dict[str, Any]:
    """A `quick` program is not optimised at all."""
    wanted = WANTED | ({"xla_backend_optimization_level": 0} if quick else {})
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def without_hoisting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For loops that seldom run, or that a solver's own loops outweigh. XLA may ignore the hint.

    XLA lifts what a loop need not repeat by one level in each pass over the whole program. With
    an ODE solver innermost, that takes minutes.
    """

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        with set_xla_metadata(_xla_disable_loop_instr_hoisting="true"):
            return function(*positional, **named)

    return call
