"""The figures of Popov et al. (2021). Those of sweeps take one dataset for each filter, by its label."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmfenkf.plots.style import COLOURS, around_zero, draw_field, largest, line_style, logarithmic, new_figure
from jaxmfenkf.plots.sweeps import add_colour_bar, colour_scale, draw_heat_map, draw_line, finish_lines

_MEMBERS = "full-order members"


def plot_energy(curve: list[float], published: dict[int, float]) -> Figure:
    figure = new_figure(6, 4)
    axes = figure.subplots()
    axes.plot(range(1, len(curve) + 1), 100 * (1 - np.array(curve)), color=COLOURS[0], label="these snapshots")
    axes.plot(
        list(published), [100 * (1 - x) for x in published.values()], linestyle="", label="the paper", **line_style(1)
    )
    logarithmic(axes)
    axes.set(xlabel="rank r", ylabel="kinetic energy lost (%)")
    axes.legend()
    return figure


def plot_forecast(runs: dict[str, np.ndarray], grid: Any) -> Figure:
    days = len(runs["truth"]) - 1
    shown, figure, limit = (0, days // 3, 2 * days // 3, days), new_figure(7.5, 10), largest(runs["truth"])
    panels = figure.subplots(len(runs), len(shown), sharex=True, sharey=True)
    for row, (name, frames) in zip(panels, runs.items(), strict=True):
        for axes, day in zip(row, shown, strict=True):
            field = xr.DataArray(frames[day], grid.coordinates(), grid.names)
            mesh = draw_field(axes, field, f"{name}\nday {day}", around_zero(limit))
            axes.label_outer()
    figure.colorbar(mesh, ax=panels, label="streamfunction ψ (nondimensional)", shrink=0.5)
    return figure


def plot_comparison(datasets: dict[str, Any]) -> Figure:
    means = {label: dataset["rmse"].mean("seed", skipna=False) for label, dataset in datasets.items()}
    figure = new_figure(max(10, 3 + 1.15 * max(map(len, means.values()))), 7.5)
    panels = figure.subplots(2, 2)
    scale = colour_scale(*means.values())
    for axes, (label, table) in zip(panels.flat, means.items(), strict=True):
        image = draw_heat_map(axes, table, scale)
        axes.set(title=label, xlabel=_MEMBERS, ylabel="inflation")
    add_colour_bar(figure, image, panels, "rmse")
    return figure


def plot_rank(datasets: dict[str, Any]) -> Figure:
    figure = new_figure(8, 5)
    axes = figure.subplots()
    for index, (label, dataset) in enumerate(datasets.items()):
        draw_line(axes, dataset["rmse"], index, label)
    sizes = sorted({int(size) for dataset in datasets.values() for size in dataset["filter.members"]})
    axes.set(xscale="log", xlabel=_MEMBERS, ylabel="RMSE (model units)")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    finish_lines(axes)
    return figure


def plot_histograms(datasets: dict[str, Any]) -> Figure:
    figure = new_figure(12, 4.4)
    multi, single = (datasets[name].mean("seed", skipna=False) for name in ("MFEnKF", "EnKF"))
    ensembles = {"principal": "kl_principal", "control": "kl_control_0", "ancillary": "kl_ancillary_0"}
    panels = figure.subplots(1, 3, sharey=True)
    inflations = multi["filter.inflation"].values
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(inflations)))
    for axes, (title, name) in zip(panels, ensembles.items(), strict=True):
        for inflation, colour in zip(inflations, colours, strict=True):
            runs = multi.sel({"filter.inflation": inflation})
            _draw_reliability(axes, runs[name], runs["rmse"], f"MFEnKF, α_X = {inflation:g}", colour)
        _draw_reliability(axes, single["kl_principal"], single["rmse"], "EnKF, 60 members", COLOURS[1])
        axes.set(title=f"{title} ensemble", xlabel="KL divergence from uniform (nats)", xscale="log")
    panels[0].set_ylabel("RMSE (model units)")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside right center",
        fontsize="small",
        title=f"Points grow with α_U, or the\nEnKF's α, from {inflations[0]:g} to {inflations[-1]:g}",
    )
    return figure


def _draw_reliability(axes: Axes, divergence: xr.DataArray, rmse: xr.DataArray, label: str, colour: Any) -> None:
    """One curve, with a point for each inflation."""
    failed = ", ".join(f"{x:g}" for x in rmse[rmse.dims[0]].values[rmse.isnull().values])
    axes.plot(divergence, rmse, color=colour, linewidth=1, label=label + (f" (diverged at {failed})" if failed else ""))
    axes.scatter(divergence, rmse, s=np.linspace(2, 7, len(rmse)) ** 2, color=colour, linewidths=0)
