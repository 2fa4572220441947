"""Compile kernels with Numba, behind a disk cache that no edit can leave stale."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, cached on disk and free of the interpreter lock.

    Numba's cache watches only the time stamp of the function's own file, but kernels inline
    `simd`. The cache file is named after the function, so a digest of the sources goes into the
    name.
    """
    here = Path(__file__)
    sources = (Path(inspect.getfile(function)), here, here.with_name("simd.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    function.__qualname__ += f"_{digest[:12]}"
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into each kernel of the same file that calls it."""
    options: dict[str, Any] = {"forceinline": True, "_nrt": False}  # no reference counting
    return numba.njit(error_model="numpy", **options)(function)
