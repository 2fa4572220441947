"""Run independent tasks here, on the local cores, or on the user's executor."""

import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import cloudpickle

from w2lib import _threads

WORTH_SECONDS = 6.0
"""Work expected to take less than this is not worth starting processes for."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _call(function: Callable[[Any], Any] | bytes, item: Any) -> Any:
    with _threads.single():
        return (pickle.loads(function) if isinstance(function, bytes) else function)(item)


def _hold(payload: bytes) -> bytes:
    return payload


class Workers:
    """A context in which `map` runs tasks. Their results never depend on where they ran.

    Parameters
    ----------
    executor : None, "serial", concurrent.futures.Executor or distributed.Client
        With None, tasks run in this process until `go_local` finds that processes pay.
    """

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not (
            executor is None or executor == "serial" or hasattr(executor, "submit")
        ):
            raise TypeError(
                "executor must be None, 'serial', a concurrent.futures executor or a Dask "
                f"distributed.Client (from the extra w2lib[cluster]), not {executor!r}"
            )
        self._automatic, self._owned = executor is None, False
        self._executor: Any = None if executor == "serial" else executor
        self._shipped: tuple[Any, Any] = None, None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._shipped = None, None
        if self._owned:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor, self._owned = None, False

    @property
    def serial(self) -> bool:
        """Whether tasks run one after another in this process."""
        return self._executor is None

    def go_local(
        self, seconds: float, tasks: int, probe: Callable[[Any], Any], known: Sequence[Any] = ()
    ) -> None:
        """Start local processes, if none were given and `seconds` of work make them pay.

        They are kept only if `probe` reaches them and reproduces the `known` (item, result) pairs,
        so a model that depends on this process's state stays here. They are started afresh and not
        forked, which is safe after Numba's or any other threads have started.
        """
        if not self._automatic or seconds < WORTH_SECONDS:
            return
        import loky

        count = min(_threads.available(), loky.cpu_count(), tasks)
        if count < 2 or multiprocessing.current_process().daemon:
            return
        self._automatic, self._owned = False, True
        settings = {key: os.environ.get(key, value) for key, value in _ONE_THREAD.items()}
        # The timeout ends idle workers, so that none outlives a killed run for long.
        self._executor = loky.ProcessPoolExecutor(count, timeout=120, env=settings)
        try:
            self._executor.submit(_load, cloudpickle.dumps(probe)).result()
            results = dict(self.map(probe, [item for item, _ in known]))
            usable = all(results[i] == result for i, (_, result) in enumerate(known))
        except Exception:  # whatever cannot run there runs here, and reports its own errors
            usable = False
        if not usable:
            self.__exit__()

    def _ship(self, function: Callable[[Any], Any]) -> Any:
        """`function` in a form that reaches the workers, even if a notebook cell defined it."""
        if isinstance(self._executor, ThreadPoolExecutor):
            return function
        if self._shipped[0] is not function:
            try:
                payload = cloudpickle.dumps(function)
            except Exception as error:
                raise TypeError(
                    f"the forward model cannot be sent to the executor's workers ({error}); "
                    "open files and connections inside it, or use a ThreadPoolExecutor"
                ) from error
            if self._is_dask:
                import dask

                # As a task's result it is sent once, and unlike scattered data it is rebuilt if
                # the worker that holds it dies.
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}):
                    payload = self._executor.submit(_hold, payload, pure=False)
            self._shipped = function, payload
        return self._shipped[1]

    @property
    def _is_dask(self) -> bool:
        return hasattr(self._executor, "scheduler_info")

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield (index, function(item)) for each item, in the order that they finish."""
        if self._executor is None:
            yield from enumerate(map(function, items))
            return
        shipped, options = self._ship(function), {}
        finished: Any = as_completed
        if self._is_dask:
            import distributed

            options, finished = {"pure": False}, distributed.as_completed
        futures = {
            self._executor.submit(_call, shipped, x, **options): i for i, x in enumerate(items)
        }
        try:
            for future in finished(list(futures)):
                yield futures[future], future.result()
        finally:
            for future in futures:
                if not self._owned and not future.done():
                    future.cancel()


def _load(payload: bytes) -> None:
    pickle.loads(payload)
