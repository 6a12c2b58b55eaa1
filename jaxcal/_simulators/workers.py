"""Make independent calls of a Python function at once."""

import contextlib
import copy
import threading
import types
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle
import numpy as np

from .._checks import check_count
from .._runtime.arrays import float_type

_IDLE_SECONDS = 30  # after which a process ends, also if its parent was killed


def pickled(function: Callable[..., Any]) -> bytes:
    """With its code and the globals that it reads as they are now, and not just its name."""
    if isinstance(function, types.FunctionType):
        parts = function.__name__, function.__defaults__, function.__closure__
        twin = types.FunctionType(function.__code__, function.__globals__, *parts)
        twin.__kwdefaults__ = copy.copy(function.__kwdefaults__)
        with contextlib.suppress(Exception):  # such a global may be a lock or a library
            return cloudpickle.dumps(twin)
    return cloudpickle.dumps(function)


class _Portable:
    """Arrives in another process as the function itself, so workers need no jaxcal."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.content = function, b""

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        self.content = self.content or pickled(self.function)
        return cloudpickle.loads, (self.content,)


class Workers:
    """One call at a time, a pool of this many processes, or the user's executor.

    Calls that start processes of their own get threads, and a `stop` that ends those processes.
    """

    def __init__(
        self, workers: int | futures.Executor, stop: Callable[[], None] | None = None
    ) -> None:
        self._given = workers if isinstance(workers, futures.Executor) else None
        if self._given is None and hasattr(workers, "submit"):
            raise TypeError(
                "workers must be a number or a concurrent.futures.Executor. For a dask client, "
                "pass client.get_executor()."
            )
        self.count = 1 if self._given else check_count("workers", workers, 1, 10_000)
        self._stop, self._pool = stop, None
        self._turn = threading.RLock()  # XLA runs independent callbacks side by side

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self.count, self._stop)  # an executor stays behind

    @property
    def needs_pickling(self) -> bool:
        return self.count > 1 and self._stop is None

    def alone(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._turn:
            return function(*arguments)

    def run(
        self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> Generator[tuple[int, Any]]:
        """Each call's place and its result or exception, as soon as it has finished."""
        if self._given is None and self.count == 1:
            for place, arguments in enumerate(calls):
                try:
                    result = self.alone(function, *arguments)
                except Exception as error:
                    result = error
                yield place, result
            return
        with self._turn:
            yield from self._at_once(_Portable(function), dict(enumerate(calls)))

    def _executor(self) -> futures.Executor:
        if self._given is not None:
            return self._given
        if self._pool is None and self._stop is not None:
            self._pool = futures.ThreadPoolExecutor(self.count)
        elif self._pool is None:
            # Unlike the standard pool, loky's needs no guard around the user's script.
            from loky import ProcessPoolExecutor

            precision = {"JAX_ENABLE_X64": str(float_type() == np.float64)}
            self._pool = ProcessPoolExecutor(self.count, timeout=_IDLE_SECONDS, env=precision)
        return self._pool

    def _discard_pool(self) -> None:
        pool: Any = self._pool
        if pool is not None:
            pool.shutdown(**({"wait": False} if self._stop else {"kill_workers": True}))
        self._pool = None

    def _at_once(self, function: _Portable, calls: dict[int, Any]) -> Iterator[tuple[int, Any]]:
        pending, lost, executor = {}, {}, self._executor()
        try:
            for place, arguments in calls.items():
                pending[_submit(executor, function, arguments)] = place
            for future in futures.as_completed(pending):
                if isinstance(error := future.exception(), futures.BrokenExecutor):
                    lost[pending[future]] = error
                elif not isinstance(error, Exception | None):  # Ctrl-C reaches the workers too
                    raise error
                else:
                    yield pending[future], error or future.result()
        except BaseException:
            for future in pending:
                future.cancel()
            if self._stop is not None:
                self._stop()
            self._discard_pool()
            raise
        if lost and self._given is not None:
            raise RuntimeError(
                "The executor in workers= has broken, as when a call kills its process. Make a new "
                "one, or give workers= a number, which survives that."
            ) from next(iter(lost.values()))
        if lost:
            self._discard_pool()
        # One dead process takes all pending calls with it. Alone, each shows if it was the cause.
        for place in sorted(lost):
            if len(calls) == 1:
                yield place, lost[place]
            else:
                yield from self._at_once(function, {place: calls[place]})


def _submit(executor: futures.Executor, function: _Portable, arguments: Any) -> futures.Future[Any]:
    try:
        return executor.submit(function, *arguments)
    except futures.BrokenExecutor as error:
        (failed := futures.Future()).set_exception(error)
        return failed
