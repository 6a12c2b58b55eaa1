"""The README's script, or SciPy's for theta alone: python -m benchmarks.cold jaxcal|scipy

`benchmarks.waits` times each from outside.
"""

import sys

import numpy as np

REPLICATES = 10_000
height = np.linspace(0.2, 4, 40)
time = np.random.default_rng(0).normal(0.51 * np.arccosh(np.exp(0.39 * height)), 0.02)


def with_jaxcal() -> None:
    import jax
    import jax.numpy as jnp

    import jaxcal

    jax.config.update("jax_enable_x64", True)
    fit = jaxcal.calibrate(
        lambda x, theta: jnp.sqrt(2 * x / theta["g"]), height, time, {"g": (4, 14)}
    )
    print(jaxcal.bootstrap(fit, REPLICATES).summary())


def with_scipy() -> None:
    from scipy.optimize import least_squares

    def slope(g: np.ndarray) -> np.ndarray:
        return -np.sqrt(height / (2 * g**3))[:, None]

    def fit(y: np.ndarray, start: np.ndarray) -> np.ndarray:
        return least_squares(lambda g: np.sqrt(2 * height / g) - y, start, slope, method="lm").x

    best = fit(time, np.array([9.0]))
    fitted = np.sqrt(2 * height / best)
    data = fitted + np.random.default_rng(1).choice(time - fitted, (REPLICATES, len(time)))
    print(np.quantile([fit(y, best) for y in data], [0.025, 0.975]))


if __name__ == "__main__":
    {"jaxcal": with_jaxcal, "scipy": with_scipy}[sys.argv[1]]()
