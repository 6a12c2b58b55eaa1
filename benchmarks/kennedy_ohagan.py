"""Kennedy and O'Hagan's Bayesian calibration in NumPyro, as a peer.

The discrepancy and the emulator are Gaussian given their variances, so they are integrated out,
and NUTS samples only theta and those variances. Inputs are scaled to the unit cube and the
output to unit variance.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

CHAINS = 4
_EIGENFUNCTIONS, _NODES = 25, (np.arange(200) + 0.5) / 200


class Prior(NamedTuple):
    """A prior on functions. Features are apart so that the data's are computed only once."""

    features: Callable[[Float[Array, "n d"]], Float[Array, "n d f"]]
    covariance: Callable[[str, Float[Array, "n d f"], float], Float[Array, "n n"]]


def _squared_exponential(name: str, features: Any, size: float) -> Float[Array, "n n"]:
    sd = numpyro.sample(f"{name}_sd", dist.HalfCauchy(size))
    spread = dist.LogNormal(math.log(0.5), 1).expand([features.shape[1]])
    columns = features[..., 0].T / numpyro.sample(f"{name}_lengths", spread)[:, None]
    return sd**2 * jnp.exp(-sum((c[:, None] - c) ** 2 for c in columns) / 2)


def main_effect(s: Any, t: Any) -> Any:
    """B₁(s)B₁(t) + B₂(s)B₂(t) − B₄(|s − t|)/24, in Bernoulli polynomials."""
    gap = abs(s - t)
    second = (s**2 - s + 1 / 6) * (t**2 - t + 1 / 6)
    return (s - 0.5) * (t - 0.5) + second - (gap**2 * (gap - 1) ** 2 - 1 / 30) / 24


@functools.cache
def _eigenvectors() -> Float[np.ndarray, "nodes f"]:
    values, vectors = np.linalg.eigh(main_effect(_NODES[:, None], _NODES))
    return (vectors / np.sqrt(abs(values)))[:, -_EIGENFUNCTIONS:]


def _eigenfunctions(points: Float[Array, "n d"]) -> Float[Array, "n d f"]:
    """Nyström's extension from the nodes, which is smooth in the point, as NUTS needs."""
    return main_effect(points[..., None], _NODES) @ _eigenvectors()


def _anova(name: str, features: Any, size: float) -> Float[Array, "n n"]:
    """A constant, main effects and their products, with a variance for each term."""
    # A main effect's variance is about 1/11 as it stands, and 1 like this.
    effects = [11 * one @ one.T for one in jnp.moveaxis(features, 1, 0)]
    orders = (1, 2, 3) if len(effects) <= 4 else (1, 2)
    terms = [term for order in orders for term in itertools.combinations(effects, order)]
    sizes = np.array([size, *(size / 2 ** (len(term) - 1) for term in terms)])
    level, *sds = numpyro.sample(f"{name}_sd", dist.HalfCauchy(sizes))
    return level**2 + sum(sd**2 * math.prod(term) for sd, term in zip(sds, terms, strict=True))


GAUSSIAN_PROCESS = Prior(lambda points: points[..., None], _squared_exponential)
BSS_ANOVA = Prior(_eigenfunctions, _anova)


@jax.custom_jvp
def log_density(misses: Float[Array, " n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
    root = jnp.linalg.cholesky(covariance)
    whitened = solve_triangular(root, misses, lower=True)
    return -whitened @ whitened / 2 - jnp.log(root.diagonal()).sum()


@log_density.defjvp
def _slope(point: Any, step: Any) -> Any:
    """The closed form spares the peer the derivative of a Cholesky factor."""
    (misses, covariance), root = point, jnp.linalg.cholesky(point[1])
    inverse_root = solve_triangular(root, jnp.eye(len(covariance)), lower=True)
    whitened = inverse_root @ misses
    weights, inverse = whitened @ inverse_root, inverse_root.T @ inverse_root
    slope = jnp.sum((jnp.outer(weights, weights) - inverse) * step[1]) / 2 - weights @ step[0]
    return -whitened @ whitened / 2 - jnp.log(root.diagonal()).sum(), slope


class _Data(NamedTuple):
    """Repeats enter through their means, their counts and their sum of squares."""

    x: Any
    features: Any
    means: Any
    counts: Any
    squares: Any
    run_features: Any
    run_y: Any
    centre: Any
    unit: Any


def _latent(prior: Prior, simulator: Any, bounds: Any, data: _Data) -> tuple[Any, Any]:
    """The mean and covariance of the runs, if there are any, and then of reality at x."""
    lower, upper = np.transpose(bounds)
    share = numpyro.sample("share", dist.Uniform(0, 1).expand([len(lower)]))
    theta = numpyro.deterministic("theta", lower + (upper - lower) * share)
    discrepancy = prior.covariance("discrepancy", data.features, 0.2)
    if simulator is not None:
        return (simulator(data.x, theta) - data.centre) / data.unit, discrepancy
    at_theta = jnp.repeat(prior.features(share[None]), len(data.x), axis=0)
    rows = jnp.concatenate([data.run_features, jnp.concatenate([data.features, at_theta], axis=1)])
    emulator, runs = prior.covariance("emulator", rows, 1.0), len(data.run_y)
    nugget = numpyro.sample("nugget", dist.LogNormal(math.log(0.003), 2)) ** 2
    own = nugget * (np.arange(len(rows)) < runs) + 1e-10 * emulator.diagonal()
    return jnp.zeros(len(rows)), emulator + jnp.diag(own) + jnp.pad(discrepancy, (runs, 0))


def _noise(data: _Data, sd: Any) -> Float[Array, "rows rows"]:
    return jnp.diag(jnp.pad(sd**2 / data.counts, (len(data.run_y), 0)))


def _model(latent: Any, data: _Data) -> None:
    mean, covariance = latent(data)
    sd = numpyro.sample("noise", dist.HalfCauchy(0.2))
    misses = jnp.concatenate([data.run_y, data.means]) - mean
    within = -jnp.sum(data.counts - 1) * jnp.log(sd) - data.squares / (2 * sd**2)
    numpyro.factor("data", log_density(misses, covariance + _noise(data, sd)) + within)


def _start(model: Any, data: _Data, key: Any) -> dict[str, Any]:
    """The likeliest of many draws from the prior, so that no chain begins in a far basin."""

    def draw(key: Any) -> Any:
        sites = numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace(data)
        free = {n: s["value"] for n, s in sites.items() if s.get("is_observed") is False}
        point = unconstrain_fn(model, (data,), {}, free)
        return point, potential_energy(model, (data,), {}, point)

    points, energies = jax.lax.map(draw, jax.random.split(key, 200))
    return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(energies)], points)


