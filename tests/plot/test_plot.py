import matplotlib.pyplot as plt
import numpy as np
import pytest

import w2lib


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_fit_plots_its_own_numbers_under_the_users_names(phase, vary, tmp_path):
    problem = vary(phase, priors={"$x_{0$": (-3, 3), "_a": (2, 8)})
    fit, before = w2lib.invert(problem, draws=200), dict(plt.rcParams)
    traces, pairs, waveforms = fit.plot_traces(), fit.plot_pairs(), fit.plot_waveforms()
    np.testing.assert_array_equal(traces.axes[3].lines[2].get_ydata(), fit.history["_a"][2])
    np.testing.assert_array_equal(pairs.axes[2].lines[0].get_ydata(), fit.draws["_a"].ravel())
    observed, predicted = (line.get_ydata() for line in waveforms.axes[3].lines)
    np.testing.assert_array_equal(observed, phase.observed[3])
    assert np.std(observed - predicted) < 0.15
    pairs.savefig(tmp_path / "pairs.png")  # fails if the name is read as mathematics
    assert dict(plt.rcParams) == before


def test_a_loaded_fit_asks_for_its_problem(amplitude, tmp_path):
    w2lib.invert(amplitude, draws=200).save(tmp_path / "fit.nc")
    fit = w2lib.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="plot_waveforms.problem"):
        fit.plot_waveforms()
    assert len(fit.plot_waveforms(amplitude, which=[0, 3]).axes) == 2
    assert len(fit.plot_pairs().axes) == 1
