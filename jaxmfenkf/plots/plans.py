"""Why a plan was chosen."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxmfenkf.plots.style import COLOURS, new_figure


def plot_plan(plan: Any) -> Figure:
    """Each level's cost and correlation, and each candidate's score.

    Args:
        plan: what `plan` returned.
    """
    summary = plan.summary()
    levels, candidates = summary["levels"], summary["candidates"]
    figure = new_figure(11, max(3.6, 1.5 + 0.45 * len(candidates)))
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])

    costs = np.geomspace(min([0.01, *(level["cost"] / 2 for level in levels)]), 1, 100)
    left.fill_between(costs, 2 * np.sqrt(costs) / (1 + costs), 1, color="0.92", label="pays for a mean")
    for number, level in enumerate(levels):
        place = level["cost"], level["correlation"]
        left.plot(*place, "o", color=COLOURS[0 if level["kept"] else 7], clip_on=False)
        left.annotate(f"level {number}" + ", kept" * level["kept"], place, (5, -12), textcoords="offset points")
    left.set(xscale="log", xlabel="cost of one member", ylabel="correlation with the full model", title="Levels")
    left.set_ylim(min([0, *(level["correlation"] - 0.1 for level in levels)]), 1.02)
    left.legend(loc="lower left", frameon=False)

    scores = np.array([np.nan if x["score"] is None else x["score"] for x in candidates])
    # A candidate that lost the state would squeeze the others into one point.
    edge = min(np.nanmax(scores), scores[0] + 4 * (np.sort(scores)[min(2, np.isfinite(scores).sum() - 1)] - scores[0]))
    for row, score in enumerate(scores):
        shown, colour = (score if score <= edge else edge), COLOURS[7 if row else 0]
        right.plot(shown, row, "o" if score <= edge else ">", color=colour)
        label = "diverged" if np.isnan(score) else f"{score:.4g}"
        right.annotate(label, (shown, row), (0, 6), textcoords="offset points", ha="center", fontsize="small")
    right.set_yticks(range(len(scores)), [f"{x['name']}\ncost {x['cost']:.3g}" for x in candidates], fontsize="small")
    right.set(ylim=(len(scores) - 0.5, -0.7), xlabel=f"{summary['objective'].replace('_', ' ')}; lower is better")
    right.set_title(f"Candidates for a budget of {summary['budget']:g}")
    right.margins(x=0.1)
    return figure
