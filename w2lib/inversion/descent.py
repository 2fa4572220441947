"""Levenberg–Marquardt inside a box, for long residuals and few parameters.

SciPy's `least_squares` factorizes the whole Jacobian, which for a million residuals costs more than
the forward solves. Here only its small Gram matrix is formed.
"""

from collections.abc import Callable

import numpy as np

from w2lib._types import Array
from w2lib.kernels.linear import gram
from w2lib.priors import Priors

Residual = Callable[[Array], Array]


def squared_length(residual: Array) -> float:
    """The sum of squares, or infinity if the residual is undefined."""
    value = gram(residual.reshape(1, -1))[0, 0]
    return float(value) if np.isfinite(value) else np.inf


def descend(
    residual: Residual,
    theta: Array,
    prior: Priors,
    *,
    difference: float,
    tolerance: float,
    iterations: int,
) -> tuple[Array, float]:
    """Minimize |residual(θ)|² from `theta`, and return the last θ and that value.

    Lengths are in units of the prior's width; `difference` is the finite-difference step. It stops
    when a step gains, or promises, less than the share `tolerance` of the value.
    """
    first = residual(theta).ravel()
    cost, damping, size = squared_length(first), 1e-3, theta.size
    rows = np.empty((size + 1, first.size))
    rows[size] = first
    for _ in range(iterations if 0 < cost < np.inf else 0):
        width = prior.local_width(theta)
        for k in range(size):
            step = difference if theta[k] < prior.centre[k] else -difference
            moved = theta.copy()
            moved[k] += step * width[k]
            np.subtract(residual(moved).ravel(), rows[size], out=rows[k])
            rows[k] /= step
        products = gram(rows) / cost
        curvature, slope = products[:size, :size], products[size, :size]
        pinned = ((theta <= prior.low) & (slope > 0)) | ((theta >= prior.high) & (slope < 0))
        free = ~pinned & (np.diag(curvature) > 0)
        if not free.any() or not np.isfinite(products).all():
            break
        curvature, slope = curvature[np.ix_(free, free)], slope[free]
        # Marquardt's scaling, with a floor that keeps barely visible parameters from flying off.
        scales = np.diag(np.diag(curvature) + 1e-2 * np.diag(curvature).mean() * min(1, damping))
        gain = 0.0
        for _ in range(6):
            change = np.linalg.solve(curvature + damping * scales, -slope)
            change /= max(1, np.abs(change).max() / 0.25)
            if -change @ (2 * slope + curvature @ change) < tolerance / 10:
                break
            trial = theta.copy()
            trial[free] += change * width[free]
            trial = np.clip(trial, prior.low, prior.high)
            values = residual(trial).ravel()
            if (lower := squared_length(values)) < cost:
                gain, theta, cost, rows[size] = 1 - lower / cost, trial, lower, values
                damping = max(damping / 30, 1e-10)
                break
            damping = max(10 * damping, 0.1)
        if gain < tolerance or cost == 0:
            break
    return theta, cost
