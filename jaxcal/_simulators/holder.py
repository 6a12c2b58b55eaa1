"""A user's function or module, held as a pytree."""

import contextlib
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .black_box import BlackBox


class _Identity:
    """Makes any object hashable: by value if it allows that, otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._key == other._key


class Function(eqx.Module):
    """A function or module as a pytree whose leaves are all arrays, so `jit` can return it."""

    arrays: list[Any]
    rest: tuple[_Identity, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)

    def __init__(self, simulator: Any) -> None:
        if not callable(simulator):
            raise TypeError(
                "simulator must be a function f(x, theta), an equinox.Module or an Emulator, "
                f"not {type(simulator).__name__}. It is the first argument."
            )
        leaves, self.tree = jax.tree.flatten(simulator)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.rest = tuple(_Identity(None if eqx.is_array(leaf) else leaf) for leaf in leaves)

    def rebuild(self) -> Any:
        pairs = zip(self.arrays, self.rest, strict=True)
        return jax.tree.unflatten(self.tree, [r.value if a is None else a for a, r in pairs])


def captured(function: Function) -> list[Any]:
    """The floats and arrays that plain functions read from outside themselves.

    A trace freezes them, so it is stale once one of them has been changed or reassigned.
    """
    found, seen, pending = [], set(), [leaf.value for leaf in function.rest]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, float | np.floating):
            found.append(repr(item))
        elif isinstance(item, np.ndarray):
            found.append(hash(item.tobytes()))
        elif isinstance(item, jax.Array):
            found.append(_Identity(item))
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, functools.partial):
            pending += [item.func, *item.args, item.keywords]
        elif hasattr(item, "__self__") and hasattr(item, "__func__"):
            pending += [item.__self__, item.__func__]
        elif hasattr(item, "__code__") and hasattr(item, "__globals__"):
            for cell in item.__closure__ or ():
                with contextlib.suppress(ValueError):  # the cell is not filled yet
                    pending.append(cell.cell_contents)
            for name in item.__code__.co_names:
                value = item.__globals__.get(name)
                if not callable(value) or getattr(value, "__module__", None) == item.__module__:
                    pending.append(value)
        elif any(item is leaf.value for leaf in function.rest) and not isinstance(item, BlackBox):
            pending += getattr(item, "__dict__", {}).values()
    return found
