"""A user's function, traced once on a design and then evaluated without Python."""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs
from jaxtyping import Array, Float

from .._arrays import Values, float_type, is_traced
from .._checks import quoted
from .._compile import PROGRAMS_KEPT
from .._inputs import Layout
from .._parameters import Space, structure
from .black_box import BlackBox
from .derivatives import Mode, detect_mode, differentiate
from .outputs import by_name, check_shape

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_BLOCKING = frozenset(
    "cholesky eig eigh fft geqrf hessenberg lu qr schur svd triangular_solve tridiagonal "
    "tridiagonal_solve".split()
)


class UntraceableError(TypeError):
    """The simulator needs `black_box`."""


class _Identity:
    """Makes any object hashable: by value if it allows that, otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._key == other._key


class Function(eqx.Module):
    """A function or module as a pytree whose leaves are all arrays, so `jit` can return it."""

    arrays: list[Any]
    rest: tuple[_Identity, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)

    def __init__(self, simulator: Any) -> None:
        if not callable(simulator):
            raise TypeError(
                "simulator must be a function f(x, theta), an equinox.Module or an Emulator, "
                f"not {type(simulator).__name__}. It is the first argument."
            )
        leaves, self.tree = jax.tree.flatten(simulator)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.rest = tuple(_Identity(None if eqx.is_array(leaf) else leaf) for leaf in leaves)

    def rebuild(self) -> Any:
        pairs = zip(self.arrays, self.rest, strict=True)
        return jax.tree.unflatten(self.tree, [r.value if a is None else a for a, r in pairs])


class Signature(NamedTuple):
    """All that a trace depends on, besides the function."""

    layout: Layout
    names: tuple[Any, ...] | None
    outputs: tuple[Any, ...] | None
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Program:
    run: Callable[[Sequence[Any]], Array]  # of [theta, x, *arrays]
    mode: Mode
    black_box: BlackBox | None
    thread_safe: bool


class FunctionModel(eqx.Module):
    """A function on one design. `arrays` are x and all that the function holds or closes over."""

    arrays: list[Any]
    space: Space
    program: _Program = eqx.field(static=True)

    @property
    def mode(self) -> Mode:
        return self.program.mode

    @property
    def black_box(self) -> BlackBox | None:
        return self.program.black_box

    @property
    def thread_safe(self) -> bool:
        return self.program.thread_safe

    def prepare(self) -> Callable[[Array], Float[Array, "n q"]]:
        """The plain function of theta, which allows only the derivatives of `mode`."""
        return lambda theta: self.program.run([theta, *self.arrays])

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        """Evaluate, allowing every derivative."""
        floats, others = eqx.partition([theta, *self.arrays], eqx.is_inexact_array)
        leaves, tree = jax.tree.flatten(floats)
        shapes, run = [leaf.shape for leaf in leaves], self.program.run

        def call(constants: Any, vectors: Sequence[Array]) -> Array:
            shaped = [v.reshape(shape) for v, shape in zip(vectors, shapes, strict=True)]
            return run(eqx.combine(jax.tree.unflatten(tree, shaped), constants[1]))

        return differentiate(call, self.mode, (self.space, others), [*map(jnp.ravel, leaves)])


_traced: OrderedDict[Any, tuple[_Program, list[Any], Any]] = OrderedDict()


def bind(
    function: Function,
    signature: Signature,
    space: Space,
    x: Float[Values, "n p"],
    codes: np.ndarray | None,
) -> FunctionModel:
    """Trace `function` for this design, unless a recent trace still holds."""
    arguments = [space.lower, x, *jax.tree.leaves(function.arrays)]
    specs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)
    labels = None if codes is None else codes.tobytes()
    key = (jax.tree.structure(function), signature, specs, labels)
    entry = _traced.pop(key, None)
    if entry is None or entry[2] != _captured(function):
        entry = (*_trace(function, signature, specs, codes), _captured(function))
    program, constants, _ = entry
    if not is_traced(constants):
        _traced[key] = entry
        if len(_traced) > 2 * PROGRAMS_KEPT:
            _traced.popitem(last=False)
    return FunctionModel([*arguments[1:], *constants], space, program)


def _captured(function: Function) -> list[Any]:
    """The floats and arrays that plain functions read from outside themselves.

    A trace freezes them, so it is stale once one of them has been changed or reassigned.
    """
    found, seen, pending = [], set(), [leaf.value for leaf in function.rest]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, float | np.floating):
            found.append(repr(item))
        elif isinstance(item, np.ndarray):
            found.append(hash(item.tobytes()))
        elif isinstance(item, jax.Array):
            found.append(_Identity(item))
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, functools.partial):
            pending += [item.func, *item.args, item.keywords]
        elif hasattr(item, "__self__") and hasattr(item, "__func__"):
            pending += [item.__self__, item.__func__]
        elif hasattr(item, "__code__") and hasattr(item, "__globals__"):
            for cell in item.__closure__ or ():
                with contextlib.suppress(ValueError):  # the cell is not filled yet
                    pending.append(cell.cell_contents)
            for name in item.__code__.co_names:
                value = item.__globals__.get(name)
                if not callable(value) or getattr(value, "__module__", None) == item.__module__:
                    pending.append(value)
        elif any(item is leaf.value for leaf in function.rest) and not isinstance(item, BlackBox):
            pending += getattr(item, "__dict__", {}).values()
    return found


def _trace(
    function: Function, signature: Signature, specs: Sequence[Any], codes: np.ndarray | None
) -> tuple[_Program, list[Any]]:
    layout, names, outputs, shape = signature
    tree = jax.tree.structure(function)
    box = function.rebuild() if isinstance(function.rebuild(), BlackBox) else None

    def arguments(x: Values, theta: Values) -> tuple[Any, Any]:
        named = theta if names is None else dict(zip(names, theta, strict=True))
        return layout.decode(x, codes), named

    def call(theta: Array, x: Array, *arrays: Array) -> Array:
        if box is not None:
            return box._call_back(arguments, lambda out: by_name(out, outputs), shape, x, theta)
        simulator = jax.tree.unflatten(tree, arrays).rebuild()
        output = by_name(simulator(layout.decode(x, codes), structure(theta, names)), outputs)
        output = jnp.asarray(output)
        if jnp.iscomplexobj(output):
            raise TypeError("The simulator returned complex numbers. Return real outputs.")
        return check_shape(output, shape).astype(float_type())

    try:
        with jax.default_matmul_precision("highest"):
            converted: Any = eqx.filter_closure_convert(call, *specs)
    except KeyError as error:
        raise ValueError(
            f"The simulator asked for {error}, but bounds names {quoted(names or ()) or 'nothing'} "
            f"and x has {quoted(layout.names) or 'no columns'}. Make the names match."
        ) from error
    except (TypeError, IndexError, ValueError, AttributeError) as error:
        if (explained := _explain(error)) is None:
            raise
        raise explained from error
    jaxpr, constants = converted.jaxpr, list(converted.consts)
    if names is None:
        _check_indices(jaxpr, specs[0].shape[0])
    count = len(specs)

    def run(values: Sequence[Any]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, values[count:], *values[:count])[0]

    if box is not None:
        return _Program(run, "differences", box, False), constants
    blanks = [*specs, *(jax.ShapeDtypeStruct(jnp.shape(c), jnp.result_type(c)) for c in constants)]
    floats = [k for k, blank in enumerate(blanks) if jnp.issubdtype(blank.dtype, jnp.inexact)]
    detected: list[Mode] = []

    def detect(values: list[Array]) -> None:
        def of_floats(*moved: Array) -> Array:
            changed = dict(zip(floats, moved, strict=True))
            return run([changed.get(k, value) for k, value in enumerate(values)])

        detected.append(detect_mode(of_floats, [values[k] for k in floats]))

    jax.eval_shape(detect, blanks)
    return _Program(run, detected[0], None, _is_thread_safe(jaxpr)), constants


def _is_thread_safe(jaxpr: Any) -> bool:
    """Python callbacks may not be, and operations that block XLA's threads can deadlock it."""
    names = (equation.primitive.name for equation in jaxpr.eqns)
    if any(name in _BLOCKING or name.endswith("callback") for name in names):
        return False
    return all(_is_thread_safe(inner) for inner in subjaxprs(jaxpr))


def _explain(error: Exception) -> TypeError | None:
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


def _check_indices(jaxpr: Any, count: int) -> None:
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
