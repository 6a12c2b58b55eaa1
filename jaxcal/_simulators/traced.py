"""A function that JAX can trace, held so that a finished fit does not follow later changes."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._data.field import Field
from .._data.parameters import Space
from .._runtime.arrays import Values, in_trace, is_traced
from .._runtime.compile import PROGRAMS_KEPT
from .._runtime.skeleton import Skeleton
from .._runtime.workarounds.traces import checksum, owned
from .computation import Computation, analyse
from .derivatives import Mode
from .function import FunctionModel
from .gaps import gaps_of
from .interface import Calls, ReferenceOutputs, Result, Seen, Simulator
from .reference import CHANGED, departure
from .signature import Signature
from .tracing import Recipe, Trace, output_shapes, trace

_FEW_DIRECTIONS = 32  # traced numbers in a simulator: for more, reverse mode is the quicker


class TracedModel(FunctionModel):
    program: Computation = eqx.field(static=True)

    def run(self, values: Sequence[Any]) -> Float[Array, "n q"]:
        return self.program.run(values)

    @property
    def mode(self) -> Mode:
        return "differences" if self.by_differences else self.program.mode

    def watch(self, run: Callable[[], Result], seen: Seen | None = None) -> tuple[Result, Calls]:
        try:
            result = run()
            if self.program.may_raise and not is_traced(result):
                jax.block_until_ready(result)  # so that a callback's error surfaces here
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not (cause := re.search(r"_EquinoxRuntimeError: (.*)", str(error))):
                raise
            raise ValueError(_stopped(cause[1])) from error
        return result, Calls(made=self.calls_python)

    @property
    def footprint(self) -> int:
        return self.program.footprint

    @property
    def work(self) -> float:
        return np.inf if self.is_adaptive or self.calls_python else self.program.work

    @property
    def is_adaptive(self) -> bool:
        return self.program.is_adaptive

    @property
    def may_be_rough(self) -> bool:
        return not self.program.is_analytic

    @property
    def factorises(self) -> bool:
        return self.program.factorises

    @property
    def calls_python(self) -> bool:
        return bool(self.program.callbacks)

    @property
    def thread_safe(self) -> bool:
        return self.program.thread_safe

    @property
    def ignores_own_randomness(self) -> bool:
        return self.program.is_random

    @property
    def hides_emulator(self) -> bool:
        return self.program.calls_emulator


def _stopped(cause: str) -> str:
    if "saveat.ts" in cause:  # diffrax checks these whatever `throw` is
        return (
            f"The simulator's solver refuses the times that it was given: {cause} Sort x inside "
            "the simulator, and make t0 and t1 span it."
        )
    return (
        f"The simulator stopped at some theta: {cause} Pass throw=False to diffeqsolve, or to the "
        "solver that stopped, so that such values are avoided."
    )


@dataclasses.dataclass(frozen=True)
class _Past:
    """What the function was when it was calibrated."""

    signature: Signature
    stamp: str  # of its trace on the field design, constants included
    # Its traces on other designs, each made while it was still the same.
    moves: dict[tuple[Signature, bool], Any] = dataclasses.field(
        default_factory=dict, compare=False
    )


class Traced(Simulator):
    """A function or module as a pytree whose leaves are all arrays, so `jit` can return it."""

    arrays: list[Any]
    skeleton: Skeleton = eqx.field(static=True)
    past: _Past | None = eqx.field(static=True, default=None)

    def _trace(self, signature: Signature) -> Trace:
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.arrays)
        return trace(Recipe(self.skeleton, shapes, signature))

    def _model(
        self, program: Computation, constants: list[Any], x: Values, space: Space
    ) -> TracedModel:
        return TracedModel([x, *self.arrays, *constants], space, program)

    def example(self, x: Any, theta: Any) -> Any:
        return output_shapes(self.skeleton, self.arrays, x, theta)

    def bind(
        self, field: Field, space: Space, x: Any, own_derivatives: bool = False
    ) -> tuple["Traced", TracedModel]:
        now = self._trace(signature := Signature.of(field, space, x))
        past = _Past(signature, checksum(now.text, now.constants))
        is_inside = in_trace(self, field, space, now.constants)
        moving = sum(a.size for a in [field.x, *self.arrays, *now.constants] if is_traced(a))
        by_forward_mode = is_inside and not own_derivatives and moving <= _FEW_DIRECTIONS
        program = analyse(now, own_derivatives or is_inside, by_forward_mode)
        model = self._model(program, now.constants, field.x[: field.shape[0]], space)
        return dataclasses.replace(self, past=past), dataclasses.replace(model, gaps=gaps_of(field))

    def move(
        self, model: Any, x: Any, inputs: Float[Values, "n p"], reference: ReferenceOutputs
    ) -> TracedModel:
        assert self.past is not None
        signature, moves = self.past.signature.on(x, len(inputs)), self.past.moves
        differentiable = is_traced(inputs)
        if signature == self.past.signature and (model.program.has_rules or not differentiable):
            return dataclasses.replace(model, arrays=[inputs, *model.arrays[1:]], gaps=None)
        if (moved := moves.get((signature, differentiable))) is None:
            self._check(self.past, model, reference)
            now = self._trace(signature)
            moved = analyse(now, differentiable), now.constants
            if not is_traced(now.constants) and len(moves) < PROGRAMS_KEPT:
                moves[signature, differentiable] = moved
        return self._model(moved[0], moved[1], inputs, model.space)

    def _check(self, past: _Past, model: FunctionModel, reference: ReferenceOutputs) -> None:
        now = self._trace(past.signature)
        if checksum(now.text, now.constants) == past.stamp:
            return
        # Another precision or device changes the trace too, so the outputs decide.
        today = self._model(analyse(now, False), now.constants, model.arrays[0], model.space)
        today = dataclasses.replace(today, gaps=model.gaps)
        if in_trace(today, reference) or departure(today, reference):
            raise ValueError(CHANGED)


def hold(simulator: Any) -> Traced:
    arrays = [owned(leaf) for leaf in jax.tree.leaves(simulator) if eqx.is_array(leaf)]
    return Traced(arrays, Skeleton(simulator))
