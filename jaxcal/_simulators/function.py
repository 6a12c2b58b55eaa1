"""A user's function on one design, whether traced or called back."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.parameters import Space
from .._optimize.differences import differences
from .._optimize.least_squares import Curve
from .._runtime.unblock import unblocked
from .derivatives import Mode, differentiate, point_stencil
from .interface import Model

Function = TypeVar("Function", bound=Callable[..., Any])


class FunctionModel(Model):
    arrays: list[Any]  # x, and all that the function holds or closes over
    space: Space

    @abc.abstractmethod
    def run(self, values: Sequence[Any], exact: bool = True) -> Float[Array, "n q"]:
        """The plain function of [theta, *arrays], which allows only the derivatives of `mode`."""

    @property
    @abc.abstractmethod
    def mode(self) -> Mode: ...

    @property
    def factorises(self) -> bool:
        return False

    def _guard(self, function: Function) -> Function:
        guarded: Any = unblocked(function, self.is_adaptive) if self.factorises else function
        return guarded

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        floats, others = eqx.partition([theta, *self.arrays], eqx.is_inexact_array)
        leaves, tree = jax.tree.flatten(floats)
        shapes = [leaf.shape for leaf in leaves]

        def call(constants: Any, vectors: Sequence[Array]) -> Array:
            shaped = [v.reshape(shape) for v, shape in zip(vectors, shapes, strict=True)]
            return self.run(eqx.combine(jax.tree.unflatten(tree, shaped), constants[1]))

        vectors = [*map(jnp.ravel, leaves)]
        return differentiate(call, self.mode, (self.space, others), vectors, self._guard)

    def curve(self, space: Space, exact: bool = True) -> Curve:
        box = space.box()

        def values(point: Array) -> Array:
            return self.run([space.theta(point), *self.arrays], exact).ravel()

        def linearise(point: Array) -> tuple[Array, Array]:
            if self.mode in ("both", "forward"):
                push = jax.vmap(lambda t: jax.jvp(values, (point,), (t,)), out_axes=(None, 0))
                return push(jnp.eye(len(point), dtype=point.dtype))
            centre, jacobian = differences(values, point, point_stencil(space, point))
            return centre, jacobian.T

        # A reverse-mode Jacobian would take a pass for each row. One pass gives the gradient,
        # which alone decides where the optimiser stops.
        def pull(point: Array, weights: Array) -> Array:
            return jax.vjp(values, point)[1](weights)[0]

        exact_pull = self._guard(pull) if exact and self.mode == "reverse" else None
        return Curve(self._guard(values), self._guard(linearise), box, pull=exact_pull)

    def jacobian(self, space: Space, point: Float[Array, " free"]) -> Float[Array, "free nq"]:
        if self.mode != "differences":
            return super().jacobian(space, point)
        # Differentiating the model itself would also step the fixed parameters.
        model, space, point = jax.lax.stop_gradient((self, space, point))
        return model.curve(space).linearise(point)[1]
