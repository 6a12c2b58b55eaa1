"""A specialist's bootstrap: Numba on every core, with analytic Jacobians and nothing to spare.

It is the paper's `fboot`: resample the residuals, refit theta by a bounded Levenberg-Marquardt
method, and smooth with the smoothing chosen again. It stops at jaxcal's own precision.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .baselines import Loop

_PRECISION, _CHUNK = 0.02, 250  # in standard errors; and replicates whose arrays fit the cache


@numba.njit(fastmath=True, inline="always")
def wave(x: Any, t: Any, values: Any, slopes: Any) -> None:
    for i in range(len(values)):
        a, b = x[i, 0], x[i, 1]
        decay, phase = np.exp(-t[1] * a), t[3] * b + a
        sine = np.sin(phase)
        values[i] = t[0] * decay + t[2] * sine
        slopes[0, i], slopes[1, i] = decay, -t[0] * a * decay
        slopes[2, i], slopes[3, i] = sine, t[2] * b * np.cos(phase)


@numba.njit(fastmath=True, inline="always")
def tuo_wu(x: Any, t: Any, values: Any, slopes: Any) -> None:
    """The second column of x is the part that does not depend on theta."""
    size = np.sqrt(t[0] ** 2 - t[0] + 1)
    for i in range(len(values)):
        sine, cosine = np.sin(t[0] * x[i, 0]), np.cos(t[0] * x[i, 0])
        values[i] = x[i, 1] - size * (sine + cosine)
        slopes[0, i] = -((t[0] - 0.5) / size * (sine + cosine) + size * x[i, 0] * (cosine - sine))


@numba.njit(fastmath=True)
def _solve(curvature: Any, gradient: Any, damping: float, work: Any, step: Any) -> None:
    size = len(step)
    for j in range(size):
        work[j, :size], work[j, size] = curvature[j], gradient[j]
        work[j, j] *= 1 + damping
    for k in range(size):
        for j in range(size):
            if j != k:
                factor = work[j, k] / work[k, k]
                for column in range(k, size + 1):
                    work[j, column] -= factor * work[k, column]
    for j in range(size):
        step[j] = work[j, size] / work[j, j]


@numba.njit(fastmath=True)
def _normal_equations(y: Any, values: Any, slopes: Any, curvature: Any, gradient: Any) -> float:
    squares = 0.0
    for i in range(len(y)):
        squares += (y[i] - values[i]) ** 2
    for j in range(len(gradient)):
        total = 0.0
        for i in range(len(y)):
            total += slopes[j, i] * (y[i] - values[i])
        gradient[j] = total
        for k in range(j + 1):
            total = 0.0
            for i in range(len(y)):
                total += slopes[j, i] * slopes[k, i]
            curvature[j, k] = curvature[k, j] = total
    return squares


def _refits(model: Any) -> Callable[..., Any]:
    @numba.njit(fastmath=True, parallel=True)
    def refits(x, start, bounds, reality, pool, tolerance, thetas, data, residuals):
        rows, size = len(reality), len(start)
        first_values, first_slopes = np.empty(rows), np.empty((size, rows))
        model(x, start, first_values, first_slopes)  # every replicate's first step shares these
        for block in numba.prange(-(-len(thetas) // 25)):
            y, values, slopes = np.empty(rows), np.empty(rows), np.empty((size, rows))
            curvature, gradient = np.empty((2, size, size)), np.empty((2, size))
            work, step, trial = np.empty((size, size + 1)), np.empty(size), np.empty(size)
            for b in range(25 * block, min(25 * block + 25, len(thetas))):
                for i in range(rows):
                    y[i] = reality[i] + pool[int(np.random.random() * rows)]
                data[b] = y
                theta, damping, kept = thetas[b], 1e-6, 0
                theta[:] = start
                best = _normal_equations(y, first_values, first_slopes, curvature[0], gradient[0])
                for attempt in range(100):
                    _solve(curvature[kept], gradient[kept], damping, work, step)
                    gain = 0.0
                    for j in range(size):
                        trial[j] = min(max(theta[j] + step[j], bounds[j, 0]), bounds[j, 1])
                        gain += gradient[kept, j] * (trial[j] - theta[j])
                    if attempt and gain < tolerance:  # the last step needs no evaluation
                        for i in range(rows):
                            residuals[b, i] = y[i] - values[i]
                        for j in range(size):
                            for i in range(rows):
                                residuals[b, i] -= slopes[j, i] * (trial[j] - theta[j])
                        theta[:] = trial
                        break
                    model(x, trial, values, slopes)
                    found = _normal_equations(
                        y, values, slopes, curvature[1 - kept], gradient[1 - kept]
                    )
                    if found <= best:
                        theta[:], best, damping, kept = trial, found, damping / 10, 1 - kept
                    else:
                        damping = 10 * damping + 1e-3

    return refits


def compiled_bootstrap(loop: Loop, model: Any, x: np.ndarray) -> Callable[[int], Any]:
    """Of a loop that has been fitted. It gives replicates of theta, and of reality on x."""
    refits, smoother = _refits(model), loop.smoother
    pool = loop.y - loop.reality - np.mean(loop.y - loop.reality)
    data = x, loop.theta, loop.bounds.astype(float), loop.reality, pool, _PRECISION**2 * pool.var()

    def bootstrap(replicates: int) -> tuple[np.ndarray, np.ndarray]:
        thetas = np.empty((replicates, len(loop.theta)))
        curves, residuals = np.empty((2, replicates, len(pool)))
        refits(*data, thetas, curves, residuals)
        for first in range(0, replicates, _CHUNK):
            chunk = slice(first, first + _CHUNK)
            scores = residuals[chunk] @ smoother.vectors
            criteria = scores.shape[1] * np.log(scores**2 @ smoother.kept.T) + smoother.penalty
            curves[chunk] -= (smoother.kept[criteria.argmin(axis=1)] * scores) @ smoother.vectors.T
        return thetas, curves

    return bootstrap
