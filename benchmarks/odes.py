"""diffrax problems beside SciPy on the same compiled solver: python -m benchmarks.odes [NAME ...]

Each first fit is timed in a process of its own, with tracing and compiling.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.stats import qmc

import jaxcal

from .measure import DATA, machine


class Ode(NamedTuple):
    simulator: Callable[[Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    bounds: np.ndarray  # all on the log scale
    replicates: int
    init: np.ndarray | None = None


def _solve(slope: Any, solver: Any, start: Any, times: Any, theta: Any, atol: float) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, state, theta: jnp.stack(slope(*state, *theta))),
        solver,
        0.0,
        times[-1],
        None,
        jnp.array(start),
        theta,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=atol),
        throw=False,
    ).ys


def _synthetic(simulator: Any, times: np.ndarray, exact: Any, sd: Any, bounds: Any) -> Ode:
    """The data come from SciPy's own solver, so that nothing is compiled yet."""
    from scipy.integrate import solve_ivp

    slope, start, theta = exact
    states = solve_ivp(
        lambda _, s: slope(*s, *theta), (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-13
    ).y.T
    y, sigma = np.random.default_rng(0).normal(states, sd), np.broadcast_to(sd, states.shape)
    return Ode(simulator, times, y, sigma, np.array(bounds, float), 1024)


def robertson() -> Ode:
    def slope(a: Any, b: Any, c: Any, k1: Any, k2: Any, k3: Any) -> list[Any]:
        return [-k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2]

    return _synthetic(
        lambda t, theta: _solve(slope, diffrax.Kvaerno5(), [1.0, 0, 0], t, theta, 1e-10),
        np.geomspace(1e-3, 1e3, 25),
        (slope, [1.0, 0, 0], (0.04, 3e7, 1e4)),
        [0.01, 1e-6, 0.01],
        [(1e-3, 1), (1e6, 1e9), (1e3, 1e6)],
    )


def predators() -> Ode:
    def slope(u: Any, v: Any, a: Any, b: Any, c: Any, d: Any) -> list[Any]:
        return [a * u - b * u * v, d * u * v - c * v]

    return _synthetic(
        lambda t, theta: _solve(slope, diffrax.Tsit5(), [1.0, 1.0], t, theta, 1e-8),
        np.linspace(0.25, 10, 40),
        (slope, [1.0, 1.0], (1.5, 1, 3, 1)),
        [0.2, 0.2],
        [(0.3, 5)] * 4,
    )


def crauste() -> Ode:
    """Twelve parameters, whose bounds span up to thirteen orders of magnitude."""
    table = pd.read_csv(DATA / "crauste" / "field.csv")
    times, moment = np.unique(table["time"].to_numpy(float), return_inverse=True)
    cell = table["cell"].map(["Naive", "EarlyEffector", "LateEffector", "Memory"].index).to_numpy()

    def slope(n: Any, e: Any, late: Any, _: Any, p: Any, *rates: Any) -> list[Any]:
        d_el, d_lm, d_ne, m_ee, m_le, m_ll, m_n, m_p, m_pe, m_pl, r_e, r_p = rates
        return [
            -m_n * n - d_ne * n * p,
            d_ne * n * p + r_e * e * p - m_ee * e**2 - d_el * e,
            d_el * e - m_ll * late**2 - m_le * e * late - d_lm * late,
            d_lm * late,
            p * (r_p * p - m_pe * e - m_pl * late - m_p),
        ]

    def simulator(_: Any, theta: Any) -> Any:
        start = [8090.0, 0, 0, 0, 1]
        return _solve(slope, diffrax.Kvaerno5(), start, times, theta, 1e-6)[moment, cell]

    bounds = [(1e-10 if j in (4, 5, 8) else 1e-5, 1e3) for j in range(12)]
    published = [0.518, 0.0226, 0.0119, 3.91e-5, 1e-10, 8.12e-6, 0.74, 1e-5, 1.41e-10, 3.63e-5]
    data = (table[name].to_numpy(float) for name in ("time", "count", "sd"))
    return Ode(simulator, *data, np.array(bounds), 16, np.array([*published, 0.507, 0.126]))


PROBLEMS = {problem.__name__: problem for problem in (robertson, predators, crauste)}


def _moved(logs: Any, estimate: Any) -> float:
    """The median replicate's largest change of a log parameter. It shows refits that stall."""
    return float(np.median(np.abs(np.asarray(logs) - estimate).max(axis=1)))


def with_jaxcal(ode: Ode) -> dict[str, float]:
    start, bounds = time.perf_counter(), [jaxcal.log_bounds(*ends) for ends in ode.bounds]
    options: Any = {"sigma": ode.sigma, "init": ode.init, "discrepancy": None}
    fit = jax.block_until_ready(jaxcal.calibrate(ode.simulator, ode.x, ode.y, bounds, **options))
    first = time.perf_counter() - start
    squares = np.sum(((fit.predict(ode.x) - ode.y) / ode.sigma) ** 2)
    jaxcal.bootstrap(fit, 1)  # compiles
    start, boot = time.perf_counter(), jaxcal.bootstrap(fit, ode.replicates)
    return {
        "each": (time.perf_counter() - start) / ode.replicates,
        "fit": first,
        "χ²": float(squares),
        "moved": _moved(np.log(boot.theta), np.log(fit.theta)),
        "converged": float(boot.converged.mean()),
    }


def with_scipy(ode: Ode, limit: float) -> dict[str, float]:
    """Bounded least squares with its default differences, which spare it compiling derivatives.

    It begins no start after `limit` seconds.
    """
    start, (lower, upper) = time.perf_counter(), np.log(ode.bounds).T
    solve = jax.jit(lambda logs: ode.simulator(ode.x, jnp.exp(logs)))

    def refit(point: np.ndarray, y: np.ndarray) -> Any:
        def residuals(logs: np.ndarray) -> np.ndarray:
            scaled = ((np.asarray(solve(logs)) - y) / ode.sigma).ravel()
            return np.nan_to_num(scaled, nan=1e6).clip(-1e6, 1e6)

        return least_squares(residuals, point, bounds=(lower, upper), max_nfev=150)

    points = qmc.scale(qmc.Halton(len(lower), rng=0).random(12 + 8 * len(lower)), lower, upper)
    if ode.init is not None:
        points[0] = np.log(ode.init).clip(lower, upper)
    ends = [refit(point, ode.y) for point in points if time.perf_counter() - start < limit]
    best = min(ends, key=lambda found: found.cost)
    first, generator = time.perf_counter() - start, np.random.default_rng(0)
    level = ode.sigma * np.sqrt(2 * best.cost / (ode.y.size - len(lower)))
    count = max(ode.replicates // 16, 16)
    start = time.perf_counter()
    refits = [refit(best.x, generator.normal(ode.y, level)) for _ in range(count)]
    return {
        "each": (time.perf_counter() - start) / count,
        "fit": first,
        "χ²": 2 * best.cost,
        "moved": _moved([found.x for found in refits], best.x),
        "converged": float(np.mean([found.success for found in refits])),
        "done": len(ends) / len(points),
    }


def _in_a_process(*arguments: str) -> dict[str, float]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.odes", "--alone", *arguments]
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--alone"]:
        ode, limit = PROBLEMS[sys.argv[2]](), sys.argv[3:]
        print(json.dumps(with_scipy(ode, float(limit[0])) if limit else with_jaxcal(ode)))
        sys.exit()
    print(machine())
    print("| Problem | First fit | SciPy's starts | χ² | Replicate | Ratio | Converged | Moved |")
    for name in sys.argv[1:] or [n for n in PROBLEMS if n != "crauste" or DATA.is_dir()]:
        ours = _in_a_process(name)
        theirs = _in_a_process(name, str(ours["fit"] + 30))
        print(
            f"| {name} | {ours['fit']:.1f} s, {theirs['fit']:.1f} s | {theirs['done']:.0%} | "
            f"{ours['χ²']:.2f}, {theirs['χ²']:.2f} | {1e3 * ours['each']:,.1f} ms, "
            f"{1e3 * theirs['each']:,.1f} ms | {theirs['each'] / ours['each']:.1f} | "
            f"{ours['converged']:.0%}, {theirs['converged']:.0%} | "
            f"{ours['moved']:.2g}, {theirs['moved']:.2g} |",
            flush=True,
        )
