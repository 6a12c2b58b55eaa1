"""Time and peak memory at large sizes, a process for each: python -m benchmarks.scale [NAME]"""

import subprocess
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxcal
from jaxcal.problems import goh, tuo_wu, wave

from .measure import DATA, machine, peak_gib, seconds


def tenfold(label: str, run, size: int) -> str:
    """Time `run` at a size and at a tenth of it, each once compiled."""
    times = []
    for count in (size // 10, size):
        seconds(lambda count=count: run(count))
        times.append(seconds(lambda count=count: run(count)))
    return f"{label} = {size:,}: {times[1]:.1f} s, {times[1] / times[0]:.1f} times a tenth of it"


def replicates() -> str:
    fit = jaxcal.calibrate(tuo_wu.simulator, *tuo_wu.field_data(), tuo_wu.bounds)
    grid = np.linspace(0, tuo_wu.length, 200)
    return tenfold(
        "n = 50, band at 200 points, B", lambda b: jaxcal.bootstrap(fit, b).band(grid), 10**6
    )


def rows() -> str:
    def run(size: int) -> object:
        fit = jaxcal.calibrate(wave.simulator, *replace(wave, size=size).field_data(), wave.bounds)
        return jaxcal.bootstrap(fit, 200).interval()

    return tenfold("wave, fit and B = 200, n", run, 10**5)


def _dependent(size: int) -> tuple[np.ndarray, np.ndarray, dict[str, dict]]:
    """`wave` with noise of each kind added to its own, and the arguments that describe it."""
    x, y = replace(wave, size=size).field_data()
    generator, steps = np.random.default_rng(1), np.arange(size)
    y = y + 0.05 * lfilter([1], [1, -0.8], generator.standard_normal(size))
    return x, y, {"plain": {}, "time": {"time": steps}, "groups": {"groups": steps // 10}}


def dependent() -> str:
    x, y, kinds = _dependent(wave.size)
    fits = [jaxcal.calibrate(wave.simulator, x, y, wave.bounds, **k) for k in kinds.values()]
    times = [seconds(lambda fit=fit: jaxcal.bootstrap(fit, 10_000), 5) for fit in fits]
    return (
        f"wave, a replicate over one without: time {times[1] / times[0]:.1f}, "
        f"groups {times[2] / times[0]:.1f}"
    )


def _long(kind: str) -> str:
    x, y, kinds = _dependent(10**5)

    def run() -> object:
        fit = jaxcal.calibrate(wave.simulator, x, y, wave.bounds, **kinds[kind])
        return jaxcal.bootstrap(fit, 200).interval()

    return f"wave with {kind}, n = 100,000, fit and B = 200: {seconds(run):.0f} s with compilation"


def series() -> str:
    return _long("time")


def groups() -> str:
    return _long("groups")


def runs() -> str:
    made = []
    data = replace(goh, runs=10_000).simulator_runs()
    time = seconds(lambda: made.append(jaxcal.emulate(*data)) or made)
    rmse = made[0].cross_validate().rmse
    return f"goh emulator, m = 10,000: {time:.1f} s with compilation, leave-one-out RMSE {rmse:.2g}"


def flyer() -> str:
    """The twelve features that SEPIA calibrates to, whose runs are in units 10,000 times larger."""
    if not DATA.is_dir():
        return "al5083_flyer is skipped: ../shared/data is absent"
    table, shots = (pd.read_csv(DATA / "al5083_flyer" / f) for f in ("simulator.csv", "field.csv"))
    measured = {
        f"{row.shot}_V{k}": getattr(row, f"V{k}")
        for row in shots.itertuples()
        for k in (4, 6, 8, 10)
    }
    outputs, results = 1e4 * table[list(measured)], []
    steps = (
        lambda: jaxcal.emulate(None, table.iloc[:, :11], outputs),
        lambda: jaxcal.calibrate(results[0], None, measured, sigma=outputs.std().to_dict()),
        lambda: jaxcal.bootstrap(results[1], 200),
    )
    times = [seconds(lambda step=step: results.append(step()) or results) for step in steps]
    share = np.asarray(results[0].cross_validate().rmse) / outputs.std().to_numpy()
    return (
        f"al5083_flyer, with compilation: emulate {times[0]:.0f} s, calibrate {times[1]:.0f} s, "
        f"B = 200 in {times[2]:.0f} s; "
        f"leave-one-out RMSE {share.min():.1%} to {share.max():.1%} of each output's sd; "
        f"{np.mean(results[2].converged):.1%} of replicates converged"
    )


STUDIES = {
    study.__name__: study for study in (replicates, rows, dependent, series, groups, runs, flyer)
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The residuals are correlated")
    if len(sys.argv) > 1:
        print(f"{STUDIES[sys.argv[1]]()}; peak {peak_gib():.2f} GiB")
    else:
        print(machine(), flush=True)
        for name in STUDIES:
            subprocess.run([sys.executable, "-m", "benchmarks.scale", name], check=True)
