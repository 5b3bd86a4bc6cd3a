"""One picture of all the cycles of a program."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmfenkf.plots.style import COLOURS, new_figure, plain

_MOST_SOURCES = 8
_COUNTED = {"used": 0, "withheld": 2, "outlier": 1, "flagged": 3, "masked": 4, "outside": 7}


def plot_cycles(dataset: Any) -> Figure:
    """For each source its misfits, spread and counts; then the failures, and where the time went."""
    run, sources = dataset.load(), json.loads(dataset.attrs["sources"])[:_MOST_SOURCES]
    figure = new_figure(13, 2.9 * (len(sources) + 1))
    rows = figure.subplots(len(sources) + 1, 3, sharex=True, squeeze=False)
    for number, source in enumerate(sources):
        _draw_source(rows[number], run.isel(source=number), source)
    _draw_programs(rows[-1], run)
    for axes in rows.ravel():
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", frameon=False, ncols=3, loc="upper right")
    for axes in (*rows[:-1, 2], rows[-1, 0]):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    for axes in rows[-1]:
        axes.set_xlabel("cycle")
    return figure


def _stack(axes: Axes, cycles: np.ndarray, layers: list[tuple[str, np.ndarray, int]]) -> None:
    edges, floor = np.append(cycles, cycles[-1] + 1) - 0.5, np.zeros(len(cycles))
    for label, heights, colour in layers:
        if heights.any():
            axes.stairs(floor + heights, edges, baseline=floor, fill=True, color=COLOURS[colour], label=label)
            floor = floor + heights


def _draw_source(row: Any, own: Any, source: dict[str, Any]) -> None:
    misfits, spreads, counts = row
    cycles, style = own["cycle"].values, ".-" if own.sizes["cycle"] < 60 else "-"
    name, units = plain(source["name"]), f" ({plain(source['units'])})" * bool(source["units"])
    misfits.plot(cycles, own["forecast_misfit"], style, color=COLOURS[1], label="before")
    misfits.plot(cycles, own["analysis_misfit"], style, color=COLOURS[0], label="after")
    misfits.plot(cycles, own["error"], ":", color=COLOURS[6], label="error")
    misfits.set(title=f"{name}{', withheld' * (not source['use'])}: misfit", ylabel=f"root mean square{units}")
    spreads.plot(cycles, own["forecast_misfit"], style, color=COLOURS[1], label="misfit before")
    spreads.plot(cycles, np.hypot(own["forecast_spread"], own["error"]), style, color=COLOURS[2], label="expected")
    spreads.plot(cycles, own["forecast_spread"], "--", color=COLOURS[5], label="spread")
    spreads.set(title="spread against misfit", ylabel=f"root mean square{units}")
    statuses = own.attrs["statuses"].split()
    _stack(counts, cycles, [(x, own["counts"].values[:, statuses.index(x)], colour) for x, colour in _COUNTED.items()])
    counts.set(title="observations", ylabel="rows")


def _draw_programs(row: Any, run: Any) -> None:
    failures, waits, programs = row
    cycles = run["cycle"].values
    _stack(
        failures,
        cycles,
        [("given up on", run["failed"].values.sum(axis=1), 1), ("run again", run["retried"].values.sum(axis=1), 4)],
    )
    failures.set(title="failed forecasts" + ": none" * (not failures.patches), ylabel="forecasts")
    _stack(
        waits,
        cycles,
        [("forecasts", run["forecast_seconds"].values, 0), ("analysis", run["analysis_seconds"].values, 4)],
    )
    waits.set(title="where the time went", ylabel="seconds")
    seconds = run["program_seconds"].values.T
    _stack(
        programs,
        cycles,
        [(f"level {depth}" if depth else "full model", x, (0, 2, 3, 5)[depth % 4]) for depth, x in enumerate(seconds)],
    )
    programs.set(title="the programs' own time, added up", ylabel="seconds")
