"""How far float32 moves interval ends, on the same resamples: python -m benchmarks.precision"""

import jax
import numpy as np

import jaxcal

DATA_SETS = 10


def limits(name: str, seed: int, replicates: int, x64: bool, key: int = 0) -> np.ndarray:
    problem = getattr(jaxcal.problems, name)
    with jax.enable_x64(x64):
        simulator = problem.simulator
        if name in ("damped", "bed"):
            simulator = jaxcal.emulate(*problem.simulator_runs(seed))
        fit = jaxcal.calibrate(simulator, *problem.field_data(seed), problem.bounds)
        ends = np.array(jaxcal.bootstrap(fit, replicates, key=key, progress=False).interval())
    assert ends.dtype == (np.float64 if x64 else np.float32)
    return ends


def shift(ends: np.ndarray, reference: np.ndarray) -> float:
    """The largest shift of an end, as a share of its interval's width."""
    return float(np.max(np.abs(ends - reference) / (reference[1] - reference[0])))


def main() -> None:
    for name in ("tuo_wu", "linear", "goh", "wave", "damped", "bed"):
        for replicates in (2000, 10_000):
            shifts = []
            for seed in range(DATA_SETS):
                case = (name, seed, replicates)
                double = limits(*case, x64=True)
                others = limits(*case, x64=False), limits(*case, x64=True, key=1)
                shifts.append([shift(ends, double) for ends in others])
            for cause, row in zip(("float32", "another key"), np.transpose(shifts), strict=True):
                print(f"{name}, B = {replicates:,}, {cause}:", *(f"{s:.2%}" for s in row))


if __name__ == "__main__":
    main()
