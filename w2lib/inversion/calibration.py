"""A likelihood whose width is set by the residuals.

Write the misfit as |A r(θ)|², with r = observed - forward(θ). Near the best fit, θ moves A r only
within a subspace of at most one direction per parameter. Let y(θ) be the coordinates of A r there.
At the true θ, y is a weighted sum of the noise, so it is nearly Gaussian with mean zero and a
covariance V that the residuals reveal. The log-likelihood is

    log t_ν(y; V) - (|A r|² - |y|²) / (2 τ²).

The first term gives the sandwich covariance of the misfit's minimum, with Student's t for the error
in V. The second is constant for a linear model, and otherwise penalizes the misfit that y cannot
see, at the largest variance τ² of any direction. For least squares under white noise, the two
together are the ordinary Gaussian log-likelihood.

For d_W the second term measures from the best fit instead of from the data. A amplifies the slowest
part of the noise far beyond τ, and that part would otherwise tilt the posterior.
"""

from dataclasses import dataclass

import numpy as np

from w2lib._types import Array
from w2lib.inversion.metric import Metric
from w2lib.inversion.residuals import NoiseEstimate
from w2lib.kernels import linear
from w2lib.normalization import Normalization
from w2lib.problem import Problem

_DIFFERENCE = 3e-5


def log_student(squared: Array, dof: float, dimensions: int) -> Array:
    """The log density of a multivariate t at the squared distance `squared`, up to a constant."""
    return -(dof + dimensions) / 2 * np.log1p(squared / dof)


@dataclass(frozen=True)
class Linearization:
    """V^(-1/2) y(θ) ≈ offset - gain @ (θ - theta) / prior width, and V's degrees of freedom."""

    theta: Array
    offset: Array
    gain: Array
    dof: float


@dataclass(frozen=True)
class CalibratedLikelihood:
    """The log-likelihood above. Each call is one solve of the true forward model."""

    problem: Problem
    metric: Metric
    basis: Array
    anchor: Array
    """The traces that the second term measures from."""
    offset: Array
    """y at the anchor."""
    whitening: Array
    dof: float
    variance: float

    def __call__(self, theta: Array) -> float:
        simulated = self.problem.simulate(theta)
        seen, total = linear.project(simulated, self.anchor, self.metric.table, self.basis)
        white, unseen = self.whitening @ (self.offset + seen), total - seen @ seen
        return float(log_student(white @ white, self.dof, seen.size) - unseen / (2 * self.variance))


def _jacobian(problem: Problem, theta: Array) -> Array:
    """Central differences per prior width, (parameters, traces, samples), inside the prior."""
    prior, rows = problem.prior, np.empty((theta.size, *problem.traces.shape))
    for k, step in enumerate(np.diag(_DIFFERENCE * prior.local_width(theta))):
        low, high = (np.clip(theta + side * step, prior.low, prior.high) for side in (-1, 1))
        rows[k] = problem.simulate(high)
        rows[k] -= problem.simulate(low)
        rows[k] *= prior.width[k] / (high[k] - low[k])
    return rows


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the span of `rows`, and each row's coordinates as a column."""
    products = linear.gram(rows.reshape(len(rows), -1))
    lengths = np.sqrt(np.diag(products))
    lengths[lengths <= 1e-9 * lengths.max()] = np.inf  # rounding, not sensitivity
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    kept = values > 1e-11
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).T / lengths
    return np.einsum("kp,prs->krs", mixing, rows), mixing @ products * np.isfinite(lengths)


def calibrate(
    problem: Problem, theta: Array, scaling: Normalization | None
) -> tuple[CalibratedLikelihood, Linearization, NoiseEstimate]:
    """Calibrate d_W under `scaling`, or least squares if it is None, about the best fit `theta`.

    This takes 2 m + 1 forward solves for m parameters.
    """
    fitted = np.array(problem.simulate(theta), float)
    residuals, jacobian = problem.traces - fitted, _jacobian(problem, theta)
    floor = 1e-8 * np.sqrt(np.square(problem.traces).mean())  # exact data still need a width
    basis, gain = _orthonormal(jacobian)
    noise = NoiseEstimate(residuals, np.einsum("krs,krs->rs", basis, basis), floor)

    level = max(float(np.sqrt(np.square(residuals).mean())), 100 * floor)
    metric = Metric(scaling, fitted, problem.times, level)
    if scaling is not None:
        del basis
        for row in jacobian:
            row[...] = metric.apply(row)
        basis, gain = _orthonormal(jacobian)
    del jacobian
    packed = np.ascontiguousarray(basis.transpose(1, 0, 2), np.float32)

    whitening, dof = np.empty((0, 0)), 1e6
    variance = max(float(np.square(metric.apply(residuals)).mean()), floor**2)
    if len(basis):
        for row in basis:
            row[...] = metric.transpose(row)
        covariance, dof = noise.covariance(basis)
        values, vectors = np.linalg.eigh(covariance)
        whitening, variance = (vectors / np.sqrt(values)).T, max(variance, values[-1])
    y, _ = linear.project(fitted, problem.traces, metric.table, packed)
    anchored = (problem.traces, np.zeros_like(y)) if scaling is None else (fitted, y)
    likelihood = CalibratedLikelihood(problem, metric, packed, *anchored, whitening, dof, variance)
    return likelihood, Linearization(theta, whitening @ y, whitening @ gain, dof), noise
