"""Many runs of one shape, as a single compiled `vmap` that is sharded over the local devices."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmfenkf.analysis.slabs import SLAB_ENTRIES
from jaxmfenkf.assimilation import assimilate
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import cast
from jaxmfenkf.diagnostics import kl_from_uniform
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result, ensemble_names
from jaxmfenkf.stages.names import update_of

Cell = tuple[Filter, Problem]
Scores = dict[str, float]

_SCORES = ("rmse", "mean_rmse", "smoothed_rmse", "spread", "misfit", "log_likelihood", "innovation_ratio", "crps")
_TAKEN = ("mean", "smoothed")
_LARGEST_BATCH = {"cpu": 16}
# On a CPU, batching only pays while a batch's ensembles stay in the core's own cache.
_CPU_CACHE_BYTES = 2**17


def scores_of(result: Result) -> dict[str, Any]:
    """The numbers that sum a run up. Those of a diverged run are NaN."""
    scores = {name: getattr(result, name) for name in (*_SCORES, "withheld_misfit")}
    for score, by_field in {"rmse": result.field_rmse, "spread": result.field_spread}.items():
        scores |= {f"{name.replace('/', '_')}_{score}": x for name, x in (by_field or {}).items() if name not in _TAKEN}
    histograms = result.rank_histograms or ()
    scores |= {
        f"kl_{name}": kl_from_uniform(x) for name, x in zip(ensemble_names(len(histograms)), histograms, strict=False)
    }
    known = {name: jnp.where(result.diverged, jnp.nan, x) for name, x in scores.items() if x is not None}
    return known | {"diverged_at": result.diverged_at}


def memory_estimate(filter: Filter, problem: Problem, count: int = 0) -> int:
    """Roughly the most bytes that one run holds at once, besides the problem itself."""
    size, count = problem.model.grid.size, problem.observations.count if problem.observations else count
    radius = getattr(problem.observations, "radius", None)
    localized = any(x is not None for x in (filter.localization, filter.vertical_localization, radius))
    own_radii = problem.observations is not None and problem.observations.varied_radii
    rows = filter.members * 2 + 2 * sum(level.members for level in filter.hierarchy)
    entries = size * (16 * filter.members + rows * (3 + 2 * filter.lag)) + 6 * rows * count + 20 * problem.cycles
    entries += sum(
        level.members * level.model.shape[0] ** 2 for level in filter.hierarchy if len(level.model.shape) == 1
    )
    if (
        localized
        and hasattr(filter, "neighbours")
        and (filter.neighbours or update_of(filter.update).square_root or own_radii)
    ):
        entries += 4 * min(SLAB_ENTRIES, size * (count + rows) * rows)
    elif localized or filter.needs_climate or filter.variate.signed:
        entries += 6 * count**2 + 4 * min(SLAB_ENTRIES, size * count)
    else:
        entries += 4 * min(rows, count) ** 2 + rows**2
    return entries * np.dtype(problem.precision).itemsize


def device_memory(host_limit: int | None = None) -> int:
    """A CPU's is the machine's, or as much of it as this process is allowed."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_limit or psutil.virtual_memory().total


def check_memory(
    filter: Filter, problem: Problem, name: str = "This run", host_limit: int | None = None, count: int = 0
) -> None:
    """`count` is the number of observations, if the problem has none of its own."""
    needed, limit = memory_estimate(filter, problem, count), 0.8 * device_memory(host_limit)
    if needed > limit:
        raise InputError(
            f"{name} needs about {needed / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.1f} GB, 80% of the device's "
            "memory. Use fewer members or a shorter lag, or with many observations set filter.neighbours."
        )


