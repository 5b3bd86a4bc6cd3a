"""One picture of all the cycles of a program."""

import json
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmfenkf.plots.forecasts import draw_fan
from jaxmfenkf.plots.style import COLOURS, new_figure, plain

_MOST_SOURCES = 8
_MOST_SERIES = 9
# How far the misfit may be from what the filter expects, as a factor.
_TOLERATED = 1.5
_COUNTED = {"used": 0, "withheld": 2, "outlier": 1, "flagged": 3, "masked": 4, "outside": 7}


def plot_cycles(dataset: Any) -> Figure:
    """Is it working? A verdict and a row for each source; then the stations, the parameters and the programs."""
    run = dataset.load()
    sources = json.loads(run.attrs["sources"])[:_MOST_SOURCES]
    series = [
        (kind, number, name)
        for kind in ("station", "parameter")
        for number, name in enumerate(json.loads(run.attrs.get(f"{kind}s", "[]"))[:_MOST_SERIES])
    ]
    count = len(sources) + math.ceil(len(series) / 3) + 1
    figure = new_figure(13, 2.9 * count + 0.25 * len(sources))
    rows = figure.subplots(count, 3, sharex=True, squeeze=False)
    for number, source in enumerate(sources):
        _draw_source(rows[number], run.isel(source=number), source)
    _draw_programs(rows[-1], run)
    for axes in (*rows[: len(sources)].ravel(), *rows[-1]):
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", frameon=False, ncols=4, loc="upper right", columnspacing=1)
    for axes in (*rows[: len(sources), 2], rows[-1, 0]):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))

    spare = list(rows[len(sources) : -1].ravel())
    for kind, number, name in series:
        axes = spare.pop(0)
        mean, spread = (run[f"{kind}_{moment}"].values[:, number] for moment in ("mean", "spread"))
        draw_fan(axes, run["cycle"].values, mean, spread, COLOURS[0 if kind == "station" else 2], "mean")
        axes.set(title=f"{kind} {plain(name)}", ylabel="mean, ± 1 and 2 deviations")
    for axes in spare:
        axes.remove()

    for change in json.loads(run.attrs.get("changes", "[]")):
        for axes in figure.axes:
            axes.axvline(int(change.split()[2]) - 0.5, color=COLOURS[7], linewidth=0.8)
    for axes in rows[-1]:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel("cycle")
    verdicts = [_verdict(run.isel(source=number), source) for number, source in enumerate(sources)]
    figure.suptitle("\n".join(verdicts), x=0.01, ha="left", fontsize="medium")
    return figure


def _verdict(own: Any, source: dict[str, Any]) -> str:
    """From the second half of the cycles, since a filter needs the first to find the truth."""
    own = own.isel(cycle=slice(own.sizes["cycle"] // 2, None))
    own = own.isel(cycle=np.isfinite(own["forecast_misfit"].values))
    if not own.sizes["cycle"]:
        return f"{plain(source['name'])}: no value in the latest cycles."
    misfit = own["forecast_misfit"].values
    ratio = np.sqrt(np.mean(misfit**2 / (own["forecast_spread"].values ** 2 + own["error"].values ** 2)))
    judgement = "as it should be"
    if ratio > _TOLERATED:
        judgement = "too confident: raise the inflation or the error"
    elif ratio < 1 / _TOLERATED:
        judgement = "too cautious: lower the inflation or the error"
    verdict = (
        f"{plain(source['name'])}: the forecasts' misfit is {ratio:.2f} times what the filter expects ({judgement})."
    )
    free = own["free_misfit"].values if "free_misfit" in own else np.nan * misfit
    if np.nansum(free):
        share = np.sqrt(np.sum(misfit[np.isfinite(free)] ** 2) / np.nansum(free**2))
        verdict += f" It is {share:.0%} of the free run's."
    return verdict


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
    if "free_misfit" in own and own["free_misfit"].notnull().any():
        misfits.plot(cycles, own["free_misfit"], style, color=COLOURS[7], label="free run")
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
