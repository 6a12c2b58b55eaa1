"""Simulate many data sets from a problem and calibrate them all, under vmap."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

import jaxcal
from jaxcal._runtime.batches import run_batches
from jaxcal.problems import Problem

PARTS = ("reality", "simulator", "discrepancy", "observation")


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    problem: Problem
    emulator: Any = None  # the emulator's model, or None for a known simulator
    random_design: bool = False
    resample_design: bool | None = None  # by default, if it is random
    unequal_noise: bool = False  # the sd rises fivefold along the first input
    options: dict[str, Any] = field(default_factory=dict)  # for calibrate

    def noise_sd(self, x: np.ndarray) -> np.ndarray:
        position = x.reshape(len(x), -1)[:, 0] / self.problem.length
        level = (1 + 4 * position) / 3 if self.unequal_noise else np.ones(len(x))
        return (level * self.problem.noise_sd * np.ones_like(self.problem.reality(x)).T).T

    @functools.cached_property
    def grid(self) -> np.ndarray:
        inputs = self.problem.inputs
        side = np.linspace(0.03, 0.97, 25 if inputs == 1 else 5) * self.problem.length
        return np.stack(np.meshgrid(*[side] * inputs), axis=-1).reshape(-1, inputs).squeeze()

    @functools.cached_property
    def _shared_target(self) -> np.ndarray:
        return self.problem.best_theta(None if self.random_design else self.problem.field_data()[0])

    @functools.cache  # noqa: B019 (cases live as long as the study)
    def data_set(self, seed: int) -> dict[str, Any]:
        """Field data and runs, with the true theta and the true curves on the grid."""
        problem, generator = self.problem, np.random.default_rng([seed, 2])
        x = problem.field_data(seed)[0]
        if self.random_design:
            sites = generator.random(x[:: problem.repeats].shape) * problem.length
            x = np.repeat(sites, problem.repeats, axis=0)
        varies = problem.inputs > 1 and not self.random_design
        theta = problem.best_theta(x) if varies else self._shared_target
        reality, simulator = problem.reality(self.grid), problem.formula(self.grid, theta, np)
        measured, new = (
            generator.normal(problem.reality(at), self.noise_sd(at)) for at in (x, self.grid)
        )
        return {
            "x": x,
            "y": measured,
            "runs": problem.simulator_runs(seed) if self.emulator else None,
            "seed": np.uint32(seed),
            "theta": theta,
            "curves": np.stack([reality, simulator, reality - simulator, new]),
        }

    def fit(self, data: dict[str, Any]) -> jaxcal.Calibration:
        simulator = self.problem.simulator
        if self.emulator:
            simulator = jaxcal.emulate(*data["runs"], model=self.emulator)
        return jaxcal.calibrate(
            simulator, data["x"], data["y"], self.problem.bounds, **self.options
        )

    def bootstrap(self, fit: jaxcal.Calibration, seed: Any, replicates: int, adjusted: bool) -> Any:
        return jaxcal.bootstrap(
            fit,
            replicates,
            key=seed,
            adjusted=adjusted,
            resample_design=self.random_design
            if self.resample_design is None
            else self.resample_design,
            noise="wild" if self.unequal_noise else "iid",
            batch_size=32,
        )


def over_data_sets(
    case: Case, analyse: Callable[[dict[str, Any]], Any], count: int, first_seed: int = 0
) -> tuple[dict[str, Any], Any]:
    """The stacked data sets, and `analyse` of each."""
    sets = [case.data_set(first_seed + k) for k in range(count)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    return data, run_batches([jax.tree_util.Partial(analyse)], data, 1 if case.emulator else 2)


def coverage(
    case: Case, count: int, replicates: int, adjusted: bool = True, first_seed: int = 0
) -> dict[str, np.ndarray]:
    """How often 95% intervals and bands hold the truth, with the intervals' width and the RMSE."""

    def analyse(data: dict[str, Any]) -> Any:
        fit = case.fit(data)
        boot = case.bootstrap(fit, data["seed"], replicates, adjusted)
        bands = [boot.band(case.grid, part) for part in PARTS]
        bands.append(boot.band(case.grid, simultaneous=True))
        return fit.theta, boot.interval(), bands, boot.converged.mean()

    data, (estimate, (lower, upper), bands, converged) = over_data_sets(
        case, analyse, count, first_seed
    )
    truths = [*np.moveaxis(data["curves"], 1, 0), data["curves"][:, 0]]
    held = [
        (low <= truth) & (truth <= high) for (low, high), truth in zip(bands, truths, strict=True)
    ]
    return {
        "theta": np.mean((lower <= data["theta"]) & (data["theta"] <= upper), axis=0),
        "width": np.mean(upper - lower, axis=0),
        "rmse": np.sqrt(np.mean((estimate - data["theta"]) ** 2, axis=0)),
        "bands": np.array([inside.mean() for inside in held[:-1]]),
        "simultaneous": held[-1].reshape(count, -1).all(axis=1).mean(),
        "converged": converged.mean(),
    }
