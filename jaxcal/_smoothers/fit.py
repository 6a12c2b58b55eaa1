"""Fit a smoother to data, with derivatives through the chosen smoothing."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from .._arrays import Values, magnitude, map_rows
from .._checks import check_memory
from .._compile import compiled
from .._linalg import column_whitener
from .._optimize.implicit import stationary
from .kernel import Choice
from .spectrum import (
    Spectrum,
    build_design,
    choose_smoothing,
    criterion,
    decompose,
    project,
    reduce_design,
    smoothing_range,
)
from .surface import Basis, Sample, Surface
from .tuning import build_basis


class Hat(NamedTuple):
    """A smoother at one λ. On weighted data its matrix is trend trendᵀ + factor factorᵀ.

    The two maps side by side are also a square root of the coefficients' posterior covariance.
    """

    trend: Float[Array, "n p"]
    factor: Float[Array, "n r"]
    trend_map: Float[Array, "P p"]
    factor_map: Float[Array, "P r"]


def direct_hat(
    basis: Basis, hyper: Array, inputs: Values, sigma: Values, log_smoothing: Array
) -> tuple[Hat, Array]:
    """The smoother and its log determinant by QR, which unlike the SVD always has derivatives."""
    reduced = reduce_design(build_design(basis, hyper, inputs, differentiable=True), sigma)
    rank = len(basis.knots)
    penalty = jnp.exp(log_smoothing / 2) * jnp.eye(rank, dtype=reduced.features.dtype)
    root = column_whitener(jnp.concatenate([reduced.features, penalty])).T
    hat = Hat(reduced.trend, reduced.features @ root, reduced.trend_map, reduced.feature_map @ root)
    return hat, -jnp.sum(jnp.log(jnp.diagonal(root) ** 2) + log_smoothing)


class Smoothed(NamedTuple):
    """What a fit leaves, for each output."""

    coefficients: Float[Array, "q P"]
    log_smoothing: Float[Array, " q"]
    leftover: Float[Array, "q n"]  # the response, less the fit
    leverage: Float[Array, "q n"]
    noise_left: Float[Array, "q n"]  # the share of each row's noise variance in its leftover
    process_sd: Float[Array, " q"]  # the restricted-likelihood estimate of the noise
    extra: Float[Array, "q n k"]  # the extra columns, less their smooths


class _Data(NamedTuple):
    """One output's share of a fit."""

    basis: Basis
    hyper: Array
    inputs: Array
    y: Array
    sigma: Array
    extra: Array


def _apply(hat: Hat, data: _Data, log_smoothing: Array) -> Smoothed:
    centre = jax.lax.stop_gradient(data.y[0])
    weighted = jnp.column_stack([data.y - centre, data.extra]) / data.sigma[:, None]
    trend = hat.trend.T @ weighted
    rest = weighted - hat.trend @ trend
    scores = hat.factor.T @ rest
    left = rest - hat.factor @ scores
    coefficients = (hat.trend_map @ trend[:, 0] + hat.factor_map @ scores[:, 0]).at[0].add(centre)
    scale = magnitude(rest[:, 0])
    squares = jnp.sum(left[:, 0] / scale * (rest[:, 0] / scale))
    freedom = jnp.maximum(len(rest) - jnp.round(jnp.sum(hat.trend**2)), 1)
    left = left * data.sigma[:, None]
    leverage = jnp.sum(hat.trend**2, axis=1) + jnp.sum(hat.factor**2, axis=1)
    squared = hat.factor @ (hat.factor.T @ hat.factor)
    return Smoothed(
        coefficients,
        log_smoothing,
        left[:, 0],
        leverage,
        1 - leverage - jnp.sum(hat.factor * (hat.factor - squared), axis=1),
        scale * jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(squares), 0) / freedom),
        left[:, 1:],
    )


def _log_smoothing(data: _Data, spectrum: Spectrum) -> Array:
    projection = project(spectrum, data.y - data.y[0])
    return choose_smoothing(data.basis.choice, spectrum, projection)


@eqx.filter_custom_jvp
def _smooth(data: _Data, spectrum: Spectrum) -> Smoothed:
    log_smoothing = _log_smoothing(data, spectrum)
    root = jax.lax.rsqrt(spectrum.values + jnp.exp(log_smoothing))
    factor = spectrum.vectors * (jnp.sqrt(spectrum.values) * root)
    hat = Hat(spectrum.trend, factor, spectrum.trend_map, spectrum.feature_map * root)
    return _apply(hat, data, log_smoothing)


@_smooth.def_jvp
def _(primals: tuple[_Data, Spectrum], tangents: tuple[Any, Any]) -> tuple[Smoothed, Any]:
    data, spectrum = primals
    choice = data.basis.choice
    chosen = _log_smoothing(jax.lax.stop_gradient(data), spectrum)[None]
    lowest, highest = smoothing_range(choice, len(data.y))
    free = (chosen > lowest + 1e-3) & (chosen < highest - 1e-3)

    def score(log_smoothing: Array, data: _Data) -> Array:
        hat, log_determinant = direct_hat(*data[:3], data.sigma, log_smoothing[0])
        centred = data.y - data.y[0]
        weighted = centred / (magnitude(centred) * data.sigma)
        rest = weighted - hat.trend @ (hat.trend.T @ weighted)
        left = rest - hat.factor @ (hat.factor.T @ rest)
        freedom = len(rest) - jnp.round(jnp.sum(hat.trend**2))
        squares = jnp.sum(left * (rest if choice.criterion == "reml" else left))
        residual_freedom = freedom - jnp.sum(hat.factor**2)
        return criterion(choice, freedom, residual_freedom, squares, log_determinant)

    def differentiable(data: _Data) -> Smoothed:
        log_smoothing = stationary(jax.grad(score), chosen, free, data)[0]
        return _apply(direct_hat(*data[:3], data.sigma, log_smoothing)[0], data, log_smoothing)

    with jax.default_matmul_precision("highest"):
        return eqx.filter_jvp(differentiable, (data,), (tangents[0],))


@compiled
def _solve(basis: Basis, spectra: Spectrum, sample: Sample, extra: Array) -> Smoothed:
    def output(parts: tuple[Any, ...]) -> Smoothed:
        hyper, y, sigma, columns, spectrum = parts
        return _smooth(_Data(basis, hyper, sample.inputs, y, sigma, columns), spectrum)

    parts = (basis.hyper, sample.y.T, sample.sigma.T, extra, spectra)
    return map_rows(output, parts, cost=len(sample.y) * len(basis.knots))


def check_size(choice: Choice, shape: tuple[int, ...]) -> None:
    rows, outputs = shape
    check_memory(
        f"Smoothing {rows:,} rows and {outputs} output(s) at rank {choice.rank}",
        (4 + outputs) * rows * choice.rank,
        "Give the smoother a smaller rank=, or use fewer rows.",
    )


def fit_surface(
    choice: Choice, sample: Sample, extra: Float[Values, "q n k"], key: UInt32[Values, "2"]
) -> tuple[Surface, Smoothed]:
    """Smooth each output. The same smoothers are also applied to the `extra` columns."""
    basis = build_basis(choice, sample, key)
    smoothed = _solve(basis, decompose(basis, sample.inputs, sample.sigma), sample, extra)
    return Surface(basis, smoothed.coefficients), smoothed
