"""Show that long work is going on."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar, self._best = bar, np.inf

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def advance(self, count: int = 1, loss: float = np.inf) -> None:
        if self._bar is None:
            return
        if loss < self._best:
            self._best = loss
            self._bar.set_postfix_str(f"best loss {loss:.6g}", refresh=False)
        self._bar.update(count)


@contextlib.contextmanager
def showing(
    wanted: bool | None, title: str | None, unit: str | None, total: int | None = None
) -> Iterator[Progress]:
    """By default a bar shows after two seconds, and only where a person can see it.

    Without a `unit` there is nothing to count, and it shows the time alone.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield Progress()
        return
    from tqdm import tqdm

    style: Any = {"unit": f" {unit}"} if unit else {"bar_format": "{desc}: {elapsed}{postfix}"}
    bar = tqdm(None, title, total, bool(wanted), delay=0 if wanted else 2, miniters=0, **style)
    done = threading.Event()

    def tick() -> None:  # one call or one compiled program may take minutes
        while not done.wait(1):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield Progress(bar)
    finally:
        done.set()
        clock.join()
        bar.close()
