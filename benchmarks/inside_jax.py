"""jaxcal as a layer of a JAX program: python -m benchmarks.inside_jax [PART ...]

The parts are `gradient`, `many`, `errors` and `stochastic`. Ratios are to a table's first row.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcal
from jaxcal.problems import linear

from .coverage import CASES
from .measure import peak_gib, run_parts
from .study import Case


def in_turn(functions: dict[str, Callable[[Any], Any]], argument: Any, repeats: int) -> list[Any]:
    """Print times under jit, and return the results. Taking turns shares out slow spells."""
    programs = [jax.jit(function) for function in functions.values()]

    def clocked(program: Any) -> tuple[float, float]:
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(program(argument))
        return time.perf_counter() - wall, time.process_time() - cpu

    first, *later = ([*map(clocked, programs)] for _ in range(1 + repeats))
    times = np.hstack([first, np.median(later, axis=0)])
    print("| | First call | Its CPU time | Later calls | Their CPU time |")
    for name, row in zip(functions, times, strict=True):
        cells = (f"{own:.2g} s ({own / top:.2f})" for own, top in zip(row, times[0], strict=True))
        print(f"| {name} | {' | '.join(cells)} |")
    return [program(argument) for program in programs]


def harvested(times: Any, theta: Any, harvest: Any, **options: Any) -> Any:
    def growth(_: Any, size: Any, __: Any) -> Any:
        return theta[0] * size * (1 - size / theta[1]) - harvest * jnp.tanh(size)

    options |= {"saveat": diffrax.SaveAt(ts=times), "throw": False, "max_steps": 256}
    options["stepsize_controller"] = diffrax.PIDController(1e-8, 1e-10)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(growth), diffrax.Tsit5(), 0, 5, 0.1, 0.2, **options
    ).ys


def gradient() -> None:
    """Of a fitted growth rate in the harvest, beside twelve Gauss-Newton steps and one Hessian."""
    times, start = np.linspace(0.2, 5, 25), np.array([1.0, 2.0])
    y = np.random.default_rng(0).normal(3 / (1 + 14 * np.exp(-1.3 * times)), 0.03)

    def residuals(theta: Any, harvest: Any) -> Any:
        return harvested(times, theta, harvest, adjoint=diffrax.ForwardMode()) - y

    def by_hand(harvest: Any) -> Any:
        held = jax.lax.stop_gradient(harvest)

        def step(theta: Any, _: None) -> tuple[Any, None]:
            slopes, left = jax.jacfwd(lambda at: (residuals(at, held),) * 2, has_aux=True)(theta)
            return theta - jnp.linalg.solve(slopes.T @ slopes, slopes.T @ left), None

        def loss(both: Any) -> Any:
            return jnp.sum(residuals(both[:2], both[2]) ** 2)

        theta = jax.lax.scan(step, start, length=12)[0]
        hessian = jax.jacfwd(jax.jacfwd(loss))(jnp.append(theta, held))
        return theta[0] - jnp.linalg.solve(hessian[:2, :2], hessian[:2, 2])[0] * (harvest - held)

    def ours(check: bool, harvest: Any) -> Any:
        simulator = functools.partial(harvested, harvest=harvest)
        options = {"init": start, "starts": 1, "discrepancy": None, "check": check}
        return jaxcal.calibrate(simulator, times, y, [(0.1, 4), (0.5, 6)], **options).theta[0]

    ways = {"By hand": by_hand} | {f"check={c}": functools.partial(ours, c) for c in (False, True)}
    slopes = in_turn({name: jax.grad(way) for name, way in ways.items()}, 0.2, 300)
    print("Gradients:", *(f"{slope:.6f}" for slope in slopes))


def decay(x: Any, theta: Any) -> Any:
    return theta[0] * jnp.exp(-theta[1] * x) + theta[2]


def many() -> None:
    """10,000 data sets with standard errors, from one start."""
    x, start, rng = np.linspace(0, 3, 40), np.array([1.0, 1.0, 0.0]), np.random.default_rng(0)
    thetas = rng.uniform([1, 0.8, -0.5], [3, 2.5, 0.5], (10_000, 3))
    data = rng.normal(np.asarray(decay(x[:, None], thetas.T)).T, 0.05)

    def ours(y: Any) -> Any:
        options = {"init": start, "starts": 1, "discrepancy": None, "check": False}
        fit = jaxcal.calibrate(decay, x, y, [(0, 6), (0.05, 8), (-3, 3)], **options)
        return fit.theta, fit.standard_errors()

    def peer(y: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        theta = optimistix.least_squares(
            lambda t, _: decay(x, t) - y, solver, start, throw=False
        ).value
        slopes, variance = jax.jacfwd(decay, 1)(x, theta), jnp.sum((decay(x, theta) - y) ** 2) / 37
        return theta, jnp.sqrt(variance * jnp.diagonal(jnp.linalg.inv(slopes.T @ slopes)))

    ways = {"jaxcal": jax.vmap(ours), "Optimistix": jax.vmap(peer)}
    (theta, errors), (other, _) = in_turn(ways, data, 15)
    agree = np.mean(np.all(np.abs(theta - other) < 0.01 * errors, axis=1))
    print(f"{agree:.2%} agree. Both together stay within {peak_gib():.2f} GiB.")


def errors() -> None:
    """The sandwich's standard errors over the bootstrap's, as medians of ten data sets."""
    rows = np.arange(linear.size)
    names = "tuo_wu, n = 50", "linear", "goh", "damped, m = 100"
    for case in [
        *(case for case in CASES if case.name in names),
        Case("linear, time", linear, options={"time": rows}),
        Case("linear, groups", linear, options={"groups": rows % 10}),
    ]:
        fits = [case.fit(case.data_set(seed)) for seed in range(10)]
        ratios = [fit.standard_errors() / jaxcal.bootstrap(fit).theta.std(axis=0) for fit in fits]
        print(f"| {case.name} | {', '.join(f'{r:.2f}' for r in np.median(ratios, axis=0))} |")


def particles(x: Any, theta: Any, key: Any) -> Any:
    rates = theta[1] * jnp.exp(0.5 * jax.random.normal(key, (100,)))
    return theta[0] * jnp.exp(-rates * x[:, None]).mean(axis=1)


def stochastic(count: int = 200) -> None:
    """A mean of 100 particles, whose own error is several times the noise's."""
    x, truth, held = np.linspace(0.1, 2, 40), np.array([2, 1.5]), []
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    mean = 2 * np.exp(-1.5 * np.exp(0.5 * nodes) * x[:, None]) @ weights / weights.sum()
    for seed in range(count):
        # The fit uses one fixed key, so each data set needs a simulator with other draws.
        own = jax.tree_util.Partial(_with_seed, np.uint32(seed))
        y, options = (
            np.random.default_rng(seed).normal(mean, 0.01),
            {"discrepancy": None, "starts": 2},
        )
        fit = jaxcal.calibrate(jaxcal.stochastic(own), x, y, [(0.5, 5), (0.1, 5)], **options)
        limits = np.array([fit.interval(), jaxcal.bootstrap(fit, 200, key=seed).interval()])
        held.append((limits[:, 0] <= truth) & (truth <= limits[:, 1]))
    print("Coverage of the sandwich, then of the bootstrap:", np.mean(held, axis=0).tolist())


def _with_seed(seed: Any, x: Any, theta: Any, key: Any) -> Any:
    return particles(x, theta, jax.random.fold_in(key, seed))


if __name__ == "__main__":
    run_parts(__doc__, many, errors, stochastic, gradient)