@functools.cache
def _sampler(prior: Prior, simulator: Any, bounds: Any, steps: int) -> tuple[Any, Any]:
    """One function that begins a chain, and one that takes it further."""
    model = functools.partial(_model, functools.partial(_latent, prior, simulator, bounds))
    begin, step = hmc(
        potential_fn_gen=lambda data: functools.partial(potential_energy, model, (data,), {})
    )

    def start(data: _Data, key: Any) -> Any:
        keys, options = jax.random.split(key), {"max_tree_depth": (5, 8), "model_args": (data,)}
        point = _start(model, data, keys[0])
        options["dense_mass"] = [("share",)]
        return begin(point, steps, rng_key=keys[1], trajectory_length=None, **options)

    def advance(data: _Data, state: Any) -> Any:
        def one(state: Any, _: None) -> Any:
            state = step(state, (data,))
            return state, constrain_fn(model, (data,), {}, state.z, True)

        return jax.lax.scan(one, state, length=steps)

    return jax.jit(start), jax.jit(advance)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _reality(prior: Prior, simulator: Any, bounds: Any, data: _Data, new: Any, draws: Any) -> Any:
    """The mean and the standard deviation of reality at the new points, given each draw."""
    x, features = (jnp.concatenate(pair) for pair in zip(data[:2], new, strict=True))
    seen = jnp.concatenate([data.run_y, data.means])
    old = len(seen)

    def given(draw: dict[str, Any]) -> Any:
        latent = numpyro.handlers.substitute(_latent, draw)
        mean, joint = latent(prior, simulator, bounds, data._replace(x=x, features=features))
        root = jnp.linalg.cholesky(joint[:old, :old] + _noise(data, draw["noise"]))
        gain = cho_solve((root, True), joint[:old, old:])
        variance = joint.diagonal()[old:] - jnp.sum(gain * joint[:old, old:], axis=0)
        return mean[old:] + (seen - mean[:old]) @ gain, jnp.sqrt(variance.clip(0))

    return jax.lax.map(given, draws)


class Posterior(NamedTuple):
    theta: Float[np.ndarray, "chains draws d"]
    reality: Float[np.ndarray, "draws points"]


def converged(theta: Float[np.ndarray, "chains draws d"]) -> bool:
    return split_gelman_rubin(theta).max() < 1.05 and effective_sample_size(theta).min() > 100


def _prepare(prior: Prior, x: Any, y: Any, bounds: Any, new: Any, runs: Any) -> tuple[_Data, Any]:
    sites, site, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    inputs = np.vstack([np.c_[part] for part in (x, new, *runs[:1])])
    scale = runs[2] if runs else y
    y = (y - scale.mean()) / scale.std()
    means = np.bincount(site, y) / counts

    def features(at: Any) -> Any:
        return prior.features((np.c_[at] - inputs.min(axis=0)) / np.ptp(inputs, axis=0))

    run_features, run_y = None, np.zeros(0)
    if runs:
        lower, upper = np.transpose(bounds)
        shares = prior.features((runs[1] - lower) / (upper - lower))
        run_features = np.concatenate([features(runs[0]), shares], axis=1)
        run_y = (runs[2] - scale.mean()) / scale.std()
    field = sites, features(sites), means, counts, np.sum((y - means[site]) ** 2)
    return _Data(*field, run_features, run_y, scale.mean(), scale.std()), (new, features(new))


def sample(
    prior: Prior,
    simulator: Callable[[Any, Any], Any] | tuple[Any, Any, Any],
    x: Any,
    y: Any,
    bounds: tuple[tuple[float, float], ...],
    new: Any,
    *,
    seed: int = 0,
    steps: int = 150,
    most_rounds: int = 12,
) -> Posterior:
    """Draws of theta, and of reality at `new`. `simulator` is a function or `(x, theta, y)`.

    The chains go on, `steps` at a time, until they have converged.
    """
    function, runs = (simulator, ()) if callable(simulator) else (None, simulator)
    data, new = _prepare(prior, x, y, bounds, new, runs)
    start, advance = _sampler(prior, function, bounds, steps)
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    # The first round is the warm-up.
    states, rounds = [advance(data, start(data, key))[0] for key in keys], []
    for _ in range(most_rounds):
        states, found = zip(*(advance(data, state) for state in states), strict=True)
        rounds.append(jax.tree.map(lambda *leaves: np.stack(leaves), *found))
        draws = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *rounds)
        if converged(draws["theta"]):
            break
    thinned = {name: np.concatenate(d[:, :: 3 * len(rounds)]) for name, d in draws.items()}
    mean, sd = _reality(prior, function, bounds, data, new, thinned)
    reality = np.random.default_rng(seed).normal(mean, sd, (20, *mean.shape))
    reality = data.centre + data.unit * np.concatenate(reality)
    return Posterior(draws["theta"], reality)
