"""Grid levels that a plan makes for itself, as fine as its budget allows."""

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.levels.grid import grid_level, quick_coarsening
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid
from jaxmfenkf.models.base import Model

# Past these sizes, a finer grid gains more than further members do. A level alone has no full run to mend its bias.
_ANCHORED_MEMBERS = 40
_MEMBERS_ALONE = 14
# Of a member's time; the rest is its analysis.
FORECAST_SHARE = 0.8
# A grid is worth a trial if its spacing differs by this factor from that of every other model.
_LEAST_DIFFERENCE = 1.15
_COARSEST = 8


class Priced(NamedTuple):
    """A level with the steps that it bears, and the cost of one member, in forecasts of one full-order member."""

    level: Level
    cost: float


def further_levels(
    model: Model, given: Sequence[Priced], budget: float, price: Callable[[Level], Priced], full_cost: float = 1
) -> dict[float, Priced]:
    """By their `coarsen`. There are none unless the model can change its grid, and a `given` level is a coarser one.

    Args:
        full_cost: of a full-order member, with the steps that it bears.
    """
    grid = model.grid.own
    if not isinstance(grid, Grid) or budget <= 1:
        return {}
    costs = {_coarsening(level): cost for level, cost in given if is_coarser_grid(level, grid) and cost < full_cost}
    if not costs:
        return {}
    costs[1] = full_cost
    taken = list(costs)

    measured: dict[float, Priced] = {}

    def next_guess(cost: float) -> float | None:
        """The grid whose member should `cost` this much, once it is measured. None if no such grid is worth a trial."""
        wanted = _coarsening_for(cost, costs)
        if not 1 < wanted < _COARSEST:
            return None
        coarsen = quick_coarsening(grid, wanted)
        if any(max(coarsen / other, other / coarsen) < _LEAST_DIFFERENCE for other in taken):
            return None
        if coarsen not in measured:
            try:
                level = grid_level(model, members=2, coarsen=coarsen)
            except InputError:  # The model cannot change its grid, or not to this one.
                return None
            measured[coarsen] = price(level)
            costs[coarsen] = measured[coarsen].cost
        return coarsen

    for members, room in ((_ANCHORED_MEMBERS, budget - 1), (_MEMBERS_ALONE, budget)):
        cost = FORECAST_SHARE * room / members
        # The second guess knows what the first one costs.
        if first := next_guess(cost):
            taken.append(next_guess(cost) or first)
    return {coarsen: measured[coarsen] for coarsen in taken if coarsen in measured}


def _coarsening_for(cost: float, costs: Mapping[float, float]) -> float:
    """A member's cost is taken to be a power of the spacing, between the two grids whose `costs` are next to it."""
    by_cost = sorted((math.log(own), math.log(coarsen)) for coarsen, own in costs.items())
    above = min(max(bisect.bisect(by_cost, (math.log(cost),)), 1), len(by_cost) - 1)
    (low_cost, coarser), (high_cost, finer) = by_cost[above - 1], by_cost[above]
    share = (math.log(cost) - low_cost) / max(high_cost - low_cost, 0.1)
    return math.exp(coarser + share * (finer - coarser))


def _coarsening(level: Level) -> float:
    return max(fine / coarse for fine, coarse in zip(level.lift.target, level.lift.source, strict=True))
