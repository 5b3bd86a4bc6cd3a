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
    if start.is_anchored:
        return {"anchored"}
    return {"enkf", "mfenkf"} if start.hierarchy else {"enkf"}


@dataclasses.dataclass(frozen=True)
class Prices:
    """What forecasts cost, in those of one full-order member on a device that is fully at work.

    Attributes:
        costs: of one member of each level.
        widths: for the full model and then each level, how many members take no longer than one. A half-empty GPU
            runs 24 about as fast as 8. By default 1, so that every member counts.
    """

    costs: Sequence[float]
    widths: Sequence[float] | None = None

    def width(self, depth: int) -> float:
        return 1 if self.widths is None else self.widths[depth]

    def of_full(self, members: float) -> float:
        return max(members, self.width(0))

    def of_level(self, number: int, members: float) -> float:
        return self.costs[number] * max(members, self.width(number + 1))

    def design(self, kind: str, members: Sequence[int], numbers: Sequence[int], budget: float) -> Design:
        """With its cost in the units of the `budget`, which buys the time of that many full-order members."""
        controls = members[0]
        levels = sum(
            self.of_level(number, controls + count) for number, count in zip(numbers, members[1:], strict=True)
        )
        share = (self.of_full(members[0]) + levels) / self.of_full(budget)
        return Design(kind, tuple(members), tuple(numbers), min(share, 1) * budget)


def least_budget(prices: Prices) -> float:
    """Two members of an EnKF, or one with its control and two cheap ones."""
    if prices.width(0) >= 2:
        return 1.0
    return min([2.0, *(prices.of_full(1) + prices.of_level(number, 3) for number in range(len(prices.costs)))])


def with_levels(
    kind: str, members: int, numbers: Sequence[int], budget: float, prices: Prices, most_cheap: float = math.inf
) -> list[Design]:
    """The design that gives what is left of the budget to these levels in equal parts, if that is enough."""
    room = prices.of_full(budget) * _SLACK - prices.of_full(members)
    part = (room - sum(members * prices.costs[number] for number in numbers)) / len(numbers)
    counts = [math.floor(min(part / prices.costs[number], max(most_cheap, members))) for number in numbers]
    needed = sum(prices.of_level(number, members + count) for number, count in zip(numbers, counts, strict=True))
    if min(counts) < max(2, members) or needed > room * _SLACK:
        return []
    return [prices.design(kind, [members, *counts], numbers, budget)]


def doubled(design: Design, budget: float, prices: Prices) -> list[Design]:
    """With up to twice the cheap members, if the budget has room for any more."""
    if not design.levels:
        return []
    larger = with_levels(design.kind, design.members[0], design.levels, budget, prices, 2 * max(design.members[1:]))
    return [x for x in larger if x.members != design.members]


def designs_for(
    budget: float, prices: Prices, correlations: Sequence[float], most: int, most_cheap: float = math.inf
) -> list[Design]:
    """The EnKF, and for each level that may pay both forms of filter. `most` limits the full-order members."""
    affordable = prices.of_full(budget)
    members = min(math.floor(affordable * _SLACK), most)
    designs = []
    if members >= 2:
        designs.append(prices.design("enkf", [members], [], budget))
    for number, (cost, correlation) in enumerate(zip(prices.costs, correlations, strict=True)):
        if designs and (correlation < LEAST_CORRELATION or cost >= 1):
            continue
        designs += with_levels("anchored", 1, [number], budget, prices, most_cheap)
        # The ratio that is best for a mean (Peherstorfer et al. 2016). A covariance wants more of the full model.
        squared = min(correlation**2, 0.999)
        ratio = math.sqrt(squared / (cost * (1 - squared)))
        for_mean = affordable / (1 + cost * (1 + ratio))
        principal = math.floor(max(2, for_mean, 0.6 * affordable / (1 + cost), prices.width(0)))
        designs += with_levels("mfenkf", min(principal, most), [number], budget, prices, most_cheap)
    return designs
