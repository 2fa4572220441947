import numpy as np
import pytest

from w2lib import examples
from w2lib.waves import AcousticSolver


def test_the_pulse_follows_the_papers_formula(phase):
    def h(x):
        return 4 * sum(np.exp(-100 * (x - 0.3 + d) ** 2) for d in (-0.5, 0, 0.5))

    t = 0.05 * np.arange(101)
    np.testing.assert_allclose(phase.forward([0.3, 4])[4], (h(1 - t) + h(1 + t)) / 2, atol=1e-12)


def test_a_seed_fixes_the_noise():
    first, again, other = (examples.amplitude_1d(seed).observed for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("amplitude_1d", 5000),
        ("phase_amplitude_1d", 5000),
        ("source_2d", 2000),
        ("material_2d", 5000),
    ],
)
def test_the_settings_leave_the_papers_number_of_draws(name, kept):
    settings = examples.paper_settings(name)
    assert (settings["iterations"] - settings["burn_in"]) / settings["thin"] == kept


def test_the_source_example_equals_time_stepping_across_its_prior():
    problem = examples.source_2d()
    model, prior = problem.forward, problem.prior
    assert problem.observed.shape == (180, 641)
    assert model.solver.clock.substeps == 1
    for theta in [prior.low, prior.high, *prior.quantile(np.random.default_rng(0).random((4, 4)))]:
        stepped = model.solver(model.source(theta))
        np.testing.assert_allclose(model(theta), stepped, atol=1e-6 * np.abs(stepped).max())


def test_blocks_are_numbered_by_column_with_the_top_first():
    cells = examples.material_2d(reading="squared_speed").forward.cells(np.arange(1, 11))
    assert (cells[-1, 0], cells[0, 0], cells[-1, 20], cells[0, -1]) == (1, 2, 3, 10)


def test_single_precision_is_far_below_the_material_examples_noise():
    problem = examples.material_2d()
    single = problem.forward.solver
    parts = single.grid, problem.times, single.sources, single.receivers, single.max_speed
    double = AcousticSolver(*parts, record="normal_derivative")(
        problem.forward.cells(problem.truth)
    )
    assert double.shape == (1005, 801)
    assert np.std(problem.forward(problem.truth) - double) < 1e-4 * np.std(
        problem.observed - double
    )
