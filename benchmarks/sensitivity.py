"""Sobol indices of Ishigami's function beside SALib: python -m benchmarks.sensitivity"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import jaxcal

from .measure import seconds

SAMPLES, BOUNDS = 2**15, [(-np.pi, np.pi)] * 3
_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
EXACT = (
    np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1]])
    @ _PARTS
    / _PARTS.sum()
)


def ishigami(t: Any, xp: Any) -> Any:
    return xp.sin(t[0]) * (1 + 0.1 * t[2] ** 4) + 7 * xp.sin(t[1]) ** 2


def with_jaxcal() -> np.ndarray:
    found = jaxcal.sensitivity(lambda _, t: ishigami(t, jnp), None, BOUNDS, samples=SAMPLES)
    return np.hstack([found.first, found.total])


def with_salib(resamples: int) -> np.ndarray:
    """The function is vectorised, and second-order indices are left out."""
    problem = {"num_vars": 3, "names": list("abc"), "bounds": BOUNDS}
    outputs = ishigami(sampling.sample(problem, SAMPLES, calc_second_order=False, seed=0).T, np)
    found = analysis.analyze(problem, outputs, calc_second_order=False, num_resamples=resamples)
    return np.hstack([found["S1"], found["ST"]])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"jaxcal's first call: {seconds(with_jaxcal):.2f} s")
    runs = {
        "jaxcal": with_jaxcal,
        "SALib": lambda: with_salib(100),
        "SALib, 8 resamples": lambda: with_salib(8),
    }
    for name, run in runs.items():
        print(f"{name}: {1e3 * seconds(run, 5):.0f} ms, off by {np.abs(run() - EXACT).max():.1g}")
