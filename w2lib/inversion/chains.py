"""Markov chains whose target is exactly prior × likelihood.

A screened step picks one of many cheap candidates, or the current state, in proportion to its
importance weight under the surrogate. That move is reversible for the surrogate, so accepting it
with the ratio of (true / surrogate) likelihoods makes it reversible for the true posterior (Liu's
surrogate transitions). Where the surrogate is good, each forward solve is a nearly independent draw.

Where it is not, three steps in four are random walks along the difference of two warm-up states,
which take on the posterior's own shape (ter Braak and Vrugt's differential evolution).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from w2lib._types import Array
from w2lib.inversion.surrogate import Surrogate

BLOCK = 50
"""Steps that share one random stream, so that seed, chain and block fix the random state."""

EXTRAS = ("log_likelihood", "accepted", "solves")
"""What a state records after its parameters."""

_CANDIDATES = 48


@dataclass(frozen=True)
class Stepper:
    """Advances chains. `archive` holds the states for random walks, if they are wanted."""

    likelihood: Callable[[Array], float]
    surrogate: Surrogate
    seed: int
    archive: Array | None = None

    def __call__(self, task: tuple[int, range, Array | None]) -> Array:
        """The states of a chain's `blocks`, following the state `last`, one row per step."""
        chain, blocks, last = task
        parts = []
        for block in blocks:
            rng = np.random.default_rng([block, 2, chain, self.seed])
            parts.append(self._block(rng, last))
            last = parts[-1][-1]
        return np.concatenate(parts)

    def _start(self, rng: np.random.Generator) -> Array:
        """A start twice as widely spread as the posterior is expected to be."""
        options = np.vstack([self.surrogate.draw(rng, (200,), widen=2), self.surrogate.mode])
        inside = np.isfinite(self.surrogate.prior.log_density(options))
        return options[inside.argmax()] if inside.any() else self.surrogate.linear.theta

    def _block(self, rng: np.random.Generator, last: Array | None) -> Array:
        surrogate, prior = self.surrogate, self.surrogate.prior
        size = len(prior.names)
        theta = self._start(rng) if last is None else last[:size]
        value = self.likelihood(theta) if last is None else last[size]

        # The best of weight + Gumbel noise is a draw in proportion to the weights.
        pool = surrogate.draw(rng, (BLOCK, _CANDIDATES))
        weights, noise = surrogate.log_weight(pool), rng.gumbel(size=(BLOCK, _CANDIDATES + 1))
        best = np.arange(BLOCK), np.argmax(weights + noise[:, 1:], axis=1)
        candidates, weights = pool[best], weights[best]
        to_beat = weights + noise[:, 1:][best] - noise[:, 0]
        guesses = surrogate.log_likelihood(candidates)
        thresholds = -rng.standard_exponential(BLOCK)
        walks = None if self.archive is None else self._walks(rng, self.archive)

        weight, guess = surrogate.log_weight(theta), surrogate.log_likelihood(theta)
        states = np.empty((BLOCK, size + len(EXTRAS)))
        for i in range(BLOCK):
            walking = walks is not None and i % 4 > 0
            if walks is not None and walking:
                trial = theta + walks[i]
                correction = prior.log_density(trial) - prior.log_density(theta)
                solve = bool(np.isfinite(correction))
            else:
                trial, correction, solve = candidates[i], guess - guesses[i], to_beat[i] > weight
            accepted = False
            if solve:
                new = self.likelihood(trial)
                accepted = thresholds[i] <= new - value + correction
            if accepted:
                theta, value, weight, guess = trial, new, weights[i], guesses[i]
                if walking:
                    weight, guess = surrogate.log_weight(theta), surrogate.log_likelihood(theta)
            states[i, :size], states[i, size:] = theta, (value, accepted, solve)
        states[0, -1] += last is None
        return states

    def _walks(self, rng: np.random.Generator, archive: Array) -> Array:
        """Symmetric steps of many lengths, from the archive and from the surrogate."""
        first, second = archive[rng.integers(len(archive), size=(2, BLOCK))]
        third, fourth = self.surrogate.draw(rng, (2, BLOCK))
        steps = np.where(rng.random((BLOCK, 1)) < 0.85, first - second, third - fourth)
        lengths = np.minimum(1, 10 ** rng.uniform(-1.5, 1, (BLOCK, 1)))
        return steps * lengths * 2.38 / np.sqrt(2 * archive.shape[1])
