"""How much a weighted sum of the noise varies, judged from the residuals alone.

An autoregression removes the residuals' correlation in time. What is left, the innovations, may
have any distribution and a different size at every sample. Flipping their signs at random and
restoring the correlation would give new noise like the old (a sieve wild bootstrap); for a weighted
sum, the covariance over all such flips has a closed form, which is computed here.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from w2lib._types import Array
from w2lib.kernels.linear import gram

_MAX_ORDER, _PATIENCE = 40, 6


@dataclass(frozen=True)
class _Autoregression:
    """Prediction-error filters of each order up to the chosen one, and how well they are known."""

    filters: list[Array]
    variances: Array
    score: float

    @classmethod
    def fit(cls, residuals: Array) -> "_Autoregression":
        """Burg's method on traces pooled together.

        The order maximizes Σ(z² - 3), with z each reflection coefficient over its standard error.
        Those errors are taken from the data, since loud samples would otherwise pass for
        correlation.
        """
        forward = backward = residuals
        filters, variances, scores = [np.ones(1)], [], [0.0]
        for order in range(1, min(_MAX_ORDER, residuals.shape[1] // 5) + 1):
            forward, backward = forward[:, 1:], backward[:, :-1]
            products, energies = forward * backward, (forward**2 + backward**2) / 2
            energy = energies.sum()
            if energy <= 1e-14 * residuals.size or order - np.argmax(scores) > _PATIENCE:
                break
            k = products.sum() / energy
            variances.append(np.square(products - k * energies).sum() / energy**2)
            scores.append(scores[-1] + products.sum() ** 2 / (np.square(products).sum() or 1) - 3)
            forward, backward = forward - k * backward, backward - k * forward
            padded = np.append(filters[-1], 0)
            filters.append(padded - k * padded[::-1])
        order = int(np.argmax(scores))
        return cls(filters[: order + 1], np.array(variances[:order]), scores[order])

    def whiten(self, residuals: Array) -> Array:
        """The innovations T e. The first samples have fewer predecessors, and shorter filters."""
        bands, innovations = self._bands(residuals.shape[1]), residuals.copy()
        for lag in range(1, len(bands)):
            innovations[:, lag:] += bands[lag, :-lag] * residuals[:, :-lag]
        return innovations

    def _bands(self, samples: int) -> Array:
        """The lower triangular T in LAPACK's band storage."""
        bands = np.repeat(self.filters[-1][:, None], samples, axis=1)
        for row, coefficients in enumerate(self.filters[:-1]):
            lags = np.arange(row + 1)
            bands[lags, row - lags] = coefficients
        return bands

    def carry_back(self, weights: Array) -> Array:
        """T⁻ᵀ w: the weights on the innovations that equal `weights` on the noise."""
        if len(self.filters) == 1:
            return weights
        columns = weights.reshape(-1, weights.shape[-1]).T
        solved, _ = lapack.dtbtrs(self._bands(len(columns)), columns, uplo="L", trans="T", diag="U")
        return solved.T.reshape(weights.shape)

    def doubt(self, carried: Array, terms: Array, innovations: Array) -> float:
        """The variance of Σ terms² that comes from not knowing the filter exactly."""
        order = len(self.filters) - 1
        if not order:
            return 0.0
        again, weighted = self.carry_back(carried), terms * innovations
        lags = range(1, order + 1)
        slopes = np.array([2 * (weighted[..., :-j] * again[..., j:]).sum() for j in lags])
        # To first order, reflection coefficient j moves the filter by the reversed filter j - 1.
        moves = [slopes[:j] @ self.filters[j - 1][::-1] for j in lags]
        return float(np.square(moves) @ self.variances)


class NoiseEstimate:
    """The noise in `residuals`, (traces, samples), whose leverages in the fit were `leverage`."""

    def __init__(self, residuals: Array, leverage: Array, floor: float) -> None:
        sizes = np.sqrt(np.square(residuals).mean(axis=1, keepdims=True))
        scaled = residuals / np.maximum(sizes, floor)
        self._groups = [(slice(None), _Autoregression.fit(scaled))]
        if len(scaled) > 1:
            apart = [
                (slice(r, r + 1), _Autoregression.fit(scaled[r : r + 1]))
                for r in range(len(scaled))
            ]
            if (
                sum(model.score for _, model in apart)
                > self._groups[0][1].score + 2 * len(apart) + 15
            ):
                self._groups = apart
        self.order = max(len(model.filters) - 1 for _, model in self._groups)
        innovations = np.vstack([model.whiten(residuals[rows]) for rows, model in self._groups])
        innovations /= np.sqrt(1 - np.minimum(leverage, 0.9))
        self._innovations = np.copysign(np.hypot(innovations, floor), innovations)

    def covariance(self, weights: Array) -> tuple[Array, float]:
        """The covariance of Σ weights[k] · noise over k, and that estimate's degrees of freedom."""
        count = len(weights)
        carried = np.empty_like(weights)
        for rows, model in self._groups:
            carried[:, rows] = model.carry_back(weights[:, rows])
        covariance = gram((carried * self._innovations).reshape(count, -1))

        # In coordinates where that covariance is the identity, see how few terms make it up.
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, 1e-14 * values[-1])
        for r in range(carried.shape[1]):
            carried[:, r] = np.einsum("jk,js->ks", vectors / np.sqrt(values), carried[:, r])
        terms = carried * self._innovations
        doubt = sum(
            model.doubt(carried[:, rows], terms[:, rows], self._innovations[rows])
            for rows, model in self._groups
        )

        # Noise that traces share adds up: if it does so here, flip all traces together.
        shared, by_time = terms.sum(axis=1), np.einsum("jrs,krs->jks", terms, terms)
        if np.square(shared).sum() - count > 3 * np.sqrt(2 * np.square(by_time).sum()):
            root = vectors * np.sqrt(values)
            excess, axes = np.linalg.eigh(gram(shared))
            covariance = root @ (axes * np.maximum(excess, 1)) @ axes.T @ root.T
            terms = shared[:, None]
        else:
            covariance = (vectors * values) @ vectors.T
        lumpiness = np.mean(
            [np.square(t * t).sum() / (np.square(t).sum() ** 2 or 1) for t in terms]
        )
        return covariance, float(max(3.0, 2 / (2 / 3 * lumpiness + doubt / count**2)))
