"""Pictures of many runs. A cell in which any seed diverged is marked as such, and never averaged."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.io.sweeps import deciding_score, with_repeats_pooled
from jaxmfenkf.plots.style import COLOURS, finite_values, line_style, logarithmic, new_figure, plain

_LABELS = {
    "rmse": "RMSE (model units)",
    "misfit": "forecast misfit per value",
    "withheld_misfit": "misfit per withheld value",
    "likelihood": "−log-likelihood per value",
    "log_likelihood": "−log-likelihood per value",
}
_MOST_PANELS_A_KEY = 6
_PANELS_A_ROW = 3


class _Roles(NamedTuple):
    """What each swept key is in the figure.

    Attributes:
        inside: the keys of one panel: its horizontal axis, and then that of a heat map or of its several lines.
        panels: up to two keys with a panel for each value.
        hidden: the rest, over which the best is shown.
    """

    inside: list[str]
    is_heat_map: bool
    panels: list[str]
    hidden: list[str]


def plot_sweep(dataset: Any, score: str | None = None) -> Figure:
    """Lines or heat maps over two of the swept keys, with a panel for each value of up to two more.

    Over any further keys, the best cell is shown. Runs of several seeds show as dots, or as a standard deviation.

    Args:
        dataset: what `sweep` returned.
        score: the variable to draw; by default the one that the best cell is chosen by.
    """
    score = score or deciding_score(dataset)
    check_choice("score", score, map(str, dataset.data_vars))
    runs = _losses(dataset, score)
    swept = [key for key in runs.dims if key != "seed"]
    if not swept:
        runs = runs.rename(seed="run's seed").expand_dims("seed", axis=1)
    runs = runs.squeeze([key for key in swept if runs.sizes[key] == 1][: len(swept) - 1])
    roles = _roles(runs)
    runs = _best_over(runs, roles.hidden).transpose(*roles.inside, *roles.panels, "seed")

    places = list(itertools.product(*(range(runs.sizes[key]) for key in roles.panels)))
    columns = runs.sizes[roles.panels[1]] if len(roles.panels) == 2 else min(len(places), _PANELS_A_ROW)
    rows = -(-len(places) // columns)
    figure = new_figure(7.5, 5) if len(places) == 1 else new_figure(1.5 + 4.2 * columns, 0.8 + 3.3 * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=not roles.is_heat_map).ravel()
    for spare in grid[len(places) :]:
        spare.remove()
    panels = list(grid[: len(places)])

    scale = colour_scale(runs.mean("seed", skipna=False))
    for axes, place in zip(panels, places, strict=True):
        own = runs.isel(dict(zip(roles.panels, place, strict=True)))
        axes.set_title(", ".join(f"{plain(key)} = {_tick(own[key].item())}" for key in roles.panels), fontsize="medium")
        if roles.is_heat_map:
            image = draw_heat_map(axes, own.mean("seed", skipna=False), scale, own)
        elif len(roles.inside) == 1:
            draw_line(axes, own, 0)
        else:
            for index, value in enumerate(own[roles.inside[1]].values):
                draw_line(axes, own[:, index], index, _tick(value))
    if roles.is_heat_map:
        add_colour_bar(figure, image, panels, score)
    else:
        _finish_panels(figure, panels, columns, roles, score)
    figure.suptitle(_caption(runs.sizes["seed"], roles), fontsize="medium")
    return figure


def _losses(dataset: Any, score: str) -> Any:
    """The score of every run, such that lower is better."""
    return with_repeats_pooled(-dataset[score] if score == "log_likelihood" else dataset[score])


def _is_numeric(runs: Any, key: str) -> bool:
    return runs[key].dtype.kind in "fi"


def _roles(runs: Any) -> _Roles:
    keys = [key for key in runs.dims if key != "seed"]
    numbers = [key for key in keys if _is_numeric(runs, key)]
    labels = [key for key in keys if key not in numbers]
    longest = sorted(numbers, key=lambda key: -runs.sizes[key])
    # Labelled things are what one wants to compare, so they share a panel as its lines.
    lines = [key for key in labels if runs.sizes[key] <= len(COLOURS)]
    if numbers and lines:
        inside, is_heat_map = [longest[0], lines[0]], False
    else:
        chosen = [*longest, *labels][:2]
        inside, is_heat_map = [key for key in keys if key in chosen], len(chosen) == 2
    others = [key for key in keys if key not in inside]
    panels = [key for key in others if runs.sizes[key] <= _MOST_PANELS_A_KEY][:2]
    return _Roles(inside, is_heat_map, panels, [key for key in others if key not in panels])


def _best_over(runs: Any, keys: list[str]) -> Any:
    """The runs of the cell with the lowest mean over `keys`. Only if all have diverged is it one that did."""
    if not keys:
        return runs
    stacked = runs.drop_vars(keys).stack(choice=keys, create_index=False)
    return stacked.isel(choice=stacked.mean("seed", skipna=False).fillna(np.inf).argmin("choice"))


def _caption(repeats: int, roles: _Roles) -> str:
    if repeats == 1:
        caption = "One run in each cell"
    elif roles.is_heat_map:
        caption = f"Mean of {repeats} runs"
    else:
        caption = f"Mean of {repeats} runs, with a dot for each"
    if roles.hidden:
        caption += f", at the best {' and '.join(roles.hidden)}"
    return plain(caption)


def _finish_panels(figure: Figure, panels: list[Axes], columns: int, roles: _Roles, score: str) -> None:
    lines = [line for axes in panels for line in axes.lines]
    values = finite_values([], *(line.get_ydata() for line in lines if line.get_gid() is None))
    if values.size and values.min() > 0:
        logarithmic(panels[0])
    for axes in panels[::columns]:
        axes.set_ylabel(_LABELS.get(score, plain(score)))
    if any(line.get_gid() == "diverged" for line in lines):
        panels[0].plot([], [], "kx", label="a run diverged")
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        title = plain(roles.inside[1]) if len(roles.inside) == 2 else None
        figure.legend(handles, labels, title=title, loc="outside right center", fontsize="small")


def colour_scale(*tables: Any) -> Normalize:
    """From the best score to at most four times that, so that failures do not flatten the rest."""
    values = finite_values(*tables)
    if values.size and values.min() <= 0:
        return Normalize(values.min(), max(values.max(), values.min() + 1e-6))
    low = values.min() if values.size else 1.0
    return LogNorm(low, max(1.01 * low, min(values.max(initial=low), 4 * low)))


def add_colour_bar(figure: Figure, image: Any, axes: Any, score: str) -> None:
    ticks = image.norm.inverse(np.linspace(0, 1, 5)).tolist()
    formatter = FuncFormatter(lambda value, _: f"{value:.3g}")
    label = _LABELS.get(score, plain(score))
    figure.colorbar(image, ax=axes, label=label, extend="max", ticks=ticks, format=formatter).minorticks_off()


def draw_heat_map(axes: Axes, means: Any, scale: Normalize, runs: Any = None) -> Any:
    """With the `runs` behind the means, a cell also says how they scatter, or how many of them diverged."""
    axes.set_facecolor("0.85")
    image = axes.imshow(means.values.T, origin="lower", aspect="auto", cmap="viridis", norm=scale)
    for axis, key in zip((axes.xaxis, axes.yaxis), means.dims, strict=True):
        ticks = range(0, means.sizes[key], -(-means.sizes[key] // 12))
        axis.set_ticks(ticks, [_tick(means[key].values[tick]) for tick in ticks])
        axis.set_label_text(plain(key))
    _slant_long_labels(axes)

    roomy = max(means.shape) <= 10
    for (column, row), mean in np.ndenumerate(means.values):
        own = np.array([mean]) if runs is None else runs.values[column, row]
        if roomy or np.isnan(mean):
            colour = "w" if np.isfinite(mean) and scale(mean) < 0.6 else "k"
            weight = "bold" if mean == means.min() else None
            text = _cell_text(own) if roomy else "×"
            axes.text(column, row, text, ha="center", va="center", fontsize=7.5, color=colour, weight=weight)
    return image


def _cell_text(runs: np.ndarray) -> str:
    failed = np.isnan(runs).sum()
    if len(runs) == 1:
        return "diverged" if failed else f"{runs[0]:.3g}"
    if failed:
        return f"{failed} of {len(runs)}\ndiverged"
    return f"{runs.mean():.3g}\n± {runs.std(ddof=1):.1g}"


def _slant_long_labels(axes: Axes) -> None:
    labels = axes.get_xticklabels()
    if sum(len(label.get_text()) + 2 for label in labels) > 56:
        for label in labels:
            label.set(rotation=30, ha="right", rotation_mode="anchor")


def _tick(value: Any) -> str:
    return plain(value[:40] if isinstance(value, str) else f"{value:.4g}")


def draw_line(axes: Axes, runs: Any, index: int, label: str | None = None) -> None:
    """The mean over seeds against the first dimension. Diverged cells are crosses along the top of the frame."""
    key, style = runs.dims[0], line_style(index)
    is_numeric = _is_numeric(runs, key)
    if is_numeric:
        runs = runs.sortby(key)
    places = runs[key].values if is_numeric else np.arange(runs.sizes[key])
    means = runs.mean("seed", skipna=False).values
    axes.plot(places, means, label=label, linestyle="-" if is_numeric else "", **style)
    axes.plot(places, runs.values, ".", color=style["color"], alpha=0.4, markersize=4)
    failed = places[np.isnan(means)]
    if len(failed):
        height = np.full(len(failed), 1 - 0.035 * index)
        on_frame = axes.get_xaxis_transform()
        axes.plot(failed, height, "x", color=style["color"], transform=on_frame, gid="diverged", clip_on=False)
    if not is_numeric:
        axes.set_xlim(-0.5, len(places) - 0.5)
    elif places[0] > 0 and places[-1] > 20 * places[0]:
        axes.set_xscale("log")
        axes.xaxis.minorticks_off()
    if len(places) <= 12 or not is_numeric:
        axes.set_xticks(places, [_tick(value) for value in runs[key].values])
        _slant_long_labels(axes)
    axes.set_xlabel(plain(key))


def finish_lines(axes: Axes) -> None:
    if any(line.get_gid() == "diverged" for line in axes.lines):
        axes.plot([], [], "kx", label="a run diverged")
    if any(np.isfinite(line.get_ydata()).any() and line.get_gid() is None for line in axes.lines):
        logarithmic(axes)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def plot_tuning(tuning: Any, sweep: Any = None) -> Figure:
    """The descent and its candidates.

    Args:
        tuning: what `tune` returned.
        sweep: a sweep over two of the tuned numbers, to draw the path on. Over its other keys, the best is shown.
    """
    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    if sweep is not None:
        _draw_path_on_sweep(left, tuning, sweep)
    elif tuning.parameters:
        _draw_numbers(left, tuning)
    else:  # Only networks were tuned.
        left.plot([step.objective for step in tuning.path], **line_style(0))
        left.set(xlabel="step", ylabel=_LABELS[tuning.objective], title="Each window of the descent")

    scores = np.array([step.objective for step in tuning.candidates])
    right.plot(np.where(np.isfinite(scores), scores, np.nan), **line_style(0))
    for index in np.flatnonzero(~np.isfinite(scores)).tolist():
        right.annotate("diverged", (index, 0.9), xycoords=("data", "axes fraction"), ha="center")
    right.set_xticks(range(len(scores)), ["start", *(f"pass {number}" for number in range(1, len(scores)))])
    right.set(ylabel=_LABELS[tuning.objective], title="Whole runs on the tuning seeds", xlim=(-0.4, len(scores) - 0.6))
    return figure


def _path_of(tuning: Any, name: str) -> np.ndarray:
    return np.array([step.parameters[name] for step in tuning.path or tuning.candidates[:1]])


def _draw_numbers(axes: Axes, tuning: Any) -> None:
    relative = max(np.abs(_path_of(tuning, name)).max() for name in tuning.parameters) > 3
    for index, (name, tuned) in enumerate(tuning.parameters.items()):
        path = _path_of(tuning, name)
        unit = path[0] if relative else 1
        axes.plot(path / unit, label=plain(f"{name} → {tuned:.4g}"), **line_style(index))
        axes.axhline(tuned / unit, color=line_style(index)["color"], linestyle=":")
    axes.set(xlabel="step", ylabel="value / starting value" if relative else "value")
    axes.legend(fontsize="small")


def _draw_path_on_sweep(axes: Axes, tuning: Any, sweep: Any) -> None:
    names = [name for name in tuning.parameters if name in sweep.dims and _is_numeric(sweep, name)][:2]
    if len(names) < 2:
        raise InputError(
            f"The sweep must have two of the tuned numbers as axes. These were tuned: {', '.join(tuning.parameters)}."
        )
    score = deciding_score(sweep)
    runs = _losses(sweep, score)
    hidden = [key for key in runs.dims if key not in (*names, "seed")]
    means = _best_over(runs, hidden).mean("seed", skipna=False).transpose(*names).sortby(names)
    add_colour_bar(axes.figure, draw_heat_map(axes, means, colour_scale(means)), axes, score)  # type: ignore[arg-type]

    x, y = (
        np.interp([*_path_of(tuning, name), tuning.parameters[name]], means[name], np.arange(means.sizes[name]))
        for name in names
    )
    axes.plot(x[:-1], y[:-1], ".-", color=COLOURS[1], label="descent")
    axes.plot(x[-1], y[-1], "*", color="w", markeredgecolor="k", markersize=15, label="tuned")
    varied = [key for key in hidden if runs.sizes[key] > 1]
    title = plain(f"at the best {' and '.join(varied)}") if varied else None
    axes.legend(ncols=2, title=title, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
