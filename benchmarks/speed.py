"""The default bootstrap beside its peers, in one run: python -m benchmarks.speed [--float32]"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcal
from jaxcal import problems
from jaxcal._smoothers.spectrum import decompose, smooth_again

from . import baselines
from .measure import DATA, machine, peak_gib, seconds
from .more_problems import reaction


def known(problem: problems.Problem) -> jaxcal.Calibration:
    return jaxcal.calibrate(problem.simulator, *problem.field_data(), problem.bounds)


def loop_for(problem: problems.Problem, formulas: Any) -> baselines.Loop:
    x, y = problem.field_data()
    return baselines.Loop(x, y, *formulas(x), np.array(problem.bounds))


def emulated(x: Any, y: Any, runs: Any, bounds: Any) -> tuple[jaxcal.Calibration, baselines.Loop]:
    fit = jaxcal.calibrate(jaxcal.emulate(*runs), x, y, bounds)
    return fit, baselines.emulated_loop(x, y, runs, np.array(bounds))


def cases() -> Iterator[tuple[str, jaxcal.Calibration, baselines.Loop]]:
    wave = loop_for(problems.wave, baselines.wave)
    yield "wave", known(problems.wave), wave
    yield "tuo_wu", known(problems.tuo_wu), loop_for(problems.tuo_wu, baselines.tuo_wu)
    yield "wave, resample_design", known(problems.wave), replace(wave, resample_design=True)
    product = replace(
        reaction,
        formula=lambda t, theta, xp: reaction.formula(t, theta, xp)[:, 1],
        truth=lambda t, xp: reaction.truth(t, xp)[:, 1],
    )
    yield (
        "ODE",
        known(product),
        loop_for(product, lambda t: (lambda p: product.formula(t, p, np), "2-point")),
    )
    bed = problems.bed
    yield "bed", *emulated(*bed.field_data(), bed.simulator_runs(), bed.bounds)
    if DATA.is_dir():
        field, runs = (
            pd.read_csv(DATA / "spotweld" / f).to_numpy() for f in ("field.csv", "simulator.csv")
        )
        columns = runs[:, 1:4], runs[:, :1], runs[:, 4]
        yield "spotweld", *emulated(field[:, :3], field[:, 3], columns, [(0.8, 7.712)])
    else:
        print("(spotweld is skipped: ../shared/data is absent)", file=sys.stderr)


def check_agreement(fit: jaxcal.Calibration, loop: baselines.Loop) -> None:
    theta = loop.fit()
    if loop.renew is None:
        np.testing.assert_allclose(theta, fit.theta, rtol=2e-3)
    else:  # two emulators differ, so their fits agree only to within the emulators' error
        gap = loop.values(theta) - np.asarray(fit.predict(loop.x, "simulator"))
        np.testing.assert_array_less(
            np.std(gap), 2 * jaxcal.Emulator(fit._simulator).cross_validate().rmse
        )


def evaluation_time(fit: jaxcal.Calibration) -> float:
    """One vmapped evaluation of the simulator: the floor for any replicate."""
    thetas = jnp.tile(fit.theta, (2048, 1))
    evaluate = jax.jit(lambda model, thetas: jax.vmap(model)(thetas))
    return seconds(lambda: evaluate(fit._record.model, thetas), repeats=9) / len(thetas)


def optimistix_time(fit: jaxcal.Calibration, replicates: int) -> float:
    """Unbounded, vmapped Levenberg-Marquardt from a warm start, with jaxcal's own smoother."""
    import optimistix

    x, y = problems.wave.field_data()
    basis, reality = fit._record.discrepancy.basis, fit.predict(x)
    spectrum = jax.tree.map(
        lambda a: a[0], decompose(basis, fit._record.field.x, fit._record.field.sigma)
    )
    pool, solver = y - reality - jnp.mean(y - reality), optimistix.LevenbergMarquardt(1e-4, 1e-4)

    def residuals(theta: Any, y: Any) -> Any:
        return y - problems.wave.simulator(x, theta)

    def replicate(key: Any) -> Any:
        y = reality + jax.random.choice(key, pool, pool.shape)
        theta = optimistix.least_squares(residuals, solver, fit.theta, y, throw=False).value
        return theta, smooth_again(basis.choice, spectrum, residuals(theta, y))

    run = jax.jit(lambda keys: jax.lax.map(replicate, keys, batch_size=250))
    keys = jax.random.split(jax.random.key(0), replicates)
    np.testing.assert_allclose(run(keys)[0].mean(axis=0), fit.theta, rtol=0.02)
    return seconds(lambda: run(keys), repeats=3) / replicates


