# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. An amplitude under awkward noise
#
# **When the noise is not Gaussian, does the Wasserstein likelihood learn more from the data than
# the Gaussian one?** This is section 5.1.1 of Motamed and Appelö (2019).
#
# The only unknown is an amplitude, so there is no cycle to skip. That makes it the simplest place
# to meet the paper's sampler, and to check it against an exact answer.

# %% tags=["parameters"]
seed = 0  # of the noise and of the chains
c = None  # the shift of linear scaling; None is 1.1 |min g|
iterations = None  # None keeps the paper's 30,000
burn_in = None  # None keeps the paper's 10,000
replicates = 200  # data sets for the last check
output = ".."  # figures/ and data/results/ are written below this folder

# %%
import pandas as pd

import w2lib
from w2lib import examples, plot, studies
from w2lib.report import Report

report = Report(output, "02")

# %% [markdown]
# ## The data
#
# Three bumps of height $a$ are released at $x = 0$, and split into halves that travel left and
# right. Seven receivers record them. Each sample is multiplied by Gamma noise of mean one and then
# has uniform noise added, so the loud samples are also the noisiest. The true $a$ is 5.

# %%
problem = examples.amplitude_1d(seed)
clean = {"without noise": problem.forward(problem.truth)}
receivers = [f"x = {x}" for x in range(-3, 4)]
report.figure("data", plot.traces(problem.times, problem.observed, clean, receivers))

# %% [markdown]
# ## Algorithm 1
#
# The paper's likelihood is $s^N \exp(-s \sum d_W)$, summed over the traces. Its rate $s$ is
# unknown too, with a Gamma prior of shape 1 and rate 0.1. Each iteration draws $s$ exactly, given
# $a$, and then tries a random step in $a$. The Gaussian likelihood is sampled in the same way.
#
# Two readings matter here. The paper does not give the shift $c$; we fix it once from the data.
# And its $N$ counts the samples of *one* trace, although the misfit sums over seven. We keep that,
# which makes the Gaussian posterior $\sqrt 7$ times wider than the textbook one.

# %%
settings = examples.paper_settings("amplitude_1d", iterations=iterations, burn_in=burn_in)
likelihoods = {"Wasserstein": w2lib.Wasserstein(c), "Gaussian": w2lib.Gaussian()}
fits = {
    name: w2lib.metropolis_within_gibbs(problem, likelihood, **settings, seed=seed)
    for name, likelihood in likelihoods.items()
}
summary = pd.concat({name: fit.summary() for name, fit in fits.items()})
report.table("summary", summary)

# %% [markdown]
# ## Is the sampler right?
#
# The rate can be integrated out by hand, which leaves
#
# $$\pi(a \mid g) \propto \text{prior}(a) \, \Big(0.1 + \sum d_W\Big)^{-(1 + N)} .$$
#
# With one unknown we can simply evaluate this on a grid. If the sampler is right, the histograms
# follow the black curves.

# %%
exact = [w2lib.exact_posterior(problem, likelihood, 201) for likelihood in likelihoods.values()]
report.figure("posteriors", plot.posteriors(list(fits.values()), problem.truth, exact))
floored = fits["Wasserstein"].report["floored_share"]
print(f"States after burn-in with a simulated sample below -c: {floored:.1%}")

# %% [markdown]
# ## Narrower is not the same as better
#
# The paper reads a narrow posterior as more information. But a narrow posterior in the wrong place
# is worse than a wide one, and one data set cannot tell which we have. So we draw the noise again
# and again. For an honest method, the posterior's sd matches the real error of its mean (RMSE),
# and its 90% interval holds the truth nine times in ten (coverage).

# %%
methods = {
    name: lambda problem, seed, likelihood=likelihood: w2lib.exact_posterior(problem, likelihood)
    for name, likelihood in likelihoods.items()
}
table = studies.replicate(examples.amplitude_1d, methods, range(seed, seed + replicates))
scores = studies.score(table, by=["method"])
report.table("scores", scores)

# %% [markdown]
# The formula above explains the Wasserstein row. The summed $d_W$ is smaller than the 0.1 it is
# added to, so $s$ stays close to its ceiling of $(1 + N)/0.1$ whatever the data say. The width is
# set by the prior, by $c$ and by the unit of time, and hardly by the noise.

# %%
stats = fits["Wasserstein"].stats
print(f"summed d_W: {stats['misfit'].mean():.4f}")
print(f"rate s: {stats['rate'].mean():.0f}, with a ceiling of {(1 + problem.times.size) / 0.1:.0f}")

# %% [markdown]
# ## What we found
#
# The caption of the paper's figure names the Gaussian posterior twice. We follow its text, which
# calls the Wasserstein posterior the more concentrated.

# %%
w, g = scores.loc["Wasserstein"], scores.loc["Gaussian"]
report.claims(
    (
        "Amplitude: both posteriors are centred on the truth",
        f"over {replicates} data sets, 90% intervals hold it {w.coverage:.0%} of the time "
        f"(Wasserstein) and {g.coverage:.0%} (Gaussian)",
        [row.coverage > 0.9 - 3 * row.coverage_se for row in (w, g)],
    ),
    (
        "The Wasserstein posterior is much more concentrated",
        f"mean sd {w.sd:.3f} against {g.sd:.3f}; we take 'much' as half or less",
        [w.sd < g.sd, w.sd < g.sd / 2],
    ),
    (
        "It captures more of the information in data with mixed noise",
        f"RMSE of the mean {w.rmse:.3f} against {g.rmse:.3f}",
        w.rmse < g.rmse,
    ),
)

# %% [markdown]
# **Try it.** Set `c = 5`. The data have not changed, so should the width?
# [Notebook 6](06_error_bars.ipynb) follows this up, and mends it.
