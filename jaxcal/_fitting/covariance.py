"""Standard errors without a bootstrap, by the sandwich behind the paper's Theorem 1.

Cov θ̂ = A⁻¹ B A⁻¹, where A = JᵀWJ − Σ wᵢ δᵢ ∇²ηᵢ and B = JᵀW Σ WJ. The residuals stand in for the
discrepancy δ, and Σ is the noise model's covariance. A simulator's own error adds to B. A prior is
more rows of J, whose noise is its own spread.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from .._noise.model import Variance
from .._runtime.arrays import Values, float_type, map_rows, safe_sqrt
from .._runtime.compile import compiled
from .._runtime.linalg import whitener
from .._runtime.stream import Stream
from .._simulators.error import SimulatorError
from .curvature import residual_curvature
from .derivatives import Directions
from .errors import drawn_error
from .fit import Fit

_ERROR_DRAWS = 512  # of a simulator's error, which give its standard deviation to 3%
_LEAST_CURVATURE = 0.05  # of JᵀWJ, that A must keep in every direction


class Sandwich(NamedTuple):
    """The covariance of theta, in parts."""

    noise: Variance
    simulator: Float[Array, "d d"]
    is_flat: Bool[Array, " d"]  # the data do not determine it at all
    prior: Float[Array, "d d"] | None = None

    @property
    def normal(self) -> Float[Array, "d d"]:
        """The parts whose level was not estimated."""
        return self.simulator if self.prior is None else self.simulator + self.prior

    @property
    def finite(self) -> Float[Array, "d d"]:
        return self.noise.covariance + self.normal


def sandwich(fit: Fit) -> Sandwich:
    if (curvature := fit.estimate.curvature) is None:
        if fit.call_log is None or fit.call_log.search is None:
            rows = fit.stacked()
            parts = rows.model, rows.space, rows.field.independent(), rows.estimate
            curvature = fit.model.watch(lambda: residual_curvature(*parts))[0]
        else:  # a fit on a budget that was saved without it
            curvature = np.zeros((len(fit.space.free),) * 2, float_type())
    return _sandwich(fit.without_function(), curvature, drawn_error(fit))


@compiled
def _sandwich(fit: Fit, curvature: Float[Values, "free free"], error: SimulatorError) -> Sandwich:
    rows, objective = fit.stacked(), fit.objective
    field, space, estimate = rows.field, rows.space, rows.estimate
    point, weights = space.point(estimate.theta), field.weights.ravel() / estimate.scale
    slopes = estimate.slopes / estimate.scale
    directions = Directions.of(slopes * jnp.sqrt(field.weights).ravel(), np.ones(len(point), bool))
    moves = directions.moves
    along = moves.T @ slopes
    plain = jnp.inner(along * field.weights.ravel(), along)
    stretch = jax.jacfwd(space.theta)(point)
    inverse = stretch @ moves @ _inverse(plain, moves.T @ curvature @ moves, ~directions.is_null)
    influence, of_prior = jnp.split(inverse @ along * weights, [fit.field.y.size], axis=1)
    if objective.whitening is not None:
        influence = influence @ objective.whitening.matrix
    prior = objective.prior and (objective.level * of_prior) @ (objective.level * of_prior).T

    def shift(number: Array) -> Array:
        """Of theta, for one version of the simulator."""
        assert error.versions is not None
        draw = error.draw(Stream(np.zeros(2, np.uint32), number, error.words))
        problem = dataclasses.replace(fit, model=error.versions.model(fit.model, draw)).problem()
        outputs, own_slopes = problem.linearise(problem.box.off_bounds(point))
        # To first order in the error, which changes both the outputs and their slopes.
        residual = estimate.residual.ravel() / estimate.scale
        change = (outputs - field.y.ravel()) / estimate.scale + residual
        gradient = slopes @ (
            field.weights.ravel() * field.masked(change.reshape(field.y.shape)).ravel()
        )
        gradient -= (own_slopes - estimate.slopes) @ (weights * residual)
        return inverse @ (gradient @ moves)

    own = jnp.zeros((len(inverse), len(inverse)))
    if error.varies:
        cost = fit.model.lane_cost(field.y.size, len(point))
        shifts = map_rows(shift, jnp.arange(_ERROR_DRAWS, dtype=jnp.int32), cost)
        own = shifts.T @ shifts / _ERROR_DRAWS
    noise = fit.noise.variance(fit.field, influence.reshape(-1, *fit.field.y.shape).T)
    return Sandwich(noise, own, _flat(stretch, slopes, directions), prior)


def _inverse(
    plain: Float[Array, "d d"], curvature: Float[Array, "d d"], is_seen: Bool[Array, " d"]
) -> Float[Array, "d d"]:
    """Of A = `plain` + `curvature`, and zero along the directions that are not seen."""
    both = is_seen[:, None] & is_seen

    def root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
        return whitener(jnp.where(both, matrix, jnp.eye(len(matrix))))

    # On a bound the loss need not be convex, and then only the slopes are left to go by.
    margin = jax.lax.stop_gradient((1 - _LEAST_CURVATURE) * plain + curvature)
    whitened = root(plain + jnp.where(jnp.isfinite(root(margin)).all(), curvature, 0))
    return jnp.where(both, whitened.T @ whitened, 0)


def _flat(stretch: Array, slopes: Array, directions: Directions) -> Bool[Array, " d"]:
    norms = jnp.sqrt(jnp.sum(jax.lax.stop_gradient(slopes) ** 2, axis=1))
    shares = jnp.abs(directions.moves) * norms[:, None]
    in_null = (shares > 0.01 * shares.max(axis=0)) & directions.is_unresolved
    return jnp.any((stretch != 0) & (in_null.any(axis=1) | (norms == 0)), axis=1)


@compiled
def covariance(parts: Sandwich) -> Float[Array, "d d"]:
    return parts.finite + jnp.diag(jnp.where(parts.is_flat, jnp.inf, 0))


@compiled
def standard_errors(parts: Sandwich) -> Float[Array, " d"]:
    return jnp.where(parts.is_flat, jnp.inf, safe_sqrt(jnp.diagonal(parts.finite)))


def _student(share: float, freedom: Values) -> Array:
    """Student's quantile. Its logarithm is smooth in 1 / freedom, so a polynomial gives it."""

    def logarithm(place: Values) -> Values:
        return np.log(special.stdtrit(2 / (place + 1), share))

    series = np.polynomial.chebyshev.chebinterpolate(logarithm, 24)
    angle = jnp.arccos(jnp.clip(2 / freedom - 1, -1 + 1e-7, 1 - 1e-7))
    return jnp.exp(jnp.cos(angle[..., None] * jnp.arange(len(series))) @ series.astype(angle.dtype))


@compiled
def wald_limits(fit: Fit, parts: Sandwich, level: float) -> Float[Array, "2 d"]:
    """Within the bounds, and symmetric on each parameter's own scale."""
    space, theta, share = fit.space, fit.estimate.theta, (1 + level) / 2
    noise = _student(share, parts.noise.freedom) ** 2 * jnp.diagonal(parts.noise.plug_in)
    reach = safe_sqrt(noise + special.ndtri(share) ** 2 * jnp.diagonal(parts.normal))
    reach = jnp.array([[-1], [1]]) * jnp.where(parts.is_flat, jnp.inf, reach)
    scales = np.array(space.scales)
    relative = jnp.where(scales == "log", reach / jnp.where(scales == "log", theta, 1), 0)
    limits = jnp.where(scales == "log", theta * jnp.exp(relative), theta + reach)
    half = (space.upper - space.lower) / 2
    lower = jnp.where(scales == "periodic", theta - half, space.lower)
    return jnp.clip(limits, lower, jnp.where(scales == "periodic", theta + half, space.upper))
