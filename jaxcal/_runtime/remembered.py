"""Keep what was worked out from a result for as long as that result lives."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, Concatenate, TypeVar

from jax.extend.core import get_opaque_trace_state

from .arrays import Arguments, float_type, in_trace, is_traced

Record = TypeVar("Record")
Result = TypeVar("Result")


def remembered(
    function: Callable[Concatenate[Record, Arguments], Result],
) -> Callable[Concatenate[Record, Arguments], Result]:
    """Records hold arrays and have no hash, so they are known by identity.

    Only the last result is kept for each. It must not refer to its record.
    """
    kept: dict[int, tuple[Any, Result]] = {}

    @functools.wraps(function)
    def recall(record: Record, /, *options: Arguments.args, **named: Arguments.kwargs) -> Result:
        if in_trace() and not is_traced(record):  # the record would outlive the tracers
            return function(record, *options, **named)
        key, context = id(record), (get_opaque_trace_state(), float_type(), options, named)
        if key not in kept or kept[key][0] != context:
            kept[key] = context, function(record, *options, **named)
            weakref.finalize(record, kept.pop, key, None)
        return kept[key][1]

    return recall
