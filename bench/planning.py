"""Planned filters against the rivals that a sceptic would try, at equal measured time.

    python bench/planning.py search [MODEL [BUDGET]]  # hours on one core (taskset -c 0); it resumes
    python bench/planning.py table                    # on a quiet machine: times the winners, prints and draws

Each result is kept in bench/searched/, and is not made again. Empty that folder to search on your own machine.

The plan is made on one truth, which it never sees. Its rivals are its own candidates that run one model only: the EnKF,
also with longer steps or a hybrid covariance, an EnKF of each cheap model alone, and the EnOI. Two or three of them
then get further trials, which are scored by that truth. All are scored on three other truths.
"""

import dataclasses
import functools
import json
import logging
import math
import re
import sys
from pathlib import Path

import jax
import numpy as np
from outside import COSTLY, PROBLEMS
from timing import side_by_side

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning.budgets import settled
from jaxmfenkf.experiments.planning.designs import Design
from jaxmfenkf.experiments.planning.search import search

BUDGETS = (4, 12)
SEEDS = (1, 2, 3)
FOLDER = Path(__file__).parent / "searched"
FIGURE = Path("results/equal_time.png")
FLOOR_MEMBERS = 40
DIVERGED = 1e9
# An error this many times that on another truth means that the filter has lost the state.
LOST = 1.5
# The plan's trials. Each rival gets a quarter as many more, and the EnKF another four.
TRIALS = {"SQG": 24, "Kolmogorov flow, Re 1000": 64, "Sakov and Oke's QG": 64, "double gyre": 48}
USUAL_TRIALS = 100


def stored(name, compute=None):
    stem = re.sub(r"\W+", "-", name.lower())
    path = FOLDER / f"{stem}.json"
    if not path.exists() and compute is not None:
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()) + "\n")
        print(name, path.read_text(), end="", flush=True)
    return json.loads(path.read_text()) if path.exists() else None


@functools.cache
def case(name, seed):
    return PROBLEMS[name](seed)


def tuning_cycles(name):
    """The river has no truth, and is planned on four years."""
    problem = case(name, 0)[0]
    return 1461 if problem.truth is None else min(problem.cycles, 240 if name == "two layers" else 140)


def score(name, filter, seed):
    """The RMSE; with no truth, the root of the forecasts' misfit."""
    problem = case(name, seed)[0]
    cycles = None if seed else tuning_cycles(name)
    result = mf.assimilate(filter, problem, jax.random.key(seed), keep=(), cycles=cycles)
    return float(
        np.nan_to_num(result.misfit**0.5 if problem.truth is None else result.rmse, nan=DIVERGED, posinf=DIVERGED)
    )


def filter_of(name, row):
    problem, given = case(name, 0)
    levels = [*given.values(), *(mf.grid_level(problem.model, members=2, coarsen=x) for x in row["coarsenings"])]
    levels = [level.replace(step_factor=factor) for level, factor in zip(levels, row["level_steps"], strict=True)]
    levels = [level.replace(pace=row.get("paces", {}).get(str(number))) for number, level in enumerate(levels)]
    return Design(**row["design"]).filter(mf.EnKF(members=2, **row.get("options", {})), levels, row["settings"])


def planned(name, budget):
    """Every candidate, the chosen one first."""
    problem, levels = case(name, 0)
    start = mf.MFEnKF(members=2, levels=[level.replace(beside=True) for level in levels.values()])
    trials = TRIALS.get(name, USUAL_TRIALS)
    plan = mf.plan(
        start, problem, jax.random.key(0), budget=budget, trials=trials, cycles=tuning_cycles(name), progress=False
    )
    print(plan, flush=True)
    shared = {"level_steps": plan.level_step_factors, "coarsenings": list(plan.coarsenings.values())}
    shared["paces"] = {str(number): pace for number, pace in enumerate(plan.level_paces) if pace}
    shared["options"] = {"adaptive": plan.filter.adaptive, "conserve": plan.filter.conserve}
    if plan.filter.first_localization is not None:
        shared["options"]["first_localization"] = float(plan.filter.first_localization)
    return [{"design": dataclasses.asdict(own.design), "settings": own.settings} | shared for own in plan.candidates]


