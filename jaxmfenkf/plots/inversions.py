"""An inversion: its misfit by round, its fit to the data, and the prior against the posterior."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmfenkf.plots.fields import draw_row, fields_of
from jaxmfenkf.plots.maps import label_of, top_layer
from jaxmfenkf.plots.style import COLOURS, logarithmic, new_figure, plain

_MOST_ROWS, _ACROSS, _MOST_POINTS = 4, 4, 3000


def plot_inversion(dataset: Any) -> Figure:
    """Of a `posterior.nc`."""
    run, parameters = dataset.load(), fields_of(dataset)
    own = {kind: run[stored].values for kind, stored in json.loads(run.attrs["names"]).items() if ":" not in kind}
    sources = json.loads(run.attrs["sources"])[:_MOST_ROWS]
    scalars = [(name, x) for name, x in parameters.items() if "members" in x][: _MOST_ROWS * _ACROSS]
    fields = [(name, x) for name, x in parameters.items() if "members" not in x][:_MOST_ROWS]
    lines = -(-len(scalars) // _ACROSS)
    heights = [1.0] * (len(sources) + len(fields)) + [0.75 * lines] * bool(scalars)
    figure = new_figure(12, 3.1 * sum(heights))
    rows = iter(np.ravel(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)))
    for number, source in enumerate(sources):
        left, middle, right = next(rows).subplots(1, 3, width_ratios=[1, 2, 1])
        _draw_misfits(left, own["misfit"]) if not number else left.set_visible(False)
        _draw_fit(middle, right, own, (own["source"] == number) & (own["status"] <= 1), source)
    for name, kinds in fields:
        panels = {
            kind.replace("_", " "): top_layer(kinds[kind])[0]
            for kind in ("prior_mean", "mean", "prior_spread", "spread")
        }
        draw_row(row := next(rows), panels, label_of(kinds["mean"]))
        row.suptitle(plain(name + top_layer(kinds["mean"])[1]))
    grid: Any = np.ravel(next(rows).subplots(lines, min(_ACROSS, len(scalars)), squeeze=False)) if scalars else []
    for axes, (name, kinds) in zip(grid, scalars, strict=False):
        for kind, label, colour in (("prior_members", "prior", 7), ("members", "posterior", 0)):
            counts, edges = np.histogram(kinds[kind].values, 15)
            axes.stairs(counts / counts.max(), edges, fill=True, color=COLOURS[colour], alpha=0.7, label=label)
        axes.set(xlabel=plain(name), yticks=[], ylim=(0, 1.3))
        axes.legend(fontsize="small", frameon=False, ncols=2, loc="upper right")
    for axes in grid[len(scalars) :]:
        axes.set_visible(False)
    return figure


def _draw_misfits(axes: Axes, misfits: np.ndarray) -> None:
    axes.plot(misfits, "o-", color=COLOURS[0])
    axes.axhline(1, color="k", linestyle=":")
    axes.set(xlabel="rounds done", ylabel="mean of (misfit / error)²", title="misfit")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    logarithmic(axes)


def _draw_fit(
    series: Axes, scatter: Axes, own: dict[str, np.ndarray], scored: np.ndarray, source: dict[str, str]
) -> None:
    rows = np.flatnonzero(scored)[:: 1 + scored.sum() // _MOST_POINTS]
    numbers, units = (
        rows - np.argmax(own["source"] == own["source"][np.argmax(scored)]) + 1,
        f" ({plain(source['units'])})" * bool(source["units"]),
    )
    for when, colour in (("prior", COLOURS[7]), ("posterior", COLOURS[0])):
        mean, spread = own[f"{when}_fit"][rows], own[f"{when}_fit_spread"][rows]
        series.fill_between(
            numbers, mean - 2 * spread, mean + 2 * spread, color=colour, alpha=0.5, linewidth=0, label=f"{when} ± 2 σ"
        )
        scatter.plot(own["value"][rows], mean, ".", color=colour, markersize=3, label=when)
    series.plot(numbers, own["value"][rows], "k.", markersize=3, label="observed")
    series.set(xlabel="row", ylabel=f"value{units}", title=plain(source["name"]), ymargin=0.15)
    series.legend(fontsize="small", frameon=False, ncols=3, loc="upper right")
    if len(rows):
        scatter.axline((own["value"][rows[0]],) * 2, slope=1, color="k", linestyle=":")
    scatter.set(xlabel=f"observed{units}", ylabel=f"predicted{units}", title="fit")
