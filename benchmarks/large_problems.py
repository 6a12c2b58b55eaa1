"""Problems with many parameters, for the benchmarks of speed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .measure import DATA


class Large(NamedTuple):
    simulator: Callable[..., Any]
    x: Any
    y: np.ndarray
    bounds: np.ndarray | None
    init: np.ndarray | None = None


def peaks(x: Any, theta: Any, xp: Any = jnp) -> Any:
    heights, centres, widths = theta.reshape(3, -1)
    return xp.exp(-(((x[:, None] - centres) / widths) ** 2) / 2) @ heights


def peak_slopes(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    heights, centres, widths = theta.reshape(3, -1)
    z = (x[:, None] - centres) / widths
    shapes = np.exp(-(z**2) / 2)
    by_centre = shapes * z * (heights / widths)
    return np.hstack([shapes, by_centre, by_centre * z])


def spectrum(count: int, rows: int) -> Large:
    """Overlapping peaks, with three parameters each."""
    generator, x, places = np.random.default_rng(0), np.linspace(0, count, rows), np.arange(count)
    theta = generator.uniform([[1], [0.4], [0.15]], [[2], [0.6], [0.3]], (3, count))
    theta[1] += places
    ends = [(0.2, 4)] * count + [(k + 0.1, k + 0.9) for k in places] + [(0.08, 0.6)] * count
    return Large(peaks, x, generator.normal(peaks(x, theta.ravel(), np), 0.03), np.array(ends))


def network() -> Large:
    """A hidden layer of 16 has 49 weights, most of which the data leave open."""

    def simulator(x: Any, weights: Any) -> Any:
        slopes, offsets, heights = weights[:-1].reshape(3, 16)
        return jnp.tanh(x[:, None] * slopes + offsets) @ heights + weights[-1]

    generator, x = np.random.default_rng(0), np.linspace(-2, 2, 200)
    y = generator.normal(np.sin(2 * x) + 0.3 * x, 0.05)
    return Large(simulator, x, y, None, generator.normal(0, 0.5, 49))


def receptor() -> Large:
    """Sneyd and Dufour's six states of an IP3 receptor, with 14 rates on the log scale."""
    table = pd.read_csv(DATA / "sneyd" / "field.csv")
    known = pd.read_csv(DATA / "sneyd" / "parameters.csv")[:14]
    conditions = table[["IP3", "Ca"]].to_numpy()[::15]

    def open_share(condition: Any, theta: Any) -> Any:
        (p, c), (k1, k2, k3, k4, m1, m2, m3, m4, l2, l4, l6, n2, n4, n6) = condition, theta
        a, b, e = m1 * l2 / (k1 * n2), m2 * l4 / (k2 * n4), m4 * l6 / (k4 * n6)
        rates = {
            (1, 0): p * (k2 * b + l4 * c) / (b + c * (1 + b / a)),
            (0, 1): (m2 + n4 * c) / (1 + c / e),
            (1, 2): (k1 * a + l2) * c / (a + c * (1 + a / b)),
            (2, 1): m1 + n2,
            (0, 4): (k4 * e + l6) * c / (e + c),
            (4, 0): a * (m4 + n6) / (a + c),
            (4, 5): (k1 * a + l2) * c / (a + c),
            (5, 4): m1 + n2,
            (0, 3): k3 * e / (e + c),
            (3, 0): m3,
        }
        flows = jnp.zeros((6, 6)).at[*np.transpose([*rates])].set(jnp.stack([*rates.values()]))
        step = jax.scipy.linalg.expm(0.07 * (flows - jnp.diag(flows.sum(axis=1))), max_squarings=24)
        states = jax.lax.scan(lambda now, _: (now @ step, now), jnp.eye(6)[1], length=15)[1]
        return (0.9 * states[:, 4] + 0.1 * states[:, 0]) ** 4

    def simulator(_: Any, theta: Any) -> Any:
        return jax.vmap(open_share, (0, None))(conditions, theta).ravel()

    bounds = known[["lowerBound", "upperBound"]].to_numpy()
    return Large(simulator, table[["IP3", "Ca", "time"]], table["value"].to_numpy(), bounds)
