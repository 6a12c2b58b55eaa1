"""How the estimate responds to the data, to first order: θ̂ − θ₀ ≈ (JᵀWJ)⁻¹ JᵀW ε."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import epsilon, magnitude
from .._runtime.linalg import whitener


def balance(
    jacobian: Float[Array, "q n d"],
    weights: Float[Array, "n q"],
    prior: Float[Array, "m d"] | None = None,
) -> Float[Array, "d d"]:
    """The matrix that makes the columns of the weighted Jacobian and the prior's orthonormal."""
    slopes = jacobian.T.reshape(jacobian.shape[-1], -1)
    unit = magnitude(slopes if prior is None else jnp.hstack([slopes, prior.T]), axis=1)
    scaled = slopes / unit[:, None]
    gram = jnp.inner(scaled * weights.ravel(), scaled)
    if prior is not None:
        gram += (prior / unit).T @ (prior / unit)
    # The ridge makes a direction that the data cannot see use up no freedom.
    ridge = 16 * epsilon() * jnp.diagonal(gram) + epsilon() ** 2
    return whitener(gram + jnp.diag(ridge)).T / unit[:, None]


def influence(
    jacobian: Float[Array, "q n d"],
    weights: Float[Array, "n q"],
    prior: Float[Array, "m d"] | None = None,
) -> Float[Array, "q n d"]:
    """How much each observation moves each parameter."""
    root = balance(jacobian, weights, prior)
    return (jacobian @ root * weights.T[:, :, None]) @ root.T
