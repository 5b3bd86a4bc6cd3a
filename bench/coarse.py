"""One full run and 30 on 32², on Kolmogorov flow with 96² points and 512 observations: python bench/coarse.py

As a script it gives the errors with and without displacement, and that of an EnKF of 8. Each filter gets as many trials
on one truth, and is scored on three others. As a section of run.py it gives the time of the analysis.
"""

import dataclasses
import functools
import logging

import jax
import numpy as np
from planning import best_of, case, stored, tuned
from timing import row, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import on_device
from jaxmfenkf.experiments.planning.designs import Design

FLOW = "Kolmogorov flow, Re 1000"
CHEAP_MEMBERS = 30
TRIALS = 14
TIMED_CYCLES = 20

ANCHORED = Design("anchored", (1, CHEAP_MEMBERS), (1,), cost=0)
CONTENDERS = {
    "anchored": (ANCHORED, {"localization": 12.0, "inflation": 1.06}),
    "anchored with displacement": (
        dataclasses.replace(ANCHORED, displace="members"),
        {"localization": 12.0, "inflation": 1.06, "displacement": 1.3},
    ),
    "EnKF of 8": (Design("enkf", (8,), (), cost=0), {"localization": 6.0, "inflation": 1.1, "hybrid": 1e-3}),
}


@compiled
def forecasts(models, ensembles):
    def cycle(ensembles, _):
        return [model.advance(own, 1.0) for model, own in zip(models, ensembles, strict=True)], None

    return jax.lax.scan(cycle, ensembles, length=TIMED_CYCLES)[0]


def measure():
    problem, levels = case(FLOW, 0)
    problem = on_device(problem)
    level = levels["32²"].replace(members=CHEAP_MEMBERS)
    # The level also runs the full member's control.
    ensembles = [problem.pool[:1], level.project(problem.pool[: CHEAP_MEMBERS + 1])]
    contenders = {"forecasts": lambda: forecasts([problem.model, level.model], ensembles)}
    for label, displacement in {"without displacement": None, "with displacement": 1.3}.items():
        own = level.replace(displacement=displacement)
        filter = mf.AnchoredEnKF(members=1, levels=[own], localization=12.0, inflation=1.06)
        contenders[label] = functools.partial(
            mf.assimilate, filter, problem, jax.random.key(0), keep=(), cycles=TIMED_CYCLES
        )

    milliseconds = {label: 1e3 * own / TIMED_CYCLES for label, own in side_by_side(contenders).items()}
    forecast = milliseconds.pop("forecasts")
    for label, cycle in milliseconds.items():
        analysis = cycle - forecast
        work = f"Analysis over forecasts: 1 member on 96² and 30 on 32², {label}"
        yield row(work, analysis / forecast, at_most=1, detail=f"{analysis:.1f} ms against {forecast:.1f} per cycle")


def tuned_and_scored(design, settings):
    start = {"design": dataclasses.asdict(design), "settings": settings, "level_steps": [None, None], "coarsenings": []}
    start["options"] = {"adaptive": "recovery", "conserve": True}
    return best_of(FLOW, tuned(FLOW, start, TRIALS))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, contender in CONTENDERS.items():
        errors = stored(f"{FLOW} {name}", functools.partial(tuned_and_scored, *contender))["rmse"]
        print(f"| {name} | {np.mean(errors):.3f} | {', '.join(f'{error:.3f}' for error in errors)} |")
