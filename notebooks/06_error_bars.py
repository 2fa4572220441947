# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 6. Can the error bars be trusted?
#
# **When a method says 90%, is it right nine times in ten?** The paper does not ask. We put the
# question to its two posteriors and to `w2lib.invert`, on its 1D examples (section 5.1).
#
# The test is simple. Make many data sets from one known truth, invert each, and count how often
# the interval holds that truth.

# %% tags=["parameters"]
replicates = 60  # data sets per case; the error of a coverage is 0.3 / sqrt(replicates)
shifts = [0.5, 1, 2, 5]  # values of c
seed = 0  # of the first data set
output = ".."  # figures/ and data/results/ are written below this folder

# %%
from functools import partial

import numpy as np
import pandas as pd

import w2lib
from w2lib import examples, noise, plot, studies
from w2lib.report import Report, Text

report = Report(output, "06")
seeds = range(seed, seed + replicates)

# %% [markdown]
# ## Where `invert` gets its width
#
# Near the best fit, the error of an estimate is a weighted sum of the noise, with weights that the
# misfit and the forward model decide. The residuals are a sample of that noise. `invert` removes
# their correlation in time with an autoregression, takes the size of what is left sample by sample,
# and so obtains the variance of the weighted sum. Its chains then sample a posterior with that
# variance. No noise model is given to it.
#
# The published posteriors are computed by quadrature, so that no failure below can be blamed on a
# chain. To save time, `invert` makes fewer searches and draws than it would by default.


# %%
def published(likelihood):
    return lambda problem, seed: w2lib.exact_posterior(problem, likelihood)


def calibrated(likelihood):
    return lambda problem, seed: w2lib.invert(problem, likelihood, seed, starts=2, draws=200)


methods = {
    "Wasserstein, published": published(w2lib.Wasserstein()),
    "Gaussian, published": published(w2lib.Gaussian()),
    "Wasserstein, invert": calibrated(w2lib.Wasserstein()),
    "Gaussian, invert": calibrated(w2lib.Gaussian()),
}

# %% [markdown]
# ## Four kinds of noise
#
# We infer the amplitude of [notebook 2](02_amplitude_1d.ipynb) under the paper's mixed noise, and
# under three additive noises of one size: white, heavy-tailed (Student's t with 3 degrees of
# freedom) and correlated (AR(1), 0.8). An honest method follows the diagonal. Below it a method is
# overconfident, and above it, it wastes data.

# %%
noises = {
    "mixed": None,
    "white": noise.Normal(0.1),
    "heavy-tailed": noise.StudentT(0.1),
    "correlated": noise.Normal(0.1, correlation=0.8),
}
by_noise = pd.concat(
    studies.replicate(partial(examples.amplitude_1d, noise=kind), methods, seeds).assign(noise=name)
    for name, kind in noises.items()
)
report.figure("coverage", plot.coverage_curves(by_noise, "noise"))

# %% [markdown]
# Coverage alone is cheap: a wide enough interval always holds. So we also compare the width that
# each method reports, on the left, with the error that it really makes, in the middle.

# %%
noise_scores = studies.score(by_noise, by=["noise", "method"])
report.figure("noise", plot.scores(noise_scores, "noise"))
report.table("noise", noise_scores)

# %% [markdown]
# The published Gaussian posterior is not the textbook one. Its $N$ counts one trace of seven, which
# widens it by $\sqrt 7$. That is far too much for white or heavy-tailed noise. Mixed and correlated
# noise do call for a wider posterior, and there the accident helps.
#
# ## The arbitrary shift
#
# The shift $c$ is a numerical device, and says nothing about the noise. We keep the paper's noise
# and vary only $c$. A width may change with $c$ as long as the real error changes with it.

# %%
tables = []
for c in shifts:
    pair = {
        "Wasserstein, published": published(w2lib.Wasserstein(c)),
        "Wasserstein, invert": calibrated(w2lib.Wasserstein(c)),
    }
    tables.append(studies.replicate(examples.amplitude_1d, pair, seeds).assign(c=c))
