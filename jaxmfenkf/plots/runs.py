"""Pictures of one run."""

import json
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmfenkf.plots.fields import draw_run, draw_series, fields_of, layout_of_run
from jaxmfenkf.plots.maps import label_of, top_layer
from jaxmfenkf.plots.style import (
    COLOURS,
    Limits,
    around_zero,
    draw_field,
    largest,
    limits_of,
    logarithmic,
    new_figure,
    plain,
)

_LONGEST_STRIP = 300


def plot_result(dataset: Any) -> Figure:
    """Truth, analysis, error and uncertainty for the first seed, and the scores over time for all of them.

    `dataset` is an opened `result.nc`, or what `to_dataset` returns.
    """
    if "names" in dataset.attrs:
        return _plot_fields(dataset)
    figure = new_figure(11, 7.2)
    top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=[1.55, 1], squeeze=False))
    first, failure = dataset.isel(seed=0), int(dataset["diverged_at"][0])
    finished: Any = np.flatnonzero(np.isfinite(first["spread"].values)) if "mean" in dataset else []
    note = f" (diverged in cycle {failure})" if failure else ""
    if len(finished):
        last = int(finished[-1])
        flat = first["mean"].ndim == 2
        shown = first.isel(time=slice(max(0, last + 1 - _LONGEST_STRIP), last + 1) if flat else last)
        top.suptitle(("The state over time" if flat else f"The state at cycle {int(shown['cycle'])}") + note)
        if flat and first["mean"].shape[1] <= 4:
            _draw_variables(top, shown)
        elif flat and last == 0:
            _draw_variables(top, shown.isel({shown["mean"].dims[1]: slice(4)}))
        else:
            _draw_fields(top, shown.swap_dims(time="cycle") if flat else shown)
    else:
        top.suptitle(f"No fields to show{note}")
    scores, innovations = bottom.subplots(1, 2, width_ratios=[2, 1])
    _draw_scores(scores, dataset)
    _draw_innovations(innovations, first)
    return figure


