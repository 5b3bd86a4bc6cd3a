"""Pictures of named fields: maps where they have a place, and time series where they have none."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmfenkf.plots.maps import draw_map, horizontal_of, label_of, top_layer
from jaxmfenkf.plots.style import COLOURS, around_zero, finite_values, largest, new_figure, plain

MOST_FIELDS = 8
_LONGEST_SERIES = 400
_STATES = ("truth", "analysis", "prior mean", "mean")


def fields_of(dataset: Any) -> dict[str, dict[str, Any]]:
    """For each field, its variables by kind."""
    fields: dict[str, dict[str, Any]] = {}
    for key, stored in json.loads(dataset.attrs["names"]).items():
        kind, _, name = key.partition(":")
        if name and stored in dataset:
            fields.setdefault(name, {})[kind] = dataset[stored]
    return fields


def draw_row(figure: Any, panels: dict[str, Any], label: str) -> None:
    """States share a scale. Errors and increments have theirs round zero, and spreads theirs from zero."""
    states = finite_values(*(panels[name] for name in _STATES if name in panels))
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (name, field) in zip(row, panels.items(), strict=True):
        if name in _STATES:
            limits, colours = (float(states.min(initial=np.inf)), float(states.max(initial=-np.inf))), "thermal"
        else:
            signed = name in ("error", "increment")
            limits, colours = (around_zero(largest(field)), "balance") if signed else ((0, largest(field)), "amp")
        if field.ndim == 2 or horizontal_of(field):
            drawn = draw_map(axes, field, limits, colours)
            axes.label_outer()
            if name not in ("truth", "prior mean"):
                figure.colorbar(drawn, ax=axes, label=label, shrink=0.9)
        else:
            axes.plot(np.ravel(field.values), field[field.dims[0]] if field.ndim else [0], ".-", color=COLOURS[0])
            axes.set(xlabel=label, ylabel=label_of(field[field.dims[0]]) if field.ndim else "")
        axes.set_title(name)


def draw_series(axes: Axes, cycles: Any, mean: Any, uncertainty: Any, truth: Any, label: str) -> None:
    if uncertainty is not None:
        axes.fill_between(
            cycles, mean - 2 * uncertainty, mean + 2 * uncertainty, color=COLOURS[5], label="± 2 σ", linewidth=0
        )
    axes.plot(cycles, mean, ".-" if len(cycles) < 30 else "-", color=COLOURS[0], label="analysis", linewidth=1)
    if truth is not None:
        axes.plot(cycles, truth, "k:", label="truth")
    axes.set(ylabel=label, xlabel="cycle")


def layout_of_run(run: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields that get a row of maps, and the fields and parameters that get a time series."""
    fields = {name: kinds for name, kinds in fields_of(run).items() if "mean" in kinds}
    for name in (str(x)[10:-5] for x in run.data_vars if str(x).startswith("parameter_") and str(x).endswith("_mean")):
        kinds = {
            x: run[f"parameter_{name}_{x}"].rename(name)
            for x in ("mean", "uncertainty")
            if f"parameter_{name}_{x}" in run
        }
        fields[f"parameter {name}"] = kinds
    placed = {name: kinds for name, kinds in fields.items() if kinds["mean"].size > run.sizes["time"]}
    return dict(list(placed.items())[:MOST_FIELDS]), dict(
        [x for x in fields.items() if x[0] not in placed][: 2 * MOST_FIELDS]
    )


def draw_run(figure: Any, run: Any, last: int) -> None:
    """One seed's fields at the row `last`, or up to it."""
    maps, series = layout_of_run(run)
    lines, recent = -(-len(series) // 2), slice(max(0, last + 1 - _LONGEST_SERIES), last + 1)
    heights = [1.0] * len(maps) + [0.55 * lines] * bool(series)
    rows = np.ravel(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False))
    for row, (name, kinds) in zip(rows, maps.items(), strict=False):
        layers = {kind: top_layer(kinds[kind], ("time",)) for kind in ("truth", "mean", "uncertainty") if kind in kinds}
        sample, where = layers["mean"]
        strip = sample.ndim == 2 and not horizontal_of(sample) and last > 0
        shown = {
            kind: x.isel(time=recent).swap_dims(time="cycle").transpose(..., "cycle") if strip else x.isel(time=last)
            for kind, (x, _) in layers.items()
        }
        panels = {
            "truth": shown.get("truth"),
            "analysis": shown["mean"],
            "error": None,
            "uncertainty": shown.get("uncertainty"),
        }
        panels["error"] = (
            shown["mean"].copy(data=shown["mean"].values - shown["truth"].values) if "truth" in shown else None
        )
        draw_row(row, {title: x for title, x in panels.items() if x is not None}, label_of(kinds["mean"]))
        row.suptitle(plain(name + where) + f", cycle {int(run['cycle'][last])}" * (not strip))
    if series:
        grid = np.ravel(rows[-1].subplots(lines, min(2, len(series)), squeeze=False))
        for axes, (name, kinds) in zip(grid, series.items(), strict=False):
            span = slice(last + 1) if name.startswith("parameter ") else recent
            mean, uncertainty, truth = [
                kinds[x][span].values.ravel() if x in kinds else None for x in ("mean", "uncertainty", "truth")
            ]
            draw_series(axes, run["cycle"][span].values, mean, uncertainty, truth, label_of(kinds["mean"]))
        grid[0].legend(ncols=3, fontsize="small")
        for axes in grid[len(series) :]:
            axes.set_visible(False)


def plot_analysis(dataset: Any) -> Figure:
    """The mean, spread and increment of each field in an `analysis.nc`."""
    fields = list(fields_of(dataset).items())[:MOST_FIELDS]
    numbers = [
        f"{plain(name)} = {own['mean'].item():.5g} ± {own['spread'].item():.2g}, moved by {own['increment'].item():.2g}"
        for name, own in fields
        if own["mean"].size == 1
    ]
    fields = [(name, own) for name, own in fields if own["mean"].size > 1]
    figure = new_figure(12, 3.1 * len(fields) + 0.3 * len(numbers) + 0.2)
    if numbers:
        figure.suptitle("\n".join(numbers))
    if not fields:
        return figure
    for row, (name, kinds) in zip(np.ravel(figure.subfigures(len(fields), 1, squeeze=False)), fields, strict=True):
        layers = {"analysis" if kind == "mean" else kind: top_layer(x) for kind, x in kinds.items()}
        draw_row(row, {kind: x.load() for kind, (x, _) in layers.items()}, label_of(kinds["mean"]))
        row.suptitle(plain(name + layers["analysis"][1]))
    return figure
