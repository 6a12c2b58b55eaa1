"""The error of a fitted surface, as random functions that are cheap to evaluate."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Values, epsilon, map_rows, tiny
from .._linalg import eigh
from .fit import direct_hat
from .surface import Surface


def error_functions(
    surface: Surface,
    inputs: Float[Values, "m D"],
    log_smoothing: Float[Values, " k"],
    probes: Float[Array, "M D"],
    checks: Float[Array, "M D"],
) -> tuple[Surface, Float[Array, "k P M"]]:
    """The surface with knots added at `probes`, and a square root of its posterior covariance.

    Adding `root @ normal` to the coefficients gives a posterior draw for unit noise variance.
    The draw is exact at the probes and is interpolated between them, which loses some variance.
    So it is scaled up to have the right variance on average over the points `checks`.
    """
    basis = surface.basis
    probes, checks = basis.unit(probes), basis.unit(checks)
    extended = dataclasses.replace(
        basis, knots=jnp.concatenate([basis.knots, basis.inside(probes)])
    )

    def component(parts: tuple[Array, Array]) -> Array:
        hyper, log_smoothing = parts
        hat = direct_hat(extended, hyper, inputs, jnp.ones_like(inputs[:, 0]), log_smoothing)[0]
        full = jnp.concatenate([hat.trend_map, hat.factor_map], axis=1)
        at_probes, at_checks = jnp.split(
            extended.columns(hyper, jnp.concatenate([probes, checks])) @ full, 2
        )
        covariance = at_probes @ at_probes.T
        # A symmetric root with one floor for both precisions makes their draws the same functions.
        values, vectors = eigh(covariance + jnp.diag(2e-4 * jnp.diagonal(covariance)))
        root = vectors * jax.lax.rsqrt(jnp.maximum(values, epsilon() * values[-1]) + tiny())
        directions = at_probes.T @ root @ vectors.T
        missed = extended.unexplained(hyper, checks).sum() * jnp.exp(-log_smoothing)
        gain = (jnp.sum(at_checks**2) + missed) / (jnp.sum((at_checks @ directions) ** 2) + tiny())
        return full @ directions * jnp.sqrt(gain)

    cost = 4 * (len(inputs) + len(extended.knots)) * len(extended.knots)
    roots = map_rows(component, (basis.hyper, log_smoothing), cost)
    return Surface(extended, jnp.pad(surface.coefficients, ((0, 0), (0, len(probes))))), roots