def tuned(name, row, trials, openings=False, to_beat=math.inf):
    """The planner's search from the row's settings, but scored by the truth. A hopeless one ends early."""
    searching = search(row["settings"], openings)
    rows = [row | {"settings": next(searching)}]
    scores = [score(name, filter_of(name, rows[0]), 0)]
    while len(scores) <= trials and (len(scores) < 4 or min(scores) < LOST * to_beat):
        try:
            rows.append(row | {"settings": searching.send(scores[-1])})
        except StopIteration:
            break
        scores.append(score(name, filter_of(name, rows[-1]), 0))
    return [row | {"tuning": own} for row, own in zip(rows, scores, strict=True)]


def scored(name, row):
    return row | {"rmse": [score(name, filter_of(name, row), seed) for seed in SEEDS]}


def best_of(name, trials):
    """If the best trial loses one of the other truths, the next two get their chance."""
    finalists = []
    for row in sorted(trials, key=lambda row: row["tuning"])[:3]:
        finalists.append(scored(name, row))
        if max(finalists[-1]["rmse"]) < LOST * min(finalists[-1]["rmse"]):
            break
    return min(finalists, key=lambda row: np.mean(row["rmse"]))


def best_rival(name, candidates):
    """The largest EnKF that may have a hybrid covariance is searched afresh, and so is the finest level alone."""
    rivals = [row for row in candidates if not Design(**row["design"]).is_multifidelity]
    enkfs = [row for row in rivals if row["design"]["kind"] == "enkf"]
    largest = max(enkfs, key=lambda row: ("hybrid" in row["settings"], row["design"]["members"]))
    alone = [row for row in rivals if row["design"]["kind"] == "level" and row["coarsenings"]]
    finest = sorted(alone, key=lambda row: row["design"]["members"])[:1]
    best_other = next(row for row in rivals if row not in [largest, *finest])
    trials = TRIALS.get(name, USUAL_TRIALS) // 4
    tried = tuned(name, largest, trials + 4, openings=True)
    for row in [best_other, *finest]:
        to_beat = min(own["tuning"] for own in tried)
        tried += tuned(name, row, trials, openings=row in finest, to_beat=to_beat)
    return best_of(name, tried)


def floor(name, candidates, rival):
    """A large EnKF of the full model, with the anchored filter's inflation and radius, or else the rival's settings."""
    enkf = next(row for row in candidates if row["design"]["kind"] == "enkf")
    alike = next((row for row in candidates if row["design"]["kind"] == "anchored"), enkf)
    settings = {key: x for key, x in alike["settings"].items() if key in ("inflation", "localization")}
    members = min(FLOOR_MEMBERS, len(case(name, 0)[0].pool))
    large = enkf | {"design": enkf["design"] | {"members": [members]}}
    first = scored(name, large | {"settings": settings})
    if np.mean(first["rmse"]) <= np.mean(rival["rmse"]):
        return first
    return min(first, scored(name, large | {"settings": rival["settings"]}), key=lambda row: np.mean(row["rmse"]))


def run_search(names=PROBLEMS, budgets=BUDGETS):
    for name in names:
        for budget in budgets:
            candidates = stored(f"{name} {budget} candidates", functools.partial(planned, name, budget))
            stored(f"{name} {budget} plan", functools.partial(scored, name, candidates[0]))
            rival = stored(f"{name} {budget} rival", functools.partial(best_rival, name, candidates))
            if budget == BUDGETS[-1]:
                stored(f"{name} floor", functools.partial(floor, name, candidates, rival))
            jax.clear_caches()


