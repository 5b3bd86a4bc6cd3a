"""Choosing the filter, its levels and its settings, from the observations alone."""

import dataclasses
import math
import sys
import time
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from jaxmfenkf.analysis.conservation import has_fixed_means
from jaxmfenkf.core.errors import InputError, check_count, check_range, without_warnings
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.experiments.planning import pilot
from jaxmfenkf.experiments.planning.budgets import Budget, CountedBudget, Stopwatch, TimedBudget, reference_members
from jaxmfenkf.experiments.planning.designs import Design, is_users_own, kinds_for, least_budget
from jaxmfenkf.experiments.planning.race import Race
from jaxmfenkf.experiments.planning.report import Plan
from jaxmfenkf.experiments.planning.resolutions import Priced, further_levels
from jaxmfenkf.experiments.planning.search import Settings
from jaxmfenkf.experiments.planning.trials import Trials
from jaxmfenkf.filters.base import RAMP_CYCLES, Filter
from jaxmfenkf.levels.hierarchy import on_full_model
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import stepped
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

_CYCLES = 300
# Of the chunk of cycles that is timed: long enough for the work around it not to count.
_TIMED_SECONDS = 0.3
_COUNTED_CHUNK = 20
# Recovery is kept unless it makes the pilot's score this many times as large.
_HARMFUL = 1.02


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
    """The best filter that a budget buys: its kind, levels, members, time steps, inflation, radius and so on.

    The candidates are timed on this machine. Among them are the rivals of a multifidelity filter: the EnKF, also with
    longer time steps, an EnKF of each cheap model alone, and an EnOI. They are scored by their misfit to withheld
    observations if there are any, and otherwise by that of their forecasts. The truth is never looked at.

    Args:
        filter: its levels are the candidates, and its other settings are where the search starts. If one of them is a
            coarser grid and the model can change its own, grids that suit the budget better are tried too.
        problem: with observations.
        key: for the trial runs.
        budget: for one cycle, the time that a localized EnKF with this many members takes, analysis included.
        costs: of one member of each level, in forecasts of one full-order member. With them nothing is timed: the
            budget counts forecasts, and the only rival is the EnKF. A model outside JAX is always planned so.
        trials: the most runs that the search may make.
        cycles: the length of each; by default the spin-up and up to 300 more.
        seconds: start no further trial after this long.
        progress: state the search's cost, and show a bar.

    Example:
        >>> problem = mf.presets.lorenz96(cycles=60, spinup=20)
        >>> cheap = mf.Level(mf.models.lorenz96(forcing=7.8), project=np.eye(40), lift=np.eye(40), members=2)
        >>> start = mf.MFEnKF(members=2, levels=[cheap])
        >>> mf.plan(start, problem, jax.random.key(0), budget=3, costs=[0.1], trials=6, progress=False).members
        [1, 19]
    """
    if not isinstance(filter, Filter) or not isinstance(problem, Problem) or not problem.cycles:
        raise InputError("plan needs a filter, and then a Problem with observations.")
    check_range("budget", budget, 0)
    check_range("seconds", seconds, 0)
    check_count("trials", trials, 1)
    if cycles is None:
        cycles = problem.spinup + _CYCLES
    check_count("cycles, with the spin-up,", cycles, problem.spinup + 1)
    cycles = min(cycles, problem.cycles)
    problem = replace(problem, truth=None)
    replace(filter, members=2).check(problem)
    levels = [on_full_model(filter.hierarchy, depth + 1) for depth in range(len(filter.hierarchy))]
    if costs is not None and np.shape(costs) != (len(levels),):
        raise InputError(f"costs must list one number for each of the {len(levels)} levels.")
    check_range("costs", costs if levels else None, 0)
    if progress:
        cost = f"{budget * trials * cycles:,.0f} full-order forecasts"
        tqdm.write(
            f"After a few pilot runs, planning makes at most {trials} runs of {cycles} cycles: {cost}.", sys.stderr
        )

    deadline = time.monotonic() + (seconds or math.inf)
    is_timed = costs is None and not external_models((problem, levels))
    runs = Trials(filter, levels, problem, key, cycles, min(_COUNTED_CHUNK, cycles), is_timed)
    with tqdm(total=trials, desc="planning", unit="run", disable=not progress) as bar, without_warnings():
        means = _timed(budget, runs) if is_timed else _counted(budget, runs, costs)
        designs = means.designs()
        if not designs:
            raise InputError(f"A budget of {budget:g} buys no {type(filter).__name__} with these levels. Raise it.")

        def trial(design: Design, settings: Settings, stream: int) -> float:
            bar.update()
            return runs.score(design, settings, stream)

        race = Race(trial, runs.first_settings, means, trials, deadline)
        candidates = race.run(designs)
        bar.total = bar.n

    best = candidates[0]
    if not math.isfinite(best.score):
        raise InputError("Every filter that was tried diverged. Check the model and the errors, or raise the budget.")
    return Plan(
        filter=runs.filter(best.design, best.settings),
        budget=budget,
        objective=runs.objective,
        costs=list(means.costs),
        correlations=list(means.correlations),
        candidates=candidates,
        trials=trials - race.left,
        cycles=cycles,
        is_timed=is_timed,
        level_step_factors=[level.step_factor for level in runs.levels],
        level_paces=[None if level.pace is None else round(float(level.pace), 4) for level in runs.levels],
        coarsenings=dict(means.coarsenings),
    )


