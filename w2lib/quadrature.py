"""The exact posterior of Algorithm 1 for one or two parameters, without sampling."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid

from w2lib._checks import whole_number
from w2lib._types import Array
from w2lib.likelihoods import Likelihood, check_arguments
from w2lib.problem import Problem


@dataclass(frozen=True)
class Marginal:
    """One parameter's posterior `density` at the `values` of a grid."""

    values: Array
    density: Array

    @property
    def mean(self) -> float:
        return float(trapezoid(self.values * self.density, self.values))

    @property
    def sd(self) -> float:
        return float(np.sqrt(trapezoid((self.values - self.mean) ** 2 * self.density, self.values)))

    def cdf(self, value: float | Array) -> Array:
        """The probability of `value` or less."""
        levels = cumulative_trapezoid(self.density, self.values, initial=0)
        return np.asarray(np.interp(value, self.values, levels))


def exact_posterior(
    problem: Problem, likelihood: Likelihood, points: int = 61
) -> dict[str, Marginal]:
    """The marginals of prior(θ) (b + energy(θ))^-(a + power), which has s integrated out.

    A grid of `points` per parameter starts on the whole prior and closes in on the posterior's
    mass. It can miss a peak that is much narrower than its first spacing.
    """
    check_arguments(problem, likelihood)
    if len(problem.names) > 2:
        raise ValueError(f"quadrature needs one or two parameters, not {len(problem.names)}")
    points = whole_number("points", points, 11)
    limits = np.column_stack([problem.prior.low, problem.prior.high])
    for _ in range(12):
        axes = [np.linspace(low, high, points) for low, high in limits]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        log_density = likelihood.log_marginal(problem, likelihood.misfit(problem, grid))
        log_density += problem.prior.log_density(grid)
        held = np.argwhere(log_density > log_density.max() - 16)
        first, last = np.maximum(held.min(0) - 1, 0), np.minimum(held.max(0) + 1, points - 1)
        if (last - first > points / 2).all():
            break
        limits = np.array([axis[[i, j]] for axis, i, j in zip(axes, first, last, strict=True)])
    density, marginals = np.exp(log_density - log_density.max()), {}
    for k, name in enumerate(problem.names):
        line = density if len(axes) == 1 else trapezoid(density, axis=1 - k)
        marginals[name] = Marginal(axes[k], line / trapezoid(line, axes[k]))
    return marginals
