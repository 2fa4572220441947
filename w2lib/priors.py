"""Independent priors on the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from w2lib._types import Array

_TAIL = 1e-7
"""The search treats an unbounded prior as ending where this much probability is left."""


class Priors:
    """Named priors, each a pair (low, high) or a frozen continuous scipy.stats distribution.

    Attributes
    ----------
    low, high : ndarray
        Finite limits for the search.
    centre, width : ndarray
        The median, and the width of the uniform prior with the same quartiles.
    """

    def __init__(self, priors: Mapping[str, Any]) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise TypeError("priors must be a dict from each parameter's name to its prior")
        self.given = {name: _checked(name, prior) for name, prior in priors.items()}
        self.names = list(self.given)
        listed = list(self.given.values())
        self._shaped = [(k, p) for k, p in enumerate(listed) if not isinstance(p, tuple)]
        self.support = np.array([p if isinstance(p, tuple) else p.support() for p in listed], float)
        self.low, self.high = self.support.T.copy()
        for k, prior in self._shaped:
            self.low[k], self.high[k] = prior.ppf([_TAIL, 1 - _TAIL])
        lower, self.centre, upper = self.quantile(np.outer([0.25, 0.5, 0.75], np.ones(len(listed))))
        self.width = 2 * (upper - lower)

    def quantile(self, levels: Array) -> Array:
        """The parameters at the probabilities `levels`, (..., parameters)."""
        theta = self.low + levels * (self.high - self.low)
        for k, prior in self._shaped:
            theta[..., k] = prior.ppf(levels[..., k])
        return np.clip(theta, self.low, self.high)

    def local_width(self, theta: Array) -> Array:
        """`width` as it looks near `theta`, which matters for a prior that spans decades."""
        width = self.width.copy()
        for k, prior in self._shaped:
            levels = np.clip(prior.cdf(theta[k]) + np.array([-0.02, 0.02]), _TAIL, 1 - _TAIL)
            nearby = np.ptp(prior.ppf(levels)) / np.ptp(levels)
            width[k] = min(nearby, width[k] + 4 * abs(theta[k] - self.centre[k]))
        return width

    def log_density(self, theta: Array) -> Array:
        """The log density at `theta`, (..., parameters), up to a constant."""
        inside = ((theta >= self.support[:, 0]) & (theta <= self.support[:, 1])).all(axis=-1)
        density = np.where(inside, 0.0, -np.inf)
        for k, prior in self._shaped:
            density = density + prior.logpdf(theta[..., k])
        return density

    def describe(self) -> list[list[Any]]:
        """Names and priors as plain data, in order, for a result's settings."""
        described: list[list[Any]] = []
        for name, prior in self.given.items():
            if isinstance(prior, tuple):
                described.append([name, "uniform", *prior])
            else:
                quantiles = prior.ppf([0.01, 0.25, 0.5, 0.75, 0.99]).tolist()
                described.append([name, f"{prior.dist.name} quantiles", *quantiles])
        return described


def _checked(name: Any, prior: Any) -> Any:
    if not isinstance(name, str):
        raise TypeError(f"priors must be keyed by names, not by {name!r}")
    if name in ("", ".", "chain", "draw") or "/" in name or not name.isprintable():
        raise ValueError(
            f"priors: {name!r} cannot name a variable in a result file; "
            "avoid 'chain', 'draw', '/' and control characters"
        )
    if all(hasattr(prior, part) for part in ("dist", "logpdf", "ppf", "support")):
        median = prior.ppf(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(f"the prior of {name!r} must be one valid, univariate distribution")
        return prior
    try:
        low, high = (float(limit) for limit in prior)
    except (TypeError, ValueError):
        raise TypeError(
            f"the prior of {name!r} must be (low, high) or a frozen continuous scipy.stats "
            f"distribution such as norm(0, 1); got {prior!r}"
        ) from None
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"the prior of {name!r} needs finite limits low < high; got {prior!r}")
    return low, high
