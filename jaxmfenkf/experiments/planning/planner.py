"""Choosing the filter, its levels and its settings, from the observations alone."""

import contextlib
import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from jaxmfenkf.assimilation import assimilate
from jaxmfenkf.core.errors import InputError, check_count, check_range, without_warnings
from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.experiments.planning import pilot
from jaxmfenkf.experiments.planning.designs import (
    Design,
    Prices,
    designs_for,
    doubled,
    is_users_own,
    kinds_for,
    least_budget,
    with_levels,
)
from jaxmfenkf.experiments.planning.report import Candidate, Plan
from jaxmfenkf.experiments.planning.search import Settings, search
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import EnKF
from jaxmfenkf.levels.hierarchy import on_full_model
from jaxmfenkf.levels.level import Level
from jaxmfenkf.problem import Problem

_PILOT_CYCLES, _CYCLES, _FIRST_ROUND, _FINALISTS = 20, 300, 9, 3
# The budget does not count the analysis, which grows with the cheap members. So the search starts with this many of
# them, or as many as this many products serve, and then doubles them for as long as that pays.
_FIRST_CHEAP_MEMBERS, _QUICK_ANALYSIS, _DOUBLINGS = 100, 2**23, 4


def plan(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    budget: float,
    costs: Sequence[float] | None = None,
    trials: int = 100,
    cycles: int | None = None,
    seconds: float | None = None,
    progress: bool = True,
) -> Plan:
    """The best filter that a budget buys: its kind, levels, members, inflation, radius and hybrid weight.

    Candidates are scored by their misfit to withheld observations if there are any, and otherwise by that of their
    forecasts. The truth is never looked at. A level that does not pay is dropped.

    Args:
        filter: its levels are the candidates, and its other settings are where the search starts.
        budget: for one cycle, the time that forecasts of this many full-order members take. A GPU may run more in it.
        costs: of one member of each level, in the same unit. By default they are measured.
        trials: the most runs that the search may make.
        cycles: the length of each; by default the spin-up and up to 300 more.
        seconds: start no further trial after this long.
        progress: state the search's cost, and show a bar.

    Example:
        >>> chosen = plan(MFEnKF(members=4, levels=[coarse]), problem, key, budget=8)  # doctest: +SKIP
        >>> result = assimilate(chosen.filter, problem, key)  # doctest: +SKIP
    """
    if not isinstance(filter, Filter) or not isinstance(problem, Problem) or not problem.cycles:
        raise InputError("plan needs a filter, and then a Problem with observations.")
    check_range("budget", budget, 0)
    check_range("seconds", seconds, 0)
    check_count("trials", trials, 1)
    cycles = problem.spinup + _CYCLES if cycles is None else cycles
    check_count("cycles, with the spin-up,", cycles, problem.spinup + 1)
    levels = [on_full_model(filter.hierarchy, depth + 1) for depth in range(len(filter.hierarchy))]
    problem, cycles = replace(problem, truth=None), min(cycles, problem.cycles)
    replace(filter, members=2).check(problem)
    if costs is not None and np.shape(costs) != (len(levels),):
        raise InputError(f"costs must list one number for each of the {len(levels)} levels.")
    check_range("costs", costs if levels else None, 0)
    if progress:
        most = budget * trials * cycles
        tqdm.write(
            f"Planning makes at most {trials} runs of {cycles} cycles: {most:,.0f} full-order forecasts.", sys.stderr
        )
    prices = pilot.measure_prices(problem, levels) if costs is None else Prices([float(cost) for cost in costs])
    if budget < (least := least_budget(prices)) - 1e-9:
        raise InputError(
            f"A budget of {budget:g} buys no filter. The least that does is {math.ceil(least * 1000 - 1e-6) / 1000:g}."
        )

    deadline = time.monotonic() + (seconds or math.inf)
    with tqdm(total=trials, desc="planning", unit="run", disable=not progress) as bar, without_warnings():
        race = _Race(filter, levels, problem, key, cycles, trials, deadline, bar)
        correlations = race.correlations()
        pairs = problem.model.grid.size * problem.observations.count  # type: ignore[union-attr]
        most_cheap = max(_FIRST_CHEAP_MEMBERS, _QUICK_ANALYSIS // pairs)
        designs = designs_for(budget, prices, correlations, len(problem.pool), most_cheap)
        if not race.enter([design for design in designs if design.kind in kinds_for(filter)]):
            raise InputError(f"A budget of {budget:g} buys no {type(filter).__name__} with these levels. Raise it.")
        race.advance(race.entries, max(1, min(_FIRST_ROUND, trials // (2 * len(race.entries)))))
        paying = list(dict.fromkeys(x.design.levels[0] for x in race.ranked() if x.design.levels))[:2]
        if len(paying) == 2:
            lead = next(x for x in race.ranked() if x.design.levels)
            pair = with_levels(lead.design.kind, lead.design.members[0], paying, budget, prices, most_cheap)
            race.advance(race.enter(pair, lead.best()[0]), 3)
        best = (candidates := race.finish(functools.partial(doubled, budget=budget, prices=prices)))[0]
        bar.total = bar.n
    if not math.isfinite(best.score):
        raise InputError("Every filter that was tried diverged. Check the model and the errors, or raise the budget.")
    chosen = best.design.filter(filter, levels, best.settings)
    return Plan(
        chosen, budget, race.objective, list(prices.costs), correlations, candidates, trials - race.left, cycles
    )


@dataclasses.dataclass(eq=False)
class _Entry:
    design: Design
    start: Settings
    scores: list[tuple[Settings, float]] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.search = search(self.start)
        self.waiting: Settings | None = next(self.search)

    def record(self, score: float) -> None:
        self.scores.append((dict(self.waiting or {}), score))
        try:
            self.waiting = self.search.send(score)
        except StopIteration:
            self.waiting = None

    def best(self) -> tuple[Settings, float]:
        return min(self.scores, key=lambda pair: pair[1], default=(self.start, math.inf))

    def candidate(self) -> Candidate:
        return Candidate(self.design, *self.best(), len(self.scores))


@dataclasses.dataclass
class _Race:
    """Every design gets a few trials, and the better ones get the rest."""

    start: Filter
    levels: Sequence[Level]
    problem: Problem
    key: PRNGKeyArray
    cycles: int
    left: int
    deadline: float
    bar: tqdm
    entries: list[_Entry] = dataclasses.field(default_factory=list)
    objective: str = "misfit"

    def first_settings(self, kind: str) -> Settings:
        start, grid = self.start, self.problem.model.grid
        settings = {}
        if isinstance(start.inflation, jax.Array | np.ndarray):
            settings["inflation"] = 1.04 if start.inflation == 1 else float(start.inflation)
        if kind == "mfenkf" and isinstance(own := self.levels[0].inflation, jax.Array | np.ndarray):
            settings["level_inflation"] = settings.get("inflation", 1.04) if own == 1 else float(own)
        for name in ("localization", "vertical_localization"):
            settings |= {} if getattr(start, name) is None else {name: float(getattr(start, name))}
        if start.localization is None and grid.metric.periods:
            with contextlib.suppress(InputError):  # Observations with no positions cannot be localized.
                cast(self.problem.observations.record(1), self.problem.precision).positions(grid)  # type: ignore[union-attr]
                columns = [column for column, _ in grid.metric.horizontal().periods or grid.metric.periods]
                width = float(np.ptp(np.asarray(grid.nodes())[:, columns], axis=0).max())
                settings |= {"localization": float(f"{width / 12:.3g}")} if width else {}
        if (
            self.problem.snapshots is not None
            and len(self.problem.snapshots) > 2
            and (hasattr(start, "hybrid") or not is_users_own(start))
        ):
            settings["hybrid"] = float(getattr(start, "hybrid", None) or 1e-3)
        return settings

    def correlations(self) -> list[float]:
        if not self.levels:
            return []
        members, cycles = min(pilot.MEMBERS, len(self.problem.pool)), min(_PILOT_CYCLES, self.cycles)
        start = self.start if "enkf" in kinds_for(self.start) else EnKF(members=members, update="deterministic")
        filter = Design("enkf", (members,), (), members).filter(start, [], self.first_settings("enkf"))
        ensemble = assimilate(filter, self.problem, self.key, keep=(), cycles=cycles).state.ensemble
        if not np.isfinite(ensemble).all():
            ensemble, cycles = self.problem.pool[:members], 0
        return pilot.measure_correlations(self.problem, self.levels, ensemble, cycles)

    def enter(self, designs: Sequence[Design], settings: Settings | None = None) -> list[_Entry]:
        self.entries += (new := [_Entry(x, settings or self.first_settings(x.kind)) for x in designs])
        return new

    def ranked(self) -> list[_Entry]:
        return sorted(self.entries, key=lambda entry: entry.best()[1])

    def may_go_on(self, reserve: int = 0) -> bool:
        return self.left > reserve and (time.monotonic() < self.deadline or not self.entries[0].scores)

    def score(self, design: Design, settings: Settings, stream: int) -> float:
        filter, key = design.filter(self.start, self.levels, settings), jax.random.fold_in(self.key, stream)
        history = jax.device_get(assimilate(filter, self.problem, key, keep=(), cycles=self.cycles).history)
        self.left -= 1
        self.bar.update()
        scored = np.asarray(history.cycle > self.problem.spinup)
        if history.withheld is not None and history.withheld_misfit is not None and history.withheld[scored].any():
            self.objective, total, count = "withheld_misfit", history.withheld_misfit, history.withheld
        else:
            # Or a filter could score well by rejecting whatever it misses.
            price = 0 if filter.outlier_threshold is None else float(filter.outlier_threshold) ** 2
            total, count = history.misfit + price * history.rejected, history.used + history.rejected
        score = float(np.sum(total[scored], dtype=float) / max(count[scored].sum(), 1))
        return score if history.finite.all() and math.isfinite(score) else math.inf

    def advance(self, entries: Sequence[_Entry], trials: int, reserve: int = 0) -> None:
        for _ in range(trials):
            for entry in entries:
                if entry.waiting is not None and self.may_go_on(reserve):
                    entry.record(self.score(entry.design, entry.waiting, 0))

    def grow(self, larger: Callable[[Design], list[Design]], reserve: int) -> None:
        """Give the best design with levels more cheap members, until they no longer improve its score."""
        entry = next((x for x in self.ranked() if x.design.levels), None)
        while entry and self.may_go_on(reserve) and (grown := self.enter(larger(entry.design), entry.best()[0])):
            self.advance(grown, 1, reserve)
            entry = grown[0] if grown[0].best()[1] < entry.best()[1] else None

    def finish(self, larger: Callable[[Design], list[Design]]) -> list[Candidate]:
        """The best of many scores is partly luck, and may lie beside a cliff. So finalists run again, with new keys."""
        reserve = min(4 * _FINALISTS, self.left // 4)
        plain = [entry for entry in self.entries if entry.design.kind == "enkf"]
        lead = self.ranked()[:_FINALISTS]
        self.advance(lead + [entry for entry in plain if entry not in lead], (self.left - reserve) // 8, reserve)
        doublings = min(_DOUBLINGS, -(-self.left // 8)) * any(larger(entry.design) for entry in self.entries)
        self.advance(self.ranked()[:2], self.left, reserve + doublings)
        self.grow(larger, reserve)
        finalists = [
            Candidate(entry.design, settings, score, len(entry.scores))
            for place, entry in enumerate(self.ranked()[:_FINALISTS])
            for settings, score in sorted(entry.scores, key=lambda pair: pair[1])[: max(1, 3 - place)]
            if math.isfinite(score)
        ] or [self.ranked()[0].candidate()]
        scores = [[x.score] for x in finalists]
        for stream in (1, 2):
            if self.may_go_on(len(finalists) - 1):
                for own, x in zip(scores, finalists, strict=True):
                    own.append(self.score(x.design, x.settings, stream))
        confirmed = [x._replace(score=float(np.mean(own))) for x, own in zip(finalists, scores, strict=True)]
        others = [entry.candidate() for entry in self.ranked() if entry.scores]
        by_design: dict[Design, Candidate] = {}
        for candidate in [*sorted(confirmed, key=lambda x: x.score), *others]:
            by_design.setdefault(candidate.design, candidate)
        return list(by_design.values())
