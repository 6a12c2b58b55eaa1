"""Smooth problems, and ways to roughen them by an amount in standard errors."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal

X = np.linspace(0.05, 1, 36)
PROBLEMS = {
    "rise": (lambda x, t: t[0] * x / (t[1] + x), [(1, 900), (0.01, 2)], [210, 0.2], 3.0),
    "peak": (
        lambda x, t: t[0] * jnp.exp(-(((x - t[1]) / t[2]) ** 2)),
        [(0, 0.1), (0, 1), (0.05, 1)],
        [0.03, 0.6, 0.25],
        1e-3,
    ),
}
NORMALS = np.random.default_rng(0).standard_normal((10_007, len(X)))
KINDS = ("rounded theta", "rounded output", "noise", "ripples", "NaN derivative", "failing region")


class Answer(NamedTuple):
    theta: np.ndarray
    error: np.ndarray
    width: np.ndarray
    warnings: list[str]


def answer(simulator, y, bounds):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jaxcal.calibrate(simulator, X, y, bounds, discrepancy=None)
        boot = jaxcal.bootstrap(fit, 256)
        lower, upper = boot.interval()
    said = [str(warning.message) for warning in caught]
    return Answer(np.asarray(fit.theta), np.std(boot.theta, axis=0), upper - lower, said)


def roughen(formula, kind, amount, twin, sd):
    """The amounts are arrays, so that every size of one kind shares a program."""
    quantum, level = amount * twin.error, np.array([amount * sd])
    edge = twin.theta + twin.error / amount

    def simulator(x, theta):
        if kind == "rounded theta":
            return formula(x, jnp.round(theta / quantum) * quantum)
        output = formula(x, theta)
        if kind == "rounded output":
            return jnp.round(output / level) * level
        if kind == "noise":  # new for each theta, as a Monte Carlo simulator's is
            bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(theta), jnp.uint32)
            return output + level * jnp.asarray(NORMALS)[bits.sum() % len(NORMALS)]
        if kind == "ripples":  # smooth, but with thousands to a standard error
            return output + level * jnp.sin(1e4 * jnp.sum(theta / twin.error) * (1 + x))
        if kind == "NaN derivative":
            return output + jnp.sqrt(jnp.maximum(theta[1] - 5, 0) * x)
        return jnp.where(theta[1] > edge[1], jnp.nan, output)

    return simulator


def compare(name, kind, amount, seed):
    """The shift in standard errors, the ratio of widths furthest from one, and the warnings."""
    formula, bounds, truth, sd = PROBLEMS[name]
    y = np.random.default_rng(seed).normal(formula(X, truth), sd)
    twin = answer(formula, y, bounds)
    rough = answer(roughen(formula, kind, amount, twin, sd), y, bounds)
    shift = np.max(np.abs(rough.theta - twin.theta) / twin.error)
    with np.errstate(divide="ignore"):
        return shift, np.exp(np.abs(np.log(rough.width / twin.width)).max()), rough.warnings
