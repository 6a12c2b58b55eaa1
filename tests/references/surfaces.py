"""The noisy surfaces that make.R stored, and the test error of a fit to them."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxcal

FOLDER = Path(__file__).parent
TRUTHS = {
    "additive": lambda a, b, c: np.sin(6 * a) + 4 * (b - 0.5) ** 2,
    "interacting": lambda a, b, c: np.sin(5 * a) * (1 + b) + np.exp(b * c),
    "peak": lambda a, b, c: 2 * np.exp(-20 * ((a - 0.4) ** 2 + (b - 0.6) ** 2)) + c,
    "nearly_linear": lambda a, b, c: a + 2 * b - c + 0.3 * c**2,
}
GRID = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 8)] * 3), axis=-1).reshape(-1, 3)


def mean_error(name, predict):
    """The mean RMSE over the stored draws of `predict(inputs, y)`, which predicts on GRID."""
    draws = pd.read_csv(FOLDER / "surfaces.csv").query("name == @name").groupby("draw")
    misses = [
        predict(draw[["a", "b", "c"]].to_numpy(), draw["y"].to_numpy()) - TRUTHS[name](*GRID.T)
        for _, draw in draws
    ]
    return np.sqrt(np.mean(np.square(misses), axis=1)).mean()


def jaxcal_error(name, model):
    return mean_error(name, lambda z, y: jaxcal.emulate(None, z, y, model=model)(None, GRID))


def peer_error(name, model):
    if not isinstance(model, jaxcal.GaussianProcess):
        errors = pd.read_csv(FOLDER / "surface_errors.csv").query("name == @name")
        return errors["gss" if isinstance(model, jaxcal.SplineANOVA) else "mgcv"].mean()
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(3), nu=2.5) + kernels.WhiteKernel()
    peer = GaussianProcessRegressor(kernel, normalize_y=True)
    return mean_error(name, lambda z, y: peer.fit(z, y).predict(GRID))
