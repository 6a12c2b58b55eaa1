"""An adaptive solver's values and differences at many points, for searches stepped from Python.

It is compiled once, for a few lanes. Points that cost alike, such as one search's differences, lie
side by side in a pack, and the packs are shared among the cores.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.parameters import Space
from .._optimize.least_squares import Target
from .._runtime.arrays import Values, epsilon, float_type
from .._runtime.compile import compiled, repeated
from .._runtime.threads import cpu_cores, share_out
from .._simulators.derivatives import best_step, point_stencil
from .._simulators.interface import Model

_LANES = 32
# Steps are cut where the outputs change this many times as fast as a parameter, both relatively.
_ELASTICITY = 30
_CUT, _MOST_CUTS = 1e-3, 3  # the most that a step is cut at once, as it is when a solve fails
_box = compiled(Space.box)


@repeated
def _solve(model: Model, space: Space, points: Float[Array, "L free"]) -> Float[Array, "L nq"]:
    return jax.vmap(model.curve(space, exact=False).values)(points)


@compiled
def steps_at(space: Space, points: Float[Values, "k free"]) -> Float[Array, "k free"]:
    """The usual steps of differences, which lead away from the nearer bound."""

    def one(point: Array) -> Array:
        step, _, upper = point_stencil(space, point)
        return jnp.where(point + step > upper, -step, step)

    return jax.vmap(one)(points)


def is_steep(shares: Float[np.ndarray, "k free"]) -> Bool[np.ndarray, " k"]:
    """From the shares of the usual steps that differences may take."""
    return shares.min(axis=1) < 0.1


class Solver:
    def __init__(self, model: Model, space: Space) -> None:
        self.space, self.threads = space, cpu_cores() if model.thread_safe else 1
        self.program = _solve(*jax.device_put((model, space)), traced=False)
        group, room = len(space.free), 2**22 // max(model.footprint, 1)
        # With many parameters, one search's differences fill a pack alone.
        self.lanes = max(min(group * max(_LANES // group, 1), room), 1)

    def rehearse(self) -> None:
        self.program(np.zeros((self.lanes, len(self.space.free)), float_type()))

    def __call__(self, points: Float[np.ndarray, "k free"]) -> Float[np.ndarray, "k nq"]:
        packs: list[Any] = [None] * -(-len(points) // self.lanes)

        def work(number: int) -> None:
            places = np.minimum(np.arange(self.lanes) + number * self.lanes, len(points) - 1)
            packs[number] = np.asarray(self.program(points[places].astype(float_type())))

        share_out(work, list(range(len(packs))), min(self.threads, len(packs)))
        return np.concatenate(packs)[: len(points)]

    def slopes(
        self,
        points: Float[np.ndarray, "k free"],
        values: Float[np.ndarray, "k nq"],
        targets: Target,
        steps: Float[np.ndarray, "k free"],
        shares: Float[np.ndarray, "k free"],
        central: bool,
    ) -> tuple[Float[np.ndarray, "k free nq"], Float[np.ndarray, "k free"]]:
        """Differences over `shares` of the `steps`, and the shares that would suit them.

        Near a blow-up, a millionth of a parameter can change the outputs beyond recognition. A
        step that proves far too long, or too short, is taken again.
        """
        slopes, shares = np.zeros((*points.shape, values.shape[1]), values.dtype), shares.copy()
        weights, sizes = np.asarray(targets.root_weights), np.maximum(abs(values), abs(targets.y))
        allowed = _ELASTICITY * best_step() * np.linalg.norm(weights * sizes, axis=1, keepdims=True)
        wanted, has_failed = np.ones(len(points), bool), np.zeros(points.shape, bool)
        for _ in range(1 + _MOST_CUTS):
            where = points[wanted], values[wanted], (shares * steps)[wanted]
            slopes[wanted] = self._differences(*where, central | is_steep(shares[wanted]))
            with np.errstate(all="ignore"):
                change = np.abs(steps) * np.linalg.norm(weights[:, None] * slopes, axis=-1)
                suited = np.where(change == 0, 1, np.fmax(allowed / change, _CUT * shares))
            suited = suited.clip(1000 * epsilon() / best_step(), 1)
            taken, shares = shares, np.where(wanted[:, None], suited, shares)
            has_failed |= np.isnan(change)  # so a longer step would only fail again
            wanted = is_steep(shares / taken) | is_steep(np.where(has_failed, 1, taken / shares))
            if not wanted.any():
                break
        return slopes, shares

    def _differences(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, central: np.ndarray
    ) -> Float[np.ndarray, "k free nq"]:
        size, (lower, upper) = points.shape[1], jax.device_get(_box(self.space))
        moves = np.vstack([np.eye(size), -np.eye(size)])
        around = (points[:, None] + moves * steps[:, None]).clip(lower, upper).astype(float_type())
        wanted = central[:, None] | (np.arange(2 * size) < size)
        outputs = np.full((*wanted.shape, values.shape[1]), np.nan, values.dtype)
        outputs[wanted] = self(around[wanted])
        spans = np.sum(around - points[:, None], axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            # Sides count by their length: one that a bound cuts to a hair is all rounding error.
            sides = (outputs - values[:, None]) * np.sign(spans)
            rise, run = (
                np.where(np.isfinite(sides), part, 0).reshape(len(points), 2, size, -1).sum(axis=1)
                for part in (sides, np.abs(spans))
            )
            return rise / run

    def bends(
        self,
        points: Float[np.ndarray, "k free"],
        values: Float[np.ndarray, "k nq"],
        moves: Float[np.ndarray, "k free"],
        steps: Float[np.ndarray, "k free"],
        shares: Float[np.ndarray, "k free"],
    ) -> Float[np.ndarray, "k nq"]:
        """The second-order change of the outputs over each move, or zero if a solve fails."""
        # Over this reach, it is as large as the first-order change over a step of a difference.
        reach = np.abs(steps) * np.sqrt(shares.min(axis=1) / best_step())[:, None]
        part = 1 / np.abs(moves / reach).max(axis=1, keepdims=True).clip(2)
        near, far = np.split(self(np.vstack([points + k * part * moves for k in (1, 2)])), 2)
        with np.errstate(all="ignore"):
            return np.nan_to_num((far - 2 * near + values) / (2 * part**2), posinf=0, neginf=0)
