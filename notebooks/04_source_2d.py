# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. An earthquake below a soft layer
#
# **Can 180 elastic seismograms give back the depth, time, frequency and strength of their source,
# and does the Gaussian likelihood fail here as the paper says?** This is section 5.2 of Motamed
# and Appelö (2019).

# %% tags=["parameters"]
seed = 0  # of the noise and of the chains
c = None  # Algorithm 1's shift; None is 1.1 |min g|
start = None  # None keeps the paper's [-2100, 0.7, 3, 9800]
iterations = None  # None keeps the paper's 10,000
burn_in = None  # None keeps the paper's 2,000
output = ".."  # figures/ and data/results/ are written below this folder

# %%
import numpy as np
import pandas as pd

import w2lib
from w2lib import examples, plot
from w2lib.report import Report, Text

report = Report(output, "04")

# %% [markdown]
# ## The set-up
#
# A slow layer, 1 km thick, lies on faster rock. The top is a free surface, and the other three
# sides absorb. The source is a moment tensor at depth $z_s$, of strength $m_s$, acting as a
# Gaussian pulse centred on $t_s$ with frequency $\omega_s$. Ninety receivers record both
# components of the ground's motion.

# %%
problem = examples.source_2d(seed)
solver, source = problem.forward.solver, problem.forward.source(problem.truth)
figure = plot.acquisition(
    solver.grid, solver.vp, "P speed (m/s)", [source.position], solver.receivers, "m"
)
report.figure("setup", figure)

# %% [markdown]
# In these snapshots of the vertical motion, the body waves leave through the absorbing sides, while
# slower waves stay trapped in the layer and ring on.

# %%
moments = [1.2, 2.2, 3.2, 4.7]
vertical = solver.wavefield(source, moments)[:, 1]
titles = [f"t = {t} s" for t in moments]
report.figure("wavefield", plot.wavefields(solver.grid, vertical, titles, "u_z (m)", "m"))

# %% [markdown]
# ## The data
#
# The noise is again part multiplicative and part additive. Unlike the 1D pulses, these traces are
# as often negative as positive, so the shift $c$ is as large as the signal itself.

# %%
horizontal, vertical = np.split(problem.observed, 2)
records = {"horizontal": horizontal, "vertical": vertical}
report.figure("data", plot.gather(problem.times, records, "time (s)"))

# %% [markdown]
# ## A shortcut that changes nothing
#
# The medium is known, and the traces are linear in the source. So we step the solver once for an
# impulse at each of the few grid rows that the source can touch. Any source is then a weighted sum
# of those responses, convolved with its pulse. Let us check that against plain time stepping.

# %%
settings = examples.paper_settings("source_2d", start=start, iterations=iterations, burn_in=burn_in)
theta = np.array(settings["start"], float)
stepped = solver(problem.forward.source(theta))
difference = np.abs(problem.forward(theta) - stepped).max() / np.abs(stepped).max()
print("The two agree to one part in a million:", difference < 1e-6)

# %% [markdown]
# ## Algorithm 1, with both likelihoods
#
# The paper adapts its proposal "based on the first 1000 samples", from a diagonal one that it does
# not give. We begin with steps of 1% of each prior's width, refit the proposal every 1,000
# iterations of the burn-in, and then freeze it.

# %%
likelihoods = {"Wasserstein": w2lib.Wasserstein(c), "Gaussian": w2lib.Gaussian()}
published = {
    name: w2lib.metropolis_within_gibbs(problem, likelihood, **settings, seed=seed)
    for name, likelihood in likelihoods.items()
}
report.figure("posteriors", plot.posteriors(list(published.values()), problem.truth))
floored = published["Wasserstein"].report["floored_share"]
print(f"States after burn-in with a simulated sample below -c: {floored:.1%}")

# %% [markdown]
# The paper reports that the Gaussian chain went wrong here too. Ours does not, from the paper's
# start: that start is 0.3 s off, and the pulse is about a second long, so there is no cycle to
# skip. The authors' proposal is unknown, and may be the difference.
#
# ## The same data through `invert`
#
# `invert` takes no start and no proposal. It searches the prior, and then sets the posterior's
# width from the residuals; [notebook 6](06_error_bars.ipynb) explains how.

# %%
calibrated = [w2lib.invert(problem, kind(), seed) for kind in (w2lib.Wasserstein, w2lib.Gaussian)]
report.figure("invert", plot.histograms(calibrated, problem.truth))
report.figure("waveforms", calibrated[0].plot_waveforms(time_label="time (s)"))

# %% [markdown]
# Side by side, here is each method's error (its mean less the truth) and the error it claims (sd).
# One data set can miss by a few sd by chance; [the validation](../docs/validation.md) counts how
# often.

# %%
fits = {f"{name}, Algorithm 1": fit for name, fit in published.items()}
fits |= {f"{name}, invert": fit for name, fit in zip(likelihoods, calibrated, strict=True)}
summary = pd.concat({name: fit.summary() for name, fit in fits.items()})
summary.insert(0, "error", summary["mean"] - np.tile(problem.truth, len(fits)))
report.table("summary", summary[["error", "sd", "ess_bulk", "r_hat"]])

# %%
ratio = summary["sd"]["Wasserstein, Algorithm 1"] / summary["sd"]["Wasserstein, invert"]
Text(
    f"The published Wasserstein posterior is {ratio.min():.0f} to {ratio.max():.0f} times as wide "
    "as the calibrated one. In notebook 2 it was too narrow. Both have one cause: its width does "
    "not come from the noise."
)

# %% [markdown]
# ## What we found

# %%
worst = (summary["error"] / summary["sd"]).abs().groupby(level=0).max()
w, g = worst["Wasserstein, Algorithm 1"], worst["Gaussian, Algorithm 1"]
report.claims(
    ("2D source: the Wasserstein chain finds the source", f"largest error {w:.1f} sd", w < 3),
    ("The Gaussian chain converges wrongly here too", f"largest error {g:.1f} sd", g > 3),
)

# %% [markdown]
# **Try it.** Set `start = [-2200, 1.5, 6, 9600]`, a short pulse at the wrong time. Can you make
# the Gaussian chain fail anywhere inside this prior?
