"""Repeat an inversion over many synthetic data sets, and score its error bars."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from w2lib._progress import progress_bar
from w2lib._types import Array
from w2lib.diagnostics import ConvergenceWarning
from w2lib.fit import Fit
from w2lib.parallel import Workers
from w2lib.problem import Problem
from w2lib.quadrature import Marginal

__all__ = ["basin_width", "local_minima", "replicate", "score"]

Method = Callable[[Problem, int], Fit | dict[str, Marginal]]


def _describe(result: Fit | dict[str, Marginal], names: list[str], truth: Array) -> pd.DataFrame:
    if isinstance(result, Fit):
        table = result.summary()[["mean", "sd", "ess_bulk", "r_hat"]]
        ranks = [(result.draws[name] < x).mean() for name, x in zip(names, truth, strict=True)]
        solves = result.report["forward_solves"]
        return table.assign(rank=ranks, converged=result.converged, forward_solves=solves)
    marginals = [result[name] for name in names]
    rows = [(m.mean, m.sd, float(m.cdf(x))) for m, x in zip(marginals, truth, strict=True)]
    return pd.DataFrame(rows, names, ["mean", "sd", "rank"]).assign(converged=True)


def _one_replicate(
    make_problem: Callable[[int], Problem], methods: Mapping[str, Method], seed: int
) -> pd.DataFrame:
    problem, tables = make_problem(seed), []
    if problem.truth is None:
        raise ValueError("make_problem must return a Problem with a truth to score against")
    for label, method in methods.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the table records it
            table = _describe(method(problem, seed), problem.names, problem.truth)
        tables.append(table.assign(seed=seed, method=label, truth=problem.truth))
    return pd.concat(tables).rename_axis("parameter").reset_index()


def replicate(
    make_problem: Callable[[int], Problem],
    methods: Mapping[str, Method],
    seeds: Iterable[int],
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Apply every method to the problem made from every seed.

    Parameters
    ----------
    make_problem : callable
        seed -> a Problem with a truth, such as `examples.amplitude_1d`.
    methods : dict
        For each label, a callable (problem, seed) -> a Fit, or the result of `exact_posterior`.
    seeds : iterable of int
    executor : optional
        As for `invert`. The table does not depend on it.

    Returns
    -------
    DataFrame
        A row per seed, method and parameter: truth, mean, sd, converged, and rank, the posterior
        probability below the truth. Fits add ess_bulk, r_hat and forward_solves.
    """
    todo, task = list(seeds), partial(_one_replicate, make_problem, dict(methods))
    if not todo or not methods:
        raise ValueError("seeds and methods must each have at least one entry")
    tables = []
    with Workers(executor) as workers, progress_bar("Replicates", len(todo), progress) as bar:
        if executor is None:  # the first replicate shows whether processes would pay
            began = time.perf_counter()
            tables.append(task(todo.pop(0)))
            workers.go_local((time.perf_counter() - began) * len(todo), len(todo), task)
            bar.update()
        finished = {}
        for i, table in workers.map(task, todo):
            finished[i] = table
            bar.update()
    table = pd.concat([*tables, *(finished[i] for i in range(len(todo)))], ignore_index=True)
    first = ["seed", "method", "parameter", "truth"]
    return table[[*first, *table.columns.drop(first)]]


def score(
    table: pd.DataFrame, by: Sequence[str] = ("method", "parameter"), level: float = 0.9
) -> pd.DataFrame:
    """Bias, RMSE, mean posterior sd, and how often the central `level` interval held the truth.

    "coverage_se" is the binomial standard error that an honest method would have. Fits that did not
    converge are scored like the others.
    """
    error = table["mean"] - table["truth"]
    held = (table["rank"] - 0.5).abs() <= level / 2
    groups = table.assign(error=error, squared=error**2, held=held).groupby(list(by), sort=False)
    columns = {
        "bias": groups["error"].mean(),
        "rmse": groups["squared"].mean() ** 0.5,
        "sd": groups["sd"].mean(),
        "coverage": groups["held"].mean(),
        "coverage_se": (level * (1 - level) / groups.size()) ** 0.5,
    }
    return pd.DataFrame(columns)


def local_minima(values: Array, depth: float = 1e-3) -> Array:
    """Indices of the inner minima of a curve that are deeper than `depth` times its range."""
    from scipy.signal import find_peaks

    return find_peaks(-np.asarray(values), prominence=depth * np.ptp(values))[0]


def basin_width(x: Array, values: Array, depth: float = 1e-3) -> float:
    """The length of the stretch of evenly spaced `x` that leads downhill to the lowest value.

    On each side it ends where the curve fails to climb by `depth` times its range within the next
    twentieth of `x`. So level ground ends it, and fine ripples do not.
    """
    values, best, ends = np.asarray(values), int(np.argmin(values)), []
    ahead = max(1, len(values) // 20)
    for side in (np.arange(best, -1, -1), np.arange(best, len(values))):
        crest = np.maximum.accumulate(values[side])
        stalls = np.flatnonzero(crest[ahead:] - crest[:-ahead] <= depth * np.ptp(values))
        ends.append(x[side[stalls[0] if stalls.size else crest.argmax()]])
    return float(ends[1] - ends[0])
