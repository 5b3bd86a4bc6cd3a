"""The ways to spend a budget."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import AnchoredEnKF, EnKF, MFEnKF
from jaxmfenkf.levels.level import Level

# Under this correlation no number of cheap members pays.
LEAST_CORRELATION = 0.3
_SLACK = 1 + 1e-9


@dataclasses.dataclass(frozen=True)
class Design:
    """
    Attributes:
        kind: "enkf", "mfenkf" or "anchored".
        members: of the full model, and then of each level.
        levels: the numbers of the candidate levels that are kept.
        cost: of one cycle, in forecasts of one full-order member.
    """

    kind: str
    members: tuple[int, ...]
    levels: tuple[int, ...]
    cost: float

    def __str__(self) -> str:
        name = {"enkf": "EnKF", "mfenkf": "MFEnKF"}.get(self.kind, self.kind)
        cheap = (f"{count} of level {level}" for count, level in zip(self.members[1:], self.levels, strict=True))
        return f"{name}, {' + '.join([str(self.members[0]), *cheap])}"

    def filter(self, start: Filter, levels: Sequence[Level], settings: Mapping[str, float]) -> Filter:
        """With the other options of `start`."""
        kind = {"enkf": EnKF, "mfenkf": MFEnKF, "anchored": AnchoredEnKF}[self.kind]
        shared = dataclasses.fields(MFEnKF if kind is MFEnKF else EnKF)
        if is_users_own(start):
            kind, shared = type(start), dataclasses.fields(start)
        options = {
            field.name: getattr(start, field.name) for field in shared if field.init and hasattr(start, field.name)
        }
        options |= {
            "members": self.members[0],
            **{name: x for name, x in settings.items() if name != "level_inflation"},
        }
        options |= {"update": "deterministic"} if start.update == "perturbed" else {}
        if self.levels or "levels" in options:
            options["levels"] = [
                levels[number].replace(
                    members=count, inflation=_level_inflation(levels[number], settings), beside=index > 0
                )
                for index, (number, count) in enumerate(zip(self.levels, self.members[1:], strict=True))
            ]
        return kind(**options)


def _level_inflation(level: Level, settings: Mapping[str, float]) -> Any:
    return settings.get("level_inflation", 1.0) if eqx.is_array(level.inflation) else level.inflation


def is_users_own(filter: Filter) -> bool:
    return type(filter).__module__ != EnKF.__module__


def kinds_for(start: Filter) -> set[str]:
    """A subclass stays what it is, so that its own methods run."""
    if not is_users_own(start):
        return {"enkf", "mfenkf", "anchored"}
    if start.always_redraws:
        return {"anchored"}
    return {"enkf", "mfenkf"} if start.hierarchy else {"enkf"}


def least_budget(costs: Sequence[float]) -> float:
    """Two members of an EnKF, or one with its control and two cheap ones."""
    return min([2.0, *(1 + 3 * cost for cost in costs)])


def with_levels(
    kind: str, members: int, numbers: Sequence[int], budget: float, costs: Sequence[float], most_cheap: float = math.inf
) -> list[Design]:
    """The design that gives what is left of the budget to these levels in equal parts, if that is enough."""
    own = [costs[number] for number in numbers]
    left = (budget * _SLACK - members * (1 + sum(own))) / len(own)
    counts = [math.floor(min(left / cost, max(most_cheap, members))) for cost in own]
    if min(counts) < max(2, members):
        return []
    cost = members + sum(cost * (members + count) for cost, count in zip(own, counts, strict=True))
    return [Design(kind, (members, *counts), tuple(numbers), min(cost, budget))]


def doubled(design: Design, budget: float, costs: Sequence[float]) -> list[Design]:
    """With up to twice the cheap members, if the budget has room for any more."""
    if not design.levels:
        return []
    larger = with_levels(design.kind, design.members[0], design.levels, budget, costs, 2 * max(design.members[1:]))
    return [x for x in larger if x.members != design.members]


def designs_for(
    budget: float, costs: Sequence[float], correlations: Sequence[float], most: int, most_cheap: float = math.inf
) -> list[Design]:
    """The EnKF, and for each level that may pay both forms of filter. `most` limits the full-order members."""
    members = min(math.floor(budget * _SLACK), most)
    designs = [Design("enkf", (members,), (), min(members, budget))] * (members >= 2)
    for number, (cost, correlation) in enumerate(zip(costs, correlations, strict=True)):
        if designs and (correlation < LEAST_CORRELATION or cost >= 1):
            continue
        designs += with_levels("anchored", 1, [number], budget, costs, most_cheap)
        # The ratio that is best for a mean (Peherstorfer et al. 2016). A covariance wants more of the full model.
        squared = min(correlation**2, 0.999)
        ratio = math.sqrt(squared / (cost * (1 - squared)))
        principal = max(2, math.floor(budget / (1 + cost * (1 + ratio))), math.floor(0.6 * budget / (1 + cost)))
        designs += with_levels("mfenkf", min(principal, most), [number], budget, costs, most_cheap)
    return designs