def seconds_a_cycle(name, rows):
    problem = case(name, SEEDS[0])[0]
    cycles = {"SQG": 4, "Leaf River": 1000}.get(name, 30)

    def stretch(row):
        filter = settled(filter_of(name, row))
        return lambda: mf.assimilate(filter, problem, jax.random.key(0), keep=(), cycles=cycles).history.spread

    seconds = side_by_side({label: stretch(row) for label, row in rows.items()}, 2)
    return {label: own / cycles for label, own in seconds.items()}


def evened(name, rows):
    """The rival, with more members if the plan turns out to take a tenth longer and they help."""
    rival = rows["rival"]
    seconds = seconds_a_cycle(name, rows)
    *others, members = rival["design"]["members"]
    larger = min(round(members * seconds["plan"] / seconds["rival"]), 10**3 if others else len(case(name, 0)[0].pool))
    if seconds["plan"] > 1.1 * seconds["rival"] and larger > members and rival["design"]["kind"] != "enoi":
        grown = scored(name, rival | {"design": rival["design"] | {"members": [*others, larger]}})
        if np.mean(grown["rmse"]) < np.mean(rival["rmse"]):
            return grown | {"seconds": seconds_a_cycle(name, rows | {"rival": grown})}
    return rival | {"seconds": seconds}


def table():
    ratios = {}
    points = {}
    for name in PROBLEMS:
        for budget in BUDGETS:
            rows = {label: stored(f"{name} {budget} {label}") for label in ("plan", "rival")}
            if None in rows.values():
                continue
            if not Design(**rows["plan"]["design"]).is_multifidelity:  # Then it is one of the rivals itself.
                rows["rival"] = min(rows.values(), key=lambda row: np.mean(row["rmse"]))
            rows["rival"] = stored(f"{name} {budget} evened", functools.partial(evened, name, rows))
            seconds = rows["rival"]["seconds"]
            errors = {label: np.mean(row["rmse"]) for label, row in rows.items()}
            by_truth = np.divide(rows["plan"]["rmse"], rows["rival"]["rmse"])
            ratios[name, budget] = errors["plan"] / errors["rival"]
            lowest = stored(f"{name} floor")
            cells = [name, budget]
            for label, row in rows.items():
                cells += [Design(**row["design"]), f"{errors[label]:.3g}"]
                points.setdefault(name, {}).setdefault(label, []).append((1e3 * seconds[label], errors[label]))
            cells += [f"{ratios[name, budget]:.2f} ({by_truth.min():.2f} to {by_truth.max():.2f})"]
            cells += [f"{seconds['plan'] / seconds['rival']:.2f}", f"{np.mean(lowest['rmse']):.3g}" if lowest else ""]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    costly = [ratio for (name, _), ratio in ratios.items() if name in COSTLY]
    everything = list(ratios.values())
    print(
        f"Medians: {np.median(costly):.2f} if costly, {np.median(everything):.2f} of all. Worst: {max(everything):.2f}"
    )
    draw(points)


def draw(points):
    from matplotlib.figure import Figure

    columns = min(len(points), 4)
    rows = math.ceil(len(points) / columns)
    figure = Figure((3.3 * columns, 2.9 * rows), layout="constrained")
    for number, (name, curves) in enumerate(points.items(), start=1):
        axes = figure.add_subplot(rows, columns, number, title=name, xlabel="ms a cycle", ylabel="RMSE")
        for label, style in {"plan": "o-", "rival": "s--"}.items():
            axes.plot(*zip(*curves[label], strict=True), style, label={"rival": "best rival"}.get(label, label))
        lowest = stored(f"{name} floor")
        if lowest and np.mean(lowest["rmse"]) < axes.get_ylim()[1]:  # Otherwise it lost the state.
            axes.axhline(np.mean(lowest["rmse"]), color="0.5", linestyle=":", label="large EnKF")
        axes.set(xlim=(0, None), ylim=(0, 1.1 * axes.get_ylim()[1]))
    figure.axes[-1].legend(frameon=False, loc="lower left")
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stage, *chosen = sys.argv[1:]
    if stage == "table":
        table()
    else:
        run_search(chosen[:1] or PROBLEMS, [int(budget) for budget in chosen[1:]] or BUDGETS)
