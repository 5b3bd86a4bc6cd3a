"""Planned filters against the rivals that a sceptic would try, at equal measured time.

    python bench/planning.py costs   # on a quiet machine: what a member of each level costs
    python bench/planning.py plans
    python bench/planning.py times   # on a quiet machine: the members that each rival can afford
    python bench/planning.py rivals
    python bench/planning.py counted # the EnKF that has as many members as the budget, at the model's own step
    python bench/planning.py table   # on a quiet machine: times the winners, and prints the table

It takes about two hours on one core (taskset -c 0). Each stage resumes, and a problem's name limits it to that problem.
All are chosen on one truth, with the same limit on their runs, and scored on another with three fresh keys.
"""

import functools
import json
import logging
import math
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from outside import LONGER_STEPS, PROBLEMS
from timing import side_by_side

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning.designs import Design
from jaxmfenkf.experiments.planning.pilot import measure_costs
from jaxmfenkf.experiments.planning.search import search
from jaxmfenkf.filters.forecast import draw

BUDGETS, KEYS, TIMED_MEMBERS = (4, 12), (1, 2, 3), (4, 32)
FOLDER, START = Path("results/planning"), mf.EnKF(members=2)
FIRST_ROUND = 6


def stored(name, compute=None):
    path = FOLDER / f"{name}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
        print(name, path.read_text(), flush=True)
    return json.loads(path.read_text())


@functools.cache
def case(name, seed):
    return PROBLEMS[name](seed)


def score(filter, problem, key, cycles=None):
    """The RMSE; with no truth, the root of the forecasts' misfit."""
    result = mf.assimilate(filter, problem, jax.random.key(key), keep=(), cycles=cycles)
    return float(np.nan_to_num(result.misfit**0.5 if problem.truth is None else result.rmse, nan=math.inf))


def effort(problem):
    """To save time, less than `plan` takes by default. The two layers settle slowly."""
    if len(problem.model.shape) == 3:
        return {"trials": 50, "cycles": 240}
    return {"trials": 50, "cycles": 1461 if problem.truth is None else 140}


def _seen_on_the_fine_grid(lift, indices, state):
    return lift(state).reshape(-1)[indices]


def on_level(problem, level):
    """The problem as the cheap model alone sees it."""
    fine, coarse, given = problem.model.grid, level.model.grid, problem.observations
    if fine.shape == coarse.shape:
        return problem.replace(model=level.model)
    points = np.asarray(fine.nodes())[given.indices] * fine.spacing + fine.origin
    if fine.spacing == coarse.spacing:
        points *= np.divide(coarse.shape, fine.shape)
    operator = Partial(_seen_on_the_fine_grid, level.lift, given.indices)
    observations = mf.Observations(given.values, operator=operator, points=points, error=given.error)
    snapshots = level.project(problem.snapshots)
    return mf.Problem(level.model, observations, interval=problem.interval, snapshots=snapshots, spinup=problem.spinup)


class Rival(NamedTuple):
    """A localized hybrid EnKF on some model, or with one member an EnOI. It is judged on the `full` problem's grid."""

    problem: mf.Problem
    full: mf.Problem
    lift: object = None

    def filter(self, members, settings):
        return mf.EnOI(**settings) if members == 1 else mf.EnKF(members=members, update="deterministic", **settings)

    def problem_for(self, members):
        """With too few states to start from, it gets Gaussian samples of them, as a level does."""
        if members <= len(pool := self.problem.pool):
            return self.problem
        return self.problem.replace(
            initial=np.asarray(self.problem.model.grid.constrain(draw(pool, members, jax.random.key(0))))
        )

    def first_settings(self, members):
        model = self.problem.model
        settings = {"hybrid": 0.03} if members == 1 else {"inflation": 1.04, "hybrid": 1e-3}
        return settings | ({"localization": max(model.shape) / 12} if model.grid.metric.periods else {})

    def score(self, members, settings, key, cycles=None):
        filter, truth, spinup = self.filter(members, settings), self.full.truth, self.full.spinup
        if self.lift is None or truth is None:
            return score(filter, self.problem_for(members), key, cycles)
        mean = mf.assimilate(filter, self.problem_for(members), jax.random.key(key), keep=("mean",), cycles=cycles).mean
        errors = self.lift(mean[spinup:]) - truth[spinup + 1 : len(mean) + 1]
        return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=math.inf))


@functools.cache
def families(name, seed):
    problem, levels = case(name, seed)
    models = {"its own steps": problem.model} | LONGER_STEPS[name]()
    return {
        "EnKF": {label: Rival(problem.replace(model=model), problem) for label, model in models.items()},
        "cheap model alone": {label: Rival(on_level(problem, x), problem, x.lift) for label, x in levels.items()},
        "EnOI": {"one run": Rival(problem, problem)},
    }


def tuned(rivals, members):
    """The planner's search, but with the truth. Each variant gets a few of the trials, and the best one the rest."""
    most, scores = effort(next(iter(rivals.values())).full), []
    searches = {label: search(rival.first_settings(members[label])) for label, rival in rivals.items()}
    waiting = {label: next(own) for label, own in searches.items()}

    def try_next(label):
        scores.append((rivals[label].score(members[label], waiting[label], 0, most["cycles"]), label, waiting[label]))
        try:
            waiting[label] = searches[label].send(scores[-1][0])
        except StopIteration:
            del waiting[label]

    for label in list(rivals) * FIRST_ROUND:
        if label in waiting:
            try_next(label)
    while waiting and len(scores) < most["trials"]:
        try_next(min((x for x in scores if x[1] in waiting), key=lambda x: x[0])[1])
    return min(scores, key=lambda x: x[0])[1:]


