"""What a simulator's trace, or its failure to trace, says about it."""

from typing import Any

import jax
from jax.extend.core import subjaxprs

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_BLOCKING = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "fft",
        "geqrf",
        "hessenberg",
        "lu",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    ]
)


class UntraceableError(TypeError):
    """The simulator needs `black_box`."""


def is_thread_safe(jaxpr: Any) -> bool:
    """Python callbacks may not be, and operations that block XLA's threads can deadlock it."""
    names = (equation.primitive.name for equation in jaxpr.eqns)
    if any(name in _BLOCKING or name.endswith("callback") for name in names):
        return False
    return all(is_thread_safe(inner) for inner in subjaxprs(jaxpr))


def explain(error: Exception) -> TypeError | None:
    causes = (error, error.__cause__, error.__context__)
    if any(isinstance(cause, UNTRACEABLE) for cause in causes) or "immutable" in str(error):
        return UntraceableError(
            "JAX cannot trace the simulator: it uses NumPy, SciPy or Python control flow on its "
            "arguments. Write it with jax.numpy, wrap it in jaxcal.black_box(simulator), or run "
            "it on a design and pass the runs to jaxcal.emulate."
        )
    if "string indexing" in str(error):
        return TypeError(
            "The simulator looks up a name in an array. Give bounds as a dict to get theta by "
            "name, and x as a dict or data frame to get its columns by name."
        )
    return None


def check_indices(jaxpr: Any, count: int) -> None:
    """JAX answers theta[5] with the last entry of a shorter theta, which would mislead."""
    constant_index = {}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n":  # JAX's wrapping of negative indices
            constant_index[id(equation.outvars[0])] = getattr(equation.invars[1], "val", 0)
        elif equation.primitive.name == "dynamic_slice" and equation.invars[0] is jaxpr.invars[0]:
            start = equation.invars[1]
            index = int(getattr(start, "val", constant_index.get(id(start), 0)))
            if index >= count:
                raise ValueError(
                    f"The simulator reads theta[{index}], but bounds has only {count} "
                    "parameter(s). Give bounds one entry for each."
                )


# An emulator names its operations so, to be recognised inside a user's function.
EMULATOR_SCOPE = "jaxcal_emulator"


def calls_emulator(jaxpr: Any) -> bool:
    if any(EMULATOR_SCOPE in str(equation.source_info.name_stack) for equation in jaxpr.eqns):
        return True
    return any(calls_emulator(inner) for inner in subjaxprs(jaxpr))
