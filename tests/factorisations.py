"""A program that deadlocks two cores if independent batched LAPACK calls ever meet."""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxcal

jax.config.update("jax_enable_x64", True)
SIZE = 40
STIFFNESS = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
LOAD, GRID, X = np.ones(SIZE), np.linspace(0, 1, SIZE), np.linspace(0, 1, 12)


def response(stiffness):
    """One solution by five routes."""
    matrix = stiffness * STIFFNESS + np.eye(SIZE)
    values, vectors = jnp.linalg.eigh(matrix)
    orthogonal, upper = jnp.linalg.qr(matrix)
    return (
        jnp.linalg.solve(matrix, LOAD)
        + jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), LOAD)
        + vectors @ (LOAD @ vectors / values)
        + jax.scipy.linalg.solve_triangular(upper, LOAD @ orthogonal)
        + lineax.linear_solve(lineax.MatrixLinearOperator(matrix), LOAD, throw=False).value
    ) / 5


def simulator(x, theta):
    return jnp.interp(x, GRID, jax.vmap(response)(theta[0] * jnp.linspace(1, 2, 4)).mean(axis=0))


def in_numpy(theta):
    matrices = theta * np.linspace(1, 2, 4)[:, None, None] * STIFFNESS + np.eye(SIZE)
    return np.interp(X, GRID, np.linalg.solve(matrices, LOAD).mean(axis=0))


def fit(y):
    return jaxcal.calibrate(simulator, X, y, [(1, 90)], discrepancy=None, starts=4)


if __name__ == "__main__":
    exact = in_numpy(30)
    slopes = (in_numpy(30.001) - in_numpy(29.999)) / 0.002
    gradient = jax.grad(lambda y: fit(y).theta[0])(exact)
    np.testing.assert_allclose(gradient, slopes / (slopes @ slopes), rtol=1e-5)
    boot = jaxcal.bootstrap(fit(exact + 1e-4 * np.sin(99 * X)), 100, batch_size=50)
    np.testing.assert_allclose(boot.band(X), [exact, exact], atol=1e-3)
