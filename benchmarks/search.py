"""The share of Moré and Wild's problems that each solver solves: python -m benchmarks.search

Every solver gets the same start and no bounds, and sees the residuals only as a black box.
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable
from typing import Any

import dfols
import jax
import numpy as np
from scipy.optimize import least_squares

import jaxcal

from .more_wild import Problem, problems

FORMS = ("smooth", "rounded", "noisy")
TOLERANCES = (1e-3, 1e-5)


class Posed:
    """One problem in one form, counting its calls."""

    def __init__(self, problem: Problem, form: str) -> None:
        self.problem, self.form, self.calls = problem, form, 0
        self.generator = np.random.default_rng(0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        with np.errstate(all="ignore"):
            residuals = self.problem.residuals(np.asarray(x))
            if self.form == "rounded":  # to four significant digits
                unit = 10 ** (np.floor(np.log10(np.abs(residuals) + 1e-300)) - 3)
                return np.round(residuals / unit) * unit
            if self.form == "noisy":
                return residuals * (1 + 1e-3 * self.generator.standard_normal(len(residuals)))
        return residuals


_current: list[Posed] = []
_BOX = jaxcal.black_box(lambda _, theta: _current[0](theta))  # one box, so that programs are shared


def with_jaxcal(posed: Posed) -> np.ndarray:
    _current[:], start = [posed], posed.problem.start
    zeros = np.zeros(len(posed.problem.residuals(start)))
    return np.asarray(jaxcal.calibrate(_BOX, None, zeros, init=start, discrepancy=None).theta)


def with_scipy(posed: Posed, **options: Any) -> np.ndarray:
    return least_squares(
        posed, posed.problem.start, ftol=1e-14, xtol=1e-14, gtol=1e-14, **options
    ).x


def with_dfols(posed: Posed, noisy: bool) -> np.ndarray:
    np.random.seed(0)  # DFO-LS draws from NumPy's global generator
    start = posed.problem.start
    return dfols.solve(
        posed, start, maxfun=200 * (len(start) + 1), objfun_has_noise=noisy, do_logging=False
    ).x


def variants(form: str) -> dict[tuple[str, str], Callable[[Posed], np.ndarray]]:
    found: dict[tuple[str, str], Any] = {("jaxcal", "defaults"): with_jaxcal}
    for step in (None, 1e-3, 1e-2, 1e-1):
        for scale in (1.0, "jac"):
            options = {"jac": "3-point", "diff_step": step, "x_scale": scale}
            found["SciPy", f"diff_step={step}, x_scale={scale}"] = functools.partial(
                with_scipy, **options
            )
    for noisy in (False,) if form == "smooth" else (False, True):
        found["DFO-LS", f"objfun_has_noise={noisy}"] = functools.partial(with_dfols, noisy=noisy)
    return found


def run(problem: Problem) -> dict[tuple[str, str, str], tuple[float, int]]:
    """For each form and solver: the share of the possible gain that it left, and its calls."""

    def loss(x: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(problem.residuals(x) ** 2), nan=np.inf))

    ends = {}
    for form in FORMS:
        for name, solve in variants(form).items():
            posed = Posed(problem, form)
            try:
                ends[form, *name] = loss(solve(posed)), posed.calls
            except (ValueError, OverflowError, np.linalg.LinAlgError):
                ends[form, *name] = np.inf, posed.calls
    best = min(value for value, _ in ends.values())
    return {k: ((v - best) / (loss(problem.start) - best), calls) for k, (v, calls) in ends.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the problems whose names contain one")
    names = parser.parse_args().names or [""]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    results = collections.defaultdict(list)
    for problem in (p for p in problems() if any(name in p.name for name in names)):
        for key, result in (found := run(problem)).items():
            results[key].append(result)
        print(
            problem.name,
            *(f"{found[form, 'jaxcal', 'defaults'][0]:.0e}" for form in FORMS),
            flush=True,
        )
    print(
        "| Form | Tolerance | Solver | Its best variant | Solved | Median calls |\n"
        + "| --- " * 6
        + "|"
    )
    for form in FORMS:
        for tolerance in TOLERANCES:
            for solver in ("jaxcal", "SciPy", "DFO-LS"):
                own = {
                    key[2]: np.array(rows)
                    for key, rows in results.items()
                    if key[:2] == (form, solver)
                }
                solved = {variant: np.sum(rows[:, 0] <= tolerance) for variant, rows in own.items()}
                best = max(solved, key=solved.__getitem__)
                cells = form, tolerance, solver, best, f"{solved[best]} of {len(own[best])}"
                print("|", *(f"{cell} |" for cell in cells), f"{np.median(own[best][:, 1]):,.0f} |")


if __name__ == "__main__":
    main()
