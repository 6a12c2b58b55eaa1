"""Clocks and memory gauges, and where the public data sets live."""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxcal import CalibrationWarning
from jaxcal._runtime.resources import cpu_cores

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def seconds(run: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of `run`, waiting for the device."""
    return sorted(timed(run)[0] for _ in range(repeats))[repeats // 2]


def peak_gib() -> float:
    """The most that this process has held so far, on its device if that reports it."""
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak / 2**30
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def machine() -> str:
    precision = jax.numpy.result_type(float)
    return (
        f"{jax.devices()[0].device_kind}, {cpu_cores()} cores, {precision}, JAX {jax.__version__}"
    )


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all, in float64."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", CalibrationWarning)
    print(machine())
    for name in parser.parse_args().parts:
        by_name[name]()
