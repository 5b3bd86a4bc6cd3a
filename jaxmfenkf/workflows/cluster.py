"""Running a sweep's batches on the workers of dask.distributed, which may come and go at any time."""

import collections
import dataclasses
import math
import os
import pickle
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from jaxmfenkf.experiments.batches import BatchRunner, Prototype, Scores, batch_size
from jaxmfenkf.experiments.groups import Group, SweepRun
from jaxmfenkf.experiments.memory import check_memory
from jaxmfenkf.models.workspace import SHARED_FOLDER
from jaxmfenkf.programs.pool import Boxed, Cluster
from jaxmfenkf.workflows.factories import load_reference

# However few workers there are yet, a sweep is cut into this many tasks, so that later ones find work.
_LEAST_TASKS = 16
_TASKS_A_WORKER = 4


class _Order(NamedTuple):
    """All that a worker needs to compile a group, but for its problem, which several groups may share.

    Attributes:
        name: of the group, in this sweep.
        references: each "module:name" of the configuration, which a worker imports so that it can unpickle.
        template: pickled, without its problem. A worker opens it only once it has the right precision.
        runs: the most that a task has.
    """

    name: str
    precision: str
    references: list[str]
    template: bytes
    runs: int


class _Shipment(NamedTuple):
    """A group's order and its pickled problem, as futures."""

    order: Any
    problem: Any


@dataclasses.dataclass
class _Worker:
    """`sizes` has, for each group that it has begun to compile, how many runs it takes at once."""

    sizes: dict[int, int] = dataclasses.field(default_factory=dict)
    task: Any = None
    opening: int | None = None


def run_on_cluster(cluster: Cluster, groups: Sequence[Group], references: list[str]) -> Iterator[dict[str, Scores]]:
    """Each batch's scores, as soon as it finishes.

    A worker gets one task at a time, of the size that suits its own devices. It stays with a group that it has
    compiled, and compiles its next one meanwhile. If it is lost, dask gives its task to another.
    """
    client = cluster.client
    dispatcher = _Dispatcher(client, groups, references, expected=cluster.queue.wanted if cluster.queue else 1)
    workers: dict[str, _Worker] = {}
    while any(dispatcher.queues) or any(worker.task for worker in workers.values()):
        present = client.nthreads()
        for address in workers.keys() - present.keys():
            if workers[address].task is None:
                del workers[address]
        for address in present:
            workers.setdefault(address, _Worker())
        for address in present:
            if workers[address].task is None:
                dispatcher.assign(address, workers)
        cluster.wait([worker.task for worker in workers.values() if worker.task])
        for worker in workers.values():
            if worker.task is None or not worker.task.done():
                continue
            result, worker.task = cluster.result(worker.task), None
            if worker.opening is None:
                yield result
            else:
                worker.sizes[worker.opening], worker.opening = result, None


class _Dispatcher:
    def __init__(self, client: Any, groups: Sequence[Group], references: list[str], expected: int):
        self.client, self.groups, self.references, self.expected = client, groups, references, expected
        self.queues: list[collections.deque[SweepRun]] = [collections.deque(group.pending) for group in groups]
        self.sweep = uuid.uuid4().hex
        self.shipments: dict[int, _Shipment] = {}
        self.problems: dict[int, Any] = {}

    def assign(self, address: str, workers: dict[str, _Worker]) -> None:
        worker = workers[address]
        own = [number for number in worker.sizes if self.queues[number]]
        takers = collections.Counter(number for x in workers.values() for number in [*x.sizes, x.opening])
        others = [number for number, queue in enumerate(self.queues) if queue and number not in own]
        untaken = [number for number in others if not takers[number]]
        place = {"workers": [address], "allow_other_workers": True, "pure": False}

        # It compiles ahead only if that leaves a group for each of the other workers.
        if (others and not own) or (len(own) == 1 and len(untaken) >= len(workers)):
            number = untaken[0] if untaken else max(others, key=lambda x: len(self.queues[x]) / takers[x])
            worker.opening = number
            worker.task = self.client.submit(_open, *self._shipment(number, len(workers)), **place)
        elif own:
            number, queue = own[0], self.queues[own[0]]
            names, cells, seeds = zip(
                *(queue.popleft() for _ in range(min(worker.sizes[number], len(queue)))), strict=True
            )
            batch = Boxed((names, self.groups[number].template.stack(cells), seeds))
            worker.task = self.client.submit(_run, *self.shipments[number], batch, **place)

    def _shipment(self, number: int, workers: int) -> _Shipment:
        import cloudpickle

        if number not in self.shipments:
            template = self.groups[number].template
            filter, problem = template.cell
            if id(problem) not in self.problems:
                self.problems[id(problem)] = self._stored(cloudpickle.dumps(problem))
            tasks = max(_LEAST_TASKS, _TASKS_A_WORKER * max(workers, self.expected))
            runs = min(self.groups[number].total, math.ceil(sum(group.total for group in self.groups) / tasks))
            pickled = cloudpickle.dumps(dataclasses.replace(template, cell=(filter, None)))  # type: ignore[arg-type]
            order = _Order(f"{self.sweep}-{number}", problem.precision, self.references, pickled, runs)
            self.shipments[number] = _Shipment(self._stored(order), self.problems[id(problem)])
        return self.shipments[number]

    def _stored(self, content: Any) -> Any:
        """As a task's result, which dask can make again if the worker that holds it is lost."""
        return self.client.submit(Boxed.unwrap, Boxed(Boxed(content)), pure=False)


# What a worker keeps between tasks: the group that it runs, and the next. Its devices serve one batch at a time.
_runners: dict[str, BatchRunner] = {}
_compilers = ThreadPoolExecutor(1, thread_name_prefix="compiler")
_lock = threading.Lock()
_KEPT_RUNNERS = 3


def _runner(order: _Order, problem: bytes) -> BatchRunner:
    jax.config.update("jax_enable_x64", order.precision == "float64")
    if order.name not in _runners:
        for reference in order.references:
            load_reference(reference)
        template: Prototype = pickle.loads(order.template)
        template = dataclasses.replace(template, cell=(template.cell[0], pickle.loads(problem)))
        check_memory(*template.cell, "On a worker, one run")
        _runners[order.name] = BatchRunner(template, batch_size(template, order.runs), _compilers)
    _runners[order.name] = _runners.pop(order.name)
    for stale in list(_runners)[:-_KEPT_RUNNERS]:
        del _runners[stale]
    return _runners[order.name]


def _open(order: Boxed, problem: Boxed) -> int:
    """Begin to compile a group, and say how many of its runs go at once here."""
    with _lock:
        return _runner(order.content, problem.content).size.runs


def _run(order: Boxed, problem: Boxed, batch: Boxed) -> dict[str, Scores]:
    names, stacks, seeds = batch.content
    os.environ[SHARED_FOLDER] = "1"
    with _lock:
        return dict(zip(names, _runner(order.content, problem.content)(stacks, seeds), strict=True))
