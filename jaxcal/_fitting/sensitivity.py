"""Sobol indices, by Saltelli's estimator of the first order and Jansen's of the total."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._data.coordinates import Coordinates
from .._data.parameters import Space
from .._runtime.arrays import Values, float_type
from .._runtime.compile import repeated
from .._runtime.progress import Progress
from .._runtime.resources import cpu_cores
from .._runtime.threads import share_out
from .._runtime.workarounds.host_precision import on_device
from .._simulators.interface import Model

SCRAMBLES = 8  # independent Sobol sequences, whose spread gives the Monte Carlo error


class Indices(eqx.Module):
    """Each has the estimates and then their standard errors. A fixed parameter's are zero."""

    first: Float[Values, "2 d"]
    total: Float[Values, "2 d"]
    space: Space
    samples: int = eqx.field(static=True)


class _Sums(NamedTuple):
    first: Float[Values, " free"]
    total: Float[Values, " free"]
    squares: Float[Values, ""]
    outputs: Float[Values, " nq"]
    worked: Values  # for each theta


def _sums(outputs: Float[Values, "2+free s nq"], xp: Any) -> _Sums:
    """The outputs are at A, at B, and at A with one column from B."""
    changes, worked = outputs[2:] - outputs[0], xp.isfinite(outputs.sum(axis=-1))
    first, total = xp.sum(changes * outputs[1], (1, 2)), xp.sum(changes**2, (1, 2)) / 2
    return _Sums(first, total, xp.sum(outputs[:2] ** 2) / 2, outputs[:2].sum((0, 1)) / 2, worked)


@repeated
def _block(model: Model, thetas: Float[Array, "2+free s d"], centre: Array, scale: Array) -> _Sums:
    outputs = jax.vmap(model)(thetas.reshape(-1, thetas.shape[-1])).reshape(*thetas.shape[:2], -1)
    return _sums((outputs - centre) / scale, jnp)


def sobol_indices(
    model: Model, space: Space, size: int, samples: int, key: UInt32[Values, "2"], bar: Progress
) -> Indices:
    """`size` is that of the outputs, and `samples` a power of two."""
    from scipy.stats import qmc  # slow to import

    units, each, count = Coordinates(space), samples // SCRAMBLES, len(space.free)
    generator = np.random.default_rng(np.asarray(key))
    unit = np.vstack([qmc.Sobol(2 * count, rng=generator).random(each) for _ in range(SCRAMBLES)])
    a, b = (units.theta(units.spread(half)) for half in np.hsplit(unit, 2))
    from_b = (
        np.vstack([np.zeros(a.shape[1]), np.ones(a.shape[1]), np.eye(a.shape[1])[space.free]]) > 0
    )
    room = max(2**20 // ((count + 2) * (size + model.footprint)), 1)
    block = min(2 ** int(np.log2(room)), each)
    # Changes from a typical output, in its typical size, neither cancel nor overflow.
    pilot = model.call_each(a[:8]).reshape(len(a[:8]), -1)
    centre = np.nan_to_num(pilot).mean(axis=0).astype(pilot.dtype)
    scale = np.array(np.nan_to_num(np.abs(pilot - centre).max()) or 1, pilot.dtype)
    parts: list[Any] = [None] * (samples // block)
    program = None if model.calls_python else _block(on_device(model), traced=False)

    def work(number: int) -> None:
        rows = slice(number * block, (number + 1) * block)
        thetas = np.where(from_b[:, None], b[rows], a[rows])
        if program is None:
            outputs = model.call_each(thetas.reshape(-1, a.shape[1])).reshape(count + 2, block, -1)
            with np.errstate(invalid="ignore"):
                parts[number] = _sums((outputs - centre) / scale, np)
        else:
            parts[number] = jax.device_get(program(thetas, centre, scale))
        if not (worked := parts[number].worked).all():
            theta = space.structure(thetas[~worked][0], np.ndarray.tolist)
            raise ValueError(
                f"The simulator failed, or is NaN or infinite, at theta = {theta}. Indices are "
                "over all the bounds, so narrow them to where it works."
            )
        bar.advance(block)

    share_out(work, list(range(len(parts))), cpu_cores() if model.thread_safe else 1)
    first, total, squares, outputs = (
        np.reshape(part, (SCRAMBLES, each // block, -1)).sum(axis=1, dtype=float) / each
        for part in list(zip(*parts, strict=True))[:4]
    )
    variance = squares - np.sum(outputs**2, axis=1, keepdims=True)
    if not variance.mean() > 0:
        raise ValueError(
            "The simulator's outputs do not change with theta, so there are no indices."
        )

    def index(part: np.ndarray) -> np.ndarray:
        estimate, found = (
            part.mean(axis=0) / variance.mean(),
            np.zeros((2, a.shape[1]), float_type()),
        )
        spread = np.std(part - estimate * variance, axis=0, ddof=1) / variance.mean()
        found[:, space.free] = estimate, spread / SCRAMBLES**0.5
        return found

    return Indices(index(first), index(total), space, samples)
