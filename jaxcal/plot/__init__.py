"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them.

With one panel that is an `Axes`, and with several an array of them. `output` picks one of several
outputs by name or position.
"""

try:
    import matplotlib as _  # noqa: F401 (only to explain its absence)
except ImportError as error:
    raise ImportError("jaxcal.plot needs matplotlib: pip install matplotlib") from error

from ._emulator import cross_validation, curves
from ._fit import fit, main_effects
from ._parameters import pairs, profiles, sensitivity
from ._residuals import residuals

__all__ = [
    "cross_validation",
    "curves",
    "fit",
    "main_effects",
    "pairs",
    "profiles",
    "residuals",
    "sensitivity",
]
