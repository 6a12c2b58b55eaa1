"""The error of a fitted surface, as random functions that are cheap to evaluate."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import Values, epsilon, map_rows, tiny
from .._runtime.compile import compiled
from .._runtime.linalg import eigh
from .fit import direct_hat
from .surface import Surface, jitter

# Of each probe's variance. Detail finer than this is rounding in float32.
_BLUR = 0.02


@compiled
def error_functions(
    surface: Surface,
    inputs: Float[Values, "m D"],
    log_smoothing: Float[Values, " k"],
    probes: Float[Array, "M D"],
    checks: Float[Array, "M D"],
    precision: float,
) -> tuple[Surface, Float[Array, "k P M"]]:
    """The surface with knots added at `probes`, and a square root of its posterior covariance.

    Adding `root @ normal` to the coefficients gives a posterior draw for unit noise variance.
    The draw is made at the probes and is interpolated between them, which loses some variance.
    So it is scaled up to have the right variance on average over the points `checks`.
    `precision` is the rounding error of the arithmetic that will evaluate the draws.
    """
    basis = surface.basis
    probes, checks = basis.unit(probes), basis.unit(checks)
    extended = dataclasses.replace(
        basis, knots=jnp.concatenate([basis.knots, basis.inside(probes)])
    )
    added, resolved = jitter(len(extended.knots)), jitter(len(extended.knots), precision)

    def component(parts: tuple[Array, Array]) -> Array:
        hyper, smoothing = parts
        # At runs that are knots, jitter acts as noise, and more knots need more of it.
        own = jitter(len(basis.knots))
        lowered = jnp.maximum(smoothing - (added - own), jnp.maximum(smoothing, own) / 16)
        hat = direct_hat(extended, hyper, inputs, jnp.ones_like(inputs[:, 0]), jnp.log(lowered))[0]
        full = jnp.concatenate([hat.trend_map, hat.factor_map], axis=1) * jnp.sqrt(lowered)
        at_probes, at_checks = jnp.split(
            extended.columns(hyper, jnp.concatenate([probes, checks])) @ full, 2
        )
        # Counting the knots' jitter as part of the blur, and taking a symmetric root, makes the
        # draws the same functions in both precisions.
        at_probes += added * full[-len(probes) :]
        covariance = at_probes @ at_probes.T
        variance = jnp.diagonal(covariance) - added
        # A draw's relative rounding error goes as precision / sqrt(variance × blur).
        blur = jnp.maximum(_BLUR * variance, resolved**2 / jnp.maximum(variance, resolved))
        rest = jnp.maximum(blur - added, 0)
        values, vectors = eigh(covariance + jnp.diag(rest))
        root = vectors * jax.lax.rsqrt(jnp.maximum(values, epsilon() * values[-1]) + tiny())
        directions = at_probes.T @ root @ vectors.T
        missed = extended.unexplained(hyper, checks).sum()
        gain = (jnp.sum(at_checks**2) + missed) / (jnp.sum((at_checks @ directions) ** 2) + tiny())
        return full @ directions * jnp.sqrt(gain / smoothing)

    cost = 4 * (len(inputs) + len(extended.knots)) * len(extended.knots)
    roots = map_rows(component, (basis.hyper, jnp.exp(log_smoothing)), cost)
    return Surface(extended, jnp.pad(surface.coefficients, ((0, 0), (0, len(probes))))), roots
