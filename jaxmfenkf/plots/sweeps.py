"""Pictures of many runs. A cell in which any seed diverged is marked as such, and never averaged."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxmfenkf.plots.style import COLOURS, finite_values, line_style, logarithmic, new_figure, plain

_LABELS = {
    "rmse": "RMSE (model units)",
    "misfit": "forecast misfit per value",
    "likelihood": "−log-likelihood per value",
}


def plot_sweep(dataset: Any) -> Figure:
    """A line for one swept key, and a heat map for more, showing the best over any keys past the first two."""
    score = "rmse" if dataset["rmse"].notnull().any() or dataset["misfit"].isnull().all() else "misfit"
    runs = dataset[score].squeeze(
        [key for key, size in dataset.sizes.items() if size == 1 and key != "seed"][: dataset[score].ndim - 2]
    )
    figure = new_figure(7.5, 5)
    axes, keys = figure.subplots(), [key for key in runs.dims if key != "seed"]
    if len(keys) < 2:
        draw_line(axes, runs if keys else runs.rename(seed="run's seed").expand_dims("seed", axis=1), 0)
        axes.set_ylabel(_LABELS[score])
        finish_lines(axes)
        return figure
    means = runs.mean("seed", skipna=False)
    means = means.min(keys[2:]) if keys[2:] else means
    add_colour_bar(figure, draw_heat_map(axes, means, colour_scale(means)), axes, score)
    axes.set_title(plain(f"Mean over {runs.sizes['seed']} seed(s)" + "".join(f", best {key}" for key in keys[2:])))
    return figure


def colour_scale(*tables: Any) -> LogNorm:
    """From the best score to at most four times that, so that failures do not flatten the rest."""
    values = finite_values(*tables)
    values = values[values > 0]
    low = values.min() if values.size else 1.0
    return LogNorm(low, max(1.01 * low, min(values.max(initial=low), 4 * low)))


def add_colour_bar(figure: Figure, image: Any, axes: Any, score: str) -> None:
    ticks = np.geomspace(image.norm.vmin, image.norm.vmax, 5).tolist()
    formatter = FuncFormatter(lambda value, _: f"{value:.3g}")
    figure.colorbar(image, ax=axes, label=_LABELS[score], extend="max", ticks=ticks, format=formatter).minorticks_off()


def draw_heat_map(axes: Axes, means: Any, scale: LogNorm) -> Any:
    axes.set_facecolor("0.85")
    image = axes.imshow(means.values.T, origin="lower", aspect="auto", cmap="viridis", norm=scale)
    for axis, key in zip((axes.xaxis, axes.yaxis), means.dims, strict=True):
        ticks = range(0, means.sizes[key], -(-means.sizes[key] // 12))
        axis.set_ticks(ticks, [_tick(means[key].values[tick]) for tick in ticks])
        axis.set_label_text(plain(key))
    roomy = max(means.shape) <= 10
    for (column, row), value in np.ndenumerate(means.values):
        if np.isnan(value) or roomy:
            text = f"{value:.3g}" if np.isfinite(value) else "diverged" if roomy else "×"
            colour = "w" if np.isfinite(value) and scale(value) < 0.6 else "k"
            weight = "bold" if value == means.min() else None
            axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour, weight=weight)
    return image


def _tick(value: Any) -> str:
    return plain(value[:40] if isinstance(value, str) else f"{value:.4g}")


def draw_line(axes: Axes, runs: Any, index: int, label: str | None = None) -> None:
    """The mean over seeds against the first dimension. Diverged cells are crosses above the frame."""
    key, style = runs.dims[0], line_style(index)
    runs = runs.sortby(key) if runs[key].dtype.kind in "fi" else runs
    places = runs[key].values if runs[key].dtype.kind in "fi" else np.arange(runs.sizes[key])
    means = runs.mean("seed", skipna=False).values
    axes.plot(places, means, label=label, **style)
    axes.plot(places, runs.values, ".", color=style["color"], alpha=0.4, markersize=4)
    failed = places[np.isnan(means)]
    if len(failed):
        height = np.full(len(failed), 1.025 + 0.02 * index)
        axes.plot(
            failed,
            height,
            "x",
            color=style["color"],
            transform=axes.get_xaxis_transform(),
            gid="diverged",
            clip_on=False,
        )
    if len(places) <= 12 or runs[key].dtype.kind not in "fi":
        axes.set_xticks(places, [_tick(value) for value in runs[key].values])
    axes.set_xlabel(plain(key))


def finish_lines(axes: Axes) -> None:
    if any(line.get_gid() == "diverged" for line in axes.lines):
        axes.plot([], [], "kx", label="diverged (above the frame)")
    if any(np.isfinite(line.get_ydata()).any() and line.get_gid() is None for line in axes.lines):
        logarithmic(axes)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def plot_tuning(tuning: Any, sweep: Any = None) -> Figure:
    """The descent and its candidates. With a `sweep` over the same two parameters, the path over that landscape."""
    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    names = list(tuning.parameters)
    path = np.array([[step.parameters[name] for name in names] for step in tuning.path or tuning.candidates[:1]])
    if sweep is not None:
        means = sweep["rmse"].mean("seed", skipna=False).transpose(*names).sortby(names)
        add_colour_bar(figure, draw_heat_map(left, means, colour_scale(means)), left, "rmse")
        points = np.vstack([path, list(tuning.parameters.values())])
        x, y = (
            np.interp(column, means[n], np.arange(means.sizes[n])) for n, column in zip(names, points.T, strict=True)
        )
        left.plot(x[:-1], y[:-1], ".-", color=COLOURS[1], label="descent")
        left.plot(x[-1], y[-1], "*", color="w", markeredgecolor="k", markersize=15, label="tuned")
        left.legend(ncols=2, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    else:
        relative = np.abs(path).max() > 3
        for index, name in enumerate(names):
            unit = path[0, index] if relative else 1
            left.plot(
                path[:, index] / unit, label=plain(f"{name} → {tuning.parameters[name]:.4g}"), **line_style(index)
            )
            left.axhline(tuning.parameters[name] / unit, color=line_style(index)["color"], linestyle=":")
        left.set(xlabel="step", ylabel="value / starting value" if relative else "value")
        left.legend(fontsize="small")

    scores = np.array([step.objective for step in tuning.candidates])
    right.plot(np.where(np.isfinite(scores), scores, np.nan), **line_style(0))
    for index in np.flatnonzero(~np.isfinite(scores)).tolist():
        right.annotate("diverged", (index, 0.9), xycoords=("data", "axes fraction"), ha="center")
    right.set_xticks(range(len(scores)), ["start", *(f"pass {number}" for number in range(1, len(scores)))])
    right.set(ylabel=_LABELS[tuning.objective], title="Whole runs on the tuning seed", xlim=(-0.4, len(scores) - 0.6))
    return figure
