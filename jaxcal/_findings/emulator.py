"""Findings about an emulator."""

import jax
import numpy as np

from .._checks import USE_FLOAT64
from .._runtime.arrays import float_type
from .._runtime.precision import has_digits
from .._simulators.emulated import Emulation
from .._smoothers.surface import jitter


def emulator_findings(emulator: Emulation) -> list[str]:
    smoothed, findings = jax.device_get(emulator.smoothed), list(emulator.notes)
    floor = jitter(emulator.surface.basis.choice.rank)
    lowest = np.abs(smoothed.log_smoothing - np.log(floor)) < 0.01
    # This is the nugget's share of the leave-one-out variance.
    matters = smoothed.unfitted.mean(axis=1) > 0.05
    if float_type() == np.float32 and not has_digits(emulator.surface) and np.any(lowest & matters):
        findings.append(
            "float32 limits the emulator: its runs allow a more accurate one. The intervals "
            "include the larger error, and may differ from float64's. Calling emulate outside jit "
            f"and vmap, on a CPU or GPU, avoids it, and so does float64. {USE_FLOAT64}"
        )
    return findings
