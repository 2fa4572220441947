"""Whether chains have mixed, by ArviZ's rank-normalized statistics (Vehtari et al., 2021)."""

from collections.abc import Sequence

import numpy as np

from w2lib._types import Array

MAX_RHAT, MIN_ESS = 1.01, 400


class ConvergenceWarning(UserWarning):
    """A posterior should not be trusted, for the reason given."""


def ess_and_rhat(draws: Array) -> tuple[Array, Array]:
    """Bulk ESS and R-hat of `draws`, (parameter, chain, draw).

    R-hat needs several chains, so a single one is compared with itself in halves. A parameter that
    never moved has an ESS of zero.
    """
    from arviz_stats.base import array_stats

    ess, rhat = np.zeros(len(draws)), np.full(len(draws), np.nan)
    half, moved = draws.shape[2] // 2, np.ptp(draws, axis=(1, 2)) > 0
    if half >= 4 and moved.any():
        moving = draws[moved]
        several = moving if moving.shape[1] > 1 else moving[..., : 2 * half].reshape(-1, 2, half)
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[moved], rhat[moved] = array_stats.ess(moving), array_stats.rhat(several)
    return ess, rhat


def mixing_problems(names: Sequence[str], draws: Array) -> list[str]:
    """Reasons, in words, why `draws` do not yet describe their target."""
    ess, rhat = ess_and_rhat(draws)
    problems = []
    if (rhat > MAX_RHAT).any():
        k = int(np.nanargmax(rhat))
        who = "the chains" if draws.shape[1] > 1 else "the parts of the chain"
        problems.append(f"{who} disagree: R-hat of {names[k]} is {rhat[k]:.3f}, above {MAX_RHAT}")
    if not (ess >= MIN_ESS).all():
        k = int(np.argmin(ess))
        problems.append(f"too few effective draws: {names[k]} has {ess[k]:.0f}, under {MIN_ESS}")
    return problems
