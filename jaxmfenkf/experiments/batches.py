"""Many runs of one shape, as a single compiled `vmap` that is sharded over the local devices."""

import dataclasses
import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor, Future

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxmfenkf.assimilation import assimilate
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.core.numerics import cast
from jaxmfenkf.diagnostics import kl_from_uniform
from jaxmfenkf.experiments.memory import Memory, memory_estimate
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result, ensemble_names

Cell = tuple[Filter, Problem]
Scores = dict[str, float]
# For each leaf of a cell, its values in some runs, stacked; or None if it is the same in all.
Stacks = list[np.ndarray | None]

_SCORES = ("rmse", "mean_rmse", "smoothed_rmse", "spread", "misfit", "log_likelihood", "innovation_ratio", "crps")
# A field of such a name would hide "mean_rmse" or "smoothed_rmse".
_TAKEN_NAMES = ("mean", "smoothed")
_LARGEST_CPU_BATCH = 32
_LARGEST_BATCH = 1024
# On a CPU, batching only pays while a batch's ensembles stay in the core's own cache.
_CPU_CACHE_BYTES = 2**18


def scores_of(result: Result) -> dict[str, Array]:
    """The numbers that sum a run up. Those of a diverged run are NaN."""
    scores = {name: getattr(result, name) for name in (*_SCORES, "withheld_misfit")}
    for score, by_field in {"rmse": result.field_rmse, "spread": result.field_spread}.items():
        for name, value in (by_field or {}).items():
            if name not in _TAKEN_NAMES:
                scores[f"{name.replace('/', '_')}_{score}"] = value
    if (histograms := result.rank_histograms) is not None:
        for name, histogram in zip(ensemble_names(len(histograms)), histograms, strict=True):
            scores[f"kl_{name}"] = kl_from_uniform(histogram)
    known = {name: jnp.where(result.diverged, jnp.nan, x) for name, x in scores.items() if x is not None}
    return known | {"diverged_at": result.diverged_at}


def run_once(cell: Cell, seed: Int[Array, ""], ranks: bool) -> dict[str, Array]:
    keep = ["ranks"] if ranks else []
    return scores_of(assimilate(*cell, jax.random.key(seed), keep=keep, horizon=None))


@dataclasses.dataclass(frozen=True)
class Prototype:
    """What the runs that share a compilation have in common.

    Attributes:
        cell: any one of their filters and problems.
        varying: for each of its leaves, whether it differs among them.
        ranks: whether they keep rank histograms.
        devices: the most that they may use, or None for all.
    """

    cell: Cell
    varying: tuple[bool, ...]
    ranks: bool = False
    devices: int | None = None

    @classmethod
    def of(cls, cells: Sequence[Cell], ranks: bool = False, devices: int | None = None) -> "Prototype":
        """For cells that differ only in the values of their leaves."""
        columns = zip(*(jax.tree.leaves(cell) for cell in cells), strict=True)
        varying = tuple(any(_differs(first, other) for other in others) for first, *others in columns)
        return cls(cells[0], varying, ranks, devices)

    def stack(self, cells: Sequence[Cell]) -> Stacks:
        columns = zip(*(jax.tree.leaves(cell) for cell in cells), strict=True)
        return [np.stack(column) if varies else None for column, varies in zip(columns, self.varying, strict=True)]


def _differs(first: ArrayLike, other: ArrayLike) -> bool:
    if first is other or not (eqx.is_array(first) or type(first) is float):
        return False
    return not np.array_equal(first, other, equal_nan=True)


@dataclasses.dataclass(frozen=True)
class BatchSize:
    """How many runs go at once."""

    per_device: int
    devices: int

    @property
    def runs(self) -> int:
        return self.per_device * self.devices


