"""The misfit near a good fit, as the squared length of a linear map A of the residual.

For least squares A is the identity. For d_W, a small residual r changes the mass by slope · r, and
the CDF F by δF = cumsum(slope · r) - F Σ(slope · r). That moves the sample of mass p by δF Δt / p,
at a cost of (δF Δt)² / p. So A r = δF Δt / √p.

d_W itself is not linear in the noise, which biases its minimum. A r is, and so has mean zero at the
true parameters under any noise of mean zero.
"""

import numpy as np

from w2lib._types import Array
from w2lib.normalization import Normalization


class Metric:
    """A for least squares if `scaling` is None, else for d_W about the traces `fitted`."""

    def __init__(
        self, scaling: Normalization | None, fitted: Array, times: Array, noise: float
    ) -> None:
        self.table = np.empty((0, 3, 0), np.float32)
        """Slope, F and Δt / √p, as (traces, 3, samples). Empty for the identity."""
        if scaling is None:
            return
        # Averaging over ±noise rounds the corners of |f| and keeps f² from having no mass.
        both = np.maximum(scaling.mass(np.hstack([fitted - noise, fitted + noise])), 0)
        below, above = np.split(both, 2, axis=1)
        mass = (below + above) / 2
        mass = np.maximum(mass, 1e-3 * mass.mean(axis=1, keepdims=True) + 1e-300)
        total = mass.sum(axis=1, keepdims=True)
        slope, share = (above - below) / total, mass / total
        parts = slope, np.cumsum(share, axis=1), np.gradient(times) / np.sqrt(share)
        # A constant factor in A changes nothing, so drop the units.
        self.table = np.stack([p / (np.abs(p).max() or 1) for p in parts], axis=1, dtype=np.float32)

    def apply(self, residual: Array) -> Array:
        """A r, for r shaped (traces, samples)."""
        if not self.table.size:
            return residual
        slope, cdf, weight = self.table.transpose(1, 0, 2)
        running = np.cumsum(slope * residual, axis=1)
        return (running - cdf * running[:, -1:]) * weight

    def transpose(self, values: Array) -> Array:
        """Aᵀ y, for y shaped (traces, samples)."""
        if not self.table.size:
            return values
        slope, cdf, weight = self.table.transpose(1, 0, 2)
        weighted = values * weight
        remaining = np.cumsum(weighted[:, ::-1], axis=1)[:, ::-1]
        return slope * (remaining - (cdf * weighted).sum(axis=1, keepdims=True))
