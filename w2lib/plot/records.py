"""Figures of waveforms."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from w2lib._types import Array
from w2lib.fit import Fit
from w2lib.plot.style import colour, legend, literal, panels, title
from w2lib.problem import Problem


def traces(
    times: Array,
    observed: Array,
    overlays: Mapping[str, Array] | None = None,
    names: Sequence[str] | None = None,
    time_label: str = "time",
) -> Figure:
    """A few traces, one panel each on a common scale, under labelled `overlays` of their shape."""
    rows = np.atleast_2d(observed)
    height = float(np.clip(6 / len(rows), 0.9, 2.6))
    figure, axes = panels(len(rows), 1, 8.5, height, sharex=True, sharey=True)
    for r, ax in enumerate(axes[:, 0]):
        ax.plot(times, rows[r], color="0.6", linewidth=2.2 if overlays else 1, label="observed")
        for k, (label, values) in enumerate((overlays or {}).items()):
            line = np.atleast_2d(values)[r]
            ax.plot(times, line, color=colour(label, k), linewidth=1, label=literal(label))
        name = f"trace {r}" if names is None else literal(names[r])
        ax.set_title(name, loc="right", y=0.7 if len(rows) > 3 else 1, fontsize="medium")
    axes[-1, 0].set_xlabel(time_label)
    figure.supylabel("amplitude", fontsize="medium")
    return legend(figure)


def waveforms(
    fit: Fit, problem: Problem, which: Sequence[int] | None = None, time_label: str = "time"
) -> Figure:
    """The prediction at the posterior median against the traces `which`; by default up to seven."""
    count = len(problem.traces)
    if which is None:
        which = ((np.arange(min(count, 7)) + 0.5) * count / min(count, 7)).astype(int).tolist()
    rows = list(which)
    theta = problem.vector("fit", {name: float(np.median(d)) for name, d in fit.draws.items()})
    predicted = {f"predicted ({title(fit)})": problem.simulate(theta)[rows]}
    names = [f"trace {r}" for r in rows]
    return traces(problem.times, problem.traces[rows], predicted, names, time_label)


def gather(times: Array, records: Mapping[str, Array], time_label: str = "time") -> Figure:
    """Many traces as images, one panel per labelled record, on a common scale."""
    figure, axes = panels(1, len(records), min(4.5, 12 / len(records)), 3.6, sharey=True)
    limit = np.quantile(np.abs(np.concatenate(list(records.values()))), 0.995)
    for ax, (label, record) in zip(axes[0], records.items(), strict=True):
        extent = -0.5, len(record) - 0.5, times[-1], times[0]
        image = ax.imshow(
            record.T, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, aspect="auto"
        )
        ax.set(title=literal(label), xlabel="receiver")
    axes[0, 0].set_ylabel(time_label)
    figure.colorbar(image, ax=axes, label="amplitude", extend="both")
    return figure
