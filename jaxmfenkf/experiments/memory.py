"""How much memory a run needs, and how much this process has."""

from typing import NamedTuple

import jax
import numpy as np
import psutil

from jaxmfenkf.analysis.observing_system import STORED_ENTRIES
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.iterative import IEnKS
from jaxmfenkf.problem import Problem
from jaxmfenkf.programs.pool import current_worker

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
    size = problem.model.grid.size
    observations = problem.observations
    is_localized = filter.localization is not None or filter.vertical_localization is not None
    is_local = filter.analyses_locally
    if observations is not None:
        count = observations.count
        is_localized |= observations.radius is not None
        is_local |= observations.varied_radii

    rows = 2 * sum(filter.sizes)
    entries = size * (16 * filter.members + rows * (3 + 2 * filter.lag))
    entries += 6 * rows * count + 20 * problem.cycles
    for level in filter.hierarchy:
        if len(level.model.shape) == 1:  # A reduced model's quadratic terms.
            entries += level.members * level.model.shape[0] ** 2

    if is_localized and isinstance(filter, IEnKS):  # Every variable holds its own transform and slopes.
        entries += size * filter.members * (8 * filter.members + 2 * count)
    elif is_localized and is_local:
        entries += 4 * min(SLAB_ENTRIES, size * (count + rows) * rows)
    elif is_localized or filter.needs_climate or filter.variate.signed:
        entries += 6 * count**2 + 4 * min(SLAB_ENTRIES, size * count)
        stores_its_taper = is_localized and observations is not None and SLAB_ENTRIES < size * count <= STORED_ENTRIES
        if stores_its_taper:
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
