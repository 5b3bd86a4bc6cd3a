"""Putting all local devices to work on one run."""

import jax

from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models import QG, Augmented, Model, Quadratic, Sharded
from jaxmfenkf.numerics import replace
from jaxmfenkf.problem import Problem


def spread_over_devices(filter: Filter, problem: Problem, limit: int | None) -> tuple[Filter, Problem]:
    """Shard the forecasts. Unless a number of devices is asked for, only the QG model is known to gain from it."""
    devices = jax.local_devices()[: min(limit or filter.members, filter.members)]
    worthwhile = isinstance(problem.model, QG) and problem.model.grid.size > 1000
    if len(devices) == 1 or not (worthwhile or (limit and not isinstance(problem.model, Augmented))):
        return filter, problem

    def shard(model: Model) -> Model:
        return Sharded(model, devices) if isinstance(model, QG | Quadratic) or limit else model

    if filter.hierarchy:
        filter = replace(filter, levels=tuple(replace(level, model=shard(level.model)) for level in filter.hierarchy))
    return filter, replace(problem, model=shard(problem.model))
