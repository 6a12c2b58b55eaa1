"""What a careful user would write without jaxcal. Nothing here imports JAX.

Each loop does the whole replicate: resample, refit theta from a warm start, and smooth the
residuals with the smoothing chosen again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

Function = Callable[[np.ndarray], np.ndarray]


def wave(x: np.ndarray) -> tuple[Function, Function]:
    a, b = x.T

    def values(t: np.ndarray) -> np.ndarray:
        return t[0] * np.exp(-t[1] * a) + t[2] * np.sin(t[3] * b + a)

    def jacobian(t: np.ndarray) -> np.ndarray:
        decay, phase = np.exp(-t[1] * a), t[3] * b + a
        return np.column_stack([decay, -t[0] * a * decay, np.sin(phase), t[2] * b * np.cos(phase)])

    return values, jacobian


def tuo_wu(x: np.ndarray) -> tuple[Function, Function]:
    reality = np.exp(x / 10) * np.sin(x)

    def values(t: np.ndarray) -> np.ndarray:
        return reality - np.sqrt(t**2 - t + 1) * (np.sin(t * x) + np.cos(t * x))

    def jacobian(t: np.ndarray) -> np.ndarray:
        size, sine, cosine = np.sqrt(t**2 - t + 1), np.sin(t * x), np.cos(t * x)
        return -((t - 0.5) / size * (sine + cosine) + size * x * (cosine - sine))[:, None]

    return values, jacobian


def spline_kernel(x: np.ndarray) -> np.ndarray:
    """Cubic smoothing-spline ANOVA on the range of x, with equal weights for its terms."""
    x = x.reshape(len(x), -1)
    total, factors = 0.0, []
    for column in ((x - x.min(axis=0)) / np.ptp(x, axis=0)).T:
        k1, gap = column - 0.5, np.abs(column[:, None] - column) - 0.5
        k2 = (k1**2 - 1 / 12) / 2
        curve = 360 * (np.outer(k2, k2) - (gap**4 - gap**2 / 2 + 7 / 240) / 24)
        factor = (12 * np.outer(k1, k1) + curve) / 2
        total = total + curve + sum(factor * other for other in factors)
        factors.append(factor)
    return total


class Smoother:
    """A kernel smoother with a linear trend: decomposed once, its smoothing chosen by REML."""

    def __init__(self, x: np.ndarray, kernel: np.ndarray) -> None:
        trend = np.column_stack([np.ones(len(x)), x])
        contrasts = np.linalg.svd(trend)[0][:, np.linalg.matrix_rank(trend) :]
        values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
        self.vectors = contrasts @ vectors
        grid = np.geomspace(1e-8, 1e4 * len(x), 96)[:, None]
        self.kept = grid / (values.clip(0) + grid)
        self.penalty = -np.log(self.kept).sum(axis=1) - 2 * np.log(self.kept.sum(axis=1))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        scores = y @ self.vectors
        best = np.argmin(len(scores) * np.log(self.kept @ scores**2) + self.penalty)
        return y - self.vectors @ (self.kept[best] * scores)


@dataclass
class Loop:
    """The paper's bootstrap around SciPy. `method="lm"` is MINPACK, which takes no bounds."""

    x: np.ndarray
    y: np.ndarray
    values: Function
    jacobian: Function | str
    bounds: np.ndarray
    method: str = "trf"
    resample_design: bool = False
    renew: Callable[[np.random.Generator], None] | None = None  # refits an emulator

    def solve(self, y: np.ndarray, start: np.ndarray, rows: np.ndarray | slice, method: str):
        jacobian = self.jacobian
        return least_squares(
            lambda t: self.values(t)[rows] - y,
            start,
            (lambda t: jacobian(t)[rows]) if callable(jacobian) else jacobian,
            bounds=(-np.inf, np.inf) if method == "lm" else np.transpose(self.bounds),
            method=method,
        )

    def fit(self, starts: int = 20) -> np.ndarray:
        lower, upper = np.transpose(self.bounds)
        points = np.random.default_rng(0).uniform(lower, upper, (starts, len(lower)))
        found = (self.solve(self.y, point, slice(None), "trf") for point in points)
        self.theta = min(found, key=lambda result: result.cost).x
        self.kernel = spline_kernel(self.x)
        self.smoother = Smoother(self.x, self.kernel)
        self.reality = self.values(self.theta) + self.smoother(self.y - self.values(self.theta))
        return self.theta

    def bootstrap(self, replicates: int) -> np.ndarray:
        generator, count = np.random.default_rng(1), len(self.y)
        pool = self.y - self.reality - np.mean(self.y - self.reality)
        thetas, discrepancies = [], []
        for _ in range(replicates):
            rows, smoother = slice(None), self.smoother
            if self.resample_design:
                rows = generator.integers(count, size=count)
                smoother = Smoother(self.x[rows], self.kernel[np.ix_(rows, rows)])
            if self.renew:
                self.renew(generator)
            y = self.reality[rows] + pool[generator.integers(count, size=count)]
            result = self.solve(y, self.theta, rows, self.method)
            thetas.append(result.x)
            discrepancies.append(smoother(-result.fun))
        return np.array(thetas)


def emulated_loop(
    x: np.ndarray, y: np.ndarray, runs: tuple[np.ndarray, ...], bounds: np.ndarray
) -> Loop:
    """scikit-learn's Matérn GP, refitted in each replicate with its hyperparameters held."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    inputs, outputs = np.column_stack(runs[:2]), runs[2]
    low, span = inputs.min(axis=0), np.ptp(inputs, axis=0)
    inputs = (inputs - low) / span
    kernel = ConstantKernel() * Matern(np.ones(inputs.shape[1]), nu=2.5) + WhiteKernel(1e-2)
    tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, outputs)
    fitted = tuned.predict(inputs)
    pool = outputs - fitted - np.mean(outputs - fitted)
    current = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
    current.fit(inputs, outputs)

    def predict(thetas: np.ndarray) -> np.ndarray:
        points = np.column_stack([np.tile(x, (len(thetas), 1)), np.repeat(thetas, len(x), axis=0)])
        return current.predict((points - low) / span).reshape(len(thetas), -1)

    def jacobian(theta: np.ndarray) -> np.ndarray:
        # scikit-learn has no derivative, so all the differences go in one call.
        values = predict(np.vstack([theta, theta + 1e-6 * np.eye(len(theta))]))
        return (values[1:] - values[0]).T / 1e-6

    def renew(generator: np.random.Generator) -> None:
        current.fit(inputs, fitted + generator.choice(pool, len(pool)))

    return Loop(x, y, lambda theta: predict(theta[None])[0], jacobian, bounds, renew=renew)
