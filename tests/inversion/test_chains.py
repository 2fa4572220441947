import numpy as np
import pytest
from scipy import stats

import w2lib
from w2lib.diagnostics import ess_and_rhat, mixing_problems
from w2lib.inversion.calibration import Linearization
from w2lib.inversion.chains import Stepper
from w2lib.inversion.learned import Learned
from w2lib.inversion.surrogate import Surrogate
from w2lib.priors import Priors

ASTRAY = Learned(np.random.default_rng(0).normal(0.8, 0.5, (200, 2)), np.eye(2))


@pytest.mark.parametrize("learned", [None, ASTRAY])
def test_the_target_stays_exact_under_wrong_proposals(learned):
    prior = Priors({"a": stats.norm(0, 1), "b": stats.expon()})
    # The surrogate believes that a = 0.9 ± 0.6, and that the data say nothing about b.
    linear = Linearization(
        np.array([0.9, 1]), np.zeros(1), np.array([[prior.width[0] / 0.6, 0]]), 9
    )
    stepper = Stepper(lambda x: -2 * (x[0] - 0.5) ** 2 - x[1], Surrogate(linear, prior), 0, learned)
    draws = stepper((0, range(240), None))[50:, :2].T
    limits = 1.95 / np.sqrt(ess_and_rhat(draws[:, None])[0])
    exact = stats.norm(0.4, 5**-0.5), stats.expon(scale=0.5)
    believed = stats.norm(0.66, 0.51), stats.expon()
    for values, right, wrong, limit in zip(draws, exact, believed, limits, strict=True):
        assert stats.kstest(values, right.cdf).statistic < limit
        assert stats.kstest(values, wrong.cdf).statistic > limit


def test_a_curved_posterior_is_learned_and_matches_quadrature():
    t = np.linspace(0, 1, 600)
    wave, other = np.sin(8 * np.pi * t), np.cos(8 * np.pi * t)

    def forward(x):
        return (x[1] - x[0] ** 2) * wave + 0.15 * x[0] * other

    observed = forward([0.2, 0.5]) + np.random.default_rng(0).normal(0, 1, t.size)
    problem = w2lib.Problem(forward, observed, t, {"u": (-2, 2), "v": (-1, 4)})
    fit = w2lib.invert(problem, w2lib.Gaussian())
    assert fit.converged
    assert fit.report["warm_up"] > 50
    for name, exact in w2lib.exact_posterior(problem, w2lib.Gaussian(count=600), 121).items():
        assert stats.kstest(fit.draws[name].ravel(), exact.cdf).statistic < 0.1


def test_chains_in_different_places_are_noticed():
    draws = np.random.default_rng(0).normal(size=(1, 4, 500))
    assert mixing_problems(["a"], draws) == []
    draws[0, 0] += 1
    assert "chains disagree" in mixing_problems(["a"], draws)[0]
