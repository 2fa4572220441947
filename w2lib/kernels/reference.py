"""Plain NumPy versions of the kernels: slow, short, and what the fast ones are tested against."""

from typing import Any

import numpy as np

from w2lib._types import Array


def transport(f_mass: Array, g_mass: Array, times: Array) -> float:
    """d_W between two non-negative traces."""
    f, g = f_mass / f_mass.sum(), g_mass / g_mass.sum()
    levels, cdf = np.cumsum(f), np.append(-1.0, np.cumsum(g))
    knots = np.append(times[0], times)
    j = np.searchsorted(cdf, levels * (1 - 1e-14), side="left")
    back = np.maximum(cdf[j] - levels, 0) / (cdf[j] - cdf[j - 1])
    mapped = knots[j] - back * (knots[j] - knots[j - 1])
    return float(np.sum((times - mapped) ** 2 * f))


def acoustic(across: Array, up: Array, pattern: Array, forcing: Array, substeps: int) -> Array:
    """The field [time, z, x] for face coefficients (a dt / h)² and a source dt² · pattern."""
    old, u = np.zeros_like(pattern), np.zeros_like(pattern)
    fields = [u]
    for step, value in enumerate(forcing, start=1):
        new = np.zeros_like(u)
        new[1:-1, 1:-1] = (
            (2 * u - old + value * pattern)[1:-1, 1:-1]
            + np.diff(across * np.diff(u, axis=1), axis=1)[1:-1]
            + np.diff(up * np.diff(u, axis=0), axis=0)[:, 1:-1]
        )
        old, u = u, new
        if step % substeps == 0:
            fields.append(u)
    return np.array(fields)


def elastic(
    mass: Array, damping: Array, stiffness: Any, force: Array, forcing: Array, dt: float
) -> Array:
    """The solution [step, unknown] of M u'' + C u' + K u = forcing · force."""
    fields = [np.zeros_like(force)] * 2
    for value in forcing:
        old, u = fields[-2:]
        right = dt**2 * (value * force - stiffness @ u) + mass * (2 * u - old)
        fields.append((right + dt / 2 * damping * old) / (mass + dt / 2 * damping))
    return np.array(fields[1:])
