"""The skill of forecasts against their lead."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.plots.style import COLOURS, new_figure, plain

if TYPE_CHECKING:
    import xarray as xr

_MOST_FIELDS = 4
_LINES = {"rmse": ("RMSE", "-", 0), "spread": ("spread", "--", 1), "crps": ("CRPS", ":", 2)}


def plot_skill(skill: "xr.Dataset") -> Figure:
    """Error, spread and CRPS against the lead, for each field, and the misfit to the observations.

    Args:
        skill: what `verify` returned.
    """
    if "lead" not in getattr(skill, "dims", ()) or "misfit" not in skill:
        raise InputError("plot_skill takes the Dataset that verify returns.")
    fields = [str(name).removesuffix("_spread") for name in skill if str(name).endswith("_spread")]
    panels = {field: f"{field}_" for field in fields[:_MOST_FIELDS]} or {"the state": ""}
    figure = new_figure(4.5 * (len(panels) + 1), 3.6)
    *of_fields, of_misfit = figure.subplots(1, len(panels) + 1)

    for axes, (title, prefix) in zip(of_fields, panels.items(), strict=True):
        for name, (label, style, colour) in _LINES.items():
            if prefix + name in skill:
                axes.plot(skill["lead"], skill[prefix + name], style, marker=".", color=COLOURS[colour], label=label)
        _label(axes, plain(title), "in the model's units")

    of_misfit.plot(skill["lead"], skill["misfit"], ".-", color=COLOURS[0], label="forecast")
    of_misfit.axhline(1, linestyle=":", color=COLOURS[6], label="a perfect forecast")
    _label(of_misfit, "misfit to the observations", "mean of (miss / error)²")
    return figure


def _label(axes: Axes, title: str, quantity: str) -> None:
    axes.set(title=title, xlabel="lead (cycles)", ylabel=quantity, ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