def _plot_fields(dataset: Any) -> Figure:
    first, names = dataset.isel(seed=0), json.loads(dataset.attrs["names"])
    maps, series = layout_of_run(first)
    height = max(1, 2.9 * len(maps) + 1.6 * -(-len(series) // 2))
    figure = new_figure(12, height + 2.8)
    top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=[height, 2.8], squeeze=False))
    if len(finished := np.flatnonzero(np.isfinite(first[names["spread"]].values))) and (maps or series):
        draw_run(top, first, int(finished[-1]))
    ours = {stored: key for key, stored in names.items() if ":" not in key and stored in dataset}
    plain_series = dataset[[*ours, "diverged_at"]].rename(ours)
    scores, innovations = bottom.subplots(1, 2, width_ratios=[2, 1])
    fields = fields_of(first)
    if len(fields) == 1:
        _draw_scores(scores, plain_series)
        scores.set_ylabel(f"root mean square, {label_of(next(iter(fields.values()))['spread']).replace('_spread', '')}")
    else:
        for (name, kinds), colour in zip(fields.items(), COLOURS, strict=False):
            for kind, line in [
                x for x in (("rmse", "-"), ("spread", ":" if "rmse" in kinds else "-")) if x[0] in kinds
            ]:
                scores.plot(
                    first["cycle"], kinds[kind], line, color=colour, linewidth=1, label=plain(name) * (line == "-")
                )
        scores.set(
            xlabel="cycle",
            ylabel=("RMSE, and spread dotted" if "rmse" in plain_series else "spread") + "\n(each field's units)",
        )
        if (plain_series["spread"] > 0).any():
            logarithmic(scores)
        scores.legend(ncols=6, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    _draw_innovations(innovations, plain_series.isel(seed=0))
    return figure


def _fields(shown: Any) -> dict[str, Any]:
    fields = {"analysis": shown["mean"]}
    if "truth" in shown:
        fields = {"truth": shown["truth"], **fields, "error": shown["mean"] - shown["truth"]}
    return fields | ({"uncertainty": shown["uncertainty"]} if "uncertainty" in shown else {})


def _panels(shown: Any) -> dict[str, Any]:
    return {name: x.isel({dim: x.sizes[dim] // 2 for dim in x.dims[:-2]}) for name, x in _fields(shown).items()}


def _colour_limits(panels: dict[str, Any], error_share: float = 1.0) -> dict[str, Limits]:
    states = [name for name in ("truth", "analysis") if name in panels]
    limits: dict[str, Limits] = dict.fromkeys(states, limits_of(*(panels[name] for name in states)))
    limits |= {"error": around_zero(error_share * largest(panels["error"]))} if "error" in panels else {}
    return limits | ({"uncertainty": (0, largest(panels["uncertainty"]))} if "uncertainty" in panels else {})


def _draw_fields(figure: Any, shown: Any, limits: dict[str, Limits] | None = None) -> dict[str, Any]:
    panels, meshes = _panels(shown), {}
    limits = limits or _colour_limits(panels)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (name, field) in zip(row, panels.items(), strict=True):
        meshes[name] = draw_field(axes, field, name, limits[name])
        axes.label_outer()
        if name != "truth":  # It shares the analysis's scale.
            label = {"analysis": "state", "uncertainty": "standard deviation"}.get(name, name)
            figure.colorbar(meshes[name], ax=axes, label=f"{label} (model units)", shrink=0.9)
    return meshes


def _draw_variables(figure: Any, shown: Any) -> None:
    count = shown["mean"].shape[1]
    for index, axes in enumerate(figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0]):
        mean, uncertainty, truth = (
            shown[x][:, index] if x in shown else None for x in ("mean", "uncertainty", "truth")
        )
        draw_series(axes, shown["cycle"], mean, uncertainty, truth, f"variable {index}")
        axes.label_outer()
    figure.axes[0].legend(ncols=3, loc="upper right")


def _draw_scores(axes: Axes, dataset: Any) -> None:
    curves = {"rmse": ("RMSE", COLOURS[0]), "spread": ("spread", COLOURS[1])}
    if not np.allclose(dataset["spread"], dataset["principal_spread"], rtol=1e-3, equal_nan=True):
        curves["principal_spread"] = ("spread of the principal ensemble", COLOURS[7])
    for name, (label, colour) in curves.items():
        for seed, series in enumerate(dataset[name].values if name in dataset else []):
            axes.plot(
                dataset["cycle"],
                series,
                color=colour,
                linewidth=1,
                alpha=0.4 if seed else 1,
                label=None if seed else label,
            )
    if spinup := min(int(dataset.attrs.get("spinup", 0)), dataset.sizes["time"]):
        axes.axvspan(0, spinup, color="0.92", label="spin-up", zorder=0)
    for failure in dataset["diverged_at"].values[dataset["diverged_at"].values > 0]:
        axes.axvline(failure, color="k", linestyle="--")
        axes.annotate("diverged ", (failure, 0.05), xycoords=("data", "axes fraction"), ha="right")
    if (dataset["spread"] > 0).any():
        logarithmic(axes)
    axes.set(xlabel="cycle", ylabel="root mean square (model units)")
    axes.legend(ncols=4, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def _draw_innovations(axes: Axes, run: Any) -> None:
    window = max(1, run.sizes["time"] // 30)
    if run.sizes["time"]:
        misfit, expected = (
            run[name].rolling(time=window, min_periods=1).sum() for name in ("misfit", "expected_misfit")
        )
        seen = expected.values > 0
        line = "-" if seen.all() else ".-"
        axes.plot(run["cycle"][seen], misfit[seen] / expected[seen], line, color=COLOURS[2], linewidth=1)
    axes.axhline(1, color="k", linestyle=":")
    axes.set(xlabel="cycle", ylabel="squared innovations / expected")


def animate(dataset: Any, *, every: int = 5) -> Any:
    """A Matplotlib animation of a two-dimensional run's fields. In a notebook, show its `to_jshtml()`.

    Args:
        dataset: an opened `result.nc`, or what `to_dataset` returns.
        every: cycles between frames.
    """
    from matplotlib.animation import FuncAnimation

    run, figure = dataset.isel(seed=0), new_figure(10, 3.9)
    if "names" in dataset.attrs:  # The first field that has a map stands for the state.
        kinds = next(iter(layout_of_run(run)[0].values()))
        run = run[["cycle"]].assign(
            {x: top_layer(kinds[x], ("time",))[0] for x in ("truth", "mean", "uncertainty") if x in kinds}
        )
    settled = _colour_limits(_fields(run.isel(time=slice(run.sizes["time"] // 4, None))), error_share=0.6)
    meshes = _draw_fields(figure, run.isel(time=0), settled)
    title = figure.suptitle("cycle")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def draw(index: int) -> list[Any]:
        for name, field in _panels(run.isel(time=index)).items():
            meshes[name].set_array(field.values)
        title.set_text(plain(f"cycle {int(run['cycle'][index])}"))
        return [*meshes.values(), title]

    return FuncAnimation(figure, draw, frames=range(0, run.sizes["time"], every), interval=120)
