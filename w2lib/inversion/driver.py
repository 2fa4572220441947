"""`invert`, and the order of its stages."""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from w2lib._checks import whole_number
from w2lib._progress import progress_bar
from w2lib._types import Array
from w2lib.diagnostics import ConvergenceWarning, mixing_problems
from w2lib.fit import Fit, draw_groups
from w2lib.inversion import verdict
from w2lib.inversion.calibration import calibrate
from w2lib.inversion.chains import BLOCK, EXTRAS, Stepper
from w2lib.inversion.learned import Learned
from w2lib.inversion.search import Search, rank_starts, scouting_points
from w2lib.inversion.surrogate import Surrogate
from w2lib.likelihoods import Likelihood, Wasserstein, check_arguments
from w2lib.netcdf import Group, Record
from w2lib.normalization import Normalization
from w2lib.parallel import Workers
from w2lib.problem import Problem
from w2lib.store import Store

_SHIFT = 10.0
"""The default c of linear scaling, in units of the data's peak. So large a shift floors no sample,
keeps d_W smooth, and loses the least of the amplitude to the normalization."""

_SEARCH_ROUNDS, _LEARNING_WARM_UPS, _GOOD_ACCEPTANCE = 3, (150, 300, 600, 1000), 0.8


def invert(
    problem: Problem,
    likelihood: Likelihood = Wasserstein(),  # noqa: B008 (it is immutable)
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    *,
    starts: int | None = None,
    chains: int = 4,
    draws: int = 600,
    max_draws: int | None = None,
    progress: bool = True,
) -> Fit:
    """Find the best basin of the prior, and sample a posterior calibrated on the residuals.

    If the result should not be trusted, `fit.converged` is false and a `ConvergenceWarning` says
    why. The forward model is called only inside the prior, and must be piecewise smooth.

    Parameters
    ----------
    problem : Problem
    likelihood : Wasserstein or Gaussian
        The misfit of the posterior. The search always uses d_W. `Gaussian()` is the more precise.
        Here linear scaling defaults to c = 10 max |observed|, and `count` and `rate_prior` play no
        part, since the residuals set the width.
    seed : int
    store : path, optional
        A NetCDF checkpoint to resume from and write to. The draws do not depend on it.
    executor : concurrent.futures.Executor, distributed.Client or "serial", optional
        Where searches and chains run. By default, local processes if the model is slow enough for
        them to pay. The draws do not depend on it.
    starts : int, optional
        Searches per round: by default 12, or 6 for more than three parameters. Up to three rounds
        run, until two searches agree on the best fit.
    chains, draws : int
        The number of chains, and the least number of draws in each.
    max_draws : int, optional
        Chains grow until they have mixed or have this many draws each; by default 16 × `draws`.
    progress : bool
        Show progress bars.
    """
    check_arguments(problem, likelihood)
    size, draws = len(problem.names), whole_number("draws", draws, 8)
    if problem.observed.size <= size:
        raise ValueError(
            f"{problem.observed.size} samples leave no residuals for {size} parameters"
        )
    if not problem.observed.any():
        raise ValueError("observed is zero everywhere, so its traces have no mass")
    settings = {
        "method": "invert",
        "likelihood": likelihood.describe(),
        "seed": whole_number("seed", seed, 0),
        "starts": whole_number("starts", (12 if size <= 3 else 6) if starts is None else starts, 2),
        "chains": whole_number("chains", chains, 2),
        "draws": draws,
        "max_draws": whole_number(
            "max_draws", 16 * draws if max_draws is None else max_draws, draws
        ),
    }
    checkpoints = Store(store, problem, settings)
    with Workers(executor) as workers:
        run = _Run(problem, likelihood, checkpoints, workers, progress)
        record = checkpoints.resume()
        if record is not None:
            run.restore(record)
        if record is None or "posterior" not in record.groups:
            with checkpoints.writing(run.record) as run.checkpoint:
                run.finish()
            record = run.record()
    fit = Fit(record, problem)
    if not fit.converged:
        message = "Do not trust this posterior: " + "; ".join(fit.reasons) + "."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return fit