def rival_of(name, family, members):
    label, settings = tuned(families(name, 0)[family], members)
    rmse = [families(name, 1)[family][label].score(members[label], settings, key) for key in KEYS]
    return {"label": label, "members": members[label], "settings": settings, "rmse": rmse}


def planned_filter(row, levels):
    return Design(**row["design"]).filter(START, list(levels.values()), row["settings"])


def plan_of(name, budget):
    (problem, levels), (fresh, _), costs = case(name, 0), case(name, 1), stored(f"{name} costs")
    start = mf.MFEnKF(members=2, levels=[level.replace(beside=True) for level in levels.values()])
    options = {"budget": budget, "costs": list(costs.values()), "progress": False} | effort(problem)
    plan = mf.plan(start, problem, jax.random.key(0), **options)
    print(plan, flush=True)
    row = {"design": vars(plan.candidates[0].design), "settings": plan.candidates[0].settings}
    return row | {"correlations": plan.correlations, "rmse": [score(plan.filter, fresh, key) for key in KEYS]}


def seconds_of(runs):
    """Of each filter and problem, over the same cycles after the spin-up."""

    def stretch(filter, problem):
        key, cycles = jax.random.key(0), 1000 if problem.cycles > 2000 else 40
        state = mf.assimilate(filter, problem, key, keep=(), cycles=cycles).state
        if not np.isfinite(state.ensemble).all():
            state = filter.init(problem, key)
        return lambda: mf.assimilate(filter, problem, key, keep=(), state=state, cycles=cycles).history.spread

    return side_by_side({name: stretch(*run) for name, run in runs.items()}, 3)


def affordable_members(name):
    """For each budget, what every rival can have in the plan's time, rounded up. Time is linear in the members."""
    problem, levels = case(name, 0)
    runs = {budget: (planned_filter(stored(f"{name} {budget} plan"), levels), problem) for budget in BUDGETS}
    rivals = families(name, 0)["EnKF"] | families(name, 0)["cheap model alone"]
    for label, rival in rivals.items():
        runs |= {
            (label, n): (rival.filter(n, rival.first_settings(n) | {"hybrid": 0.03}), rival.problem)
            for n in TIMED_MEMBERS
        }
    seconds, (few, many) = seconds_of(runs), TIMED_MEMBERS

    def members(label, allowed):
        each = max(seconds[label, many] - seconds[label, few], 1e-3 * seconds[label, few]) / (many - few)
        return max(2, math.ceil(few + (allowed - seconds[label, few]) / each))

    return {budget: {label: members(label, seconds[budget]) for label in rivals} for budget in BUDGETS}


def costs(name):
    problem, levels = case(name, 0)
    stored(f"{name} costs", lambda: dict(zip(levels, measure_costs(problem, list(levels.values())), strict=True)))


def plans(name):
    for budget in BUDGETS:
        stored(f"{name} {budget} plan", functools.partial(plan_of, name, budget))


def times(name):
    stored(f"{name} members", functools.partial(affordable_members, name))


def rivals(name):
    found = {}
    for budget in BUDGETS:
        members = stored(f"{name} members")[str(budget)] | {"one run": 1}
        found[budget] = {
            family: stored(
                f"{name} {family}" if family == "EnOI" else f"{name} {budget} {family}",
                functools.partial(rival_of, name, family, members),
            )
            for family in families(name, 0)
        }
    return found


def plain_enkf(name, members):
    tuning, scoring = (families(name, seed)["EnKF"]["its own steps"] for seed in (0, 1))
    settings = tuned({name: tuning}, {name: members})[1]
    return {"settings": settings, "rmse": [scoring.score(members, settings, key) for key in KEYS]}


def counted(name):
    return {x: stored(f"{name} {x} counted", functools.partial(plain_enkf, name, x)) for x in BUDGETS}


def table(name):
    problem, levels = case(name, 1)
    for budget, others in rivals(name).items():
        plan, best = stored(f"{name} {budget} plan"), min(others, key=lambda x: np.mean(others[x]["rmse"]))
        row, design = others[best], Design(**plan["design"])
        rival = families(name, 1)[best][row["label"]]
        runs = {
            "plan": (planned_filter(plan, levels), problem),
            "rival": (rival.filter(row["members"], row["settings"]), rival.problem_for(row["members"])),
        }
        seconds = stored(f"{name} {budget} seconds", functools.partial(seconds_of, runs))
        ratios = np.divide(plan["rmse"], row["rmse"])
        cells = [name, budget, f"{np.mean(plan['rmse']):.3g}: {design}"]
        cells += [f"{np.mean(x['rmse']):.3g}: {x['members']}, {x['label']}" for x in others.values()]
        cells += [f"{np.mean(plan['rmse']) / np.mean(row['rmse']):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"]
        plain = np.mean(counted(name)[budget]["rmse"])
        cells += [f"{seconds['plan'] / seconds['rival']:.1f}", f"{plain:.3g}, {np.mean(plan['rmse']) / plain:.2f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stage, *chosen = sys.argv[1:]
    for name in chosen or PROBLEMS:
        {x.__name__: x for x in (costs, plans, times, rivals, counted, table)}[stage](name)
