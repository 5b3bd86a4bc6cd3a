"""Fan charts of a forecast, and its skill by lead time."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmfenkf.plots.style import COLOURS, new_figure, plain

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Series = Float[np.ndarray, " times"]

_COLUMNS = 3
_MOST_FIELDS = 6
_DAY = 86400


def draw_fan(axes: Axes, times: Series, mean: Series, spread: Series, colour: str, label: str) -> None:
    """The mean, with bands of one and two standard deviations."""
    for width in (1, 2):
        axes.fill_between(times, mean - width * spread, mean + width * spread, color=colour, alpha=0.2, linewidth=0)
    axes.plot(times, mean, ".-" if len(times) < 40 else "-", color=colour, label=label)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    figure = new_figure(max(4.4 * columns, 7), 3.2 * rows + 0.4)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def plot_forecast(dataset: "xr.Dataset") -> Figure:
    """A fan chart for each station, after its latest analyses, and then how each field's spread grows."""
    stations = json.loads(dataset.attrs.get("stations", "[]"))
    names = json.loads(dataset.attrs["names"])
    spreads = {key.removeprefix("spread:"): name for key, name in names.items() if key.startswith("spread:")}
    fields = [] if stations else list(spreads)[:_MOST_FIELDS]
    past = {float(time): own for time, own in json.loads(dataset.attrs["analysed_stations"]).items()}
    is_dated = " since " in dataset["time"].attrs["units"]
    unit = _DAY if is_dated else 1
    start = max(past)
    times = (dataset["time"].values - start) / unit

    figure, all_axes = panels(len(stations) + len(fields))
    for number, (axes, station) in enumerate(zip(all_axes, stations, strict=False)):
        before = np.array([[(time - start) / unit, *own[station]] for time, own in past.items() if station in own])
        ahead = np.stack(
            [times, *(dataset[f"station_{kind}"].values[:, number] for kind in ("mean", "spread"))], axis=1
        )
        if len(before):
            draw_fan(axes, before[:, 0], before[:, 1], before[:, 2], COLOURS[7], "with observations")
            ahead = np.concatenate([before[-1:], ahead])
        draw_fan(axes, ahead[:, 0], ahead[:, 1], ahead[:, 2], COLOURS[0], "forecast")
        axes.axvline(0, color=COLOURS[6], linewidth=0.6)
        axes.set(title=plain(station), ylabel="mean, ± 1 and 2 standard deviations")
    for axes, field in zip(all_axes, fields, strict=False):
        spread = dataset[spreads[field]]
        axes.plot(times, np.sqrt((spread**2).mean(spread.dims[1:])), ".-", color=COLOURS[0])
        axes.set(title=f"spread of {plain(field)}", ylabel=plain(spread.attrs.get("units", "")), ylim=(0, None))
    for axes in all_axes:
        axes.set_xlabel("days since the analysis" if is_dated else "model time since the analysis")
    if stations:
        all_axes[0].legend(frameon=False, fontsize="small")
    figure.suptitle(f"Forecast from {dataset.attrs['start']}")
    return figure


def plot_scores(skill: "pd.DataFrame", units: Mapping[str, str], interval: str) -> Figure:
    """For each source, the misfit by lead time, beside what the spread and the error lead one to expect."""
    sources = list(dict.fromkeys(skill["source"]))
    figure, all_axes = panels(len(sources))
    for axes, source in zip(all_axes, sources, strict=True):
        own = skill[skill["source"] == source]
        axes.plot(own["lead"], own["misfit"], "o-", color=COLOURS[1], label="misfit")
        axes.plot(own["lead"], np.hypot(own["spread"], own["error"]), "s--", color=COLOURS[2], label="expected")
        axes.plot(own["lead"], own["crps"], ".-", color=COLOURS[0], label="CRPS")
        axes.set(title=plain(source), xlabel=f"lead, in cycles of {plain(interval)}", ylabel=plain(units[source]))
        axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    all_axes[0].legend(frameon=False, fontsize="small", ncols=3)
    return figure
