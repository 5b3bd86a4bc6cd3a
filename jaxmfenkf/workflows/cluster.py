"""Running a sweep's batches on dask.distributed, which does the scheduling and replaces lost workers' tasks."""

import logging
import os
import pickle
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import jax

from jaxmfenkf.experiments.batches import BatchRunner, Plan, Scores, check_memory, plan
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.models.workspace import SHARED_FOLDER
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.build import Builder

# What a worker keeps between the tasks of one sweep. Its devices serve one batch at a time.
_worker: dict[str, Any] = {}
_lock = threading.Lock()


def run_on_cluster(client: Any, groups: list[Any], problem: Problem | None) -> Iterator[dict[str, Scores]]:
    """Each batch's scores, as soon as it finishes."""
    import cloudpickle
    from distributed import as_completed

    if not client.nthreads():
        logging.getLogger("jaxmfenkf").warning("The scheduler has no workers yet. Waiting for `dask worker`.")
    sweep, tasks, planning = uuid.uuid4().hex, as_completed(loop=client.loop), {}
    # As bytes, which a worker opens only once it has the problem's precision.
    packed = None if problem is None else _Box((problem.precision, cloudpickle.dumps(problem)))
    shared = packed and client.submit(_Box.unwrap, _Box(packed), pure=False)
    for number, group in enumerate(groups):
        # The batch is sized on a worker, whose device may be nothing like this machine's.
        request = _Box((group.pending[0].config.dump(), group.varying, group.runs))
        planning[task := client.submit(_plan, sweep, shared, request, pure=False, priority=-number)] = number
        tasks.add(task)
    for task in tasks:
        if task not in planning:
            yield task.result()
            continue
        group, layout = groups[number := planning[task]], task.result()
        size = min(layout.batch, max(1, group.runs // max(1, len(client.nthreads()))))
        layout = Plan(layout.varying, -(-size // layout.devices), layout.devices, layout.ranks)
        for begin in range(0, len(group.pending), layout.batch):
            jobs = [(job.name, job.config.dump(), job.seed) for job in group.pending[begin : begin + layout.batch]]
            tasks.add(client.submit(_run, sweep, shared, _Box((number, layout, jobs)), pure=False, priority=-number))


class _Box:
    """Keeps dask from reading nested lists and tuples as a task graph."""

    def __init__(self, content: Any):
        self.content = content

    def unwrap(self) -> Any:
        return self.content


def _cell(sweep: str, problem: _Box | None, settings: Settings) -> Any:
    config = validate(settings)
    precision, pickled = problem.content if problem else (config.run.precision, None)
    jax.config.update("jax_enable_x64", precision == "float64")
    os.environ[SHARED_FOLDER] = "1"
    if _worker.get("sweep") != sweep:
        _worker.clear()
        _worker.update(sweep=sweep, builder=Builder(pickled and pickle.loads(pickled)), runners={})
    return _worker["builder"].cell(config)


def _plan(sweep: str, problem: _Box | None, request: _Box) -> Plan:
    from distributed import get_worker

    (settings, varying, runs), limit = request.content, get_worker().memory_manager.memory_limit
    with _lock:
        filter, built = _cell(sweep, problem, settings)
        check_memory(filter, built, "On a worker, one run", limit)
        return plan((filter, built), varying, runs, settings["run"]["ranks"], settings["run"].get("devices"), limit)


def _run(sweep: str, problem: _Box | None, request: _Box) -> dict[str, Scores]:
    group, layout, jobs = request.content
    names, settings, seeds = zip(*jobs, strict=True)
    with _lock:
        cells = [_cell(sweep, problem, one) for one in settings]
        if group not in _worker["runners"]:
            devices = min(layout.devices, jax.local_device_count())
            _worker["runners"][group] = BatchRunner(
                cells[0], Plan(layout.varying, -(-layout.batch // devices), devices, layout.ranks)
            )
        return dict(zip(names, _worker["runners"][group](cells, seeds), strict=True))
