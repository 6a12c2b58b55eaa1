"""How far float32 moves interval ends, on the same resamples.

python -m benchmarks.precision [NAME ...] [--data-sets 10]
"""

import argparse
import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import jaxcal
from jaxcal.problems import Problem, bed, damped, goh, linear, tuo_wu, wave

# A problem with runs is emulated.
CASES = {
    **{f"tuo_wu, n = {n}": replace(tuo_wu, size=n) for n in (20, 50, 200)},
    "linear": linear,
    "goh": replace(goh, runs=0),
    "wave": wave,
    **{f"damped, m = {m}": replace(damped, runs=m) for m in (15, 30, 100)},
    "goh, m = 200": replace(goh, runs=200),
    "bed, m = 60": bed,
}


def _interval(
    problem: Problem, replicates: int, key: int, field: Any, runs: Any
) -> jaxcal.Interval:
    simulator = problem.simulator if runs is None else jaxcal.emulate(*runs)
    fit = jaxcal.calibrate(simulator, *field, problem.bounds)
    return jaxcal.bootstrap(fit, replicates, key=key, progress=False).interval()


_traced_interval = jax.jit(_interval, static_argnums=(0, 1, 2))


def limits(
    problem: Problem, seed: int, replicates: int, x64: bool, key: int = 0, traced: bool = False
) -> np.ndarray:
    interval = _traced_interval if traced else _interval
    with jax.enable_x64(x64):
        runs = problem.simulator_runs(seed) if problem.runs else None
        ends = np.array(interval(problem, replicates, key, problem.field_data(seed), runs))
    assert ends.dtype == (np.float64 if x64 else np.float32)
    return ends


def shift(ends: np.ndarray, reference: np.ndarray) -> float:
    """The largest shift of an end, as a share of its interval's width."""
    # A parameter pinned to a bound has no width, and there only equal ends are no shift.
    width = np.maximum(reference[1] - reference[0], np.finfo(float).tiny)
    return float(np.max(np.abs(ends - reference) / width))


def report(name: str, data_sets: int) -> None:
    ends = functools.partial(limits, CASES[name], replicates=10_000)
    doubles = [ends(seed, x64=True) for seed in range(data_sets)]
    changes = {"float32": {"x64": False}, "another key": {"x64": True, "key": 1}}
    if CASES[name].runs:
        changes["float32 under jit"] = {"x64": False, "traced": True}
    for cause, options in changes.items():
        shifts = [shift(ends(seed, **options), double) for seed, double in enumerate(doubles)]
        summary = f"median {np.median(shifts):.2%}, worst {max(shifts):.2%}"
        print(f"{name}, {cause}: {summary} of", *(f"{s:.2%}" for s in shifts), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help="run only the cases whose name starts so")
    parser.add_argument("--data-sets", type=int, default=10)
    arguments = parser.parse_args()
    for name in CASES:
        if name.startswith(tuple(arguments.names) or ""):
            report(name, arguments.data_sets)


if __name__ == "__main__":
    main()
