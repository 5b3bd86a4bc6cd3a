"""Grid levels that a plan makes for itself, as fine as its budget allows."""

import math
from collections.abc import Sequence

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


def further_levels(model: Model, levels: Sequence[Level], costs: Sequence[float], budget: float) -> dict[float, Level]:
    """By their `coarsen`. There are none unless the model can change its grid, and one of `levels` is a coarser one.

    Args:
        costs: of one member of each level, in forecasts of one full-order member.
    """
    grid = model.grid.own
    if not isinstance(grid, Grid):
        return {}
    known = {
        _coarsening(level): cost for level, cost in zip(levels, costs, strict=True) if is_coarser_grid(level, grid)
    }
    if not known or known[min(known)] >= 1 or budget <= 1:
        return {}
    # A member's cost is a power of the spacing, which the finest of the given levels shows.
    power = -math.log(known[min(known)]) / math.log(min(known))

    made: dict[float, Level] = {}
    for members, room in ((_ANCHORED_MEMBERS, budget - 1), (_MEMBERS_ALONE, budget)):
        log_wanted = math.log(members / (FORECAST_SHARE * room)) / power
        if not 0 < log_wanted < math.log(_COARSEST):
            continue
        coarsen = quick_coarsening(grid, math.exp(log_wanted))
        if any(max(coarsen / other, other / coarsen) < _LEAST_DIFFERENCE for other in (1, *known, *made)):
            continue
        try:
            made[coarsen] = grid_level(model, members=2, coarsen=coarsen)
        except InputError:  # The model cannot change its grid, or not to this one.
            continue
    return made


def _coarsening(level: Level) -> float:
    return max(fine / coarse for fine, coarse in zip(level.lift.target, level.lift.source, strict=True))
