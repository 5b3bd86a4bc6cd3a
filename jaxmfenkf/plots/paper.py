"""The figures of Popov et al. (2021). Those of sweeps take one dataset for each filter, by its label."""

from typing import Any

import numpy as np
import xarray as xr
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
    figure = new_figure(10, 7.5)
    panels = figure.subplots(2, 2)
    means = {label: dataset["rmse"].mean("seed", skipna=False) for label, dataset in datasets.items()}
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
    for axes, (title, name) in zip(panels, ensembles.items(), strict=True):
        curves = {
            f"MFEnKF, α_X = {float(x):g}": (multi.sel({"filter.inflation": x}), name) for x in multi["filter.inflation"]
        }
        curves["EnKF, 60 members"] = (single, "kl_principal")
        for index, (label, (runs, divergence)) in enumerate(curves.items()):
            inflations = runs[runs["rmse"].dims[0]].values
            failed = ", ".join(f"{x:g}" for x in inflations[runs["rmse"].isnull().values])
            style = line_style(index) | ({"color": "k"} if runs is single else {})
            axes.plot(
                runs[divergence], runs["rmse"], label=label + (f" (diverged at {failed})" if failed else ""), **style
            )
            for end in (0, -1):
                place = (float(runs[divergence][end]), float(runs["rmse"][end]))
                axes.annotate(f"{inflations[end]:g}", place, xytext=(3, 3), textcoords="offset points", fontsize=7)
        axes.margins(0.12)
        axes.set(title=f"{title} ensemble", xlabel="KL divergence from uniform (nats)")
    panels[0].set_ylabel("RMSE (model units)")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside right center",
        fontsize="small",
        title="Points: α_U, or the EnKF's α",
    )
    return figure
