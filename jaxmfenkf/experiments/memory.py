"""How much memory a run needs, and how much this process has."""

from typing import NamedTuple

import jax
import numpy as np
import psutil

from jaxmfenkf.analysis.observing import STORED_ENTRIES
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.problem import Problem
from jaxmfenkf.programs.pool import current_worker
from jaxmfenkf.stages.names import update_of

USABLE_SHARE = 0.8


class Memory(NamedTuple):
    """In bytes.

    Attributes:
        host: the machine's, or as much of it as a dask worker is allowed.
        accelerator: that of each accelerator. None on a CPU, whose devices all draw on the host's.
    """

    host: int
    accelerator: int | None = None

    @classmethod
    def here(cls) -> "Memory":
        limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
        worker = current_worker()
        allowed = worker.memory_manager.memory_limit if worker else None
        return cls(allowed or psutil.virtual_memory().total, min(limits) or None)

    def of_each_device(self, devices: int = 1) -> int:
        """When that many work at once."""
        return self.accelerator or self.host // devices


def memory_estimate(filter: Filter, problem: Problem, count: int = 0) -> int:
    """Roughly the most bytes that one run holds at once, besides the problem itself.

    `count` is the number of observations, if the problem has none of its own.
    """
    size, observations = problem.model.grid.size, problem.observations
    radii = [filter.localization, filter.vertical_localization]
    if observations is not None:
        count = observations.count
        radii.append(observations.radius)
    localized = any(radius is not None for radius in radii)
    own_radii = observations is not None and observations.varied_radii

    rows = 2 * (filter.members + sum(level.members for level in filter.hierarchy))
    entries = size * (16 * filter.members + rows * (3 + 2 * filter.lag)) + 6 * rows * count + 20 * problem.cycles
    for level in filter.hierarchy:
        if len(level.model.shape) == 1:  # A reduced model's quadratic terms.
            entries += level.members * level.model.shape[0] ** 2

    may_be_local = localized and hasattr(filter, "neighbours")
    if may_be_local and (getattr(filter, "neighbours", None) or update_of(filter.update).square_root or own_radii):
        entries += 4 * min(SLAB_ENTRIES, size * (count + rows) * rows)
    elif localized or filter.needs_climate or filter.variate.signed:
        entries += 6 * count**2 + 4 * min(SLAB_ENTRIES, size * count)
        if localized and observations is not None and SLAB_ENTRIES < size * count <= STORED_ENTRIES:
            entries += size * count * (2 if filter.needs_climate else 1)
    else:
        entries += 4 * min(rows, count) ** 2 + rows**2
    return entries * np.dtype(problem.precision).itemsize


def check_memory(
    filter: Filter, problem: Problem, name: str = "This run", memory: Memory | None = None, count: int = 0
) -> None:
    """Refuse a run that would not fit in one device's `memory`, by default that of this process."""
    needed = memory_estimate(filter, problem, count)
    limit = USABLE_SHARE * (memory or Memory.here()).of_each_device()
    if needed > limit:
        raise InputError(
            f"{name} needs about {needed / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.1f} GB, 80% of the device's "
            "memory. Use fewer members or a shorter lag, or with many observations set filter.neighbours."
        )
