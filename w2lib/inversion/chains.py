"""Markov chains whose target is exactly prior × likelihood.

A screened step picks one of many cheap candidates, or the current state, in proportion to its
importance weight under the surrogate. That move is reversible for the surrogate, so accepting it
with the ratio of (true / surrogate) likelihoods makes it reversible for the true posterior (Liu's
surrogate transitions). Where the surrogate is good, each forward solve is a nearly independent
draw.

Where it is not, four steps in five use proposals learned during a longer warm-up, and then frozen:
independent jumps and random walks in turn, each with its Metropolis–Hastings ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from w2lib._types import Array
from w2lib.inversion.learned import Learned
from w2lib.inversion.surrogate import Surrogate

BLOCK = 50
"""Steps that share one random stream, so that seed, chain and block fix the random state."""

EXTRAS = ("log_likelihood", "accepted", "solves")
"""What a state records after its parameters."""

_CANDIDATES = 48


@dataclass(frozen=True)
class Stepper:
    """Advances chains. `learned` adds its two moves to the screened one."""

    likelihood: Callable[[Array], float]
    surrogate: Surrogate
    seed: int
    learned: Learned | None = None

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
        learned = self.learned
        if learned is not None:
            jumps, walks = learned.draw(rng, BLOCK), learned.walks(rng, BLOCK)
            jump_odds = prior.log_density(jumps) - learned.log_density(jumps)

        weight, guess = surrogate.log_weight(theta), surrogate.log_likelihood(theta)
        states = np.empty((BLOCK, size + len(EXTRAS)))
        for i in range(BLOCK):
            if learned is None or i % 5 == 0:
                if learned is not None:  # the other moves have not kept these up to date
                    weight, guess = surrogate.log_weight(theta), surrogate.log_likelihood(theta)
                trial = candidates[i]
                correction = guess - guesses[i] if to_beat[i] > weight else -np.inf
            elif i % 5 in (1, 3):
                trial = jumps[i]
                correction = jump_odds[i] - prior.log_density(theta) + learned.log_density(theta)
            else:
                trial = theta + walks[i]
                correction = prior.log_density(trial) - prior.log_density(theta)
            solve, accepted = np.isfinite(correction), False
            if solve:
                new = self.likelihood(trial)
                if accepted := thresholds[i] <= new - value + correction:
                    theta, value, weight, guess = trial, new, weights[i], guesses[i]
            states[i, :size], states[i, size:] = theta, (value, accepted, solve)
        states[0, -1] += last is None
        return states
