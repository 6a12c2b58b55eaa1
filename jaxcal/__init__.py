"""Frequentist calibration of computer models in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._version import __version__ as __version__

if _TYPE_CHECKING:
    from . import plot as plot
    from . import problems as problems
    from ._api import *  # noqa: F403

    # To a tool that only reads the source, these three would be the modules of the same names.
    from ._api.bootstrap import bootstrap as bootstrap
    from ._api.design import design as design
    from ._api.sensitivity import sensitivity as sensitivity

# ruff: noqa: F405
__all__ = [
    "Bootstrap",
    "Calibration",
    "CalibrationWarning",
    "Comparison",
    "Emulator",
    "Forecast",
    "GaussianProcess",
    "Interval",
    "PSpline",
    "Sensitivity",
    "SplineANOVA",
    "black_box",
    "bootstrap",
    "calibrate",
    "compare",
    "design",
    "emulate",
    "load",
    "log_bounds",
    "next_measurements",
    "next_runs",
    "ordered",
    "periodic",
    "program",
    "save",
    "sensitivity",
    "simplex",
    "stochastic",
]


# Names load on first use, so that `jaxcal --help` does not wait for JAX.
def __getattr__(name: str) -> object:
    if name in ("plot", "problems"):
        return _import_module(f".{name}", __name__)
    if name not in __all__:
        raise AttributeError(f"module 'jaxcal' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module("._api", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot", "problems", "__version__"]
