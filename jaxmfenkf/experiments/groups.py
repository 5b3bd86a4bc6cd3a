"""Sorting a sweep's cells into groups that share a compilation, and running the groups on this machine."""

import collections
import dataclasses
from collections.abc import Container, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxmfenkf.core.fingerprints import Fingerprinter
from jaxmfenkf.core.processes import core_count
from jaxmfenkf.experiments import padding
from jaxmfenkf.experiments.batches import BatchRunner, Cell, Prototype, Scores, batch_size, run_once

# XLA compiles one program on about this many cores.
_CORES_A_COMPILATION = 2
_MOST_AHEAD = 8
_MOST_PADDED_SIZES = 256
_COMPILED_TOGETHER = 4


class Entry(NamedTuple):
    """One cell of a sweep.

    Attributes:
        runs: the name and the seed of each of its runs.
    """

    cell: Cell
    runs: dict[str, int]
    ranks: bool
    devices: int | None


class SweepRun(NamedTuple):
    name: str
    cell: Cell
    seed: int


@dataclasses.dataclass
class Group:
    """Runs that share a compilation. `total` counts finished ones too, so that a resumed sweep batches as before."""

    template: Prototype
    pending: list[SweepRun]
    total: int


def groups_of(entries: Sequence[Entry], finished: Container[str], pad: bool = True) -> list[Group]:
    """Those that have runs still to make."""
    groups = []
    for alike in _by_shape(_padded(entries) if pad else entries):
        for sharing in _by_constants(alike):
            runs = {name: SweepRun(name, x.cell, seed) for x in sharing for name, seed in x.runs.items()}
            if pending := [run for run in runs.values() if run.name not in finished]:
                template = Prototype.of([x.cell for x in sharing], sharing[0].ranks, sharing[0].devices)
                groups.append(Group(template, pending, len(runs)))
    return groups


def _by_shape(entries: Sequence[Entry], sizes_count: bool = True) -> list[list[Entry]]:
    """Cells that differ in nothing but their arrays' values and their floats."""
    by_identity: dict[tuple, list[Entry]] = collections.defaultdict(list)
    for entry in entries:
        filter, problem = entry.cell
        if not sizes_count:
            filter = padding.resized(filter, (0,) * len(filter.sizes))
        leaves, structure = jax.tree.flatten((filter, problem))
        by_identity[structure, tuple(map(_type_of, leaves)), entry.ranks, entry.devices].append(entry)

    # A function that makes a problem makes its closures anew each time. Those with one content are one function.
    fingerprint = Fingerprinter()
    by_content: dict[Hashable, list[Entry]] = collections.defaultdict(list)
    for shape, alike in by_identity.items():
        structure, types, *options = shape
        content = fingerprint((_static_parts(structure), types, options))
        by_content[shape if content.unknown else content] += alike
    return list(by_content.values())


def _type_of(leaf: PyTree) -> object:
    if eqx.is_inexact_array(leaf):
        return leaf.shape
    if eqx.is_array(leaf):
        return leaf.shape, str(leaf.dtype)
    return float if type(leaf) is float else (type(leaf), leaf)


def _static_parts(structure: PyTreeDef) -> list[object]:
    return [structure.node_data(), *map(_static_parts, structure.children())]


def _by_constants(alike: list[Entry]) -> list[list[Entry]]:
    """Python floats, such as a subclass's own number, are batched like arrays unless code has to know their values."""
    by_floats: dict[tuple[float, ...], list[Entry]] = collections.defaultdict(list)
    for entry in alike:
        by_floats[tuple(x for x in jax.tree.leaves(entry.cell) if type(x) is float)].append(entry)
    if len(by_floats) > 1 and _traces(Prototype.of([entry.cell for entry in alike])):
        return [alike]
    return list(by_floats.values())


def _traces(template: Prototype) -> bool:
    leaves, structure = jax.tree.flatten(template.cell)
    arrays = [
        np.asarray(x) if varies and type(x) is float else x for x, varies in zip(leaves, template.varying, strict=True)
    ]
    try:
        eqx.filter_eval_shape(run_once, jax.tree.unflatten(structure, arrays), np.zeros((), np.int32), False)
    except (TypeError, ValueError):  # JAX's complaints of a tracer are among these.
        return False
    return True


def _padded(entries: Sequence[Entry]) -> list[Entry]:
    """With small ensembles run inside larger ones, where that is cheaper than compiling for each size."""
    kept: list[Entry] = []
    candidates = []
    for entry in entries:
        if padding.can_pad(*entry.cell) and not entry.ranks:
            candidates.append(entry)
        else:
            kept.append(entry)
    for alike in _by_shape(candidates, sizes_count=False):
        runs: collections.Counter[padding.Sizes] = collections.Counter()
        for entry in alike:
            runs[entry.cell[0].sizes] += len(entry.runs)
        if not 1 < len(runs) <= _MOST_PADDED_SIZES:
            kept += alike
            continue
        devices = min(alike[0].devices or jax.local_device_count(), jax.local_device_count())
        shared = padding.shared_sizes(*alike[0].cell, runs, devices, jax.default_backend())
        users = collections.Counter(shared.values())
        for entry in alike:
            filter, problem = entry.cell
            sizes = shared[filter.sizes]
            if users[sizes] > 1:
                entry = entry._replace(cell=(padding.padded(filter, sizes), problem))
            kept.append(entry)
    return kept


def run_here(groups: Sequence[Group]) -> Iterator[dict[str, Scores]]:
    """Each batch's scores, by the names of its runs, as soon as it finishes."""
    for group, runner in compiled_ahead(groups):
        for first in range(0, len(group.pending), runner.size.runs):
            names, cells, seeds = zip(*group.pending[first : first + runner.size.runs], strict=True)
            yield dict(zip(names, runner(group.template.stack(cells), seeds), strict=True))


def compiled_ahead(groups: Sequence[Group]) -> Iterator[tuple[Group, BatchRunner]]:
    """Later groups are compiled, on cores that the runs leave idle, while earlier ones run.

    If the runs take every core, a few groups are compiled together and then run, so that `seconds` stays true.
    """
    busy = 1
    if jax.default_backend() == "cpu":
        busy = max((batch_size(group.template, group.total).devices for group in groups), default=1)
    idle = core_count() - busy
    if idle > 0:
        threads = min(_MOST_AHEAD, max(1, idle // _CORES_A_COMPILATION))
        window = threads + 1
    else:
        threads = 2
        window = _COMPILED_TOGETHER

    compilers = ThreadPoolExecutor(threads, thread_name_prefix="compiler")
    waiting = collections.deque(groups)
    begun: collections.deque[tuple[Group, BatchRunner]] = collections.deque()
    try:
        while waiting or begun:
            if idle > 0 or not begun:
                while waiting and len(begun) < window:
                    group = waiting.popleft()
                    size = batch_size(group.template, group.total)
                    begun.append((group, BatchRunner(group.template, size, compilers)))
            if idle <= 0:
                wait([runner.executable for _, runner in begun])
            yield begun.popleft()
    finally:
        compilers.shutdown(wait=False, cancel_futures=True)
