import os

import numpy as np
import pytest
from hypothesis import settings

import w2lib

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


class Counted:
    """A forward model that counts its calls, and can be made to fail at one of them."""

    def __init__(self, forward, fail_at=None):
        self.forward, self.fail_at, self.calls = forward, fail_at, 0

    def __call__(self, theta):
        self.calls += 1
        if self.calls == self.fail_at:
            raise KeyboardInterrupt
        return self.forward(theta)


@pytest.fixture
def counted():
    return Counted


@pytest.fixture
def vary():
    """vary(problem, forward=...) is the problem with some of its parts replaced."""

    def build(problem, **changes):
        parts = {key: getattr(problem, key) for key in ("forward", "observed", "times", "priors")}
        return w2lib.Problem(**parts | changes)

    return build


@pytest.fixture
def same_draws():
    def check(one, other):
        assert one.names == other.names
        for name in one.names:
            np.testing.assert_array_equal(one.draws[name], other.draws[name])

    return check


@pytest.fixture
def amplitude():
    return w2lib.examples.amplitude_1d()


@pytest.fixture
def phase():
    return w2lib.examples.phase_amplitude_1d()
