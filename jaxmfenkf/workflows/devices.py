"""Putting the local devices to work on one run, where that pays."""

import jax

from jaxmfenkf.core.numerics import replace
from jaxmfenkf.experiments.memory import Memory
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models import Augmented, Model, Sharded
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

# A GPU that holds fewer of the ensemble's values than this spends its time launching kernels, however few it has.
_LEAST_ACCELERATOR_SHARE = 2**21


def spread_over_devices(
    filter: Filter, problem: Problem, asked: int | None, memory: Memory | None = None
) -> tuple[Filter, Problem]:
    """Divide the forecasts among as many devices as were `asked` for, or else among as many as pay."""
    devices = jax.local_devices()[: device_count(filter, problem, asked, memory or Memory.here())]
    if len(devices) == 1:
        return filter, problem

    def shard(model: Model) -> Model:
        if model.is_plain_data or (asked and not external_models(model)):
            return Sharded(model, devices)
        return model

    if filter.hierarchy:
        filter = replace(filter, levels=tuple(replace(level, model=shard(level.model)) for level in filter.hierarchy))
    return filter, replace(problem, model=shard(problem.model))


def device_count(filter: Filter, problem: Problem, asked: int | None, memory: Memory) -> int:
    members, size = filter.members, problem.model.grid.size
    if members == 1 and filter.hierarchy:
        largest = max(filter.hierarchy, key=lambda level: level.members)
        members, size = largest.members, largest.model.grid.size
    most = min(members, jax.local_device_count())

    if asked and not isinstance(problem.model, Augmented):
        return min(asked, most)
    if not problem.model.divides_well:
        return 1
    if memory.accelerator is None:
        return most
    return min(most, max(1, members * size // _LEAST_ACCELERATOR_SHARE))
