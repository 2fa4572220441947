"""Noise models. Each is a callable (clean traces, random generator) -> noisy traces."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from w2lib._checks import positive
from w2lib._types import Array

Noise = Callable[[Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Normal:
    """Additive Gaussian noise of standard deviation `sd`, AR(1) in time with `correlation`."""

    sd: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        positive("sd", self.sd, or_zero=True)
        if not -1 < self.correlation < 1:
            raise ValueError(f"correlation must lie between -1 and 1, not {self.correlation}")

    def __call__(self, clean: Array, rng: np.random.Generator) -> Array:
        noise, rho = rng.normal(0, self.sd, np.shape(clean)), self.correlation
        for i in range(1, noise.shape[-1] if rho else 0):
            noise[..., i] = rho * noise[..., i - 1] + np.sqrt(1 - rho**2) * noise[..., i]
        return clean + noise


@dataclass(frozen=True)
class StudentT:
    """Additive heavy-tailed noise of standard deviation `sd`, with `dof` degrees of freedom."""

    sd: float
    dof: float = 3.0

    def __post_init__(self) -> None:
        positive("sd", self.sd, or_zero=True)
        if not self.dof > 2:
            raise ValueError(f"dof must exceed 2 for the noise to have an sd; got {self.dof}")

    def __call__(self, clean: Array, rng: np.random.Generator) -> Array:
        scale = self.sd * np.sqrt(1 - 2 / self.dof)
        return clean + scale * rng.standard_t(self.dof, np.shape(clean))


@dataclass(frozen=True)
class GammaUniform:
    """The paper's mixed noise: a Gamma(shape, rate = shape) factor, plus Unif(±half_width)."""

    shape: float
    half_width: float

    def __post_init__(self) -> None:
        positive("shape", self.shape)
        positive("half_width", self.half_width, or_zero=True)

    def __call__(self, clean: Array, rng: np.random.Generator) -> Array:
        factor = rng.gamma(self.shape, 1 / self.shape, np.shape(clean))
        return factor * clean + rng.uniform(-self.half_width, self.half_width, np.shape(clean))
