"""Figures of posterior draws."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from w2lib._types import Array
from w2lib.fit import Fit
from w2lib.plot.style import PALETTE, TRUTH, colour, legend, literal, panels, title

if TYPE_CHECKING:
    from w2lib.quadrature import Marginal


def _histogram(ax: Any, fit: Fit, k: int, truth: Array | None, label: str | None = None) -> None:
    name = fit.names[k]
    style = {"color": colour(title(fit)), "element": "step", "alpha": 0.45, "label": label}
    sns.histplot(x=fit.draws[name].ravel(), bins=35, stat="density", ax=ax, **style)
    if truth is not None:
        ax.axvline(truth[k], **TRUTH)
    ax.set(xlabel=literal(name), ylabel="density")
    ax.locator_params(axis="x", nbins=3)


def _shade_burn_in(ax: Any, fit: Fit) -> None:
    dropped = fit.settings.get("burn_in", fit.report.get("warm_up"))
    ax.axvspan(0, dropped, color="0.9", zorder=0, label="burn-in")


def posteriors(
    fits: Sequence[Fit],
    truth: Array | None = None,
    exact: "Sequence[Mapping[str, Marginal]] | None" = None,
) -> Figure:
    """For each fit and parameter, a histogram and the whole of every chain.

    `exact` holds one result of `exact_posterior` per fit, drawn over its histograms.
    """
    names = fits[0].names
    figure, axes = panels(len(names), 2 * len(fits), 3.0 if len(fits) > 1 else 4.2, 2.1)
    for j, fit in enumerate(fits):
        history = fit.history
        for k, name in enumerate(names):
            left, right = axes[k, 2 * j : 2 * j + 2]
            _histogram(left, fit, k, truth)
            if exact is not None:
                curve = exact[j][name]
                shown = curve.density > 1e-3 * curve.density.max()
                left.plot(curve.values[shown], curve.density[shown], "k", lw=1.2, label="exact")
            shades = sns.light_palette(colour(title(fit)), len(history[name]) + 2, reverse=True)
            for chain, shade in zip(history[name], shades, strict=False):
                right.plot(chain, color=shade, linewidth=0.5)
            _shade_burn_in(right, fit)
            if truth is not None:
                right.axhline(truth[k], **TRUTH)
            right.set(xlabel="iteration", ylabel=literal(name))
        axes[0, 2 * j].set_title(title(fit), loc="left", fontsize="medium")
    return legend(figure)


def errors(fits: Mapping[str, Fit], truth: Array) -> Figure:
    """A panel per labelled fit, with every parameter less its truth along the first chain."""
    figure, axes = panels(1, len(fits), 5.2, 3.4, sharey=True)
    for ax, (label, fit) in zip(axes[0], fits.items(), strict=True):
        for k, (name, chains) in enumerate(fit.history.items()):
            tone = PALETTE[k % len(PALETTE)]
            ax.plot(chains[0] - truth[k], color=tone, linewidth=0.8, label=literal(name))
        _shade_burn_in(ax, fit)
        ax.axhline(0, **TRUTH)
        ax.set(title=literal(label), xlabel="iteration")
    axes[0, 0].set_ylabel("θ less the truth")
    return legend(figure, 6)


def histograms(
    fits: Sequence[Fit] | Mapping[str, Fit], truth: Array | None = None, columns: int = 5
) -> Figure:
    """One panel per parameter, with the histograms of all `fits`, which a dict can label."""
    labelled = dict(fits) if isinstance(fits, Mapping) else {title(fit): fit for fit in fits}
    size = len(next(iter(labelled.values())).names)
    columns = min(columns, size)
    figure, axes = panels(-(-size // columns), columns, 2.4 if columns > 2 else 4.2, 2.2)
    for k, ax in enumerate(axes.flat):
        if k >= size:
            ax.set_visible(False)
            continue
        for label, fit in labelled.items():
            _histogram(ax, fit, k, truth, literal(label))
        if k % columns:
            ax.set_ylabel("")
    return legend(figure)


def pairs(fit: Fit, truth: Array | None = None) -> Figure:
    """Every pair of parameters against each other, with histograms on the diagonal."""
    size = len(fit.names)
    side = float(np.clip(7 / size, 1.6, 3))
    figure, axes = panels(size, size, side, side, sharex="col")
    draws = [values.ravel() for values in fit.draws.values()]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
        elif column == row:
            _histogram(ax, fit, row, truth)
            ax.set(yticks=[], ylabel="")
        else:
            ax.plot(draws[column], draws[row], ".", color=colour(title(fit)), ms=2, alpha=0.3)
            if truth is not None:
                ax.plot(truth[column], truth[row], "k+", ms=12)
            ax.set(xlabel=literal(fit.names[column]), ylabel=literal(fit.names[row]))
        ax.label_outer()
        ax.tick_params(axis="x", labelrotation=30 if size > 2 else 0)
    return legend(figure)
