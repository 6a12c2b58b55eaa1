"""How far float32 moves interval ends, on the same resamples: python -m benchmarks.precision"""

import jax
import numpy as np

import jaxcal


def float32_gap(name: str, seed: int = 0) -> float:
    """The largest shift of an end, as a share of its interval's width."""
    problem, limits = getattr(jaxcal.problems, name), []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            simulator = problem.simulator
            if name in ("damped", "bed"):
                simulator = jaxcal.emulate(*problem.simulator_runs(seed))
            fit = jaxcal.calibrate(simulator, *problem.field_data(seed), problem.bounds)
            limits.append(np.array(jaxcal.bootstrap(fit).interval()))
    single, double = limits
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    return float(np.max(np.abs(single - double) / (double[1] - double[0])))


if __name__ == "__main__":
    for name in ("tuo_wu", "linear", "goh", "wave", "damped", "bed"):
        print(name, *(f"{float32_gap(name, seed):.2%}" for seed in range(5)), flush=True)
