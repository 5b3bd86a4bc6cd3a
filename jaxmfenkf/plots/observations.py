"""What became of the observations."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.plots.maps import label_of, one_sided
from jaxmfenkf.plots.style import COLOURS, new_figure, plain

_MOST_SOURCES, _MOST_POINTS = 8, 5000
_STYLES = {
    "outside": (COLOURS[7], "."),
    "masked": (COLOURS[4], "s"),
    "used": (COLOURS[0], "."),
    "withheld": (COLOURS[2], "^"),
    "flagged": (COLOURS[3], "+"),
    "outlier": (COLOURS[1], "x"),
}


def plot_observations(dataset: Any) -> Figure:
    """For each source in an `observations.nc`: where its values are, their statuses, and their misfits."""
    sources = json.loads(dataset.attrs["sources"])[:_MOST_SOURCES]
    dataset = dataset.load()
    figure = new_figure(12, 3.2 * len(sources))
    for row, source in zip(np.ravel(figure.subfigures(len(sources), 1, squeeze=False)), sources, strict=True):
        own = dataset.isel(observation=np.flatnonzero(dataset["source"].values == source["name"]))
        places, misfits, sizes = row.subplots(1, 3, width_ratios=[1.5, 1, 1])
        units = f" ({plain(source['units'])})" * bool(source["units"])
        _draw_places(places, own, units)
        _draw_misfits(misfits, sizes, own, units)
        row.suptitle(plain(source["name"] + f": {source['field']}" * (source["field"] not in source["name"])))
    return figure


def _axes_of(own: Any) -> list[str]:
    """Two coordinates in which the rows differ. Failing that, one and the cycle, or the values along one or in time."""
    varied = [name for name in json.loads(own.attrs["places"]) if own[name].max() > own[name].min()]
    varied.sort(key=lambda name: {"lon": 0, "x": 0, "lat": 1, "y": 1}.get(str(role_of(name)), 2))
    has_cycles = own["cycle"].max() > 1
    if len(varied) > 1:
        return varied[:2]
    if varied:
        return ["cycle", varied[0]] if has_cycles else [varied[0], "value"]
    return ["cycle" if has_cycles or own["time"].isnull().all() else "time", "value"]


def _draw_places(axes: Axes, own: Any, units: str) -> None:
    """A map; or for one station, its values over time."""
    if not own.sizes["observation"]:
        axes.set_axis_off()
        return
    names = _axes_of(own)
    x, y = (own[name].values for name in names)
    x = one_sided(x) if role_of(names[0]) == "lon" else x
    for status, (colour, marker) in _STYLES.items():
        if len(rows := np.flatnonzero(own["status"].values == status)):
            shown = np.random.default_rng(0).permutation(rows)[:_MOST_POINTS]
            axes.plot(
                x[shown], y[shown], marker, color=colour, markersize=4, label=f"{status} ({len(rows)})", rasterized=True
            )
    axes.set(xlabel=label_of(own[names[0]]), ylabel=f"value{units}" if names[1] == "value" else label_of(own[names[1]]))
    if axes.lines:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_misfits(histogram: Axes, bars: Axes, own: Any, units: str) -> None:
    """An increment is small if the forecast's spread is small beside the error, so those stand beside the misfits."""
    scored = np.isin(own["status"].values, ["used", "withheld"]) & np.isfinite(own["analysis"].values)
    if not scored.any():
        histogram.text(0.5, 0.5, "Nothing was used.", ha="center", transform=histogram.transAxes)
        histogram.set_axis_off()
        bars.set_axis_off()
        return
    before, after = ((own["value"] - own[name]).values[scored] for name in ("forecast", "analysis"))
    edges = np.linspace(-1, 1, 32) * max(np.quantile(np.abs([before, after]), 0.995), 1e-30)
    for label, misfit, colour in (("before", before, COLOURS[1]), ("after", after, COLOURS[0])):
        histogram.hist(np.clip(misfit, edges[0], edges[-1]), edges, color=colour, alpha=0.55, label=label)  # type: ignore[arg-type]
    histogram.set(xlabel=f"observed − estimated{units}", ylabel="observations")
    histogram.legend(fontsize="small", frameon=False)
    sizes = {
        "misfit before": before,
        "misfit after": after,
        "forecast spread": own["forecast_spread"].values[scored],
        "error": own["error"].values[scored],
    }
    drawn = bars.barh(
        list(sizes), [np.sqrt(np.mean(x**2)) for x in sizes.values()], color=[COLOURS[i] for i in (1, 0, 5, 7)]
    )
    bars.bar_label(drawn, fmt=" %.3g")
    bars.set(xlabel=f"root mean square{units}", xmargin=0.3)
    bars.invert_yaxis()
