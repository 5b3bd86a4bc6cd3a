"""What a finished run comes to: its scores, and whether it blew up or lost the truth."""

import logging
from typing import Any

import jax
import numpy as np

from jaxmfenkf.experiments.batches import scores_of
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.health import loss_of_the_truth
from jaxmfenkf.io.checkpoints import Checkpoint
from jaxmfenkf.io.results import history_of
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result

logger = logging.getLogger("jaxmfenkf")


def summarize(filter: Filter, problem: Problem, checkpoints: list[Checkpoint]) -> dict[str, Any]:
    seeds = []
    for checkpoint in checkpoints:
        series, failure = checkpoint.series(), checkpoint.notes["diverged_at"]
        entry: dict[str, Any] = {
            "seed": checkpoint.seed,
            "diverged_at": failure or None,
            "seconds": checkpoint.notes["seconds"],
        }
        entry |= {name: int(series[name].sum()) for name in ("used", "missing", "rejected")}
        if failure:
            _report_divergence(filter, problem, checkpoint)
        else:
            entry |= _scores(filter, problem, series)
            entry["lost"] = _report_if_lost(series, problem.spinup, checkpoint.seed)
            entry |= {name: float(x[-1]) for name, x in series.items() if name.startswith("parameter_")}
        seeds.append(entry)

    def average(name: str) -> float | None:
        values = [entry.get(name) for entry in seeds]
        return None if None in values else float(np.mean(values))  # type: ignore[arg-type]

    failures = [entry["diverged_at"] for entry in seeds if entry["diverged_at"]]
    counts = {name: seeds[0][name] for name in ("used", "missing", "rejected")}
    scores = dict.fromkeys(["rmse", "spread", *seeds[0]]).keys() - {"seed", "diverged_at", "lost", *counts}
    status = "ok"
    if failures:
        status = "diverged"
    elif any(entry["lost"] for entry in seeds):
        status = "lost"
    return {
        "status": status,
        **{name: average(name) for name in sorted(scores)},
        "cycles": problem.cycles,
        "diverged_at": min(failures, default=None),
        "observations": counts,
        "seeds": seeds,
    }


def _scores(filter: Filter, problem: Problem, series: dict[str, np.ndarray]) -> dict[str, float | None]:
    result = Result(None, None, None, None, history_of(series), None, problem.spinup, filter.lag)  # type: ignore[arg-type]
    scores = jax.device_get(jax.jit(scores_of)(result))
    return {name: float(x) if np.isfinite(x) else None for name, x in scores.items() if name != "diverged_at"}


def _report_divergence(filter: Filter, problem: Problem, checkpoint: Checkpoint) -> None:
    member, cycle = checkpoint.notes["failed_member"], checkpoint.notes["diverged_at"]
    cause, remedy = "The run blew up", "Try more members or less inflation."
    if member >= 0 and external_models(problem.model):
        cause, remedy = f"Member {member}'s forecast failed", "Check the model on that member's state."
    elif filter.localization is None and problem.model.grid.size > filter.members:
        remedy = "Try localization (filter.localization), more members, or less inflation."
    logger.error(
        "%s in cycle %d (seed %d); the %d cycles before it are kept. %s",
        cause,
        cycle,
        checkpoint.seed,
        cycle - 1,
        remedy,
    )


def _report_if_lost(series: dict[str, np.ndarray], spinup: int, seed: int) -> bool:
    loss = loss_of_the_truth(series["misfit"], series["expected_misfit"], series["used"], spinup)
    if loss is not None:
        logger.error("The filter has lost the truth (seed %d). %s", seed, loss)
    return loss is not None
