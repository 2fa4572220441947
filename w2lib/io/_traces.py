"""The result of reading, the pieces it is assembled from, and how large both may be."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

LIMITS = {"samples": 100_000_000, "traces": 200_000, "table cells": 50_000_000, "bytes": 2**30}
SLACK = 0.01  # instants closer than this fraction of a sample are the same instant


@dataclass(frozen=True, eq=False)
class Traces:
    """Evenly sampled traces on one time axis, as returned by `read_traces`.

    Attributes
    ----------
    data : ndarray of float64, shape (traces, samples)
        The samples, all finite, in the units of the source.
    times : ndarray of float64, shape (samples,)
        The time of each sample in seconds.
    names : tuple of str
        A distinct name for each trace.
    starts : ndarray of datetime64[ns], shape (traces,)
        The UTC time of each trace's first sample, or NaT if the source has no dates.
    """

    data: Floats
    times: Floats
    names: tuple[str, ...]
    starts: NDArray[np.datetime64]


@dataclass(frozen=True, eq=False)
class Piece:
    """An evenly sampled stretch of one trace, with NaN for missing samples."""

    name: str
    data: np.ndarray
    dt: float
    start: float = 0.0  # seconds after `origin`
    origin: int | None = None  # nanoseconds since 1970, if the record is dated
    key: Hashable = None  # its column or row in the source; None joins by name across sources
    source: int = 0

    @property
    def end(self) -> float:
        """The time of the last sample."""
        return self.start + (len(self.data) - 1) * self.dt


def check_size(count: float, unit: str, what: str, mend: str = "Cut it into parts first") -> None:
    """Refuse a count beyond the limit for its unit, before the memory is taken."""
    if not count <= LIMITS[unit]:
        raise ValueError(f"{what} exceeds the size limit of {LIMITS[unit]:,} {unit}. {mend}.")


def check_real(dtype: np.dtype, name: str) -> None:
    """Refuse a channel that does not hold real numbers."""
    if dtype.kind not in "iuf":
        held = "text" if dtype.kind in "SU" else f"{dtype} values"
        raise ValueError(f"{name!r} holds {held}, not real samples. Leave it out with select=.")
