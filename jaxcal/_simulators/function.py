"""A user's function, traced once on a design and then evaluated without Python."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Values, float_type, is_traced
from .._checks import quoted
from .._compile import PROGRAMS_KEPT
from .._inputs import Layout
from .._parameters import Space, structure
from .black_box import BlackBox
from .derivatives import Mode, detect_mode, differentiate
from .holder import Function, captured
from .inspection import calls_emulator, check_indices, explain, is_thread_safe
from .outputs import by_name, check_shape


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
    calls_emulator: bool = False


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
    if entry is None or entry[2] != captured(function):
        entry = (*_trace(function, signature, specs, codes), captured(function))
    program, constants, _ = entry
    if not is_traced(constants):
        _traced[key] = entry
        if len(_traced) > 2 * PROGRAMS_KEPT:
            _traced.popitem(last=False)
    return FunctionModel([*arguments[1:], *constants], space, program)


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
        if (explained := explain(error)) is None:
            raise
        raise explained from error
    jaxpr, constants = converted.jaxpr, list(converted.consts)
    if names is None:
        check_indices(jaxpr, specs[0].shape[0])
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
    return _Program(run, detected[0], None, is_thread_safe(jaxpr), calls_emulator(jaxpr)), constants
