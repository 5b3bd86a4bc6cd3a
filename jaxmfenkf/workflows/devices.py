"""Putting all local devices to work on one run."""

import jax

from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models import Augmented, Model, Sharded
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem


def spread_over_devices(filter: Filter, problem: Problem, limit: int | None) -> tuple[Filter, Problem]:
    """Shard the forecasts. Unless a number of devices is asked for, only a model that is known to gain from it is."""
    most = max([filter.members, *(level.members for level in filter.hierarchy if filter.members == 1)])
    devices = jax.local_devices()[: min(limit or most, most)]
    if len(devices) == 1 or not (problem.model.divides_well or (limit and not isinstance(problem.model, Augmented))):
        return filter, problem

    def shard(model: Model) -> Model:
        return Sharded(model, devices) if model.is_plain_data or (limit and not external_models(model)) else model

    if filter.hierarchy:
        filter = replace(filter, levels=tuple(replace(level, model=shard(level.model)) for level in filter.hierarchy))
    return filter, replace(problem, model=shard(problem.model))
