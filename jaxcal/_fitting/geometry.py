"""The shape of the loss around its minimum: rival minima, and directions the data cannot see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._data.field import Field
from .._data.parameters import Space
from .._noise.model import Noise
from .._runtime.arrays import Values, epsilon
from .._runtime.compile import compiled
from .._runtime.linalg import svd
from .._search.problem import residual_floor
from .derivatives import flat_below
from .estimate import Estimate

_SAME_VALUE = 1e-3  # as a share of a parameter


class Geometry(NamedTuple):
    """Sums of squares here are weighted and divided by the squared `Estimate.scale`."""

    variance: Float[Array, ""]  # of a typical weighted observation
    distinct: Bool[Array, " s"]  # which ends of the search are minima of their own
    margins: Float[Array, " s"]  # how far each is behind the best, in standard errors
    weak: Float[Array, "free free"]  # onto the directions that noise could carry across the box
    flat: Bool[Array, " free"]  # parameters that can change without changing the fit at all
    relabelled: Bool[Array, " s"]  # ends that are an earlier one with its parameters exchanged


def _are_permutations(thetas: Float[Array, "s d"]) -> Bool[Array, "s s"]:
    def are_alike(values: Array) -> Array:
        return jnp.all(jnp.abs(values[:, None] - values) <= _SAME_VALUE * jnp.abs(values), axis=-1)

    return are_alike(jnp.sort(thetas, axis=1)) & ~are_alike(thetas)


@compiled
def geometry(
    estimate: Estimate, field: Field, space: Space, noise: Noise, extra_variance: Values
) -> Geometry:
    """`extra_variance` is what may perturb each observation besides the noise."""
    size, (points, losses, distances) = field.y.size, estimate.minima
    variances = field.weights * (noise.sd * field.sigma / estimate.scale) ** 2
    resolution = size * (16 * epsilon()) ** 2 + 100 * size * epsilon() * losses[0]
    variance = jnp.mean(variances) + resolution

    box = space.box()
    width = box.width(points[0])
    rows = estimate.jacobian * width * (jnp.sqrt(field.weights.T) / estimate.scale)[:, :, None]
    rows = rows.reshape(size, -1)
    information = rows.T @ rows

    steps = (points[:, None] - points) / width
    apart = jnp.sum((steps @ information) * steps, axis=-1) + size * jnp.abs(
        losses[:, None] - losses
    )
    # Where the data are all but exact, the search stops long before their noise.
    resolved = variance + residual_floor(field) ** 2
    same = apart <= 0.1 * resolved + 16 * epsilon() * steps**2 @ jnp.diagonal(information)
    distinct = jnp.isfinite(losses) & ~jnp.any(jnp.tril(same, -1), axis=1)
    is_tied = size * jnp.abs(losses[:, None] - losses) <= 0.01 * variance
    is_twin = is_tied & _are_permutations(jax.vmap(space.theta)(points))
    relabelled = distinct & jnp.any(jnp.tril(is_twin, -1), axis=1)
    largest = jnp.max(variances + field.weights * extra_variance) + resolution
    # Each minimum also moves with the noise, which gains about one variance for each parameter.
    error = 2 * jnp.sqrt(size * distances * largest) + len(width) ** 0.5 * largest
    margins = size * (losses - losses[0]) / error

    # Flatness is judged with unit columns, so that it does not depend on the bounds.
    norms = jnp.sqrt(jnp.diagonal(information))
    unseen = norms <= 16 * epsilon()
    unit = jnp.where(unseen, 0, 1 / norms)
    bounded = ~space.flags("open")
    reach = jnp.where(bounded, 1, epsilon() ** -0.5)
    # The information's own eigenvalues would, in float32, take a weak direction for a flat one.
    padded = jnp.pad(jax.lax.stop_gradient(rows), ((0, max(len(width) - size, 0)), (0, 0)))
    scalings = jax.lax.stop_gradient(jnp.stack([unit, reach]))
    _, singular, vectors = jax.vmap(svd)(padded * scalings[:, None])
    is_null = singular[0] < flat_below(len(width))
    null = (vectors[0].T * is_null) @ vectors[0]
    flat = jnp.diagonal(null) > 1e-4
    weak = (vectors[1].T * (singular[1] ** 2 < 4 * variance)) @ vectors[1]
    weak *= bounded[:, None] & bounded
    along = jnp.where(unseen, 1, unit)[:, None] * jnp.where(flat[:, None], null, 0)
    along = along / jnp.maximum(jnp.max(jnp.abs(along), axis=0), epsilon() ** 2)
    # A slope that vanishes on a bound is more likely a fold, like θ² at zero, than a flat range.
    flat &= ~unseen | box.interior(points[0])
    return Geometry(variance, distinct & ~relabelled, margins, weak + along, flat, relabelled)
