# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. Ten wave speeds in a box
#
# **Can a Wasserstein chain find ten unknown speeds from a uniform first guess, and what does it
# cost?** This is section 5.3 of Motamed and Appelö (2019), and the only example where the unknowns
# are in the medium, so that every iteration needs a full solve.

# %% tags=["parameters"]
readings = ["speed", "squared_speed"]  # what θ stands for; `invert` runs on the first
seed = 0  # of the noise and of the chains
c = None  # Algorithm 1's shift; None is 1.1 |min g|
iterations = None  # None keeps the paper's 80,000
burn_in = None  # None keeps the paper's 65,000
fresh = False  # recompute the archived chains, and then replace them
archive = "../data"  # where the chains are kept
output = ".."  # figures/ and data/results/ are written below this folder

# %%
from pathlib import Path

import numpy as np
import pandas as pd

import w2lib
from w2lib import examples, plot
from w2lib.report import Report, Text

report = Report(output, "05")

# %% [markdown]
# ## The set-up, and three gaps in it
#
# Five sources fire in turn inside a box whose walls are held at $u = 0$. As printed, the example
# cannot be run, so we had to make choices.
#
# - **The step is unstable.** The paper calls θ the speed, but its $\Delta t$ exceeds the stability
#   limit for speeds above 2.83. Either the solver takes three steps per sample, or θ is the
#   *squared* speed, for which the printed step is stable. We show both readings.
# - **The receivers lie on the walls**, where $u$ is zero. We record the inward normal derivative.
# - **The blocks are numbered only in a figure.** We go column by column from the left, top first.

# %%
problems = {reading: examples.material_2d(seed, reading=reading) for reading in readings}
problem = problems[readings[0]]
solver, cells, truth = problem.forward.solver, problem.forward.cells, problem.truth
sources = [source.position for source in solver.sources]
report.figure("setup", plot.acquisition(solver.grid, cells(truth), "θ", sources, solver.receivers))

# %% [markdown]
# Here is the middle shot. Receivers 0 to 100 lie along the top, and then come the left and the
# right wall. Nothing leaves the box, so the late record is a tangle of echoes, and a small error in
# a speed shifts it by whole cycles.

# %%
shots = {f"θ as {reading}": np.split(p.observed, 5)[2] for reading, p in problems.items()}
report.figure("data", plot.gather(problem.times, shots))

# %% [markdown]
# ## Algorithm 1, from the archive
#
# These chains take too long to run each time, so finished ones are kept in `data/`. With `store=`,
# the sampler does not take a file on trust. It checks the settings and the data, and recomputes the
# misfit at several stored states. Other parameters give another file name, and so a new chain
# beside the archived ones. The proposal adapts during burn-in, as in [notebook
# 4](04_source_2d.ipynb).

# %%
settings = examples.paper_settings("material_2d", iterations=iterations, burn_in=burn_in)
changes = {"seed": seed or None, "c": c, "iterations": iterations, "burn_in": burn_in}
suffix = "".join(f"_{name}={value}" for name, value in changes.items() if value is not None)


def run(reading, store):
    return w2lib.metropolis_within_gibbs(
        problems[reading], w2lib.Wasserstein(c), **settings, seed=seed, store=store
    )


# %%
fits = {}
for reading in readings:
    store = Path(archive) / f"material_{reading}{suffix}.nc"
    if fresh or not store.exists():
        run(reading, partial := store.with_suffix(".new.nc"))
        partial.replace(store)
    fits[reading] = run(reading, store)
    floored = fits[reading].report["floored_share"]
    print(f"Reusing the finished chain in {store.name}, verified against this model and data.")
    print(f"  States after burn-in with a simulated sample below -c: {floored:.1%}")

# %% [markdown]
# Before any histogram, look at the whole history of each chain. Every line is one block's θ less
# its true value, so a chain that has found the truth shows all ten lines at zero.

# %%
labelled = {f"θ as {reading}": fit for reading, fit in fits.items()}
report.figure("chains", plot.errors(labelled, truth))

# %% [markdown]
# With the default parameters, the two readings part ways. With θ as the squared speed the chain
# arrives within a few thousand iterations. With θ as the speed it sticks: the bottom row of blocks
# is wrong, `theta_4` sits near 1 instead of 2.5, and 80,000 iterations do not free it. This misfit
# has false basins, and this chain fell into one.
#
# Now the paper's ten histograms, for each reading in turn. The dashed lines are the truth.

# %%
for reading, fit in fits.items():
    report.figure(f"histograms_{reading}", plot.histograms({f"θ as {reading}": fit}, truth))

# %% [markdown]
# ## The same problem through `invert`
#
# `invert` has no first guess. Half of its searches begin with only the first eighth of the record,
# where wrong speeds have had little time to shift the waves, and then let the record grow. It lists
# every basin that it met; the first row is the one it sampled.

# %%
found = w2lib.invert(problem, seed=seed)
report.table("modes", found.modes)

# %%
report.figure("invert", plot.histograms([found], truth))
summary = found.summary().assign(truth=truth, error=lambda table: table["mean"] - truth)
report.table("invert", summary[["truth", "error", "sd", "ess_bulk", "r_hat"]])

# %% [markdown]
# ## Maps
#
# The truth, the posterior mean and the posterior sd of each run. Note the scales of the sd.

# %%
runs = {f"Algorithm 1, θ as {reading}": fit for reading, fit in fits.items()}
runs[f"invert, θ as {readings[0]}"] = found
summaries = {name: fit.summary() for name, fit in runs.items()}
fields = {name: (cells(s["mean"]), cells(s["sd"])) for name, s in summaries.items()}
report.figure("maps", plot.maps(solver.grid, cells(truth), fields))

# %% [markdown]
# ## What we found

# %%
rows = {
    name: {
        "largest error": (s["mean"] - truth).abs().max(),
        "in sd": ((s["mean"] - truth) / s["sd"]).abs().max(),
        "largest sd": s["sd"].max(),
        "ess_bulk": s["ess_bulk"].min(),
        "r_hat": s["r_hat"].max(),
        "forward solves": runs[name].report["forward_solves"],
    }
    for name, s in summaries.items()
}
outcome = pd.DataFrame.from_dict(rows, orient="index")
report.table("outcome", outcome)

# %%
cost = outcome["forward solves"].iloc[0] / found.report["forward_solves"]
Text(
    f"Each entry is the worst of the ten. `invert` took {cost:.0f} times fewer forward "
    f"solves than Algorithm 1, search included, and {'has' if found.converged else 'has not'} "
    "converged."
)

# %%
courant = np.sqrt(2) * truth.max() * (problem.times[1] - problem.times[0]) / solver.grid.dx
chains = outcome.iloc[:-1]
report.claims(
    (
        "2D material: the scheme runs with the printed Δt and θ as the speed",
        f"the step is {courant:.2f} times the stability limit at the true speeds",
        courant < 1,
    ),
    (
        "The chain recovers all ten blocks",
        "; ".join(
            f"θ as {reading}: errors up to {row['largest error']:.2f}, or {row['in sd']:.1f} sd"
            for reading, (_, row) in zip(readings, chains.iterrows(), strict=True)
        ),
        list(chains["in sd"] < 3),
    ),
)

# %% [markdown]
# **Try it.** Set `iterations = 6000`, `burn_in = 4000` and another `seed`: does Algorithm 1 always
# arrive? Or pass `w2lib.Gaussian()` to `invert`, and see how far the sd falls.
