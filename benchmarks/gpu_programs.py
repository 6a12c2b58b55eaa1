"""Compile a batch of replicates for an A100, without one: python -m benchmarks.gpu_programs

It needs the `gpu-compile` extra, and prints a table of docs/evidence/performance.md.
"""

import argparse
import functools
import os
import re
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

# A solver's checks call back to Python, which a device that is not there cannot do.
os.environ["EQX_ON_ERROR"] = "nan"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxcal
from jaxcal._bootstrap.refits import Batching
from jaxcal._bootstrap.resampled import prepare_scheme
from jaxcal._bootstrap.scheme import Options
from jaxcal.problems import damped, wave

from .odes import predators

BATCH = 4096


def a100() -> Any:
    """The plugin's library holds a description of each device that it knows."""
    plugin = resources.files("jax_plugins.xla_cuda13") / "xla_cuda_plugin.so"
    texts = re.findall(rb"gpu_device_info \{[^\0]*", Path(str(plugin)).read_bytes())
    description = next(text for text in texts if b"A100" in text).decode()
    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def _wave(simulator: Any = wave.simulator, **options: Any) -> jaxcal.Calibration:
    return jaxcal.calibrate(simulator, *wave.field_data(), wave.bounds, starts=4, **options)


def _ode() -> jaxcal.Calibration:
    ode, options = predators(), {"starts": 1, "discrepancy": None, "check": False}
    return jaxcal.calibrate(ode.simulator, ode.x, ode.y, ode.bounds, init=[1.5, 1, 3, 1], **options)


FITS: dict[str, Callable[[], jaxcal.Calibration]] = {
    "wave": _wave,
    "time": lambda: _wave(time=np.arange(wave.size)),
    "groups": lambda: _wave(groups=np.arange(wave.size) % 10),
    "emulator": lambda: jaxcal.calibrate(
        jaxcal.emulate(*damped.simulator_runs()), *damped.field_data(), damped.bounds
    ),
    "ODE": _ode,
    "rough": lambda: _wave(lambda x, t: jnp.round(wave.simulator(x, t), 2), discrepancy=None),
}


def compile_batch(calibration: jaxcal.Calibration, device: Any) -> Any:
    """Drawing, refitting and finishing, as one program."""
    fit, place = calibration._record, jax.sharding.make_single_device_sharding(device)
    arguments = prepare_scheme(fit, Options(True, False, "iid")), np.zeros(2, np.uint32)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), arguments
    )
    with jax.default_device(device):
        batch = jax.jit(lambda scheme, key: scheme.run(fit, key, BATCH, Batching(BATCH)))
        return batch.trace(*shapes).lower(lowering_platforms=("cuda",)).compile()


def kernels_and_waits(hlo: str) -> np.ndarray:
    """Each loop whose length depends on the data turns once, and the longer branch is taken."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)", hlo, re.MULTILINE))

    @functools.cache
    def count(name: str) -> np.ndarray:
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*condition=%([^,]+), body=%([^, ]+)", line):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                test, turn = map(count, loop.groups())
                total += int(turns[1]) * turn if turns else turn + 2 * (test + np.array([0, 1]))
            elif branches := re.search(
                r" conditional\(.*(?:branch_computations|true_computation)=(.*)", line
            ):
                total += np.max([*map(count, re.findall(r"%([^,} ]+)", branches[1]))], axis=0)
                total[1] += 1
            elif called := re.search(r" call\(.*to_apply=%([^, ]+)", line):
                total += count(called[1])
            elif re.search(r" (fusion|custom-call|sort|copy)\(", line):
                total[0] += 1
        return total

    return count(re.findall(r"^ENTRY %(\S+)", hlo, re.MULTILINE)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FITS))
    warnings.simplefilter("ignore", jaxcal.CalibrationWarning)
    assembler = Path(str(resources.files("nvidia.cu13.bin") / "ptxas"))
    os.environ["PATH"] += f"{os.pathsep}{assembler.parent}"
    device = a100()
    print(f"JAX {jax.__version__}, {BATCH:,} replicates")
    print("| Replicates of | Precision | Kernels | Waits | Memory |")
    for name in parser.parse_args().names:
        for is_double in (False, True):
            jax.config.update("jax_enable_x64", is_double)
            program = compile_batch(FITS[name](), device)
            (kernels, waits), use = kernels_and_waits(program.as_text()), program.memory_analysis()
            size = (use.temp_size_in_bytes + use.output_size_in_bytes) / 2**20
            cells = name, jnp.result_type(float), f"{kernels:,}", waits, f"{size:,.0f} MiB"
            print("|", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