def shape_of(cell: Cell) -> Any:
    """Equal for cells that can share a compilation."""
    leaves, structure = jax.tree.flatten(cell)
    return structure, tuple((x.shape, x.dtype.kind) if eqx.is_array(x) else x for x in leaves)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a group of cells of one shape is run: which leaves differ among them, and how many runs go at once."""

    varying: tuple[bool, ...]
    per_device: int
    devices: int
    ranks: bool

    @property
    def batch(self) -> int:
        return self.per_device * self.devices


def varying_leaves(cells: Sequence[Cell]) -> tuple[bool, ...]:
    def differs(first: Any, other: Any) -> bool:
        return first is not other and eqx.is_array(first) and not np.array_equal(first, other, equal_nan=True)

    columns = zip(*(jax.tree.leaves(cell) for cell in cells), strict=True)
    return tuple(any(differs(first, other) for other in others) for first, *others in columns)


def plan(
    cell: Cell,
    varying: tuple[bool, ...],
    runs: int,
    ranks: bool,
    devices: int | None = None,
    host_limit: int | None = None,
) -> Plan:
    filter, problem = cell
    if external_models(cell):  # Their calls gain nothing from a batch, and its padding would cost runs of them.
        return Plan(varying, 1, 1, ranks)
    devices = min(devices or runs, jax.local_device_count(), runs)
    own = sum(leaf.nbytes for leaf, varies in zip(jax.tree.leaves(cell), varying, strict=True) if varies)
    fitting = device_memory(host_limit) // (2 * devices * (memory_estimate(filter, problem) + own))
    if jax.default_backend() == "cpu":
        ensemble = filter.members * problem.model.grid.size * np.dtype(problem.precision).itemsize
        fitting = min(fitting, _CPU_CACHE_BYTES // (2 * ensemble))
    largest = max(1, min(fitting, _LARGEST_BATCH.get(jax.default_backend(), 1024)))
    rounds = math.ceil(runs / (devices * largest))
    return Plan(varying, math.ceil(runs / (devices * rounds)), devices, ranks)


class BatchRunner:
    """Compiled on its first batch; short batches are padded, so that none recompiles."""

    def __init__(self, cell: Cell, plan: Plan):
        leaves, structure = jax.tree.flatten(cell)
        self.plan, self.precision = plan, cell[1].precision
        self.mesh = Mesh(np.array(jax.local_devices()[: plan.devices]), ("runs",))
        arrays, self.constants = eqx.partition(leaves, eqx.is_array)
        shared = [None if varies else leaf for leaf, varies in zip(arrays, plan.varying, strict=True)]
        self.shared = self._place(shared, PartitionSpec())
        self.structure, self.executable = structure, None

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        return jax.device_put(cast(tree, self.precision), NamedSharding(self.mesh, spec))

    def _run_batch(self, stacked: Any, shared: Any) -> dict[str, Any]:
        def one(own: Any) -> dict[str, Any]:
            seed, leaves = own
            filter, problem = jax.tree.unflatten(self.structure, eqx.combine(leaves, shared, self.constants))
            keep = ["ranks"] if self.plan.ranks else []
            return scores_of(assimilate(filter, problem, jax.random.key(seed), keep=keep, horizon=None))

        if self.plan.per_device > 1:
            return jax.vmap(one)(stacked)
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], stacked)))

    def __call__(self, cells: Sequence[Cell], seeds: Sequence[int]) -> list[Scores]:
        padding = [min(index, len(cells) - 1) for index in range(self.plan.batch)]
        columns = zip(*(jax.tree.leaves(cells[index]) for index in padding), strict=True)
        own = [np.stack(column) if varies else None for column, varies in zip(columns, self.plan.varying, strict=True)]
        by_run = PartitionSpec("runs")
        stacked = self._place((np.array(seeds, np.int32)[padding], own), by_run)
        if self.executable is None:
            sharded = jax.shard_map(
                self._run_batch, mesh=self.mesh, in_specs=(by_run, PartitionSpec()), out_specs=by_run, check_vma=False
            )
            self.executable = jax.jit(sharded).lower(stacked, self.shared).compile(compiler_options())  # type: ignore[assignment]
        began = time.perf_counter()
        scores = jax.device_get(self.executable(stacked, self.shared))  # type: ignore[misc]
        seconds = (time.perf_counter() - began) / self.plan.per_device
        return [{name: x[row].item() for name, x in scores.items()} | {"seconds": seconds} for row in range(len(cells))]
