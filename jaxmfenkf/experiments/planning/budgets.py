"""What a budget buys: by counting forecasts, or by the clock."""

import abc
import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence

import jax

from jaxmfenkf.assimilation import chunk_runner, start
from jaxmfenkf.experiments.planning.designs import (
    Design,
    designs_for,
    principal_members,
    with_levels,
)
from jaxmfenkf.experiments.planning.pilot import shorter_steps
from jaxmfenkf.experiments.planning.resolutions import FORECAST_SHARE
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.problem import Problem

# A count of forecasts leaves out the analysis, which grows with the cheap members. So the search starts with this many
# of them, or as many as this many products serve, and then doubles them for as long as that pays.
_FIRST_CHEAP_MEMBERS = 100
_QUICK_ANALYSIS = 2**23

# By the clock, a design is timed at up to this many sizes, or until it takes this share of the budget.
_SIZINGS = 4
_FULL_ENOUGH = 0.85
_AIM = 0.96
# A coarse level misses the anomalies' small scales, which displacement may supply. So it is given the benefit of doubt.
_LEAST_CORRELATION = 0.15
_MOST_CHEAP_MEMBERS = 256
# With fewer than these, an EnKF of a level alone pays for a hybrid covariance.
_FEW_MEMBERS = 16
# If a displaced member takes this many times as long as its forecast, more members with no displacement may do better.
_DEAR = 1.7
# Beside this many cheap members, a few more gain less than the full model's own steps do.
_PLENTY_OF_MEMBERS = 64
_REPEATS = 2
# An accelerator may run this many times the budget's members in the same time, to within the clock's noise.
_IDLE_FACTORS = (2, 3, 4, 8, 16)
_NOISE = 0.05


@dataclasses.dataclass
class Budget(abc.ABC):
    """
    Attributes:
        amount: as given to `plan`.
        costs, correlations: of each candidate level.
        kinds: of the filters that may be chosen.
        coarsenings: of the levels that the plan made itself, by their numbers.
        displace: by a level's number, what its displacement would apply to.
    """

    amount: float
    problem: Problem
    costs: Sequence[float]
    correlations: Sequence[float]
    kinds: set[str]
    coarsenings: Mapping[int, float] = dataclasses.field(default_factory=dict, kw_only=True)
    displace: Mapping[int, str | None] = dataclasses.field(default_factory=dict, kw_only=True)

    @abc.abstractmethod
    def designs(self) -> list[Design]: ...

    @abc.abstractmethod
    def side_by_side(self, lead: Design, numbers: Sequence[int]) -> list[Design]:
        """Like `lead`, with these levels, if that is affordable."""

    def larger(self, design: Design) -> list[Design]:
        """With more cheap members, if the budget has room for any."""
        return []

    def richer(self, design: Design) -> list[Design]:
        """With one more way to correct the small scales, which fewer members pay for."""
        return []


