"""Effective draws per second of `invert` beside emcee, on one thread and the same posterior."""

import time
from collections.abc import Callable

import emcee
import numpy as np
import pandas as pd

import w2lib
from w2lib import _threads, examples
from w2lib._types import Array
from w2lib.diagnostics import ess_and_rhat
from w2lib.inversion.calibration import calibrate
from w2lib.normalization import Normalization

_MOVES = {
    "stretch (its default)": emcee.moves.StretchMove,
    "differential evolution": emcee.moves.DEMove,
    "kernel density": emcee.moves.KDEMove,
}


def _emcee(
    target: Callable[[Array], float], walkers: Array, move: str, solves: int
) -> tuple[Array, float]:
    """Draws (parameter, walker, step) after a short warm-up, and the seconds taken."""
    sampler = emcee.EnsembleSampler(*walkers.shape, target, moves=_MOVES[move]())
    sampler.random_state = np.random.RandomState(0).get_state()
    steps, began = solves // len(walkers), time.perf_counter()
    sampler.run_mcmc(walkers, steps)
    return sampler.get_chain(discard=steps // 10).T, time.perf_counter() - began


def _example(name: str, solves: int, rounds: int) -> list[dict[str, str]]:
    problem = getattr(examples, name)()
    fit = w2lib.invert(problem, executor="serial", draws=200)  # compiles, and finds the basin
    best = fit.modes.iloc[0, : len(problem.names)].to_numpy(float)
    likelihood, *_ = calibrate(problem, best, Normalization("linear", fit.report["c"]))
    low, high = problem.prior.low, problem.prior.high

    def target(theta: Array) -> float:
        return likelihood(theta) if (low <= theta).all() and (theta <= high).all() else -np.inf

    cloud = np.array([values[:, ::10].ravel() for values in fit.draws.values()]).T
    rates: dict[tuple[str, int], float] = {}
    per_solve, offsets, ours = {}, {}, 0.0
    for _ in range(rounds):
        began = time.perf_counter()
        fit = w2lib.invert(problem, executor="serial", draws=solves // 4)
        seconds, summary = time.perf_counter() - began, fit.summary()
        ours = max(ours, summary["ess_bulk"].min() / seconds)
        for key in ((move, walkers) for move in _MOVES for walkers in (16, 64)):
            draws, seconds = _emcee(target, cloud[: key[1]], key[0], solves)
            ess = ess_and_rhat(draws)[0].min()
            rates[key], per_solve[key] = max(rates.get(key, 0), ess / seconds), ess / solves
            offsets[key] = np.max(np.abs(draws.mean(axis=(1, 2)) - summary["mean"]) / summary["sd"])
    rows = []
    for move in _MOVES:
        key = max((k for k in rates if k[0] == move), key=rates.__getitem__)
        if not offsets[key] < 0.5:
            raise SystemExit(f"emcee's mean is {offsets[key]:.2f} sd from ours on {name}.")
        ratio, our_share = (
            ours / rates[key],
            summary["ess_bulk"].min() / fit.report["forward_solves"],
        )
        rows.append(
            {
                "Example": name,
                "emcee's move, walkers": f"{move}, {key[1]}",
                "ESS/s, ours": f"{ours:.0f}",
                "ESS/s, emcee": f"{rates[key]:.0f}",
                "Ratio": f"{ratio:.1f}",
                "Target": f"5: {'met' if ratio >= 5 else '**missed**'}",
                "ESS per solve, ours / emcee": f"{our_share:.2f} / {per_solve[key]:.2f}",
                "Means differ (sd)": f"{offsets[key]:.2f}",
            }
        )
    return rows


def sampling() -> pd.DataFrame:
    with _threads.single():
        return pd.DataFrame(
            _example("phase_amplitude_1d", 16_000, 3) + _example("source_2d", 6000, 1)
        )
