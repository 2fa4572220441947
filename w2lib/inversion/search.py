"""Find the basins of the misfit from several starts spread over the prior."""

from dataclasses import dataclass

import numpy as np

from w2lib._types import Array
from w2lib.distance import Transport
from w2lib.inversion.descent import Residual, descend, squared_length
from w2lib.normalization import Normalization
from w2lib.problem import Problem


def scouting_points(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """At least `count` points that fill the prior evenly, as probabilities and as parameters."""
    from scipy.stats import qmc

    levels = qmc.Sobol(len(problem.names), rng=rng).random_base2(int(np.ceil(np.log2(count))))
    return levels, problem.prior.quantile(levels)


def rank_starts(levels: Array, costs: Array) -> Array:
    """Order points as starts: first those lower than their neighbours, one to each valley."""
    from scipy.spatial import KDTree

    _, neighbours = KDTree(levels).query(levels, k=min(2 * levels.shape[1] + 1, len(levels)))
    lowest = costs <= costs[neighbours].min(axis=1)
    return np.lexsort((costs, ~lowest))


@dataclass(frozen=True)
class Search:
    """Local searches on one problem."""

    problem: Problem
    scaling: Normalization

    def _transport(self, samples: int) -> Transport:
        return Transport(
            self.problem.traces[:, :samples], self.problem.times[:samples], self.scaling
        )

    def scout(self, points: Array) -> Array:
        """The summed d_W at each of `points`."""
        transport = self._transport(self.problem.times.size)
        return np.array([transport(self.problem.simulate(p))[0].sum() for p in points])

    def squares(self, theta: Array) -> float:
        """The sum of squared residuals."""
        return squared_length(self.problem.simulate(theta) - self.problem.traces)

    def __call__(self, task: tuple[Array, bool]) -> Array:
        """Descend from a start, and return (*θ, squared residuals, forward solves).

        d_W carries θ into a basin, and least squares finds the basin's floor. With `growing`, d_W
        first sees only the early part of the record, where wrong speeds have had little time to
        shift the waves, and then twice as much at each stage.
        """
        (theta, growing), problem, solves = task, self.problem, 0

        def simulate(theta: Array) -> Array:
            nonlocal solves
            solves += 1
            return problem.simulate(theta)

        def transport_terms(transport: Transport, samples: int) -> Residual:
            def residual(theta: Array) -> Array:
                terms = np.empty((len(problem.traces), samples))
                costs, _ = transport(simulate(theta)[:, :samples], terms)
                terms[np.isinf(costs)] = np.nan
                return terms

            return residual

        total = problem.times.size
        for samples in [total // k for k in (8, 4, 2) if growing and total // k >= 8] + [total]:
            try:
                residual = transport_terms(self._transport(samples), samples)
            except ValueError:  # this early, a trace has no mass yet
                continue
            theta, _ = descend(
                residual, theta, problem.prior, difference=1e-3, tolerance=0.02, iterations=10
            )
        theta, squares = descend(
            lambda theta: simulate(theta) - problem.traces,
            theta,
            problem.prior,
            difference=1e-5,
            tolerance=0.01 / problem.traces.size,  # a tenth of a standard error
            iterations=8 + 24 // theta.size,
        )
        return np.append(theta, [squares, solves])
