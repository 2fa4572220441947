import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest

import w2lib
from w2lib import parallel, studies


def run(problem, executor):
    return w2lib.invert(problem, executor=executor, starts=4, draws=200)


def study(executor):
    methods = {"invert": lambda problem, seed: w2lib.invert(problem, seed=seed, draws=200)}
    return studies.replicate(w2lib.examples.amplitude_1d, methods, range(3), executor)


def test_threads_give_the_serial_draws(phase, same_draws):
    with ThreadPoolExecutor(3) as pool:
        same_draws(run(phase, pool), run(phase, "serial"))


def test_something_else_is_not_an_executor(phase):
    with pytest.raises(TypeError, match="executor must be"):
        run(phase, 4)


def test_a_model_that_cannot_travel_stays_here_or_is_named(phase, vary, same_draws, monkeypatch):
    lock = threading.Lock()
    problem = vary(phase, forward=lambda theta: lock and phase.forward(theta))
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 0)
    same_draws(run(problem, None), run(phase, "serial"))
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="cannot be sent"):
        run(problem, pool)


@pytest.mark.slow
def test_processes_give_the_serial_draws_for_a_closure(phase, vary, same_draws):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        same_draws(run(vary(phase, forward=lambda x: phase.forward(x)), pool), run(phase, "serial"))
        pd.testing.assert_frame_equal(study(pool), study("serial"), check_exact=True)


@pytest.mark.slow
def test_a_model_that_differs_in_another_process_stays_here(phase, vary, same_draws, monkeypatch):
    home = os.getpid()
    problem = vary(phase, forward=lambda x: phase.forward(x) + (os.getpid() != home))
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 0)
    same_draws(run(problem, None), run(phase, "serial"))


NOTEBOOK_LIKE = """
import os, pathlib, sys, numba, numpy as np, w2lib

@numba.njit(parallel=True)
def model(a, t):
    out = np.empty(t.size)
    for i in numba.prange(t.size):
        out[i] = a * np.exp(-50 * (t[i] - 0.5) ** 2)
    return out

t, folder = np.linspace(0, 1, 50), pathlib.Path(sys.argv[1])
def forward(theta):
    (folder / str(os.getpid())).touch()
    return model(theta[0], t)

observed = forward([2.0]) + np.random.default_rng(0).normal(0, 0.1, 50)
p = w2lib.Problem(forward, observed, t, {"a": (1, 3)})
w2lib.parallel.WORTH_SECONDS = 0
here, there = (w2lib.invert(p, executor=e, draws=200).draws["a"] for e in ("serial", None))
assert np.array_equal(here, there)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_local_processes_start_after_numbas_threads(tmp_path):
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    command = [sys.executable, "-c", NOTEBOOK_LIKE, tmp_path]
    subprocess.run(command, env=environment, check=True, timeout=300)
    assert len(list(tmp_path.iterdir())) > 1


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_draws_though_a_worker_dies(
    phase, vary, same_draws, tmp_path
):
    from distributed import Client, LocalCluster, get_worker

    home, marker = os.getpid(), tmp_path / "killed"

    def fragile(theta):
        if os.getpid() != home:
            worker = get_worker()
            worker.calls = getattr(worker, "calls", 0) + 1
            if worker.calls == 300 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), 9)
        return phase.forward(theta)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        same_draws(run(vary(phase, forward=fragile), client), run(phase, "serial"))
        assert marker.exists()
        pd.testing.assert_frame_equal(study(client), study("serial"), check_exact=True)
