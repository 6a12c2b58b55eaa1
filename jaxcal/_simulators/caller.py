"""Call a Python function: from its journal where possible, on its workers, and never raising."""

import contextlib
import hashlib
import inspect
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from jaxtyping import Float

from .._checks import warn
from .._data.columns import as_numbers
from .._runtime.arrays import Values, known
from .executable import Executable
from .interface import Calls, Seen
from .journal import Journal
from .signature import Signature
from .workers import Workers, pickled


def _plain(values: np.ndarray) -> Any:
    return values[()]  # a scalar, where it has no axes


def _read(signature: Signature, result: Any) -> np.ndarray | Exception:
    if isinstance(result, Exception):
        return result
    try:
        output = as_numbers(signature.by_name(result), "The simulator's output")
        return np.array(signature.shaped(output), float)
    except Exception as error:
        return error


class Caller:
    def __init__(
        self, function: Callable[[Any, Any], Any], workers: Workers, journal: Journal | None
    ) -> None:
        self.function, self.workers, self.journal = function, workers, journal
        self._watchers: list[Calls] = []
        self._own_mark = uuid.uuid4().hex

    @staticmethod
    def of(function: Callable[[Any, Any], Any], workers: Any, journal: Any) -> "Caller":
        pool = Workers(workers, function.stop if isinstance(function, Executable) else None)
        if pool.needs_pickling:
            try:
                pickled(function)
            except Exception as error:
                raise TypeError(
                    f"workers={workers} sends the function to other processes, but it cannot be "
                    f"pickled ({error}). Give a ThreadPoolExecutor as workers."
                ) from error
        return Caller(function, pool, None if journal is None else Journal(journal))

    def with_options(self, workers: Any, journal: Any) -> "Caller":
        new = Caller.of(self.function, workers, journal)
        pool = self.workers if workers == 1 else new.workers
        return Caller(self.function, pool, new.journal or self.journal)

    def __reduce__(self) -> tuple[Any, ...]:
        # As a decorator, black_box takes the name by which pickle would look the function up.
        home = sys.modules.get(getattr(self.function, "__module__", ""))
        named = getattr(home, getattr(self.function, "__name__", ""), self.function)
        if named is not self.function:
            return _unpickle, (cloudpickle.dumps(self.function), self.workers, self.journal)
        return Caller, (self.function, self.workers, self.journal)

    def _fingerprint(self) -> str:
        """Of the code and the values that it holds. Where that differs, outputs must decide."""
        if isinstance(self.function, Executable):
            return self.function.fingerprint()
        try:
            content = pickled(self.function)
        except Exception:
            return self._own_mark
        inner = getattr(self.function, "func", self.function)
        with contextlib.suppress(OSError, TypeError):  # helpers in its file are pickled by name
            source = inspect.getfile(inner if inspect.isroutine(inner) else type(inner))
            content += Path(source).read_bytes()
        return hashlib.sha256(content).hexdigest()

    @contextlib.contextmanager
    def watched(self, signature: Signature, x: Values, calls: Calls) -> Iterator[Calls]:
        """Around each piece of work, with the field design. Failures are counted in `calls`."""
        if self.journal is not None:
            if (inputs := known(x)) is None or inputs.ndim > 2:
                raise TypeError(
                    "A journal cannot check an x that is traced or a batch. Close over x."
                )

            def call(theta: np.ndarray) -> np.ndarray:
                ((_, result),) = self._make(signature, [(inputs, theta)])
                if isinstance(result, Exception):
                    raise result
                return result

            self.journal.confirm(signature, inputs, self._fingerprint(), call)
        self._watchers.append(calls)
        try:
            yield calls
        finally:
            self._watchers.remove(calls)
            if self.journal is not None:  # it may keep a count or a log of its own
                self.journal.trust(self._fingerprint())

    def _make(self, signature: Signature, pairs: Sequence[Any]) -> Generator[tuple[int, Any]]:
        arguments = [
            (signature.inputs(x.astype(float)), signature.structure(theta.astype(float), _plain))
            for x, theta in pairs
        ]
        with contextlib.closing(self.workers.run(self.function, arguments)) as results:
            for place, result in results:
                yield place, _read(signature, result)

    def call_all(
        self,
        signature: Signature,
        pairs: Sequence[tuple[np.ndarray, np.ndarray]],
        seen: Seen | None = None,
    ) -> Float[np.ndarray, "k n q"]:
        """The outputs for each x and theta, NaN where it failed."""
        outputs, errors = np.full((len(pairs), *signature.shape), np.nan), {}
        journal, watchers, new = self.journal, list(self._watchers), []

        def take(place: int, result: Any) -> None:
            (errors if isinstance(result, Exception) else outputs)[place] = result
            for calls in watchers:
                calls.made += 1
            for tell in filter(None, [seen, *(calls.seen for calls in watchers)]):
                tell(outputs[place])

        for place, (x, theta) in enumerate(pairs):
            if not np.isfinite(theta).all():
                continue
            if (stored := journal and journal.look_up(signature, x, theta)) is None:
                new.append(place)
            else:
                take(place, stored)
        with contextlib.closing(self._make(signature, [pairs[place] for place in new])) as made:
            for k, result in made:
                x, theta = pairs[new[k]]
                take(new[k], journal.store(signature, x, theta, result) if journal else result)
        # An exception would lose the whole batch, so it waits for whoever watches.
        for place, error in sorted(errors.items()):
            if not watchers:
                warn(f"The simulator raised {error!r}, which counts as a NaN output.")
            for calls in watchers:
                calls.failed += 1
                if calls.error is None:
                    theta = signature.structure(pairs[place][1], np.ndarray.tolist)
                    calls.error, calls.theta = error, theta
        return outputs


def _unpickle(content: bytes, workers: Workers, journal: Journal | None) -> Caller:
    return Caller(cloudpickle.loads(content), workers, journal)