def batch_size(template: Prototype, runs: int, memory: Memory | None = None) -> BatchSize:
    """Even batches for that many `runs`, which fill at most half of each device's `memory`."""
    filter, problem = template.cell
    if external_models(template.cell):  # Their calls gain nothing from a batch, and its padding would cost runs.
        return BatchSize(1, 1)
    memory = memory or Memory.here()
    devices = min(template.devices or runs, jax.local_device_count(), runs)
    leaves = zip(jax.tree.leaves(template.cell), template.varying, strict=True)
    each_run = memory_estimate(filter, problem) + sum(np.asarray(leaf).nbytes for leaf, varies in leaves if varies)
    largest = min(_LARGEST_BATCH, memory.of_each_device(devices) // (2 * each_run))
    if memory.accelerator is None:
        ensemble = filter.members * problem.model.grid.size * np.dtype(problem.precision).itemsize
        largest = min(largest, _LARGEST_CPU_BATCH, _CPU_CACHE_BYTES // (2 * ensemble))
    rounds = math.ceil(runs / (devices * max(1, largest)))
    return BatchSize(math.ceil(runs / (devices * rounds)), devices)


class BatchRunner:
    """Traces the runs at once, and leaves their compilation to `compilers`, if given. Short batches are padded."""

    def __init__(self, template: Prototype, size: BatchSize, compilers: Executor | None = None):
        self.size = size
        self.precision = template.cell[1].precision
        mesh = Mesh(np.array(jax.local_devices()[: size.devices]), ("runs",))
        self.by_run = NamedSharding(mesh, PartitionSpec("runs"))
        self.everywhere = NamedSharding(mesh, PartitionSpec())

        leaves, structure = jax.tree.flatten(template.cell)
        common = [None if varies else leaf for leaf, varies in zip(leaves, template.varying, strict=True)]
        self.shared, constants = eqx.partition(common, eqx.is_array)

        def run_batch(own: tuple[jax.Array, Stacks], shared: PyTree) -> dict[str, Array]:
            def one(seed: jax.Array, varied: Stacks) -> dict[str, Array]:
                cell = jax.tree.unflatten(structure, eqx.combine(varied, shared, constants))
                return run_once(cell, seed, template.ranks)

            if size.per_device > 1:
                return jax.vmap(one)(*own)
            return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], own)))

        specs = (self.by_run.spec, self.everywhere.spec)
        sharded = jax.shard_map(run_batch, mesh=mesh, in_specs=specs, out_specs=self.by_run.spec, check_vma=False)
        example = (np.zeros(size.runs, np.int32), template.stack([template.cell] * size.runs))
        lowered = jax.jit(sharded).lower(self._types(example, self.by_run), self._types(self.shared, self.everywhere))
        self.executable: Future = Future()
        if compilers is None:
            self.executable.set_result(lowered.compile(compiler_options()))
        else:
            self.executable = compilers.submit(lowered.compile, compiler_options())

    def _types(self, arrays: PyTree, sharding: NamedSharding) -> PyTree:
        """A device holds nothing of a batch that is only being compiled."""

        def type_of(array: Array) -> jax.ShapeDtypeStruct:
            dtype = self.precision if eqx.is_inexact_array(array) else jax.typeof(array).dtype
            return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

        return jax.tree.map(type_of, arrays)

    def __call__(self, stacks: Stacks, seeds: Sequence[int]) -> list[Scores]:
        """The scores of any number of runs, a batch at a time."""
        executable = self.executable.result()
        self.shared = jax.device_put(cast(self.shared, self.precision), self.everywhere)
        everything = (np.array(seeds, np.int32), stacks)
        scores = []
        for first in range(0, len(seeds), self.size.runs):
            rows = np.minimum(first + np.arange(self.size.runs), len(seeds) - 1)
            own = jax.tree.map(lambda stack, rows=rows: stack[rows], everything)
            own = jax.device_put(cast(own, self.precision), self.by_run)
            began = time.perf_counter()
            results = jax.device_get(executable(own, self.shared))
            seconds = (time.perf_counter() - began) / self.size.per_device
            for row in range(min(self.size.runs, len(seeds) - first)):
                scores.append({name: x[row].item() for name, x in results.items()} | {"seconds": seconds})
        return scores
