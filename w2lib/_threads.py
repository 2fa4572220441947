"""How many threads a solver may use."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numba

_alone: ContextVar[bool] = ContextVar("alone", default=False)


def available() -> int:
    """NUMBA_NUM_THREADS (by default, every core), or 1 inside a task that runs beside others."""
    return 1 if _alone.get() else int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@contextmanager
def single() -> Iterator[None]:
    """Keep the solvers called from this thread on this thread."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)