class _Run:
    """One inversion. All decisions follow from `ends` and `history`, the checkpoint."""

    def __init__(
        self, problem: Problem, likelihood: Likelihood, store: Store, workers: Workers, show: bool
    ) -> None:
        # The truth stays behind: no stage can see it.
        self.problem = Problem(problem.forward, problem.observed, problem.times, problem.priors)
        self.store, self.settings, self.workers, self.show = store, store.settings, workers, show
        transport = likelihood if isinstance(likelihood, Wasserstein) else Wasserstein()
        c = transport.c
        if c is None and transport.normalization == "linear":
            c = _SHIFT * float(np.abs(problem.observed).max())
        scaling = Normalization.fitted(transport.normalization, c, problem.traces)
        self.search = Search(self.problem, scaling)
        self.sampled_scaling = scaling if transport is likelihood else None

        self.size = len(problem.names)
        self.starts = np.empty((0, self.size))
        self.ends = np.empty((0, self.size + 2))
        self.probes = np.empty((0, self.size + 1))
        self.history = np.empty((self.settings["chains"], 0, self.size + len(EXTRAS)))
        self.result: tuple[dict[str, Any], dict[str, Group]] = {}, {}
        self.checkpoint: Callable[[], None] = lambda: None
        self.seconds_per_solve = 0.0

    def record(self) -> Record:
        """The run so far, as a checkpoint or a result."""
        dims = ("chain", "iteration")
        history: Group = {"theta": ((*dims, "parameter"), self.history[..., : self.size])}
        history |= {key: (dims, self.history[..., self.size + k]) for k, key in enumerate(EXTRAS)}
        search: Group = {
            "starts": (("start", "parameter"), self.starts),
            "ends": (("start", "end_column"), self.ends),
            "probes": (("probe", "probe_column"), self.probes),
        }
        report, groups = self.result
        return self.store.record(report, groups | {"history": history, "search": search})

    def restore(self, record: Record) -> None:
        """Take over a checkpoint, once its misfits are confirmed."""
        self.starts, self.ends, self.probes = (
            record.array("search", key) for key in ("starts", "ends", "probes")
        )
        columns = [record.array("history", key) for key in ("theta", *EXTRAS)]
        self.history = np.concatenate([np.atleast_3d(column) for column in columns], axis=2)
        known = np.vstack([self.probes, self.ends[np.isfinite(self.ends[:, -1]), :-1]])
        self.store.verify(known[:, :-1], known[:, -1], self.search.squares)

    def finish(self) -> None:
        """Run whatever stages remain."""
        problem, settings = self.problem, self.settings
        rng = np.random.default_rng([0, 3, settings["seed"]])
        levels, points = scouting_points(problem, 10 * settings["starts"], rng)
        self._choose_workers(points[:4])
        ends, confirmed = self._search(levels, points)

        likelihood, linear, noise = calibrate(problem, ends[0, :-2], self.sampled_scaling)
        best = np.array(problem.simulate(linear.theta), float)
        modes = verdict.distinct_modes(problem, ends, best, linear, noise)
        confirmed |= noise.order == 0  # white residuals leave nothing for a better mode to explain
        surrogate = Surrogate(linear, problem.prior)
        warm_up, kept, mixing = self._sample(likelihood, surrogate)

        states = kept[..., : self.size]
        reasons = verdict.fit_problems(problem, best, noise)
        reasons += verdict.mode_problems(problem, modes, confirmed, surrogate, states) + mixing
        fixed = len(self.probes) + len(points) + 2 * self.size + 1 + len(modes)
        report = {
            "reasons": reasons,
            "modes": [mode.row() for mode in modes],
            "acceptance": float(kept[..., -2].mean()),
            "forward_solves": int(fixed + ends[:, -1].sum() + self.history[..., -1].sum()),
            "warm_up": warm_up,
            "noise_order": noise.order,
            "degrees_of_freedom": linear.dof,
            "c": self.search.scaling.c,
        }
        log_posterior = kept[..., self.size] + problem.prior.log_density(states)
        self.result = report, draw_groups(problem.names, states, lp=log_posterior)

    def _choose_workers(self, points: Array) -> None:
        """Time a few solves. They also test the workers, and later verify the store."""
        seconds, known = [], []
        for theta in points:
            began = time.perf_counter()
            known.append((theta, self.search.squares(theta)))
            seconds.append(time.perf_counter() - began)
        self.probes = np.array([[*theta, squares] for theta, squares in known])
        self.seconds_per_solve, settings = min(seconds), self.settings
        solves = settings["chains"] * settings["draws"] + 30 * settings["starts"] * self.size
        tasks = max(settings["starts"], settings["chains"])
        self.workers.go_local(solves * self.seconds_per_solve, tasks, self.search.squares, known)

    def _search(self, levels: Array, points: Array) -> tuple[Array, bool]:
        """The ends of the searches, best first, and whether two of them agree on the best."""
        count = self.settings["starts"]
        if not len(self.starts):
            parts = dict(self.workers.map(self.search.scout, np.array_split(points, count)))
            costs = np.concatenate([parts[i] for i in range(count)])
            starts = points[rank_starts(levels, costs)[: _SEARCH_ROUNDS * count]]
            self.starts, self.ends = starts, np.full((len(starts), self.size + 2), np.nan)
        for total in range(count, len(self.starts) + 1, count):
            todo = np.flatnonzero(np.isnan(self.ends[:total, -1]))
            tasks = [(self.starts[i], i % 2 == 1) for i in todo]
            with progress_bar("Searching", total, self.show, total - len(todo)) as bar:
                for i, end in self.workers.map(self.search, tasks):
                    self.ends[todo[i]] = end
                    self.checkpoint()
                    bar.update()
            if confirmed := verdict.confirmations(self.problem, self.ends[:total]) > 1:
                break
        return verdict.ranked(self.problem, self.ends[:total]), confirmed

    def _sample(
        self, likelihood: Callable[[Array], float], surrogate: Surrogate
    ) -> tuple[int, Array, list[str]]:
        """The length of the warm-up, the states after it, and why they have not mixed, if so."""
        settings = self.settings
        stepper, warm_up = Stepper(likelihood, surrogate, settings["seed"]), BLOCK
        self._extend(stepper, warm_up)
        if self.history[:, :warm_up, -2].mean() < _GOOD_ACCEPTANCE:
            for length in (*_LEARNING_WARM_UPS, warm_up):
                archive = self.history[:, warm_up // 3 : warm_up, : self.size]
                learned = Learned(archive.reshape(-1, self.size), surrogate.covariance)
                stepper = Stepper(likelihood, surrogate, settings["seed"], learned)
                warm_up = max(warm_up, length)
                self._extend(stepper, warm_up)

        draws = settings["draws"]
        while True:
            self._extend(stepper, warm_up + draws)
            kept = self.history[:, warm_up : warm_up + draws]
            reasons = mixing_problems(self.problem.names, np.moveaxis(kept, 2, 0)[: self.size])
            if not reasons or draws == settings["max_draws"]:
                return warm_up, kept, reasons
            draws = min(draws + draws // 2, settings["max_draws"])

    def _extend(self, stepper: Stepper, length: int) -> None:
        """Grow every chain to `length` steps, a few seconds' worth at a time."""
        last_block, chains = -(-length // BLOCK), len(self.history)
        seconds = 0.2 if self.workers.serial else 2.0
        stride = max(1, int(seconds / (BLOCK * (self.seconds_per_solve + 2e-5))))
        with progress_bar("Sampling", last_block * BLOCK, self.show, self.history.shape[1]) as bar:
            for first in range(self.history.shape[1] // BLOCK, last_block, stride):
                blocks = range(first, min(first + stride, last_block))
                tasks = [(k, blocks, self.history[k, -1] if first else None) for k in range(chains)]
                parts = dict(self.workers.map(stepper, tasks))
                self.history = np.hstack([self.history, [parts[k] for k in range(chains)]])
                self.checkpoint()
                bar.update(len(blocks) * BLOCK)
