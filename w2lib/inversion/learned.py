"""Proposals learned from warm-up states, for posteriors that the linearized model misjudges."""

import numpy as np

from w2lib._types import Array
from w2lib.inversion.calibration import log_student

_KERNELS, _DOF = 96, 3.0


class Learned:
    """A mixture of heavy-tailed kernels along the `archive` of states, each shaped like its
    neighbourhood, so that together they follow a curved ridge.

    `fallback` is a covariance that keeps the kernels from collapsing if the chains hardly moved.
    """

    def __init__(self, archive: Array, fallback: Array) -> None:
        size = archive.shape[1]
        overall = np.atleast_2d(np.cov(archive.T)) + 1e-4 * fallback
        white = np.linalg.solve(np.linalg.cholesky(overall), (archive - archive.mean(axis=0)).T).T
        chosen, covariances = np.linspace(0, len(archive) - 1, _KERNELS).astype(int), []
        for k, centre in enumerate(white[chosen]):
            count = max(10 * size**2, len(archive) // (4, 16, 48)[k % 3])
            near = np.argsort(np.square(white - centre).sum(axis=1), kind="stable")[:count]
            covariances.append(np.cov(archive[near].T) + 1e-3 * overall)
        self.centres, self._factors = archive[chosen], np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._factors)
        self._log_volumes = np.log(np.diagonal(self._factors, axis1=1, axis2=2)).sum(axis=1)

    def _steps(self, rng: np.random.Generator, kernels: Array) -> Array:
        normal = rng.standard_normal((len(kernels), self.centres.shape[1]))
        normal *= np.sqrt(_DOF / rng.chisquare(_DOF, (len(kernels), 1)))
        return np.einsum("nab,nb->na", self._factors[kernels], normal)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent candidates from the mixture."""
        kernels = rng.integers(_KERNELS, size=count)
        return self.centres[kernels] + self._steps(rng, kernels)

    def log_density(self, theta: Array) -> Array:
        """The mixture's log density at `theta`, (..., parameters), up to a constant."""
        white = np.einsum("kab,...kb->...ka", self._inverses, theta[..., None, :] - self.centres)
        each = log_student(np.square(white).sum(axis=-1), _DOF, theta.shape[-1])
        return np.logaddexp.reduce(each - self._log_volumes, axis=-1)

    def walks(self, rng: np.random.Generator, count: int) -> Array:
        """Symmetric random-walk steps, shaped like kernels and of many lengths."""
        lengths = 10 ** rng.uniform(-0.7, 0.4, (count, 1)) / np.sqrt(self.centres.shape[1])
        return 2 * lengths * self._steps(rng, rng.integers(_KERNELS, size=count))
