"""The ways to spend a budget, when it counts forecasts."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import equinox as eqx

from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import AnchoredEnKF, EnKF, EnOI, LevelEnKF, MFEnKF
from jaxmfenkf.levels.level import Level

# Under this correlation no number of cheap members pays.
LEAST_CORRELATION = 0.3
_SLACK = 1 + 1e-9
_KINDS: dict[str, type[Filter]] = {
    "enkf": EnKF,
    "mfenkf": MFEnKF,
    "anchored": AnchoredEnKF,
    "level": LevelEnKF,
    "enoi": EnOI,
}
_LEVEL_SETTINGS = ("level_inflation", "displacement")


@dataclasses.dataclass(frozen=True)
class Design:
    """
    Attributes:
        kind: as in a configuration: "enkf", "mfenkf", "anchored", "level" or "enoi".
        members: of the full model, and then of each level.
        levels: the numbers of the candidate levels that are kept.
        cost: of one cycle, in the units of the budget.
        step_factor: of the full model, if its steps are longer than its own.
        hybrid: it pays for the snapshots' covariance, where that takes time and the other designs go without.
        displace: what the displacement of its levels applies to, "members" or "mean", if they have one.
        rerun: it runs the full model twice in each cycle.
    """

    kind: str
    members: tuple[int, ...]
    levels: tuple[int, ...]
    cost: float
    step_factor: float | None = None
    hybrid: bool = False
    displace: str | None = None
    rerun: bool = False

    def __str__(self) -> str:
        ensembles = [f"{count} of level {level}" for count, level in zip(self.members[1:], self.levels, strict=True)]
        if self.members[0]:
            ensembles.insert(0, str(self.members[0]))
        name = {"anchored": "anchored", "level": "EnKF"}.get(self.kind) or _KINDS[self.kind].__name__
        if self.hybrid:
            name = f"hybrid {name}"
        words = [name, " + ".join(ensembles)]
        if self.displace is not None:
            words.append(f"{self.displace} displaced")
        if self.rerun:
            words.append("rerun")
        if self.step_factor is not None:
            words.append(f"steps × {self.step_factor:g}")
        return ", ".join(words)

    @property
    def is_multifidelity(self) -> bool:
        return bool(self.levels and self.members[0])

    def filter(self, start: Filter, levels: Sequence[Level], settings: Mapping[str, float]) -> Filter:
        """With the other options of `start`."""
        kind = type(start) if is_users_own(start) else _KINDS[self.kind]
        fields = [field.name for field in dataclasses.fields(kind) if field.init]
        options = {name: getattr(start, name) for name in fields if hasattr(start, name)}
        options |= {name: value for name, value in settings.items() if name not in _LEVEL_SETTINGS}
        options["members"] = max(self.members[0], 1)
        if start.update == "perturbed":
            options["update"] = "deterministic"
        if self.step_factor is not None:
            options["step_factor"] = self.step_factor
        if self.kind == "enoi":
            options |= {"lag": 0, "adaptive": False, "calibrate": False, "inflation": 1.0}
        if issubclass(kind, AnchoredEnKF):
            options |= {"rerun": settings.get("rerun"), "displace": self.displace or "members"}
        if self.kind == "level":  # With no full run beside it, its bias would not cancel.
            levels = [level.replace(pace=None) for level in levels]
        if "levels" in fields:
            kept = zip(self.levels, self.members[1:], strict=True)
            options["levels"] = [
                _with_settings(levels[number], settings).replace(members=count, beside=index > 0)
                for index, (number, count) in enumerate(kept)
            ]
        return kind(**options)


def _with_settings(level: Level, settings: Mapping[str, float]) -> Level:
    if eqx.is_array(level.inflation):
        level = level.replace(inflation=settings.get("level_inflation", 1.0))
    return level.replace(displacement=settings.get("displacement"))


def is_users_own(filter: Filter) -> bool:
    return type(filter).__module__ != EnKF.__module__


def kinds_for(start: Filter) -> set[str]:
    """A subclass stays what it is, so that its own methods run."""
    if is_users_own(start):
        if start.is_anchored:
            return {"anchored"}
        return {"enkf", "mfenkf"} if start.hierarchy else {"enkf"}
    if start.own_analysis is not None:
        return {"enkf", "anchored", "level"}
    return set(_KINDS)


# In what follows, `costs` are those of one member of each level, in forecasts of one full-order member.


def counted(kind: str, members: Sequence[int], numbers: Sequence[int], costs: Sequence[float]) -> Design:
    """With the cost of its forecasts. Each level also runs a control for each full-order member."""
    cheap = sum(costs[number] * (members[0] + count) for number, count in zip(numbers, members[1:], strict=True))
    return Design(kind, tuple(members), tuple(numbers), members[0] + cheap)


def least_budget(costs: Sequence[float]) -> float:
    """Two members of an EnKF, or one with its control and two cheap ones."""
    return min([2.0, *(1 + 3 * cost for cost in costs)])


def with_levels(
    kind: str, members: int, numbers: Sequence[int], budget: float, costs: Sequence[float], most_cheap: float = math.inf
) -> list[Design]:
    """The design that gives what is left of the budget to these levels in equal parts, if that is enough."""
    controls = sum(members * costs[number] for number in numbers)
    part = (budget * _SLACK - members - controls) / len(numbers)
    counts = [math.floor(min(part / costs[number], max(most_cheap, members))) for number in numbers]
    if min(counts) < max(2, members):
        return []
    design = counted(kind, [members, *counts], numbers, costs)
    return [dataclasses.replace(design, cost=min(design.cost, budget))]


def designs_for(
    budget: float, costs: Sequence[float], correlations: Sequence[float], most: int, most_cheap: float = math.inf
) -> list[Design]:
    """The EnKF, and for each level that may pay both forms of filter. `most` limits the full-order members."""
    members = min(math.floor(budget * _SLACK), most)
    designs = []
    if members >= 2:
        designs.append(Design("enkf", (members,), (), min(members, budget)))
    for number, (cost, correlation) in enumerate(zip(costs, correlations, strict=True)):
        if designs and (correlation < LEAST_CORRELATION or cost >= 1):
            continue
        designs += with_levels("anchored", 1, [number], budget, costs, most_cheap)
        principal = min(principal_members(budget, cost, correlation), most)
        designs += with_levels("mfenkf", principal, [number], budget, costs, most_cheap)
    return designs


def principal_members(budget: float, cost: float, correlation: float) -> int:
    """Of an MFEnKF. The ratio is the best for a mean (Peherstorfer et al. 2016), and a covariance wants more."""
    squared = min(correlation**2, 0.999)
    ratio = math.sqrt(squared / (cost * (1 - squared)))
    for_a_mean = budget / (1 + cost * (1 + ratio))
    return math.floor(max(2, for_a_mean, 0.6 * budget / (1 + cost)))
