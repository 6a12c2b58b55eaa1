"""Problems beyond `jaxcal.problems`. They were written once the method had taken shape."""

from typing import Any

import jax
import numpy as np

from jaxcal.problems import Problem


def _growth(x: Any, theta: Any, xp: Any) -> Any:
    return theta[0] / (1 + xp.exp(-theta[1] * (x - theta[2])))


def _fin(x: Any, theta: Any, xp: Any) -> Any:
    decay = theta[0] * xp.sqrt(0.5 + x[:, 1])
    return theta[1] * xp.cosh(decay * (1 - x[:, 0])) / xp.cosh(decay)


def _reaction(t: Any, theta: Any, xp: Any) -> Any:
    """A substrate that turns into a product that decays, by one Runge-Kutta step for each time."""

    def slope(state: Any) -> Any:
        rate = theta[0] * state[0] / (0.5 + state[0])
        return xp.stack([-rate, rate - theta[1] * state[1]])

    def step(state: Any, h: Any) -> Any:
        a = slope(state)
        b = slope(state + h * a / 2)
        c = slope(state + h * b / 2)
        return (state + h * (a + 2 * b + 2 * c + slope(state + h * c)) / 6,) * 2

    states, steps = [xp.array([1.0, 0.0])], xp.diff(t, prepend=0.0)
    if xp is not np:
        return jax.lax.scan(step, states[0], steps)[1]
    for h in steps:
        states.append(step(states[-1], h)[0])
    return np.array(states[1:])


# A logistic curve fitted to Gompertz growth.
growth = Problem(
    _growth,
    lambda x, xp: 3 * xp.exp(-6 * xp.exp(-5 * x)),
    ((1, 6), (1, 20), (0, 1)),
    size=35,
    noise_sd=0.08,
)
# The temperature along a cooling fin, whose simulator lacks radiation.
fin = Problem(
    _fin,
    lambda x, xp: _fin(x, (1.8, 1.0), xp) - 0.15 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1]),
    ((0.5, 4), (0.5, 1.5)),
    size=30,
    noise_sd=0.02,
    inputs=2,
    runs=40,
)
reaction = Problem(
    _reaction,
    lambda t, xp: _reaction(t, (0.9, 0.5), xp) + 0.04 * xp.stack([xp.sin(t), t / 4], axis=1),
    ((0.1, 2), (0.05, 2)),
    size=30,
    noise_sd=0.03,
    length=4.0,
)


def _mirror(x: Any, theta: Any, xp: Any) -> Any:
    return theta[0] ** 2 * x + 0.03 * theta[0] * xp.sin(9 * x)


def _peak(x: Any, theta: Any, xp: Any) -> Any:
    return theta[1] * xp.exp(-50 * (x - theta[0]) ** 2)


# Two basins each: a sign that hardly matters, and one peak fitted to two.
mirror = Problem(_mirror, lambda x, xp: x, ((-2, 2),), size=30, noise_sd=0.1)
twin_peaks = Problem(
    _peak,
    lambda x, xp: _peak(x, (0.25, 1), xp) + _peak(x, (0.75, 0.97), xp),
    ((0, 1), (0, 2)),
    size=40,
    noise_sd=0.15,
)


def _with_ripple(
    formula: Any, theta: tuple[float, ...], bounds: Any, size: int = 40, noise_sd: float = 0.03
) -> Problem:
    return Problem(
        formula, lambda x, xp: formula(x, theta, xp) + 0.05 * xp.sin(5 * x), bounds, size, noise_sd
    )


decay = _with_ripple(lambda x, t, xp: t[0] * xp.exp(-t[1] * x), (2, 1.5), ((0, 5), (0.1, 6)))
ring = _with_ripple(
    lambda x, t, xp: t[0] * xp.exp(-t[1] * x) * xp.cos(t[2] * x),
    (1, 1.5, 9),
    ((0.2, 3), (0, 5), (4, 14)),
)
pulse = _with_ripple(
    lambda x, t, xp: xp.exp(-(((x - t[0]) / t[1]) ** 2)), (0.45, 0.13), ((0.3, 0.7), (0.08, 0.2))
)
uptake = _with_ripple(
    lambda x, t, xp: t[0] * (1 - xp.exp(-t[1] * x)) / (1 + (x / t[2]) ** t[3]),
    (2, 9, 0.6, 3),
    ((1, 3), (3, 20), (0.3, 0.9), (2, 5)),
)
peak_on_slope = _with_ripple(
    lambda x, t, xp: t[0] * xp.exp(-(((x - t[1]) / t[2]) ** 2)) + t[3] * xp.exp(-t[4] * x) + t[5],
    (1, 0.55, 0.1, 2, 4, 0.3),
    ((0.2, 3), (0.3, 0.8), (0.04, 0.3), (0.5, 4), (1, 10), (-1, 1)),
    size=60,
)
# The sign of the first parameter shows only in a small term.
two_basins = _with_ripple(
    lambda x, t, xp: xp.cos(2 * t[0] * x) * xp.exp(-t[1] * x) + 0.1 * t[0] * xp.sin(6 * x),
    (0.9, 0.8),
    ((-1.4, 1.4), (0, 3)),
    noise_sd=0.02,
)
