"""`make validate`: how often `invert`, with its defaults, is right. Writes docs/validation.md.

Data set k and its inversion both use seed k, from 0 up. Fits that did not converge are counted
like the others.
"""

from functools import partial

import numpy as np
import pandas as pd

import w2lib
from benchmarks.harness import publish
from w2lib import examples, noise, studies

METHODS: dict[str, studies.Method] = {
    "Wasserstein": lambda problem, seed: w2lib.invert(problem, w2lib.Wasserstein(), seed),
    "Gaussian": lambda problem, seed: w2lib.invert(problem, w2lib.Gaussian(), seed),
}


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _right_basin(table: pd.DataFrame, problem: w2lib.Problem) -> pd.Series:
    """Per seed, whether every mean is within 2% of its prior's width of the truth.

    An amplitude has no false minima and a wider posterior, and is allowed 20%.
    """
    widths = table["parameter"].map(dict(zip(problem.names, problem.prior.width, strict=True)))
    allowed = widths * np.where(table["parameter"].isin(["a", "m_s"]), 0.2, 0.02)
    return ((table["mean"] - table["truth"]).abs() < allowed).groupby(table["seed"]).all()


def _cramer_rao(problem: w2lib.Problem, sd: float) -> dict[str, float]:
    steps = 1e-6 * np.eye(len(problem.names))
    jacobian = np.array(
        [
            (problem.forward(problem.truth + h) - problem.forward(problem.truth - h)).ravel()
            for h in steps
        ]
    )
    bounds = sd * 2e-6 * np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))
    return dict(zip(problem.names, bounds, strict=True))


def line(sets: int = 400) -> pd.DataFrame:
    noises = {
        "the paper's": (None, 0.85, 0.95),
        "Student t, 3": (noise.StudentT(0.1), 0.83, 0.96),
        "AR(1), 0.8": (noise.Normal(0.1, 0.8), 0.83, 0.96),
    }
    rows = []
    for example in (examples.amplitude_1d, examples.phase_amplitude_1d):
        for label, (kind, low, high) in noises.items():
            table = studies.replicate(partial(example, noise=kind), METHODS, range(sets))
            bounds = _cramer_rao(example(), 0.1)
            for (method, name), score in studies.score(table).iterrows():
                runs = table[table["method"] == method]
                white = example is examples.phase_amplitude_1d and kind is None
                verdict = _verdict(low <= score.coverage <= high)
                row = {
                    "Example": example.__name__,
                    "Noise": label,
                    "Likelihood": method,
                    "Parameter": name,
                    "Coverage (%)": f"{100 * score.coverage:.1f} ± {100 * score.coverage_se:.1f}",
                    "Target": f"{100 * low:.0f}–{100 * high:.0f}: {verdict}",
                    "RMSE": f"{score.rmse:.2g}",
                    "RMSE / Cramér–Rao": f"{score.rmse / bounds[name]:.2f}" if white else "",
                    "Right basin": f"{_right_basin(runs, example()).sum()}/{sets}",
                    "Converged": f"{runs.groupby('seed')['converged'].all().sum()}/{sets}",
                }
                rows.append(row)
    return pd.DataFrame(rows)


def _plane(name: str, sets: int) -> pd.DataFrame:
    example, rows = getattr(examples, name), []
    table = studies.replicate(example, METHODS, range(sets))
    for method, runs in table.groupby("method", sort=False):
        errors = (runs["mean"] - runs["truth"]) / runs["sd"]
        held = (runs["rank"] - 0.5).abs() <= 0.45
        binomial, spread = 0.3 / np.sqrt(len(runs)), held.groupby(runs["seed"]).mean().sem()
        row = {
            "Likelihood": method,
            "Pooled coverage (%)": f"{100 * held.mean():.1f} ± {100 * binomial:.1f}",
            "s.e. between data sets": f"{100 * spread:.1f}",
            "Within 2 s.e. of 90": _verdict(abs(held.mean() - 0.9) <= 2 * max(binomial, spread)),
            "RMS of error / sd": f"{(errors**2).mean() ** 0.5:.2f}",
            "Right basin": f"{_right_basin(runs, example()).sum()}/{sets}",
            "Converged": f"{runs.groupby('seed')['converged'].all().sum()}/{sets}",
            "Worst R-hat": f"{runs['r_hat'].max():.4f}",
            "Least ESS": f"{runs['ess_bulk'].min():.0f}",
            "Most solves": f"{runs['forward_solves'].max():,}",
        }
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    source, material = partial(_plane, "source_2d", 50), partial(_plane, "material_2d", 10)
    publish("validation.md", {"line": line, "source": source, "material": material})
