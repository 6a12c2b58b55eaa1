"""How far float32 moves interval ends, on the same resamples: python -m benchmarks.precision"""

import functools
from typing import Any

import jax
import numpy as np

import jaxcal

DATA_SETS = 10
EMULATED = ("damped", "bed")


def _interval(name: str, replicates: int, key: int, field: Any, runs: Any) -> jaxcal.Interval:
    problem = getattr(jaxcal.problems, name)
    simulator = problem.simulator if runs is None else jaxcal.emulate(*runs)
    fit = jaxcal.calibrate(simulator, *field, problem.bounds)
    return jaxcal.bootstrap(fit, replicates, key=key, progress=False).interval()


_traced_interval = jax.jit(_interval, static_argnums=(0, 1, 2))


def limits(
    name: str, seed: int, replicates: int, x64: bool, key: int = 0, traced: bool = False
) -> np.ndarray:
    problem, interval = getattr(jaxcal.problems, name), _traced_interval if traced else _interval
    with jax.enable_x64(x64):
        runs = problem.simulator_runs(seed) if name in EMULATED else None
        ends = np.array(interval(name, replicates, key, problem.field_data(seed), runs))
    assert ends.dtype == (np.float64 if x64 else np.float32)
    return ends


def shift(ends: np.ndarray, reference: np.ndarray) -> float:
    """The largest shift of an end, as a share of its interval's width."""
    return float(np.max(np.abs(ends - reference) / (reference[1] - reference[0])))


def main() -> None:
    for name in ("tuo_wu", "linear", "goh", "wave", *EMULATED):
        ends = functools.partial(limits, name, replicates=10_000)
        doubles = [ends(seed, x64=True) for seed in range(DATA_SETS)]
        changes = {"float32": {"x64": False}, "another key": {"x64": True, "key": 1}}
        if name in EMULATED:
            changes["float32 under jit"] = {"x64": False, "traced": True}
        for cause, options in changes.items():
            shifts = (shift(ends(seed, **options), double) for seed, double in enumerate(doubles))
            print(f"{name}, {cause}:", *(f"{s:.2%}" for s in shifts), flush=True)


if __name__ == "__main__":
    main()
