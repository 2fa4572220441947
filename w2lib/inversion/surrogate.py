"""The posterior of the linearized model: free to evaluate, and used only to propose."""

import numpy as np

from w2lib._types import Array
from w2lib.inversion.calibration import Linearization, log_student
from w2lib.priors import Priors

_PRIOR_PRECISION = 12.0
"""Of a uniform prior, in units of its width."""


class Surrogate:
    """The prior times the linearized likelihood, and a way to draw candidates for it.

    Parameters that the data hardly constrain are drawn from their priors, and the rest, given
    those, from a Student's t about the mode. Lengths are in units of the prior's width.
    """

    def __init__(self, linear: Linearization, prior: Priors) -> None:
        from scipy.optimize import lsq_linear

        self.linear, self.prior = linear, prior
        size = linear.theta.size
        self._dof = min(linear.dof, 20.0 + 10 * size)  # tails no lighter than the target's
        # A uniform prior has no pull of its own; the little given it here only settles ties.
        shaped = np.array([not isinstance(p, tuple) for p in prior.given.values()])
        # A fit far out in a prior's tail shows that the tail is heavy, and pulls less.
        firmness = _PRIOR_PRECISION / (1 + shaped * self._scaled(prior.centre) ** 2)
        pull = np.where(shaped, np.sqrt(firmness) / 1.3, 0.3)
        system = np.vstack([linear.gain, np.diag(pull)])
        wanted = np.append(linear.offset, pull * self._scaled(prior.centre))
        low, high = self._scaled(prior.support.T)
        norms = np.linalg.norm(system, axis=0)
        best = lsq_linear(system / norms, wanted, (low * norms, high * norms), method="bvls")
        self._centre = best.x / norms
        self.mode = np.clip(linear.theta + self._centre * prior.width, *prior.support.T)
        self.pinned = best.active_mask != 0

        # Against a wall the density falls exponentially, over a length of 1 / slope.
        shrink = (self._dof + size) / (self._dof + size + best.fun @ best.fun)
        slope = np.where(self.pinned, shrink * system.T @ best.fun, 0)
        root = np.vstack([linear.gain, np.diag(np.sqrt(firmness + slope**2))])
        inverse = np.linalg.pinv(root, rtol=0) * prior.width[:, None]
        self.covariance = inverse @ inverse.T
        self._strong = np.ones(size, bool)
        while True:
            self._root = np.linalg.qr(root[:, self._strong], mode="r")
            self._root *= np.sign(np.diag(self._root))[:, None]
            self._spread = np.linalg.inv(self._root)
            # Rounded, so that the last bit does not choose between two equally weak parameters.
            left = np.round(np.square(self._spread).sum(axis=1) * firmness[self._strong], 6)
            if not left.size or left.max() < 0.4:
                break
            self._strong[np.flatnonzero(self._strong)[left.argmax()]] = False
        coupling = root[:, self._strong].T @ root[:, ~self._strong]
        self._follow = -self._spread @ self._spread.T @ coupling

    def _scaled(self, theta: Array) -> Array:
        return (theta - self.linear.theta) / self.prior.width

    def log_likelihood(self, theta: Array) -> Array:
        """The linearized log-likelihood at `theta`, (..., parameters)."""
        white = self.linear.offset - np.einsum("kp,...p", self.linear.gain, self._scaled(theta))
        return log_student(np.square(white).sum(axis=-1), self._dof, white.shape[-1])

    def _expected(self, theta: Array) -> Array:
        """Where the constrained parameters are expected, given the others."""
        weak = (self._scaled(theta) - self._centre)[..., ~self._strong]
        return self._centre[self._strong] + np.einsum("sw,...w", self._follow, weak)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], widen: float = 1.0) -> Array:
        """Candidates, (*shape, parameters). Some may lie outside the prior."""
        strong = self._strong
        theta = self.prior.quantile(rng.random((*shape, strong.size)))
        steps = rng.standard_normal((*shape, strong.size))[..., strong]
        steps *= widen * np.sqrt(self._tail / rng.chisquare(self._tail, (*shape, 1)))
        scaled = self._expected(theta) + np.einsum("ab,...b", self._spread, steps)
        theta[..., strong] = self.linear.theta[strong] + scaled * self.prior.width[strong]
        return theta

    @property
    def _tail(self) -> float:
        return 4.0 + self._strong.size

    def log_weight(self, theta: Array) -> Array:
        """The log of the surrogate posterior over the density of `draw`, up to a constant."""
        away = self._scaled(theta)[..., self._strong] - self._expected(theta)
        squared = np.square(np.einsum("ab,...b", self._root, away)).sum(axis=-1)
        # The priors of the weak parameters are in both densities, and cancel.
        log_prior = self.prior.log_density(np.where(self._strong, theta, self.prior.centre))
        drawn = log_student(squared, self._tail, away.shape[-1])
        return log_prior + self.log_likelihood(theta) - drawn
