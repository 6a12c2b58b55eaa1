"""How often 95% intervals and bands hold the truth: python -m benchmarks.coverage [NAME ...]

Prints the Markdown table of docs/coverage.md, one row as each case finishes.
"""

import argparse
from dataclasses import replace

import jax
import numpy as np

import jaxcal
from jaxcal.problems import bed, damped, goh, linear, tuo_wu, wave

from .more_problems import fin, growth, reaction
from .study import Case, coverage

GP = jaxcal.GaussianProcess()
CASES = [
    *(Case(f"tuo_wu, n = {n}", replace(tuo_wu, size=n)) for n in (20, 50, 200)),
    Case("linear", linear),
    Case("wave", wave),
    Case("goh", goh),
    Case("tuo_wu, n = 20, random design", replace(tuo_wu, size=20), random_design=True),
    Case("linear, random design", linear, random_design=True),
    Case("tuo_wu, n = 50, unequal noise", tuo_wu, unequal_noise=True),
    Case("linear, n = 50, unequal noise", replace(linear, size=50), unequal_noise=True),
    *(Case(f"damped, m = {m}", replace(damped, runs=m), GP) for m in (15, 30, 100)),
    Case("damped, m = 30, SplineANOVA", damped, jaxcal.SplineANOVA()),
    Case("goh, m = 200", goh, GP),
    Case("bed, m = 60", bed, GP),
    Case("growth", growth),
    Case("fin, m = 40", fin, GP),
    Case("reaction", reaction),
]
COLUMNS = (
    "Problem",
    "Data sets",
    "θ coverage",
    "Monte Carlo error",
    "Paper's θ coverage",
    "Width",
    "RMSE",
    "Width / (3.92 RMSE)",
    "Bands: reality, simulator, discrepancy, observation",
    "Simultaneous",
    "Paper's reality band",
)


def row(case: Case, count: int, replicates: int, paper_replicates: int) -> str:
    ours = coverage(case, count, replicates)
    paper = coverage(case, count, paper_replicates, adjusted=False)
    cells = (
        (ours["theta"], ".3f"),
        (np.sqrt(0.95 * 0.05 / count), ".3f"),
        (paper["theta"], ".2f"),
        (ours["width"], ".2g"),
        (ours["rmse"], ".2g"),
        (ours["width"] / (3.92 * ours["rmse"]), ".2f"),
        (ours["bands"], ".3f"),
        (ours["simultaneous"], ".2f"),
        (paper["bands"][0], ".2f"),
    )
    texts = (", ".join(format(v, style) for v in np.ravel(values)) for values, style in cells)
    return f"| {case.name} | {count} | {' | '.join(texts)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the cases whose names contain one")
    parser.add_argument("--known", type=int, default=1000, help="data sets for a known simulator")
    parser.add_argument("--emulated", type=int, default=300, help="and for an emulated one")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| {' | '.join(COLUMNS)} |\n{'| --- ' * len(COLUMNS)}|")
    for case in CASES:
        if not options.names or any(name in case.name for name in options.names):
            sizes = (options.emulated, 384, 128) if case.emulator else (options.known, 768, 128)
            print(row(case, *sizes), flush=True)


if __name__ == "__main__":
    main()
