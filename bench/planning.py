"""Planned filters against a localized hybrid EnKF of equal cost that was tuned with the truth.

    python bench/planning.py costs    # on a quiet machine
    python bench/planning.py search   # about two hours; it resumes, and a problem's name limits it to that
    python bench/planning.py table    # on a quiet machine: times the filters, and prints the table

Both are chosen on one truth, with the same limit on their runs, and scored on another with three fresh keys.
"""

import json
import logging
import math
import sys
from pathlib import Path

import jax
import numpy as np
from outside import PROBLEMS
from timing import side_by_side

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning.designs import Design
from jaxmfenkf.experiments.planning.pilot import measure_costs
from jaxmfenkf.experiments.planning.search import search

BUDGETS = (4, 12)
FOLDER, START = Path("results/planning"), mf.EnKF(members=2)


def stored(name, compute=None):
    path = FOLDER / f"{name}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
        print(name, path.read_text(), flush=True)
    return json.loads(path.read_text())


def score(filter, problem, key, cycles=None):
    """The RMSE; with no truth, the root of the forecasts' misfit."""
    result = mf.assimilate(filter, problem, jax.random.key(key), keep=(), cycles=cycles)
    return float(np.nan_to_num(result.misfit**0.5 if problem.truth is None else result.rmse, nan=math.inf))


def effort(problem, budget):
    """To save time, less than `plan` takes by default, except for two layers with few members, which need it all."""
    if (len(problem.model.shape), budget) == (3, 4):
        return {"trials": 100, "cycles": 300}
    return {"trials": 50, "cycles": 1461 if problem.truth is None else 140}


def tuned_rival(problem, budget):
    design, start = Design("enkf", (budget,), (), budget), {"inflation": 1.04, "hybrid": 1e-3}
    start |= {"localization": max(problem.model.shape) / 12} if problem.model.grid.metric.periods else {}
    trials, scores, most = search(start), [], effort(problem, budget)
    settings = next(trials)
    while settings and len(scores) < most["trials"]:
        scores.append((score(design.filter(START, [], settings), problem, 0, most["cycles"]), settings))
        try:
            settings = trials.send(scores[-1][0])
        except StopIteration:
            settings = None
    return design, min(scores, key=lambda pair: pair[0])[1]


def planned(problem, level, cost, budget):
    options = {"budget": budget, "costs": [cost], "progress": False} | effort(problem, budget)
    plan = mf.plan(mf.MFEnKF(members=2, levels=[level]), problem, jax.random.key(0), **options)
    print(plan, flush=True)
    return plan.candidates[0][:2]


def scored(design, settings, fresh, levels):
    rmse = np.mean([score(design.filter(START, levels, settings), fresh, key) for key in (1, 2, 3)])
    return {"design": vars(design), "settings": settings, "rmse": rmse}


def search_all(name, make):
    (problem, levels), (fresh, _), costs = make(0), make(1), stored(f"{name} costs")
    for budget in BUDGETS:
        stored(f"{name} {budget} rival", lambda: scored(*tuned_rival(problem, budget), fresh, []))  # noqa: B023
        for quality, level in levels.items():
            stored(
                f"{name} {budget} {quality}",
                lambda: scored(*planned(problem, level, costs[quality], budget), fresh, [level]),  # noqa: B023
            )


def rows(name, make):
    (problem, levels), costs = make(1), stored(f"{name} costs")

    def runner(row, levels):
        filter = Design(**row["design"]).filter(START, levels, row["settings"])
        return lambda: mf.assimilate(filter, problem, jax.random.key(0), keep=(), cycles=40).history.spread

    for budget in BUDGETS:
        rival = stored(f"{name} {budget} rival")
        for quality, level in levels.items():
            row = stored(f"{name} {budget} {quality}")
            seconds = side_by_side({"plan": runner(row, [level]), "rival": runner(rival, [])}, 3)
            design = Design(**row["design"])
            cells = [name, budget, f"{quality}, {costs[quality]:.2g}", str(design).removesuffix(" of level 0")]
            cells += [f"{design.cost:.1f}", f"{row['rmse']:.3g}", f"{rival['rmse']:.3g}"]
            cells += [f"{row['rmse'] / rival['rmse']:.2f}", f"{seconds['plan'] / seconds['rival']:.1f}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def costs_of(name, make):
    problem, levels = make(0)
    stored(f"{name} costs", lambda: dict(zip(levels, measure_costs(problem, list(levels.values())), strict=True)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stage, *chosen = sys.argv[1:]
    for name, make in PROBLEMS.items():
        if name in chosen or not chosen:
            {"costs": costs_of, "search": search_all, "table": rows}[stage](name, make)
