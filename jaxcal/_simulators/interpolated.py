"""A local surrogate of a costly simulator's whole output, made from calls around each minimum."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._data.coordinates import Coordinates
from .._data.parameters import Space
from .._optimize.neighbourhood import covariance, inverse_root
from .._runtime.arrays import Values, epsilon, float_type
from .interface import Model, ReferenceOutputs


class Patches(NamedTuple):
    """Matrices act on an offset from a patch's centre, in `Coordinates`."""

    members: Int[Values, "P K"]  # which calls: the centre first, and -1 as padding
    frames: Float[Values, "P free free"]  # to the unit ball, beyond which it is linear
    scalings: Float[Values, "P free free"]  # to length scales
    noise: Float[Values, " P"]


class Interpolated(Model):
    centres: Float[Values, "P free"]  # in the parameters' own units, or their logarithms
    frames: Float[Values, "P free free"]
    scalings: Float[Values, "P free free"]
    nodes: Float[Values, "P K free"]
    coefficients: Float[Values, "P 1+free+K nq"]  # the centre's outputs, slopes, and weights
    free: tuple[int, ...] = eqx.field(static=True)
    logs: tuple[bool, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        free, is_log = theta[np.array(self.free)], np.array(self.logs)
        offsets = jnp.where(is_log, jnp.log(jnp.where(is_log, free, 1)), free) - self.centres
        squares = jnp.sum(jnp.sum(offsets[..., None] * self.frames, axis=1) ** 2, axis=1)
        inside = offsets * jax.lax.rsqrt(jnp.maximum(squares, 1))[:, None]
        scaled = jnp.sum(inside[..., None] * self.scalings, axis=1, keepdims=True)
        shares = jax.vmap(lambda a, b: covariance(a, b, jnp)[0])(scaled, self.nodes)
        terms = jnp.hstack([offsets - inside, shares])
        chosen = (jnp.arange(len(terms)) == jnp.argmin(squares)).astype(terms.dtype)
        # The centre's outputs come last, so that a large offset does not round the sum.
        change = jnp.tensordot(terms * chosen[:, None], self.coefficients[:, 1:], 2)
        return (change + chosen @ self.coefficients[:, 0]).reshape(self.shape)

    @property
    def cancelling(self) -> Float[Array, " nq"]:
        shares = jnp.minimum(jnp.sum(self.nodes**2, axis=-1, keepdims=True), 1)
        return jnp.abs(self.coefficients[:, 1 + len(self.free) :] * shares).max(axis=(0, 1))

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def is_reversible(self) -> bool:
        return True

    def lane_cost(self, size: int, parameters: int) -> int:
        return super().lane_cost(size + self.nodes.size // parameters, parameters)


def interpolate(patches: Patches, calls: ReferenceOutputs, space: Space) -> Interpolated:
    """Members are left out if they are NaN where their centre is not."""
    units, (count, capacity) = Coordinates(space), patches.members.shape
    points, size = units.of(calls.theta), len(units.free)
    outputs = np.asarray(calls.outputs, float).reshape(len(points), -1)
    nodes = np.zeros((count, capacity, size))
    coefficients = np.zeros((count, 1 + size + capacity, outputs.shape[1]))
    members, frames, scalings, noise = jax.device_get(patches)
    for k, (centre, *others) in enumerate(members):
        cells = np.isfinite(outputs[centre])
        others = [j for j in others if j >= 0 and np.isfinite(outputs[j, cells]).all()]
        own = nodes[k, : len(others)] = (points[others] - points[centre]) @ scalings[k]
        # The jitter keeps the weights small enough for the precision that will sum them.
        root = inverse_root(own, noise[k], 10 * epsilon())
        weights = root.T @ (root @ (outputs[others] - outputs[centre]))
        slopes = scalings[k] @ (own.T * np.exp(-np.sum(own**2, axis=1) / 2)) @ weights
        rows = np.vstack([outputs[centre], slopes / units.width[:, None], weights])
        coefficients[k, : len(rows)] = rows
    scaled = (matrices / units.width[:, None] for matrices in (frames, scalings))
    arrays = points[members[:, 0]] * units.width, *scaled, nodes, coefficients
    return Interpolated(
        *(array.astype(float_type()) for array in arrays),
        free=tuple(units.free.tolist()),
        logs=tuple(units.is_log.tolist()),
        shape=calls.outputs.shape[1:],
    )