shift_scores = studies.score(pd.concat(tables), by=["c", "method"])
report.figure("shift", plot.scores(shift_scores, "c"))
report.table("shift", shift_scores)

# %% [markdown]
# ## Where Wasserstein wins
#
# So far least squares has been at least as precise. Transport's strength is reach. We return to the
# unknown position of [notebook 3](03_phase_amplitude_1d.ipynb), start Algorithm 1 at random in the
# prior for a short run, and count how often it ends on the right bump.


# %%
def from_anywhere(likelihood):
    def run(problem, seed):
        start = np.random.default_rng([seed, 1]).uniform(*np.transpose([*problem.priors.values()]))
        settings = examples.paper_settings(
            "phase_amplitude_1d", start=start, iterations=2000, burn_in=1500
        )
        return w2lib.metropolis_within_gibbs(problem, likelihood, **settings, seed=seed)

    return run


# %%
racers = {
    "Wasserstein, Algorithm 1": from_anywhere(w2lib.Wasserstein()),
    "Gaussian, Algorithm 1": from_anywhere(w2lib.Gaussian()),
    "Wasserstein, invert": methods["Wasserstein, invert"],
    "Gaussian, invert": methods["Gaussian, invert"],
}
race = studies.replicate(examples.phase_amplitude_1d, racers, seeds).query("parameter == 'x0'")
race = race.assign(arrived=(race["mean"] - race["truth"]).abs() < 0.1)
reach = race.groupby("method", sort=False)[["arrived"]].mean()
reach["rmse_on_arrival"] = studies.score(race[race["arrived"]], by=["method"])["rmse"]
report.table("reach", reach)

# %% [markdown]
# ## What we found

# %%
coverage, rmse = (noise_scores[key].unstack() for key in ("coverage", "rmse"))
ours = coverage[["Wasserstein, invert", "Gaussian, invert"]].to_numpy()
loss = rmse["Wasserstein, invert"] / rmse["Gaussian, invert"]
Text(
    f"The 90% intervals of `invert` held the truth {ours.min():.0%} to {ours.max():.0%} of the "
    f"time, with a standard error of {noise_scores['coverage_se'].max():.0%}. Its Wasserstein "
    f"estimate had {loss.min():.1f} to {loss.max():.1f} times the error of its Gaussian one. "
    "So let transport find the basin, and let least squares finish: "
    "`w2lib.invert(problem, w2lib.Gaussian())`."
)

# %%
held = coverage["Wasserstein, published"][list(noises)]
widths = shift_scores["sd"].unstack()["Wasserstein, published"]
arrived = reach["arrived"]
report.claims(
    (
        "The Wasserstein likelihood needs no noise model, and so can treat complicated noise",
        "90% intervals hold the truth: " + ", ".join(f"{k} {v:.0%}" for k, v in held.items()),
        list((held - 0.9).abs() < 2 * noise_scores["coverage_se"].max()),
    ),
    (
        "The shift c need only make the signals positive",
        "posterior sd " + ", ".join(f"{sd:.2f} at c = {c:g}" for c, sd in widths.items()),
        widths.max() < 1.5 * widths.min(),
    ),
    (
        "Its chains converge to the right posterior more often",
        f"from {replicates} random starts, {arrived['Wasserstein, Algorithm 1']:.0%} against "
        f"{arrived['Gaussian, Algorithm 1']:.0%} for the Gaussian likelihood",
        arrived["Wasserstein, Algorithm 1"] > arrived["Gaussian, Algorithm 1"],
    ),
)

# %% [markdown]
# [The validation page](../docs/validation.md) repeats the test of `invert` with its defaults, more
# data sets and the 2D examples. Calibration covers noise. It cannot cover a forward model that is
# wrong in a way that mimics a change of the parameters.
#
# **Try it.** Add a noise of your own to `noises`. Any function of the clean traces and a random
# generator will do. What happens if its mean is not zero?
