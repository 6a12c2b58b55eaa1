"""Where users wait, each beside a peer in the same run: python -m benchmarks.waits [PART ...]

Prints the rows of that table in docs/evidence/performance.md.
"""

import copy
import os
import subprocess
import sys
import tempfile
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

import jaxcal
from jaxcal.problems import wave

from . import baselines, large_problems
from .measure import run_parts, seconds, timed


def first_answer() -> None:
    """Taking turns gives each the same share of a shared machine's slow spells."""

    def process(tool: str, **settings: str) -> float:
        command = [sys.executable, "-m", "benchmarks.cold", tool]
        return timed(lambda: subprocess.check_output(command, env=os.environ | settings))[0]

    with tempfile.TemporaryDirectory() as folder:
        none = {"JAX_ENABLE_COMPILATION_CACHE": "0"}
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        process("jaxcal", **cache)
        turns = [
            (process("scipy"), process("jaxcal", **none), process("jaxcal", **cache))
            for _ in range(3)
        ]
    peer, cold, again = np.median(turns, axis=0)
    print(
        f"The README's script: {cold:.1f} s, {cold / peer:.2f} of SciPy's time, and "
        f"{again / peer:.2f} with JAX's cache."
    )


def small_jobs() -> None:
    fit = jaxcal.calibrate(wave.simulator, *wave.field_data(), wave.bounds)
    for label, renew in (("A fit's first", copy.copy), ("Later ones", lambda fit: fit)):

        def once(count: int, renew: Any = renew) -> float:
            own = jaxcal.Calibration(renew(fit._record), fit._simulator)
            return timed(lambda: jaxcal.bootstrap(own, count, progress=False))[0]

        turns = [[*map(once, (100, 2000, 100_000))] for _ in range(6)]
        few, usual, many = 1e3 * np.median(turns[1:], axis=0)
        print(
            f"{label}: {few:.0f} ms for 100 replicates, {usual:.0f} ms for 2,000 and {many:.0f} ms "
            f"for 100,000. One of 2,000 costs {50 * usual / many:.1f} of those."
        )


def sixty() -> None:
    simulator, x, y, bounds, _ = large_problems.spectrum(20, 300)
    fitting, fit = timed(lambda: jaxcal.calibrate(simulator, x, y, bounds))
    first, boot = timed(lambda: jaxcal.bootstrap(fit))
    ours = seconds(lambda: jaxcal.bootstrap(fit), 3) / 2000
    formulas = lambda t: simulator(x, t, np), lambda t: large_problems.peak_slopes(x, t)
    loop = baselines.Loop(x, y, *formulas, bounds, "lm")
    np.testing.assert_allclose(loop.fit(4), fit.theta, rtol=1e-3)
    theirs = seconds(lambda: loop.bootstrap(100)) / 100
    print(
        f"60 parameters: fit {fitting:.1f} s, first bootstrap {first:.1f} s, then "
        f"{1e3 * ours:.2f} ms each, {boot.converged.mean():.1%} converged. "
        f"MINPACK takes {theirs / ours:.1f} times as long."
    )


def network() -> None:
    simulator, x, y, _, init = large_problems.network()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitting, fit = timed(lambda: jaxcal.calibrate(simulator, x, y, init=init, discrepancy=None))
        first, boot = timed(lambda: jaxcal.bootstrap(fit, 100))
    print(
        f"A network: fit {fitting:.1f} s, 100 replicates {first:.1f} s with compiling, "
        f"{boot.converged.mean():.0%} converged.",
        *(str(warning.message)[:70] for warning in caught),
    )


def budget() -> None:
    """The simulator does not really wait, so that all the time is jaxcal's."""
    simulator, x, y, bounds, _ = large_problems.spectrum(8, 120)
    box = jaxcal.black_box(lambda x, theta: simulator(x, theta, np))
    fitting, fit = timed(lambda: jaxcal.calibrate(box, x, y, bounds, budget=50 * 24))
    ours, boot = timed(lambda: jaxcal.bootstrap(fit, 200, budget=25 * 24))
    exact = jaxcal.bootstrap(jaxcal.calibrate(simulator, x, y, bounds), 200).interval()
    miss = np.max(np.abs(np.subtract(boot.interval(), exact)) / (exact.upper - exact.lower))
    print(
        f"24 parameters on a budget: fit {fitting:.1f} s, 200 replicates {ours:.1f} s with "
        f"compiling. Interval ends are within {miss:.1%} of the width."
    )


def receptor() -> None:
    simulator, x, y, bounds, _ = large_problems.receptor()
    ranges, (lower, upper) = [jaxcal.log_bounds(*ends) for ends in bounds], np.log(bounds).T
    fitting, fit = timed(lambda: jaxcal.calibrate(simulator, x, y, ranges, discrepancy=None))
    print(f"Receptor: fit {fitting:.0f} s, to {len(y) * fit.loss:.5f}", flush=True)
    first, boot = timed(lambda: jaxcal.bootstrap(fit, 32))
    print(f"{first / 32:.2f} s a replicate with compiling, {boot.converged.mean():.0%} converged")
    values = jax.jit(lambda logs: jnp.nan_to_num(simulator(x, jnp.exp(logs)), nan=9).clip(-9, 9))
    slopes = jax.jit(lambda logs: jnp.nan_to_num(jax.jacfwd(values)(logs), posinf=0, neginf=0))

    def refit(start: np.ndarray, y: np.ndarray) -> Any:
        residuals = lambda logs: np.asarray(values(logs)) - y  # noqa: E731
        return least_squares(residuals, start, lambda at: np.asarray(slopes(at)), (lower, upper))

    starts = qmc.scale(qmc.Halton(14, rng=0).random(12 + 8 * 14), lower, upper)
    theirs, ends = timed(lambda: [refit(start, y) for start in starts])
    best = min(ends, key=lambda end: end.cost)
    data = np.random.default_rng(0).normal(y, float(fit.noise_sd), (32, len(y)))
    refitting, logs = timed(lambda: [refit(best.x, y).x for y in data])
    print(f"SciPy: fit {theirs:.0f} s, to {2 * best.cost:.5f}; {refitting / 32:.2f} s a warm refit")
    print(
        "Spread of the log rates:", *np.std([np.log(boot.theta), logs], axis=1).round(2), sep="\n"
    )


def _decay(x: Any, theta: Any) -> Any:
    return theta[0] * jnp.exp(-theta[1] * x) + theta[2]


def many_fits() -> None:
    x, bounds = np.linspace(0, 3, 40), [(0, 6), (0.05, 8), (-3, 3)]
    data = np.random.default_rng(0).normal(2 * np.exp(-1.5 * x), 0.05, (1000, 40))
    lean = {"init": np.array([1, 1, 0.0]), "starts": 1, "discrepancy": None, "check": False}
    for name, options in {"The defaults": {}, "Lean": lean}.items():

        def one(y: Any, options: Any = options) -> Any:
            fit = jaxcal.calibrate(_decay, x, y, bounds, **options)
            return fit.theta, fit.noise_sd, fit.converged

        run = jax.jit(jax.vmap(one))
        first, later = (timed(lambda run=run: run(data))[0] for _ in range(2))
        print(f"1,000 fits under vmap. {name}: {first:.1f} s with compiling, then {later:.3f} s")


if __name__ == "__main__":
    run_parts(__doc__, first_answer, small_jobs, sixty, network, budget, receptor, many_fits)
