"""An inverse problem: a forward model, data and priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from w2lib._checks import real_array, time_axis
from w2lib._types import Array, Forward
from w2lib.priors import Priors


class Problem:
    """What is to be inverted.

    Parameters
    ----------
    forward : callable
        Maps a 1-D array of parameters, in the order of `priors`, to an array shaped like
        `observed`. It must give the same answer every time.
    observed : array_like
        The data, usually (traces, samples). Time is the last axis.
    times : array_like
        Increasing sample times.
    priors : dict
        For each parameter's name, (low, high) or a frozen scipy.stats distribution.
    truth : array_like or dict, optional
        The parameters behind synthetic data. Only plots and studies look at it.
    """

    def __init__(
        self,
        forward: Forward,
        observed: ArrayLike,
        times: ArrayLike,
        priors: Mapping[str, Any],
        truth: ArrayLike | Mapping[str, float] | None = None,
    ) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be callable, not {type(forward).__name__}")
        self.forward = forward
        self.observed = real_array("observed", observed).copy()
        if self.observed.ndim == 0 or self.observed.size == 0:
            raise ValueError(f"observed must hold traces; got shape {self.observed.shape}")
        self.times = time_axis("times", times, self.observed.shape[-1]).copy()
        self.prior = Priors(priors)
        self.truth = None if truth is None else self.vector("truth", truth)

    @property
    def priors(self) -> dict[str, Any]:
        """Each parameter's prior, by name."""
        return dict(self.prior.given)

    @property
    def names(self) -> list[str]:
        """The parameters' names, in the order that `forward` takes them."""
        return list(self.prior.names)

    @property
    def traces(self) -> Array:
        """The observed data as (traces, samples)."""
        return self.observed.reshape(-1, self.times.size)

    def vector(self, name: str, values: ArrayLike | Mapping[str, float]) -> Array:
        """One value per parameter, from a sequence or a dict."""
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise ValueError(f"{name} has the keys {list(values)}; expected {self.names}")
            values = [values[key] for key in self.names]
        theta = np.atleast_1d(real_array(name, values)).copy()
        if theta.shape != (len(self.names),):
            raise ValueError(
                f"{name} has shape {theta.shape}; give one value each for {self.names}"
            )
        return theta

    def label(self, theta: Array) -> str:
        """`theta` in words, for a message."""
        pairs = zip(self.names, theta, strict=True)
        return "θ = (" + ", ".join(f"{name}={value:.9g}" for name, value in pairs) + ")"

    def simulate(self, theta: Array) -> Array:
        """`forward(theta)`, checked, as (traces, samples). It may be the model's own buffer."""
        try:
            output = self.forward(np.array(theta, float))
        except Exception as error:
            error.add_note(f"The forward model raised this at {self.label(theta)}.")
            raise
        try:
            simulated = real_array("the forward model's output", output, keep_single=True)
        except (TypeError, ValueError) as error:
            raise type(error)(f"at {self.label(theta)}, {error}") from None
        if simulated.shape != self.observed.shape:
            raise ValueError(
                f"at {self.label(theta)}, the forward model returned shape "
                f"{simulated.shape}, but observed has shape {self.observed.shape}"
            )
        return simulated.reshape(-1, self.times.size)

    def __repr__(self) -> str:
        return f"<Problem: {', '.join(self.names)} from data of shape {self.observed.shape}>"
