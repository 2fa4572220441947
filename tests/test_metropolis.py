import numpy as np
import pytest
from scipy import stats

import w2lib
from w2lib import Gaussian, Wasserstein, exact_posterior, metropolis_within_gibbs


def distance(fit, marginal, name):
    """The Kolmogorov distance to the exact marginal, in units of its 0.1% critical value."""
    statistic = stats.kstest(fit.draws[name][0], marginal.cdf).statistic
    return statistic * np.sqrt(fit.summary().loc[name, "ess_bulk"]) / 1.95


@pytest.mark.parametrize("kind", [Wasserstein, Gaussian])
def test_the_chain_samples_the_exact_posterior_and_not_a_wrong_one(amplitude, kind):
    fit = metropolis_within_gibbs(amplitude, kind(), [5], [[0.06]], 16_000, 500)
    assert distance(fit, exact_posterior(amplitude, kind(), 201)["a"], "a") < 1
    assert distance(fit, exact_posterior(amplitude, kind(count=202), 201)["a"], "a") > 1


def test_two_parameters_with_a_shaped_prior_and_adaptation(phase, vary):
    problem = vary(phase, priors={"x0": (-3, 3), "a": stats.norm(4.8, 0.1)})
    fit = metropolis_within_gibbs(
        problem, Wasserstein(), [0.1, 5], np.eye(2), 12_000, 3000, adapt_every=300
    )
    assert 0.2 < fit.report["acceptance"] < 0.5
    for name, marginal in exact_posterior(problem, Wasserstein()).items():
        assert distance(fit, marginal, name) < 1


def test_quadrature_matches_the_student_t_of_linear_regression(amplitude):
    shape, g = amplitude.forward([1.0]).ravel(), amplitude.observed.ravel()
    best, dof = shape @ g / (shape @ shape), 2 + 101 - 1
    scale = np.sqrt((0.2 + np.sum((g - best * shape) ** 2)) / (dof * shape @ shape))
    marginal = exact_posterior(amplitude, Gaussian())["a"]
    assert (marginal.mean, marginal.sd) == pytest.approx(
        (best, stats.t(dof, scale=scale).std()), 1e-4
    )


def test_the_gibbs_step_draws_the_conjugate_gamma(amplitude):
    fit = metropolis_within_gibbs(amplitude, Gaussian(), [5], [[0.05]], 3000)
    standard = fit.stats["rate"][0, 1:] * (0.1 + fit.stats["misfit"][0, :-1] / 2)
    assert stats.kstest(standard, stats.gamma(1 + 101 / 2).cdf).pvalue > 0.001


def test_burn_in_and_thinning_only_select(amplitude):
    whole = metropolis_within_gibbs(amplitude, Wasserstein(), [3], [[0.005]], 100)
    part = metropolis_within_gibbs(amplitude, Wasserstein(), {"a": 3}, 0.005, 100, 20, 4)
    np.testing.assert_array_equal(part.draws["a"], whole.draws["a"][:, 20::4])
    np.testing.assert_array_equal(part.history["a"], whole.draws["a"])


def test_the_proposal_is_frozen_after_burn_in(amplitude):
    arguments = amplitude, Gaussian(), [5], [[1e-6]], 400, 50
    late, never = (metropolis_within_gibbs(*arguments, adapt_every=n) for n in (100, None))
    np.testing.assert_array_equal(late.draws["a"], never.draws["a"])


def test_floored_samples_are_reported(amplitude, vary):
    problem = vary(amplitude, forward=lambda theta: amplitude.forward(theta) - 9 * np.eye(7, 101))
    fit = metropolis_within_gibbs(problem, Wasserstein(), [5], [[0.005]], 20)
    assert fit.report["floored_share"] == 1
    assert (fit.stats["floored"] == 7).all()


def test_a_chain_that_never_moves_has_not_converged(amplitude):
    fit = metropolis_within_gibbs(amplitude, Gaussian(), [5], [[1e12]], 1000)
    assert "too few effective draws" in fit.reasons[0]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": [0, 9]}, ValueError, "outside the prior"),
        ({"start": [0]}, ValueError, "one value each"),
        ({"burn_in": 10}, ValueError, "leaves no draws"),
        ({"thin": 0}, ValueError, "thin must be at least 1"),
        ({"iterations": 1e3}, TypeError, "iterations must be an integer"),
        ({"proposal_cov": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"proposal_cov": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        ({"likelihood": w2lib.Gaussian}, TypeError, "likelihood must be"),
        ({"likelihood": Wasserstein(c=0.01)}, ValueError, "too small"),
    ],
)
def test_bad_arguments_name_their_cause(phase, changes, error, message):
    arguments = {
        "likelihood": Gaussian(),
        "start": [0, 5],
        "proposal_cov": np.eye(2),
        "iterations": 10,
    }
    with pytest.raises(error, match=message):
        metropolis_within_gibbs(phase, **arguments | changes)