def _safeguard(runs: Trials) -> None:
    """Switch on the options that let every design run with little inflation and a long radius, where they suit."""
    problem = runs.problem
    if is_users_own(runs.start):
        return
    # The snapshots show that the model keeps the means, and the initial states that they are known.
    if all(x is not None and has_fixed_means(problem.model.grid, x) for x in (problem.snapshots, problem.pool)):
        runs.start = replace(runs.start, conserve=True)
    if external_models(problem):
        return
    design = runs.pilot_design
    settings, _ = runs.pilot_settings(design)
    # A radius any shorter leaves gaps between the observations, and finds the state more slowly.
    if runs.start.first_localization is None and problem.spinup >= RAMP_CYCLES and "localization" in settings:
        runs.start = runs.start.replace(first_localization=runs.observations_spacing())
    if runs.start.adaptive:
        return

    # Recovery takes any excess in the innovations for a lost state, so it harms where errors are stated too small.
    recovering = dataclasses.replace(runs, start=replace(runs.start, adaptive="recovery"))
    if recovering.score(design, settings, 0) <= _HARMFUL * runs.score(design, settings, 0):
        runs.start = recovering.start


def _counted(budget: float, runs: Trials, costs: Sequence[float] | None) -> Budget:
    costs = pilot.measure_costs(runs.problem, runs.levels) if costs is None else [float(cost) for cost in costs]
    least = least_budget(costs)
    if budget < least - 1e-9:
        rounded_up = math.ceil(least * 1000 - 1e-6) / 1000
        raise InputError(f"A budget of {budget:g} buys no filter. Raise it to at least {rounded_up:g}.")
    _safeguard(runs)
    correlations = pilot.measure_correlations(runs.problem, runs.levels, *runs.pilot_analysis()) if runs.levels else []
    return CountedBudget(budget, runs.problem, costs, correlations, kinds_for(runs.start), displace=_displace(runs))


def _timed(budget: float, runs: Trials) -> Budget:
    """It gives `runs` its chunk and any further levels, and each level its pace and the longest steps that it bears."""
    problem = runs.problem
    members = reference_members(budget, problem)
    full_seconds = pilot.member_seconds(problem)
    runs.chunk = min(max(2, math.ceil(_TIMED_SECONDS / (members * full_seconds))), runs.cycles)

    _safeguard(runs)
    ensemble, cycle = runs.pilot_analysis()
    step_factor = None
    if runs.start.step_factor is None:
        step_factor = _proven_steps(runs, None, pilot.longest_steps(problem, None, ensemble, cycle))

    def price(level: Level) -> Priced:
        if level.step_factor is None:
            factor = _proven_steps(runs, level, pilot.longest_steps(problem, level, ensemble, cycle))
            level = level.replace(step_factor=factor)
        if level.pace is None:
            level = level.replace(pace=pilot.best_pace(problem, level, ensemble, cycle))
        return Priced(level, *pilot.measure_costs(problem, [level], full_seconds))

    given = [price(level) for level in runs.levels]
    further = further_levels(problem.model, given, budget, price, full_cost=1 / (step_factor or 1))
    priced = [*given, *further.values()]
    runs.levels = [own.level for own in priced]

    stopwatch = Stopwatch(runs.enkf(members), problem, runs.chunk)
    return TimedBudget(
        amount=budget,
        problem=problem,
        costs=[own.cost for own in priced],
        correlations=pilot.measure_correlations(problem, runs.levels, ensemble, cycle),
        kinds=kinds_for(runs.start),
        relative_time=lambda design: stopwatch(runs.filter(design)),
        step_factor=step_factor,
        hybrid_costs_time=runs.hybrid_costs_time,
        may_rerun=runs.may_rerun,
        displace=_displace(runs),
        coarsenings=dict(enumerate(further, start=len(given))),
    )


def _displace(runs: Trials) -> dict[int, str | None]:
    return dict(enumerate(map(runs.what_to_displace, runs.levels)))


def _proven_steps(runs: Trials, level: Level | None, factor: float | None) -> float | None:
    """The longest steps, up to `factor`, with which a small EnKF of the full model or a `level` gets through a trial.

    A few forecasts do not show a step that fails in a rare strong jet, and every design would lose time to that.
    The model itself is given the steps, since a filter with a `step_factor` would mend each failure.
    """
    (members,) = runs.pilot_design.members
    if ("enkf" if level is None else "level") not in kinds_for(runs.start):
        return factor
    while factor is not None:
        if level is None:
            trial = dataclasses.replace(runs, problem=replace(runs.problem, model=stepped(runs.problem.model, factor)))
            design = runs.pilot_design
        else:
            trial = dataclasses.replace(runs, levels=[replace(level, model=stepped(level.model, factor))])
            design = Design("level", (0, members), (0,), 0)
        if any(math.isfinite(trial.score(design, settings, 0)) for settings in trial.pilot_settings(design)):
            break
        factor = pilot.shorter_steps(factor)
    return factor