class CountedBudget(Budget):
    """In forecasts of one full-order member."""

    @property
    def _most_cheap(self) -> int:
        pairs = self.problem.model.grid.size * self.problem.observed.count
        return max(_FIRST_CHEAP_MEMBERS, _QUICK_ANALYSIS // pairs)

    def designs(self) -> list[Design]:
        designs = designs_for(self.amount, self.costs, self.correlations, len(self.problem.pool), self._most_cheap)
        return [self._displaced(design) for design in designs if design.kind in self.kinds]

    def _displaced(self, design: Design) -> Design:
        """It takes no forecast, and so costs nothing here."""
        displace = self.displace.get(design.levels[0]) if design.levels else None
        if displace == "mean" and design.kind != "anchored":
            return design
        return dataclasses.replace(design, displace=displace)

    def side_by_side(self, lead: Design, numbers: Sequence[int]) -> list[Design]:
        designs = with_levels(lead.kind, lead.members[0], numbers, self.amount, self.costs, self._most_cheap)
        return list(map(self._displaced, designs))

    def larger(self, design: Design) -> list[Design]:
        if not design.levels:
            return []
        most = 2 * max(design.members[1:])
        doubled = with_levels(design.kind, design.members[0], design.levels, self.amount, self.costs, most)
        return [self._displaced(own) for own in doubled if own.members != design.members]


@dataclasses.dataclass
class TimedBudget(Budget):
    """The time of a cycle of the EnKF with `amount` members, analysis included.

    Attributes:
        relative_time: of a design, over that of the EnKF with the `reference_members`.
        step_factor: the full model's, if it bears longer steps.
        hybrid_costs_time: if so, only a design that says so has a hybrid covariance.
        may_rerun: whether the problem and the levels allow that.
        member_costs: of each level that was timed in a filter, with the analysis.
    """

    relative_time: Callable[[Design], float]
    step_factor: float | None
    hybrid_costs_time: bool = False
    may_rerun: bool = False
    member_costs: dict[int, float] = dataclasses.field(default_factory=dict)

    def designs(self) -> list[Design]:
        members = reference_members(self.amount, self.problem)
        most = len(self.problem.pool)
        designs = []
        if members <= self.amount:
            designs.append(Design("enkf", (members,), (), members))
        # In members at the full model's chosen step.
        speed = self.step_factor or 1
        if self.step_factor is not None:
            designs += self._filled(
                lambda count: Design("enkf", (count,), (), 0, self.step_factor), speed * members, most
            )
        else:
            designs += self._filled_if_idle(members, most)
        if self.hybrid_costs_time:
            designs += self._filled(
                lambda count: Design("enkf", (count,), (), 0, self.step_factor, hybrid=True), speed * members - 1, most
            )
        if self.problem.snapshots is not None and len(self.problem.snapshots) > 2 and "enoi" in self.kinds:
            designs += self._if_affordable(Design("enoi", (1,), (), 0))

        for number, (cost, correlation) in enumerate(zip(self.costs, self.correlations, strict=True)):
            if correlation >= _LEAST_CORRELATION and cost < 1:
                designs += self._with_one_level(number)
        return list(dict.fromkeys(design for design in designs if design.kind in self.kinds))

    def _with_one_level(self, number: int) -> list[Design]:
        cost = self.costs[number]
        displace = "members" if self.displace.get(number) == "members" else None
        designs = self._with_levels("anchored", 1, [number], displace)
        if displace and (not designs or self.member_costs.get(number, 0) > _DEAR * cost):
            self.member_costs.pop(number, None)
            designs += self._with_levels("anchored", 1, [number])
        designs += self._with_levels("level", 0, [number])
        if number not in self.coarsenings:
            speed = self.step_factor or 1
            principal = principal_members(speed * self.amount, min(speed * cost, 0.9), self.correlations[number])
            designs += self._with_levels("mfenkf", min(principal, len(self.problem.pool)), [number], displace)
        return designs

    def side_by_side(self, lead: Design, numbers: Sequence[int]) -> list[Design]:
        return self._with_levels(lead.kind, lead.members[0], numbers, lead.displace)

    def richer(self, design: Design) -> list[Design]:
        if design.kind != "anchored" or len(design.levels) > 1 or design.rerun:
            return []
        if design.displace is None and self.displace.get(design.levels[0]):
            richer = dataclasses.replace(design, displace="mean")
        elif design.displace == "members" and self.may_rerun:
            richer = dataclasses.replace(design, rerun=True)
            if design.members[1] >= _PLENTY_OF_MEMBERS:
                richer = dataclasses.replace(richer, step_factor=None)
        else:
            return []
        # Either takes about as long as one more run of the full model.
        fixed = 2 / (richer.step_factor or 1)
        cheap_cost = max(design.cost - 1 / (design.step_factor or 1), 0.1)
        guess = design.members[1] * (_AIM * self.amount - fixed) / cheap_cost
        return self._filled(
            lambda count: dataclasses.replace(richer, members=(1, count)), guess, design.members[1], fixed=fixed
        )

    def _filled_if_idle(self, members: int, most: int) -> list[Design]:
        """A half-empty GPU runs 24 members about as fast as 8."""
        if jax.default_backend() == "cpu" or members >= most:
            return []
        fullest = []
        for factor in _IDLE_FACTORS:
            larger = self._if_affordable(Design("enkf", (min(factor * members, most),), (), 0), _NOISE)
            if not larger:
                break
            fullest = larger
        return fullest

    def _with_levels(
        self, kind: str, members: int, numbers: Sequence[int], displace: str | None = None
    ) -> list[Design]:
        if kind not in self.kinds:
            return []
        step_factor = None
        if members and self.step_factor is not None:
            # An EnKF proved that step. A level's increments leave rougher states, and the few full runs cost little.
            step_factor = shorter_steps(self.step_factor)
        full_runs = members / (step_factor or 1)
        each = sum(self.member_costs.get(number, self.costs[number] / FORECAST_SHARE) for number in numbers)
        guess = _AIM * (self.amount - full_runs) / each - members

        hybrid = self.hybrid_costs_time and kind == "level" and guess < _FEW_MEMBERS

        def design(count: int) -> Design:
            return Design(kind, (members, *[count] * len(numbers)), tuple(numbers), 0, step_factor, hybrid, displace)

        fixed = min(full_runs, 0.8 * self.amount)
        filled = self._filled(design, guess, _MOST_CHEAP_MEMBERS, least=max(2, members), fixed=fixed)
        if filled and len(numbers) == 1 and filled[0].cost > full_runs:
            self.member_costs.setdefault(numbers[0], (filled[0].cost - full_runs) / sum(filled[0].members))
        return filled

    def _timed(self, design: Design) -> Design:
        cost = self.relative_time(design) * reference_members(self.amount, self.problem)
        return dataclasses.replace(design, cost=float(f"{cost:.3g}"))

    def _if_affordable(self, design: Design, noise: float = 0) -> list[Design]:
        cost = self._timed(design).cost
        if cost > self.amount * (1 + noise):
            return []
        return [dataclasses.replace(design, cost=min(cost, self.amount))]

    def _filled(
        self, design_of: Callable[[int], Design], guess: float, most: int, least: int = 2, fixed: float = 0
    ) -> list[Design]:
        """The largest that is found within the budget. Each size is compiled, so few are tried.

        Args:
            fixed: a guess at its cost with no members to count.
        """
        timed: dict[int, Design] = {}
        last_count, last_cost = 0, fixed
        for _ in range(_SIZINGS):
            count = min(max(math.floor(guess), least), most)
            if count in timed:
                break
            timed[count] = self._timed(design_of(count))
            cost = timed[count].cost
            if _FULL_ENOUGH * self.amount <= cost <= self.amount:
                break
            # The line through the last two, unless noise has made it flat. Then the size changes at most fourfold.
            slope = max((cost - last_cost) / (count - last_count), 0.1 * cost / count)
            guess = min(max(count + (_AIM * self.amount - cost) / slope, count / 4), 4 * count)
            last_count, last_cost = count, cost
        affordable = [count for count, design in timed.items() if design.cost <= self.amount]
        return [timed[max(affordable)]] if affordable else []


def reference_members(budget: float, problem: Problem) -> int:
    """Of the EnKF that is timed. Any other budget is in proportion."""
    return max(2, min(math.floor(budget + 1e-9), len(problem.pool)))


def settled(filter: Filter) -> Filter:
    """As it runs once its radius has grown. Until then, each cycle makes a new taper. It compiles nothing new."""
    if filter.first_localization is None or filter.localization is None:
        return filter
    return filter.replace(first_localization=filter.localization)


class Stopwatch:
    """Times the first `chunk` cycles of filters, in turns with a `reference`, so that a noisy spell hits both alike."""

    def __init__(self, reference: Filter, problem: Problem, chunk: int):
        self.problem = problem
        self.chunk = chunk
        self.reference = self._timer(reference)

    def _timer(self, filter: Filter) -> Callable[[], float]:
        key = jax.random.key(0)
        filter = settled(filter)
        run = chunk_runner(filter, self.problem, self.chunk, keep=())
        state = start(filter, self.problem, key)
        run(key, state)

        def seconds() -> float:
            began = time.perf_counter()
            run(key, state)
            return time.perf_counter() - began

        return seconds

    def __call__(self, filter: Filter) -> float:
        """Its time over the reference's."""
        own = self._timer(filter)
        turns = [(own(), self.reference()) for _ in range(_REPEATS)]
        return min(seconds for seconds, _ in turns) / min(seconds for _, seconds in turns)
