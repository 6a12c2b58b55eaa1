"""A whole program to time from outside: python -m benchmarks.cold jaxcal|scipy DATA.csv B"""

import sys

import numpy as np

BOUNDS = [(0, 5), (0.1, 5), (0, 3), (1, 12)]


def main(tool: str, path: str, replicates: str) -> None:
    data = np.loadtxt(path, delimiter=",", skiprows=1)
    x, y = data[:, :2], data[:, 2]
    if tool == "jaxcal":
        import jaxcal

        fit = jaxcal.calibrate(jaxcal.problems.wave.simulator, x, y, BOUNDS)
        print(jaxcal.bootstrap(fit, int(replicates)).interval())
    else:
        from .baselines import Loop, wave

        loop = Loop(x, y, *wave(x), np.array(BOUNDS))
        loop.fit()
        print(np.quantile(loop.bootstrap(int(replicates)), [0.025, 0.975], axis=0))


if __name__ == "__main__":
    main(*sys.argv[1:])
