"""Emulators of curves beside scikit-learn: python -m benchmarks.curves accuracy|large|coverage

Prints the tables of docs/evidence/curves.md.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxcal

from .measure import DATA, peak_gib


class Curve(NamedTuple):
    formula: Callable[[Any, Any], Any]
    bounds: list[tuple[float, float]]
    truth: tuple[float, ...]

    def runs(self, count: int, grid: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        theta = jaxcal.design(None, self.bounds, count, key=seed)[1]
        return theta, self.formula(grid, theta.T[..., None])


SMOOTHEST = jaxcal.GaussianProcess(kernel="squared_exponential")
PROBLEMS = {
    "oscillator": Curve(
        lambda t, p: p[2] * np.exp(-p[0] * t) * np.cos(p[1] * t),
        [(0.5, 3), (6, 14), (0.7, 1.3)],
        (1.5, 9, 1),
    ),
    "pulse": Curve(
        lambda t, p: np.exp(-(((t - p[0]) / p[1]) ** 2)), [(0.3, 0.7), (0.08, 0.2)], (0.45, 0.13)
    ),
    "uptake": Curve(
        lambda t, p: p[0] * (1 - np.exp(-p[1] * t)) / (1 + (t / p[2]) ** p[3]),
        [(1, 3), (3, 20), (0.3, 0.9), (2, 5)],
        (2, 9, 0.6, 3),
    ),
}


def baseline(
    theta: np.ndarray, curves: np.ndarray, smoothness: float, restarts: int = 1
) -> Callable[..., Any]:
    """Components with 99.99% of the variance, and a Matérn process with length scales for each."""
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    low, span, components = theta.min(axis=0), np.ptp(theta, axis=0), PCA(0.9999).fit(curves)
    kernel = ConstantKernel() * Matern(np.full(len(low), 0.5), (0.05, 100), nu=smoothness)
    kernel += WhiteKernel(1e-2, (1e-8, 1))
    options: Any = {"normalize_y": True, "n_restarts_optimizer": restarts, "random_state": 0}
    models = [
        GaussianProcessRegressor(kernel, **options).fit((theta - low) / span, scores)
        for scores in components.transform(curves).T
    ]
    return lambda new: components.inverse_transform(
        np.column_stack([model.predict((new - low) / span) for model in models])
    )


def rms(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def _row(name: str, *values: float) -> None:
    print(f"| {name} | {' | '.join(f'{value:.2g}' for value in values)} |", flush=True)


def _crash() -> None:
    """Four folds of whole runs. The baseline gets each run continued in a straight line."""
    from scipy.interpolate import interp1d

    table = pd.read_csv(DATA / "crash" / "simulator.csv")
    inputs = ["BeThickness", "LaserEnergy", "GasPressure"]
    names, grid = ["ElectronFluxLimiter", "EnergyScaleFactor"], np.unique(table["Time"])
    claimed, misses = [], []
    for fold in range(4):
        new = table["FileNumber"] % 4 == fold
        fitted, held = table[~new], table[new]
        data = fitted[[*inputs, "Time"]], fitted[names], fitted["ShockLocation"]
        emulator = jaxcal.emulate(*data)
        claimed.append(emulator.cross_validate().rmse)
        runs = [run for _, run in fitted.groupby("FileNumber")]
        curves = [
            interp1d(r["Time"], r["ShockLocation"], fill_value="extrapolate")(grid) for r in runs
        ]
        points = np.array([run[inputs + names].iloc[0] for run in runs])
        at = np.arange(len(held)), np.searchsorted(grid, held["Time"])
        peers = (baseline(points, np.array(curves), nu) for nu in (2.5, np.inf))
        guesses = [
            emulator(held, held[names]),
            jaxcal.emulate(*data, model=SMOOTHEST)(held, held[names]),
            *(p(held[inputs + names].values)[at] for p in peers),
        ]
        misses.append(np.array(guesses) - held["ShockLocation"].values)
    _row("CRASH", rms(claimed), *map(rms, np.hstack(misses)))


def accuracy() -> None:
    print("| Problem | Claimed | Default | SE | Peer, Matérn 5/2 | Peer, SE |")
    grid = np.linspace(0, 1, 200)
    for name, problem in PROBLEMS.items():
        found = []
        for seed in range(3):
            (theta, curves), (new, truth) = problem.runs(60, grid, seed), problem.runs(200, grid, 9)
            emulator = jaxcal.emulate(None, theta, curves, along=grid)
            both = emulator, jaxcal.emulate(None, theta, curves, along=grid, model=SMOOTHEST)
            guesses = [jax.vmap(each, (None, 0))(grid, new) for each in both]
            guesses += [baseline(theta, curves, nu)(new) for nu in (2.5, np.inf)]
            found.append([emulator.cross_validate().rmse, *(rms(g - truth) for g in guesses)])
        _row(name, *map(rms, np.transpose(found)))
    if DATA.is_dir():
        _crash()


def large() -> None:
    grid, problem = np.linspace(0, 1, 2000), PROBLEMS["uptake"]
    (theta, curves), (new, truth) = problem.runs(500, grid), problem.runs(50, grid, 9)
    start = time.perf_counter()
    emulator = jax.block_until_ready(jaxcal.emulate(None, theta, curves, along=grid))
    middle, peak = time.perf_counter(), peak_gib()
    peer = baseline(theta, curves, 2.5, restarts=0)
    end, ours = time.perf_counter(), jax.vmap(lambda one: emulator(grid, one))(new)
    print(f"jaxcal: {middle - start:.0f} s, {peak:.1f} GiB, error {rms(ours - truth):.2g}")
    print(f"scikit-learn: {end - middle:.0f} s, error {rms(peer(new) - truth):.2g}")


def coverage(count: int = 200, designs: int = 10) -> None:
    """Field times are off the grid, and each design of 40 runs serves several data sets."""
    print(f"| Problem | θ | Width / needed | Reality | Simulator | Discrepancy |\n{'| --- ' * 6}|")
    grid, x = np.linspace(0, 1, 100), (np.arange(40) + 0.37) / 40
    for name, problem in PROBLEMS.items():
        reality = problem.formula(x, problem.truth) + 0.04 * np.sin(5 * x)
        best = least_squares(lambda p: problem.formula(x, p) - reality, problem.truth).x  # noqa: B023
        truths = {"reality": reality, "simulator": problem.formula(x, best)}
        truths["discrepancy"] = reality - truths["simulator"]
        emulators = [
            jaxcal.emulate(None, *problem.runs(40, grid, k), along=grid) for k in range(designs)
        ]
        misses, ends, held = [], [], []
        for seed in range(count):
            y = np.random.default_rng(seed).normal(reality, 0.02)
            fit = jaxcal.calibrate(emulators[seed * designs // count], x, y, problem.bounds)
            boot = jaxcal.bootstrap(fit, 256, key=seed)
            misses.append(fit.theta - best)
            ends.append(boot.interval())
            bands = ((*boot.band(x, part), truth) for part, truth in truths.items())
            held.append([np.mean((low <= truth) & (truth <= high)) for low, high, truth in bands])
        lower, upper = np.moveaxis(ends, 1, 0)
        needed = 3.92 * np.sqrt(np.mean(np.square(misses), axis=0))
        cells = np.mean((lower <= best) & (best <= upper), 0), np.median(upper - lower, 0) / needed
        texts = (", ".join(f"{v:.2f}" for v in np.ravel(c)) for c in (*cells, *np.mean(held, 0)))
        print(f"| {name} | {' | '.join(texts)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # scikit-learn's optimiser, and chance findings about the noise
    {study.__name__: study for study in (accuracy, large, coverage)}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
