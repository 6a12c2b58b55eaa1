"""Residuals around one point, modelled from the nearest calls. It is NumPy, in float64.

All residuals share one Gaussian process, conditioned on the centre. With long length scales that
is the interpolating polynomial of least curvature, and unlike that it discounts distant calls,
smooths noise, and knows in which directions its slopes are unsure.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # whose parts load on first use
from jaxtyping import Float

_INDEPENDENT_OUTPUTS = 3  # what the residuals count as in the likelihood, however many they are
_JITTER = 1e-13


class Hyper(NamedTuple):
    rates: Float[np.ndarray, " d"]  # inverse length scales
    noise: float  # a variance, as a share of the process's


def covariance(a: Float[Any, "i d"], b: Float[Any, "j d"], xp: Any = np) -> Float[Any, "i j"]:
    """Of changes from the origin, in a form that keeps its digits at any small distance."""
    half_a, half_b = xp.sum(a**2, axis=1)[:, None] / 2, xp.sum(b**2, axis=1) / 2
    inner = a @ b.T
    above = xp.where(inner > 0, inner, 0)
    shared = xp.exp(above - half_a - half_b) * (xp.expm1(inner - above) - xp.expm1(-above))
    return shared + xp.expm1(-half_a) * xp.expm1(-half_b)


def inverse_root(
    points: Float[np.ndarray, "k d"], noise: float, jitter: float = _JITTER
) -> Float[np.ndarray, "k k"]:
    matrix = covariance(points, points) + noise * (1 + np.eye(len(points)))
    size, jitter = np.sqrt(np.diag(matrix)), max(jitter, _JITTER * len(points))
    while True:
        try:
            lower = np.linalg.cholesky(matrix / size / size[:, None] + jitter * np.eye(len(size)))
            return scipy.linalg.solve_triangular(lower, np.diag(1 / size), lower=True)
        except np.linalg.LinAlgError:
            jitter *= 100


def compressed(rows: Float[np.ndarray, "k m"]) -> Float[np.ndarray, "k _"]:
    """In an orthonormal basis of the at most k directions that they span."""
    return np.transpose(np.linalg.qr(rows.T, mode="r"))


def _weighted_gaps(points: Float[np.ndarray, "k d"], pull: Float[np.ndarray, "k k"]) -> np.ndarray:
    """The squared gaps along each axis, summed over pairs with the weights pull × kernel."""
    weights = pull * np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / 2)
    np.fill_diagonal(weights, 0)  # these have no gap, and would only add rounding
    return 2 * (weights.sum(axis=1) @ points**2 - np.sum(points * (weights @ points), axis=0))


def _deviance(
    logs: np.ndarray, offsets: np.ndarray, changes: np.ndarray
) -> tuple[float, np.ndarray]:
    """With its gradient in the log rates and the log noise."""
    points, noise, count = offsets * np.exp(logs[:-1]), np.exp(logs[-1]), len(offsets)
    root = inverse_root(points, noise)
    whitened = root @ changes
    squares, solved = np.sum(whitened**2) + 1e-300, root.T @ whitened
    value = count * np.log(squares) - 2 * np.log(np.diag(root)).sum()
    pull = root.T @ root - count / squares * solved @ solved.T
    to_centre = np.exp(-np.sum(points**2, axis=1) / 2) * pull.sum(axis=1)
    slopes = 2 * to_centre @ points**2 - _weighted_gaps(points, pull)
    gradient = np.append(slopes, noise * (np.trace(pull) + pull.sum()))
    # Weak priors: the rates are near one, and near one another.
    mean, apart = logs[:-1].mean(), logs[:-1] - logs[:-1].mean()
    value = _INDEPENDENT_OUTPUTS * value + apart @ apart + mean**2
    return value, _INDEPENDENT_OUTPUTS * gradient + np.append(2 * apart + 2 * mean / len(apart), 0)


def tune(offsets: np.ndarray, changes: np.ndarray, last: Hyper, effort: int = 12) -> Hyper:
    """By likelihood, from the last values. `changes` may be in any orthonormal basis."""
    changes = changes / (np.abs(changes).max(initial=0) + 1e-300)
    if len(offsets) <= offsets.shape[1] + 1:
        return last
    # Where the noise is negligible the likelihood is flat in it, so a few levels are tried first.
    nearest = np.sort(np.sum((offsets * last.rates) ** 2, axis=1))[offsets.shape[1]]
    least = np.log(nearest) - 35
    levels = [least, np.clip(np.log(last.noise + 1e-300), least, 0), least + 23, least + 30]
    starts = [np.append(np.log(last.rates), min(level, 0)) for level in levels]
    values = np.array([_deviance(start, offsets, changes)[0] for start in starts])
    start = starts[np.argmin(values + 12 * (np.arange(len(starts)) > 0))]
    bounds = [(-12, 8)] * offsets.shape[1] + [(min(least, -1), 0)]
    options = {"maxfun": effort, "ftol": 1e-4}
    found = scipy.optimize.minimize(
        _deviance, start, (offsets, changes), "L-BFGS-B", True, bounds=bounds, options=options
    ).x
    return Hyper(np.exp(found[:-1]), float(np.exp(found[-1])))


class Neighbourhood:
    def __init__(
        self,
        offsets: Float[np.ndarray, "k d"],
        centre: Float[np.ndarray, " m"],
        residuals: Float[np.ndarray, "k m"],
        last: Hyper,
    ) -> None:
        """`offsets` lead from the centre to the calls that gave `residuals`."""
        short = compressed(np.vstack([centre, residuals - centre]))
        self.centre, changes = short[0], short[1:]
        self.hyper = tune(offsets, changes, last)
        self.points = offsets * self.hyper.rates
        self.root = inverse_root(self.points, self.hyper.noise)
        whitened = self.root @ changes
        self.weights = self.root.T @ whitened
        self.variance = np.sum(whitened**2) / len(offsets)  # of the process, over all residuals
        self.pull_variance = np.mean((whitened @ self.centre) ** 2)  # along the centre's

    @property
    def noise(self) -> float:
        """The norm of one call's own noise."""
        return float(np.sqrt(self.variance * self.hyper.noise))

    def _slopes(self, offset: np.ndarray) -> Float[np.ndarray, "d k"]:
        point = offset * self.hyper.rates
        gaps = self.points - point
        slopes = gaps.T * np.exp(-np.sum(gaps**2, axis=1) / 2)
        return (slopes + point[:, None] * np.exp(-point @ point / 2)) * self.hyper.rates[:, None]

    def residuals(self, offset: Float[np.ndarray, " d"]) -> np.ndarray:
        shares = covariance(offset[None] * self.hyper.rates, self.points)[0]
        return self.centre + shares @ self.weights

    def jacobian(self, offset: Float[np.ndarray, " d"]) -> Float[np.ndarray, "m d"]:
        return (self._slopes(offset) @ self.weights).T

    def curvature(self) -> Float[np.ndarray, "d d"]:
        """The Hessians of the residuals at the centre, weighted by those residuals."""
        shares, rates = self.weights @ self.centre, self.hyper.rates
        kept = shares * np.exp(-np.sum(self.points**2, axis=1) / 2)
        hessian = (self.points.T * kept) @ self.points + np.eye(len(rates)) * np.sum(shares - kept)
        return hessian * rates * rates[:, None]

    def slope_weights(self) -> Float[np.ndarray, "d k"]:
        """These turn the changes in any outputs into their slopes at the centre."""
        return self._slopes(np.zeros_like(self.hyper.rates)) @ self.root.T @ self.root

    def slope_doubt(self) -> Float[np.ndarray, "d d"]:
        """The covariance of the slopes at the centre, for a process of variance one."""
        known = self._slopes(np.zeros_like(self.hyper.rates)) @ self.root.T
        return np.diag(self.hyper.rates**2) - known @ known.T

    def minimise(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
        """The best offset in a box, and by how much it should lower half the sum of squares."""
        unit, size = upper - lower, np.linalg.norm(self.centre) + 1e-300
        ridge = 1e-7 * np.eye(len(unit))  # so that a flat direction stays where it is
        found = scipy.optimize.least_squares(
            lambda s: np.append(self.residuals(s * unit) / size, ridge @ s),
            np.zeros_like(unit),
            lambda s: np.vstack([self.jacobian(s * unit) * unit / size, ridge]),
            (lower / unit, upper / unit),
            "dogbox",
            ftol=1e-12,
            xtol=1e-10,
            gtol=None,
            max_nfev=25,
        )
        step = np.choose(found.active_mask + 1, [lower, found.x * unit, upper])
        return step, (self.centre @ self.centre - np.sum(self.residuals(step) ** 2)) / 2
