"""Frequentist calibration of computer models in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

if _TYPE_CHECKING:
    from . import plot as plot
    from . import problems as problems
    from ._bootstrap import Bootstrap, bootstrap
    from ._calibration import Calibration, calibrate
    from ._checks import CalibrationWarning
    from ._design import design
    from ._emulator import Emulator, emulate
    from ._parameters import log_bounds
    from ._resampling.quantiles import Interval
    from ._simulators.black_box import black_box
    from ._smoothers.gaussian_process import GaussianProcess
    from ._smoothers.splines import PSpline, SplineANOVA
    from ._storage import load, save

__all__ = [
    "Bootstrap",
    "Calibration",
    "CalibrationWarning",
    "Emulator",
    "GaussianProcess",
    "Interval",
    "PSpline",
    "SplineANOVA",
    "black_box",
    "bootstrap",
    "calibrate",
    "design",
    "emulate",
    "load",
    "log_bounds",
    "save",
]

# Names load on first use, so that `jaxcal --help` does not wait for JAX.
_HOMES = {
    "Bootstrap": "_bootstrap",
    "Calibration": "_calibration",
    "CalibrationWarning": "_checks",
    "Emulator": "_emulator",
    "GaussianProcess": "_smoothers.gaussian_process",
    "Interval": "_resampling.quantiles",
    "PSpline": "_smoothers.splines",
    "SplineANOVA": "_smoothers.splines",
    "black_box": "_simulators.black_box",
    "bootstrap": "_bootstrap",
    "calibrate": "_calibration",
    "design": "_design",
    "emulate": "_emulator",
    "load": "_storage",
    "log_bounds": "_parameters",
    "save": "_storage",
}


def __getattr__(name: str) -> object:
    if name in ("plot", "problems"):
        return _import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot", "problems", "__version__"]
