import numpy as np

from w2lib.waves import dalembert


def test_a_sine_becomes_a_standing_wave():
    x, t = np.array([0.3, 1.1]), np.linspace(0, 2, 9)
    np.testing.assert_allclose(dalembert(np.sin, x, t, 3), np.outer(np.sin(x), np.cos(3 * t)))
