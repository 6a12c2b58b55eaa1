"""Public results are fronts for plain records, which all other layers work on.

A public attribute would make every field of a record a promise, so these functions reach them.
"""

from typing import Any

import equinox as eqx


class Front(eqx.Module):
    _record: eqx.AbstractVar[Any]


def record_of(result: Any) -> Any:
    """The record behind a public result. Anything else is returned as it is."""
    return result._record if isinstance(result, Front) else result  # noqa: SLF001


def simulator_of(result: Any) -> Any:
    return result._simulator  # noqa: SLF001