def r_time(fit: jaxcal.Calibration, data: Path) -> float | None:
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", Path(__file__).with_name("recipe.R"), data, "10"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return None
    each, *theta = map(float, done.stdout.split())
    np.testing.assert_allclose(theta, fit.theta, rtol=2e-3)
    return each


def numba_peers(replicates: int) -> Iterator[str]:
    """Turns are taken, as the two are close enough for a slow spell to matter."""
    from . import compiled_loop

    for name in ("wave", "tuo_wu"):
        problem = getattr(problems, name)
        fit, loop = known(problem), loop_for(problem, getattr(baselines, name))
        loop.fit()
        x = loop.x if name == "wave" else np.column_stack([loop.x, problem.reality(loop.x)])
        theirs = compiled_loop.compiled_bootstrap(loop, getattr(compiled_loop, name), x)
        paper = jaxcal.bootstrap(fit, replicates, adjusted=False).theta
        np.testing.assert_allclose(theirs(replicates)[0].std(axis=0), paper.std(axis=0), rtol=0.1)

        def limits(fit: Any, adjusted: bool, x: Any = loop.x) -> Any:
            boot = jaxcal.bootstrap(fit, replicates, adjusted=adjusted, progress=False)
            return boot.interval(), boot.band(x)

        def peer(theirs: Any = theirs) -> Any:
            return [np.quantile(part, [0.025, 0.975], axis=0) for part in theirs(replicates)]

        runs = peer, partial(limits, fit, True), partial(limits, fit, False)
        times = np.median([[seconds(run) for run in runs] for _ in range(8)][1:], axis=0)
        yield (
            f"Numba on {name}, with an interval and a band: {1e3 * times[0]:.0f} ms. jaxcal has "
            f"{times[0] / times[1]:.2f} of its speed, and {times[0] / times[2]:.2f} for fboot."
        )


def wave_peers(fit: jaxcal.Calibration, ours: float, replicates: int) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "wave.csv"
        np.savetxt(
            data,
            np.column_stack(problems.wave.field_data()),
            delimiter=",",
            header="a,b,y",
            comments="",
        )
        for name, each in (
            ("Optimistix", optimistix_time(fit, replicates)),
            ("R", r_time(fit, data)),
        ):
            yield f"{name}: " + (
                f"{each * 1e6:,.0f} µs, {each / ours:,.1f} times jaxcal"
                if each
                else "not installed"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--table-only", action="store_true", help="leave out the other peers")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.filterwarnings("ignore", module="sklearn")
    warnings.simplefilter("ignore", jaxcal.CalibrationWarning)
    count, times = options.replicates, {}
    print(f"{machine()}; B = {count:,}; loops timed on 200 replicates; times per replicate")
    print(
        "| Problem | Compile | jaxcal | In evaluations | SciPy | Ratio | MINPACK | Ratio | Peak |"
    )
    print("| --- " * 9 + "|")
    for name, fit, loop in cases():
        check_agreement(fit, loop)

        def run(fit: Any = fit, loop: Any = loop) -> Any:
            return jaxcal.bootstrap(
                fit, count, resample_design=loop.resample_design, progress=False
            )

        first, steady = seconds(run), seconds(run, repeats=3)
        ours = times[name] = steady / count
        cells = [
            name,
            f"{first - steady:.1f} s",
            f"{ours * 1e6:,.0f} µs",
            f"{ours / evaluation_time(fit):.0f}",
        ]
        for method in ("trf", "lm"):
            if method == "lm" and loop.renew:  # an emulator must not be called outside the bounds
                cells += ["", ""]
                continue
            loop.method = method
            theirs = seconds(lambda loop=loop: loop.bootstrap(200)) / 200
            cells += [f"{theirs * 1e6:,.0f} µs", f"{theirs / ours:.0f}"]
        print(f"| {' | '.join(cells)} | {peak_gib():.1f} GiB |", flush=True)
    if options.table_only:
        return
    print(*numba_peers(count), sep="\n")
    print("On wave:", *wave_peers(known(problems.wave), times["wave"], count), sep="\n")


if __name__ == "__main__":
    main()
