"""The analysis of an ensemble that fits in memory: the online filter's, with no forecast."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.experiments.memory import check_memory
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.checks import check_localization
from jaxmfenkf.filters.health import warn_of_idle_values
from jaxmfenkf.filters.specialization import specialized
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.io.states import read_states
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.models.sharded import Sharded
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.offline.job import Job, Outcome

_WORTH_SHARING = 20_000


@compiled
def _analysed(filter: Filter, state: FilterState, observation: Observation, key: PRNGKeyArray) -> Any:
    analysed, info = filter.analyse(state, observation, key)
    return replace(analysed, setting=None), info


def analyse_whole(job: Job, sizes: dict[str, int]) -> Outcome:
    """`sizes` remembers how many neighbours earlier analyses needed, so that later ones share their compilation."""
    precision = job.config.run.precision
    snapshots = job.config.problem.snapshots
    grids = [Fields(x.layouts, bounds=job.domain.bounds, transforms=job.transforms) for x in job.parts.independent]
    filter = job.filter(job.domain.layouts, grids)
    fields = grids[0]
    parts = [np.stack([part.packed(member) for member in part.members], dtype=precision) for part in job.parts.parts]
    parts = job.refilled(Ensembles.of_parts(parts), grids).parts
    climate = None if snapshots is None else read_states(snapshots, fields)
    model: Model = no_model(fields)
    if fields.size >= _WORTH_SHARING and jax.device_count() > 1:
        model = Sharded(model)
    problem = Problem(model, initial=parts[0], snapshots=climate, precision=precision)
    check_memory(filter, problem, "This analysis", count=job.observation.count)
    check_localization(filter, fields, job.observation)
    state = filter.init(problem, job.key).with_parts(parts)  # type: ignore[arg-type]
    if job.memory is not None:
        state = replace(state, log_inflation=job.memory[0], calibration=job.memory[1])
    sized = specialized(filter, model, job.observation)
    if needed := getattr(sized, "neighbours", None) if getattr(filter, "neighbours", 0) is None else None:
        sizes["neighbours"] = max(needed, sizes.get("neighbours", 0))
        sized = replace(sized, neighbours=sizes["neighbours"])
    analysed, info = jax.device_get(_analysed(sized, cast(state, precision), job.observation, job.key))
    warn_of_idle_values(info.used, info.undefined, info.blind)
    if not all(np.isfinite(part).all() for part in analysed.parts):
        raise FloatingPointError

    clipped = []
    for part, (restarts, values) in enumerate(zip(job.parts.parts, analysed.parts, strict=True)):
        borders = np.cumsum([layout.size for layout in restarts.layouts.values()])[:-1]
        named = dict(zip(restarts.layouts, np.split(np.asarray(values), borders, axis=1), strict=True))
        for path in restarts.files:
            clipped.append(job.write(part, path, lambda i, name, named=named: named[name][i]))  # type: ignore[misc]
    factors = np.exp(analysed.log_inflation)
    estimates = {"mean": info.mean, "spread": np.sqrt(info.variance), "increment": info.mean - info.forecast_mean}

    def estimate(kind: str, field: str) -> np.ndarray:
        return np.asarray(estimates.get(kind, factors))[job.domain.slices[field]]

    def member(number: int, field: str) -> np.ndarray:
        return np.asarray(analysed.parts[0])[number, job.domain.slices[field]]

    return Outcome(estimate, member, info, float(factors.mean()), np.asarray(analysed.calibration), clipped)
