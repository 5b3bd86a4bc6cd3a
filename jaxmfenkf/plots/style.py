"""What all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^DvPX*"

Limits = tuple[float, float]


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 5}


def plain(text: Any) -> str:
    """Users' text, which Matplotlib would otherwise read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def colour_map(name: str) -> Any:
    import cmocean

    return cmocean.cm.cmap_d[name]


def draw_field(axes: Axes, field: Any, title: str, limits: Limits) -> Any:
    """A two-dimensional DataArray, its first dimension upward. Limits that centre on zero get a diverging map."""
    (rows, columns), (low, high) = field.dims, limits
    mesh = axes.pcolormesh(
        field[columns],
        field[rows],
        field.values,
        cmap=colour_map("balance" if low == -high else "amp"),
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    axes.set(title=title, xlabel=plain(columns), ylabel=plain(rows))
    if (rows, columns) == ("y", "x"):
        axes.set_aspect("equal")
        axes.locator_params(axis="x", nbins=2, steps=[1, 2, 4, 5, 10])
        axes.locator_params(axis="y", nbins=4)
    return mesh


def finite_values(*fields: Any) -> Any:
    values = np.concatenate([np.ravel(field) for field in fields])
    return values[np.isfinite(values)]


def largest(*fields: Any) -> float:
    return float(np.abs(finite_values(*fields)).max(initial=1e-30))


def around_zero(size: float) -> Limits:
    return -size, size


def limits_of(*fields: Any) -> Limits:
    """Around zero for fields of both signs. Others, such as temperatures, would fill only a sliver of that scale."""
    values = finite_values(*fields)
    size = largest(values)
    low, high = float(values.min(initial=size)), float(values.max(initial=-size))
    return (low, high) if low < high and min(-low, high) < 0.1 * size else around_zero(size)


def logarithmic(axes: Axes, which: str = "y") -> None:
    """A log scale with ordinary numbers on it."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = np.arange(1, 10, 0.5) if high < 2.5 * low else (1, 1.5, 2, 3, 5, 7) if high < 15 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=list(steps) if high < 1e3 * low else [1], numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
