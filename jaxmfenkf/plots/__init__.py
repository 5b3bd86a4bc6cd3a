"""Figures. Each function returns a Matplotlib figure and shows nothing itself."""

from jaxmfenkf.plots.files import plot_file
from jaxmfenkf.plots.plans import plot_plan
from jaxmfenkf.plots.runs import animate, plot_result
from jaxmfenkf.plots.skill import plot_skill
from jaxmfenkf.plots.sweeps import plot_sweep, plot_tuning

__all__ = ["animate", "plot_file", "plot_plan", "plot_result", "plot_skill", "plot_sweep", "plot_tuning"]
