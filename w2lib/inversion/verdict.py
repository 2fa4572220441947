"""Which minima the search found, and what about them should worry the user."""

from dataclasses import dataclass

import numpy as np

from w2lib._types import Array
from w2lib.inversion.calibration import Linearization
from w2lib.inversion.residuals import NoiseEstimate
from w2lib.inversion.surrogate import Surrogate
from w2lib.problem import Problem

RIVAL_ODDS = 100
"""A minimum that the chains never visit is a rival, unless it is this many times less likely."""


@dataclass
class Mode:
    """A minimum of the squared residuals, and the number of searches that ended there."""

    theta: Array
    rms_residual: float
    log_odds: float
    starts: int = 1

    def row(self) -> list[float]:
        """The mode as a row of `Fit.modes`."""
        return [*self.theta.tolist(), self.rms_residual, self.log_odds, self.starts]


def ranked(problem: Problem, ends: Array) -> Array:
    """The searches' `ends`, rows of (*θ, squared residuals, solves), most probable first."""
    squares = np.maximum(ends[:, -2], 1e-16 * np.square(problem.traces).sum())
    scores = problem.traces.size / 2 * np.log(squares) - problem.prior.log_density(ends[:, :-2])
    return ends[np.argsort(scores, kind="stable")]


def confirmations(problem: Problem, ends: Array) -> int:
    """How many of the searches fitted the data about as well as the best one."""
    squares = ends[:, -2] + 1e-12 * np.square(problem.traces).sum()
    return int((squares <= squares.min() * (1 + 10 / problem.traces.size)).sum())


def _variance_along(traces: Array, noise: NoiseEstimate) -> float:
    return float(noise.covariance(traces[None] / np.sqrt(np.square(traces).sum()))[0][0, 0])


def fit_problems(problem: Problem, best: Array, noise: NoiseEstimate) -> list[str]:
    """A reason for distrust, if signal that the prediction `best` misses passes for noise."""
    left = np.square(problem.traces - best).sum() / np.square(problem.traces).sum()
    if noise.order == 0 or left < 0.5:
        return []
    if best.any() and np.square(best).sum() > 25 * _variance_along(best, noise):
        return []  # a weak signal, but five standard errors above the noise
    return [
        f"the best fit leaves {left:.0%} of the data unexplained, and does not stand out from its "
        "residuals; check the model and the prior with fit.plot_waveforms()"
    ]


def distinct_modes(
    problem: Problem, ends: Array, best: Array, linear: Linearization, noise: NoiseEstimate
) -> list[Mode]:
    """Merge the ranked `ends`, the first of which predicts `best`, at one solve per other mode.

    The odds of two modes compare their squared residuals with the variance of the noise along the
    difference of their waveforms. They compare heights, and ignore the basins' widths.
    """
    prior, modes = problem.prior, list[Mode]()
    for theta, squares in zip(ends[:, :-2], ends[:, -2], strict=True):
        for mode in modes:
            apart = (theta - mode.theta) / prior.width
            close = mode is not modes[0] and np.abs(apart).max() < 0.01
            if close or np.square(linear.gain @ apart).sum() < 16 + theta.size:
                mode.starts += 1
                break
        else:
            log_odds = float(prior.log_density(theta) - prior.log_density(ends[0, :-2]))
            difference = problem.simulate(theta) - best if modes else np.zeros(1)
            if difference.any():
                log_odds -= (squares - ends[0, -2]) / (2 * _variance_along(difference, noise))
            modes.append(Mode(theta, float(np.sqrt(squares / best.size)), float(log_odds)))
    return modes


def mode_problems(
    problem: Problem, modes: list[Mode], confirmed: bool, surrogate: Surrogate, draws: Array
) -> list[str]:
    """Reasons to distrust `draws`, (..., parameters), however well the chains have mixed."""
    prior, problems = problem.prior, []
    states = draws.reshape(-1, len(prior.names))

    def visited(mode: Mode) -> bool:
        """Whether the chains came within about a standard error of it."""
        apart = (states - mode.theta) / prior.width @ surrogate.linear.gain.T
        return bool(np.square(apart).sum(axis=1).min() < len(prior.names))

    rivals = [m for m in modes[1:] if m.log_odds > -np.log(RIVAL_ODDS) and not visited(m)]
    if rivals:
        problems.append(
            f"rival modes: {problem.label(rivals[0].theta)} fits about as well as "
            f"{problem.label(modes[0].theta)}, around which the chains ran. They may be separate "
            "basins or one curved ridge; see fit.modes"
        )
    if not confirmed:
        problems.append(
            "only one search reached the best mode, and its residuals have structure, so a "
            "better one may have been missed; raise starts"
        )
    # A parameter that the data leave free may rest anywhere, an edge included.
    narrowed = states.std(axis=0) < 0.5 * prior.width / np.sqrt(12)
    at_edge = surrogate.pinned | (modes[0].theta <= prior.low) | (modes[0].theta >= prior.high)
    if edge := [name for name, bad in zip(prior.names, at_edge & narrowed, strict=True) if bad]:
        problems.append(
            f"the mode is at the prior's edge in {', '.join(edge)}; widen the prior, unless that "
            "edge is a physical limit"
        )
    return problems
